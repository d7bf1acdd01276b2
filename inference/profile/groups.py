"""Which columns are correlated within the row clusters."""

import math

import numpy as np
from jaxtyping import Float
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from scipy.special import gammaln

from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.view import Clusters, Some, View, compact, totals
from coclust_ppl.models._profile import LARGEST_GROUP, SHARED_FREEDOM

# More columns than this are first divided by their loadings, so that the work stays linear.
MOST_LINKED = 1024


class Correlations:
    """Of the grouped columns' residuals about the clusters' means. A gap's residual is 0."""

    def __init__(self, table: Table, z: Labels) -> None:
        y, rounding, _ = table.gaussian
        seen = ~np.isnan(y)
        means = totals(z, np.nan_to_num(y)) / np.maximum(totals(z, 1.0 * seen), 1)
        self.residuals = np.ascontiguousarray(np.nan_to_num(y - means[z]).T)
        self.freedom, squares = max(len(z) - z.max() - 1, 1), (self.residuals**2).sum(1)
        # Gaps count for nothing in the products. This much more variance gives two columns that
        # have the same gaps the evidence of their observed rows, and any others a little less.
        gaps = squares * (np.sqrt(len(z) / np.maximum(seen.sum(0), 1)) - 1)
        self.added = 1 + np.nansum(rounding, 0) + gaps
        self.unit = self.residuals / np.sqrt(squares + self.added)[:, None]
        shapes = (SHARED_FREEDOM + np.arange(LARGEST_GROUP)) / 2
        self._constants = np.cumsum(gammaln(shapes + self.freedom / 2) - gammaln(shapes))

    def evidence(self, cols: Some) -> float:
        """The log marginal of a group with one covariance, less terms that no grouping changes."""
        if len(cols) > LARGEST_GROUP:
            return -np.inf
        x = self.residuals[cols]
        log_det = np.linalg.slogdet(x @ x.T + np.diag(self.added[cols]))[1]
        freedom = SHARED_FREEDOM + len(cols) - 1 + self.freedom
        return float(self._constants[len(cols) - 1] - freedom * log_det / 2)

    def groups(self, largest: bool = False) -> Labels:
        """A cut through a tree of average linkage: the best by evidence and the prior, or else
        that with the ``largest`` groups.
        """
        labels = np.arange(len(self.unit))
        for cols in self._divided(labels.copy()):
            members = [np.array([j]) for j in cols]
            best = [self.evidence(x) for x in members]
            distances = squareform(1 - np.abs(self.unit[cols] @ self.unit[cols].T), checks=False)
            for a, b in linkage(distances, "average")[:, :2].astype(int):
                members.append(np.append(members[a], members[b]))
                together = self.evidence(members[-1]) + math.lgamma(len(members[-1]))
                best.append(max(together, best[a] + best[b]))
                if best[-1] == together or (largest and together > -np.inf):
                    labels[members[-1]] = members[-1].min()
        return labels

    def loadings(self, cols: Some, rank: int) -> Float[np.ndarray, "some rank"]:
        """On the leading principal components of these columns."""
        x = self.unit[cols]
        if len(x) <= x.shape[1]:
            values, vectors = np.linalg.eigh(x @ x.T)
            return (vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :rank]
        return x @ np.linalg.eigh(x.T @ x)[1][:, ::-1][:, :rank]

    def _divided(self, cols: Some) -> list[Some]:
        if len(cols) <= MOST_LINKED:
            return [cols] if len(cols) > 1 else []
        sizes = np.abs(self.loadings(cols, 2))
        order = cols[np.argsort(sizes[:, 0] - sizes[:, -1])]
        return [part for half in np.array_split(order, 2) for part in self._divided(half)]


class GroupView(View):
    """For the columns' tree. Each column outside the groups is a kind of its own."""

    correlations: Correlations
    grouped: Some

    def log_likelihood(self, z: Labels) -> float:
        return sum(self.correlations.evidence(x) for x in self.members(z) if len(x))

    def log_prior(self, z: Labels) -> float:
        return self.prior.log_prob(np.bincount(z[self.grouped], minlength=1))

    def gains(self, z: Labels) -> None:
        return None

    def clusters(self, z: Labels) -> Clusters:
        return _Groups(self.correlations, self.members(z))

    def members(self, z: Labels) -> list[Some]:
        """Each cluster's places among the grouped columns."""
        own = z[self.grouped]
        ends = np.bincount(own, minlength=z.max() + 1).cumsum()[:-1]
        return np.split(np.argsort(own, kind="stable"), ends)


class _Groups(Clusters):
    def __init__(self, correlations: Correlations, members: list[Some]) -> None:
        self.correlations, self.members = correlations, members
        # A group's first column stands for it in the guesses.
        self.leaders = np.array([x[0] if len(x) else 0 for x in members])

    def gains(self, first: Some, second: Some) -> Float[np.ndarray, " some"]:
        fit, pairs = self.correlations.evidence, zip(first, second, strict=True)
        each = ((self.members[a], self.members[b]) for a, b in pairs)
        return np.array([fit(np.append(x, y)) - fit(x) - fit(y) for x, y in each])

    def merge(self, kept: int, gone: int) -> None:
        self.members[kept] = np.append(self.members[kept], self.members[gone])

    def guesses(self, some: Some) -> Float[np.ndarray, "some clusters"] | None:
        if len(self.members) <= LARGEST_GROUP or not len(self.correlations.unit):
            return None
        unit = self.correlations.unit[self.leaders]
        return self.correlations.freedom * (unit[some] @ unit.T) ** 2 / 2


def all_labels(table: Table, groups: Labels) -> Labels:
    """Every column's cluster, from the grouped columns'. The others are alone."""
    labels, at = np.arange(len(table.columns)), table.columns.grouped
    labels[at] = at[groups]
    return compact(labels)
