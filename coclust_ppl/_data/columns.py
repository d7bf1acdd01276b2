"""Each column's type and units: how its values become those that the family models."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from coclust_ppl._data.convert import DROP, Column, show
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._util import warn
from coclust_ppl.inference.core.numerics import Positions

Numbers = Float[np.ndarray, " cells"]
ByCol = Float[np.ndarray, " cols"]

# Columns are judged one by one, and held whole, if at least this share of the cells is observed.
LEAST_FILLED = 0.1


@dataclass(frozen=True, eq=False)
class Coding:
    """A number is modelled as ``(value - centre) / scale``, and a level as its position.

    ``types`` numbers each column's part of a ``ByColumn``. ``levels`` has the values of the columns
    that have levels; for text, their codes in the matrix. Position -1 is an unseen column.
    """

    centres: ByCol
    scales: ByCol
    types: Int[np.ndarray, " cols"]
    levels: dict[int, Float[np.ndarray, " levels"]]

    def encode(self, values: Numbers, cols: Positions) -> Numbers:
        """A value that is not one of its column's levels becomes -1."""
        centres, scales = self._units(cols)
        x = (values - centres) / scales
        if self.levels:
            table, sizes = self._level_table
            at = (sizes[cols] > 0) & ~np.isnan(values)
            found = pd.MultiIndex.from_arrays(
                [np.nonzero(~np.isnan(table))[0], table[~np.isnan(table)]]
            )
            places = found.get_indexer(pd.MultiIndex.from_arrays([cols[at], values[at]]))
            x[at] = np.where(places < 0, -1, places - (sizes.cumsum() - sizes)[cols[at]])
        return x

    def decode(self, x: Float[np.ndarray, "... cells"], cols: Positions) -> Any:
        centres, scales = self._units(cols)
        values = centres + scales * x
        if self.levels:
            table, sizes = self._level_table
            own = cols[at := sizes[cols] > 0]
            # Interpolating gives a mean position a value too.
            places = np.clip(np.nan_to_num(x[..., at]), 0, sizes[own] - 1)
            below, above = (table[own, f(places).astype(int)] for f in (np.floor, np.ceil))
            values[..., at] = below + places % 1 * (above - below)
        return values

    @property
    def n_levels(self) -> Int[np.ndarray, " cols+1"]:
        """Of each column, or 0; and lastly 0 for an unseen one."""
        return self._level_table[1]

    @functools.cached_property
    def _level_table(self) -> tuple[Float[np.ndarray, "cols+1 levels"], Int[np.ndarray, " cols+1"]]:
        table = np.full(
            (len(self.types) + 1, max(map(len, self.levels.values()), default=0)), np.nan
        )
        for j, levels in self.levels.items():
            table[j, : len(levels)] = levels
        return table, (~np.isnan(table)).sum(1)

    def log_scale(self, cols: Positions) -> Numbers:
        """What a log density loses in the user's units."""
        return np.log(self._units(cols)[1])

    def take(self, at: Positions) -> "Coding":
        levels = {
            new: self.levels[old] for new, old in enumerate(at.tolist()) if old in self.levels
        }
        return Coding(*self._units(at), self.types[at], levels)

    def joined(self, other: "Coding") -> "Coding":
        """With the other's columns after these."""
        arrays = (
            np.append(getattr(self, x), getattr(other, x)) for x in ("centres", "scales", "types")
        )
        levels = self.levels | {len(self.types) + j: x for j, x in other.levels.items()}
        return Coding(next(arrays), next(arrays), next(arrays), levels)

    def _units(self, cols: Positions) -> tuple[Numbers, Numbers]:
        # An unseen column could be in any of the table's units.
        pooled = math.hypot(self.centres.std(), np.sqrt(np.mean(self.scales**2)))
        return np.append(self.centres, self.centres.mean())[cols], np.append(self.scales, pooled)[
            cols
        ]


