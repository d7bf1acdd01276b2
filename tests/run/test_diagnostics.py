"""What `diagnose` and the warnings say, on chains whose behaviour is known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit, square
from own import two_groups

import coclust_ppl as cc
from coclust_ppl.kernels import Info, Kernel

GROUPS = np.arange(24) % 2
X = np.random.default_rng(0).normal(np.where(GROUPS, 1.5, -1.5)[:, None], 1, (24, 6))
SQUARE = square()


@dataclass
class Scripted(Kernel):
    """Independent draws, except that each chain keeps its own labels for the first rows."""

    frozen: int = 0
    gap: float = 1.5
    jit = False

    def init(self, key, data):
        z = GROUPS.copy()
        z[: self.frozen] = jax.random.bernoulli(key, shape=(self.frozen,))
        return {"z": z, "mean": np.zeros(2)}

    def step(self, key, state, data, temperature):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return state | {"mean": rng.normal([-self.gap, self.gap], 0.1)}, Info(rng.normal())


def scripted(**settings):
    return cc.CustomModel(two_groups, row_clusters="z", kernels={"gibbs": Scripted(**settings)})


def answers(diagnosis):
    return diagnosis.ok, diagnosis.predictions_ok, diagnosis.clusters_ok


def test_independent_draws_pass_with_the_error_of_their_number():
    fit = scripted().fit(X, warmup=0, progress=False)
    assert answers(fit.diagnose()) == (True, True, True)
    assert fit.diagnose().prediction_error == pytest.approx(1024**-0.5, rel=0.2)
    assert answers(fit.diagnose(min_ess=2000)) == (False, False, False)
    assert not fit.diagnose(max_rhat=1 + 1e-9).clusters_ok
    assert (fit.stability() == 1).all()
    pd.testing.assert_series_equal(fit.consensus(), fit.row_labels)
    for bad in ({"max_rhat": 1}, {"min_ess": 0}, {"min_ess": "400"}):
        with pytest.raises(cc.InputError, match=next(iter(bad))):
            fit.diagnose(**bad)
        with pytest.raises(cc.InputError, match=next(iter(bad))):
            scripted().fit(X, **bad)


@pytest.mark.parametrize(("gap", "predictions_ok"), [(1.5, False), (0, True)])
def test_stuck_chains_spoil_predictions_only_if_their_clusters_predict_differently(
    gap, predictions_ok
):
    with pytest.warns(cc.ConvergenceWarning, match=r"Monte Carlo error is \d") as caught:
        fit = scripted(frozen=8, gap=gap).fit(X, warmup=0, steps=128, progress=False)
    assert answers(fit.diagnose()) == (False, predictions_ok, False)
    assert ("Predictions are stable" in str(caught[0].message)) == predictions_ok
    assert "% of rows" in fit.diagnose().advice[-1]
    # Each chain alone is certain of every row.
    z = fit.to_arviz().posterior["z"].to_numpy()[:, 0]
    disputed, stability = (z != z[0]).any(0), fit.stability().to_numpy()
    assert stability[disputed].max() < min(0.9, stability[~disputed].min())
    assert cc.metrics.cluster_accuracy(GROUPS[8:], fit.row_labels[8:]) == 1


def test_stricter_thresholds_run_longer_and_are_remembered(tmp_path):
    model, options = scripted(), {"warmup": 0, "chains": 2, "min_ess": 700}
    fit = model.fit(X, progress=False, **options)
    assert (len(fit.trace), fit.diagnose().ok) == (512, True)
    quiet_fit(model, X, steps=256, **options).save(tmp_path / "fit")
    short = cc.load(tmp_path / "fit", model)
    assert not short.converged
    assert answers(short.diagnose()) == (False, False, False)
    # Laxer thresholds answer the two questions, but the fit's warning stands.
    assert answers(short.diagnose(min_ess=100)) == (False, True, True)
    pd.testing.assert_frame_equal(short.resume(progress=False).trace, fit.trace)


def test_stricter_thresholds_keep_enough_draws(monkeypatch):
    monkeypatch.setattr("coclust_ppl._run.sampling.NUMBERS_KEPT", 1)
    assert scripted().fit(X, warmup=0, chains=2, min_ess=400, progress=False).diagnose().ok


def test_the_warning_states_the_budget_and_what_to_do(monkeypatch):
    monkeypatch.setattr("coclust_ppl._zoo.own_methods.MOST_WORK", 1)
    with pytest.warns(cc.ConvergenceWarning, match="budget of 256 steps.*different modes"):
        scripted(frozen=8).fit(X, warmup=0, progress=False)


def test_a_collapsed_fit_is_not_ok_though_its_chains_agree():
    class Collapsed(Scripted):
        def init(self, key, data):
            return {"z": jnp.zeros(24, int), "mean": np.zeros(2)}

    model = cc.CustomModel(two_groups, row_clusters="z", kernels={"gibbs": Collapsed()})
    with pytest.warns(cc.CollapseWarning):
        fit = model.fit(X, warmup=0, progress=False)
    assert fit.converged
    assert answers(fit.diagnose()) == (False, True, False)


@pytest.mark.slow
def test_a_full_truncation_is_not_ok():
    data = cc.datasets.planted_blocks("gaussian", (30, 20), (3, 2))
    with pytest.warns(cc.CapacityWarning):
        diagnosis = quiet_fit(cc.DPCC(max_clusters=2), data).diagnose()
    assert not diagnosis.ok
    assert not diagnosis.clusters_ok
    assert "max_clusters=2" in repr(diagnosis)


@pytest.mark.slow
def test_restarts_that_disagree_do_not_warn_but_are_not_ok():
    fit = cc.BCC(2, 2).fit(SQUARE, "cavi-tied", chains=8, progress=False)
    assert fit.converged
    assert answers(fit.diagnose()) == (False, False, False)
    assert "restarts found the clusters" in repr(fit)
    assert fit.stability("row").max() < 0.9 < fit.stability("col").min()
    assert cc.metrics.cluster_accuracy(np.arange(18) % 2, fit.consensus("col")) == 1
    lone = cc.BCC(2, 2).fit(SQUARE, "cavi-tied", chains=1, progress=False)
    assert not lone.diagnose().clusters_ok


@pytest.mark.parametrize(
    "model", [cc.DPCC(), pytest.param(cc.BCC(3, 3), marks=pytest.mark.slow)], ids=repr
)
def test_a_consensus_survives_saving_extending_and_resuming(model, tmp_path):
    x = np.random.default_rng(1).normal(np.outer(np.arange(30) % 3, np.arange(16) % 2), 0.8)
    x[4] = np.nan
    fit = quiet_fit(model, x, "gibbs", warmup=8, steps=24)
    seen = np.arange(30) != 4
    np.testing.assert_array_equal(fit.row_labels[seen], fit._posterior.consensus[0][seen])
    pd.testing.assert_series_equal(fit.consensus(), fit.row_labels)
    assert fit.block_params["mean"].shape == (
        fit.row_memberships.shape[1],
        fit.col_memberships.shape[1],
    )

    fit.save(tmp_path / "fit")
    with pytest.warns(cc.ConvergenceWarning):
        resumed = quiet_fit(model, x, "gibbs", warmup=8, steps=10).resume(14, progress=False)
    for other in (cc.load(tmp_path / "fit"), resumed):
        pd.testing.assert_frame_equal(other.row_memberships, fit.row_memberships)
        pd.testing.assert_series_equal(other.stability("col"), fit.stability("col"))

    extended = fit.extend(pd.DataFrame([x[2], x[2]], [4, 30]))
    old = fit.row_labels.index[seen]
    np.testing.assert_array_equal(extended.row_labels[old], fit.row_labels[old])
    pd.testing.assert_frame_equal(extended.block_params["mean"], fit.block_params["mean"])
    assert extended.row_labels[[4, 30]].tolist() == [fit.row_labels[2]] * 2
    assert extended.stability().between(0, 1).all()
