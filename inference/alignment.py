"""Giving clusters the same numbers in every draw of every chain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

Values = dict[str, np.ndarray]
AXES = ("row", "col")


class Sites(NamedTuple):
    """What a model declares: which sites hold memberships, and the names of each site's axes.

    A membership site has weights over clusters or one integer label per member; None means that
    the axis is not clustered. Axes named ``row_cluster`` and ``col_cluster`` follow the labels.
    """

    memberships: tuple[str | None, str | None]
    n_clusters: tuple[int, int]
    dims: dict[str, tuple[str, ...]]

    def shares(
        self, values: Values, axis: int, size: int
    ) -> Float[np.ndarray, "draws size clusters"]:
        """Each member's share in each cluster, for values with one leading axis of draws."""
        if (name := self.memberships[axis]) is None:
            return np.ones((len(next(iter(values.values()))), size, 1))
        site = values[name]
        return site if site.ndim == 3 else np.eye(self.n_clusters[axis])[site.astype(int)]


def align(values: Values, sites: Sites, anchor: int) -> Values:
    """Permute each draw's clusters to overlap most with the others', beginning from ``anchor``."""
    values = dict(values)
    for axis, name in enumerate(sites.memberships):
        if name is None:
            continue
        shares = sites.shares(values, axis, 0)
        order = _matchings(shares, shares[anchor])
        order = _matchings(shares, _permuted(shares, order, 2).mean(0))
        for site in values:
            for position, dim in enumerate(sites.dims[site], 1):
                if dim == f"{AXES[axis]}_cluster":
                    values[site] = _permuted(values[site], order, position)
        if values[name].ndim == 2:
            values[name] = np.take_along_axis(np.argsort(order), values[name].astype(int), 1)
    return values


def _matchings(
    shares: Float[np.ndarray, "draws size clusters"], reference: Float[np.ndarray, "size clusters"]
) -> Int[np.ndarray, "draws clusters"]:
    return np.array([linear_sum_assignment(-overlap)[1] for overlap in reference.T @ shares])


def _permuted(x: np.ndarray, order: Int[np.ndarray, "draws clusters"], position: int) -> np.ndarray:
    others = [axis for axis in range(1, x.ndim) if axis != position]
    return np.take_along_axis(x, np.expand_dims(order, others), position)
