"""From containers, names and values as users hold them to indexes and floats.

None of the other libraries whose containers are accepted is imported here.
"""

import sys
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int
from pandas.api.types import infer_dtype

from coclust_ppl._util import require_memory
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models.errors import InputError, check_choice

NOUNS = "row", "column"
TEXT = "string", "categorical"
# A column of text beside other kinds may have this many categories.
MOST_CATEGORIES = 100
DROP = "Leave it out with frame.drop(columns={0}), or for a file with ignore=[{0}]"


class Column(NamedTuple):
    """What a table's column was. ``categories`` are those that it declared, or its words.

    ``spelling`` is how a file wrote 0 and 1, if it had words such as no and yes.
    """

    dtype: Any
    categories: pd.Index | None = None
    ordered: bool = False
    spelling: tuple[str, str] | None = None

    @property
    def is_text(self) -> bool:
        return self.categories is not None and not _are_numbers(self.categories)


def texts_by_column(
    n_cols: int, categories: pd.Index | None, columns: tuple[Column, ...] | None
) -> dict[int, pd.Index]:
    """For each column of text, the categories that its values index."""
    if categories is not None:
        return dict.fromkeys(range(n_cols), categories)
    return {j: x.categories for j, x in enumerate(columns or ()) if x.is_text}


def as_column(x: Any) -> Any:
    """A Polars, Arrow or xarray vector as a Series. Anything else is unchanged."""
    if _is(x, "polars", "Series"):
        if _is(x.dtype, "polars", "Enum"):
            return pd.Series(pd.Categorical(x.to_list(), x.dtype.categories.to_list()))
        return pd.Series(x.to_numpy())
    if _is(x, "pyarrow", "Array", "ChunkedArray"):
        return x.to_pandas()
    return x.to_numpy() if _is(x, "xarray", "DataArray") else x


def as_table(x: Any) -> Any:
    """A Polars or Arrow table as a DataFrame with the same columns."""
    if _is(x, "polars", "LazyFrame"):
        x = x.collect()
    if _is(x, "polars", "DataFrame"):
        return pd.DataFrame({each.name: as_column(each) for each in x.get_columns()})
    return x.to_pandas() if _is(x, "pyarrow", "Table") else x


def as_wide(x: Any) -> Any:
    """A labelled matrix as a DataFrame. A sparse one is left sparse."""
    if _is(x, "xarray", "Dataset"):
        if len(x.data_vars) != 1:
            raise InputError(
                f"The Dataset holds {', '.join(map(str, x.data_vars))}. Pass one, as data[name]."
            )
        (x,) = x.data_vars.values()
    if _is(x, "xarray", "DataArray"):
        return x.to_pandas() if x.ndim == 2 else x.to_numpy()
    if is_annotated(x):
        cells = annotated_cells(x)
        return cells if hasattr(cells, "tocoo") else pd.DataFrame(cells, x.obs_names, x.var_names)
    return in_memory(x) if (frame := as_table(x)) is x else indexed(frame)


def indexed(frame: pd.DataFrame) -> pd.DataFrame:
    """A converted table, in which a first column of text beside numbers names the rows."""
    numeric = [infer_dtype(each) not in TEXT for _, each in frame.items()]
    named = len(numeric) > 1 and all(numeric[1:]) and not numeric[0]
    return frame.set_index(frame.columns[0]) if named else frame


def is_annotated(x: Any) -> bool:
    """Whether it is an AnnData, or the ``raw`` of one."""
    return _is(x, "anndata", "AnnData", "Raw")


def annotated_cells(x: Any, layer: str | None = None) -> Any:
    """An AnnData's ``X``, or one of its layers, in memory."""
    layers = [name for name in getattr(x, "layers", ()) if name is not None]
    listing = f"Its layers are {show_some(layers, 10)}." if layers else "It has no layers."
    if layer is not None and layer not in layers:
        raise InputError(f"The AnnData has no layer {layer!r}. {listing}")
    if (cells := x.X if layer is None else x.layers[layer]) is None:
        raise InputError(f"The AnnData has no X. {listing} Use Matrix.from_anndata(x, layer=...).")
    return in_memory(cells)


