"""Adding rows and columns to a fit's data."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from coclust_ppl._data.convert import Column, locate, show_some
from coclust_ppl._data.dataset import Dataset, texts_of
from coclust_ppl._data.features import (
    NOUNS,
    OPTIONS,
    Features,
    Tables,
    as_features,
    check_match,
    with_names,
)
from coclust_ppl._data.matrix import Matrix, from_keys
from coclust_ppl._data.parts import Parts
from coclust_ppl._util import require_memory, warn
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.inference.structures.base import AXES, Values
from coclust_ppl.models.errors import InputError


class Extension(NamedTuple):
    """New entries beside a fit's data.

    ``at`` places the new entries' rows and columns in ``merged``. ``free`` marks those that had
    no entries before, whether or not their names were known.
    """

    new: Dataset
    merged: Dataset
    at: tuple[Positions, Positions]
    free: tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]]

    def added(self, old: Dataset) -> list[Bool[np.ndarray, " size"]]:
        """The rows and the columns of ``merged`` that are new, or that had no entries before."""
        found = [np.arange(n) >= m for n, m in zip(self.merged.shape, old.shape, strict=True)]
        for own, at, free in zip(found, self.at, self.free, strict=True):
            own[at[free]] = True
        return found


def extension_of(old: Dataset, parts: Parts) -> Extension:
    """Check the new entries, and append their names to the fit's."""
    new = old.like(parts)
    row_names, row_at, row_fitted = _append(
        old.schema.row_names, old.seen[0], new.schema.row_names, "row"
    )
    col_names, col_at, col_fitted = _append(
        old.schema.col_names, old.seen[1], new.schema.col_names, "column"
    )
    known = new.schema.row_names[row_fitted], new.schema.col_names[col_fitted]
    if not (
        old.schema.row_names.isin(new.schema.row_names).any()
        or old.schema.col_names.isin(new.schema.col_names).any()
    ):
        warn(
            f"The new entries share no row or column with the fit: their rows are "
            f"{show_some(new.schema.row_names)}, and their columns "
            f"{show_some(new.schema.col_names)}."
        )
    if old.absent_zeros and not new.absent_zeros and not any(parts.map(_has_zero)):
        warn(
            "The fitted matrix's absent cells are zeros, but the new entries' are missing, and "
            "none is zero. If they are zeros too, use Matrix.from_sparse(x, absent='zero')."
        )
    n_known = sum(parts.map(functools.partial(_count_within, *known)))
    if n_known == new.n_observed:
        raise InputError(
            "Every entry is in a row and a column that the fit already has. "
            "extend adds new rows and columns; to use more entries of old ones, fit again."
        )
    if n_known:
        warn(
            f"{n_known:,} entries are in rows and columns that the fit already has, and were left "
            "out. To use them, fit again."
        )

    seen = (
        np.pad(old.seen[0], (0, len(row_names) - old.shape[0])),
        np.pad(old.seen[1], (0, len(col_names) - old.shape[1])),
    )
    merged = Dataset(
        replace(old.schema, row_names=row_names, col_names=col_names),
        old.n_observed + new.n_observed - n_known,
        (seen[0].copy(), seen[1].copy()),
        None,
        features=_grown_features(old, (len(row_names), len(col_names))),
        outliers=old.outliers,
    )
    if old.schema.coding is not None and new.schema.coding is not None:
        source = np.append(np.arange(old.shape[1]), np.zeros(len(col_names) - old.shape[1], int))
        source[col_at] = old.shape[1] + np.arange(len(col_at))
        merged = merged.with_schema(coding=old.schema.coding.joined(new.schema.coding).take(source))
    merged.seen[0][row_at] |= new.seen[0]
    merged.seen[1][col_at] |= new.seen[1]
    if old.matrix is not None and new.matrix is not None:
        matrix = _merge(old.matrix, new.matrix, merged, (row_at, col_at), seen)
        merged = replace(merged, matrix=matrix, n_observed=matrix.n_observed).with_pairs(old.pairs)
    merged = merged.with_schema(
        texts=texts_of(merged.matrix, len(col_names), old.schema.categories)
    )
    return Extension(new, merged, (row_at, col_at), (~row_fitted, ~col_fitted))


