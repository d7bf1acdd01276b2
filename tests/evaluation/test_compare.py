"""Hand-derived and generic inference against an answer that uses neither."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit, small_matrix
from own import MyGibbs, two_groups
from scipy.special import gammaln, softmax

import coclust_ppl as cc
from coclust_ppl._evaluation.compare import _verdict

NAN = np.nan
X = np.array([[8, 6, NAN, 1], [7, NAN, 0, NAN], [NAN, 1, 0, NAN], [0, NAN, NAN, 0]])
MODEL = cc.BCC(2, 2, cc.families.Poisson(alpha=1, beta=0.2), concentration=0.5)
PRIOR_MEAN = 5
pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def exact():
    """Every cell's predictive mean, by summing over all 4^9 choices of the entries' blocks."""
    rows, cols = np.nonzero(~np.isnan(X))
    blocks = np.indices((4,) * len(rows)).reshape(len(rows), -1).T
    i, j, block = np.eye(2)[blocks // 2], np.eye(2)[blocks % 2], np.eye(4)[blocks]
    row_gamma, col_gamma = 0.5 + np.eye(4)[rows].T @ i, 0.5 + np.eye(4)[cols].T @ j
    shape, rate = 1 + X[rows, cols] @ block, 0.2 + block.sum(1)
    log_weight = (gammaln(row_gamma) + gammaln(col_gamma)).sum((1, 2))
    log_weight += (gammaln(shape) - shape * np.log(rate)).sum(1)
    left, right = (gamma / gamma.sum(2, keepdims=True) for gamma in (row_gamma, col_gamma))
    means = left @ (shape / rate).reshape(-1, 2, 2) @ right.transpose(0, 2, 1)
    return np.tensordot(softmax(log_weight), means, 1)


@pytest.fixture(scope="module")
def comparison():
    test = cc.Matrix.from_entries([0, 1, 2, 3], [2, 1, 0, 1], [1, 7, 0, 1])
    return cc.compare(MODEL, X, ["gibbs", "mcmc", "svi"], test, steps=2000, progress=False)


@pytest.mark.parametrize("method", ["gibbs", "mcmc"])
def test_samplers_match_enumeration(comparison, exact, method):
    allowed = 5 * comparison.table.loc[method, "mc_error"]
    assert allowed < 0.3
    # Neither the prior nor a fit without clusters would pass.
    assert np.abs(exact - PRIOR_MEAN).max() > 3
    assert np.ptp(exact[np.isnan(X)]) > 6 * allowed
    np.testing.assert_allclose(comparison.fits[method].predict_matrix(), exact, atol=allowed)


def test_the_table_and_verdict(comparison):
    table = comparison.table
    assert list(table.index) == ["gibbs", "mcmc", "svi"]
    assert table.loc["mcmc", "verdict"] == "agrees within Monte Carlo error"
    # Mean-field inference cannot hold both labellings of so small a matrix at once.
    assert table.loc["svi", "verdict"] != "agrees within Monte Carlo error"
    assert (
        table["rhat"].isna().tolist()
        == table["ess_per_second"].isna().tolist()
        == [False, False, True]
    )
    assert (table[["seconds", "compile_seconds", "perplexity"]] > 0).all(axis=None)
    assert "mcmc against gibbs: agrees" in repr(comparison)
    assert len(comparison.plot().collections) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("distance", "settled", "exact", "expected"),
    [
        (0.02, True, True, "agrees"),
        (0.04, True, True, "disagrees"),
        (0.04, True, False, "close"),
        (0.2, True, False, "disagrees"),
        (0.0, False, True, "cannot tell"),
    ],
)
def test_verdicts(distance, settled, exact, expected):
    assert _verdict(distance, 0.01, 1.0, settled, exact).startswith(expected)


@pytest.mark.parametrize("method", ["gibbs", "mcmc", "svi"])
def test_every_method_returns_the_same_fit(comparison, method, tmp_path):
    fit = comparison.fits[method]
    assert set(fit.block_params) == {"mean", "rate"}
    assert fit.row_memberships.shape == (4, 2)
    assert fit.trace.shape == (2000, 4)
    with pytest.warns(cc.UnknownNameWarning):
        stranger = fit.predict("stranger", 0)
    assert fit.predict(3, 0) < stranger < fit.predict(0, 0)
    fit.save(tmp_path / "fit")
    loaded = cc.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict_matrix(), fit.predict_matrix())
    pd.testing.assert_frame_equal(loaded.diagnose().table, fit.diagnose().table)
    if method != "mcmc":
        extended = fit.extend(cc.Matrix.from_entries([8, 9], [0, 0], [0, 8]))
        assert extended.predict(8, 1) < extended.predict(9, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (cc.RBC(2, 2, concentration=1), "gaussian"),
        (cc.BCC(2, 2, "categorical"), "categorical"),
        (cc.BCC(2, 2, cc.families.Poisson(degree_corrected=True), 1), "degree-corrected"),
    ],
)
def test_gibbs_agrees_with_nuts(model, name):
    comparison = cc.compare(
        model, small_matrix(name, (4, 4)), ["gibbs", "mcmc"], steps=2000, progress=False
    )
    assert comparison.table.loc["mcmc", "verdict"] == "agrees within Monte Carlo error", comparison


@pytest.mark.parametrize("method", ["mcmc", "svi"])
def test_a_huge_generic_run_is_refused_at_once(method, compilations):
    x = np.random.default_rng(0).integers(1, 6, (1000, 1000))
    with pytest.raises(cc.InputError, match=r"1,000,000 entries.*About [\d,]+ entries would do"):
        cc.BCC(10, 20).fit(x, method)
    assert compilations == []


@pytest.mark.slow
def test_select_clusters_finds_the_planted_size():
    data = cc.datasets.planted_blocks("gaussian", (40, 45), (2, 3))
    selection = cc.select_clusters(
        cc.BCC(1, 1), data, [1, 2, 3], 3, progress=False, method="cavi-tied"
    )
    assert selection.best == cc.BCC(2, 3)
    assert selection.table["gap"].min() == 0
    np.testing.assert_array_equal(plt.gca().lines[0].get_ydata(), selection.table["perplexity"])
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (cc.BCC(1, 1, "poisson"), "cavi"),
        pytest.param(cc.BCC(1, 1, "bernoulli"), "cavi", marks=pytest.mark.slow),
        pytest.param(cc.BCC(1, 1, "negative-binomial"), "cavi-tied", marks=pytest.mark.slow),
        pytest.param(cc.RBC(1, 1), "cavi", marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::coclust_ppl.CapacityWarning")
def test_sizes_and_folds_share_code_and_score_as_fits_of_their_own(model, method, compilations):
    data = cc.Matrix.from_dense(
        small_matrix("poisson" if model._family != "bernoulli" else "bernoulli")
    )
    options = {"method": method, "chains": 1}
    found = cc.select_clusters(
        model, data, [1, 2, 3], [2, 3], folds=2, plot=False, progress=False, **options
    )
    assert compilations.count("jit(_chunk)") <= 2
    alone = dataclasses.replace(model, n_row_clusters=2, n_col_clusters=2)
    scores = [quiet_fit(alone, a, **options).score(b)["perplexity"] for a, b in data.folds(2)]
    assert found.table.loc[(2, 2), "perplexity"] == pytest.approx(np.mean(scores), rel=1e-8)


class TooSure(MyGibbs):
    """The right means, with half their standard deviation."""

    def step(self, key, state, data, temperature):
        state, info = super().step(key, state, data, temperature)
        one_hot = jax.nn.one_hot(state["z"][data.rows], 2)
        centre = data.values @ one_hot / (1 + one_hot.sum(0))
        return state | {"mean": (state["mean"] + centre) / 2}, info


class Fixed(cc.kernels.Kernel):
    """Independent draws that ignore the data. They predict alike whatever the clusters' shares."""

    def __init__(self, share):
        self.share = share

    def init(self, key, data):
        return {"z": jnp.zeros(data.shape[0], int), "mean": jnp.zeros(2)}

    def step(self, key, state, data, temperature):
        key_z, key_mean = jax.random.split(key)
        z = jax.random.bernoulli(key_z, self.share, state["z"].shape).astype(int)
        return {"z": z, "mean": jax.random.normal(key_mean, (2,))}, cc.kernels.Info()


