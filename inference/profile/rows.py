"""ProfileCC's rows as the greedy search sees them, while the columns' groups are held."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from coclust_ppl.inference.profile.gaussian import (
    ByGroup,
    Moments,
    Prior,
    Rows,
    log_likelihood,
    root_of,
    shared_marginal,
)
from coclust_ppl.inference.profile.packing import Square, diagonal_of, log_diagonal
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.grid import GridView, guessed_gains
from coclust_ppl.inference.search.view import EXACT_WORK, Clusters, Some, View, pieces, totals
from coclust_ppl.models._profile import LEAST_STRENGTH, MOST_WEIGHT, SHARED_FREEDOM

STRENGTHS = LEAST_STRENGTH * 3.0 ** np.arange(4)
EM_STEPS = 6
# In place of a prior's weight, where means are to be the plain averages.
NO_WEIGHT = 1e-9


class Filled(NamedTuple):
    """The clusters' expected moments, and the entropy of the gaps that this takes for known."""

    moments: Moments
    entropy: ByGroup


def filled(rows: Rows, z: Labels, shared: Square, n_clusters: int | None = None) -> Filled:
    """With each gap drawn about its cluster's mean, under the shared covariance.

    Any distribution of the gaps gives a lower bound on the marginal likelihood.
    """
    k, packing = n_clusters or z.max() + 1, rows.packing
    if not rows.gaps:
        return Filled(Moments.of(rows, rows.values, z, k), np.zeros(len(packing.sizes)))
    sums, counts = (totals(z, x.swapaxes(0, 1) * 1.0) for x in (rows.values, rows.seen))
    means, precision = sums / (counts + 0.1), np.linalg.inv(shared)
    # Where gaps depend on other columns, the observed values' means are off, and this mends them.
    for _ in range(2):
        given = rows.given(own := means[z].swapaxes(0, 1), precision)
        values = own + given.residuals
        means = totals(z, values.swapaxes(0, 1)) / np.maximum(np.bincount(z), 1)[:, None, None]
    moments = Moments.of(rows, values, z, k)
    for (bins, at, places), covariance in zip(rows.gaps, given.covariances, strict=True):
        where = z[at][..., None], bins[..., None], places[..., None], places[:, None]
        np.add.at(moments.squares, where, covariance)
    entropy = (math.log(2 * math.pi * math.e) * ~rows.seen - given.logs).sum(1) / 2
    return Filled(moments, packing.by_group(entropy))


def pooled_covariance(rows: Rows, z: Labels, first: Square | None = None) -> tuple[Square, Filled]:
    """Within the clusters, by EM."""
    packing = rows.packing
    shared = np.broadcast_to(packing.eye, packing.same.shape) if first is None else first
    for _ in range(1 if not rows.gaps else EM_STEPS if first is None else 2):
        found = filled(rows, z, shared)
        scatter = found.moments.scatter(packing, NO_WEIGHT).sum(0)
        shared = (packing.eye + scatter) / (len(z) - z.max() - 1 + SHARED_FREEDOM)
    return shared, found


@dataclass(frozen=True, eq=False)
class Grouped:
    """A table whose columns are in groups."""

    table: Table
    labels: Labels

    @functools.cached_property
    def rows(self) -> Rows:
        return self.table.rows(self.labels)

    @functools.cached_property
    def irrelevant(self) -> tuple[Square, ByGroup, list[np.ndarray]]:
        """With one cluster: the covariance, and the marginals of the groups and of the parts."""
        packing, n = self.rows.packing, len(self.rows)
        covariance, (moments, entropy) = pooled_covariance(self.rows, np.zeros(n, int))
        fits = shared_marginal(packing, moments.scatter(packing, 1.0)[0], n) + entropy
        parts = [x.family.log_marginal(x.each.sum(0).T) for x in self.table.parts]
        return covariance, fits - packing.sizes * math.log(1 + n) / 2, parts