@dataclass(frozen=True, eq=False)
class Moments:
    """Each column's number of values, mean and standard deviation. A constant one's is 0."""

    counts: ByCol
    means: ByCol
    sds: ByCol

    @staticmethod
    def of(matrix: Matrix) -> "Moments":
        seen, n = ~np.isnan(matrix._values), matrix.shape[1]
        cols, values = matrix._cols[seen], matrix._values[seen]
        counts, zeros = np.bincount(cols, minlength=n), np.zeros(n, int)
        if matrix.absent == "zero":
            zeros = matrix.shape[0] - np.bincount(matrix._cols, minlength=n)
        divisor = np.maximum(counts + zeros, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.bincount(cols, values, n) / divisor
            squares = np.bincount(cols, (values - means[cols]) ** 2, n) + zeros * means**2
            sds = np.sqrt(squares / divisor)
        return Moments(counts + zeros, means, np.where(sds > 1e-13 * np.abs(means), sds, 0))

    def only(self, at: Any) -> "Moments":
        return Moments(self.counts[at], self.means[at], self.sds[at])

    def standardising(self) -> Coding:
        """To z-scores. A column with no spread is only centred."""
        scales = np.where(self.sds > 0, self.sds, 1.0)
        return Coding(self.means.copy(), scales, np.zeros(len(scales), int), {})


def is_table(matrix: Matrix | None) -> bool:
    """Whether its columns may be variables: many cells are observed, and all are listed."""
    if matrix is None or matrix.absent == "zero":
        return False
    return matrix.n_observed >= LEAST_FILLED * matrix.shape[0] * matrix.shape[1]


def is_closed(repeats: Int[np.ndarray, " levels"]) -> bool:
    """Whether values that occur this often seem to be all that can: they are few, and all repeat.

    A value that occurs once suggests others that have not occurred yet (Good, 1953).
    """
    return bool(len(repeats) and repeats.min() > 1 and len(repeats) ** 2 <= repeats.sum())


def kind_of(values: Numbers, column: Column | None) -> str:
    """One of the families' ``KINDS``, by its declared type or else by its values."""
    if column is not None and column.categories is not None:
        n = len(column.categories)
        return "binary" if n == 2 else "ordered" if column.ordered else "unordered"
    if column is not None and getattr(column.dtype, "kind", "") == "b":
        return "binary"
    levels, repeats = np.unique(values, return_counts=True)
    if len(levels) == 2 and (is_closed(repeats) or levels.tolist() == [0, 1]):
        return "binary"
    if len(levels) > 2 and is_closed(repeats):
        return "ordered"
    whole = len(levels) > 1 and (levels % 1 == 0).all() and np.gcd.reduce(levels.astype(int)) == 1
    return "count" if whole and levels[0] in (0, 1) and len(levels) <= len(values) / 2 else "real"


def values_by_column(matrix: Matrix) -> list[Numbers]:
    """Each column's observed values."""
    listed = matrix._with_zeros_listed()
    return [listed._values[at] for at in listed._by_column()]


def declared_columns(matrix: Matrix) -> tuple[Column | None, ...]:
    """What each column was. Text that came in no table has the categories that it uses."""
    if matrix._columns or (texts := matrix.categories) is None:
        return matrix._columns or (None,) * matrix.shape[1]
    return tuple(Column(str, texts[np.unique(x).astype(int)]) for x in values_by_column(matrix))


def warn_of_ids(names: pd.Index, each: list[Numbers]) -> None:
    """Numbers that only number the rows would be clustered like any others."""
    for name, values in zip(names, each, strict=True):
        if len(values) < 20 or (values != np.rint(values)).any():
            continue
        steps = np.diff(np.sort(values))
        named = re.search(r"(?i:(^|[\W_])(id|index|no)$)|[a-z]I[dD]$", str(name))
        if (steps == 1).all() or (named and steps.all()):
            warn(
                f"The column {show(name)} looks like ids, and is being clustered as a measurement. "
                f"{DROP.format(show(name))}."
            )
