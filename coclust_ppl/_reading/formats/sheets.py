"""What the XML of a workbook's sheets shows and calamine does not.

calamine allocates the rectangle that a sheet spans, and ends the process if it cannot. It gives an
error, and a formula that was never worked out, as an empty cell.
"""

import functools
import posixpath
import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

from coclust_ppl._data.limits import check_expansion, check_limit
from coclust_ppl.models.errors import InputError


@dataclass
class Survey:
    """One sheet: the rectangle that it spans, its error cells, and any formula without a result."""

    n_rows: int = 0
    n_cols: int = 0
    n_errors: int = 0
    unworked: str | None = None

    def reach(self, row: int, col: int) -> None:
        self.n_rows, self.n_cols = max(self.n_rows, row), max(self.n_cols, col)

    def check_size(self, name: str, on_disk: int) -> None:
        what = (
            f"Sheet {name!r}, which reaches row {self.n_rows:,} and column {self.n_cols:,} (delete "
            "any stray cell there),"
        )
        size = self.n_rows * self.n_cols
        check_limit("COCLUST_MAX_CELLS", size, f"{what} spans {size:,} cells")
        check_expansion(32 * size, on_disk, what)

    def check_formulas(self) -> None:
        if self.unworked is not None:
            raise InputError(
                f"{self.unworked} holds a formula that was never worked out. Open the file in a "
                "spreadsheet program and save it again."
            )


def survey_xlsx(archive: zipfile.ZipFile, name: str) -> Survey:
    """The sheet of this name."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    found, row, results = Survey(), 0, dict[str, str]()
    with archive.open(posixpath.normpath(posixpath.join("/xl", target))[1:]) as stream:
        for _, line in ElementTree.iterparse(stream):
            if _tag(line) != "row":
                continue
            row, col = int(line.get("r", row + 1)), 0
            for cell in line:
                letters = (place := cell.get("r", "")).rstrip("0123456789")
                col = _column_number(letters) if place else col + 1
                if not len(cell):
                    continue
                found.reach(int(place[len(letters) :] or row), col)
                found.n_errors += (kind := cell.get("t")) == "e"
                if _tag(cell[0]) == "f":
                    # Text that was worked out may be empty.
                    result = cell.findtext("{*}v")
                    worked = result or (result == "" and kind == "str") or kind == "inlineStr"
                    outcome = "none" if not worked else "zero" if result == "0" else "other"
                    results.setdefault(outcome, f"Cell {place}" if place else "A cell")
            line.clear()
    # Some programs write 0 for every result, and ask for the workbook to be worked out.
    stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    zeros = results.get("zero") if stale and "other" not in results else None
    found.unworked = results.get("none", zeros)
    return found


def survey_ods(archive: zipfile.ZipFile) -> dict[str, Survey]:
    """Every sheet, by name."""
    sheets, found, row = {}, Survey(), 0
    with archive.open("content.xml") as stream:
        for _, element in ElementTree.iterparse(stream):
            if _tag(element) == "table":
                sheets[_attributes(element).get("name", "")], found, row = found, Survey(), 0
            elif _tag(element) == "table-row":
                row, col = row + int(_attributes(element).get("number-rows-repeated", 1)), 0
                for cell in element:
                    about = _attributes(cell)
                    col += int(about.get("number-columns-repeated", 1))
                    if len(cell) or about.keys() - {"number-columns-repeated", "style-name"}:
                        found.reach(row, col)
                    found.n_errors += about.get("value-type") == "error"
                    if "formula" in about and not len(cell) and "value-type" not in about:
                        found.unworked = found.unworked or f"Row {row}, column {col}"
                element.clear()
    return sheets


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


@functools.lru_cache(1 << 14)
def _column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    if not re.fullmatch("[A-Za-z]{1,6}", letters):
        raise ValueError(f"{letters!r} is not a column")
    return functools.reduce(lambda n, letter: 26 * n + ord(letter) - 64, letters.upper(), 0)
