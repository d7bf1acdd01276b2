"""The greedy search against enumeration, the sampler's log joint, and the families in JAX."""

import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import FAMILIES, quiet_fit, small_matrix, survey
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl._run.target import Target
from coclust_ppl.inference.common.partition_priors import Finite, Restaurant
from coclust_ppl.inference.search import grid, moves
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.view import shared_labels

pytestmark = pytest.mark.usefixtures("double")


@dataclass(frozen=True)
class OwnPoisson(cc.families.Poisson):
    """A user's family, which only JAX can evaluate."""

    def log_marginal(self, stats):
        return super().log_marginal(jnp.asarray(stats))


SETTINGS = FAMILIES | {
    "negative binomial": cc.families.NegativeBinomial(degree_corrected=True),
    "own": OwnPoisson(degree_corrected=True),
    "mixed": "by-column",
}


def data_for(name, absent_zeros=False):
    if name == "mixed":
        return survey(24)[0].mask(np.random.default_rng(0).random((24, 7)) < 0.1)
    x = small_matrix(name if name in FAMILIES else "degree-corrected")
    return cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero") if absent_zeros else x


def target_of(model, data):
    model, dataset = model._bound(as_parts(data, None))
    return Target(model._declaration, dataset)


def partitions(n):
    for labels in itertools.product(*(range(i + 1) for i in range(n))):
        if all(z <= max(labels[:i], default=-1) + 1 for i, z in enumerate(labels)):
            yield np.array(labels)


def samplers_log_joint(target, prior, alphas, labels):
    """From every listed entry, by the functions that the samplers use."""
    entries, family = target.entries(), target.dataset.family
    labels = labels[0], shared_labels(labels[1], target.dataset.schema.types)
    x, effect = jnp.asarray(entries.values, float), jnp.asarray(entries.effect(family))
    stats = jnp.zeros((*prior.n_components, family.n_statistics))
    stats = stats.at[labels[0][entries.rows], labels[1][entries.cols]].add(
        family.statistics(x, effect)
    )
    sizes = [jnp.bincount(z, length=n) for z, n in zip(labels, prior.n_components, strict=True)]
    # By quadrature, an empty block's is not quite zero.
    fit = family.log_marginal(stats).sum(where=stats.any(-1)) + family.log_base(x, effect).sum()
    return float(fit + prior.log_prob(sizes, jnp.asarray(alphas)))


CASES = [(name, False) for name in SETTINGS]
CASES += [(name, True) for name in ("bernoulli", "degree-corrected", "negative binomial", "own")]


@pytest.mark.parametrize(("name", "absent_zeros"), CASES)
def test_its_log_joint_is_the_samplers_and_never_falls(name, absent_zeros):
    data = data_for(name, absent_zeros)
    fit = quiet_fit(cc.DPCC(SETTINGS[name]), data, "greedy", chains=2)
    assert (np.diff(fit.trace, axis=0) >= 0).all()
    labels, objective = fit._levels.finest, fit._target.objective
    pairs = zip(objective.priors, labels, objective.kinds, strict=True)
    alphas = [prior.opening(np.bincount(shared_labels(z, kinds))) for prior, z, kinds in pairs]
    exact = samplers_log_joint(fit._target, Restaurant(24, True), alphas, labels)
    assert fit.trace.max(axis=None) == pytest.approx(exact, abs=1e-7)
    for factor in (0.95, 1.05):
        other = samplers_log_joint(
            fit._target, Restaurant(24, True), np.multiply(alphas, factor), labels
        )
        assert other < exact


def test_so_is_that_of_a_finite_mixture():
    fit = quiet_fit(
        cc.LBM(3, 4, "gaussian", concentration=(0.5, 2)), data_for("gaussian"), "greedy"
    )
    prior = Finite((3, 4), (0.5, 2.0))
    exact = samplers_log_joint(fit._target, prior, prior.alphas, fit._levels.finest)
    assert fit.trace.max(axis=None) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_slopes_are_the_expected_natural_parameters(name):
    objective = target_of(cc.DPCC(SETTINGS[name]), data_for(name)).objective
    family, stats = objective.statistics.family, objective.block_stats(objective.together)
    wanted = family.family.expected_natural(jnp.asarray(stats))
    np.testing.assert_allclose(family.expected_natural(stats), wanted, rtol=1e-5, atol=1e-6)
    assert isinstance(InNumpy(family.family).log_marginal(stats), np.ndarray)


def misses(name):
    """In how many of ten tables the search falls short of the best of all partitions."""
    missed = 0
    for seed in range(10):
        x = small_matrix(name, (5, 4), 0.1, seed)
        fit = quiet_fit(cc.DPCC(FAMILIES[name], concentration=2.0), x, "greedy")
        objective = fit._target.objective
        views = [objective.view(0, (None, cols)) for cols in partitions(4)]
        priors = [objective.priors[1].log_prob(np.bincount(cols)) for cols in partitions(4)]
        best = max(
            v.log_joint(z) + p for v, p in zip(views, priors, strict=True) for z in partitions(5)
        )
        assert fit.trace.max(axis=None) <= best + 1e-9
        missed += fit.trace.max(axis=None) < best - 1e-9
    return missed


@pytest.mark.parametrize("name", ["gaussian", "bernoulli", "poisson"])
def test_it_finds_the_best_of_all_partitions(name):
    # It is a local search, so one table may defeat it.
    assert misses(name) <= 1


def test_that_fails_if_it_never_merges(monkeypatch):
    monkeypatch.setattr(moves, "merges", lambda view, z: iter(()))
    monkeypatch.setattr(grid.GridView, "gains", lambda self, z: None)
    assert misses("gaussian") > 1


@pytest.mark.parametrize("name", ["gaussian", "categorical", "mixed"])
def test_each_gain_is_the_change_in_the_likelihood(name):
    objective, rng = (
        target_of(cc.DPCC(SETTINGS[name]), data_for(name)).objective,
        np.random.default_rng(0),
    )
    view = objective.view(0, objective.start(rng))
    z = np.arange(len(view.ranks)) % 3
    gains, before = view.gains(z), view.log_likelihood(z)
    for k in (1, 2, 3):
        assert gains[0, k] - gains[0, 0] == pytest.approx(
            view.log_likelihood(np.append(k, z[1:])) - before
        )
    merged = view.clusters(z).gains(np.array([0]), np.array([2]))[0]
    assert merged == pytest.approx(view.log_likelihood(z % 2) - before)


def test_it_has_no_ceiling():
    rng, rows, cols = np.random.default_rng(0), np.arange(600) % 100, np.arange(180) % 60
    fit = cc.DPCC("gaussian").fit(
        rng.normal(3 * rng.normal(size=(100, 60))[rows][:, cols]), "greedy", progress=False
    )
    assert (
        adjusted_rand_score(rows, fit.row_labels) == adjusted_rand_score(cols, fit.col_labels) == 1
    )


def test_its_work_follows_the_stored_entries():
    links = scipy.sparse.random_array((50_000, 50_000), density=4e-6, rng=0).ceil()
    fit = cc.DPCC("bernoulli").fit(
        cc.Matrix.from_sparse(links, "zero"), "greedy", chains=1, progress=False
    )
    assert fit.block_params["mean"].to_numpy() == pytest.approx(4e-6, rel=0.01)
