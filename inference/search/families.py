"""A family's functions on NumPy arrays of any shape, with no compiling for that shape."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.core.numerics import in_chunks, in_double
from coclust_ppl.models.families import Family

Stats = Float[np.ndarray, "*blocks stats"]
Numbers = Float[np.ndarray, " cells"]

# A user's family is written in JAX, and is compiled once, for this many cells or blocks.
CHUNK = 1024


@dataclass(frozen=True, eq=False)
class InNumpy:
    """The methods are those of the ``family``."""

    family: Family

    @functools.cached_property
    def cost(self) -> float:
        """Of a block's log marginal, in log gammas."""
        return sum(x.n_statistics * (8 if x._by_quadrature else 0.7) for x in self.family._parts)

    def statistics(self, x: Any, effect: Any) -> Stats:
        return self._of_cells("statistics", x, effect)

    def log_base(self, x: Any, effect: Any) -> Numbers:
        return self._of_cells("log_base", x, effect)

    def log_marginal(self, stats: Stats) -> Float[np.ndarray, "*blocks"]:
        return self._of_blocks("log_marginal", stats)

    def expected_natural(self, stats: Stats) -> Stats:
        return self._of_blocks("_slopes" if self.family._is_ours else "expected_natural", stats)

    def summary(self, stats: Stats) -> dict[str, np.ndarray]:
        if self.family._is_ours:
            return self._of_blocks("summary", stats)
        return jax.device_get(in_double(_compiled)("summary", self.family, stats))

    def combine(self, row: Any, col: Any) -> Any:
        return self.family.combine(row, col)

    def of_zeros(self, *args: Any) -> Float[np.ndarray, "own stats width"]:
        """See ``Family._of_zeros``."""
        return type(self.family)._of_zeros(self.family if self.family._is_ours else self, *args)  # type: ignore[arg-type, return-value]

    def _of_cells(self, name: str, x: Any, effect: Any) -> Any:
        x, effect = np.broadcast_arrays(x, effect)
        if self.family._is_ours:
            return getattr(self.family, name)(x, effect)
        found = self._chunked(name, x.ravel(), effect.ravel())
        return found.reshape(*x.shape, *found.shape[1:])

    def _of_blocks(self, name: str, stats: Stats) -> Any:
        if self.family._is_ours:
            return getattr(self.family, name)(stats)
        found = self._chunked(name, stats.reshape(-1, stats.shape[-1]))
        return found.reshape(*stats.shape[:-1], *found.shape[1:])

    @in_double
    def _chunked(self, name: str, *arrays: np.ndarray) -> np.ndarray:
        return in_chunks(functools.partial(_compiled, name, self.family), CHUNK, *arrays)


@jax.jit(static_argnums=(0,))
def _compiled(name: str, family: Family, *arrays: Any) -> Any:
    return getattr(family, name)(*arrays)
