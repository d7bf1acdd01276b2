"""One draw of ProfileCC's parameters: to and from the model's sites, and what it says of rows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.profile.gaussian import Given, Moments, Prior, Rows, draw_root, root_of
from coclust_ppl.inference.profile.packing import Packing, Square, diagonal_of
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.view import totals
from coclust_ppl.models._profile import LARGEST_GROUP, single_means
from coclust_ppl.models.variables import Variables

# The sites that each cluster has, and that irrelevant columns have once more for all clusters.
BY_CLUSTER = {
    "diagonal": ("grouped",),
    "lower": ("grouped", "earlier"),
    "standard_mean": ("grouped",),
    "intensity": ("intensities",),
}
DIMS = {
    "row_concentration": (),
    "row_weights": ("row_cluster",),
    "row_labels": ("row",),
    "follows": ("grouped",),
    "col_labels": ("col",),
    "relevant": ("col_cluster",),
    "strength": (),
    "mean_strength": (),
    "shared_diagonal": ("grouped",),
    "shared_lower": ("grouped", "earlier"),
    **{name: ("row_cluster", *dims) for name, dims in BY_CLUSTER.items()},
    **{f"pooled_{name}": dims for name, dims in BY_CLUSTER.items()},
    "mean": ("row_cluster", "col"),
}


class Layout(NamedTuple):
    """Each column's group, named by its first column; and by that name, whether it is relevant."""

    columns: Variables
    groups: Labels
    relevant: Bool[np.ndarray, " cols"]
    packing: Packing

    @staticmethod
    def of(columns: Variables, groups: Labels, relevant: Any) -> "Layout":
        return Layout(
            columns, groups, np.asarray(relevant) > 0, Packing.of(groups[columns.grouped])
        )

    @property
    def by_place(self) -> Bool[np.ndarray, "bins width"]:
        """Whether each is relevant."""
        return self.packing.packed(self.relevant[self.groups[self.columns.grouped]])


@dataclass(frozen=True, eq=False)
class Parameters:
    """The arrays have each cluster's, and lastly the pooled ones. ``roots`` are of precisions."""

    layout: Layout
    prior: Prior
    means: Float[np.ndarray, "clusters+1 bins width"]
    roots: Square
    intensities: Float[np.ndarray, "clusters+1 intensities"]

    @staticmethod
    def given(
        rng: np.random.Generator | None,
        layout: Layout,
        prior: Prior,
        moments: Moments,
        table: Table,
        z: Labels,
    ) -> "Parameters":
        """A draw from the posterior. Without ``rng``, those that predict about as it does."""
        columns, packing, k = layout.columns, layout.packing, len(moments.counts)
        used = np.vstack([np.tile(layout.by_place, (k, 1, 1)), ~layout.by_place[None]])
        every = Moments(*map(np.concatenate, zip(moments, moments.pooled(), strict=True)))
        counts, means = every.counts[:, None, None] * used, every.means(prior.weight) * used
        scale = prior.strength * prior.shared
        scale = scale + every.scatter(packing, prior.weight) * used[..., None]
        used = layout.relevant[columns.owners] != (np.arange(k + 1) == k)[:, None]
        shapes, rates = (
            x + used * np.vstack([totals(z, y, k), y.sum(0)])
            for x, y in zip(columns.intensity_prior, table.tallies, strict=True)
        )
        levels = columns.kind[columns.owners] == "levels"
        if rng is None:
            widening = (1 + 1 / (prior.weight + counts)) / (prior.strength + counts)
            roots = root_of(scale * widening[..., None])
            return Parameters(layout, prior, means, roots, shapes / rates)
        roots = draw_root(rng, packing, prior.strength + 2 + counts, scale)
        noise = np.linalg.solve(roots, rng.normal(size=(*means.shape, 1)))[..., 0]
        drawn = np.maximum(rng.gamma(shapes), 1e-300)
        # The data say nothing of a column's total intensity, only of its levels' shares.
        sums = [
            _by_owner(columns, x)
            for x in (rng.gamma(columns.intensity_prior[0] + 0 * drawn), drawn)
        ]
        drawn = np.where(levels, drawn / sums[1] * np.maximum(sums[0], 1e-100), drawn / rates)
        return Parameters(
            layout, prior, means + noise / np.sqrt(prior.weight + counts), roots, drawn
        )

    @staticmethod
    def of(sites: Sites, columns: Variables) -> "Parameters":
        def both(name: str, *shape: int) -> np.ndarray:
            if name not in sites:
                return np.zeros((len(sites["row_weights"]) + 1, 0, *shape))
            return np.concatenate([sites[name], np.asarray(sites[f"pooled_{name}"])[None]])

        layout = Layout.of(columns, np.asarray(sites["col_labels"], int), sites["relevant"])
        packing, nothing = layout.packing, np.zeros((0, 0))
        strength, weight = (float(sites.get(name, 1)) for name in ("strength", "mean_strength"))
        own = sites.get("shared_diagonal", nothing.sum(0)), sites.get("shared_lower", nothing)
        shared = packing.root(*map(np.asarray, own))
        roots = packing.root(both("diagonal"), both("lower", 0)) @ shared / math.sqrt(strength)
        means = np.linalg.solve(roots, packing.packed(both("standard_mean"))[..., None])[..., 0]
        prior = Prior(np.linalg.inv(shared.mT @ shared), strength, weight)
        return Parameters(layout, prior, means / math.sqrt(weight), roots, both("intensity"))

    def sites(self, rng: np.random.Generator) -> Sites:
        """All but the rows' partition. What has no bearing on the data is drawn from the prior."""
        (columns, groups, relevant, packing), (shared, strength, weight) = self.layout, self.prior
        n, each = len(columns.grouped), {}
        sites: Sites = {"col_labels": groups, "relevant": relevant.astype(int)}
        mean = np.zeros((len(self.means) - 1, len(columns)))
        mean[:, columns.grouped] = packing.unpacked(self.by_cluster()[0])
        if n:
            spare = rng.normal(size=(len(self.means) + 1, n, min(n, LARGEST_GROUP)))
            sites["shared_diagonal"], sites["shared_lower"] = packing.sites(
                root_of(shared), spare[0]
            )
            own = math.sqrt(strength) * self.roots @ np.linalg.cholesky(shared)
            each["diagonal"], each["lower"] = packing.sites(own, spare[1:])
            standard = math.sqrt(weight) * (self.roots @ self.means[..., None])[..., 0]
            each["standard_mean"] = packing.unpacked(standard)
            sites |= {"strength": np.array(strength), "mean_strength": np.array(weight)}
        if n > 1:
            places = packing.unpacked(packing.places)
            at = np.argsort(packing.cols, None)[-n:] - (places > 0) * rng.integers(
                1, 1 + np.maximum(places, 1)
            )
            sites["follows"] = packing.cols.ravel()[at]
        if len(columns.owners):
            each["intensity"] = self.intensities
            mean += single_means(columns, self.by_cluster()[2])
        for name, x in each.items():
            sites[name], sites[f"pooled_{name}"] = x[:-1], x[-1]
        return sites | {"mean": mean}

    def by_cluster(self) -> tuple[np.ndarray, Square, np.ndarray]:
        """The means, the roots, and each level's probability or count's rate, that rows get."""
        own, columns = self.layout.by_place, self.layout.columns
        found = np.where(
            self.layout.relevant[columns.owners], self.intensities[:-1], self.intensities[-1]
        )
        return (
            np.where(own, self.means[:-1], self.means[-1]),
            np.where(own[..., None], self.roots[:-1], self.roots[-1]),
            found
            / np.where(columns.kind[columns.owners] == "levels", _by_owner(columns, found), 1),
        )

    def explain(self, table: Table, rows: Rows | None = None) -> "Explained":
        """``rows`` are the table's, in this layout."""
        (means, roots, chances), (columns, _, _, packing) = self.by_cluster(), self.layout
        rows, precision = rows or Rows.of(packing, *table.gaussian[:2]), roots.mT @ roots
        given = rows.given(means[:, :, None], precision)
        squares = given.residuals * given.pulls + rows.rounding * diagonal_of(precision)[:, :, None]
        logs = np.log(diagonal_of(roots))[:, :, None] - (squares + given.logs) / 2
        logs = np.einsum("kbnd,bd->nk", logs, 1.0 * (packing.cols >= 0))
        (counts, seen), counted = table.tallies, columns.kind[columns.owners] == "count"
        logs += counts @ np.log(chances).T - seen @ (chances * counted).T
        constant = math.log(2 * math.pi) / 2 * (~np.isnan(table.gaussian[0])).sum(1)
        constant += gammaln(counts[:, counted] + 1).sum(1)
        return Explained(logs - constant[:, None], rows, given, means, precision, chances)


