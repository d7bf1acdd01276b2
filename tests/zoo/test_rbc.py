"""RBC: its biases and coefficient, and its predictions."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import problem_for, quiet_fit, rated, small_matrix

import coclust_ppl as cc
from coclust_ppl.inference.common.variational import block_statistics


def test_blocks_are_found_beneath_biases():
    x, truth = rated()
    train, test = cc.Matrix.from_dense(x).split(0.2)
    fit = cc.RBC(3, 3).fit(train, progress=False)
    assert cc.metrics.cluster_accuracy(truth, fit.row_labels) == 1
    assert fit.hyperparams["coefficient"] == pytest.approx(1, abs=0.05)
    assert fit.score(test)["rmse"] < 0.55
    assert "residuals from shrunken biases" in repr(fit)


@pytest.mark.slow
def test_intervals_do_not_count_the_spread_between_blocks_twice():
    # Weak low-rank structure, which the start's hard clusters leave in the noise.
    rng = np.random.default_rng(0)
    x = rng.normal(rng.normal(size=(300, 3)) @ rng.normal(size=(3, 100)), 1.5)
    train, test = cc.Matrix.from_dense(x).split(0.2)
    cells, fit = test.to_frame(), quiet_fit(cc.RBC(6, 6), train, chains=2)
    ends = fit.predict_interval(cells["row"], cells["col"])
    covered = cells["value"].between(ends["lower"], ends["upper"]).mean()
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / len(cells)))


def test_raw_biases_are_the_papers_means(double):
    x = small_matrix("gaussian")
    kwargs = cc.RBC(2, 3, biases="raw").numpyro_kwargs(x)
    family, entries = kwargs["family"], kwargs["entries"]
    np.testing.assert_allclose(family.loc + family.scale * entries.row_effects, np.nanmean(x, 1))
    np.testing.assert_allclose(family.loc + family.scale * entries.col_effects, np.nanmean(x, 0))


@pytest.mark.slow
def test_shrinkage_is_the_ratio_of_noise_to_bias_variance():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.normal(0, 0.5, (400, 1)) + rng.normal(0, 0.25, 400))
    x[rng.random(x.shape) > 0.1] = np.nan
    fit = quiet_fit(cc.RBC(1, 1), x, "cavi-tied", chains=1)
    # A variance from 400 noisy biases has a relative error of about 0.1.
    np.testing.assert_allclose(fit._posterior.effects.shrinkage, [4, 16], rtol=0.3)


@pytest.mark.parametrize("pooling", [3, 1e4])
def test_shared_parameters_reach_the_optimum(pooling, double):
    x = small_matrix("gaussian") * np.where(np.arange(9) % 3, 1, 3)
    problem = problem_for(x, cc.RBC(2, 3, biases="raw", variance_pooling=pooling)._family)
    stats = block_statistics(problem, np.eye(2)[np.arange(12) % 2], np.eye(3)[np.arange(9) % 3])
    family = problem.family
    refit = jax.jit(lambda family: family.refit(stats))
    for _ in range(30):
        family = refit(family)

    @jax.jit
    def loss(point):
        return -family._with(coefficient=point[0], noise=jax.numpy.exp(point[1])).log_evidence(
            stats
        )

    best = scipy.optimize.minimize(loss, [1.0, -1.0], method="Nelder-Mead", tol=1e-7).x
    np.testing.assert_allclose([family.coefficient, np.log(family.noise)], best, atol=1e-3)


def test_variances_survive_integer_ratings():
    # No biases to blur the values, free variances and a free noise: the worst case.
    x = np.clip(np.rint(np.random.default_rng(0).normal(3, 1, (60, 45))), 1, 5)
    fit = quiet_fit(cc.RBC(3, 3, variance_pooling=3), x, steps=300, hold_noise=False)
    assert fit.block_params["sd"].min(axis=None) > 0.25
    assert fit.trace.diff().min(axis=None) > -1e-7


@pytest.mark.slow
def test_simulation_adds_the_biases():
    data = cc.RBC(2, 2, biases="raw").simulate((30, 40), seed=1)
    truth, x = data.truth, data.to_frame()["value"].to_numpy()
    effect = np.add.outer(truth["row_effects"], truth["col_effects"]).ravel()
    block = truth["standard_mean"][truth["row_choice"], truth["col_choice"]]
    residual = x - block - truth["coefficient"] * effect
    assert residual.var() / truth["noise"] == pytest.approx(1, abs=4 * np.sqrt(2 / 1200))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cc.RBC(2, 2, biases="none"), "biases must be one of"),
        (lambda: cc.RBC(2, 2, variance_pooling=1), "above 2"),
        (lambda: cc.RBC(1, 1).fit(pd.DataFrame([["a", "b"]])), "text"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(cc.InputError, match=message):
        attempt()


@pytest.mark.parametrize("x", [np.full((12, 9), 2.5), np.add.outer(np.arange(12.0), np.arange(9))])
def test_matrices_without_noise(x):
    fit = quiet_fit(cc.RBC(2, 3), x)
    assert np.isfinite(fit.score(x)["perplexity"])
    np.testing.assert_allclose(fit.predict_matrix(), x, atol=0.05)


@pytest.mark.filterwarnings("ignore::coclust_ppl.UnknownNameWarning")
@pytest.mark.slow
def test_movielens(data_dir):
    train, test = (cc.read(data_dir / "ml-100k" / name) for name in ("u1.base", "u1.test"))
    assert cc.RBC(15, 20).fit(train, progress=False).score(test)["rmse"] <= 0.935
