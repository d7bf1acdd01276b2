"""A table's fields as values. Each column holds numbers, yes and no, or categories."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from pandas.api.types import infer_dtype

from coclust_ppl._data.convert import MOST_CATEGORIES, Column, spelling
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.names import unify
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import (
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    OPPOSITES,
    TRUTH,
    is_number,
    split_unit,
    to_float,
)
from coclust_ppl._reading.table import Table
from coclust_ppl.models.errors import InputError

Mask = Bool[np.ndarray, " spellings"]

# Before 3.1, which deprecates this option, pandas can be off in the last digit without it.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}

_BAND = re.compile(r"[<>≤≥]=? ?[0-9]+|[0-9]+ ?(\+|(-|\u2013|to) ?[0-9]+)")
_PLACEHOLDER = re.compile(r"[-.\u2013\u2014]+")
_MOST_BANDS = 20


class Parsed(NamedTuple):
    """Some columns' values by position in the file, and notes on how they were read.

    ``spellings`` has the words for 0 and 1 in each column that had any.
    """

    frame: pd.DataFrame
    notes: list[str]
    spellings: Mapping[int, tuple[str, str]]

    def spelt(self, matrix: Matrix, sources: Sequence[int]) -> Matrix:
        """The matrix, with the spellings of the columns here from which its own came."""
        if not self.spellings:
            return matrix
        columns = matrix._columns or (Column(np.dtype(float)),) * len(sources)
        pairs = zip(columns, map(self.spellings.get, sources), strict=True)
        return replace(matrix, _columns=tuple(x._replace(spelling=words) for x, words in pairs))


def as_written(table: pd.DataFrame, matrix: Matrix) -> pd.DataFrame:
    """A matrix's table with yes and no in its file's words, and whole numbers without a point."""
    table, columns = table.copy(), matrix._columns
    for j, (_, values) in enumerate(table.items()):
        given, words = values.dropna(), columns[j].spelling if columns else None
        if values.dtype.kind != "f" or (given % 1).any() or given.abs().max() >= 2**53:
            continue
        # A sum of yes and no stays a number.
        spelt = words is not None and given.isin([0, 1]).all()
        table.isetitem(
            j, values.map(dict(enumerate(words or ()))) if spelt else values.astype("Int64")
        )
    return table


def as_numbers(frame: pd.DataFrame) -> Float[np.ndarray, "lines columns"]:
    """The values as floats, with NaN for text."""
    numeric = [dtype.kind in "biuf" for dtype in frame.dtypes]
    if all(numeric):
        return frame.to_numpy(float, na_value=np.nan)
    floats = np.full(frame.shape, np.nan)
    floats[:, numeric] = frame.iloc[:, numeric].to_numpy(float, na_value=np.nan)
    return floats


def too_varied(column: pd.Series) -> bool:
    """Whether its values repeat too seldom to be categories, as ids and free text do."""
    n, n_distinct = column.count(), column.nunique()
    return n_distinct > min(MOST_CATEGORIES, max(n / 2, 20)) or n_distinct > max(0.9 * n, 4)


def decimal_mark(texts: Collection[str], dots: bool, where: Callable[[str], str]) -> str:
    """The mark under which more of the texts are numbers. ``dots`` says that 1.234 is unclear."""
    valid = {mark: set(filter(NUMBER[mark].fullmatch, texts)) for mark in NUMBER}
    if valid["."] != valid[","]:
        return "," if len(valid[","]) > len(valid["."]) else "."
    for text in texts:
        if text in valid["."] and ("," in text or (dots and "." in text)):
            raise InputError(
                f"The mark in {where(text)} could set off decimals or thousands. "
                "Pass decimal='.' or decimal=','."
            )
    return "."


def read_values(table: Table, columns: list[int], header: bool, options: Options) -> Parsed:
    """The values in these columns."""
    declared = {table.locate(column, "categorical") for column in options.categorical}
    if table.frame is not None:
        return Parsed(_typed(table.frame, columns, declared, options), [], {})
    plain = [j for j in columns if table.kinds[j] == "number" and j not in declared]
    numbers = _plain_numbers(table, plain, header, options)
    if numbers is not None and plain == columns:
        return Parsed(numbers, [], {})
    rest = columns if numbers is None else sorted(set(columns) - set(plain))
    if numbers is not None and (numbers % 1).any(axis=None):
        options = replace(options, decimal=".")
    parsed = _Spellings(table, rest, header, options).read(declared, numbers is not None)
    return parsed._replace(frame=pd.concat([numbers, parsed.frame], axis=1)[columns])


def _typed(
    frame: pd.DataFrame, columns: list[int], declared: set[int], options: Options
) -> pd.DataFrame:
    frame = frame.iloc[:, columns].set_axis(columns, axis=1).reset_index(drop=True)
    if options.missing:
        frame = frame.mask(frame.isin([*options.codes[0], *options.codes[1]]))
    for j, dtype in frame.dtypes.items():
        text = dtype.kind == "O" and infer_dtype(frame[j]) == "string"
        if j in declared or (text and _are_categories(frame[j].value_counts())):
            frame[j] = _as_text(frame[j].map(spelling, na_action="ignore"))
    return frame


def _plain_numbers(
    table: Table, columns: list[int], header: bool, options: Options
) -> pd.DataFrame | None:
    """The quick way, through pandas' parser; None unless every field is a number or a gap."""
    codes, texts = options.codes
    # Semicolons hint at a decimal comma, and then 1.234 needs a closer look.
    if columns and not table.has_commas(options):
        with suppress(ValueError):
            values = table.parse(
                columns, header, dtype=float, na_values=[*MISSING, *texts], **_EXACT
            ).to_numpy(copy=True)
            values[np.isin(values, codes)] = np.nan
            if not np.isinf(values).any():
                return pd.DataFrame(values, columns=columns, copy=False)
    return None


