"""RBC's biases drawn together with its blocks, for intervals about the cells' means.

A fit estimates the biases first and holds them. They then take up whatever part of the blocks is
additive, and a chain that holds them too is sure that the rest is noise.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from coclust_ppl.inference.bcc.gibbs import Gibbs, State, by_row, state_at
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.core.driver import advance
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.statistics import Effects, Problem

METROPOLIS_STEPS = 4
ByItem = Float[np.ndarray, " size"]


def chain_with_biases(
    kernel: Gibbs,
    key: Array,
    state: State,
    data: Problem,
    warmup: int,
    n: int,
    *,
    held: EffectEstimates,
) -> list[Sites]:
    """n draws after a warm-up. ``row_shift`` and ``col_shift`` are how far each bias is from
    the ``held`` one, in the data's units, and end with that of an unseen row or column.
    """
    side: Any = jax.device_get(by_row(data))
    family: Any = data.family
    seen = side.observed.astype(bool)
    at, scale = (side.own[seen], side.other[seen]), float(family.scale)
    rng = np.random.default_rng([2, *np.asarray(jax.random.key_data(key))])
    biases, variances = [np.array(x) for x in data.effects], held.level / held.shrinkage
    draws = []
    for step in range(warmup + n):
        state, _, (draw,), *_ = advance(kernel, key, state, data, step, np.ones(1), [step + 1])
        block = np.asarray(state.row_choice)[seen], np.asarray(state.col_choice)[seen]
        residuals = (side.values[seen] - draw["mean"][block]) / scale
        precisions = (scale / draw["sd"][block]) ** 2
        for axis, name in enumerate(("row_shift", "col_shift")):
            size, rest = len(held.means[axis]), residuals - biases[1 - axis][at[1 - axis]]
            sums = (np.bincount(at[axis], x, size + 1) for x in (precisions, precisions * rest))
            drawn, variances[axis] = draw_biases(rng, variances[axis], *sums)
            biases[axis][:size] = drawn[:size]
            draw[name] = scale * (drawn - np.append(held.means[axis], 0))
        data = data._replace(effects=jax.device_put(Effects._make(x.copy() for x in biases)))
        alphas = state.rows.concentration, state.cols.concentration
        summed = state_at(data, state.row_choice, state.col_choice, alphas, state.blocks.family)
        state = state._replace(blocks=summed.blocks)
        draws.append(draw)
    return draws[warmup:]


def draw_biases(
    rng: np.random.Generator, variance: float, precisions: ByItem, totals: ByItem
) -> tuple[ByItem, float]:
    """Their variance with them integrated out, and then the biases.

    Each item has the sum of its entries' precisions, and of their residuals times those. The
    prior on the biases' standard deviation is half-normal, on the scale of the data's.
    """

    def log_posterior(v: float) -> float:
        fits = totals**2 / (precisions + 1 / v) - np.log1p(v * precisions)
        return (fits.sum() + math.log(v) - v) / 2

    before = log_posterior(variance)
    for _ in range(METROPOLIS_STEPS):
        trial = variance * math.exp(rng.normal() * math.exp(rng.uniform(-3, 1)))
        if math.log(rng.random()) < (after := log_posterior(trial)) - before:
            variance, before = trial, after
    firmness = precisions + 1 / variance
    return rng.normal(totals / firmness, firmness**-0.5), variance
