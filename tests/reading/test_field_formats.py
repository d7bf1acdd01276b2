"""The field's own formats, in their other forms and when they are damaged."""

import gzip
import json
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import writers
from helpers import dense

import coclust_ppl as cc
from coclust_ppl._cli.arguments import READ_OPTIONS, given, parser

INPUTS = Path(__file__).parent / "inputs"
X, NAN, ZERO = writers.counts(5, 4), np.nan, writers.ZERO
MTX = "%%MatrixMarket matrix coordinate real general\n2 2 1\n"
INTEGER = MTX.replace("real", "integer")
SNAP = "# Directed graph (each unordered pair of nodes is saved once): a.txt\n# Nodes: 3 Edges: 2\n"
SHARED = "label\tGroup\tnumOtus\tO1\tO2\t\nunique\ta\t2\t1\t2\t\n0.03\ta\t2\t3\t4\t\n"
GEO = '!Series_title\t"x"\n!series_matrix_table_begin\n"ID_REF"\t"GSM1"\n'


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (MTX + "1 2 1.5D+02\n", ZERO, [[0, 150], [0, 0]]),
        (MTX + "1 2 1,7\n", {"decimal": ",", **ZERO}, [[0, 1.7], [0, 0]]),
        (INTEGER + "1 2 2.5\n", ZERO, [[0, 2.5], [0, 0]]),
        (INTEGER + "% why\n\n1 2 1e3 % and why\n", ZERO, [[0, 1000], [0, 0]]),
        (MTX + "1 2 NA\n", ZERO, [[0, NAN], [0, 0]]),
        (MTX.replace("real general", "pattern symmetric") + "2 1\n", ZERO, [[0, 1], [1, 0]]),
        ("%%MatrixMarket matrix array real general\n1 2\n1d1\n2\n", {}, [[10, 2]]),
        ("1 qid:3 2:5 # a\n\n0 qid:3\n-1 qid:4 1:2e0\n", {}, [[0, 5], [0, 0], [2, 0]]),
        ("1,2 2:5 1:1\n 1:3\n", {}, [[1, 5], [3, 0]]),
        ("# Column indices are zero-based\n-1 1:5\n", {}, [[0, 5]]),
        ("7 qid:3 1:5\n", {"keep": "metadata"}, [[5, 7, 3]]),
        ("1 1:5\n1 2:1\n", {"format": "svmlight"}, [[5, 0], [0, 1]]),
        ("3 2:1 1:2 2:3\n0\n", {}, [[0, 2, 4], [0, 0, 0]]),
        ("% sym unweighted\n1\t2\n2 1\n2\t2\n", {}, [[0, 1], [1, 1]]),
        ("% asym positive\n% 3 3 3\n1 2\n1 2\n2 1\n", {}, [[0, 2, 0], [1, 0, 0], [0, 0, 0]]),
        ("% bip unweighted\n5 9 1 1e9\n6 9 1 \\N\n", {}, [[1], [1]]),
        ("% bip signed\n1 1 -1 7\n", {"value": 3, **ZERO}, [[7]]),
        (SNAP + "7 3\n7 9\n", {}, [[0, 0, 0], [1, 0, 1], [0, 0, 0]]),
        (SNAP.replace("Dir", "Undir") + "7 3\n7 9\n", {}, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        (SNAP + "7\t3\n7\t9\n", {"pairs": (0, 1)}, [[1, 1]]),
        ("1 2\n1 2\n", {"format": "snap", "duplicates": "sum"}, [[0, 2], [0, 0]]),
        ("9:\n4:\n7,5\n3,1\n", {}, [[1, NAN], [5, NAN]]),
        (SHARED, {"variable": "0.03"}, [[3, 4]]),
        ("O2\tO1\tnumOtus\tGroup\tlabel\n4\t3\t2\ta\t0.03\n", {}, [[4, 3]]),
        ("label\tGroup\tnumASVs\tA1\nASV\ta\t1\t4\n", {}, [[4]]),
        ("taxonomy\tb\ta\t#OTU ID\nk__A\t3\t4\t7\nk__A\t5\t6\t8\n", {}, [[3, 4], [5, 6]]),
        (
            GEO.replace('"ID_REF"\t"GSM1"', "GSM2\tGSM1\tID_REF")
            + "1.5\t2.5\tp\n!series_matrix_table_end",
            {},
            [[1.5, 2.5]],
        ),
        ("sample,count,#OTU ID\na,3,o\nb,4,o\n", {"col": 2, "value": 1}, [[3], [4]]),
        ("#OTU ID\t1\t2\tKEGG_Pathways\n7\t3\t4\tA; B\n", {}, [[3, 4]]),
        ("#1.2,,,\n1,2,,\nNAME,Description,1,2\n7,8,na,4\n", {}, [[NAN, 4]]),
        ("#1.3\n2\t1\t0\t0\nid\ta\nTotal\t1\nx y z is empty\t\n", {}, [[1], [NAN]]),
        (
            "^DATASET = GDS1\n#GSM1 = a\n!dataset_table_begin\nID_REF\tIDENTIFIER\tGSM1\tGene ID\n"
            "p\tZq\t2.5\t77\n!dataset_table_end\n",
            {},
            [[2.5]],
        ),
        (
            GEO.replace('"x"', "\x81\0").encode("latin-1") + b"1\t2\n!series_matrix_table_end",
            {"encoding": "latin-1"},
            [[2]],
        ),
    ],
)
def test_readings(write, text, options, expected):
    np.testing.assert_array_equal(dense(cc.read(write(text), **options)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MTX + "1 2 1,7\n", "'1,7' on line 3.*decimal=','"),
        *((MTX + f"1 2 {x}\n", "line 3 is not a number") for x in ("1.5x", "0x1F", "1_0", "5%")),
        (MTX + "1 2 1 000\n", "Line 3 has 4 fields"),
        (MTX + "1.5 2 1\n", "line 3 is not a whole number"),
        (MTX + "%\n0 2 1\n", "Line 4 has row 0"),
        (MTX + "1 2 inf\n", "is inf"),
        (MTX, "promises 1 value, and the file has 0"),
        (MTX + "1 1 1\n2 2 2\n", "the file has 2"),
        (MTX.replace("real", "complex") + "1 1 1 2\n", "real numbers"),
        ("%%MatrixMarket matrix array real general\n1 2\n1,7\n2\n", "'1,7' on line 3"),
        ("2 1:5 3:1\n2 2:1 3:1\n", "svmlight or LDA-C"),
        ("7,12:30,14:45\n8,9:15,10:00\n", "times or index:value"),
        ("-1 1:5\n-1 2:1\n1 2:3 4:\n", "'4:' on line 3"),
        ("-1 1:5\n-1 2:1\n1 2:3x\n", "'3x' on line 3"),
        ("-1 1:5 1:6\n", "given 2 times"),
        ("1 0:1\n2 0:1 1:1\n3 0:1 1:1 2:1\n3 0:1\n", "Line 4 promises 3 terms"),
        ("2\n3\n2\n1 1 5\n", "promises 2 values"),
        ("2\n3\n1\n1 4 5\n", "Line 4 has word 4"),
        ("% bip unweighted\n% 3 2 2\n1 1\n", "promises 3 values"),
        ("% bip weighted\n1 1\n", "no weight"),
        (SNAP + "1 2\n1 2 3\n", "Line 4 has 3 fields"),
        ("1:\n30878\n2647871\n", "no rating"),
        ("1:\n30878,2005-12-19\n", "no rating"),
        ("1:\n7,5,2005-12-19\n2:\n7,4\n", "Line 4 has 2 fields"),
        (SHARED, "'unique', '0.03'. Pass variable"),
        ("#1.2\n2\t1\nName\tDescription\ta\ng\tna\t1\n", "promises 2 rows"),
        ("#1.2\n1\t2\nName\tDescription\ta\ng\tna\t1\n", "promises 2 columns"),
        ("#1.2\n1\t2\nb\ta\tDescription\tName\n1\t2\tna\tg\n", "'description' among the samples"),
        (GEO + "1\t2\n", "downloaded in full"),
        (GEO + "!series_matrix_table_end\n", "supplementary"),
        ("^DATABASE = GeoMiame\n^SERIES = GSE1\n!Series_title = Moss\n", "series_matrix file"),
        ("^SAMPLE = GSM1\n!Sample_title = Moss\n", "series_matrix file"),
        ("MATLAB 7.0 MAT-file".ljust(124) + "\0\2IM", "-v7 flag"),
        ('{"a": 1}', "JSON"),
        ('{"matrix_type": "sparse", "rows": [1], "columns": null}', "cannot be opened"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(cc.InputError, match=message):
        cc.read(write(text), **(ZERO if text.startswith("%%MatrixMarket matrix co") else {}))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.coo_array])
