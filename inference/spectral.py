"""Leading singular vectors of a matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, "size width"]


def damped_scale(mass: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size 1"]:
    """One over the root of each member's mass, damped so that rare members do not dominate."""
    return 1 / np.sqrt(mass + 0.2 * mass[mass > 0].mean())[:, None]


def leading_vectors(
    times: Callable[[Vectors], Vectors],
    transposed_times: Callable[[Vectors], Vectors],
    right: Vectors,
    steps: int,
) -> tuple[Vectors, Float[np.ndarray, " width"], Vectors]:
    """Left vectors, singular values and right vectors, by subspace iteration from ``right``."""
    for _ in range(steps):
        left = np.linalg.qr(times(right)).Q
        right, strength, turn = np.linalg.svd(transposed_times(left), full_matrices=False)
    return left @ turn.T, strength, right
