import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import FAMILIES, dataset_for, small_matrix
from numpyro import handlers

import coclust_ppl as cc
from coclust_ppl._data.choice import POISSON
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.parts import as_parts
from coclust_ppl.families import Bernoulli, Categorical, Gaussian, Poisson, Profile
from coclust_ppl.models.families.gaussian import Residual

pytestmark = pytest.mark.usefixtures("double")


def bound_case(name):
    dataset = dataset_for(small_matrix(name), FAMILIES[name])
    family, x = dataset.family, jnp.asarray(dataset.cells("the test")[2][:6])
    effect = 1.7 if family.effects else 0.0
    return family, x, effect, family.statistics(x, effect).sum(0)


def draws(family, stats, n=100_000):
    return handlers.seed(family.parameters, 0)(jnp.broadcast_to(stats, (n, len(stats))))


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    error = samples.std(0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - expected) < 4.5 * error).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_exponential_form_is_the_numpyro_density(name):
    family, x, effect, stats = bound_case(name)
    params = handlers.seed(family.parameters, 0)(stats)
    ours = family.statistics(x, effect) @ family.natural(params) + family.log_base(x, effect)
    value = x.astype(int) if family.n_levels else x
    np.testing.assert_allclose(ours, family.distribution(params, effect).log_prob(value), 1e-10)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_closed_forms_match_monte_carlo(name):
    family, x, effect, stats = bound_case(name)
    params = draws(family, stats)
    assert_mean(family.natural(params), family.expected_natural(stats))
    values = family.distribution(params, effect).sample(jax.random.key(1))
    assert_mean(family.decode(np.asarray(values, float)), family.mean(stats, effect))

    pair = family.statistics(x[:2], effect).sum(0)
    prior = family.natural(draws(family, 0 * stats))
    assert_mean(np.exp(prior @ pair), np.exp(family.log_marginal(pair)))


@pytest.mark.parametrize("name", FAMILIES)
def test_predictive_is_normalised_and_has_the_stated_mean(name):
    family, _, effect, stats = bound_case(name)
    if isinstance(family, Gaussian):
        grid, step = np.linspace(-300, 400, 70_001, retstep=True)
    else:
        grid, step = np.arange(float(family.n_levels or 200)), 1
    mass = step * np.exp(family.log_predictive(stats, jnp.asarray(grid), effect))
    assert mass.sum() == pytest.approx(1, abs=1e-9)
    assert mass @ family.decode(grid) == pytest.approx(float(family.mean(stats, effect)), abs=1e-6)


def test_poisson_predictive_is_negative_binomial():
    x = jnp.arange(9.0)
    ours = Poisson(2, 3).log_predictive(jnp.array([4.0, 10.0]), x, 0.0)
    np.testing.assert_allclose(ours, scipy.stats.nbinom.logpmf(x, 12, 7 / 8))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1, 1, 0], Bernoulli),
        ([True, False, True, True], Bernoulli),
        ([-1, 1, 1, -1], Bernoulli),
        (["for", "against", "for", "for"], Bernoulli),
        (["a", "b", "c", "a"], Categorical),
        (np.random.default_rng(0).choice([1, 2, 3, 5], 400), Categorical),
        (np.random.default_rng(0).choice([0.5, 1.5, 4, 5], 400), Categorical),
        (np.sqrt([1, 2, 3, 4] * 10), Categorical),
        (np.random.default_rng(0).poisson(np.tile([0.5, 20], 200)), Poisson),
        ([0, 3, 40, 7], Poisson),
        ([-3, 3, 40, 7], Gaussian),
        ([0.31, 1.2, 2.9, 0.7], Gaussian),
        ([2.5] * 4, Gaussian),
        (1e12 + np.array([0, 5000, 9000, 200]), Gaussian),
    ],
)
def test_auto(values, expected):
    table = pd.DataFrame(np.reshape(values, (20 if len(values) == 400 else 2, -1)))
    assert type(Dataset.of(as_parts(table, None), "auto", [POISSON]).family) is expected


def test_resolution_follows_the_usual_step_and_never_exceeds_the_spread():
    ratings = np.append(np.tile([1, 2, 3, 4, 5, 6, 1], 20), [3.001, 3]).reshape(2, -1)
    assert dataset_for(ratings, "gaussian").family.resolution == 1
    rare = np.eye(100)
    assert dataset_for(rare, "gaussian").family.resolution == pytest.approx(rare.std())


def test_each_level_keeps_its_own_concentration():
    family = Categorical([4, 1, 2], concentration=[5, 1, 2])
    np.testing.assert_allclose(family.probabilities(np.zeros(3)), np.array([1, 2, 5]) / 8)


def test_profiles_merge():
    values = 1e9 + np.random.default_rng(0).integers(5, size=100)
    merged, whole = Profile.of(values[:30]).merge(Profile.of(values[30:])), Profile.of(values)
    np.testing.assert_allclose(merged[:6], whole[:6], rtol=1e-6)
    np.testing.assert_array_equal(merged.levels, whole.levels)
    assert Profile.of(np.array([4.0]), zeros=3)[:5] == (4, 1, 3, 0, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bernoulli(alpha=0), "alpha must be above zero"),
        (lambda: Bernoulli(levels=[1, 2, 3]), "two values"),
        (lambda: Categorical(levels=[1, 1]), "distinct"),
        (lambda: Categorical(levels=["a", "b"]), "pandas Categorical"),
        (lambda: Categorical(levels=5), "list of the possible values"),
        (lambda: Categorical(concentration=[1, 2]), "one for each of the given levels"),
        (lambda: Categorical([1, 2, 3], concentration=[1, 2]), "one for each of the given levels"),
        (lambda: Categorical([1, 2], concentration=[1, 0]), "above zero"),
        (lambda: Gaussian(scale=np.nan), "scale must be a finite number"),
        (lambda: Gaussian(noise_strength=2), "more than 2"),
        (lambda: Residual(coefficient=(1.0, 2.0)), "coefficient must be a finite number"),
        (lambda: Residual(doubt=np.nan), "doubt must be a finite number"),
        (lambda: Poisson(shift=0.5), "whole number"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(cc.InputError, match=message):
        make()
