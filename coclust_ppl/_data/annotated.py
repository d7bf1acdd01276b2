"""Which of an AnnData's cells and genes are a fit's rows and columns."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from coclust_ppl._data.convert import NOUNS, in_memory, show_some
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Matrix
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.models.errors import InputError

FIELDS = "obs_names", "var_names"
# The fitted values that are looked for.
SAMPLE = 4096


def positions_in(data: Dataset, adata: Any) -> tuple[Positions, Positions]:
    """For each of the AnnData's cells, and each of its genes, its position in the data or -1.

    Names of 0, 1, ... are a bare array's positions, or an AnnData's default names.
    """
    axes = list(zip(data.schema.names, (adata.obs_names, adata.var_names), strict=True))
    ways = [_ways(fitted, names, axis) for axis, (fitted, names) in enumerate(axes)]
    numbered = [_is_numbered(fitted) for fitted, _ in axes]
    pairs: list[Any] = list(itertools.product(*ways))
    if not any(numbered) or data.matrix is None:
        return pairs[0]
    sources = [adata.X, *adata.layers.values()]
    sources = [in_memory(x) for x in sources if x is not None]
    if len(found := [at for at in pairs if any(_holds(x, data.matrix, at) for x in sources)]) == 1:
        return found[0]
    # The fitted values may have been transformed, and then only their positions are known.
    whole = all(len(a) == len(b) for (a, b), x in zip(axes, numbered, strict=True) if x)
    if len(pairs) == 1 and whole and not any(_is_reordered(x, data.matrix) for x in sources):
        return pairs[0]
    raise InputError(
        "The fit's rows or columns are only numbered 0, 1, ..., and its values do not show which "
        "cells and genes of this AnnData those are. Fit the AnnData itself, or a part such as "
        "adata[keep], so that its names are kept."
    )


def _is_numbered(names: pd.Index) -> bool:
    return names.equals(pd.RangeIndex(len(names)))


def _ways(fitted: pd.Index, names: pd.Index, axis: int) -> list[Positions]:
    """By name and by position, as far as each is possible and they differ."""
    by_name = pd.Index(map(str, fitted), object).get_indexer(names.astype(object))
    ways = [by_name] * bool((by_name >= 0).any())
    if _is_numbered(fitted) and len(fitted) == len(names):
        ways += [np.arange(len(names))] * (not np.array_equal(by_name, np.arange(len(names))))
    if not ways:
        raise InputError(
            f"None of the fit's {len(fitted):,} {NOUNS[axis]}s ({show_some(fitted)}) is among the "
            f"{len(names):,} {FIELDS[axis]} ({show_some(names)}). Fit this AnnData or a part of "
            "it, with cells as rows."
        )
    return ways


def _holds(x: Any, matrix: Matrix, at: tuple[Positions, Positions]) -> bool:
    """Whether ``x`` has the matrix's values where ``at`` says."""
    places = [np.full(size + 1, -1) for size in matrix.shape]
    for place, own in zip(places, at, strict=True):
        place[own] = np.arange(len(own))
    rows, cols = places[0][matrix._rows], places[1][matrix._cols]
    some = np.flatnonzero((rows >= 0) & (cols >= 0) & (np.abs(matrix._values) > 0))
    some = some[:: len(some) // SAMPLE + 1]
    cells = scipy.sparse.csr_array(x) if scipy.sparse.issparse(x) else np.asarray(x)
    return len(some) > 0 and np.allclose(cells[rows[some], cols[some]], matrix._values[some], 1e-5)


def _is_reordered(x: Any, matrix: Matrix) -> bool:
    """Whether ``x``, which does not hold the matrix as it stands, has the same rows' totals."""
    totals = np.bincount(matrix._rows, np.nan_to_num(matrix._values), matrix.shape[0])
    own = np.ravel(x.sum(1) if scipy.sparse.issparse(x) else np.nansum(x, 1))
    return len(own) == len(totals) and np.allclose(np.sort(own), np.sort(totals), 1e-5)
