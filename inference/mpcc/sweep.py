"""The order of the moves on a small matrix. Importing this imports Numba."""

# Under Numba, np.random is a generator of the thread's own.
# ruff: noqa: NPY002

import math

import numpy as np
from jaxtyping import Int

from coclust_ppl.inference.core.loops import compiled
from coclust_ppl.inference.mpcc.moves import SIDES
from coclust_ppl.inference.mpcc.reallocate import merge, relocate, reseat, split
from coclust_ppl.inference.mpcc.rearrange import cross, reflect, rotate
from coclust_ppl.inference.mpcc.tiling import (
    Table,
    Tiling,
    accumulate,
    earliest,
    exposure,
    gap_at,
    inner,
    latest,
    length,
    n_cuts,
    pick,
    rescore,
)
from coclust_ppl.models._mpcc import BUDGET_RATE, BUDGET_SHAPE


@inner
def retime(t: Tiling, budget: float) -> None:
    """Draw the times of as many cuts, chosen at random, as there are."""
    for _ in range(t.size[0] - 1):
        cut = SIDES + pick(t.size[0] - 1)
        low, high, rate = earliest(t, cut), latest(t, cut), budget * length(t, cut)
        time = high + math.log1p(np.random.random() * math.expm1(-rate * (high - low))) / rate
        if low < time < high:
            t.time[cut] = time


@compiled
def sweep(
    seed: int,
    t: Tiling,
    spare: Tiling,
    w: Table,
    budget: float,
    learn: bool,
    n: int,
    tries: Int[np.ndarray, " 5"],
) -> tuple[float, float]:
    """Take ``n`` sweeps in place. It gives the budget and the exposure.

    The order matters: splits, merges and relocations leave
    their axis without positions, until ``reseat`` draws them.
    """
    np.random.seed(seed)
    for c in range(n_cuts(t)):
        t.gap[c] = gap_at(w, t.axis[c], t.position[c])
    for a in range(2):
        accumulate(w, a, 0, w.shape[a])
    rescore(t, w)
    for _ in range(n):
        for _ in range(tries[0]):
            cross(t, spare, w, budget)
        for _ in range(tries[1]):
            rotate(t, spare, w, budget)
        for _ in range(tries[2]):
            reflect(t, spare, w, budget)
        for a in range(2):
            for _ in range(tries[3]):
                if np.random.random() < 0.5:
                    split(t, w, a, budget)
                else:
                    merge(t, w, a, budget)
            for _ in range(tries[4]):
                relocate(t, w, a, budget)
            reseat(t, w, a, budget)
        retime(t, budget)
        if learn:
            shape = BUDGET_SHAPE + t.size[0] - 1
            budget = np.random.standard_gamma(shape) / (BUDGET_RATE + exposure(t))
    return budget, exposure(t)
