"""A rectangle of text fields, before anything is known of what they mean."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from coclust_ppl._names import as_index, show_some
from coclust_ppl._reading.options import Column
from coclust_ppl._reading.spelling import as_names
from coclust_ppl.models.errors import InputError

# Control characters that no accepted text holds, so that fields need no quoting.
FIELD, RECORD = "\x1f", "\x1e"

Fields = Shaped[np.ndarray, "lines columns"]


@dataclass(frozen=True)
class Table:
    """Trimmed fields, kept as one string a line because a string a cell is far larger.

    Attributes
    ----------
    records : the lines that hold anything, with ``FIELD`` between their fields.
    lines : the line number of each record.
    columns : the positions in the file of the columns in use.
    gaps : for each line of separators only, how many records come before it.
    sep : the separator of a text file; otherwise empty.
    notes : how the file was read, for the matrix's repr.
    doubtful : the line, if any, that was skipped as a title but could be a row.
    frame : for a format whose columns have types, the data; ``records`` then has only their head.
    """

    records: list[str]
    lines: Sequence[int]
    columns: list[int]
    gaps: list[int]
    sep: str
    notes: list[str]
    doubtful: list[int]
    frame: pd.DataFrame | None = None

    @cached_property
    def sample(self) -> Fields:
        """The leading lines, by position in the file: enough to judge the layout by."""
        width = self.columns[-1] + 1
        records = self.records[: max(20, 100_000 // width)]
        return np.array([record.split(FIELD)[:width] for record in records], dtype=object)

    @cached_property
    def first(self) -> list[str]:
        """The fields of the first line, by position in the file."""
        return self.records[0].split(FIELD)

    def locate(self, column: Column, option: str) -> int:
        """The position of a column that the caller gave by name or by position."""
        if not isinstance(column, str):
            if column not in self.columns:
                raise InputError(
                    f"{option}={column} is not a column in use. Positions count from 0, and the "
                    f"last is {self.columns[-1]}."
                )
            return int(column)
        found = [j for j in self.columns if self.first[j] == column.strip()]
        found = found or [j for j in self.columns if self.first[j].lower() == column.lower()]
        if len(found) != 1:
            raise InputError(
                f"{option}={column!r} matches {len(found)} columns; line {self.lines[0]} holds "
                f"{show_some([self.first[j] for j in self.columns], 8)}. Use one name from the "
                "header, or a position counted from 0."
            )
        return found[0]

    def without(self, columns: list[int]) -> "Table":
        """The same lines, with fewer columns in use."""
        kept = sorted(set(self.columns) - set(columns))
        if not kept:
            raise InputError("No column is left to hold values. Check ignore, index and sep.")
        return replace(self, columns=kept)

    def parse(self, columns: list[int], header: bool, **how: Any) -> pd.DataFrame:
        """These columns below the header, through pandas' C parser."""
        if len(self.records) <= header:
            raise InputError(
                f"There is nothing below the header on line {self.lines[0]}. Add data, or pass "
                "header=False if that line is data."
            )
        return pd.read_csv(
            io.BytesIO(RECORD.join(self.records[header:]).encode()),
            sep=FIELD,
            lineterminator=RECORD,
            quoting=csv.QUOTE_NONE,
            header=None,
            usecols=columns,
            keep_default_na=False,
            **how,
        )[columns]

    def names(self, column: int, header: bool, axis: str, known: Any = None) -> pd.Index:
        """A column of names. Text gets its type from its spelling, or from ``known`` names."""
        if self.frame is not None:
            return as_index(self.frame.iloc[:, column], axis).rename(None)
        names = self.parse([column], header, dtype=object, na_filter=False)[column]
        if (empty := names == "").any():
            raise InputError(
                f"The {axis} name at {self.where(int(empty.argmax()), column, header)} is empty. "
                "Fill it in or delete the line."
            )
        return as_names(names, known)

    def label(self, column: int, header: bool) -> str:
        """A column's name if it has one, otherwise its position."""
        return repr(self.first[column]) if header and self.first[column] else str(column)

    def where(self, row: int, column: int, header: bool) -> str:
        """A cell below the header, for a message."""
        return f"line {self.lines[row + header]}, column {self.label(column, header)}"

    def unclear_header(self) -> InputError:
        """The error for a first line that could be names or data."""
        return InputError(
            f"Line {self.lines[0]} ({show_some([self.first[j] for j in self.columns], 4)}) could "
            "be a header or data. Pass header=True or header=False."
        )
