"""From text to a rectangular table: the separator, quotes and ragged lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from coclust_ppl._reading.files import text_of, utf8
from coclust_ppl._reading.formats.exports import Export, geo, recognise
from coclust_ppl._reading.formats.margins import (
    NOTE,
    Line,
    filled,
    merge_headers,
    split_titles,
    widths,
    without_footer,
)
from coclust_ppl._reading.options import Options, counted, left_out, on_lines
from coclust_ppl._reading.packing import File
from coclust_ppl._reading.spelling import FORMULA
from coclust_ppl._reading.table import FIELD, RECORD, Table
from coclust_ppl.models.errors import InputError

# In order of precedence: a comma is the likeliest to be part of a field.
_SEPARATORS = {"\t": "tab", "::": "'::'", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
_HEAD = 200
_GUARD = re.compile(rf"(?<![^\s,;|\"])'{FORMULA.pattern}")
_GEO = re.compile(
    r'(?i)[\s",;|]*+(?:!(?:series|sample)_[a-z_]++["\s,;|]'
    r"|\^(?:database|dataset|series|sample|platform) ?=)"
)
_GEO_MARK = re.compile(rb'(?im)^[ \t",;|]*+!(?:series_matrix|dataset)_table_(begin|end)\b.*')
_GEO_RECORD = re.compile(rb"(?im)^\^(?:series|sample|platform) ?=")
_GEO_TITLES = re.compile(rb'(?im)^"?!sample_title\b.*')
# Whole quoted fields, whose own quotes are doubled or else have a backslash.
_DOUBLED, _ESCAPED = (
    re.compile(rf'(?<![^\s,;|:])"(?:{inside})*+"(?![^\s,;|:])')
    for inside in ('[^"]|""', r'[^"\\]|\\.')
)


def read_text(file: File, options: Options) -> Table:
    """The table in delimited text, without what stands above and below it."""
    text = text_of(file, options)
    if escaped := _has_escapes(text):
        text = re.sub(r'\\(["\\])', lambda match: match[1].replace('"', '""'), text)
    sep, lines = split(text, options.sep)
    notes = []
    if "spelling" not in options.keep and "'" in text and _GUARD.search(text):
        lines = ((number, list(map(_unguarded, fields))) for number, fields in lines)
        notes.append(left_out("any apostrophe that guards a formula", "spelling"))
    del text
    table = tabulate(lines, sep, _kind(sep), options)
    table.notes.extend(["quotes escaped by backslashes"] * escaped + notes)
    return table


def is_geo(head: str, options: Options) -> object:
    """Whether the text starts as a GEO series matrix or data set does."""
    return _GEO.match(head)


def read_geo(file: File, options: Options) -> Table:
    """The table between GEO's markers."""
    data = utf8(file, options)
    marks = list(_GEO_MARK.finditer(data))
    if not marks and _GEO_RECORD.search(data):
        raise InputError(
            "This is a GEO SOFT file of a series, sample or platform, which holds no matrix. "
            "Download the series' series_matrix file."
        )
    if [mark[1].lower() for mark in marks] != [b"begin", b"end"]:
        raise InputError(
            "A GEO file needs one table, between lines such as !series_matrix_table_begin and "
            "!series_matrix_table_end. Check that it was downloaded in full."
        )
    n_above = data.count(b"\n", 0, marks[0].end())
    text = "\n" * n_above + data[marks[0].end() : marks[1].start()].decode()
    sep, lines = split(text, options.sep)
    head = list(islice((line for line in lines if any(line[1])), 2))
    if len(head) < 2:
        raise InputError(
            "The GEO table is empty, as it is for most sequencing studies. Read one of the "
            "series' supplementary files."
        )
    above = []
    if "headers" in options.keep and (titles := _GEO_TITLES.search(data, 0, marks[0].start())):
        above = [next(split(titles[0].decode(), sep)[1])]
    table = tabulate(chain(head, lines), sep, _kind(sep), options, geo(head[0], above))
    skipped = left_out(f"the descriptions on {on_lines(range(1, n_above + 2))}", "headers")
    return replace(table, notes=[*table.notes, skipped])


def split(text: str, sep: str | None) -> tuple[str, Iterator[Line]]:
    """The separator, and each line's fields."""
    if any(control in text for control in f"\0\x1d{RECORD}{FIELD}"):
        raise InputError(
            "The file holds binary data in a format that read does not know. "
            "Save it as CSV, or pass encoding= if it is text."
        )
    lines = text.split("\n")
    sep = sep or _separator(lines)
    return sep, _parse(lines, sep)


