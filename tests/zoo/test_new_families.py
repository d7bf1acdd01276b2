"""The negative binomial and ByColumn under every kind of inference."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import quick

import coclust_ppl as cc
from coclust_ppl.families import ByColumn, NegativeBinomial
from coclust_ppl.models.families import negative_binomial

FAMILIES = {
    "negative binomial": NegativeBinomial(1.0),
    "corrected": NegativeBinomial(1.0, degree_corrected=True),
    "by column": ByColumn(
        {
            "a": "gaussian",
            "b": "bernoulli",
            "c": "gaussian",
            "d": "negative-binomial",
            "e": "ordered",
        }
    ),
}
SAMPLERS = {
    "plain": {"leapfrog_steps": 0},
    "hamiltonian": {},
    "collapsed": {"sampler": "collapsed"},
    "blocked": {"sampler": "blocked"},
}


def geweke(name, sampler):
    family, options = FAMILIES[name], SAMPLERS[sampler]
    model = cc.DPCC(family, max_clusters=12) if "sampler" in options else cc.BCC(2, 2, family)
    return cc.testing.geweke(model, "gibbs", (4, 5), steps=3, missing=0.1, **options)


@pytest.mark.sampler
@pytest.mark.parametrize("name", quick(FAMILIES, "negative binomial", "by column"))
@pytest.mark.parametrize("sampler", quick(SAMPLERS, "plain"))
def test_joint_distribution(name, sampler):
    assert (result := geweke(name, sampler)).ok, result


@pytest.fixture
def patched(monkeypatch):
    """JAX would go on running what it had traced before, and after, a patch."""
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.mark.slow
def test_joint_distribution_fails_rates_drawn_too_high(patched):
    draw = negative_binomial._RateDistribution.sample
    patched.setattr(
        negative_binomial._RateDistribution, "sample", lambda *x, **k: 1.3 * draw(*x, **k)
    )
    result = geweke("negative binomial", "plain")
    assert result.z_scores.abs().max() > result.threshold


@pytest.mark.slow
def test_joint_distribution_fails_one_type_drawn_from_its_prior(patched):
    draw = ByColumn.parameters
    patched.setattr(ByColumn, "parameters", lambda self, x: draw(self, x.at[..., :3].set(0)))
    result = geweke("by column", "plain")
    assert result.z_scores.abs().max() > result.threshold


def small_table(name, n_rows):
    rng, rows = np.random.default_rng(0), np.arange(n_rows) % 2
    if name != "by column":
        rates = np.array([[1, 12], [12, 4]])[np.ix_(rows, np.arange(8) % 2)]
        return rng.poisson(rates * rng.gamma(5, 0.2, rates.shape)), NegativeBinomial(
            0.2, degree_corrected=name == "corrected"
        )
    reals = {f"x{j}": 10**j * rng.normal(4 * rows) for j in range(3)}
    flags = {
        f"b{j}": np.where(rng.random(n_rows) < 0.1 + 0.8 * rows, "yes", "no") for j in range(3)
    }
    return pd.DataFrame(reals | flags), ByColumn()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coclust_ppl.CapacityWarning")
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", ["bcc", "dpcc"])
def test_hand_derived_and_generic_inference_agree(name, kind):
    x, family = small_table(name, 12)
    model = cc.BCC(2, 2, family, 0.5) if kind == "bcc" else cc.DPCC(family, 0.5, max_clusters=5)
    found = cc.compare(model, x, ["gibbs", "mcmc"], chains=2, steps=1024, progress=False)
    assert sorted(found.table["verdict"]) == ["agrees within Monte Carlo error", "reference"], found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coclust_ppl.ConvergenceWarning")
@pytest.mark.parametrize("name", ["corrected", "by column"])
@pytest.mark.parametrize("case", ["cavi", "gibbs", "svi", "DPCC", "DPCCE"])
def test_fits_are_saved_resumed_and_extended(name, case, tmp_path):
    x, family = small_table(name, 42)
    x, truth = pd.DataFrame(x), np.arange(42) % 2
    model = getattr(cc, case)(family) if case.isupper() else cc.BCC(2, 2, family)
    steps = 1000 if case == "svi" else 32
    call = {"method": None if case.isupper() else case, "chains": 2, "progress": False}
    fit = model.fit(x[:40], steps=steps, **call)
    fit.save(tmp_path / "fit")
    resumed = cc.load(tmp_path / "fit").resume(32, progress=False)
    whole = model.fit(x[:40], steps=steps + 32, **call)
    pd.testing.assert_frame_equal(resumed.predict_matrix(), whole.predict_matrix())
    assert cc.metrics.cluster_accuracy(truth, fit.extend(x[40:]).row_labels) > 0.9
