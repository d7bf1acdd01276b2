"""A sheet of an Excel or OpenDocument workbook, as the table that its cells would make as text."""

import datetime
import functools
import io
import re
import zipfile
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from coclust_ppl._data.convert import show_some
from coclust_ppl._reading.files import choose, parsing
from coclust_ppl._reading.formats.sheets import Survey, survey_ods, survey_xlsx
from coclust_ppl._reading.formats.text import tabulate
from coclust_ppl._reading.options import Options, counted
from coclust_ppl._reading.packing import File, stored
from coclust_ppl._reading.spelling import split_unit
from coclust_ppl._reading.table import FIELD, RECORD, Table
from coclust_ppl._reading.values import decimal_mark
from coclust_ppl.models.errors import InputError

_CONTROLS = dict.fromkeys(map(ord, f"\0{FIELD}{RECORD}"), " ") | {ord("\r"): None}
# Sheets that describe the data, as the World Bank's do.
_ABOUT = re.compile(r"(?i)metadata( - .*)?|.* - metadata|read ?me|notes|about|contents|legend")


class Sheet(NamedTuple):
    """A sheet's cells, and what else its file shows of them."""

    rows: list[list[Any]]
    survey: Survey


def is_xlsx(names: list[str]) -> bool:
    """Whether a zip archive with these files is an Office document."""
    return "[Content_Types].xml" in names


def is_ods(names: list[str]) -> bool:
    """Whether a zip archive with these files is an OpenDocument."""
    return {"mimetype", "content.xml"} <= set(names)


def read_workbook(file: File, options: Options) -> Table:
    """The sheet that was asked for, or the only one that holds anything."""
    with parsing("excel"):
        name, (rows, survey), kind, others = _chosen(file, options)
    survey.check_formulas()
    # Numbers that are stored as text have a decimal mark of their own, which all are then given.
    texts = (split_unit(cell.strip())[0] for row in rows for cell in row if isinstance(cell, str))
    mark = options.decimal or decimal_mark(
        dict.fromkeys(texts), True, lambda text: f"the text {text!r} in sheet {name!r}"
    )
    lines = ((n, [_spelt(cell, mark) for cell in row]) for n, row in enumerate(rows, 1))
    table = tabulate(lines, "", f"{kind} sheet {name!r}", options)
    if survey.n_errors:
        table.notes.append(f"{counted(survey.n_errors, 'error cell')} as missing")
    table.notes.extend([f"ignored the sheets {show_some(others)} (see sheet=)"] * bool(others))
    return replace(table, decimal=mark)


def _chosen(file: File, options: Options) -> tuple[str, Sheet, str, list[str]]:
    """A sheet's name and content, the kind of workbook, and the other sheets that hold anything."""
    import python_calamine as calamine

    data = stored(file) if file.data[:2] == b"PK" else file.data
    archive = zipfile.ZipFile(io.BytesIO(data)) if file.data[:2] == b"PK" else None
    if archive and "xl/workbook.bin" in archive.namelist():
        raise InputError("This is a binary workbook, xlsb. Save it as xlsx or CSV.")
    # An OpenDocument's sheets are all loaded when it is opened.
    surveys = survey_ods(archive) if archive and is_ods(archive.namelist()) else {}
    for name, survey in surveys.items():
        survey.check_size(name, file.on_disk)

    @functools.cache
    def sheet(name: str) -> Sheet:
        survey = surveys.get(name) or (survey_xlsx(archive, name) if archive else Survey())
        survey.check_size(name, file.on_disk)
        cells = book.get_sheet_by_name(name, load_merged_cells=False)
        return Sheet(cells.to_python(skip_empty_area=False), survey)

    with closing(calamine.load_workbook(io.BytesIO(data))) as book:
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        given, likely, filled = options.sheet, names, []
        if isinstance(given, int) and 0 <= given < len(names):
            given = names[given]
        if given is None and len(names) > 1:
            filled = [x for x in names if any(c != "" for row in sheet(x).rows for c in row)]
            likely = [name for name in filled if not _ABOUT.fullmatch(name)] or filled or names[:1]
        name = choose("sheet", given, names, likely)  # type: ignore[arg-type]
        kind = "OpenDocument" if surveys else "Excel"
        return name, sheet(name), kind, [other for other in filled if other != name]


def _spelt(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell).replace(".", mark)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return cell.translate(_CONTROLS).strip() if isinstance(cell, str) else str(cell)
