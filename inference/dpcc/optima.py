"""What a greedy search leaves: each start's labels, and the blocks' posterior given those."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.grid import described
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.structures.base import (
    AXES,
    Clustering,
    Dims,
    Indices,
    Labels,
    Values,
    same_cluster,
    tally,
)
from coclust_ppl.inference.structures.grids import Grid
from coclust_ppl.models.families import Family

DIMS = {
    "row_labels": ("row",),
    "col_labels": ("col",),
    "row_memberships": ("row", "row_cluster"),
    "col_memberships": ("col", "col_cluster"),
    "block_stats": ("row_cluster", "col_cluster", "statistic"),
}


@dataclass(frozen=True, eq=False)
class Optima:
    """The arrays have a first axis of starts, and are padded with empty clusters.

    An item's memberships are its conditional given the others' labels. Predictions sum over those,
    and average the starts. The ``reference`` start gives the clustering.
    """

    family: Family
    effects: EffectEstimates
    arrays: Values
    reference: Indices
    consensus: None = None

    @staticmethod
    def of(objective: Any, effects: EffectEstimates, found: list[Pair], best: int) -> "Optima":
        each = []
        for labels in found:
            memberships = [objective.memberships(labels, axis) for axis in objective.axes]
            each.append((*labels, memberships[0], memberships[-1], objective.block_stats(labels)))
        arrays = {name: _stacked(x) for name, x in zip(DIMS, zip(*each, strict=True), strict=True)}
        return Optima(objective.statistics.family.family, effects, arrays, np.array([best]))

    @functools.cached_property
    def clustering(self) -> Clustering:
        return self._of_start(self.reference[0])

    @property
    def structure(self) -> Grid:
        rows, cols = (self.arrays[f"{axis}_memberships"].shape for axis in AXES)
        return Grid(("row_labels", "col_labels"), (rows[2], cols[2]), DIMS, (rows[1], cols[1]))

    def to_arrays(self) -> tuple[Values, Dims]:
        return self.arrays, DIMS

    def by_chain(self, chains: int) -> list[Clustering]:
        return [self._of_start(i) for i in range(chains)]

    def partitions(self, axis: int) -> Labels:
        return self.arrays[f"{AXES[axis]}_labels"]

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        return same_cluster(self.arrays[f"{AXES[axis]}_memberships"][:, at])

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        return self._mixture.mean(rows, cols)

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells starts"]:
        return self._mixture.means(rows, cols)

    def log_prob(
        self, rows: Positions, cols: Positions, x: np.ndarray
    ) -> Float[np.ndarray, " cells"]:
        return self._mixture.log_prob(rows, cols, x)

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        return self._mixture.quantiles(rows, cols, probabilities)

    def sample(self, most: int, seed: int) -> Values:
        """Draws need the data. See ``search.chain``."""
        raise NotImplementedError

    def placed(self, objective: Any, free: Sequence[Bool[np.ndarray, " size"]]) -> "Optima":
        """With the ``free`` rows and columns of a larger matrix. The blocks stay as they are."""
        arrays = dict(self.arrays)
        for name in [*DIMS][:4]:
            x, padding = arrays[name], [(0, 0)] * arrays[name].ndim
            padding[1] = 0, len(free[name.startswith("col")]) - x.shape[1]
            arrays[name] = np.pad(x, padding)
        for i in range(len(arrays["block_stats"])):
            given = [
                np.where(at, -1, arrays[f"{a}_labels"][i]) for a, at in zip(AXES, free, strict=True)
            ]
            labels, found = objective.placed(given)
            for axis, z, at, new in zip(AXES, labels, free, (found[0], found[-1]), strict=True):
                arrays[f"{axis}_labels"][i], arrays[f"{axis}_memberships"][i, at] = z, 0
                arrays[f"{axis}_memberships"][i, at, : new.shape[1]] = new
        return replace(self, arrays=arrays)

    def _of_start(self, i: int) -> Clustering:
        rows, cols, *memberships, stats = (self.arrays[name][i] for name in DIMS)
        k, m, typed = rows.max() + 1, cols.max() + 1, self.family.effects == "type"
        types = np.asarray(self.effects.means.col, int) if typed else None
        own = memberships[0][:, :k], memberships[1][:, :m], stats[:k, :m]
        return described(InNumpy(self.family), (rows, cols), *own, types)

    @functools.cached_property
    def _mixture(self) -> Mixture:
        arrays = {"block_stats": self.arrays["block_stats"]}
        for axis in AXES:
            arrays[f"{axis}_counts"] = own = self.arrays[f"{axis}_memberships"]
            # Too small to matter, except to an unseen item, which gets the clusters' proportions.
            sizes = tally(self.arrays[f"{axis}_labels"], own.shape[2])
            arrays[f"{axis}_concentration"] = 1e-12 * sizes / own.shape[1]
        return Mixture.of(arrays, self.family, self.effects, self.reference)


def _stacked(each: Sequence[np.ndarray]) -> np.ndarray:
    shape = np.max([x.shape for x in each], 0)
    return np.stack([np.pad(x, [(0, n) for n in shape - x.shape]) for x in each])
