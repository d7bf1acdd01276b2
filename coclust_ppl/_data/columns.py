"""Each column's type and units: how its values become those that the family models."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Bool, Float, Int

from coclust_ppl._data.convert import DROP, Column, show
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._util import warn
from coclust_ppl.inference.core.numerics import Positions

Numbers = Float[np.ndarray, " cells"]
ByCol = Float[np.ndarray, " cols"]

# The most levels of a rating scale.
SHORT_SCALE = 11
# Up to this many columns, each is taken to be a variable of its own.
FEW_COLUMNS = 60
# A column's kind or scale is judged only from at least this many values.
LEAST_VALUES = 12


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
        for j, levels in self.levels.items():
            at = (cols == j) & ~np.isnan(values)
            x[at] = pd.Index(levels).get_indexer(values[at])
        return x

    def decode(self, x: Float[np.ndarray, "... cells"], cols: Positions) -> Any:
        centres, scales = self._units(cols)
        values = centres + scales * x
        for j, levels in self.levels.items():
            # Interpolating gives a mean position a value too.
            values[..., cols == j] = np.interp(x[..., cols == j], range(len(levels)), levels)
        return values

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

    def unequal_scales(self, grossly: bool = False) -> str | None:
        """How the columns' scales plainly differ, or None if they share one.

        Column clusters differ in mean and spread too. But their columns come in groups that are
        alike, where measurements in their own units are each like no other.
        """
        judged = self.only((self.counts >= min(LEAST_VALUES, self.counts.max())) & (self.sds > 0))
        sds, means, n = judged.sds, judged.means, len(judged.sds)
        if n < 2 or judged.counts.max() < 4 or not np.isfinite(sds).all():
            return None
        few = n <= FEW_COLUMNS
        # Among many columns, some barely vary whatever their units.
        low, middle, high = np.quantile(sds, [0, 0.5, 1] if few else [0.1, 0.5, 0.9])
        spreads = f"their standard deviations run from {sds.min():.3g} to {sds.max():.3g}"
        if high > (30 if few else 10) * low or sds.max() > 30 * middle:
            return spreads
        uneven, apart = few and high > 2 * low, means.std() > 1.5 * np.sqrt(np.mean(sds**2))
        if grossly or not (uneven or apart) or judged._n_groups() <= min(n / 2, 30):
            return None
        return spreads if uneven else f"their means run from {means.min():.3g} to {means.max():.3g}"

    def _n_groups(self) -> int:
        """How many columns it takes, up to 31, for every other to be like one of them."""
        left, n_groups = self, 0
        while len(left.sds) and n_groups <= 30:
            error = 4 * np.sqrt(1 / left.counts + 1 / left.counts[0])
            near = np.abs(left.means - left.means[0]) < 0.75 * error * np.minimum(
                left.sds, left.sds[0]
            )
            near &= np.abs(np.log(left.sds / left.sds[0])) < error / 2
            left, n_groups = left.only(~near), n_groups + 1
        return n_groups

    def underdispersed(self) -> Bool[np.ndarray, " cols"]:
        """Which columns surely vary less than counts can."""
        ratio, freedom = (
            self.sds**2 / np.maximum(self.means, 1e-300),
            np.maximum(self.counts - 1, 1),
        )
        surely = scipy.stats.chi2.cdf(ratio * self.counts, freedom) < 1e-4 / len(ratio)
        return surely & (ratio < 0.7) & (self.sds > 0)


def is_table(matrix: Matrix | None) -> bool:
    """Whether its columns may be variables: many cells are observed, and all are listed."""
    if matrix is None or matrix.absent == "zero":
        return False
    return matrix.n_observed >= 0.4 * matrix.shape[0] * matrix.shape[1]


def saturates(matrix: Matrix | None) -> bool:
    """Whether a table's whole numbers are cut off at a top value, like a pixel's."""
    if matrix is None or not is_table(matrix):
        return False
    at, below = (matrix._values == matrix._values.max() - i for i in (0, 1))
    widely = len(np.unique(matrix._cols[at])) > matrix.shape[1] / 4
    return bool(widely and at.sum() - below.sum() > 5 * np.sqrt(at.sum() + below.sum()))


def kind_of(values: Numbers, column: Column | None) -> str:
    """One of the families' ``KINDS``."""
    if column is not None and column.categories is not None:
        n = len(column.categories)
        return "binary" if n == 2 else "ordered" if column.ordered else "unordered"
    if column is not None and getattr(column.dtype, "kind", "") == "b":
        return "binary"
    levels, repeats = np.unique(values, return_counts=True)
    if levels.tolist() == [0, 1] and len(values) > 4:
        return "binary"
    if len(values) < LEAST_VALUES or len(levels) < 2:
        return "real"
    if len(levels) == 2 and repeats.min() > 1:
        return "binary"
    counts = (levels == np.rint(levels)).all() and 0 <= levels[0] <= 3 and values.mean() < 50
    counts = counts and np.gcd.reduce(levels.astype(np.int64)) == 1
    # A level that occurs once suggests others that have not occurred yet.
    closed = len(levels) <= min(SHORT_SCALE, len(values) / 10) and repeats.min() > 2
    tailed = levels[0] == 0 and values.mean() < levels[-1] / 3
    return "count" if counts and (tailed or not closed) else "ordered" if closed else "real"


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
