"""The collapsed sampler's moves on a network's partition, in Numba.

Pairs of clusters that share a block have the same number in ``blocks``. A node at -1 is in no
cluster, and its pairs count nowhere.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.inference.common.interpreter import Marginal, evaluate, workspace
from coclust_ppl.inference.core.loops import compiled


class Links(NamedTuple):
    """For links out of each node and, if they are directed, into it: a sparse matrix of statistics.

    Besides those, every pair has ``zeros[0] + zeros[1] * effect``, where the effect is the product
    of the source's and the target's.
    """

    pointers: Int[np.ndarray, "directions nodes+1"]
    others: Int[np.ndarray, " stored"]
    stats: Float[np.ndarray, "stored stats"]
    zeros: Float[np.ndarray, "2 stats"]
    effects: Float[np.ndarray, "2 nodes"]


@compiled
def sweep(
    rng: np.random.Generator,
    links: Links,
    marginal: Marginal,
    blocks: Int[np.ndarray, "components components"],
    z: Int[np.ndarray, " nodes"],
    added: float,
    alpha: float,
    proposals: int,
    scans: int,
) -> tuple[float, Float[np.ndarray, "blocks stats"]]:
    """Merge-split proposals (Dahl, 2003) and Gibbs scans, in place.

    The prior is as in ``dpcc.moves.Seating``. It returns the log marginal and the blocks' sums.
    """
    n, most, width, directions = len(z), len(blocks), links.stats.shape[1], len(links.pointers)
    stats, change = np.zeros((most * most, width)), np.zeros((most * most, width))
    sizes, masses = np.zeros(most), np.zeros((2, most))
    sums, touched = np.zeros((directions, most, width)), np.zeros(2 * most, np.int64)
    marked, registers = np.zeros(most * most, np.bool_), workspace(marginal, max(4, most) * most)

    def gather(i: int) -> None:
        """Node i's statistics with each cluster."""
        for d in range(directions):
            for k in range(most):
                for s in range(width):
                    sums[d, k, s] = links.zeros[0, s] * sizes[k]
                    sums[d, k, s] += links.zeros[1, s] * links.effects[d, i] * masses[1 - d, k]
            for e in range(links.pointers[d, i], links.pointers[d, i + 1]):
                if (other := z[links.others[e]]) >= 0:
                    for s in range(width):
                        sums[d, other, s] += links.stats[e, s]

    def count(i: int, k: int, sign: float) -> None:
        sizes[k] += sign
        masses[0, k] += sign * links.effects[0, i]
        masses[1, k] += sign * links.effects[1, i]

    def shift(k: int, sign: float) -> None:
        """Add the gathered node's pairs to the blocks of cluster k, or take them out."""
        for d in range(directions):
            for other in range(most):
                for s in range(width):
                    stats[blocks[other, k] if d else blocks[k, other], s] += (
                        sign * sums[d, other, s]
                    )

    def lift(i: int) -> None:
        """Take node i out of any cluster, and gather it."""
        own, sign = max(z[i], 0), -1.0 * (z[i] >= 0)
        z[i] = -1
        count(i, own, sign)
        gather(i)
        shift(own, sign)

    def move(i: int, k: int) -> None:
        lift(i)
        shift(k, 1.0)
        count(i, k, 1.0)
        z[i] = k

    def gain(k: int) -> float:
        """Of the marginal, if the gathered node joins cluster k."""
        filled = 0
        for turn in range(directions * most):
            d, other = divmod(turn, most)
            if sizes[other]:
                b = blocks[other, k] if d else blocks[k, other]
                if not marked[b]:
                    marked[b], touched[filled], filled = True, b, filled + 1
                for s in range(width):
                    change[b, s] += sums[d, other, s]
        for t in range(filled):
            marked[b := touched[t]] = False
            for s in range(width):
                registers[s, 2 * t] = stats[b, s]
                registers[s, 2 * t + 1], change[b, s] = stats[b, s] + change[b, s], 0.0
        evaluate(marginal.code, marginal.tables, registers, 2 * filled)
        total = 0.0
        for t in range(filled):
            total += registers[-1, 2 * t + 1] - registers[-1, 2 * t]
        return total

    def fit() -> float:
        filled = 0
        for b in range(len(stats)):
            if np.abs(stats[b]).max() > 1e-9:
                registers[:width, filled], filled = stats[b], filled + 1
        evaluate(marginal.code, marginal.tables, registers, filled)
        return registers[-1, :filled].sum()

    def log_joint() -> float:
        total, used = fit(), 0
        for k in range(most):
            if sizes[k]:
                total += math.lgamma(sizes[k] + added) - math.lgamma(1 + added)
                total, used = total + math.log(alpha - used * added), used + 1
        return total

    first = z.copy()
    z[:] = -1
    for i in range(n):
        move(i, first[i])

    for _ in range(proposals * (n > 1)):
        one = int(rng.random() * n)
        two = (one + 1 + int(rng.random() * (n - 1))) % n
        a, b, splits = z[one], z[two], z[one] == z[two]
        if splits and sizes.min():
            continue
        b = sizes.argmin() if splits else b
        members = np.nonzero((z == a) | (z == b))[0]
        members = members[np.argsort(rng.random(len(members)))]
        before, old, log_proposal = log_joint(), z.copy(), 0.0
        for i in members:
            lift(i)
        for turn in range(-2, len(members)):
            i = (one, two)[turn + 2] if turn < 0 else members[turn]
            if z[i] >= 0:
                continue
            k = a if i == one else b
            if turn >= 0:
                lift(i)
                odds = math.log((sizes[b] + added) / (sizes[a] + added)) + gain(b) - gain(a)
                k = (b if rng.logistic() < odds else a) if splits else old[i]
                log_proposal -= np.logaddexp(0, odds if k == a else -odds)
            move(i, k)
        for i in members[: len(members) * (not splits)]:
            move(i, a)
        if math.log(rng.random()) >= log_joint() - before - (1 if splits else -1) * log_proposal:
            for i in members:
                move(i, old[i])

    for turn in range(scans * n):
        lift(i := turn % n)
        used, empty, best, new = np.count_nonzero(sizes), sizes.argmin(), -np.inf, 0
        for k in range(most):
            if sizes[k] or k == empty:
                weight = sizes[k] + added if sizes[k] else alpha - used * added
                score = gain(k) + math.log(weight) - math.log(rng.standard_exponential())
                if score > best:
                    best, new = score, k
        shift(new, 1.0)
        count(i, new, 1.0)
        z[i] = new
    return fit(), stats
