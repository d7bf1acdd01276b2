"""Draws arranged by chain, with clusters aligned, and the quantities that need no alignment."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.mixing import Series, worst
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.structures.base import Values
from coclust_ppl.inference.structures.consensus import thinned

# The cells whose means are monitored one by one, and those by which predictions are judged.
WATCHED_CELLS, JUDGED_CELLS = 20, 128
# Companions are together in more than this share of the draws. So many items are compared.
COMPANIONS, MOST_PAIRED = 0.75, 500


@dataclass(frozen=True, eq=False)
class Samples:
    """A run's draws, for the data that it was run on.

    ``sample_stats`` is what the sampler reported. It and ``label_free`` are stacked by chain and
    draw; ``draws`` has the chains end to end.
    """

    data: Dataset
    draws: Draws
    chains: int
    sample_stats: Values
    cells: tuple[Positions, Positions]
    label_free: Values

    @staticmethod
    def of(data: Dataset, draws: Draws, chains: int, sample_stats: Values) -> "Samples":
        """Work out the label-free quantities."""
        rows, cols = watched_cells(data, WATCHED_CELLS)
        free = {"predictive_mean": draws.means(rows, cols).T}
        free |= draws.structure.counts(draws.values, data.seen)
        free = {name: by_chain(x, chains) for name, x in free.items()}
        if "log_joint" in sample_stats:
            free = {"log_joint": sample_stats["log_joint"]} | free
        return Samples(data, draws, chains, sample_stats, (rows, cols), free)

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """The worst figures within each quantity."""
        series = dict(self.label_free)
        for name, x in self.draws.structure.monitored(self.draws.values).items():
            series[name] = by_chain(x, self.chains)
        rows = {
            name: worst(x) | {"label_free": name in self.label_free} for name, x in series.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")

    @property
    def not_finite(self) -> list[str]:
        """The quantities that have a NaN or an infinity among their draws."""
        return self.table.index[self.table["ess"] == 0].tolist()

    @functools.cached_property
    def predictions(self) -> Series:
        """Each draw's means of the judged cells."""
        return by_chain(self.draws.means(*watched_cells(self.data, JUDGED_CELLS)).T, self.chains)

    @functools.cached_property
    def value_variance(self) -> float:
        return variance_of_values(self.data, self.draws.only(thinned(len(self.draws), most=128)))

    def settled(self) -> "Samples":
        """Pooled, if the likeliest labels part two companions and a consensus does better.

        A small cluster that comes and goes is nobody's likeliest, so its members can scatter.
        """
        if (worst := self._most_parted()) <= COMPANIONS:
            return self
        return pooled if (pooled := self.pooled())._most_parted() < worst else self

    def _most_parted(self) -> float:
        """The highest coassignment of two rows, or two columns, whose labels differ."""
        found, draws = 0.0, self.draws
        for axis, seen in enumerate(self.data.seen):
            at = np.flatnonzero(seen)[:MOST_PAIRED]
            z = draws.structure.labels(draws.clustering, axis)[at]
            found = draws.coassignment(axis, at)[z[:, None] != z].max(initial=found)
        return found

    def pooled(self) -> "Samples":
        """With a consensus for labels. The draws stay as they are, and so does what is cached."""
        pooled = replace(self, draws=self.draws.pooled(self.data.seen))
        vars(pooled).update(vars(self) | vars(pooled))
        return pooled


def by_chain(
    x: Float[np.ndarray, "draws ..."], chains: int
) -> Float[np.ndarray, "chains draws ..."]:
    """Split the leading axis."""
    return x.reshape(chains, len(x) // chains, *x.shape[1:])


def variance_of_values(data: Dataset, draws: Draws) -> float:
    """The judged cells' mean predictive variance."""
    cells = watched_cells(data, JUDGED_CELLS)
    values = np.hstack([draws.simulate(*cells, seed) for seed in range(-(-100 // len(draws)))])
    return float(data.family.decode(values).var(1).mean())


def watched_cells(data: Dataset, most: int) -> tuple[Positions, Positions]:
    """Distinct cells, observed or not. They depend only on the data, so that methods share them."""
    rows, cols = map(np.flatnonzero, data.seen)
    total = len(rows) * len(cols)
    chosen = np.sort(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    return rows[chosen // len(cols)], cols[chosen % len(cols)]
