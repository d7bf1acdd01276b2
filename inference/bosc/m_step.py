"""The M-step: the parameters that best explain some samples of the bits.

Cells that lie in the same set of blocks share a distribution, so the data enter only as each
set's summed statistics. The objective is smooth, and L-BFGS maximises it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, UInt8
from numpyro.distributions import biject_to

from coclust_ppl.inference.bosc import segments
from coclust_ppl.inference.bosc.sweep import OFF, Field, State
from coclust_ppl.inference.core.compiling import jitted
from coclust_ppl.inference.core.numerics import run_model
from coclust_ppl.models._bosc import finite_natural, overlap
from coclust_ppl.models.families.base import Family, Params, Stats

CHUNK = 1024


class Cells:
    """A field's entries in NumPy, with their statistics followed by a one."""

    def __init__(self, data: Field) -> None:
        self.data = data
        self.rows, self.cols, self.values = data.sides[0].flat()
        stats = np.asarray(_statistics(data.family, data.sides[0].entries.values))
        stats = stats[np.asarray(data.sides[0].entries.observed)]
        self.stats = np.pad(stats, ((0, 0), (0, 1)), constant_values=1)

    def bits(self, state: State) -> UInt8[np.ndarray, "entries bytes"]:
        """The blocks that hold each entry."""
        rows, cols = map(np.asarray, state.bits)
        return rows.take(self.rows, 0) & cols.take(self.cols, 0)


def maximise(cells: Cells, samples: list[State], iterations: int) -> State:
    """The last sample, with its rates and parameters refitted to them all."""
    state, data = jax.device_get(samples[-1]), cells.data
    patterns, stats = _patterns(cells, samples)
    inside = segments.unpack(patterns, len(state.gains)).astype(float)
    # In units of about a standard error, so that all directions are alike.
    sizes = np.append(stats[:, -1] @ inside, stats[:, -1] @ ~inside.any(1))
    unit, first = 1 / np.sqrt(1 + sizes)[:, None], np.asarray(_free(data.family, state.params))
    padding = (0, -len(inside) % CHUNK), (0, 0)
    chunks = [np.pad(x, padding).reshape(-1, CHUNK, x.shape[1]) for x in (inside, stats)]

    compiled = jitted(_loss, (), data)

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        point = first + unit * step.reshape(first.shape)
        parts = [
            compiled(point, data.family, cells.values[0], *chunk, 1 / len(chunks[0]))
            for chunk in zip(*chunks, strict=True)
        ]
        value, gradient = (np.sum(x, 0) for x in zip(*jax.device_get(parts), strict=True))
        return value, (unit * gradient).ravel()

    options = {"maxiter": iterations, "gtol": 0.02, "ftol": 0}
    found = scipy.optimize.minimize(
        loss, np.zeros(first.size), jac=True, method="L-BFGS-B", options=options
    )
    params = _constrained(data.family, first + unit * found.x.reshape(first.shape))
    counts = np.mean([[m.sum(0) for m in jax.device_get(s).members()] for s in samples], 0)
    return samples[-1]._replace(params=params, logits=jax.device_put(rate_logits(counts, data)))


def rate_logits(
    counts: Float[np.ndarray, "2 blocks"], data: Field
) -> Float[np.ndarray, "2 blocks"]:
    """The log odds of the rates' posterior means. A block with no cells is switched off."""
    priors, sizes = np.asarray(data.priors), np.array(data.shape)[:, None]
    logits = np.log((priors[:, :1] + counts) / (priors[:, 1:] + sizes - counts))
    return np.where(counts.all(0), logits, OFF)


@jax.jit
def typical_parameters(family: Family, stats: Stats) -> Params:
    """Each site at its posterior mean."""
    return run_model(family.parameters, stats, values=lambda site: site["fn"].mean)[0]


_statistics = jax.jit(lambda family, x: family.statistics(x, family.neutral_effect))


def _patterns(cells: Cells, samples: list[State]) -> tuple[np.ndarray, np.ndarray]:
    """The sets of blocks that occur, and each one's statistics averaged over the samples."""
    last, share = cells.bits(samples[-1]), 1 / len(samples)
    bits, at, weights = [last], [np.arange(len(last))], [np.ones(len(last))]
    for sample in samples[:-1]:
        each = cells.bits(sample)
        changed = np.unique(np.flatnonzero(each != last) // each.shape[1])
        weights[0][changed] -= share
        bits, at = [*bits, each[changed]], [*at, changed]
        weights.append(np.full(len(changed), share))
    all_bits = np.concatenate(bits)
    group = _groups(all_bits)
    weighted = np.concatenate(weights) * cells.stats.take(np.concatenate(at), 0).T
    patterns = np.empty((group.max() + 1, last.shape[1]), np.uint8)
    patterns[group] = all_bits
    return patterns, np.stack([np.bincount(group, x) for x in weighted], 1)


def _groups(bits: UInt8[np.ndarray, "entries bytes"]) -> Int[np.ndarray, " entries"]:
    """Numbers for the distinct rows. Sorting words is far quicker than sorting rows."""
    group = np.zeros(len(bits), np.int64)
    for word in np.pad(bits, ((0, 0), (0, -bits.shape[1] % 4))).view(np.uint32).T:
        group = np.unique(group << 32 | word, return_inverse=True)[1]
    return group


def _sites(family: Family, params: Params | None = None) -> dict[str, Any]:
    return run_model(family.parameters, jnp.zeros(family.n_statistics), seed=0, values=params)[1]


def _layout(family: Family) -> tuple[dict[str, Any], Callable[[Array], Params]]:
    """Each site's map from the real line, and how one block's numbers divide among the sites."""
    sites = _sites(family)
    maps = {name: biject_to(site["fn"].support) for name, site in sites.items()}
    free = {name: maps[name].inv(site["value"]) for name, site in sites.items()}
    return maps, ravel_pytree(free)[1]


@jax.jit
def _free(family: Family, params: Params) -> Float[Array, "blocks free"]:
    maps = _layout(family)[0]
    parts = [maps[name].inv(x).reshape(len(x), -1) for name, x in sorted(params.items())]
    return jnp.concatenate(parts, 1)


@jax.jit
def _constrained(family: Family, point: Float[Array, "blocks free"]) -> Params:
    maps, unravel = _layout(family)
    return {name: maps[name](x) for name, x in jax.vmap(unravel)(point).items()}


@jax.value_and_grad
def _loss(
    point: Float[Array, "blocks free"],
    family: Family,
    x: Float[Array, ""],
    inside: Float[Array, "patterns blocks"],
    stats: Float[Array, "patterns stats+1"],
    prior_share: float,
) -> Float[Array, ""]:
    """The normaliser is read off the density at one value, ``x``. Constants are left out."""
    (maps, unravel), params = _layout(family), _constrained(family, point)
    natural, count = finite_natural(family, params), inside.sum(1)
    summed, count = overlap(inside @ natural[:-1], count, natural[-1])
    at_x = family.log_product(summed, count, x)
    centred = stats[:, :-1] - stats[:, -1:] * family.statistics(x, family.neutral_effect)
    # With the Jacobian, the prior keeps every parameter off the edge of its range.
    free = jax.vmap(unravel)(point)
    prior = sum(
        site["fn"].log_prob(params[name]).sum()
        + maps[name].log_abs_det_jacobian(free[name], params[name]).sum()
        for name, site in _sites(family, params).items()
    )
    return -((centred * summed).sum() + stats[:, -1] @ at_x + prior_share * prior)
