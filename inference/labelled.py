"""Sums over the entries when every row and every column has one label.

Labels turn a sparse product into a scatter or a table look-up, whose cost does not grow with the
number of the other side's clusters. Absent zeros take the general route.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.layout import Layout, Side
from coclust_ppl.inference.problem import Problem
from coclust_ppl.inference.products import col_statistics, row_statistics, sparse_product
from coclust_ppl.inference.variates import draw_parameters
from coclust_ppl.models.families.base import Family, Stats
from coclust_ppl.models.mondrian import Inside, block_of
from coclust_ppl.models.overlapping import finite_natural

Labels = Int[Array, " size"]
# Checking indices would take longer than using them.
IN_BOUNDS = "promise_in_bounds"


class Labelled(NamedTuple):
    """A problem's entries. It is also a :class:`mondrian.cuts.Source`."""

    problem: Problem

    @property
    def family(self) -> Family:
        return self.problem.family

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.problem.rows.sizes), len(self.problem.cols.sizes)

    @property
    def log_base(self) -> Float[Array, ""]:
        return self.problem.log_base

    def member_stats(self, axis: int, others: Labels, n: int) -> Float[Array, "size n stats"]:
        """Each member's statistics within each of the other axis's ``n`` clusters."""
        if self._layout.zeros is not None:
            summarise, weights = (row_statistics, col_statistics)[axis], jnp.eye(n)[others]
            return summarise(self._layout, self.family, self.problem.effects, weights).mT
        side = self._side(axis)
        sums = self._scatter(axis, side.own * n + take(others, side.other), self.shape[axis] * n)
        return sums.reshape(self.shape[axis], n, -1)

    def grid_stats(self, labels: list[Labels], shape: tuple[int, int]) -> Stats:
        """Each block's statistics."""
        if self._layout.zeros is not None:
            by_row = self.member_stats(0, labels[1], shape[1])
            return jax.ops.segment_sum(by_row, labels[0], shape[0])
        side = self._layout.by_row
        block = take(labels[0], side.own) * shape[1] + take(labels[1], side.other)
        return self._scatter(0, block, shape[0] * shape[1]).reshape(*shape, -1)

    def scores(
        self, axis: int, others: Labels, natural: Float[Array, "other stats own"]
    ) -> Float[Array, "size own"]:
        """Each member's log-likelihood in each cluster of its own axis."""
        if self._layout.zeros is not None:
            return jnp.tensordot(self.member_stats(axis, others, len(natural)), natural)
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
        effects = self.problem.effects
        effect = self.family.combine(effects[axis][side.own], effects[1 - axis][side.other])
        return jnp.where(side.observed[:, None], self.family.statistics(side.values, effect), 0)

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
