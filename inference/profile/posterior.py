"""ProfileCC's draws. A cell is predicted from the rest of its row, whose cluster is summed out."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, ndtr, softmax

from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.quantiles import mixture_quantile, stratified
from coclust_ppl.inference.core.numerics import Positions, in_chunks
from coclust_ppl.inference.core.variates import categorical_in_numpy
from coclust_ppl.inference.profile.parameters import Explained, Parameters
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.structures.base import Clustering, subset
from coclust_ppl.inference.structures.consensus import thinned
from coclust_ppl.models.variables import Variable, Variables

ByCell = Float[np.ndarray, " cells"]

# Predictions average as many draws as make this many of the table's cells, within these limits.
# An interval takes the fewest, and picks so many of their clusters.
MOST_WORK, FEWEST_AVERAGED, MOST_AVERAGED, PICKS = 500_000, 64, 1024, 512
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class Predictive(NamedTuple):
    """Each cell's mixture over the clusters. For a count, ``loc`` is the rate.

    ``chances`` has the clusters' probabilities of all levels, and a cell's begin at ``first``.
    """

    columns: Variables
    weights: Float[np.ndarray, "clusters cells"]
    loc: Float[np.ndarray, "clusters cells"]
    sd: Float[np.ndarray, "clusters cells"]
    chances: Float[np.ndarray, "clusters intensities"]
    first: Positions

    def mean(self) -> ByCell:
        columns, means = self.columns, self.loc.copy()
        if (at := (columns.kind == "real") & (columns.n_bins == 0)).any():
            values = columns.take(at).inverse(
                self.loc[:, at] + NODES[:, None, None] * self.sd[:, at]
            )
            means[:, at] = np.tensordot(NODE_WEIGHTS / NODE_WEIGHTS.sum(), values, 1)
        if (at := columns.n_bins > 0).any():
            middles = np.nan_to_num(columns.edges[at, 1:] + columns.edges[at, :-1]) / 2
            means[:, at] = sum(x * self._chance(at, level) for level, x in enumerate(middles.T))
        found = (self.weights * means).sum(0) * (columns.n_levels == 0)
        for level in range(1, columns.n_levels.max(initial=0)):
            x = np.minimum(level, np.maximum(columns.n_levels - 1, 0))
            found += level * (level < columns.n_levels) * np.exp(np.minimum(self.log_prob(x), 0))
        return found

    def log_prob(self, x: ByCell) -> ByCell:
        columns, logs = self.columns, np.zeros(self.loc.shape)
        if (at := (columns.kind == "real") & (columns.n_bins == 0)).any():
            y, _, log_width = columns.take(at).transform(x[at])
            logs[:, at] = _log_normal(y, self.loc[:, at], self.sd[:, at]) + log_width
        if (at := (columns.kind == "ordered") | (columns.n_bins > 0)).any():
            level = columns.level(x)[at]
            logs[:, at] = np.log(self._chance(at, level) + 1e-300) - columns.log_widths[at, level]
        if (at := columns.kind == "count").any():
            logs[:, at] = x[at] * np.log(self.loc[:, at]) - self.loc[:, at] - gammaln(x[at] + 1)
        if (at := columns.kind == "levels").any():
            logs[:, at] = np.log(
                self.chances[
                    :, self.first[at] + x[at].clip(0, columns.n_levels[at] - 1).astype(int)
                ]
            )
        return logsumexp(logs, 0, self.weights)

    def _chance(self, at: Any, level: Any) -> Float[np.ndarray, "clusters some"]:
        low, high = (self.columns.cuts[at, level + i] - self.loc[:, at] for i in (0, 1))
        return ndtr(high / self.sd[:, at]) - ndtr(low / self.sd[:, at])

    def sample(self, rng: np.random.Generator, z: Positions, y: ByCell) -> ByCell:
        """In these clusters. ``y`` has the Gaussian values that are drawn already, or NaN."""
        columns, own = self.columns, (z, np.arange(len(z)))
        x = columns.inverse(np.where(np.isnan(y), rng.normal(self.loc[own], self.sd[own]), y))
        x[columns.kind == "count"] = rng.poisson(self.loc[own][columns.kind == "count"])
        if (at := columns.kind == "levels").any():
            levels, sizes = np.arange(columns.n_levels[at].max()), columns.n_levels[at, None]
            chances = self.chances[
                z[at, None], self.first[at, None] + np.minimum(levels, sizes - 1)
            ]
            x[at] = categorical_in_numpy(rng, chances * (levels < sizes))
        return x


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileDraws(Draws):
    """``table`` has the encoded values that predictions are given."""

    table: Table

    @functools.cached_property
    def clustering(self) -> Clustering:
        """With one reference draw, the memberships are the rows' conditionals under it."""
        found = super().clustering
        if len(self.reference) > 1:
            return found
        sites = subset(self.values, self.reference[0])
        logs = Parameters.of(sites, self.table.columns).explain(self.table).logs
        rows, cols = (self.structure.labels(found, axis) for axis in (0, 1))
        logs = (logs + np.log(sites["row_weights"]))[:, np.unique(sites["row_labels"])]
        return replace(
            found, memberships=(softmax(logs, 1), found.memberships[1]), labels=(rows, cols)
        )

    def mean(self, rows: Positions, cols: Positions) -> ByCell:
        def of_chunk(rows: Positions, cols: Positions) -> ByCell:
            return np.mean([x.mean() for x, *_ in self._each(rows, cols, self._averaged)], 0)

        return self._chunked(of_chunk, rows, cols)

    def log_prob(self, rows: Positions, cols: Positions, x: ByCell) -> ByCell:
        def of_chunk(rows: Positions, cols: Positions, x: ByCell) -> ByCell:
            logs = [one.log_prob(x) for one, *_ in self._each(rows, cols, self._averaged)]
            return logsumexp(logs, 0) - math.log(len(logs))

        return self._chunked(of_chunk, rows, cols, x)

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        def of_chunk(rows: Positions, cols: Positions) -> np.ndarray:
            each: list[Any] = [x for x, *_ in self._each(rows, cols, FEWEST_AVERAGED)]
            weights, loc, sd = (np.vstack([x[i] for x in each]).T for i in (1, 2, 3))
            picks, columns = stratified(weights, (np.arange(PICKS) + 0.5) / PICKS), each[0].columns
            loc, sd = (np.take_along_axis(x, picks, 1) for x in (loc, sd))
            law = scipy.stats.norm(loc, sd)
            found = np.array([columns.inverse(mixture_quantile(law, p)) for p in probabilities])
            if (at := columns.kind == "count").any():
                found[:, at] = [
                    mixture_quantile(scipy.stats.poisson(loc[at]), p) for p in probabilities
                ]
            return found.T

        return in_chunks(of_chunk, min(max(len(rows), 1), 2048), rows, cols)

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells draws"]:
        return np.array([x.mean() for x, *_ in self._each(rows, cols)]).T

    def latent_means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells draws"]:
        rng, which = np.random.default_rng(0), np.unique(rows, return_inverse=True)[1]
        found = []
        for predictive, _, logs in self._each(rows, cols):
            z = categorical_in_numpy(rng, softmax(logs, 1))[which]
            found.append(predictive._replace(weights=np.eye(logs.shape[1])[:, z]).mean())
        return np.array(found).T

    def log_probs(
        self, rows: Positions, cols: Positions, x: ByCell
    ) -> Float[np.ndarray, "cells draws"]:
        return np.array([one.log_prob(x) for one, *_ in self._each(rows, cols)]).T

    def simulate(
        self, rows: Positions, cols: Positions, seed: int
    ) -> Float[np.ndarray, "cells draws"]:
        """A row's gaps are drawn jointly. An observed cell is drawn afresh, given the others."""
        rng, found = np.random.default_rng(seed), []
        which, gaps = np.unique(rows, return_inverse=True)[1], np.isnan(self._padded[rows, cols])
        for predictive, explained, logs in self._each(rows, cols):
            z = categorical_in_numpy(rng, softmax(logs, 1))
            y = np.full((len(z), len(self.table.columns) + 1), np.nan)
            completed = explained.completed(rng, z).swapaxes(0, 1)
            y[:, self.table.columns.grouped] = explained.rows.packing.unpacked(completed)
            z = np.where(gaps, z[which], categorical_in_numpy(rng, predictive.weights.T))
            found.append(predictive.sample(rng, z, np.where(gaps, y[which, cols], np.nan)))
        return np.array(found).T

    def with_rows(self, table: Table, free: Any) -> "ProfileDraws":
        """On a longer table. The ``free`` rows get their likeliest clusters among those in use."""
        labels = np.pad(self.values["row_labels"], ((0, 0), (0, len(table) - len(self.table))))
        new = Table(table.values[free], table.columns)
        for i, z in enumerate(labels):
            sites = subset(self.values, i)
            logs = Parameters.of(sites, table.columns).explain(new).logs + np.log(
                sites["row_weights"]
            )
            used = np.unique(sites["row_labels"])
            z[free] = used[logs[:, used].argmax(1)]
        return replace(
            self,
            values=self.values | {"row_labels": labels},
            effects=self.effects.grown((len(table) - len(self.table), 0), 0.0),
            structure=replace(self.structure, shape=table.values.shape),
            table=table,
        )

    @property
    def _averaged(self) -> int:
        return int(np.clip(MOST_WORK // self.table.values.size, FEWEST_AVERAGED, MOST_AVERAGED))

    @functools.cached_property
    def _padded(self) -> Float[np.ndarray, "rows+1 cols+1"]:
        """With an unseen row and an unseen column."""
        return np.pad(self.table.values, (0, 1), constant_values=np.nan)

    @functools.cached_property
    def _columns(self) -> Variables:
        return Variables.of([*self.table.columns.each(), Variable()])

    def _chunked(self, function: Any, *cells: np.ndarray) -> np.ndarray:
        return in_chunks(function, min(max(len(cells[0]), 1), 1 << 14), *cells)

    def _each(
        self, rows: Positions, cols: Positions, most: int | None = None
    ) -> Iterator[tuple[Predictive, Explained, np.ndarray]]:
        """For each draw: the cells' predictives, their rows explained, and those rows' log odds."""
        distinct, which = np.unique(rows, return_inverse=True)
        table, columns = (
            Table(self._padded[distinct, :-1], self.table.columns),
            self._columns.take(cols),
        )
        x, first = self._padded[rows, cols], self.table.columns.owners.searchsorted(cols)
        grouped = np.isin(cols, table.columns.grouped)
        places, counts = table.columns.grouped.searchsorted(cols[grouped]), columns.kind == "count"
        levels, seen = columns.kind == "levels", ~np.isnan(x)
        y, rounding, _ = columns.transform(x)
        for i in thinned(len(self), most=most) if most else range(len(self)):
            sites = subset(self.values, i)
            explained = Parameters.of(sites, table.columns).explain(table)
            logs, packing = explained.logs + np.log(sites["row_weights"]), explained.rows.packing
            loc, variance, firmness = np.ones((3, logs.shape[1], len(rows))) * [[[0]], [[1]], [[0]]]
            for found, each in zip((loc, variance), explained.conditionals(), strict=True):
                found[:, grouped] = packing.unpacked(each.swapaxes(1, 2))[:, which[grouped], places]
            firmness[:, grouped] = packing.unpacked(np.diagonal(explained.precision, 0, 2, 3))[
                :, places
            ]
            loc[:, counts] = explained.chances[:, first[counts]]
            # An observed cell's own evidence is taken out of its row's.
            own = _log_normal(y, loc, variance**0.5) - firmness * rounding / 2
            own[:, counts] = x[counts] * np.log(loc[:, counts]) - loc[:, counts]
            at = levels & seen
            own[:, at] = np.log(
                explained.chances[
                    :, first[at] + x[at].clip(0, columns.n_levels[at] - 1).astype(int)
                ]
            )
            weights = softmax(logs[which].T - np.where(seen, own, 0), 0)
            yield (
                Predictive(columns, weights, loc, variance**0.5, explained.chances, first),
                explained,
                logs,
            )


def _log_normal(y: Any, loc: Any, sd: Any) -> Any:
    return -(((y - loc) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
