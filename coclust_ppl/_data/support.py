"""Refusing a value that its family cannot produce."""

import numpy as np

from coclust_ppl._data.convert import show
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.schema import Schema
from coclust_ppl._data.settings import describe_family
from coclust_ppl.families import Family
from coclust_ppl.models.errors import InputError


def check_support(schema: Schema, matrix: Matrix) -> None:
    """Of a conformed matrix's values, stored or absent."""
    if schema.coding is None or schema.types is None:
        return _check_all(schema.family, matrix)
    matrix = matrix._without_absent_zeros()
    cols = schema.col_names.get_indexer(matrix.col_names)[matrix._cols]
    x, types = schema.coding.encode(matrix._values, cols), schema.types[cols]
    for t, part in enumerate(schema.family._parts):
        for i in np.flatnonzero((types == t) & (cols >= 0) & ~part.in_support(x))[:1]:
            value, texts = matrix._values[i], schema.texts.get(cols[i])
            raise InputError(
                f"The value {f'{value:.15g}' if texts is None else show(texts[int(value)])} at "
                f"{matrix._where(matrix._rows[i], matrix._cols[i])} is outside the support of "
                f"that column's family, {describe_family(part)}. Give the column another with "
                "families.ByColumn, or declare all its levels with a pandas Categorical."
            )


def _check_all(family: Family, matrix: Matrix) -> None:
    values, name = matrix._values, type(family).__name__
    if (outside := ~np.isnan(values) & ~family.in_support(values)).any():
        i, others = int(np.argmax(outside)), int(outside.sum()) - 1
        raise InputError(
            f"The value {values[i]:.15g} at {matrix._where(matrix._rows[i], matrix._cols[i])}"
            f"{f' (and {others:,} more)' if others else ''} is outside the support of the "
            f"{name} family. {family.support}"
        )
    has_zeros = matrix.n_observed > np.count_nonzero(~np.isnan(values))
    if has_zeros and not family.in_support(np.zeros(1))[0]:
        raise InputError(
            f"The absent cells are zeros, outside the support of the {name} "
            f"family. If they were not observed, use absent='missing'. {family.support}"
        )
