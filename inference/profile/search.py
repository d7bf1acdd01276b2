"""ProfileCC's collapsed log joint, for the greedy search.

The clusters' parameters are integrated out exactly, and the shared covariance approximately.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool

from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.numerics import stack
from coclust_ppl.inference.profile.groups import Correlations, GroupView, all_labels
from coclust_ppl.inference.profile.parameters import DIMS, Layout, Parameters
from coclust_ppl.inference.profile.rows import Grouped, RowView, filled, pooled_covariance
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.embedding import POWER_STEPS, RANK, k_means, leading_vectors
from coclust_ppl.inference.search.moves import merged, reassigned, split
from coclust_ppl.inference.search.objective import PASSES, Objective, Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.search.view import Points, View, compact
from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.inference.structures.profiles import Profiles

FIRST_CLUSTERS = 20
# On the way down from a start, each level keeps this share of the clusters.
KEPT = 0.75


@dataclass(frozen=True, eq=False)
class ProfileObjective(Objective):
    """The moves change the rows' labels. The columns' groups follow from those."""

    table: Table
    prior: AxisPrior
    first_clusters: int = FIRST_CLUSTERS

    axes: ClassVar[tuple[int, ...]] = (0,)

    @functools.cached_property
    def together(self) -> Pair:
        return self._regrouped(np.zeros(len(self.table), int))

    def view(self, axis: int, labels: Pair) -> Any:
        if not axis:
            return self._row_view(*(np.asarray(z, int).tobytes() for z in labels))
        correlations, columns = Correlations(self.table, labels[0]), self.table.columns
        points, kinds = np.zeros((len(columns), RANK)), np.zeros(len(columns), int)
        loadings = np.abs(correlations.loadings(np.arange(len(columns.grouped)), RANK))
        points[columns.grouped, : loadings.shape[1]] = loadings
        kinds[columns.single] = 1 + np.arange(len(columns.single))
        view = GroupView(
            AxisPrior(len(columns), alpha=1.0), points, np.arange(len(kinds)), compact(kinds)
        )
        view.correlations, view.grouped = correlations, columns.grouped
        return view

    def start(self, rng: np.random.Generator) -> Pair:
        """The best level on the way down from many clusters, with all else learnt afresh at each.

        Whitening finds clusters that lie across the directions of most variance, and loses others.
        """
        vectors, strength = self._components
        n = min(self.first_clusters, 2 * self.prior.most + 2, max(len(vectors) // 6, 2))
        z = k_means(rng, vectors * strength ** rng.choice([0, 0.5, 1]), self.ranks, n)
        labels, found = self._regrouped(z), [(self.log_joint(self.together), self.together)]
        while z.any():
            for _ in range(2):
                z = reassigned(self.view(0, (z, labels[1])).with_all(), z, 2, 1.0, fixed=True)
            labels = self._regrouped(z)
            if z.max() < self.prior.most:
                found.append((self.log_joint(labels), labels))
                if len(found) > 3 and found[-1][0] < found[-2][0] < found[-3][0]:
                    break
            fewer = int(KEPT * (z.max() + 1))
            fewer = max(fewer, self.prior.most) if z.max() >= self.prior.most else fewer
            z = merged(self.view(0, labels).with_all(), z, fewer, fewer)
        return max(found, key=lambda x: x[0])[1]

    def step(self, rng: np.random.Generator, labels: Pair, least: float) -> Pair:
        def trial(z: Labels) -> Pair:
            if np.array_equal(z, labels[0]):
                return labels
            z = reassigned(self.view(0, (z, labels[1])), z, PASSES, least)
            return max(labels, (z, labels[1]), self._regrouped(z), key=self.log_joint)

        labels = trial(reassigned(self.view(0, labels), labels[0], PASSES, least))
        labels = trial(merged(self.view(0, labels), labels[0]))
        return trial(split(self.view(0, labels).with_all(), labels[0], rng))

    def log_joint(self, labels: Pair) -> float:
        sizes = np.bincount(labels[1][self.table.columns.grouped], minlength=1)
        groups = AxisPrior(len(labels[1]), alpha=1.0).log_prob(sizes)
        # Each group is relevant or not, with equal chances.
        groups -= (labels[1].max() + 1) * math.log(2)
        return self.view(0, labels).log_joint(labels[0]) + groups

    def at_level(self, view: View, labels: Pair, axis: int, z: Labels) -> View:
        return view if axis else self.view(0, (z, labels[1]))

    def settled(self, view: View, labels: Pair, axis: int, z: Labels) -> Labels:
        for _ in range(0 if axis else PASSES):
            own = self.view(0, self._regrouped(z))
            own = own if own.relevant.any() or own.parts else own.with_all()
            z, before = reassigned(own, z, PASSES, fixed=True), z
            if z is before:
                break
        return z

    def log_joint_at(self, labels: Pair, axis: int, z: Labels) -> float:
        return self.log_joint((labels[0], z) if axis else self._regrouped(z))

    def only(self, axis: int, kept: Bool[np.ndarray, " size"]) -> Self:
        values, columns = self.table.values, self.table.columns
        table = Table(values[:, kept], columns.take(kept)) if axis else Table(values[kept], columns)
        return replace(self, table=table)

    def clustering(self, labels: Pair, finest: Pair) -> Clustering:
        sites = self.sites(labels, labels[0].max() + 1)
        found = self.structure(sites).summarise(stack([sites]))
        groups = np.eye(labels[1].max() + 1)[cols := found.memberships[1].argmax(1)]
        memberships = self.memberships((labels[0], finest[1]), 0), groups
        return replace(found, memberships=memberships, labels=(labels[0], cols))

    def sites(self, labels: Pair, n_clusters: int) -> Sites:
        """The model's, with parameters that predict much as the posterior at these labels does."""
        view, (z, groups), columns = self.view(0, labels), labels, self.table.columns
        names, packing = np.unique(groups, return_index=True)[1][groups], view.data.rows.packing
        relevant = np.zeros(len(names), bool)
        relevant[columns.grouped[packing.first[view.relevant]]] = True
        for part, at in zip(self.table.parts, view.relevant_parts, strict=True):
            relevant[part.cols] = at
        layout = Layout.of(columns, names, relevant)
        rows = view.data.rows
        shared = np.where(
            layout.by_place[..., None], pooled_covariance(rows, z)[0], view.data.irrelevant[0]
        )
        prior, moments = (
            view.gaussian._replace(shared=shared),
            filled(rows, z, shared, n_clusters)[0],
        )
        sites = Parameters.given(None, layout, prior, moments, self.table, z)
        sizes = np.bincount(z, minlength=n_clusters)
        partition = {"row_labels": z, "row_weights": (sizes + 1e-9) / (len(z) + 1e-9 * n_clusters)}
        if not self.prior.added:
            partition["row_concentration"] = np.array(self.prior.opening(sizes))
        return sites.sites(np.random.default_rng(0)) | partition

    def structure(self, sites: Sites) -> Profiles:
        """That of draws with these sites."""
        dims, shape = {name: DIMS[name] for name in sites}, self.table.values.shape
        return Profiles(
            ("row_labels", "col_labels"), (len(sites["row_weights"]), shape[1]), dims, shape
        )

    def _regrouped(self, z: Labels) -> Pair:
        return z, all_labels(self.table, Correlations(self.table, z).groups())

    @functools.cached_property
    def _row_view(self) -> Any:
        """Building one takes most of the time, and the same labels come up again."""

        @functools.lru_cache(4)
        def grouped(cols: bytes) -> Grouped:
            return Grouped(self.table, np.frombuffer(cols, int))

        @functools.lru_cache(8)
        def view(rows: bytes, cols: bytes) -> RowView:
            (vectors, strength), data = self._components, grouped(cols)
            common = self.prior, vectors * np.sqrt(strength), self.ranks, None
            return RowView.of(common, data, np.frombuffer(rows, int), data.irrelevant[0])

        return view

    @functools.cached_property
    def _scores(self) -> Points:
        """Every column on one scale, with a line for each level. A gap is at the mean."""
        counts, seen = self.table.tallies
        counted = self.table.columns.kind[self.table.columns.owners] == "count"
        counts = (counts - counts.sum(0) / np.maximum(seen.sum(0), 1)) * seen
        counts /= np.where(counted, counts.std(0) + 1e-9, math.sqrt(0.5))
        return np.hstack([np.nan_to_num(self.table.gaussian[0]), counts])

    @functools.cached_property
    def ranks(self) -> Labels:
        """An order that no column's place, units or sign affects."""
        return np.argsort(np.argsort(np.sqrt(np.abs(self._scores)).sum(1).round(9), kind="stable"))

    @functools.cached_property
    def _components(self) -> tuple[Points, Points]:
        x = self._scores
        first = np.random.default_rng(0).normal(size=(len(x), min(RANK, *x.shape)))[self.ranks]
        _, strength, vectors = leading_vectors(x.T.__matmul__, x.__matmul__, first, POWER_STEPS)
        kept = strength > 1e-8 * strength[0]
        kept[0] = True
        return vectors[:, kept], strength[kept]
