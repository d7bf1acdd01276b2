"""A matrix checked against a family, and handed down to the layers that know only arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from coclust_ppl._choice import check_support, choose_family, profile_of
from coclust_ppl._matrix import Cells, Matrix, as_matrix
from coclust_ppl.families import Family
from coclust_ppl.inference.layout import Layout, build_layout
from coclust_ppl.inference.precision import in_double
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data of a fit. ``seen`` marks members with entries; ``family`` is bound to the data."""

    row_names: pd.Index
    col_names: pd.Index
    categories: pd.Index | None
    n_observed: int
    seen: tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]]
    family: Family
    matrix: Matrix

    @staticmethod
    def of(data: Any, family: str | Family) -> "Dataset":
        """Choose the family and check every value against it."""
        matrix = as_matrix(data)
        family = choose_family(family, profile_of(matrix), matrix.categories)
        check_cells(matrix, family)
        names = matrix.row_names, matrix.col_names
        return Dataset(*names, matrix.categories, matrix.n_observed, matrix._seen(), family, matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_names), len(self.col_names)

    @property
    def n_stored(self) -> int:
        """The number of entries, leaving out absent zeros."""
        return max(len(self.matrix._values), 1)

    def cells(self) -> Cells:
        """Every observed cell, encoded."""
        rows, cols, values = self.matrix._observed()
        return rows, cols, self.family.encode(values)

    @in_double
    def layout(self, list_zeros: bool) -> Layout:
        """The entries as kernels take them. Absent zeros stay absent unless ``list_zeros``."""
        matrix, family = self.matrix, self.family
        if list_zeros or matrix.absent == "missing":
            return build_layout(*self.cells(), self.shape, family.n_levels)
        values = np.where(np.isnan(matrix._values), np.nan, family.encode(matrix._values))
        zero = float(family.encode(np.zeros(1))[0])
        return build_layout(matrix._rows, matrix._cols, values, self.shape, family.n_levels, zero)


def check_cells(matrix: Matrix, family: Family) -> None:
    """Refuse a value, stored or absent, that the family cannot produce."""
    check_support(family, matrix._values, lambda i: matrix._where(matrix._rows[i], matrix._cols[i]))
    has_zeros = matrix.n_observed > np.count_nonzero(~np.isnan(matrix._values))
    if has_zeros and not family.in_support(np.zeros(1))[0]:
        raise InputError(
            f"The absent cells are zeros, outside the support of the {type(family).__name__} "
            f"family. If they were not observed, use absent='missing'. {family.support}"
        )
