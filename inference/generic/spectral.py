"""First labels from the values alone: k-means in a spectral embedding."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.stats
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from coclust_ppl.inference.common.starts import k_means
from coclust_ppl.inference.generic.dependence import BOTH, COLS, ROWS, Labels
from coclust_ppl.inference.search.embedding import POWER_STEPS, damped_scale, leading_vectors
from coclust_ppl.models import Entries

# The most items to which k-means is fitted.
MOST_CLUSTERED = 5000


class Recipe(NamedTuple):
    """A guess at the model. It may give each item a level or a scale of its own, and may number
    its clusters by rising mean or by falling size.
    """

    centred: bool
    scaled: bool
    by_mean: bool


RECIPES = [
    Recipe(centred, scaled, by_mean)
    for by_mean in (True, False)
    for centred, scaled in ((False, False), (True, False), (True, True))
]


class Table(NamedTuple):
    """The entries as one site sees them. Ranks stand for the values, which tames outliers."""

    items: Int[np.ndarray, " entries"]
    others: Int[np.ndarray, " entries"]
    ranks: Float[np.ndarray, " entries"]
    shape: tuple[int, int]


def table_of(entries: Entries, labels: Labels) -> Table | None:
    """None if the site's items are neither the rows nor the columns."""
    rows, cols, values = (np.asarray(x) for x in (entries.rows, entries.cols, entries.values))
    ranks, (n_rows, n_cols) = scipy.stats.rankdata(values) / len(values), entries.shape
    guesses = (COLS, ROWS) if "col" in labels.site.plates else (ROWS, COLS)
    sides = labels.sides or next((x for x in guesses if entries.shape[x[0]] == labels.n_items), ())
    if sides == BOTH:
        # A node's row and column go side by side. An undirected network may list each pair once.
        once = ~np.isin(cols.astype(int) * n_rows + rows, rows.astype(int) * n_rows + cols)
        rows, cols, ranks = (
            np.r_[rows, cols[once]],
            np.r_[cols, rows[once]],
            np.r_[ranks, ranks[once]],
        )
        both = np.r_[rows, cols], np.r_[cols, rows + n_cols], np.r_[ranks, ranks]
        return Table(*both, (n_rows, 2 * n_cols))
    if sides == ROWS:
        return Table(rows, cols, ranks, (n_rows, n_cols))
    return Table(cols, rows, ranks, (n_cols, n_rows)) if sides else None


def spectral_slices(
    rng: np.random.Generator, table: Table, labels: Labels, recipe: Recipe
) -> Int[np.ndarray, "slices items"]:
    """Each slice takes its own few singular vectors."""
    n_options = labels.site.n_options
    width = n_options if labels.n_slices == 1 else max(n_options - 1, 1)
    points = _embedding(rng, table, width * labels.n_slices, recipe)
    sample = rng.permutation(np.unique(table.items))[:MOST_CLUSTERED]
    slices = []
    for s in range(labels.n_slices):
        own = points.take(range(s * width, (s + 1) * width), 1, mode="wrap")
        found = cdist(own, k_means(rng, own[sample], n_options)).argmin(1)
        if recipe.by_mean:
            order = _means(found[table.items], table.ranks, n_options).argsort()
        else:
            order = (-np.bincount(found, minlength=n_options)).argsort()
        slices.append(order.argsort()[found])
    return np.array(slices)


def _embedding(
    rng: np.random.Generator, table: Table, rank: int, recipe: Recipe
) -> Float[np.ndarray, "items rank"]:
    items, others, x, shape = table
    x = x - _means(others, x, shape[1])[others]
    if recipe.centred:
        x = x - _means(items, x, shape[0])[items]
    if recipe.scaled:
        for at, size in ((others, shape[1]), (items, shape[0])):
            x = x / np.sqrt(_means(at, x**2, size)[at] + 1e-12)
    own = damped_scale(np.bincount(items, minlength=shape[0]))
    other = damped_scale(np.bincount(others, minlength=shape[1]))
    matrix = scipy.sparse.csr_array((x * own[items, 0] * other[others, 0], (items, others)), shape)
    first = rng.normal(size=(shape[1], min(rank + 5, *shape)))
    left, strength, _ = leading_vectors(matrix.dot, matrix.T.dot, first, POWER_STEPS)
    return own * (left * strength)[:, :rank]


def _means(groups: np.ndarray, x: np.ndarray, size: int) -> Float[np.ndarray, " size"]:
    return np.bincount(groups, x, size) / np.maximum(np.bincount(groups, minlength=size), 1)
