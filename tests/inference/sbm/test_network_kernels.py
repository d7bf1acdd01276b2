"""The stochastic block model's search and sampler, against its NumPyro function."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import quiet_fit
from scipy.special import betaln

import coclust_ppl as cc
from coclust_ppl._zoo import sbm
from coclust_ppl.inference.sbm.gibbs import NetworkGibbs

FORMS = list(itertools.product([False, True], repeat=2))
CORRECTED = cc.families.Poisson(degree_corrected=True)


def network(directed, n=7, seed=0):
    rng, team = np.random.default_rng(seed), np.arange(n) % 2
    x = 1.0 * (rng.random((n, n)) < np.where(team[:, None] == team, 0.85, 0.15))
    x[0, 3] = np.nan
    return x if directed else np.triu(x) + np.triu(x, 1).T


def by_hand(x, z, directed, planted):
    """The Bernoulli marginal likelihood, pair by pair."""
    blocks = {}
    for i, j in itertools.permutations(range(len(z)), 2):
        if (directed or i < j) and not np.isnan(x[i, j]):
            ends = (z[i], z[j]) if directed else tuple(sorted((z[i], z[j])))
            blocks.setdefault(z[i] == z[j] if planted else ends, []).append(x[i, j])
    return sum(betaln(1 + sum(own), 1 + len(own) - sum(own)) for own in blocks.values())


@pytest.mark.parametrize(("directed", "planted"), FORMS)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_search_has_the_exact_likelihood_and_gains(directed, planted, sparse):
    x, z = network(directed), np.array([0, 1, 2, 0, 1, 2, 0])
    model = cc.SBM(family="bernoulli", directed=directed, planted=planted)
    fit = quiet_fit(model, scipy.sparse.csr_array(x) if sparse else x)
    view, before = fit._target.objective.view(0, (z, z)), by_hand(x, z, directed, planted)
    assert view.log_likelihood(z) == pytest.approx(before)
    gains = view.gains(z)
    for k in (1, 2, 3):
        after = by_hand(x, np.append(k, z[1:]), directed, planted)
        assert gains[0, k] - gains[0, 0] == pytest.approx(after - before)
    merged = view.clusters(z).gains(np.array([0]), np.array([2]))[0]
    assert merged == pytest.approx(by_hand(x, z % 2, directed, planted) - before)
    assert (np.diff(fit.trace, axis=0) >= 0).all()


@pytest.mark.sampler
@pytest.mark.parametrize(
    ("directed", "planted", "method"), [(0, 0, "gibbs"), (1, 1, "gibbs"), (0, 0, "mcmc")]
)
def test_the_posterior_is_that_of_enumeration(directed, planted, method):
    x, model = (
        network(directed),
        cc.SBM(2, "bernoulli", directed=bool(directed), planted=bool(planted)),
    )
    every = np.array(list(itertools.product([0, 1], repeat=7)))
    logs = [by_hand(x, z, directed, planted) + betaln(1 + z.sum(), 8 - z.sum()) for z in every]
    exact = np.average(every[:, None] == every[..., None], 0, np.exp(logs))
    fit = quiet_fit(model, scipy.sparse.csr_array(x), method, steps=2048)
    np.testing.assert_allclose(fit.coassignment(), exact, atol=0.05)


MODELS = {
    "undirected": cc.SBM(family="bernoulli", max_clusters=20),
    "directed": cc.SBM(3, CORRECTED, directed=True),
    "planted": cc.SBM(3, "gaussian", planted=True),
}


def geweke(model):
    return cc.testing.geweke(model, "gibbs", (20, 20), replicates=200, steps=1, missing=0.8)


@pytest.mark.sampler
@pytest.mark.parametrize("name", MODELS)
def test_joint_distribution(name):
    assert (result := geweke(MODELS[name])).ok, result


@pytest.mark.sampler
def test_it_fails_on_a_kernel_that_counts_links_twice(monkeypatch):
    class Twice(NetworkGibbs):
        def prepare(self, entries, family):
            data = super().prepare(entries, family)
            links = data.value.links
            data.value = data.value._replace(links=links._replace(stats=2 * links.stats))
            return data

    monkeypatch.setattr(sbm, "NetworkGibbs", Twice)
    result = geweke(MODELS["undirected"])
    assert result.z_scores.abs().max() > result.threshold, result
