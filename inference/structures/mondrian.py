"""What draws of a Mondrian partition say about the blocks."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.structures.base import (
    AXES,
    Biclusters,
    Clustering,
    Indices,
    Labels,
    Orders,
    Seen,
    Structure,
    Values,
    partners,
)


class _Side(NamedTuple):
    """One axis of one draw: each row's or column's strip, and the blocks that each crosses."""

    labels: Int[np.ndarray, " size"]
    inside: Bool[np.ndarray, "strips blocks"]

    @staticmethod
    def of(draws: Values, draw: int, axis: int) -> "_Side":
        low, high = draws["partition"][draw, :, axis, :, 0].T
        starts, positions = np.unique(low), draws[f"{AXES[axis]}_position"][draw]
        inside = (low <= starts[:, None]) & (starts[:, None] < high)
        return _Side(np.searchsorted(starts, positions, "right") - 1, inside)

    def shared(self, other: "_Side") -> Float[np.ndarray, "strips other_strips"]:
        shape = len(self.inside), len(other.inside)
        pairs = np.bincount(self.labels * shape[1] + other.labels, minlength=shape[0] * shape[1])
        return pairs.reshape(shape).astype(float)


@dataclass(frozen=True)
class Mondrian(Structure):
    """Nested rectangles. Clusters are strips: the intervals between cuts, in order.

    The summary has the first draw's blocks.
    """

    axes: ClassVar[tuple[str, ...]] = ("block",)

    def memberships(self, draws: Values, axis: int) -> Float[np.ndarray, "draws size strips"]:
        labels = self.partitions(draws, axis)
        return labels[..., None] == np.arange(labels.max() + 1)

    def partitions(self, draws: Values, axis: int) -> Labels:
        starts = np.sort(draws["partition"][:, :, axis, 0, 0])
        ranks = np.cumsum(np.diff(starts, prepend=starts[:, :1]) > 0, 1)
        each = zip(ranks, starts, draws[f"{AXES[axis]}_position"], strict=True)
        return np.array([rank[low.searchsorted(x, "right") - 1] for rank, low, x in each])

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        """Blocks are matched by their cells. Positions are left as they are."""
        every = _sides(draws)
        used = np.flatnonzero(every[anchor][0].inside.any(0))
        orders = np.zeros((len(every), self.n_clusters[0]), int)
        orders[:, used] = partners(_overlap(every[anchor], sides, used) for sides in every)
        spare = np.delete(np.arange(orders.shape[1]), used)
        for order in orders:
            order[spare] = np.delete(np.arange(len(order)), order[used])
        return {"block": orders}

    def summarise(self, draws: Values) -> Clustering:
        every, memberships = _sides(draws), []
        anchor = every[0]
        for axis, side in enumerate(anchor):
            label_counts = np.zeros((self.shape[axis], len(side.inside)))
            for sides in every:
                nearest = side.shared(sides[axis]).argmax(0)
                label_counts[np.arange(len(label_counts)), nearest[sides[axis].labels]] += 1
            memberships.append(label_counts)
        held = [np.unique(label_counts.argmax(1)) for label_counts in memberships]
        live = np.flatnonzero(anchor[0].inside[held[0]].any(0) & anchor[1].inside[held[1]].any(0))
        inside = [side.inside[at][:, live] for side, at in zip(anchor, held, strict=True)]
        reading_order = np.lexsort((inside[1].argmax(0), inside[0].argmax(0)))
        live = live[reading_order]
        for axis in (0, 1):
            # Strips that only empty blocks told apart are one.
            crossed = inside[axis][:, reading_order]
            starts = np.flatnonzero(np.append(True, np.diff(crossed, axis=0).any(1)))
            label_counts = np.add.reduceat(memberships[axis][:, held[axis]], starts, 1)
            memberships[axis], inside[axis] = (
                label_counts / label_counts.sum(1, keepdims=True),
                crossed[starts],
            )
        weights = np.zeros((len(every), self.n_clusters[0]))
        for row, sides in zip(weights, every, strict=True):
            row[live] = _overlap(anchor, sides, live)[np.arange(len(live)), live]
        blocks, shared = self._means(draws, weights)
        blocks = {name: x[live] for name, x in blocks.items() if name != "partition"}
        return Clustering((memberships[0], memberships[1]), blocks, shared, tuple(inside))

    def counts(self, draws: Values, seen: Seen) -> Values:
        def occupied(sides: list[_Side]) -> int:
            rows, cols = (
                (np.bincount(side.labels[mask], minlength=len(side.inside)) > 0) @ side.inside
                for side, mask in zip(sides, seen, strict=True)
            )
            return int((rows & cols).sum())

        return {"occupied_blocks": np.array([occupied(sides) for sides in _sides(draws)])}

    def monitored(self, draws: Values) -> Values:
        """Positions are not identified, so rows, and columns, are followed in pairs."""
        series = {name: x for name, x in draws.items() if name == "budget"}
        for axis, name in enumerate(AXES):
            labels = self.partitions(draws, axis)
            series[f"{name}s_together"] = labels == np.roll(labels, 1, 1)
        return series

    def in_use(self, draws: Values) -> dict[str, Bool[np.ndarray, "draws components"]]:
        used = draws["partition"][:, :, 0, 1, 0] > 0
        return {"block": used | (used.mean(0) > 0.5)}

    def is_cut_short(self, draws: Values) -> Bool[np.ndarray, " draws"]:
        return draws["partition"][:, :, 0, 1, 0].min(1) > 0

    def biclusters(self, found: Clustering) -> Biclusters:
        return found.inside[0][self.labels(found, 0)].T, found.inside[1][self.labels(found, 1)].T

    def block_table(self, found: Clustering) -> Int[np.ndarray, "K L"]:
        return _table(*found.inside)


def cell_blocks(draws: Values, draw: int) -> Int[np.ndarray, "rows cols"]:
    """The block of every cell in one draw."""
    rows, cols = (_Side.of(draws, draw, axis) for axis in (0, 1))
    return _table(rows.inside, cols.inside)[np.ix_(rows.labels, cols.labels)]


def _sides(draws: Values) -> list[list[_Side]]:
    return [[_Side.of(draws, i, axis) for axis in (0, 1)] for i in range(len(draws["partition"]))]


def _table(rows: np.ndarray, cols: np.ndarray) -> Int[np.ndarray, "K L"]:
    return (rows * np.arange(rows.shape[1])) @ cols.T


def _overlap(ours: list[_Side], theirs: list[_Side], blocks: np.ndarray) -> np.ndarray:
    """The cells that each of some of our blocks shares with each of theirs."""
    rows, cols = (
        a.inside[:, blocks].T @ a.shared(b) @ b.inside for a, b in zip(ours, theirs, strict=True)
    )
    return rows * cols
