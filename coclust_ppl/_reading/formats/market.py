"""Matrix Market, alone or in a 10x Genomics folder.

SciPy's reader stops a number at the first character that it does not expect, so it is not used.
"""

import re
from collections import Counter
from itertools import compress
from pathlib import PurePosixPath

import numpy as np

from coclust_ppl._data.matrix import Cells, Matrix
from coclust_ppl._reading.files import choose, parsing, text_of, unreadable
from coclust_ppl._reading.formats.arrays import from_array
from coclust_ppl._reading.formats.numbers import GAP, Numbers
from coclust_ppl._reading.formats.text import split
from coclust_ppl._reading.options import Options, counted
from coclust_ppl._reading.packing import File, Folder, plain_name
from coclust_ppl._reading.sparse import from_cells, listed_names, mirrored, positions
from coclust_ppl.models.errors import InputError

_BANNER = re.compile(rf"(?i)(?:{GAP}|\n)*+%+ ?MatrixMarket")
_FIELDS = ("real", "double", "float", "integer", "unsigned-integer", "pattern")
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_MATRIX = re.compile(r"(?is)(.*)matrix\.mtx")
# Cell Ranger 3 and later, Cell Ranger 2, and Cell Ranger ATAC.
_FEATURES = ("features.tsv", "genes.tsv", "peaks.bed")


def is_market(head: str, options: Options) -> object:
    """Whether the text starts with the banner, which some writers give one ``%``."""
    return _BANNER.match(head)


def read_market(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """A coordinate or array file."""
    content, shape, notes = _parse(file, options)
    if isinstance(content, np.ndarray):
        return from_array(content, options), notes
    return from_cells(content, positions(*shape), options), [*notes, "sparse"]


def tenx_sets(folder: Folder) -> dict[str, str]:
    """Each matrix that has barcodes and features beside it, by its folder and GEO's prefix."""
    return {
        found[1].rstrip("/_.-") or ".": name
        for name in folder.names
        if (found := _MATRIX.fullmatch(plain_name(name)))
        and folder.find(f"{found[1]}barcodes.tsv")
        and any(folder.find(found[1] + features) for features in _FEATURES)
    }


def read_tenx(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Cells as rows, and features of every kind as columns."""
    prefix = plain_name(PurePosixPath(file.name).name)[: -len("matrix.mtx")]
    with parsing():
        barcodes = file.beside(f"{prefix}barcodes.tsv")
        features = next(filter(None, (file.beside(prefix + name) for name in _FEATURES)))
    content, shape, notes = _parse(file, options)
    if isinstance(content, np.ndarray) or barcodes is None:
        raise InputError(f"{file.name} is not in coordinate format, as 10x's matrices are.")
    cells, listed = _fields(barcodes, options), _fields(features, options)
    if shape == (len(listed), len(cells)):
        content = content[1], content[0], content[2]
    elif shape != (len(cells), len(listed)):
        raise InputError(
            f"The matrix is {shape[0]:,} x {shape[1]:,}, but there are "
            f"{counted(len(listed), 'feature')} and {counted(len(cells), 'barcode')}. Check that "
            "the three files belong together, and that the lists have no header."
        )
    if "peaks.bed" in features.name.lower():
        listed = [["{}:{}-{}".format(*fields) if fields[2:] else fields[0]] for fields in listed]
    width = min(map(len, listed), default=1)
    column = 0 if options.col is None else options.col
    if not isinstance(column, int) or not 0 <= column < width:
        raise InputError(f"col= is a position in {features.name}, from 0 to {width - 1}.")
    notes.append(f"cells as rows, column names from column {column} of {features.name}")
    rows = listed_names([fields[0] for fields in cells], "row", options, notes)
    names = [fields[column] for fields in listed]
    if width > 2:
        content, names = of_one_type(content, names, [x[2] for x in listed], options, notes)
    else:
        options.refuse(("variable",), "10x")
    cols = listed_names(names, "column", options, notes)
    return from_cells(content, (rows, cols), options, "zero"), notes


def of_one_type(
    cells: Cells, names: list[str], types: list[str], options: Options, notes: list[str]
) -> tuple[Cells, list[str]]:
    """The cells and names of the type of 10x feature that was asked for, or else of them all."""
    if options.variable is None:
        if len(counts := Counter(types)) > 1:
            mixed = " and ".join(f"{n:,} {kind!r}" for kind, n in counts.most_common(5))
            notes.append(f"features of several types, {mixed} (see variable=)")
        return cells, names
    kinds, (rows, cols, values) = list(dict.fromkeys(types)), cells
    kept = np.array(types) == choose("variable", options.variable, kinds, kinds)
    if len(types) != len(names) or len(rows) != len(cols) or len(cols) != len(values):
        raise unreadable("its lists differ in length")
    notes.append(f"only the features of type {options.variable!r}")
    at = kept[cols]
    return (rows[at], (kept.cumsum() - 1)[cols[at]], values[at]), list(compress(names, kept))


def _fields(file: File, options: Options) -> list[list[str]]:
    text = text_of(file, options)
    sep, lines = split(text, None)
    found = [fields for _, fields in lines if any(fields)]
    if sep == " " and min(map(len, found), default=0) < 2:  # One name a line, spaces and all.
        return [[" ".join(fields)] for fields in found]
    return found


def _parse(file: File, options: Options) -> tuple[Cells | np.ndarray, tuple[int, int], list[str]]:
    """The listed cells or the whole array, the shape, and notes."""
    text = Numbers(file, options, "%")
    banner = next(iter(text.comments()), "")
    words = re.findall(r"[a-z-]+", banner.lower())[1:]
    thing, layout, field, symmetry = [*words, "general"][:4] if len(words) > 2 else [""] * 4
    known = thing == "matrix" and layout in ("coordinate", "array") and symmetry in _SIGNS
    if not known or field not in _FIELDS or (layout, field) == ("array", "pattern"):
        raise InputError(
            f"The banner {banner[:80]!r} does not describe a matrix of real numbers, as "
            "'%%MatrixMarket matrix coordinate real general' does."
        )
    sparse, sign = layout == "coordinate", _SIGNS[symmetry]
    n_rows, n_cols, *count = text.sizes(
        2 + sparse, "the numbers of rows, columns and entries" if sparse else "the shape"
    )
    positions(n_rows, n_cols)
    if sign and n_rows != n_cols:
        raise InputError(f"A {symmetry} matrix is square, and this is {n_rows:,} x {n_cols:,}.")
    content: Cells | np.ndarray
    if sparse:
        rows, cols, *given = text.columns("ii" if field == "pattern" else "iif")
        text.check_count(len(rows), count[0])
        values = given[0] if given else np.ones(len(rows))
        cells = text.positions(rows, n_rows, "row"), text.positions(cols, n_cols, "column"), values
        content = mirrored(cells, sign) if sign else cells
    else:
        (values,) = text.columns("f")
        text.check_count(len(values), n_rows * (n_rows + sign) // 2 if sign else n_rows * n_cols)
        content = _from_triangle(values, n_rows, sign) if sign else values.reshape(n_cols, n_rows).T
    notes = [symmetry] * bool(sign)
    if "integer" in field and (np.floor(values) < values).any():
        notes.append("kept fractions that the banner calls integers")
    return content, (n_rows, n_cols), notes


def _from_triangle(values: np.ndarray, size: int, sign: int) -> np.ndarray:
    """The lower triangle is listed by columns; a skew-symmetric matrix leaves out its diagonal."""
    array = np.zeros((size, size))
    cols, rows = np.triu_indices(size, sign < 0)
    array[cols, rows] = sign * values
    array[rows, cols] = values
    return array
