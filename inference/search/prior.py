"""The samplers' priors over one axis's partition, in NumPy."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.special import digamma, gammaln

from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE

UNLIMITED = 2**31

Sizes = Int[np.ndarray, " clusters"]


@dataclass(frozen=True)
class AxisPrior:
    """A Chinese restaurant with up to ``most`` clusters, or a finite mixture of that many.

    The mixture's Dirichlet prior has the count ``added`` for each. Without an ``alpha``, the
    restaurant's concentration is the likeliest one given the partition.
    """

    most: int
    added: float = 0.0
    alpha: float | None = None

    def log_prob(self, sizes: Sizes) -> float:
        """Of a partition whose clusters have these sizes, and of a concentration that is learnt."""
        sizes = sizes[sizes > 0]
        size, weight = int(sizes.sum()), self.opening(sizes)
        total = self.added * self.most or weight
        found = self.seats(sizes).sum() + len(sizes) * math.log(weight)
        found += math.lgamma(total) - math.lgamma(total + size)
        if self.added or self.alpha:
            return float(found)
        shape, rate = CONCENTRATION_SHAPE, CONCENTRATION_RATE
        found += shape * math.log(rate) - math.lgamma(shape)
        return float(found + (shape - 1) * math.log(weight) - rate * weight)

    def seats(self, sizes: Any) -> Any:
        """Each cluster's term."""
        return gammaln(sizes + self.added) - math.lgamma(1 + self.added)

    def opening(self, sizes: Sizes) -> float:
        """The weight of an empty cluster beside these, where one of n has ``n + added``."""
        return self.added or self.alpha or _likeliest(np.count_nonzero(sizes), int(sizes.sum()))

    def joining(self, first: Any, second: Any, sizes: Sizes) -> Any:
        """What the log prior gains if clusters of the first and second sizes merge."""
        both = self.seats(first + second) - self.seats(first) - self.seats(second)
        return both - math.log(self.opening(sizes))


@functools.lru_cache(4096)
def _likeliest(n_clusters: int, size: int) -> float:
    alpha = 1.0
    for _ in range(50):
        slope = CONCENTRATION_RATE + digamma(alpha + size) - digamma(alpha)
        alpha = (n_clusters + CONCENTRATION_SHAPE - 1) / slope
    return float(alpha)
