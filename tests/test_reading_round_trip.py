"""Files that pandas and NumPy write come back exactly, and so do the real data sets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coclust_ppl as cc

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

words = st.text("abNAé 07,;|\"'#", min_size=1, max_size=4).map(str.strip)
words = words.filter(lambda word: not word.isdigit() and word)
numbers = st.floats(allow_nan=False, allow_infinity=False)
kinds = [numbers, st.integers(-5, 5), st.sampled_from(["red", "dark blue", "none"])]


@st.composite
def frames(draw):
    names = st.sampled_from([words, st.integers(-9, 999)])
    rows, cols = (draw(st.lists(draw(names), min_size=2, max_size=5, unique=True)) for _ in "rc")
    value = draw(st.sampled_from(kinds))
    values = [[draw(value | st.none()) for _ in cols] for _ in rows]
    values[0][0] = draw(value)
    return pd.DataFrame(values, rows, cols)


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
        ("foodmart/sales_1998.csv", {"duplicates": "sum"}, (7824, 1559), 160_908),
        ("yeast/gasch2000.tsv.gz", {}, (6152, 173), 6152 * 173 - 32_022),
        ("jester/jester-all.csv.gz", {"ignore": 0, "missing": 99}, (73_421, 100), 4_136_360),
    ],
)
def test_real_data(data_dir, name, options, shape, n_observed):
    matrix = cc.read(data_dir / name, **options)
    assert (matrix.shape, matrix.n_observed) == (shape, n_observed)
