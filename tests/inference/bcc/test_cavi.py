"""The kernels' bound against the NumPyro model, and its ascent."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from helpers import FAMILIES, problem_for, quick, quiet_fit, site_log_probs, small_matrix
from numpyro import handlers
from scipy.special import digamma, entr, softmax

import coclust_ppl as cc
from coclust_ppl.inference.bcc import cavi
from coclust_ppl.inference.common.starts import RandomStart
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.layout import Dense
from coclust_ppl.inference.core.plan import Plan

MODELS = {name: cc.BCC(2, 3, family) for name, family in FAMILIES.items()} | {
    "RBC": cc.RBC(2, 3),
    "the paper's RBC": cc.RBC(2, 3, biases="raw", variance_pooling=3),
}


def responsibilities(before, after, entries, tied):
    """q(row choice, column choice) of each entry, from the papers' formulas in NumPy."""
    rows, cols = np.asarray(entries.rows), np.asarray(entries.cols)
    if tied:
        row_probs = after.rows.counts[rows] / after.rows.counts[rows].sum(1, keepdims=True)
        col_probs = after.cols.counts[cols] / after.cols.counts[cols].sum(1, keepdims=True)
        return row_probs[:, :, None] * col_probs[:, None]
    family, stats = before.blocks
    statistics = family.statistics(entries.values, entries.effect(family))
    logits = np.einsum("es,kls->ekl", statistics, family.expected_natural(stats))
    logits += digamma(before.rows.concentration + before.rows.counts)[rows, :, None]
    logits += digamma(before.cols.concentration + before.cols.counts)[cols, None]
    return softmax(logits, axis=(1, 2))


def elbo_through_numpyro(model, kwargs, before, after, tied, seed):
    """E log p - E log q, with the choices summed out and everything else at one draw from q.

    The draw does not matter if q(weights) and q(blocks) are optimal given q(choices), so equality
    checks those updates as well as the bound.
    """
    joint = responsibilities(before, after, kwargs["entries"], tied)
    rng, (family, stats) = np.random.default_rng(seed), after.blocks
    values = handlers.seed(family.parameters, seed)(stats) | family.shared()
    log_q = sum(x.sum() for x in site_log_probs(family.parameters, values, stats).values())
    for axis, (counts, alpha) in {"row": after.rows, "col": after.cols}.items():
        weights = rng.dirichlet(np.full(len(alpha), 3), len(counts))
        values |= {f"{axis}_weights": weights, f"{axis}_concentration": alpha}
        log_q += sum(map(scipy.stats.dirichlet.logpdf, weights, alpha + counts))

    expected = 0.0
    for i, j in np.ndindex(joint.shape[1:]):
        choices = {"row_choice": np.full(len(joint), i), "col_choice": np.full(len(joint), j)}
        sites = site_log_probs(model.numpyro_model, values | choices, **kwargs)
        expected += joint[:, i, j] @ sum(sites.pop(name) for name in [*choices, "value"])
    return expected + sum(x.sum() for x in sites.values()) + entr(joint).sum() - log_q


def check_elbo(model, x, kernel, indexed=True):
    kwargs, key = model.numpyro_kwargs(x), jax.random.key(0)
    problem = problem_for(x, kwargs["family"], indexed=indexed)
    before, *_ = driver.advance(kernel, key, kernel.init(key, problem), problem, 0, np.ones(2))
    after, trace, *_ = driver.advance(kernel, key, before, problem, 2, np.ones(1))
    before, after = jax.device_get((before, after))
    for seed in range(2):
        independent = elbo_through_numpyro(model, kwargs, before, after, kernel.tied, seed)
        assert trace[0] == pytest.approx(independent, abs=1e-7)


@pytest.mark.parametrize("tied", [False, True], ids=["per-entry", "tied"])
@pytest.mark.parametrize("name", quick(MODELS, "categorical"))
def test_bound_equals_numpyro_and_never_falls(name, tied, double):
    x, kernel = small_matrix(name), cavi.CoordinateAscent(tied, start=RandomStart())
    check_elbo(MODELS[name], x, kernel)

    chains, _ = driver.run(kernel, problem_for(x, MODELS[name]._family), Plan(80, 0.0), 1, 3)
    for chain in chains:
        assert np.diff(chain.trace).min() > -1e-8
        assert chain.trace[-1] > chain.trace[0] + 1


