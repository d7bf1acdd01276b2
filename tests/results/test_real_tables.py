"""Fits of tables in their own units and types, and what can be read from them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import planted_counts, survey
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl._cli import main
from coclust_ppl._results.uncertainty import approximation

TABLE, GROUP = survey()
TABLE = TABLE.astype({"visits": "Int64", "smoker": "boolean"})
HIDDEN = np.random.default_rng(1).random(TABLE.shape) < 0.1


@pytest.fixture(scope="module")
def fit():
    return cc.BCC(2, 2).fit(TABLE.mask(HIDDEN), chains=2, progress=False)


def test_rows_share_clusters_and_columns_keep_to_their_type(fit):
    assert adjusted_rand_score(GROUP, fit.row_labels) == 1
    assert fit.col_labels.is_unique
    assert fit.coassignment("col").loc["smoker", "visits"] == 0
    assert "2 real, 1 count, 1 binary, 2 ordered, 1 unordered (chosen by 'auto'): " in repr(fit)
    red = fit.block_params["P(red)"][fit.col_labels["colour"]]
    assert red[fit.row_labels["p1"]] > 0.9 > 0.1 > red[fit.row_labels["p0"]]


def test_predictions_are_in_each_columns_own_terms(fit):
    colour, income = fit.predict("p1", ["colour", "income"])
    assert (colour, income) == ("red", pytest.approx(30_000, abs=2500))
    assert fit.predict_proba("p1", "grade").columns.tolist() == ["low", "middle", "high"]
    lower, upper = fit.predict_interval("p1", "income").loc[0, ["lower", "upper"]]
    grid = np.linspace(lower, upper, 1000)
    density = np.exp(fit.log_prob(pd.DataFrame({"row": "p1", "col": "income", "value": grid})))
    assert np.trapezoid(density, grid) == pytest.approx(0.9, abs=0.005)
    with pytest.raises(cc.InputError, match="'colour' are text"):
        fit.predict_interval("p1", "colour")


def test_text_is_scored_by_name_however_it_is_coded(fit):
    cells = pd.DataFrame({"row": "p1", "col": ["height", "colour"], "value": [1.9, "red"]})
    wide = pd.DataFrame({"height": 1.9, "colour": "red"}, ["p1"])
    assert fit.score(cells) == fit.score(wide)
    assert fit.score(wide)["accuracy"] == 1
    with pytest.raises(cc.InputError, match="'pink' at row 'p1', column 'colour'"):
        fit.score(wide.assign(colour="pink"))
    with pytest.raises(cc.InputError, match="7 at row 'p1', column 'rating'"):
        fit.score(wide.assign(rating=7))


def test_impute_fills_the_gaps_and_changes_nothing_else(fit):
    filled, gappy = fit.impute(), TABLE.mask(HIDDEN)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(HIDDEN), gappy)
    assert (filled["income"] - TABLE["income"]).abs().max() < 20_000
    assert (filled["colour"] == "red").tolist() == (GROUP == 1).tolist()


def test_markers_are_the_columns_means_inside_and_outside(fit):
    found = fit.markers("row", 7).set_index(["cluster", "col"]).loc[fit.row_labels["p1"]]
    incomes = TABLE.mask(HIDDEN)["income"].groupby(GROUP).mean()
    assert found.loc["income", ["outside", "inside"]].tolist() == pytest.approx(incomes.tolist())
    assert found.loc["colour", ["level", "inside", "outside"]].tolist() == ["red", 1, 0]
    assert found["z"].abs().is_monotonic_decreasing


def test_the_orders_are_the_pictures(fit):
    from matplotlib.figure import Figure

    ax = fit.plot.matrix(Figure().subplots())
    labels = [" ".join(x.get_text().split()) for x in ax.get_xticklabels()]
    assert [text.split()[0] for text in labels] == fit.col_order.tolist()
    assert "grade (low, middle, high)" in labels
    shown = ax.images[0].get_array()[:, fit.col_order.get_loc("smoker")]
    np.testing.assert_array_equal(
        shown.filled(np.nan), TABLE.mask(HIDDEN)["smoker"][fit.row_order].astype(float)
    )


def test_a_saved_fit_serves_the_command_line(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit")
    pd.testing.assert_frame_equal(cc.load(path).impute(), fit.impute())
    assert main(["impute", str(path), "--out", str(tmp_path / "full.csv")]) == 0
    assert pd.read_csv(tmp_path / "full.csv")["colour"].tolist() == fit.impute()["colour"].tolist()
    assert main(["markers", str(path), "-n", "1"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 3


@pytest.mark.slow
def test_new_rows_and_columns_are_coded_like_the_old(fit, tmp_path):
    rows = fit.extend(TABLE.loc[["p1"]].rename({"p1": "new"}))
    assert rows.row_labels["new"] == fit.row_labels["p1"]
    cols = fit.extend(pd.DataFrame({"cm": 100 * TABLE["height"], "tint": TABLE["colour"]}))
    assert cols.col_labels[["cm", "tint"]].tolist() == fit.col_labels[["height", "colour"]].tolist()
    assert cols.predict("p1", ["cm", "tint"]).tolist() == [pytest.approx(190, abs=3), "red"]
    for extended in (rows, cols):
        extended.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(cc.load(tmp_path / "fit").impute(), extended.impute())


@pytest.mark.slow
def test_wine_in_its_own_units():
    x, y = load_wine(return_X_y=True, as_frame=True)
    fit = cc.BCC(3, 4).fit(x, progress=False)
    assert adjusted_rand_score(y, fit.row_labels) >= 0.8
    assert fit.check().ok
    scaled = cc.BCC(3, 4).fit(x.assign(ash=1000 * x["ash"]), progress=False)
    pd.testing.assert_series_equal(scaled.row_labels, fit.row_labels)
    assert scaled.predict(0, "ash") == pytest.approx(1000 * fit.predict(0, "ash"))
    assert cc.average([fit, fit]).score(x) == pytest.approx(fit.score(x))
    with (
        pytest.warns(cc.CollapseWarning),
        pytest.warns(cc.LikelihoodWarning, match="different units.*standardize=True"),
    ):
        wrong = cc.BCC(3, 4, "gaussian").fit(x, progress=False)
    assert not wrong.check().ok
    assert not wrong.diagnose().ok


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::coclust_ppl.ConvergenceWarning", "ignore::coclust_ppl.CapacityWarning"
)
@pytest.mark.parametrize("kind", ["BCC", "DPCC"])
@pytest.mark.parametrize(
    ("depth", "overdispersed", "right"),
    [
        (0.8, False, "Poisson(degree_corrected=True)"),
        (0, True, "negative-binomial"),
        (0.8, True, "NegativeBinomial(degree_corrected=True)"),
    ],
)
def test_the_check_tells_the_right_family_for_counts(kind, depth, overdispersed, right):
    x, rows = planted_counts(depth, overdispersed)
    sizes, steps = ((3, 4), None) if kind == "BCC" else ((), 32)
    fit = getattr(cc, kind)(*sizes).fit(x, steps=steps, progress=False)
    assert adjusted_rand_score(rows, fit.row_labels) > 0.85
    assert fit.check().ok
    with warnings.catch_warnings(record=True, action="always") as caught:
        wrong = getattr(cc, kind)(*sizes, "poisson").fit(x, steps=steps, progress=False)
    assert not depth or any(each.category is cc.LikelihoodWarning for each in caught)
    assert not wrong.check().ok
    assert right in " ".join(wrong.check().advice)


@pytest.mark.slow
def test_absent_zeros_fit_as_listed_ones_do():
    x = planted_counts(0.8, True)[0]
    sparse = cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero")
    listed, absent = (cc.BCC(3, 4).fit(data, chains=1, progress=False) for data in (x, sparse))
    np.testing.assert_allclose(absent.predict_matrix(), listed.predict_matrix(), rtol=1e-4)
    pd.testing.assert_frame_equal(absent.markers(), listed.markers(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wine", "counts", "survey"])
def test_the_check_passes_data_from_the_fitted_model(name):
    x = {
        "wine": load_wine().data,
        "counts": planted_counts(0.8, True, (60, 40))[0],
        "survey": TABLE,
    }[name]
    fit = cc.BCC(3, 4).fit(x, chains=1, progress=False)
    rows, cols = np.indices(np.shape(x)).reshape(2, -1)
    replicates = approximation(fit, 20).only(np.arange(20)).simulate(rows, cols, 0).T
    model, passed = cc.BCC(3, 4, fit.family), 0
    for values in fit._data.schema.decode(replicates, cols):
        with warnings.catch_warnings(action="ignore"):
            passed += (
                model.fit(
                    pd.DataFrame(values.reshape(np.shape(x)), columns=fit.data.col_names),
                    chains=1,
                    progress=False,
                )
                .check()
                .ok
            )
    assert passed >= 19
