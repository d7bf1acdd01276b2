"""Blocks that overlap, with a bit for each row and column."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist

from coclust_ppl.inference.structures.base import (
    AXES,
    INTERNAL,
    Biclusters,
    Clustering,
    Indices,
    Orders,
    Seen,
    Structure,
    Values,
    matching,
    seriate,
    subset,
)

MOST_PATTERNS = 4000


@dataclass(frozen=True)
class Overlap(Structure):
    """A row is in a block by majority vote of the draws. Blocks that win no cell do not count."""

    unit: ClassVar[str] = "block"
    axes: ClassVar[tuple[str, ...]] = ("block",)
    overlapping: ClassVar[bool] = True

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        """The largest block comes first."""
        bits = [self.memberships(draws, axis) for axis in (0, 1)]
        order = matching(bits, bits[0].shape[2], anchor, reference)
        sizes = self._sizes(self._reordered(subset(draws, reference), "block", order[reference]))
        return {"block": order[:, np.argsort(-sizes, kind="stable")]}

    def summarise(self, draws: Values) -> Clustering:
        live, (blocks, shared) = np.flatnonzero(self._sizes(draws)), self._means(draws)
        blocks = subset(blocks, live)
        shared |= {f"{axis}_rate": blocks.pop(f"{axis}_rate") for axis in AXES}
        rows, cols = (self.memberships(draws, axis).mean(0)[:, live] for axis in (0, 1))
        return Clustering((rows, cols), blocks, shared)

    def counts(self, draws: Values, seen: Seen) -> Values:
        rows, cols = (self.memberships(draws, axis)[:, seen[axis]].any(1) for axis in (0, 1))
        return {"occupied_blocks": (rows & cols).sum(1)}

    def in_use(self, draws: Values) -> dict[str, Bool[np.ndarray, "draws components"]]:
        rows, cols = (self.memberships(draws, axis).any(1) for axis in (0, 1))
        return {"block": rows & cols | (self._sizes(draws) > 0)}

    def monitored(self, draws: Values) -> Values:
        series = {name: x for name, x in draws.items() if not name.endswith(INTERNAL)}
        return self._only(series, "block", np.flatnonzero(self._sizes(draws)))

    def coassignment(self, draws: Values, axis: int) -> Float[np.ndarray, "size size"]:
        """The probability that two rows (0) or columns (1) share at least one block."""
        bits = self.memberships(draws, axis).astype(bool)
        bits &= self.memberships(draws, 1 - axis).any(1, keepdims=True)
        total = np.zeros((self.shape[axis],) * 2, np.int32)
        for draw in bits:
            total += draw.astype(np.float32) @ draw.T.astype(np.float32) > 0
        return total / len(bits)

    def together(
        self, draws: Values, axis: int, first: Indices, second: Indices
    ) -> Float[np.ndarray, "draws pairs"]:
        bits = self.memberships(draws, axis).astype(bool)
        used = self.memberships(draws, 1 - axis).any(1, keepdims=True)
        return (bits[:, first] & bits[:, second] & used).any(2).astype(float)

    def stability(self, draws: Values, reference: Indices, axis: int) -> Float[np.ndarray, " size"]:
        """How often an item is in just the blocks that the ``reference`` draws put it in."""
        shown = subset(draws, reference)
        bits, live = self.memberships(draws, axis).astype(bool), self._sizes(shown) > 0
        return (bits == (bits[reference].mean(0) > 0.5))[..., live].all(2).mean(0)

    def labels(self, found: Clustering, axis: int) -> Int[np.ndarray, " size"]:
        """The most likely block, or -1 for a row or column in none."""
        return np.pad(found.memberships[axis], ((0, 0), (1, 0)), constant_values=0.5).argmax(1) - 1

    def members(self, found: Clustering, axis: int) -> Bool[np.ndarray, "blocks size"]:
        return found.memberships[axis].T > 0.5

    def biclusters(self, found: Clustering) -> Biclusters:
        return self.members(found, 0), self.members(found, 1)

    def agreement(self, one: Clustering, other: Clustering, axis: int) -> float:
        """The mean Jaccard index of the best matching of blocks; one without a partner scores 0."""
        ours, theirs = self.members(one, axis).astype(float), self.members(other, axis)
        shared = ours @ theirs.T
        jaccard = shared / (ours.sum(1)[:, None] + theirs.sum(1) - shared)
        total, most = jaccard[linear_sum_assignment(-jaccard)].sum(), max(jaccard.shape)
        return float(total / most) if most else 1.0

    def order(self, found: Clustering, axis: int) -> Int[np.ndarray, " size"]:
        """Blocks break into few pieces, the first blocks into fewest. Items in none come last."""
        bits = self.members(found, axis).T
        if not bits.any():
            return np.arange(len(bits))
        patterns, which = np.unique(bits, axis=0, return_inverse=True)
        rank = np.arange(len(patterns))
        if len(patterns) <= MOST_PATTERNS:
            weighted = patterns * 0.8 ** np.arange(bits.shape[1])
            rank = np.argsort(seriate(pdist(weighted, "cityblock")))
        return np.lexsort((rank[which], ~bits.any(1)))

    def _sizes(self, draws: Values) -> Int[np.ndarray, " blocks"]:
        rows, cols = ((self.memberships(draws, axis).mean(0) > 0.5).sum(0) for axis in (0, 1))
        return rows * cols
