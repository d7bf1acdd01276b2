"""The Gaussian prior follows the noise within blocks."""

import numpy as np
import pytest
import scipy.sparse
from helpers import dataset_for, quiet_fit

import coclust_ppl as cc
from coclust_ppl.families import Gaussian


def separated(gap, shape=(60, 50), missing=0.0):
    """Three by four blocks with unit noise."""
    rng = np.random.default_rng(0)
    means = gap * rng.permutation(12).reshape(3, 4)
    x = rng.normal(means[np.ix_(np.arange(shape[0]) % 3, np.arange(shape[1]) % 4)])
    return np.where(rng.random(shape) < missing, np.nan, x)


def guess(data, family="gaussian"):
    family = dataset_for(data, family).family
    return family.noise * family.scale**2


@pytest.mark.parametrize("gap", [3, 1000])
@pytest.mark.parametrize(
    ("shape", "missing"), [((60, 50), 0), ((300, 4), 0), ((3, 300), 0), ((1500, 400), 0.95)]
)
def test_the_guess_is_near_the_noise(gap, shape, missing):
    assert 0.6 < guess(separated(gap, shape, missing)) < 1.6


def test_the_guess_survives_units_copies_and_zeros():
    x = separated(100)
    assert guess(1e-9 * x + 1e-3) == pytest.approx(1e-18 * guess(x), rel=1e-4, abs=0)
    zeros = np.where(x < 500, 0, x)
    for data in (np.tile(x, (2, 1)), zeros, np.rint(x)):
        assert 0.6 < guess(data) < 1.6
    assert guess(cc.Matrix.from_sparse(scipy.sparse.csr_array(zeros), "zero")) == pytest.approx(
        guess(zeros)
    )


def test_data_without_blocks_are_all_noise():
    rng = np.random.default_rng(0)
    for x in (rng.normal(size=(40, 30)), rng.integers(1, 6, (40, 30))):
        assert dataset_for(x, "gaussian").family.noise == pytest.approx(1, abs=0.1)


def test_degenerate_data_get_a_proper_prior():
    for x in (np.ones((9, 9)), np.eye(30), np.where(np.eye(30), np.arange(30), np.nan), [[2.5]]):
        assert 0 < dataset_for(x, "gaussian").family.noise <= 1


def test_given_settings_are_kept():
    x = separated(1000)
    for given, expected in (
        (Gaussian(noise=0.5), (0.5, 0.1)),
        (Gaussian(0, 2), (0.1, 0.1)),
    ):
        family = dataset_for(x, given).family
        assert (family.noise, family.mean_strength) == expected
    assert dataset_for(x, Gaussian(mean_strength=2)).family.mean_strength == 2


@pytest.mark.slow
@pytest.mark.parametrize("model", [cc.DPCC(), cc.BCC(3, 4)], ids=repr)
@pytest.mark.parametrize("gap", [1, 1000])
def test_intervals_cover_however_far_apart_blocks_are(model, gap):
    train, test = cc.Matrix.from_dense(separated(gap, (90, 80))).split(0.3)
    cells = test.to_frame()
    ends = quiet_fit(model, train).predict_interval(cells["row"], cells["col"])
    covered = cells["value"].between(ends["lower"], ends["upper"]).mean()
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / len(cells)))
    assert (ends["upper"] - ends["lower"]).mean() == pytest.approx(3.29, rel=0.05)
