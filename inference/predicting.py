"""From a draw of where rows and columns lie to the blocks' parameters, and to new members."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from coclust_ppl.inference.alignment import AXES
from coclust_ppl.inference.driver import Info, Sampler, prepare, stand_in
from coclust_ppl.inference.labelled import Labelled
from coclust_ppl.inference.splitmix import quick_key
from coclust_ppl.inference.variates import categorical, draw_parameters, open_uniform
from coclust_ppl.models.families.base import Params
from coclust_ppl.models.mondrian import Strips, block_of
from coclust_ppl.models.overlapping import finite_natural

PLACING_ROUNDS = 3


class State(NamedTuple):
    """The inner sampler's state, and the randomness for a draw from it."""

    inner: Any
    seed: UInt32[Array, " 2"]
    temperature: Float[Array, ""]

    @staticmethod
    def of(inner: Any, seed: Any) -> "State":
        return State(inner, *jax.device_put((seed, np.float64(1))))


@dataclass(frozen=True)
class Predicting:
    """A sampler of partitions, whose draws gain block parameters from their posterior.

    Its data are the inner sampler's, and the entries. Those play no part in the steps.
    """

    inner: Sampler

    def prepare(self, data: tuple[Any, Labelled]) -> None:
        """See the driver."""
        prepare(self.inner, data[0])

    def init(self, key: Array, data: tuple[Any, Labelled]) -> State:
        """The inner sampler's start."""
        return State.of(self.inner.init(key, data[0]), jax.random.key_data(key))

    def stand_in(self, data: tuple[Any, Labelled]) -> State | None:
        """See the driver."""
        inner = stand_in(self.inner, data[0])
        return inner and State.of(inner, np.zeros(2, np.uint32))

    def step(self, key: Array, state: State, data: tuple[Any, Labelled]) -> tuple[State, Info]:
        """The inner sampler's step."""
        keys, inner = jax.random.split(key), state.inner._replace(temperature=state.temperature)
        inner, info = self.inner.step(keys[0], inner, data[0])
        return State(inner, jax.random.key_data(keys[1]), state.temperature), info

    def draw(self, state: State, data: tuple[Any, Labelled]) -> Params:
        """The sites of DPCC or MPCC."""
        sites, source = self.inner.draw(state.inner, data[0]), data[1]
        if "partition" in sites:
            strips, room = Strips.of(sites["partition"]), len(sites["partition"])
            labels = [strips[i].holding(sites[f"{axis}_position"]) for i, axis in enumerate(AXES)]
            blocks = block_of(strips[0].inside, strips[1].inside)
            stats = source.grid_stats(labels, (room, room))
            stats = jnp.zeros_like(stats[0]).at[blocks].add(stats)
        else:
            labels = [sites[f"{axis}_labels"].astype("int32") for axis in AXES]
            stats = source.grid_stats(labels, (len(sites["row_weights"]),) * 2)
        params = draw_parameters(quick_key(state.seed), source.family, stats)
        return sites | params | source.family.readable(params)


@jax.jit
def place(key: Array, source: Labelled, free: list[Bool[Array, " size"]], draw: Params) -> Params:
    """Labels, or under a Mondrian positions, for the free members, with the draw's blocks held."""
    natural, tiled = finite_natural(source.family, draw), "partition" in draw
    if tiled:
        strips = Strips.of(draw["partition"])
        natural = natural[block_of(strips[0].inside, strips[1].inside)]
        priors = [each.log_widths for each in strips]
        labels = [strips[i].holding(draw[f"{axis}_position"]) for i, axis in enumerate(AXES)]
    else:
        priors = [jnp.log(draw[f"{axis}_weights"]) for axis in AXES]
        labels = [draw[f"{axis}_labels"].astype("int32") for axis in AXES]
    u = jnp.split(open_uniform(key, (PLACING_ROUNDS + 2, sum(source.shape))), [source.shape[0]], 1)

    def sweep(i: Array, labels: list[Array]) -> list[Array]:
        labels = list(labels)
        for axis in (0, 1):
            scores = source.scores(axis, labels[1 - axis], jnp.moveaxis(natural, axis, -1))
            # The first round is from the prior, since the free members have no labels yet.
            drawn = categorical(jnp.where(i > 0, scores, 0) + priors[axis], u[axis][i])
            labels[axis] = jnp.where(free[axis], drawn, labels[axis])
        return labels

    labels = jax.lax.fori_loop(0, PLACING_ROUNDS + 1, sweep, labels)
    if tiled:
        return {
            f"{axis}_position": strips[i].scatter(labels[i], u[i][-1])
            for i, axis in enumerate(AXES)
        }
    return {f"{axis}_labels": labels[i] for i, axis in enumerate(AXES)}
