"""The caller's options, checked once, and the wording of the notes on them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from coclust_ppl._data.matrix import DUPLICATES
from coclust_ppl._reading.spelling import NUMBER, to_float
from coclust_ppl.models.errors import InputError, check_choice

# What read would otherwise leave out, merge or refuse.
KEEP = ("totals", "notes", "metadata", "headers", "spelling", "repeats", "codes")
NETWORKS = ("directed", "undirected")

Column = str | int


@dataclass(frozen=True)
class Options:
    """The arguments of ``read``; ``None`` leaves the choice to the file."""

    layout: str | None = None
    row: Column | None = None
    col: Column | None = None
    value: Column | None = None
    missing: tuple[str | float, ...] = ()
    duplicates: str = "error"
    header: bool | None = None
    index: bool | None = None
    ignore: tuple[Column, ...] = ()
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    absent: str | None = None
    pairs: tuple[Column, ...] = ()
    member: str | None = None
    sheet: str | int | None = None
    variable: str | None = None
    keep: tuple[str, ...] = ()
    format: str | None = None
    categorical: tuple[Column, ...] = ()
    network: str | None = None

    def __post_init__(self) -> None:
        for part in self.keep:
            check_choice("keep", part, KEEP)
        check_choice("duplicates", self.duplicates, DUPLICATES)
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
        if self.absent is not None:
            check_choice("absent", self.absent, ("zero", "missing"))
        if self.network is not None:
            check_choice("network", self.network, NETWORKS)
        if self.pairs and (len(self.pairs) != 2 or self.given(("row", "col", "value", "absent"))):
            raise InputError(
                "pairs takes two columns, such as (0, 1), in place of row, col, value and absent."
            )
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        for name in ("header", "index"):
            if not ((flag := getattr(self, name)) is None or isinstance(flag, bool)):
                raise InputError(f"{name} must be True, False or None; got {flag!r}.")
        if self.sep is not None and (
            not isinstance(self.sep, str) or not self.sep or set(self.sep) & set('"\r\n\\')
        ):
            raise InputError(
                "sep must be the text between two fields, such as ',' or a tab, or ' ' for any "
                f"run of spaces; got {self.sep!r}."
            )
        for column in self.columns:
            if isinstance(column, bool) or not isinstance(column, str | Integral):
                raise InputError(f"A column is given by its name or its position; got {column!r}.")
        for code in self.missing:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise InputError(f"missing takes numbers or text, such as 99 or '-'; got {code!r}.")
        if self.layout == "wide" and self.asks_for_long:
            raise InputError(
                "col=, value=, pairs= and network= belong to layout='long'. To leave columns out "
                "of a wide table, pass ignore=."
            )

    @property
    def codes(self) -> tuple[list[float], list[str]]:
        """The codes for missing, as numbers and as text."""
        texts = [code.strip() for code in self.missing if isinstance(code, str)]
        numbers = [float(code) for code in self.missing if not isinstance(code, str)]
        return numbers + [to_float(t, ".") for t in texts if NUMBER["."].fullmatch(t)], texts

    @property
    def columns(self) -> list[Column]:
        """Every column that the caller referred to."""
        named = [c for c in (self.row, self.col, self.value) if c is not None]
        return [*named, *self.pairs, *self.ignore, *self.categorical]

    @property
    def asks_for_long(self) -> bool:
        """Whether the caller said more than ``row`` to show that the file is a list."""
        return self.layout == "long" or bool(self.given(("col", "value", "pairs", "network")))

    def given(self, names: Iterable[str]) -> list[str]:
        """Those of these options that the caller set."""
        return [name for name in names if getattr(self, name) not in (None, ())]

    def plus(self, name: str, more: Sequence[str]) -> str:
        """A list option as advice: what the caller gave, and ``more`` as they would be typed."""
        items = [*map(repr, getattr(self, name)), *more]
        return f"{name}={items[0]}" if len(items) == 1 else f"{name}=[{', '.join(items)}]"

    def refuse(self, names: Iterable[str], kind: str) -> None:
        """Raise if any of these options is set, since a ``kind`` file would silently ignore it."""
        if unused := self.given(names):
            raise InputError(f"{unused[0]}= does not apply to this {kind} file. Leave it out.")


def several(given: Any) -> tuple[Any, ...]:
    """None, one item or a list of them, as a tuple."""
    if given is None:
        return ()
    return tuple(given) if pd.api.types.is_list_like(given) else (given,)


def counted(n: int, thing: str) -> str:
    """``1 row``, or ``2 rows``."""
    return f"{n:,} {plural(thing, n)}"


def plural(thing: str, n: int = 2) -> str:
    """``rows`` or ``categories``, unless there is one."""
    return thing if n == 1 else re.sub("(?<=[^aeiou])y$", "ie", thing) + "s"


def ignored_columns(labels: Sequence[object]) -> str:
    """The note on columns that are not in use."""
    return f"ignored {plural('column', len(labels))} {', '.join(map(str, labels))}"


def on_lines(numbers: Sequence[int]) -> str:
    """``line 3``, or ``lines 3-5``."""
    return f"line {numbers[0]}" if len(numbers) == 1 else f"lines {numbers[0]}-{numbers[-1]}"


def left_out(what: str, keep: str) -> str:
    """The note on something that was left out, with the option that keeps it."""
    return f"left out {what} (see keep={keep!r})"
