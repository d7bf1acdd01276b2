"""Running any sampler: keeping, aligning and judging its draws."""

import dataclasses
import math
from typing import Any

import numpy as np

from coclust_ppl._diagnosis import has_mixed, might_have_mixed, mixing_table
from coclust_ppl._history import History
from coclust_ppl._request import Request
from coclust_ppl._samples import Samples
from coclust_ppl._target import Target
from coclust_ppl.inference.alignment import Values
from coclust_ppl.inference.draws import STRUCTURES
from coclust_ppl.inference.driver import Sampler
from coclust_ppl.inference.plan import FIRST_JUDGEMENT, Plan

# A chain keeps about this many numbers, in 64 to 2048 draws; or as few as 16 huge ones.
NUMBERS_KEPT, HUGE_DRAW = 4e6, 6e4
STATS = ("log_joint", "diverging")


def sample(
    target: Target,
    request: Request,
    sampler: Sampler,
    data: Any,
    plan: Plan,
    options: dict[str, Any],
    extra_dims: dict[str, tuple[str, ...]],
) -> tuple[Samples, Values, History]:
    """Run until the diagnostics pass, or for the steps asked.

    Also returns, aligned with the draws, the sampler's own arrays that ``extra_dims`` names.
    """
    sites = target.sites._replace(dims=target.sites.dims | extra_dims)
    identified = STRUCTURES[sites.kind].identified

    def assemble(stacked: Values, one_chain: bool = not identified) -> tuple[Samples, Values]:
        stats = {name: stacked[name] for name in STATS if name in stacked}
        flat = {name: stacked[name].reshape(-1, *stacked[name].shape[2:]) for name in sites.dims}
        every = np.arange(stats["log_joint"].size).reshape(request.chains, -1)
        shown = every[stats["log_joint"].mean(1).argmax()] if one_chain else every.ravel()
        draws = dataclasses.replace(target.draws(flat, shown), sites=sites)
        draws = draws.aligned(shown[stats["log_joint"].ravel()[shown].argmax()])
        extras = {name: draws.values.pop(name) for name in extra_dims}
        draws = target.draws(draws.values, draws.shown)
        return Samples.of(target.dataset, draws, request.chains, stats), extras

    def judge(stacked: Values) -> bool:
        with request.clock.paused():
            # One quantity often settles it, for far less than aligning and judging them all.
            return might_have_mixed(stacked["log_joint"]) and has_mixed(
                mixing_table(assemble(stacked)[0])
            )

    # Predicting takes time in proportion to the draws, so larger data keep fewer.
    size = max(target.size, target.dataset.n_observed / 2)
    least = 4 if target.size > HUGE_DRAW else 7 if identified else 6
    keep = 2 ** int(np.clip(math.log2(NUMBERS_KEPT / size), least, 11))
    plan = dataclasses.replace(plan, window=32, keep=keep, judge=judge)
    run, history = request.run(sampler, data, plan, options)
    assert run.draws is not None
    with request.clock.paused():
        samples, extras = assemble(run.draws)
        converged = np.full(request.chains, has_mixed(mixing_table(samples)))
        if identified and sites.kind != "grid" and not converged.all():
            # Averaging chains that hold different blocks would give blocks that none of them has.
            samples, extras = assemble(run.draws, one_chain=True)
    return samples, extras, dataclasses.replace(history, converged=converged)


def doubling(affordable: float, most: int, least: int = FIRST_JUDGEMENT) -> int:
    """The most steps for a run that stops by itself: a power of two from ``least`` to ``most``."""
    return 2 ** int(math.log2(np.clip(affordable, least, most)))
