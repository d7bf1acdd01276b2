"""Wide tables, with a field for each cell."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from coclust_ppl._data.convert import TEXT, show_some
from coclust_ppl._data.entries import are_dates, heads_ids, is_key
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.header import stand_out
from coclust_ppl._reading.names import is_whole, joined, numbered, read_names
from coclust_ppl._reading.options import Options, counted, left_out, plural
from coclust_ppl._reading.spelling import counts_up, distinct, is_code, is_number
from coclust_ppl._reading.table import FIELD, Table
from coclust_ppl._reading.totals import is_summary, wide_totals
from coclust_ppl._reading.values import as_numbers, read_values, too_varied
from coclust_ppl._util import warn
from coclust_ppl.models.errors import InputError

# Headings of text that describes the rows, however often it repeats.
_DESCRIPTION = re.compile(r"(?i)(.*[ _.-])?(description|taxonomy|lineage|symbol|text)s?")
# More words than a name has.
_SENTENCE = re.compile(r"(\S+ ){5}")


def read_wide(table: Table, header: bool, options: Options) -> tuple[Matrix, list[str]]:
    """The matrix, and notes on how it was read."""
    if options.absent == "zero":
        raise InputError(
            "absent='zero' is for long and sparse files, and this is read as a wide one, which "
            "lists every cell. Leave it out, or pass layout='long'."
        )
    labels = _label_columns(table, header, options)
    named = " and ".join(table.label(j, header) for j in labels)
    notes = [f"row names in column {named}" if labels else "no row names"]
    columns, every = table.without(labels).columns, "metadata" in options.keep
    if table.export and not every and (known := sorted({*table.export.metadata} & {*columns})):
        which = show_some([table.first[j] for j in known], 4)
        notes.append(left_out(f"the {plural('column', len(known))} {which}", "metadata"))
        columns = table.without([*labels, *known]).columns
    frame, said, _ = parsed = read_values(table, columns, header, options)
    notes += said
    if "decimal commas" in notes:
        options = replace(options, decimal=",")

    fields = _labels(table, labels, header)
    aside = {} if every else _not_variables(table, frame, header, options)
    if "totals" not in options.keep:
        frame = _without_totals(table, frame, fields, header, notes)
    if aside:
        frame = frame.drop(columns=list(aside), errors="ignore")
        notes.append(_set_aside(table, aside, header, options))
    sources = list(frame.columns)
    frame.columns = _column_names(table, sources, options, notes) if header else range(len(sources))
    if fields is not None:
        frame = _named_rows(table, frame, fields, header, options, notes)
        frame.index.name = (table.first[labels[0]] or None) if header and not labels[1:] else None
    elif gaps := [gap - header for gap in table.gaps if header <= gap <= len(frame) + header]:
        # Position is a row's only name, so a row with nothing observed must keep its place.
        frame = frame.reindex(np.insert(frame.index, gaps, -1)).reset_index(drop=True)
        notes.append(f"kept {counted(len(gaps), 'empty row')}")
    return parsed.spelt(Matrix.from_dense(frame), sources), notes


def _label_columns(table: Table, header: bool, options: Options) -> list[int]:
    """The columns that name the rows: the caller's, an export's, or one that plainly does."""
    lead = table.columns[0]
    if options.row is not None:
        return [table.locate(options.row, "row")]
    if options.index is not None:
        return [lead] * options.index
    if table.export is not None:
        labels = [j for j in table.export.labels if j in table.columns]
        return labels if len(labels) < 2 else _least(table, labels)
    declared = [table.locate(column, "categorical") for column in options.categorical]
    if len(table.columns) == 1 or len(table.sample) <= header:
        return []
    merges = options.duplicates != "error" or "repeats" in options.keep
    candidate = lead not in declared and _starts_with_names(table, header)
    if candidate and (merges or _is_distinct(table, lead, header)):
        return [lead]
    if header:
        later = [j for j in _later_names(table) if j not in declared]
        return [j for j in later if _is_distinct(table, j, header)][:1]
    if stand_out(table.sample[:, lead], table.sample[:, table.columns[1:]].T, 5):
        raise InputError(
            f"Column {lead} could hold the names of the rows or values. Pass index=True or "
            "index=False."
        )
    return []


def _starts_with_names(table: Table, header: bool) -> bool:
    """Whether the first column is unheaded, text of its own, or whole numbers that are ids."""
    lead, *rest = table.columns
    corner, fields = table.first[lead], table.sample[header:, lead]
    if (header and not corner) or (table.has_index and lead == 0):
        return True
    if any(map(is_code, fields)):
        return True
    if table.kinds[lead] == "text" or len(table.sample) == 1:
        return (header and heads_ids(corner)) or _has_own_words(table, lead, header)
    if not header or not all(is_whole(s) or not is_number(s) for s in fields):
        return False
    headings = [table.first[j] for j in rest]
    crossed = all(map(is_number, headings)) and not counts_up([corner, *headings])
    last = table.records[-1].split(FIELD)[lead]
    return heads_ids(corner) or crossed or (bool(last) and is_summary(last))


def _later_names(table: Table) -> list[int]:
    """The other columns that could name the rows: by heading, or as the only distinct text."""
    body = table.sample[1:]
    texts = [j for j in table.columns if table.kinds[j] == "text"]
    if len(body) < 2 or (len(texts) == len(table.columns) and len(body) < 4):
        return []
    found = [j for j in table.columns[1:] if heads_ids(table.first[j]) or not table.first[j]]
    found = [j for j in found if j in texts or (len(body) > 3 and _numbers_rows(table, j))]
    # In a few lines, one of several variables may be distinct by chance.
    if len(body) >= (4 if len(texts) == 1 else 10):
        fields = {j: pd.Series(body[:, j]) for j in texts if distinct(body[:, j])}
        names = [
            j
            for j, x in fields.items()
            if not (are_dates(x) or x.str.match(_SENTENCE).mean() > 0.5)
        ]
        found += names * (len(names) == 1 and _has_own_words(table, names[0], True))
    return found


def _has_own_words(table: Table, j: int, header: bool) -> bool:
    """Whether most of a column's fields are words that no other column has."""
    fields = table.sample[header:, j]
    others = set(table.sample[header:, [k for k in table.columns if k != j]].flat)
    return 2 * sum(s in others or is_number(s) for s in fields) <= len(fields)


