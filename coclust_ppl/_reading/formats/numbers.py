"""Lines of plain numbers, read strictly and a piece at a time. The sparse text formats share it."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
from jaxtyping import Int

from coclust_ppl._reading.files import utf8
from coclust_ppl._reading.options import Options, counted
from coclust_ppl._reading.packing import File
from coclust_ppl.models.errors import InputError

# What may stand between fields, or around them, once a spreadsheet has saved such a file.
GAP = r'[ \t,;|"]'

_PIECE = 1 << 20
_LINE = re.compile(rb"[^\n]+")
_FORTRAN = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9])")
_MISSING = re.compile(r"(?<!\S)NA(?!\S)")


class Numbers:
    """A place in a text file, from which its comments, its header and then its columns are read."""

    def __init__(self, file: File, options: Options, comment: str) -> None:
        utf8(file, options)
        self.data, self.at, self.comment = file.take(), 0, comment
        self.decimal = options.decimal
        self.marks = {ord('"'): None}
        self._remarks = re.compile(rf"(?m)(?<!\S){comment}.*$")

    def comments(self) -> list[str]:
        """The comments from here to the next line of data."""
        found = []
        for match in _LINE.finditer(self.data, self.at):
            line = match[0].decode("latin-1").strip(' \t,;|"')
            if line and not line.startswith(self.comment):
                break
            found += [line] * bool(line)
            self.at = match.end()
        return found

    def peek(self) -> list[str]:
        """The fields of the next line of data. A mark after its first number is the separator."""
        self.comments()
        match = _LINE.search(self.data, self.at)
        line = match[0].decode("latin-1") if match else ""
        if separator := re.match(r'[ \t"]*(?:[0-9]+[ "]*)?([,;|])', line):
            self.marks |= str.maketrans({separator[1]: " "})  # type: ignore[arg-type]
        return self._clean(line).split()

    def sizes(self, n: int, meaning: str) -> list[int]:
        """The next line, which must be ``n`` whole numbers."""
        fields = self.peek()
        if len(fields) != n or not all(re.fullmatch("[0-9]{1,30}", field) for field in fields):
            raise InputError(f"Line {self.line(0)} should give {meaning}. Correct it.")
        self.at = _LINE.search(self.data, self.at).end()  # type: ignore[union-attr]
        return list(map(int, fields))

    def columns(self, kinds: str, end: int | None = None) -> list[np.ndarray]:
        """The lines up to ``end``. A field is an id (``i``), a value (``f``) or skipped (``-``)."""
        dtype = np.dtype(
            [(f"f{j}", "U1" if kind == "-" else float) for j, kind in enumerate(kinds)]
        )
        used = [(f"f{j}", kind) for j, kind in enumerate(kinds) if kind != "-"]
        parts = [[np.empty(0, np.int32 if kind == "i" else float)] for _, kind in used]
        for start, text in self._pieces(end):
            if text.isspace() or not text:
                continue
            try:
                table = parse(text, dtype)
                for part, (name, kind) in zip(parts, used, strict=True):
                    part.append(_ids(table[name]) if kind == "i" else table[name].copy())
            except ValueError:
                raise self._fault(start, text, kinds) from None
        return [np.concatenate(parts.pop(0)) for _ in used]

    def positions(self, ids: Int[np.ndarray, " lines"], length: int, what: str) -> np.ndarray:
        """Ids that count from 1 to ``length``, counted from 0."""
        if (outside := (ids < 1) | (ids > length)).any():
            i = int(np.argmax(outside))
            raise InputError(
                f"Line {self.line(i)} has {what} {ids[i]}, but the header allows 1 to {length:,}. "
                "Correct one of them."
            )
        ids -= 1
        return ids

    def check_count(self, found: int, declared: int) -> None:
        """Raise unless there are as many lines as the header says."""
        if found != declared:
            raise InputError(
                f"The header promises {counted(declared, 'value')}, and the file has {found:,}. "
                "Check that it was saved or downloaded in full, or correct the header."
            )

    def line(self, index: int) -> int:
        """The number in the file of a line of data, counted from here."""
        lines = (n for start, text in self._pieces(None) for n, _ in self._numbered(start, text))
        return next(islice(lines, index, None), self.data.count(b"\n") + 1)

    def _pieces(self, end: int | None) -> Iterator[tuple[int, str]]:
        start, end = self.at, len(self.data) if end is None else end
        while start < end:
            stop = self.data.find(b"\n", start + _PIECE, end) + 1 or end
            yield start, self._clean(self.data[start:stop].decode("latin-1"))
            start = stop

    def _clean(self, text: str) -> str:
        text = text.translate(self.marks)
        text = self._remarks.sub("", text) if self.comment in text else text
        return text.replace(",", ".") if self.decimal == "," and "." not in text else text

    def _numbered(self, start: int, text: str) -> Iterator[tuple[int, list[str]]]:
        lines = enumerate(text.split("\n"), self.data.count(b"\n", 0, start) + 1)
        return ((number, fields) for number, line in lines if (fields := line.split()))

    def _fault(self, start: int, text: str, kinds: str) -> InputError:
        number = 0
        for number, fields in self._numbered(start, text):
            if len(fields) != len(kinds):
                return InputError(
                    f"Line {number} has {counted(len(fields), 'field')}, but needs {len(kinds)}. "
                    "Correct it, or check that the file is complete."
                )
            for field, kind in zip(fields, kinds, strict=True):
                if kind != "-" and (error := not_a_number(field, number, kind == "i")):
                    return error
        return InputError(f"The lines up to line {number} are not plain numbers. Correct them.")


def parse(text: str, dtype: np.dtype) -> np.ndarray:
    """A record for each line, or ValueError. Fortran's ``1D+02`` and R's ``NA`` are understood."""
    try:
        return np.loadtxt(text.split("\n"), dtype, comments=None, ndmin=1)
    except ValueError:
        text = _MISSING.sub("nan", _FORTRAN.sub("e", text))
        return np.loadtxt(text.split("\n"), dtype, comments=None, ndmin=1)


def not_a_number(field: str, line: int, whole: bool = False) -> InputError | None:
    """The error for a field that is not a number, or with ``whole`` not an id; otherwise None."""
    try:
        value = float(_MISSING.sub("nan", _FORTRAN.sub("e", field)).replace("_", "x"))
        if not whole or (value.is_integer() and abs(value) < 2**53):
            return None
    except ValueError:
        pass
    comma = not whole and re.fullmatch("[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?", field)
    kind = "whole number below 2**53" if whole else "number"
    fix = "Pass decimal=',' if all decimals are written so." if comma else "Correct it."
    return InputError(f"{field[:40]!r} on line {line} is not a {kind}. {fix}")


def _ids(floats: np.ndarray) -> Int[np.ndarray, " lines"]:
    largest = np.abs(floats).max()
    if not (largest < 2**53 and (np.floor(floats) == floats).all()):
        raise ValueError
    return floats.astype(np.int32 if largest < 2**31 else np.int64)
