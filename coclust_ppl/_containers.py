"""Other libraries' containers, as pandas objects. None of those libraries is imported here."""

import sys
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from coclust_ppl.models.errors import InputError

TEXT = "string", "categorical"


def column(x: Any) -> Any:
    """A Polars, Arrow or xarray vector as a Series. Anything else is unchanged."""
    if _is(x, "polars", "Series"):
        if _is(x.dtype, "polars", "Enum"):
            return pd.Series(pd.Categorical(x.to_list(), x.dtype.categories.to_list()))
        return pd.Series(x.to_numpy())
    if _is(x, "pyarrow", "Array", "ChunkedArray"):
        return x.to_pandas()
    return x.to_numpy() if _is(x, "xarray", "DataArray") else x


def table(x: Any) -> Any:
    """A Polars or Arrow table as a DataFrame with the same columns."""
    if _is(x, "polars", "LazyFrame"):
        x = x.collect()
    if _is(x, "polars", "DataFrame"):
        return pd.DataFrame({each.name: column(each) for each in x.get_columns()})
    return x.to_pandas() if _is(x, "pyarrow", "Table") else x


def wide(x: Any) -> Any:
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
    return x if (frame := table(x)) is x else indexed(frame)


def indexed(frame: pd.DataFrame) -> pd.DataFrame:
    """A converted table, in which a first column of text beside numbers names the rows."""
    numeric = [infer_dtype(each) not in TEXT for _, each in frame.items()]
    named = len(numeric) > 1 and all(numeric[1:]) and not numeric[0]
    return frame.set_index(frame.columns[0]) if named else frame


def is_annotated(x: Any) -> bool:
    return _is(x, "anndata", "AnnData")


def annotated_cells(x: Any) -> Any:
    """An AnnData's ``X``, in memory."""
    if x.X is None:
        raise InputError("The AnnData has no X. Set X to the layer that you want.")
    return x.X[:] if x.isbacked else x.X


def _is(x: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return isinstance(x, tuple(getattr(module, kind, ()) for kind in kinds))