def tabulate(
    lines: Iterable[Line], sep: str, kind: str, options: Options, export: Export | None = None
) -> Table:
    """The table in lines of fields. ``kind`` says where they came from."""
    rest = (line for line in lines if line[1])
    head = list(islice(rest, _HEAD))
    if not any(any(fields) for _, fields in head):
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    if export is None and options.format is None and options.header is not False:
        export = recognise(head)
    if export is not None:
        titles, head, said = export.split(head, options)
        usual = needed = filled(head[0][1])
        headed = True
    else:
        usual, needed = widths(head)
        titles, head = split_titles(head, usual, needed, options.header)
        head, said = merge_headers(head, needed, options)
        headed = bool(said)
    notes = [kind if export is None else f"{export.name}, {kind}"]
    if skipped := [number for number, fields in titles if any(fields)]:
        notes.append(f"skipped the title on {on_lines(skipped)}")
    notes += said
    body: Iterable[Line] = chain(head, rest)
    if export is None or export.n_rows is None:
        body = without_footer(body, needed, usual, options, notes)

    records: list[str] = []
    numbers, gaps, margin, width, shortest = [], [], usual, 0, (usual, 0)
    for number, fields in body:
        if not any(fields):
            gaps.append(len(records))
            continue
        reach = len(fields) if fields[-1] else filled(fields)
        if reach > usual:
            raise _ragged(number, len(fields), usual, sep)
        if len(fields) < shortest[0]:
            shortest = len(fields), number
        if margin:
            margin = min(margin, next(i for i, field in enumerate(fields) if field))
        width = max(width, reach)
        records.append(FIELD.join(fields))
        numbers.append(number)
    if shortest[0] < width:
        raise _ragged(shortest[1], shortest[0], usual, sep)
    if margin or width < usual:
        notes.append("skipped empty columns at the edge")
    ambiguous = [n for n, fields in titles[-1:] if any(fields) and len(fields) == usual > 1]
    title = "\n".join(" ".join(fields) for _, fields in titles)
    columns = list(range(margin, width))
    table = Table(records, numbers, columns, gaps, sep, notes, ambiguous, title=title)
    return replace(table, headed=headed) if export is None else export.describe(table, options)


def _unguarded(field: str) -> str:
    """Text without the apostrophe that keeps a spreadsheet from running it. Quotes stay."""
    guarded = field[:1] == "'" != field[-1] and FORMULA.match(field)
    return field[1:].strip() if guarded else field


def _kind(sep: str) -> str:
    return f"{_SEPARATORS.get(sep, repr(sep))}-separated"


def _has_escapes(text: str) -> bool:
    """Whether backslashes before quotes make sense only as escapes, as MySQL writes them."""
    if '\\"' not in text:
        return False
    lines = [line for line in text.split("\n") if '\\"' in line]
    doubled, escaped = (
        sum('"' not in quoted.sub("", line) for line in lines) for quoted in (_DOUBLED, _ESCAPED)
    )
    return doubled < escaped == len(lines)


def _separator(lines: list[str]) -> str:
    """The mark that is on the most lines, outside quotes; spaces if none is on half of them."""
    top = list(islice((s for s in lines if s.strip() and not s.startswith("# ")), _HEAD))
    head = "\n".join(top[:1] + [s for s in top[1:] if not NOTE.match(s)])
    head = re.sub(r'(?<![^\s,;|:])"(?:[^"]|"")*"', "x", head)
    sample = re.sub(r"(?<=[,;|])[ \t]+|[ \t](?=[,;|])(?![,;|][0-9]+\t)", "", head).split("\n")
    found = {sep: sum(sep in line for line in sample) for sep in _SEPARATORS if sep != " "}
    best = max(found, key=found.__getitem__)
    if found[best] < len(sample) and all("\t" in line for line in head.split("\n")):
        return "\t"
    return best if 2 * found[best] >= len(sample) else " "


def _parse(lines: list[str], sep: str) -> Iterator[Line]:
    """Trimmed fields, and none for a blank line."""
    source: Iterator[str] = (line + "\n" for line in lines)
    if sep == " ":
        source = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif len(sep) > 1:  # csv takes one character.
        source = (line.replace(sep, "\x1d") for line in source)
    delimiter = sep if len(sep) == 1 else "\x1d"
    reader, number = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for fields in reader:
            if reader.line_num > number:
                # A stray quote would swallow the lines below it; strict parsing notices.
                span = "\n".join(lines[number - 1 : reader.line_num]).replace(sep, delimiter)
                next(csv.reader([span], delimiter=delimiter, skipinitialspace=True, strict=True))
            if len(sep) > 1:
                fields = [field.replace(delimiter, sep) for field in fields]
            blank = len(fields) == 1 and not lines[number - 1].strip()
            yield number, [] if blank else list(map(str.strip, fields))
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {number} opens a quote that is never closed, or has a field of enormous "
            "length. Close or remove the quote, or pass sep=."
        ) from None


def _ragged(number: int, found: int, usual: int, sep: str) -> InputError:
    return InputError(
        f"Line {number} has {counted(found, 'field')}, but the table has {usual}. Fill in "
        f"or delete that line, quote any field that holds {sep!r}, or pass sep= if {sep!r} is not "
        "the separator."
    )
