"""The search's moves on one axis: reassigning, merging and splitting. None lowers the log joint."""

import heapq
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.view import Some, View, compact, totals

# Gains below this many nats are rounding.
TIE = 1e-7
# Where gains are guessed first, each cluster's exact ones are with this many others.
SHORT_LIST = 4
# Passes of a split's two sides.
REFINEMENTS = 3


def log_odds(view: View, z: Labels) -> Float[np.ndarray, "size clusters+1"] | None:
    """Each item's log conditional, up to a constant, in each cluster and lastly in a new one."""
    if (gains := view.gains(z)) is None:
        return None
    prior, sizes, own = view.prior, np.bincount(z), (np.arange(len(z)), z)
    opening, staying = prior.opening(sizes), gains[own]
    gains += np.log(np.append(sizes + prior.added, opening))
    gains[own] = staying + np.log(np.where(sizes > 1, sizes - 1 + prior.added, opening))[z]
    if view.kinds is not None:
        gains[:, :-1][view.kinds[:, None] != view.kinds_of(z)] = -np.inf
    if len(sizes) >= prior.most or view.kinds is not None:
        gains[:, -1] = -np.inf
    return gains


def reassigned(
    view: View, z: Labels, passes: int, least: float = TIE, fixed: bool = False
) -> Labels:
    """All items that would gain move at once, until a pass gains less than ``least``.

    If together they lose, only those that gain most move. With ``fixed``, no cluster opens or
    closes.
    """
    best, items = view.log_joint(z), np.arange(len(z))
    for _ in range(passes):
        if (odds := log_odds(view, z)) is None:
            break
        target = (odds[:, :-1] if fixed else odds).argmax(1)
        gains = odds[items, target] - odds[items, z]
        if fixed:
            order = np.lexsort((gains, z))
            gains[order[np.flatnonzero(np.diff(z[order], prepend=-1))]] = 0
        movers, before = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > TIE)], best
        while len(movers):
            trial = z.copy()
            trial[movers] = target[movers]
            if (found := view.log_joint(trial := compact(trial))) > best + TIE:
                z, best = trial, found
                break
            movers = movers[: len(movers) // 3 or len(movers) - 1]
        if best - before <= least:
            break
    return z


def merges(view: View, z: Labels) -> Iterator[tuple[int, int, float, float]]:
    """The best pair each time, for as long as any can merge: the one kept and the other, with
    what the log joint gains and what the likelihood does.
    """
    clusters, sizes, kinds = view.clusters(z), np.bincount(z), view.kinds_of(z)
    heap: list[tuple[float, int, int, int, int, float]] = []

    def offer(some: Some) -> None:
        allowed = (kinds[some, None] == kinds) & (sizes > 0)
        allowed[np.arange(len(some)), some] = False
        if len(sizes) > SHORT_LIST and (guesses := clusters.guesses(some)) is not None:
            guesses += view.prior.joining(sizes[some, None], np.maximum(sizes, 1), sizes)
            guesses[~allowed] = -np.inf
            allowed &= guesses >= np.partition(guesses, -SHORT_LIST)[:, [-SHORT_LIST]]
        at, others = np.nonzero(allowed)
        first, second = np.unique(np.sort([some[at], others], 0), axis=1)
        if len(first):
            fits = clusters.gains(first, second)
            gains = fits + view.prior.joining(sizes[first], sizes[second], sizes)
            for gain, fit, a, b in zip(gains, fits, first, second, strict=True):
                if gain > -np.inf:
                    heapq.heappush(heap, (-gain, a, b, sizes[a], sizes[b], fit))

    offer(np.arange(len(sizes)))
    while heap:
        _, a, b, size_a, size_b, fit = heapq.heappop(heap)
        # A pair's offer lapses when either grows.
        if (sizes[a], sizes[b]) != (size_a, size_b):
            continue
        if clusters.coupled:
            fit = float(clusters.gains(np.array([a]), np.array([b]))[0])
        yield int(a), int(b), fit + view.prior.joining(size_a, size_b, sizes), fit
        clusters.merge(a, b)
        sizes[a], sizes[b] = size_a + size_b, 0
        offer(np.array([a]))


def merged(view: View, z: Labels, most: int | None = None, least: int = 1) -> Labels:
    """Merge while that gains, or while a kind has over ``most`` clusters; but keep ``least``."""
    into, kinds = np.arange(z.max() + 1), view.kinds_of(z)
    counts = np.bincount(kinds)
    for kept, gone, gain, _ in merges(view, z):
        if counts.sum() <= least or (gain <= TIE and counts.max() <= (most or view.prior.most)):
            break
        into[into == gone] = kept
        counts[kinds[kept]] -= 1
    return compact(into[z])


def halves(
    view: View, z: Labels, rng: np.random.Generator
) -> tuple[Labels, Float[np.ndarray, " k"]]:
    """A side for each item that splits its cluster in two, and what each split's likelihood gains.

    The sides begin along the cluster's longest direction, and are then refined by the likelihood.
    """
    sizes, items = np.bincount(z), np.arange(len(z))
    centred = view.points - (totals(z, view.points) / sizes[:, None])[z]
    along = view.noise(rng) - 0.5
    for _ in range(3):
        direction = totals(z, along[:, None] * centred)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-300
        along = np.einsum("ir,ir->i", centred, direction[z]) + 1e-9 * (view.noise(rng) - 0.5)
    along -= (np.bincount(z, along) / sizes)[z]
    side = (along > 0).astype(int)
    for turn in range(REFINEMENTS + 1):
        used = np.bincount(2 * z + side, minlength=2 * len(sizes)).reshape(-1, 2) > 0
        pairs = (used.cumsum() - 1).reshape(-1, 2)
        if turn == REFINEMENTS or (odds := log_odds(view, pairs[z, side])) is None:
            break
        new = odds[items, pairs[z, 1]] > odds[items, pairs[z, 0]]
        both = np.bincount(z, new, len(sizes)) % sizes > 0
        side = np.where(both[z], new, side)
    fine, gains, whole = pairs[z, side], np.full(len(sizes), -np.inf), used.all(1)
    if whole.any():
        gains[whole] = -view.clusters(fine).gains(*pairs[whole].T)
    return side, gains


def split(view: View, z: Labels, rng: np.random.Generator) -> Labels:
    """Split the clusters that gain by it, as far as the prior has room."""
    (side, gains), sizes = halves(view, z, rng), np.bincount(z)
    moved = np.bincount(z, side)
    gains -= view.prior.joining(np.maximum(moved, 1), np.maximum(sizes - moved, 1), sizes)
    kinds, order = view.kinds_of(z), np.argsort(-gains)[: np.count_nonzero(gains > TIE)]
    room = view.prior.most - np.bincount(kinds)
    order = order[
        [np.sum(kinds[order[:i]] == kinds[k]) < room[kinds[k]] for i, k in enumerate(order)]
    ]
    while len(order):
        trial = compact(2 * z + side * np.isin(z, order))
        if view.log_joint(trial) > view.log_joint(z):
            return trial
        order = order[: len(order) // 2]
    return z
