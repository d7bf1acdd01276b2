"""Each cell's effect as it would have been estimated without that cell.

Effects are held while the rest is fitted, so a log-likelihood under them would let each value
predict itself, and leave-one-out estimates would favour any model that has them.
"""

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.common.effects import EffectEstimates, is_shrunken
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.models.families import Family

ByCell = Float[np.ndarray, " cells"]


def effects_left_out(
    family: Family, effects: EffectEstimates, cells: tuple[Positions, Positions, ByCell], once: bool
) -> ByCell | None:
    """Given every observed cell. An undirected network lists each pair ``once``."""
    if family.effects not in ("shift", "scale"):
        return None
    *at, x = cells
    own = [np.asarray(effect)[i] for effect, i in zip(effects.means, at, strict=True)]
    ones = np.ones(len(x))
    x = InNumpy(family).statistics(x, ones)[:, 1]

    def sums(each: list[ByCell]) -> list[ByCell]:
        """For each cell, those over its row and over its column."""
        size = max(map(len, effects.means))
        totals = [np.bincount(i, y, size) for i, y in zip(at, each, strict=True)]
        return [(totals[0] + totals[1] if once else y)[i] for i, y in zip(at, totals, strict=True)]

    if family.effects == "scale":
        # A negative binomial's deep cells count for less.
        weights = 1 / (1 + family._dispersion * effects.level * own[0] * own[1])
        expected, found = [weights * effects.level * other for other in own[::-1]], own[0] * own[1]
        for total, exposure, mine in zip(
            sums([weights * x] * 2), sums(expected), expected, strict=True
        ):
            found *= (1 - weights * x / (total + 1)) / (1 - mine / (exposure + 1))
        return found
    counts = sums([ones, ones])
    if not is_shrunken(family):
        each = zip(counts, own, strict=True)
        return np.sum([(n * mean - x) / np.maximum(n - 1, 1) for n, mean in each], 0)
    # A ridge fit's residual grows by the odds of the cell's leverage on each bias.
    odds = sum(1 / (n - 1 + prior) for n, prior in zip(counts, effects.shrinkage, strict=True))
    return own[0] + own[1] - odds * (x - own[0] - own[1])
