"""Reading files: ``files`` gives text, ``delimited`` a table, and ``long`` or ``wide`` a matrix."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from coclust_ppl._matrix import Matrix
from coclust_ppl._reading import delimited, files
from coclust_ppl._reading.layout import choose_layout
from coclust_ppl._reading.long import read_ids, read_long
from coclust_ppl._reading.options import Column, Options, several
from coclust_ppl._reading.table import Table
from coclust_ppl._reading.wide import read_wide
from coclust_ppl.models.errors import InputError

__all__ = ["read", "read_pairs"]


def read(
    path: str | os.PathLike[str],
    layout: str | None = None,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    duplicates: str = "error",
    *,
    header: bool | None = None,
    index: bool | None = None,
    ignore: str | int | Sequence[str | int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Matrix:
    """Read a matrix from a delimited text file.

    An option left as ``None`` is worked out from the file. The matrix's repr says how the file
    was read.

    Parameters
    ----------
    path : str or path-like
        A text file, plain or in a gzip or single-file zip archive.
    layout : {"long", "wide"}, optional
        ``"long"`` has a row name, a column name and a value on each line. ``"wide"`` has one
        line for each row of the matrix.
    row, col, value : str or int, optional
        The columns of a long file, by name or by position from 0. With ``layout="wide"``,
        ``row`` is the column of row names.
    missing : number, str or list of them, optional
        Codes for a missing value, besides an empty field, ``NA``, ``NaN`` and ``?``. Numbers
        match by value, so ``99`` matches ``99.00``. Names are never missing.
    duplicates : {"error", "sum", "mean", "last"}
        What to do when a long file repeats a pair.
    header : bool, optional
        Whether the first line, below any title, names the columns.
    index : bool, optional
        Whether the first column names the lines, as in ``DataFrame.to_csv``.
    ignore : str, int or list of them, optional
        Columns to leave out, by name or position.
    sep : str, optional
        The text between fields; ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Needed only for text that is neither Unicode nor Windows-1252.

    Returns
    -------
    Matrix
        Names that are all plain integers are integers; all others are text. Yes and no, or
        true and false, become 1 and 0. Other text becomes categories.

    Raises
    ------
    InputError
        If the file is absent, malformed or ambiguous. The message names the line or cell, or
        the option that settles the doubt.

    Examples
    --------
    >>> ratings = read("u.data")  # doctest: +SKIP
    >>> jokes = read("jester.csv.gz", ignore=0, missing=99)  # doctest: +SKIP
    """
    options = Options(
        layout, row, col, value, several(missing), duplicates,
        header, index, several(ignore), sep, decimal, encoding,
    )  # fmt: skip
    with _naming(path) as name:
        table, options = _open(path, options)
        layout = choose_layout(table, options)
        matrix, notes = (read_long if layout == "long" else read_wide)(table, options)
    source = ", ".join([layout, table.notes[0], *notes, *table.notes[1:]])
    return replace(matrix, _source=f"read from {name}: {source}")


def read_pairs(
    path: str | os.PathLike[str],
    row: Column | None = None,
    col: Column | None = None,
    *,
    row_names: pd.Index | None = None,
    col_names: pd.Index | None = None,
    header: bool | None = None,
    index: bool | None = None,
    ignore: Column | Sequence[Column] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The ``row`` and ``col`` on each line of a long file, in order; any values are ignored.

    A fit's ``row_names`` and ``col_names`` decide the type of the ids, and help to tell a header
    from a pair. The other options are those of :func:`read`.
    """
    options = Options(
        "long", row, col, header=header, index=index, ignore=several(ignore), sep=sep,
        encoding=encoding,
    )  # fmt: skip
    with _naming(path):
        return read_ids(*_open(path, options), (row_names, col_names))


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[str]:
    """Give the file's name, and put it in front of any InputError."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"read needs the path of a file; got a {type(path).__name__}. For data in memory, "
            "use Matrix.from_dense or Matrix.from_entries."
        )
    name = Path(path).name
    try:
        yield name
    except InputError as error:
        raise InputError(f"Cannot read {name or repr(str(path))}. {error}") from None


def _open(path: str | os.PathLike[str], options: Options) -> tuple[Table, Options]:
    """The file's table without the ignored columns, and the options with what they imply."""
    data = files.load(path)
    files.refuse_other_formats(data)
    text, notes = files.decode(data, options.encoding)
    if names := [column for column in options.columns if isinstance(column, str)]:
        if options.header is False:
            raise InputError(f"With header=False no column is named {names[0]!r}. Use a position.")
        options = replace(options, header=True)
    table = delimited.split(text, options)
    ignored = [table.locate(column, "ignore") for column in options.ignore]
    if ignored:
        notes.append(f"ignored column{'s' * (len(ignored) > 1)} {str(list(options.ignore))[1:-1]}")
    return replace(table.without(ignored), notes=table.notes + notes), options
