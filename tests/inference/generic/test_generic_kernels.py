"""Generic inference on tiny tables, against sums over every labelling."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats

from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.generic.dependence import Problem
from coclust_ppl.inference.generic.gibbs import sweep
from coclust_ppl.inference.generic.mcmc import Mcmc
from coclust_ppl.inference.generic.svi import Svi, expected_logits
from coclust_ppl.models import Entries

pytestmark = pytest.mark.usefixtures("double")

PRIOR = np.array([0.3, 0.7])
BLOCKS = np.array([[-0.6, 0.4], [0.7, 0.0]])


def entries_at(cells):
    rows, cols = np.nonzero(cells)
    values = np.random.default_rng(0).normal(size=len(rows)) + rows % 2
    return Entries(rows, cols, values, cells.shape)


# One cell is missing. The network lists each pair once, and one node with itself.
TABLE = entries_at(np.arange(12).reshape(4, 3) != 5)
NETWORK = entries_at(np.triu(np.ones((5, 5), bool), 1) | (np.arange(25).reshape(5, 5) == 12))


def labels(name, size):
    with numpyro.plate(f"{name}s", size):
        return numpyro.sample(name, dist.Categorical(PRIOR))


def observe(entries, mean):
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(mean, 1), obs=entries.values)


def crossed(entries):
    z, w = labels("z", entries.shape[0]), labels("w", entries.shape[1])
    mean = numpyro.sample("mean", dist.Normal(BLOCKS, 1).to_event(2))
    observe(entries, mean[z[entries.rows], w[entries.cols]])


def sticky(entries):
    """Neighbouring rows tend to share a label."""
    z = labels("z", entries.shape[0])
    numpyro.factor("neighbours", 1.2 * (z[1:] == z[:-1]).sum())
    observe(entries, numpyro.sample("mean", dist.Normal(BLOCKS[0], 1))[z[entries.rows]])


def sized(entries):
    """A cluster's mean grows with its size."""
    z = labels("z", entries.shape[0])
    observe(entries, (jnp.bincount(z, length=2) * BLOCKS[0])[z[entries.rows]])


def network(entries):
    z = labels("z", entries.shape[0])
    free = numpyro.sample("free", dist.Normal(jnp.zeros(3), 1))
    observe(entries, free[np.array([[0, 1], [1, 2]])][z[entries.rows], z[entries.cols]])


def by_degree(entries):
    """A network whose entries differ when they are taken on their own."""
    z = labels("z", entries.shape[0])
    degree = jnp.bincount(entries.rows, length=entries.shape[0])[entries.rows]
    observe(entries, jnp.asarray(BLOCKS)[z[entries.rows], z[entries.cols]] * degree)


def bits(entries):
    """Two layers, with the items on the last axis, and values that do not start at 0."""
    z = numpyro.sample("z", dist.DiscreteUniform(1, 2).expand([2, entries.shape[0]]).to_event(2))
    observe(entries, (z[0] - 0.6 * z[0] * z[1])[entries.rows])


def bounded(entries):
    """A continuous site whose support follows the label, and so whose Jacobian does."""
    z = labels("z", entries.shape[0])
    observe(entries, numpyro.sample("level", dist.Uniform(0, 1 + 3 * z))[entries.rows])


def gaussian(entries, centre, design=None):
    """The evidence when standard normal parameters, picked by ``design``, add to ``centre``."""
    shared = 0 if design is None else np.equal.outer(design, design)
    return scipy.stats.multivariate_normal.logpdf(
        entries.values, centre, np.eye(len(entries)) + shared
    )


def log_prior(z):
    return np.log(PRIOR[z]).sum()


def exact_crossed(z, e=TABLE):
    i, j = z[:4][e.rows], z[4:][e.cols]
    return log_prior(z) + gaussian(e, BLOCKS[i, j], 2 * i + j)


def exact_sticky(z, e=TABLE, known=False):
    together = 1.2 * (np.diff(z) == 0).sum()
    return log_prior(z) + together + gaussian(e, BLOCKS[0, z[e.rows]], None if known else z[e.rows])


def exact_sized(z, e=TABLE):
    return log_prior(z) + gaussian(e, [(z == k).sum() * BLOCKS[0, k] for k in z[e.rows]])


