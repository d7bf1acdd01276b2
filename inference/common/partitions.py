"""What the samplers of partitions share: the Chinese restaurant process, and blocks given labels.

Clusters occupy a fixed number of interchangeable components, of which some are empty.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.statistics import Labelled, Labels, Sharded
from coclust_ppl.inference.core.variates import (
    categorical,
    choose,
    draw_parameters,
    log_gamma_variates,
    open_uniform,
    philox_key,
)
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Bases, Entries
from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models._bosc import finite_natural
from coclust_ppl.models._dpcc import log_sticks
from coclust_ppl.models._mpcc import Strips, block_of
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.base import Params
from coclust_ppl.models.families.special import log_gamma

Sizes = Float[Array, "2 components"]
LAUNCH_ROUNDS = 4

PLACING_ROUNDS = 3


def sizes_of(labels: list[Labels], truncation: int) -> Sizes:
    """How many rows, and how many columns, each place holds."""
    return jnp.stack([jnp.zeros(truncation).at[each].add(1) for each in labels])


def log_partition_prior(sizes: Sizes, alphas: Float[Array, " 2"], learnt: bool) -> Float[Array, ""]:
    """Of both partitions, and of the concentrations if they are learnt."""
    logs = log_gamma(jnp.column_stack([jnp.maximum(sizes, 1), alphas, alphas + sizes.sum(1)]))
    total = (sizes > 0).sum(1) @ jnp.log(alphas) + logs[:, :-1].sum() - logs[:, -1].sum()
    return total + dirichlet.log_prior(alphas) if learnt else total


def draw_weights(
    key: Array, sizes: Sizes, alphas: Float[Array, " 2"], learn: bool
) -> tuple[Sizes, Float[Array, " 2"]]:
    """Log weights and concentrations given the partitions.

    The empty components share the unused mass by stick-breaking. Given that mass, the concentration
    is conjugate (Escobar and West, 1995).
    """
    keys, empty = jax.random.split(key), sizes == 0
    shapes = jnp.column_stack([sizes + empty, alphas, CONCENTRATION_SHAPE + (~empty).sum(1)])
    logs = log_gamma_variates(keys[0], shapes.ravel()).reshape(shapes.shape)
    log_mass = jax.nn.log_softmax(
        logs[:, :-1], where=jnp.pad(~empty, ((0, 0), (0, 1)), constant_values=True)
    )
    if learn:
        alphas = jnp.exp(logs[:, -1]) / (CONCENTRATION_RATE - log_mass[:, -1])
    lost = empty * -jnp.log(open_uniform(keys[1], sizes.shape)) / alphas[:, None]
    components = jnp.arange(sizes.shape[1])
    last = components == (empty * components).max(1, keepdims=True)
    unused = log_mass[:, -1:] + log_sticks(lost, last)
    return jax.nn.log_softmax(jnp.where(empty, unused, log_mass[:, :-1])), alphas


def partition_sites(
    labels: list[Labels], log_weights: Sizes, alphas: Array, learnt: bool
) -> Params:
    """The NumPyro model's sites."""
    found: dict[str, Any] = {"labels": labels, "weights": jnp.exp(log_weights)}
    found |= {"concentration": alphas} if learnt else {}
    return {f"{axis}_{name}": x[i] for name, x in found.items() for i, axis in enumerate(AXES)}


