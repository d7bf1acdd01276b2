"""The reversible-jump sampler against the Mondrian's known laws and weighted prior draws."""

import dataclasses
import functools

import jax
import numba
import numpy as np
import pytest
from helpers import (
    chains_from,
    errors,
    problem_for,
    quiet_fit,
    site_log_probs,
    small_matrix,
)
from scipy.special import betaln, gammaln, softmax

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl._zoo import mpcc as zoo
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.statistics import Labelled
from coclust_ppl.inference.dpcc.ensemble import CellLabelCounts
from coclust_ppl.inference.mpcc import moves as jumps
from coclust_ppl.inference.mpcc import reallocate, sweep
from coclust_ppl.inference.mpcc.collapsed import CollapsedJump, Tries
from coclust_ppl.inference.mpcc.moves import Cuts
from coclust_ppl.inference.mpcc.rjmcmc import Data, ReversibleJump, State
from coclust_ppl.inference.mpcc.start import block_stats
from coclust_ppl.models._mpcc import MondrianProcess, block_at

TRUNCATION, BUDGET = 32, 1.2
# More rows than the room, so that only some of their gaps are open in a round.
X = np.full((60, 4), np.nan)
X[:4] = [[1, 1, 0, 0], [1, 1, 0, 0], [1, 1, 0, np.nan], [0, 0, 0, 0]]
POINTS = np.array([[0.1, 0.2], [0.3, 0.25], [0.15, 0.9], [0.8, 0.7], [0.95, 0.99]])
BASIC = "grow", "prune"
MOVES = [
    pytest.param(ReversibleJump.moves, id="all"),
    *(
        pytest.param((*BASIC, *extra), id=extra[0] if extra else "basic", marks=pytest.mark.slow)
        for extra in ((), ("flip",) * 4, ("slide",) * 4, ("shift",))
    ),
]
SPLITS = Tries(0, 0, 0, 6, 0)
TRIES = [
    pytest.param(Tries(6, 6, 6, 6, 6), id="collapsed-all"),
    pytest.param(SPLITS, id="collapsed-split", marks=pytest.mark.slow),
    *(
        pytest.param(SPLITS._replace(**{name: 30}), id=f"collapsed-{name}", marks=pytest.mark.slow)
        for name in ("cross", "rotate", "reflect", "relocate")
    ),
]
pytestmark = pytest.mark.usefixtures("double")


def located(partition, rows, cols):
    """The block of each point, for any leading axes of draws."""
    inside = True
    for axis, x in enumerate((rows, cols)):
        low, high = (partition[..., None, :, axis, side, 0] for side in (0, 1))
        inside = inside & (low <= x[..., None]) & (x[..., None] < high)
    assert (inside.sum(-1) == 1).all()
    return inside.argmax(-1)


def shape_of(partition):
    """The number of blocks, whether it is 1, and whether pairs of fixed points share a block."""
    count, k = (partition[..., 0, 1, 0] > 0).sum(-1)[..., None], located(partition, *POINTS.T)
    i, j = np.triu_indices(len(POINTS), 1)
    return np.concatenate([count, count == 1, k[..., i] == k[..., j]], -1)


def exact_shape():
    """Two points are together until a cut falls between them on either axis."""
    i, j = np.triu_indices(len(POINTS), 1)
    apart = np.abs(POINTS[i] - POINTS[j]).sum(1)
    return np.array([(1 + BUDGET) ** 2, np.exp(-2 * BUDGET), *np.exp(-BUDGET * apart)])


@functools.cache
def prior(n=40_000):
    keys = jax.random.split(jax.random.key(0), n)
    partition = np.asarray(
        jax.jit(lambda k: jax.lax.map(MondrianProcess(BUDGET, TRUNCATION).sample, k))(keys)
    )
    rows, cols = np.random.default_rng(0).random((2, n, 4))
    return {"partition": partition, "row_position": rows, "col_position": cols}


def cells(draws):
    """The blocks of the 4 x 4 cells that hold data."""
    rows, cols = np.indices((4, 4)).reshape(2, -1)
    return located(
        draws["partition"], draws["row_position"][..., rows], draws["col_position"][..., cols]
    )


def sampled(source, moves, n_stats, kind=ReversibleJump):
    if isinstance(moves, Tries):
        kernel = CollapsedJump(TRUNCATION, False, 4, moves, budget=BUDGET)
        data = kernel.prepare(source, None)
        return chains_from(kernel, kernel.init(jax.random.key(0), data), data, 400)
    if isinstance(source, cc.models.Bases):
        source = CellLabelCounts.of(source)
    positions = [np.linspace(0.1, 0.9, size) for size in source.shape]
    cuts, budget = Cuts.of(prior()["partition"][0]), np.float64(BUDGET)
    state = State(cuts, positions, np.zeros((TRUNCATION, n_stats)), budget)
    return chains_from(
        kind(TRUNCATION, False, None, moves, 16), state, Data(source, budget, None), 400
    )


