"""What the searches for one more block have in common."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betaln


class Candidate(NamedTuple):
    """A block, statistics that give its parameters, and its log posterior odds."""

    rows: Bool[np.ndarray, " rows"]
    cols: Bool[np.ndarray, " cols"]
    stats: Float[np.ndarray, " stats"]
    odds: float

    @staticmethod
    def of(rows: np.ndarray, cols: np.ndarray, stats: np.ndarray, gain: float) -> "Candidate":
        """From the gain in log evidence, before the cost of naming its members."""
        cost = -sum(betaln(1 + each.sum(), 1 + (~each).sum()) for each in (rows, cols))
        return Candidate(rows, cols, stats, float(gain - cost))

    @property
    def merit(self) -> float:
        """By odds alone, a loose block that spans several true ones would beat each of them."""
        return self.odds / max((self.odds > 0) * self.rows.sum() * self.cols.sum(), 1) ** 0.75


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """Those that hold cells, best first."""
    real = [c for c in candidates if c.rows.any() and c.cols.any() and np.isfinite(c.odds)]
    return sorted(real, key=lambda each: -each.merit)


def first_sizes(rng: np.random.Generator, size: int, n: int) -> Float[np.ndarray, " n"]:
    """From four members to a third of them, uniformly in the logarithm."""
    return np.exp(rng.uniform(np.log(min(4, size)), np.log(max(size / 3, min(4, size))), n))


def entry_fee(members: Bool[Any, "size searches"], library: Any = np) -> Float[Any, " searches"]:
    """What it costs to name one more member."""
    counts = members.sum(0)
    return library.log(library.maximum((len(members) - counts + 1) / (counts + 1), 1))
