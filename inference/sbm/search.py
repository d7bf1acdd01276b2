"""The stochastic block model's collapsed log joint, for the greedy search."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.inference.search.cells import Labels, Statistics
from coclust_ppl.inference.search.embedding import embedded, k_means
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.grid import described, guessed_gains
from coclust_ppl.inference.search.moves import merged, reassigned
from coclust_ppl.inference.search.objective import FIRST_CLUSTERS, PASSES, Objective, Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.search.view import (
    EXACT_WORK,
    Clusters,
    Points,
    Some,
    View,
    pieces,
    totals,
)
from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.models._sbm import block_at

# Over the ordered pairs of nodes, so that an undirected link counts in both directions.
Between = Float[np.ndarray, "clusters clusters stats"]


class Form(NamedTuple):
    """Which blocks share their parameters."""

    directed: bool
    planted: bool

    def blocks(self, n_clusters: int) -> Labels:
        """For each pair of clusters, its block's place in the flattened grid."""
        source, target = np.indices((n_clusters, n_clusters))
        row, col = block_at(source, target, *self)
        return row * n_clusters + col

    def pooled(self, stats: Between) -> Between:
        """Each block's statistics, in its own place, with every link counted once."""
        k = len(stats)
        found = totals(self.blocks(k).ravel(), stats.reshape(k * k, -1), k * k)
        return found.reshape(stats.shape) / (1 if self.directed else 2)

    def filled(self, stats: Between) -> Between:
        """The same in every place that shares the block."""
        return self.pooled(stats).reshape(-1, stats.shape[2])[self.blocks(len(stats))]


