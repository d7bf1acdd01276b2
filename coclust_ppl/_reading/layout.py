"""A table's layout and, for a list of entries, which column is which.

A table is a list only on plain evidence. Times and line numbers aside, it needs one of these:

- the headings ``row``, ``col`` and ``value``;
- two headings of ids and one more column, unless each row has one line and the second id is a
  label of a few groups;
- such headings over ids that repeat on both axes, and among the others one such as ``rating``;
- three columns (without a header, four), of which the first two repeat and their pairs do not.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.entries import (
    MOST_COLUMNS,
    ROLES,
    could_be_ids,
    find_entries,
    id_columns,
    other_columns,
    value_columns,
)
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import TRUTH, counts_up, is_number, split_unit, to_float
from coclust_ppl._reading.table import FIELD, Table
from coclust_ppl._reading.totals import is_total
from coclust_ppl.models.errors import InputError

# The layout is judged from the first lines, and as many from the rest.
_LINES = 15_000


class Layout:
    """The columns that a list of entries could use: all but an index.

    Attributes
    ----------
    columns : their positions in the file.
    headings : their headings, which are empty if the file has none or only numbers them.
    """

    def __init__(self, table: Table, header: bool, options: Options) -> None:
        self.table, self.header, self.options = table, header, options
        corner, *names = (table.first[j] for j in table.columns)
        unnamed = header and not corner and bool(names) and bool(names[0])
        self.indexed = unnamed if options.index is None else options.index
        self.columns = table.columns[self.indexed :]
        headings = [table.first[j] for j in self.columns]
        self.headings = headings if header and not counts_up(headings) else [""] * len(headings)

    def is_long(self) -> bool:
        """From the options, or else from the file."""
        table, options = self.table, self.options
        if options.layout is not None:
            return options.layout == "long"
        if table.export is not None and not options.asks_for_long:
            return False
        if options.asks_for_long or options.row is not None:
            return True
        if len(self.columns) > MOST_COLUMNS:
            return set(ROLES) <= set(self.headings)
        named = self.indexed and table.kinds[table.columns[0]] == "text"
        if not id_columns(self.headings) and (named or options.index is not None):
            return False
        frame = self._sample
        found = find_entries(frame, self.headings, not self.header)
        if found or (options.duplicates != "error" and _has_pairs_to_merge(frame)):
            return True
        if found is not None:
            return False
        if self.indexed and not id_columns(self.headings):
            return False
        raise InputError(
            "The file could be a list of entries (row, column and value on each line) or a "
            f"matrix with {len(self.columns)} columns. Pass {self._as_list()} or "
            "layout='wide'."
        )

    def ids(self) -> list[int]:
        """The columns of row names and of column names: the caller's, by heading, or the first."""
        given = self._given()
        headed = [self.columns[j] for j in id_columns(self.headings)]
        free = [j for j in dict.fromkeys(headed + self.columns) if j not in given.values()]
        if len(free) < sum(role not in given for role in ROLES[:2]):
            raise InputError(
                "A list needs a column of row names and one of column names. Check sep=."
            )
        return [given[role] if role in given else free.pop(0) for role in ROLES[:2]]

    def values(self, ids: list[int]) -> tuple[int | None, list[int]]:
        """A list's column of values, if it has one, and the other columns that hold data."""
        if (given := self._given().get("value")) is not None:
            return given, []
        rest = [i for i, j in enumerate(self.columns) if j not in ids]
        columns, headings = [self.columns[i] for i in rest], [self.headings[i] for i in rest]
        if len(rest) < 2:
            return next(iter(columns), None), []
        others = other_columns(self._sample.iloc[:, rest], headings, [])
        likely = value_columns(headings, others)
        if len(likely) > 1 and any(headings):
            raise InputError(
                f"The values could be in any of {show_some([headings[i] for i in likely], 6)}. "
                f"Pass value={headings[likely[0]]!r} or another, or layout='wide' if each is a "
                "column of the matrix."
            )
        return columns[likely[0]], [columns[i] for i in others if i != likely[0]]

    def _given(self) -> dict[str, int]:
        options, option = self.options, "pairs" if self.options.pairs else None
        columns = options.pairs or (options.row, options.col, options.value)
        given = {
            role: self.table.locate(column, option or role)
            for role, column in zip(ROLES, columns, strict=False)
            if column is not None
        }
        if len(set(given.values())) < len(given):
            raise InputError(f"{option or 'row, col and value'} must be different columns.")
        return given

    def _as_list(self) -> str:
        """The options that would read it as a list."""
        ids = self.ids()
        if len(self.columns) == 2:
            return f"pairs=({ids[0]}, {ids[1]})"
        others = other_columns(self._sample, self.headings, list(map(self.columns.index, ids)))
        if len(likely := value_columns(self.headings, others)) > 1 and any(self.headings):
            return f"value={self.headings[likely[0]]!r}"
        return "layout='long'"

    @cached_property
    def _sample(self) -> pd.DataFrame:
        """Some lines of the columns, with numbers as numbers."""
        table, columns = self.table, self.columns
        if table.frame is not None:
            return table.frame.iloc[:, columns]
        records = table.records[self.header :]
        if len(records) > 2 * _LINES:
            later = np.random.default_rng(0).choice(len(records) - _LINES, _LINES, replace=False)
            records = records[:_LINES] + [records[_LINES + i] for i in np.sort(later)]
        width = table.columns[-1] + 1
        fields = [record.split(FIELD)[:width] for record in records]
        lines = pd.DataFrame(fields, columns=range(width), dtype=object)[columns]
        # A list's totals would make its ids look missing, or like text.
        ids = lines.iloc[:, :2]
        lines = lines[~ids.isin(list(filter(is_total, set(ids.to_numpy().flat)))).any(axis=1)]
        mark = "," if table.has_commas(self.options) else "."
        return pd.DataFrame({j: _typed(lines[j], table.kinds[j], mark) for j in columns})


def _has_pairs_to_merge(frame: pd.DataFrame) -> bool:
    """Whether ``duplicates`` is meant for a list's pairs, and not for a wide table's names."""
    pairs = frame.iloc[:, :2]
    if frame.shape[1] not in (3, 4) or [dtype.kind == "O" for dtype in pairs.dtypes] == [
        True,
        False,
    ]:
        return False
    return all(could_be_ids(ids) for _, ids in pairs.items()) and bool(pairs.duplicated().any())


def _typed(fields: pd.Series, kind: str, mark: str) -> pd.Series:
    if kind == "text":
        return fields.mask(fields == "")
    if kind == "yes/no":
        return fields.str.lower().map(TRUTH).astype("boolean")
    numbers = pd.to_numeric(fields, "coerce").astype(float)
    rest = fields[numbers.isna()]
    spelt = {s: to_float(bare, mark) for s in rest.unique() if is_number(bare := split_unit(s)[0])}
    return numbers.fillna(rest.map(spelt).astype(float))
