"""The caller's options, checked once."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from coclust_ppl._matrix import DUPLICATES
from coclust_ppl.models.errors import InputError, check_choice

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

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, DUPLICATES)
        if self.layout is not None:
            check_choice("layout", self.layout, ("long", "wide"))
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
        if self.layout == "wide" and (self.col is not None or self.value is not None):
            raise InputError(
                "col and value belong to layout='long'. To leave columns out of a wide table, "
                "pass ignore."
            )

    @property
    def columns(self) -> list[Column]:
        """Every column that the caller referred to."""
        return [c for c in (self.row, self.col, self.value) if c is not None] + list(self.ignore)


def several(given: Any) -> tuple[Any, ...]:
    """None, one item or a list of them, as a tuple."""
    if given is None:
        return ()
    return tuple(given) if pd.api.types.is_list_like(given) else (given,)
