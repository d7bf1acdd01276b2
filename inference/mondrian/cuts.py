"""A Mondrian partition as cuts and blocks, with no tree.

A cut ends on two others, and a block lies between four. Any times that put each cut after its ends
make a Mondrian, so a move changes only what is near it, however deep the tree would be.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.labelled import Labels
from coclust_ppl.models.families.base import Stats
from coclust_ppl.models.mondrian import Inside, Partition

# The square's own sides come first among the cuts.
SIDES = 4


class Source(Protocol):
    """Observations whose likelihood factors over blocks, with conjugate parameters."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def log_base(self) -> Any: ...

    def summed(self, labels: list[Labels], shape: tuple[int, int]) -> Any:
        """Running totals over a grid, for ``box_stats``."""

    def box_stats(self, table: Any, boxes: Int[Array, "n 2 2"]) -> Stats:
        """The statistics between a lower and an upper line of that grid on each axis."""

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        """With the parameters integrated out."""

    def draw_natural(self, key: Array, stats: Stats) -> Stats:
        """A draw of the blocks' natural parameters."""

    def strip_scores(
        self, axis: int, others: Labels, inside: list[Inside], natural: Stats
    ) -> Float[Array, "size strips"]:
        """Each member's log-likelihood in each strip, given the other axis's strips."""


class Cuts(NamedTuple):
    """An unused cut has axis -1, and an unused block has cut 0 for all its walls."""

    axis: Int[Array, " cuts"]
    position: Float[Array, " cuts"]
    time: Float[Array, " cuts"]
    ends: Int[Array, "cuts 2"]
    walls: Int[Array, "blocks 2 2"]

    @staticmethod
    def of(partition: Float[np.ndarray, "blocks 2 2 2"]) -> "Cuts":
        """From the model's site, in NumPy."""
        n = len(partition) - 1 + SIDES
        axis, ends = np.full(n, -1, np.int32), np.zeros((n, 2), np.int32)
        position, time, walls = np.ones(n), np.ones(n), np.zeros((len(partition), 2, 2), np.int32)
        numbers: dict[Any, int] = {(a, x, 0.0): 2 * a + x for a in (0, 1) for x in (0, 1)}
        used = np.flatnonzero(partition[:, 0, 1, 0])
        for k, a, side in ((k, a, side) for k in used for a in (0, 1) for side in (0, 1)):
            number = numbers.setdefault((a, *partition[k, a, side]), len(numbers))
            walls[k, a, side], axis[number] = number, a
            position[number], time[number] = partition[k, a, side]
        for number in range(SIDES, len(numbers)):
            beside = walls[(walls == number).any((1, 2)), 1 - axis[number]].ravel()
            ends[number] = beside[[position[beside].argmin(), position[beside].argmax()]]
        return Cuts._make((axis, position, time, ends, walls))

    def partition(self) -> Partition:
        """The model's site."""
        return jnp.stack([self.position[self.walls], self.time[self.walls]], -1)

    @property
    def blocks(self) -> Bool[Array, " blocks"]:
        """Which are in use."""
        return self.walls[:, 0, 1] > 0

    @property
    def inner(self) -> Bool[Array, " cuts"]:
        """Which cuts are in use, the square's sides apart."""
        return (self.axis >= 0) & (jnp.arange(len(self.axis)) >= SIDES)

    @property
    def removable(self) -> Bool[Array, " cuts"]:
        """The cuts on which no other ends."""
        return self.inner & (self.ends.reshape(-1, 1) != jnp.arange(len(self.axis))).all(0)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every block has an area, and every cut comes after its ends."""
        corners = self.position[self.walls]
        wide = (corners[..., 1] > corners[..., 0]).all(1) | ~self.blocks
        return wide.all() & ((self.time > self.time[self.ends].max(1)) | ~self.inner).all()