def test_symmetric_matrices(tmp_path, sign, kind):
    scipy.io.mmwrite(tmp_path / "a.mtx", kind(x := X[:4] + sign * X[:4].T))
    matrix = cc.read(tmp_path / "a.mtx", **({} if kind is np.array else ZERO))
    assert "symmetric" in repr(matrix)
    np.testing.assert_array_equal(dense(matrix), x)


def test_a_fault_far_down_names_its_line(write):
    text = MTX + "1 1 1.25\n" * 200_000 + "1 1 x\n"
    with pytest.raises(cc.InputError, match="'x' on line 200003"):
        cc.read(write(text), **ZERO)


def test_text_that_only_looks_like_pairs(write):
    assert cc.read(write("id,a,b\n1,2:1,0:3\n2,1:1,2:1\n")).categories.tolist()[0] == "0:3"
    assert cc.read(write("1,2:1\n2,1:1\n"), format="text", index=True, header=False).shape == (2, 1)


@pytest.mark.parametrize("corner", ["sample-id", "#SampleID"])
@pytest.mark.parametrize(("kind", "values"), [("categorical", ["x", "y"]), ("numeric", [1.5, 2])])
def test_qiime_types_are_not_a_row(write, corner, kind, values):
    lines = [f"{corner}\tsite\tb", f"#q2:types\tcategorical\t{kind}"]
    lines += [f"s1\tgut\t{values[0]}", f"s2\tskin\t{values[1]}"]
    table = cc.read(write("\n".join(lines)))
    assert table.to_frame().to_numpy().tolist() == [
        ["s1", "site", "gut"],
        ["s1", "b", values[0]],
        ["s2", "site", "skin"],
        ["s2", "b", values[1]],
    ]
    assert "line 2" in repr(table)


