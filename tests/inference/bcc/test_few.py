"""Memberships of rows with few entries."""

import itertools

import numpy as np
import pytest
from helpers import quiet_fit
from scipy.special import gammaln

import coclust_ppl as cc
from coclust_ppl.inference.bcc.few import mean_weights


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_mean_weights_are_those_of_enumeration(n):
    likelihoods, alpha = np.random.default_rng(n).random((n, 3)), np.array([0.05, 0.3, 2])
    total = np.zeros(3)
    for z in itertools.product(range(3), repeat=n):
        counts = np.bincount(z, minlength=3)
        chance = np.exp(gammaln(alpha + counts).sum()) * likelihoods[range(n), z].prod()
        total += chance * (alpha + counts)
    np.testing.assert_allclose(mean_weights(likelihoods[None], alpha)[0], total / total.sum())


def test_an_entry_that_favours_no_cluster_leaves_its_row_unsure():
    means = np.array([[0, 3], [3, 0]])[np.ix_(np.arange(60) % 2, np.arange(40) % 2)]
    x = np.random.default_rng(0).normal(means)
    x[:2] = np.nan
    x[0, 0], x[1, :2] = 1.6, 1.6
    fit = quiet_fit(cc.BCC(2, 2, "gaussian"), x, "cavi")
    assert fit.row_memberships[:2].max(axis=None) < 0.65
    assert fit.row_memberships[2:].max(axis=1).min() > 0.9
