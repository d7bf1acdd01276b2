"""The Gibbs kernel against the NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from helpers import (
    FAMILIES,
    broken,
    overconfident,
    problem_for,
    quick,
    site_log_probs,
    small_matrix,
)
from numpyro import handlers
from numpyro.infer import MCMC

import coclust_ppl as cc
from coclust_ppl.inference.bcc import concentration, gibbs
from coclust_ppl.inference.common.dirichlet import Memberships
from coclust_ppl.inference.common.starts import RandomStart
from coclust_ppl.inference.core import driver, variates

MODELS = {name: cc.BCC(2, 3, family) for name, family in FAMILIES.items() if name != "rounded"}
MODELS |= {"RBC": cc.RBC(2, 3), "free RBC": cc.RBC(2, 3, biases="raw", variance_pooling=3)}
QUICK = ["categorical"]


def geweke(name):
    options = {"replicates": 1000 if name in QUICK else 3000, "missing": 0.2, "leapfrog_steps": 0}
    return cc.testing.geweke(MODELS[name], "gibbs", (4, 4), **options)


@pytest.mark.sampler
@pytest.mark.parametrize("name", quick(MODELS, *QUICK))
def test_joint_distribution(name):
    assert (result := geweke(name)).ok, result


@pytest.mark.slow
def test_the_joint_distribution_test_fails_on_a_wrong_kernel(monkeypatch):
    broken(monkeypatch, "bcc_methods", "Gibbs", overconfident)
    result = geweke("categorical")
    assert result.z_scores["value: log-likelihood"] > result.threshold


@pytest.mark.parametrize("name", quick(MODELS, "categorical"))
def test_log_joint_is_numpyros(name, double):
    """p(x, choices, alpha) is the full joint over the conditionals of what was integrated out."""
    x, model, key = small_matrix(name, (4, 4)), MODELS[name], jax.random.key(0)
    kwargs, sampler = model.numpyro_kwargs(x), gibbs.Gibbs()
    problem = problem_for(x, kwargs["family"])
    state = gibbs.Gibbs(start=RandomStart()).init(key, problem)
    state, trace, *_ = driver.advance(sampler, key, state, problem, 0, np.ones(5))

    side, n = problem.shards.by_row, len(kwargs["entries"])
    back = np.lexsort((side.other[:n], side.own[:n]))
    family, stats = state.blocks
    values = handlers.seed(family.parameters, 1)(stats) | family.shared()
    conditionals = sum(x.sum() for x in site_log_probs(family.parameters, values, stats).values())
    for axis, (counts, alpha), choice in (
        ("row", state.rows, state.row_choice),
        ("col", state.cols, state.col_choice),
    ):
        weights = np.random.default_rng(0).dirichlet(np.full(len(alpha), 3), 4)
        values |= {
            f"{axis}_weights": weights,
            f"{axis}_concentration": alpha,
            f"{axis}_choice": choice[back],
        }
        conditionals += sum(map(scipy.stats.dirichlet.logpdf, weights, np.asarray(alpha + counts)))
    joint = sum(x.sum() for x in site_log_probs(model.numpyro_model, values, **kwargs).values())
    assert trace[-1] == pytest.approx(joint - conditionals, abs=1e-7)


def test_gamma_variates(double):
    shapes = np.array([1e-3, 0.3, 1.0, 7.0, 1e5])
    logs = jax.jit(variates.log_gamma_variates)(jax.random.key(0), jnp.repeat(shapes, 20_000))
    for shape, sample in zip(shapes, np.reshape(logs, (5, -1)), strict=True):
        assert scipy.stats.kstest(sample, scipy.stats.loggamma(shape).cdf).pvalue > 1e-3


def test_uniform_pairs_are_uniform_and_independent(double):
    u = np.asarray(variates.uniform_pairs(jax.random.key(0), 100_000))
    cells = np.histogram2d(*u, 20, [(0, 1), (0, 1)])[0]
    assert cells.sum() == 100_000
    assert scipy.stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_tallied_counts_give_the_dirichlet_multinomial(double):
    """The counts span several chunks, and one item's total is the most that there can be."""
    counts, alpha = np.array([[0, 0, 0], [63, 64, 65], [1, 130, 0], [1, 2, 0]]), [0.01, 0.7, 3]
    alpha, log_gamma = np.array(alpha), scipy.special.gammaln
    exact = (log_gamma(alpha + counts) - log_gamma(alpha)).sum()
    exact -= (log_gamma(alpha.sum() + counts.sum(1)) - log_gamma(alpha.sum())).sum()
    found = jax.jit(concentration.log_joint, static_argnums=1)(Memberships(counts, alpha), 192)
    assert found == pytest.approx(exact, abs=1e-9)


def test_long_tables_choose_as_a_plain_inversion_does(double):
    x = np.random.default_rng(0).integers(3, size=(40, 30)).astype(float)
    data, rng = problem_for(x, cc.families.Categorical()), np.random.default_rng(1)
    rows, cols, levels = (np.asarray(x, int) for x in data.shards.by_row[:3])
    old, key = rng.integers(5, size=len(rows), dtype=np.int32), jax.random.key(0)
    logits = [rng.normal(0, 3, shape) for shape in ((40, 4), (30, 5), (4, 5, 3))]
    i, j = jax.jit(gibbs._choose)(key, data, old, *logits)
    u = np.hstack([variates.uniform_pairs(jax.random.fold_in(key, n), 1024) for n in (0, 1)])
    for drawn, scores, uniform in (
        (i, logits[0][rows] + logits[2][:, old, levels].T, u[0]),
        (j, logits[1][cols] + logits[2][np.asarray(i), :, levels], u[1]),
    ):
        cumulative = scipy.special.softmax(scores, 1).cumsum(1)
        np.testing.assert_array_equal(drawn, (cumulative < uniform[:, None]).sum(1))


@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
@pytest.mark.slow
def test_it_runs_under_numpyros_mcmc(chain_method):
    # One cluster each way makes the posterior a Beta whose mean is known.
    x = small_matrix("bernoulli")
    kernel = cc.BCC(1, 1, cc.families.Bernoulli(2, 3), concentration=1).numpyro_kernel(x)
    mcmc = MCMC(
        kernel,
        num_warmup=5,
        num_samples=500,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), extra_fields=("log_joint",))
    samples = mcmc.get_samples(group_by_chain=True)
    exact = scipy.stats.beta(2 + (x == 1).sum(), 3 + (x == 0).sum())
    assert samples["row_weights"].shape == (2, 500, 12, 1)
    assert abs(samples["probability"].mean() - exact.mean()) < 4 * exact.std() / np.sqrt(1000)
    assert not np.array_equal(*samples["probability"])
    assert np.isfinite(mcmc.get_extra_fields()["log_joint"]).all()
