"""Grids of row clusters by column clusters: of a given size, truncated, or several that add up."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.structures.base import (
    AXES,
    INTERNAL,
    Biclusters,
    Clustering,
    Consensus,
    Dims,
    Indices,
    Labels,
    Order,
    Orders,
    Seen,
    Site,
    Structure,
    Values,
    indicators,
    matching,
    matching_labels,
    n_draws,
    partners,
    relabelled,
    subset,
    tally,
)
from coclust_ppl.inference.structures.consensus import about, contingency, thinned
from coclust_ppl.models.errors import InputError

# Layers are matched on at most about this many rows, and as many columns.
MOST_COMPARED = 400


@dataclass(frozen=True)
class Grid(Structure):
    """Row clusters by column clusters, all of which count."""

    fixed_size: ClassVar[bool] = True
    poolable: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        membership_sites: tuple[str | None, str | None],
        sites: dict[str, Site],
        dims: Dims,
        shape: tuple[int, int],
    ) -> Self:
        dims, n_clusters = dict(dims), [1, 1]
        for axis, name in enumerate(membership_sites):
            if name is None:
                continue
            site, size = sites.get(name), shape[axis]
            if site is None or site.shape[:1] != (size,) or len(site.shape) != 2 - site.discrete:
                raise InputError(
                    f"{AXES[axis]}_clusters={name!r} must name a site with {size} labels, or "
                    f"{size} vectors of weights. The model's sites are {', '.join(sites)}."
                )
            n_clusters[axis] = site.options or site.shape[1]
            dims[name] = (AXES[axis], f"{AXES[axis]}_cluster")[: len(site.shape)]
        sizes = dict(zip(cls.axes, n_clusters, strict=True))
        for name, axes in dims.items():
            found = sites[name].shape
            if len(axes) != len(found) or any(
                n != sizes[dim] > 1 for dim, n in zip(axes, found, strict=True) if dim in sizes
            ):
                raise InputError(
                    f"Site {name!r} has shape {found}, which does not fit its dims {axes}."
                )
        return cls(membership_sites, (n_clusters[0], n_clusters[1]), dims, shape)

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        return {
            self.axes[axis]: self._order(draws, axis, anchor, reference)
            for axis, name in enumerate(self.membership_sites)
            if name is not None
        }

    def renumber(self, draws: Values, orders: Orders) -> Values:
        draws = dict(super().renumber(draws, orders))
        for name, dim in zip(self.membership_sites, self.axes, strict=True):
            if name is not None and draws[name].ndim == 2:
                draws[name] = relabelled(draws[name], orders[dim])
        return draws

    def summarise(self, draws: Values) -> Clustering:
        rows, cols = (self.mean_memberships(draws, axis) for axis in (0, 1))
        return Clustering((rows, cols), *self._means(draws))

    def summarise_about(self, draws: Values, consensus: Consensus) -> Clustering:
        return about(self.summarise(draws), consensus)

    def counts(self, draws: Values, seen: Seen) -> Values:
        counts = {}
        for axis, name in enumerate(self.membership_sites):
            if name is not None:
                sizes = tally(self.partitions(draws, axis)[:, seen[axis]], self.n_clusters[axis])
                counts[f"occupied_{AXES[axis]}_clusters"] = (sizes > 0).sum(1)
        return counts

    def monitored(self, draws: Values) -> Values:
        """Each site, but of memberships only the main cluster's."""
        series = {name: x for name, x in draws.items() if not name.endswith(INTERNAL)}
        for axis, name in enumerate(self.membership_sites):
            if name is not None:
                x, main = draws[name], self.mean_memberships(draws, axis).argmax(1)
                series[name] = x == main if x.ndim == 2 else x[:, np.arange(len(main)), main]
        return series

    def biclusters(self, found: Clustering) -> Biclusters:
        rows, cols = self.members(found, 0), self.members(found, 1)
        return np.repeat(rows, len(cols), 0), np.tile(cols, (len(rows), 1))

    def describe(self, found: Clustering) -> str:
        return " x ".join(str(each.shape[1]) for each in found.memberships) + " clusters"

    def facts(self, found: Clustering) -> list[tuple[str, str]]:
        return []

    def _order(self, draws: Values, axis: int, anchor: int, reference: Indices) -> Order:
        site = draws[str(self.membership_sites[axis])]
        if site.ndim == 2:
            return matching_labels(site.astype(int), self.n_clusters[axis], anchor, reference)
        return matching([site], site.shape[2], anchor, reference)

    def _ranks(self, found: Clustering, axis: int) -> Int[np.ndarray, " clusters"]:
        """By their means. A user's own model may have none, and its clusters keep their order."""
        if (means := found.block_params.get("mean")) is None:
            return super()._ranks(found, axis)
        overall = (means.T if axis else means) @ found.memberships[1 - axis].mean(0)
        return np.argsort(np.argsort(overall, kind="stable"))


