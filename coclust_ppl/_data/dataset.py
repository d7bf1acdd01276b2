"""The data of a fit: their schema, and what was observed."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from coclust_ppl._data.bounds import Bounds
from coclust_ppl._data.by_column import coded_like
from coclust_ppl._data.choice import Chooser
from coclust_ppl._data.columns import Coding
from coclust_ppl._data.convert import NOUNS, factorize, texts_by_column
from coclust_ppl._data.evidence import Choice
from coclust_ppl._data.features import Features
from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl._data.outliers import without_outliers
from coclust_ppl._data.parts import LocalParts, Parts
from coclust_ppl._data.schema import Schema
from coclust_ppl._data.support import check_support
from coclust_ppl.families import Family, Profile
from coclust_ppl.inference.core.layout import Dense, Layout, Shards, build_layout, suits_dense
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.search import cells as search
from coclust_ppl.models.errors import InputError

Seen = tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]]


@dataclass(frozen=True, eq=False)
class Dataset:
    """``seen`` marks the rows and columns that have entries. ``matrix`` is None if no one process
    held the entries, and lacks any ``outliers``. ``features`` are the rows' and the columns', for a
    model that uses them. Of a network's ``pairs``, those observed are the ``"ordered"`` or the
    ``"unordered"`` ones of different nodes.
    """

    schema: Schema
    n_observed: int
    seen: Seen
    matrix: Matrix | None
    mostly_zeros: bool = False
    features: tuple[Features, Features] | None = None
    outliers: Cells | None = None
    pairs: str | None = None

    @staticmethod
    def of(
        parts: Parts,
        setting: str | Family,
        abilities: Collection[str] = (),
        sizes: tuple[int, int] | None = None,
    ) -> "Dataset":
        """With the family that a model's setting means, against which every value is checked."""
        surveyed = Surveyed.of(parts, setting == "auto", abilities, sizes)
        return surveyed.under(surveyed.chooser.choose(setting))

    def with_pairs(self, pairs: str | None) -> "Dataset":
        """As a network."""
        if pairs is None or self.matrix is None:
            return self
        matrix, n = self.matrix, self.shape[0]
        used = _are_pairs(pairs, matrix._rows, matrix._cols)
        n_observed = int(used.sum())
        if matrix.absent == "zero":
            n_observed = (
                n * (n - 1) // (1 + (pairs == "unordered")) - np.isnan(matrix._values[used]).sum()
            )
        if not n_observed:
            raise InputError("The network has no observed pair of different nodes.")
        return replace(self, pairs=pairs, n_observed=int(n_observed))

    @functools.cached_property
    def bounds(self) -> Bounds | None:
        """None if the values are not at hand."""
        if self.matrix is None:
            return None
        return Bounds.of(self.matrix, self.schema.kinds() == "count")

    @functools.cached_property
    def stored(self) -> search.Cells:
        """As the greedy search takes them. A network's have both directions, and no diagonal."""
        cells, zero = self.schema.encoded(self.held("This method"))
        found = search.Cells(*cells, self.shape, zero)
        return found.without_diagonal() if self.pairs else found

    def like(self, parts: Parts) -> "Dataset":
        """Other entries, under this family and coding."""
        found, old = _Survey.of(parts), self.schema
        matrix = parts.matrix and old.conformed(parts.matrix)
        texts = texts_of(matrix, len(found.names[1]), old.categories)
        schema = Schema(*found.names, old.family, old.categories, texts, self._coding_of(matrix))
        return _checked(schema, found, parts, matrix)

    def with_schema(self, **changes: Any) -> "Dataset":
        return replace(self, schema=replace(self.schema, **changes))

    @property
    def shape(self) -> tuple[int, int]:
        return self.schema.shape

    @property
    def family(self) -> Family:
        return self.schema.family

    @property
    def absent_zeros(self) -> bool:
        return self.matrix is not None and self.matrix.absent == "zero"

    @property
    def n_stored(self) -> int:
        """The number of entries, leaving out absent zeros."""
        if self.matrix is None:
            return self.n_observed
        return max(int(np.count_nonzero(~np.isnan(self.matrix._values))), 1)

    def held(self, purpose: str) -> Matrix:
        """The matrix, which ``purpose`` cannot do without."""
        if self.matrix is None:
            raise InputError(f"{purpose} needs the entries, which stayed on the Dask cluster.")
        return self.matrix

    def local(self, purpose: str) -> LocalParts:
        """The same as parts."""
        return LocalParts(self.held(purpose), None)

    def cells(self, purpose: str) -> Cells:
        """Every observed cell, encoded."""
        rows, cols, values = self.held(purpose)._observed()
        if self.pairs:
            rows, cols, values = (
                x[_are_pairs(self.pairs, rows, cols)] for x in (rows, cols, values)
            )
        return rows, cols, self.schema.encode(values, cols)

    def shards(self, parts: Parts, list_zeros: bool, indexed: bool = True) -> Shards:
        """The entries as kernels take them. Absent zeros stay absent unless ``list_zeros``.

        A kernel that only takes sums does not need them ``indexed``, and may get a dense matrix.
        """
        if self.matrix is not None:
            parts = LocalParts(self.matrix, parts.cluster)
            n_listed = self.n_observed if list_zeros else self.n_stored
            may_be_dense = not indexed and parts.cluster is None
            if may_be_dense and suits_dense(n_listed, self.shape, self.family.n_levels):
                return _dense(self.schema, self.matrix)
        return parts.shards(functools.partial(_layout, self.schema), list_zeros)

    def _coding_of(self, matrix: Matrix | None) -> Coding | None:
        """For other entries. A column that had none here is coded by its own values."""
        if (schema := self.schema).coding is None:
            return None
        if matrix is None:
            raise InputError("This fit takes new entries as a table, not a Dask DataFrame.")
        at = schema.col_names.get_indexer(matrix.col_names)
        new = np.flatnonzero((at < 0) | (~self.seen[1][at] & (schema.types is None)))
        coding = schema.coding.take(at)
        return coded_like(self.family, coding, matrix, new) if len(new) else coding


