from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

from coclust_ppl.inference.core.driver import has_levelled, run, stacked_draws
from coclust_ppl.inference.core.kernel import Info, Kernel
from coclust_ppl.inference.core.plan import Plan


@dataclass(frozen=True)
class Shrink(Kernel):
    """Multiplies a gap by the data at each step, and reports minus the gap, or the temperature."""

    report: str = "gap"

    def init(self, key, data):
        return {"gap": jnp.ones(())}

    def step(self, key, state, data, temperature):
        gap = state["gap"] * data
        return {"gap": gap}, Info(-gap if self.report == "gap" else -temperature)


class EagerShrink(Shrink):
    jit = False


def test_stops_once_the_gain_is_below_the_tolerance():
    chains, _ = run(Shrink(), 0.5, plan := Plan(1000, 1e-6, stop_early=True), seed=0, chains=2)
    assert all(has_levelled(chain, plan) for chain in chains)
    np.testing.assert_allclose([x.trace for x in chains], [-(0.5 ** np.arange(1, 31))] * 2)


def test_a_fixed_number_of_steps_is_taken():
    (chain,), _ = run(Shrink(), 0.99, plan := Plan(73, 1e-6), seed=0, chains=1)
    assert len(chain.trace) == 73
    assert not has_levelled(chain, plan)


def test_annealing_is_geometric_and_ends_at_one():
    plan = Plan(2, 0, warmup=3, temperature=8)
    (chain,), _ = run(Shrink("temperature"), 1.0, plan, seed=0, chains=1)
    np.testing.assert_allclose(-chain.trace, [8, 4, 2, 1, 1])


def test_an_interruption_keeps_the_work_so_far():
    def interrupt(chains):
        if len(chains[0].trace) == 20:
            raise KeyboardInterrupt

    chains, interrupted = run(Shrink(), 0.5, Plan(1000, 0), seed=0, chains=3, report=interrupt)
    assert interrupted
    assert [chain.state["gap"] for chain in chains] == [0.5**20] * 3


@pytest.mark.parametrize(("steps", "expected"), [(7, range(1, 8)), (70, range(16, 65, 16))])
@pytest.mark.parametrize("kind", [Shrink, EagerShrink])
def test_draws_are_thinned_evenly(kind, steps, expected):
    chains, _ = run(kind(), 0.5, Plan(steps, warmup=3, window=4, keep=7), seed=0, chains=2)
    draws = stacked_draws(chains)
    np.testing.assert_allclose(-np.log2(draws["gap"]) - 3, [expected] * 2)
    np.testing.assert_array_equal(draws["log_joint"], -draws["gap"])


def test_a_sampler_is_checked_at_each_doubling():
    checked = []

    def has_converged(draws):
        checked.append(draws["gap"].shape)
        return len(checked) == 3

    plan = Plan(10**6, stop_early=True, warmup=50, window=32, keep=128, has_converged=has_converged)
    (chain,), _ = run(Shrink(), 1.0, plan, seed=0, chains=1)
    assert len(chain.trace) == 50 + 1024
    assert checked == [(1, 128)] * 3


def test_a_nan_is_never_silent():
    with pytest.raises(
        FloatingPointError, match="Shrink is not finite at step 1: its site 'gap' has a NaN"
    ):
        run(Shrink(), np.nan, Plan(5, 0), seed=0, chains=1)
