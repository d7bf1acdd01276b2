"""Telling a list of entries from a wide table: one rule for files and for DataFrames."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coclust_ppl._data.convert import TEXT, show_some
from coclust_ppl._util import warn
from coclust_ppl.models.errors import InputError

ROLES = "row", "col", "value"
# Beyond this, headings such as "user" and "movie" are likelier to be the words of a vocabulary.
MOST_COLUMNS = 12
# Fewer lines show nothing of how their values are spread, and fewer values may be a scale.
_FEW = 12

_KEY = r"(?i:(.*[ _.-])?id|id_ref|index|unnamed: 0|rownames)|.*[a-z]I[dD]"
_KEY_HEADING = re.compile(_KEY)
_ID_HEADING = re.compile(
    r"(?i:(row|col|column|user|item|movie|film|customer|product|doc|document|term|word|gene|orf"
    r"|sample|condition|voter|bill|subject|person|joke|source|target|name|isbn|asin"
    rf"|respondent|participant|patient|student)s?([ _.-]?(id|name))?|ids)|{_KEY}"
)
_VALUE_HEADING = re.compile(
    r"(?i)(.*[ _-](?=rating))?(value|val|rating|score|count|weight|vote|expression)s?"
)
_DATE = re.compile(
    r"(?i)([0-9]{4}([-/.])[01]?[0-9]\2[0-3]?[0-9]"
    r"|[0-3]?[0-9]([-/])([0-3]?[0-9]|[a-z]{3})\3[0-9]{2,4}|[0-3]?[0-9]\.[01]?[0-9]\.[0-9]{4})"
    r"([ T][0-9]{1,2}:[0-9]{2}.*)?"
)


def heads_ids(heading: str) -> bool:
    """Whether it is a usual heading for a column of names, such as ``user`` or ``store_id``."""
    return bool(_ID_HEADING.fullmatch(heading))


def heads_values(heading: str) -> bool:
    """Whether it is a usual heading for a column of values, such as ``rating``."""
    return bool(_VALUE_HEADING.fullmatch(heading))


def is_key(heading: str, column: pd.Series) -> bool:
    """Whether it has a heading such as ``id``, and whole numbers that never repeat."""
    return bool(_KEY_HEADING.fullmatch(heading)) and _is_whole(column) and column.is_unique


def are_dates(column: pd.Series) -> bool:
    """Whether it holds dates or times, typed or written out."""
    if (given := column.dropna()).empty:
        return False
    if (kind := infer_dtype(given)) in TEXT:
        return all(isinstance(x, str) and _DATE.fullmatch(x) for x in given.unique())
    return kind.startswith(("date", "time", "period"))


def could_be_ids(column: pd.Series) -> bool:
    """Whether it holds text, dates or whole numbers, and not the answers to a yes-no question."""
    if (given := column.dropna()).dtype.kind in "iuf":
        return _is_whole(given)
    return not {str(x).lower() for x in given.iloc[:100]} <= {"yes", "no", "true", "false"}


def whole_ids(names: pd.Series) -> pd.Series:
    """Ids that became floats, as one missing value makes them, as integers again."""
    whole = names.dtype.kind == "f" and _is_whole(names) and names.abs().max() < 2**53
    return names.astype("int64") if whole else names


def id_columns(headings: Sequence[str]) -> list[int]:
    """The two columns whose headings say that they hold ids, or none."""
    found = [j for j, heading in enumerate(headings) if heads_ids(heading)]
    if len(found) > 2 and headings[found[0]].lower() in ("id", "index", "unnamed: 0", "rownames"):
        found = found[1:]  # It numbers the lines.
    if [headings[j].lower() for j in found] == ["col", "row"]:
        return found[::-1]
    return found[:2] if len(found) > 1 else []


def other_columns(frame: pd.DataFrame, headings: Sequence[str], taken: Sequence[int]) -> list[int]:
    """The rest of a list's columns, without those that only number or date its lines."""

    def is_data(heading: str, column: pd.Series) -> bool:
        if heads_values(heading):
            return True
        timed = heading.lower() == "timestamp" or are_dates(column) or _are_unix_times(column)
        return not (timed or is_key(heading, column) or column.isna().all())

    rest = [j for j in range(frame.shape[1]) if j not in taken]
    return [j for j in rest if is_data(headings[j], frame.iloc[:, j])] or rest[:1]


def value_columns(headings: Sequence[str], others: list[int]) -> list[int]:
    """Those of a list's ``others`` that could hold its values."""
    return [j for j in others if heads_values(headings[j])] or others


def warn_unused(labels: Sequence[object], fix: str) -> None:
    """Name the columns of data that a list of entries has besides its values."""
    if labels:
        warn(
            "The table is read as a list of entries, which has one column of values, so this "
            f"leaves out {show_some(labels, MOST_COLUMNS)}. {fix}"
        )


def find_entries(frame: pd.DataFrame, headings: Sequence[str], bare: bool) -> list[int] | None:
    """The columns of row names, column names and values; none if it is wide; None if unclear.

    A heading may be empty. ``bare`` is a file without a header, which has no presumption of
    being wide.
    """
    lower = [heading.lower() for heading in headings]
    if set(ROLES) <= set(lower):
        return [lower.index(role) for role in ROLES]
    if not 2 <= frame.shape[1] <= MOST_COLUMNS or frame.empty:
        return []
    ids = id_columns(headings) or [0, 1]
    pairs = frame.iloc[:, ids]
    if not all(could_be_ids(column) for _, column in pairs.items()):
        return []
    others = other_columns(frame, headings, ids)
    if id_columns(headings):
        return _by_headings(pairs, ids, others, value_columns(headings, others))
    if (any(headings) and len(others) > 1) or pairs.isna().mean(axis=None) > 0.1:
        return []
    return _by_content(frame, others, bare)


