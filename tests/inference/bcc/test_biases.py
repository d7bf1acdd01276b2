"""RBC's biases, drawn with its blocks, against exact Gaussian answers."""

import numpy as np
import pytest
import scipy.stats
from helpers import quiet_fit

import coclust_ppl as cc
from coclust_ppl.inference.bcc.biases import draw_biases


def test_the_variance_and_the_biases_have_their_exact_posterior():
    rng = np.random.default_rng(0)
    precisions, estimates = np.array([1.0, 4, 9, 2, 20]), np.array([0.8, -1, 0.3, 2, -0.4])
    sds = np.linspace(1e-3, 6, 4000)
    spreads = np.sqrt(sds[:, None] ** 2 + 1 / precisions)
    weights = scipy.stats.halfnorm.pdf(sds) * scipy.stats.norm(0, spreads).pdf(estimates).prod(1)
    kept = sds[:, None] ** 2 / spreads**2
    exact = np.average(np.column_stack([sds, kept * estimates]), 0, weights)

    variance, drawn = 1.0, []
    for _ in range(20_000):
        biases, variance = draw_biases(rng, variance, precisions, precisions * estimates)
        drawn.append([variance**0.5, *biases])
    np.testing.assert_allclose(np.mean(drawn, 0), exact, atol=0.03)


@pytest.mark.sampler
def test_with_one_block_the_intervals_are_a_mixed_models():
    rng = np.random.default_rng(0)
    x = 10 * rng.normal(rng.normal(size=(60, 1)) + rng.normal(size=30))
    x[rng.random(x.shape) < 0.7] = np.nan
    rows, cols = np.indices(x.shape).reshape(2, -1)
    ends = quiet_fit(cc.RBC(1, 1), x, chains=1).mean_interval(rows, cols)

    design = np.column_stack([np.eye(60)[rows], np.eye(30)[cols], np.ones(x.size)])
    seen = design[at := ~np.isnan(x.ravel())]
    covariance = np.linalg.inv(seen.T @ seen + np.diag([1] * 90 + [0]))
    means = design @ covariance @ seen.T @ x.ravel()[at]
    sds = 10 * np.sqrt(((design @ covariance) * design).sum(1))
    assert np.std(((ends["lower"] + ends["upper"]) / 2 - means) / sds) < 0.2
    assert np.mean((ends["upper"] - ends["lower"]) / sds) == pytest.approx(3.29, rel=0.08)