def test_databank(write):
    header = "Series Name,Series Code,Country Name,Country Code,2019 [YR2019],2020 [YR2020]\n"
    kites, footer = "Kites,K,Aldoria,A,1,..\n", ",,,,,\nData from database: Indicators,,,,,\n"
    for more, names in (
        ("Kites,K,Brevia,B,2,3\n", ["Aldoria", "Brevia"]),
        ("Bells,L,Aldoria,A,2,3\n", ["Kites", "Bells"]),
        ("Kites,K,Brevia,B,2,3\nBells,L,Aldoria,A,..,..\n", ["Aldoria / Kites", "Brevia / Kites"]),
    ):
        matrix = cc.read(write(header + kites + more + footer))
        assert matrix.row_names.tolist()[:2] == names
        np.testing.assert_array_equal(dense(matrix)[:2], [[1, NAN], [2, 3]])
    assert cc.read(INPUTS / "worldbank_indicator.csv", row="Country Code").row_names[0] == "XAL"


@pytest.mark.filterwarnings("ignore:Left out the column 'Q5'")
def test_other_qualtrics_exports(tmp_path):
    table = pd.read_csv(INPUTS / "qualtrics_numeric.csv", header=None, dtype=str)
    expected = dense(cc.read(INPUTS / "qualtrics_numeric.csv"))
    timed, old = table.copy(), table.drop(2)
    timed[14] = ["T_Page Submit", "Timing", '{"ImportId":"QID9_PAGE_SUBMIT"}', *"12345678"]
    timed[15] = ["arm", "arm", '{"ImportId":"arm"}', *"ABABABAB"]
    timed[16] = ["Q5", "Why?", '{"ImportId":"QID5_TEXT"}', *(f"as {i}" for i in range(8))]
    timed.iloc[0, 11] = "Q1"
    old.iloc[0, :10] = [f"V{j}" for j in (2, 3, 4, 5, 6, 7, 8, 1, 9, 10)]
    for each in (timed, old, table.drop([1, 2])):
        each.to_csv(tmp_path / "a", sep="\t", header=False, index=False, encoding="utf-16")
        np.testing.assert_array_equal(dense(cc.read(tmp_path / "a")), expected)
    table.drop(2).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    np.testing.assert_array_equal(dense(cc.read(tmp_path / "a.xlsx")), expected)


