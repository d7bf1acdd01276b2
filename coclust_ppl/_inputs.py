"""What ``fit``, ``score`` and ``extend`` accept in place of a Matrix."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from coclust_ppl import _containers, _names
from coclust_ppl._matrix import Matrix, listed_entries
from coclust_ppl.models.errors import InputError


def as_matrix(data: Any) -> Matrix:
    """What ``fit`` and ``score`` accept: a Matrix, an array, a wide table, or ``to_frame()``'s."""
    if isinstance(data, Matrix):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(f"{str(data)!r} is a path, not a matrix. Open it with coclust_ppl.read.")
    if _containers.is_annotated(data) and scipy.sparse.issparse(_containers.annotated_cells(data)):
        # An AnnData is a full matrix, however it is stored.
        return Matrix.from_sparse(data, "zero")
    if isinstance(frame := _containers.table(data), pd.DataFrame):
        if _lists_entries(frame):
            return Matrix.from_entries(frame["row"], frame["col"], frame["value"])
        if _looks_long(frame):
            raise InputError(
                f"The DataFrame with columns {_names.show_some(frame.columns, 4)} looks like a "
                "list of entries. Use Matrix.from_entries(rows, cols, values) if it is, or "
                "Matrix.from_dense(frame) if each of its columns is a column of the matrix."
            )
    return Matrix.from_dense(data if frame is data else _containers.indexed(frame))


def as_cells(data: Any) -> Matrix:
    """Like ``as_matrix``, for cells to be scored: a list of entries keeps its order and repeats."""
    if not (isinstance(frame := _containers.table(data), pd.DataFrame) and _lists_entries(frame)):
        return as_matrix(data)
    listed = listed_entries(frame["row"], frame["col"], frame["value"])
    if not len(frame):
        raise InputError("The list of entries is empty. Give at least one.")
    if (missing := np.flatnonzero(np.isnan(listed._values))).size:
        where = listed._where(listed._rows[missing[0]], listed._cols[missing[0]])
        raise InputError(f"The value at {where} is missing. Drop the entries that have none.")
    return listed


def _lists_entries(frame: pd.DataFrame) -> bool:
    return {"row", "col", "value"} <= set(frame.columns)


def _looks_long(frame: pd.DataFrame) -> bool:
    """Two leading columns of ids that repeat, although their pairs nearly always differ."""
    if not 3 <= frame.shape[1] <= 8 or frame.index.dtype.kind != "i" or len(frame) < 2:
        return False
    ids = frame.iloc[:, :2]
    if not all(
        x.dtype.kind in "iuO" or (x.dtype.kind == "f" and (x % 1 == 0).all())
        for _, x in ids.items()
    ):
        return False
    distinct = ids.nunique().to_numpy()
    if isinstance(frame.columns[0], str) and frame.shape[1] <= 4:
        return bool(distinct.min() < len(frame) and ids.duplicated().mean() < 0.2)
    # A wider or unnamed table may well be a matrix: its pairs must be too distinct for chance.
    chance = len(frame) * (len(frame) - 1) / 2 / distinct.prod()
    return bool(chance > 3 and ids.duplicated().sum() < 0.02 * min(chance, len(frame)))
