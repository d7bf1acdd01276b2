"""Excel, Parquet, archives and array formats."""

import bz2
import gzip
import lzma
import re
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlwt

import coclust_ppl as cc

X = np.array([[1.5, 0, np.nan, 2], [0, 4, 5, 0], [7, 0, 0, 99]])
SPARSE = scipy.sparse.coo_array(X)
SHEET = [["Ratings"], [], ["user", "tea", "café"], ["007", 4.5, None], ["NA", 0, 2]]
CELLS = [["007", "tea", 4.5], ["NA", "tea", 0], ["NA", "café", 2]]


def cells(matrix):
    return matrix.to_frame().to_numpy().tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)
    return path


def test_excel(tmp_path):
    matrix = cc.read(workbook(tmp_path / "a.xlsx", data=SHEET))
    assert cells(matrix) == CELLS
    assert "wide, Excel sheet 'data', header" in repr(matrix)

    matrix = cc.read(workbook(tmp_path / "a.xlsx", README=[["Invented"]], data=SHEET))
    assert cells(matrix) == CELLS
    assert "ignored the sheets 'README'" in repr(matrix)

    old = xlwt.Workbook()
    sheet = old.add_sheet("data")
    for i, line in enumerate(SHEET):
        for j, value in enumerate(line):
            sheet.write(i, j, value)
    old.save(tmp_path / "a.xls")
    assert cells(cc.read(tmp_path / "a.xls")) == CELLS


def test_sheets_errors_and_formulas(tmp_path):
    long = [["user", "item", "rating"], [1, 2, True], [2, 2, False], [3, 2, "#DIV/0!"]]
    path = workbook(tmp_path / "a.xlsx", wide=SHEET, long=long, sums=[*SHEET, ["z", 1, "=1+1"]])
    with pytest.raises(cc.InputError, match="'wide', 'long', 'sums'. Pass sheet"):
        cc.read(path)
    assert cells(cc.read(path, sheet=1)) == CELLS
    matrix = cc.read(path, sheet="long")
    assert cells(matrix) == [[1, 2, 1], [2, 2, 0]]
    assert "1 error cell as missing" in repr(matrix)
    with pytest.raises(cc.InputError, match="C6 holds a formula"):
        cc.read(path, sheet="sums")


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ('<c r="B2"><f t="array" ref="B2:C2">B3:C3*2</f><v/></c>', None),
        ('<c s="0" t="n" r="B2">\n<f t="shared" si="0"/>\n</c>', None),
        ('<c r="B2" t="str"><f>B3</f></c>', None),
        ('<c r="B2"><f>B3*2</f><v>0</v></c>', None),
        ('<c r="B2"><f t="array" ref="B2">B3*2</f><v>6</v></c>', [6, 2, 3, 4]),
        ('<c r="B2" t="str"><f>""</f><v></v></c>', [2, 3, 4]),
    ],
)
def test_every_kind_of_formula(tmp_path, cell, expected):
    plain = workbook(tmp_path / "a.xlsx", data=[["id", "a", "b"], ["p", 1, 2], ["q", 3, 4]])
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path := tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub('<c r="B2".*?</c>', cell, old.read(name).decode())
            new.writestr(name.replace("sheet2", "other"), text.replace("sheet2", "other"))
    if expected is None:
        with pytest.raises(cc.InputError, match="B2 holds a formula"):
            cc.read(path)
    else:
        assert [value for _, _, value in cells(cc.read(path))] == expected


def rewritten(path, *changes):
    """The workbook with each pattern replaced in all of its XML."""
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, text in parts.items():
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return path


def test_formulas_that_all_give_zero(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["id", "a", "b"], ["p", "=1-1", 2], ["q", 3, 4]])
    rewritten(path, ("<v ?/>|<v></v>", "<v>0</v>"), (' fullCalcOnLoad="1"', ""))
    assert [value for _, _, value in cells(cc.read(path))] == [0, 2, 3, 4]


def test_strict_workbooks_and_escaped_line_ends(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["id", "aEND", "b"], ["p", 1, 2]])
    usual = "http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    rewritten(path, (usual, r"http://purl.oclc.org/ooxml/\1/"), ("END", "_x000D_\nkg"))
    assert cells(cc.read(path)) == [["p", "a\nkg", 1], ["p", "b", 2]]


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [("1.450", {"decimal": ","}, 1450), ("1.450", {"decimal": "."}, 1.45), ("1,5", {}, 1.5)],
)
def test_numbers_stored_as_text_beside_true_numbers(tmp_path, text, options, value):
    path = workbook(tmp_path / "a.xlsx", data=[["id", "a", "b"], ["p", text, 2.125], ["q", 3, 4]])
    assert [x for _, _, x in cells(cc.read(path, **options))] == [value, 2.125, 3, 4]
    if options:
        with pytest.raises(cc.InputError, match="'1.450'.*decimal=','"):
            cc.read(path)


def test_opendocument(tmp_path):
    pd.DataFrame([[*line, None, None, None][:3] for line in SHEET]).to_excel(
        path := tmp_path / "a.ods", engine="odf", header=False, index=False
    )
    assert cells(matrix := cc.read(path)) == CELLS
    assert "OpenDocument sheet 'Sheet1'" in repr(matrix)
    cell = "<table:table-cell {}/></table:table-row></table:table>"
    last = "</table:table-row></table:table>"
    with pytest.raises(cc.InputError, match="Row 5, column 4 holds a formula"):
        cc.read(rewritten(path, (last, cell.format('table:formula="of:=1+1"'))))
    huge = 'office:value-type="float" office:value="1" table:number-columns-repeated="999999999"'
    with pytest.raises(cc.InputError, match="COCLUST_MAX_CELLS"):
        cc.read(rewritten(path, (last, cell.format(huge))))


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", data=SHEET)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(cc.InputError, match=r"pip install '.\[excel\]'"):
        cc.read(path)


