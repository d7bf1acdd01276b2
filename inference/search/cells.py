"""A matrix's stored cells, and their statistics summed within clusters."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.inference.search.families import InNumpy

Labels = Int[np.ndarray, " size"]
Sums = Float[np.ndarray, "size stats width"]

# Statistics are worked out for this many cells at a time.
CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Cells:
    """Encoded values. If absent cells hold a ``zero``, a stored NaN marks a missing one."""

    rows: Int[np.ndarray, " stored"]
    cols: Int[np.ndarray, " stored"]
    values: Float[np.ndarray, " stored"]
    shape: tuple[int, int]
    zero: float | None = None

    @property
    def n_observed(self) -> int:
        if self.zero is None:
            return len(self.values)
        return self.shape[0] * self.shape[1] - int(np.isnan(self.values).sum())

    def matrix(self, data: Float[np.ndarray, " stored"]) -> sparse.coo_array:
        """With other numbers in the stored cells."""
        return sparse.coo_array((data, (self.rows, self.cols)), self.shape)

    def only(self, rows: Any, cols: Any) -> Self:
        """Some of the rows and columns, each given as a mask or as rising positions."""
        numbers = [np.full(size, -1, np.int32) for size in self.shape]
        for own, at in zip(numbers, (rows, cols), strict=True):
            own[at] = np.arange(len(own[at]))
        down, across = numbers[0][self.rows], numbers[1][self.cols]
        kept, shape = (down >= 0) & (across >= 0), (numbers[0].max() + 1, numbers[1].max() + 1)
        cells = {"rows": down[kept], "cols": across[kept], "values": self.values[kept]}
        return replace(self, **cells, shape=(int(shape[0]), int(shape[1])))

    def without_diagonal(self) -> Self:
        """With those cells missing."""
        at = self.rows != self.cols
        nodes = np.arange(0 if self.zero is None else self.shape[0], dtype=self.rows.dtype)
        rows, cols = np.append(self.rows[at], nodes), np.append(self.cols[at], nodes)
        return replace(
            self, rows=rows, cols=cols, values=np.append(self.values[at], np.nan * nodes)
        )

    @functools.cached_property
    def ranks(self) -> tuple[Labels, Labels]:
        """An order of the rows, and one of the columns, that depends on their values alone.

        Random numbers are dealt in these orders, so that reordering a matrix changes no result.
        """
        pattern = self.matrix(np.where(np.abs(self.values) > 0, 2 + np.sin(self.values), 0))
        cols = np.ones(self.shape[1])
        for _ in range(3):
            # SciPy makes a scalar of a product with one row.
            rows = 2 + np.sin(pattern @ cols).reshape(-1)
            cols = 2 + np.sin(pattern.T @ rows).reshape(-1)
        return np.argsort(np.argsort(rows)), np.argsort(np.argsort(cols))


@dataclass(frozen=True, eq=False)
class Statistics:
    """Those of the cells, under a family with these effects."""

    cells: Cells
    family: InNumpy
    effects: Effects

    def within(self, axis: int, others: Labels) -> Sums:
        """Each row's (0) or column's (1), within each of the other axis's clusters."""
        each, width = self._matrix(axis), int(others.max()) + 1
        # SciPy adds up the cells that now share a place, in one pass.
        parts = each.data, others.astype(each.indices.dtype)[each.indices], each.indptr
        sums = sparse.csr_array(parts, (each.shape[0], width)).toarray()
        return self._with_zeros(axis, sums, lambda: np.eye(width)[others])

    def weighted(self, axis: int, weights: Float[np.ndarray, "other width"]) -> Sums:
        """The same under any weights."""
        return self._with_zeros(axis, self._matrix(axis) @ weights, lambda: weights)

    @functools.cached_property
    def log_base(self) -> float:
        """The sum over all observed cells."""
        cells, total = self.cells, 0.0
        for at, effect in self._chunks():
            seen = ~np.isnan(cells.values[at])
            total += self.family.log_base(cells.values[at][seen], effect[seen]).sum()
        if cells.zero is not None:
            n_absent = cells.shape[0] * cells.shape[1] - len(cells.values)
            neutral = self.family.family.neutral_effect
            total += n_absent * self.family.log_base(np.full(1, cells.zero), neutral)[0]
        return float(total)

    def _with_zeros(self, axis: int, sums: np.ndarray, weights: Any) -> Sums:
        sums, zero = sums.reshape(self.cells.shape[axis], -1, sums.shape[1]), self.cells.zero
        if zero is None:
            return sums
        own, other = np.asarray(self.effects[axis]), np.asarray(self.effects[1 - axis])
        # Items with the same effect have the same zeros.
        distinct, which = np.unique(own, return_inverse=True)
        sums += self.family.of_zeros(zero, distinct, other, weights())[which]
        return sums

    def _chunks(self) -> Any:
        cells, (rows, cols) = self.cells, map(np.asarray, self.effects)
        for start in range(0, max(len(cells.values), 1), CHUNK):
            at = slice(start, start + CHUNK)
            yield at, self.family.combine(rows[cells.rows[at]], cols[cells.cols[at]])

    @functools.cached_property
    def _matrices(self) -> dict[int, sparse.csr_array]:
        return {}

    def _matrix(self, axis: int) -> sparse.csr_array:
        """It has a line for each item and statistic. Stored cells hold what they add."""
        if axis not in self._matrices:
            self._matrices[axis] = self._arranged(axis)
        return self._matrices[axis]

    def _arranged(self, axis: int) -> sparse.csr_array:
        cells, pieces = self.cells, []
        for at, effect in self._chunks():
            x = cells.values[at]
            stats = self.family.statistics(np.where(np.isnan(x), cells.zero or 0.0, x), effect)
            if cells.zero is not None:
                zeros = self.family.statistics(np.full(len(x), cells.zero), effect)
                stats = np.where(np.isnan(x)[:, None], 0, stats) - zeros
            own, other = (cells.rows[at], cells.cols[at])[:: 1 - 2 * axis]
            (cell, which), n_stats = np.nonzero(stats), stats.shape[1]
            pieces.append(
                (own[cell] * n_stats + which.astype(np.int32), other[cell], stats[cell, which])
            )
        lines, others, data = map(np.concatenate, zip(*pieces, strict=True))
        pieces.clear()
        shape = cells.shape[axis] * n_stats, cells.shape[1 - axis]
        return sparse.csr_array((data, (lines, others)), shape)
