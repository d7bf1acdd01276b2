"""What the samplers of partitions share: blocks given the labels, and labels for new items."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.statistics import Labelled, Sharded
from coclust_ppl.inference.core.variates import (
    categorical,
    draw_parameters,
    open_uniform,
    philox_key,
)
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Bases, Entries
from coclust_ppl.models._bosc import finite_natural
from coclust_ppl.models._mpcc import Strips, block_of
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.base import Params

PLACING_ROUNDS = 3


class Outgrown(Exception):
    """A chain has nearly reached a truncation level that may grow."""


class WithBases(NamedTuple):
    """What an ensemble's kernel is given: the entries, and the bases that it observes."""

    entries: Entries | Sharded
    bases: Bases


class PredictingState(NamedTuple):
    """The inner sampler's state, and the randomness for a draw from it."""

    inner: Any
    seed: UInt32[Array, " 2"]


@dataclass(frozen=True)
class Predicting(Kernel):
    """A sampler of partitions, whose draws gain block parameters from their posterior.

    Its data are the inner sampler's, and the entries. Those play no part in the steps.
    """

    inner: Kernel

    def __post_init__(self) -> None:
        vars(self).update(
            {
                name: getattr(self.inner, name)
                for name in ("version", "jit", "tempers", "_traceable")
            }
        )

    def prepare(self, entries: Any, family: Family) -> tuple[Any, Labelled]:
        if isinstance(entries, WithBases):
            observed: Any = entries.bases, None
            return self.inner.prepare(*observed), Labelled.of(entries.entries, family)
        source: Any = Labelled.of(entries, family)
        return self.inner.prepare(source, family), source

    def init(self, key: Array, data: tuple[Any, Labelled]) -> PredictingState:
        return PredictingState(self.inner.init(key, data[0]), jax.random.key_data(key))

    def step(
        self,
        key: Array,
        state: PredictingState,
        data: tuple[Any, Labelled],
        temperature: Temperature,
    ) -> tuple[PredictingState, Info]:
        key, seed = _key_and_seed(key)
        inner, info = self.inner.step(key, state.inner, data[0], temperature)
        return PredictingState(inner, seed), info

    def to_sites(self, state: PredictingState, data: tuple[Any, Labelled]) -> Sites:
        """The sites of DPCC or MPCC."""
        return _with_blocks(state.seed, data[1], self.inner._draw(state.inner, data[0]))

    def from_sites(self, sites: Sites, data: tuple[Any, Labelled]) -> PredictingState:
        return _unseeded(self.inner.from_sites(sites, data[0]))

    @property
    def _name(self) -> str:
        return self.inner._name

    def _like(self, sites: Sites, data: tuple[Any, Labelled]) -> PredictingState:
        return _unseeded(self.inner._like(sites, data[0]))

    def _dummy_state(self, data: tuple[Any, Labelled]) -> PredictingState | None:
        inner = self.inner._dummy_state(data[0])
        return inner and _unseeded(inner)

    def _before_tracing(self, data: tuple[Any, Labelled]) -> None:
        self.inner._before_tracing(data[0])


def _unseeded(inner: Any) -> PredictingState:
    return PredictingState(inner, jax.device_put(np.zeros(2, np.uint32)))


@jax.jit
def _key_and_seed(key: Array) -> tuple[Array, UInt32[Array, " 2"]]:
    keys = jax.random.split(key)
    return keys[0], jax.random.key_data(keys[1])


def with_blocks(key: Array, source: Labelled, sites: Sites) -> Sites:
    """A draw of a grid or a Mondrian, with its blocks' parameters from their posterior."""
    if "partition" in sites:
        strips, size = Strips.of(sites["partition"]), len(sites["partition"])
        labels = [strips[i].holding(sites[f"{axis}_position"]) for i, axis in enumerate(AXES)]
        stats = source.grid_stats(labels, (size, size))
        stats = jnp.zeros_like(stats[0]).at[block_of(strips[0].inside, strips[1].inside)].add(stats)
    else:
        labels = [sites[f"{axis}_labels"].astype("int32") for axis in AXES]
        stats = source.grid_stats(labels, (len(sites["row_weights"]), len(sites["col_weights"])))
    params = draw_parameters(key, source.family, stats)
    return sites | params | source.family.readable(params)


_with_blocks = jax.jit(lambda seed, source, sites: with_blocks(philox_key(seed), source, sites))


@jax.jit
def place(key: Array, source: Labelled, free: list[Bool[Array, " size"]], draw: Params) -> Params:
    """Labels, or under a Mondrian positions, for the free items, with the draw's blocks held."""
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
            # The first round is from the prior, since the free items have no labels yet.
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
