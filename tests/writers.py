"""A matrix of counts in each format that ``read`` opens, for tests and the reading benchmark.

A writer takes a path and an array in which no row or column is all zeros. It returns the options
that the file needs, and the array that reading should give, with NaN for missing.
"""

import gzip
import json

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pyreadstat
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

WRITERS = {}
ZERO = {"absent": "zero"}


def writer(function):
    WRITERS[function.__name__] = function
    return function


def counts(n_rows, n_cols, seed=0, density=0.3):
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 100, (n_rows, n_cols)) * (rng.random((n_rows, n_cols)) < density)
    places = np.arange(max(x.shape))
    x[places % n_rows, places % n_cols] = rng.integers(2, 100, len(places))
    return x


def names(x):
    return [f"r{i:07}" for i in range(x.shape[0])], [f"c{j:07}" for j in range(x.shape[1])]


def frame(x):
    return pd.DataFrame(x, *names(x))


def entries(x, first=1):
    rows, cols = np.nonzero(x)
    return pd.DataFrame({"user": rows + first, "item": cols + first, "rating": x[rows, cols]})


def lines(table, sep, header=True):
    return table.to_csv(sep=sep, index=False, header=header, lineterminator="\n")


def labelled(x, **labels):
    return pd.concat([pd.DataFrame(labels, frame(x).index), frame(x)], axis=1)


def without_zeros(x):
    return np.where(x == 0, np.nan, x)


def store_sparse(group, x):
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(x, name)
    return group


@writer
def wide(path, x):
    table = labelled(x, region=names(x)[0]).assign(Total=x.sum(1))
    total = ",".join(map(str, ["Total", *x.sum(0), x.sum()]))
    path.write_text(f"Sales\n\n{lines(table, ',')}{total}\n\nSource: invented\n")
    return {}, x


@writer
def long(path, x):
    path.write_text(lines(entries(x).astype(float), ",") + f"Total,,{x.sum()}\n")
    return {}, without_zeros(x)


@writer
def excel(path, x):
    with path.open("wb") as file:
        frame(x).to_excel(file)
    return {}, x


@writer
def parquet(path, x):
    entries(x).to_parquet(path)
    return ZERO, x


@writer
def parquet_folder(path, x):
    path.mkdir()
    for i, rows in enumerate(np.array_split(np.arange(len(x)), 3)):
        frame(x).iloc[rows].to_parquet(path / f"part.{5 * i}.parquet")
    (path / "_SUCCESS").touch()
    return {}, x


@writer
def feather(path, x):
    labelled(x, id=names(x)[0]).reset_index(drop=True).to_feather(path)
    return {}, x


@writer
def ods(path, x):
    with path.open("wb") as file:
        frame(x).to_excel(file, engine="odf")
    return {}, x


@writer
def spss(path, x):
    pyreadstat.write_sav(labelled(x, id=names(x)[0]), path, row_compress=True)
    return {}, x


@writer
def stata(path, x):
    frame(x).rename_axis("id").to_stata(path, version=118)
    return {}, x


@writer
def sas(path, x):
    pyreadstat.write_xport(labelled(x, id=names(x)[0]), path)
    return {}, x


@writer
def arff(path, x):
    attributes = "".join(f"@attribute {name} numeric\n" for name in names(x)[1])
    path.write_text(f"@relation counts\n{attributes}@data\n{lines(frame(x), ',', False)}")
    return {}, x


def network(write, path, x):
    square = scipy.sparse.coo_array((x[x > 0] * 1.0, np.nonzero(x)), (max(x.shape),) * 2)
    graph = nx.from_scipy_sparse_array(square, create_using=nx.DiGraph)
    write(nx.relabel_nodes(graph, str), path)
    return {}, square


@writer
def gml(path, x):
    return network(nx.write_gml, path, x)


@writer
def graphml(path, x):
    return network(nx.write_graphml, path, x)


@writer
def pajek(path, x):
    return network(nx.write_pajek, path, x)


@writer
def npy(path, x):
    with path.open("wb") as file:
        np.save(file, x)
    return {}, x


@writer
def npz(path, x):
    with path.open("wb") as file:
        scipy.sparse.save_npz(file, scipy.sparse.csc_array(x))
    return ZERO, x


@writer
def matlab(path, x):
    with path.open("wb") as file:
        scipy.io.savemat(file, {"x": scipy.sparse.csc_array(x / 4)}, do_compression=True)
    return ZERO, x / 4


