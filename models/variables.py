"""What ProfileCC knows of each column of a table: its type, and its transform."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.models.families.special import xp

Some = Int[np.ndarray, " some"]


class Variable(NamedTuple):
    """One column. ``"real"`` and ``"ordered"`` ones are Gaussian after their transform.

    With a positive ``bend`` that is ``log(1 + bend * (x - low)) / bend``, and with a negative one
    its mirror image about ``high``. It goes on in a straight line beyond those two, and is then
    standardised by ``centre`` and ``scale``. Values were rounded to ``resolution``.

    ``"levels"`` are categorical, with the Dirichlet count ``prior``. A ``"count"`` is Poisson, and
    its rate's exponential prior has the mean ``prior``.
    """

    kind: str = "real"
    n_levels: int = 0
    prior: float = 1.0
    resolution: float = 0.0
    bend: float = 0.0
    low: float = 0.0
    high: float = 0.0
    centre: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Variables:
    """Each field of :class:`Variable`, as an array over the columns."""

    kind: Any
    n_levels: Any
    prior: Any
    resolution: Any
    bend: Any
    low: Any
    high: Any
    centre: Any
    scale: Any

    @staticmethod
    def of(each: Sequence[Sequence[Any]]) -> "Variables":
        return Variables(*map(np.array, zip(*each, strict=True)))

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, at: Any) -> "Variables":
        return Variables(*(getattr(self, name)[at] for name in Variable._fields))

    @functools.cached_property
    def grouped(self) -> Some:
        """The columns that can be correlated."""
        return np.flatnonzero(np.isin(self.kind, ["real", "ordered"]))

    @functools.cached_property
    def single(self) -> Some:
        """The others."""
        return np.flatnonzero(np.isin(self.kind, ["levels", "count"]))

    @functools.cached_property
    def owners(self) -> Some:
        """The column of each intensity: a count has one, and each level has one."""
        return np.repeat(self.single, np.maximum(self.n_levels[self.single], 1))

    @functools.cached_property
    def intensity_prior(self) -> tuple[Float[np.ndarray, " owners"], Float[np.ndarray, " owners"]]:
        """Their Gamma shapes and rates. A column's levels share its intensity out."""
        counts, prior = self.kind[self.owners] == "count", self.prior[self.owners]
        return np.where(counts, 1, prior), np.where(counts, 1 / prior, 1)

    def transform(self, x: Any) -> tuple[Any, Any]:
        """The Gaussian values, and the transform's slope. The last axis is of these columns."""
        inside, bend = xp.clip(x, self.low, self.high), np.where(self.bend, self.bend, 1)
        stretched = self.bend * (inside - np.where(self.bend > 0, self.low, self.high))
        slope = 1 / (1 + stretched)
        y = xp.where(self.bend == 0, inside, xp.log1p(stretched) / bend) + slope * (x - inside)
        return (y - self.centre) / self.scale, slope / self.scale

    def inverse(self, y: Any) -> Any:
        """The values that have this transform."""
        (low, below), (high, above) = self.transform(self.low), self.transform(self.high)
        inside, bend = xp.clip(y, low, high), np.where(self.bend, self.bend, 1)
        logs = self.centre + self.scale * inside
        x = xp.expm1(self.bend * logs) / bend + np.where(self.bend > 0, self.low, self.high)
        return xp.where(self.bend == 0, logs, x) + (y - inside) / xp.where(y < low, below, above)