@pytest.mark.parametrize("tied", [False, True], ids=["per-entry", "tied"])
@pytest.mark.parametrize("name", quick(MODELS, "categorical"))
def test_dense_bound_equals_numpyro(name, tied, double):
    x = small_matrix(name)
    assert isinstance(problem_for(x, MODELS[name]._family, indexed=False).shards, Dense)
    check_elbo(MODELS[name], x, cavi.CoordinateAscent(tied, start=RandomStart()), indexed=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coclust_ppl.LikelihoodWarning")
@pytest.mark.parametrize("name", ["bernoulli", "degree-corrected"])
def test_padding_is_not_counted_among_absent_zeros(name):
    x = small_matrix(name, (21, 19), missing=0)
    x[np.random.default_rng(1).random(x.shape) < 0.6] = 0
    sparse = cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero")
    fits = [
        quiet_fit(MODELS[name], each, "cavi-tied", steps=9, start="random") for each in (x, sparse)
    ]
    np.testing.assert_allclose(fits[0].trace, fits[1].trace, rtol=1e-10)


@pytest.mark.slow
def test_bound_with_fixed_concentration(double):
    kernel = cavi.CoordinateAscent(False, learn=False, start=RandomStart())
    check_elbo(cc.BCC(2, 3, "poisson", concentration=0.4), small_matrix("poisson"), kernel)


GUIDED = MODELS | {
    f"negative binomial, corrected: {flag}": cc.BCC(
        2, 3, cc.families.NegativeBinomial(0.3, degree_corrected=flag)
    )
    for flag in (False, True)
}
GUIDED["by column"] = cc.BCC(
    2, 2, cc.families.ByColumn({0: "gaussian", 1: "poisson", 2: "bernoulli"})
)
IN_CI = ("RBC", "cavi"), ("categorical", "cavi-tied")


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(
            name,
            method,
            marks=pytest.mark.integration if (name, method) in IN_CI else pytest.mark.slow,
        )
        for name in GUIDED
        for method in ("cavi", "cavi-tied")
    ],
)
def test_the_guide_gives_the_reported_bound(name, method):
    assert (result := cc.testing.ascent(GUIDED[name], method, start="random")).ok, result


def test_the_check_fails_on_a_broken_kernel(double):
    class Broken(cavi.CoordinateAscent):
        def step(self, key, state, data, temperature):
            rows = state.rows._replace(counts=1.01 * state.rows.counts)
            return super().step(key, state._replace(rows=rows), data, temperature)

    with pytest.raises(AssertionError):
        check_elbo(
            cc.BCC(2, 3, "poisson"), small_matrix("poisson"), Broken(False, start=RandomStart())
        )


@pytest.mark.parametrize("temperature", [1.0, 3.0])
def test_tied_update_is_the_papers(temperature, double):
    x, kernel = small_matrix("bernoulli"), cavi.CoordinateAscent(True, start=RandomStart())
    problem, key = problem_for(x, FAMILIES["bernoulli"]), jax.random.key(0)
    state = kernel.init(key, problem)
    after, *_ = driver.advance(kernel, key, state, problem, 0, np.array([temperature]))

    beta = np.asarray(state.blocks.stats) + np.array([0.7, 2])
    log_p = digamma(beta) - digamma(beta.sum(-1, keepdims=True))
    one_hot = np.stack([x == 0, x == 1], -1)
    sizes = one_hot.sum((1, 2))[:, None]
    col_probs = state.cols.counts / one_hot.sum((0, 2))[:, None]
    evidence = np.einsum("uvs,vl,kls->uk", one_hot, col_probs, log_p) / sizes
    expected = softmax((digamma(0.4 + state.rows.counts) + evidence) / temperature, axis=1)
    np.testing.assert_allclose(after.rows.counts, sizes * expected, atol=1e-10)


@pytest.mark.parametrize("method", ["cavi", "cavi-tied"])
def test_public_trace_never_falls_with_empty_rows(method):
    x = small_matrix("categorical")
    x[3], x[:, 4] = np.nan, np.nan
    fit = quiet_fit(cc.BCC(2, 3), x, method, steps=140)
    assert fit.trace.shape == (140, 4)
    assert fit.trace.diff().min(axis=None) > -1e-8
    assert len(fit.warmup_trace) == (20 if method == "cavi-tied" else 0)
