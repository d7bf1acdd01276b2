"""Grids whose columns cluster within their type.

Every block has parameters for every type, so a column's cluster is its type together with its
label. Each type is therefore aligned and summarised as a grid of its own, and these are joined.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from coclust_ppl.inference.structures.base import (
    Clustering,
    Consensus,
    Indices,
    Labels,
    Orders,
    Seen,
    Structure,
    Values,
)
from coclust_ppl.inference.structures.grids import Grid, TruncatedGrid
from coclust_ppl.models.families import ByColumn
from coclust_ppl.models.families.by_column import of_type, prefixed


@dataclass(frozen=True)
class ByType(Grid):
    """``types`` has each column's, as a position in ``names``. ``spans`` has their statistics."""

    types: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    spans: tuple[Any, ...] = ()

    plain: ClassVar[type[Grid]] = Grid

    def among(self, axis: int, at: Any) -> Self:
        types = tuple(np.array(self.types)[at].tolist()) if axis else self.types
        return replace(super().among(axis, at), types=types)

    def orders(self, draws: Values, anchor: int, reference: Indices) -> Orders:
        orders = {"row_cluster": self._order(draws, 0, anchor, reference)}
        for name, (grid, own) in zip(self.names, self._parts(draws), strict=True):
            orders[prefixed(name, "col_cluster")] = grid._order(own, 1, anchor, reference)
        return orders

    def renumber(self, draws: Values, orders: Orders) -> Values:
        rows, cols = self.membership_sites
        whole = self.plain((rows, None), self.n_clusters, self.dims, self.shape)
        draws = whole.renumber(draws, {"row_cluster": orders["row_cluster"]})
        done = dict(draws)
        for t, (grid, own) in enumerate(self._parts(draws)):
            order = of_type(orders, self.names[t])
            for name, x in (
                replace(grid, membership_sites=(None, cols)).renumber(own, order).items()
            ):
                dims = grid.dims.get(name, ())
                if name not in draws:
                    done[prefixed(self.names[t], name)] = x
                elif not t:
                    # What all types share, such as the stick-breaking weights, follows the first.
                    done[name] = draws[name].astype(x.dtype) if dims[:1] == ("col",) else x
                if dims[:1] == ("col",):
                    done[name][:, self._columns[t]] = x
                elif t and dims[-1:] == ("statistic",):
                    done[name][..., self.spans[t]] = x[..., self.spans[t]]
        return done

    def summarise(self, draws: Values) -> Clustering:
        return joined([grid.summarise(own) for grid, own in self._parts(draws)], self._columns)

    def summarise_about(self, draws: Values, consensus: Consensus) -> Clustering:
        if self.fixed_size:
            return super().summarise_about(draws, consensus)
        found = []
        for at, (grid, own) in zip(self._columns, self._parts(draws), strict=True):
            labels = consensus[1][at[at < len(consensus[1])]]
            if (labels < 0).all():
                labels = np.zeros_like(labels)
            labels = np.unique(labels, return_inverse=True)[1] - (labels < 0).any()
            found.append(grid.summarise_about(own, (consensus[0], labels)))
        return joined(found, self._columns)

    def monitored(self, draws: Values) -> Values:
        series: Values = {}
        for kind, (grid, own) in zip(self.names, self._parts(draws), strict=True):
            for name, x in grid.monitored(own).items():
                if name not in draws or grid.dims[name][:1] == ("col",):
                    series[prefixed(kind, name)] = x
                elif "col_cluster" not in grid.dims[name]:
                    series[name] = x
        return series

    def counts(self, draws: Values, seen: Seen) -> Values:
        parts = zip(self._columns, self._parts(draws), strict=True)
        each = [grid.counts(own, (seen[0], seen[1][at])) for at, (grid, own) in parts]
        return each[0] | {
            "occupied_col_clusters": np.sum([x["occupied_col_clusters"] for x in each], 0)
        }

    def partitions(self, draws: Values, axis: int) -> Labels:
        return super().partitions(draws, axis) + (self._offsets if axis else 0)

    def coassignment(self, draws: Values, axis: int) -> Float[np.ndarray, "size size"]:
        same = super().coassignment(draws, axis)
        return same * np.equal.outer(self.types, self.types) if axis else same

    def together(
        self, draws: Values, axis: int, first: Indices, second: Indices
    ) -> Float[np.ndarray, "draws pairs"]:
        same = super().together(draws, axis, first, second)
        return same * (self._offsets[first] == self._offsets[second]) if axis else same

    def trimmed(self, draws: Values) -> Values:
        return self.plain(self.membership_sites, self.n_clusters, self.dims, self.shape).trimmed(
            draws
        )

    def _ranks(self, found: Clustering, axis: int) -> Int[np.ndarray, " clusters"]:
        """The means of different types cannot be compared."""
        return np.arange(found.memberships[axis].shape[1])

    @functools.cached_property
    def _columns(self) -> list[Indices]:
        return [np.flatnonzero(np.equal(self.types, t)) for t in range(len(self.names))]

    @property
    def _offsets(self) -> Int[np.ndarray, " cols"]:
        return self.n_clusters[1] * np.array(self.types)

    def _parts(self, draws: Values) -> list[tuple[Grid, Values]]:
        """Each type's grid and its draws: its own sites under plain names, and the shared ones."""
        prefixes = tuple(prefixed(name, "") for name in self.names)
        shared = {name: x for name, x in draws.items() if not name.startswith(prefixes)}
        parts = []
        for kind, at in zip(self.names, self._columns, strict=True):
            dims = self.dims | of_type(self.dims, kind)
            own = {n: x[:, at] if dims.get(n, ())[:1] == ("col",) else x for n, x in shared.items()}
            grid = self.plain(
                self.membership_sites, self.n_clusters, dims, (self.shape[0], len(at))
            )
            parts.append((grid, own | of_type(draws, kind)))
        return parts


