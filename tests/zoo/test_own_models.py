"""A user's NumPyro function, and a user's family."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from helpers import quiet_fit
from own import Exponential

import coclust_ppl as cc

ROWS, COLS = np.arange(8) % 2, np.arange(6) // 3
MEANS = np.array([[-3.0, 1], [3, -1]])[np.ix_(ROWS, COLS)]
X = np.random.default_rng(0).normal(MEANS, 0.5)


def block_model(entries):
    with numpyro.plate("row", entries.shape[0]):
        i = numpyro.sample("row_label", dist.Categorical(jnp.ones(2) / 2))
    with numpyro.plate("col", entries.shape[1]):
        j = numpyro.sample("col_label", dist.Categorical(jnp.ones(2) / 2))
    with numpyro.plate("row_cluster", 2, dim=-2), numpyro.plate("col_cluster", 2, dim=-1):
        mean = numpyro.sample("mean", dist.Normal(0, 3))
    with numpyro.plate("entry", len(entries)):
        numpyro.sample(
            "value", dist.Normal(mean[i[entries.rows], j[entries.cols]], 2), obs=entries.values
        )


def row_means(entries):
    with numpyro.plate("row", entries.shape[0]):
        mean = numpyro.sample("row_mean", dist.Normal(1, 2))
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(mean[entries.rows], 1), obs=entries.values)


@pytest.mark.slow
def test_crossed_labels_match_enumeration():
    x = X[:4, 1:5]
    fit = cc.CustomModel(block_model, "row_label", "col_label").fit(x, steps=1500, progress=False)

    log_evidence, means, together = [], [], []
    for labels in np.ndindex((2,) * 8):
        block = np.add.outer(2 * np.array(labels[:4]), labels[4:]).ravel()
        prior = 9.0 * (block[:, None] == block)
        log_evidence.append(
            scipy.stats.multivariate_normal.logpdf(x.ravel(), cov=prior + 4 * np.eye(16))
        )
        means.append(prior @ np.linalg.solve(prior + 4 * np.eye(16), x.ravel()))
        together.append(np.equal.outer(labels[4:], labels[4:]))
    weights = scipy.special.softmax(log_evidence)
    ess = fit.diagnose().table["ess"].min()
    # A block mean's posterior deviation is at most 2, and an indicator's 0.5.
    np.testing.assert_allclose(
        fit.predict_matrix().to_numpy().ravel(), weights @ means, atol=4 * 2 / np.sqrt(ess)
    )
    np.testing.assert_allclose(
        fit.coassignment("col"), np.tensordot(weights, together, 1), atol=4 * 0.5 / np.sqrt(ess)
    )
    assert cc.metrics.cluster_accuracy(ROWS[:4], fit.row_labels) == 1
    assert fit.to_arviz().posterior["mean"].dims == ("chain", "draw", "row_cluster", "col_cluster")


@pytest.mark.slow
def test_a_model_without_clusters_gets_compare_and_predictions(tmp_path):
    model = cc.CustomModel(row_means)
    comparison = cc.compare(model, X, progress=False)
    variance = 1 / (1 / 4 + 6)
    exact = variance * (1 / 4 + X.sum(1))
    for fit in comparison.fits.values():
        np.testing.assert_allclose(fit.predict(range(8), 0), exact, atol=0.08)
    assert comparison.table.loc["svi", "verdict"].startswith(("agrees", "close"))

    fit = comparison.fits["mcmc"]
    ends = fit.predict_interval(0, 0).iloc[0]
    expected = scipy.stats.norm(exact[0], np.sqrt(1 + variance)).interval(0.9)
    np.testing.assert_allclose([ends["lower"], ends["upper"]], expected, atol=0.15)
    with pytest.warns(cc.UnknownNameWarning):
        assert fit.predict("stranger", 0) == pytest.approx(1, abs=4 * 2 / np.sqrt(1024))
    assert model.simulate((3, 2)).truth["row_mean"].shape == (3,)
    fit.save(tmp_path / "fit")
    assert cc.load(tmp_path / "fit", model).predict(0, 0) == fit.predict(0, 0)
    with pytest.raises(cc.InputError, match="pass model=CustomModel"):
        cc.load(tmp_path / "fit")


def test_a_changed_global_is_not_served_from_old_compiled_code():
    prior = {"mean": 0.0}

    def pinned(entries):
        mean = numpyro.sample("mean", dist.Normal(prior["mean"], 0.01))
        with numpyro.plate("entry", len(entries)):
            numpyro.sample("value", dist.Normal(mean, 100), obs=entries.values)

    model = cc.CustomModel(pinned)
    for prior["mean"] in (0.0, 2.0):
        fit = quiet_fit(model, X, "svi", chains=1, steps=600)
        assert fit.predict(0, 0) == pytest.approx(prior["mean"], abs=0.1)


def unnamed(entries):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal()), 1), obs=entries.values)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cc.CustomModel(unnamed).fit(X), "must observe"),
        (lambda: cc.CustomModel(lambda entries: entries.values.sum()).fit(X), "values=None"),
        (
            lambda: cc.CustomModel(block_model, "label").fit(X),
            "sites are row_label, col_label, mean",
        ),
        (lambda: cc.CustomModel(block_model, dims={"mu": "row"}).fit(X), "dims names 'mu'"),
        (lambda: cc.CustomModel(block_model, dims={"mean": "row"}).fit(X), "does not fit its dims"),
        (lambda: cc.CustomModel(block_model).fit(X, dense_mass="yes"), "True or False"),
        (lambda: cc.CustomModel(block_model).fit(X, max_tree_depth=99), "at most 30"),
        (lambda: cc.CustomModel(block_model).fit(X, steps=10**8), "raise max_hours"),
        (lambda: cc.CustomModel(block_model).fit(X, "gibbs"), "method must be one of"),
        (lambda: cc.CustomModel(block_model).numpyro_kernel(X), "no hand-derived sampler"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(cc.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("method", "steps"),
    [("cavi", None), ("cavi-tied", None), pytest.param("gibbs", 100, marks=pytest.mark.slow)],
)
def test_an_own_family_runs_under_the_hand_written_kernels(method, steps, tmp_path):
    rows, cols = np.arange(40) % 2, np.arange(40) % 2
    means = np.array([[1.0, 8], [20, 0.3]])[np.ix_(rows, cols)]
    x = np.random.default_rng(0).exponential(means)
    fit = quiet_fit(cc.BCC(2, 2, Exponential()), x, method, steps=steps)
    assert cc.metrics.cluster_accuracy(rows, fit.row_labels) == 1
    # A block's mean rests on 400 values, so its relative error is 0.05.
    np.testing.assert_allclose(
        np.sort(fit.block_params["mean"], axis=None), [0.3, 1, 8, 20], rtol=0.2
    )
    fit.save(tmp_path / "fit")
    assert cc.load(tmp_path / "fit").score(x) == fit.score(x)


def test_an_own_family_may_have_an_array_among_its_fields(tmp_path):
    @dataclass(frozen=True, eq=False)
    class Weighted(Exponential):
        unused: np.ndarray = None

    fit = quiet_fit(cc.BCC(2, 2, Weighted(unused=np.ones(3))), np.abs(X), "cavi-tied", chains=2)
    fit.save(tmp_path / "fit")
    assert cc.load(tmp_path / "fit").score(np.abs(X)) == fit.score(np.abs(X))
