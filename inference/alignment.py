"""Giving clusters the same numbers in every draw of every chain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

Values = dict[str, np.ndarray]
Order = Int[np.ndarray, "draws clusters"]
AXES = ("row", "col")


class Sites(NamedTuple):
    """What a model declares: which sites hold memberships, and the names of each site's axes.

    A membership site has weights over clusters, one integer label per member, or a bit per block;
    None means that the axis is not clustered. Axes named ``row_cluster``, ``col_cluster`` and
    ``block`` follow the labels. ``kind`` names one of the ``STRUCTURES``.
    """

    memberships: tuple[str | None, str | None]
    n_clusters: tuple[int, int]
    dims: dict[str, tuple[str, ...]]
    kind: str = "grid"

    def shares(
        self, values: Values, axis: int, size: int
    ) -> Float[np.ndarray, "draws size clusters"]:
        """Each member's share in each cluster, for values with one leading axis of draws."""
        if (name := self.memberships[axis]) is None:
            return np.ones((len(next(iter(values.values()))), size, 1))
        site = values[name]
        return site if site.ndim == 3 else site[..., None] == np.arange(self.n_clusters[axis])


def matching(
    members: list[Float[np.ndarray, "draws size clusters"]], anchor: int, shown: np.ndarray
) -> Order:
    """Each draw's order of clusters that overlaps most with the ``shown`` draws' mean.

    The mean is taken after a first matching to ``anchor``. With the members of both axes, clusters
    are blocks, and overlap is the Jaccard index of their cells.
    """

    def match(draws: np.ndarray, references: list[np.ndarray]) -> Order:
        orders = []
        for draw in draws:
            own = [each[draw].astype(np.float32) for each in members]
            shared = np.prod([a.T @ b for a, b in zip(references, own, strict=True)], 0)
            if len(members) > 1:
                sizes = [x[0].sum(0) * x[1].sum(0) for x in (references, own)]
                shared /= np.maximum(sizes[0][:, None] + sizes[1] - shared, 1)
            orders.append(linear_sum_assignment(-shared)[1])
        return np.array(orders)

    order = match(shown, [each[anchor].astype(np.float32) for each in members])
    means = [_permuted(each[shown], order, 2).mean(0, dtype=np.float32) for each in members]
    return match(np.arange(len(members[0])), means)


def reordered(values: Values, sites: Sites, dim: str, order: Order) -> Values:
    """The values with every axis named ``dim`` permuted."""
    values = dict(values)
    for site in values:
        for position, name in enumerate(sites.dims[site], 1):
            if name == dim:
                values[site] = _permuted(values[site], order, position)
    return values


def _permuted(x: np.ndarray, order: Order, position: int) -> np.ndarray:
    return np.stack([one.take(at, position - 1) for one, at in zip(x, order, strict=True)])
