"""Passes over the entries that give sufficient statistics, under soft memberships or labels.

Each is a few sparse or dense products. Absent zeros enter as a low-rank term, never cell by cell.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCSR
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.core.layout import (
    Dense,
    Layout,
    Shard,
    Shards,
    Side,
    Zeros,
    build_layout,
    padded,
    padded_shards,
    padded_size,
)
from coclust_ppl.inference.core.variates import draw_parameters
from coclust_ppl.models import Entries
from coclust_ppl.models._bosc import finite_natural
from coclust_ppl.models._mpcc import Inside, block_of
from coclust_ppl.models.families.base import Family, Stats

Labels = Int[Array, " size"]
# Checking indices would take longer than using them.
IN_BOUNDS = "promise_in_bounds"
STRIP, CHUNK = 16, 256
# An array of more numbers than this does not stay in the processor's cache.
UNCACHED = 1 << 19


class Effects(NamedTuple):
    """The covariate of each row and each column."""

    row: Float[Array, " rows"]
    col: Float[Array, " cols"]


class Sharded(NamedTuple):
    """Entries that are already arranged, which ``prepare`` takes in place of :class:`Entries`.

    Absent zeros may stay absent in them, and they may be on a cluster.
    """

    shards: Shards
    effects: Effects

    @staticmethod
    def of(entries: "Entries | Sharded", family: Family) -> "Sharded":
        if isinstance(entries, Sharded):
            return entries
        rows, cols, values = map(np.asarray, (entries.rows, entries.cols, entries.values))
        effects = (
            np.full(size, family.neutral_effect) if given is None else given
            for size, given in zip(
                entries.shape, (entries.row_effects, entries.col_effects), strict=True
            )
        )
        layout = build_layout(rows, cols, values * 1.0, entries.shape, family.n_levels)
        return Sharded(layout, Effects._make(effects))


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


def entry_statistics(
    family: Family,
    effects: Effects,
    rows: Int[Array, " entries"],
    cols: Int[Array, " entries"],
    values: Float[Array, " entries"],
    observed: Bool[Array, " entries"] | None = None,
) -> Float[Array, "entries stats"]:
    """Each entry's statistics, or zeros where it is not ``observed``."""
    stats = family.statistics(values, family.combine(effects.row[rows], effects.col[cols]))
    return stats if observed is None else jnp.where(observed[:, None], stats, 0)


def row_statistics(
    shard: Shard, family: Family, effects: Effects, col_weights: Float[Array, "cols L"]
) -> Float[Array, "rows stats L"]:
    """Each row's statistics within each column cluster."""
    if isinstance(shard, Dense):
        return _dense_statistics(shard.by_row, family, effects.row, effects.col, col_weights)
    return _statistics(shard.by_row, shard.zeros, family, effects.row, effects.col, col_weights)


def col_statistics(
    shard: Shard, family: Family, effects: Effects, row_weights: Float[Array, "rows K"]
) -> Float[Array, "cols stats K"]:
    """Each column's statistics within each row cluster."""
    if isinstance(shard, Dense):
        return _dense_statistics(shard.by_col, family, effects.col, effects.row, row_weights)
    tall = row_weights.size > UNCACHED and len(effects.row) > len(effects.col)
    if tall and shard.zeros is None and not family.n_levels:
        return _scattered_to_cols(shard.by_row, family, effects, row_weights)
    return _statistics(shard.by_col, shard.zeros, family, effects.col, effects.row, row_weights)


