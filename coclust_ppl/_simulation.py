"""A simulated matrix that remembers what made it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from coclust_ppl._matrix import Matrix


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Matrix):
    """A :class:`Matrix` with ``truth``: the latent values that generated it, by name."""

    truth: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def _of(values: Float[np.ndarray, "rows cols"], truth: dict[str, np.ndarray]) -> "Simulation":
        return Simulation(**vars(Matrix.from_dense(values)), truth=truth)
