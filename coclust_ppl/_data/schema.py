"""The names and the coding that turn a user's matrix into the arrays that a model sees."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from coclust_ppl._data.columns import Coding, Numbers
from coclust_ppl._data.convert import Column, recoded, show
from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl.families import Family
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True, eq=False)
class Schema:
    """Where each name is, and how each value becomes one that the bound ``family`` models.

    A matrix of text has one list of ``categories``. ``texts`` has each column's that holds text.
    With a ``coding``, the family models the values that it gives. ``reason`` is why the family was
    chosen, if it was.
    """

    row_names: pd.Index
    col_names: pd.Index
    family: Family
    categories: pd.Index | None = None
    texts: dict[int, pd.Index] = field(default_factory=dict)
    coding: Coding | None = None
    reason: str = ""

    @property
    def names(self) -> tuple[pd.Index, pd.Index]:
        return self.row_names, self.col_names

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_names), len(self.col_names)

    @property
    def types(self) -> Int[np.ndarray, " cols"] | None:
        """Under ``ByColumn``, the number of each column's type."""
        return self.coding.types if self.coding and self.family.effects == "type" else None

    @property
    def levels(self) -> pd.Index:
        """The values that a family with levels can take, as the user knows them."""
        if self.categories is not None:
            return self.categories
        return as_levels(self.family.decode(np.arange(self.family.n_levels, dtype=float)))

    def levels_of(self, col: int) -> pd.Index:
        """The same for one column."""
        if self.coding is None:
            return self.levels
        levels = self.coding.levels[col]
        return self.texts[col][levels.astype(int)] if col in self.texts else as_levels(levels)

    def n_levels(self, cols: Positions) -> Int[np.ndarray, " cells"]:
        """How many levels each of these columns has, or 0."""
        if self.coding is None or self.types is None:
            return np.full(len(cols), self.family.n_levels)
        return self.coding.n_levels[cols]

    def has_spare_levels(self, cols: Positions) -> Bool[np.ndarray, " cells"]:
        """Which of these columns have fewer levels than their type, whose last they never take."""
        if self.types is None:
            return np.zeros(len(cols), bool)
        sizes = np.array([part.n_levels for part in self.family._parts])
        return self.n_levels(cols) < np.append(sizes[self.types], 0)[cols]

    def kinds(self) -> np.ndarray:
        """Each column's, as in ``KINDS``."""
        types = np.zeros(self.shape[1], int) if self.types is None else self.types
        return np.array([part._kind for part in self.family._parts])[types]

    def encode(self, values: Numbers, cols: Positions) -> Numbers:
        """From the matrix's values in these columns to those that the model observes."""
        return self.family.encode(self.coding.encode(values, cols) if self.coding else values)

    def decode(self, x: Float[np.ndarray, "... cells"], cols: Positions) -> Any:
        """The inverse."""
        return self.in_units(self.family.decode(x), cols)

    def in_units(self, values: Float[np.ndarray, "... cells"], cols: Positions) -> Any:
        """From the family's values, or their means, to the matrix's."""
        return self.coding.decode(values, cols) if self.coding else values

    def log_scale(self, cols: Positions) -> Numbers:
        """What the model's log density loses in the matrix's units."""
        return self.coding.log_scale(cols) if self.coding else np.zeros(len(cols))

    def encoded(self, part: Matrix) -> tuple[Cells, float | None]:
        """The stored cells of the matrix or of a part of it, and what its absent ones hold."""
        rows = self.row_names.get_indexer(part.row_names).astype(np.int32)[part._rows]
        cols = self.col_names.get_indexer(part.col_names).astype(np.int32)[part._cols]
        family, values = self.family, self.conformed(part)._values
        cells = rows, cols, np.where(np.isnan(values), np.nan, self.encode(values, cols))
        if part.absent == "missing":
            return cells, None
        # A zero outside the support has been refused unless there are none, so any code will do.
        zero = np.zeros(1)
        return cells, float(family.encode(zero)[0]) if family.in_support(zero)[0] else 0.0

    def conformed(self, matrix: Matrix) -> Matrix:
        """The entries, with their text coded as it is here."""
        if self.categories is not None or self.types is None:
            return _with_categories(matrix, self.categories)
        at = self.col_names.get_indexer(matrix.col_names).tolist()
        return _with_texts(matrix, {j: self.texts.get(i) for j, i in enumerate(at) if i >= 0})


def as_levels(levels: Numbers) -> pd.Index:
    """As integers, if they are whole."""
    whole = (levels % 1 == 0).all() and (np.abs(levels) < 2**53).all()
    return pd.Index(levels.astype(int) if whole else levels)


def _with_categories(matrix: Matrix, categories: pd.Index | None) -> Matrix:
    """With all its text coded by one list. None stands for numbers."""
    if matrix._is_mixed:
        texts = dict.fromkeys(range(matrix.shape[1]), categories)
        return replace(_with_texts(matrix, texts), categories=categories)
    if matrix.categories is categories or not (len(matrix._values) or matrix.absent == "zero"):
        return matrix
    if matrix.categories is None or categories is None:
        given, fitted = ("numbers", "text") if matrix.categories is None else ("text", "numbers")
        raise InputError(f"These values are {given}, but the fitted ones are {fitted}.")
    codes = recoded(matrix._values, matrix.categories, categories)
    if (codes < 0).any():
        raise _unknown_category(matrix, int(np.argmax(codes < 0)), matrix.categories)
    return replace(matrix, _values=codes, categories=categories)


def _with_texts(matrix: Matrix, texts: dict[int, pd.Index | None]) -> Matrix:
    """The same with a list for each of some columns."""
    own, values, cells = matrix._texts, matrix._values.copy(), matrix._by_column()
    for j, categories in texts.items():
        if not len(at := cells[j]) or (j not in own and categories is None):
            continue
        if categories is None or j not in own:
            given, fitted = ("text", "numbers") if j in own else ("numbers", "text")
            raise InputError(
                f"The column {show(matrix.col_names[j])} holds {given}, but the fitted one "
                f"holds {fitted}."
            )
        values[at] = recoded(values[at], own[j], categories)
        if (values[at] < 0).any():
            raise _unknown_category(matrix, at[np.argmax(values[at] < 0)], own[j])
    columns = [matrix._columns[j] if matrix._columns else Column(float) for j in range(len(cells))]
    for j, categories in (own | texts).items():
        if categories is not None or j in own:
            columns[j] = columns[j]._replace(categories=categories)
    return replace(matrix, _values=values, categories=None, _columns=tuple(columns))


def _unknown_category(matrix: Matrix, i: int, categories: pd.Index) -> InputError:
    return InputError(
        f"The value {categories[int(matrix._values[i])]!r} at "
        f"{matrix._where(matrix._rows[i], matrix._cols[i])} is not one of the fitted categories. "
        "Declare it with a pandas Categorical before fitting."
    )
