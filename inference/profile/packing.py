"""Groups of columns packed into bins of one width, so that all are handled by batched algebra."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.search.cells import Labels

Square = Float[np.ndarray, "... bins width width"]


@dataclass(frozen=True, eq=False)
class Packing:
    """``cols`` has the column in each place, or -1. A group's places are side by side, in order.

    Each spare place is a group of its own, which ``is_real`` leaves out.
    """

    cols: Int[np.ndarray, "bins width"]
    group: Int[np.ndarray, "bins width"]

    @staticmethod
    def of(groups: Labels) -> "Packing":
        """It is the same however the groups are numbered."""
        _, first, labels = np.unique(groups, return_index=True, return_inverse=True)
        sizes = np.bincount(labels := np.argsort(np.argsort(first))[labels], minlength=0)
        # One bin holds a few columns, since calls then cost more than arithmetic.
        width = max(len(groups) if len(groups) <= 16 else sizes.max(), 1)
        starts, free, n_bins = np.zeros(len(sizes), int), [[] for _ in range(width + 1)], 0  # type: ignore[var-annotated]
        for g in np.argsort(-sizes, kind="stable"):
            room = next((n for n in range(sizes[g], width) if free[n]), width)
            own, n_bins = (free[room].pop(), n_bins) if room < width else (n_bins, n_bins + 1)
            starts[g] = (own + 1) * width - room
            free[room - sizes[g]].append(own)
        order, cols = np.argsort(labels, kind="stable"), np.full(max(n_bins, 1) * width, -1)
        cols[(starts - sizes.cumsum() + sizes)[labels[order]] + np.arange(len(order))] = order
        first = cols < 0  # type: ignore[assignment]
        first[starts] = True
        return Packing(cols.reshape(-1, width), first.cumsum().reshape(-1, width) - 1)

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " groups"]:
        return np.flatnonzero(np.diff(self.group.ravel(), prepend=-1))

    @functools.cached_property
    def sizes(self) -> Int[np.ndarray, " groups"]:
        return np.bincount(self.group.ravel())

    @functools.cached_property
    def first(self) -> Int[np.ndarray, " groups"]:
        """Each group's first column."""
        return self.cols.ravel()[self.starts]

    @functools.cached_property
    def is_real(self) -> Bool[np.ndarray, " groups"]:
        return self.first >= 0

    @functools.cached_property
    def same(self) -> Bool[np.ndarray, "bins width width"]:
        return self.group[:, :, None] == self.group[:, None]

    @functools.cached_property
    def earlier(self) -> Bool[np.ndarray, "bins width width"]:
        return np.tril(self.same, -1)

    @functools.cached_property
    def places(self) -> Int[np.ndarray, "bins width"]:
        """How many columns of its group come before each."""
        return self.earlier.sum(2)

    @functools.cached_property
    def eye(self) -> Float[np.ndarray, "width width"]:
        return np.eye(self.cols.shape[1])

    def packed(self, x: Float[np.ndarray, "... cols"], spare: Any = 0) -> Any:
        """With the last axis made bins by width."""
        return np.concatenate([x, np.full((*x.shape[:-1], 1), spare, x.dtype)], -1)[..., self.cols]

    def unpacked(self, x: Float[np.ndarray, "... bins width"]) -> Float[np.ndarray, "... cols"]:
        return x.reshape(*x.shape[:-2], -1)[..., self._where]

    def by_group(self, x: Float[np.ndarray, "... bins width"]) -> Float[np.ndarray, "... groups"]:
        """Sums."""
        return np.add.reduceat(x.reshape(*x.shape[:-2], -1), self.starts, -1)

    def root(self, diagonal: np.ndarray, lower: np.ndarray) -> Square:
        """A triangular matrix, from the two sites of ``models._profile.wishart_root``."""
        found = self.eye * np.sqrt(self.packed(diagonal, 1))[..., None]
        b, i, j = np.nonzero(self.earlier)
        found[..., b, i, j] = lower[..., self.cols[b, i], self.places[b, j]]
        return found

    def sites(self, root: Square, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse. ``lower`` is ``spare`` wherever it has no use."""
        (b, i, j), lower = np.nonzero(self.earlier), spare.copy()
        lower[..., self.cols[b, i], self.places[b, j]] = root[..., b, i, j]
        return self.unpacked(diagonal_of(root) ** 2), lower

    @functools.cached_property
    def _where(self) -> Int[np.ndarray, " cols"]:
        return np.argsort(self.cols, None)[np.count_nonzero(self.cols < 0) :]


def diagonal_of(x: Square) -> Float[np.ndarray, "... bins width"]:
    return np.diagonal(x, 0, -2, -1)


def log_diagonal(x: Square) -> Float[np.ndarray, "... bins width"]:
    """Each column's share of a positive definite matrix's log determinant."""
    return 2 * np.log(diagonal_of(np.linalg.cholesky(x)))
