"""Credible intervals for cells' means and blocks' parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import gammaincinv, ndtri

from coclust_ppl._data.columns import Moments
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.schema import Schema
from coclust_ppl._results import tables
from coclust_ppl._run.levels import Shown
from coclust_ppl.inference.common.posterior import CELLS, Draws
from coclust_ppl.inference.core.numerics import Positions, in_chunks
from coclust_ppl.inference.structures.base import Biclusters
from coclust_ppl.models.errors import InputError, check_finite

# The blocks of at most this many draws are summarised.
MOST_DRAWS = 512


def tails(level: float) -> list[float]:
    """The probabilities below the ends of a central interval."""
    if not 0 < check_finite("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


class Shifted(NamedTuple):
    """Draws, and the errors of what was estimated before them and then held.

    ``shifts`` are what each draw adds to a row's or a column's bias. ``units`` has the variance of
    each standardised column's centre, in z-scores. In both, the last is an unseen one's.
    """

    draws: Draws
    shifts: tuple[Float[np.ndarray, "draws rows+1"], Float[np.ndarray, "draws cols+1"]] | None = (
        None
    )
    units: Float[np.ndarray, " cols+1"] | None = None

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "draws cells"]:
        """Without ``shifts``, a draw's errors have the same rank in all cells."""
        means, family, n = self.draws.latent_means(rows, cols).T, self.draws.family, len(self.draws)
        if self.shifts is not None:
            return means + self.shifts[0][:, rows] + self.shifts[1][:, cols]
        ranks = np.random.default_rng(0).permutation((np.arange(n) + 0.5) / n)[:, None]
        if self.units is not None:
            # The scale's error is about as large as the centre's, for each unit from the centre.
            return means + ndtri(ranks) * np.sqrt(self.units[cols] * (1 + means**2))
        if family.effects not in ("shift", "scale"):
            return means
        variances = self.draws.effects.grown((1, 1), family.neutral_effect).variances
        variance = variances.row[rows] + variances.col[cols]
        if family.effects == "shift":
            return means + getattr(family, "scale", 1) * ndtri(ranks) * np.sqrt(variance)
        shape = 1 / np.maximum(variance, 1e-12)
        return family.decode(family.encode(means) * gammaincinv(shape, ranks) / shape)


def errors_of_units(data: Dataset) -> Float[np.ndarray, " cols+1"] | None:
    """For ``Shifted``, if the columns have a coding."""
    if data.schema.coding is None or data.matrix is None:
        return None
    parts: Any = data.family._parts
    noises = np.array([x.noise if getattr(x, "standardize", False) else 0 for x in parts])
    counts = np.maximum(Moments.of(data.matrix).counts, 1)
    return np.append(noises[data.schema.coding.types] / counts, 0)


def of_means(
    schema: Schema, shifted: Shifted, rows: Positions, cols: Positions, below: Sequence[float]
) -> Float[np.ndarray, "1+ends cells"]:
    """The draws' mean and quantiles, in the data's units."""
    draws = shifted.draws

    def of_chunk(rows: Positions, cols: Positions) -> Float[np.ndarray, "cells 1+ends"]:
        means = schema.in_units(shifted.means(rows, cols), cols)
        # A column's own levels need not be evenly spaced, as their codes are.
        sizes = schema.n_levels(cols) * (schema.types is not None)
        means[:, sizes > 0] = 0
        for code in range(sizes.max()):
            at = sizes > code
            x = np.full(at.sum(), float(code))
            chances = np.exp(draws.log_probs(rows[at], cols[at], x)).T
            means[:, at] += chances * schema.decode(x, cols[at])
        return np.vstack([means.mean(0), np.quantile(means, below, axis=0)]).T

    return in_chunks(of_chunk, CELLS, rows, cols).T


def of_blocks(data: Dataset, level: Shown, draws: Draws, below: Sequence[float]) -> pd.DataFrame:
    """``draws`` are numbered like the posterior's own clusters."""
    structure, shown = level.structure, tables.block_params(data, level)
    if not shown:
        raise InputError("The model has no site with a value for each block. Use to_arviz.")
    blocks = structure.biclusters(level.clustering)
    drawn: dict[str, list[np.ndarray]] = {name: [] for name in shown}
    for i in np.unique(np.linspace(0, len(draws) - 1, MOST_DRAWS).astype(int)):
        one = draws.only(np.array([i]))
        own = one.structure.biclusters(one.clustering)
        if not len(own[0]):
            continue
        same = one.structure.fixed_size and len(own[0]) == len(blocks[0])
        at = np.arange(len(own[0])) if same else _most_alike(blocks, own)
        for name, x in tables.block_params(data, Shown(one.structure, one.clustering)).items():
            drawn.get(name, []).append(x.to_numpy().ravel()[at])
    found = {}
    for name, x in shown.items():
        estimate = x.stack(future_stack=True) if x.ndim == 2 else x
        ends = pd.DataFrame(drawn[name], columns=estimate.index).quantile(below).to_numpy()
        found[name] = pd.DataFrame({"estimate": estimate, "lower": ends[0], "upper": ends[1]})
    return pd.concat(found, names=["parameter"]).dropna(subset="estimate")


def _most_alike(ours: Biclusters, theirs: Biclusters) -> Int[np.ndarray, " blocks"]:
    """For each of our blocks, theirs with the highest Jaccard index of cells."""
    shared = np.prod([a.astype(np.float32) @ b.T for a, b in zip(ours, theirs, strict=True)], 0)
    sizes = [rows.sum(1) * cols.sum(1) for rows, cols in (ours, theirs)]
    return np.argmax(shared / np.maximum(sizes[0][:, None] + sizes[1] - shared, 1), 1)
