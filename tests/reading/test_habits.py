"""What people put around a table, and how they spell names. And what only looks like that."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense
from sklearn.datasets import load_linnerud

import coclust_ppl as cc
from coclust_ppl._data.parts import as_cells, as_matrix
from coclust_ppl._reading import read_pairs

pytestmark = pytest.mark.filterwarnings("ignore:Left out the .* of totals")
HEADER, BODY = "region,a,b,c,d\n", "north,1,20,3,4\neast,5,6,70,8\nsouth,9,10,11,120\n"
TABLE, ROWS, COLS = HEADER + BODY, ["north", "east", "south"], list("abcd")
X = [[1, 20, 3, 4], [5, 6, 70, 8], [9, 10, 11, 120]]
LONG = "user,item,n\nann,tea,4\nann,jam,3\nbob,tea,5\ncy,jam,1\n"


def same(matrix, rows=ROWS, cols=COLS, x=X):
    assert (matrix.row_names.tolist(), matrix.col_names.tolist()) == (rows, cols)
    np.testing.assert_array_equal(dense(matrix), x)


@pytest.mark.parametrize(
    "text",
    [
        "Updated,2024-03-01\nUnit,tonnes\n\n" + TABLE,
        "Updated,2024-03-01,,,\nRows,3,,,\n,,,,\n" + TABLE,
        "Title:,Fruit,,,\nUnit:,tonnes,,,\n" + TABLE,
        "% made by a program\n! and edited\n" + TABLE,
        TABLE + "Source: a survey, of 2020, and guesses\n",
        TABLE + "Source:,a survey,,,\n",
        TABLE + "* provisional figures,,,,\nMay change,,,,\n",
        TABLE + "\nProvisional\n",
        TABLE + ",,,,\nOrchard survey,,,,\n",
        TABLE + "\n1,Rounded to tonnes\n2,Estimated\n",
        TABLE + "All weights are in tonnes,,,,\n",
        TABLE + "(3 rows)\n",
        TABLE + "Data collected by the county office.,,,,\n",
        TABLE + "Orchard survey 2020,,,,\n",
        TABLE + ",,,,\nNotes,,,,\n1. Rounded,,,,\n",
        TABLE + "# end of data\n",
        TABLE + "Note 1: one\n" * 9,
        (TABLE + "Source: the 2020 orchard survey\n").replace(",", " "),
        TABLE + "GRAND TOTAL,15,36,84,132\n\nSource: a survey\n",
        TABLE + "Total (t),15,,84,\n",
        TABLE + ",15,36,84,132\n",
        TABLE + "Sum,15,36,84,132\nMean,5,12,28,44\n",
        TABLE + "Total,15,36,85,131\n",
        HEADER + "All regions,15,36,84,132\n" + BODY,
        TABLE.replace("south", "Subtotal,6,26,73,12\nsouth") + "Total,15,36,84,132\n",
        pd.DataFrame(X, ROWS, COLS).assign(All=np.sum(X, 1)).to_csv() + "All,15,36,84,132,267\n",
        "Kind,Pome,Pome,Stone,Stone\n" + TABLE,
        ",Fruit,,,\n,Pome,,Stone,\n" + TABLE,
        ",2019,,2020,\n" + TABLE,
        "region,Pome,,,d\n,a,b,c,\n" + BODY,
        HEADER + ",kg,kg,t,%\n" + BODY,
        HEADER + ",-,-,-,-\n" + BODY,
        f"```csv\n{TABLE}```\n",
        HEADER + "-,kg,-,-,-\n" + BODY,
        HEADER + "------,-,--,--,---\n" + BODY,
        TABLE + "Total,15,36,84,132\nTotal,30,72,168,264\n",
        "Fruit in 2020\n\n,Pome,,Stone,\n" + TABLE,
        "kind,P,P,S,S\nfruit,a,b,c,d\nregion,,,,\n" + BODY,
        "a,b,region,c,d\n1,20,north,3,4\n5,6,east,70,8\n9,10,south,11,120\n".replace(
            "region", "id"
        ),
    ],
)
def test_only_the_table_is_read(write, text):
    same(matrix := cc.read(write(text)))
    assert any(word in repr(matrix) for word in ("left out", "skipped", "column 'id'"))


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("west,,,,", [np.nan] * 4),
        ("St. Vincent and the Grenadines,,,,", [np.nan] * 4),
        (",,,,\nwest,,,,", [np.nan] * 4),
        ("Total,2,3,1,4", [2, 3, 1, 4]),
        ("Total fat,15,36,84,12", [15, 36, 84, 12]),
        ("all,0,0,0,0", [0] * 4),
        ("Source,1,2,3,4", [1, 2, 3, 4]),
        ("Figures,1,,,", [1, *[np.nan] * 3]),
    ],
)
def test_a_last_row_that_is_data(write, line, values):
    name = line.split("\n")[-1].split(",")[0]
    same(cc.read(write(TABLE + line)), [*ROWS, name], x=[*X, values])


def test_an_empty_last_row_among_rows_named_by_sentences(write):
    text = TABLE.replace("north", "The park is tidy") + "The pond is deep,,,,\n"
    assert cc.read(write(text)).shape == (4, 4)


def test_a_total_that_is_somewhat_off_is_kept_with_a_warning(write):
    with pytest.warns(UserWarning, match="'Total' is near the sum"):
        assert cc.read(path := write(TABLE + "Total,17,36,90,140\n")).shape == (4, 4)
    assert cc.read(path, keep="totals").shape == (4, 4)


def test_a_sum_that_no_label_calls_a_total_is_kept_and_pointed_out(write):
    matrix = cc.read(write(TABLE + "World,15,36,84,132\n"))
    assert matrix.shape == (4, 4)
    assert "kept the last row 'World', which is the sum" in repr(matrix)
    assert "sum of" not in repr(cc.read(write(TABLE + "World,15,36,84,133\n")))
    np.savetxt(path := write(""), np.c_[X, np.sum(X, 1)] / 10)
    assert "kept the last column, which is the sum" in repr(cc.read(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["µg/m³", "±5 °C", "€ – £", "“Ærø”", "½ ‰"])
def test_signs_in_names_are_not_taken_for_another_encoding(write, name, encoding):
    matrix = cc.read(write(TABLE.replace("north", name).encode(encoding)))
    assert matrix.row_names[0] == name
    assert f"encoding {encoding}" in repr(matrix)


def test_another_code_page_needs_its_name(write):
    with pytest.raises(cc.InputError, match="encoding='cp1251'"):
        cc.read(
            path := write(
                TABLE.replace("north", "Москва").replace("east", "Казань").encode("cp1251")
            )
        )
    assert (matrix := cc.read(path, encoding="cp1251")).row_names[0] == "Москва"
    assert "encoding cp1251" in repr(matrix)


def test_categories_that_differ_in_case_are_pointed_out(write):
    text = "id,a,b\nx,bus,car\ny,Bus,car\nz,car,bus\n"
    assert "the categories 'bus' and 'Bus' are alike" in repr(cc.read(write(text)))


def test_a_total_that_includes_a_hidden_cell(write):
    assert cc.read(write(TABLE.replace("70", "") + "Total,15,36,84,132\n")).shape == (3, 4)


def test_numbered_rows_above_a_total(write):
    text = "year,a,b\n2019,1,20\n2020,5,6\n2021,9,10\nTotal,15,36\n"
    same(cc.read(write(text)), [2019, 2020, 2021], ["a", "b"], np.array(X)[:, :2])


@pytest.mark.parametrize(
    "more",
    [
        "Total,Total,13\n",
        ",Grand total,13\n",
        "ann Total,,7\nTotal,,13\n\nSource: a survey\n",
        "All,tea,9\nAll,jam,4\nann,All,7\nbob,All,5\ncy,All,1\nAll,All,13\n",
    ],
)
def test_totals_in_a_list(write, more):
    matrix = cc.read(write(LONG + more))
    same(matrix, ["ann", "bob", "cy"], ["jam", "tea"], [[3, 4], [np.nan, 5], [1, np.nan]])
    assert "keep='totals'" in repr(matrix)


def test_words_in_a_list_that_are_not_totals(write):
    assert cc.read(write(LONG + "ann,all,7\nbob,total,2\nTotal,tea,2\n")).shape == (4, 4)


def test_names_that_repeat_under_groups_are_joined(write):
    cols = ["men / 2019", "men / 2020", "women / 2019", "women / 2020"]
    same(cc.read(write(",men,,women,\nregion,2019,2020,2019,2020\n" + BODY)), cols=cols)


def test_years_below_a_title_are_a_header(write):
    same(
        cc.read(write("Fruit\n\nland,2019,2020,2021,2022\n" + BODY)), cols=[2019, 2020, 2021, 2022]
    )


def test_ids_in_the_last_column(write):
    matrix = cc.read(write("a,b,c,d,id\n" + "".join(f"1.5,2,3,{i},10{i}\n" for i in range(4))))
    assert (matrix.row_names.tolist(), matrix.shape) == ([100, 101, 102, 103], (4, 4))


def test_groups_above_categories(write):
    body = "".join(f"p{i},low,high,{'low' if i % 2 else 'mid'}\n" for i in range(6))
    assert cc.read(write(",Park,,Pond\nid,tidy,wide,deep\n" + body)).shape == (6, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "west,lost,lost,lost,lost\n" + BODY, "'lost' at line 2"),
        (HEADER + "west,-,-,-,-\n" + BODY, "'-' at line 2"),
        (TABLE + "west,1,2\n", "Line 5 has 3 fields"),
        (TABLE + "\nwest,1,2\n", "Line 6 has 3 fields"),
        (TABLE + "west\n", "Line 5 has 1 field"),
        (TABLE.replace("east", "Source: a survey\neast"), "Line 3 has 1 field"),
        (TABLE + "\nyear,x\n2019,1\n2020,2\n", "Line 6 has 2 fields"),
        (TABLE + "ea\u200bst,1,2,3,4\n", "'east' appears more than once"),
        (LONG + "ann,tea\xa0\u200b,2\n", "given 2 times"),
        ("p,q,r\nann,7,red\nbob,7,blue\nann,8,red\n", "layout='long' or"),
        ("id,a,b\np,1,-\nq,2,-\n", "missing='-'"),
    ],
)
def test_what_is_unclear_is_refused(write, text, message):
    with pytest.raises(cc.InputError, match=message):
        cc.read(write(text))


def test_a_column_that_describes_the_rows(write):
    text = "Gene ID,Gene name,a,b\n" + "".join(f"g{i},Zq{i},{i},1\n" for i in range(6))
    with pytest.warns(UserWarning, match="'Gene name' .ids or free text"):
        assert cc.read(path := write(text)).col_names.tolist() == ["a", "b"]
    assert cc.read(path, keep="metadata").col_names.tolist() == ["Gene name", "a", "b"]
    with pytest.warns(UserWarning, match="'Gene ID'"):
        assert cc.read(path, layout="wide", row="Gene name").row_names[0] == "Zq0"
    with pytest.warns(UserWarning, match="'taxonomy' .descriptions"):
        assert cc.read(write("OTU,a,b,taxonomy\no1,1,2,k__A\no2,3,4,k__A\n")).shape == (2, 2)


def test_repeated_names(write):
    path = write(TABLE + "north,3,,5,6\nnorth-1,0,0,0,0\n")
    same(
        cc.read(path, duplicates="mean"),
        [*ROWS, "north-1"],
        x=[[2, 20, 4, 5], *X[1:], [0] * 4],
    )
    assert cc.read(path, keep="repeats").row_names.tolist() == [*ROWS, "north-2", "north-1"]


@pytest.mark.parametrize(
    ("ids", "names"),
    [
        (["501.0", "7", "7.00"], [7, 501]),
        (["5.010000e+02", "7.000000e+00"], [7, 501]),
        (["501,0", "7,0"], [7, 501]),
        (["1.0", "1.5"], ["1.0", "1.5"]),
        (["1.000", "2.000"], ["1.000", "2.000"]),
        (["007.0", "8.0"], ["007.0", "8.0"]),
        (["a\xa0b", "c"], ["a\xa0b", "c"]),
        (["a  b", "a\u202fb", "a b\ufeff"], ["a b"]),
        (["tea", "ｔｅａ"], ["tea"]),
        (["Tea", "tea"], ["Tea", "tea"]),
    ],
)
def test_names(write, ids, names):
    text = "user;item;n\n" + "".join(f"{name};x{i};2\n" for i, name in enumerate(ids))
    matrix = cc.read(write(text), layout="long")
    assert matrix.row_names.tolist() == names
    assert ("stay apart" in repr(matrix)) == ("Tea" in ids)


def test_pairs_find_the_names_that_read_gave(write):
    known = {"row_names": pd.Index([501]), "col_names": pd.Index(["café"])}
    pairs = read_pairs(write("user,item\n501.0,cafe\u0301\n"), **known)
    assert pairs.to_numpy().tolist() == [[501, "café"]]


def test_categories_that_look_the_same(write):
    matrix = cc.read(write("id,a,b\np,very good,bad\nq,bad,very\xa0good\n"))
    assert matrix.categories.tolist() == ["bad", "very good"]


def test_a_backslash_that_is_not_an_escape(write):
    matrix = cc.read(write('user,item,n\n"C:\\","a\\""b",2\n'))
    assert matrix.to_frame().to_numpy().tolist() == [["C:\\", 'a\\"b', 2]]


RNG = np.random.default_rng(0)
RATINGS = cc.Matrix.from_dense(RNG.integers(1, 6, (20, 15))).split(0.5)[0].to_frame()


@pytest.mark.parametrize(
    "frame",
    [
        RATINGS.set_axis(["userId", "movieId", "rating"], axis=1).assign(timestamp=9e8),
        RATINGS.set_axis(["user", "item", "stars"], axis=1).astype(float)[
            ["stars", "user", "item"]
        ],
        RATINGS.set_axis(["who", "what", "stars"], axis=1).sample(frac=1, random_state=0),
        RATINGS.assign(time=880_000_000).set_axis(range(4), axis=1),
        pd.DataFrame({"p": list("aabbc"), "q": list("xyxzy"), "r": [1, 2, 3, 4, 5]}),
        pd.DataFrame({"voter": [1, 2], "bill": ["x", "y"], "vote": ["for", "against"]}),
    ],
)
def test_a_long_frame_goes_in_as_its_file_does(tmp_path, frame):
    frame.to_csv(tmp_path / "a.csv", index=False, header=frame.columns[0] != 0)
    expected = cc.read(tmp_path / "a.csv").to_frame().to_numpy().tolist()
    assert len(expected) == len(frame) == len(as_cells(frame)._values)
    for matrix in (as_matrix(frame), cc.read(frame)):
        assert matrix.to_frame().to_numpy().tolist() == expected
        assert "value=" in repr(matrix)


def test_wide_frames_stay_wide():
    words = pd.DataFrame(RNG.poisson(2, (30, 3)), columns=["user", "movie", "score"])
    for frame in (words.set_index("d" + words.index.astype(str)), words + 0.5):
        assert as_matrix(frame).shape == (30, 3)


def test_a_list_of_ones(write):
    frame = pd.DataFrame({"user": [1, 1, 2], "item": ["a", "b", "a"], "bought": 1})
    path = write(frame.to_csv(index=False))
    for make in (
        lambda **options: cc.read(path, **options),
        lambda **options: cc.Matrix.from_entries(frame.user, frame.item, frame.bought, **options),
        lambda **options: cc.read(frame, **options) if options else as_matrix(frame),
    ):
        with pytest.warns(UserWarning, match="absent='zero'"):
            assert make().n_observed == 3
        assert make(absent="missing").n_observed == 3
        assert dense(make(absent="zero")).tolist() == [[1, 1], [1, 0]]


def measurements(n):
    rng = np.random.default_rng(n)
    height = rng.normal(170, 9, n)
    columns = {"age": rng.uniform(18, 80, n), "height": height}
    return pd.DataFrame(columns | {"weight": height - rng.normal(100, 9, n)}).round().astype(int)


@pytest.mark.parametrize(
    "frame",
    [
        measurements(20),
        measurements(300),
        measurements(300).astype(float).assign(pulse=70.5),
        load_linnerud(as_frame=True).data,
        load_linnerud(as_frame=True).data[["Jumps", "Situps", "Chins"]],
        # Counts of words that are also headings of a list.
        pd.DataFrame(RNG.poisson(1, (60, 3)), columns=["user", "movie", "score"]),
    ],
)
def test_a_few_columns_of_whole_measurements_are_wide(frame):
    np.testing.assert_array_equal(dense(as_matrix(frame)), frame)


@pytest.mark.parametrize(("first", "step"), [(0, 1), (1, 1), (101, 1), (5000, 37)])
def test_a_list_with_repeats_and_plain_headings_is_still_questioned(first, step):
    ids = first + step * np.random.default_rng(0).integers(40, size=(300, 2))
    with pytest.raises(cc.InputError, match="looks like a list"):
        as_matrix(pd.DataFrame(ids, columns=["who", "what"]).assign(stars=3))


def test_geos_heading_of_ids(write):
    assert cc.read(write("ID_REF\ta\tb\n1\t0.5\t2.5\n2\t1.5\t3\n")).row_names.tolist() == [1, 2]
