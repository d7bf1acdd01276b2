"""Quantiles of mixtures."""

from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float, Int

# Halvings of a continuous bracket before interpolating, which leave about 1e-6 of its width.
HALVINGS = 12


def stratified(
    weights: Float[np.ndarray, "cells components"], points: Float[np.ndarray, " picks"]
) -> Int[np.ndarray, "cells picks"]:
    """The component at each of ``points`` along a cell's cumulative weights."""
    cumulative = weights.cumsum(1)
    cell = np.arange(len(weights))[:, None]
    flat = np.searchsorted((cell + cumulative / cumulative[:, -1:]).ravel(), cell + points)
    return flat - cell * weights.shape[1]


def mixture_quantile(distribution: Any, probability: float) -> Float[np.ndarray, " cells"]:
    """The quantile of equal mixtures, given as a frozen SciPy law over (cells, components)."""
    means = distribution.mean()
    centre, sd = means.mean(1), np.sqrt(distribution.var().mean(1) + means.var(1))
    # Cantelli's inequality brackets any quantile.
    odds = np.sqrt(probability / (1 - probability))
    low, high = centre - 1.01 * sd / odds, centre + 1.01 * sd * odds

    def cdf(x: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        return distribution.cdf(x[:, None]).mean(1)

    whole = isinstance(distribution.dist, scipy.stats.rv_discrete)
    if whole:
        low, high = np.floor(low) - 1, np.ceil(high)
    for _ in range(int(np.ceil(np.log2((high - low).max()))) if whole else HALVINGS):
        middle = np.floor((low + high) / 2) if whole else (low + high) / 2
        below = cdf(middle) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    if whole:
        return high
    at_low = cdf(low)
    return low + (high - low) * (probability - at_low) / np.maximum(cdf(high) - at_low, 1e-300)
