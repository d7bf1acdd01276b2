"""One partition that stands for many draws, and how firmly each item keeps to it.

Everything works from the contingency tables of a partition with each draw, so time and memory grow
with the number of items, and never with its square.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from coclust_ppl.inference.structures.base import (
    Clustering,
    Consensus,
    Indices,
    Labels,
    Partition,
    indicators,
    relabelled,
    tally,
)

Tables = Float[np.ndarray, "draws width clusters"]

# Draws are thinned to about this many labels in all, but to no fewer or more draws than these.
LABELS_USED, FEWEST_DRAWS, MOST_DRAWS = 500_000, 32, 256
# The search's starts, and the draws that are tried for each.
STARTS, TRIED = 4, 4
MOST_ROUNDS, TIE = 200, 1e-9


def thinned(n_draws: int, size: int = 1, most: int = MOST_DRAWS) -> Indices:
    """Evenly spaced draws. The chains lie end to end, so each gets an equal share."""
    n = min(n_draws, most, max(LABELS_USED // size // FEWEST_DRAWS, 1) * FEWEST_DRAWS)
    return ((np.arange(n) + 0.5) * n_draws / n).astype(int)


def _compact(draws: Labels) -> Labels:
    """Each draw's occupied clusters, numbered from 0."""
    return relabelled(draws, np.argsort(tally(draws, int(draws.max()) + 1) == 0, kind="stable"))


def contingency(draws: Labels, partition: Partition, width: int) -> Tables:
    """How many items each draw's clusters share with the partition's. Those at -1 are left out."""
    k = int(partition.max()) + 2
    tables = tally(draws * k + partition + 1, width * k).reshape(-1, width, k)
    return tables[..., 1:].astype(float)


def stability(draws: Labels, partition: Partition) -> Float[np.ndarray, " size"]:
    """The mean share of an item's companions that are with it; if it has none, that it is alone."""
    companions, total = np.bincount(partition)[partition] - 1, np.zeros(len(partition))
    for labels in draws:
        cells = np.unique(labels * (partition.max() + 1) + partition, return_inverse=True)[1]
        kept, alone = np.bincount(cells)[cells] - 1, np.bincount(labels)[labels] == 1
        total += np.where(companions, kept / np.maximum(companions, 1), alone)
    return total / len(draws)


def about(found: Clustering, consensus: Consensus) -> Clustering:
    """The clustering, with the consensus as its labels."""
    return replace(found, labels=consensus)


def least_information(draws: Labels) -> Partition:
    """A local minimum of the expected variation of information (Wade and Ghahramani, 2018).

    It has no more clusters than some draw has (Dahl, Johnson and Müller, 2022), the largest first.
    Each quarter of the draws, which by default is a chain, gives the search a start.
    """
    counts = np.arange(2.0 * draws.shape[1] + 2)
    search = _Search(_compact(draws), xlogy(counts, counts))
    parts = np.array_split(search.draws, min(STARTS, len(draws)))
    starts = [min(part[thinned(len(part), most=TRIED)], key=search.loss) for part in parts]
    found = min(map(search.descend, starts), key=search.loss)
    return np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]


def least_binder(draws: Labels, memberships: Float[np.ndarray, "size clusters"]) -> Partition:
    """A local minimum of the expected Binder loss, in the clusters of these memberships.

    Unlike the variation of information, this loss does not merge clusters that are uncertain. It
    would put doubtful items in a spare cluster, so each keeps to those of at least half its largest
    membership.
    """
    counts = np.arange(2.0 * draws.shape[1] + 2)
    barred = np.where(2 * memberships < memberships.max(1, keepdims=True), np.inf, 0)
    return _Search(draws, counts * (counts - 1) / 2, barred).descend(memberships.argmax(1))


class _Search:
    """Greedy descent. Up to a constant and a factor, either loss is half the sum of ``term`` over
    the partition's cluster sizes, less its mean sum over a contingency table with a draw.
    """

    def __init__(
        self,
        draws: Labels,
        term: Float[np.ndarray, " counts"],
        barred: Float[np.ndarray, "size clusters"] | None = None,
    ) -> None:
        self.draws, self.term, self.width = draws, term, int(draws.max()) + 1
        self.barred = np.zeros((draws.shape[1], self.width)) if barred is None else barred
        self.merges, self.members = barred is None, indicators(draws, self.width)

    def loss(self, partition: Partition) -> float:
        sizes, tables = self._counts(partition)
        return float(self.term[sizes].sum() / 2 - self.term[tables].sum() / len(self.draws))

    def descend(self, partition: Partition) -> Partition:
        partition = partition.copy()
        for _ in range(MOST_ROUNDS):
            if not (self._move(partition) or (self.merges and self._merge(partition))):
                break
        return partition

    def _counts(self, partition: Partition) -> tuple[np.ndarray, np.ndarray]:
        """The clusters' sizes, and all contingency tables, one below another."""
        k = self.barred.shape[1]
        tables = tally(self.draws * k + partition, self.width * k).reshape(-1, k)
        return np.bincount(partition, minlength=k), tables

    def _move(self, partition: Partition) -> bool:
        """Find all items that would gain by moving, and then move them one at a time."""
        (sizes, tables), (n, size) = self._counts(partition), self.draws.shape
        rise, lines = np.diff(self.term), self.members.indices.reshape(size, n)
        cost = rise[sizes] / 2 - self.members @ rise[tables].astype(np.float32) / n + self.barred
        staying = rise[tables - 1][lines, partition[:, None]].mean(1)
        cost[np.arange(size), partition] = rise[sizes[partition] - 1] / 2 - staying
        before = partition.copy()
        for item in np.flatnonzero(cost.argmin(1) != partition):
            at, old = lines[item], partition[item]
            tables[at, old] -= 1
            sizes[old] -= 1
            own = rise[sizes] / 2 - rise[tables[at]].sum(0) / n + self.barred[item]
            own[old] -= TIE
            partition[item] = new = own.argmin()
            tables[at, new] += 1
            sizes[new] += 1
        return bool((partition != before).any())

    def _merge(self, partition: Partition) -> bool:
        """Join the two clusters whose union gains most, if any does."""
        (sizes, tables), term = self._counts(partition), self.term

        def rise(counts: np.ndarray, cluster: int) -> Float[np.ndarray, " clusters"]:
            counts = counts[counts[:, cluster] > 0]
            own = counts[:, [cluster]]
            return (term[own + counts] - term[own] - term[counts]).sum(0)

        n = len(self.draws)
        cost = np.array([rise(sizes[None], k) / 2 - rise(tables, k) / n for k in range(len(sizes))])
        np.fill_diagonal(cost, 0)
        if cost.min() > -TIE:
            return False
        kept, gone = np.unravel_index(cost.argmin(), cost.shape)
        partition[partition == gone] = kept
        return True