@dataclass(frozen=True)
class TruncatedByType(ByType, TruncatedGrid):
    """The same with spare components."""

    plain: ClassVar[type[Grid]] = TruncatedGrid


def by_type(structure: Structure, family: Any, types: Any) -> Any:
    """The structure as it is under this family, given the columns' effects."""
    if not (isinstance(family, ByColumn) and structure.typed):
        return structure
    kind = ByType if structure.fixed_size else TruncatedByType
    grid = structure.membership_sites, structure.n_clusters, structure.dims, structure.shape
    numbers = tuple(np.asarray(types, int).tolist())
    return kind(*grid, numbers, family._types, tuple(family._slices))


def joined(found: list[Clustering], columns: list[Indices]) -> Clustering:
    """Each type's column clusters in turn. A parameter that a type lacks is NaN there."""
    cols = block_diag(*(x.memberships[1] for x in found))[np.argsort(np.concatenate(columns))]
    ends, blocks = np.cumsum([0, *(x.memberships[1].shape[1] for x in found)]), {}
    for name in dict.fromkeys(name for x in found for name in x.block_params):
        own = {t: x.block_params[name] for t, x in enumerate(found) if name in x.block_params}
        shape = np.max([x.shape for x in own.values()], 0)
        blocks[name] = np.full((shape[0], ends[-1], *shape[2:]), np.nan)
        for t, x in own.items():
            blocks[name][:, ends[t] : ends[t + 1], *map(slice, x.shape[2:])] = x
    shared = {name: x for name, x in found[0].hyperparams.items() if name != "col_weights"}
    if found[0].labels is None:
        return Clustering((found[0].memberships[0], cols), blocks, shared)
    labels = np.full(len(cols), -1)
    for part, at, first in zip(found, columns, ends, strict=False):
        z = part.labels[1]  # type: ignore[index]
        labels[at[: len(z)]] = np.where(z < 0, -1, first + z)
    return Clustering(
        (found[0].memberships[0], cols), blocks, shared, labels=(found[0].labels[0], labels)
    )
