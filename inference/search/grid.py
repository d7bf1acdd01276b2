"""The collapsed log joint of DPCC and the latent block model."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.inference.search.cells import Labels, Statistics, Sums
from coclust_ppl.inference.search.embedding import embedded, k_means
from coclust_ppl.inference.search.families import InNumpy, Stats
from coclust_ppl.inference.search.moves import merged, reassigned
from coclust_ppl.inference.search.objective import FIRST_CLUSTERS, Objective, Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.search.view import (
    EXACT_WORK,
    Clusters,
    Points,
    Some,
    View,
    by_size,
    pieces,
    shared_labels,
    totals,
)
from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.inference.structures.by_type import joined


@dataclass(frozen=True, eq=False)
class GridObjective(Objective):
    """Under ``ByColumn``, a column cluster holds columns of one type."""

    statistics: Statistics
    priors: tuple[AxisPrior, AxisPrior]
    first_clusters: int = FIRST_CLUSTERS

    @functools.cached_property
    def kinds(self) -> tuple[None, Labels | None]:
        typed = self.statistics.family.family.effects == "type"
        return None, np.asarray(self.statistics.effects.col, int) if typed else None

    @functools.cached_property
    def points(self) -> tuple[Points, Points]:
        return embedded(self.statistics.cells, self.statistics.family.family, self.kinds[1])

    @property
    def together(self) -> Pair:
        rows, cols = (np.zeros(size, int) for size in self.statistics.cells.shape)
        return rows, by_size(cols, self.kinds[1])

    def view(self, axis: int, labels: Pair) -> "GridView":
        own = self.statistics
        shown = self.priors[axis], self.points[axis], own.cells.ranks[axis], self.kinds[axis]
        return GridView(*shown, own.within(axis, labels[1 - axis]), own.family, own.log_base)

    def start(self, rng: np.random.Generator) -> Pair:
        found = []
        for axis, points in enumerate(self.points):
            n = min(self.first_clusters, 2 * self.priors[axis].most, max(len(points) // 4, 4))
            z = k_means(rng, points, self.statistics.cells.ranks[axis], n)
            found.append(by_size(z, self.kinds[axis]))
        labels = found[0], found[1]
        # A start's blocks are sharpened before any merge, which cannot be undone as cheaply.
        for last, axis in ((False, 1), (False, 0), (True, 1), (True, 0)):
            view = self.view(axis, labels)
            if not last:
                z = reassigned(
                    replace(view, prior=AxisPrior(len(view.ranks))), labels[axis], 2, fixed=True
                )
            else:
                z = merged(view, labels[axis])
            labels = self.relabelled(labels, axis, z)
        return labels

    def log_joint(self, labels: Pair) -> float:
        fit = self.statistics.family.log_marginal(self.block_stats(labels)).sum()
        for prior, z, kinds in zip(self.priors, labels, self.kinds, strict=True):
            fit += prior.log_prob(np.bincount(shared_labels(z, kinds)))
        return float(fit + self.statistics.log_base)

    def block_stats(self, labels: Pair) -> Float[np.ndarray, "K L stats"]:
        return totals(labels[0], self.statistics.within(0, labels[1])).swapaxes(1, 2)

    def only(self, axis: int, kept: Bool[np.ndarray, " size"]) -> Self:
        own = self.statistics
        at = (slice(None), kept) if axis else (kept, slice(None))
        effects = Effects._make(np.asarray(own.effects[i])[at[i]] for i in (0, 1))
        return replace(self, statistics=Statistics(own.cells.only(*at), own.family, effects))

    def clustering(self, labels: Pair, finest: Pair) -> Clustering:
        memberships = [
            self.memberships(self.relabelled(finest, a, labels[a]), a) for a in self.axes
        ]
        stats, family = self.block_stats(labels), self.statistics.family
        return described(family, labels, memberships[0], memberships[-1], stats, self.kinds[1])


def described(
    family: InNumpy, labels: Pair, rows: Any, cols: Any, stats: Stats, types: Labels | None
) -> Clustering:
    """From the labels, the memberships and the blocks' statistics."""
    if types is None:
        return Clustering((rows, cols), family.summary(stats), {}, labels=labels)
    found, columns, own = [], [], []
    for t, (part, x) in enumerate(family.family._split(stats)):  # type: ignore[attr-defined]
        columns.append(np.flatnonzero(types == t))
        own.append(np.unique(labels[1][columns[-1]]))
        memberships = rows, cols[columns[-1]][:, own[-1]]
        found.append(Clustering(memberships, InNumpy(part).summary(x[:, own[-1]]), {}))
    numbers = np.argsort(np.concatenate(own))
    return replace(joined(found, columns), labels=(labels[0], numbers[labels[1]]))