def in_memory(x: Any) -> Any:
    """A Dask array, or one on disk, as a NumPy or SciPy one. Anything else is unchanged."""
    if _is(x, "anndata.abc", "CSRDataset", "CSCDataset"):
        return x.to_memory()
    if not ((chunked := _is(x, "dask.array", "Array")) or _is(x, "h5py", "Dataset")):
        return x
    # An empty slice has the chunks' type, and costs nothing.
    if not (chunked and scipy.sparse.issparse(x[(slice(0),) * x.ndim].compute())):
        require_memory(32 * x.size, f"Loading a {x.shape} array", "Take a part of it.")
        return x.compute() if chunked else x[()]
    import dask

    # Dask joins only some kinds of sparse chunk.
    return scipy.sparse.block_array(dask.compute(x.to_delayed().tolist())[0])


def _is(x: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return isinstance(x, tuple(getattr(module, kind, ()) for kind in kinds))


def side_of(axis: str) -> int:
    """0 for ``"row"`` and 1 for ``"col"``."""
    return AXES.index(check_choice("axis", axis, AXES))


def show(name: Any) -> str:
    """A name or value as the user would type it: ``3``, not ``np.int64(3)``."""
    return repr(name.item() if isinstance(name, np.generic) else name)


def show_cell(row: Any, col: Any) -> str:
    """A cell's names, for a message."""
    return f"row {show(row)}, column {show(col)}"


def show_some(names: Any, most: int = 3) -> str:
    """The first few of ``names``, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(show(name) for name in names[:most]) + more


def as_index(names: Any, axis: str) -> pd.Index:
    """``names`` as a flat index; a tuple inside it is one name."""
    names = as_column(names)
    if isinstance(names, pd.MultiIndex):
        return names.to_flat_index()
    if getattr(names, "ndim", 1) != 1 or not pd.api.types.is_list_like(names):
        raise InputError(f"The {axis} names must be a one-dimensional sequence.")
    index = pd.Index(names, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex) or getattr(index.dtype, "na_value", 0) is pd.NA:
        # The same names should give the same index, whichever library's column they came from.
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if index.hasnans:
        raise InputError(
            f"The {axis} name at position {int(np.argmax(index.isna()))} is missing. "
            "Name it or drop it."
        )
    return index


def distinct_names(names: Any, length: int, axis: str) -> pd.Index:
    """The names of one axis of a matrix, checked; ``None`` gives 0, 1, ..."""
    if names is None:
        return pd.RangeIndex(length)
    index = as_index(names, axis)
    if len(index) != length:
        raise InputError(f"There are {length} {axis}s but {len(index)} {axis} names.")
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise InputError(
            f"The {axis} name {show_some(repeated)} appears more than once. "
            f"Rename or combine those {axis}s."
        )
    _refuse_lookalikes(index, axis)
    return index


def factorize(names: Any, axis: str) -> tuple[Int[np.ndarray, " entries"], pd.Index]:
    """Positions into the sorted distinct names, so that the order of entries never matters."""
    index = as_index(names, axis)
    codes, distinct = index.factorize()
    try:
        order = distinct.argsort()
    except TypeError:
        order = np.argsort([f"{type(name).__name__} {name}" for name in distinct])
    _refuse_lookalikes(distinct, axis)
    return np.argsort(order)[codes], distinct[order].rename(index.name)


def locate(known: pd.Index, names: Any, axis: str) -> Int[np.ndarray, " names"]:
    """The position of each name in ``known``, or -1 for a name that is not there."""
    index = as_index(names, axis)
    positions = known.get_indexer(index)
    if (positions < 0).any():
        unknown = index[positions < 0].unique()
        spelt = dict(zip(map(spelling, known), known, strict=True))
        for name in unknown:
            if spelling(name) in spelt:
                raise InputError(
                    f"The {axis} {show(name)} is unknown, but {show(spelt[spelling(name)])} is "
                    f"known. Give {axis} names the same type as in the fitted data."
                )
    return positions


def spelling(name: Any) -> str:
    """Text that is the same for ``1``, ``1.0`` and ``"1"``."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def _refuse_lookalikes(names: pd.Index, axis: str) -> None:
    if names.dtype != object:
        return
    seen: dict[str, Any] = {}
    for name in names:
        if (other := seen.setdefault(spelling(name), name)) is not name:
            raise InputError(
                f"The {axis} names include both {show(other)} and {show(name)}. "
                "Convert them to one type."
            )


def to_floats(
    values: Any, where: Callable[[int], str]
) -> tuple[Float[np.ndarray, " cells"], pd.Index | None]:
    """Floats with NaN for missing, and for text the categories that the floats index.

    ``where(i)`` names the cell that holds ``values[i]``, for error messages.
    """
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data).mask(np.ma.getmaskarray(values))
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = series.cat.categories
        if len(categories) and all(isinstance(category, str) for category in categories):
            return _coded(series.cat.codes.to_numpy()), categories
        series = series.astype(object)
    if series.dtype.kind in "biuf":
        floats = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = series.astype(object).factorize()
        if len(distinct) and _is_text(distinct, lambda i: where(int(np.argmax(codes == i)))):
            categories = pd.Index(sorted(distinct))
            return _coded(np.append(categories.get_indexer(distinct), -1)[codes]), categories
        floats = np.append(distinct.to_numpy(dtype=float), np.nan)[codes]
    if np.isinf(floats).any():
        first = int(np.argmax(np.isinf(floats)))
        raise InputError(
            f"The value at {where(first)} is {floats[first]}. Replace infinite values, "
            "with NaN if they mean missing."
        )
    return floats, None


