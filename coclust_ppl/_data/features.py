"""The features of a fit's rows and columns, and the names that have features only."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl._data.convert import as_table, distinct_names, locate, show_some
from coclust_ppl._data.encoding import Encoding
from coclust_ppl._util import warn
from coclust_ppl.inference.common.covariates import Covariates, cell_keys, with_averages
from coclust_ppl.models.errors import InputError

OPTIONS, NOUNS = ("row_features", "col_features"), ("row", "column")
# The user's tables for the rows and for the columns, either of which may be None.
Tables = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Features:
    """One axis's features: those of its ``pattern`` of entries, and any ``side`` information.

    An item without entries has no pattern, so ``imputation`` gives it one: an intercept, then
    slopes on its side information. For a user's model, ``pattern`` has instead the ``columns`` of
    the user's table, as they are.
    """

    pattern: Float[np.ndarray, "size features"]
    side: Float[np.ndarray, "size width"] | None = None
    encoding: Encoding | None = None
    imputation: Float[np.ndarray, "1+width features"] | None = None
    columns: pd.Index | None = None

    @staticmethod
    def plain(table: pd.DataFrame, counts: np.ndarray, axis: int) -> "Features":
        """For a user's model. An item with neither a line nor entries gets the average."""
        known = table.notna().any(axis=1).to_numpy() | (counts > 0)
        numbers = np.empty(table.shape)
        numbers[known] = as_numbers(table[known], OPTIONS[axis])
        numbers[~known] = numbers[known].mean(0)
        return Features(numbers, columns=table.columns)

    @property
    def names(self) -> list[Any]:
        """Of the user's columns, if there are any."""
        if self.encoding:
            return [x.name for x in self.encoding.features]
        return [] if self.columns is None else list(self.columns)

    @property
    def given(self) -> Float[np.ndarray, "size width"]:
        """The user's table, as the model gets it."""
        return self.pattern if self.side is None else self.side

    def encode(self, table: pd.DataFrame, option: str) -> Float[np.ndarray, "some width"]:
        """More lines of ``given``."""
        if self.encoding:
            return self.encoding.encode(table, option)
        if lacking := [name for name in self.names if name not in table.columns]:
            raise InputError(f"{option} lacks the column {show_some(lacking)}, which the fit had.")
        return as_numbers(table[self.names], option)

    @staticmethod
    def of(pattern: np.ndarray, counts: np.ndarray, table: Any, axis: int) -> "Features":
        """From a table with a line for each item, and each item's count of entries."""
        if table is None:
            return Features(pattern)
        encoding = Encoding.of(table[seen := counts > 0], OPTIONS[axis])
        side = encoding.encode(table, OPTIONS[axis])
        imputation = _regression(side[seen], pattern[seen], counts[seen])
        found = Features(pattern, side, encoding, imputation)
        return found.described(np.flatnonzero(~seen), side[~seen])

    def grown(self, size: int) -> "Features":
        """With further items, of which nothing is known."""
        if self.columns is not None:
            return replace(self, pattern=with_averages(self.pattern, size))
        at = np.arange(len(self.pattern), size)
        grown = replace(self, pattern=np.pad(self.pattern, ((0, len(at)), (0, 0))))
        if self.side is None or self.encoding is None:
            return grown
        names = pd.Index(self.names, tupleize_cols=False)
        unknown = self.encoding.encode(pd.DataFrame(np.nan, [0], names), "the features")
        return replace(grown, side=np.pad(self.side, ((0, len(at)), (0, 0)))).described(at, unknown)

    def described(self, at: np.ndarray, side: Float[np.ndarray, "some width"]) -> "Features":
        """With this side information for some items that had no entries in the fit."""
        pattern, whole = self.pattern.copy(), self.given.copy()
        whole[at] = side
        if self.imputation is None:
            return replace(self, pattern=whole)
        pattern[at] = self.imputation[0] + side @ self.imputation[1:]
        return replace(self, pattern=pattern, side=whole)


def as_features(given: Any, axis: int) -> pd.DataFrame:
    """The user's table, indexed by distinct names."""
    option, table = OPTIONS[axis], as_table(given)
    if table is not given and table.shape[1]:
        # A Polars or Arrow table has no index.
        table = table.set_index(table.columns[0])
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{option} must be a DataFrame indexed by the {NOUNS[axis]}s' names; got a "
            f"{type(given).__name__}. Use pandas.DataFrame(features, index=names)."
        )
    if table.empty:
        raise InputError(f"{option} is empty. Give a line for each name and a column per feature.")
    try:
        names = distinct_names(table.index, len(table), NOUNS[axis])
        columns = distinct_names(table.columns, table.shape[1], "feature")
    except InputError as error:
        raise InputError(f"In {option}: {error}") from None
    return table.set_axis(names).set_axis(columns, axis=1)


