"""Telling a list of entries (long) from a grid of values (wide)."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from coclust_ppl._reading import spelling
from coclust_ppl._reading.long import entry_columns, id_columns
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import is_integer, is_number, is_word, mostly_words
from coclust_ppl._reading.table import Fields, Table
from coclust_ppl.models.errors import InputError


def choose_layout(table: Table, options: Options) -> str:
    """``"long"`` or ``"wide"``, from the options or else from the file."""
    if options.layout is not None:
        return options.layout
    if options.given(("row", "col", "value", "pairs")):
        return "long"
    if options.header is not False and id_columns(table):
        return "long"
    if options.index is not None:
        return "wide"
    columns = entry_columns(table, options)
    indexed = columns != table.columns
    if len(columns) < 2 + indexed:
        return "wide"
    layout = _by_content(table.sample[:, columns], options)
    if layout is None and not indexed:
        raise InputError(
            "The file could be a list of entries (row, column and value on each line) or a "
            f"matrix with {len(columns)} columns. Pass layout='long' or layout='wide'."
        )
    return layout or "wide"


def _by_content(sample: Fields, options: Options) -> str | None:
    """The layout that the first two columns suggest, or None if either is plausible."""
    width = sample.shape[1]
    top, below = sample[0], sample[1:]
    if not len(below):
        return None if width in (3, 4) and all(map(is_integer, top[:2])) else "wide"
    headed = options.header
    if headed is None:
        headed = spelling.counts_up(top) or (all(map(is_word, top)) and not (below == top).any())
    body = below if headed else sample
    if headed and width > 2 and spelling.one_series(top[1:]) and is_word(top[1]):
        return "wide"
    if spelling.heads_ids(top[0]) and top[0] not in below and all(map(is_number, top[1:])):
        return "wide"
    ids = body[:, :2]
    if width == 4 and _are_times(body[:, 3]) and not _are_times(body[:, 2]):
        return "long" if all(map(str.isdecimal, ids.flat)) else None
    absent = np.isin(ids, ["", *(code for code in options.missing if isinstance(code, str))])
    if absent.mean() > 0.1:
        return "wide"
    rows, cols = mostly_words(ids[:, 0]), mostly_words(ids[:, 1])
    numbers = {s for j in (0, 1) if not (rows, cols)[j] for s in ids[:, j] if is_number(s)}
    if not all(map(str.isdecimal, numbers)):
        # np.savetxt writes whole ids as floats, so only the pattern of pairs gives them away.
        whole = (_floats(list(numbers)) % 1 == 0).all()
        return None if whole and _avoids_repeats(ids, 5 if width in (3, 4) else 20) else "wide"
    if options.duplicates != "error" and width in (3, 4) and _n_repeats(ids):
        return "long"
    if rows or cols:
        return _with_text(body, cols)
    if width > 4:
        return None if _avoids_repeats(ids, 20) else "wide"
    return _with_integers(body, all(map(is_word, top)) and headed)


def _with_text(body: Fields, text_cols: bool) -> str | None:
    """The layout when one of the first two columns holds words."""
    width, n_rows = body.shape[1], len(set(body[:, 0]))
    if width == 2:
        return "wide" if n_rows == len(body) or set(body[:, 0]) <= set(body[:, 1]) else None
    if text_cols and not mostly_words(body[:, 2]):
        return "long" if width == 3 or n_rows < len(body) else None
    if n_rows == len(body):
        return "wide"
    if text_cols and (set(body[:, 1]) & set(body[:, 2:].flat)) - {""}:
        return "wide"  # One set of categories throughout.
    if width > 4:
        return None if _avoids_repeats(body[:, :2], 20) else "wide"
    # A wide table with one name repeated by mistake must not pass for long.
    clear = len(body) - n_rows > 1 and _n_repeats(body[:, :2]) == 0
    return "long" if clear else None


def _with_integers(body: Fields, headed: bool) -> str | None:
    """The layout of at most four columns, of which the first two hold whole numbers."""
    ids, width = body[:, :2], body.shape[1]
    if width > 2 and _avoids_repeats(ids, 5):
        return "long"
    if headed and spelling.distinct(ids[:, 0]):
        return "wide"
    scales = [set(column) - set(spelling.MISSING) for column in body.T]
    scale = set().union(*scales)
    if scale <= {"0", "1"}:
        return "wide"
    shared = all(2 * len(own) > len(scale) for own in scales)
    return "wide" if shared and width > 2 and pd.DataFrame(ids).duplicated().mean() > 0.5 else None


def _avoids_repeats(ids: Fields, least: int) -> bool:
    """Whether chance would repeat ``least`` pairs or more, and the file repeats almost none."""
    n = len(ids)
    expected = _n_repeats(ids[:, :1]) * _n_repeats(ids[:, 1:]) / max(n * (n - 1) / 2, 1)
    return expected >= least and _n_repeats(ids) <= expected / 20


def _n_repeats(fields: Fields) -> int:
    """How many pairs of lines are equal."""
    counts = pd.DataFrame(fields).value_counts()
    return int((counts * (counts - 1) // 2).sum())


def _are_times(fields: Iterable[str]) -> bool:
    """Whether all could be Unix times since 1990, in seconds or milliseconds."""
    times = _floats(fields)
    return bool((times.between(6.3e8, 4e9) | times.between(6.3e11, 4e12)).all())


def _floats(fields: Iterable[str]) -> pd.Series:
    return pd.to_numeric(pd.Series(fields, dtype=object), errors="coerce").astype(float)
