"""Block-diagonal Gaussians with gaps, and their Normal-inverse-Wishart marginal likelihoods."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from coclust_ppl.inference.profile.packing import Packing, Square, log_diagonal
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.view import totals
from coclust_ppl.models._profile import SHARED_FREEDOM

Values = Float[np.ndarray, "... bins rows width"]
ByGroup = Float[np.ndarray, "... groups"]


class Gaps(NamedTuple):
    """The bins and rows that have one number of gaps, and where those are."""

    bins: Int[np.ndarray, "pairs 1"]
    rows: Int[np.ndarray, "pairs 1"]
    places: Int[np.ndarray, "pairs gaps"]

    def among(self, x: Square) -> Float[np.ndarray, "... pairs gaps gaps"]:
        return x[..., self.bins[..., None], self.places[..., None], self.places[:, None]]


@dataclass(frozen=True, eq=False)
class Rows:
    """Packed values, which are 0 in the gaps, and the variances of their rounding."""

    packing: Packing
    values: Values
    rounding: Values
    seen: Bool[np.ndarray, "bins rows width"]

    @staticmethod
    def of(packing: Packing, values: np.ndarray, rounding: np.ndarray) -> "Rows":
        """From tables in which NaN is a gap. A spare place holds 0, rounded by a unit variance."""
        y, v = (packing.packed(x, n).swapaxes(0, 1) for x, n in ((values, 0), (rounding, 1)))
        return Rows(packing, np.nan_to_num(y), np.nan_to_num(v), ~np.isnan(y))

    def __len__(self) -> int:
        return self.values.shape[1]

    def take(self, at: Any) -> "Rows":
        if isinstance(at, slice) and at.start == 0 and at.stop >= len(self):
            return self
        return Rows(self.packing, self.values[:, at], self.rounding[:, at], self.seen[:, at])

    @functools.cached_property
    def gaps(self) -> list[Gaps]:
        counts, found = (~self.seen).sum(2), []
        for n in np.unique(counts[counts > 0]):
            bins, rows = np.nonzero(counts == n)
            places = np.nonzero(~self.seen[bins, rows])[1].reshape(-1, n)
            found.append(Gaps(bins[:, None], rows[:, None], places))
        return found

    def given(self, means: np.ndarray, precision: Square) -> "Given":
        """Under Gaussians whose means broadcast against the values."""
        residuals = (self.values - means) * self.seen
        pulls, covariances, logs = residuals @ precision, [], np.zeros(residuals.shape)
        for gaps in self.gaps:
            covariances.append(np.linalg.inv(own := gaps.among(precision)))
            residuals[..., *gaps] = -(covariances[-1] @ pulls[..., *gaps][..., None])[..., 0]
            logs[..., *gaps] = log_diagonal(own)
        return Given(residuals, residuals @ precision if covariances else pulls, logs, covariances)


class Given(NamedTuple):
    """Residuals with each gap at its conditional mean, and those times the precision.

    ``logs`` sum to the log determinant of the precision among a row's gaps, and ``covariances``
    are that precision's inverses.
    """

    residuals: Values
    pulls: Values
    logs: Values
    covariances: list[np.ndarray]


class Moments(NamedTuple):
    """Of each cluster's rows. Clusters merge by adding them."""

    counts: Float[np.ndarray, " clusters"]
    sums: Float[np.ndarray, "clusters bins width"]
    squares: Square

    @staticmethod
    def of(rows: Rows, filled: Values, z: Labels, n_clusters: int) -> "Moments":
        counts, packing = np.bincount(z, minlength=n_clusters), rows.packing
        each = np.split(filled[:, np.argsort(z, kind="stable")], counts.cumsum()[:-1], 1)
        squares = np.array([x.mT @ x for x in each]) * packing.same
        sums, rounding = totals(
            z, np.stack([filled, rows.rounding]).transpose(2, 0, 1, 3), n_clusters
        ).swapaxes(0, 1)
        return Moments(counts * 1.0, sums, squares + packing.eye * rounding[..., None])

    def at(self, some: Any) -> "Moments":
        return Moments(*(x[some] for x in self))

    def pooled(self) -> "Moments":
        return Moments(*(x.sum(0, keepdims=True) for x in self))

    def means(self, weight: float) -> Float[np.ndarray, "clusters bins width"]:
        """The posterior's, if the prior at 0 is worth this many rows."""
        return self.sums / (weight + self.counts)[:, None, None]

    def scatter(self, packing: Packing, weight: float) -> Square:
        """What the rows add to an inverse-Wishart's scale."""
        return self.squares - self.sums[..., None] * self.means(weight)[..., None, :] * packing.same


class Prior(NamedTuple):
    """A cluster's covariance is drawn towards ``shared`` as if by ``strength`` rows, and its mean
    towards 0 as if by ``weight``.
    """

    shared: Square
    strength: float
    weight: float

    def scale(self, packing: Packing, moments: Moments) -> Square:
        """The posterior's."""
        return self.strength * self.shared + moments.scatter(packing, self.weight)

    def log_marginal(self, packing: Packing, moments: Moments) -> ByGroup:
        """Of each cluster's rows."""
        n, before = moments.counts[:, None, None], log_diagonal(self.strength * self.shared)
        logs = _log_marginal(packing, self.strength + 2, before, self.scale(packing, moments), n)
        return packing.by_group(logs + np.log(self.weight / (self.weight + n)) / 2)


def shared_marginal(packing: Packing, scatter: Square, n: Any) -> ByGroup:
    """The log marginal of n rows about known means, if their covariance is the shared one."""
    return packing.by_group(_log_marginal(packing, SHARED_FREEDOM, 0, packing.eye + scatter, n))


def log_likelihood(packing: Packing, scatter: Square, n: Any, covariance: Square) -> ByGroup:
    """The same at a given covariance."""
    squares = (np.linalg.inv(covariance) * scatter).sum(-1)
    return packing.by_group(-(n * (math.log(2 * math.pi) + log_diagonal(covariance)) + squares) / 2)


def _log_marginal(packing: Packing, freedom: float, before: Any, after: Square, n: Any) -> Any:
    """Column by column. ``freedom`` is that of a column alone."""
    shape, whole = (freedom + packing.places) / 2, freedom + packing.sizes[packing.group] - 1
    logs = whole * before - (whole + n) * log_diagonal(after) - n * math.log(math.pi)
    return gammaln(shape + n / 2) - gammaln(shape) + logs / 2


def draw_root(rng: np.random.Generator, packing: Packing, freedom: Any, scale: Square) -> Square:
    """The triangular root of a precision whose inverse is inverse-Wishart in each group."""
    squares = rng.chisquare(np.broadcast_to(freedom + packing.places, scale.shape[:-1]))
    bartlett = rng.normal(size=scale.shape) * packing.earlier
    return (bartlett + packing.eye * np.sqrt(squares)[..., None]) @ root_of(scale)


def root_of(covariance: Square) -> Square:
    """The lower triangular matrix that whitens."""
    return np.linalg.inv(np.linalg.cholesky(covariance))
