"""The step of BCC's sampler that sums the entries' clusters out.

Given those clusters the other sites can barely move. Without them they lie along ridges, since
wider weights and closer blocks give the same likelihood, and Hamiltonian Monte Carlo (Neal, 2011)
follows those.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer.hmc_util import IntegratorState, euclidean_kinetic_energy, velocity_verlet

from coclust_ppl.inference.bcc import coordinates
from coclust_ppl.inference.bcc.coordinates import Sizes, Weights
from coclust_ppl.inference.bcc.grid import with_shared
from coclust_ppl.inference.core.layout import Side
from coclust_ppl.inference.core.statistics import Problem, entry_statistics
from coclust_ppl.inference.core.variates import log_dirichlets, normal_score, open_uniform
from coclust_ppl.models.families.base import Params

Vector = Float[Array, " length"]
Natural = Float[Array, "K L stats"]

ACCEPTANCE, FIRST_STEP = 0.75, 0.3
# The weight of each warm-up step in the step size and in the masses.
STEP_RATE, MASS_RATE = 0.1, 0.02
REDRAWS = 2


class Point(NamedTuple):
    """The continuous sites. ``params`` has the blocks' parameters and those that they share."""

    log_weights: list[Float[Array, "size clusters"]]
    alphas: list[Float[Array, " clusters"]]
    params: Params


class Tuning(NamedTuple):
    """What the warm-up adapts, for ``left`` more steps.

    The concentrations and the family's coordinates have masses: their mean squared gradients.
    """

    step_size: Float[Array, ""]
    masses: Float[Array, " masses"]
    left: Int[Array, ""]


class Table(NamedTuple):
    """Each cell's statistics, and whether it is observed. With ``levels`` they indicate its own."""

    stats: Float[Array, "stats rows cols"]
    observed: Bool[Array, "rows cols"]
    levels: bool

    @staticmethod
    def of(data: Problem, side: Side) -> "Table":
        shape, at = (len(data.rows.sizes), len(data.cols.sizes)), (side.own, side.other)
        each = entry_statistics(data.family, data.effects, *side[:4]).T
        stats = jnp.zeros((len(each), *shape)).at[:, *at].add(each)
        observed = jnp.zeros(shape, bool).at[at].max(side.observed)
        return Table(stats, observed, bool(data.family.n_levels))

    def log_likelihoods(
        self, rows: Weights, cols: Weights, natural: Natural, dtype: type = float
    ) -> Float[Array, "rows cols"]:
        """Each cell's. Without levels it takes K x L exponentials, which are in ``dtype``."""
        if self.levels:
            # The floor keeps every level's probability above zero.
            factors = map(jnp.exp, (rows, jnp.maximum(natural, -500), cols))
            return (self.stats * jnp.log(jnp.einsum("ki,kls,lj->sij", *factors))).sum(0)
        rows, cols, natural, stats = (x.astype(dtype) for x in (rows, cols, natural, self.stats))
        logits = jnp.einsum("kls,sij->klij", natural, stats) + rows[:, None, :, None]
        return self.observed * jax.nn.logsumexp(logits + cols[:, None], (0, 1))


def first_tuning(data: Problem, n_clusters: Sizes, steps: int) -> Tuning | None:
    """A guess from the data's size, or None if the family has a discrete parameter."""
    try:
        free = coordinates.of_parameters.eval_shape(data.family, n_clusters, {})
    except NotImplementedError:
        return None
    sizes = [np.asarray(axis.sizes) for axis in (data.rows, data.cols)]
    masses = [np.full(k, len(x) / 4) for k, x in zip(n_clusters, sizes, strict=True)]
    for name, x in free.items():
        blocks = 1 if name in data.family.shared() else math.prod(n_clusters)
        masses.append(np.full(x.size, sizes[0].sum() / blocks))
    tuning = np.float64(FIRST_STEP), 1.0 + np.concatenate(masses), np.int32(steps)
    return jax.device_put(Tuning._make(tuning))