def entry_positions(frame: pd.DataFrame) -> list[int]:
    """Where a DataFrame has its row names, column names and values; nowhere if it is wide."""
    labels = list(frame.columns) if frame.columns.nlevels == 1 else []
    if set(ROLES) <= set(labels):
        return [labels.index(role) for role in ROLES]
    if len(labels) < 3 or frame.index.dtype.kind != "i":
        return []
    headings = [label if isinstance(label, str) else "" for label in labels]
    if (found := find_entries(frame, headings, bare=False)) is None:
        raise InputError(
            f"The DataFrame with columns {show_some(labels, 4)} looks like a list of entries. Use "
            "read(frame, row=..., col=..., value=...) or Matrix.from_entries if it is, or "
            "Matrix.from_dense(frame) if each of its columns is a column of the matrix."
        )
    if found:
        unused = [labels[j] for j in other_columns(frame, headings, found[:2]) if j != found[2]]
        warn_unused(unused, "Drop them, or use Matrix.from_dense(frame) to keep every column.")
    return found


def _by_headings(
    pairs: pd.DataFrame, ids: list[int], others: list[int], values: list[int]
) -> list[int] | None:
    """Two columns have the headings of ids."""
    n, (n_rows, n_cols) = len(pairs), pairs.nunique()
    repeat, many = _repeat(pairs), min(n_rows, n_cols) >= _FEW
    repeated_pairs = pairs.duplicated().mean()
    if n >= _FEW and max(n_rows, n_cols) < _FEW and repeated_pairs > 0.5:
        return []  # Two scales, or the counts of two words.
    if len(others) < 2:
        # One line for each row, beside a label such as its group, is a table.
        if n_rows == n >= _FEW and 1 < n_cols < _FEW:
            return []
        return [*ids, *others] if others else None
    if repeat and len(values) == 1 and (many or repeated_pairs < 0.2):
        return [*ids, *values]
    return None if repeat and many and max(ids) < 3 else []


def _by_content(frame: pd.DataFrame, others: list[int], bare: bool) -> list[int] | None:
    """The first two columns could be ids, and no heading says so."""
    pairs, (n, width) = frame.iloc[:, :2], frame.shape
    rows, cols = (column for _, column in pairs.items())
    texts = [dtype.kind not in "iuf" for dtype in pairs.dtypes]
    repeat, repeated_pairs = _repeat(pairs) and n > 1, pairs.duplicated().mean()
    if texts[1] and others and cols.isin(frame.iloc[:, others[0]]).any():
        return []  # One set of categories throughout.
    if width > 4 and len(others) > 1:
        return None if _avoids_repeats(pairs, 20) else []
    distinct = repeat and not repeated_pairs
    timed = width == 4 and others == [2] and (bare or distinct)
    # Text is likelier to be ids than numbers are, so it needs less evidence.
    if timed or (distinct and all(texts)) or _avoids_repeats(pairs, 2 if any(texts) else 5):
        return [0, 1, others[0]] if len(others) == 1 or (bare and others) else None
    if bare:
        named = texts[0] and rows.is_unique and not texts[1]
        scales = repeated_pairs > 0.5 or pairs.isin([0, 1]).all(axis=None)
        return [] if named or scales else None
    if len(others) > 1 or not repeat:
        return []
    unclear = (distinct and (n < _FEW or any(texts))) or _avoids_repeats(pairs, 2)
    return None if unclear or (_look_like_ids(rows) and _look_like_ids(cols)) else []


def _is_whole(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind in "iu" or (kind == "f" and bool((column % 1 == 0).fillna(False).all()))


def _repeat(pairs: pd.DataFrame) -> bool:
    """Whether ids repeat on both axes, or all the entries are of one row."""
    n_rows, n_cols = pairs.nunique()
    return max(n_rows, n_cols) < len(pairs) or n_rows == 1


def _are_unix_times(column: pd.Series) -> bool:
    """Whether all could be times since 1990, in seconds or milliseconds."""
    if not _is_whole(column):
        return False
    return bool((column.between(6.3e8, 4e9) | column.between(6.3e11, 4e12)).all())


def _look_like_ids(column: pd.Series) -> bool:
    """Many names; or many numbers that are in order, long, or count up from 0, 1 or 101."""
    if (n := column.nunique()) < _FEW or column.dtype.kind not in "iuf":
        return n >= _FEW
    low, high = column.min(), column.max()
    counts_up = low % 100 <= 1 and n > 0.8 * (high - low)
    return low >= 0 and bool(counts_up or high >= 1000 or column.is_monotonic_increasing)


def _avoids_repeats(pairs: pd.DataFrame, least: int) -> bool:
    """Whether chance would repeat ``least`` pairs or more, and the list repeats almost none."""

    def n_repeats(*columns: np.ndarray) -> float:
        counts = pd.DataFrame(np.column_stack(columns)).value_counts()
        return float((counts * (counts - 1) // 2).sum())

    rows, cols = (column.factorize()[0] for _, column in pairs.items())
    expected = n_repeats(rows) * n_repeats(cols) / max(len(rows) * (len(rows) - 1) / 2, 1)
    return expected >= least and n_repeats(rows, cols) <= expected / 20