@dataclass(eq=False)
class RowView(View):
    """The prior's strengths and the shared covariance are those that suit one partition.

    ``cost`` is what each group's shared covariance loses for being estimated. Only the
    ``relevant`` groups, and columns of each part, have parameters that differ by cluster.
    """

    data: Grouped
    gaussian: Prior
    cost: ByGroup
    relevant: Bool[np.ndarray, " groups"]
    relevant_parts: list[Bool[np.ndarray, " some"]]
    _last: Any = field(default=(None, None), init=False)

    @staticmethod
    def of(common: Any, data: Grouped, z: Labels, first: Square | None = None) -> "RowView":
        """``common`` has the fields of any view."""
        packing, (_, alone, parts_alone) = data.rows.packing, data.irrelevant
        shared, found = pooled_covariance(data.rows, z, first)
        moments, freedom = found.moments, len(z) - z.max() - 1
        scatter = moments.scatter(packing, NO_WEIGHT).sum(0)
        cost = log_likelihood(packing, scatter, freedom, shared)
        cost -= shared_marginal(packing, scatter, freedom)
        whitened = (root_of(shared) @ moments.means(NO_WEIGHT)[..., None])[..., 0]
        spreads, relevant = packing.by_group((whitened**2).mean(0)), packing.is_real
        for _ in range(2):
            spread = spreads[relevant].sum() / max(packing.sizes[relevant].sum(), 1)
            weight = 1 / max(spread, 1 / MOST_WEIGHT)
            priors = [Prior(shared, x, weight) for x in STRENGTHS]
            fits = np.array([x.log_marginal(packing, moments).sum(0) for x in priors])
            best = int(fits[:, relevant].sum(1).argmax())
            gains = fits[best] + found.entropy - cost - alone
            before, relevant = relevant, packing.is_real & (gains > 0) & z.any()
            if (before == relevant).all() or not relevant.any():
                break
        parts = [
            x.family.log_marginal(totals(z, x.each).swapaxes(1, 2)).sum(0) > fit + 1e-9
            for x, fit in zip(data.table.parts, parts_alone, strict=True)
        ]
        view = RowView(*common, data, priors[best], cost, relevant, parts)  # type: ignore[call-arg]
        if not data.rows.gaps:
            view._last = z, found
        return view

    def with_all(self) -> "RowView":
        """With every column taken for relevant, since other clusters may make it so."""
        parts = [np.ones(len(x), bool) for x in self.relevant_parts]
        return replace(self, relevant=self.data.rows.packing.is_real, relevant_parts=parts)

    @functools.cached_property
    def parts(self) -> list[GridView]:
        common = self.prior, self.points, self.ranks, None
        return [
            GridView(*common, x.each if at.all() else x.each[..., at], x.family, 0.0)
            for x, at in zip(self.data.table.parts, self.relevant_parts, strict=True)
            if at.any()
        ]

    def filled(self, z: Labels) -> Filled:
        if self._last[0] is not z:
            self._last = z, filled(self.data.rows, z, self.gaussian.shared)
        return self._last[1]

    def fits(self, moments: Moments) -> Float[np.ndarray, " clusters"]:
        return self.gaussian.log_marginal(self.data.rows.packing, moments) @ self.relevant

    def log_likelihood(self, z: Labels) -> float:
        table, (_, alone, parts_alone) = self.data.table, self.data.irrelevant
        found = table.gaussian[2] + alone @ (self.data.rows.packing.is_real & ~self.relevant)
        if self.relevant.any():
            moments, entropy = self.filled(z)
            found += self.fits(moments).sum() + (entropy - self.cost) @ self.relevant
        for part, fits, at in zip(table.parts, parts_alone, self.relevant_parts, strict=True):
            found += part.log_base + fits @ ~at
        return float(found + sum(x.log_likelihood(z) for x in self.parts))

    def gains(self, z: Labels) -> Float[np.ndarray, "size clusters+1"]:
        found = np.zeros((len(z), z.max() + 2))
        found[:, -1] = -np.inf
        for part in self.parts:
            found += part.gains(z)
        if self.relevant.any():
            moments, rows = self.filled(z).moments, self.data.rows
            scale = self.gaussian.scale(rows.packing, moments)
            precision, logs = np.linalg.inv(scale), rows.packing.by_group(log_diagonal(scale))
            for at in pieces(len(z), moments.sums.size):
                found[at, :-1] += self._predictive(rows.take(at), z[at], moments, precision, logs)
        return found

    def clusters(self, z: Labels) -> Clusters:
        return _Clusters(self, z)

    def _predictive(
        self, rows: Rows, z: Labels, moments: Moments, precision: Square, logs: ByGroup
    ) -> Float[np.ndarray, "rows clusters"]:
        """Student's t of each row's observed values; in its own cluster, with it left out."""
        packing, (_, strength, weight), at = rows.packing, self.gaussian, self.relevant
        given = rows.given(moments.means(weight)[:, :, None], precision)
        squares = given.residuals * given.pulls + rows.rounding * diagonal_of(precision)[:, :, None]
        squares = packing.by_group(squares.swapaxes(1, 2))[..., at]
        logs, seen = logs[:, None, at], packing.sizes[at]
        if rows.gaps:
            logs = logs + packing.by_group(given.logs.swapaxes(1, 2))[..., at]
            seen = packing.by_group(1 * rows.seen.swapaxes(0, 1))[:, at]
        n, own = moments.counts.astype(int)[:, None, None], (z, np.arange(len(z)))
        halves = gammaln((strength + 1 + np.arange(n.max() + packing.sizes.max() + 2)) / 2)

        def student(n: Any, logs: Any, squares: Any) -> Any:
            share = (weight + n) / (weight + n + 1)
            found = halves[n + 1 + seen] - halves[n + 1] + seen * np.log(share / math.pi) / 2
            return (found - logs / 2 - (strength + 2 + n + seen) / 2 * squares).sum(-1)

        found = student(n, logs, np.log1p(squares * (weight + n) / (weight + n + 1)))
        n, logs = n[z, 0] - 1, np.broadcast_to(logs, squares.shape)[own]
        shrunk = np.log(np.maximum(1 - squares[own] * (weight + n + 1) / (weight + n), 1e-9))
        found[own] = student(n, logs + shrunk, -shrunk)
        return found.T