class Surveyed(NamedTuple):
    """Data whose family is yet to be chosen."""

    chooser: Chooser
    found: "_Survey"
    outliers: Cells | None

    @staticmethod
    def of(
        parts: Parts, robust: bool, abilities: Collection[str], sizes: tuple[int, int] | None = None
    ) -> "Surveyed":
        """If ``robust``, without their gross outliers."""
        outliers = None
        if robust and isinstance(parts, LocalParts):
            matrix, outliers = without_outliers(parts.matrix)
            parts = replace(parts, matrix=matrix)
        found = _Survey.of(parts)
        chooser = Chooser(parts, found.names, found.profile, found.categories, abilities, sizes)
        return Surveyed(chooser, found, outliers)

    def under(self, choice: Choice) -> Dataset:
        found, parts = self.found, self.chooser.parts
        if choice.coding is not None:
            self.chooser.warn_of_ids()
        texts = texts_of(parts.matrix, len(found.names[1]), found.categories)
        schema = Schema(
            *found.names, choice.family, found.categories, texts, choice.coding, choice.reason
        )
        return replace(_checked(schema, found, parts, parts.matrix), outliers=self.outliers)


def _are_pairs(pairs: str, rows: np.ndarray, cols: np.ndarray) -> Bool[np.ndarray, " cells"]:
    return rows < cols if pairs == "unordered" else rows != cols


def texts_of(matrix: Matrix | None, n_cols: int, categories: Any) -> dict[int, pd.Index]:
    """A schema's ``texts``."""
    return texts_by_column(n_cols, categories, matrix._columns if matrix else None)


def profile_of(matrix: Matrix) -> Profile:
    """The profile of the observed values, absent zeros included."""
    values = matrix._values[~np.isnan(matrix._values)]
    return Profile.of(values, zeros=matrix.n_observed - len(values))


class _Survey(NamedTuple):
    """What one pass finds in the data, or in a part."""

    names: tuple[pd.Index, pd.Index]
    seen: Seen
    categories: pd.Index | None
    profile: Profile
    n_not_zero: int

    @staticmethod
    def of(parts: Parts) -> "_Survey":
        each = parts.map(_survey)
        names = [_union([x.names[i] for x in each], noun) for i, noun in enumerate(NOUNS)]
        rows, cols = (
            np.any([names[i].isin(x.names[i][x.seen[i]]) for x in each], 0) for i in (0, 1)
        )
        listed = [x.categories for x in each if x.categories is not None]
        return _Survey(
            (names[0], names[1]),
            (rows, cols),
            _union(listed, "category") if listed else None,
            functools.reduce(Profile.merge, (x.profile for x in each)),
            sum(x.n_not_zero for x in each),
        )


def _survey(part: Matrix) -> _Survey:
    names, n_not_zero = (part.row_names, part.col_names), int((np.abs(part._values) > 0).sum())
    return _Survey(names, part._seen(), part.categories, profile_of(part), n_not_zero)


def _union(indexes: list[pd.Index], axis: str) -> pd.Index:
    """The names of all parts, in the order that one Matrix of all the entries would give them."""
    if all(index.equals(indexes[0]) for index in indexes):
        return indexes[0]
    return factorize(indexes[0].append(indexes[1:]), axis)[1]


def _checked(schema: Schema, found: _Survey, parts: Parts, matrix: Matrix | None) -> Dataset:
    n_observed = found.profile.n_values
    if matrix is None:
        parts.map(functools.partial(_check_part, schema))
    else:
        # A coding would make absent zeros differ by column.
        matrix = matrix._without_absent_zeros() if schema.coding else schema.conformed(matrix)
        check_support(schema, matrix)
    plain = schema.categories is None and schema.coding is None
    mostly_zeros = plain and found.n_not_zero < n_observed / 5
    return Dataset(schema, n_observed, found.seen, matrix, mostly_zeros)


def _check_part(schema: Schema, part: Matrix) -> None:
    check_support(schema, schema.conformed(part))


@in_double
def _layout(schema: Schema, part: Matrix, counts_zeros: bool) -> Layout:
    cells, zero = schema.encoded(part)
    return build_layout(*cells, schema.shape, schema.family.n_levels, zero, counts_zeros)


@in_double
def _dense(schema: Schema, matrix: Matrix) -> Dense:
    cells, zero = schema.encoded(matrix)
    return Dense.of(*cells, schema.shape, zero)
