"""What any model's result can answer, in positions and arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

Positions = Int[np.ndarray, " cells"]


class Clustering(NamedTuple):
    """One coherent answer: memberships, and the parameters that go with their numbering."""

    row_memberships: Float[np.ndarray, "rows K"]
    col_memberships: Float[np.ndarray, "cols L"]
    block_params: dict[str, Float[np.ndarray, "K L ..."]]
    hyperparams: dict[str, Float[np.ndarray, "..."]]

    def biclusters(self) -> tuple[Bool[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks cols"]]:
        """The grid's blocks, with (i, j) at ``i * L + j``."""
        rows, cols = (m.argmax(1) == np.arange(m.shape[1])[:, None] for m in self[:2])
        return np.repeat(rows, len(cols), 0), np.tile(cols, (len(rows), 1))


class Posterior(Protocol):
    """Predictions average over all draws or restarts. Position -1 is a member never seen."""

    @property
    def clustering(self) -> Clustering: ...

    @property
    def margins(self) -> Any: ...

    def sample(self, n_draws: int, seed: int) -> dict[str, np.ndarray]:
        """At most ``n_draws`` draws of the model's sites, numbered as in the clustering."""
        ...

    def memberships(self, axis: int) -> Float[np.ndarray, "parts size clusters"]:
        """Memberships of the rows (0) or columns (1) in each draw or restart, chain by chain."""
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
        padded = [np.pad(part, (0, size - len(part))) for part in parts]
        pieces.append(np.asarray(function(*padded))[: len(parts[0])])
    return np.concatenate(pieces)