def _numbers_rows(table: Table, j: int) -> bool:
    return is_key(table.first[j], pd.to_numeric(pd.Series(table.sample[1:, j]), "coerce"))


def _is_distinct(table: Table, j: int, header: bool) -> bool:
    """Whether a column has no gaps or repeats, other than on lines of totals."""
    if not distinct([s for s in table.sample[header:, j] if not is_summary(s)]):
        return False
    fields = table.fields(j, header)
    if fields.isna().any() or (fields[:-1] == "").any():
        return False
    return all(map(is_summary, fields[fields.duplicated()].unique()))


def _least(table: Table, labels: list[int]) -> list[int]:
    """The first of some columns that tells the rows apart, or else those that vary."""
    counts = {j: table.fields(j, True).nunique() for j in labels}
    alone = [j for j in labels if counts[j] == len(table.records) - 1]
    return alone[:1] or [j for j in labels if counts[j] > 1] or labels[:1]


def _not_variables(
    table: Table, frame: pd.DataFrame, header: bool, options: Options
) -> dict[int, str]:
    """The columns that cannot be clustered, each with what it holds."""
    declared = [table.locate(column, "categorical") for column in options.categorical]
    texts = [j for j, x in frame.dtypes.items() if x.kind == "O" and infer_dtype(frame[j]) in TEXT]
    mixed, found = len(texts) < frame.shape[1], {}
    # Where every column draws on one long list of words, each may seldom repeat.
    spread = (
        None if mixed else pd.concat([frame[j].drop_duplicates() for j in texts]).value_counts()
    )
    for j, dtype in frame.dtypes.items():
        heading = table.first[j] if header else None
        if j in declared:
            continue
        if dtype.kind not in "biuf" and are_dates(frame[j]):
            found[j] = "dates"
        elif j in texts and mixed and heading and _DESCRIPTION.fullmatch(heading):
            found[j] = "descriptions"
        elif j in texts and too_varied(frame[j]):
            if spread is None or (spread[frame[j].dropna().unique()] == 1).mean() > 0.5:
                found[j] = "ids or free text"
        elif heading == "" and j == table.columns[0] and options.index is None:
            found[j] = "an index that repeats"
        elif heading and heads_ids(heading) and len(frame) > 4 and is_key(heading, frame[j]):
            found[j] = "ids"
    if len(found) == frame.shape[1]:
        raise InputError("Every column holds dates, ids or free text, and none is left to cluster.")
    return found