@dataclass(frozen=True)
class TruncatedGrid(Grid):
    """A grid with spare components. A cluster counts if it is a row's or column's likeliest."""

    fixed_size: ClassVar[bool] = False
    ordered_sites: ClassVar[tuple[str, ...]] = (
        "row_weights",
        "col_weights",
        "row_labels",
        "col_labels",
    )

    def summarise(self, draws: Values) -> Clustering:
        live = self._live(draws)
        rows, cols = (
            tally(self.partitions(draws, axis), self.n_clusters[axis])[:, live[axis]]
            for axis in (0, 1)
        )
        cut = draws
        for dim, kept in zip(self.axes, live, strict=True):
            cut = self._only(cut, dim, kept)
        blocks, shared = self._means(cut, rows[:, :, None] * cols[:, None])
        memberships = []
        for axis in (0, 1):
            shares = self.mean_memberships(draws, axis)[:, live[axis]]
            memberships.append(shares / shares.sum(1, keepdims=True))
        return Clustering((memberships[0], memberships[1]), blocks, shared)

    def summarise_about(self, draws: Values, consensus: Consensus) -> Clustering:
        """Chains hold different clusters, which no renumbering matches.

        So an item's memberships are where the consensus puts those that it is drawn with, and a
        block's parameters are the means of those that its cells are drawn with.
        """
        draws = subset(draws, thinned(n_draws(draws), max(map(len, consensus))))
        memberships, makeup, weights = [], [], {}
        for axis, partition in enumerate(consensus):
            labels, name = self.partitions(draws, axis), f"{AXES[axis]}_weights"
            tables = contingency(labels[:, : len(partition)], partition, self.n_clusters[axis])
            sizes = tables[0].sum(0)
            # A cluster with nobody from the consensus says nothing, and gets the clusters' sizes.
            shares = np.where(tables.any(2, keepdims=True), tables, sizes)
            shares /= shares.sum(2, keepdims=True)
            total = indicators(labels, shares.shape[1]) @ shares.reshape(-1, len(sizes))
            memberships.append(total / len(labels))
            makeup.append(tables / sizes)
            weights[name] = np.einsum("dj,djk->k", draws[name], shares) / len(labels)
        blocks, shared = self._means(draws)
        for name in blocks:
            total = np.einsum(
                "dik,dij...,djl->kl...", makeup[0], draws[name], makeup[1], optimize=True
            )
            blocks[name] = total / n_draws(draws)
        found = Clustering((memberships[0], memberships[1]), blocks, shared | weights)
        return about(found, consensus)

    def monitored(self, draws: Values) -> Values:
        series = super().monitored(draws)
        for dim, live in zip(self.axes, self._live(draws), strict=True):
            series = self._only(series, dim, live)
        return series

    def in_use(self, draws: Values) -> dict[str, Bool[np.ndarray, "draws components"]]:
        used = {}
        for axis, live in enumerate(self._live(draws)):
            used[self.axes[axis]] = tally(self.partitions(draws, axis), self.n_clusters[axis]) > 0
            used[self.axes[axis]][:, live] = True
        return used

    def _order(self, draws: Values, axis: int, anchor: int, reference: Indices) -> Order:
        """The clusters that count come first, the largest first."""
        order, name = super()._order(draws, axis, anchor, reference), self.membership_sites[axis]
        labels = relabelled(draws[str(name)][reference], order[reference])
        likeliest = tally(labels.T, order.shape[1]).argmax(1)
        sizes = np.bincount(likeliest, minlength=order.shape[1])
        return order[:, np.argsort(-sizes, kind="stable")]

    def _live(self, draws: Values) -> list[Indices]:
        return [np.unique(self.mean_memberships(draws, axis).argmax(1)) for axis in (0, 1)]


