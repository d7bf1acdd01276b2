"""Row and column effects, estimated before the clusters and then held fixed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.layout import Shards
from coclust_ppl.inference.products import Effects, col_statistics, row_statistics
from coclust_ppl.models.families import Family

SWEEPS = 10


def estimate_effects(shards: Shards, family: Family, shape: tuple[int, int]) -> Effects:
    """Neutral effects, or for degree correction each row's and column's relative total."""
    neutral: list[Any] = [np.full(size, family.neutral_effect) for size in shape]
    if family.effects is None:
        return Effects(*neutral)

    def sums(axis: int, other: Float[np.ndarray, " other"]) -> Float[np.ndarray, "size stats 2"]:
        """Each member's statistics: plain, and weighted by the other side's effects."""
        weights = np.stack([np.ones_like(other), other], 1)
        summarise = (row_statistics, col_statistics)[axis]
        return np.asarray(shards.total(summarise, family, Effects(*neutral), weights))

    effects = list(neutral)
    for axis in (0, 1) * SWEEPS:
        s = sums(axis, effects[1 - axis])
        rate = (s[:, 1, 0].sum() + 1) / s[:, 0, 0].sum()
        # The posterior mean under a Gamma(1, 1) prior, so that a row of zeros keeps a rate.
        effects[axis] = (s[:, 1, 0] + 1) / (rate * s[:, 0, 1] + 1)
    return Effects(*effects)
