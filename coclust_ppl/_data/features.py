"""The features of a fit's rows and columns, and the names that have features only."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl._data.convert import as_table, distinct_names, locate, show_some
from coclust_ppl._data.encoding import Encoding
from coclust_ppl._util import warn
from coclust_ppl.models.errors import InputError

OPTIONS, NOUNS = ("row_features", "col_features"), ("row", "column")
# The user's tables for the rows and for the columns, either of which may be None.
Tables = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Features:
    """One axis's features: those of its ``pattern`` of entries, and any ``side`` information.

    An item without entries has no pattern, so ``imputation`` gives it one: an intercept, then
    slopes on its side information.
    """

    pattern: Float[np.ndarray, "size features"]
    side: Float[np.ndarray, "size width"] | None = None
    encoding: Encoding | None = None
    imputation: Float[np.ndarray, "1+width features"] | None = None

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
        at = np.arange(len(self.pattern), size)
        grown = replace(self, pattern=np.pad(self.pattern, ((0, len(at)), (0, 0))))
        if self.side is None or self.encoding is None:
            return grown
        names = pd.Index([x.name for x in self.encoding.features], tupleize_cols=False)
        unknown = self.encoding.encode(pd.DataFrame(np.nan, [0], names), "the features")
        return replace(grown, side=np.pad(self.side, ((0, len(at)), (0, 0)))).described(at, unknown)

    def described(self, at: np.ndarray, side: Float[np.ndarray, "some width"]) -> "Features":
        """With this side information for some items that had no entries in the fit."""
        assert self.side is not None
        assert self.imputation is not None
        pattern, whole = self.pattern.copy(), self.side.copy()
        pattern[at], whole[at] = self.imputation[0] + side @ self.imputation[1:], side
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
            f"of the {noun}s: {show_some([x.name for x in own.encoding.features])}"
            + f"; {(~has).sum():,} {noun}s have no entries" * (not has.all()),
        )
        for noun, own, has in zip(NOUNS, features or (), seen, strict=False)
        if own.encoding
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
