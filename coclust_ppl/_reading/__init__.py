"""Reading files.

``packing`` unpacks a file, and ``files`` detects which of ``formats.FORMATS`` it has. That format's
reader gives either a matrix, or a table of which ``long`` or ``wide`` makes one.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from coclust_ppl._data.convert import as_table
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.features import feature_table
from coclust_ppl._reading.files import Format, load
from coclust_ppl._reading.formats import FORMATS, FRAME
from coclust_ppl._reading.header import has_header
from coclust_ppl._reading.layout import Layout
from coclust_ppl._reading.long import is_marked_network, read_ids, read_list
from coclust_ppl._reading.options import Column, Options, ignored_columns, several
from coclust_ppl._reading.spelling import is_word
from coclust_ppl._reading.table import Table, typed_table
from coclust_ppl._reading.wide import read_wide
from coclust_ppl.models.errors import InputError

__all__ = ["options_like", "read", "read_features", "read_pairs"]


def read(
    path: str | os.PathLike[str] | pd.DataFrame,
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
    absent: str | None = None,
    pairs: Sequence[str | int] | None = None,
    member: str | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
    keep: str | Sequence[str] | None = None,
    format: str | None = None,
    categorical: str | int | Sequence[str | int] | None = None,
    network: str | None = None,
) -> Matrix:
    """Read a matrix from a table, an array, or a file in one of the field's own formats.

    Tables are delimited text, Excel, OpenDocument, Parquet, Feather, SPSS, Stata, SAS or ARFF,
    including the exports of GCT, GEO, BIOM, mothur, featureCounts, the World Bank and surveys. The
    others are Matrix Market, NumPy, MATLAB, 10x, h5ad, svmlight, LDA-C, UCI bag of words, KONECT,
    SNAP, Netflix, GML, GraphML and Pajek.

    A table with a header is wide, and each of its columns is a column of the matrix, unless it is
    plainly a list of entries. Dates, ids, free text and totals are left out, with a warning.

    An option left as ``None`` is worked out from the file. The matrix's repr says how the file
    was read, and what was left out or merged.

    Parameters
    ----------
    path : str, path-like or DataFrame
        The file or folder, plain or packed with gzip, bzip2, xz, zip or tar. Its content tells
        its format. A DataFrame is read as the same table in a Parquet file would be.
    layout : {"long", "wide"}, optional
        ``"long"`` has a row name, a column name and a value on each line. ``"wide"`` has one
        line for each row of the matrix.
    row, col, value : str or int, optional
        The columns of a long file, by name or by position from 0. With ``layout="wide"``,
        ``row`` is the column of row names. For 10x and h5ad, ``col`` is the column of the
        features' table that names them. For a graph, ``value`` is the links' attribute.
    missing : number, str or list of them, optional
        Codes for a missing value, besides an empty field, ``NA``, ``NaN`` and ``?``. Numbers
        match by value, so ``99`` matches ``99.00``. Names are never missing.
    duplicates : {"error", "sum", "mean", "last"}
        What to do when a long file repeats a pair, or a wide one a row's name.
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
        A Python codec. Needed for text that is neither Unicode nor Windows-1252.
    absent : {"zero", "missing"}, optional
        What a cell that the file leaves out means. A sparse format needs it unless the format
        says. In a long file such cells are missing by default.
    pairs : (str or int, str or int), optional
        For a list without values, its two columns of names. Listed pairs are 1, and the rest 0.
    member, sheet, variable : str, optional
        Which file of an archive or folder, sheet of a workbook (also by position), or array of a
        MATLAB, npz or h5ad file (a layer, or ``"raw"``). ``variable`` is also the label of a mothur
        file, or one type of 10x feature. Needed only when there are several.
    keep : str or list of them, optional
        What to keep that would be left out, merged or refused: ``"totals"``; ``"notes"`` below a
        table; ``"metadata"`` columns and labels; further ``"headers"``, joined to the names; the
        ``"spelling"`` of names such as ``501.0`` and of look-alikes; ``"repeats"`` of a name,
        numbered; the ``"codes"`` behind the value labels of SPSS, Stata and SAS.
    format : {"text", "svmlight", "lda-c", "uci", "snap", "netflix"}, optional
        The format of a text file that does not show it. ``"text"`` is a plain table.
    categorical : str, int or list of them, optional
        Columns that hold categories, although they have numbers.
    network : {"directed", "undirected"}, optional
        Read a list of links, with or without weights, with every node as a row and as a column.
        An undirected link fills both of its cells, and an absent link is zero.

    Returns
    -------
    Matrix
        Names that are all plain integers are integers; all others are text. Yes and no, or
        true and false, become 1 and 0. Other text becomes categories.

    Raises
    ------
    InputError
        If the file is absent, malformed or ambiguous. The message names the line or cell, or
        the option that resolves the ambiguity.

    Examples
    --------
    >>> ratings = read("u.data")  # doctest: +SKIP
    >>> jokes = read("jester.csv.gz", ignore=0, missing=99)  # doctest: +SKIP
    """
    options = Options(
        layout, row, col, value, several(missing), duplicates,
        header, index, several(ignore), sep, decimal, encoding,
        absent, several(pairs), member, sheet, variable, several(keep), format,
        several(categorical), network,
    )  # fmt: skip
    with _naming(path := as_table(path)) as name:
        if isinstance(path, pd.DataFrame):
            file, kind, found = path, FRAME, list[str]()
            options.refuse(("member", "format"), kind.name)
        else:
            file, kind, found = load(path, options, FORMATS)
        others = (option for f in FORMATS for option in f.options if option not in kind.options)
        options.refuse(others, kind.name)
        if kind.matrix is not None:
            matrix, notes = kind.matrix(file, options)
            notes = [kind.name, *notes]
        else:
            table, options = _open(file, kind, options)
            del file
            matrix, notes = _from_table(table, options)
    notes += found
    notes += [f"missing={list(options.missing)}"] * bool(options.missing)
    notes += [f"absent cells are {matrix.absent}"] * bool(absent or matrix.absent == "zero")
    source = name if member is None else f"{member} in {name}"
    return replace(matrix, _source=f"read from {source}: {', '.join(notes)}")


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
        file, kind, _ = load(path, options, FORMATS)
        return read_ids(*_open(file, kind, options), (row_names, col_names))


def read_features(path: str | os.PathLike[str], known: pd.Index, axis: str) -> pd.DataFrame:
    """A table with a header, whose first column names rows or columns like the ``known`` ones."""
    options = Options("wide", header=True)
    with _naming(path):
        file, kind, _ = load(path, options, FORMATS)
        return feature_table(*_open(file, kind, options), known, axis)


def options_like(
    path: str | os.PathLike[str], fitted: Matrix, given: dict[str, Any]
) -> dict[str, Any]:
    """The ``given`` options of ``read``, and those that read a wide table as a fitted one was.

    A few new rows would not show which column names them, or which hold categories.
    """
    how = ("sep", "decimal", "encoding", "member", "sheet", "format")
    options = Options(**{name: given[name] for name in how if name in given})
    with _naming(path):
        file, kind, _ = load(path, options, FORMATS)
        if kind.table is None or {"layout", "col", "value", "pairs", "network"} & set(given):
            return given
        table = _open(file, kind, options)[0]
    headings = {j: table.first[j] for j in table.columns}
    at = {str(name): i for i, name in enumerate(fitted.col_names)}
    known = [j for j, heading in headings.items() if heading in at]
    if table.export is not None or 2 * len(known) < min(len(headings), len(at)):
        return given
    others = [j for j in headings if j not in known]
    if table.frame is None and given.get("header") is None and not any(map(is_word, at)):
        return given  # A line of numbers may be values.
    labels = [j for j in others if headings[j] == (fitted.row_names.name or "")]
    labels = [table.locate(given["row"], "row")] if "row" in given else labels[:1]
    if not labels and not fitted.row_names.equals(pd.RangeIndex(fitted.shape[0])):
        labels = others[:1]
    like = {"row": labels[0]} if labels else {"index": False}
    return (
        like
        | {
            "layout": "wide",
            "ignore": [j for j in others if j not in labels],
            "categorical": [j for j in known if at[headings[j]] in fitted._texts],
        }
        | ({"header": True} if table.frame is None else {})
        | given
    )


def _from_table(table: Table, options: Options) -> tuple[Matrix, list[str]]:
    """The matrix in a table of either layout, and notes on how it was read."""
    if table.sep and not options.sep and table.kinds == ["text"]:
        raise InputError(
            "Each line is one piece of text. Pass sep=, the mark between its fields, or encoding=."
        )
    links = [table.locate(column, "pairs") for column in options.pairs]
    layout = Layout(table, header := has_header(table, options, links), options)
    if long := is_marked_network(layout) or layout.is_long():
        matrix, notes = read_list(layout)
    else:
        matrix, notes = read_wide(table, header, options)
    first = ["long" if long else "wide", table.notes[0], "header" if header else "no header"]
    return matrix, [*first, *notes, *table.notes[1:]]


@contextmanager
def _naming(path: Any) -> Iterator[str]:
    """Give the file's name, and put it in front of any InputError."""
    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"read needs the path of a file; got a {type(path).__name__}. For data in memory, "
            "use Matrix.from_dense or Matrix.from_entries."
        )
    name = "the DataFrame" if isinstance(path, pd.DataFrame) else Path(path).name
    try:
        yield name
    except InputError as error:
        raise type(error)(f"Cannot read {name or repr(str(path))}. {error}") from None
    except MemoryError:
        raise InputError(f"Cannot read {name}. It needs more memory than there is.") from None


def _open(file: Any, kind: Format, options: Options) -> tuple[Table, Options]:
    """The file's table without the ignored columns, and the options with what they imply."""
    if names := [column for column in options.columns if isinstance(column, str)]:
        if options.header is False:
            raise InputError(f"With header=False no column is named {names[0]!r}. Use a position.")
        options = replace(options, header=True)
    if kind is FRAME:
        table = typed_table(file, kind.name)
    elif kind.table is None:
        raise InputError(f"A {kind.name} file holds an array, and not a table of names.")
    else:
        table = kind.table(file, options)
    if table.export is None:
        options.refuse(("variable",), kind.name)
    else:
        options = replace(
            options, missing=(*dict.fromkeys(options.missing + table.export.missing),)
        )
    if table.frame is not None or table.headed:  # Typed columns always have names.
        options = replace(options, header=True)
    options = replace(options, decimal=options.decimal or table.decimal)
    notes, codes = [], frozenset(options.codes[1])
    ignored = [table.locate(column, "ignore") for column in options.ignore]
    if ignored:
        notes.append(ignored_columns(list(map(repr, options.ignore))))
    return replace(table.without(ignored), notes=table.notes + notes, gap_codes=codes), options
