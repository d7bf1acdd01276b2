"""Where a grid model's run begins. A start reaches the entries only through sums over shards."""

import functools
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import null_space
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from coclust_ppl.inference.common.variational import BlockModel, Blocks, State, block_statistics
from coclust_ppl.inference.core.driver import advance, best_of
from coclust_ppl.inference.core.numerics import one_blas_thread
from coclust_ppl.inference.core.statistics import (
    Axis,
    Problem,
)
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.search.embedding import POWER_STEPS, damped_scale, leading_vectors
from coclust_ppl.inference.search.objective import Greedy
from coclust_ppl.inference.search.view import shared_labels
from coclust_ppl.models.families import Family

Embedding = Float[np.ndarray, "size rank"]

# Clusters are clear-cut when a row's or column's likeliest has this probability or more on average.
SURE = 0.95
SEARCH_STEPS = 3


class Start(Protocol):
    """Gives first memberships, and the blocks that go with them."""

    def __call__(self, key: Array, data: Problem) -> State: ...


@dataclass(frozen=True)
class RandomStart:
    """The papers' start: memberships drawn uniformly from the simplex, except the known ones."""

    def __call__(self, key: Array, data: Problem) -> State:
        rng = generator(key)

        def draw(axis: Axis) -> Float[np.ndarray, "size clusters"]:
            known, n_clusters = np.asarray(axis.known), len(axis.concentration)
            probs = rng.dirichlet(np.ones(n_clusters), len(known))
            return np.where(known[:, None] < 0, probs, np.eye(n_clusters)[known])

        return _state(data, draw(data.rows), draw(data.cols))


@dataclass(frozen=True)
class GivenStart:
    """These memberships."""

    memberships: Any = field(compare=False)

    def __call__(self, key: Array, data: Problem) -> State:
        return _state(data, *self.memberships)


@dataclass(frozen=True)
class BlockModelStart:
    """A latent block model fit, begun from the greedy search or from spectral k-means.

    Where the clusters are clear-cut there is a right answer to search for, so the best of several
    fits is kept. Where they are not, restarts predict better for differing, so the first is.

    Parameters
    ----------
    even : bool
        Hold the clusters' proportions equal.
    temperature : float
        Below 1, weak clusters are kept that would otherwise dissolve.
    search : Objective, optional
        Without one, as for entries that stay on a cluster, it begins from k-means.
    revives : bool
        Try the clusters that the search left spare. Its hard labels merge faint ones among many
        zeros. On sparse ratings, those that come back fit noise.
    """

    even: bool = False
    temperature: float = 1.0
    candidates: int = 3
    steps: int = 20
    search: Any = field(default=None, compare=False)
    revives: bool = False

    def __call__(self, key: Array, data: Problem) -> State:
        rng = generator(key)
        fits = [self._fit(key, rng, data)]
        if self.search is None and any(sure(fits[0][1], data)):
            fits += [self._fit(key, rng, data) for _ in range(self.candidates - 1)]
        return fits[best_of([elbo for elbo, _ in fits])][1]

    def _fit(self, key: Array, rng: np.random.Generator, data: Problem) -> tuple[float, State]:
        if self.search is None:
            probs = _spectral(rng, data)
        else:
            labels = map(
                shared_labels,
                Greedy().search(rng, self.search, SEARCH_STEPS)[:2],
                self.search.kinds,
            )
            probs = [
                np.eye(len(x.concentration))[z]
                for x, z in zip((data.rows, data.cols), labels, strict=True)
            ]
        best = self._climbed(key, data, probs)
        for axis in (0, 1, 0) * (self.revives and self.search is not None):
            if probs[axis].any(0).all() or all(sure(best[1], data)):
                continue
            trial = self._climbed(key, data, self._regrouped(rng, data, best[1], axis))
            trial = self._climbed(key, data, list(trial[1][:2]))
            best = (best, trial)[best_of([best[0], trial[0]])]
        return best

    def _regrouped(
        self, rng: np.random.Generator, data: Problem, state: State, axis: int
    ) -> list[Float[np.ndarray, "size clusters"]]:
        """With one axis clustered afresh, by its items' sums over the other's clusters."""
        probs, axes = [np.asarray(x) for x in state[:2]], (data.rows, data.cols)
        own, other = (_scale(data.family, axes[i], data.effects[i]) for i in (axis, 1 - axis))
        weights = other * probs[1 - axis] / (np.linalg.norm(probs[1 - axis], axis=0) + 1e-9)
        sums = self.search.statistics.weighted(axis, weights)
        # What is left once the usual entry's statistics are taken out.
        contrasts = null_space(np.asarray(state.blocks.stats).sum((0, 1))[None])
        probs[axis] = _cluster(rng, own**2 * (contrasts.T @ sums).reshape(len(own), -1), axes[axis])
        return probs

    def _climbed(self, key: Array, data: Problem, probs: list[Any]) -> tuple[float, State]:
        kernel, temperatures = BlockModel(self.even), np.full(self.steps, self.temperature)
        chain = advance(kernel, key, _state(data, *probs), data, 0, temperatures)
        return float(chain.trace[-1]), chain.state


