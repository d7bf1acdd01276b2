"""The collapsed sampler's moves on a network's partition, in Numba.

Pairs of clusters that share a block have the same number in ``blocks``. A node at -1 is in no
cluster, and its pairs count nowhere.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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


class _State(NamedTuple):
    """A partition with its sums, and room to work in."""

    links: Links
    marginal: Marginal
    blocks: Int[np.ndarray, "components components"]
    z: Int[np.ndarray, " nodes"]
    sizes: Float[np.ndarray, " components"]
    masses: Float[np.ndarray, "2 components"]
    stats: Float[np.ndarray, "blocks stats"]
    lifted: Float[np.ndarray, "directions components stats"]
    change: Float[np.ndarray, "blocks stats"]
    marked: Bool[np.ndarray, " blocks"]
    touched: Int[np.ndarray, " 2*components"]
    registers: Float[np.ndarray, "registers width"]


@compiled
def _count(x: _State, i: int, k: int, sign: float) -> None:
    x.sizes[k] += sign
    x.masses[0, k] += sign * x.links.effects[0, i]
    x.masses[1, k] += sign * x.links.effects[1, i]


@compiled
def _shift(x: _State, k: int, sign: float) -> None:
    """Add the lifted node's pairs to the blocks of cluster k, or take them out."""
    for d, other, s in np.ndindex(x.lifted.shape):
        x.stats[x.blocks[other, k] if d else x.blocks[k, other], s] += sign * x.lifted[d, other, s]


@compiled
def _lift(x: _State, i: int) -> None:
    """Take node i out of any cluster, and sum its statistics with each cluster."""
    links, own = x.links, x.z[i]
    x.z[i] = -1
    if own >= 0:
        _count(x, i, own, -1.0)
    for d, k, s in np.ndindex(x.lifted.shape):
        effect = links.effects[d, i] * x.masses[1 - d, k]
        x.lifted[d, k, s] = links.zeros[0, s] * x.sizes[k] + links.zeros[1, s] * effect
    for d in range(len(links.pointers)):
        for e in range(links.pointers[d, i], links.pointers[d, i + 1]):
            other = x.z[links.others[e]]
            if other >= 0:
                for s in range(links.stats.shape[1]):
                    x.lifted[d, other, s] += links.stats[e, s]
    if own >= 0:
        _shift(x, own, -1.0)


@compiled
def _put(x: _State, i: int, k: int) -> None:
    """Put the lifted node in cluster k."""
    _shift(x, k, 1.0)
    _count(x, i, k, 1.0)
    x.z[i] = k


@compiled
def _move(x: _State, i: int, k: int) -> None:
    _lift(x, i)
    _put(x, i, k)


@compiled
def _gain(x: _State, k: int) -> float:
    """Of the log marginal, if the lifted node joins cluster k."""
    filled, (directions, most, width) = 0, x.lifted.shape
    for d, other in np.ndindex((directions, most)):
        if x.sizes[other]:
            b = x.blocks[other, k] if d else x.blocks[k, other]
            if not x.marked[b]:
                x.marked[b], x.touched[filled], filled = True, b, filled + 1
            for s in range(width):
                x.change[b, s] += x.lifted[d, other, s]
    for t in range(filled):
        b = x.touched[t]
        x.marked[b] = False
        for s in range(width):
            x.registers[s, 2 * t] = x.stats[b, s]
            x.registers[s, 2 * t + 1], x.change[b, s] = x.stats[b, s] + x.change[b, s], 0.0
    evaluate(x.marginal.code, x.marginal.tables, x.registers, 2 * filled)
    total = 0.0
    for t in range(filled):
        total += x.registers[-1, 2 * t + 1] - x.registers[-1, 2 * t]
    return total


@compiled
def _log_marginal(x: _State) -> float:
    filled = 0
    for block in x.stats:
        if np.abs(block).max() > 1e-9:
            x.registers[: len(block), filled], filled = block, filled + 1
    evaluate(x.marginal.code, x.marginal.tables, x.registers, filled)
    return x.registers[-1, :filled].sum()


@compiled
def _log_joint(x: _State, added: float, alpha: float) -> float:
    total = _log_marginal(x)
    for used, size in enumerate(x.sizes[x.sizes > 0]):
        total += math.lgamma(size + added) - math.lgamma(1 + added) + math.log(alpha - used * added)
    return total


@compiled
def _merge_or_split(rng: np.random.Generator, x: _State, added: float, alpha: float) -> None:
    """One sequentially allocated proposal (Dahl, 2003)."""
    z, sizes, n = x.z, x.sizes, len(x.z)
    one = int(rng.random() * n)
    two = (one + 1 + int(rng.random() * (n - 1))) % n
    splits = z[one] == z[two]
    if splits and sizes.min():
        return
    left, right = z[one], sizes.argmin() if splits else z[two]
    members = np.nonzero((z == left) | (z == right))[0]
    members = members[np.argsort(rng.random(len(members)))]
    before, old, log_proposal = _log_joint(x, added, alpha), z.copy(), 0.0
    for i in members:
        _lift(x, i)
    _move(x, one, left)
    _move(x, two, right)
    for i in members:
        if z[i] < 0:
            _lift(x, i)
            odds = math.log((sizes[right] + added) / (sizes[left] + added))
            odds += _gain(x, right) - _gain(x, left)
            goes_right = rng.logistic() < odds if splits else old[i] == right
            log_proposal -= np.logaddexp(0, -odds if goes_right else odds)
            _put(x, i, right if goes_right else left)
    if not splits:
        for i in members:
            _move(x, i, left)
    log_ratio = _log_joint(x, added, alpha) - before - (1 if splits else -1) * log_proposal
    if math.log(rng.random()) >= log_ratio:
        for i in members:
            _move(x, i, old[i])


@compiled
def _redraw(rng: np.random.Generator, x: _State, i: int, added: float, alpha: float) -> None:
    _lift(x, i)
    used, empty, best, new = np.count_nonzero(x.sizes), x.sizes.argmin(), -np.inf, 0
    for k, size in enumerate(x.sizes):
        if size or k == empty:
            weight = size + added if size else alpha - used * added
            score = _gain(x, k) + math.log(weight) - math.log(rng.standard_exponential())
            if score > best:
                best, new = score, k
    _put(x, i, new)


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
    """Merge-split proposals and Gibbs scans, in place.

    The prior is as in ``dpcc.moves.Seating``. It returns the log marginal and the blocks' sums.
    """
    n, most, width = len(z), len(blocks), links.stats.shape[1]
    first = z.copy()
    z[:] = -1
    x = _State(
        links,
        marginal,
        blocks,
        z,
        np.zeros(most),
        np.zeros((2, most)),
        np.zeros((most * most, width)),
        np.zeros((len(links.pointers), most, width)),
        np.zeros((most * most, width)),
        np.zeros(most * most, np.bool_),
        np.zeros(2 * most, np.int64),
        workspace(marginal, max(4, most) * most),
    )
    for i in range(n):
        _move(x, i, first[i])
    for _ in range(proposals * (n > 1)):
        _merge_or_split(rng, x, added, alpha)
    for turn in range(scans * n):
        _redraw(rng, x, turn % n, added, alpha)
    return _log_marginal(x), x.stats
