"""Hand-derived and generic inference against an answer that uses neither."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import small_matrix

import coclust_ppl as cc
from coclust_ppl._comparison import _verdict

NAN = np.nan
X = np.array([[1, 1, 0, NAN], [1, NAN, 0, 0], [0, 0, NAN, 1], [NAN, 0, 1, 1]])
MODEL = cc.BCC(2, 2, cc.families.Bernoulli(alpha=0.5, beta=0.5), concentration=0.3)


@pytest.fixture(scope="module")
def importance():
    """The predictive of every cell, and its standard error, by weighting draws from the prior."""
    rng, n = np.random.default_rng(0), 1_000_000
    rows, cols = rng.dirichlet([0.3, 0.3], (2, n, 4))
    p = rows @ rng.beta(0.5, 0.5, (n, 2, 2)) @ cols.transpose(0, 2, 1)
    weight = np.where(X == 1, p, np.where(X == 0, 1 - p, 1)).prod((1, 2))
    weight = (weight / weight.sum())[:, None, None]
    mean = (weight * p).sum(0)
    return mean, np.sqrt((weight**2 * (p - mean) ** 2).sum(0))


@pytest.fixture(scope="module")
def comparison():
    test = cc.Matrix.from_entries([0, 1, 2, 3], [3, 1, 2, 0], [0, 1, 1, 0])
    return cc.compare(MODEL, X, ["gibbs", "mcmc", "svi"], test, steps=2000, progress=False)


@pytest.mark.parametrize("method", ["gibbs", "mcmc"])
def test_samplers_match_importance_sampling(comparison, importance, method):
    (expected, error), missing = importance, np.isnan(X)
    assert np.abs(expected - 0.5)[missing].min() > 0.2, "the answer must be far from the prior's"
    allowed = 4 * np.hypot(error, comparison.table.loc[method, "mc_error"])
    assert allowed.max() < 0.05
    fit = comparison.fits[method]
    assert (np.abs(fit.predict_matrix().to_numpy() - expected) < allowed).all()
    np.testing.assert_allclose(fit.predict_proba(0, 3)[1], fit.predict(0, 3))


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
    assert set(fit.block_params) == {"mean", "probability"}
    assert fit.row_memberships.shape == (4, 2)
    assert fit.trace.shape == (2000, 4)
    with pytest.warns(cc.UnknownNameWarning):
        assert fit.predict("stranger", 0) == pytest.approx(0.5, abs=0.05)
    fit.save(tmp_path / "fit")
    loaded = cc.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict_matrix(), fit.predict_matrix())
    pd.testing.assert_frame_equal(loaded.diagnose().table, fit.diagnose().table)
    if method != "mcmc":
        extended = fit.extend(cc.Matrix.from_entries([9, 9, 9], [0, 1, 2], [1, 1, 0]))
        assert extended.predict(9, 3) <= fit.predict(3, 3) + 0.01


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


def test_select_clusters_finds_the_planted_size():
    data = cc.datasets.planted_blocks("gaussian", (40, 45), (2, 3))
    selection = cc.select_clusters(
        cc.BCC(1, 1), data, [1, 2, 3], [3], progress=False, method="cavi-tied"
    )
    assert selection.best == cc.BCC(2, 3)
    assert selection.table["gap"].min() == 0
    np.testing.assert_array_equal(plt.gca().lines[0].get_ydata(), selection.table["perplexity"])
    plt.close("all")
