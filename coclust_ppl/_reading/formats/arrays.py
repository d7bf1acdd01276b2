"""Binary formats that hold arrays, dense or sparse, without names: NumPy's and MATLAB's."""

import io
import math
import zipfile
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from coclust_ppl._data.limits import check_expansion, check_shape
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.files import choose, parsing, unreadable
from coclust_ppl._reading.formats import matlab
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.packing import File, stored
from coclust_ppl._reading.sparse import Names, from_cells, positions
from coclust_ppl.models.errors import InputError


def is_npz(names: list[str]) -> bool:
    """Whether a zip archive with these files is NumPy's."""
    return bool(names) and all(name.endswith(".npy") for name in names)


def read_numpy(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """An npy or npz file, SciPy's sparse npz included."""
    return _read(_numpy, file, options)


def read_matlab(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """A MATLAB file, up to version 7."""
    return _read(matlab.variables, file, options)


def from_array(x: np.ndarray, options: Options, names: Names | None = None) -> Matrix:
    """A dense array, without the caller's codes for missing."""
    if options.absent == "zero":
        raise InputError("absent='zero' is for long and sparse files. This lists every cell.")
    if x.dtype.names:
        raise InputError("The array has named fields. Load it, and pass them to Matrix.")
    numbers, texts = options.codes
    codes: Any = texts if x.dtype.kind == "U" else numbers
    matrix = Matrix.from_dense(np.ma.masked_array(x, np.isin(x, codes)) if codes else x)
    return matrix if names is None else replace(matrix, row_names=names[0], col_names=names[1])


def _read(
    load: Callable[[File], dict[str, Any]], file: File, options: Options
) -> tuple[Matrix, list[str]]:
    """The matrix among the arrays that ``load`` finds, and notes on how it was read."""
    with parsing():
        arrays = load(file)
    likely = [name for name, x in arrays.items() if _is_matrix(x)] if len(arrays) > 1 else arrays
    name = choose("variable", options.variable, list(arrays), list(likely))
    notes = [f"variable {name!r}"] * bool(name)
    if others := [other for other in arrays if other != name]:
        notes.append(f"ignored {str(others)[1:-1]}")
    if (x := arrays[name]) is None:
        raise InputError(
            f"{name!r} is text, a table, a cell array or a structure. Save its matrix by itself."
        )
    if not scipy.sparse.issparse(x):
        return from_array(x, options), notes
    if x.ndim != 2:
        raise InputError(f"A matrix needs two dimensions; got shape {x.shape}.")
    names = positions(*x.shape)
    with parsing():
        if hasattr(x, "indptr"):
            # SciPy's compiled code trusts the index, and its check passes any that ends below 1.
            x.check_format()
            if (x.indptr[1:] < x.indptr[:-1]).any():
                raise unreadable("the index of the sparse matrix is out of order")
        x = x.tocoo()
    # Repeated cells add up, as they do in SciPy.
    return from_cells((x.row, x.col, x.data), names, options, duplicates="sum"), [*notes, "sparse"]


def _is_matrix(x: Any) -> bool:
    return x is not None and x.ndim == 2 and min(x.shape) > 1 and x.dtype.kind in "biuf"


def _numpy(file: File) -> dict[str, Any]:
    if not file.data.startswith(b"PK"):
        return {"": _npy(file.data, file.on_disk)}
    with zipfile.ZipFile(data := io.BytesIO(stored(file))) as archive:
        arrays = {name[:-4]: _npy(archive.read(name), file.on_disk) for name in archive.namelist()}
    if not {"format", "shape", "data"} <= set(arrays):
        return arrays
    check_shape(arrays["shape"], "The matrix")
    data.seek(0)
    return {"": scipy.sparse.load_npz(data)}


def _npy(data: bytes, on_disk: int) -> np.ndarray:
    """NumPy allocates what the header declares before it looks at what follows."""
    stream, npy = io.BytesIO(data), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise unreadable(f"it declares the shape {shape}, and holds less")
    if len(shape) > 1:  # A vector may be the cells of a sparse matrix.
        check_shape(shape, "The array")
    if not dtype.itemsize:
        check_expansion(8 * math.prod(shape), on_disk)
    return np.load(io.BytesIO(data), allow_pickle=False)
