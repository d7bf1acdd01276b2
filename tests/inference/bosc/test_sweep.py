"""The sweep for overlapping blocks against enumeration and the NumPyro model."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import (
    FAMILIES,
    broken,
    chains_from,
    errors,
    overconfident,
    prior_draws,
    quick,
    site_log_probs,
    small_matrix,
)
from numpyro.infer.util import log_density
from scipy.special import softmax

import coclust_ppl as cc
from coclust_ppl.inference.bosc import segments
from coclust_ppl.inference.bosc.sweep import Field, Sweep
from coclust_ppl.inference.core import driver
from coclust_ppl.models._bosc import rate_priors
from coclust_ppl.models.families.poisson import ConwayMaxwellPoisson

NAMES = ["gaussian", "bernoulli", "categorical", "poisson"]
SHAPE = 3, 3
pytestmark = pytest.mark.usefixtures("double")


class Case:
    """Two blocks on a tiny matrix, with sites drawn from the prior."""

    def __init__(self, name, buffet=False):
        model = cc.BOSC(None if buffet else 2, FAMILIES[name], max_blocks=2)
        self.kwargs = model.numpyro_kwargs(small_matrix(name, SHAPE, missing=0.1))
        self.entries, self.family = self.kwargs["entries"], self.kwargs["family"]
        self.priors = rate_priors(2, buffet)

    def draws(self, n):
        blank = dataclasses.replace(self.entries, values=None)
        return prior_draws(cc.models.bosc, self.kwargs | {"entries": blank}, n)

    def place(self, sites):
        cells = [np.asarray(x) for x in (self.entries.rows, self.entries.cols)]
        data = Field.of([*cells, np.float64(sites["value"])], SHAPE, self.family, self.priors)
        return Sweep().from_sites(sites, data), data

    def observing(self, sites):
        entries = dataclasses.replace(self.entries, values=np.float64(sites["value"]))
        return self.kwargs | {"entries": entries}


def test_overlaps_are_normalised_products():
    x = np.linspace(-12, 12, 4001)
    family = cc.families.Gaussian(0.5, 2, resolution=0)
    params = {"standard_mean": np.array([-1, 0.7]), "relative_precision": np.array([0.3, 1.1])}
    product = np.exp(family.distribution(params, 0).log_prob(x[:, None]).sum(1))
    found = np.exp(family.product(family.natural(params).sum(0), np.array(2)).log_prob(x))
    np.testing.assert_allclose(found, product / np.trapezoid(product, x), atol=1e-9)

    p = np.array([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
    found = FAMILIES["categorical"].product(np.log(p).sum(0), np.array(2)).probs
    np.testing.assert_allclose(found, p.prod(0) / p.prod(0).sum())


@pytest.mark.parametrize("rates", [[0.01, 0.2], [3.0], [2.0, 9.0, 4.0], [900.0, 1100.0]])
def test_a_product_of_poissons(rates):
    x = np.arange(2000.0)
    exact = softmax(scipy.stats.poisson.logpmf(x[:, None], rates).sum(1))
    distribution = ConwayMaxwellPoisson(np.log(rates).sum(), float(len(rates)))
    np.testing.assert_allclose(np.exp(distribution.log_prob(x)), exact, atol=1e-5 * exact.max())
    assert distribution.mean == pytest.approx(exact @ x, rel=1e-5)
    sd = np.sqrt(exact @ x**2 - (exact @ x) ** 2)
    assert abs(distribution.sample(jax.random.key(0), (10_000,)).mean() - exact @ x) < 4 * sd / 100


def marginal_errors(name, sweep):
    """Each bit's sampled probability less the exact one, in standard errors."""
    case = Case(name)
    sites = {name: x[2] for name, x in case.draws(3).items()}
    sites |= {"row_rate": np.array([0.4, 0.6]), "col_rate": np.array([0.7, 0.5])}
    bits = np.indices((2,) * 12).reshape(12, -1).T.reshape(-1, 2, 3, 2)

    def joint(z):
        values = sites | {"row_bits": z[0], "col_bits": z[1]}
        return log_density(cc.models.bosc, (), case.observing(sites), values)[0]

    exact = np.tensordot(softmax(jax.jit(jax.vmap(joint))(bits)), bits, 1)
    assert np.abs(exact - [[[0.4, 0.6]], [[0.7, 0.5]]]).max() > 0.1, "the data must matter"
    draws = chains_from(sweep, *case.place(sites), steps=512)
    return errors(np.stack([draws["row_bits"], draws["col_bits"]], 2), exact)


@pytest.mark.parametrize("name", quick(NAMES, "categorical"))
def test_with_parameters_fixed_marginals_match_enumeration(name):
    assert np.abs(marginal_errors(name, Sweep())).max() < 4.5


@dataclasses.dataclass(frozen=True)
class Overconfident(Sweep):
    def step(self, key, state, data, temperature):
        return super().step(key, state, data, 0.6)


@pytest.mark.slow
def test_enumeration_catches_a_wrong_kernel():
    assert np.abs(marginal_errors("categorical", Overconfident())).max() > 4.5


def geweke(name, buffet):
    model = cc.BOSC(None if buffet else 2, FAMILIES[name], max_blocks=2)
    replicates = 1000 if buffet else 3000
    return cc.testing.geweke(model, "gibbs", SHAPE, replicates=replicates, missing=0.12)


@pytest.mark.sampler
@pytest.mark.parametrize(
    ("name", "buffet"),
    [("gaussian", True), *(pytest.param(name, False, marks=pytest.mark.slow) for name in NAMES)],
)
def test_joint_distribution(name, buffet):
    assert (result := geweke(name, buffet)).ok, result


@pytest.mark.slow
def test_the_joint_distribution_test_fails_on_a_wrong_kernel(monkeypatch):
    broken(monkeypatch, "bosc", "Gibbs", overconfident)
    result = geweke("gaussian", True)
    assert result.z_scores.abs().max() > result.threshold


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_log_joint_is_numpyros(name):
    case, sweep = Case(name, buffet=True), Sweep(learn=True)
    sites = {name: x[0] for name, x in case.draws(1000).items()}
    state, data = case.place(sites)
    state, trace, *_ = driver.advance(sweep, jax.random.key(0), state, data, 0, np.ones(3))
    draw = jax.tree.map(np.float64, driver.draw(sweep, state, data))
    logs = site_log_probs(cc.models.bosc, draw, **case.observing(sites))
    expected = logs["value"].sum()
    for axis, (a, b) in zip(("row", "col"), case.priors, strict=True):
        n = draw[f"{axis}_bits"].sum(0)
        expected += logs[f"{axis}_bits"].sum() + logs[f"{axis}_rate"].sum()
        expected -= scipy.stats.beta.logpdf(draw[f"{axis}_rate"], a + n, b + 3 - n).sum()
    assert trace[-1] == pytest.approx(expected, abs=1e-6)


def test_a_pass_over_some_members_is_their_plain_sum():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70, 90)) * (rng.random((70, 90)) < 0.4)
    x[5] = 0
    rows, cols = np.nonzero(x)
    side, chosen = segments.Segments.of(rows, cols, x[rows, cols], 70), rng.random(70) < 0.8
    sums = jax.jit(
        lambda s: s.sum_by_other(chosen, lambda b: b.values[..., None], np.zeros((90, 1)))
    )
    np.testing.assert_allclose(sums(side)[:, 0], chosen @ x)
