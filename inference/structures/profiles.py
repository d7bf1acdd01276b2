"""Row clusters by groups of columns, where every column has its own mean in each row cluster."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Int

from coclust_ppl.inference.structures.base import (
    Clustering,
    Consensus,
    Dims,
    Indices,
    Orders,
    Site,
    Structure,
    Values,
    n_draws,
    relabelled,
    tally,
)
from coclust_ppl.inference.structures.grids import TruncatedGrid

SHARED = ("row_concentration", "strength", "mean_strength")


@dataclass(frozen=True)
class Profiles(TruncatedGrid):
    """A group is named by its first column, so only the rows' clusters need aligning."""

    typed: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        membership_sites: tuple[str | None, str | None],
        sites: dict[str, Site],
        dims: Dims,
        shape: tuple[int, int],
    ) -> Self:
        return cls(membership_sites, (sites["row_weights"].shape[0], shape[1]), dims, shape)

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        return {"row_cluster": self._order(draws, 0, anchor, reference)}

    def renumber(self, draws: Values, orders: Orders) -> Values:
        labels = relabelled(draws["row_labels"], orders["row_cluster"])
        return Structure.renumber(self, draws, orders) | {"row_labels": labels}

    def summarise(self, draws: Values) -> Clustering:
        grid, values = self._as_grid(draws)
        return self._with_relevance(grid.summarise(values), draws)

    def summarise_about(self, draws: Values, consensus: Consensus) -> Clustering:
        grid, values = self._as_grid(draws)
        return self._with_relevance(grid.summarise_about(values, consensus), draws)

    def monitored(self, draws: Values) -> Values:
        grid, values = self._as_grid(draws)
        series = {name: x for name, x in grid.monitored(values).items() if name != "col_weights"}
        return series | {"mean": draws["mean"][:, self._live(draws)[0]]}

    def in_use(self, draws: Values) -> dict[str, Bool[np.ndarray, "draws components"]]:
        return {"row_cluster": super().in_use(draws)["row_cluster"]}

    def _ranks(self, found: Clustering, axis: int) -> Int[np.ndarray, " clusters"]:
        return Structure._ranks(self, found, axis)

    def _with_relevance(self, found: Clustering, draws: Values) -> Clustering:
        shared = {name: x for name, x in found.hyperparams.items() if name != "col_weights"}
        relevance = np.take_along_axis(draws["relevant"], draws["col_labels"].astype(int), 1).mean(
            0
        )
        return replace(found, hyperparams=shared | {"relevance": relevance})

    def _as_grid(self, draws: Values) -> tuple[TruncatedGrid, Values]:
        """With the groups numbered from the largest, and the mean of each one's columns' means."""
        names, counts = np.unique(draws["col_labels"], return_counts=True)
        numbers = np.zeros(self.n_clusters[1], int)
        numbers[names[np.argsort(-counts, kind="stable")]] = np.arange(len(names))
        labels, k = numbers[draws["col_labels"]], self.n_clusters[0]
        sizes, means = tally(labels, len(names)), np.zeros((n_draws(draws), len(names), k))
        np.add.at(means, (np.arange(len(labels))[:, None], labels), draws["mean"].swapaxes(1, 2))
        values = {
            name: draws[name] for name in (*SHARED, "row_weights", "row_labels") if name in draws
        }
        values |= {"col_labels": labels, "col_weights": sizes / labels.shape[1]}
        values["mean"] = (means / np.maximum(sizes, 1)[..., None]).swapaxes(1, 2)
        dims = self.dims | {"col_weights": self.axes[1:], "mean": self.axes}
        return TruncatedGrid(self.membership_sites, (k, len(names)), dims, self.shape), values