def redraw(key: Array, point: Point, table: Table, natural: Natural) -> Point:
    """Propose new weights from the prior for all rows at once, then all columns.

    A row can so jump between corners of the simplex, which a small concentration keeps apart.
    """
    keys, weights = jax.random.split(key), [x.T for x in point.log_weights]
    priors = [
        jnp.broadcast_to(alpha, (REDRAWS, *x.shape))
        for alpha, x in zip(point.alphas, point.log_weights, strict=True)
    ]
    offers = log_dirichlets(keys[0], priors)
    logs = jnp.log(open_uniform(keys[1], (2, REDRAWS, max(table.observed.shape))))

    def scores(axis: int, own: Weights) -> Float[Array, " size"]:
        rows, cols = (weights[0], own) if axis else (own, weights[1])
        return table.log_likelihoods(rows, cols, natural).sum(1 - axis)

    for axis in (0, 1):
        options = jnp.concatenate([weights[axis][None], offers[axis].mT])
        present, *others = jax.lax.map(functools.partial(scores, axis), options)
        for offer, proposed, log in zip(options[1:], others, logs[axis], strict=True):
            accept = log[: len(present)] < proposed - present
            weights[axis] = jnp.where(accept, offer, weights[axis])
            present = jnp.where(accept, proposed, present)
    return point._replace(log_weights=[x.T for x in weights])


def trajectory(
    key: Array,
    point: Point,
    tuning: Tuning,
    data: Problem,
    table: Table,
    learn: Bool[Array, " K+L"],
    n_steps: int,
    temperature: Float[Array, ""],
) -> tuple[Point, Tuning]:
    """A Hamiltonian move of ``n_steps`` leapfrog steps. Concentrations move where ``learn``."""
    family, n_clusters = data.family, (len(point.alphas[0]), len(point.alphas[1]))
    sizes, weights = (data.rows.sizes, data.cols.sizes), [x.T for x in point.log_weights]
    n_items, n_weights = sum(map(len, sizes)), sum(x.size for x in weights)
    u = open_uniform(key, (2 + n_items + n_weights + len(tuning.masses),))
    *scores, momentum = jnp.split(normal_score(u[2:]), [len(sizes[0]), n_items])
    start, unravel = ravel_pytree(
        (
            list(map(coordinates.of_weights, weights, point.alphas, sizes, scores)),
            jnp.zeros(sum(n_clusters)),
            coordinates.of_parameters(family, n_clusters, point.params),
        )
    )

    def potential(position: Vector, dtype: type = float) -> tuple[Float[Array, ""], Point]:
        axes, log_factors, free = unravel(position)
        alphas = jnp.split(jnp.concatenate(point.alphas) * jnp.exp(log_factors), n_clusters[:1])
        (rows, row_prior), (cols, col_prior) = map(coordinates.to_weights, axes, alphas, sizes)
        params, block_prior = coordinates.to_parameters(family, n_clusters, free)
        params = point.params | params
        natural = with_shared(family, params).natural(params) / temperature
        fit = table.log_likelihoods(rows, cols, natural, dtype).sum(dtype=float)
        return -(row_prior + col_prior + block_prior + fit), Point([rows.T, cols.T], alphas, params)

    scales = (tuning.masses**-0.5).at[: sum(n_clusters)].multiply(learn)
    # Drawn afresh, so that a chain can enter and leave places where the curvature is higher.
    steps = (0.3 + u[0]) * tuning.step_size * jnp.append(jnp.ones(n_weights), scales)
    # Single precision halves the time, and the acceptance step corrects any error in the force.
    leap = velocity_verlet(lambda x: potential(x, jnp.float32)[0], euclidean_kinetic_energy)[1]

    def advance(state: IntegratorState, length: Array) -> tuple[IntegratorState, Vector]:
        state = leap(length * steps, jnp.ones_like(start), state)
        return state, state.z_grad[n_weights:]

    # A step of no length finds the first force, which is then compiled only once.
    first = IntegratorState(start, momentum, jnp.zeros(()), jnp.zeros_like(start))
    last, gradients = jax.lax.scan(advance, first, jnp.ones(n_steps + 1).at[0].set(0))
    (before, after), ends = jax.lax.map(potential, jnp.stack([start, last.z]))
    gain = before - after + (momentum @ momentum - last.r @ last.r) / 2
    chance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    point = jax.tree.map(lambda both, old: jnp.where(u[1] < chance, both[1], old), ends, point)
    return point, _adapted(tuning, chance, gradients[0])


def _adapted(tuning: Tuning, chance: Float[Array, ""], gradient: Vector) -> Tuning:
    step_size, masses, left = tuning
    # The limit keeps one gradient from far out in the tail from freezing its coordinate.
    squares = jnp.fmin(1 + gradient**2, 20 * masses)
    return Tuning(
        step_size * jnp.exp((left > 0) * STEP_RATE * (chance - ACCEPTANCE)),
        masses + (left > 0) * MASS_RATE * (squares - masses),
        jnp.maximum(left - 1, 0),
    )