def with_features(data: Dataset, tables: Tables, patterns: list[np.ndarray] | None) -> Dataset:
    """The data with their features. A name that has features only becomes a row or a column.

    Without ``patterns``, the tables are for a user's model, and stay as they are.
    """
    frames = [None if x is None else as_features(x, axis) for axis, x in enumerate(tables)]
    names = _all_names(data, frames)
    for axis, frame in enumerate(frames):
        if frame is not None:
            check_match(data.schema.names[axis], data.seen[axis], frame, axis)
    cells, data, found = data.cells("Features"), _grown(data, names), []
    for axis, (frame, size) in enumerate(zip(frames, data.shape, strict=True)):
        counts = np.bincount(cells[axis], minlength=size)
        if patterns is None and frame is not None:
            # Otherwise the gaps that reindexing makes would turn booleans into objects.
            frame = frame.astype(dict.fromkeys(frame.select_dtypes(bool), float))
            found.append(Features.plain(frame.reindex(names[axis]), counts, axis))
            continue
        pattern = np.zeros((0, 0)) if patterns is None else patterns[axis]
        pattern = np.pad(pattern, ((0, size - len(pattern)), (0, 0)))
        table = None if frame is None else frame.reindex(names[axis])
        found.append(Features.of(pattern, counts, table, axis))
    return replace(data, features=(found[0], found[1]))


def described(old: Dataset, tables: Tables) -> tuple[Dataset, list[Positions]]:
    """A fit's data with more features, and the rows and the columns that they tell more of."""
    frames = [None if x is None else as_features(x, axis) for axis, x in enumerate(tables)]
    data, changed = _grown(old, _all_names(old, frames)), [np.zeros(0, int)] * 2
    features: list[Any] = list(data.features or (None, None))
    for axis, frame in enumerate(frames):
        if frame is None:
            continue
        if features[axis] is None or not features[axis].names:
            raise InputError(
                f"The fit had no {OPTIONS[axis]}, so it has not learnt what they mean. Fit again "
                "with them."
            )
        at = data.schema.names[axis].get_indexer(frame.index)
        side = features[axis].encode(frame, OPTIONS[axis])
        differs = ~np.isclose(side, features[axis].given[at]).all(1) | (at >= old.shape[axis])
        if (fitted := differs & data.seen[axis][at]).any():
            warn(
                f"The {NOUNS[axis]} {show_some(frame.index[fitted])} was fitted with other "
                "features, and keeps them. To change them, fit again."
            )
        changed[axis] = at[differs & ~fitted]
        features[axis] = features[axis].described(changed[axis], side[differs & ~fitted])
    return replace(data, features=(features[0], features[1])), changed


def extend_draws(draws: Any, extension: Extension, place: Callable[[Array, Values], Any]) -> Draws:
    """The draws with the new rows and columns in them.

    ``place(key, draw)`` takes a draw over the new entries' own rows and columns, and gives the
    per-row and per-column sites, by name. Only the free rows' and columns' values are used.
    """
    shape, old, values = extension.merged.shape, draws.structure.shape, dict(draws.values)
    axes = {
        name: AXES.index(dims[0])
        for name, dims in draws.structure.dims.items()
        if dims and dims[0] in AXES and name in values
    }
    for name, axis in axes.items():
        padding = [(0, 0)] * values[name].ndim
        padding[1] = 0, shape[axis] - old[axis]
        values[name] = np.pad(values[name], padding)
    for i in range(len(draws)):
        draw = {name: x[i] for name, x in values.items()}
        draw |= {name: draw[name][extension.at[axis]] for name, axis in axes.items()}
        for name, new in place(jax.random.key(i), draw).items():
            at, free = extension.at[axes[name]], extension.free[axes[name]]
            values[name][i, at[free]] = np.asarray(new)[free]
    effects = draws.effects.grown(
        (shape[0] - old[0], shape[1] - old[1]), draws.family.neutral_effect
    )
    structure = replace(draws.structure, shape=shape)
    return replace(draws, values=values, effects=effects, structure=structure, raw=None)


def _all_names(data: Dataset, frames: list[Any]) -> list[pd.Index]:
    return [
        known if frame is None else with_names(known, frame, axis)
        for axis, (known, frame) in enumerate(zip(data.schema.names, frames, strict=True))
    ]