class Explained(NamedTuple):
    """``logs`` has the density of each row's observed values, as transformed, in each cluster."""

    logs: Float[np.ndarray, "rows clusters"]
    rows: Rows
    given: Given
    means: Float[np.ndarray, "clusters bins width"]
    precision: Square
    chances: Float[np.ndarray, "clusters intensities"]

    def completed(
        self, rng: np.random.Generator, z: Labels
    ) -> Float[np.ndarray, "bins rows width"]:
        """The values, with each row's gaps drawn jointly in its cluster."""
        residuals = self.given.residuals[z, :, np.arange(len(z))].swapaxes(0, 1)
        for gaps, covariance in zip(self.rows.gaps, self.given.covariances, strict=True):
            factor = np.linalg.cholesky(covariance[z[gaps.rows[:, 0]], np.arange(len(gaps.rows))])
            residuals[gaps] += (factor @ rng.normal(size=(*gaps.places.shape, 1)))[..., 0]
        return self.means[z].swapaxes(0, 1) + residuals

    def conditionals(self) -> tuple[np.ndarray, np.ndarray]:
        """By cluster, bin, row and place: a value's mean and variance given its row's others."""
        given, rows = self.given, self.rows
        firmness = diagonal_of(self.precision)[:, :, None] + np.zeros(given.pulls.shape)
        for (bins, at, places), covariance in zip(rows.gaps, given.covariances, strict=True):
            links = self.precision[:, bins, places]
            firmness[:, bins[:, 0], at[:, 0]] -= (links * (covariance @ links)).sum(2)
            firmness[:, bins, at, places] = 1 / diagonal_of(covariance)
        return self.means[:, :, None] + given.residuals - given.pulls / firmness, 1 / firmness


def _by_owner(columns: Variables, x: np.ndarray) -> np.ndarray:
    """In each intensity's place, the sum of its column's."""
    return totals(columns.owners, x.T, len(columns))[columns.owners].T if x.size else x