def error_with_likelihood_off(moves, kind=ReversibleJump):
    problem = problem_for(X, cc.families.Bernoulli())
    blind = {
        name: side._replace(observed=side.observed & False)
        for name, side in zip(("by_row", "by_col"), problem.shards, strict=False)
    }
    draws = sampled(
        Labelled(problem._replace(shards=problem.shards._replace(**blind))), moves, 2, kind
    )
    # The first cut's time is exponential, at a rate of twice the budget.
    times = np.where(draws["partition"][..., 1] > 0, draws["partition"][..., 1], 1)
    early = errors(times.min((2, 3, 4)) < 0.3, 1 - np.exp(-0.6 * BUDGET))
    return max(errors(shape_of(draws["partition"]), exact_shape()).max(), early)


def error_against_weighted_prior(draws, log_weights):
    def measures(draws):
        k = cells(draws)
        return np.concatenate([shape_of(draws["partition"]), k[..., :1] == k[..., 1:]], -1)

    weights, values = softmax(log_weights), measures(prior())
    exact = weights @ values
    assert np.abs(exact - values.mean(0))[1:].max() > 0.15, "the data must matter"
    return errors(measures(draws), exact, np.sqrt(weights**2 @ (values - exact) ** 2)).max()


def test_the_numpyro_distribution_draws_mondrians():
    assert errors(shape_of(prior()["partition"]).reshape(40, 1000, -1), exact_shape()).max() < 4
    partition, points = prior()["partition"][:50], np.random.default_rng(0).random((2, 200))
    for n in (20, 200):
        found = jax.jit(jax.vmap(block_at, (0, None, None)))(partition, *points[:, :n])
        np.testing.assert_array_equal(found, located(partition, *points[:, :n]))


def test_the_density_is_the_recursive_one():
    """A cut across the rows at 0.4, then one across the columns of the larger part."""
    partition, (first, second) = np.zeros((4, 2, 2, 2)), (0.2, 0.7)
    partition[:3, ..., 0] = [[[0, 0.4], [0, 1]], [[0.4, 1], [0, 0.3]], [[0.4, 1], [0.3, 1]]]
    partition[0, 0, 1, 1] = partition[1:3, 0, 0, 1] = first
    partition[1, 1, 1, 1] = partition[2, 1, 0, 1] = second
    waits = 2 * first + 1.4 * (1 - first) + 1.6 * (second - first) + (0.9 + 1.3) * (1 - second)
    assert MondrianProcess(3.0, 4).log_prob(partition) == pytest.approx(2 * np.log(3) - 3 * waits)


@pytest.mark.parametrize("moves", MOVES + TRIES)
def test_with_the_likelihood_off_the_chain_returns_the_prior(moves):
    assert error_with_likelihood_off(moves) < 4.5


@pytest.mark.slow
def test_that_test_fails_on_a_wrong_jump_ratio(monkeypatch):
    def careless(*args):
        proposal = jumps.prune(*args)
        return proposal._replace(
            log_ratio=proposal.log_ratio - jax.numpy.log(args[0].removable.sum())
        )

    class Careless(ReversibleJump):
        """A class of its own, so that it is compiled afresh."""

    monkeypatch.setitem(jumps.MOVES, "prune", careless)
    assert error_with_likelihood_off(BASIC, Careless) > 4.5


@pytest.mark.slow
def test_it_fails_on_a_wrong_split_ratio(monkeypatch):
    right = reallocate._log_odds

    @numba.njit
    def careless(t, w, cut, side, n_below, n, n_blocks, budget):
        """It forgets that any block of a run proposes the same slice."""
        n_run = n_below if side else n - n_below
        return right(t, w, cut, side, n_below, n, n_blocks, budget) + np.log(n_run)

    monkeypatch.setattr(reallocate, "_log_odds", careless)
    for name in ("split", "merge"):
        monkeypatch.setattr(sweep, name, numba.njit(getattr(sweep, name), error_model="numpy"))
    monkeypatch.setattr(sweep, "sweep", numba.njit(sweep.sweep.py_func, error_model="numpy"))
    assert error_with_likelihood_off(SPLITS) > 4.5


@pytest.mark.parametrize("moves", MOVES + TRIES)
def test_with_it_on_the_chain_matches_weighted_prior_draws(moves):
    blocks = cells(prior())[..., None] == np.arange(TRUNCATION)
    ones, zeros = ((X[:4].ravel() == value).astype(float) @ blocks for value in (1, 0))
    draws = sampled(Labelled(problem_for(X, cc.families.Bernoulli())), moves, 2)
    assert error_against_weighted_prior(draws, betaln(1 + ones, 1 + zeros).sum(1)) < 4.5


def two_bases():
    """A grid and a Mondrian, weighted unequally."""
    grid = cc.models.Base(np.array([0, 0, 1, 1]), np.array([0, 0, 0, 1]), None, (2, 2, 0))
    tiles = dataclasses.replace(
        grid, cols=np.array([0, 0, 1, 1]), blocks=np.array([[0, 1], [2, 2]]), n_labels=(2, 2, 3)
    )
    return cc.models.Bases((grid, tiles), np.array([0.2, 0.1, 0.4]), (4, 4))


