"""Moves that give rows or columns new strips, with their positions and the blocks integrated out.

A row then has a strip with probability equal to its width. A cut that is put into a strip shares
out that strip's rows one at a time, as in Dahl (2003), and only then gets its position, from its
Beta posterior. Each move says whether it was accepted. "Rows" stands for either axis.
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
    exposure,
    gap_at,
    inner,
    length,
    n_cuts,
    neighbour,
    pick,
    rescore,
    score,
)

# The rows of ``Table.ints`` that an allocation fills.
BESIDE, RANKS, ABOVE = range(3)
# And those that hold blocks' walls: offsets into the totals, and places among the strips.
LEFT, RIGHT, LOW, HIGH = range(6, 10)
# A cut passes up to exp(REACH) others at once, and usually few.
REACH = 3.0
# The share of new slices that are proposed as one block.
BARE = 0.3


@inner
def _beside(t: Tiling, w: Table, cut: int) -> tuple[int, int]:
    """List the blocks below a cut and then those above. It counts the former, and all."""
    a, n, n_below = t.axis[cut], 0, 0
    for side in range(2):
        n_below = n
        for k in range(t.size[0]):
            if t.walls[k, a, 1 - side] == cut:
                w.ints[BESIDE, n] = k
                n += 1
    return n_below, n


@inner
def _allocate(
    t: Tiling, w: Table, a: int, n_below: int, n: int, first: int, last: int, given: int
) -> tuple[float, int]:
    """Share out the rows between two gaps, in random order, between the two sides of a cut.

    They are drawn, unless the cut's gap is ``given``. It returns the log of the listed blocks'
    likelihood and the sides' prior over the proposal's probability, and the cut's gap.
    """
    r, fits, along, across = w.registers, w.floats[0], w.strides[a], w.strides[1 - a]
    left, right = w.ints[LEFT], w.ints[RIGHT]
    for j in range(n):
        k = w.ints[BESIDE, j]
        low = t.gap[t.walls[k, a, 0]] if j < n_below else last
        high = first if j < n_below else t.gap[t.walls[k, a, 1]]
        left[j], right[j] = (
            t.gap[t.walls[k, 1 - a, 0]] * across,
            t.gap[t.walls[k, 1 - a, 1]] * across,
        )
        for s in range(len(w.stats)):
            w.stats[s, j] = r[s, j] = box(
                w.totals, w.factored, low * along, high * along, left[j], right[j], s
            )
    score(w.code, w.tables, w.table_of, r, n, w.power)
    weight, product, taken = 0.0, 1.0, 0
    for j in range(n):
        fits[j] = r[-1, j]
        weight += fits[j]
    for i in range(last - first):
        w.ints[RANKS, i] = first + i
    for i in range(last - first):
        at = i + pick(last - first - i)
        rank = w.ints[RANKS, at]
        w.ints[RANKS, at] = w.ints[RANKS, i]
        low, high = rank * along, (rank + 1) * along
        for j in range(n):
            for s in range(len(w.stats)):
                r[s, j] = w.stats[s, j] + box(w.totals, w.factored, low, high, left[j], right[j], s)
        score(w.code, w.tables, w.table_of, r, n, w.power)
        down = up = 0.0
        for j in range(n_below):
            down += r[-1, j] - fits[j]
        for j in range(n_below, n):
            up += r[-1, j] - fits[j]
        lesser = math.exp(-abs(up - down))
        lower = (taken + 1) * (lesser if up > down else 1.0)
        total = lower + (i - taken + 1) * (1.0 if up > down else lesser)
        weight += max(up, down)
        # Logarithms are slow, so several terms share one.
        product *= total / (i + 2)
        if product < 1e-200:
            weight, product = weight + math.log(product), 1.0
        above = rank >= given if given >= 0 else np.random.random() * total >= lower
        w.ints[ABOVE, rank] = above
        taken += not above
        for j in range(n_below if above else 0, n if above else n_below):
            fits[j] = r[-1, j]
            for s in range(len(w.stats)):
                w.stats[s, j] = r[s, j]
    return weight + math.log(product), first + taken


@inner
def _settle(t: Tiling, w: Table, cut: int, n: int, first: int, last: int, gap: int) -> None:
    """Accept the last allocation."""
    a, i, j, start, stop = t.axis[cut], first, last - 1, last, first
    while i < gap:
        if w.ints[ABOVE, i]:
            while w.ints[ABOVE, j]:
                j -= 1
            w.order[a, i], w.order[a, j] = w.order[a, j], w.order[a, i]
            start, stop = min(start, i), max(stop, j)
            j -= 1
        i += 1
    accumulate(w, a, start, stop)
    t.gap[cut] = gap
    for j in range(n):
        t.log_marginal[w.ints[BESIDE, j]] = w.floats[0, j]


@inner
def _position(t: Tiling, below: int, above: int, gap: int) -> float:
    """A cut's position between two others, given the rows on each side of it."""
    x = np.random.standard_gamma(gap - t.gap[below] + 1.0)
    share = x / (x + np.random.standard_gamma(t.gap[above] - gap + 1.0))
    return t.position[below] + share * (t.position[above] - t.position[below])


