"""What read makes of a file, and what it refuses."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import coclust_ppl as cc
from coclust_ppl._reading import read_pairs

LONG = "user,item,rating\nZoë,tea,4.5\nZoë,café,3\nNA,tea,-1.25\nNA,milk,\nann lee,milk,2\n"
WIDE = "who,café,milk,tea\nNA,,,-1.25\nZoë,3,,4.5\nann lee,,2,\n"
CELLS = {("Zoë", "tea"): 4.5, ("Zoë", "café"): 3, ("NA", "tea"): -1.25, ("ann lee", "milk"): 2}


def cells(matrix):
    return {(row, col): value for row, col, value in matrix.to_frame().itertuples(index=False)}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def each_line(text, pattern):
    return "".join(pattern.format(line) + "\n" for line in text.splitlines())


def commas(text):
    return "," * text.splitlines()[0].count(",")


SAVED = {
    "clean": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: t.encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last newline": lambda t: t.rstrip(),
    "tabs": lambda t: t.replace(",", "\t"),
    "pipes": lambda t: t.replace(",", "|"),
    "colons": lambda t: t.replace(",", "::"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda t: t.replace(",", "\t").replace(".", ","),
    "spaces": lambda t: each_line(t.replace(",", '"   "'), '  "{}"'),
    "padded": lambda t: each_line(t.replace(",", " ,\t"), " {} "),
    "quoted": lambda t: each_line(t.replace(",", '", "'), '"{}"'),
    "title": lambda t: "Tasting, 2020\n\n" + t,
    "padded title": lambda t: f"Tasting{commas(t)}\n{commas(t)}\n{t}",
    "comments": lambda t: "# one, two, three\n# four\n" + t,
    "sep line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "blank lines": lambda t: "\n" + t.replace("\n", "\n \n"),
    "empty rows": lambda t: t.replace("\n", f"\n{commas(t)}\n"),
    "empty edges": lambda t: each_line(t, ",{},"),
    "question marks": lambda t: t.replace(",\n", ",?\n").replace(",,", ", NA,"),
    "unicode minus": lambda t: t.replace("-", "−"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "zip": lambda t: zipped(**{"a.csv": t, "__MACOSX/._a.csv": "x"}),
}


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(write, text, way):
    matrix = cc.read(write(SAVED[way](text)))
    assert matrix.shape == (3, 3)
    assert cells(matrix) == CELLS


def grid(values, rows=(0, 1), cols=(0, 1)):
    pairs = [(row, col) for row in rows for col in cols]
    return {pair: v for pair, v in zip(pairs, values, strict=True) if v is not None}


AB, XZ = ("a", "b"), ("x", "z")
LONG_, WIDE_ = {"layout": "long"}, {"layout": "wide"}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5,2\n3,4\n", {}, grid([1.5, 2, 3, 4])),
        ("1,2\n3,4\n", WIDE_, grid([1, 2, 3, 4])),
        ("1,2,3\n4,5,6\n", WIDE_, grid([1, 2, 3, 4, 5, 6], cols=(0, 1, 2))),
        ("0,1,2,3\n4,5,6,7\n", WIDE_, grid(range(8), cols=range(4))),
        ("a,1,2\nb,3,4\n", {}, grid([1, 2, 3, 4], AB)),
        ("x,z\n1.5,2\n3,4\n", {}, grid([1.5, 2, 3, 4], cols=XZ)),
        ("x z\na 1 2\nb 3 4\n", {}, grid([1, 2, 3, 4], AB, XZ)),
        ("# x z\n1.5 2\n3 4\n", {}, grid([1.5, 2, 3, 4], cols=XZ)),
        ("id,10,20\n7,1,2\n5,3,4\n", {}, grid([1, 2, 3, 4], (7, 5), (10, 20))),
        (",01,02\n007,1,2\n8,3,4\n", {}, grid([1, 2, 3, 4], ("007", "8"), ("01", "02"))),
        ("who,x,z\na,Y,n\nb,?,TRUE\n", {}, grid([1, 0, None, 1], AB, XZ)),
        ("y,n\nn,?\n", {}, grid([1, 0, 0, None])),
        (",x,z\na,True,2.5\nb,False,3\n", {}, grid([1, 2.5, 0, 3], AB, XZ)),
        (",x,z\na,none,mild\nb,NA,none\n", {}, grid(["none", "mild", None, "none"], AB, XZ)),
        ("1.5,2\n,\n3,4\n", {}, grid([1.5, 2, 3, 4], (0, 2))),
        ("2,1.5,99.00\n1,-,4\n", {"ignore": 0, "missing": [99, "-"]}, grid([1.5, None, None, 4])),
        ("1,5;99,00\n3;4\n", {"missing": "99"}, grid([1.5, None, 3, 4])),
        ("1,234;2\n3;4\n", {"decimal": ",", **WIDE_}, grid([1.234, 2, 3, 4])),
        ('"1,234.5",2\n3,4\n', {}, grid([1234.5, 2, 3, 4])),
        ("x,k,z\n1,a,2\n3,b,4\n", {"row": "k", **WIDE_}, grid([1, 2, 3, 4], AB, XZ)),
        ("5,6,7\n8,1,2\n", {"header": True, "index": True}, grid([1, 2], (8,), (6, 7))),
        ("1,1,5\n1,2,3\n", LONG_, {(1, 1): 5, (1, 2): 3}),
        ("1 7 5 880000000\n2 8 3 880000001\n", {}, {(1, 7): 5, (2, 8): 3}),
        ("a,x,1\nb,z,2\na,z,3\n", {}, {("a", "x"): 1, ("b", "z"): 2, ("a", "z"): 3}),
        ("p,q,r\n01,1,5\n02,1,99\n", {"missing": 99, **LONG_}, {("01", 1): 5}),
        ("99,99,1\n2,3,99\n", {"missing": 99, **LONG_}, {(99, 99): 1}),
        ("user,item,timestamp,rating\n1,2,3,4\n", {}, {(1, 2): 4}),
        ("value,col,row\n1,2,3\n", {}, {(3, 2): 1}),
        ("p,q,r\n1,2,3\n", {"row": "r", "col": 0}, {(3, 1): 2}),
        ("p,q,r\na,x,yes\nb,x,no\n", LONG_, {("a", "x"): 1, ("b", "x"): 0}),
        ("a,x,red\nb,x,blue\n", LONG_, {("a", "x"): "red", ("b", "x"): "blue"}),
        (",,0\na,x,1\na,z,2\n", LONG_, {("a", "x"): 1, ("a", "z"): 2}),
        ("1,1,5\n1,1,3\n", {"duplicates": "mean"}, {(1, 1): 4}),
        ("1.5,2,3\n1.5,2,3\n", {"duplicates": "sum"}, grid([1.5, 2, 3] * 2, cols=range(3))),
        ('row,col,value\n"a,\n""b""",x,1\n', {}, {('a,\n"b"', "x"): 1}),
        (",чай\na,1\nb,2\n".encode("cp1251"), {"encoding": "cp1251"}, grid([1, 2], AB, ["чай"])),
        ("1.0,7.0,5,880000000\n2.0,8.0,3,880000001\n", {}, {(1, 7): 5, (2, 8): 3}),
        (",x,z\na,5%,$6\nb,0,-$1.50\n", {}, grid([5, 6, 0, -1.5], AB, XZ)),
        ("k,x\n11,0.5\n12,2.5\n", {}, grid([11, 0.5, 12, 2.5], cols=("k", "x"))),
        (",x,z\n'=a,1,'+\n'-b',2,'-\n", {}, grid([1, "+", 2, "-"], ("=a", "'-b'"), XZ)),
    ],
)
def test_readings(write, text, options, expected):
    assert cells(cc.read(write(text), **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,1,5\n1,2,3\n2,1,4\n", {}, "layout='long' or layout='wide'"),
        ("0,1,2\n1,1,3\n", LONG_, "header=True or header=False"),
        ("land,2019,2020\nFR,3,4\nDE,5,2\n", {}, "header=True or header=False"),
        ("a,1.5,oops,2\nb,1,2,3\n", {}, "header=True or header=False"),
        ("a,x,1\nb,z,2\n", {}, "layout='long' or layout='wide'"),
        ("11,0.5,1.5\n12,2.5,3.5\n", {}, "index=True or index=False"),
        ("a,,\nb,1.5,2\nc,3,4\n", {}, "Line 1 could be a title"),
        (",x,z\na,1.234,2\n".replace(",", ";"), {}, "'1.234' at line 2.*decimal="),
        ("a;1,5;2\nb;2.5;3\n", {}, "not a number when the decimal mark"),
        ("чай,1\n".encode("cp1251"), {}, "encoding="),
        ("1.5,2,3\n\n4,5\n6,7,8\n", {}, "Line 3 has 2 fields, but the table has 3"),
        ("1.5,2\n3,4,5\n6,7,8\n", {}, "Line 1 has 2 fields"),
        ("1.5\n3,4,5\n6,7,8\n", {}, "Line 1 has 1 field,"),
        (LONG + "a,b,1,2\n", {}, "Line 7 has 4 fields"),
        (LONG + "a\n", {}, "Line 7 has 1 field"),
        ('1,2,3,"x\n4,5,6,y\n', LONG_, "Line 1 opens a quote"),
        (LONG + "a,b,oops\n", {}, "'oops' at line 7, column 'rating'.*missing='oops'"),
        (LONG + "a,b,y\n", {}, "'y' at line 7"),
        (LONG + "a,b,True\n", {}, "'True' at line 7"),
        ("a,x,oops\na,z,1\nb,x,2\n", {"header": False}, "'oops' at line 1"),
        (LONG + "a,b,-Inf\n", {}, "line 7.*infinite"),
        (WIDE + "a,1e999,1,1\n", {}, "line 5, column 'café' is infinite"),
        (",x,z\na,5%,6%\nb,0.2,7%\n", {}, "'0.2' at line 3, column 'x'.*another unit.*'5%'"),
        (LONG + ",b,1\n", {}, "row name at line 7"),
        (LONG + "NA,tea,1\n", {}, "duplicates="),
        (WIDE + "NA,1.5,1,1\n", {"index": True}, "'NA' appears more than once, at lines 2 and 5"),
        ("id,x,x\na,1,2\n", {}, "'x' appears more than once"),
        ("user,item\n1,2\n", {}, r"pairs=\(0, 1\)"),
        ("user,item,p,q\n1,2,3,4\n", LONG_, "Pass value='p'"),
        ("user,item,rating\n", {}, "nothing below the header"),
        ("", {}, "empty"),
        (" \n,,\n", {}, "empty"),
        ("a~b\nc~d\n", {}, "Pass sep"),
        (b"\x93NUMPY\x01\x00", {}, "cannot be opened"),
        (zipped(**{"[Content_Types].xml": ""}), {}, "cannot be opened"),
        (zipped(a="1", b="2"), {}, "holds 'a', 'b'. Pass member"),
        (gzip.compress(LONG.encode())[:-9], {}, "cannot be opened"),
        (bytes(range(256)), {}, "binary"),
        (LONG, {"value": "stars"}, "'stars' matches 0 columns.*'rating'"),
        (LONG, {"value": 3}, "count from 0"),
        (LONG, {"row": 0, "col": "user"}, "different columns"),
        (LONG, {"row": "user", "header": False}, "Use a position"),
        (LONG, {"layout": "tall"}, "layout must be"),
        (LONG, {"header": 0}, "header must be"),
        (LONG, {"encoding": "nonesuch"}, "unknown"),
        (WIDE, {"value": 1, **WIDE_}, "belong to layout='long'"),
    ],
    # Archives hold the time, and ids must be the same in every test process.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_refusals(write, text, options, message):
    with pytest.raises(cc.InputError, match=f"(?s){message}"):
        cc.read(write(text), **options)


def test_paths_that_are_not_files(tmp_path):
    for path, message in (
        (tmp_path / "gone", "no file"),
        (tmp_path, "folder"),
        (np.eye(2), "path"),
    ):
        with pytest.raises(cc.InputError, match=message):
            cc.read(path)


def test_repr_says_how_the_file_was_read(write):
    with pytest.warns(UserWarning, match="leaves out 'note'"):
        matrix = cc.read(write("Sales\nuser;item;rating;note\n1;2;3,5;é\n".encode("cp1252")))
    assert repr(matrix).splitlines()[1].strip() == (
        "read from data.txt: long, semicolon-separated, header, row='user', col='item', "
        "value='rating', decimal commas, ignored column 'note', skipped the title on line 1, "
        "encoding cp1252"
    )


def test_faults_far_below_the_first_lines(write):
    text = "user,item,rating\n" + "".join(f"{i // 7},{i % 7},1\n" for i in range(40_000))
    assert cc.read(write(text + "007,1,2\n")).row_names[:2].tolist() == ["0", "007"]
    with pytest.raises(cc.InputError, match="'x' at line 40002"):
        cc.read(write(text + "1,5,x\n"))


@pytest.mark.parametrize(
    ("text", "rows", "cols", "expected"),
    [
        ("2,1\n1,1\n2,1\n", None, None, [[2, 1], [1, 1], [2, 1]]),
        ("p,q\n2,1\n", None, None, [[2, 1]]),
        ("2\t1\toops\n3\t1\tinf\n", [2], [1], [[2, 1], [3, 1]]),
        ("2,1\n", ["2", "x"], [1], [["2", 1]]),
        ("2,1\nnew,1\n", [2], [1], [[2, 1], ["new", 1]]),
        ("a,x\nb,z\n", AB, XZ, [["a", "x"], ["b", "z"]]),
        ("p,q\nb,z\n", AB, XZ, None),
        ("user,item\nb,z\n", AB, XZ, [["b", "z"]]),
        ("a,x,NA\nb,z,1\n", None, None, [["a", "x"], ["b", "z"]]),
        (",row,col\n0,b,z\n", AB, XZ, [["b", "z"]]),
    ],
)
def test_pairs(write, text, rows, cols, expected):
    known = {"row_names": rows and pd.Index(rows), "col_names": cols and pd.Index(cols)}
    if expected is None:
        with pytest.raises(cc.InputError, match="header=True"):
            read_pairs(write(text), **known)
    else:
        assert read_pairs(write(text), **known)[["row", "col"]].to_numpy().tolist() == expected
