"""Matrices stored with their names: h5ad, 10x's h5 and BIOM 2 in HDF5, and BIOM 1 in JSON.

They need only h5py. anndata would load every layer, and under Python 3.11 it holds pandas back.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._data.matrix import Matrix
from coclust_ppl._reading.files import choose, parsing, refused, text_of
from coclust_ppl._reading.formats.arrays import from_array
from coclust_ppl._reading.formats.hdf5 import Store, as_text, opened
from coclust_ppl._reading.formats.market import of_one_type
from coclust_ppl._reading.options import Options
from coclust_ppl._reading.packing import File
from coclust_ppl._reading.sparse import Names, from_cells, listed_names
from coclust_ppl.models.errors import InputError


def read_hdf5(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """Whichever of the three formats the file's groups show."""
    with parsing("formats"), opened(file) as store:
        if store.get("obs") is not None and store.get("var") is not None:
            return _anndata(store, options)
        if store.get("observation/matrix") is not None:
            options.refuse(("variable", "col"), "BIOM")
            notes = ["BIOM", "observations as rows"]
            ids = store.texts("observation/ids"), store.texts("sample/ids")
            cells = store.cells("observation/matrix", len(ids[0]))
            return from_cells(cells, _names(*ids, options, notes), options, "zero"), notes
        if genomes := [name for name in store.root if store.get(f"{name}/barcodes") is not None]:
            return _tenx(store, genomes, options)
    raise refused(
        "an HDF5 file other than h5ad, 10x's or BIOM",
        "Load it with xarray or h5py and pass the result to fit or to Matrix.",
    )


def is_json(head: str, options: Options) -> bool:
    """Whether the text is a JSON object."""
    return "".join(head[:512].split()).startswith('{"')


def read_biom(file: File, options: Options) -> tuple[Matrix, list[str]]:
    """BIOM 1.0, sparse or dense."""
    text = text_of(file, options)
    if '"matrix_type"' not in text and '"Biological Observation Matrix' not in text:
        raise refused("a JSON file")
    with parsing():
        table, notes = json.loads(text), ["observations as rows"]
        ids = ([as_text(item["id"]) for item in table[axis]] for axis in ("rows", "columns"))
        names = _names(next(ids), next(ids), options, notes)
        if list(table.get("shape", map(len, names))) != list(map(len, names)):
            raise InputError("The shape does not fit the lists of rows and columns.")
        data = np.array(table["data"], dtype=float)
        # Some of BIOM's own releases wrote sparse tables without saying so.
        if table.get("matrix_type", "sparse").lower() == "dense":
            return _dense(data, names, options), notes
        if data.ndim != 2 or data.shape[1] != 3 or not (np.abs(data[:, :2]) < 2**53).all():
            raise InputError("The data of a sparse table must be a list of [row, column, value].")
        if ((places := data[:, :2].astype(np.int64)) != data[:, :2]).any():
            raise InputError("The rows and columns of a sparse table must be whole numbers.")
        return from_cells((*places.T, data[:, 2].copy()), names, options, "zero"), notes  # type: ignore[arg-type]


def _anndata(store: Store, options: Options) -> tuple[Matrix, list[str]]:
    layers = list(store.get("layers")) if store.is_group("layers") else []
    # Before version 0.7, raw was not a group.
    raw = "raw/" if store.get("raw/X") is not None else "raw."
    paths = {name: f"layers/{name}" for name in layers} | {"X": "X", "raw": f"{raw}X"}
    found = [name for name in ("X", "raw", *layers) if store.get(paths[name]) is not None]
    if not found:
        raise InputError("The AnnData holds no matrix: it has no X, raw or layers.")
    given = options.variable and str(options.variable).removeprefix("layers/")
    name = choose("variable", given, found, ["X"] if "X" in found else found)
    notes = ["AnnData", f"variable {name!r}"]
    if others := [other for other in found if other != name]:
        notes.append(f"ignored {str(others)[1:-1]} (see variable=)")
    genes = _index(store, f"{raw}var" if name == "raw" else "var", options.col)
    names = _names(_index(store, "obs", None), genes, options, notes)
    if not store.is_group(path := paths[name]):
        return _dense(store.array(path), names, options), notes
    layout = as_text(store.attribute(path, "encoding-type", "h5sparse_format"))[:3]
    shape = store.attribute(path, "shape", "h5sparse_shape")
    if layout not in ("csr", "csc") or list(shape) != list(map(len, names)):
        raise InputError(f"{path} is not a sparse matrix that fits obs and var. It is damaged.")
    major, minor, values = store.cells(path, len(names[layout == "csc"]))
    cells = (major, minor, values) if layout == "csr" else (minor, major, values)
    # Repeated cells add up, as they do in SciPy.
    return from_cells(cells, names, options, duplicates="sum"), [*notes, "sparse"]


def _index(store: Store, path: str, column: Any) -> list[str]:
    """The index of ``obs`` or ``var``, or another of its columns."""
    node, grouped = store.get(path), store.is_group(path)
    columns = list(node if grouped else node.dtype.names)
    index = as_text(store.attribute(path, "_index") or "_index") if grouped else columns[0]
    name = choose("col", column, columns, [index])
    if grouped and (categories := store.get(f"{path}/__categories/{name}")) is not None:
        levels = [*store.texts(categories.name[1:]), ""]  # Version 0.7's categorical column.
        return [levels[code] for code in store.array(f"{path}/{name}")]
    return store.texts(f"{path}/{name}") if grouped else store.texts(path, name)


def _tenx(store: Store, groups: list[str], options: Options) -> tuple[Matrix, list[str]]:
    """It is stored by barcode, so cells as rows cost nothing."""
    # Cell Ranger 2 has a group for each genome, and later versions a type for each feature.
    typed = len(groups) == 1 and store.get(f"{groups[0]}/features/feature_type") is not None
    group = choose("variable", None if typed else options.variable, groups, groups)
    recent = store.is_group(f"{group}/features")
    lists = ("features/id", "features/name") if recent else ("genes", "gene_names")
    if options.col not in (None, 0, 1):
        raise InputError("Pass col=0 for the features' ids, or col=1 for their names.")
    listed = lists[options.col == 1]
    notes = ["10x", f"cells as rows, column names from {listed}"]
    ids = store.texts(f"{group}/barcodes"), store.texts(f"{group}/{listed}")
    if store.array(f"{group}/shape").tolist() != [len(ids[1]), len(ids[0])]:
        raise InputError("The shape does not fit the lists of features and barcodes.")
    cells = store.cells(group, len(ids[0]))
    features = ids[1]
    if typed:
        types = store.texts(f"{group}/features/feature_type")
        cells, features = of_one_type(cells, features, types, options, notes)
    return from_cells(cells, _names(ids[0], features, options, notes), options, "zero"), notes


def _names(rows: list[str], cols: list[str], options: Options, notes: list[str]) -> Names:
    return listed_names(rows, "row", options, notes), listed_names(cols, "column", options, notes)


def _dense(x: np.ndarray, names: tuple[pd.Index, pd.Index], options: Options) -> Matrix:
    if x.shape != tuple(map(len, names)):
        raise InputError("The matrix does not fit its lists of names. It is damaged.")
    if options.absent == "zero":  # The caller need not know how it was stored.
        rows, cols = np.nonzero(x)
        return from_cells((rows, cols, x[rows, cols]), names, options)
    return from_array(x, options, names)
