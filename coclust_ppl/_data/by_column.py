"""The types of a ``ByColumn``: each column's family and levels, and which columns share one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl._data.columns import (
    Coding,
    Moments,
    Numbers,
    declared_columns,
    kind_of,
    values_by_column,
)
from coclust_ppl._data.convert import Column, refuse_ids, show
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.settings import named
from coclust_ppl.families import (
    Bernoulli,
    ByColumn,
    Categorical,
    Family,
    Gaussian,
)
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families.base import KINDS, MOST_LEVELS
from coclust_ppl.models.families.discrete import Levelled


class ColumnType(NamedTuple):
    """One column's kind, its family unless that is left to the data, and its levels or shift."""

    kind: str
    family: Family | None
    levels: Numbers | None = None
    shift: float = 0.0


def column_type(
    setting: str | Family, matrix: Matrix, j: int, values: Numbers, column: Column | None
) -> ColumnType:
    """What a ``ByColumn`` setting means for column j, which has these values."""
    name, found = matrix.col_names[j], kind_of(values, column)
    texts, levels = matrix._texts.get(j), np.unique(values)
    if column is not None and column.categories is not None:
        own = column.categories
        levels = np.array(own if texts is None else texts.get_indexer(own), float)
        if texts is not None:
            refuse_ids(name, values, column)
    elif column is not None and getattr(column.dtype, "kind", "") == "b":
        levels = np.arange(2.0)

    if setting == "auto" and found in ("real", "count"):
        return ColumnType(found, Gaussian() if found == "real" else None)
    if setting in ("auto", "ordered", "categorical"):
        ordered = setting == "ordered" or bool(column and column.ordered)
        ordered |= setting == "auto" and found == "ordered"
        two = setting == "auto" and found == "binary"
        sparse = Categorical(concentration=_concentration(len(levels)), ordered=ordered)
        setting = Bernoulli() if two else sparse
    family = named(setting)

    if isinstance(family, Levelled):
        if texts is None and family.levels is not None:
            default = family.levels == (0, 1) and len(levels) == 2
            levels = levels if default else np.array(family.levels)
        elif family._kind == "binary" and len(levels) != 2:
            raise InputError(
                f"The column {show(name)} has {len(levels)} categories, and Bernoulli takes two."
            )
        if not 0 < len(levels) <= MOST_LEVELS:
            raise InputError(
                f"The column {show(name)} has {len(levels):,} levels. Drop it, or name a family."
            )
    elif texts is not None:
        raise InputError(
            f"The column {show(name)} holds text, which {type(family).__name__} cannot take. "
            "Give it 'categorical' or 'ordered'."
        )
    return type_of(family, levels)


def type_of(family: Family, levels: Numbers) -> ColumnType:
    """That of a column with this family, and if it has levels, with these."""
    if isinstance(family, Levelled):
        return ColumnType(family._kind, family._with(levels=_positions(levels)), levels)
    if hasattr(family, "shift"):
        return ColumnType(family._kind, family._with(shift=0.0), None, family.shift)
    if family.n_levels or type(family).encode is not Family.encode:
        raise InputError(f"ByColumn cannot take {type(family).__name__}, which recodes its values.")
    return ColumnType(family._kind, family)


def _positions(levels: Numbers) -> tuple[float, ...]:
    return tuple(map(float, range(len(levels))))


Groups = list[tuple[str, Any]]


def grouped(typed: list[ColumnType]) -> tuple[Coding, Groups]:
    """The columns' coding, and each type's kind and family."""
    groups: Groups = list(dict.fromkeys((x.kind, x.family) for x in typed))
    groups.sort(key=lambda x: (KINDS.index(x[0]), len(getattr(x[1], "levels", ()))))
    types = np.array([groups.index((x.kind, x.family)) for x in typed])
    levels = {j: x.levels for j, x in enumerate(typed) if x.levels is not None}
    return Coding(np.array([x.shift for x in typed]), np.ones(len(typed)), types, levels), groups


def padded(typed: list[ColumnType]) -> list[ColumnType]:
    """With one type for unordered columns, however many levels each has: that of the most.

    Every type costs as much again, to compile and to run. A prior for each level cannot be widened.
    """
    own: list[Any] = [x.family for x in typed if x.kind == "unordered"]
    most = max((x.n_levels for x in own), default=1)

    def widened(family: Any) -> Family:
        if isinstance(family.concentration, tuple):
            return family
        sparse = family.concentration == _concentration(family.n_levels)
        weight = _concentration(most) if sparse else family.concentration
        return family._with(levels=_positions(np.arange(most)), concentration=weight)

    return [x._replace(family=widened(x.family)) if x.kind == "unordered" else x for x in typed]


def _concentration(n_levels: int) -> float:
    """A cluster seldom uses more than a few of one column's levels, however many it has."""
    return min(1.0, 3 / max(n_levels, 1))


def with_parts(family: ByColumn, names: pd.Index, coding: Coding) -> ByColumn:
    """The bound family, given its parts. A type is named by its kind and its number of levels."""
    types: list[str] = []
    for part in (parts := family._parts):
        name = _type_name(part._kind, part)
        types.append(name + "_" * sum(x.rstrip("_") == name for x in types))
    columns = {}
    for j, (name, t) in enumerate(zip(names, coding.types, strict=True)):
        # As settings again, which would give another fit the same families.
        own: dict[str, Any] = (
            {"shift": float(coding.centres[j])} if hasattr(parts[t], "shift") else {}
        )
        if j in coding.levels:
            own = {"levels": tuple(sorted(coding.levels[j].tolist()))}
        columns[name] = parts[t]._with(**own)
    return family._with(columns=columns, _types=tuple(types))


def coded_like(
    family: Family, coding: Coding, matrix: Matrix, new: Int[np.ndarray, " new"]
) -> Coding:
    """The coding, with the ``new`` columns given the fitted types that suit their values."""
    units, each = Moments.of(matrix).standardising(), values_by_column(matrix)
    columns = declared_columns(matrix)
    parts = family.parts if isinstance(family, ByColumn) else {"real": family}
    for j in new.tolist():
        found = ColumnType("real", None)
        if isinstance(family, ByColumn):
            found = column_type("auto", matrix, j, each[j], columns[j])
        name = _type_name(found.kind, found.family)
        if found.kind == "unordered":
            roomy = (
                x
                for x, part in parts.items()
                if part._kind == found.kind and part.n_levels >= np.size(found.levels)  # type: ignore[arg-type]
            )
            name = next(roomy, name)
        if name not in parts and ("real" not in parts or j in matrix._texts):
            raise InputError(
                f"The new column {show(matrix.col_names[j])} is of the type {name}, and the fit "
                f"has only {', '.join(parts)}. Fit again, with that column."
            )
        name = name if name in parts else "real"
        coding.types[j], coding.centres[j], coding.scales[j] = list(parts).index(name), 0.0, 1.0
        if getattr(parts[name], "standardize", False):
            coding.centres[j], coding.scales[j] = units.centres[j], units.scales[j]
        if parts[name].n_levels and found.levels is not None:
            coding.levels[j] = found.levels
    return coding


def _type_name(kind: str, part: Any) -> str:
    return f"{kind}{part.n_levels}" if kind.endswith("ordered") else kind
