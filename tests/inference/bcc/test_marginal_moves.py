"""The moves that sum the entries' clusters out, against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.stats
from helpers import (
    FAMILIES,
    broken,
    chains_from,
    errors,
    overconfident,
    problem_for,
    quick,
    quiet_fit,
    small_matrix,
)
from own import Exponential
from scipy.special import betaln, logsumexp, softmax

import coclust_ppl as cc
from coclust_ppl.inference.bcc import coordinates, gibbs, hamiltonian
from coclust_ppl.inference.common.starts import RandomStart

MODELS = {
    name: cc.BCC(2, 3, FAMILIES[name])
    for name in ("gaussian", "bernoulli", "categorical", "degree-corrected")
}
MODELS |= {
    "RBC": cc.RBC(2, 3),
    "own": cc.BCC(3, 2, Exponential()),
    "fixed": cc.BCC(2, 2, "poisson", (0.1, 2.0)),
}
# Enough for a fault that touches only the smallest weights.
REPLICATES = 3000


@pytest.fixture
def patched(monkeypatch):
    """JAX would go on running what it had traced before, and after, a patch."""
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


def only(patched, moves):
    if moves == "trajectory":
        patched.setattr(hamiltonian, "redraw", lambda key, point, *_: point)
    if moves == "redraw":
        patched.setattr(hamiltonian, "trajectory", lambda key, point, tuning, *_: (point, tuning))


@pytest.mark.parametrize("name", ["gaussian", "categorical"])
def test_the_likelihood_sums_over_the_blocks(name, double):
    rng, data = np.random.default_rng(0), problem_for(x := small_matrix(name), FAMILIES[name])
    side, n_stats = data.shards.by_row, data.family.n_statistics
    rows, cols, values = (np.asarray(each)[: side.pointers[-1]] for each in side[:3])
    left, right, natural = (rng.normal(0, 3, shape) for shape in ((2, 12), (3, 9), (2, 3, n_stats)))
    logits = left[:, None, rows] + right[:, cols] + natural @ data.family.statistics(values, 0.0).T
    exact = np.zeros(x.shape)
    exact[rows, cols] = logsumexp(logits, (0, 1))
    found = jax.jit(lambda: hamiltonian.Table.of(data, side).log_likelihoods(left, right, natural))
    np.testing.assert_allclose(found(), exact, atol=1e-11)


def test_the_coordinates_invert_and_carry_the_prior(double):
    rng, size = np.random.default_rng(0), np.array([5.0])
    inverse, forward = jax.jit(coordinates.of_weights), jax.jit(coordinates.to_weights)
    gaps = []
    for alpha in rng.gamma(2, 0.3, (6, 3)):
        weights, score = rng.dirichlet(alpha), rng.normal()

        def at(free, alpha=alpha):
            """From two log ratios and the auxiliary score."""
            logs = jax.nn.log_softmax(jnp.append(free[:2], 0))
            return inverse(logs[:, None], alpha, size, free[2:])

        free = np.append(np.log(weights[:2] / weights[2]), score)
        logs, density = forward(at(free), alpha, size)
        np.testing.assert_allclose(logs[:, 0], np.log(weights), atol=1e-9)
        jacobian = np.hstack([at(free + h) - at(free - h) for h in 1e-5 * np.eye(3)]) / 2e-5
        exact = scipy.stats.dirichlet.logpdf(weights, alpha) + np.log(weights).sum() - score**2 / 2
        exact += (scipy.stats.gamma.logpdf(alpha, 2, scale=1 / 2) + np.log(alpha)).sum()
        gaps.append(density + np.linalg.slogdet(jacobian)[1] - exact)
    assert np.ptp(gaps) < 1e-6


def geweke(name, replicates=500):
    return cc.testing.geweke(
        MODELS[name], "gibbs", (5, 3), replicates=replicates, steps=4, missing=0.2
    )


@pytest.mark.sampler
def test_joint_distribution_with_levels():
    assert (result := geweke("bernoulli", REPLICATES)).ok, result


@pytest.mark.sampler
@pytest.mark.parametrize("name", quick([x for x in MODELS if x != "bernoulli"], "RBC"))
def test_joint_distribution(name):
    assert (result := geweke(name)).ok, result


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["trajectory", "redraw"])
def test_joint_distribution_of_each_move_alone(moves, patched):
    only(patched, moves)
    assert (result := geweke("bernoulli", REPLICATES)).ok, result


@pytest.mark.slow
def test_the_joint_distribution_test_fails_on_wrong_coordinates(patched):
    real = coordinates.of_weights
    patched.setattr(coordinates, "of_weights", lambda x, alpha, *rest: real(x, 3 * alpha, *rest))
    result = geweke("bernoulli", REPLICATES)
    assert result.z_scores.abs().max() > result.threshold


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RBC", "categorical"])
def test_the_joint_distribution_test_fails_on_a_wrong_temperature(name, monkeypatch):
    broken(monkeypatch, "bcc_methods", "Gibbs", overconfident)
    result = geweke(name)
    assert result.z_scores["value: log-likelihood"] > result.threshold


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["both", "trajectory", "redraw"])
def test_the_collapsed_log_joint_has_its_exact_mean(moves, patched, double):
    only(patched, moves)
    x = np.array([[1, 0], [1, 1], [0, 0.0]])
    (rows, cols), values = np.indices(x.shape).reshape(2, -1), x.ravel()
    choices = np.eye(2)[np.array([*itertools.product(range(2), repeat=12)])]
    i, j = choices[:, :6], choices[:, 6:]
    ones, zeros = (np.einsum("cek,cel,e->ckl", i, j, v) for v in (values, 1 - values))
    log_joint = (betaln(0.5 + ones, 0.7 + zeros) - betaln(0.5, 0.7)).sum((1, 2))
    for choice, at in ((i, rows), (j, cols)):
        counts = np.einsum("cek,eu->kcu", choice, np.eye(at.max() + 1)[at])
        log_joint += (betaln(*(0.4 + counts)) - betaln(0.4, 0.4)).sum(1)

    data = problem_for(x, cc.families.Bernoulli(0.5, 0.7), (2, 2), 0.4)
    kernel = gibbs.Gibbs(8, learn=False, start=RandomStart())
    draws = chains_from(kernel, kernel.init(jax.random.key(0), data), data, 300)
    assert errors(draws["log_joint"], softmax(log_joint) @ log_joint) < 4


def test_a_family_with_a_discrete_parameter_goes_without(double):
    class Switched(Exponential):
        def parameters(self, stats):
            coin = numpyro.distributions.Bernoulli(jnp.full(stats.shape[:-1], 0.5))
            return super().parameters(stats) | {"coin": numpyro.sample("coin", coin)}

    plain, switched = (problem_for(small_matrix("poisson"), x()) for x in (Exponential, Switched))
    assert len(hamiltonian.first_tuning(plain, (2, 3), 0).masses) == 2 + 3 + 2 * 3
    assert hamiltonian.first_tuning(switched, (2, 3), 0) is None


@pytest.mark.slow
def test_weak_rows_mix_in_few_sweeps():
    data = cc.BCC(2, 2, "bernoulli", 0.3).simulate((200, 15), seed=3)
    ess = [
        quiet_fit(cc.BCC(2, 2), data, "gibbs", steps=256, warmup=200, leapfrog_steps=n)
        .diagnose()
        .table["ess"]
        .min()
        for n in (0, None)
    ]
    assert ess[1] > 5 * ess[0]
