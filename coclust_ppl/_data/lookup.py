"""From the cells that a user asks about to positions in a fit. An unseen name is position -1."""

from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._data.convert import as_index, locate, show_some
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Cells
from coclust_ppl._data.parts import as_cells
from coclust_ppl._data.support import check_support
from coclust_ppl._util import UnknownNameWarning, warn
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.models.errors import InputError

# Where chance would put this many links on the diagonal, none at all is no accident.
EXPECTED_LOOPS = 4


def is_one(names: Any, known: pd.Index) -> bool:
    """Whether this is a single name. A tuple is one only where the known names are tuples."""
    if isinstance(names, tuple):
        return isinstance(known[0], tuple) and not (names and isinstance(names[0], tuple))
    return not pd.api.types.is_list_like(names)


def pair_up(data: Dataset, rows: Any, cols: Any) -> tuple[pd.Index, pd.Index]:
    """One row name and one column name per cell; a single name is repeated."""
    one_row, one_col = is_one(rows, data.schema.row_names), is_one(cols, data.schema.col_names)
    rows = as_index([rows] if one_row else rows, "row")
    cols = as_index([cols] if one_col else cols, "column")
    if one_row or one_col:
        return (rows.repeat(len(cols)), cols) if one_row else (rows, cols.repeat(len(rows)))
    if len(rows) != len(cols):
        raise InputError(
            f"There are {len(rows)} rows and {len(cols)} columns. Give one of each per cell, "
            "or a single name on one side."
        )
    return rows, cols


def find(known: pd.Index, names: Any, axis: str) -> Positions:
    """The names' positions, with a warning if any is unseen."""
    names = as_index(names, axis)
    positions = locate(known, names, axis)
    if len(unknown := names[positions < 0].unique()):
        warn(
            f"The fit has never seen {axis} {show_some(unknown)}; "
            "unseen names get the prior's prediction.",
            UnknownNameWarning,
        )
    return positions


def find_cells(data: Dataset, rows: pd.Index, cols: pd.Index) -> tuple[Positions, Positions]:
    """The positions of pairs of names."""
    typed = data.schema.types is not None and (data.schema.texts or data.family._parts[0].n_levels)
    if typed and len(unseen := cols[~cols.isin(data.schema.col_names)].unique()):
        raise InputError(
            f"The fit has never seen column {show_some(unseen)}, so its type is unknown. "
            "Add it with fit.extend."
        )
    return find(data.schema.row_names, rows, "row"), find(data.schema.col_names, cols, "column")


def find_entries(data: Dataset, entries: Any) -> Cells:
    """The entries' positions, and their values, checked against the family."""
    matrix = data.schema.conformed(
        as_cells(entries, bool(data.schema.texts) and data.schema.categories is None)
    )
    check_support(data.schema, matrix)
    rows, cols, values = matrix._observed()
    return (*find_cells(data, matrix.row_names[rows], matrix.col_names[cols]), values)


def is_graph(data: Dataset) -> bool:
    """Whether the rows and the columns are the same things."""
    as_row = data.schema.row_names.get_indexer(data.schema.col_names)
    shared = data.schema.col_names[as_row >= 0]
    if 2 * len(shared) < min(data.shape):
        return False
    if not all(str(name).removesuffix(".0").isdecimal() for name in shared):
        return True
    # Users and films are often both numbered from 1, so the cells must tell.
    if (matrix := data.matrix) is None:
        return False
    linked = np.abs(matrix._values + (data.schema.categories is not None)) > 0
    rows, cols, values = matrix._rows[linked], as_row[matrix._cols[linked]], matrix._values[linked]
    if (loops := rows == cols).all():
        return False
    out, into = (np.bincount(x[x >= 0], minlength=data.shape[0]) for x in (rows, cols))
    if not loops.any() and out @ into >= EXPECTED_LOOPS * len(rows):
        return True
    there, back = np.lexsort((cols, rows)), np.lexsort((rows, cols))
    pairs = (rows, cols), (cols, rows), (values, values)
    return all(np.array_equal(one[there], other[back]) for one, other in pairs)
