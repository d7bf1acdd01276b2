"""Rows and columns of totals, which are told by their label and checked by their values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl._data.convert import NOUNS, show_some
from coclust_ppl._reading.options import left_out, plural
from coclust_ppl._util import warn

Vector = Float[np.ndarray, " cells"]

_WORD = (
    "(?:(?:grand|sub|row|col|column)[ _.-]?)?totals?|gesamt|insgesamt|summe|totale|totaal|totalt"
    "|razem|итого|всего|合计|合計|总计"
)
_TOTAL = re.compile(f"(?i)(?:{_WORD}):?")
_HAS_TOTAL = re.compile(rf"(?i)(?<![^\W_])(?:{_WORD})(?![^\W_])")
# Ordinary words too, so they need more evidence.
_SUMMARY = re.compile(r"(?i)(?:(?:row|col)[ _.-]?)?(?:all|sums?|means?|average|avg)(?:[\W_].*)?|")
_MEAN = re.compile("(?i)mean|average|avg")


def is_total(label: object) -> bool:
    """Whether it says "total" and no more."""
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label))


def is_summary(label: object) -> bool:
    """Whether it could label a total or a mean."""
    return isinstance(label, str) and bool(_HAS_TOTAL.search(label) or _SUMMARY.fullmatch(label))


def wide_totals(
    names: Sequence[object], values: Float[np.ndarray, "names cells"], axis: str
) -> tuple[list[int], list[str]]:
    """The positions along one axis of totals and subtotals, and notes."""
    strong = {i for i, s in enumerate(names) if isinstance(s, str) and _HAS_TOTAL.search(s)}
    edges = {*range(len(names))[:1], *range(len(names))[-3:]}
    labelled = sorted(strong | {i for i in edges if is_summary(names[i])})
    if not labelled:
        return [], _unlabelled(names, values, axis)
    plain = _sums(np.delete(values, labelled, axis=0))
    rest = every = _sums(values)
    found: list[int] = []
    notes = []
    for above, i in zip([-1, *labelled], labelled, strict=False):
        # "Total fat" may be data, and count towards the total.
        own = _sums(values[i : i + 1])
        others = rest - own
        sure = i in strong and (i in (0, len(names) - 1) or (is_total(names[i]) and i in edges))
        bases = [plain, others, every - own] + [_sums(values[above + 1 : i])] * (i in strong)
        # Among subtotals, a group may have one member.
        alone = i in strong and found and i == above + 2 and (values[i] == values[i - 1]).all()
        if alone or any(_adds_up(values[i], sums, names[i], sure) for sums in bases):
            found.append(i)
            rest = others
        elif is_total(names[i]) and i in edges:
            notes.append(f"kept the {axis} {names[i]!r}, which is not the sum of the others")
            if _is_about(values[i], others):
                warn(
                    f"The {axis} {names[i]!r} is near the sum of the others but is not that sum, "
                    "so it was kept. Delete it if it is a total, or else pass keep='totals'."
                )
    _warn_left_out(labels := [names[i] for i in found], axis)
    return found, _note(labels, axis) + notes


def _unlabelled(
    names: Sequence[object], values: Float[np.ndarray, "names cells"], axis: str
) -> list[str]:
    """A note if the last line is the sum of the others. It stays, since no label says so."""
    if len(values) < 4:
        return []
    # The first cells spare most tables a pass over all of them.
    for part in (values[:, :20], values):
        if not np.allclose(np.nansum(part[:-1], 0), part[-1], 1e-9, 0):
            return []
    if (np.count_nonzero(np.nan_to_num(values[:-1]), 0) > 1).sum() < 3:
        return []
    name = f" {names[-1]!r}" if names else ""
    return [f"kept the last {axis}{name}, which is the sum of the others"]


def long_totals(
    rows: pd.Series, cols: pd.Series, values: Vector, keep: bool
) -> tuple[pd.Series, pd.Series, list[str]]:
    """The names on the lines of a list that are not totals, and notes."""
    sides, dropped, notes = [rows, cols], np.zeros(len(rows), bool), []
    for side, axis in enumerate(NOUNS):
        names, across = sides[side], sides[1 - side]
        if names.dtype.kind != "O":
            continue
        for label in [s for s in names.unique() if s != "" and is_summary(s)][:1000]:
            bare = is_total(label) or bool(label.isalpha() and _SUMMARY.fullmatch(label))
            if not bare and not (across == "").any():
                continue
            own = (names == label).to_numpy() & ~dropped
            # A line without its other name cannot be an entry.
            found = own & (across == "").to_numpy()
            if keep:
                sides[1 - side] = across = across.mask(found, label)
                continue
            if bare and own.any() and _is_margin(own, dropped, across, values, label):
                found = own
            dropped |= found
            notes += _note([label] * bool(found.any()), axis)
            _warn_left_out([label] * bool(found.any() and len(notes) <= 3), axis)
    if len(notes) > 3:
        notes = [left_out(f"{int(dropped.sum()):,} lines of totals", "totals")]
    return sides[0][~dropped], sides[1][~dropped], notes


def _is_margin(
    own: Bool[np.ndarray, " lines"],
    dropped: Bool[np.ndarray, " lines"],
    across: pd.Series,
    values: Vector,
    label: str,
) -> bool:
    """Whether some lines give the sums of the others: in all, or for each name across."""
    others = ~own & ~dropped & ~np.isnan(values)
    if own.sum() == 1 and is_total(label) and is_summary(across[own].iloc[0]):
        return _adds_up(values[own], _sums(values[others, None]), label, True)
    codes, distinct = across.factorize(use_na_sentinel=False)
    line = np.full(len(distinct), np.nan)
    line[codes[own]] = values[own]
    parts = values[others], np.abs(values[others]), None
    sums = np.array([np.bincount(codes[others], x, len(line)) for x in parts])
    return _adds_up(line, sums, label, bool(dropped.any()))


def _warn_left_out(labels: list[object], axis: str) -> None:
    if labels:
        warn(
            f"Left out the {plural(axis, len(labels))} of totals {show_some(labels, 12)}. "
            "Pass keep='totals' to keep totals."
        )


def _note(labels: list[object], axis: str) -> list[str]:
    return [left_out(f"the {axis} of totals {show_some(labels)}", "totals")] * bool(labels)


def _sums(values: Float[np.ndarray, "lines cells"]) -> Float[np.ndarray, "3 cells"]:
    """Each cell's sum over the lines, the sum of its sizes, and its count."""
    seen = ~np.isnan(values)
    return np.array([values.sum(0, where=seen), np.abs(values).sum(0, where=seen), seen.sum(0)])


