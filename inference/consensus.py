"""Collapsed Gibbs sampling for the Dirichlet-process ensemble."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference import restaurant
from coclust_ppl.inference.driver import Info
from coclust_ppl.inference.labelled import Labels
from coclust_ppl.inference.variates import generator, open_uniform
from coclust_ppl.inference.votes import Tally
from coclust_ppl.models.ensembles import LABEL_PRIOR, Bases
from coclust_ppl.models.families.base import Params


class Ballots(NamedTuple):
    """One axis: where each member's base labels are in the tally."""

    codes: Int[Array, "size bases"]
    tally: Tally

    def flags(self) -> Float[Array, "size labels"]:
        blank = jnp.zeros((len(self.codes), len(self.tally.views)))
        return blank.at[jnp.arange(len(self.codes))[:, None], self.codes].set(1)


class Data(NamedTuple):
    """Both axes, and the concentrations: fixed, or where learning them begins."""

    sides: list[Ballots]
    alphas: Float[Array, " 2"]

    @staticmethod
    def of(bases: Bases, alphas: Any) -> "Data":
        sides = []
        for axis in (0, 1):
            views = [view for view in bases.views(blocks=False) if view.by == axis]
            offsets = np.cumsum([0, *(view.n_labels for view in views[:-1])])
            codes = np.stack([view.labels().ravel() for view in views], 1) + offsets
            sides.append(Ballots(codes.astype(np.int32), Tally.of(views)))
        return jax.device_put(Data(sides, alphas))


class State(NamedTuple):
    """The consensus labels, and the weights and concentrations drawn after them."""

    labels: list[Labels]
    alphas: Float[Array, " 2"]
    log_weights: Float[Array, "2 places"]
    temperature: Float[Array, ""]

    @staticmethod
    def of(labels: Any, alphas: Any, room: int) -> "State":
        parts = [np.int32(each) for each in labels], alphas, np.zeros((2, room)), np.float64(1)
        return jax.device_put(State._make(parts))


@dataclass(frozen=True)
class Consensus:
    """A sweep proposes a split or merge on each axis, and then reseats its members one by one.

    The objective is the log joint of the base labels, the partitions and any learnt concentrations.
    """

    room: int
    learn: bool
    # Sweeps after which its state can start another sampler.
    burn_in: int = 64

    def init(self, key: Array, data: Data) -> State:
        """From one base, chosen at random."""
        rng = generator(key)
        codes = [rng.choice(np.asarray(side.codes), axis=1) for side in data.sides]
        most, labels = max(self.room * 3 // 4, 1), [each - each.min() for each in codes]
        # Too many labels are merged with their neighbours, which for a Mondrian's strips are alike.
        labels = [each * most // max(each.max() + 1, most) for each in labels]
        return State.of(labels, data.alphas, self.room)

    def step(self, key: Array, state: State, data: Data) -> tuple[State, Info]:
        """One sweep."""
        keys = jax.random.split(key, 3)
        swept = [self._sweep(keys[axis], state, side, axis) for axis, side in enumerate(data.sides)]
        labels = [each for each, _ in swept]
        sizes = restaurant.sizes_of(labels, self.room)
        log_weights, alphas = restaurant.draw_weights(keys[2], sizes, state.alphas, self.learn)
        objective = swept[0][1] + swept[1][1] + restaurant.log_prior(sizes, alphas, self.learn)
        return State(labels, alphas, log_weights, state.temperature), Info(objective)

    def draw(self, state: State, data: Data) -> Params:
        """The NumPyro model's sites, but for the label probabilities."""
        return restaurant.sites(state.labels, state.log_weights, state.alphas, self.learn)

    def _sweep(self, key: Array, state: State, side: Ballots, axis: int) -> tuple[Labels, Array]:
        keys, flags, alpha = jax.random.split(key), side.flags(), state.alphas[axis]
        labels = restaurant.split_merge(
            keys[0], state.labels[axis], self.room, alpha, flags, side.tally.log_marginal
        )
        totals = side.tally.totals[:, None]

        def reseat(carry: tuple[Array, Array], member: Any) -> tuple[tuple[Array, Array], Array]:
            """The paper's 4.7 to 4.10, with the likelihood of the labels within each cluster."""
            (counts, sizes), (codes, old, wait), places = carry, member, jnp.arange(self.room)
            sizes, own = sizes - (places == old), counts[codes] - (places == old)
            seats = jnp.where((sizes == 0) & (places == sizes.argmin()), alpha, sizes)
            fit = jnp.log((own + LABEL_PRIOR) / (sizes + totals)).sum(0)
            # Waiting times need no cumulative sum, which would be most of this step.
            new = (seats / wait * jnp.exp(fit - fit.max())).argmax().astype(old.dtype)
            for code, row in zip(codes, own + (places == new), strict=True):
                counts = jax.lax.dynamic_update_index_in_dim(counts, row, code, 0)
            return (counts, sizes + (places == new)), new

        counts = jax.ops.segment_sum(flags, labels, self.room).T
        sizes = restaurant.sizes_of([labels], self.room)[0]
        members = side.codes, labels, -jnp.log(open_uniform(keys[1], (len(labels), self.room)))
        (counts, _), labels = jax.lax.scan(reseat, (counts, sizes), members)
        return labels, side.tally.log_marginal(counts.T).sum()