@writer
def market(path, x):
    with path.open("wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(x / 7))
    return {"absent": "missing"}, without_zeros(x / 7)


@writer
def market_array(path, x):
    with path.open("wb") as file:
        scipy.io.mmwrite(file, x / -7)
    return {}, x / -7


@writer
def gct(path, x):
    table = labelled(x / 8, Name=names(x)[0], Description="a gene, invented")
    path.write_text("#1.2\n{}\t{}\n".format(*x.shape) + lines(table, "\t"))
    return {}, x / 8


@writer
def gct13(path, x):
    header, body = lines(labelled(x, id=names(x)[0], chromosome=3), "\t").split("\n", 1)
    dose = "dose\tna" + "\t10" * x.shape[1]
    path.write_text("#1.3\n{}\t{}\t1\t1\n".format(*x.shape) + f"{header}\n{dose}\n{body}")
    return {}, x


@writer
def geo(path, x):
    table = lines(labelled(without_zeros(x), ID_REF=names(x)[0]), "\t")
    begin, end = (f"!series_matrix_table_{mark}\n" for mark in ("begin", "end"))
    path.write_text(f'!Series_title\t"Moss"\n!Series_summary\t"5" pots"\n{begin}{table}{end}')
    return {}, without_zeros(x)


@writer
def biom_tsv(path, x):
    table = labelled(x * 1.0, **{"#OTU ID": names(x)[0]}).assign(taxonomy="k__A; p__B")
    path.write_text("# Constructed from biom file\n" + lines(table, "\t"))
    return {}, x


@writer
def biom_json(path, x):
    rows, cols = ([{"id": name, "metadata": None} for name in axis] for axis in names(x))
    table = {"data": entries(x, 0).to_numpy().tolist(), "rows": rows, "columns": cols}
    path.write_text(json.dumps(table | {"matrix_type": "sparse", "shape": x.shape}))
    return {}, x


@writer
def biom_hdf5(path, x):
    with h5py.File(path, "w") as file:
        for axis, ids, each in zip(("observation", "sample"), names(x), (x, x.T), strict=True):
            file[f"{axis}/ids"] = ids
            store_sparse(file.create_group(f"{axis}/matrix"), scipy.sparse.csr_array(each * 1.0))
    return {}, x


@writer
def mothur(path, x):
    path.write_text(lines(labelled(x, label=0.03, Group=names(x)[0], numOtus=x.shape[1]), "\t"))
    return {}, x


@writer
def world_bank(path, x):
    labels = {"Country Name": names(x)[0], "Country Code": names(x)[0]}
    table = labelled(without_zeros(x), **labels, **{"Indicator Name": "Kites, %"})
    table.columns = [*table.columns[:3], *range(1960, 1960 + x.shape[1])]
    preamble = '"Data Source","Indicators",\n\n"Last Updated Date","2024-03-01",\n\n'
    path.write_text(preamble + lines(table, ",").replace("\n", ",\n"), "utf-8-sig")
    return {}, without_zeros(x)


@writer
def qualtrics(path, x):
    table = labelled(x, Progress=100, ResponseId=names(x)[0])
    ids = ["progress", "_recordId", *(f"QID{j}" for j in range(x.shape[1]))]
    above = [[f"{name}, in\nfull" for name in table], [f'{{"ImportId":"{i}"}}' for i in ids]]
    path.write_text(lines(pd.DataFrame(above, None, table.columns), ",") + lines(table, ",", False))
    return {}, x


@writer
def tenx(path, x):
    path.mkdir()
    with gzip.open(path / "matrix.mtx.gz", "wb", 1) as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(x).T, symmetry="general")
    rows, cols = names(x)
    (path / "barcodes.tsv").write_text("\n".join(rows))
    (path / "features.tsv").write_text("".join(f"{c}\tsame\tGene Expression\n" for c in cols))
    return {}, x


@writer
def tenx_hdf5(path, x):
    with h5py.File(path, "w") as file:
        group = store_sparse(file.create_group("matrix"), scipy.sparse.csc_array(x.T))
        group["barcodes"], group["features/id"] = (np.array(axis, "S") for axis in names(x))
        group["features/name"], group["shape"] = np.full(x.shape[1], b"same"), x.T.shape
    return {}, x


@writer
def h5ad(path, x):
    with h5py.File(path, "w") as file:
        group = store_sparse(file.create_group("X"), scipy.sparse.csc_array(x))
        group.attrs.update({"encoding-type": "csc_matrix", "shape": x.shape})
        for axis, index in zip(("obs", "var"), names(x), strict=True):
            file[f"{axis}/name"] = index
            file[axis].attrs["_index"] = "name"
    return ZERO, x


@writer
def svmlight(path, x):
    labels = np.arange(len(x)) % 2 - 0.5
    dump_svmlight_file(x / 8, labels, str(path), zero_based=len(x) % 2 == 0, comment="invented")
    return {}, x / 8


@writer
def ldac(path, x):
    terms = ([f"{j}:{row[j]}" for j in np.flatnonzero(row)[::-1]] for row in x)
    path.write_text("".join(f"{len(pairs)} {' '.join(pairs)}\n" for pairs in terms))
    return {}, x


@writer
def uci(path, x):
    sizes = "{}\n{}\n{}\n".format(*x.shape, np.count_nonzero(x))
    path.write_text(sizes + lines(entries(x), " ", False))
    return {}, x


@writer
def konect(path, x):
    header = "% bip positive\n% {} {} {}\n".format(np.count_nonzero(x), *x.shape)
    path.write_text(header + lines(entries(x).assign(time=1300000000), " ", False))
    return {}, x


@writer
def snap(path, x):
    header = "# Directed graph: links.txt\n# FromNodeId\tToNodeId\n"
    path.write_text(header + lines(entries(x, 0).iloc[:, :2], "\t", False))
    size = max(x.shape)
    return {}, scipy.sparse.coo_array((np.ones(np.count_nonzero(x)), np.nonzero(x)), (size, size))


@writer
def netflix(path, x):
    with path.open("w") as file:
        for j, column in enumerate(x.T, 1):
            file.write(f"{j}:\n")
            file.writelines(f"{i},{column[i]},2005-09-06\n" for i in np.flatnonzero(column))
    return {}, without_zeros(x)
