"""The collapsed samplers' moves on one axis's partition, in Numba.

Each row (or column) is an item with a vector of statistics, ``each[i]``: for a matrix, its sums
within each of the other axis's clusters. A cluster's log marginal depends on its items' summed
vectors. Clusters are numbered from 0 with no gaps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.inference.common.interpreter import Marginal, evaluate, workspace
from coclust_ppl.inference.core.loops import compiled
from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE

LAUNCH_SCANS = 3

Labels = Int[np.ndarray, " size"]
Each = Float[np.ndarray, "size width"]


class Cells(NamedTuple):
    """The entries: each one's row and column, and its level or else its statistics."""

    at: Int[np.ndarray, "2 entries"]
    levels: Int[np.ndarray, " entries"]
    stats: Float[np.ndarray, "entries stats"]


class Types(NamedTuple):
    """Each column's type, and each type's first statistic, their number, and its instructions."""

    of_col: Int[np.ndarray, " cols"]
    layout: Int[np.ndarray, "types 4"]


class Seating(NamedTuple):
    """An axis's prior over partitions, with a concentration alpha that may be learnt.

    An item joins a cluster of n others in proportion to ``n + added``, or opens one beside k others
    in proportion to ``alpha - k * added``. With nothing added that is the Chinese restaurant. With
    ``alpha / most`` it is ``most`` clusters under a symmetric Dirichlet.
    """

    most: int
    added: float
    learn: bool


class Settings(NamedTuple):
    """``power`` is the inverse temperature. ``scans`` and ``proposals`` are per sweep and axis,
    and a share ``launched`` of the proposals are from a launch.
    """

    sweeps: int
    scans: int
    proposals: int
    launched: float
    power: float


@compiled
def sweep_matrix(
    rng: np.random.Generator,
    cells: Cells,
    marginal: Marginal,
    types: Types,
    labels: tuple[Labels, Labels],
    alphas: Float[np.ndarray, " 2"],
    priors: tuple[Seating, Seating],
    settings: Settings,
) -> tuple[float, int]:
    """Sweeps of both axes, in place. It returns the log marginal, and the most clusters met."""
    fit, most, width, first = 0.0, 0, marginal.n_stats, types.layout[:, 0]
    for turn in range(2 * settings.sweeps):
        axis = turn % 2
        others = labels[1 - axis]
        # Each type's blocks lie in a run. A row has none where no column is of that type.
        starts = np.full((len(types.layout), others.max() + 1), axis - 1)
        for j in range(len(others) * (1 - axis)):
            starts[types.of_col[j], others[j]] = 0
        runs, end = types.layout.copy(), 0
        for t in range(len(runs)):
            for k in range(starts.shape[1]):
                if starts[t, k] == 0:
                    starts[t, k], end = end, end + runs[t, 1]
            runs[t, 0] = end
        each = np.zeros((len(labels[axis]), end))
        own, other = cells.at[axis], cells.at[1 - axis]
        for e in range(len(cells.stats)):
            t = types.of_col[cells.at[1, e]]
            for s in range(runs[t, 1]):
                each[own[e], starts[t, others[other[e]]] + s] += cells.stats[e, first[t] + s]
        for e in range(len(cells.levels)):
            at = np.uint64(width * others[np.uint64(other[e])])
            each[np.uint64(own[e]), at + np.uint64(cells.levels[e])] += 1
            each[np.uint64(own[e]), at + np.uint64(width - 1)] += 1
        table_of, z = np.arange(each.shape[1]) % width, labels[axis]
        fit, met = sweep_axis(
            rng, each, table_of, marginal, runs, z, alphas[axis:], priors[axis], settings
        )
        most = max(most, met)
    return fit, most


