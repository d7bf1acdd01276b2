"""Variational Bayes for the latent block model, in which a row has one cluster for all its entries.

It is the tied update without the division by the row's size. A row's evidence adds up instead of
being averaged, so clusters form where the mixed-membership updates would wash them out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import entr
from jaxtyping import Array, Float

from coclust_ppl.inference import dirichlet
from coclust_ppl.inference.driver import Info
from coclust_ppl.inference.problem import Axis, Problem
from coclust_ppl.inference.sweep import Blocks, Respond, sweep, update_blocks


class State(NamedTuple):
    """Each row's and column's cluster probabilities, and the blocks."""

    row_probs: Float[Array, "rows K"]
    col_probs: Float[Array, "cols L"]
    blocks: Blocks
    temperature: Float[Array, ""]


@dataclass(frozen=True)
class BlockModel:
    """Coordinate ascent, with known labels held.

    The clusters' proportions are learnt, which empties those that are not needed, unless ``even``.
    """

    even: bool = False

    def step(self, key: Array, state: State, data: Problem) -> tuple[State, Info]:
        """Update rows, columns and blocks."""
        row_probs, col_probs, stats = sweep(
            data,
            state.blocks,
            state.col_probs,
            self._respond(data.rows, state.row_probs, state.temperature),
            self._respond(data.cols, state.col_probs, state.temperature),
        )
        blocks, bound = update_blocks(state.blocks.family, stats)
        bound += (
            data.log_base + self._bound(data.rows, row_probs) + self._bound(data.cols, col_probs)
        )
        return State(row_probs, col_probs, blocks, state.temperature), Info(bound)

    def _respond(
        self, axis: Axis, probs: Float[Array, "size clusters"], temperature: Float[Array, ""]
    ) -> Respond:
        known = axis.known[:, None]
        allowed = (known < 0) | (known == jnp.arange(probs.shape[1]))
        log_prior: Any = 0.0 if self.even else dirichlet.log_weights(_proportions(axis, probs))
        log_prior = jnp.where(allowed, log_prior, -jnp.inf)
        return lambda scores: jax.nn.softmax((log_prior + scores) / temperature)

    def _bound(self, axis: Axis, probs: Float[Array, "size clusters"]) -> Float[Array, ""]:
        entropy = (axis.sizes > 0) @ entr(probs).sum(1)
        return entropy if self.even else entropy + dirichlet.log_evidence(_proportions(axis, probs))


def _proportions(axis: Axis, probs: Float[Array, "size clusters"]) -> dirichlet.Memberships:
    # Members without entries say nothing about the proportions, and would only slow them down.
    return dirichlet.Memberships(((axis.sizes > 0) @ probs)[None], jnp.ones(probs.shape[1]))
