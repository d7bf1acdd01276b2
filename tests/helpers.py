import importlib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy.optimize import linear_sum_assignment

import coclust_ppl as cc
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.parts import as_parts
from coclust_ppl.inference.common.effects import estimate_effects
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.statistics import Sharded, build_problem

FAMILIES = {
    "gaussian": cc.families.Gaussian(),
    "rounded": cc.families.Gaussian(resolution=1),
    "bernoulli": cc.families.Bernoulli(alpha=2, beta=0.7),
    "categorical": cc.families.Categorical(levels=[1, 2, 4]),
    "poisson": cc.families.Poisson(),
    "shifted": cc.families.Poisson(alpha=2, shift=1),
    "degree-corrected": cc.families.Poisson(degree_corrected=True),
}


def quick(cases, *always):
    """All the cases, of which only those named run without `make test-slow`."""
    return [pytest.param(case, marks=[] if case in always else pytest.mark.slow) for case in cases]


def small_matrix(name, shape=(12, 9), missing=0.2, seed=0):
    """Two by three blocks, with values that suit FAMILIES[name] and some cells missing."""
    rng = np.random.default_rng(seed)
    level = np.array([[0.1, 0.9, 0.5], [0.8, 0.2, 0.95]])[
        np.ix_(np.arange(shape[0]) % 2, np.arange(shape[1]) % 3)
    ]
    draws = {
        "rounded": lambda: np.rint(rng.normal(4 * level)),
        "bernoulli": lambda: rng.binomial(1, level),
        "categorical": lambda: 2 ** rng.binomial(2, level),
        "poisson": lambda: rng.poisson(6 * level),
        "shifted": lambda: 1 + rng.poisson(6 * level),
        "degree-corrected": lambda: rng.poisson(6 * level * rng.gamma(3, 1 / 3, (shape[0], 1))),
    }
    x = draws.get(name, lambda: rng.normal(50 + 10 * level, 2))().astype(float)
    x[rng.random(shape) < missing] = np.nan
    return x


def rated(shape=(60, 45)):
    """Three by three blocks under larger row and column biases, with noise 0.5; and row labels."""
    rng, (rows, cols) = np.random.default_rng(0), (np.arange(size) % 3 for size in shape)
    blocks = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])[np.ix_(rows, cols)]
    biases = rng.normal(0, 1.5, (shape[0], 1)) + rng.normal(0, 1.5, shape[1])
    return rng.normal(10 + biases + blocks, 0.5), rows


def dataset_for(data, family):
    return Dataset.of(as_parts(data, None), family)


def problem_for(data, family, n_clusters=(2, 3), concentration=0.4, list_zeros=False, indexed=True):
    dataset = dataset_for(data, family)
    shards = dataset.shards(as_parts(data, None), list_zeros, indexed)
    return build_problem(
        Sharded(shards, estimate_effects(shards, dataset.family, dataset.shape).means),
        dataset.family,
        tuple(np.full(k, concentration) for k in n_clusters),
    )


def quiet_fit(model, data, *args, **kwargs):
    """A fit for tests that are not about convergence or collapse."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.ConvergenceWarning)
        warnings.simplefilter("ignore", cc.CollapseWarning)
        return model.fit(data, *args, progress=False, **kwargs)


def chains_from(sampler, state, data, steps, chains=16):
    """Draws by chain and step, after a tenth as many steps again."""
    kept, runs = list(range(steps // 10 + 1, steps // 10 + steps + 1)), []
    for chain in range(chains):
        key, temperatures = jax.random.key(chain), np.ones(kept[-1])
        runs.append(driver.advance(sampler, key, state, data, 0, temperatures, kept).draws)
    return {name: np.array([[draw[name] for draw in run] for run in runs]) for name in runs[0][0]}


def errors(by_chain_and_draw, exact, exact_error=0.0):
    """How far the mean is from the exact one, in standard errors from the chains' spread."""
    means = np.mean(by_chain_and_draw, 1)
    error = np.hypot(means.std(0, ddof=1) / np.sqrt(len(means)), exact_error)
    return np.abs(means.mean(0) - exact) / (error + 1e-3)


def matching(true_labels, found_labels):
    """The found cluster that goes with each true one."""
    return linear_sum_assignment(-pd.crosstab(true_labels, np.asarray(found_labels)).to_numpy())[1]


def site_log_probs(function, values, *args, **kwargs):
    sites = handlers.trace(handlers.substitute(function, values)).get_trace(*args, **kwargs)
    return {
        name: np.asarray(site["fn"].log_prob(site["value"]))
        for name, site in sites.items()
        if site["type"] == "sample"
    }


def prior_draws(model, kwargs, n):
    def one(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(**kwargs)
        return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}

    return jax.device_get(
        jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), n))
    )


def broken(monkeypatch, model_module, name, step):
    """Have a model use a kernel whose step is ``step(real, key, state, data)``."""
    module = importlib.import_module(f"coclust_ppl._zoo.{model_module}")

    class Broken(getattr(module, name)):
        def step(self, key, state, data, temperature):
            return step(super().step, key, state, data)

    monkeypatch.setattr(module, name, Broken)


def overconfident(real, key, state, data):
    return real(key, state, data, 0.7)


def dense(matrix):
    """A Matrix of numbers as an array, with NaN for missing."""
    x = np.full(matrix.shape, np.nan)
    rows, cols, values = matrix._observed()
    x[rows, cols] = values
    return x


def planted_counts(depth, overdispersed, shape=(120, 80), seed=0):
    """3 x 4 blocks, times log-normal row and column factors of this sigma; and the row labels."""
    rng = np.random.default_rng(seed)
    rows, cols = np.arange(shape[0]) % 3, np.arange(shape[1]) % 4
    rates = rng.permutation(np.linspace(0.3, 3, 12)).reshape(3, 4)[np.ix_(rows, cols)]
    rates *= np.outer(*(rng.lognormal(0, depth, size) for size in shape))
    return rng.poisson(rates * (rng.gamma(2, 0.5, shape) if overdispersed else 1)), rows


def survey(n=90):
    """A table with a column of each type, and its rows' two groups."""
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    grades = np.clip(2 * group + rng.integers(-1, 2, n), 0, 2)
    columns = {
        "height": rng.normal(1.6 + 0.3 * group, 0.05),
        "income": rng.normal(60_000 - 30_000 * group, 5000),
        "visits": rng.poisson(0.5 + 3 * group),
        "smoker": rng.random(n) < 0.05 + 0.9 * group,
        "colour": np.where(group, "red", rng.choice(["blue", "green"], n, p=[0.8, 0.2])),
        "grade": pd.Categorical.from_codes(grades, ["low", "middle", "high"], ordered=True),
        "rating": rng.integers(1, 4, n) + 2 * group,
    }
    return pd.DataFrame(columns, [f"p{i}" for i in range(n)]), group


def square():
    """Four kinds of row at the corners of a square. Two splits in two are exactly as good."""
    rows = np.arange(20).reshape(5, 4)
    x = np.random.default_rng(0).normal(np.where(rows.reshape(-1, 1) % 4 < 2, 3, -3), 0.3, (20, 18))
    x[:, 1::2] = x[rows[:, [0, 2, 1, 3]].ravel(), ::2]
    return x
