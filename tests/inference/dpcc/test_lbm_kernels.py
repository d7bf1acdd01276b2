"""The latent block model's methods against sums over every labelling of a 5 x 4 matrix."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import errors, quiet_fit, site_log_probs
from scipy.special import entr, gammaln, logsumexp, softmax

import coclust_ppl as cc
from coclust_ppl._zoo import lbm
from coclust_ppl.inference.common.partition_priors import Finite
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.dpcc.cavi import BlockAscent
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs, State

NAN = np.nan
# The last row has no entries.
X = np.array([[8, 6, NAN, 1], [7, NAN, 0, 2], [NAN, 1, 0, NAN], [0, 3, NAN, 0], [NAN] * 4])
SIZES, CONCENTRATION = (3, 2), (0.6, 2.0)
MODEL = cc.LBM(*SIZES, cc.families.Poisson(alpha=1, beta=0.2), concentration=CONCENTRATION)
LABELS = [
    np.array([*itertools.product(range(k), repeat=n)]) for k, n in zip(SIZES, X.shape, strict=True)
]
ONE_HOT = [np.eye(k)[z] for k, z in zip(SIZES, LABELS, strict=True)]
MOVES = {
    "scans": {"proposals": 0},
    "allocated": {"scans": 0, "launched": 0.0},
    "launched": {"scans": 0, "launched": 1.0},
}
pytestmark = pytest.mark.usefixtures("double")


def log_labels(memberships, alpha):
    counts, k = alpha + memberships.sum(-2), memberships.shape[-1]
    prior = k * gammaln(alpha) - gammaln(k * alpha)
    return gammaln(counts).sum(-1) - gammaln(counts.sum(-1)) - prior


def posterior_blocks(rows, cols):
    """The Gamma shapes and rates, for each pair of these memberships."""
    sums = (np.einsum("aik,ij,bjl->abkl", rows, x, cols) for x in (np.nan_to_num(X), X == X))
    return [prior + x for prior, x in zip((1, 0.2), sums, strict=True)]


def log_values(rows, cols):
    shape, rate = posterior_blocks(rows, cols)
    each = gammaln(shape) - shape * np.log(rate) + np.log(0.2)
    return each.sum((2, 3)) - np.nansum(gammaln(X + 1))


def log_joint(rows, cols):
    labels = log_labels(rows, CONCENTRATION[0])[:, None] + log_labels(cols, CONCENTRATION[1])
    return labels + log_values(rows, cols)


def together(z):
    return z[..., None] == z[..., None, :]


def worst_error(rows, cols, measure):
    """For labels by chain and draw."""
    weights = softmax(log_joint(*ONE_HOT))
    exact = [np.tensordot(weights.sum(1 - a), measure(LABELS[a]), 1) for a in (0, 1)]
    return max(errors(measure(z), x).max() for z, x in zip((rows, cols), exact, strict=True))


def prepared(kernel):
    kwargs = MODEL.numpyro_kwargs(X)
    return kernel.prepare(kwargs["entries"], kwargs["family"])


def test_a_fit_matches_enumeration():
    fit = quiet_fit(MODEL, X, chains=16, steps=256)
    rows, cols = (
        fit._samples.draws.values[f"{x}_labels"].reshape(16, 256, -1) for x in ("row", "col")
    )
    assert worst_error(rows, cols, together) < 4.5
    means = np.einsum(
        "aik,abkl,bjl->abij", ONE_HOT[0], np.divide(*posterior_blocks(*ONE_HOT)), ONE_HOT[1]
    )
    found = fit._posterior.means(*np.indices(X.shape).reshape(2, -1)).T.reshape(16, 256, *X.shape)
    assert errors(found, np.tensordot(softmax(log_joint(*ONE_HOT)), means)).max() < 4.5


@pytest.mark.parametrize("moves", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize("assumed", [CONCENTRATION, (1.2, 2.0)], ids=["right", "wrong"])
def test_each_move_matches_enumeration_and_favours_no_numbering(moves, assumed):
    kernel = CollapsedGibbs(Finite(SIZES, assumed), 2, **moves)
    data, state = prepared(kernel), State.of([[0] * 5, [0] * 4], kernel.prior.alphas)
    draws = []
    for key in np.arange(2 * 16 * 250, dtype="uint32").reshape(-1, 2):
        state, _ = kernel.step(key, state, data, 1.0)
        draws.append(state.labels)
    rows, cols = (np.reshape(z, (16, 250, -1)) for z in zip(*draws, strict=True))
    assert (worst_error(rows, cols, together) < 4.5) == (assumed == CONCENTRATION)
    assert worst_error(rows, cols, lambda z: z == 0) < 4.5


def test_the_samplers_objective_and_numpyros_density_are_that_log_joint():
    kernel, key = CollapsedGibbs(Finite(SIZES, CONCENTRATION)), jax.random.key(0)
    data = prepared(kernel)
    state, trace, *_ = driver.advance(kernel, key, kernel.init(key, data), data, 0, np.ones(3))
    memberships = [np.eye(k)[z][None] for k, z in zip(SIZES, state.labels, strict=True)]
    assert trace[-1] == pytest.approx(expected := log_joint(*memberships).item())

    # The density of all the sites, over that of the parameters given the labels.
    sites = jax.device_get(driver.draw(kernel, state, data))
    joint = sum(
        x.sum() for x in site_log_probs(cc.models.lbm, sites, **MODEL.numpyro_kwargs(X)).values()
    )
    shape, rate = posterior_blocks(*memberships)
    given = scipy.stats.gamma.logpdf(sites["rate"], shape, scale=1 / rate).sum()
    for axis, alpha, z in zip(("row", "col"), CONCENTRATION, memberships, strict=True):
        given += scipy.stats.dirichlet.logpdf(sites[f"{axis}_weights"], alpha + z[0].sum(0))
    assert joint - given == pytest.approx(expected)


def test_the_elbo_is_of_the_same_density_and_never_falls():
    kernel, rng = (
        BlockAscent(concentration=CONCENTRATION, n_clusters=SIZES),
        np.random.default_rng(0),
    )
    data = prepared(kernel)
    first = {"row_probs": rng.dirichlet(np.ones(3), 5), "col_probs": rng.dirichlet(np.ones(2), 4)}
    state, trace, *_ = driver.advance(
        kernel, jax.random.key(0), kernel.from_sites(first, data), data, 0, np.ones(60)
    )

    def elbo(rows, cols):
        """The empty row's label is summed out."""
        labels = log_labels(rows[:4], CONCENTRATION[0]) + log_labels(cols, CONCENTRATION[1])
        return (
            labels
            + log_values(rows[None], cols[None]).item()
            + entr(rows[:4]).sum()
            + entr(cols).sum()
        )

    rows, cols = map(np.asarray, state[:2])
    assert trace[-1] == pytest.approx(elbo(rows, cols))
    assert np.diff(trace).min() > -1e-9
    assert trace[0] + 1 < trace[-1] < logsumexp(log_joint(*ONE_HOT))
    # It has reached a maximum of that very function.
    for _ in range(50):
        near = [softmax(np.log(x) + rng.normal(0, 0.01, x.shape), 1) for x in (rows, cols)]
        assert elbo(*near) < trace[-1] + 1e-9

    draws = kernel.sample(jax.random.key(0), state, data, 4000)
    weights = (CONCENTRATION[0] + rows[:4].sum(0)) / (3 * CONCENTRATION[0] + 4)
    shares, (shape, rate) = (
        np.eye(3)[draws["row_labels"]].mean(0),
        posterior_blocks(rows[None], cols[None]),
    )
    np.testing.assert_allclose(shares[:4], rows[:4], atol=2 / 4000)
    for found, exact in [
        (np.eye(3)[draws["row_labels"][:, 4]], weights),
        (draws["row_weights"], weights),
        (draws["rate"], (shape / rate)[0, 0]),
    ]:
        assert errors(found.reshape(40, 100, *exact.shape), exact).max() < 4.5


@pytest.mark.sampler
def test_the_ascent_passes_its_check_and_a_wrong_prior_does_not(monkeypatch):
    def check():
        # So few cells are observed that some rows have none.
        return cc.testing.ascent(MODEL, "cavi", (8, 4), replicates=2, draws=1000, missing=0.7)

    @dataclass(frozen=True, kw_only=True)
    class Flat(BlockAscent):
        def step(self, *args):
            return BlockAscent(n_clusters=self.n_clusters).step(*args)

    assert (result := check()).ok, result
    monkeypatch.setattr(lbm, "BlockAscent", Flat)
    assert not check().ok
