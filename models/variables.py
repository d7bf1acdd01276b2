"""What ProfileCC knows of each column of a table: its type, and its transform."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from coclust_ppl.models.families.special import xp

Some = Int[np.ndarray, " some"]
# Stands for an infinite cut, beyond which a standard normal has no mass.
FAR = 40.0


class Variable(NamedTuple):
    """One column. ``"real"`` and ``"ordered"`` ones are Gaussian after their transform.

    With a positive ``bend`` a real column's is ``log(1 + bend * (x - low)) / bend``, and with a
    negative one the mirror image about ``high``. It goes on in a straight line beyond those two,
    and is then standardised by ``centre`` and ``scale``. Values were rounded to ``resolution``.
    An ordered column's level is the number of ``cuts`` below its Gaussian value. A real column with
    a point mass has levels too, and lies between each one's ``edges``, which may be equal.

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
    cuts: tuple[float, ...] = ()
    edges: tuple[float, ...] = ()


class Transformed(NamedTuple):
    """A value's bin on the Gaussian scale: its mean, its variance, and the log of its width.

    The log density averaged over the bin, plus that log, is a lower bound on the bin's log
    probability. For a real column it is the width per unit, so that the sum is a log density.
    """

    mean: Any
    variance: Any
    log_width: Any


@dataclass(frozen=True, eq=False)
class Variables:
    """Each field of :class:`Variable`, as an array over the columns. Tuples are padded."""

    kind: Any
    n_levels: Any
    prior: Any
    resolution: Any
    bend: Any
    low: Any
    high: Any
    centre: Any
    scale: Any
    cuts: Float[np.ndarray, "cols levels+1"]
    edges: Float[np.ndarray, "cols levels+1"]

    @staticmethod
    def of(each: Sequence[Sequence[Any]]) -> "Variables":
        *fields, cuts, edges = zip(*(Variable(*x) for x in each), strict=True)
        most = max(map(len, cuts))
        padded = [(-FAR, *own, *[FAR] * (1 + most - len(own))) for own in cuts]
        ends = [(*own, *[math.nan] * (2 + most - len(own))) for own in edges]
        return Variables(*map(np.array, [*fields, padded, ends]))

    def each(self) -> tuple[Variable, ...]:
        """The inverse of ``of``."""
        *fields, cuts, edges = (getattr(self, name).tolist() for name in Variable._fields)
        own = [tuple(x for x in line if abs(x) < FAR) for line in cuts]
        ends = [tuple(filter(math.isfinite, line)) for line in edges]
        return tuple(map(Variable._make, zip(*fields, own, ends, strict=True)))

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
    def n_bins(self) -> Int[np.ndarray, " cols"]:
        """Between a column's edges, if it has any."""
        return np.maximum(np.isfinite(self.edges).sum(1) - 1, 0)

    @functools.cached_property
    def log_widths(self) -> Float[np.ndarray, "cols levels"]:
        """Of those bins. A point mass is as wide as the resolution, and an ordered level is 1."""
        widths = np.maximum(np.diff(self.edges), self.resolution[:, None])
        return np.log(np.nan_to_num(widths, nan=1.0))

    @functools.cached_property
    def owners(self) -> Some:
        """The column of each intensity: a count has one, and each level has one."""
        return np.repeat(self.single, np.maximum(self.n_levels[self.single], 1))

    @functools.cached_property
    def intensity_prior(self) -> tuple[Float[np.ndarray, " owners"], Float[np.ndarray, " owners"]]:
        """Their Gamma shapes and rates. A column's levels share its intensity out."""
        counts, prior = self.kind[self.owners] == "count", self.prior[self.owners]
        return np.where(counts, 1, prior), np.where(counts, 1 / prior, 1)

    def transform(self, x: Any) -> Transformed:
        """The last axis is of these columns. NaN stays NaN."""
        y, slope = self._bent(x)
        found = Transformed(y, (slope * self.resolution) ** 2 / 12, xp.log(slope))
        if not (ordered := (self.kind == "ordered") | (self.n_bins > 0)).any():
            return found
        at = np.arange(len(self)) * (self.cuts.shape[1] - 1) + self.level(x)
        pairs = zip(self._levels, found, strict=True)
        return Transformed(*(xp.where(ordered, xp.take(a, at) + 0 * x, b) for a, b in pairs))

    def level(self, x: Any) -> Any:
        """An ordered value's, or a binned one's."""
        x = xp.nan_to_num(x)
        if self.n_bins.any():
            below, up_to = (x[..., None] > self.edges).sum(-1), (x[..., None] >= self.edges).sum(-1)
            bins = xp.minimum(xp.maximum(below - 1, up_to - 2), self.n_bins - 1)
            x = xp.where(self.n_bins > 0, bins, x)
        return xp.clip(x, 0, self.cuts.shape[1] - 2).astype(int)

    def inverse(self, y: Any) -> Any:
        """The values whose transform this is."""
        (low, below), (high, above) = self._bent(self.low), self._bent(self.high)
        inside, bend = xp.clip(y, low, high), np.where(self.bend, self.bend, 1)
        logs = self.centre + self.scale * inside
        x = xp.expm1(self.bend * logs) / bend + np.where(self.bend > 0, self.low, self.high)
        x = xp.where(self.bend == 0, logs, x) + (y - inside) / xp.where(y < low, below, above)
        if self.n_bins.any():
            spans = np.maximum(np.diff(self._near_cuts), 1e-9)
            shares = xp.clip((y[..., None] - self._near_cuts[:, :-1]) / spans, 0, 1)
            binned = self.edges[:, 0] + (shares * np.nan_to_num(np.diff(self.edges))).sum(-1)
            x = xp.where(self.n_bins > 0, binned, x)
        return xp.where(self.kind == "ordered", (y[..., None] > self.cuts[:, 1:]).sum(-1), x)

    @functools.cached_property
    def _near_cuts(self) -> Float[np.ndarray, "cols levels+1"]:
        """With the infinite ones brought in, so that values spread over the outermost bins too."""
        inner = np.where(np.abs(self.cuts) < FAR, self.cuts, 0)
        return np.clip(self.cuts, inner.min(1)[:, None] - 0.5, inner.max(1)[:, None] + 0.5)

    def _bent(self, x: Any) -> tuple[Any, Any]:
        inside, bend = xp.clip(x, self.low, self.high), np.where(self.bend, self.bend, 1)
        stretched = self.bend * (inside - np.where(self.bend > 0, self.low, self.high))
        slope = 1 / (1 + stretched)
        y = xp.where(self.bend == 0, inside, xp.log1p(stretched) / bend) + slope * (x - inside)
        return (y - self.centre) / self.scale, slope / self.scale

    @functools.cached_property
    def _levels(self) -> Transformed:
        """Of a standard normal within each level's cuts. Its entropy stands for the width."""
        heights = np.exp(-(self.cuts**2) / 2) / math.sqrt(2 * math.pi)
        mass = np.maximum(np.diff(ndtr(self.cuts)), 1e-300)
        mean, square = -np.diff(heights) / mass, 1 - np.diff(self.cuts * heights) / mass
        entropy = np.log(mass) + (math.log(2 * math.pi) + square) / 2
        return Transformed(mean, square - mean**2, entropy - self.log_widths)
