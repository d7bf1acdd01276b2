"""The figures of a site against what is known of its draws."""

import numpy as np
import pytest
from scipy.signal import lfilter

from coclust_ppl._run.diagnostics import Thresholds, might_have_converged
from coclust_ppl._run.mixing import mcse, worst

NOISE = np.random.default_rng(0).normal(size=(4, 2000, 3))


def test_an_autoregression_has_its_known_effective_size_and_error():
    slow = lfilter([1], [1, -0.8], NOISE, axis=1)
    assert worst(slow)["ess"] == pytest.approx(8000 * 0.2 / 1.8, rel=0.25)
    assert mcse(slow) == pytest.approx(1 / 0.2 / np.sqrt(8000), rel=0.2)


def test_chains_that_linger_in_a_tail_fail_on_the_tail_ess_alone():
    x = NOISE[..., 0].copy()
    for chain in x:
        chain[np.r_[450:500, 1450:1500]] += 6
    figures = worst(x)
    assert figures["ess_tail"] < 200 < figures["ess"]
    assert figures["rhat"] < 1.05
    assert not might_have_converged(x, Thresholds(min_ess=200))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_draw_that_is_not_finite_fails_its_site(bad):
    x = NOISE.copy()
    assert might_have_converged(x, Thresholds())
    x[2, 7, 1] = bad
    assert not worst(x)["constant"]
    assert not might_have_converged(x, Thresholds())
