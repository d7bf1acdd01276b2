"""The Dirichlet-process samplers against sums over every partition of a 4 x 4 matrix."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from helpers import (
    FAMILIES,
    errors,
    problem_for,
    quick,
    quiet_fit,
    site_log_probs,
    small_matrix,
)
from own import Exponential
from scipy.special import betaln, gammaln, logsumexp, softmax

import coclust_ppl as cc
from coclust_ppl.inference.common.partition_priors import Restaurant, sizes_of
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.statistics import Labelled
from coclust_ppl.inference.dpcc import collapsed, gibbs
from coclust_ppl.inference.dpcc.split_merge import split_merge
from coclust_ppl.models._dpcc import StickBreaking

NAN = np.nan
X = np.array([[8, 6, NAN, 1], [7, NAN, 0, 2], [NAN, 1, 0, NAN], [0, 3, NAN, 0]])
POISSON = cc.families.Poisson(alpha=1, beta=0.2)
BASES = [([0, 0, 1, 1], [0, 0, 0, 1]), ("aabb", "xyyz"), ([5, 5, 5, 7], [1, 1, 2, 2])]
BASES = [(list(rows), list(cols)) for rows, cols in BASES]
LABELS = np.array(
    [
        z
        for z in itertools.product(range(4), repeat=4)
        if all(z[i] <= max(z[:i], default=-1) + 1 for i in range(4))
    ]
)
ONE_HOT = np.eye(4)[LABELS]
TOGETHER = LABELS[:, :, None] == LABELS[:, None]
pytestmark = pytest.mark.usefixtures("double")


MOVES = {
    "scans": {"proposals": 0},
    "allocated": {"scans": 0, "launched": 0.0},
    "launched": {"scans": 0, "launched": 1.0},
}


def log_prior(alpha):
    """Of each partition. A learnt concentration is integrated out."""
    if alpha is None:
        grid = scipy.stats.gamma(2, scale=0.5).ppf((np.arange(2000) + 0.5) / 2000)
        return logsumexp([log_prior(a) for a in grid], 0) - np.log(len(grid))
    seating = gammaln(np.maximum(ONE_HOT.sum(1), 1)).sum(1)
    return (LABELS.max(1) + 1) * np.log(alpha) + seating + gammaln(alpha) - gammaln(alpha + 4)


def blocks():
    """For each pair of partitions, the log evidence and every cell's predictive mean."""
    shape, rate = (
        prior + np.einsum("aik,ij,bjl->abkl", ONE_HOT, x, ONE_HOT)
        for prior, x in ((1, np.nan_to_num(X)), (0.2, ~np.isnan(X)))
    )
    evidence = (gammaln(shape) - shape * np.log(rate) + np.log(0.2)).sum((2, 3))
    return evidence, np.einsum("aik,abkl,bjl->abij", ONE_HOT, shape / rate, ONE_HOT)


def label_evidence(axis):
    total = 0
    for base in BASES:
        codes = np.unique(base[axis], return_inverse=True)[1]
        counts = 0.5 + ONE_HOT.mT @ np.eye(codes.max() + 1)[codes]
        total += (gammaln(counts).sum(2) - gammaln(counts.sum(2))).sum(1)
    return total


def worst_error(values, log_weights):
    """Over pairs' chances of being together and cells' means, for draws by chain."""
    weights, worst = softmax(log_weights), 0
    rows, cols = values["row_labels"], values["col_labels"]
    for z, each in ((rows, weights.sum(1)), (cols, weights.sum(0))):
        exact = np.tensordot(each, TOGETHER, 1)
        assert np.abs(exact - np.tensordot(np.exp(log_prior(1)), TOGETHER, 1)).max() > 0.15
        worst = max(worst, errors(z[..., None] == z[..., None, :], exact).max())
    chain, draw = np.indices(rows.shape[:2])[..., None, None]
    means = values["mean"][chain, draw, rows[..., None], cols[..., None, :]]
    return max(worst, errors(means, np.tensordot(weights, blocks()[1])).max())


def fitted(model, method, steps, **options):
    fit = quiet_fit(model, X, method, chains=16, steps=steps, **options)
    return {name: x.reshape(16, -1, *x.shape[1:]) for name, x in fit._samples.draws.values.items()}


