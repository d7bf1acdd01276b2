"""From the cells that a sparse format lists, by position, to a Matrix."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from coclust_ppl._data.convert import show, show_some
from coclust_ppl._data.limits import check_shape
from coclust_ppl._data.matrix import Cells, Matrix, from_keys, merged
from coclust_ppl._reading.names import numbered, read_names
from coclust_ppl._reading.options import Options
from coclust_ppl.models.errors import InputError

Names = tuple[pd.Index, pd.Index]


def from_cells(
    cells: Cells,
    names: Names,
    options: Options,
    absent: str | None = None,
    duplicates: str | None = None,
) -> Matrix:
    """``absent`` and ``duplicates`` are what the format says, where the caller has not."""
    (rows, cols, values), (numbers, _) = cells, options.codes
    if (absent := options.absent or absent) is None:
        raise InputError(
            "The matrix is sparse. Say what its absent cells mean: absent='zero' (word counts, "
            "links) or absent='missing' (ratings)."
        )
    if absent == "zero" and 0 in numbers:
        raise InputError("missing=0 contradicts absent='zero'. Pass absent='missing'.")
    if values.dtype.kind not in "biuf":
        raise InputError(f"The values are of type {values.dtype}. Cells must hold real numbers.")
    for positions, axis in zip((rows, cols), names, strict=True):
        if len(positions) != len(values) or not _within(positions, len(axis)):
            raise InputError("The file lists cells outside its matrix. It is damaged.")
    values = values.astype(float, copy=False)
    if numbers:
        values = np.where(np.isin(values, numbers), np.nan, values)
    if np.isinf(values).any():
        i = int(np.argmax(np.isinf(values)))
        raise InputError(
            f"The value at row {show(names[0][rows[i]])}, column {show(names[1][cols[i]])} is "
            f"{values[i]}. Replace it, or pass missing='{values[i]}' if it means missing."
        )
    keys, ordered = rows.astype(np.int64), values
    keys *= len(names[1])
    keys += cols.astype(np.int64, copy=False)
    if not _rises(keys):
        ordered = values[np.argsort(keys, kind="stable")]
        keys.sort()
    # Merging takes several copies of the cells, and the largest files need none of it.
    if _rises(keys) and not np.isnan(values).any() and (absent != "zero" or values.all()):
        return from_keys(keys, ordered, *names, None, absent)
    del keys, ordered
    how = duplicates if duplicates and options.duplicates == "error" else options.duplicates
    return merged(Matrix(rows, cols, values, *names), how, absent)


def from_links(
    cells: Cells,
    names: Names,
    undirected: bool | Bool[np.ndarray, " links"],
    options: Options,
    notes: list[str],
    absent: str | None,
    repeats: str | None,
) -> Matrix:
    """A network. ``repeats`` merges links that are listed twice. It adds to ``notes``."""
    rows, cols, values = cells
    back = undirected & (rows != cols)
    if np.any(undirected):
        notes.append("undirected links in both directions")
        if repeats is None:  # A list may have both directions already.
            listed = pd.MultiIndex.from_arrays(cells)
            back &= ~pd.MultiIndex.from_arrays([cols, rows, values]).isin(listed)
        cells = np.r_[rows, cols[back]], np.r_[cols, rows[back]], np.r_[values, values[back]]
    matrix = from_cells(cells, names, options, absent, repeats)
    if (
        repeats
        and options.duplicates == "error"
        and len(matrix._values) < np.count_nonzero(cells[2])
    ):
        how = "added up" if repeats == "sum" else "merged"
        notes.append(f"{how} repeated links (see duplicates=)")
    return matrix


def positions(*shape: int) -> Any:
    """The names 0, 1, ... for each length that a file declares."""
    check_shape(shape)
    return tuple(pd.RangeIndex(int(length)) for length in shape)


def listed_names(fields: Any, axis: str, options: Options, notes: list[str]) -> pd.Index:
    """The names that a file lists for one axis. It adds to ``notes``."""
    names, said = read_names(fields, axis, options)
    notes += said
    if "" in names:
        raise InputError(f"The {axis} at position {list(names).index('')} has no name. Name it.")
    if names.has_duplicates and "repeats" not in options.keep:
        raise InputError(
            f"The {axis} name {show_some(names[names.duplicated()].unique())} appears more than "
            "once. Pass keep='repeats' to number the repeats."
        )
    return numbered(names) if names.has_duplicates else names


def expanded(
    pointers: Int[np.ndarray, " lines+1"],
    indices: Int[np.ndarray, " cells"],
    values: Float[np.ndarray, " cells"],
    length: int,
) -> Cells:
    """The cells of a compressed sparse row matrix with ``length`` rows."""
    sound = pointers.shape == (length + 1,) and indices.ndim == values.ndim == 1
    if sound and pointers.dtype.kind in "iu":
        counts: np.ndarray = np.diff(pointers.astype(np.int64))
        if pointers[0] == 0 and pointers[-1] == len(indices) and (counts >= 0).all():
            return np.repeat(np.arange(length, dtype=np.int32), counts), indices, values
    raise InputError("The index of the sparse matrix does not fit its shape. It is damaged.")


def mirrored(cells: Cells, sign: int = 1) -> Cells:
    """The cells of a symmetric matrix, from those of one triangle."""
    rows, cols, values = cells
    off = rows != cols
    return np.r_[rows, cols[off]], np.r_[cols, rows[off]], np.r_[values, sign * values[off]]


def _within(positions: Int[np.ndarray, " cells"], length: int) -> bool:
    if not len(positions):
        return True
    return positions.dtype.kind in "iu" and positions.min() >= 0 and positions.max() < length


def _rises(keys: Int[np.ndarray, " cells"]) -> bool:
    return bool((keys[1:] > keys[:-1]).all())
