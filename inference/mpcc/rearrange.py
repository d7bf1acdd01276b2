"""Moves that rearrange the cuts, given the rows' and columns' positions.

Each changes the tiling in place, after a copy into ``old``, and says whether it was accepted.
"""

# Under Numba, np.random is a generator of the thread's own.
# ruff: noqa: NPY002

import math

import numpy as np

from coclust_ppl.inference.mpcc.moves import SIDES
from coclust_ppl.inference.mpcc.tiling import (
    Table,
    Tiling,
    accumulate,
    box,
    copy,
    earliest,
    exposure,
    gap_at,
    inner,
    latest,
    n_cuts,
    neighbour,
    pick,
    score,
)

# A reflection covers up to exp(SPAN) strips, and usually few.
SPAN = 4.0


@inner
def _judge(
    t: Tiling, old: Tiling, w: Table, budget: float, ratio: float, a: int, first: int, last: int
) -> bool:
    """Accept, or restore ``old``. The rows between two gaps are read in reverse order."""
    n, changed = 0, w.ints[0]
    for c in range(SIDES, n_cuts(t)):
        if not t.time[c] > earliest(t, c):
            ratio = -np.inf
    for k in range(t.size[0] if ratio > -np.inf else 0):
        same = True
        for b in range(2):
            low, high = t.position[t.walls[k, b, 0]], t.position[t.walls[k, b, 1]]
            same &= low == old.position[old.walls[k, b, 0]]
            same &= high == old.position[old.walls[k, b, 1]]
            if not low < high:
                ratio = -np.inf
        if not same:
            changed[n] = k
            n += 1
    if ratio > -np.inf:
        for j in range(n):
            k = changed[j]
            low, high = t.gap[t.walls[k, a, 0]], t.gap[t.walls[k, a, 1]]
            start, stop = min(max(low, first), last), min(max(high, first), last)
            along, across, mirror = w.strides[a], w.strides[1 - a], first + last
            left, right = t.gap[t.walls[k, 1 - a, 0]] * across, t.gap[t.walls[k, 1 - a, 1]] * across
            for s in range(len(w.stats)):
                x = box(
                    w.totals,
                    w.factored,
                    (mirror - stop) * along,
                    (mirror - start) * along,
                    left,
                    right,
                    s,
                )
                x -= box(w.totals, w.factored, start * along, stop * along, left, right, s)
                w.registers[s, j] = x + box(
                    w.totals, w.factored, low * along, high * along, left, right, s
                )
        score(w.code, w.tables, w.table_of, w.registers, n, w.power)
        for j in range(n):
            ratio += w.registers[-1, j] - t.log_marginal[changed[j]]
        if math.log(np.random.random()) < ratio + budget * (exposure(old) - exposure(t)):
            for j in range(n):
                t.log_marginal[changed[j]] = w.registers[-1, j]
            return True
    copy(old, t)
    return False


@inner
def _times(t: Tiling, w: Table, n: int, draw: bool) -> float:
    """Uniform times in turn for the listed cuts, parents first: minus their log density."""
    listed, held, total = w.ints[0], w.floats[0], 0.0
    for i in range(n):
        held[i], t.time[listed[i]] = t.time[listed[i]], 1.0
    for i in range(n - 1, -1, -1):
        t.time[listed[i]] = latest(t, listed[i])
    for i in range(n):
        low, high = earliest(t, listed[i]), t.time[listed[i]]
        total += math.log(high - low) if high > low else -np.inf
        t.time[listed[i]] = low + np.random.random() * (high - low) if draw else held[i]
    return total


@inner
def _facing(t: Tiling, stem: int, end: int) -> int:
    """The nearest cut that ends on the same cut as ``stem``, from its other side; or -1."""
    found, nearest = -1, 2.0
    for c in range(SIDES, n_cuts(t)):
        distance = abs(t.position[c] - t.position[stem])
        if t.ends[c, 1 - end] == t.ends[stem, end] and distance < nearest:
            found, nearest = c, distance
    return found


@inner
def cross(t: Tiling, old: Tiling, w: Table, budget: float) -> bool:
    """Where two cuts nearly meet across a third, join them into one and break the third in two.

    Their offset passes to the two pieces, in proportion to the rows and columns that it spans.
    """
    if t.size[0] < 4:
        return False
    stem, end, side = SIDES + pick(t.size[0] - 1), pick(2), pick(2)
    cut, piece = t.ends[stem, end], _facing(t, stem, end)
    if piece < 0:
        return False
    a, x, sign = t.axis[cut], t.position[stem], 2 * side - 1
    scale = w.shape[1 - a] / w.shape[a]
    offset = (t.position[piece] - x) * scale * (2 * pick(2) - 1)
    copy(t, old)
    w.ints[0, 0], w.ints[0, 1], w.ints[0, 2] = cut, stem, piece
    ratio = math.log(scale) - _times(t, w, 3, False)
    for c in range(SIDES, n_cuts(t)):
        for e in range(2):
            if old.ends[c, e] == piece:
                t.ends[c, e] = stem
            elif old.ends[c, e] == cut and sign * (old.position[c] - x) > 0:
                t.ends[c, e] = piece
    for k in range(t.size[0]):
        for e in range(2):
            if old.walls[k, 1 - a, e] == piece:
                t.walls[k, 1 - a, e] = stem
        for e in range(2):
            beyond = sign * (old.position[t.walls[k, 1 - a, side]] - x) > 0
            if old.walls[k, a, e] == cut and beyond:
                t.walls[k, a, e] = piece
    t.ends[stem, end] = old.ends[piece, end]
    t.ends[piece, side], t.ends[piece, 1 - side] = old.ends[cut, side], stem
    t.ends[cut, side] = stem
    t.axis[piece], t.position[piece] = a, t.position[cut] + offset
    t.gap[piece] = gap_at(w, a, t.position[piece])
    w.ints[0, 0], w.ints[0, 1] = stem, cut
    ratio += _times(t, w, 3, True)
    if _facing(t, cut, side) != piece:
        ratio = -np.inf
    return _judge(t, old, w, budget, ratio, a, 0, 0)


