"""The caller's options, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from coclust_ppl._matrix import DUPLICATES
from coclust_ppl._reading.spelling import NUMBER, to_float
from coclust_ppl.models.errors import InputError, check_choice

Column = str | int

_TABLES = ("layout", "row", "col", "value", "index", "ignore", "absent", "pairs")
# By format, beside missing, duplicates and member.
USABLE = {
    "text": (*_TABLES, "header", "decimal", "sep", "encoding"),
    "Excel": (*_TABLES, "header", "decimal", "sheet"),
    "Parquet": _TABLES,
    "NumPy": ("absent", "variable"),
    "MATLAB": ("absent", "variable"),
}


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

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, DUPLICATES)
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
        if self.absent is not None:
            check_choice("absent", self.absent, ("zero", "missing"))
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
                raise InputError(
                    f"row, col, value and ignore take a column's name or position; got {column!r}."
                )
        for code in self.missing:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise InputError(f"missing takes numbers or text, such as 99 or '-'; got {code!r}.")
        if self.layout == "wide" and self.given(("col", "value", "pairs")):
            raise InputError(
                "col, value and pairs belong to layout='long'. To leave columns out of a wide "
                "table, pass ignore."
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
        return [*named, *self.pairs, *self.ignore]

    def given(self, names: Iterable[str]) -> list[str]:
        """Those of these options that the caller set."""
        return [name for name in names if getattr(self, name) not in (None, ())]

    def refuse_unused(self, kind: str) -> None:
        """An option that a format has no use for would otherwise be dropped in silence."""
        usable = USABLE.get(kind, ("absent",))
        others = [name for each in USABLE.values() for name in each if name not in usable]
        if unused := self.given(others):
            raise InputError(f"{unused[0]} does not apply to this {kind} file. Leave it out.")


def several(given: Any) -> tuple[Any, ...]:
    """None, one item or a list of them, as a tuple."""
    if given is None:
        return ()
    return tuple(given) if pd.api.types.is_list_like(given) else (given,)