def spectral_labels(key: Array, data: Problem) -> list[Int[np.ndarray, " size"]]:
    """The rows' and the columns' k-means labels in a spectral embedding."""
    return [memberships.argmax(1) for memberships in _spectral(generator(key), data)]


def _spectral(rng: np.random.Generator, data: Problem) -> list[Float[np.ndarray, "size clusters"]]:
    row_points, col_points = _embed(rng, data)
    return [_cluster(rng, row_points, data.rows), _cluster(rng, col_points, data.cols)]


def _centring(
    rng: np.random.Generator, family: Family, pooled: Float[np.ndarray, " stats"]
) -> Float[np.ndarray, " stats"]:
    """Weights that turn statistics into a centred score."""
    contrast = np.asarray(_contrast(family, int(rng.integers(2**31)), pooled))
    return contrast / (np.abs(contrast).max() or 1.0)


def _embed(rng: np.random.Generator, data: Problem) -> tuple[Embedding, Embedding]:
    """Leading singular vectors of the centred matrix, by randomised subspace iteration."""
    rank = min(len(data.rows.concentration), len(data.cols.concentration))
    row_scale = _scale(data.family, data.rows, data.effects.row)
    col_scale = _scale(data.family, data.cols, data.effects.col)
    width = min(rank + 5, len(row_scale), len(col_scale))
    pooled = data.item_statistics(1, np.ones((len(row_scale), width)))[..., 0].sum(0)
    contrast = _centring(rng, data.family, pooled)

    def times(right: Embedding) -> Embedding:
        return row_scale * data.item_contrasts(0, col_scale * right, contrast)

    def transposed_times(left: Embedding) -> Embedding:
        return col_scale * data.item_contrasts(1, row_scale * left, contrast)

    first = rng.normal(size=(len(col_scale), width))
    left, strength, right = leading_vectors(times, transposed_times, first, POWER_STEPS)
    strength = strength[:rank] / (strength[0] or 1.0)
    return row_scale * left[:, :rank] * strength, col_scale * right[:, :rank] * strength


def sure(state: State, data: Problem) -> list[bool]:
    """Whether the rows' clusters, and whether the columns', are clear-cut."""
    return [
        bool(np.asarray(probs)[np.asarray(axis.sizes) > 0].max(1).mean() >= SURE)
        for probs, axis in ((state.row_probs, data.rows), (state.col_probs, data.cols))
    ]


_contrast = jax.jit(lambda family, seed, stats: family.contrast(jax.random.key(seed), stats))


def _state(
    data: Problem, row_probs: Float[np.ndarray, "rows K"], col_probs: Float[np.ndarray, "cols L"]
) -> State:
    stats = block_statistics(data, np.asarray(row_probs), np.asarray(col_probs))
    rows, cols, summed = jax.device_put((row_probs, col_probs, stats))
    return State(rows, cols, Blocks(data.family, summed))


def _scale(
    family: Family, axis: Axis, effects: Float[Array, " size"]
) -> Float[np.ndarray, "size 1"]:
    weight = np.asarray(effects) if family.effects == "scale" else 1
    return damped_scale(np.asarray(axis.sizes) * weight)


def _cluster(
    rng: np.random.Generator, points: Embedding, axis: Axis
) -> Float[np.ndarray, "size clusters"]:
    """One-hot k-means labels, numbered to agree with the known ones."""
    n_clusters, known = len(axis.concentration), np.asarray(axis.known)
    seen = np.flatnonzero(np.asarray(axis.sizes))
    sample = points[rng.permutation(seen)[:5000]]
    centres = k_means(rng, sample, n_clusters)
    if len(labelled := np.unique(known[known >= 0])):
        anchors = np.array([points[known == label].mean(0) for label in labelled])
        _, taken = linear_sum_assignment(cdist(anchors, centres))
        spare = np.delete(centres, taken, 0)
        centres[labelled] = anchors
        centres[np.setdiff1d(np.arange(n_clusters), labelled)] = spare
    labels: Int[np.ndarray, " size"] = cdist(points, centres).argmin(1)
    return np.eye(n_clusters)[np.where(known < 0, labels, known)]


def k_means(
    rng: np.random.Generator, points: Embedding, n_clusters: int
) -> Float[np.ndarray, "clusters rank"]:
    """The centres, repeated if there are fewer distinct points than clusters."""
    from sklearn.cluster import KMeans

    # Rounding merges points that differ only by the order of a sum.
    points = np.round(points / (unit := np.abs(points).max() or 1.0), 6)
    n_distinct = min(len(np.unique(points, axis=0)), n_clusters)
    means = KMeans(n_distinct, n_init=2, max_iter=30, random_state=int(rng.integers(2**31)))
    # One thread, so that sums come in one order. OpenMP's limit is the calling thread's own.
    with one_blas_thread(), _thread_pools().limit(limits=1, user_api="openmp"):
        centres = means.fit(points).cluster_centers_
    return unit * centres[np.arange(n_clusters) % n_distinct]


@functools.cache
def _thread_pools() -> Any:
    """Finding them takes longer than a small k-means. scikit-learn has loaded its own by now."""
    return ThreadpoolController()
