"""Cell values as users hold them (numbers, booleans, text), turned into floats."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._names import show
from coclust_ppl.models.errors import InputError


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


def table_floats(
    table: pd.DataFrame | np.ndarray, where: Callable[[int, int], str]
) -> tuple[Float[np.ndarray, "rows cols"], pd.Index | None]:
    """The same for a table. Text categories are kept if every column declares the same ones."""
    if not isinstance(table, pd.DataFrame):
        cells = table.ravel()
    elif all(dtype.kind in "biuf" for dtype in table.dtypes):
        cells = table.to_numpy(dtype=float, na_value=np.nan).ravel()
    else:
        cells, first = table.to_numpy(dtype=object).ravel(), table.dtypes.iloc[0]
        if isinstance(first, pd.CategoricalDtype) and all(d == first for d in table.dtypes):
            cells = pd.Categorical(cells, first.categories)
    floats, categories = to_floats(cells, lambda i: where(*divmod(i, table.shape[1])))
    return floats.reshape(table.shape), categories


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
            "missing), move names to the index, or use a pandas Categorical of strings."
        )
    first = int(np.argmax(text))
    raise InputError(
        f"The value at {where(first)} is {show(distinct[first])}, a number stored as text. "
        "Convert it with pandas.to_numeric, or use a pandas Categorical for categories."
    )
