"""AdditiveCC with features of the rows and columns, as users meet it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from helpers import quiet_fit

import coclust_ppl as cc
from coclust_ppl import _storage
from coclust_ppl._cli import main
from coclust_ppl._data.encoding import WIDEST, Encoding
from coclust_ppl._reading import read_features
from coclust_ppl._results import records

rng = np.random.default_rng(0)
USERS = pd.DataFrame({"young": np.arange(60) % 2 == 0}, [f"u{i:02}" for i in range(60)])
FILMS = pd.DataFrame(
    {"genre": np.where(np.arange(70) % 2, "horror", "drama"), "year": rng.integers(1950, 2000, 70)},
    range(101, 171),
)
# A year moves a film's bias, and a genre only its cluster.
MEANS = pd.DataFrame(
    np.outer(2.0 * USERS["young"] - 1, 2.0 * (FILMS["genre"] == "horror") - 1)
    + (FILMS["year"].to_numpy() - 1975) / 15,
    USERS.index,
    FILMS.index,
)
TABLE = (MEANS + rng.normal(0, 0.5, MEANS.shape)).mask(rng.random(MEANS.shape) < 0.4)
FILMS = FILMS.assign(year=FILMS["year"].mask(FILMS.index == 103))
TRAIN = TABLE.iloc[:50, :50]
MODEL, SHORT = cc.AdditiveCC(2, 2), {"chains": 2, "steps": 32, "warmup": 64}


def error(fit, rows, cols):
    """Against the true means, whose spread is 1.4."""
    rows, cols = USERS.index[rows], FILMS.index[cols]
    return np.sqrt(np.mean((fit.predict_matrix().loc[rows, cols] - MEANS.loc[rows, cols]) ** 2))


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(MODEL, TRAIN, row_features=USERS[:55], col_features=FILMS[:60][::-1], **SHORT)


def test_names_with_features_only_are_added_and_predicted(fit):
    assert fit.data.row_names.tolist() == USERS.index[:55].tolist()
    assert set(fit.data.col_names) == set(FILMS.index[:60])
    assert fit.data.n_observed == TRAIN.notna().sum().sum()
    for cells in (np.s_[:50, 50:60], np.s_[50:55, :50], np.s_[50:55, 50:60]):
        assert error(fit, *cells) < 0.5
    cold = FILMS.index[50:60]
    assert cc.metrics.cluster_accuracy(FILMS["genre"][cold], fit.col_labels[cold]) == 1
    assert "of the columns: 'genre', 'year'; 10 columns have no entries" in repr(fit)
    assert fit.explain("u00", 160)["effect"].sum() == pytest.approx(fit.predict("u00", 160))


def test_extend_by_features_alone(fit):
    extended = fit.extend(row_features=USERS, col_features=FILMS[["year", "genre"]])
    assert error(extended, np.s_[55:], np.s_[60:]) < 0.5
    before = fit.predict_matrix()
    after = extended.predict_matrix().loc[before.index, before.columns]
    pd.testing.assert_frame_equal(after, before)


def test_extend_by_entries_uses_features_given_then_or_earlier(fit, tmp_path):
    fit.save(tmp_path / "fit")
    one_each = MEANS.iloc[:1, 55:]
    extended = cc.load(tmp_path / "fit").extend(one_each, col_features=FILMS[60:65])
    informed, bare = (error(extended, np.s_[:50], at) for at in (np.s_[55:65], np.s_[65:]))
    assert informed < 0.4 < 0.6 < bare
    extended.save(tmp_path / "fit")
    assert error(cc.load(tmp_path / "fit").extend(row_features=USERS), np.s_[55:], np.s_[:50]) < 0.5


def test_extend_says_what_it_cannot_use(fit):
    with pytest.raises(cc.InputError, match="nothing to add"):
        fit.extend(col_features=FILMS[:60])
    with pytest.raises(cc.InputError, match="lacks the column 'year'"):
        fit.extend(col_features=FILMS[["genre"]])
    with pytest.raises(cc.InputError, match="holds text.*held numbers"):
        fit.extend(col_features=FILMS.assign(year="old"))
    with pytest.warns(UserWarning, match="column 101 was fitted with other features"):
        fit.extend(col_features=FILMS.loc[[101, 170]].assign(genre="horror"))
    with pytest.raises(cc.InputError, match="had no row_features"):
        quiet_fit(MODEL, TRAIN, steps=2, warmup=0).extend(row_features=USERS)


def test_resuming_and_checkpoints_keep_the_features(fit, tmp_path):
    call = SHORT | {"row_features": USERS[:55], "col_features": FILMS[:60][::-1]}
    call["checkpoint"] = tmp_path / "run"
    quiet_fit(MODEL, TRAIN, **call | {"steps": 4})
    resumed = cc.load(tmp_path / "run").resume(28, progress=False)
    for again in (resumed, quiet_fit(MODEL, TRAIN, **call)):
        pd.testing.assert_frame_equal(again.trace, fit.trace, check_exact=True)
    with pytest.raises(cc.InputError, match="differs from this one in its features"):
        quiet_fit(MODEL, TRAIN, **call | {"row_features": ~USERS[:55]})


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x.update(side=x["side"] * np.nan),
        lambda x: x.update(side=x["side"][:-1]),
        lambda x: x.update(encoding=None),
        lambda x: x["encoding"]["features"].pop(),
        lambda x: x["encoding"]["features"][1].update(knots=np.zeros((2, 9))),
    ],
)
def test_damaged_features_are_refused_on_opening(fit, tmp_path, damage):
    fit.save(tmp_path / "fit")
    damage((record := records.read(tmp_path / "fit"))["data"]["features"][1])
    _storage.write(record, tmp_path / "fit")
    with pytest.raises(cc.InputError, match="is damaged.*features"):
        cc.load(tmp_path / "fit")


def test_new_names_are_missing_where_absent_cells_are_zeros():
    links = scipy.sparse.csr_array(1.0 * (MEANS.iloc[:20, :20] > 0))
    data = cc.Matrix.from_sparse(links, "zero", row_names=USERS.index[:20])
    fit = quiet_fit(MODEL, data, row_features=USERS, steps=2, warmup=0)
    assert (fit.data.shape, fit.data.n_observed) == ((60, 20), 400)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (FILMS.reset_index(drop=True), "No name in col_features is that of a column.*set_index"),
        (FILMS.rename(str), "col_features.*'101' is unknown, but 101 is known"),
        (pd.concat([FILMS, FILMS[:1]]), "col_features.*101 appears more than once"),
        (FILMS.to_numpy(), "must be a DataFrame indexed by the columns' names"),
        (FILMS[[]], "is empty"),
        (FILMS.assign(year=np.inf), "101 in the column 'year' of col_features is inf"),
        (FILMS.assign(year=[[1, 2]] * 70), "one number, date or category"),
        (FILMS.assign(year=["?", *range(69)]), "text '\\?'"),
        (FILMS.assign(genre="drama", year=np.nan), "No column of col_features can inform"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_bad_tables(features, message):
    with pytest.raises(cc.InputError, match=message):
        MODEL.fit(TRAIN, col_features=features)


def test_doubtful_tables():
    numbered = TRAIN.set_axis(range(1, 51), axis=1)
    for data, features, message in (
        (numbered, FILMS[:50].reset_index(drop=True), "may be positions"),
        (TRAIN, FILMS[:9], "only 9 of the 50 columns"),
        (TRAIN, FILMS.assign(title=FILMS.index.map("film {}".format)), "'title'.*left out"),
    ):
        with pytest.warns(UserWarning, match=message):
            MODEL.numpyro_kwargs(data, col_features=features)


@pytest.mark.parametrize("model", [cc.BCC(2, 2), cc.DPCC(), cc.DPCCE()], ids=repr)
def test_other_models_say_which_takes_features(model):
    with pytest.raises(cc.InputError, match="cannot use row_features.*AdditiveCC"):
        model.fit(TRAIN, row_features=USERS)


def test_every_form_of_the_same_features_gives_one_design():
    def design(features):
        return np.asarray(MODEL.numpyro_kwargs(TRAIN, row_features=features)["entries"].row_side)

    ages = pd.Series(np.arange(50.0) % 4, USERS.index[:50], name="age").mask(
        lambda x: x.index == "u03"
    )
    words = ["child", "young", "adult", "old"]
    for same in (
        ages[::-1].astype("Int64"),
        np.exp(9 * ages),
        pd.Timestamp("2000") + pd.to_timedelta(ages, "D"),
        pd.Series(pd.Categorical.from_codes(ages.fillna(-1).astype(int), words, True), ages.index),
        pl.DataFrame({"user": ages.index.tolist(), "age": ages.to_numpy()}),
        ages.dropna(),
    ):
        np.testing.assert_allclose(design(same), design(ages), atol=1e-6)
    np.testing.assert_allclose(design(ages).mean(0), 0, atol=1e-6)
    # A gap has the mean's terms, and one of its own.
    assert np.flatnonzero(design(ages)[3]).tolist() == [3]


def test_a_wide_table_keeps_its_main_directions():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=300)
    table = pd.DataFrame(rng.normal(group[:, None], 2, (300, 100)))
    design = Encoding.of(table, "table").encode(table, "table")
    assert design.shape == (300, WIDEST)
    assert abs(np.corrcoef(design[:, 0], group)[0, 1]) > 0.85


def test_the_command_line_takes_files(tmp_path, capsys):
    cc.Matrix.from_dense(TRAIN).to_frame().to_csv(tmp_path / "x.csv", index=False)
    FILMS.to_csv(tmp_path / "films.csv", sep=";", decimal=",")
    USERS.rename_axis("user").reset_index().to_parquet(tmp_path / "users")
    call = ["fit", str(tmp_path / "x.csv"), "--out", str(tmp_path), "--quiet", "--steps", "16"]
    call += [
        "--row-features",
        str(tmp_path / "users"),
        "--col-features",
        str(tmp_path / "films.csv"),
    ]
    assert main([*call, "--model", "additive", "--layers", "2", "--chains", "1"]) == 0
    assert error(cc.load(tmp_path / "fit.coclust"), np.s_[50:], np.s_[50:]) < 0.6
    assert main([*call, "--model", "dpcc"]) == 2
    assert "AdditiveCC takes them" in capsys.readouterr().err


def test_a_file_of_features_is_typed_column_by_column(tmp_path):
    def read(text):
        (tmp_path / "x.csv").write_text(text)
        return read_features(tmp_path / "x.csv", pd.Index(["007", "8"]), "row")

    table = read(
        "id,age,born,zip,job\n007,1.5,2001-02-03,00501,none\n8,NA,,90210,\n9,3,,10001,vet\n"
    )
    assert table.index.tolist() == ["007", "8", "9"]
    np.testing.assert_array_equal(table["age"], [1.5, np.nan, 3])
    assert table["born"].iloc[0] == pd.Timestamp("2001-02-03", tz="UTC")
    assert table["zip"].tolist() == ["00501", "90210", "10001"]
    assert table["job"].dropna().tolist() == ["none", "vet"]
    with pytest.raises(cc.InputError, match="'4o' at line 3, column 'age' is among numbers"):
        read("id,age\n007,1\n8,4o\n9,3\n")
    with pytest.raises(cc.InputError, match="Add a header"):
        read("007,1\n8,4\n")
