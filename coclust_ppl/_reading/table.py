"""A file as a table of fields."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped
from pandas.api.types import infer_dtype, is_hashable

from coclust_ppl._data.convert import as_index, show_some
from coclust_ppl._data.entries import whole_ids
from coclust_ppl._reading.names import read_names, unify
from coclust_ppl._reading.options import Column, Options
from coclust_ppl._reading.spelling import usual_kind
from coclust_ppl._reading.totals import is_total
from coclust_ppl.models.errors import InputError

# Control characters that no accepted text holds, so that fields need no quoting.
FIELD, RECORD = "\x1f", "\x1e"

Fields = Shaped[np.ndarray, "lines columns"]

Edge = Shaped[np.ndarray, " fields"]


class Roles(NamedTuple):
    """The columns of a wide table that are not data, and its marks for a missing value.

    The first of ``labels`` that tells the rows apart names them; failing that, all of them do.
    """

    labels: Sequence[int]
    metadata: Sequence[int]
    missing: tuple[str, ...] = ()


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
    ambiguous : the line, if any, that was skipped as a title but could be a row.
    frame : for a format whose columns have types, the data; ``records`` then has only their head.
    headed : whether the first record is known to be a header.
    export : for a known kind of wide table, what its columns are.
    title : the text of the lines above the table.
    decimal : the decimal mark, if the format has settled it.
    gap_codes : the caller's own marks for a missing value.
    has_index : whether the first column was a DataFrame's index.
    """

    records: list[str]
    lines: Sequence[int]
    columns: list[int]
    gaps: list[int]
    sep: str
    notes: list[str]
    ambiguous: list[int]
    frame: pd.DataFrame | None = None
    headed: bool = False
    export: Roles | None = None
    title: str = ""
    decimal: str | None = None
    gap_codes: frozenset[str] = frozenset()
    has_index: bool = False

    @cached_property
    def sample(self) -> Fields:
        """The leading lines, by position in the file: enough to tell the columns' kinds."""
        width = self.columns[-1] + 1
        records = self.records[: max(20, 100_000 // width)]
        *above, last = (record.lstrip(FIELD).partition(FIELD)[0] for record in records[-2:])
        if len(records) > 2 and is_total(last) and last not in above:
            records = records[:-1]
        return np.array([record.split(FIELD)[:width] for record in records], dtype=object)

    @cached_property
    def first(self) -> list[str]:
        """The fields of the first line, by position in the file."""
        return self.records[0].split(FIELD)

    @cached_property
    def kinds(self) -> list[str]:
        """What each column mostly holds below its first line, by position in the file."""
        columns = self.sample[1:1001].T
        return [usual_kind(s for s in column if s not in self.gap_codes) for column in columns]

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
            raise InputError("No column is left to hold values. Check ignore=, index= and sep=.")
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

    def fields(self, column: int, header: bool) -> pd.Series:
        """A column as the file has it, indexed by position below the header."""
        if self.frame is not None:
            return self.frame.iloc[:, column].reset_index(drop=True).rename(column)
        return self.parse([column], header, dtype=object, na_filter=False)[column]

    def names(
        self, fields: pd.Series, header: bool, axis: str, options: Options, known: Any = None
    ) -> tuple[pd.Index, list[str]]:
        """Fields as names, and notes. Text gets its type from its spelling, or from ``known``."""
        if self.frame is not None:
            if "spelling" in options.keep:
                return as_index(fields, axis).rename(None), []
            names = as_index(whole_ids(fields), axis).rename(None)
            if infer_dtype(names) != "string":
                return names, []
            codes, spelt = names.factorize()
            texts, notes = unify(list(spelt), f"{axis} name")
            return pd.Index(texts)[codes], notes
        if (empty := fields == "").any():
            raise InputError(
                f"The {axis} name at {self.where(empty.idxmax(), fields.name, header)} is empty. "
                "Fill it in or delete the line."
            )
        return read_names(fields, axis, options, self.has_commas(options), known)

    def has_commas(self, options: Options) -> bool:
        """Whether a comma in a number is likelier to be its decimal mark than not."""
        return (options.decimal or ("," if self.sep == ";" else ".")) == ","

    def label(self, column: int, header: bool) -> str:
        """A column's name if it has one, otherwise its position."""
        return repr(self.first[column]) if header and self.first[column] else str(column)

    def where(self, row: int, column: int, header: bool) -> str:
        """A cell below the header, for a message."""
        return f"line {self.lines[row + header]}, column {self.label(column, header)}"


def typed_table(frame: pd.DataFrame, kind: str) -> Table:
    """A table whose columns have types. Any index comes first, as it would in ``to_csv``."""
    if not frame.size:
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    if indexed := any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        headings = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=headings, allow_duplicates=True)
    frame = frame.copy(deep=False)
    for j in np.flatnonzero(frame.dtypes == np.dtype(object)):
        # A list in a cell is text, as it would be in a text file.
        if infer_dtype(column := frame.iloc[:, j]).startswith("mixed"):
            frame.isetitem(j, column.map(lambda x: x if is_hashable(x) else str(x)))
    head = frame[: max(20, 100_000 // frame.shape[1])].astype(object)
    lines = [frame.columns, *head.mask(head.isna(), "").to_numpy()]
    records = [FIELD.join(str(x).replace(FIELD, " ") for x in line) for line in lines]
    columns = list(range(frame.shape[1]))
    return Table(
        records, range(len(frame) + 1), columns, [], "", [kind], [], frame, has_index=indexed
    )
