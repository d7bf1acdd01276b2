"""Files of every format come back exactly, and so do the real data sets."""

import gzip

import numpy as np
import pandas as pd
import pytest
import writers
from helpers import dense
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import frames, seeded

import coclust_ppl as cc

pytestmark = pytest.mark.filterwarnings("ignore:Every listed value is 1|Left out the .* of totals")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reading") / "data.csv"


def assert_same(found, expected):
    assert found.to_frame().to_numpy().tolist() == expected.to_frame().to_numpy().tolist()


@seeded
@given(frames(), st.sampled_from(",\t|"), st.sampled_from(["utf-8", "utf-16"]))
def test_wide_tables(path, frame, sep, encoding):
    frame.to_csv(path, sep=sep, encoding=encoding)
    matrix = cc.read(path)
    assert matrix.shape == frame.shape
    assert_same(matrix, cc.Matrix.from_dense(frame))


@seeded
@given(frames(), st.sampled_from(",\t|"), st.booleans())
def test_lists_of_entries(path, frame, sep, index):
    entries = cc.Matrix.from_dense(frame).to_frame()
    entries.to_csv(path, sep=sep, index=index)
    assert_same(cc.read(path), cc.Matrix.from_entries(entries.row, entries.col, entries.value))


@settings(seeded, max_examples=25)
@given(frames(), st.sampled_from(["parquet", "excel"]))
def test_typed_tables(path, frame, kind):
    entries = cc.Matrix.from_dense(frame).to_frame()
    if kind == "excel" and entries["value"].dtype == float:
        # A workbook keeps 15 digits.
        entries["value"] = entries["value"].clip(-1e9, 1e9).round(4)
    with path.open("wb") as file:
        getattr(entries, f"to_{kind}")(file, index=False)
    assert_same(cc.read(path), cc.Matrix.from_entries(entries.row, entries.col, entries.value))


@pytest.mark.parametrize("name", writers.WRITERS)
@settings(seeded, max_examples=8)
@given(st.integers(3, 12), st.integers(3, 12), st.integers(0, 2**32), st.floats(0.2, 1))
def test_every_format(tmp_path_factory, name, n_rows, n_cols, seed, density):
    path, x = tmp_path_factory.mktemp(name) / "data", writers.counts(n_rows, n_cols, seed, density)
    options, expected = writers.WRITERS[name](path, x)
    if seed % 2 and path.is_file():
        path.write_bytes(gzip.compress(path.read_bytes()))
    matrix = cc.read(path, **options)
    np.testing.assert_array_equal(dense(matrix), getattr(expected, "toarray", expected.copy)())
    if isinstance(matrix.row_names[0], str):
        assert matrix.row_names.tolist() == writers.names(x)[0]


@seeded
@given(frames(), st.randoms())
def test_the_order_of_entries_never_matters(frame, random):
    """A fit sees only the Matrix, so equal arrays mean equal fits."""
    entries = cc.Matrix.from_dense(frame).to_frame()
    shuffled = entries.iloc[random.sample(range(len(entries)), len(entries))]
    first, second = (cc.Matrix.from_entries(x.row, x.col, x.value) for x in (entries, shuffled))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)


WRITERS = {
    "savetxt": np.savetxt,
    "savetxt commas": lambda path, x: np.savetxt(path, x, fmt="%.17g", delimiter=","),
    "to_csv": lambda path, x: pd.DataFrame(x).to_csv(path),
    "no index": lambda path, x: pd.DataFrame(x).to_csv(path, index=False),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("width", [1, 2, 3, 4, 9])
def test_arrays(path, writer, width):
    rng, shape = np.random.default_rng(0), (60, width)
    holes = np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape))
    arrays = [rng.normal(size=shape), holes]
    # Narrow tables of integers are ambiguous.
    arrays += [rng.integers(2, size=shape), rng.integers(1, 4, shape)] * (width > 2)
    for x in arrays + [rng.poisson(20, shape)] * (width > 4):
        WRITERS[writer](path, x)
        matrix = cc.read(path)
        assert matrix.shape == shape
        assert_same(matrix, cc.Matrix.from_dense(x))


@pytest.mark.parametrize(
    ("name", "options", "shape", "n_observed"),
    [
        ("ml-100k/u.data", {}, (943, 1682), 100_000),
        ("ml-100k/u1.base", {}, (943, 1650), 80_000),
        ("ml-100k/u1.test", {}, (459, 1410), 20_000),
        ("ml-100k/u.item", {"ignore": [1, 2, 3, 4], "index": True}, (1682, 19), 1682 * 19),
        ("ml-100k/u.user", {"pairs": (0, 3)}, (943, 21), 943 * 21),
        ("ml-100k/u.genre", {}, (19, 1), 19),
        ("ml-1m/movielens_1m.mat", {"variable": "X", "absent": "missing"}, (6040, 3952), 1_000_209),
        ("classic3/classic3.mat", {"absent": "zero"}, (3891, 4303), 3891 * 4303),
        ("yeast/go_slim_mapping.tab", {"pairs": (0, 4)}, (7014, 170), 7014 * 170),
        pytest.param(
            "jester/jester-data-1.zip",
            {"ignore": 0, "missing": 99},
            (24_983, 100),
            1_810_455,
            marks=pytest.mark.slow,
        ),
        ("foodmart/sales_1998.csv", {"duplicates": "sum"}, (7824, 1559), 160_908),
        ("yeast/gasch2000.tsv.gz", {}, (6152, 173), 6152 * 173 - 32_022),
        ("jester/jester-all.csv.gz", {"ignore": 0, "missing": 99}, (73_421, 100), 4_136_360),
    ],
)
def test_real_data(data_dir, name, options, shape, n_observed):
    matrix = cc.read(data_dir / name, **options)
    assert (matrix.shape, matrix.n_observed) == (shape, n_observed)