def test_parquet_keeps_types(tmp_path):
    path = tmp_path / "a.parquet"
    long = pd.DataFrame({"user": ["1", "2", "2"], "item": [5, 5, 6], "rating": [0, 99, 3]})
    for frame in (long, long.set_index(["user", "item"]), long.set_axis([7, 3, 9])):
        frame.to_parquet(path)
        assert cells(cc.read(path, missing=99)) == [["1", 5, 0], ["2", 6, 3]]
    for wide in (pd.DataFrame(X), pd.DataFrame(X, list("abc"), ["10", "20", "30", "40"])):
        wide.to_parquet(path)
        assert cells(cc.read(path)) == cells(cc.Matrix.from_dense(wide))


def written(path, kind, x):
    with path.open("wb") as file:
        {
            "npy": lambda: np.save(file, x),
            "npz": lambda: np.savez(file, x=x, labels=np.arange(3)),
            "scipy": lambda: scipy.sparse.save_npz(file, x),
            "mat": lambda: scipy.io.savemat(file, {"x": x, "labels": np.arange(3)}),
            "mtx": lambda: scipy.io.mmwrite(file, x),
        }[kind]()
    return path


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "mtx"])
def test_dense_arrays(tmp_path, kind):
    matrix = cc.read(written(tmp_path / "x", kind, X), missing=99)
    assert cells(matrix) == cells(cc.Matrix.from_dense(np.where(X == 99, np.nan, X)))
    assert ("ignored 'labels'" in repr(matrix)) == (kind in ("npz", "mat"))


@pytest.mark.parametrize("kind", ["scipy", "mat", "mtx"])
def test_sparse_arrays(tmp_path, kind):
    path = written(tmp_path / "x", kind, SPARSE)
    assert cells(cc.read(path, absent="zero")) == cells(cc.Matrix.from_dense(X))
    assert [x for _, _, x in cells(cc.read(path, absent="missing", missing=99))] == [
        1.5,
        2,
        4,
        5,
        7,
    ]
    with pytest.raises(cc.InputError, match="absent='zero'.*absent='missing'"):
        cc.read(path)
    with pytest.raises(cc.InputError, match="header= does not apply"):
        cc.read(path, absent="zero", header=True)


@pytest.mark.parametrize("kind", ["npy", "npz", "mat"])
def test_a_file_cut_short(tmp_path, kind):
    path = written(tmp_path / "x", kind, np.ones((40, 40)))
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(cc.InputError, match="cannot be opened"):
        cc.read(path)


def test_repeated_sparse_cells_add_up(tmp_path):
    x = scipy.sparse.coo_array(([1, 2, 5], ([0, 0, 1], [1, 1, 0])))
    matrix = cc.read(written(tmp_path / "x", "scipy", x), absent="missing")
    assert cells(matrix) == [[0, 1, 3], [1, 0, 5]]


def test_a_matlab_object_beside_the_matrix(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(form, name, kind, content, n):
        shape = element(5, struct.pack("<ii", n, 1))
        head = element(6, struct.pack("<II", form, 0)) + shape + element(1, name)
        return element(14, head + element(kind, content))

    def opaque(name, kind):
        """A string or a table is a reference into the unnamed array that ends the file."""
        head = element(6, struct.pack("<II", 17, 0)) + element(1, name) + element(1, b"MCOS")
        reference = array(13, b"", 6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1), 6)
        return element(14, head + element(1, kind) + reference)

    data = (path := written(tmp_path / "x", "mat", X)).read_bytes()
    objects = opaque(b"genes", b"string") + opaque(b"about", b"table")
    path.write_bytes(data[:128] + objects + data[128:] + array(9, b"", 2, bytes(16), 16))
    for options in ({}, {"variable": "x"}):
        assert cells(matrix := cc.read(path, **options)) == cells(cc.Matrix.from_dense(X))
    assert "ignored 'genes', 'about', 'labels'" in repr(matrix)
    with pytest.raises(cc.InputError, match="'about' is text, a table"):
        cc.read(path, variable="about")


def test_several_variables_and_pickles(tmp_path):
    np.savez(path := tmp_path / "x.npz", a=X, b=X.T)
    with pytest.raises(cc.InputError, match="'a', 'b'. Pass variable"):
        cc.read(path)
    assert cc.read(path, variable="b").shape == (4, 3)
    with pytest.raises(cc.InputError, match="allow_pickle"):
        cc.read(written(path, "npy", X.astype(object)))


@pytest.mark.parametrize("pack", [gzip, bz2, lzma])
def test_any_format_may_be_packed(tmp_path, pack):
    path = written(tmp_path / "x", "npy", X)
    path.write_bytes(pack.compress(path.read_bytes()))
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.write(path, "folder/x")
        archive.writestr("README", "")
    assert cells(cc.read(tmp_path / "x.zip", member="x")) == cells(cc.Matrix.from_dense(X))


def test_lists_whose_absent_pairs_are_zeros(tmp_path):
    (path := tmp_path / "x").write_text("doc,word,count\na,x,2\nb,y,NA\nb,z,1\nb,z,3\n")
    counts = cc.read(path, absent="zero", duplicates="sum")
    assert cells(counts) == [
        ["a", "x", 2],
        ["a", "y", 0],
        ["a", "z", 0],
        ["b", "x", 0],
        ["b", "z", 4],
    ]
    assert [x for _, _, x in cells(cc.read(path, pairs=("doc", "word")))] == [1, 0, 0, 0, 1, 1]
