"""The passes over the entries, against dense NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from helpers import FAMILIES, problem_for, small_matrix

import coclust_ppl as cc
from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.core.layout import Dense, Layout, padded_length, padded_size
from coclust_ppl.inference.core.statistics import UNCACHED
from coclust_ppl.models.families import special

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize(
    ("absent", "indexed"), [("missing", True), ("zero", True), ("zero", False)]
)
@pytest.mark.parametrize("name", ["rounded", "bernoulli", "poisson", "degree-corrected"])
def test_statistics_equal_numpys(name, absent, indexed):
    x = small_matrix(name)
    data = cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero") if absent == "zero" else x
    problem = problem_for(data, FAMILIES[name], list_zeros=not indexed, indexed=indexed)
    assert isinstance(problem.shards, Layout if indexed else Dense)
    family, effects, seen = problem.family, problem.effects, ~np.isnan(x)
    effect = family.combine(effects.row[:, None], effects.col)
    dense = seen[..., None] * family.statistics(np.nan_to_num(x), effect)
    rng = np.random.default_rng(0)
    left, right = rng.random((12, 2)), rng.random((9, 3))

    by_row, by_col = problem.item_statistics(0, right), problem.item_statistics(1, left)
    np.testing.assert_allclose(by_row, np.einsum("uvs,vl->usl", dense, right), atol=1e-10)
    np.testing.assert_allclose(by_col, np.einsum("uvs,uk->vsk", dense, left), atol=1e-10)
    np.testing.assert_array_equal(problem.rows.sizes, seen.sum(1))
    np.testing.assert_array_equal(problem.cols.sizes, seen.sum(0))
    assert problem.log_base == pytest.approx(family.log_base(np.nan_to_num(x), effect)[seen].sum())


def test_degree_correction_recovers_the_factors():
    rng = np.random.default_rng(0)
    row, col = rng.gamma(3, 1 / 3, 60), rng.gamma(3, 1 / 3, 50)
    x = rng.poisson(200 * np.outer(row, col)).astype(float)
    # Hiding the heavy columns from half of the rows would bias plain row means.
    x[:30, col > 1] = np.nan
    effects = problem_for(x, FAMILIES["degree-corrected"]).effects
    np.testing.assert_allclose(effects.row / effects.row.mean(), row / row.mean(), rtol=0.12)


@pytest.mark.parametrize("ceiling", [np.inf, 0.5])
def test_newton_finds_the_constrained_optimum(ceiling):
    log_total = np.log(np.random.default_rng(0).dirichlet([0.05, 0.3, 2.0], 200)).sum(0)

    def loss(alpha):
        log_beta = scipy.special.gammaln(alpha).sum() - scipy.special.gammaln(alpha.sum())
        return 200 * log_beta - alpha @ log_total - (np.log(alpha) - 2 * alpha).sum()

    alpha, losses = np.full(3, 0.5), []
    for _ in range(5):
        losses.append(loss(alpha))
        alpha = np.asarray(dirichlet.newton(alpha, log_total, np.float64(200), ceiling))
    best = scipy.optimize.minimize(loss, np.full(3, 0.3), bounds=[(1e-3, ceiling)] * 3, tol=1e-14)
    np.testing.assert_allclose(alpha, best.x, rtol=1e-3)
    assert np.diff(losses).max() <= 1e-9


def test_a_tall_matrixs_column_statistics_equal_numpys():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((40_000, 6)) < 0.3, rng.poisson(3, (40_000, 6)), np.nan)
    problem, weights = problem_for(x, FAMILIES["degree-corrected"]), rng.random((40_000, 15))
    assert weights.size > UNCACHED
    cells = problem.family.statistics(x, np.outer(*problem.effects))
    expected = np.einsum("uvs,uk->vsk", np.where(np.isnan(x)[..., None], 0, cells), weights)
    np.testing.assert_allclose(problem.item_statistics(1, weights), expected)


@pytest.mark.parametrize("run", [jax.jit, lambda f: f])
def test_special_functions_match_scipy(run):
    x, close = np.geomspace(1e-12, 1e18, 2000), np.testing.assert_allclose
    close(run(special.log_gamma)(x), scipy.special.gammaln(x), 1e-13, 1e-13)
    close(run(special.digamma)(x), scipy.special.digamma(x), 1e-12, 1e-13)
    close(run(special.trigamma)(x), scipy.special.polygamma(1, x), 1e-12)


@pytest.mark.parametrize("n", [0, 1, 1024, 1025, 16_385, 80_000, 10**7])
def test_padding_is_small_and_shared(n):
    assert n <= padded_length(n) <= max(1024, 2 * n if n <= 16_384 else 1.25 * n)
    assert padded_length(n) % 1024 == 0


def test_padded_sizes_are_small_and_stay_as_they_are():
    for n in [*range(1, 3000), 10**6 + 1]:
        assert n <= padded_size(n) == padded_size(padded_size(n)) <= max(n + 7, 1.5 * n)
