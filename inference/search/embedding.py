"""Points for the rows and the columns, from a matrix's singular vectors; and k-means on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from coclust_ppl.inference.search.cells import Cells, Labels
from coclust_ppl.inference.search.view import Points, compact, totals
from coclust_ppl.models.families import Family

Vectors = Float[np.ndarray, "size width"]

RANK, POWER_STEPS, LLOYD_STEPS, MOST_SEEDED = 20, 3, 8, 2000


def damped_scale(mass: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size 1"]:
    """One over the root of each row's or column's mass, damped so that rare ones don't dominate."""
    return 1 / np.sqrt(mass + 0.2 * mass.sum() / max(np.count_nonzero(mass), 1) + 1e-300)[:, None]


def leading_vectors(
    times: Callable[[Vectors], Vectors],
    transposed_times: Callable[[Vectors], Vectors],
    right: Vectors,
    steps: int,
) -> tuple[Vectors, Float[np.ndarray, " width"], Vectors]:
    """Left vectors, singular values and right vectors, by subspace iteration from ``right``."""
    for _ in range(steps):
        left = np.linalg.qr(times(right)).Q
        right, strength, turn = np.linalg.svd(transposed_times(left), full_matrices=False)
    return left @ turn.T, strength, right


def embedded(cells: Cells, family: Family, types: Labels | None) -> tuple[Points, Points]:
    """Of what is left of the values after the columns' means, or for scaled counts their totals."""
    rng, scaled = np.random.default_rng(0), family.effects == "scale"
    x, zero = _scores(rng, cells, family, types)
    gaps, (n_rows, n_cols) = np.isnan(x), cells.shape
    x = np.where(gaps, 0, x - zero)

    def sums(axis: int, weights: Any) -> Float[np.ndarray, " size"]:
        """Over the observed cells, of the other axis's weights."""
        own, other = (cells.rows, cells.cols)[:: 1 - 2 * axis]
        if cells.zero is None:
            return np.bincount(own, weights[other], cells.shape[axis])
        return weights.sum() - np.bincount(own[gaps], weights[other[gaps]], cells.shape[axis])

    # The expected value of a cell is u * v.
    u = np.ones(n_rows)
    if scaled:
        u = np.bincount(cells.rows, x, n_rows) / np.maximum(sums(0, np.ones(n_cols)), 1)
    v = np.bincount(cells.cols, x, n_cols) / np.maximum(sums(1, u), 1e-300)
    masses = [sums(0, np.ones(n_cols)), sums(1, np.ones(n_rows))]
    if scaled:
        masses = [u * sums(0, v), v * sums(1, u)]
    expected, absent = u[cells.rows] * v[cells.cols], cells.zero is not None
    rest = cells.matrix(x + gaps * expected if absent else x - expected).tocsr()
    left, right = map(damped_scale, masses)

    def times(y: Vectors) -> Vectors:
        return left * (rest @ (right * y) - absent * np.outer(u, v @ (right * y)))

    def transposed_times(y: Vectors) -> Vectors:
        return right * (rest.T @ (left * y) - absent * np.outer(v, u @ (left * y)))

    first = rng.normal(size=(n_cols, min(RANK, *cells.shape)))[cells.ranks[1]]
    rows, strength, cols = leading_vectors(times, transposed_times, first, POWER_STEPS)
    rows, cols = left * rows * strength, right * cols * strength
    if scaled:
        rows, cols = (y / (np.linalg.norm(y, axis=1, keepdims=True) + 1e-300) for y in (rows, cols))
        return rows, cols
    # In the units that the means' own singular vector would have had.
    level = (v - np.average(v, weights=masses[1] + 1e-300)) * (masses[1] > 0)
    return rows, np.column_stack([cols, level * np.sqrt(np.mean(masses[0] > 0) / n_cols)])


def _scores(
    rng: np.random.Generator, cells: Cells, family: Family, types: Labels | None
) -> tuple[Float[np.ndarray, " stored"], float]:
    """A number for each stored value, and for an absent one, in which differences count alike."""
    x = np.append(cells.values, cells.zero or 0.0)
    own = np.append(np.zeros(len(cells.cols), int) if types is None else types[cells.cols], 0)
    for t, part in enumerate(family._parts):
        at = (own == t) & ~np.isnan(x)
        if part._kind == "unordered":
            x[at] = rng.normal(size=part.n_levels)[x[at].astype(int)]
        elif part._kind == "count":
            x[at] = np.sqrt(x[at])
        if types is not None and at.any():
            x[at] = (x[at] - x[at].mean()) / (x[at].std() or 1.0)
    return x[:-1], float(x[-1]) * (cells.zero is not None)


def k_means(rng: np.random.Generator, points: Points, ranks: Labels, n_clusters: int) -> Labels:
    """Lloyd's algorithm from k-means++ seeds, on a sample.

    scikit-learn's takes longer to import than a small search takes in all.
    """
    some = points[np.argsort(ranks)[rng.permutation(len(points))[:MOST_SEEDED]]]
    centres: list[np.ndarray] = []
    nearest = np.full(len(some), np.inf)
    while len(centres) < n_clusters and nearest.max() > 1e-20 * np.abs(some).max() ** 2:
        centres.append(some[np.argmax(nearest / rng.exponential(size=len(some)))])
        nearest = np.minimum(nearest, cdist(centres[-1][None], some, "sqeuclidean")[0])
    found = np.array(centres)
    for _ in range(LLOYD_STEPS):
        z = _nearest(some, found)
        found = totals(z, some) / np.bincount(z)[:, None]
    return _nearest(points, found)


def _nearest(points: Points, centres: Points) -> Labels:
    return compact((points @ centres.T - (centres**2).sum(1) / 2).argmax(1))
