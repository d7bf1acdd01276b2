"""A model's geometry of blocks: what it makes of draws, and of the one answer that they give."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.optimize import linear_sum_assignment

AXES = ("row", "col")
# Ends the names of the sites from which an ensemble predicts. They are not aligned.
REFINED = "_refined"
# Endings of the sites that summaries leave out. For the first two, users read "mean" and "sd".
INTERNAL = ("standard_mean", "relative_precision", REFINED)
# The optimal order of a dendrogram's leaves takes cubic time.
MOST_OPTIMAL = 1000

# Arrays by site. Draws have one leading axis.
Values = dict[str, np.ndarray]
Dims = dict[str, tuple[str, ...]]
Order = Int[np.ndarray, "draws ... clusters"]
# For each axis name, the old number of each cluster in each draw.
Orders = dict[str, Order]
Labels = Int[np.ndarray, "draws size"]
# Labels, or weights or bits for every cluster.
Assigned = Labels | Float[np.ndarray, "draws size clusters"]
Partition = Int[np.ndarray, " size"]
# Of the rows and of the columns. Items at -1, or past the end, had no entries when it was found.
Consensus = tuple[Partition, Partition]
Indices = Int[np.ndarray, " some"]
Seen = tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]]
Biclusters = tuple[Bool[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks cols"]]


class Site(NamedTuple):
    """A site's shape, and the plate of each axis or None. ``options`` counts a discrete one's."""

    shape: tuple[int, ...]
    plates: tuple[str | None, ...]
    sampled: bool
    observed: bool
    discrete: bool
    options: int
    redrawn: bool = False

    @property
    def per_entry(self) -> bool:
        return "entry" in self.plates


@dataclass(frozen=True, eq=False)
class Clustering:
    """One coherent answer: memberships, and the parameters that go with their numbering.

    Under a Mondrian, ``inside`` has the blocks that each row strip and column strip crosses. For
    a sum of layers, ``layer_strengths`` has every layer's, this one's first. ``labels`` are given
    where they may not be each item's likeliest cluster; an item at -1, or past the end, has none.
    """

    memberships: tuple[Float[np.ndarray, "rows K"], Float[np.ndarray, "cols L"]]
    block_params: Values
    hyperparams: Values
    inside: tuple[Bool[np.ndarray, " K blocks"], ...] = ()
    layer_strengths: tuple[float, ...] = ()
    labels: Consensus | None = None


@dataclass(frozen=True)
class Structure(ABC):
    """How a model arranges its blocks.

    Attributes
    ----------
    membership_sites : pair of str or None
        The site that has each row's, and each column's, weights, label, bits or position. None
        means that the axis is not clustered.
    n_clusters : (int, int)
    dims : dict
        The names of each site's axes. ``row_cluster``, ``col_cluster``, ``block`` and ``layer``
        follow the labels.
    shape : (int, int)
    """

    membership_sites: tuple[str | None, str | None]
    n_clusters: tuple[int, int]
    dims: Dims
    shape: tuple[int, int]

    # What a row belongs to, and the axes of the blocks' parameters.
    unit: ClassVar[str] = "cluster"
    axes: ClassVar[tuple[str, ...]] = ("row_cluster", "col_cluster")
    # Whether a row can be in several blocks, or in none.
    overlapping: ClassVar[bool] = False
    # Whether chains that have mixed hold the same clusters.
    identified: ClassVar[bool] = True
    # Whether every chain uses the same number of clusters, mixed or not.
    fixed_size: ClassVar[bool] = False
    # Whether a consensus of the rows and one of the columns make blocks that the model could have.
    poolable: ClassVar[bool] = False
    # Whether columns cluster within their type, if the family has types.
    typed: ClassVar[bool] = True
    # Sites whose prior depends on the clusters' numbers, which samplers treat as interchangeable.
    ordered_sites: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(
        cls,
        membership_sites: tuple[str | None, str | None],
        sites: dict[str, Site],
        dims: Dims,
        shape: tuple[int, int],
    ) -> Self:
        """The structure of a model with these sites."""
        sizes = {d: n for name in dims for d, n in zip(dims[name], sites[name].shape, strict=True)}
        return cls(membership_sites, (sizes[cls.axes[0]], sizes[cls.axes[-1]]), dims, shape)

    @property
    def is_grid(self) -> bool:
        """Whether every row cluster meets every column cluster in a block of its own."""
        return len(self.axes) == 2

    def among(self, axis: int, at: Any) -> Self:
        """For some of the rows (0) or columns (1)."""
        size = len(np.arange(self.shape[axis])[at])
        return replace(self, shape=(self.shape[0], size) if axis else (size, self.shape[1]))

    # Of draws.

    @abstractmethod
    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        """How to renumber each draw to agree with the ``reference`` draws, led by ``anchor``."""

    def renumber(self, draws: Values, orders: Orders) -> Values:
        """The draws with their clusters in these orders."""
        for dim, order in orders.items():
            draws = self._reordered(draws, dim, order)
        return draws

    def inverse(self, orders: Orders) -> Orders:
        """The orders that undo these."""
        return {dim: np.argsort(order) for dim, order in orders.items()}

    def align(self, draws: Values, anchor: int, reference: Indices) -> Values:
        """The draws, renumbered to agree."""
        return self.renumber(draws, self.orders(draws, anchor, reference))

    @abstractmethod
    def summarise(self, draws: Values) -> Clustering:
        """Posterior means, for aligned draws."""

    def summarise_about(self, draws: Values, consensus: Consensus) -> Clustering:
        """If ``poolable``, the same with the consensus as its labels."""
        raise NotImplementedError

    @abstractmethod
    def monitored(self, draws: Values) -> Values:
        """What must have mixed, for aligned draws."""

    @abstractmethod
    def counts(self, draws: Values, seen: Seen) -> Values:
        """How many clusters or blocks each draw occupies."""

    def memberships(self, draws: Values, axis: int) -> Float[np.ndarray, "draws size clusters"]:
        """Each row's (0) or column's (1) membership probabilities in each draw."""
        if (name := self.membership_sites[axis]) is None:
            return np.ones((n_draws(draws), self.shape[axis], 1))
        site = draws[name]
        return site if site.ndim == 3 else site[..., None] == np.arange(self.n_clusters[axis])

    def partitions(self, draws: Values, axis: int) -> Labels:
        """Each row's (0) or column's (1) main cluster in each draw."""
        if (name := self.membership_sites[axis]) is None:
            return np.zeros((n_draws(draws), self.shape[axis]), int)
        site = draws[name]
        return site.argmax(2) if site.ndim == 3 else site.astype(int)

    def mean_memberships(self, draws: Values, axis: int) -> Float[np.ndarray, "size clusters"]:
        """The mean of ``memberships`` over aligned draws."""
        if (name := self.membership_sites[axis]) is None or draws[name].ndim == 3:
            return self.memberships(draws, axis).mean(0)
        return tally(self.partitions(draws, axis).T, self.n_clusters[axis]) / n_draws(draws)

    def coassignment(self, draws: Values, axis: int) -> Float[np.ndarray, "size size"]:
        """The probability that two rows (0) or columns (1) are together."""
        return same_cluster(self.memberships(draws, axis))

    def together(
        self, draws: Values, axis: int, first: Indices, second: Indices
    ) -> Float[np.ndarray, "draws pairs"]:
        """The same for some pairs, in each draw."""
        name = self.membership_sites[axis]
        if name and self.dims[name][-1] in self.axes:
            return (draws[name][:, first] * draws[name][:, second]).sum(2)
        labels = self.partitions(draws, axis)
        return (labels[:, first] == labels[:, second]).astype(float)

    def in_use(self, draws: Values) -> dict[str, Bool[np.ndarray, "draws components"]]:
        """For each axis with spare components, those that count or that a draw uses."""
        return {}

    def trimmed(self, draws: Values) -> Values:
        """Aligned draws with as few spare components as will hold each draw's own."""
        used = self.in_use(draws)
        if not used:
            return draws
        orders = {dim: np.argsort(~x + 2 * ~x.all(0), kind="stable") for dim, x in used.items()}
        draws = self.renumber(draws, orders)
        for dim, x in used.items():
            draws = self._only(draws, dim, np.arange(max(x.sum(1).max(), 1)))
        return draws

    def is_cut_short(self, draws: Values) -> Bool[np.ndarray, " draws"]:
        """Which draws from the prior may have been stopped by the truncation."""
        return np.zeros(n_draws(draws), bool)

    # Of a clustering.

    def labels(self, found: Clustering, axis: int) -> Int[np.ndarray, " size"]:
        """Each row's (0) or column's (1) cluster: the one that is given, or else the likeliest."""
        labels = found.memberships[axis].argmax(1)
        if found.labels is not None:
            given = found.labels[axis]
            labels[: len(given)] = np.where(given < 0, labels[: len(given)], given)
        return labels

    def members(self, found: Clustering, axis: int) -> Bool[np.ndarray, "clusters size"]:
        """Who is in each cluster."""
        return self.labels(found, axis) == np.arange(found.memberships[axis].shape[1])[:, None]

    @abstractmethod
    def biclusters(self, found: Clustering) -> Biclusters:
        """Each block's rows and columns, in the order of its flattened parameters."""

    def block_table(self, found: Clustering) -> Int[np.ndarray, "K L"] | None:
        """Where blocks span several clusters, the block of each pair of clusters."""
        return None

    def agreement(self, one: Clustering, other: Clustering, axis: int) -> float:
        """The adjusted Rand index."""
        from sklearn.metrics import adjusted_rand_score

        return float(adjusted_rand_score(self.labels(one, axis), self.labels(other, axis)))

    def order(self, found: Clustering, axis: int) -> Int[np.ndarray, " size"]:
        """For a picture: cluster by cluster, and within each by how firmly its members belong."""
        memberships, labels = found.memberships[axis], Structure.labels(self, found, axis)
        firmness = memberships[np.arange(len(labels)), labels]
        return np.lexsort((-firmness, self._ranks(found, axis)[labels]))

    def describe(self, found: Clustering) -> str:
        """For a title."""
        n_blocks = len(self.biclusters(found)[0])
        return f"{n_blocks} block{'s' * (n_blocks != 1)}"

    def facts(self, found: Clustering) -> list[tuple[str, str]]:
        """Named lines for a fit's summary."""
        return [("blocks", str(len(self.biclusters(found)[0])))]

    def _ranks(self, found: Clustering, axis: int) -> Int[np.ndarray, " clusters"]:
        return np.arange(found.memberships[axis].shape[1])

    def _reordered(self, draws: Values, dim: str, order: Order) -> Values:
        """The draws with every axis named ``dim`` permuted."""
        draws = dict(draws)
        for site in draws:
            for position, name in enumerate(self.dims.get(site, ()), 1):
                if name == dim:
                    draws[site] = permuted(draws[site], order, position)
        return draws

    def _means(self, draws: Values, weights: Any = None) -> tuple[Values, Values]:
        """Those of the blocks' parameters, and those of the sites of no row, column or block.

        A block that is empty in a draw has the prior's values there, which ``weights`` leave out.
        """
        blocks, shared = {}, {}
        for name, x in draws.items():
            dims = self.dims[name]
            if name.endswith(INTERNAL) or {*AXES} & {*dims}:
                continue
            if dims[: len(self.axes)] != self.axes:
                shared[name] = np.asarray(x.mean(0))
            elif weights is None:
                blocks[name] = x.mean(0)
            else:
                blocks[name] = ((x.T * weights.T).sum(-1) / np.maximum(weights.T.sum(-1), 1)).T
        return blocks, shared

    def _only(self, series: Values, dim: str, kept: Indices) -> Values:
        """Leave out the empty components, whose values merely follow the prior."""
        cut = {}
        for name, x in series.items():
            dims = self.dims[name]
            if dim in dims and x.ndim == 1 + len(dims):
                x = x.take(kept, 1 + dims.index(dim))
            if x.size:
                cut[name] = x
        return cut


