"""Row and column effects, estimated before the clusters and then held fixed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl.inference.core.layout import Shards
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.core.statistics import Effects, item_statistics
from coclust_ppl.inference.search.cells import Cells, Statistics
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.models.families import Family, NegativeBinomial

# Each item's statistics under some effects, on an axis, summed with the other axis's weights.
Summer = Callable[[Effects, int, Any], Float[np.ndarray, "size stats width"]]

SWEEPS, WEIGHTED_SWEEPS = 10, 3
# A bias's prior is worth at most this many entries, and the noise is at least its reciprocal.
MOST_SHRINKAGE = 1e6


class EffectEstimates(NamedTuple):
    """The effects, and what is needed to estimate more of them.

    Attributes
    ----------
    means : Effects
    variances : Effects
        The posterior variance of each shrunken bias, or of each factor over its mean; or zeros.
    shrinkage : array
        How many entries the prior on a row's bias, and on a column's, is worth.
    level : float
        For biases, the variance that they leave; for scale factors, the overall rate.
    """

    means: Effects
    variances: Effects
    shrinkage: Float[np.ndarray, " 2"]
    level: float

    def grown(self, added: tuple[int, int], neutral: float) -> "EffectEstimates":
        """With more rows and columns, of which nothing is known."""
        prior = np.divide(self.level, self.shrinkage, out=np.zeros(2), where=self.shrinkage > 0)
        # A factor's prior is Gamma(1, 1).
        prior += neutral
        return self._replace(
            means=Effects._make(np.append(self.means[i], [neutral] * added[i]) for i in (0, 1)),
            variances=Effects._make(
                np.append(self.variances[i], [prior[i]] * added[i]) for i in (0, 1)
            ),
        )

    def typed(self, types: Any) -> "EffectEstimates":
        """With the columns' types as their effects, if they have types."""
        if types is None:
            return self
        return self._replace(means=self.means._replace(col=types.astype(float)))

    def symmetric(self) -> "EffectEstimates":
        """With one factor for each node of an undirected network."""
        both: Any = np.sqrt(self.means.row * self.means.col)
        return self._replace(means=Effects(both, both.copy()))

    def take(self, at: tuple[Positions, Positions]) -> "EffectEstimates":
        """Those of some rows and columns."""
        effects, variances = (Effects(pair.row[at[0]], pair.col[at[1]]) for pair in self[:2])
        return self._replace(means=effects, variances=variances)

    def put(self, at: tuple[Positions, Positions], taken: "EffectEstimates") -> "EffectEstimates":
        """The inverse of ``take``."""
        effects, variances = jax.tree.map(np.array, self[:2])
        for pair, part in zip((effects, variances), taken[:2], strict=True):
            pair.row[at[0]], pair.col[at[1]] = part
        return self._replace(means=effects, variances=variances)


def neutral_effects(family: Family, shape: tuple[int, int]) -> EffectEstimates:
    """Effects that change nothing."""
    neutral: list[Any] = [np.full(size, family.neutral_effect) for size in shape]
    shrinkage = np.full(2, 5.0 if is_shrunken(family) else 0.0)
    variances = Effects._make(map(np.zeros, shape))
    return EffectEstimates(Effects(*neutral), variances, shrinkage, 1.0)


def estimate_effects(
    shards: Shards | Cells, family: Family, shape: tuple[int, int], symmetric: bool = False
) -> EffectEstimates:
    """Alternate between rows and columns. The biases' shrinkage is learnt by empirical Bayes."""
    found = _alternate(shards, family, neutral_effects(family, shape), None)
    return found.symmetric() if symmetric and family.effects == "scale" else found


def extend_effects(
    shards: Shards | Cells,
    family: Family,
    estimates: EffectEstimates,
    new: tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]],
) -> EffectEstimates:
    """Estimate the effects of the ``new`` rows and columns, and change nothing else."""
    return _alternate(shards, family, estimates, new)


