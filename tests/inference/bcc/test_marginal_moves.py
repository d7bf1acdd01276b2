"""The moves that sum the entries' clusters out, against exact answers."""

import itertools

import jax
import numpy as np
import pytest
from helpers import (
    FAMILIES,
    broken,
    chains_from,
    errors,
    overconfident,
    problem_for,
    quiet_fit,
    small_matrix,
)
from own import Exponential
from scipy.special import betaln, logsumexp, softmax

import coclust_ppl as cc
from coclust_ppl.inference.bcc import gibbs, hamiltonian, marginal_moves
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


def only(monkeypatch, moves):
    if moves == "trajectory":
        monkeypatch.setattr(marginal_moves, "redraw", lambda *args: None)
    if moves == "redraw":
        monkeypatch.setattr(marginal_moves, "trajectory", lambda x, *args: (-np.inf, 0 * x))


def test_the_likelihood_and_its_gradients():
    rng = np.random.default_rng(0)
    rows, cols = np.divmod(rng.permutation(4 * 37)[:100], 37)
    stats, natural = rng.normal(size=(100, 3)), 5 * rng.normal(size=(2, 3, 3))
    left, right = rng.normal(size=(2, 4)), rng.normal(size=(3, 37))
    logits = left[:, None, rows] + right[:, cols] + natural @ stats.T
    each, shares = logsumexp(logits, (0, 1)), softmax(logits, (0, 1))
    in_row, in_col = np.eye(4)[rows], np.eye(37)[cols]
    exact = each @ in_row, each @ in_col, shares.sum(1) @ in_row, shares.sum(0) @ in_col
    table = marginal_moves.table_of(np.int32(rows), np.int32(cols), stats, (4, 37))
    found = marginal_moves.likelihood(table, left, right, natural, True, True)
    for ours, theirs in zip(found, (*exact, shares @ stats), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RBC", "categorical"])
def test_the_force_is_the_gradient(name, monkeypatch):
    """A wrong force would leave the sampler exact, and only slow."""
    real, calls = marginal_moves.trajectory, []
    monkeypatch.setattr(marginal_moves, "trajectory", lambda *x: calls.append(x) or real(*x))
    quiet_fit(MODELS[name], small_matrix(name), "gibbs", chains=1, steps=8, warmup=8)
    position, *_, table, blocks, grid = calls[-1]

    def at(x):
        return marginal_moves.log_posterior(x, table, blocks, grid, True)

    slopes = [
        (at(position + h)[0] - at(position - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(position))
    ]
    np.testing.assert_allclose(at(position)[1], slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "moves"),
    [*((name, "both") for name in MODELS), ("bernoulli", "trajectory"), ("bernoulli", "redraw")],
)
def test_joint_distribution(name, moves, monkeypatch):
    only(monkeypatch, moves)
    # Either axis may be the longer.
    shape = (3, 5) if name in ("gaussian", "own", "categorical") else (5, 3)
    result = cc.testing.geweke(MODELS[name], "gibbs", shape, steps=4, missing=0.2)
    assert result.ok, result


@pytest.mark.slow
def test_the_joint_distribution_test_fails_on_wrong_moves(monkeypatch):
    real = marginal_moves.coordinates
    with monkeypatch.context() as patch:
        patch.setattr(
            marginal_moves, "coordinates", lambda x, alpha, *rest: real(x, 10 * alpha, *rest)
        )
        assert not cc.testing.geweke(MODELS["bernoulli"], "gibbs", (5, 3), steps=4, missing=0.2).ok
    broken(monkeypatch, "bcc_methods", "Gibbs", overconfident)
    assert not cc.testing.geweke(MODELS["categorical"], "gibbs", (5, 3), steps=4, missing=0.2).ok


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["both", "trajectory", "redraw"])
def test_the_collapsed_log_joint_has_its_exact_mean(moves, monkeypatch, double):
    only(monkeypatch, moves)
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


def test_a_family_that_cannot_be_interpreted_goes_without(double):
    class Bounded(Exponential):
        def natural(self, params):
            return super().natural({"rate": jax.numpy.arctan(params["rate"])})

    assert (
        hamiltonian.first_tuning(problem_for(small_matrix("poisson"), Bounded()), (2, 3), 0) is None
    )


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