@inner
def _log_odds(
    t: Tiling, w: Table, cut: int, side: int, n_below: int, n: int, n_blocks: int, budget: float
) -> float:
    """A split's prior and proposal terms, but for those of its allocation.

    The listed blocks on this side of the cut are the new slice, and ``n_blocks`` were there before.
    """
    a, stems, extent = t.axis[cut], 0.0, 1.0
    wall = t.walls[w.ints[BESIDE, side * n_below], a, side]
    for j in range(n):
        k, new = w.ints[BESIDE, j], (j >= n_below) == side
        if t.walls[k, 1 - a, 1] != t.ends[cut, 1]:
            stems += (1 - t.time[t.walls[k, 1 - a, 1]]) * (1 if new else -1)
        if not new:
            extent = min(extent, abs(t.position[t.walls[k, a, 1 - side]] - t.position[wall]))
    n_run = n_below if side else n - n_below
    n_across, span = n - n_run - 1, length(t, cut)
    # The log density of the cuts across the slice, without the budget that the prior has too.
    across = -budget * span * (1 - max(t.time[cut], t.time[wall]))
    across = (
        across + math.log(1 - BARE) if n_across else math.log(BARE + (1 - BARE) * math.exp(across))
    )
    added = span * (1 - t.time[cut]) + stems * abs(t.position[cut] - t.position[wall])
    choices = n_blocks / (n_run * (n_blocks + n_across))
    return math.log(budget * extent * choices) - budget * added - across


