"""A Mondrian partition of a small matrix, as Numba's loops hold it. Importing this imports Numba.

The rows, and the columns, are kept in order of their strips, and a cut's gap is the number of them
below it. One table of running totals in that order then gives any rectangle's statistics.
"""

# Under Numba, np.random is a generator of the thread's own.
# ruff: noqa: NPY002

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numba.extending import register_jitable

from coclust_ppl.inference.common.interpreter import Marginal, evaluate
from coclust_ppl.inference.mpcc.moves import SIDES, Cuts

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# For code that only Numba calls. Counting references to every array in these tuples, at each call
# of a small function, would take longer than most moves, so those are inlined.
inner, leaf = register_jitable(**OPTIONS), register_jitable(**OPTIONS, forceinline=True)


class Tiling(NamedTuple):
    """As :class:`Cuts`, with those in use first. ``size[0]`` blocks have ``size[0] + 3`` cuts."""

    size: Int[np.ndarray, " 1"]
    axis: Int[np.ndarray, " cuts"]
    position: Float[np.ndarray, " cuts"]
    time: Float[np.ndarray, " cuts"]
    ends: Int[np.ndarray, "cuts 2"]
    walls: Int[np.ndarray, "blocks 2 2"]
    gap: Int[np.ndarray, " cuts"]
    log_marginal: Float[np.ndarray, " blocks"]

    @staticmethod
    def of(cuts: Cuts) -> "Tiling":
        """From cuts whose used entries come first. The last two fields are left to ``arrange``."""
        kinds = np.int64, float, float, np.int64, np.int64
        return Tiling._make(
            [
                np.array([np.count_nonzero(cuts.walls[:, 0, 1])]),
                *map(np.array, cuts, kinds),
                np.zeros(len(cuts.axis), np.int64),
                np.zeros(len(cuts.walls)),
            ]
        )

    def cuts(self) -> Cuts:
        n, (axis, ends, walls) = self.size[0], map(np.int32, (self.axis, self.ends, self.walls))
        cuts: Any = Cuts._make((axis, self.position.copy(), self.time.copy(), ends, walls))
        for x, blank in zip(cuts, (-1, 1, 1, 0), strict=False):
            x[n - 1 + SIDES :] = blank
        cuts.walls[n:] = 0
        return cuts


class Table(NamedTuple):
    """The observations in their present order, their likelihood, and room to work.

    ``cells`` and ``totals`` are a matrix with one spare row and column, flattened so that
    ``strides`` lets the same code serve both axes. If a cell's statistics are ``factored`` into its
    row's times its column's, ``cells`` lists the rows and then the columns, and only the first row
    and column of ``totals`` are used. ``places`` has the positions in ascending order.
    """

    shape: tuple[int, int]
    strides: tuple[int, int]
    factored: bool
    cells: Float[np.ndarray, "cells stats"]
    totals: Float[np.ndarray, "cells stats"]
    order: Int[np.ndarray, "2 size"]
    places: Float[np.ndarray, "2 size"]
    power: float
    code: Int[np.ndarray, "instructions 4"]
    tables: Float[np.ndarray, "tables length"]
    table_of: Int[np.ndarray, " stats"]
    registers: Float[np.ndarray, "registers width"]
    stats: Float[np.ndarray, "stats width"]
    ints: Int[np.ndarray, "10 room"]
    floats: Float[np.ndarray, "3 room"]

    @staticmethod
    def of(
        cells: Float[np.ndarray, "cells stats"],
        shape: tuple[int, int],
        marginal: Marginal,
        table_of: Int[np.ndarray, " stats"],
        positions: list[Any],
        truncation: int,
        power: float,
    ) -> "Table":
        """``power`` multiplies the log marginal likelihood."""
        order, places = np.zeros((2, max(shape)), np.int64), np.zeros((2, max(shape)))
        for axis, x in enumerate(positions):
            order[axis, : len(x)], places[axis, : len(x)] = np.argsort(x), np.sort(x)
        n_stats, constants = marginal.n_stats, marginal.constants
        # An odd width keeps the registers out of each other's cache lines.
        width, room = truncation | 9, max(shape) + truncation + SIDES
        registers = np.zeros((n_stats + len(constants) + max(len(marginal.code), 1), width))
        registers[n_stats : n_stats + len(constants)] = constants[:, None]
        return Table(
            shape,
            (shape[1] + 1, 1),
            len(cells) == sum(shape),
            cells,
            np.zeros(((shape[0] + 1) * (shape[1] + 1), n_stats)),
            order,
            places,
            power,
            marginal.code,
            marginal.tables,
            table_of,
            registers,
            np.zeros((n_stats, width)),
            np.zeros((10, room), np.int64),
            np.zeros((3, room)),
        )

    def positions(self) -> list[Float[np.ndarray, " size"]]:
        return [self.places[a, np.argsort(self.order[a, :n])] for a, n in enumerate(self.shape)]


