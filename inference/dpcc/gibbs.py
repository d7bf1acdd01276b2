"""Blocked Gibbs sampling for Dirichlet-process co-clustering."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.common.partition_priors import (
    Restaurant,
    draw_sticks,
    partition_sites,
    partitions_in,
    sizes_of,
)
from coclust_ppl.inference.common.starts import spectral_labels
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.statistics import Labelled, Labels, Sharded
from coclust_ppl.inference.core.variates import (
    blank_parameters,
    categorical,
    draw_parameters,
    generator,
    open_uniform,
)
from coclust_ppl.inference.dpcc.split_merge import split_merge
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Entries
from coclust_ppl.models._bosc import finite_natural
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.base import Params, Stats


class Data(NamedTuple):
    """The entries, and the concentrations: fixed, or where learning them begins."""

    source: Labelled
    alphas: Float[Array, " 2"]


class State(NamedTuple):
    """The labels, their blocks' statistics, and the other sites that they were last drawn with."""

    labels: list[Labels]
    stats: Stats
    alphas: Float[Array, " 2"]
    log_weights: Float[Array, "2 components"]
    params: Params
    sweeps: Int[Array, ""]


@dataclass(frozen=True)
class DpGibbs(Kernel):
    """A sweep draws the weights and blocks, then all rows' labels, then all columns'.

    Every ``period`` sweeps it first proposes a split or merge, on the rows and columns in turn.
    The objective is the log joint of the data, the partitions and any learnt concentrations.

    The weights follow equation 3.1 of Wang, Laskey, Domeniconi and Jordan (2011), who give no
    sampler for this model. The sweep is that of Ishwaran and James (2001), on each axis.
    """

    prior: Restaurant
    period: int = 8
    scrambled: float = 0.0
    # The most clusters in the start. By default, three quarters of the truncation level.
    first: int | None = field(default=None, compare=False)
    # Sweeps after which its state can start another sampler.
    burn_in: ClassVar[int] = 192
    tempers: ClassVar[str] = "likelihood"
    _name = "dpcc-blocked-gibbs"

    @property
    def truncation(self) -> int:
        return self.prior.truncation

    def prepare(self, entries: Entries | Sharded | Labelled, family: Family) -> Data:
        first, _ = self.prior.first(self.first or self.truncation)
        return Data(Labelled.of(entries, family, first), jax.device_put(self.prior.alphas))

    def init(self, key: Array, data: Data) -> State:
        """From more clusters than are needed, since merging is easier than splitting.

        A ``scrambled`` share of the labels is redrawn. What is left still leads to clear clusters,
        while chains on noisy data differ more, and their average predicts better.
        """
        rng = generator(jax.random.fold_in(key, 1))
        labels = [
            np.int32(
                np.where(
                    rng.random(len(z)) < self.scrambled, rng.integers(z.max() + 1, size=len(z)), z
                )
            )
            for z in spectral_labels(key, data.source.problem)
        ]
        return state_at(data, labels, data.alphas, self.truncation)

    def step(
        self, key: Array, state: State, data: Data, temperature: Temperature
    ) -> tuple[State, Info]:
        """One sweep."""
        keys, source = jax.random.split(key, 4), data.source
        turn = state.sweeps % (2 * self.period)
        moves = [
            lambda s: s,
            *(lambda s, a=a: self._regroup(keys[0], s, source, a, temperature) for a in (0, 1)),
        ]
        state = jax.lax.switch((turn == 0) + 2 * (turn == self.period), moves, state)

        labels = list(state.labels)
        sizes = jnp.stack(sizes_of(labels, self.prior.n_components))
        log_weights, alphas = draw_sticks(keys[1], sizes, state.alphas, self.prior.learn)
        params = draw_parameters(keys[2], source.family, state.stats / temperature)
        natural = finite_natural(source.family, params) / temperature
        uniforms = jnp.split(open_uniform(keys[3], (sum(source.shape),)), [source.shape[0]])
        # The shorter axis goes last, by way of its items' statistics, which sum to the blocks'.
        long, short = np.argsort(source.shape, kind="stable")[::-1].tolist()
        scores = source.scores(long, labels[short], jnp.moveaxis(natural, long, -1))
        labels[long] = categorical(scores + log_weights[long], uniforms[long])
        each = source.item_stats(short, labels[long], self.truncation)
        scores = jnp.tensordot(each, jnp.moveaxis(natural, short, -1))
        labels[short] = categorical(scores + log_weights[short], uniforms[short])
        stats = jax.ops.segment_sum(each, labels[short], self.truncation).swapaxes(0, short)

        prior = self.prior.log_prob(sizes_of(labels, self.prior.n_components), alphas)
        objective = prior + source.log_marginal(stats).sum() + source.log_base
        state = State(labels, stats, alphas, log_weights, params, state.sweeps + 1)
        return state, Info(objective)

    def to_sites(self, state: State, data: Data) -> Params:
        """The NumPyro model's sites."""
        sites = partition_sites(self.prior, state.labels, state.log_weights, state.alphas)
        return sites | state.params | data.source.family.readable(state.params)

    def from_sites(self, sites: Sites, data: Data) -> State:
        return state_at(data, *partitions_in(self.prior, sites), self.truncation)

    def _after_round(self, draws: list[Sites]) -> None:
        """Growing is costly here, so it waits until most draws have no spare component."""
        used = [max(len(np.unique(x[f"{axis}_labels"])) for axis in AXES) for x in draws]
        if np.median(used) == self.truncation:
            self.prior.require_spare(self.truncation)

    def _regroup(
        self, key: Array, state: State, source: Labelled, axis: int, temperature: Temperature
    ) -> State:
        each, labels = (
            source.item_stats(axis, state.labels[1 - axis], self.truncation),
            [*state.labels],
        )

        def log_marginal(stats: Array) -> Array:
            blocks = stats.reshape(-1, *each.shape[1:])
            return source.log_marginal(blocks / temperature).sum(1)

        labels[axis] = split_merge(
            key,
            labels[axis],
            self.truncation,
            state.alphas[axis],
            each.reshape(len(each), -1),
            log_marginal,
        )
        stats = jax.ops.segment_sum(each, labels[axis], self.truncation)
        return state._replace(labels=labels, stats=stats.swapaxes(0, axis))


@jax.jit(static_argnums=(3,))
def state_at(
    data: Data, labels: list[Labels], alphas: Float[Array, " 2"], truncation: int
) -> State:
    """The state with these labels. The weights and blocks are drawn before they are used."""
    stats = data.source.grid_stats(labels, (truncation, truncation))
    blank = jnp.zeros((2, truncation)), blank_parameters(data.source.family, stats)
    return State(labels, stats, alphas, *blank, jnp.zeros((), jnp.int32))
