"""What a Fit shows and predicts, and the checks before one is made."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import quiet_fit, small_matrix
from sklearn.metrics import consensus_score

import coclust_ppl as cc

USERS, FILMS = [f"user {i}" for i in range(12, 0, -1)], list(range(101, 110))


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(small_matrix("categorical"), USERS, FILMS)


@pytest.fixture(scope="module")
def fit(table):
    return cc.BCC(2, 3).fit(table, progress=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_results_carry_the_users_names(fit):
    assert (list(fit.row_labels.index), list(fit.col_memberships.index)) == (USERS, FILMS)
    np.testing.assert_allclose(fit.row_memberships.sum(axis=1), 1)
    assert cc.metrics.cluster_accuracy(np.arange(12) % 2, fit.row_labels) == 1
    assert list(fit.block_params) == ["mean", "P(1)", "P(2)", "P(4)"]
    for text in ["BCC(2, 3)", "12 x 9", "Categorical, 3 levels (chosen by 'auto')", "converged"]:
        assert text in repr(fit)


def test_biclusters_have_scikit_learns_layout(fit):
    rows, cols = fit.biclusters
    n = fit.col_labels.nunique()
    assert (rows.shape, cols.shape, rows.dtype) == ((2 * n, 12), (2 * n, 9), bool)
    np.testing.assert_array_equal(rows[1 * n + 0], fit.row_labels == 1)
    np.testing.assert_array_equal(cols[1 * n + 0], fit.col_labels == 0)
    filled = rows.any(1) & cols.any(1)
    assert consensus_score(fit.biclusters, (rows[filled], cols[filled])) == filled.mean()


def test_one_restart_predicts_from_its_tables(table):
    fit = quiet_fit(cc.BCC(2, 2), table, chains=1)
    expected = (
        fit.row_memberships @ fit.block_params["mean"].to_numpy() @ fit.col_memberships.to_numpy().T
    )
    np.testing.assert_allclose(fit.predict("user 3", FILMS), expected.loc["user 3"])
    assert fit.predict("user 3", 102) == pytest.approx(expected.loc["user 3", 1])
    assert fit.predict([], []).shape == (0,)


def test_probabilities_means_and_scores_agree(fit, table):
    entries = fit.data.to_frame()
    probabilities = fit.predict_proba(entries["row"], entries["col"])
    means = fit.predict(entries["row"], entries["col"])
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(probabilities @ probabilities.columns.to_numpy(), means)
    chosen = np.log([probabilities.loc[i, value] for i, value in entries["value"].items()])
    np.testing.assert_allclose(fit.log_prob(table), chosen)
    error = means - entries["value"]
    assert fit.score(table) == pytest.approx(
        {
            "rmse": np.sqrt((error**2).mean()),
            "mae": error.abs().mean(),
            "perplexity": np.exp(-chosen.mean()),
        }
    )


def test_a_frame_of_entries_keeps_its_own_order(fit):
    entries = fit.data.to_frame()
    shuffled = entries.sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.log_prob(shuffled), fit.log_prob(fit.data)[shuffled.index])


@pytest.mark.parametrize("name", ["gaussian", "shifted", "degree-corrected"])
def test_predictive_density_is_normalised(name):
    from helpers import FAMILIES

    fit = quiet_fit(cc.BCC(2, 3, FAMILIES[name]), small_matrix(name), "cavi-tied")
    grid, step = (np.arange(0, 110, 0.05), 0.05) if name == "gaussian" else (np.arange(1, 300), 1)
    grid = np.append(0, grid) if name == "degree-corrected" else grid
    mass = step * np.exp(fit.log_prob(pd.DataFrame({"row": 1, "col": 2, "value": grid})))
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert mass @ grid == pytest.approx(fit.predict(1, 2), rel=1e-4)


def test_an_unseen_name_gets_the_prior(table):
    fit = quiet_fit(cc.BCC(2, 2, concentration=0.3), table, chains=1)
    with pytest.warns(cc.UnknownNameWarning, match="row 'stranger'") as caught:
        predicted = fit.predict(["stranger"], [101])
    assert caught[0].filename == __file__
    assert predicted[0] == pytest.approx(
        fit.block_params["mean"].mean() @ fit.col_memberships.loc[101]
    )
    np.testing.assert_array_equal(fit.hyperparams["row_concentration"], 0.3)


def test_bad_questions(fit):
    with pytest.raises(cc.InputError, match="'101' is unknown, but 101 is known"):
        fit.predict(["user 1"], ["101"])
    with pytest.raises(cc.InputError, match="2 rows and 3 columns"):
        fit.predict(USERS[:2], FILMS[:3])
    with pytest.raises(cc.InputError, match="value 3 at row 'user 1', column 101.*levels="):
        fit.score(cc.Matrix.from_entries(["user 1"], [101], [3]))


def test_text_values(table):
    words = table.map({1: "poor", 2: "fair", 4: "good"}.get)
    fit = quiet_fit(cc.BCC(2, 3), words)
    assert list(fit.block_params) == ["P(fair)", "P(good)", "P(poor)"]
    # The test's own categories are coded differently from the fit's.
    test = cc.Matrix.from_entries(["user 12"], [101], ["poor"])
    assert fit.predict("user 12", 101) == "poor"
    assert fit.score(test) == pytest.approx(
        {"accuracy": 1, "perplexity": 1 / fit.predict_proba("user 12", 101)["poor"][0]}
    )
    assert fit.plot.matrix().images
    with pytest.raises(cc.InputError, match="'superb'.*not one of the fitted"):
        fit.score(cc.Matrix.from_entries(["user 12"], [101], ["superb"]))


def test_too_few_steps_warn(table):
    with pytest.warns(cc.ConvergenceWarning, match="fit.resume"):
        fit = cc.BCC(2, 3).fit(table, steps=3, progress=False)
    assert not fit.converged
    assert list(fit.trace.index) == [1, 2, 3]


def test_a_seed_fixes_the_fit_and_a_second_fit_compiles_nothing(fit, table, compilations):
    fit.score(table)
    compilations.clear()
    assert cc.BCC(2, 3).fit(table, progress=False).trace.equals(fit.trace)
    other = small_matrix("categorical", missing=0.4, seed=5)
    quiet_fit(cc.BCC(2, 3), other, seed=7).score(other)
    quiet_fit(cc.BCC(2, 3), other, steps=17, chains=3)
    assert compilations == []


def test_progress_bar(table, capsys):
    cc.BCC(2, 3).fit(table)
    assert "objective" in capsys.readouterr().err
    cc.BCC(2, 3).fit(table, progress=False)
    assert capsys.readouterr() == ("", "")


def test_plot_labels_move_with_their_cells(table):
    table = table.rename(index={"user 1": "$5 or $6"})
    fit = quiet_fit(cc.BCC(2, 3), table)
    _, ax = plt.subplots()
    assert fit.plot.matrix(ax=ax) is ax
    rows = [label.get_text().replace("\\$", "$") for label in ax.get_yticklabels()]
    cols = [int(label.get_text()) for label in ax.get_xticklabels()]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), table.loc[rows, cols])
    assert fit.row_labels[rows].diff().abs().sum() == 1
    assert len(fit.plot.trace().lines) == 4


@pytest.mark.parametrize(
    "x",
    [np.full((12, 9), 2.5), np.zeros((12, 9)), np.full((12, 9), 7.0), np.arange(9.0)[None] / 3],
    ids=["constant", "zeros", "constant count", "one row"],
)
def test_degenerate_matrices_give_finite_fits(x):
    fit = quiet_fit(cc.BCC(min(2, len(x)), 3), x)
    assert np.isfinite(list(fit.score(x).values())).all()
    assert abs(fit.predict(0, range(9)).mean() - x.mean()) < 0.15


X = small_matrix("poisson")
ZEROS = cc.Matrix.from_sparse(scipy.sparse.eye_array(4), "zero")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cc.BCC(0, 2), "n_row_clusters must be"),
        (lambda: cc.BCC(2, 2.5), "n_col_clusters must be"),
        (lambda: cc.BCC(2, 2, "normal"), "family must be one of"),
        (lambda: cc.BCC(2, 2, cc.families.Poisson), r"pass Poisson\(\)"),
        (lambda: cc.BCC(2, 2, concentration=-1), "concentration must be above zero"),
        (lambda: cc.BCC(13, 2).fit(X), r"n_row_clusters=13.*rows \(12\)"),
        (lambda: cc.BCC(2, 10).fit(X), r"n_col_clusters=10.*columns \(9\)"),
        (
            lambda: cc.BCC(1, 1, "poisson").fit([[1, 2], [0.5, 3]]),
            "0.5 at row 1, column 0.*gaussian",
        ),
        (lambda: cc.BCC(1, 1, "poisson").fit([[1, -2]]), "-2 at row 0, column 1"),
        (lambda: cc.BCC(1, 1, "bernoulli").fit([[1, 0, 2]]), "2 at row 0, column 2"),
        (lambda: cc.BCC(1, 1, "gaussian").fit([["a", "b"]]), "text"),
        (lambda: cc.BCC(1, 1, "gaussian").fit([[1e200, -1e200]]), "Rescale"),
        (lambda: cc.BCC(1, 1, "categorical").fit(np.arange(2000)[None]), "at most 1024"),
        (lambda: cc.BCC(1, 1, cc.families.Poisson(shift=1)).fit(ZEROS), "absent cells are zeros"),
        (lambda: cc.BCC(2, 2).fit(X, "em"), "method must be one of 'cavi'"),
        (lambda: cc.BCC(2, 2).fit(X, chains=0), "chains"),
        (lambda: cc.BCC(2, 2).fit(X, steps=0), "steps"),
        (lambda: cc.BCC(2, 2).fit(X, seed=-1), "seed"),
        (lambda: cc.BCC(2, 2).fit(X, restarts=2), "no option 'restarts'"),
        (lambda: cc.BCC(2, 2).fit(X, temperature=0.5), "at least 1"),
        (lambda: cc.BCC(2, 2).fit(X, initial_concentration=1), "max_concentration"),
        (lambda: cc.BCC(2, 2).fit(X, known_rows={99: 0}), "row 99, which is not in the data"),
        (lambda: cc.BCC(2, 2).fit(X, known_cols={0: 2}), "from 0 to 1"),
        (lambda: cc.BCC(2, 2).simulate(10), "shape"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(attempt, message, compilations):
    with pytest.raises(cc.InputError, match=message):
        attempt()
    assert compilations == []


def test_metrics():
    names = pd.Series([0, 0, 1], ["a", "b", "c"])
    assert cc.metrics.cluster_accuracy(names, names[::-1] + 5) == 1
    assert cc.metrics.cluster_accuracy([0, 0, 1, 1, 1], [7] * 5) == 0.6
    with pytest.raises(cc.InputError, match="2 true labels and 1 found"):
        cc.metrics.cluster_accuracy([0, 1], [0])
    with pytest.raises(cc.InputError, match="NaN"):
        cc.metrics.perplexity([0.0, np.nan])