@inner
def split(t: Tiling, w: Table, a: int, budget: float) -> bool:
    """Cut a slice off a run of blocks along one wall, with new cuts across it.

    The new cut's time comes first: it runs through every later cut that it meets, which then ends
    on it. The cuts across the slice are a Poisson process, or with probability ``BARE`` are none.
    It needs the other axis's positions.
    """
    size, cut, listed = t.size[0], n_cuts(t), w.ints[BESIDE]
    k, side, time = pick(size), pick(2), np.random.random()
    wall, run, n_run = t.walls[k, a, side], w.ints[RANKS], 1
    run[0] = k
    if size == len(t.walls):
        return False
    for end in range(2):
        stem = t.walls[k, 1 - a, end]
        while t.time[stem] >= time:
            if stem < SIDES or t.ends[stem, side] != wall:
                return False
            j = 0
            while t.walls[j, a, side] != wall or t.walls[j, 1 - a, 1 - end] != stem:
                j += 1
            run[n_run], stem = j, t.walls[j, 1 - a, end]
            n_run += 1
        t.ends[cut, end] = stem

    start, rate = max(time, t.time[wall]), budget * (np.random.random() >= BARE)
    stem, n_new, x = t.ends[cut, 0], 0, t.position[t.ends[cut, 0]]
    while stem != t.ends[cut, 1]:
        if size + n_new == len(t.walls):
            return False
        k, x = size + n_new, x - math.log(np.random.random()) / (rate * (1 - start))
        t.walls[k, a, side], t.walls[k, a, 1 - side], t.walls[k, 1 - a, 0] = wall, cut, stem
        n_new, stem = n_new + 1, t.ends[cut, 1]
        if x < t.position[stem]:
            if size + n_new == len(t.walls):
                return False
            stem = cut + n_new
            t.axis[stem], t.position[stem], t.gap[stem] = 1 - a, x, gap_at(w, 1 - a, x)
            t.time[stem] = start + np.random.random() * (1 - start)
            t.ends[stem, side], t.ends[stem, 1 - side] = wall, cut
        t.walls[k, 1 - a, 1] = stem

    n_below, n, ratio, extent = n_run if side else n_new, n_run + n_new, 0.0, 1.0
    for j in range(n_new):
        listed[side * n_run + j] = size + j
    for j in range(n_run):
        listed[(1 - side) * n_new + j] = run[j]
        ratio -= t.log_marginal[run[j]]
        extent = min(extent, abs(t.position[t.walls[run[j], a, 1 - side]] - t.position[wall]))
    share = np.random.random()
    x = t.position[wall] + (1 - 2 * side) * share * extent
    if not 1e-9 < share * extent < extent - 1e-9:
        return False
    below, above = neighbour(t, a, x, -1, cut), neighbour(t, a, x, 1, cut)
    weight, gap = _allocate(t, w, a, n_below, n, t.gap[below], t.gap[above], -1)
    t.axis[cut], t.position[cut], t.time[cut] = a, _position(t, below, above, gap), time
    ratio += weight + _log_odds(t, w, cut, side, n_below, n, size, budget)
    if not math.log(np.random.random()) < ratio:
        return False
    for j in range(n_run):
        k = listed[(1 - side) * n_new + j]
        t.walls[k, a, side], stem = cut, t.walls[k, 1 - a, 1]
        if stem != t.ends[cut, 1]:
            t.ends[stem, side] = cut
    t.size[0] += n_new
    _settle(t, w, cut, n, t.gap[below], t.gap[above], gap)
    return True


@inner
def merge(t: Tiling, w: Table, a: int, budget: float) -> bool:
    """Undo a split: remove a slice that is cut only across, and join the strips beside its cut."""
    cut, side, listed = SIDES + pick(t.size[0] - 1), pick(2), w.ints[BESIDE]
    if t.size[0] == 1 or t.axis[cut] != a:
        return False
    n_below, n = _beside(t, w, cut)
    n_run = n_below if side else n - n_below
    n_new, wall = n - n_run, t.walls[listed[side * n_below], a, side]
    for j in range(n_new):
        if t.walls[listed[side * n_run + j], a, side] != wall:
            return False
    along, across, joined, ratio = w.strides[a], w.strides[1 - a], w.floats[1], 0.0
    for j in range(n_run):
        k = listed[(1 - side) * n_new + j]
        stem, far = t.walls[k, 1 - a, 1], t.gap[t.walls[k, a, 1 - side]]
        if stem != t.ends[cut, 1] and t.time[stem] <= t.time[wall]:
            return False
        low, high = min(far, t.gap[wall]) * along, max(far, t.gap[wall]) * along
        left, right = t.gap[t.walls[k, 1 - a, 0]] * across, t.gap[stem] * across
        for s in range(len(w.stats)):
            w.registers[s, j] = box(w.totals, w.factored, low, high, left, right, s)
    score(w.code, w.tables, w.table_of, w.registers, n_run, w.power)
    for j in range(n_run):
        joined[j] = w.registers[-1, j]
        ratio += joined[j]
    x = t.position[cut]
    below, above = neighbour(t, a, x, -1, cut), neighbour(t, a, x, 1, cut)
    ratio -= _allocate(t, w, a, n_below, n, t.gap[below], t.gap[above], t.gap[cut])[0]
    ratio -= _log_odds(t, w, cut, side, n_below, n, t.size[0] - n_new, budget)
    if not math.log(np.random.random()) < ratio:
        return False
    for j in range(n_run):
        k = listed[(1 - side) * n_new + j]
        t.walls[k, a, side], t.log_marginal[k] = wall, joined[j]
    for c in range(SIDES, n_cuts(t)):
        if t.ends[c, side] == cut:
            t.ends[c, side] = wall
    _remove(t, w, cut)
    return True


