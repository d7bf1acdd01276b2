"""What chains in threads share."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import pytest
from helpers import small_matrix
from threadpoolctl import threadpool_info, threadpool_limits

import coclust_ppl as cc
from coclust_ppl.inference.bosc.m_step import typical_parameters
from coclust_ppl.inference.core.numerics import HANDLERS, one_blas_thread, run_model
from coclust_ppl.inference.core.variates import draw_parameters


class Dawdling:
    """A family that stays inside its handlers long enough for another thread to enter."""

    def parameters(self, stats):
        time.sleep(0.1)
        value = numpyro.sample("x", numpyro.distributions.Normal(stats))
        time.sleep(0.1)
        return {"x": value}


@pytest.mark.parametrize(
    "other",
    [
        lambda family, stats: run_model(family.parameters, stats, seed=1),
        typical_parameters.__wrapped__,
    ],
)
def test_threads_do_not_see_each_others_handlers(other):
    arguments = jax.random.key(0), Dawdling(), np.zeros(2)
    alone = draw_parameters(*arguments)["x"]
    with ThreadPoolExecutor(2) as pool:
        drawn = pool.submit(draw_parameters, *arguments)
        time.sleep(0.05)
        pool.submit(other, *arguments[1:]).result()
    np.testing.assert_array_equal(drawn.result()["x"], alone)


def test_overlapping_fits_give_blas_its_threads_back():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = counts()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert counts() <= {1}
        assert counts() == before


@pytest.mark.slow
def test_simulations_on_threads_are_those_of_their_seeds():
    def simulate(seed):
        return cc.BCC(2, 3).simulate((12, 9), seed).to_frame()["value"]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(simulate, range(12)))
    np.testing.assert_array_equal(together, [simulate(seed) for seed in range(12)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coclust_ppl.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::coclust_ppl.CollapseWarning")
@pytest.mark.parametrize(("method", "options"), [("svi", {}), ("mcmc", {"warmup": 5})])
def test_generic_fits_on_threads_hold_the_lock(monkeypatch, method, options):
    enter = numpyro.primitives.Messenger.__enter__

    def checked(handler):
        assert HANDLERS._is_owned()
        return enter(handler)

    def fit(seed):
        found = cc.BCC(2, 2).fit(small_matrix("gaussian"), method, seed, 2, 8, False, **options)
        return found.predict_matrix()

    monkeypatch.setattr(numpyro.primitives.Messenger, "__enter__", checked)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, range(4)))
    np.testing.assert_array_equal(together, [fit(seed) for seed in range(4)])
