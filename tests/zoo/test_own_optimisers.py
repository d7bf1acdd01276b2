"""A user's coordinate ascent gets what ours get, and its mistakes are named."""

import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import quiet_fit
from own import MyCavi, two_groups
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import coclust_ppl as cc

GROUPS = np.arange(8) % 2
X = np.random.default_rng(0).normal(np.where(GROUPS, 1.5, -1.5)[:, None], 1, (8, 6))
MODEL = cc.CustomModel(two_groups, "z", kernels={"cavi": MyCavi()})


def log_evidence(x):
    designs = (np.eye(2)[np.repeat(z, 6)] for z in itertools.product((0, 1), repeat=8))
    logs = [multivariate_normal(cov=np.eye(48) + d @ d.T).logpdf(x.ravel()) for d in designs]
    return logsumexp(logs) - 8 * np.log(2)


def test_restarts_stop_at_the_evidence_of_one_numbering_and_are_aligned():
    fit = MODEL.fit(X, progress=False)
    assert fit.trace.iloc[-1].tolist() == pytest.approx([log_evidence(X) - np.log(2)] * 4, abs=0.01)
    assert cc.metrics.cluster_accuracy(GROUPS, fit.row_labels) == 1
    assert fit.diagnose().ok
    assert fit.predict(1, 0) == pytest.approx(X[1::2].sum() / 25, abs=0.03)
    assert np.ptp(np.sign(fit._posterior.values["mean"][:, 0])) == 0


def test_a_saved_run_resumes_as_an_unbroken_one(tmp_path):
    quiet_fit(MODEL, X, steps=2, chains=2).save(tmp_path / "fit")
    resumed = cc.load(tmp_path / "fit", MODEL).resume(10, progress=False)
    pd.testing.assert_frame_equal(resumed.trace, quiet_fit(MODEL, X, steps=12, chains=2).trace)


def test_ascent_passes_it_and_names_a_wrong_term_and_a_wrong_update():
    assert cc.testing.ascent(MODEL, "cavi").ok
    wrong_term = cc.testing.ascent(MODEL, "cavi", entropy=0.9)
    assert not wrong_term.ok
    assert "a term is wrong" in repr(wrong_term)
    wrong_update = cc.testing.ascent(MODEL, "cavi", overshoot=2.1)
    assert not wrong_update.ok
    assert wrong_update.table["agree"].all()
    assert "an update is wrong" in repr(wrong_update)


class Silent(MyCavi):
    def step(self, key, state, data, temperature):
        return state, cc.kernels.Info()


class Partial(MyCavi):
    def guide(self, state, entries):
        numpyro.sample("z", dist.Categorical(state["probs"]))


@pytest.mark.parametrize(
    ("kernel", "message"), [(Silent(), "must report its ELBO"), (Partial(), "the site 'mean'")]
)
def test_a_broken_contract_is_named(kernel, message):
    with pytest.raises(cc.InputError, match=message):
        cc.CustomModel(two_groups, "z", kernels={"cavi": kernel}).fit(X, progress=False)


def test_each_test_refuses_the_other_kind_of_method():
    with pytest.raises(cc.InputError, match="not coordinate ascent"):
        cc.testing.ascent(MODEL, "mcmc")
    with pytest.raises(cc.InputError, match="Use cc.testing.ascent"):
        cc.testing.geweke(MODEL, "cavi")


@pytest.mark.integration
def test_it_is_compared_with_svi():
    found = cc.compare(MODEL, X, ["cavi", "svi"], progress=False)
    assert found.table.loc["svi", "verdict"].startswith(("agrees", "close"))
    assert abs(found.parameters.loc["mean", "difference"]) < 0.05
    elbos = [fit.trace.iloc[-50:].to_numpy().mean() for fit in (found.fits["svi"],)]
    assert elbos == pytest.approx([found.fits["cavi"].trace.iloc[-1].max()], abs=0.3)