def is_shrunken(family: Family) -> bool:
    """Whether its effects are ridge estimates of biases."""
    return family.effects == "shift" and getattr(family, "shrunken", True)


def _alternate(
    shards: Shards | Cells, family: Family, estimates: EffectEstimates, new: Any
) -> EffectEstimates:
    if family.effects in (None, "type"):
        return estimates
    effects: list[Any] = list(estimates.means)
    variances: list[Any] = list(estimates.variances)
    neutral = Effects._make(np.full(len(effect), family.neutral_effect) for effect in effects)
    shrinkage, level = estimates.shrinkage.copy(), estimates.level
    freedom, summed = np.zeros(2), _summer(shards, family)

    def update(axis: int, *found: Any) -> None:
        for both, x in zip((effects, variances), found, strict=True):
            both[axis] = x if new is None else np.where(new[axis], x, both[axis])

    for axis in (0, 1) * SWEEPS:
        # Each item's sums of 1, x and x^2, weighted by powers of the other side's effects.
        powers = np.asarray(effects[1 - axis])[:, None] ** np.arange(3)
        sums = summed(neutral, axis, powers)
        count, other, total = np.rint(sums[:, 0, 0]), sums[:, 0, 1], sums[:, 1, 0]
        if family.effects == "scale":
            level = (total.sum() + 1) / count.sum() if new is None else level
            # The posterior mean under a Gamma(1, 1) prior, so that a row of zeros keeps a rate.
            estimate, variance = (total + 1) / (level * other + 1), 1 / (total + 1)
        elif not is_shrunken(family):
            estimate, variance = total / np.maximum(count, 1), 0 * count
        else:
            total = total - other
            estimate = total / (count + shrinkage[axis])
            if new is None:
                # MacKay's (1992) updates, in which a shrunken bias costs less than one entry.
                freedom[axis] = (count / (count + shrinkage[axis])).sum()
                squares = (sums[:, 2, 0] - 2 * sums[:, 1, 1] + sums[:, 0, 2]).sum()
                squares += estimate @ (count * estimate - 2 * total)
                level = max(squares / max(count.sum() - freedom.sum(), 1), 1 / MOST_SHRINKAGE)
                spread = max(estimate @ estimate / freedom[axis], level / MOST_SHRINKAGE)
                shrinkage[axis] = level / spread
            variance = level / (count + shrinkage[axis])
        update(axis, estimate, variance)
    if isinstance(family, NegativeBinomial):
        for axis in (0, 1) * WEIGHTED_SWEEPS:
            update(axis, *_reweighted(summed, family, Effects(*effects), axis, level))
    return EffectEstimates(Effects(*effects), Effects(*variances), shrinkage, float(level))


def _summer(shards: Shards | Cells, family: Family) -> Summer:
    if not isinstance(shards, Cells):
        return functools.partial(item_statistics, shards, family)
    last: list[Statistics] = []

    def summed(effects: Effects, axis: int, weights: Any) -> Any:
        if not last or last[0].effects is not effects:
            last[:] = [Statistics(shards, InNumpy(family), effects)]
        return last[0].weighted(axis, weights)

    return summed


def _reweighted(
    summed: Summer, family: NegativeBinomial, effects: Effects, axis: int, rate: float
) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, " size"]]:
    """A Newton step on the log factors, under the negative binomial, and their variances.

    Totals follow the noise in the deepest cells, and clusters would form to correct their errors.
    """
    old, ones = np.asarray(effects[axis]), np.ones((len(effects[1 - axis]), 1))
    sums = summed(effects, axis, ones)[..., 0]
    chance = 1 - 1 / (1 + rate * np.asarray(family._odds))
    slope = sums[:, 1] - sums[:, 2:] @ chance + 1 - old
    curvature = sums[:, 2:] @ (chance * (1 - chance)) + old
    return old * np.exp(np.clip(slope / curvature, -1, 1)), 1 / np.maximum(curvature, 1)
