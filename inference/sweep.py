"""One update of all rows, then all columns, when each has a single membership vector."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from coclust_ppl.inference.problem import Problem
from coclust_ppl.inference.products import col_statistics, row_scores
from coclust_ppl.models.families import Family

# From each member's expected log-likelihood under each cluster to its membership vector.
Respond = Callable[[Float[Array, "size clusters"]], Float[Array, "size clusters"]]


class Blocks(NamedTuple):
    """q(block parameters): the family's posterior given ``stats``."""

    family: Family
    stats: Float[Array, "K L stats"]


@jax.jit
def expected_natural(blocks: Blocks) -> Float[Array, "K L stats"]:
    """The blocks' expected natural parameters."""
    return blocks.family.expected_natural(blocks.stats)


@functools.partial(jax.jit, static_argnums=2)
def update_blocks(
    family: Family, stats: Float[Array, "K L stats"], held: tuple[str, ...] = ()
) -> tuple[Blocks, Float[Array, ""]]:
    """The best blocks for these statistics, and their share of the bound."""
    family = family.refit(stats, held)
    return Blocks(family, stats), family.log_evidence(stats)


def block_statistics(
    data: Problem, row_probs: Float[Array, "rows K"], col_probs: Float[Array, "cols L"]
) -> Float[Array, "K L stats"]:
    """Each block's summed statistics."""
    by_col = data.shards.total(col_statistics, data.family, data.effects, row_probs)
    return _pool(by_col, col_probs)


def sweep(
    data: Problem,
    blocks: Blocks,
    col_probs: Float[Array, "cols L"],
    respond_rows: Respond,
    respond_cols: Respond,
) -> tuple[Float[Array, "rows K"], Float[Array, "cols L"], Float[Array, "K L stats"]]:
    """New row and column memberships, and the blocks' statistics under them."""
    natural = expected_natural(blocks)
    scores = data.shards.total(row_scores, data.family, data.effects, col_probs, natural)
    row_probs = respond_rows(scores)
    by_col = data.shards.total(col_statistics, data.family, data.effects, row_probs)
    col_probs = respond_cols(jnp.einsum("vsk,kls->vl", by_col, natural))
    return row_probs, col_probs, _pool(by_col, col_probs)


@jax.jit
def _pool(
    by_col: Float[Array, "cols stats K"], col_probs: Float[Array, "cols L"]
) -> Float[Array, "K L stats"]:
    return jnp.einsum("vsk,vl->kls", by_col, col_probs)