def n_draws(draws: Values) -> int:
    """The length of the leading axis."""
    return len(next(iter(draws.values())))


def subset(draws: Values, at: Any) -> Values:
    """Some of the draws."""
    return {name: x[at] for name, x in draws.items()}


def matching(sides: list[Assigned], width: int, anchor: int, reference: Indices) -> Order:
    """Each draw's order of clusters that overlaps most with the ``reference`` draws' mean.

    The mean is taken after a first matching to ``anchor``. With the memberships of both axes,
    clusters are blocks, and overlap is the Jaccard index of their cells.
    """

    def match(some: list[Assigned], targets: list[np.ndarray]) -> Order:
        shared = np.prod([*map(_overlaps, some, targets)], 0)
        if len(sides) > 1:
            ours, theirs = targets[0].sum(0) * targets[1].sum(0), some[0].sum(1) * some[1].sum(1)
            shared /= np.maximum(ours[:, None] + theirs[:, None] - shared, 1)
        return partners(shared)

    shown = [x[reference] for x in sides]
    first = match(shown, [_mean(x[[anchor]], np.arange(width)[None]) for x in sides])
    return match(sides, [_mean(x, first) for x in shown])


def matching_labels(labels: Labels, n_clusters: int, anchor: int, reference: Indices) -> Order:
    """``matching`` among the occupied clusters, so that empty ones cost nothing."""
    occupied = tally(labels, n_clusters) > 0
    order, width = np.argsort(~occupied, kind="stable"), int(occupied.sum(1).max())
    within = matching([relabelled(labels, order)], width, anchor, reference)
    order[:, :width] = np.take_along_axis(order, within, 1)
    return order