def exact_network(z, e=NETWORK):
    return log_prior(z) + gaussian(e, np.zeros(len(e)), z[e.rows] + z[e.cols])


def exact_bits(z, e=TABLE):
    return gaussian(e, ((z[:4] + 1) * (1 - 0.6 * (z[4:] + 1)))[e.rows])


def exact_bounded(z, e=TABLE):
    levels = np.outer(1 + 3 * z, (np.arange(400) + 0.5) / 400)
    logs = scipy.stats.norm.logpdf(e.values[:, None], levels[e.rows])
    return log_prior(z) + sum(scipy.special.logsumexp(logs[e.rows == i].sum(0)) for i in range(4))


# The function, its entries, its labels' sites and number, and their exact log posterior.
CASES = {
    "crossed": (crossed, TABLE, ("z", "w"), 7, exact_crossed),
    "sticky": (sticky, TABLE, ("z",), 4, exact_sticky),
    "sized": (sized, TABLE, ("z",), 4, exact_sized),
    "network": (network, NETWORK, ("z",), 5, exact_network),
    "bits": (bits, TABLE, ("z",), 8, exact_bits),
    "bounded": (bounded, TABLE, ("z",), 4, exact_bounded),
}


def program(function):
    return Program(function, takes_family=False)


def enumerated(size, log_posterior):
    every = np.array(list(itertools.product(range(2), repeat=size)))
    logs = np.array([log_posterior(z) for z in every])
    return every, scipy.special.softmax(logs), scipy.special.logsumexp(logs)


def pairs(z):
    """Whether each label, and each two together, are 1."""
    i, j = np.triu_indices(z.shape[1])
    return z[:, i] * z[:, j]