def split_merge(
    key: Array,
    labels: Labels,
    truncation: int,
    alpha: Float[Array, ""],
    stats: Float[Array, "size stats"],
    log_marginal: Callable[[Float[Array, "n stats"]], Float[Array, " n"]],
) -> Labels:
    """Propose to split one cluster, or to merge two, with the parameters integrated out.

    As in Jain and Neal (2004), two anchors seed a launch that ignores the present split; here all
    members move at once. Half the splits are random instead, which is what lets a merge of two
    clusters that are alike be undone, and so accepted.
    """
    n = len(labels)
    u = open_uniform(key, (3, n + truncation + 2))
    (by_item, by_place), (splitting, informed) = jnp.split(u[:, 2:], [n], 1), u[:2, 0] < 0.5
    occupied = jnp.zeros(truncation, bool).at[labels].set(True)
    a = choose(occupied, by_place[0])
    b = jnp.where(splitting, a, choose(occupied.at[a].set(False), by_place[1]))
    first = jnp.arange(n) == choose(labels == a, by_item[0])
    second = jnp.arange(n) == choose((labels == b) & ~first, by_item[1])
    inside = (labels == a) | (labels == b)
    free, total, pooled = inside & ~first & ~second, inside.sum(), inside @ stats

    def relaunch(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        memberships = (
            jnp.stack([first, second])
            + free * jax.nn.sigmoid(jnp.stack([-1, 1])[:, None] * carry[0]) * carry[1]
        )
        natural = jax.grad(lambda s: log_marginal(s).sum())(memberships @ stats)
        odds = stats @ (natural[1] - natural[0])
        # At first the anchor with more data would win everyone.
        shift = jnp.where(i > 0, jnp.diff(jnp.log(memberships.sum(1)))[0], -(inside @ odds) / total)
        return odds + shift, jnp.ones(())

    odds, _ = jax.lax.fori_loop(0, LAUNCH_ROUNDS, relaunch, (jnp.zeros(n), 2.0 / total))
    drawn = by_item[2] < jnp.where(informed, jax.nn.sigmoid(odds), u[2, 0])
    moved = jnp.where(splitting, second | free & drawn, labels == b)

    part, n_moved = moved @ stats, moved.sum()
    log_marginals = log_marginal(jnp.stack([part, pooled - part, pooled]))
    signs = jnp.array([1, 1, -1])
    seating = signs @ log_gamma(jnp.maximum(jnp.stack([n_moved, total - n_moved, total]), 1))
    launched = jnp.where(free, jax.nn.log_sigmoid(jnp.where(moved, odds, -odds)), 0).sum()
    proposal = jnp.logaddexp(launched, seating) - jnp.log(2)
    clusters_if_split = occupied.sum() + splitting
    anchors = total * (total - 1.0) / (clusters_if_split * 1.0 * n_moved * (total - n_moved))
    gain = signs @ log_marginals + jnp.log(alpha) + seating + jnp.log(anchors) - proposal

    possible = jnp.where(splitting, (total > 1) & ~occupied.all(), occupied.sum() > 1)
    accept = possible & (jnp.log(u[0, 1]) < jnp.where(splitting, gain, -gain))
    place = jnp.where(splitting, occupied.argmin(), a).astype(labels.dtype)
    return jnp.where(accept & moved, place, labels)


@dataclass(frozen=True)
class DirichletKernel(Kernel):
    """The settings of a sampler with a Dirichlet process on each axis.

    ``concentration`` is fixed, or where learning begins. From ``limit`` clusters on an axis, a
    run may raise ``Outgrown``. Neither forces a compilation.
    """

    truncation: int
    learn: bool
    concentration: tuple[float, float] = field(default=(1.0, 1.0), compare=False, kw_only=True)
    limit: int | None = field(default=None, compare=False, kw_only=True)

    @property
    def _alphas(self) -> Float[Array, " 2"]:
        return jax.device_put(np.array(self.concentration, float))

    def _require_spare(self, n_clusters: int) -> None:
        if self.limit is not None and n_clusters >= self.limit:
            raise Outgrown

    def _partitions(self, sites: Sites) -> tuple[list[Any], Any]:
        """The labels and the concentrations in these sites."""
        pairs = zip(AXES, self.concentration, strict=True)
        alphas = np.array([sites.get(f"{axis}_concentration", alpha) for axis, alpha in pairs])
        return [np.int32(sites[f"{axis}_labels"]) for axis in AXES], alphas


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
    """A draw of DPCC's or MPCC's partition, with its blocks' parameters from their posterior."""
    if "partition" in sites:
        strips, size = Strips.of(sites["partition"]), len(sites["partition"])
        labels = [strips[i].holding(sites[f"{axis}_position"]) for i, axis in enumerate(AXES)]
        stats = source.grid_stats(labels, (size, size))
        stats = jnp.zeros_like(stats[0]).at[block_of(strips[0].inside, strips[1].inside)].add(stats)
    else:
        labels = [sites[f"{axis}_labels"].astype("int32") for axis in AXES]
        stats = source.grid_stats(labels, (len(sites["row_weights"]),) * 2)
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
