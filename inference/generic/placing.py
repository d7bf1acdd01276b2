"""New rows and columns for draws of any model: MCMC on their own sites, with each draw's held."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from coclust_ppl.inference.common.program import Program, probe
from coclust_ppl.inference.core.driver import advance
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.generic.density import Latent, point_at
from coclust_ppl.inference.generic.dependence import Problem
from coclust_ppl.inference.generic.guide import flat
from coclust_ppl.inference.generic.mcmc import Mcmc
from coclust_ppl.inference.structures.base import Site, Values, n_draws, subset
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError

# One chain goes through the draws. It warms up on the first, and takes a few steps on each.
WARMUP, STEPS = 128, 4

Mask = Bool[np.ndarray, "..."]


@in_double
def placed(
    program: Program,
    entries_in: Callable[[tuple[int, int]], Entries],
    family: Any,
    draws: Values,
    free: tuple[Mask, Mask],
) -> Values:
    """The draws, grown to the lengths of ``free``, with its rows' and columns' sites drawn anew.

    ``entries_in(shape)`` gives the new entries in a matrix of that shape.
    """
    n_rows, n_cols = shape = len(free[0]), len(free[1])
    sites, *larger = (
        probe(program, entries_in(x), family)
        for x in (shape, (n_rows + 1, n_cols), (n_rows, n_cols + 1))
    )
    along = {name: _along(name, sites[name], larger, free) for name in sites}
    draws = {name: _grown(x, sites[name].shape) for name, x in draws.items()}
    kernel = Mcmc(program, tuple(name for name in draws if along[name]), WARMUP)
    problem = kernel.prepare(entries_in(shape), family)
    masks = {site.name: _mask(site, along[site.name]) for site in problem.density.latents}
    problem, key = _restricted(problem, masks), jax.random.key(0)

    state = kernel.from_sites(subset(draws, 0), problem)
    state = advance(kernel, key, state, problem, 0, np.ones(WARMUP), []).state
    for i in range(n_draws(draws)):
        held = point_at(key, problem.density, subset(draws, i), tuple(masks))
        point = {name: np.where(masks[name], state.point[name], x) for name, x in held.items()}
        # The log joint is out of date, and an impossible one lets the labels move.
        state = state._replace(**jax.device_put({"point": point, "log_joint": np.array(-np.inf)}))
        chain = advance(kernel, key, state, problem, WARMUP + i * STEPS, np.ones(STEPS), [])
        state, new = chain.state, chain.present or {}
        for name in kernel.kept:
            np.copyto(draws[name][i], new[name], "unsafe", _union(along[name], new[name].ndim))
    return draws


def _along(
    name: str, site: Site, larger: list[dict[str, Site]], free: tuple[Mask, Mask]
) -> list[tuple[int, Mask]]:
    """The site's axes that grow with the rows or the columns, and what is free along each."""
    return [
        (axis, mask)
        for sites, mask in zip(larger, free, strict=True)
        for axis, size in enumerate(site.shape)
        if sites[name].shape[axis] != size and mask.any()
    ]


def _union(along: list[tuple[int, Mask]], ndim: int) -> Mask:
    found = np.zeros([1] * ndim, bool)
    for axis, mask in along:
        found = found | np.expand_dims(mask, [i for i in range(ndim) if i != axis])
    return found


def _mask(site: Latent, along: list[tuple[int, Mask]]) -> Mask:
    if site.kind == "redrawn" or any(site.shape[axis] != len(mask) for axis, mask in along):
        raise InputError(
            f"The site {site.name!r} cannot be drawn for new rows or columns alone. Fit again, "
            "with the new entries."
        )
    return np.broadcast_to(_union(along, len(site.shape)) | ("entry" in site.plates), site.shape)


def _grown(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A copy, in which the last item stands in for the new ones."""
    return np.pad(
        x, [(0, 0), *((0, n - m) for m, n in zip(x.shape[1:], shape, strict=True))], "edge"
    )


def _restricted(problem: Problem, masks: dict[str, Mask]) -> Problem:
    labels = tuple(
        replace(x, free=jax.device_put(np.flatnonzero(x.slices(masks[x.site.name]).any(0))))
        for x in problem.labels
        if masks[x.site.name].any()
    )
    free = np.flatnonzero(flat(problem.density, masks, np))
    return Problem(problem.density, labels, jax.device_put(free))