def test_tenx_folders(tmp_path):
    expected = dense(cc.read(INPUTS / "tenx"))
    (folder := tmp_path / "outs" / "hg19").mkdir(parents=True)
    for path in (INPUTS / "tenx").iterdir():
        name = f"GSM1_{path.name.replace('features', 'genes')}.gz"
        (folder / name).write_bytes(gzip.compress(path.read_bytes()))
    packed = [shutil.make_archive(tmp_path / "a", k, tmp_path, "outs") for k in ("zip", "gztar")]
    for path in (folder, folder.parent, *packed):
        np.testing.assert_array_equal(dense(cc.read(path)), expected)
    assert cc.read(folder, col=1).col_names[0] == "Zq1"
    with pytest.raises(cc.InputError, match="'Gene Expression' appears more.*keep='repeats'"):
        cc.read(folder, col=2)
    assert cc.read(packed[0], member="GSM1_matrix.mtx.gz", **ZERO).shape == (9, 6)

    shutil.copytree(INPUTS / "tenx", tmp_path / "outs" / "mm10")
    with pytest.raises(cc.InputError, match="'hg19/GSM1', 'mm10'. Pass member"):
        cc.read(folder.parent)
    (tmp_path / "outs" / "mm10" / "barcodes.tsv").write_text("A-1\n")
    with pytest.raises(cc.InputError, match="9 features and 1 barcode"):
        cc.read(folder.parent, member="mm10")


def test_one_type_of_tenx_feature(tmp_path):
    writers.tenx(folder := tmp_path / "folder", X)
    writers.tenx_hdf5(file := tmp_path / "a.h5", X)
    types, names = ["Gene Expression", "Antibody Capture"] * 2, writers.names(X)[1]
    (folder / "features.tsv").write_text("".join(map("{}\tx\t{}\n".format, names, types)))
    with h5py.File(file, "a") as store:
        store["matrix/features/feature_type"] = np.array(types, "S")
    for path in (folder, file):
        assert "2 'Gene Expression' and 2 'Antibody Capture' (see variable=)" in repr(cc.read(path))
        antibodies = cc.read(path, variable="Antibody Capture")
        np.testing.assert_array_equal(dense(antibodies), X[:, 1::2])
        assert antibodies.col_names.tolist() == names[1::2]
        with pytest.raises(cc.InputError, match="no variable 'Peaks'.*variable='Gene Expression'"):
            cc.read(path, variable="Peaks")


def test_files_that_come_with_others(tmp_path, write):
    with tarfile.open(tmp_path / "a.tar.bz2", "w:bz2") as archive:
        archive.add(INPUTS / "out.club-members", "club/out.club")
        archive.add(write("name: club"), "club/meta.club")
    assert "member 'club/out.club' of 2" in repr(cc.read(tmp_path / "a.tar.bz2"))

    write("moss\nfern\n", "vocab.a.txt")
    assert cc.read(write("1\n2\n1\n1 2 5\n", "docword.a.txt")).col_names.tolist() == [
        "moss",
        "fern",
    ]

    for movie in (1, 2):
        path = write(f"{movie}:\n7,{movie + 2},2005-01-01\n", f"set/mv_000000{movie}.txt")
    assert dense(cc.read(path.parent)).tolist() == [[3, 4]]
    assert dense(cc.read(path)).tolist() == [[4]]


def test_dense_biom(write):
    ids = {"rows": [{"id": "1"}], "columns": [{"id": "a"}, {"id": "b"}]}
    matrix = cc.read(write(json.dumps({"matrix_type": "dense", "data": [[0, 2]], **ids})))
    assert matrix.to_frame().to_numpy().tolist() == [[1, "a", 0], [1, "b", 2]]