@pytest.mark.sampler
@pytest.mark.parametrize("case", CASES)
def test_mcmc_matches_enumeration(case):
    function, entries, names, size, log_posterior = CASES[case]
    kernel, steps = Mcmc(program(function), names, 200), 40_000
    problem = kernel.prepare(entries, None)
    state, kept = kernel.from_sites({}, problem), list(range(201, steps + 201, 2))
    chain = driver.advance(kernel, jax.random.key(0), state, problem, 0, np.ones(steps + 200), kept)
    z = np.array([np.concatenate([x[name].ravel() for name in names]) for x in chain.draws])
    batches = pairs(z - z.min()).reshape(50, len(z) // 50, -1).mean(1)
    every, probs, _ = enumerated(size, log_posterior)
    error = batches.std(0, ddof=1) / np.sqrt(50) + 1 / len(z)
    assert error.max() < 0.02
    np.testing.assert_array_less(np.abs(batches.mean(0) - probs @ pairs(every)), 4.5 * error)


@pytest.mark.parametrize(
    ("function", "entries", "sides", "independent", "by_item"),
    [
        (crossed, TABLE, [(0,), (1,)], True, False),
        (bits, TABLE, [(0,)], True, False),
        (sticky, TABLE, [(0,)], False, True),
        (sized, TABLE, [()], False, False),
        (network, NETWORK, [(0, 1)], False, True),
        (by_degree, NETWORK, [(0, 1)], False, False),
    ],
)
def test_dependence_is_found(function, entries, sides, independent, by_item):
    found = Problem.of(program(function), entries, None).labels
    assert [x.sides for x in found] == sides
    assert {(x.independent, x.touching is not None) for x in found} == {(independent, by_item)}


def test_a_dependence_that_shows_only_in_places_is_found():
    def rarely(entries):
        z, level = labels("z", entries.shape[0]), numpyro.sample("level", dist.Normal())
        numpyro.factor("none_empty", jnp.where((level > 1) & (z == z[0]).all(), -5.0, 0))
        observe(entries, level * z[entries.rows])

    assert not Problem.of(program(rarely), entries_at(np.ones((60, 2))), None).labels[0].independent


@pytest.mark.sampler
@pytest.mark.parametrize(
    "missed",
    [{"term_axes": (("z", 0),)}, {"touching": np.array([[0, -1], [3, 4], [5, 6], [9, 0]])}],
    ids=["at once", "in turn"],
)
def test_a_sweep_keeps_the_posterior_even_if_the_check_is_wrong(missed):
    density, (found,), _ = Problem.of(program(sticky), TABLE, None)
    problem = Problem(density, (replace(found, **missed),))
    every, probs, _ = enumerated(4, lambda z: exact_sticky(z, known=True))
    before = np.random.default_rng(0).choice(every, 100_000, p=probs)

    def moved(key, z):
        point = {"z": z, "mean": jnp.asarray(BLOCKS[0])}
        return sweep(key, jax.device_put(problem), point, density.log_joint(point))[0]["z"]

    after = np.asarray(
        jax.jit(jax.vmap(moved))(jax.random.split(jax.random.key(0), 100_000), before)
    )
    assert (after != before).any(1).mean() > 0.02
    # The moves out of each labelling balance those into it.
    ends = [z[(after != before).any(1)] @ 2 ** np.arange(4) for z in (before, after)]
    out, into = (np.bincount(x, minlength=16) for x in ends)
    np.testing.assert_array_less(np.abs(out - into), 4 * np.sqrt(out + into + 1))


def test_the_labels_update_is_the_exact_mean_over_the_other_axis():
    rng, problem = np.random.default_rng(1), Problem.of(program(crossed), TABLE, None)
    mean, q = rng.normal(size=(2, 2)), [rng.dirichlet([1, 1], size) for size in TABLE.shape]
    logits = {"z": np.log(q[0])[None], "w": np.log(q[1])[None]}
    found = jax.jit(expected_logits)(problem, {"mean": mean}, logits)

    table = np.zeros((*TABLE.shape, 2, 2))
    table[TABLE.rows, TABLE.cols] = scipy.stats.norm.logpdf(TABLE.values[:, None, None], mean)
    for name, sums in (("z", "ijkl,jl->ik"), ("w", "ijkl,ik->jl")):
        wanted = np.log(PRIOR) + np.einsum(sums, table, q[name == "z"])
        np.testing.assert_allclose(found[name][0], scipy.special.log_softmax(wanted, 1))


def optimised(case):
    function, entries, names, *_ = CASES[case]
    kernel = Svi(program(function), names, 0.1)
    problem = kernel.prepare(entries, None)
    chain = driver.run(kernel, problem, Plan(6000, window=1000), 0, 1)[0][0]
    return kernel.to_sites(chain.state, problem), chain.trace[-2000:]


@pytest.mark.sampler
def test_svi_reaches_a_fixed_point_of_coordinate_ascent():
    sites, trace = optimised("crossed")
    q = [scipy.special.softmax(sites[f"{name}_logits"][0], 1) for name in "zw"]
    loc, scale = np.asarray(sites["mean_auto_loc"]), np.logaddexp(0, sites["mean_auto_scale"])
    shares = q[0][TABLE.rows, :, None] * q[1][TABLE.cols, None]
    precision = 1 + shares.sum(0)
    np.testing.assert_allclose(scale, precision**-0.5, rtol=0.1)
    wanted = (BLOCKS + np.tensordot(TABLE.values, shares, 1)) / precision
    np.testing.assert_allclose(loc, wanted, atol=0.1)

    logs = scipy.stats.norm.logpdf(TABLE.values[:, None, None], loc) - scale**2 / 2
    by_row = np.eye(4)[TABLE.rows].T @ np.einsum("ekl,el->ek", logs, q[1][TABLE.cols])
    np.testing.assert_allclose(q[0], scipy.special.softmax(np.log(PRIOR) + by_row, 1), atol=0.05)

    elbo = (shares * logs).sum() - scipy.special.rel_entr(np.vstack(q), PRIOR).sum()
    elbo -= (((loc - BLOCKS) ** 2 + scale**2 - 1) / 2 - np.log(scale)).sum()
    assert trace.mean() == pytest.approx(elbo, abs=0.25)
    assert elbo < enumerated(7, exact_crossed)[2]


@pytest.mark.sampler
def test_svi_reaches_a_fixed_point_when_labels_are_coupled():
    q = scipy.special.softmax(optimised("sized")[0]["z_logits"][0], 1)
    every, probs, _ = enumerated(4, exact_sized)
    weighted = q[np.arange(4), every].prod(1) * np.log(probs)
    wanted = [[weighted[every[:, i] == k].sum() / q[i, k] for k in range(2)] for i in range(4)]
    np.testing.assert_allclose(q, scipy.special.softmax(wanted, 1), atol=0.05)