def as_numbers(table: pd.DataFrame, option: str) -> Float[np.ndarray, "size features"]:
    """For a user's model, which is left to code categories and gaps as it likes."""
    if other := [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(
            f"The column {show_some(other)} of {option} must hold numbers, which the model gets as "
            "they are. Code categories with pandas.get_dummies."
        )
    numbers = table.to_numpy(float, na_value=np.nan)
    if (gaps := ~np.isfinite(numbers).all(1)).any():
        raise InputError(
            f"{option} lacks a finite number for {show_some(table.index[gaps])}. Give each a line, "
            "and fill any gaps."
        )
    return numbers


def as_entry_features(given: Any) -> pd.DataFrame:
    """The user's table of numbers, with a line for each of some cells."""
    table = given.to_frame() if isinstance(given, pd.Series) else given
    if not isinstance(table, pd.DataFrame) or table.index.nlevels != 2 or table.empty:
        raise InputError(
            "entry_features must be a DataFrame indexed by a row's and a column's name. Use "
            "long.set_index([row, col]), or wide.stack()."
        )
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()]
        raise InputError(f"entry_features has more than one line for {show_some(twice)}.")
    return pd.DataFrame(as_numbers(table, "entry_features"), table.index, table.columns)


def covariates_of(
    features: tuple[Features, Features] | None, by_cell: pd.DataFrame | None, names: Any
) -> Covariates:
    """What a user's model gets, in a matrix whose rows and columns have these names."""
    rows, cols = (x.pattern if x and x.names else None for x in features or (None, None))
    if by_cell is None:
        return Covariates(rows, cols)
    at = [locate(names[i], by_cell.index.get_level_values(i), NOUNS[i]) for i in (0, 1)]
    # Lines of other cells get negative keys, and count only towards the average.
    keys = cell_keys(*at)
    order = keys.argsort()
    keys = np.where(keys < 0, np.iinfo(np.int64).min, keys)
    return Covariates(rows, cols, by_cell.to_numpy()[order], keys[order])


def with_names(known: pd.Index, table: pd.DataFrame, axis: int) -> pd.Index:
    """The known names, and then those that only the table has."""
    try:
        fresh = table.index[locate(known, table.index, NOUNS[axis]) < 0]
    except InputError as error:
        raise InputError(f"In {OPTIONS[axis]}: {error}") from None
    return known.append(fresh).rename(known.name) if len(fresh) else known


def check_match(
    known: pd.Index, seen: Bool[np.ndarray, " size"], table: pd.DataFrame, axis: int
) -> None:
    """Refuse a table that describes nothing with entries, and warn of one that seems misaligned."""
    option, noun, found = OPTIONS[axis], NOUNS[axis], known[seen].isin(table.index)
    fix = f"Index it by the {noun}s' names, as with {option}.set_index(...)."
    if not found.any():
        raise InputError(
            f"No name in {option} is that of a {noun} with entries. It has "
            f"{show_some(table.index)}, and the {noun}s are {show_some(known[seen])}. {fix}"
        )
    numbered = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    if numbered and not found.all() and not table.index.isin(known).all():
        warn(
            f"{option} is indexed by 0, 1, ..., which may be positions: the {noun} "
            f"{show_some(known[seen][~found])} has no line, and "
            f"{show_some(table.index.difference(known))} is no {noun} of the data. {fix}"
        )
    elif 2 * found.sum() < len(found):
        warn(
            f"{option} has only {found.sum():,} of the {len(found):,} {noun}s that have entries. "
            f"The others, such as {show_some(known[seen][~found][:3])}, count as gaps."
        )


def describe_features(
    features: tuple[Features, Features] | None, seen: Any
) -> list[tuple[str, str]]:
    """For a fit's summary, a line for each axis that has side information."""
    return [
        (
            "features",
            f"of the {noun}s: {show_some(own.names)}"
            + f"; {(~has).sum():,} {noun}s have no entries" * (not has.all()),
        )
        for noun, own, has in zip(NOUNS, features or (), seen, strict=False)
        if own.names
    ]


def _regression(side: np.ndarray, pattern: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Weighted by entries, since what is predicted is an entry, and popular items have more."""
    if not pattern.size:
        return np.zeros((1 + side.shape[1], 0))
    from sklearn.linear_model import RidgeCV

    ridge = RidgeCV(np.geomspace(1, 1e6, 13), alpha_per_target=pattern.shape[1] > 1)
    ridge.fit(side, pattern, sample_weight=counts / counts.mean())
    slopes = np.reshape(ridge.coef_, (pattern.shape[1], -1))
    return np.column_stack([np.ravel(ridge.intercept_), slopes]).T.copy()