def test_biom_that_does_not_say_that_it_is_sparse(write):
    table = {"format": "Biological Observation Matrix 1.0.0", "data": [[0, 1, 2.0]]}
    table |= {"rows": [{"id": "x"}], "columns": [{"id": name} for name in "abc"]}
    assert dense(cc.read(write(json.dumps(table)))).tolist() == [[0, 2, 0]]


def test_snap_ids_written_as_floats(write):
    matrix = cc.read(write("# Directed graph: a.txt\n1.0\t3.0\n3.0\t3.0\n"))
    assert (matrix.row_names.tolist(), dense(matrix).tolist()) == ([1, 3], [[0, 1], [0, 1]])


def test_h5ad_without_a_matrix(tmp_path):
    writers.h5ad(path := tmp_path / "a.h5ad", X)
    with h5py.File(path, "a") as file:
        del file["X"]
    with pytest.raises(cc.InputError, match="no X, raw or layers"):
        cc.read(path)


def test_h5ad_before_version_0_7(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        for axis, names in zip(("obs", "var"), writers.names(X), strict=True):
            file[axis] = np.array([(name, 1) for name in names], [("index", "S8"), ("n", int)])
        file["X"], file["raw.var"] = X / 2, file["var"][:3]
        raw = writers.store_sparse(file.create_group("raw.X"), scipy.sparse.csr_array(X[:, :3]))
        raw.attrs.update(h5sparse_format="csr", h5sparse_shape=(5, 3))
    for options, x in (({}, X / 2), (ZERO, X / 2), ({"variable": "raw", **ZERO}, X[:, :3])):
        np.testing.assert_array_equal(dense(matrix := cc.read(path, **options)), x)
        assert matrix.row_names.tolist() == writers.names(X)[0]


# AnnData itself uses what pandas has deprecated.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_what_anndata_writes(tmp_path):
    anndata = pytest.importorskip("anndata", reason="it is installed under Python 3.12 or later")
    table = writers.frame(X)
    var = table.T[[]].rename_axis("id").assign(symbol=list("aabc"))
    data = anndata.AnnData(scipy.sparse.csr_matrix(X), table[[]], var)
    data.layers["half"], data.raw = X / 2, data
    data[:, :3].copy().write_h5ad(path := tmp_path / "a.h5ad", compression="gzip")
    for variable, x in ((None, X[:, :3]), ("half", X[:, :3] / 2), ("raw", X)):
        np.testing.assert_array_equal(dense(matrix := cc.read(path, variable=variable, **ZERO)), x)
        assert matrix.col_names.tolist() == table.columns[: x.shape[1]].tolist()
    assert cc.read(path, col="symbol", keep="repeats", **ZERO).col_names.tolist()[1] == "a-1"


@pytest.mark.parametrize(
    ("name", "new", "message"),
    [
        ("X/indices", lambda old: old + 5, "outside its matrix"),
        ("X/indptr", lambda old: old[::-1], "does not fit"),
        ("X/data", lambda old: old[1:], "damaged"),
        ("X/data", lambda old: old.astype("S"), "real numbers"),
        ("X/data", lambda old: h5py.ExternalLink("other.h5", "x"), "link"),
        ("obs/name", lambda old: old[1:], "fits obs and var"),
        ("obs/name", lambda old: 3, "cannot be opened"),
    ],
)
def test_malformed_h5ad(tmp_path, name, new, message):
    writers.h5ad(path := tmp_path / "a.h5ad", X)
    with h5py.File(path, "a") as file:
        old = file[name][()]
        del file[name]
        file[name] = new(old)
    with pytest.raises(cc.InputError, match=message):
        cc.read(path, **ZERO)


def test_the_command_line_has_every_option():
    flags = ["--keep", "totals", "--keep", "notes", "--format", "text"]
    args = parser().parse_args(["fit", "a", "--out", "b", *flags])
    assert cc.read(INPUTS / "footer_total.csv", **given(args, READ_OPTIONS)).shape == (7, 5)
    code = cc.read.__code__
    assert set(READ_OPTIONS) == set(code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount])
