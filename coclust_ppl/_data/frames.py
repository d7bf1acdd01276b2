"""A fit's values as a DataFrame again, and the user's further columns beside them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._data.columns import Numbers
from coclust_ppl._data.convert import Column, locate, show_some
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.schema import Schema
from coclust_ppl._util import require_memory
from coclust_ppl.models.errors import InputError


def with_extra(data: Dataset, extra: Any) -> pd.DataFrame:
    """The fitted table, and any further columns for the same rows."""
    matrix, names = data.held("profile"), data.schema.row_names
    require_memory(48 * data.shape[0] * data.shape[1], "A profile of every column", "Use markers.")
    table = np.full(data.shape, np.nan if matrix.absent == "missing" else 0.0)
    table[matrix._rows, matrix._cols] = matrix._values
    return pd.concat(
        [as_frame(table, matrix, data.schema), *aligned(extra, names, "extra")], axis=1
    )


def aligned(extra: Any, names: pd.Index, option: str) -> list[pd.DataFrame]:
    """Columns for these rows: by name if they have an index, and otherwise in order."""
    if extra is None:
        return []
    if not isinstance(extra, pd.DataFrame | pd.Series):
        if np.ndim(extra) == 0 or len(extra) != len(names):
            raise InputError(f"{option} must be a Series, a DataFrame or {len(names):,} values.")
        return [pd.DataFrame({option: np.asarray(extra)} if np.ndim(extra) == 1 else extra, names)]
    frame = (
        extra.to_frame(option if extra.name is None else extra.name) if extra.ndim == 1 else extra
    )
    at = locate(names, frame.index, "row")
    if (at < 0).all() or pd.Index(at[at >= 0]).has_duplicates:
        raise InputError(
            f"{option} must be indexed by the fit's names, each once. They are {show_some(names)}, "
            f"and its own {show_some(frame.index)}."
        )
    return [frame[at >= 0].set_axis(names[at[at >= 0]]).reindex(names)]


def is_categorical(column: pd.Series) -> bool:
    """Whether percentages describe it."""
    return column.dtype.kind not in "iuf" or set(column.dropna().unique()) == {0, 1}


def as_frame(table: Float[np.ndarray, "rows cols"], matrix: Matrix, schema: Schema) -> pd.DataFrame:
    """Values as the matrix holds them, in the kinds of column that it came from."""
    if not schema.texts and matrix._columns is None:
        return pd.DataFrame(table, schema.row_names, schema.col_names, copy=True)
    columns = []
    for j, (x, column) in enumerate(zip(table.T, columns_of(matrix, schema), strict=True)):
        own = _as_column(np.nan_to_num(x), column, schema.texts.get(j))
        columns.append(own.where(~np.isnan(x)) if np.isnan(x).any() else own)
    return pd.concat(columns, axis=1).set_axis(schema.row_names).set_axis(schema.col_names, axis=1)


def columns_of(matrix: Matrix, schema: Schema) -> tuple[Column, ...]:
    return (
        matrix._columns or (Column(object if schema.texts else np.dtype(float)),) * schema.shape[1]
    )


def _as_column(values: Numbers, column: Column, texts: pd.Index | None) -> pd.Series:
    """In the column's own type. Whole numbers and declared values get the nearest one."""
    dtype: Any = pd.api.types.pandas_dtype(column.dtype)
    if isinstance(dtype, pd.CategoricalDtype) and column.categories is not None:
        if texts is None:
            codes = np.abs(values[:, None] - column.categories.to_numpy(float)).argmin(1)
        else:
            codes = column.categories.get_indexer(texts)[values.astype(int)]
        # One family of all the text may predict another column's category.
        if (codes >= 0).all():
            own = column.categories if dtype.categories is None else dtype.categories
            return pd.Series(pd.Categorical.from_codes(codes, own, column.ordered))
        dtype = "category"
    if texts is not None:
        words = pd.Series(texts.to_numpy()[values.astype(int)])
        return words if getattr(dtype, "kind", "O") == "f" else words.astype(dtype)
    if dtype.kind == "b":
        return pd.Series(values > 0.5).astype(dtype)
    if dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        return pd.Series(np.rint(values).clip(limits.min, limits.max)).astype(dtype)
    return pd.Series(values).astype(dtype if dtype.kind == "f" else float)
