"""Whether a table's first line names its columns.

It does if it is unlike the lines below: words above numbers, new words above categories, an empty
corner, a run of years, or pandas' ``0,1,2,...``.
"""

from collections.abc import Sequence

import numpy as np

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.entries import heads_ids
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import (
    counts_up,
    distinct,
    is_integer,
    is_number,
    is_year,
    kind_of,
    one_series,
)
from coclust_ppl._reading.table import Edge, Fields, Table
from coclust_ppl.models.errors import InputError


def has_header(table: Table, options: Options, columns: Sequence[int] | None = None) -> bool:
    """The caller's word, or else what these columns show; by default, all in use."""
    if options.header is not None:
        return options.header
    columns = list(columns or table.columns)
    if options.asks_for_long and not any(table.first[j] for j in columns[:2]):
        return True  # pandas leaves the levels of an index unnamed.
    header = _is_header(table.sample[:, columns], [table.kinds[j] for j in columns], options)
    if header is None:
        raise InputError(
            f"Line {table.lines[0]} ({show_some([table.first[j] for j in table.columns], 4)}) "
            "could be a header or data. Pass header=True or header=False."
        )
    if table.ambiguous and not header:
        keep = ", or pass header=False to keep it" * (table.kinds[columns[0]] == "text")
        raise InputError(
            f"Line {table.ambiguous[0]} could be a title or a row. Delete it if it is a title, "
            f"fill it in if it is a header{keep}."
        )
    return header


def stand_out(edge: Edge, inner: Fields, least: int) -> bool:
    """Whether integers along an edge stand out from the lines of numbers that run beside it."""
    if len(edge) < 2 or not distinct(edge) or not all(map(is_integer, edge)):
        return False
    numbers = [s for s in set(inner.flat) if is_number(s)]
    if not (integers := [abs(int(s)) for s in numbers if is_integer(s)]):
        return bool(numbers)
    if counts_up(edge) and len(edge) >= least - 1:
        return not counts_up(inner[0], len(edge))
    if min(map(int, edge)) > 5 * max(*integers, 1):
        return True
    return len(edge) >= least and _rises(edge) and not _rises(inner[0])


def _is_header(sample: Fields, kinds: list[str], options: Options) -> bool | None:
    """A header is unlike the lines below it. None if the signs are mixed."""
    top, body = sample[0], sample[1:]
    corner, names, left = top[0], top[1:], body[:, 0]
    if not len(body):
        return all(kind_of(s) == "text" for s in (names if len(names) else top))
    unlike, rare, alike = _compare(top, body, kinds, options)
    if unlike and unlike + rare > alike:
        return True
    if counts_up(top):
        return _are_default_names(top, body, kinds)
    if not corner and len(names) and (counts_up(names) or (distinct(names) and _are_names(left))):
        return True
    labelled = kind_of(corner) == "text" and corner not in left and distinct(top)
    if (labelled and _are_years(names, body[:, 1:])) or _are_years(top, body):
        return True
    if labelled and heads_ids(corner) and (not alike or _are_names(left)):
        return True if all(is_integer(s) or not is_number(s) for s in names) else None
    if unlike:
        return True if labelled and all(map(is_integer, [*names, *left])) else None
    if not any(map(is_number, top)):
        if rare > alike and distinct(top) and not one_series(sample[:, 0]):
            return True
        return False if alike > rare else None
    if len(top) == 2 == alike or not corner:
        return None if not corner and distinct(names) and distinct(left) else False
    if labelled:
        return None if not one_series(sample[:, 0]) and stand_out(names, body[:, 1:], 3) else False
    return None if stand_out(top, body, 5) else False


def _compare(top: Edge, body: Fields, kinds: list[str], options: Options) -> tuple[int, int, int]:
    """How many fields are of another kind than their column, new to it, or at home in it."""
    unlike = rare = alike = 0
    gaps = set(map(str, options.missing))
    words = set(body[:, [kind == "text" for kind in kinds]].flat)
    for field, kind, below in zip(top, kinds, body.T, strict=True):
        if not (own := kind_of(field)) or field in gaps:
            alike += bool(field)
        elif kind in ("text", ""):
            # A name is new to a column of names whether or not it is a heading.
            alike += field in words or (own == "number" and not kind)
            rare += field not in words and own == "text" and len(set(below)) < len(below)
        else:
            unlike, alike = unlike + (own != kind), alike + (own == kind)
    return unlike, rare, alike


def _are_default_names(top: Edge, body: Fields, kinds: list[str]) -> bool | None:
    """Whether 0, 1, 2, ... is pandas' header rather than a line of values."""
    if counts_up(body[0], len(top)):
        return False
    if len(top) > 3 or set(kinds) != {"number"} or not _are_whole(body):
        return True
    return True if len(body) >= 20 and (len(top) == 3 or not set(top) <= set(body.flat)) else None


def _are_years(names: Edge, inner: Fields) -> bool:
    """Whether the numbers among the names are a run of years, above values that are not."""
    numeric = [is_number(name) for name in names]
    if not all(map(is_year, years := names[numeric])) or all(map(is_year, inner[0, numeric])):
        return False
    steps = np.diff(years.astype(int))
    steady = (steps > 0).all() or (steps < 0).all()
    return bool(steady and len(years) >= (3 if len(set(steps)) == 1 else 5))


def _are_whole(fields: Fields) -> bool:
    return all(is_integer(s) for s in set(fields.flat) if is_number(s))


def _are_names(edge: Edge) -> bool:
    return distinct(edge) and _are_whole(edge)


def _rises(edge: Edge) -> bool:
    return all(map(is_integer, edge)) and list(edge) == sorted(set(edge), key=int)
