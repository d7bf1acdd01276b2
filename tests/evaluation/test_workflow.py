"""Calibration, comparison by site, the prior's groups and credible intervals, on exact answers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from helpers import quiet_fit, small_matrix
from own import MyGibbs, two_groups

import coclust_ppl as cc
from coclust_ppl._run.arviz import library

X = np.random.default_rng(0).normal(size=(6, 4))


def unused_scale(entries):
    """The values say nothing of ``scale``, so only a look at that site can show a fault in it."""
    numpyro.sample("scale", dist.Gamma(3, 1))
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(mean, 1), obs=entries.values)


@dataclass(frozen=True)
class LogWalk(cc.kernels.Kernel):
    """The mean exactly, and the scale by Metropolis steps on its log."""

    jacobian: bool = True
    width: float = 1.0

    def init(self, key, data):
        return {"scale": jnp.array(3.0), "mean": jnp.zeros(())}

    def step(self, key, state, data, temperature):
        u, n = jax.random.normal(key, (3,)), len(data) + 1
        pair = state["scale"] * jnp.exp(jnp.array([0, 1.2]) * u[0])
        logs = dist.Gamma(3, 1).log_prob(pair) + self.jacobian * jnp.log(pair)
        scale = pair[(jax.scipy.special.log_ndtr(u[1]) < logs[1] - logs[0]).astype(int)]
        mean = data.values.sum() / n + self.width * u[2] / n**0.5
        return {"scale": scale, "mean": mean}, cc.kernels.Info()


KERNELS = {"right": LogWalk(), "again": LogWalk(), "lacking": LogWalk(jacobian=False)}
MODEL = cc.CustomModel(unused_scale, kernels=KERNELS)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(X, steps=1024, progress=False)


def test_a_kernel_that_lacks_a_jacobian_disagrees_in_that_site():
    options = {"again": {"seed": 1, "warmup": 50}}
    found = cc.compare(MODEL, X, list(KERNELS), steps=1024, progress=False, options=options)
    assert found.table["verdict"].tolist()[1:] == ["agrees within Monte Carlo error", "disagrees"]
    assert len(found.fits["again"].warmup_trace) == 50
    wrong = found.parameters[~found.parameters["agrees"]]
    assert (wrong.index.tolist(), wrong["method"].tolist()) == (["scale"], ["lacking"])
    # Without the Jacobian the chain's target is Gamma(2, 1).
    assert wrong["difference"].item() == pytest.approx(-1, abs=4 * wrong["mc_error"].item())
    assert "the posterior of 'scale' differs" in found.verdict


def test_options_name_the_methods_that_are_compared():
    with pytest.raises(cc.InputError, match="A key of options must be one of 'right'"):
        cc.compare(MODEL, X, ["right"], options={"warmup": 5})


@pytest.mark.sampler
def test_calibration_passes_the_right_kernel_and_says_how_others_are_wrong():
    right = cc.testing.calibration(MODEL, "right", progress=False)
    assert right.ok
    assert right.ranks.shape == (100, 6)
    assert len(right.plot().axes) == 6
    plt.close("all")
    wrong = cc.testing.calibration(MODEL, "lacking", progress=False, width=0.5)
    assert not wrong.ok
    assert "scale is too low" in repr(wrong)
    assert "mean is too narrow" in repr(wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"), [(cc.BCC(2, 2, "bernoulli"), "gibbs"), (cc.DPCC("poisson"), "gibbs")]
)
def test_our_samplers_are_calibrated(model, method):
    found = cc.testing.calibration(model, method, progress=False)
    assert found.ok, found


class ReadsGapsAsZeros(MyGibbs):
    def prepare(self, entries, family):
        table = jnp.zeros(entries.shape).at[entries.rows, entries.cols].set(entries.values)
        rows, cols = jnp.indices(entries.shape).reshape(2, -1)
        return cc.models.Entries(rows, cols, table.ravel(), entries.shape)


@pytest.mark.sampler
def test_geweke_fails_a_kernel_that_reads_gaps_as_zeros():
    model = cc.CustomModel(two_groups, "z", kernels={"gibbs": ReadsGapsAsZeros()})
    assert not cc.testing.geweke(model, "gibbs").ok
    assert cc.testing.geweke(model, "gibbs", missing=0).ok


def test_a_cells_mean_has_its_exact_credible_interval(fit):
    exact = scipy.stats.norm(X.sum() / 25, 1 / 5).interval(0.8)
    found = fit.mean_interval(0, [1, 2], 0.8)
    np.testing.assert_allclose(found[["lower", "upper"]], [exact] * 2, atol=0.02)
    with pytest.raises(cc.InputError, match="level must lie"):
        fit.mean_interval(0, 0, 90)


@pytest.mark.parametrize(
    ("model", "method"),
    [(cc.BCC(2, 3, "poisson"), "cavi-tied"), (cc.DPCC("poisson"), "gibbs")],
    ids=["numbered", "learnt"],
)
def test_clear_blocks_have_their_conjugate_intervals(model, method):
    rows, cols = np.arange(12) % 2, np.arange(9) % 3
    x = np.random.default_rng(0).poisson(np.array([[2, 20, 60], [100, 8, 35]])[np.ix_(rows, cols)])
    fit = quiet_fit(model, x, method, chains=2, steps=256)
    table, prior = fit.block_intervals(0.8).loc["rate"], fit.family
    assert len(table) == 6
    for i, j in np.ndindex(2, 3):
        exact = scipy.stats.gamma(prior.alpha + x[i::2, j::3].sum(), scale=1 / (prior.beta + 18))
        found = table.loc[fit.row_labels[i], fit.col_labels[j]]
        np.testing.assert_allclose(
            found[["lower", "upper"]], exact.interval(0.8), atol=exact.std() / 3
        )
        cell = fit.mean_interval(i, j, 0.8)
        assert cell["lower"].item() < cell["mean"].item() < cell["upper"].item()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_priors_groups_are_exact_and_arviz_takes_them(fit):
    az, data = library(), fit.to_arviz(prior=True, log_likelihood=True)
    assert scipy.stats.kstest(data["prior"]["scale"][0], scipy.stats.gamma(3).cdf).pvalue > 0.001
    assert data["prior_predictive"]["value"].shape == (1, 500, 24)
    assert data["prior_predictive"]["value"].var() == pytest.approx(2, rel=0.15)
    exact = scipy.stats.gamma(3).logpdf(data["posterior"]["scale"])
    np.testing.assert_allclose(data["log_prior"]["scale"], exact)
    if az.__version__.startswith("0."):
        sensitivity = az.psens(data, var_names=["scale", "mean"])
        az.plot_ppc(data, group="prior", num_pp_samples=5)
    else:
        sensitivity = az.psense(data, var_names=["scale", "mean"])
        az.plot_ppc_dist(data, group="prior_predictive", num_samples=5)
    assert sensitivity["scale"] > 0.1 > sensitivity["mean"]
    plt.close("all")


@pytest.mark.integration
@pytest.mark.parametrize("model", [cc.BCC(2, 3), cc.DPCC(), cc.AdditiveCC(2, 2)], ids=repr)
def test_the_zoo_has_the_priors_groups(model):
    x = small_matrix("categorical")
    data = quiet_fit(model, x, "gibbs", chains=2, steps=16, warmup=8).to_arviz(prior=True)
    assert {*np.unique(data["prior_predictive"]["value"])} == {1, 2, 4}
    assert all(np.isfinite(each).all() for each in data["log_prior"].data_vars.values())
    assert {*data["log_prior"].data_vars} <= {*data["prior"].data_vars}