def row_scores(
    shard: Shard,
    family: Family,
    effects: Effects,
    col_weights: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Float[Array, "rows K"]:
    """Each row's expected log-likelihood in each row cluster."""
    return jnp.einsum("usl,kls->uk", row_statistics(shard, family, effects, col_weights), natural)


def item_statistics(
    shards: Shards, family: Family, effects: Effects, axis: int, weights: Any
) -> Float[np.ndarray, "size stats width"]:
    """``row_statistics`` (0) or ``col_statistics`` (1), for a caller that is not compiled."""
    size = len(effects[axis])
    if isinstance(shards, Shard):
        (shards, effects), weights = _padded(shards, effects), padded(weights, 0)
    summarise = (row_statistics, col_statistics)[axis]
    return np.asarray(shards.total(summarise, family, effects, weights))[:size]


def _row_contrasts(shard: Shard, contrast: Stats, *args: Any) -> Float[Array, "rows width"]:
    return contrast @ row_statistics(shard, *args)


def _padded(shard: Shard, effects: Effects) -> tuple[Shards, Effects]:
    shape = len(effects.row), len(effects.col)
    return padded_shards(shard, shape), Effects._make(map(padded, effects))


def census(shard: Shard, family: Family, effects: Effects, shape: tuple[Any, Any]) -> Census:
    """Count the shard's entries. ``shape`` leaves out any padding."""
    if isinstance(shard, Dense):
        cells = shard.by_row[: len(effects.row), : len(effects.col)]
        observed, effect = ~jnp.isnan(cells), family.combine(effects.row[:, None], effects.col)
        log_base = jnp.where(observed, family.log_base(cells, effect), 0).sum()
        return Census(observed.sum(1, dtype=float), observed.sum(0, dtype=float), log_base)
    side = shard.by_row
    effect = family.combine(effects.row[side.own], effects.col[side.other])
    weight = side.observed.astype(float)
    log_base = jnp.where(side.observed, family.log_base(side.values, effect), 0).sum()
    full = jnp.zeros(())
    if shard.zeros is not None:
        weight -= jnp.arange(len(weight)) < side.pointers[-1]
        full = shard.zeros.share
        n_stored = side.pointers[-1]
        zero_base = family.log_base(shard.zeros.value, family.neutral_effect)
        log_base += zero_base * (full * shape[0] * shape[1] - n_stored)
    return Census(
        full * shape[1] + jax.ops.segment_sum(weight, side.own, len(effects.row)),
        full * shape[0] + jax.ops.segment_sum(weight, side.other, len(effects.col)),
        log_base,
    )


def in_strips(x: Array, size: int) -> Array:
    """Filled up to ``size`` items, in strips whose statistics stay in the processor's cache."""
    x = jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), "edge")
    return x.reshape(-1, math.gcd(size, STRIP), *x.shape[1:])


def _dense_statistics(
    cells: Float[Array, "padded_own padded_other"],
    family: Family,
    own_effects: Float[Array, " own"],
    other_effects: Float[Array, " other"],
    weights: Float[Array, "other width"],
) -> Float[Array, "own stats width"]:
    def of_strip(strip: tuple[Array, Array]) -> Float[Array, "strip stats width"]:
        x, effect = strip[0][:, : len(weights)], family.combine(strip[1][:, None], other_effects)
        each = jnp.unstack(family.statistics(x, effect), axis=-1)
        return jnp.stack([jnp.where(jnp.isnan(x), 0, s) @ weights for s in each], 1)

    sums = jax.lax.map(of_strip, (in_strips(cells, len(cells)), in_strips(own_effects, len(cells))))
    return sums.reshape(len(cells), *sums.shape[2:])[: len(own_effects)]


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

    effect = family.combine(take(own_effects, side.own), take(other_effects, side.other))

    def listed(s: int) -> Float[Array, " padded"]:
        data = family.statistics(side.values, effect)[:, s]
        if zeros is None:
            return data
        at_zero = family.statistics(jnp.full_like(side.values, zeros.value), effect)[:, s]
        return jnp.where(side.observed, data, 0) - at_zero

    each = [functools.partial(listed, s) for s in range(family.n_statistics)]

    def of_statistic(s: Int[Array, ""]) -> Float[Array, "own width"]:
        """One at a time, since a table of entries by statistics would be most of a fit's memory."""
        return sparse_product(side, jax.lax.switch(s, each), weights)

    stats = jax.lax.map(of_statistic, jnp.arange(family.n_statistics)).swapaxes(0, 1)
    if zeros is None:
        return stats
    return stats + zeros.share * family._of_zeros(zeros.value, own_effects, other_effects, weights)