@inner
def rotate(t: Tiling, old: Tiling, w: Table, budget: float) -> bool:
    """The rotation of :func:`moves.flip`, with new times for both cuts in place of a trade."""
    if t.size[0] < 3:
        return False
    cut, end = SIDES + pick(t.size[0] - 1), pick(2)
    a, stem, nearest, side = t.axis[cut], -1, 2.0, 0
    wall = t.ends[cut, end]
    for c in range(SIDES, n_cuts(t)):
        for e in range(2):
            if t.ends[c, e] == cut and abs(t.position[c] - t.position[wall]) < nearest:
                stem, nearest, side = c, abs(t.position[c] - t.position[wall]), e
    if stem < 0:
        return False
    short = long = 0
    for k in range(t.size[0]):
        if t.walls[k, 1 - a, end] == wall:
            if t.walls[k, a, side] == cut:
                short = k
            if t.walls[k, a, 1 - side] == cut:
                long = k
    copy(t, old)
    w.ints[0, 0], w.ints[0, 1] = cut, stem
    ratio = -_times(t, w, 2, False)
    t.ends[stem, side] = t.walls[short, a, side] = t.walls[long, a, side]
    t.ends[cut, end] = t.walls[long, 1 - a, end] = stem
    w.ints[0, 0], w.ints[0, 1] = stem, cut
    ratio += _times(t, w, 2, True)
    return _judge(t, old, w, budget, ratio, a, 0, 0)


@inner
def reflect(t: Tiling, old: Tiling, w: Table, budget: float) -> bool:
    """Reverse some adjacent strips, with their rows and the cuts between them.

    A block that reaches into them from one side then does so from the other. It takes its outer
    wall from the blocks that it faces across them, which must all have the same one.
    """
    low = high = pick(n_cuts(t))
    a = t.axis[low]
    for _ in range(1 + int(math.exp(SPAN * np.random.random()))):
        high = neighbour(t, a, t.position[high], 1, -1)
        if high < 0:
            return False
    start, stop = t.position[low], t.position[high]
    n_from = n_to = 0
    entering, leaving, outer = w.ints[0], w.ints[1], w.ints[2]
    for k in range(t.size[0]):
        x, y, outer[k] = t.position[t.walls[k, a, 0]], t.position[t.walls[k, a, 1]], -1
        if x <= start < y < stop:
            entering[n_from] = k
            n_from += 1
        elif start < x < stop <= y:
            leaving[n_to] = k
            n_to += 1
    for i in range(n_from):
        for j in range(n_to):
            p, q = entering[i], leaving[j]
            left = max(t.position[t.walls[p, 1 - a, 0]], t.position[t.walls[q, 1 - a, 0]])
            if left < min(t.position[t.walls[p, 1 - a, 1]], t.position[t.walls[q, 1 - a, 1]]):
                if outer[p] >= 0 and outer[p] != t.walls[q, a, 1]:
                    return False
                if outer[q] >= 0 and outer[q] != t.walls[p, a, 0]:
                    return False
                outer[p], outer[q] = t.walls[q, a, 1], t.walls[p, a, 0]
    copy(t, old)
    first, last = t.gap[low], t.gap[high]
    for c in range(SIDES, n_cuts(t)):
        if t.axis[c] == a and start < t.position[c] < stop:
            t.position[c], t.gap[c] = start + stop - t.position[c], first + last - t.gap[c]
    for k in range(t.size[0]):
        for side in range(2):
            if start < old.position[old.walls[k, a, side]] < stop:
                t.walls[k, a, 1 - side] = old.walls[k, a, side]
                if outer[k] >= 0:
                    t.walls[k, a, side] = outer[k]
                for e in range(2):
                    c = old.walls[k, 1 - a, e]
                    if c >= SIDES and start < old.position[old.ends[c, side]] < stop:
                        t.ends[c, 1 - side] = old.ends[c, side]
    for k in range(t.size[0]):
        for e in range(2 if outer[k] >= 0 else 0):
            # A cut along such a block, which ended among the strips, follows it.
            c, side = old.walls[k, 1 - a, e], int(old.position[old.walls[k, a, 0]] <= start)
            if c >= SIDES and start < old.position[old.ends[c, side]] < stop:
                t.ends[c, side] = outer[k]
    if not _judge(t, old, w, budget, 0.0, a, first, last):
        return False
    for i in range((last - first + 1) // 2):
        p, q = first + i, last - 1 - i
        w.order[a, p], w.order[a, q] = w.order[a, q], w.order[a, p]
        w.places[a, p], w.places[a, q] = (
            start + stop - w.places[a, q],
            start + stop - w.places[a, p],
        )
    accumulate(w, a, first, last)
    return True