@dataclass(frozen=True)
class Layers(Grid):
    """Grids that add up. Only the first is summarised, and aligning puts the strongest first."""

    identified: ClassVar[bool] = False
    poolable: ClassVar[bool] = False
    fixed_size: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        membership_sites: tuple[str | None, str | None],
        sites: dict[str, Site],
        dims: Dims,
        shape: tuple[int, int],
    ) -> Self:
        _, n_rows, n_cols = sites["mean"].shape
        return cls(membership_sites, (n_rows, n_cols), dims, shape)

    def memberships(self, draws: Values, axis: int) -> Float[np.ndarray, "draws size clusters"]:
        return draws[f"{AXES[axis]}_labels"][..., :1] == np.arange(self.n_clusters[axis])

    def partitions(self, draws: Values, axis: int) -> Labels:
        return draws[f"{AXES[axis]}_labels"][..., 0].astype(int)

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        """Those of the clusters have an axis of layers, in their new order."""
        layers = partners(self._likeness(draws, 0, anchor) + self._likeness(draws, 1, anchor))
        orders = {"layer": layers}
        for axis, dim in enumerate(self.axes):
            labels = np.take_along_axis(self._compared(draws, axis), layers[:, None], 2)
            args = self.n_clusters[axis], anchor, np.array([anchor])
            orders[dim] = np.stack([matching([x], *args) for x in labels.transpose(2, 0, 1)], 1)
        strengths = self.strengths(
            self.renumber(subset(draws, reference), subset(orders, reference))
        )
        return {dim: x[:, np.argsort(-strengths, kind="stable")] for dim, x in orders.items()}

    def renumber(self, draws: Values, orders: Orders) -> Values:
        draws = self._reordered(draws, "layer", orders["layer"])
        for axis, dim in zip(AXES, self.axes, strict=True):
            order = orders[dim]
            for name, dims in self.dims.items():
                if dim in dims:
                    at = np.expand_dims(order, 3 if dims[1] == dim else 2)
                    draws[name] = np.take_along_axis(draws[name], at, 1 + dims.index(dim))
            old, layers = draws[f"{axis}_labels"], np.arange(order.shape[1]) * order.shape[2]
            ranks = np.argsort(order).astype(np.int8).reshape(len(order), -1)
            draws[f"{axis}_labels"] = np.stack(
                [x.take(layers + z) for x, z in zip(ranks, old, strict=True)]
            )
        return draws

    def inverse(self, orders: Orders) -> Orders:
        back = super().inverse(orders)
        layers = back["layer"][..., None]
        return back | {dim: np.take_along_axis(back[dim], layers, 1) for dim in self.axes}

    def with_layers(self, draws: Values, order: Int[np.ndarray, " layers"]) -> Values:
        """The draws with every one's layers in this order."""
        return self._reordered(draws, "layer", np.tile(order, (len(draws["mean"]), 1)))

    def summarise(self, draws: Values) -> Clustering:
        strengths, names = self.strengths(draws), ("cuts", "noise_precision")
        shared = {"layer_strength": strengths}
        shared |= {name: np.asarray(draws[name].mean(0)) for name in names if name in draws}
        rows, cols = (self.memberships(draws, axis).mean(0) for axis in (0, 1))
        blocks = {"mean": draws["mean"][:, 0].mean(0)}
        return Clustering((rows, cols), blocks, shared, layer_strengths=tuple(strengths))

    def counts(self, draws: Values, seen: Seen) -> Values:
        return {}

    def monitored(self, draws: Values) -> Values:
        """Many sets of layers have the same sum, so only predictions are expected to agree."""
        return {}

    def strengths(self, draws: Values) -> Float[np.ndarray, " layers"]:
        """The standard deviation over cells of what each layer adds, beyond what biases could."""
        table, clusters = draws["mean"], np.arange(self.n_clusters[0])
        rows, cols = (
            np.stack([(self._compared(draws, a) == k).mean(1) for k in clusters], -1)
            for a in (0, 1)
        )
        rows, cols = rows[..., None], cols[..., None, :]
        table = table - (table * rows).sum(2, keepdims=True)
        table = table - (table * cols).sum(3, keepdims=True)
        return np.sqrt((table**2 * rows * cols).sum((2, 3)).mean(0))

    def describe(self, found: Clustering) -> str:
        return f"one layer of {super().describe(found)}"

    def facts(self, found: Clustering) -> list[tuple[str, str]]:
        listed = ", ".join(f"{x:.2g}" for x in found.layer_strengths)
        return [("layers", f"strengths {listed}; the first is shown")]

    def _compared(self, draws: Values, axis: int) -> Int[np.ndarray, "draws some layers"]:
        return draws[f"{AXES[axis]}_labels"][:, :: -(-self.shape[axis] // MOST_COMPARED)]

    def _likeness(
        self, draws: Values, axis: int, anchor: int
    ) -> Float[np.ndarray, "draws layers layers"]:
        """How strongly the labels of each of the anchor's layers go with those of a draw's.

        It is the sum of their indicators' squared covariances, which no renumbering changes.
        """
        labels, k = self._compared(draws, axis), self.n_clusters[axis]
        _, size, n_layers = labels.shape

        def flags(one: Int[np.ndarray, "some layers"]) -> Float[np.ndarray, "some layers*k"]:
            return np.eye(k, dtype=np.float32).take(one, 0).reshape(size, -1)

        centred = (flags(labels[anchor]) - flags(labels[anchor]).mean(0)) / size
        squares = ((centred.T @ flags(one)) ** 2 for one in labels)
        return np.array([x.reshape(n_layers, k, n_layers, k).sum((1, 3)) for x in squares])
