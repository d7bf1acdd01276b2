"""Where a generic run begins. From the prior, the clusters of a large table collapse into one.

So labels are guessed from the data in several ways, a guide for the continuous sites is fitted to
each guess, and the model says which is best. Without labels, the guesses are random points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.core.driver import advance, best_of
from coclust_ppl.inference.core.kernel import Info, Kernel, Temperature
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.generic.density import Point, terms_at
from coclust_ppl.inference.generic.dependence import Problem, random_point
from coclust_ppl.inference.generic.gibbs import sweep
from coclust_ppl.inference.generic.guide import Guide, by_site, flat
from coclust_ppl.inference.generic.spectral import RECIPES, spectral_slices, table_of
from coclust_ppl.models import Entries

# A round is this many gradient steps, and then a draw of the labels.
GRADIENT_STEPS = 8
# Rounds in which the labels are held, rounds for each guess in all, and further ones for the best.
HELD, TRIAL, FURTHER = 5, 9, 8
FIRST_STEP = 0.1
# Random points to try, for one that gives the data some probability.
ATTEMPTS = 100
LOWEST = -1e300


class Start(NamedTuple):
    """A guide, and its last draw that was possible, with that draw's labels.

    ``moves`` are the guide's last steps, and ``rounds`` counts those done.
    """

    point: Point
    log_joint: Float[Array, ""]
    guide: Guide
    moves: Guide
    rounds: Int[Array, ""]


def start(key: Array, problem: Problem) -> Start:
    """The best guess. Every part of it is random, so chains begin apart."""
    rng, observed = generator(key), problem.density.observed
    tables = [(x, table_of(observed, x)) for x in problem.labels if isinstance(observed, Entries)]

    def fitted(state: Start, rounds: int) -> tuple[float, Start]:
        chain = advance(Fitting(), key, state, problem, int(rng.integers(2**30)), np.ones(rounds))
        return chain.trace[-1], chain.state

    guesses = []
    for recipe in RECIPES:
        labels = {
            x.site.name: x.value(spectral_slices(rng, table, x, recipe))
            for x, table in tables
            if table is not None
        }
        guesses.append(fitted(_first(rng, problem, labels), TRIAL))
    return fitted(guesses[best_of([bound for bound, _ in guesses])][1], FURTHER)[1]


def _first(rng: np.random.Generator, problem: Problem, labels: Point) -> Start:
    density = problem.density
    for attempt in range(ATTEMPTS):
        # The model may forbid the guessed labels, so the later attempts do without.
        point = random_point(rng, density, 0.5 + attempt / 10)
        point |= labels if attempt < ATTEMPTS // 2 else {}
        log_joint = sum(np.asarray(x).sum() for x in terms_at(density, point).values())
        if np.isfinite(log_joint):
            break
    guide = Guide.about(flat(density, point, np))
    moves = jax.tree.map(lambda x: np.full(x.shape, FIRST_STEP), guide)
    return Start(*jax.device_put((point, log_joint, guide, moves, np.int64(0))))


@dataclass(frozen=True)
class Fitting(Kernel):
    """Rprop (Riedmiller and Braun, 1993) on the guide's ELBO, given labels that are drawn in turn.

    Rprop's steps grow until their gradient changes sign, so it needs no knowledge of the sites'
    units. The objective is that ELBO, averaged over the round.
    """

    def step(
        self, key: Array, state: Start, data: Problem, temperature: Temperature
    ) -> tuple[Start, Info]:
        keys = jax.random.split(key)
        noise = jax.random.rademacher(keys[0], (GRADIENT_STEPS, len(state.guide.loc)), float)
        state, bounds = jax.lax.scan(lambda now, x: _climb(data, now, x), state, noise)
        point, log_joint = jax.lax.cond(
            state.rounds < HELD,
            lambda *kept: kept,
            lambda *kept: sweep(keys[1], data, *kept),
            state.point,
            state.log_joint,
        )
        state = state._replace(point=point, log_joint=log_joint, rounds=state.rounds + 1)
        mean = jnp.mean(bounds, where=jnp.isfinite(bounds))
        return state, Info(jnp.nan_to_num(mean, nan=LOWEST))


def _climb(
    problem: Problem, state: Start, noise: Float[Array, " size"]
) -> tuple[Start, Float[Array, ""]]:
    """One step, from a pair of opposite draws, whose noise mostly cancels."""
    density, guide, scale = problem.density, state.guide, jnp.exp(state.guide.log_scale)
    draws = guide.at(jnp.stack([noise, -noise]))
    logs, slopes = jax.lax.map(
        jax.value_and_grad(lambda x: density.log_joint(state.point | by_site(density, x))), draws
    )
    gradient = Guide(slopes.mean(0), 1 + scale * noise * (slopes[0] - slopes[1]) / 2)

    def move(slope: Array, last: Array, least: Array, most: float) -> Array:
        size = jnp.abs(last) * jnp.where(slope * last > 0, 1.2, 0.5)
        return jnp.where(slope > 0, 1, -1) * jnp.clip(size, least, most)

    moves = Guide(
        move(gradient.loc, state.moves.loc, 0.1 * scale, jnp.inf),
        move(gradient.log_scale, state.moves.log_scale, jnp.array(0.03), 0.5),
    )
    ahead = Start(
        state.point | by_site(density, draws[0]),
        logs[0],
        jax.tree.map(jnp.add, guide, moves),
        moves,
        state.rounds,
    )
    # After an impossible draw, the guide goes back to the last possible one, and narrows.
    back = state._replace(
        guide=Guide(flat(density, state.point), guide.log_scale - 0.5),
        moves=jax.tree.map(lambda x: x / 2, state.moves),
    )
    possible = jnp.isfinite(logs.sum() + slopes.sum())
    state = jax.tree.map(lambda new, old: jnp.where(possible, new, old), ahead, back)
    return state, logs.mean() - guide.log_prob(noise)
