"""ProfileCC's algebra against SciPy's, and its sampler against its NumPyro function."""

import numpy as np
import pytest
import scipy.stats
from helpers import quiet_fit, site_log_probs, survey

import coclust_ppl as cc
from coclust_ppl.inference.profile import gibbs, regrouping
from coclust_ppl.inference.profile.gaussian import Moments, Prior, Rows
from coclust_ppl.inference.profile.packing import Packing
from coclust_ppl.inference.profile.parameters import Parameters
from coclust_ppl.inference.structures.base import subset


def correlated(n=40, missing=0.0, seed=0):
    """Columns 0, 2 and 3 are one group, and 1 and 4 another."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))[:, [0, 1, 0, 0, 1]] * [1, 1, -1, 1, 1] + rng.normal(0, 0.4, (n, 5))
    return np.where(
        rng.random(x.shape) < missing, np.nan, x + 4 * (np.arange(n) % 2)[:, None] * [1, 1, 1, 0, 0]
    )


@pytest.mark.parametrize("n", [1, 5, 200])
def test_packing_keeps_every_group_whole_and_in_order(n):
    groups = np.random.default_rng(0).integers(n // 4 + 1, size=n)
    packing = Packing.of(groups)
    np.testing.assert_array_equal(packing.unpacked(packing.packed(np.arange(n))), np.arange(n))
    for g in np.flatnonzero(packing.is_real):
        own = packing.cols[packing.group == g]
        np.testing.assert_array_equal(own, np.flatnonzero(groups == groups[own[0]]))


def test_the_marginal_is_a_product_of_students_predictives():
    y, groups = correlated(6), np.array([0, 1, 0, 0, 1])
    shared, (strength, weight) = np.cov(y.T) * (groups[:, None] == groups), (4.0, 0.3)
    packing = Packing.of(groups)
    rows, at = Rows.of(packing, y, 0 * y), packing.cols[0]
    prior = Prior(shared[np.ix_(at, at)][None], strength, weight)
    found = prior.log_marginal(packing, Moments.of(rows, rows.values, np.zeros(6, int), 1))[0]
    for g, own in enumerate(([0, 2, 3], [1, 4])):
        mean, scale, exact = np.zeros(len(own)), strength * shared[np.ix_(own, own)], 0
        for n, x in enumerate(y[:, own]):
            k, freedom = weight + n, strength + 2 + n
            exact += scipy.stats.multivariate_t(
                mean, scale * (k + 1) / (k * freedom), freedom
            ).logpdf(x)
            mean, scale = (
                (k * mean + x) / (k + 1),
                scale + k / (k + 1) * np.outer(x - mean, x - mean),
            )
        assert found[g] == pytest.approx(exact)


def test_a_rows_gain_is_the_change_in_the_likelihood():
    fit = quiet_fit(cc.ProfileCC(), correlated())
    view, z = fit._target.objective.view(0, fit._levels.finest), np.arange(40) % 3
    gains, before = view.gains(z), view.log_likelihood(z)
    assert gains[0, 1] - gains[0, 0] == pytest.approx(
        view.log_likelihood(np.append(1, z[1:])) - before
    )
    merged = view.clusters(z).gains(np.array([0]), np.array([2]))[0]
    assert merged == pytest.approx(view.log_likelihood(z % 2) - before)


@pytest.mark.usefixtures("double")
def test_the_density_with_gaps_is_the_numpyro_functions():
    table = survey(40)[0].assign(skewed=np.exp(correlated()[:, 0]), twin=correlated()[:, 2])
    fit = quiet_fit(cc.ProfileCC(2), table.mask(np.random.default_rng(0).random(table.shape) < 0.2))
    draws = fit._draws
    sites, table = subset(draws.values, -1), draws.table
    logs = (
        Parameters.of(sites, table.columns).explain(table).logs[np.arange(40), sites["row_labels"]]
    )
    given = {name: x for name, x in sites.items() if name not in ("mean", "col_labels")}
    exact = site_log_probs(
        cc.models.profile, given, **draws.program.kwargs(fit._target.entries(), None)
    )
    assert logs.sum() + table.gaussian[2] == pytest.approx(exact["value"].sum())


def test_a_prediction_is_the_conditional_gaussians():
    x = correlated(200, 0.2)
    fit = quiet_fit(cc.ProfileCC(1), x, chains=1)
    draws, z = fit._posterior, fit._posterior.table.gaussian[0]
    parameters = Parameters.of(subset(draws.values, 0), draws.table.columns)
    (mean,), (root,), _ = parameters.by_cluster()
    at = np.argsort(parameters.layout.packing.cols[0])
    mean, covariance = mean[0, at], np.linalg.inv(root[0].T @ root[0])[np.ix_(at, at)]
    for i in range(10):
        predictive = next(draws._each(np.array([i]), np.array([0])))[0]
        seen = np.flatnonzero(~np.isnan(x[i]) & (np.arange(5) > 0))
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 0])
        assert predictive.loc.item() == pytest.approx(mean[0] + slopes @ (z[i, seen] - mean[seen]))
        assert predictive.sd.item() ** 2 == pytest.approx(
            covariance[0, 0] - slopes @ covariance[seen, 0]
        )


MIXED = cc.families.ByColumn(
    {0: "poisson", 1: cc.families.Categorical([0, 1, 2], ordered=False)}, "gaussian"
)


def geweke(model=None, shape=(8, 4), replicates=400):
    return cc.testing.geweke(
        model or cc.ProfileCC(2), "gibbs", shape, replicates=replicates, steps=4
    )


@pytest.mark.sampler
@pytest.mark.parametrize(
    "model", [cc.ProfileCC(2), cc.ProfileCC(family=MIXED, max_clusters=12)], ids=["real", "mixed"]
)
def test_joint_distribution(model):
    assert (result := geweke(model)).ok, result


@pytest.mark.sampler
@pytest.mark.parametrize("fault", ["groups", "shared"])
def test_it_fails_on_a_broken_move(fault, monkeypatch):
    if fault == "groups":
        real = regrouping._weight
        monkeypatch.setattr(regrouping, "_weight", lambda *args: real(*args) + len(args[3]))
    else:
        monkeypatch.setattr(gibbs, "SHARED_FREEDOM", 4.0)
    result = geweke()
    assert result.z_scores.abs().max() > result.threshold, result


@pytest.mark.slow
def test_it_agrees_with_generic_mcmc():
    x = correlated(12, 0.1)[:, :3]
    comparison = cc.compare(cc.ProfileCC(2), x, ["gibbs", "mcmc"], steps=2048, progress=False)
    first, second = (fit.predict_matrix().to_numpy() for fit in comparison.fits.values())
    np.testing.assert_allclose(first, second, atol=0.25)


def test_without_data_the_means_strength_has_its_truncated_prior(monkeypatch):
    # Geweke's test is too weak to see the bound, which cuts off only 6% of the prior.
    monkeypatch.setattr(gibbs, "_fit", lambda *_: np.zeros(1))
    rng, logs = np.random.default_rng(0), scipy.stats.truncnorm(-np.inf, np.log(10) / 1.5)
    starts = 0.1 * np.exp(1.5 * logs.rvs(4000, random_state=rng))
    moved = [gibbs._strengths(rng, None, Prior(None, 64.0, x), None).weight for x in starts]
    assert np.mean(moved != starts) > 0.5
    assert max(moved) <= 1
    assert scipy.stats.kstest(np.log(10 * np.array(moved)) / 1.5, logs.cdf).pvalue > 0.001