def _set_aside(table: Table, aside: dict[int, str], header: bool, options: Options) -> str:
    """Warn of these columns, and give the note on them."""
    which = ", ".join(f"{table.label(j, header)} ({what})" for j, what in aside.items())
    ignore = options.plus("ignore", [table.label(j, header) for j in aside])
    advice = f"Pass {ignore} to do so without a warning."
    lead = table.columns[0]
    if aside.get(lead, "dates") != "dates" and options.index is None and not table.export:
        gaps = (fields := table.fields(lead, header)).isna().any() or (fields == "").any()
        fix = "fill in its gaps" if gaps else "keep='repeats' numbers its repeats"
        advice += f" If the first column names the rows, {fix}."
    warn(f"Left out the {plural('column', len(aside))} {which}. {advice}")
    return f"left out the {plural('column', len(aside))} {which}"


def _without_totals(
    table: Table, frame: pd.DataFrame, fields: pd.Series | None, header: bool, notes: list[str]
) -> pd.DataFrame:
    """It adds to ``notes``."""
    names = [] if fields is None else list(fields)
    if fields is None and frame.dtypes.iloc[0].kind == "O":
        # A variable's label marks only the last line as a total: others may be one of its levels.
        first = frame.iloc[:, 0]
        if first.isin(first.iloc[-1:]).sum() == 1:
            names = [*[None] * (len(frame) - 1), first.iloc[-1]]
    values, headings = as_numbers(frame), [table.first[j] for j in frame.columns] * header
    rows, row_notes = wide_totals(names, values, "row")
    cols, col_notes = wide_totals(headings, values.T, "column")
    notes += row_notes + col_notes
    return frame.drop(index=rows, columns=frame.columns[cols]) if rows or cols else frame


def _named_rows(
    table: Table,
    frame: pd.DataFrame,
    fields: pd.Series,
    header: bool,
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    """It adds to ``notes``."""
    names, said = table.names(fields[frame.index], header, "row", options)
    lines = np.asarray(table.lines)[frame.index + header]
    frame.index = names
    notes += said
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    if names.has_duplicates and options.duplicates in ("last", *("sum", "mean") * numeric):
        frame = _merge_rows(frame, options.duplicates, notes)
    fix = f"pass keep='repeats' to number them or duplicates={'mean' if numeric else 'last'!r}"
    frame.index = _distinct(frame.index, "row", "line", lines, f"{fix} to merge them", options)
    if " " in str(last := frame.index[-1]) and frame.iloc[-1].isna().all():
        notes.append(f"kept the empty last row {last!r}")  # It could be a note.
    return frame


def _labels(table: Table, labels: list[int], header: bool) -> pd.Series | None:
    """The rows' names as the file spells them."""
    parts = [table.fields(j, header) for j in labels]
    if len(parts) < 2:
        return parts[0] if parts else None
    return pd.Series(map(joined, zip(*parts, strict=True)), dtype=object, name=labels[0])


def _column_names(table: Table, columns: list[int], options: Options, notes: list[str]) -> pd.Index:
    """The header's names for these columns. It adds to ``notes``."""
    if table.frame is None:
        spelt = [table.first[j] for j in columns]
        names, said = read_names(spelt, "column", options, table.has_commas(options))
        notes += said
    else:
        names = pd.Index(list(table.frame.columns[columns]))
    fix = "pass keep='repeats' to number them"
    return _distinct(names, "column", "position", columns, fix, options)


def _merge_rows(frame: pd.DataFrame, how: str, notes: list[str]) -> pd.DataFrame:
    groups = frame.groupby(level=0, sort=False)
    merged = groups.sum(min_count=1) if how == "sum" else getattr(groups, how)()
    notes.append(f"merged {counted(len(frame) - len(merged), 'repeated row')} by their {how}")
    return merged


def _distinct(
    names: pd.Index,
    axis: str,
    unit: str,
    positions: Sequence[int] | np.ndarray,
    fix: str,
    options: Options,
) -> pd.Index:
    """Checked here because only the file knows where the names stand."""
    seen: dict[str, int] = {}
    for name, position in zip(map(str, names), positions, strict=False):
        if not name:
            raise InputError(
                f"The {axis} at {unit} {position} has no name. Name it"
                + (
                    f", or pass {options.plus('ignore', [str(position)])}."
                    if axis == "column"
                    else "."
                )
            )
        if seen.setdefault(name, position) != position and "repeats" not in options.keep:
            raise InputError(
                f"The {axis} name {name!r} appears more than once, at {unit}s {seen[name]} and "
                f"{position}. Rename one, or {fix}."
            )
    return names if len(seen) == len(names) else numbered(names)
