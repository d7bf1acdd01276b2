"""AdditiveCC: its kernel against the NumPyro model, and its layers as users meet them."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import broken, quiet_fit, small_matrix
from numpyro import handlers
from numpyro.infer import MCMC

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl.inference.additive import layers
from coclust_ppl.inference.additive.features import pattern_features
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.numerics import Opaque
from coclust_ppl.models import _additive as additive

FAMILIES = {
    "gaussian": "gaussian",
    "rounded": cc.families.Categorical(range(5)),
    "bernoulli": "auto",
}


# The last row and the last column have features only.
SIDE = {
    "row_features": pd.DataFrame({"x": [0.1, 2, 3, np.nan, -1, 7, 4, 1], "y": list("aabbabab")}),
    "col_features": pd.DataFrame({"x": [1, 0, 0, 1, 1, 0, 1]}),
}


def case(name, side, n_features=2):
    x = small_matrix(name, (7, 6), missing=0.4)
    x = x.clip(0, 4) if name == "rounded" else x
    model = cc.AdditiveCC(2, 3, FAMILIES[name], n_features=n_features)
    dataset = model._with_features(
        model._dataset(as_parts(x, None)), (side.get("row_features"), side.get("col_features"))
    )
    return model.numpyro_kwargs(x, **side), *model._sampler(dataset)


def geweke(name, side, shape=(8, 7), missing=0.4, replicates=2000):
    family = "bernoulli" if name == "bernoulli" else FAMILIES[name]
    model = cc.AdditiveCC(2, 3, family, n_features=2)
    return cc.testing.geweke(model, "gibbs", shape, replicates=replicates, missing=missing, **side)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_joint_distribution(name):
    assert (result := geweke(name, {}, (6, 7))).ok, result


@pytest.mark.sampler
@pytest.mark.parametrize(
    ("name", "missing"), [pytest.param("gaussian", 0.8, marks=pytest.mark.slow), ("rounded", 0.3)]
)
def test_joint_distribution_with_side_information(name, missing):
    """With so many cells missing, some rows and columns have none."""
    assert (result := geweke(name, SIDE, missing=missing)).ok, result
    assert "col_side_weights: mean square" in result.z_scores


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [slice(1, 3), slice(3, None)], ids=["pattern", "side"])
def test_the_joint_distribution_test_fails_on_a_wrong_kernel(monkeypatch, wrong):
    def stretched(real, key, state, data):
        axes = [axis._replace(design=axis.design.copy()) for axis in data.value.axes]
        for axis in axes:
            axis.design[wrong] *= 1.5
        return real(key, state, Opaque(data.value._replace(axes=axes)), 1.0)

    broken(monkeypatch, "additive", "AdditiveGibbs", stretched)
    result = geweke("rounded", SIDE, missing=0.3)
    assert result.z_scores.abs().max() > result.threshold


@pytest.mark.parametrize(
    ("name", "side", "n_features"),
    [
        ("rounded", SIDE, 2),
        pytest.param("gaussian", {}, 2, marks=pytest.mark.slow),
        pytest.param("gaussian", SIDE, 0, marks=pytest.mark.slow),
        pytest.param("bernoulli", {}, 0, marks=pytest.mark.slow),
    ],
)
def test_log_joint_is_numpyros(name, side, n_features, double):
    (kwargs, sampler, data), key = case(name, side, n_features), jax.random.key(0)
    state, trace, *_ = driver.advance(sampler, key, sampler.init(key, data), data, 0, np.ones(5))
    sites, entries = state.sites, kwargs["entries"]

    @jax.jit
    def log_probs(sites):
        model = handlers.substitute(additive.additive_cc, sites)
        found = handlers.trace(model).get_trace(**kwargs).items()
        return {n: s["fn"].log_prob(s["value"]).sum() for n, s in found if s["type"] == "sample"}

    logs = log_probs(sites)
    assert logs.keys() == {*sites, "value"}
    if kwargs["family"].n_levels:
        i, j = np.asarray(entries.rows), np.asarray(entries.cols)
        added = sites["standard_mean"][[0, 1], sites["row_labels"][i], sites["col_labels"][j]]
        mean = sites["row_bias"][i] + sites["col_bias"][j] + added.sum(1)
        precision = sites["row_precision"][i] * sites["col_precision"][j]
        sd = (additive.noise_precision(sites) * precision) ** -0.5
        logs["value"] = scipy.stats.norm.logpdf(state.latent, mean, sd).sum()
        cuts = additive.cuts_of(sites, kwargs["family"].n_levels)
        np.testing.assert_array_equal(np.searchsorted(cuts, state.latent), entries.values)
    assert trace[-1] == pytest.approx(float(sum(logs.values())), abs=1e-7)


def test_the_vectorised_exponential():
    x = np.linspace(-layers.DEEPEST, 0, 1001)
    np.testing.assert_allclose([layers._exp(each) for each in x], np.exp(x), rtol=1e-11)
    assert layers._exp(-1e300) == layers._exp(x[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "rounded"])
def test_the_kernel_runs_under_numpyros_mcmc(name):
    x = small_matrix(name, (7, 6)).clip(0, 4 if name == "rounded" else None)
    kernel = cc.AdditiveCC(2, 3, FAMILIES[name], n_features=2).numpyro_kernel(x, **SIDE)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0))
    slopes = mcmc.get_samples()["col_side_slopes"]
    assert slopes.shape == (20, 1)
    assert len(np.unique(slopes)) == 20


def test_pattern_features_are_orthogonal_and_find_the_pattern():
    groups = np.arange(200) % 2
    seen = np.random.default_rng(0).random((200, 100)) < np.where(
        groups[:, None] == np.arange(100) % 2, 0.5, 0.1
    )
    rows = pattern_features(*np.nonzero(seen), (210, 100), 4)[0]
    design = np.c_[np.ones(200), rows[:200]]
    np.testing.assert_allclose(np.cov(rows[:200].T, ddof=0), np.eye(4), atol=1e-8)
    np.testing.assert_allclose(seen.sum(1) @ rows[:200], 0, atol=1e-8)
    assert not rows[200:].any()
    assert np.linalg.lstsq(design, groups)[1] < 0.1 * 50
    assert not pattern_features(*np.indices((9, 8)).reshape(2, -1), (9, 8), 3)[0].any()


@pytest.fixture(scope="module")
def rated():
    """Two layers of two by two blocks, rounded to five levels."""
    rng = np.random.default_rng(0)
    rows, cols = rng.choice([-1, 1], (2, 90)), rng.choice([-1, 1], (2, 70))
    mean = 3 + (rows.T * [0.9, 0.5]) @ cols + rng.normal(0, 0.3, (90, 1))
    train, test = cc.Matrix.from_dense(np.rint(rng.normal(mean, 0.5)).clip(1, 5)).split(0.3)
    return quiet_fit(cc.AdditiveCC(2, 2), train, steps=64, warmup=64), test.to_frame(), rows


def test_the_layers_are_found_and_the_levels_calibrated(rated):
    fit, test, rows = rated
    for k in (0, 1):
        assert cc.metrics.cluster_accuracy(rows[k], fit.layer(k).row_labels) > 0.97
    assert fit.layer(1).layer(0).row_labels.equals(fit.row_labels)
    p = fit.predict_proba(test["row"], test["col"]).to_numpy()
    hits = test["value"].to_numpy()[:, None] == np.arange(1, 6)
    for part in (p < 0.1, (p >= 0.1) & (p < 0.5), p >= 0.5):
        assert abs((hits - p)[part].sum()) < 4 * np.sqrt((p * (1 - p))[part].sum())


def test_an_explanation_adds_up_to_the_prediction(rated):
    fit = rated[0]
    table = fit.explain(3, 4)
    assert table["effect"].sum() == pytest.approx(fit.predict(3, 4))
    assert table.loc["layer 1", "row_cluster"] == fit.layer(1).row_labels[3]
    assert abs(table.loc["layer 0", "effect"]) > abs(table.loc["layer 1", "effect"]) > 0.2
    with pytest.raises(cc.InputError, match="one fitted row"):
        fit.explain("nobody", 4)


def test_text_has_no_order():
    with pytest.raises(cc.InputError, match="must have an order"):
        cc.AdditiveCC().fit(pd.DataFrame([["a", "b"], ["c", "a"]]))


@pytest.mark.slow
def test_generic_inference_agrees():
    model, x = cc.AdditiveCC(1, 2), small_matrix("gaussian", (5, 4))
    fits = [quiet_fit(model, x, "gibbs", steps=8192), quiet_fit(model, x, "mcmc", steps=1500)]
    means = [fit.to_arviz().posterior["predictive_mean"].mean("draw").to_numpy() for fit in fits]
    error = np.sqrt(sum(x.var(0, ddof=1).mean() / len(x) for x in means))
    assert np.sqrt(np.mean((means[0].mean(0) - means[1].mean(0)) ** 2)) < 2.5 * error < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_movielens(data_dir):
    train, test = (cc.read(data_dir / "ml-100k" / name) for name in ("u1.base", "u1.test"))
    scores = cc.AdditiveCC().fit(train, progress=False).score(test)
    assert scores["rmse"] < 0.889
    assert scores["perplexity"] < 3.3