def partners(overlaps: Iterable[Float[np.ndarray, "ours theirs"]]) -> Order:
    """For each table, the column that goes with each row when the total is greatest."""
    return np.array([linear_sum_assignment(x, maximize=True)[1] for x in overlaps])


def _overlaps(
    some: Assigned, target: Float[np.ndarray, "size width"]
) -> Float[np.ndarray, "draws width width"]:
    if some.ndim == 3:
        return np.array([target.T @ x for x in some])
    width = target.shape[1]
    return (indicators(some, width).T @ target).reshape(-1, width, width).swapaxes(1, 2)


def _mean(some: Assigned, order: Order) -> Float[np.ndarray, "size width"]:
    """The mean membership, with each draw's clusters in this order."""
    if some.ndim == 3:
        return permuted(some, order, 2).mean(0, dtype=np.float32)
    return tally(relabelled(some, order).T, order.shape[1]).astype(np.float32) / len(some)


def tally(labels: Int[np.ndarray, "lines n"], width: int) -> Int[np.ndarray, "lines width"]:
    """How often each label occurs in each line."""
    codes = labels + width * np.arange(len(labels))[:, None]
    return np.bincount(codes.ravel("K"), minlength=len(labels) * width).reshape(-1, width)


def indicators(labels: Labels, width: int) -> sparse.csr_array:
    """Who is in each draw's clusters: a line per item, and ``width`` columns per draw."""
    n, size = labels.shape
    codes = (labels.T + width * np.arange(n)).ravel()
    parts = np.ones(n * size, np.float32), codes, n * np.arange(size + 1)
    return sparse.csr_array(parts, shape=(size, n * width))