@dataclass(frozen=True, eq=False)
class NetworkObjective(Objective):
    """The cells leave out the diagonal, and hold an undirected link in both directions."""

    statistics: Statistics
    prior: AxisPrior
    form: Form
    first_clusters: int = FIRST_CLUSTERS

    axes: ClassVar[tuple[int, ...]] = (0,)

    @functools.cached_property
    def points(self) -> Points:
        return np.hstack(embedded(self.statistics.cells, self.statistics.family.family, None))

    @property
    def together(self) -> Pair:
        return (np.zeros(self.statistics.cells.shape[0], int),) * 2

    def view(self, axis: int, labels: Pair) -> "NetworkView":
        kind, own = PlantedView if self.form.planted else NetworkView, self.statistics
        return kind(self.prior, self.points, own.cells.ranks[0], None, own, self.form)

    def relabelled(self, labels: Pair, axis: int, z: Labels) -> Pair:
        return z, z

    def start(self, rng: np.random.Generator) -> Pair:
        """The best of several sizes: a few large communities do not grow from many small ones."""
        view, found = self.view(0, self.together), []
        n = min(self.first_clusters, 2 * self.prior.most, max(len(self.points) // 4, 2))
        for size in {n, max(n // 4, 2), 2}:
            z = k_means(rng, self.points, view.ranks, size)
            found.append(merged(view, reassigned(view, z, PASSES, fixed=True)))
        return (max(found, key=view.log_joint),) * 2

    def log_joint(self, labels: Pair) -> float:
        return self.view(0, labels).log_joint(labels[0])

    def block_stats(self, labels: Pair) -> Between:
        return self.form.filled(self.view(0, labels).sums(labels[0])[2])

    def only(self, axis: int, kept: Bool[np.ndarray, " size"]) -> Self:
        own = self.statistics
        effects = Effects._make(np.asarray(x)[kept] for x in own.effects)
        return replace(self, statistics=Statistics(own.cells.only(kept, kept), own.family, effects))

    def clustering(self, labels: Pair, finest: Pair) -> Clustering:
        nodes, family = self.memberships(labels, 0), self.statistics.family
        return described(family, labels, nodes, nodes, self.block_stats(labels), None)


@dataclass(eq=False)
class NetworkView(View):
    """A node's move changes its neighbours' sums too, so they are taken afresh for any labels."""

    statistics: Statistics
    form: Form
    _last: Any = field(default=(None, None), init=False)

    @property
    def family(self) -> InNumpy:
        return self.statistics.family

    @property
    def share(self) -> float:
        """Of the sums over ordered pairs, which counts each link once."""
        return 1.0 if self.form.directed else 0.5

    def sums(self, z: Labels) -> tuple[np.ndarray, np.ndarray, Between]:
        """Each node's statistics to each cluster, those from each, and those between clusters."""
        if self._last[0] is not z:
            out = into = self.statistics.within(0, z).swapaxes(1, 2)
            if self.form.directed:
                into = self.statistics.within(1, z).swapaxes(1, 2)
            self._last = z, (out, into, totals(z, out))
        return self._last[1]

    def log_likelihood(self, z: Labels) -> float:
        fits = self.family.log_marginal(self.form.pooled(self.sums(z)[2]))
        return float(fits.sum() + self.share * self.statistics.log_base)

    def gains(self, z: Labels) -> Float[np.ndarray, "size clusters+1"]:
        (out, into, stats), k, fits = self.sums(z), z.max() + 1, self.family.log_marginal
        if len(z) * k * k * self.family.cost > EXACT_WORK:
            slopes = self.family.expected_natural(self.form.filled(stats))
            found = np.tensordot(out, slopes, ((1, 2), (1, 2)))
            if self.form.directed:
                found += np.tensordot(into, slopes, ((1, 2), (0, 2)))
            return np.column_stack([found, np.full(len(z), -np.inf)])
        out, into = (np.pad(x, ((0, 0), (0, 1), (0, 0))) for x in (out, into))
        rest = np.tile(np.pad(stats, ((0, 1), (0, 1), (0, 0))), (len(z), 1, 1, 1))
        rest[np.arange(len(z)), z] -= out
        rest[np.arange(len(z)), :, z] -= into
        own, others = rest[:, np.arange(k + 1), np.arange(k + 1)], ~np.eye(k + 1, dtype=bool)
        found = fits(self.share * (own + out + into)) - fits(self.share * own)
        before = fits(rest)
        found += (fits(rest + out[:, None]) - before).sum(2, where=others)
        if self.form.directed:
            found += (fits(rest + into[:, :, None]) - before).sum(1, where=others)
        return found

    def clusters(self, z: Labels) -> Clusters:
        return _Clusters(self, self.sums(z)[2].copy())


class PlantedView(NetworkView):
    """Only the links within a node's cluster tell its clusters apart."""

    def gains(self, z: Labels) -> Float[np.ndarray, "size clusters+1"]:
        out, into, stats = self.sums(z)
        added = np.pad(out + into, ((0, 0), (0, 1), (0, 0)))
        return self.fits(stats, added - added[np.arange(len(z)), z, None])

    def fits(self, stats: Between, added: np.ndarray) -> np.ndarray:
        """What the marginal gains if these statistics move to within clusters."""
        blocks = self.share * np.array([within := np.trace(stats), stats.sum((0, 1)) - within])
        moved = self.share * added[..., None, :] * np.array([[1], [-1]])
        return (self.family.log_marginal(blocks + moved) - self.family.log_marginal(blocks)).sum(-1)

    def clusters(self, z: Labels) -> Clusters:
        return _PlantedClusters(self, self.sums(z)[2].copy())


class _Clusters(Clusters):
    coupled = True

    def __init__(self, view: Any, stats: Between) -> None:
        self.view, self.stats = view, stats

    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        parts = pieces(len(first), self.stats[0].size)
        return np.concatenate([self._gains(first[at], second[at]) for at in parts])

    def merge(self, kept: int, gone: int) -> None:
        for stats in (self.stats, self.stats.swapaxes(0, 1)):
            stats[kept] += stats[gone]
            stats[gone] = 0

    def guesses(self, some: Some) -> Float[np.ndarray, "some clusters"] | None:
        stats, family = self.stats, self.view.family
        if len(some) * len(stats) ** 2 * family.cost <= EXACT_WORK:
            return None
        slopes = family.expected_natural(stats).reshape(len(stats), -1)
        return guessed_gains(stats.reshape(len(stats), -1), slopes, some)

    def _gains(self, a: Some, b: Some) -> Float[np.ndarray, " some"]:
        stats, fits, share = self.stats, self.view.family.log_marginal, self.view.share
        others = (np.arange(len(stats)) != a[:, None]) & (np.arange(len(stats)) != b[:, None])
        found = fits(share * (stats[a, a] + stats[a, b] + stats[b, a] + stats[b, b]))
        found -= fits(share * stats[a, a]) + fits(share * stats[b, b])
        for x in (stats, stats.swapaxes(0, 1))[: 1 + self.view.form.directed]:
            found += (fits(x[a] + x[b]) - fits(x[a]) - fits(x[b])).sum(1, where=others)
            found -= fits(x[a, b])
        return found


class _PlantedClusters(_Clusters):
    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        return self.view.fits(self.stats, self.stats[first, second] + self.stats[second, first])

    def guesses(self, some: Some) -> None:
        return None
