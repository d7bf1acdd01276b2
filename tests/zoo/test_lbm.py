"""The latent block model, as users meet it."""

import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import FAMILIES, quiet_fit, small_matrix, survey
from jax.scipy.special import i0
from own import Exponential
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl._cli import main
from coclust_ppl._data.parts import as_parts

GRID = cc.datasets.planted_blocks("gaussian")
METHODS = ["gibbs", "cavi"]


@pytest.fixture(scope="module", params=METHODS)
def fit(request):
    return cc.LBM(4, 5).fit(GRID, request.param, progress=False)


def test_it_finds_the_grid(fit):
    assert adjusted_rand_score(GRID.truth["row_labels"], fit.row_labels) == 1
    assert adjusted_rand_score(GRID.truth["col_labels"], fit.col_labels) == 1
    np.testing.assert_allclose(np.sort(fit.blocks["mean"]), np.linspace(-2, 2, 20), atol=0.2)
    assert fit.diagnose().ok


def test_extend_and_save(fit, tmp_path):
    copies = GRID.to_frame().query("row < 10")
    extended = fit.extend(copies.assign(row=copies["row"] + 1000))
    np.testing.assert_array_equal(extended.row_labels[-10:], extended.row_labels[:10])
    extended.save(tmp_path / "fit")
    loaded = cc.load(tmp_path / "fit")
    assert loaded.model == cc.LBM(4, 5)
    assert loaded.predict(1003, 4) == pytest.approx(fit.predict(3, 4), abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_is_an_unbroken_one(method, tmp_path):
    def fitted(steps):
        return quiet_fit(cc.LBM(4, 5), GRID, method, chains=2, steps=steps)

    fitted(4).save(tmp_path / "fit")
    with warnings.catch_warnings(action="ignore", category=cc.ConvergenceWarning):
        resumed = cc.load(tmp_path / "fit").resume(4, progress=False)
    pd.testing.assert_frame_equal(resumed.trace, fitted(8).trace)


@pytest.mark.integration
@pytest.mark.parametrize("method", METHODS)
def test_mixed_types_with_gaps(method):
    table, groups = survey()
    gaps = np.random.default_rng(0).random(table.shape) < 0.1
    fit = quiet_fit(cc.LBM(2, 2), table.mask(gaps), method, chains=2, steps=32)
    assert adjusted_rand_score(groups, fit.row_labels) == 1
    hidden = gaps[:, 0]
    np.testing.assert_allclose(
        fit.impute()["height"][hidden], 1.6 + 0.3 * groups[hidden], atol=0.05
    )


@pytest.mark.integration
@pytest.mark.parametrize("method", METHODS)
def test_absent_zeros(method):
    x = scipy.sparse.csr_array(small_matrix("degree-corrected", (60, 90), missing=0))
    model = cc.LBM(2, 3, FAMILIES["degree-corrected"])
    absent, listed = (
        quiet_fit(model, data, method, chains=1, steps=32)
        for data in (cc.Matrix.from_sparse(x, "zero"), x.toarray())
    )
    assert adjusted_rand_score(np.arange(60) % 2, absent.row_labels) > 0.85
    assert absent.trace.max(axis=None) == pytest.approx(listed.trace.max(axis=None))


def test_the_command_line(tmp_path):
    GRID.to_frame().to_csv(tmp_path / "grid.csv", index=False)
    flags = ["--model", "lbm", "--clusters", "4", "5", "--out", str(tmp_path / "out")]
    assert not main(["fit", str(tmp_path / "grid.csv"), *flags])
    found = cc.load(next((tmp_path / "out").glob("*.coclust")))
    assert (found.model, found.row_labels.value_counts().tolist()) == (cc.LBM(4, 5), [20] * 4)


@dataclass(frozen=True)
class Bessel(Exponential):
    def log_marginal(self, stats):
        return super().log_marginal(stats) + 0 * jnp.log(i0(stats[..., 0] / 1e3))


def nearly_empty(size, n_entries):
    rng = np.random.default_rng(0)
    cells = np.divmod(rng.choice(size * size, n_entries, replace=False), size)
    x = scipy.sparse.coo_array((rng.normal(size=n_entries), cells), (size, size))
    return cc.Matrix.from_sparse(x, "missing")


@pytest.mark.parametrize(
    ("family", "data", "method"),
    [
        ("gaussian", np.random.default_rng(0).normal(size=(5000, 10)), "gibbs"),
        ("gaussian", np.random.default_rng(0).normal(size=(300, 200)), "cavi"),
        ("gaussian", nearly_empty(2000, 10_000), "gibbs"),
        ("gaussian", nearly_empty(50_000, 10_000), "cavi"),
        (Bessel(), np.ones((4, 3)), "cavi"),
    ],
)
def test_the_default_is_gibbs_where_a_sweep_is_cheap_as_for_dpcc(family, data, method):
    parts = as_parts(data, None)
    model, dataset = cc.LBM(2, 2, family)._bound(parts)
    assert model._default_method(dataset) == method
    sampler = cc.DPCC()._methods["gibbs"]._sampler(dataset)
    assert sampler == {"gibbs": "collapsed", "cavi": "blocked"}[method]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cc.LBM(0, 2), "n_row_clusters"),
        (lambda: cc.LBM(2, 2, concentration=-1), "concentration"),
        (lambda: cc.LBM(2, 2, concentration=None), "not learnt"),
        (lambda: cc.LBM(81, 2).fit(GRID), "more clusters than the matrix has rows"),
        (lambda: cc.LBM(2, 2).fit(GRID, "cavi", tolerance=0), "tolerance"),
        (lambda: cc.LBM(2, 2, Bessel()).fit(np.ones((4, 3)), "gibbs"), "Use method='cavi'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cc.InputError, match=message):
        call()
