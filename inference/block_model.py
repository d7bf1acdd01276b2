"""Variational Bayes for the latent block model, in which a row has one cluster for all its entries.

It is the tied update without the division by the row's size. A row's evidence adds up instead of
being averaged, so clusters form where the mixed-membership updates would wash them out.
"""

from dataclasses import dataclass
from typing import NamedTuple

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
    """Coordinate ascent, with known labels held."""

    def step(self, key: Array, state: State, data: Problem) -> tuple[State, Info]:
        """Update rows, columns and blocks."""
        row_probs, col_probs, stats = sweep(
            data,
            state.blocks,
            state.col_probs,
            _respond(data.rows, state.row_probs, state.temperature),
            _respond(data.cols, state.col_probs, state.temperature),
        )
        blocks, bound = update_blocks(state.blocks.family, stats)
        bound += data.log_base + _bound(data.rows, row_probs) + _bound(data.cols, col_probs)
        return State(row_probs, col_probs, blocks, state.temperature), Info(bound)


def _occupancy(axis: Axis, probs: Float[Array, "size clusters"]) -> Float[Array, " clusters"]:
    # Members without entries say nothing about the proportions, and would only slow them down.
    return (axis.sizes > 0) @ probs


def _respond(
    axis: Axis, probs: Float[Array, "size clusters"], temperature: Float[Array, ""]
) -> Respond:
    known = axis.known[:, None]
    allowed = (known < 0) | (known == jnp.arange(probs.shape[1]))
    log_prior = jnp.where(allowed, dirichlet.expected_log(1 + _occupancy(axis, probs)), -jnp.inf)
    return lambda scores: jax.nn.softmax((log_prior + scores) / temperature)


def _bound(axis: Axis, probs: Float[Array, "size clusters"]) -> Float[Array, ""]:
    proportions = dirichlet.Memberships(_occupancy(axis, probs)[None], jnp.ones(probs.shape[1]))
    return dirichlet.log_evidence(proportions) + (axis.sizes > 0) @ entr(probs).sum(1)
