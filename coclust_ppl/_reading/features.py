"""A table of features: a header, then a line for each name."""

from contextlib import suppress

import pandas as pd

from coclust_ppl._reading.options import Options
from coclust_ppl._reading.spelling import MISSING, MISSING_NUMBER, NUMBER, is_number, to_float
from coclust_ppl._reading.table import Table
from coclust_ppl.models.errors import InputError


def feature_table(table: Table, options: Options, known: pd.Index, axis: str) -> pd.DataFrame:
    """Indexed by the first column, whose names get the type of the ``known`` ones."""
    first, *others = table.columns
    if not others:
        raise InputError("It needs a column of names, and then a column for each feature.")
    if table.frame is None and table.first[first] in set(map(str, known)):
        raise InputError(
            f"Line {table.lines[0]} begins with the {axis} {table.first[first]}. Add a header that "
            "names the features."
        )
    names = table.names(table.fields(first, True), True, axis, options, known)[0]
    if table.frame is not None:
        columns = [table.fields(j, True) for j in others]
    else:
        fields = table.parse(others, True, dtype=object, na_filter=False)
        columns = [
            _typed(table, fields[j], "," if table.has_commas(options) else ".") for j in others
        ]
    headings = [table.first[j] for j in others]
    return pd.concat(columns, axis=1).set_axis(headings, axis=1).set_axis(names)


def _typed(table: Table, fields: pd.Series, decimal: str) -> pd.Series:
    """Numbers, ISO dates, or else categories."""
    given = fields[~fields.str.lower().isin(MISSING_NUMBER)]
    numeric = given.map(is_number).astype(bool)
    for mark in (decimal, "." if decimal == "," else None):
        if mark and numeric.all() and all(map(NUMBER[mark].fullmatch, given)):
            return given.map(lambda x, mark=mark: to_float(x, mark)).reindex(fields.index) * 1.0
    if given.str.fullmatch(r"\d{4}-\d\d-\d\d.*").all():
        with suppress(ValueError):
            return pd.to_datetime(given, format="ISO8601", utc=True).reindex(fields.index)
    # Codes such as 00501 show that a column's numerals are names.
    if numeric.mean() > 0.5 and not given.str.fullmatch(r"0\d+").any():
        odd = given.map(lambda x: NUMBER[decimal].fullmatch(x) is None).idxmax()
        raise InputError(
            f"The text {given[odd]!r} at {table.where(odd, fields.name, True)} is among numbers. "
            "Correct it, leave the cell empty, or delete the column."
        )
    return fields.mask(fields.isin(MISSING)).astype("category")
