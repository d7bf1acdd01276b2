"""The pass over a shard for the per-entry scheme.

An entry's responsibility for block (i, j) is proportional to
``exp(row_logits[u, i] + col_logits[v, j] + statistics(x) @ natural[i, j])``: a joint distribution
over the pair (Shan and Banerjee, 2010, equation 5.16). Only their sums leave the pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from coclust_ppl.inference.layout import SHORTEST, Layout, Side
from coclust_ppl.inference.products import Effects, sparse_product
from coclust_ppl.models.families import Family

# A chunk's entries x K x L array has about this many numbers, to stay in the processor's cache.
CHUNK_CELLS = 8192


class Sums(NamedTuple):
    """Responsibilities summed by row, column and block, and their summed log normalisers."""

    row_counts: Float[Array, "rows K"]
    col_counts: Float[Array, "cols L"]
    stats: Float[Array, "K L stats"]
    log_normaliser: Float[Array, ""]


def expected_sums(
    layout: Layout,
    family: Family,
    effects: Effects,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    """Sum the shard's responsibilities."""
    if family.n_levels:
        return _from_tables(layout, row_logits, col_logits, natural)
    return _in_chunks(layout.by_row, family, effects, row_logits, col_logits, natural)


def _in_chunks(
    side: Side,
    family: Family,
    effects: Effects,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    n_blocks = natural.shape[0] * natural.shape[1]
    chunk = min(max(1 << (CHUNK_CELLS // n_blocks).bit_length(), 32), SHORTEST)

    def add_chunk(index: Array, sums: Sums) -> Sums:
        rows, cols, values, observed = (
            jax.lax.dynamic_slice_in_dim(array, index * chunk, chunk) for array in side[:4]
        )
        stats = family.statistics(values, family.combine(effects.row[rows], effects.col[cols]))
        stats = jnp.where(observed[:, None], stats, 0)
        # Entries run along the last axis, where the compiler vectorises.
        logits = row_logits[rows].T[:, None] + col_logits[cols].T
        logits += (natural.reshape(n_blocks, -1) @ stats.T).reshape(logits.shape)
        peak = logits.max((0, 1))
        joint = jnp.exp(logits - peak)
        by_row, by_col = joint.sum(1), joint.sum(0)
        normaliser = by_row.sum(0)
        weight = observed / normaliser
        return Sums(
            sums.row_counts.at[rows].add((by_row * weight).T),
            sums.col_counts.at[cols].add((by_col * weight).T),
            sums.stats + joint @ (stats * weight[:, None]),
            sums.log_normaliser + (observed * (peak + jnp.log(normaliser))).sum(),
        )

    empty = Sums._make([*map(jnp.zeros_like, (row_logits, col_logits, natural)), jnp.zeros(())])
    return jax.lax.fori_loop(0, -(-side.pointers[-1] // chunk), add_chunk, empty)


def _from_tables(
    layout: Layout,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    """With few levels: one normaliser per entry and two sparse products, no entries x K x L."""
    side, n_levels = layout.by_row, natural.shape[-1]
    row_peak, col_peak, peak = row_logits.max(1), col_logits.max(1), natural.max((0, 1))
    row_odds = jnp.exp(row_logits - row_peak[:, None])
    col_odds = jnp.exp(col_logits - col_peak[:, None])
    # The floor keeps a normaliser above zero however small the prior's counts are.
    table = jnp.exp(jnp.maximum(natural - peak, -500))

    reach = jnp.einsum("uk,kls->usl", row_odds, table).reshape(-1, col_odds.shape[1])
    group = side.own * n_levels + side.values.astype(jnp.int32)
    normaliser = jax.lax.map(
        lambda chunk: (reach[chunk[0]] * col_odds[chunk[1]]).sum(1),
        (group.reshape(-1, SHORTEST), side.other.reshape(-1, SHORTEST)),
    ).ravel()
    weight = side.observed / normaliser

    by_row = sparse_product(side, weight, col_odds).reshape(len(row_odds), n_levels, -1)
    by_col = sparse_product(layout.by_col, weight[layout.order], row_odds)
    by_col = by_col.reshape(len(col_odds), n_levels, -1)
    row_counts = row_odds * jnp.einsum("usl,kls->uk", by_row, table)
    col_counts = col_odds * jnp.einsum("vsk,kls->vl", by_col, table)
    stats = table * jnp.einsum("uk,usl->kls", row_odds, by_row)
    peaks = row_peak @ row_counts.sum(1) + col_peak @ col_counts.sum(1) + peak @ stats.sum((0, 1))
    return Sums(row_counts, col_counts, stats, side.observed @ jnp.log(normaliser) + peaks)
