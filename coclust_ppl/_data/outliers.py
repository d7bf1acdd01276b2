"""Gross outliers, such as a -999 that stands for a gap, which a fit with nothing set leaves out."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl._data.columns import is_table
from coclust_ppl._data.convert import show_some
from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl._util import OutlierWarning, warn

# They are at most this share of a column at either end, and lie beyond a gap that is this many
# times as wide as all the rest.
MOST_SHARE, WIDER = 0.1, 3
# In a tail that falls like a power, such a gap has a chance of about exp(-SURPRISE).
SURPRISE = 12


def without_outliers(matrix: Matrix) -> tuple[Matrix, Cells | None]:
    """The matrix, with a warning if it has lost any; and those."""
    x, cols = matrix._values, matrix._cols
    if matrix.absent == "zero" or matrix.categories is not None:
        return matrix, None
    if is_table(matrix) and np.count_nonzero(x) > len(x) / 2:
        table = np.full(matrix.shape[::-1], np.nan)
        table[cols, matrix._rows] = x
        columns = matrix._columns or ()
        table[[j for j, column in enumerate(columns) if column.categories is not None]] = np.nan
        far = _outside_blocks(table, _far(table))[cols, matrix._rows]
    else:
        far = _far(x[None])[0]
    if not far.any():
        return matrix, None
    first, values = far.argmax(), np.unique(x[far])
    codes = [float(v) if v % 1 else int(v) for v in values[:3].tolist()]
    warn(
        f"{far.sum():,} gross outlier{'s were' if far.sum() > 1 else ' was'} left out of the fit, "
        f"such as {x[first]:g} at {matrix._where(matrix._rows[first], cols[first])}; the columns "
        f"are {show_some(matrix.col_names[np.unique(cols[far])])}. fit.outliers lists them. If "
        f"they stand for gaps, read the file with missing={codes}. To keep them, name a family.",
        OutlierWarning,
    )
    rest = {name: getattr(matrix, name)[~far] for name in ("_rows", "_cols", "_values")}
    return replace(matrix, **rest), (matrix._rows[far], cols[far], x[far])


def with_outliers(matrix: Matrix, outliers: Cells | None) -> Matrix:
    """The matrix as it was given."""
    if outliers is None:
        return matrix
    rows, cols, values = map(np.append, (matrix._rows, matrix._cols, matrix._values), outliers)
    order = np.lexsort((cols, rows))
    return replace(matrix, _rows=rows[order], _cols=cols[order], _values=values[order])


def _far(table: Float[np.ndarray, "lines n"]) -> Bool[np.ndarray, "lines n"]:
    """In each line, in which NaN is a gap."""
    far, ordered = np.zeros(table.shape, bool), np.sort(table, 1)
    counts = (~np.isnan(table)).sum(1)
    ends = np.ceil(MOST_SHARE * counts).astype(int)
    at = np.flatnonzero(counts > 4 * ends)
    lowest, low, high, highest = (
        ordered[at, i[at]] for i in (0 * ends, ends, counts - 1 - ends, counts - 1)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = (high > low) & (np.maximum(highest - high, low - lowest) > WIDER * (high - low))
    for j in at[suspect]:
        x = ordered[j, : counts[j]]
        far[j] = (table[j] > _last_kept(x, ends[j])) | (-table[j] > _last_kept(-x[::-1], ends[j]))
    return far


def _last_kept(x: Float[np.ndarray, " n"], most: int) -> float:
    """Of rising values. On the scale of asinh, a tail like a power's is an exponential one, whose
    spacings from the top, times their ranks, are alike (Rényi, 1953).
    """
    scaled = np.arcsinh((x - np.median(x)) / (x[-1 - most] - x[most]) * 4)
    spacings = np.diff(scaled)[::-1] * np.arange(1, len(x))
    for k in np.flatnonzero(np.diff(x)[::-1][:most] > WIDER * (x[-2 : -2 - most : -1] - x[most]))[
        ::-1
    ]:
        below = spacings[k + 1 : k + 1 + max(most, len(x) // 2 if len(x) < 40 else 20)]
        if spacings[k] > SURPRISE * below.mean():
            return x[-2 - k]
    return np.inf


def _outside_blocks(table: Float[np.ndarray, "cols rows"], far: np.ndarray) -> np.ndarray:
    """Far values that differ, and that several rows have in the same columns, are a cluster."""
    at = np.flatnonzero(
        [
            len(np.unique(x[own])) > 2 if own.any() else False
            for x, own in zip(table, far, strict=True)
        ]
    )
    shared = far[at].astype(np.float32) @ far[at].T
    together = 2 * shared > np.maximum(np.diag(shared), 4)[:, None]
    far[at[together.sum(1) > 1]] = False
    return far
