"""What any model's result can answer, in positions and arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.inference.clustering import Clustering

Positions = Int[np.ndarray, " cells"]


class Posterior(Protocol):
    """Predictions average over all draws or restarts. Position -1 is a member never seen."""

    @property
    def clustering(self) -> Clustering: ...

    @property
    def margins(self) -> Any: ...

    def sample(self, n_draws: int, seed: int) -> dict[str, np.ndarray]:
        """At most ``n_draws`` draws of the model's sites, numbered as in the clustering."""
        ...

    def by_chain(self, chains: int) -> list[Clustering]:
        """Each chain's or restart's own clustering."""
        ...

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        """The probability that two rows (0) or columns (1) among those ``at`` are together."""
        ...

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """The predictive mean."""
        ...

    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        """The log predictive density of encoded values."""
        ...

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        """Predictive quantiles of encoded values, for a family without levels."""
        ...


def stack(trees: Sequence[Any]) -> Any:
    """One pytree of NumPy arrays, with the given trees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def in_chunks(function: Callable[..., np.ndarray], size: int, *arrays: np.ndarray) -> np.ndarray:
    """Apply ``function`` to pieces of exactly ``size`` cells: bounded memory, one compilation."""
    length = len(arrays[0])
    pieces = []
    for start in range(0, max(length, 1), size):
        parts = [array[start : start + size] for array in arrays]
        padded = [np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in parts]
        pieces.append(np.asarray(function(*padded))[: len(parts[0])])
    return np.concatenate(pieces)