@leaf
def score(code: Any, tables: Any, table_of: Any, r: Any, n: int, power: float) -> None:
    """Leave the tempered log marginals of the first ``n`` blocks in the last register.

    With no code it is a Dirichlet-multinomial's: a look-up for each count, and one for their sum.
    """
    if len(code):
        evaluate(code, tables, r, n)
        for j in range(n):
            r[-1, j] *= power
        return
    for j in range(n):
        fit, total = 0.0, np.uint32(0)
        for s in range(len(table_of)):
            fit += tables[np.uint64(table_of[s]), np.uint32(r[s, j])]
            total += np.uint32(r[s, j])
        r[-1, j] = power * (fit + tables[-1, total])


@inner
def pick(n: int) -> int:
    """One of ``n``, uniformly."""
    return int(np.random.random() * n)


@leaf
def n_cuts(t: Tiling) -> int:
    """The square's sides included."""
    return t.size[0] - 1 + SIDES


@leaf
def length(t: Tiling, cut: int) -> float:
    return t.position[t.ends[cut, 1]] - t.position[t.ends[cut, 0]]


@leaf
def earliest(t: Tiling, cut: int) -> float:
    """A cut comes after both of its ends."""
    return max(t.time[t.ends[cut, 0]], t.time[t.ends[cut, 1]])


@leaf
def latest(t: Tiling, cut: int) -> float:
    """And before every cut that ends on it."""
    time = 1.0
    for c in range(SIDES, n_cuts(t)):
        if t.ends[c, 0] == cut or t.ends[c, 1] == cut:
            time = min(time, t.time[c])
    return time


@leaf
def exposure(t: Tiling) -> float:
    """As the model's: a cut adds its length to the half perimeters, from its time on."""
    total = 2.0
    for c in range(SIDES, n_cuts(t)):
        total += length(t, c) * (1 - t.time[c])
    return total


@leaf
def neighbour(t: Tiling, a: int, x: float, sign: int, skip: int) -> int:
    """The nearest cut on an axis above (1) or below (-1) a position, but for ``skip``; or -1."""
    found, nearest = -1, 2.0
    for c in range(n_cuts(t)):
        distance = sign * (t.position[c] - x)
        if (t.axis[c] == a) & (distance > 0) & (distance < nearest) & (c != skip):
            found, nearest = c, distance
    return found


@leaf
def gap_at(w: Table, a: int, x: float) -> int:
    """How many rows or columns lie below a position."""
    low, high = 0, w.shape[a]
    while low < high:
        middle = (low + high) // 2
        if w.places[a, middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def accumulate(w: Table, a: int, first: int, last: int) -> None:
    """Mend the running totals after a change of order between two gaps."""
    along, across = w.strides[a], w.strides[1 - a]
    for rank in range(first, last):
        if w.factored:
            item = w.order[a, rank] + a * w.shape[0]
            for s in range(w.cells.shape[1]):
                w.totals[(rank + 1) * along, s] = w.totals[rank * along, s] + w.cells[item, s]
            continue
        item = w.order[a, rank] * along
        for s in range(w.cells.shape[1]):
            total, at = 0.0, rank * along
            for j in range(w.shape[1 - a]):
                total += w.cells[np.uint64(item + w.order[1 - a, j] * across), s]
                at += across
                w.totals[np.uint64(at + along), s] = w.totals[np.uint64(at), s] + total


@leaf
def box(totals: Any, factored: bool, low: int, high: int, left: int, right: int, s: int) -> float:
    """A statistic of a rectangle, whose sides are gaps times their axes' strides."""
    if factored:
        rows = totals[np.uint64(high), s] - totals[np.uint64(low), s]
        return rows * (totals[np.uint64(right), s] - totals[np.uint64(left), s])
    upper = totals[np.uint64(high + right), s] - totals[np.uint64(high + left), s]
    return upper - (totals[np.uint64(low + right), s] - totals[np.uint64(low + left), s])


@inner
def rescore(t: Tiling, w: Table) -> None:
    """Work out every block's statistics and log marginal."""
    for k in range(t.size[0]):
        low, high = t.gap[t.walls[k, 0, 0]] * w.strides[0], t.gap[t.walls[k, 0, 1]] * w.strides[0]
        left, right = t.gap[t.walls[k, 1, 0]], t.gap[t.walls[k, 1, 1]]
        for s in range(len(w.stats)):
            w.stats[s, k] = w.registers[s, k] = box(w.totals, w.factored, low, high, left, right, s)
    score(w.code, w.tables, w.table_of, w.registers, t.size[0], w.power)
    for k in range(t.size[0]):
        t.log_marginal[k] = w.registers[-1, k]


@leaf
def copy(source: Tiling, target: Tiling) -> None:
    """All but the log marginals."""
    target.size[0] = source.size[0]
    for c in range(n_cuts(source)):
        target.axis[c], target.gap[c] = source.axis[c], source.gap[c]
        target.position[c], target.time[c] = source.position[c], source.time[c]
        target.ends[c, 0], target.ends[c, 1] = source.ends[c, 0], source.ends[c, 1]
    for k in range(source.size[0]):
        for a in range(2):
            for side in range(2):
                target.walls[k, a, side] = source.walls[k, a, side]