@pytest.mark.slow
def test_equal_predictions_from_different_partitions_do_not_agree():
    kernels = {"even": Fixed(0.5), "uneven": Fixed(0.1)}
    model = cc.CustomModel(two_groups, "z", kernels=kernels)
    comparison = cc.compare(model, np.eye(6) / 3, list(kernels), progress=False)
    row = comparison.table.loc["uneven"]
    assert row["coassignment_distance"] == pytest.approx(0.1**2 + 0.9**2 - 0.5, abs=0.03)
    assert row["verdict"] == "disagrees"
    assert "standard deviations" not in comparison.verdict


def test_right_means_with_wrong_variances_do_not_agree():
    x = np.random.default_rng(0).normal(np.where(np.arange(12) % 2, 2, -2)[:, None], 1, (12, 6))
    model = cc.CustomModel(two_groups, "z", kernels={"gibbs": MyGibbs(), "sure": TooSure()})
    comparison = cc.compare(model, x, ["gibbs", "sure"], progress=False)
    row = comparison.table.loc["sure"]
    assert row["distance"] < 2.5 * np.hypot(*comparison.table["mc_error"])
    assert row["posterior_sd_ratio"] == pytest.approx(0.5, abs=0.06)
    assert row["predictive_sd_ratio"] == pytest.approx(1, abs=0.03)
    assert row["verdict"] == "disagrees"
    assert "posterior standard deviations" in comparison.verdict


@pytest.mark.slow
def test_mean_field_inference_is_called_overconfident():
    x = np.random.default_rng(0).normal(np.outer(np.arange(12) % 2, np.arange(10) % 2), 1)
    comparison = cc.compare(cc.BCC(2, 2, concentration=1), x, ["gibbs", "cavi"], progress=False)
    assert comparison.table.loc["cavi", "posterior_sd_ratio"] < 0.8
    assert "cavi is overconfident" in comparison.verdict
