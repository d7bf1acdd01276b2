"""Rectangles of a matrix that are small enough to try families on, or to check a fit with."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl._data.parts import Parts
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.search import cells

Names = tuple[pd.Index, pd.Index]

# A sample for trials has this share of the stored cells, within these limits.
SHARE, FEWEST, MOST = 0.05, 16_000, 400_000


class Sample(NamedTuple):
    """The values are as the matrix has them. ``at`` says which rows and columns these are."""

    cells: cells.Cells
    at: list[Positions]


def sample_of(parts: Parts, names: Names, n_stored: int) -> Sample:
    """For trials. If one process holds the matrix, its order makes no difference."""
    shape, ranks, zero = (len(names[0]), len(names[1])), None, None
    wanted = np.clip(SHARE * n_stored, FEWEST, MOST)
    if (matrix := parts.matrix) is not None:
        zero = 0.0 if matrix.absent == "zero" else None
        whole = cells.Cells(matrix._rows, matrix._cols, matrix._values, shape, zero)
        if n_stored <= wanted:
            return Sample(whole, [np.arange(size) for size in shape])
        ranks = whole.ranks
    at = _rectangle(shape, int(wanted * math.prod(shape) / n_stored), ranks)
    return Sample(cells.Cells(*_stored(parts, names, at), (len(at[0]), len(at[1])), zero), at)


def some_cells(parts: Parts, names: Names, most: int) -> Cells:
    """Those observed in a rectangle of about ``most``, absent zeros included."""
    at = _rectangle((len(names[0]), len(names[1])), most, None)
    rows, cols, values = _stored(parts, names, at)
    if parts.matrix is not None and parts.matrix.absent == "zero":
        dense = np.zeros((len(at[0]), len(at[1])))
        dense[rows, cols] = values
        (rows, cols), values = np.nonzero(~np.isnan(dense)), dense[~np.isnan(dense)]
    return at[0][rows], at[1][cols], values


def _rectangle(shape: tuple[int, int], area: int, ranks: object) -> list[Positions]:
    """At random, and as square as can be."""
    rng, at = np.random.default_rng(0), []
    for axis, size in enumerate(shape):
        n = min(size, max(area // max(min(*shape, math.isqrt(area)), 1), 1))
        order = np.argsort(ranks[axis]) if isinstance(ranks, tuple) else np.arange(size)
        at.append(np.sort(order[rng.choice(size, n, replace=False)]))
    return at


def _stored(parts: Parts, names: Names, at: list[Positions]) -> Cells:
    pieces = parts.map(functools.partial(_within, names[0][at[0]], names[1][at[1]]))
    rows, cols, values = map(np.concatenate, zip(*pieces, strict=True))
    return rows, cols, values


def _within(row_names: pd.Index, col_names: pd.Index, part: Matrix) -> Cells:
    rows, cols = row_names.get_indexer(part.row_names), col_names.get_indexer(part.col_names)
    kept = np.flatnonzero((rows >= 0)[part._rows] & (cols >= 0)[part._cols])
    return rows[part._rows[kept]], cols[part._cols[kept]], part._values[kept]