def label_evidence(bases, k):
    """From the array of every cell's labels, which the sampler never builds."""
    total, blocks = 0, (k[..., None] == np.arange(TRUNCATION)).mT.astype(float)
    for view in bases.views(blocks=True):
        labels = np.eye(view.n_labels)[np.broadcast_to(view.labels(), (4, 4)).ravel()]
        counts, n = 0.5 + bases.weights[view.by] * blocks @ labels, view.n_labels
        each = gammaln(counts).sum(-1) - gammaln(counts.sum(-1)) + gammaln(n / 2) - n * gammaln(0.5)
        total += each.sum(-1)
    return total


def test_votes_count_the_cells_labels():
    bases, votes = two_bases(), CellLabelCounts.of(two_bases())
    boxes = np.array([[[0, 3], [0, 1]], [[0, 3], [1, 4]], [[3, 4], [0, 4]]])
    found = jax.jit(
        lambda v: v.log_marginal(v.box_stats(v.summed([np.arange(4)] * 2, (4, 4)), boxes))
    )(votes)
    assert found.sum() == pytest.approx(label_evidence(bases, np.array([0, 1, 1, 1] * 3 + [2] * 4)))


@pytest.mark.sampler
@pytest.mark.parametrize(
    "moves", [ReversibleJump.moves, Tries(6, 6, 6, 6, 6)], ids=["jumps", "collapsed"]
)
def test_the_ensemble_matches_weighted_prior_draws(moves):
    """``geweke`` cannot draw bases that are rectangles, so this is the test of reading them."""
    bases = two_bases()
    evidence = label_evidence(bases, cells(prior()))
    assert error_against_weighted_prior(sampled(bases, moves, 32), evidence) < 4.5
    overweighted = dataclasses.replace(bases, weights=1.4 * bases.weights)
    assert error_against_weighted_prior(sampled(overweighted, moves, 32), evidence) > 4.5


@pytest.mark.slow
def test_generic_mcmc_returns_the_prior_where_one_entry_says_nothing():
    x = np.array([[1, np.nan], [np.nan, np.nan]])
    fit = quiet_fit(
        cc.MPCC("bernoulli", BUDGET, max_blocks=TRUNCATION), x, "mcmc", steps=256, warmup=0
    )
    # Every proposal's block is as good as any other's on average, so draws are nearly independent.
    counts = shape_of(fit._samples.draws.values["partition"])[:, 0]
    assert len(np.unique(counts)) > 5
    assert abs(counts.mean() - (1 + BUDGET) ** 2) < 4 * counts.std() / np.sqrt(len(counts))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cc.MPCC, cc.MPCCE])
def test_generic_mcmc_agrees(kind):
    model, options = kind(budget=1, max_blocks=32), {}
    if kind is cc.MPCCE:
        # Proposals from the prior cannot mix under stronger evidence.
        model = dataclasses.replace(model, cell_weight=0.25)
        options = {"bases": [([0, 0, 1, 1], [0, 0, 1, 1])] * 2}
    comparison = cc.compare(model, X[:4], ["rjmcmc", "mcmc"], steps=1500, progress=False, **options)
    table = comparison.table
    assert table.loc["mcmc", "distance"] < 3 * np.hypot(*table["mc_error"]) < 0.03


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(zoo, "MOST_CELLS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("tries", TRIES)
def test_joint_distribution_of_each_collapsed_move(tries, monkeypatch):
    monkeypatch.setattr(zoo, "CollapsedJump", functools.partial(CollapsedJump, tries=tries))
    model = cc.MPCC("poisson")
    result = cc.testing.geweke(model, "rjmcmc", (5, 4), replicates=500, steps=8, missing=0.2)
    assert result.ok, result


@pytest.mark.slow
@pytest.mark.parametrize("most_cells", [0, 100])
def test_log_joint_is_numpyros(most_cells, monkeypatch):
    monkeypatch.setattr(zoo, "MOST_CELLS", most_cells)
    x, model, key = (
        small_matrix("poisson", (4, 4)),
        cc.MPCC("poisson", max_blocks=32),
        jax.random.key(0),
    )
    kwargs, (sampler, data) = (
        model.numpyro_kwargs(x),
        model._sampler(model._dataset(as_parts(x, None))),
    )
    state, trace, *_ = driver.advance(sampler, key, sampler.init(key, data), data, 0, np.ones(4))
    sites = driver.draw(sampler, state, data)
    joint = sum(x.sum() for x in site_log_probs(cc.models.mpcc, sites, **kwargs).values())
    stats = block_stats(data[1], sites["partition"], state.inner.positions)
    given = site_log_probs(kwargs["family"].parameters, sites, stats)["rate"].sum()
    assert trace[-1] == pytest.approx(joint - given, abs=1e-7)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.slow
def test_the_dummy_state_compiles_the_steps_for_the_real_start():
    model = cc.MPCC()
    dataset = model._dataset(as_parts(small_matrix("gaussian"), None))
    kernel, data = model._sized(dataset)._sampler(dataset)
    real, dummy = kernel.init(jax.random.key(0), data), kernel._dummy_state(data)
    assert jax.tree.map(jax.typeof, dummy) == jax.tree.map(jax.typeof, real)