def _grown(data: Dataset, names: list[pd.Index]) -> Dataset:
    """With further rows and columns, which have no entries."""
    n_cols, shape = data.shape[1], (len(names[0]), len(names[1]))
    if shape == data.shape:
        return data
    rows, cols = (np.pad(x, (0, n - len(x))) for x, n in zip(data.seen, shape, strict=True))
    kept = np.where(np.arange(shape[1]) < n_cols, np.arange(shape[1]), -1)
    grown = replace(data, seen=(rows, cols)).with_schema(
        row_names=names[0],
        col_names=names[1],
        texts=texts_of(data.matrix, shape[1], data.schema.categories),
        coding=data.schema.coding and data.schema.coding.take(kept),
    )
    nothing = np.zeros(0, np.int32)
    empty = Matrix(nothing, nothing, np.zeros(0), *grown.schema.names)
    everything = np.arange(shape[0]), np.arange(shape[1])
    return replace(
        grown,
        matrix=replace(
            _merge(data.held("Features"), empty, grown, everything, grown.seen),
            _source=data.held("Features")._source,
        ),
        features=_grown_features(data, shape),
    )


def _grown_features(data: Dataset, shape: tuple[int, int]) -> tuple[Features, Features] | None:
    return data.features and (data.features[0].grown(shape[0]), data.features[1].grown(shape[1]))


def _append(
    old: pd.Index, seen: Bool[np.ndarray, " old"], new: pd.Index, axis: str
) -> tuple[pd.Index, Positions, Bool[np.ndarray, " new"]]:
    """All names, the new entries' positions among them, and which of those are already fitted."""
    at = locate(old, new, axis)
    fresh = at < 0
    fitted = ~fresh & seen[at]
    at[fresh] = len(old) + np.arange(fresh.sum())
    return old.append(new[fresh]).rename(old.name) if fresh.any() else old, at, fitted


def _has_zero(part: Matrix) -> bool:
    return bool((part._values == 0).any())


def _count_within(rows: pd.Index, cols: pd.Index, part: Matrix) -> int:
    """How many observed cells lie in both ``rows`` and ``cols``."""
    in_rows, in_cols = part.row_names.isin(rows), part.col_names.isin(cols)
    inside = in_rows[part._rows] & in_cols[part._cols]
    if part.absent == "missing":
        return int(inside.sum())
    return int(in_rows.sum()) * int(in_cols.sum()) - int(np.isnan(part._values[inside]).sum())


def _merge(
    old: Matrix,
    new: Matrix,
    merged: Dataset,
    at: tuple[Positions, Positions],
    fitted: tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]],
) -> Matrix:
    """The old cells, and the new ones that were used."""
    n_rows, n_cols = merged.shape
    both_zero = old.absent == new.absent == "zero"
    rows, cols, values = (new._rows, new._cols, new._values) if both_zero else new._observed()
    rows, cols = at[0][rows], at[1][cols]
    used = ~(fitted[0][rows] & fitted[1][cols])
    keys = [rows[used] * n_cols + cols[used], old._rows.astype(np.int64) * n_cols + old._cols]
    cells = [values[used], old._values]
    if old.absent == "zero":
        # A cell outside the old rectangle, and outside the new one's zeros, is missing.
        in_old = np.arange(n_rows) < old.shape[0], np.arange(n_cols) < old.shape[1]
        in_new = [
            np.isin(np.arange(n), a) & both_zero for n, a in zip(merged.shape, at, strict=True)
        ]
        for was, now in itertools.product((False, True), repeat=2):
            band = np.flatnonzero((in_old[0] == was) & (in_new[0] == now))
            gaps = np.flatnonzero(~((in_old[1] & was) | (in_new[1] & now)))
            size = len(band) * len(gaps)
            require_memory(64 * size, f"Marking {size:,} cells as missing", "Extend by whole rows.")
            keys.append(np.add.outer(band * n_cols, gaps).ravel())
            cells.append(np.full(size, np.nan))
    distinct, first = np.unique(np.concatenate(keys), return_index=True)
    values = np.concatenate(cells)[first]
    keep = (values != 0) | (old.absent == "missing")
    names = merged.schema.row_names, merged.schema.col_names
    matrix = from_keys(distinct[keep], values[keep], *names, old.categories, old.absent)
    if old._columns is None and not new._is_mixed:
        return matrix
    before, added = (x._columns or (Column(np.dtype(float)),) * x.shape[1] for x in (old, new))
    fresh = np.flatnonzero(at[1] >= old.shape[1])
    return replace(matrix, _columns=(*before, *(added[j] for j in fresh)))