class _Spellings:
    """The slower way, which looks once at each distinct spelling. ``cells`` index ``spelt``."""

    cells: Int[np.ndarray, "lines columns"]
    spelt: Shaped[np.ndarray, " spellings"]

    def __init__(self, table: Table, columns: list[int], header: bool, options: Options) -> None:
        self.table, self.columns, self.header, self.options = table, columns, header, options
        fields = table.parse(columns, header, dtype=object, na_filter=False).to_numpy()
        cells, self.spelt = pd.factorize(fields.ravel())
        self.cells = cells.reshape(fields.shape)
        self.bare, self.units = np.array(list(map(split_unit, self.spelt)), dtype=object).T
        self.given = ~self._where({*MISSING, *options.codes[1]}.__contains__)
        self.valid = {
            mark: self.given & np.array([bool(number.fullmatch(s)) for s in self.bare])
            for mark, number in NUMBER.items()
        }
        self.numeral = self.valid["."] | self.valid[","]
        self.truth = self.given & self._where(lambda s: s.lower() in TRUTH)
        self.blank = self.given & self._where(lambda s: s.lower() in MISSING_NUMBER)
        self.stray = self.given & ~self.numeral & ~self.truth & ~self.blank

    def read(self, declared: set[int], beside_numbers: bool) -> Parsed:
        text = self._text_columns(declared, beside_numbers)
        floats, notes = self._floats(~text)
        frame = pd.DataFrame(floats[self.cells], columns=self.columns, copy=False)
        labels = self.spelt.copy()
        labels[~(self._used(text) & self.given) | (self.numeral & np.isnan(floats))] = None
        if "spelling" not in self.options.keep:
            at = np.flatnonzero(pd.notna(labels))
            labels[at], said = unify(list(labels[at]), "category")
            notes += said
        texts = {
            self.columns[i]: _as_text(pd.Series(labels[self.cells[:, i]], dtype=object))
            for i in np.flatnonzero(text)
        }
        frame = pd.concat([frame.drop(columns=list(texts)), pd.DataFrame(texts)], axis=1)
        spellings = {
            self.columns[i]: _truth_spelling(self.spelt[pd.unique(self.cells[:, i])])
            for i in np.flatnonzero(self._holds(self.truth) & ~text)
        }
        notes += ["yes/true as 1, no/false as 0"] * bool(spellings)
        return Parsed(frame[self.columns], notes, spellings)

    def _text_columns(
        self, declared: set[int], beside_numbers: bool
    ) -> Bool[np.ndarray, " columns"]:
        text, marks = np.isin(self.columns, list(declared)), self._where(_PLACEHOLDER.fullmatch)
        for i in np.flatnonzero(self._holds(self.stray & ~marks) & ~text):
            counts = pd.Series(self.cells[:, i]).value_counts()
            counts = counts[self.given[counts.index]]
            text[i] = _are_categories(counts.set_axis(self.spelt[counts.index]))
        # A column of "-" or "none" alone is more of the categories that others have. So are yes
        # and no, in a table without numbers.
        known = self._used(text) & self.given & ~self.numeral
        if beside_numbers or self._holds(self.numeral)[~text].any():
            known &= ~self.truth
        else:
            known |= self.blank | (self.truth & (known & self.truth).any())
        return text | (self._holds(known) & ~self._holds(self.given & ~known))

    def _floats(self, among: Bool[np.ndarray, " columns"]) -> tuple[np.ndarray, list[str]]:
        """Each spelling's value, and notes. It checks that these columns hold only numbers."""
        used, floats = self._used(among) & self.numeral, np.full(len(self.spelt), np.nan)
        decimal = self.options.decimal or decimal_mark(
            self.bare[used], self.table.sep == ";", lambda s: self._first(self.bare == s, among)[0]
        )
        floats[self.numeral] = [to_float(s, decimal) for s in self.bare[self.numeral]]
        floats[np.isin(floats, self.options.codes[0])] = np.nan
        numeric = ~np.isnan(floats)
        self._refuse(self.stray, among, "is among numbers", numeric | self.truth)
        self._refuse(self.truth, among & self._holds(numeric), "is among numbers", numeric)
        self._refuse(np.isinf(floats), among, "is infinite")
        problem = f"is not a number when the decimal mark is {decimal!r} (see decimal=)"
        self._refuse(numeric & ~self.valid[decimal], among, problem)
        notes = ["decimal commas"] * bool(decimal == "," and used.any())
        for unit in sorted(set(self.units[used]) - {""}):
            own, other = self.units == unit, numeric & (self.units != unit) & (floats != 0)
            self._refuse(other, among & self._holds(own), "is among numbers in another unit", own)
            notes.append(f"numbers without their {unit}")
        floats[self.truth] = [TRUTH[s.lower()] for s in self.spelt[self.truth]]
        return floats, notes

    def _refuse(
        self, odd: Mask, among: np.ndarray, problem: str, usual: Mask | None = None
    ) -> None:
        """Raise if these columns hold an ``odd`` spelling, with the options that get past it."""
        if not (odd & self._used(among)).any():
            return
        cell, i = self._first(odd, among)
        own, label = np.arange(len(among)) == i, self.table.label(self.columns[i], self.header)
        if usual is not None and (usual & self._used(own)).any():
            problem += f", such as {self.spelt[usual & self._used(own)][0]!r}"
        codes, plus = list(map(repr, self.spelt[odd & self._used(own)])), self.options.plus
        fixes = [f"{plus('missing', codes)} if it means missing"] * (len(codes) < 10)
        if not too_varied(pd.Series(self.cells[:, i])[self.given[self.cells[:, i]]]):
            fixes.append(f"{plus('categorical', [label])} if the column holds categories")
        if len(self.table.columns) > 1 and self.options.layout != "long":
            fixes.append(f"{plus('ignore', [label])} to leave the column out")
        if not self.header and odd[self.cells[0, i]]:
            fixes.append("header=True if that line names the columns")
        advice = f", or pass {', or '.join(fixes)}" * bool(fixes)
        raise InputError(f"The value {cell} {problem}. Correct it{advice}.")

    def _first(self, mask: Mask, among: np.ndarray) -> tuple[str, int]:
        """The first such cell of these columns, for a message, and which column has it."""
        row, i = divmod(int(np.argmax(mask[self.cells] & among)), len(self.columns))
        where = self.table.where(row, self.columns[i], self.header)
        return f"{self.spelt[self.cells[row, i]]!r} at {where}", i

    def _where(self, test: Callable[[str], object]) -> Mask:
        return np.fromiter(map(bool, map(test, self.spelt)), bool, len(self.spelt))

    def _holds(self, mask: Mask) -> Bool[np.ndarray, " columns"]:
        return mask[self.cells].any(axis=0)

    def _used(self, among: Bool[np.ndarray, " columns"]) -> Mask:
        return np.bincount(self.cells[:, among].ravel(), minlength=len(self.spelt)) > 0


