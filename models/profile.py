"""A small summary of the values, from which families take their defaults."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

MOST_LEVELS = 1024


class Profile(NamedTuple):
    """What the observed values are like. Profiles of parts merge into that of the whole.

    Attributes
    ----------
    n_values : int
    mean, variance : float
    lowest, highest : float
    whole : bool
        Whether every value is an integer.
    levels : array or None
        The sorted distinct values, unless there are more than 1024.
    """

    n_values: int
    mean: float
    variance: float
    lowest: float
    highest: float
    whole: bool
    levels: Float[np.ndarray, " levels"] | None

    @staticmethod
    def of(values: Float[np.ndarray, " entries"], zeros: int = 0) -> "Profile":
        """The profile of ``values`` together with ``zeros`` more zeros."""
        absent = Profile(zeros, 0.0, 0.0, 0.0, 0.0, True, np.zeros(1))
        if not len(values):
            return absent
        with np.errstate(over="ignore", invalid="ignore"):
            moments = float(values.mean()), float(values.var())
        return Profile(
            len(values),
            *moments,
            float(values.min()),
            float(values.max()),
            bool((values == np.rint(values)).all()),
            _few(np.unique(values)),
        ).merge(absent)

    def merge(self, other: "Profile") -> "Profile":
        """The profile of both sets of values."""
        if not (self.n_values and other.n_values):
            return self if self.n_values else other
        n_values = self.n_values + other.n_values
        share, gap = other.n_values / n_values, other.mean - self.mean
        return Profile(
            n_values,
            self.mean + share * gap,
            (1 - share) * (self.variance + share * gap * gap) + share * other.variance,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.whole and other.whole,
            None
            if self.levels is None or other.levels is None
            else _few(np.union1d(self.levels, other.levels)),
        )


def _few(levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"] | None:
    return levels if len(levels) <= MOST_LEVELS else None
