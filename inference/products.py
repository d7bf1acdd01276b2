"""Passes over a shard for schemes with one membership vector per row and per column.

Each is a few sparse products. Absent zeros enter as a low-rank term, never cell by cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCSR
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.layout import Layout, Side, Zeros
from coclust_ppl.models.families import Family


class Effects(NamedTuple):
    """The covariate of each row and each column."""

    row: Float[Array, " rows"]
    col: Float[Array, " cols"]


class Census(NamedTuple):
    """The number of observed entries in each row and column, and their summed log base measure."""

    row_sizes: Float[Array, " rows"]
    col_sizes: Float[Array, " cols"]
    log_base: Float[Array, ""]


def sparse_product(
    side: Side,
    data: Float[Array, " padded"],
    dense: Float[Array, "other width"],
    pointers: Int[Array, " pointers"] | None = None,
) -> Float[Array, "groups width"]:
    """The matrix that has ``data`` in ``side``'s cells, times ``dense``."""
    pointers = side.pointers if pointers is None else pointers
    return BCSR((data, side.other, pointers), shape=(len(pointers) - 1, len(dense))) @ dense


def row_statistics(
    layout: Layout, family: Family, effects: Effects, col_weights: Float[Array, "cols L"]
) -> Float[Array, "rows stats L"]:
    """Each row's statistics within each column cluster."""
    return _statistics(layout.by_row, layout.zeros, family, effects.row, effects.col, col_weights)


def col_statistics(
    layout: Layout, family: Family, effects: Effects, row_weights: Float[Array, "rows K"]
) -> Float[Array, "cols stats K"]:
    """Each column's statistics within each row cluster."""
    return _statistics(layout.by_col, layout.zeros, family, effects.col, effects.row, row_weights)


def row_scores(
    layout: Layout,
    family: Family,
    effects: Effects,
    col_weights: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Float[Array, "rows K"]:
    """Each row's expected log-likelihood in each row cluster."""
    return jnp.einsum("usl,kls->uk", row_statistics(layout, family, effects, col_weights), natural)


def census(layout: Layout, family: Family, effects: Effects) -> Census:
    """Count the shard's entries."""
    side, (n_rows, n_cols) = layout.by_row, map(len, effects)
    effect = family.combine(effects.row[side.own], effects.col[side.other])
    weight = side.observed.astype(float)
    log_base = jnp.where(side.observed, family.log_base(side.values, effect), 0).sum()
    full = jnp.zeros(())
    if layout.zeros is not None:
        weight -= jnp.arange(len(weight)) < side.pointers[-1]
        full = layout.zeros.share
        n_stored = side.pointers[-1]
        zero_base = family.log_base(layout.zeros.value, family.neutral_effect)
        log_base += zero_base * (full * n_rows * n_cols - n_stored)
    return Census(
        full * n_cols + jax.ops.segment_sum(weight, side.own, n_rows),
        full * n_rows + jax.ops.segment_sum(weight, side.other, n_cols),
        log_base,
    )


def _statistics(
    side: Side,
    zeros: Zeros | None,
    family: Family,
    own_effects: Float[Array, " own"],
    other_effects: Float[Array, " other"],
    weights: Float[Array, "other width"],
) -> Float[Array, "own stats width"]:
    if family.n_levels:
        stats = sparse_product(side, side.observed.astype(float), weights)
        stats = stats.reshape(len(own_effects), family.n_levels, -1)
        if zeros is None:
            return stats
        ones = jnp.ones(len(side.values))
        stored = sparse_product(side, ones, weights, side.pointers[:: family.n_levels])
        absent = zeros.share * weights.sum(0) - stored
        return stats + family.statistics(zeros.value, 0.0)[:, None] * absent[:, None]

    effect = family.combine(own_effects[side.own], other_effects[side.other])

    def of_statistic(s: Int[Array, ""]) -> Float[Array, "own width"]:
        """One at a time, since a table of entries by statistics would be most of a fit's memory."""
        data = _one(family.statistics(side.values, effect), s)
        if zeros is not None:
            at_zero = family.statistics(jnp.full_like(side.values, zeros.value), effect)
            data = jnp.where(side.observed, data, 0) - _one(at_zero, s)
        return sparse_product(side, data, weights)

    stats = jax.lax.map(of_statistic, jnp.arange(family.n_statistics)).swapaxes(0, 1)
    if zeros is None:
        return stats
    return stats + zeros.share * _all_zero(family, zeros.value, own_effects, other_effects, weights)


def _one(stats: Float[Array, "cells stats"], s: Int[Array, ""]) -> Float[Array, " cells"]:
    return jax.lax.select_n(s, *jnp.unstack(stats, axis=1))


def _all_zero(
    family: Family,
    zero: Float[Array, ""],
    own_effects: Float[Array, " own"],
    other_effects: Float[Array, " other"],
    weights: Float[Array, "other width"],
) -> Float[Array, "own stats width"]:
    """The statistics if every cell were zero.

    They are at most quadratic in the other side's effect, so interpolating through three values
    of it is exact, and separates rows from columns.
    """
    b = other_effects
    basis = jnp.stack([b * (b - 1) / 2, 1 - b * b, b * (b + 1) / 2])
    effect = family.combine(own_effects[:, None], jnp.array([-1.0, 0.0, 1.0]))
    at_nodes = family.statistics(jnp.full_like(effect, zero), effect)
    return jnp.einsum("uqs,qw->usw", at_nodes, basis @ weights)
