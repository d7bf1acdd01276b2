"""Variational updates of all rows, then all columns, when each has a single membership vector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, Float

from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.core.kernel import Info, Kernel, Temperature
from coclust_ppl.inference.core.layout import padded
from coclust_ppl.inference.core.statistics import (
    Axis,
    Problem,
    col_statistics,
    row_scores,
)
from coclust_ppl.models.families import Family

Probs = Float[Array, "size clusters"]
# From each row's or column's expected log-likelihood under each cluster to its membership vector.
Respond = Callable[[Float[Array, "size clusters"]], Probs]


class Blocks(NamedTuple):
    """q(block parameters): the family's posterior given ``stats``."""

    family: Family
    stats: Float[Array, "K L stats"]

    def widened(self, data: Problem) -> "Blocks":
        """With empty blocks for the problem's spare clusters."""
        return self._replace(stats=data.widened(data.widened(self.stats, 0, 0), 1, 1))


@jax.jit
def expected_natural(blocks: Blocks) -> Float[Array, "K L stats"]:
    """The blocks' expected natural parameters."""
    return blocks.family.expected_natural(blocks.stats)


@jax.jit(static_argnums=(2,))
def update_blocks(
    family: Family, stats: Float[Array, "K L stats"], held: tuple[str, ...] = ()
) -> tuple[Blocks, Float[Array, ""]]:
    """The best blocks for these statistics, and their term of the ELBO."""
    family = family.refit(stats, held)
    return Blocks(family, stats), family.log_evidence(stats)


def block_statistics(
    data: Problem, row_probs: Float[np.ndarray, "rows K"], col_probs: Float[np.ndarray, "cols L"]
) -> Float[np.ndarray, "K L stats"]:
    """Each block's summed statistics, outside compiled code."""
    by_col = data.item_statistics(1, row_probs)
    return (by_col.T @ col_probs).swapaxes(1, 2)


def sweep(
    data: Problem,
    blocks: Blocks,
    col_probs: Float[Array, "cols L"],
    respond_rows: Respond,
    respond_cols: Respond,
) -> tuple[Float[Array, "rows K"], Float[Array, "cols L"], Float[Array, "K L stats"]]:
    """New row and column memberships, and the blocks' statistics under them."""
    natural = expected_natural(blocks)
    # Padding must not be counted among absent zeros.
    seen_rows, seen_cols = (axis.sizes[:, None] > 0 for axis in (data.rows, data.cols))
    args = data.family, data.effects
    row_probs = respond_rows(data.shards.total(row_scores, *args, col_probs * seen_cols, natural))
    by_col = data.shards.total(col_statistics, *args, row_probs * seen_rows)
    col_probs = respond_cols(jnp.einsum("vsk,kls->vl", by_col, natural))
    return row_probs, col_probs, jnp.einsum("vsk,vl->kls", by_col, col_probs * seen_cols)


class State(NamedTuple):
    """Each row's and column's cluster probabilities, and the blocks."""

    row_probs: Float[Array, "rows K"]
    col_probs: Float[Array, "cols L"]
    blocks: Blocks


@dataclass(frozen=True)
class BlockModel(Kernel):
    """Variational Bayes for the latent block model, with known labels held.

    It is the tied update without the division by the row's size. A row's log-likelihoods are
    summed, not averaged, so clusters form where the mixed-membership updates would wash them out.
    The clusters' proportions are learnt, which empties those that are not needed, unless ``even``.
    Their Dirichlet priors give each row cluster, and each column cluster, a ``concentration``.
    """

    even: bool = False
    concentration: tuple[float, float] = (1.0, 1.0)

    tempers: ClassVar[str] = "joint"
    _name = "block-model"

    def step(
        self, key: Array, state: State, data: Problem, temperature: Temperature
    ) -> tuple[State, Info]:
        """Update rows, columns and blocks."""
        row_probs, col_probs, stats = sweep(
            data,
            state.blocks,
            state.col_probs,
            self._respond(data, 0, state.row_probs, temperature),
            self._respond(data, 1, state.col_probs, temperature),
        )
        blocks, elbo = update_blocks(state.blocks.family, stats)
        elbo += data.log_base + self._elbo(data, 0, row_probs) + self._elbo(data, 1, col_probs)
        return State(row_probs, col_probs, blocks), Info(elbo)

    def _padded(self, state: State, data: Problem) -> tuple[State, Problem]:
        rows, cols = (data.widened(padded(probs), i) for i, probs in enumerate(state[:2]))
        return State(rows, cols, state.blocks.widened(data)), data.padded()

    def _respond(self, data: Problem, a: int, probs: Probs, temperature: Temperature) -> Respond:
        axis = (data.rows, data.cols)[a]
        known = axis.known[:, None]
        allowed = (known < 0) | (known == jnp.arange(probs.shape[1]))
        log_prior: Any = 0.0 if self.even else dirichlet.log_weights(self._weights(axis, a, probs))
        log_prior = jnp.where(allowed & (axis.concentration > 0), log_prior, -jnp.inf)
        return lambda scores: jax.nn.softmax((log_prior + scores) / temperature)

    def _elbo(self, data: Problem, a: int, probs: Probs) -> Float[Array, ""]:
        axis = (data.rows, data.cols)[a]
        entropy = (axis.sizes > 0) @ entr(probs).sum(1)
        if self.even:
            return entropy
        return entropy + dirichlet.collapsed_log_joint(self._weights(axis, a, probs))

    def _weights(self, axis: Axis, a: int, probs: Probs) -> dirichlet.Memberships:
        # The labels of empty rows or columns are summed out, which leaves the evidence as it is.
        counts = (axis.sizes > 0) @ probs
        return dirichlet.Memberships(counts[None], self.concentration[a] * (axis.concentration > 0))