class Wide(NamedTuple):
    """A table's floats, its names, any one list of categories, and what its columns were."""

    values: Float[np.ndarray, "rows cols"]
    row_names: pd.Index
    col_names: pd.Index
    categories: pd.Index | None
    columns: tuple[Column, ...] | None


def wide_cells(x: Any) -> Wide:
    """From any dense container."""
    if scipy.sparse.issparse(x := as_wide(x)):
        raise InputError(
            "A sparse matrix does not say what its absent cells mean. Use "
            "Matrix.from_sparse(x, absent='zero') or absent='missing'."
        )
    names: tuple[Any, Any] = (None, None)
    if isinstance(x, pd.DataFrame):
        names = (x.index, x.columns)
    elif not isinstance(x, np.ma.MaskedArray):
        x = np.asarray(x, dtype=object if isinstance(x, list | tuple) else None)
    if x.ndim != 2:
        raise InputError(
            f"A matrix needs two dimensions, with rows of equal length; got shape {x.shape}."
        )
    rows, cols = map(distinct_names, names, x.shape, NOUNS)
    values, categories, columns = table_floats(x, lambda i, j: show_cell(rows[i], cols[j]))
    return Wide(values, rows, cols, categories, columns)


def table_floats(
    table: pd.DataFrame | np.ndarray, where: Callable[[int, int], str]
) -> tuple[Float[np.ndarray, "rows cols"], pd.Index | None, tuple[Column, ...] | None]:
    """The same for a table, and what its columns were unless all were plain floats.

    A table of text has one list of categories. In a mixed one, text indexes its own column's.
    """
    if not isinstance(table, pd.DataFrame):
        floats, categories = to_floats(table.ravel(), lambda i: where(*divmod(i, table.shape[1])))
        return floats.reshape(table.shape), categories, None
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        floats = table_floats(table.to_numpy(dtype=float, na_value=np.nan), where)[0]
        plain = (table.dtypes == np.float64).all()
        return floats, None, None if plain else tuple(map(Column, table.dtypes))

    each = [column_floats(x, lambda i, j=j: where(i, j)) for j, (_, x) in enumerate(table.items())]  # type: ignore[misc]
    floats, columns = np.column_stack([x for x, _ in each]), tuple(column for _, column in each)
    texts: list[Any] = [(j, x.categories) for j, x in enumerate(columns) if x.is_text]
    if len(texts) < sum(x.is_text or not np.isnan(values).all() for values, x in each):
        for j, _ in texts:
            refuse_ids(table.columns[j], floats[:, j], columns[j])
        return floats, None, columns
    if not texts:
        return floats, None, columns
    categories = texts[0][1]
    if not all(own.equals(categories) for _, own in texts):
        categories = pd.Index(sorted(set().union(*(own for _, own in texts))))
    for j, own in texts:
        floats[:, j] = recoded(floats[:, j], own, categories)
    return floats, categories, columns


