"""Columns of values: numbers in either notation, yes and no, categories, and missing codes."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import MISSING, MISSING_NUMBER, NUMBER, TRUTH, to_float
from coclust_ppl._reading.table import Table
from coclust_ppl._values import table_floats
from coclust_ppl.models.errors import InputError

Values = Float[np.ndarray, "lines columns"]
Spellings = Shaped[np.ndarray, " spellings"]
Mask = Bool[np.ndarray, " spellings"]

# Before 3.1, which deprecates this option, pandas can be off in the last digit without it.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}

_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]?\s?-?[0-9][0-9.,\s]*[%$€£¥]?\)?")


def read_values(
    table: Table, columns: list[int], header: bool, options: Options
) -> tuple[Values, pd.Index | None, list[str]]:
    """Floats with NaN for missing, the categories that they index if text, and notes."""
    codes, texts = options.codes
    if table.frame is not None:
        return *_typed(table, columns, [*codes, *texts]), []
    # Semicolons hint at a decimal comma, and then 1.234 needs a closer look.
    if (options.decimal or ("," if table.sep == ";" else ".")) == ".":
        with suppress(ValueError):
            values = table.parse(
                columns, header, dtype=float, na_values=[*MISSING, *texts], **_EXACT
            ).to_numpy(copy=True)
            values[np.isin(values, codes)] = np.nan
            if not np.isinf(values).any():
                return values, None, []
    return _by_spelling(table, columns, header, options.decimal, texts, codes)


def _typed(table: Table, columns: list[int], codes: list[Any]) -> tuple[Values, pd.Index | None]:
    frame = table.frame.iloc[:, columns]  # type: ignore[union-attr]
    frame = frame.mask(frame.isin(codes)) if codes else frame
    return table_floats(frame, lambda i, j: table.where(i, columns[j], True))


def _by_spelling(
    table: Table,
    columns: list[int],
    header: bool,
    decimal: str | None,
    texts: list[str],
    codes: list[float],
) -> tuple[Values, pd.Index | None, list[str]]:
    """The slower way for all but plain numbers, which looks once at each distinct spelling."""
    fields = table.parse(columns, header, dtype=object, na_filter=False).to_numpy()
    cells, spelt = pd.factorize(fields.ravel())
    cells = cells.reshape(fields.shape)

    def first(mask: Mask) -> str:
        row, column = divmod(int(np.argmax(mask[cells])), len(columns))
        return f"{fields[row, column]!r} at {table.where(row, columns[column], header)}"

    absent = _where(spelt, {*MISSING, *texts}.__contains__)
    valid = {mark: _where(spelt, NUMBER[mark].fullmatch) & ~absent for mark in NUMBER}
    decimal = decimal or _decimal_mark(spelt, valid, table.sep, first)
    numeric, floats = valid[decimal], np.full(len(spelt), np.nan)
    floats[numeric] = [to_float(s, decimal) for s in spelt[numeric]]
    absent |= np.isin(floats, codes)
    floats[absent] = np.nan
    if (infinite := np.isinf(floats)).any():
        raise InputError(
            f"The value {first(infinite)} is infinite. Replace it, or pass "
            f"missing={spelt[infinite][0]!r} if it means missing."
        )
    if (other := (valid["."] | valid[","]) & ~numeric & ~absent).any():
        raise InputError(
            f"The value {first(other)} is not a number when the decimal mark is {decimal!r}. "
            "Write all numbers one way, and pass decimal to say which."
        )
    numeric, words = numeric & ~absent, ~numeric & ~absent
    truth = words & _where(spelt, lambda s: s.lower() in TRUTH)
    blank = words & _where(spelt, lambda s: s.lower() in MISSING_NUMBER)
    stray = words & ~truth & ~blank
    if not numeric.any() and (stray.any() or blank.any()):
        if _where(spelt[words], _WITH_UNIT.fullmatch).all():
            raise InputError(f"The value {first(words)} is not a plain number. Remove the units.")
        if truth.any() and not stray[cells[:, truth[cells].any(axis=0)]].any() and stray.any():
            raise InputError(
                f"The text {first(stray)} is beside columns of yes and no. Pass ignore for its "
                "column, or row with layout='wide' if it holds the names of the rows."
            )
        categories = pd.Index(sorted(spelt[words]))
        floats[words] = categories.get_indexer(spelt[words])
        return floats[cells], categories, []
    # A column of yes and no may stand beside columns of numbers, but not share one.
    mixed = cells[:, numeric[cells].any(axis=0)] if truth.any() else []
    stray |= truth & np.isin(np.arange(len(spelt)), mixed)
    if stray.any():
        raise InputError(
            f"The text {first(stray)} is among numbers, such as {first(numeric)}. Correct it, or "
            f"pass missing={spelt[stray][0]!r} if it means missing. If it is a name, pass "
            "header=True for its line, or index=True or ignore for its column."
        )
    floats[truth] = [TRUTH[s.lower()] for s in spelt[truth]]
    notes = ["decimal commas"] * (decimal == ",") + ["yes/true as 1, no/false as 0"] * any(truth)
    return floats[cells], None, notes


def _decimal_mark(
    spelt: Spellings, valid: dict[str, Mask], sep: str, first: Callable[[Mask], str]
) -> str:
    """The mark under which more of the spellings are numbers."""
    if (valid["."] != valid[","]).any():
        return "," if valid[","].sum() > valid["."].sum() else "."
    either = valid["."] & _where(spelt, lambda s: "," in s or (sep == ";" and "." in s))
    if either.any():
        raise InputError(
            f"The mark in {first(either)} could set off decimals or thousands. "
            "Pass decimal='.' or decimal=','."
        )
    return "."


def _where(spelt: Spellings, test: Callable[[str], object]) -> Mask:
    return np.fromiter(map(bool, map(test, spelt)), bool, len(spelt))
