"""Grids whose rows and columns are the same nodes, with one partition."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from coclust_ppl.inference.structures.base import Dims, Indices, Orders, Site, Values
from coclust_ppl.inference.structures.grids import TruncatedGrid
from coclust_ppl.models._sbm import block_at


@dataclass(frozen=True)
class Directed(TruncatedGrid):
    """Every ordered pair of clusters has a block."""

    # Whether it is directed, and whether it is planted.
    form: ClassVar[tuple[bool, bool]] = True, False

    @classmethod
    def of(
        cls,
        membership_sites: tuple[str | None, str | None],
        sites: dict[str, Site],
        dims: Dims,
        shape: tuple[int, int],
    ) -> Self:
        (k,) = sites["row_weights"].shape
        return cls(membership_sites, (k, k), dims, shape)

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        return dict.fromkeys(self.axes, self._order(draws, 0, anchor, reference))

    def renumber(self, draws: Values, orders: Orders) -> Values:
        """A block is first copied to every place that shares it, so that any order keeps it."""
        source, target = np.indices(self.n_clusters)
        at = block_at(source, target, *self.form)
        blocks = {
            name: x[:, *at] for name, x in draws.items() if self.dims.get(name, ())[:2] == self.axes
        }
        return super().renumber(draws | blocks, orders)


@dataclass(frozen=True)
class Undirected(Directed):
    """The grid is symmetric."""

    form: ClassVar[tuple[bool, bool]] = False, False


@dataclass(frozen=True)
class Planted(Directed):
    """One block is within clusters, and one between."""

    form: ClassVar[tuple[bool, bool]] = False, True
