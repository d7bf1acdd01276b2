"""A short chain from an optimum, with its numbers of clusters held, for intervals about it."""

from typing import Any

import jax
import numpy as np

from coclust_ppl.inference.core.numerics import in_double, stack
from coclust_ppl.inference.core.variates import block_sites, categorical_in_numpy
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.view import shared_labels, totals
from coclust_ppl.inference.structures.base import AXES, Values

# Sweeps times stored cells. Beyond it, several draws of the blocks share one of the labels.
MOST_WORK, WARMUP = 2e7, 8


@in_double
def short_chain(objective: Any, labels: Pair, shape: tuple[int, int], n: int, seed: int) -> Values:
    """n draws of a grid's sites, padded to ``shape`` clusters.

    Half of an axis's items draw their labels at once, each from its conditional. That is only close
    to Gibbs sampling, and closer the larger the clusters are.
    """
    rng, own, draws = np.random.default_rng(seed), objective.statistics, []
    types = getattr(objective, "kinds", (None, None))[1]
    shared = np.zeros(labels[1].max() + 1, int)
    shared[labels[1]] = shared_labels(labels[1], types)
    sweeps = int(np.clip(MOST_WORK / (len(own.cells.values) + 2e4), WARMUP, n))
    for turn, repeats in enumerate([0] * WARMUP + [*map(len, np.array_split(range(n), sweeps))]):
        for axis in objective.axes:
            z = labels[axis]
            drawn = categorical_in_numpy(rng, objective.memberships(labels, axis))
            drawn = np.where(rng.random(len(z)) < 0.5, z, drawn)
            emptied = np.bincount(drawn, minlength=z.max() + 1) == 0
            if np.bincount(drawn := np.where(emptied[z], z, drawn), minlength=z.max() + 1).all():
                labels = objective.relabelled(labels, axis, drawn)
        if turn < WARMUP:
            continue
        stats = totals(shared, objective.block_stats(labels).swapaxes(0, 1), shape[1]).swapaxes(
            0, 1
        )
        stats = np.pad(stats, ((0, shape[0] - len(stats)), (0, 0), (0, 0)))
        for _ in range(repeats):
            draw = dict(jax.device_get(block_sites(rng.integers(2**31), own.family.family, stats)))
            for axis, z, k in zip(AXES, (labels[0], shared[labels[1]]), shape, strict=True):
                weights = rng.gamma(np.bincount(z, minlength=k)) + 1e-12
                draw |= {
                    f"{axis}_labels": z.astype(np.int32),
                    f"{axis}_weights": weights / weights.sum(),
                }
                draw[f"{axis}_concentration"] = rng.gamma(2 + z.max(), 1 / (2 + np.log(len(z))))
            draws.append(draw)
    return stack(draws)