@compiled
def sweep_axis(
    rng: np.random.Generator,
    each: Each,
    table_of: Int[np.ndarray, " width"],
    marginal: Marginal,
    runs: Int[np.ndarray, "types 4"],
    z: Labels,
    alpha: Float[np.ndarray, " 1"],
    prior: Seating,
    settings: Settings,
) -> tuple[float, int]:
    """Merge-split proposals, Gibbs scans, and then the concentration, in place.

    A marginal without code is a sum of look-ups: statistic j's in the table ``table_of[j]``.
    Otherwise ``runs`` has, for each type, the end of its blocks' statistics, each block's number of
    them, and the span of its code. It returns the clusters' summed log marginal, and the most
    clusters that it met.
    """
    # The three components beyond the truncation level hold proposals.
    n, spare, power = len(z), prior.most, settings.power
    stats, sizes, fits = (
        np.zeros((each.shape[1], spare + 3)),
        np.zeros(spare + 3),
        np.zeros(spare + 3),
    )
    n_blocks = 0
    for t in range(len(runs) * (len(marginal.code) > 0)):
        n_blocks = max(n_blocks, (runs[t, 0] - (runs[t - 1, 0] if t else 0)) // runs[t, 1])
    registers = workspace(marginal, (spare + 3) * n_blocks)
    gains, nothing, members, sides = (
        np.empty(spare + 3),
        np.zeros((1, each.shape[1])),
        np.empty(n, np.int64),
        np.empty(n, np.int64),
    )
    code, tables = marginal.code, marginal.tables

    def interpret(items: Any, i: int, first: int, last: int) -> None:
        # One type for each, or every mix of integer types would be compiled.
        item, start, end = np.int64(i), np.int64(first), np.int64(last)
        _interpret(items, item, start, end, stats, fits, code, tables, runs, registers, gains)

    def score(items: Any, i: int, first: int, last: int) -> None:
        """What each of these clusters would gain by item i."""
        if len(code):
            interpret(items, i, first, last)
        else:
            for k in range(first, last):
                gains[k] = 0
            for j in range(len(stats)):
                if items[i, j]:
                    added, table = np.uint64(items[i, j]), np.uint64(table_of[j])
                    for k in range(np.uint64(first), np.uint64(last)):
                        had = np.uint64(np.int64(stats[np.uint64(j), k]))
                        gains[k] += tables[table, had + added] - tables[table, had]

    def refit(k: int) -> None:
        fits[k] = 0
        if len(code):
            interpret(nothing, 0, k, k + 1)
            fits[k] = gains[k]
        else:
            for j in range(len(stats)):
                fits[k] += tables[table_of[j], np.int64(stats[j, k])]

    def add(i: int, k: int, sign: float) -> None:
        sizes[k] += sign
        for j in range(len(stats)):
            stats[j, np.uint64(k)] += sign * each[np.uint64(i), j]

    def opening(n_others: int) -> float:
        return alpha[0] - n_others * prior.added

    def log_split(a: int, b: int, both: int, n_others: int) -> float:
        """The log posterior odds of clusters a and b against their union, one of ``n_others``."""
        seating = math.lgamma(sizes[a] + prior.added) + math.lgamma(sizes[b] + prior.added)
        seating -= math.lgamma(sizes[both] + prior.added) + math.lgamma(1 + prior.added)
        return math.log(opening(n_others)) + seating + power * (fits[a] + fits[b] - fits[both])

    def copy(source: int, k: int, kept: float) -> None:
        """With ``kept`` 0 it empties cluster k, exactly."""
        sizes[k], fits[k] = kept * sizes[source], kept * fits[source]
        for j in range(len(stats)):
            stats[j, k] = kept * stats[j, source]

    def close(k: int, last: int) -> None:
        """Move the last cluster into the gap at k."""
        copy(last, k, 1.0)
        copy(last, last, 0.0)
        for i in range(n):
            z[i] = k if z[i] == last else z[i]

    for i in range(n):
        add(i, z[i], 1.0)
    n_clusters = most = z.max() + 1
    for k in range(n_clusters):
        refit(k)

    # The sequentially allocated merge-split of Dahl (2003).
    left, right, both = spare, spare + 1, spare + 2
    for _ in range(settings.proposals * (n > 1)):
        first = int(rng.random() * n)
        second = (first + 1 + int(rng.random() * (n - 1))) % n
        a, b, threshold = z[first], z[second], math.log(rng.random())
        if a == b and n_clusters == spare:
            continue
        if a != b:
            sizes[both] = sizes[a] + sizes[b]
            for j in range(len(stats)):
                stats[j, both] = stats[j, a] + stats[j, b]
            refit(both)
            threshold += log_split(a, b, both, n_clusters - 1)
            # The reverse move's probability is at most one, so most merges are refused here.
            if threshold > 0:
                continue
        count = 0
        for i in range(n):
            if (z[i] == a or z[i] == b) and i != first and i != second:
                at = int(rng.random() * (count + 1))
                members[count] = members[at]
                members[at] = i
                count += 1
        for anchor, k in ((first, left), (second, right)):
            copy(a, k, 0.0)
            add(anchor, k, 1.0)
            refit(k)
        # Grown from single items, one side tends to take all. A random launch, refined by
        # restricted Gibbs scans (Jain and Neal, 2004), also finds even splits.
        launched, log_proposal = rng.random() < settings.launched, 0.0
        if launched:
            for m in range(count):
                sides[m] = left + int(2 * rng.random())
                add(members[m], sides[m], 1.0)
            refit(left)
            refit(right)
        for turn in range(-LAUNCH_SCANS * count if launched else 0, count):
            m = turn % count
            if launched:
                add(members[m], sides[m], -1.0)
                if len(code):
                    refit(sides[m])
            score(each, members[m], left, both)
            gap = min(max(power * (gains[right] - gains[left]), -500.0), 500.0)
            odds = (sizes[right] + prior.added) / (sizes[left] + prior.added) * math.exp(gap)
            moved = rng.random() * (1 + odds) > 1 if a == b or turn < 0 else z[members[m]] == b
            sides[m] = k = right if moved else left
            add(members[m], k, 1.0)
            fits[k] += gains[k]
            if turn >= 0:
                log_proposal += math.log((odds if moved else 1.0) / (1 + odds))
                if a != b and log_proposal < threshold:
                    break
        refit(left)
        refit(right)
        if a != b:
            if threshold < log_proposal:
                copy(both, a, 1.0)
                for i in range(n):
                    z[i] = a if z[i] == b else z[i]
                n_clusters -= 1
                close(b, n_clusters)
        elif threshold < log_split(left, right, a, n_clusters) - log_proposal:
            copy(left, a, 1.0)
            copy(right, n_clusters, 1.0)
            z[second] = n_clusters
            for m in range(count):
                z[members[m]] = n_clusters if sides[m] == right else a
            n_clusters += 1
            most = max(most, n_clusters)

    # Algorithm 3 of Neal (2000): each item in turn, with one empty cluster on offer.
    weights = np.empty(spare)
    for turn in range(settings.scans * n):
        i = turn % n
        old = z[i]
        add(i, old, -1.0)
        alone = sizes[old] == 0
        if alone:
            copy(old, old, 0.0)
        elif len(code):
            refit(old)
        offered = n_clusters if alone else min(n_clusters + 1, spare)
        score(each, i, 0, offered)
        best, total = gains[0], 0.0
        for k in range(offered):
            best = max(best, gains[k])
        for k in range(offered):
            if gains[k] - best > -45 / power:
                weight = sizes[k] + prior.added if sizes[k] else opening(n_clusters - alone)
                total += weight * math.exp(power * (gains[k] - best))
            weights[k] = total
        if not total > 0:
            return np.nan, most
        new, point = 0, rng.random() * total
        while new < offered - 1 and weights[new] <= point:
            new += 1
        z[i] = new
        add(i, new, 1.0)
        fits[new] += gains[new]
        n_clusters = max(n_clusters, new + 1)
        most = max(most, n_clusters)
        if alone and new != old:
            n_clusters -= 1
            close(old, n_clusters)

    if prior.learn:
        # Given an auxiliary Beta variable the concentration is conjugate (Escobar and West, 1995).
        unused = rng.standard_gamma(alpha[0] + 1)
        rate = CONCENTRATION_RATE - math.log(unused / (unused + rng.standard_gamma(float(n))))
        shape = CONCENTRATION_SHAPE + n_clusters
        alpha[0] = (
            rng.standard_gamma(shape - (rng.random() * (shape - 1 + n * rate) > shape - 1)) / rate
        )
    total = 0.0
    for k in range(n_clusters):
        refit(k)
        total += fits[k]
    return total, most


# A copy at each use would double the compiling.
@compiled
def _interpret(
    items: Each,
    i: int,
    first: int,
    last: int,
    stats: Float[np.ndarray, "width components"],
    fits: Float[np.ndarray, " components"],
    code: Int[np.ndarray, "instructions 4"],
    tables: Float[np.ndarray, "tables length"],
    runs: Int[np.ndarray, "types 4"],
    registers: Float[np.ndarray, "registers blocks"],
    gains: Float[np.ndarray, " components"],
) -> None:
    """Write what each of these clusters would gain by item i, under a marginal that has code."""
    count = last - first
    for k in range(first, last):
        gains[k] = -fits[k]
    for t in range(len(runs)):
        at, width, start = np.int64(0), runs[t, 1], np.uint64(first)
        # While loops, because a range with a step can raise.
        j = runs[t - 1, 0] if t else 0
        while j < runs[t, 0]:
            for s in range(width):
                x, row, to = items[i, j + s], np.uint64(j + s), np.uint64(at)
                for k in range(np.uint64(count)):
                    registers[np.uint64(s), to + k] = stats[row, start + k] + x
            j, at = j + width, at + count
        evaluate(code[runs[t, 2] : runs[t, 3]], tables, registers, at)
        for k in range(count):
            total, block = gains[first + k], k
            while block < at:
                total += registers[np.uint64(len(registers) - 1), np.uint64(block)]
                block += count
            gains[first + k] = total