def column_floats(
    series: pd.Series, where: Callable[[int], str]
) -> tuple[Float[np.ndarray, " rows"], Column]:
    """One column's floats, and what it was."""
    dtype, kind = series.dtype, infer_dtype(series)
    if kind.startswith(("date", "time", "period")):
        raise InputError(
            f"The column {show(series.name)} holds dates or times, which no family models. "
            f"{DROP.format(show(series.name))}, or turn it into numbers."
        )
    if kind == "string" and not isinstance(dtype, pd.CategoricalDtype):
        # A numeral among several words is a category too, like the "4" in "4", "front", "rear".
        distinct = pd.Index(sorted(series.dropna().unique()))
        if pd.to_numeric(distinct.astype(str), errors="coerce").isna().sum() >= max(
            len(distinct) / 2, 2
        ):
            return _coded(distinct.get_indexer(series)), Column(dtype, distinct)
    if not isinstance(dtype, pd.CategoricalDtype):
        floats, categories = to_floats(series, where)
        if dtype == np.dtype(object) and kind == "boolean":
            dtype = pd.BooleanDtype()
        return floats, Column(dtype, categories)
    if _are_numbers(dtype.categories):
        floats = to_floats(series, where)[0]
        return floats, Column(dtype, dtype.categories, bool(dtype.ordered))
    # Intervals, as from pandas.cut, go by their text.
    categories = (
        dtype.categories if infer_dtype(dtype.categories) == "string" else dtype.categories.map(str)
    )
    return _coded(series.cat.codes.to_numpy()), Column(dtype, categories, bool(dtype.ordered))


def recoded(
    codes: Float[np.ndarray, " cells"], own: Any, categories: pd.Index
) -> Float[np.ndarray, " cells"]:
    """Positions in ``own`` as positions in ``categories``, or -1. NaN stays."""
    table = np.append(categories.get_indexer(own), np.nan)
    return table[np.nan_to_num(codes, nan=-1).astype(int)]


def refuse_ids(name: Any, codes: Float[np.ndarray, " rows"], column: Column) -> None:
    """Text that seldom repeats says nothing of clusters."""
    codes = codes[~np.isnan(codes)]
    n, declared = len(np.unique(codes)), isinstance(column.dtype, pd.CategoricalDtype)
    distinct = n == len(codes) > 2 and not declared
    if distinct or n > MOST_CATEGORIES or n > max(len(codes) / 2, 20):
        raise InputError(
            f"The column {show(name)} looks like ids, dates or free text: it has {n:,} different "
            f"values in {len(codes):,} rows, such as {show_some(column.categories, 2)}. "
            f"{DROP.format(show(name))}, or move names to the index with "
            f"frame.set_index({show(name)}). If they are categories, merge the rare ones."
        )


def _are_numbers(categories: pd.Index) -> bool:
    return categories.dtype.kind in "biuf" or infer_dtype(categories) in ("boolean", "empty")


def _coded(codes: np.ndarray) -> Float[np.ndarray, " cells"]:
    return np.where(codes < 0, np.nan, codes)


def _is_text(distinct: pd.Index, where: Callable[[int], str]) -> bool:
    """Whether the values are all words; a mix of words and numbers is refused."""
    for i, value in enumerate(distinct):
        if not isinstance(value, str | Real | Decimal | np.bool_):
            raise InputError(
                f"The value at {where(i)} is {show(value)}, a {type(value).__name__}. "
                "Cells must hold real numbers or text."
            )
    text = np.array([isinstance(value, str) for value in distinct])
    if not text.any():
        return False
    words = text & pd.to_numeric(distinct.astype(str), errors="coerce").isna()
    if words.all():
        return True
    if words.any():
        word, number = int(np.argmax(words)), int(np.argmin(words))
        raise InputError(
            f"The value at {where(word)} is the text {show(distinct[word])}, but {where(number)} "
            f"holds the number {distinct[number]}. Replace the text (with NaN if it means "
            "missing), move names to the index, drop a column of ids or free text, or use a pandas "
            "Categorical of strings."
        )
    first = int(np.argmax(text))
    raise InputError(
        f"The value at {where(first)} is {show(distinct[first])}, a number stored as text. "
        "Convert it with pandas.to_numeric, or use a pandas Categorical for categories."
    )