class _Clusters(Clusters):
    def __init__(self, view: RowView, z: Labels) -> None:
        self.view, self.parts = view, [x.clusters(z) for x in view.parts]
        self.moments = Moments(*map(np.copy, view.filled(z).moments))
        self.fits = view.fits(self.moments)

    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        both = [
            self.view.fits(Moments(*(x[first[at]] + x[second[at]] for x in self.moments)))
            for at in pieces(len(first), self.moments.squares[0].size)
        ]
        found = np.concatenate(both) - self.fits[first] - self.fits[second]
        return sum((x.gains(first, second) for x in self.parts), found)

    def merge(self, kept: int, gone: int) -> None:
        for x in self.moments:
            x[kept] += x[gone]
        self.fits[kept] = self.view.fits(self.moments.at([kept]))[0]
        for part in self.parts:
            part.merge(kept, gone)

    def guesses(self, some: Some) -> Float[np.ndarray, "some clusters"] | None:
        """Ward's criterion under the shared covariance."""
        view, (counts, sums, squares) = self.view, self.moments
        if len(counts) * squares.size <= 4 * EXACT_WORK:
            return None
        packing = view.data.rows.packing
        points = (root_of(view.gaussian.shared) @ sums[..., None])[..., 0]
        points = (points * view.relevant[packing.group]).reshape(len(counts), -1)
        means = points / counts[:, None]
        stats = [np.column_stack([points, counts])]
        slopes = [np.column_stack([means, -(means**2).sum(1) / 2])]
        for part, clusters in zip(view.parts, self.parts, strict=True):
            own: Any = clusters
            stats.append(own.stats.reshape(len(counts), -1))
            slopes.append(part.slopes(own.stats))
        return guessed_gains(np.hstack(stats), np.hstack(slopes), some)