def _scattered_to_cols(
    by_row: Side, family: Family, effects: Effects, weights: Float[Array, "rows K"]
) -> Float[Array, "cols stats K"]:
    """Reads the rows' weights once and in order, where products would fetch them at random."""

    def add_chunk(sums: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        (rows, cols), stats = chunk[:2], entry_statistics(family, effects, *chunk)
        stats, own = jax.lax.optimization_barrier((stats, take(weights, rows)))
        terms = (stats[:, :, None] * own[:, None]).reshape(CHUNK, -1)
        return sums.at[cols].add(terms, mode=IN_BOUNDS, wrap_negative_indices=False), None

    empty = jnp.zeros((len(effects.col), family.n_statistics * weights.shape[1]))
    sums, _ = jax.lax.scan(add_chunk, empty, tuple(x.reshape(-1, CHUNK) for x in by_row[:4]))
    return sums.reshape(len(empty), family.n_statistics, -1)


class Axis(NamedTuple):
    """The rows or the columns: entry counts, the Dirichlet prior, and known clusters or -1."""

    sizes: Float[Array, " size"]
    concentration: Float[Array, " clusters"]
    known: Int[Array, " size"]


class Problem(NamedTuple):
    """A kernel's ``data``. A learnt concentration, or shared parameter, starts from here.

    Fits that are given the same ``widths`` pad their clusters to them, and so share their code.
    """

    shards: Shards
    family: Family
    effects: Effects
    log_base: Float[Array, ""]
    rows: Axis
    cols: Axis
    widths: tuple[int, int] | None = None

    def padded(self) -> "Problem":
        """With empty rows and columns, and clusters of concentration 0. The shard must be here."""
        assert isinstance(self.shards, Shard)
        rows, cols = (
            Axis(padded(x.sizes, 0), self.widened(x.concentration, i), padded(x.known, -1))
            for i, x in enumerate((self.rows, self.cols))
        )
        shards, effects = _padded(self.shards, self.effects)
        return Problem(shards, self.family, effects, self.log_base, rows, cols)

    def widened(self, x: Any, axis: int, at: int = -1) -> Any:
        """With zeros for the spare row (0) or column (1) clusters, along dimension ``at``."""
        if self.widths is None:
            return x
        added = np.zeros((np.ndim(x), 2), int)
        added[at, 1] = self.widths[axis] - np.shape(x)[at]
        return np.pad(x, added)

    def item_statistics(self, axis: int, weights: Any) -> Float[np.ndarray, "size stats width"]:
        """The function of that name, on this problem."""
        width = weights.shape[1]
        if self.widths is not None:
            weights = np.pad(weights, ((0, 0), (0, -width % padded_size(max(self.widths)))))
        return item_statistics(self.shards, self.family, self.effects, axis, weights)[..., :width]

    def row_scores(self, col_weights: Any, natural: Any) -> Float[np.ndarray, "rows K"]:
        """The function of that name, on this problem. Workers send only the scores."""
        if isinstance(self.shards, Shard):
            return np.tensordot(self.item_statistics(0, col_weights), natural.transpose(2, 1, 0))
        args = self.family, self.effects, col_weights, natural
        return np.asarray(self.shards.total(row_scores, *args))

    def item_contrasts(
        self, axis: int, weights: Any, contrast: Any
    ) -> Float[np.ndarray, "size width"]:
        """``contrast @ item_statistics``. Rows are many, so workers send only the product."""
        if axis or isinstance(self.shards, Shard):
            return contrast @ self.item_statistics(axis, weights)
        args = contrast, self.family, self.effects, weights
        return np.asarray(self.shards.total(_row_contrasts, *args))


def as_arrays(family: Family) -> Family:
    """The family with double-precision arrays for its floats, as compiled loops need."""
    return jax.device_put(jax.tree.map(np.float64, family))


def build_problem(
    entries: Entries | Sharded,
    family: Family,
    concentrations: tuple[Float[np.ndarray, " K"], Float[np.ndarray, " L"]],
    known: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cols"]] | None = None,
) -> Problem:
    """Take the passes over the data that every restart would otherwise repeat."""
    (shards, effects), family = Sharded.of(entries, family), as_arrays(family)
    shape = len(effects.row), len(effects.col)
    counted = _padded(shards, effects) if isinstance(shards, Shard) else (shards, effects)
    found = counted[0].total(census, family, counted[1], shape)
    sizes = [np.asarray(found[i])[: shape[i]] for i in (0, 1)]
    labels = known or [np.full(len(each), -1) for each in effects]
    axes = (
        jax.device_put(Axis._make(parts))
        for parts in zip(sizes, concentrations, labels, strict=True)
    )
    return Problem(shards, family, jax.device_put(effects), found.log_base, *axes)


class Labelled(NamedTuple):
    """A problem's entries, for when every row and every column has one label.

    Labels turn a sparse product into a scatter or a table look-up, whose cost does not grow with
    the number of the other side's clusters. Absent zeros take the general route.
    """

    problem: Problem

    @staticmethod
    def of(entries: "Entries | Sharded | Labelled", family: Family, first: int = 20) -> "Labelled":
        """With up to ``first`` clusters on each axis for a spectral start."""
        if isinstance(entries, Labelled):
            return entries
        problem = build_problem(entries, family, (np.ones(1), np.ones(1)))
        # The start takes its numbers of clusters from the lengths of the concentrations.
        rows, cols = (
            axis._replace(
                concentration=jax.device_put(np.ones(min(np.count_nonzero(axis.sizes), first)))
            )
            for axis in (problem.rows, problem.cols)
        )
        return Labelled(problem._replace(rows=rows, cols=cols))

    @property
    def family(self) -> Family:
        return self.problem.family

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.problem.rows.sizes), len(self.problem.cols.sizes)

    @property
    def log_base(self) -> Float[Array, ""]:
        return self.problem.log_base

    def item_stats(self, axis: int, others: Labels, n: int) -> Float[Array, "size n stats"]:
        """Each row's or column's statistics within each of the other axis's ``n`` clusters."""
        if self._layout.zeros is not None:
            summarise, weights = (row_statistics, col_statistics)[axis], jnp.eye(n)[others]
            return summarise(self._layout, self.family, self.problem.effects, weights).mT
        side = self._side(axis)
        sums = self._scatter(axis, side.own * n + take(others, side.other), self.shape[axis] * n)
        return sums.reshape(self.shape[axis], n, -1)

    def grid_stats(self, labels: list[Labels], shape: tuple[int, int]) -> Stats:
        """Each block's statistics."""
        if self._layout.zeros is not None:
            by_row = self.item_stats(0, labels[1], shape[1])
            return jax.ops.segment_sum(by_row, labels[0], shape[0])
        side = self._layout.by_row
        block = take(labels[0], side.own) * shape[1] + take(labels[1], side.other)
        return self._scatter(0, block, shape[0] * shape[1]).reshape(*shape, -1)

    def scores(
        self, axis: int, others: Labels, natural: Float[Array, "other stats own"]
    ) -> Float[Array, "size own"]:
        """Each row's or column's log-likelihood in each cluster of its own axis."""
        if self._layout.zeros is not None:
            return jnp.tensordot(self.item_stats(axis, others, len(natural)), natural)
        side, n_levels = self._side(axis), self.family.n_levels
        if n_levels:
            keyed = side._replace(
                other=take(others, side.other) * n_levels + side.values.astype("int32")
            )
            table, weight = natural.reshape(-1, natural.shape[2]), side.observed.astype(float)
            return sparse_product(keyed, weight, table, side.pointers[::n_levels])
        keyed, each = side._replace(other=take(others, side.other)), self._statistics(axis, side)
        products = (sparse_product(keyed, x, natural[:, s]) for s, x in enumerate(each.T))
        return sum(products, jnp.zeros(()))

    def summed(self, labels: list[Labels], shape: tuple[int, int]) -> Float[Array, "K+1 L+1 stats"]:
        table = self.grid_stats(labels, shape)
        return running_total(running_total(table.swapaxes(0, 1)).swapaxes(0, 1))

    def box_stats(self, table: Array, boxes: Int[Array, "n 2 2"]) -> Float[Array, "n stats"]:
        corners = table[boxes[:, 0, :, None], boxes[:, 1, None, :]]
        return (corners[:, 1, 1] - corners[:, 0, 1]) - (corners[:, 1, 0] - corners[:, 0, 0])

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        return self.family.log_marginal(stats)

    def draw_natural(self, key: Array, stats: Stats) -> Stats:
        return finite_natural(self.family, draw_parameters(key, self.family, stats))

    def strip_scores(
        self, axis: int, others: Labels, inside: list[Inside], natural: Stats
    ) -> Float[Array, "size strips"]:
        return self.scores(axis, others, natural[block_of(inside[1 - axis], inside[axis])].mT)

    @property
    def _layout(self) -> Layout:
        assert isinstance(self.problem.shards, Layout)
        return self.problem.shards

    def _side(self, axis: int) -> Side:
        return self._layout.by_col if axis else self._layout.by_row

    def _statistics(self, axis: int, side: Side) -> Float[Array, "padded stats"]:
        rows, cols = (side.other, side.own) if axis else (side.own, side.other)
        return entry_statistics(self.family, self.problem.effects, rows, cols, *side[2:4])

    def _scatter(self, axis: int, group: Int[Array, " padded"], size: int) -> Stats:
        side, n_levels = self._side(axis), self.family.n_levels
        if n_levels:
            at, weight = group * n_levels + side.values.astype("int32"), side.observed.astype(float)
            return jax.ops.segment_sum(weight, at, size * n_levels, mode=IN_BOUNDS).reshape(
                size, n_levels
            )
        return jax.ops.segment_sum(self._statistics(axis, side), group, size, mode=IN_BOUNDS)


def running_total(x: Float[Array, "n ..."]) -> Float[Array, "n+1 ..."]:
    """Cumulative sums from zero. On a CPU a scan is far quicker than ``cumsum``."""
    last, before = jax.lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(x[0]), x)
    return jnp.concatenate([before, last[None]])


def take(table: Array, at: Int[Array, " padded"]) -> Array:
    """A look-up at positions that are known to be valid."""
    return jnp.asarray(table).at[at].get(mode=IN_BOUNDS, wrap_negative_indices=False)