@dataclass(eq=False)
class GridView(View):
    """``each`` has every item's statistics within each of the other axis's clusters."""

    each: Sums
    family: InNumpy
    log_base: float
    _last: Any = field(default=(None, None), init=False)

    def log_likelihood(self, z: Labels) -> float:
        return float(self.fits(self._totals(z)).sum() + self.log_base)

    def gains(self, z: Labels) -> Float[np.ndarray, "size clusters+1"]:
        """The marginal is convex, so what its slopes promise is the least that moves will gain."""
        stats, each = self._totals(z), self.each
        if len(z) * len(stats) * each.shape[2] * self.family.cost > EXACT_WORK:
            found = np.full((len(z), len(stats) + 1), -np.inf)
            found[:, :-1] = each.reshape(len(z), -1) @ self.slopes(stats).T
            return found
        stats = np.concatenate([stats, 0 * stats[:1]])
        fits = self.fits(stats)
        found = self.fits(stats + each[:, None]) - fits
        alone = (np.bincount(z) == 1)[z, None, None]
        found[np.arange(len(z)), z] = fits[z] - self.fits(np.where(alone, 0, stats[z] - each))
        return found

    def clusters(self, z: Labels) -> Clusters:
        return _Clusters(self, self._totals(z).copy())

    def fits(self, stats: Float[np.ndarray, "... stats width"]) -> Float[np.ndarray, "..."]:
        """The log marginal of clusters with these sums."""
        return self.family.log_marginal(stats.swapaxes(-1, -2)).sum(-1)

    def slopes(self, stats: Sums) -> Float[np.ndarray, "clusters stats*width"]:
        slopes = self.family.expected_natural(stats.swapaxes(1, 2))
        return slopes.swapaxes(1, 2).reshape(len(stats), -1)

    def _totals(self, z: Labels) -> Sums:
        if self._last[0] is not z:
            self._last = z, totals(z, self.each)
        return self._last[1]


class _Clusters(Clusters):
    def __init__(self, view: GridView, stats: Sums) -> None:
        self.view, self.stats, self.fits = view, stats, view.fits(stats)
        self.exact = len(stats) ** 2 * stats.shape[2] * view.family.cost <= EXACT_WORK

    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        both = [
            self.view.fits(self.stats[first[at]] + self.stats[second[at]])
            for at in pieces(len(first), self.stats[0].size)
        ]
        return np.concatenate(both) - self.fits[first] - self.fits[second]

    def merge(self, kept: int, gone: int) -> None:
        self.stats[kept] += self.stats[gone]
        self.fits[kept] = self.view.fits(self.stats[kept])
        if not self.exact:
            self._slopes[kept] = self.view.slopes(self.stats[[kept]])[0]

    def guesses(self, some: Some) -> Float[np.ndarray, "some clusters"] | None:
        if self.exact:
            return None
        return guessed_gains(self.stats.reshape(len(self.stats), -1), self._slopes, some)

    @functools.cached_property
    def _slopes(self) -> Float[np.ndarray, "clusters stats*width"]:
        return self.view.slopes(self.stats)


def guessed_gains(stats: np.ndarray, slopes: np.ndarray, some: Some) -> np.ndarray:
    """Ward's criterion, from what each cluster's data would lose under the other's parameters."""
    own = np.einsum("kw,kw->k", stats, slopes)
    one = np.maximum(own[some, None] - stats[some] @ slopes.T, 1e-9)
    other = np.maximum(own - slopes[some] @ stats.T, 1e-9)
    return -one * other / (one + other)