def relabelled(labels: Labels, order: Order) -> Labels:
    """The labels, once the clusters are put in this order."""
    ranks = np.empty(order.shape, np.int32)
    np.put_along_axis(ranks, order, np.arange(order.shape[1]), 1)
    return ranks.take(labels.astype(int) + order.shape[1] * np.arange(len(order))[:, None])


def same_cluster(
    memberships: Float[np.ndarray, "parts size clusters"],
) -> Float[np.ndarray, "size size"]:
    """The probability that two items, each drawing a cluster by its memberships, draw the same."""
    total = np.zeros((memberships.shape[1],) * 2)
    for start in range(0, len(memberships), 16):
        wide = np.hstack(list(memberships[start : start + 16]))
        wide = wide[:, wide.any(0)].astype(float)
        total += wide @ wide.T
    return np.minimum(total / len(memberships), 1)


def seriate(distances: Float[np.ndarray, " pairs"]) -> Int[np.ndarray, " items"]:
    """From condensed distances. If some order has them rise with separation, this finds one."""
    if not len(distances):
        return np.zeros(1, int)
    optimal = len(distances) < MOST_OPTIMAL**2 / 2
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=optimal))


def permuted(x: np.ndarray, order: Order, position: int) -> np.ndarray:
    """Each draw with one of its axes in that draw's order."""
    if position == 1:
        return x[np.arange(len(x))[:, None], order]
    permuted = np.empty(x.shape, x.dtype)
    for one, at, out in zip(x, order, permuted, strict=True):
        one.take(at, position - 1, out, "clip")
    return permuted