def _are_categories(counts: pd.Series) -> bool:
    """From each spelling's count. Numerals are categories among more words, or among bands."""
    numeral = np.array([is_number(split_unit(s)[0]) or s.isdecimal() for s in counts.index], bool)
    words, n = counts[~numeral], counts.sum()
    if not numeral.any() or (len(words) > 1 and 2 * words.sum() >= n):
        return True
    whole = all(map(str.isdecimal, counts.index[numeral]))
    return (
        whole and any(map(_BAND.fullmatch, words.index)) and len(counts) <= min(_MOST_BANDS, n / 2)
    )


def _as_text(labels: pd.Series) -> pd.Series:
    """Undeclared, Matrix would take numerals for a fault, and words that never repeat for ids."""
    distinct = pd.Series(labels.dropna().unique(), dtype=object)
    plain = len(distinct) < labels.count() and pd.to_numeric(distinct, "coerce").isna().all()
    return labels if plain else labels.astype("category")


def _truth_spelling(spelt: Sequence[str]) -> tuple[str, str]:
    """The first word for 0 and the first for 1. One that never occurs matches the other."""
    words = [s for s in spelt if s.lower() in TRUTH]
    found = {TRUTH[word.lower()]: word for word in reversed(words)}
    other = OPPOSITES[(word := words[0]).lower()]
    other = other.upper() if word.isupper() else other.title() if word.istitle() else other
    return found.get(0.0, other), found.get(1.0, other)