@inner
def _remove(t: Tiling, w: Table, cut: int) -> None:
    """Drop a cut, and the cuts and blocks that still touch it, and number the rest afresh."""
    a, number, n, size = t.axis[cut], w.ints[RANKS], 0, 0
    for c in range(n_cuts(t)):
        if c != cut and t.ends[c, 0] != cut and t.ends[c, 1] != cut:
            t.axis[n], t.gap[n], t.position[n], t.time[n] = (
                t.axis[c],
                t.gap[c],
                t.position[c],
                t.time[c],
            )
            t.ends[n, 0], t.ends[n, 1], number[c] = t.ends[c, 0], t.ends[c, 1], n
            n += 1
    for c in range(SIDES, n):
        t.ends[c, 0], t.ends[c, 1] = number[t.ends[c, 0]], number[t.ends[c, 1]]
    for k in range(t.size[0]):
        if t.walls[k, a, 0] != cut and t.walls[k, a, 1] != cut:
            for b in range(2):
                for side in range(2):
                    t.walls[size, b, side] = number[t.walls[k, b, side]]
            t.log_marginal[size] = t.log_marginal[k]
            size += 1
    t.size[0] = size


@inner
def relocate(t: Tiling, w: Table, a: int, budget: float) -> bool:
    """Take a cut out, and put it into the same strip or one nearby."""
    cut = SIDES + pick(t.size[0] - 1)
    if t.size[0] == 1 or t.axis[cut] != a:
        return False
    x, (n_below, n) = t.position[cut], _beside(t, w, cut)
    sign, limit = 2 * pick(2) - 1, 2.0
    for j in range(n_below if sign > 0 else 0, n if sign > 0 else n_below):
        limit = min(limit, sign * t.position[t.walls[w.ints[BESIDE, j], a, (sign + 1) // 2]])
    behind, ahead = neighbour(t, a, x, -sign, cut), neighbour(t, a, x, sign, cut)
    near, far = behind, ahead
    for _ in range(int(math.exp((REACH + 0.5) * np.random.random() - 0.5))):
        if sign * t.position[far] >= limit:
            return False
        near, far = far, neighbour(t, a, t.position[far], sign, cut)
    below, above = (behind, ahead) if sign > 0 else (ahead, behind)
    ratio = -_allocate(t, w, a, n_below, n, t.gap[below], t.gap[above], t.gap[cut])[0]
    ratio += math.log(
        (t.position[far] - t.position[near]) / (t.position[ahead] - t.position[behind])
    )
    below, above = (near, far) if sign > 0 else (far, near)
    weight, gap = _allocate(t, w, a, n_below, n, t.gap[below], t.gap[above], -1)
    before = exposure(t)
    t.position[cut] = _position(t, below, above, gap)
    if not math.log(np.random.random()) < ratio + weight + budget * (before - exposure(t)):
        t.position[cut] = x
        return False
    _settle(t, w, cut, n, t.gap[below], t.gap[above], gap)
    return True


@inner
def _lines(t: Tiling, w: Table, a: int) -> int:
    """List one axis's cuts in order, and then each cut's place in that list. It counts strips."""
    lines, n = w.ints[0], 0
    for c in range(n_cuts(t)):
        if t.axis[c] == a:
            i = n
            while i > 0 and t.position[lines[i - 1]] > t.position[c]:
                lines[i] = lines[i - 1]
                i -= 1
            lines[i] = c
            n += 1
    for i in range(n):
        w.ints[1, lines[i]] = i
    return n - 1


@inner
def reseat(t: Tiling, w: Table, a: int, budget: float) -> None:
    """Draw each row's strip in turn; then the strips' widths, and all positions."""
    n_strips, n, size, r = _lines(t, w, a), t.size[0], w.shape[a], w.registers
    lines, place, labels, counts = w.ints[0], w.ints[1], w.ints[2], w.ints[3]
    odds, signs = w.floats[0], w.floats[2]
    left, right, low, high = w.ints[LEFT], w.ints[RIGHT], w.ints[LOW], w.ints[HIGH]
    along, across, widths = w.strides[a], w.strides[1 - a], w.floats[1]
    rescore(t, w)
    for k in range(n):
        left[k], right[k] = (
            t.gap[t.walls[k, 1 - a, 0]] * across,
            t.gap[t.walls[k, 1 - a, 1]] * across,
        )
        low[k], high[k] = place[t.walls[k, a, 0]], place[t.walls[k, a, 1]]
    for i in range(n_strips):
        counts[i] = t.gap[lines[i + 1]] - t.gap[lines[i]]
        widths[i] = t.position[lines[i + 1]] - t.position[lines[i]]
        for rank in range(t.gap[lines[i]], t.gap[lines[i + 1]]):
            labels[rank] = i
    # The turns must not depend on the strips, as the ranks do.
    turns = w.ints[4]
    for i in range(size):
        j = pick(i + 1)
        turns[i] = turns[j]
        turns[j] = i
    for turn in range(size):
        rank = turns[turn]
        old = labels[rank]
        for k in range(n):
            signs[k] = 1.0 - 2.0 * ((low[k] <= old) & (old < high[k]))
        for s in range(len(w.stats)):
            for k in range(n):
                x = box(
                    w.totals, w.factored, rank * along, (rank + 1) * along, left[k], right[k], s
                )
                r[s, k] = w.stats[s, k] + signs[k] * x
        score(w.code, w.tables, w.table_of, r, n, w.power)
        for i in range(n_strips + 1):
            odds[i] = 0.0
        for k in range(n):
            gain = (r[-1, k] - t.log_marginal[k]) * signs[k]
            odds[np.uint64(low[k])] += gain
            odds[np.uint64(high[k])] -= gain
        best, total = odds[0], 0.0
        for i in range(1, n_strips):
            odds[i] += odds[i - 1]
            best = max(best, odds[i])
        for i in range(n_strips):
            total += math.exp(odds[i] - best) * widths[i]
            odds[i] = total
        new, total = 0, total * np.random.random()
        while new < n_strips - 1 and odds[new] <= total:
            new += 1
        labels[rank] = new
        counts[old] -= 1
        counts[new] += 1
        for k in range(n if new != old else 0):
            if (signs[k] < 0) != ((low[k] <= new) & (new < high[k])):
                t.log_marginal[k] = r[-1, k]
                for s in range(len(w.stats)):
                    w.stats[s, k] = r[s, k]

    for i in range(n_strips):
        t.gap[lines[i + 1]] = t.gap[lines[i]] + counts[i]
        counts[i] = t.gap[lines[i]]
    for rank in range(size):
        w.ints[5, rank] = w.order[a, rank]
    for rank in range(size):
        # Within a strip the order is random, and owes nothing to the turns.
        i = labels[rank]
        at = t.gap[lines[i]] + pick(counts[i] - t.gap[lines[i]] + 1)
        w.order[a, counts[i]] = w.order[a, at]
        w.order[a, at] = w.ints[5, rank]
        counts[i] += 1
    accumulate(w, a, 0, size)
    _spread(t, w, a, n_strips, budget)


@inner
def _spread(t: Tiling, w: Table, a: int, n_strips: int, budget: float) -> None:
    """Put rows and cuts at sorted uniform positions. If that is refused, the cuts stay."""
    lines, drawn, held, total = w.ints[0], w.floats[1], w.floats[2], 0.0
    drawn[0], before = 0.0, exposure(t)
    for i in range(n_strips):
        for rank in range(t.gap[lines[i]], t.gap[lines[i + 1]]):
            total -= math.log1p(-np.random.random())
            w.places[a, rank] = total
        total -= math.log1p(-np.random.random())
        drawn[i + 1] = total
    for i in range(n_strips + 1):
        held[i], t.position[lines[i]] = t.position[lines[i]], drawn[i] / total
    if not math.log(np.random.random()) < budget * (before - exposure(t)):
        for i in range(n_strips + 1):
            t.position[lines[i]] = held[i]
    for i in range(n_strips):
        low, high = t.position[lines[i]], t.position[lines[i + 1]]
        for rank in range(t.gap[lines[i]], t.gap[lines[i + 1]]):
            share = (w.places[a, rank] - drawn[i]) / (drawn[i + 1] - drawn[i])
            w.places[a, rank] = low + share * (high - low)
