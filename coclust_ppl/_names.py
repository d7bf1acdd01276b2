"""Row and column names: turning them into positions, and back into words for messages."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl import _containers
from coclust_ppl.inference.alignment import AXES
from coclust_ppl.models.errors import InputError, check_choice


def side_of(axis: str) -> int:
    """0 for ``"row"`` and 1 for ``"col"``."""
    return AXES.index(check_choice("axis", axis, AXES))


def show(name: Any) -> str:
    """A name or value as the user would type it: ``3``, not ``np.int64(3)``."""
    return repr(name.item() if isinstance(name, np.generic) else name)


def show_some(names: Any, most: int = 3) -> str:
    """The first few of ``names``, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(show(name) for name in names[:most]) + more


def as_index(names: Any, axis: str) -> pd.Index:
    """``names`` as a flat index; a tuple inside it is one name."""
    names = _containers.column(names)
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
        spelt = dict(zip(map(_spelling, known), known, strict=True))
        for name in unknown:
            if _spelling(name) in spelt:
                raise InputError(
                    f"The {axis} {show(name)} is unknown, but {show(spelt[_spelling(name)])} is "
                    f"known. Give {axis} names the same type as in the fitted data."
                )
    return positions


def _spelling(name: Any) -> str:
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def _refuse_lookalikes(names: pd.Index, axis: str) -> None:
    if names.dtype != object:
        return
    seen: dict[str, Any] = {}
    for name in names:
        if (other := seen.setdefault(_spelling(name), name)) is not name:
            raise InputError(
                f"The {axis} names include both {show(other)} and {show(name)}. "
                "Convert them to one type."
            )