def _adds_up(line: Vector, sums: Float[np.ndarray, "3 cells"], label: Any, sure: bool) -> bool:
    """Whether a line is the sum or the mean, but for rounding. If not ``sure``, in two cells."""
    seen = ~np.isnan(line)
    if 2 * seen.sum() < (sums[2] > 0).sum() * (not sure):
        return False
    line, (total, size, count) = line[seen], sums[:, seen]
    # A cell that merely repeats another shows nothing.
    if ((line != 0) & (count > 1)).sum() < 2 - sure:
        return False
    digits = next((d for d in range(7) if np.allclose(line, line.round(d), 0, 1e-9)), 7)
    half, n = 0.5 * 10.0**-digits, np.maximum(count, 1)
    is_sum = np.abs(line - total) <= np.minimum(half * (count + 1), 0.02 * size) + 1e-9 * size
    is_mean = np.abs(line - total / n) <= np.minimum(half, 0.02 * size / n) + 1e-9 * size / n
    # A total may include cells that were withheld.
    if sure and 2 * (is_sum & (line != 0)).sum() > len(line):
        is_sum |= (count < count.max()) & (line > total)
    # A pivot table of means calls their mean a total too.
    return bool(is_sum.all() or (is_mean.all() and (digits or _MEAN.search(label))))


def _is_about(line: Vector, sums: Float[np.ndarray, "3 cells"]) -> bool:
    seen = ~np.isnan(line) & (sums[2] > 2)
    return bool(seen.any() and (np.abs(line - sums[0]) <= 0.2 * sums[1])[seen].all())