CASES = [
    pytest.param(None, "gibbs", marks=pytest.mark.sampler),
    pytest.param(0.7, "gibbs", marks=pytest.mark.slow),
    pytest.param(1.0, "mcmc", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(
    ("alpha", "method", "options"),
    [
        (None, "gibbs", {}),
        pytest.param(0.7, "gibbs", {}, marks=pytest.mark.slow),
        pytest.param(None, "gibbs", {"sampler": "blocked"}, marks=pytest.mark.slow),
        pytest.param(0.7, "gibbs", {"sampler": "blocked"}, marks=pytest.mark.slow),
        pytest.param(1.0, "mcmc", {}, marks=pytest.mark.slow),
    ],
)
def test_dpcc_matches_enumeration(alpha, method, options):
    values = fitted(cc.DPCC(POISSON, alpha, max_clusters=12), method, 256, **options)
    assert worst_error(values, blocks()[0] + log_prior(alpha)[:, None] + log_prior(alpha)) < 4.5


@pytest.mark.parametrize(("alpha", "method"), CASES)
def test_dpcce_matches_enumeration(alpha, method):
    values = fitted(
        cc.DPCCE(POISSON, alpha, max_clusters=12), method, 256, bases=BASES, predictive="paper"
    )
    rows, cols = (label_evidence(axis) + log_prior(alpha) for axis in (0, 1))
    assert worst_error(values, rows[:, None] + cols) < 4.5


def collapsed_error(family, x, evidence, alpha=0.7, **moves):
    """Of the pairs' chances of being together, under the collapsed sampler with these moves."""
    model, kernel = (
        cc.DPCC(family, 0.7),
        collapsed.CollapsedGibbs(Restaurant(6, False), 2, **moves),
    )
    kwargs = model.numpyro_kwargs(x)
    data, worst = kernel.prepare(kwargs["entries"], kwargs["family"]), 0
    state, words, labels = (
        collapsed.State.of([[0] * 4] * 2, [alpha] * 2),
        np.arange(2 * 16 * 400, dtype="uint32"),
        [],
    )
    for key in words.reshape(-1, 2):
        state, _ = kernel.step(key, state, data, 1.0)
        labels.append(state.labels)
    weights = softmax(evidence + log_prior(0.7)[:, None] + log_prior(0.7))
    for axis, z in enumerate(np.reshape(labels, (16, 400, 2, 4)).transpose(2, 0, 1, 3)):
        exact = np.tensordot(weights.sum(1 - axis), TOGETHER, 1)
        worst = max(worst, errors(z[..., None] == z[..., None, :], exact).max())
    return worst


@pytest.mark.parametrize("moves", MOVES.values(), ids=MOVES)
def test_each_collapsed_move_matches_enumeration(moves):
    assert collapsed_error(POISSON, X, blocks()[0], **moves) < 4.5
    ones, zeros = (
        np.einsum("aik,ij,bjl->abkl", ONE_HOT, 1.0 * x, ONE_HOT) for x in (X > 2, X <= 2)
    )
    evidence = (betaln(2 + ones, 0.7 + zeros) - betaln(2, 0.7)).sum((2, 3))
    binary = np.where(np.isnan(X), NAN, X > 2)
    assert collapsed_error(FAMILIES["bernoulli"], binary, evidence, **moves) < 4.5
    assert collapsed_error(FAMILIES["bernoulli"], binary, evidence, alpha=1.2, **moves) > 4.5


@pytest.mark.parametrize("name", quick([*FAMILIES, "own"], "gaussian"))
def test_the_collapsed_log_joint_is_the_blocked_samplers(name):
    x, key = small_matrix(name, (9, 7)), jax.random.key(0)
    kwargs = cc.DPCC(FAMILIES.get(name, Exponential())).numpyro_kwargs(x)
    kernel = collapsed.CollapsedGibbs(Restaurant(12, True))
    data = kernel.prepare(kwargs["entries"], kwargs["family"])
    state, trace, *_ = driver.advance(kernel, key, kernel.init(key, data), data, 0, np.ones(3))
    source, sizes = data[1], sizes_of(state.labels, (12, 12))
    fit = jax.jit(lambda s, z: s.log_marginal(s.grid_stats(z, (12, 12))).sum())(
        source, state.labels
    )
    expected = fit + source.log_base + kernel.prior.log_prob(sizes, state.alphas)
    assert trace[-1] == pytest.approx(float(expected), abs=1e-7)


@pytest.mark.parametrize("assumed", [0.7, 1.4], ids=["right", "wrong"])
def test_split_and_merge_alone_match_enumeration(assumed):
    stats, family = np.column_stack([np.ones(4), [0, 1, 6, 3.0]]), POISSON

    @jax.jit
    def run(keys, alpha):
        def step(z, key):
            z = split_merge(key, z, 6, alpha, stats, family.log_marginal)
            return z, z

        return jax.lax.map(lambda keys: jax.lax.scan(step, np.zeros(4, "int32"), keys)[1], keys)

    z = np.asarray(run(jax.random.split(jax.random.key(0), (16, 3000)), assumed))[:, 100:]
    weights = softmax(log_prior(0.7) + family.log_marginal(ONE_HOT.mT @ stats).sum(1))
    worst = errors(z[..., None] == z[..., None, :], np.tensordot(weights, TOGETHER, 1)).max()
    assert (worst < 4.5) == (assumed == 0.7)


def test_stick_breaking():
    v = np.array([0.3, 0.6, 0.1])
    left = np.append(1, np.cumprod(1 - v))
    expected = scipy.stats.beta.logpdf(v, 1, 2.5).sum() - np.log(left[:-1]).sum()
    assert StickBreaking(2.5, 4).log_prob(np.append(v, 1) * left) == pytest.approx(expected)
    weights = np.asarray(StickBreaking(2.5, 4).sample(jax.random.key(0), (2000,)))
    np.testing.assert_allclose(weights.sum(1), 1)
    share = weights[:, 1] / (1 - weights[:, 0])
    assert scipy.stats.kstest(share, scipy.stats.beta(1, 2.5).cdf).pvalue > 1e-3


def test_the_partitions_prior_sums_the_sticks_over_places():
    sizes = np.zeros((60 * 59, 60))
    for row, components in zip(sizes, itertools.permutations(range(60), 2), strict=True):
        row[list(components)] = 3, 1
    later = 4 - sizes.cumsum(1)
    one_axis = logsumexp((betaln(1 + sizes, 1.5 + later) - betaln(1, 1.5))[:, :-1].sum(1))
    found = Restaurant(60, False).log_prob(sizes[:2], np.full(2, 1.5))
    assert found == pytest.approx(2 * one_axis)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_log_joint_is_numpyros(name):
    x, sampler = small_matrix(name, (5, 4)), gibbs.DpGibbs(Restaurant(6, learn=True))
    kwargs = cc.DPCC(FAMILIES[name], max_clusters=6).numpyro_kwargs(x)
    data = gibbs.Data(Labelled(problem_for(x, kwargs["family"])), np.ones(2))
    state = gibbs.state_at(data, [np.zeros(n, "int32") for n in x.shape], data.alphas, 6)
    state, trace, *_ = driver.advance(sampler, jax.random.key(0), state, data, 0, np.ones(9))

    sites = driver.draw(sampler, state, data)
    logs = site_log_probs(cc.models.dpcc, sites, **kwargs)
    given = site_log_probs(kwargs["family"].parameters, sites, state.stats)
    expected = logs["value"].sum() + sum((logs[name] - x).sum() for name, x in given.items())
    expected += logs["row_concentration"] + logs["col_concentration"]
    expected += Restaurant(6, False).log_prob(sizes_of(state.labels, (6, 6)), state.alphas)
    assert trace[-1] == pytest.approx(float(expected), abs=1e-7)


@pytest.mark.parametrize("name", ["bernoulli", "degree-corrected"])
def test_absent_zeros_give_the_same_sums_as_listed_ones(name):
    x, rng = small_matrix(name, missing=0), np.random.default_rng(0)
    sparse = cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero")
    labels, natural = (
        [rng.integers(3, size=n, dtype="int32") for n in x.shape],
        rng.random((3, 2, 4)),
    )

    @jax.jit
    def sums(source):
        scores = source.scores(1, labels[0], natural)
        return source.grid_stats(labels, (3, 3)), source.item_stats(1, labels[0], 3), scores

    both = [sums(Labelled(problem_for(data, FAMILIES[name]))) for data in (x, sparse)]
    for listed, absent in zip(*both, strict=True):
        np.testing.assert_allclose(listed, absent, atol=1e-9)
