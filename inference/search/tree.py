"""Coarser and finer partitions than the best: their tree, and how far to trust each level."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.moves import halves, merges
from coclust_ppl.inference.search.objective import Greedy, Objective, Pair
from coclust_ppl.inference.search.view import View, by_size, compact

# A resample keeps as many distinct items as a bootstrap sample would.
RESAMPLES, KEPT, RESAMPLED_STEPS = 10, 1 - math.exp(-1), 3
# Attempts at each split beyond the finest level.
SPLITS = 4
# Stability is that of the cuts up to this many clusters. Finer levels change little by reassigning.
MOST_REASSIGNED = 16


class Level(NamedTuple):
    """The cluster that each of the finest has joined, the last merge, and the log joint."""

    into: Labels
    kept: int
    gone: int
    log_joint: float


@dataclass(frozen=True, eq=False)
class Tree:
    """One axis's clusters, merged at the least loss each time, with the other axis held."""

    objective: Objective
    labels: Pair
    axis: int

    @functools.cached_property
    def levels(self) -> list[Level]:
        """From the finest."""
        view, finest = self._view, self.labels[self.axis]
        names, steps, fit = (
            np.arange(finest.max() + 1),
            merges(view, finest),
            view.log_likelihood(finest),
        )
        found = [Level(names, -1, -1, self.objective.log_joint(self.labels))]
        rest = found[0].log_joint - fit - view.log_prior(finest)
        while step := next(steps, None):
            kept, gone, fit = int(names[step[0]]), int(names[step[1]]), fit + step[3]
            z = compact(into := np.where(found[-1].into == gone, kept, found[-1].into))[finest]
            if (own := self.objective.at_level(view, self.labels, self.axis, z)) is not view:
                names, steps, view, fit = (
                    np.unique(into),
                    merges(own, z),
                    own,
                    own.log_likelihood(z),
                )
            found.append(Level(into, kept, gone, rest + fit + view.log_prior(z)))
        return found

    @property
    def n_finest(self) -> int:
        return int(self.labels[self.axis].max()) + 1

    @property
    def sizes(self) -> Int[np.ndarray, " levels"]:
        """The number of clusters at each level."""
        return self.n_finest - np.arange(len(self.levels))

    @property
    def log_joints(self) -> Float[np.ndarray, " levels"]:
        return np.array([level.log_joint for level in self.levels])

    @functools.cached_property
    def persistence(self) -> Float[np.ndarray, " levels"]:
        """The width of the range of log powers of the log joint over which each level is best.

        A power below one asks for structure that fewer data would show too (Miller and Dunson,
        2019). What is not raised to it is the cost of labelling the items with clusters of equal
        size: under the real prior, a cluster of a few outliers would outlast the large ones.

        The coarsest level wins for ever as the power falls, so it counts only if it is best from
        the first.
        """
        costs, widths = len(self.labels[self.axis]) * np.log(self.sizes), np.zeros(len(self.sizes))
        fits = self.log_joints + costs
        # Of equals, the coarsest.
        best, power = len(fits) - 1 - np.argmax(self.log_joints[::-1]), 1.0
        while (rivals := np.arange(best + 1, len(fits))).size:
            crossings = (costs[best] - costs[rivals]) / (fits[best] - fits[rivals])
            widths[best] = max(math.log(power / crossings.max()), 1e-9)
            best, power = rivals[crossings.argmax()], crossings.max()
        widths[best] = 0 if widths.any() else np.inf
        return widths

    @property
    def most_persistent(self) -> int:
        return int(self.sizes[self.persistence.argmax()])

    def merged(self, n_clusters: int) -> Labels:
        """The labels, once merges have left this many clusters or as near as can be."""
        if n_clusters >= self.n_finest:
            return self.labels[self.axis]
        level = self.levels[min(self.n_finest - n_clusters, len(self.levels) - 1)]
        return compact(level.into)[self.labels[self.axis]]

    def cut(self, n_clusters: int) -> Labels:
        """The items reassigned among this many clusters. Beyond the finest, splits go on."""
        z, rng, objective = self.merged(n_clusters), np.random.default_rng(0), self.objective
        if n_clusters < self.n_finest:
            z = objective.settled(self._view, self.labels, self.axis, z)
        while z.max() + 1 < n_clusters:
            view, trials = self._at(z), []
            for side, gains in (halves(view, z, rng) for _ in range(SPLITS)):
                if gains.max() > -np.inf:
                    trial = compact(2 * z + side * (z == gains.argmax()))
                    trials.append(objective.settled(view, self.labels, self.axis, trial))
            if not trials:
                break
            z = max(trials, key=lambda z: self._at(z).log_likelihood(z))
        return z if n_clusters == self.n_finest else by_size(z, self._view.kinds)

    def linkage(self) -> Float[np.ndarray, "merges 4"]:
        """SciPy's layout. A height is the log joint that the merges so far have lost."""
        n, losses = self.n_finest, np.maximum(-np.diff(self.log_joints), 0)
        steps = [(x.kept, x.gone, loss) for x, loss in zip(self.levels[1:], losses, strict=True)]
        # Clusters that cannot merge, as those of two types of column, are joined at the top.
        first, *others = np.unique(self.levels[-1].into)
        nodes, leaves, lines, height = list(range(n)), [1] * n, [], 0.0
        for kept, gone, loss in [*steps, *((first, k, 0.0) for k in others)]:
            height, leaves[kept] = height + loss, leaves[kept] + leaves[gone]
            lines.append([*sorted((nodes[kept], nodes[gone])), height, leaves[kept]])
            nodes[kept] = n + len(lines) - 1
        return np.array(lines, float).reshape(-1, 4)

    @functools.cached_property
    def stability(self) -> Float[np.ndarray, " levels"]:
        """Each level's mean adjusted Rand index with that of a resample's own tree."""
        from sklearn.metrics import adjusted_rand_score

        def at(tree: Tree, n: int) -> Labels:
            return tree.cut(n) if n <= min(MOST_REASSIGNED, tree.n_finest) else tree.merged(n)

        return np.array(
            [
                np.mean(
                    [adjusted_rand_score(z[kept], at(tree, n)) for kept, tree in self._resamples]
                )
                for n, z in ((n, at(self, n)) for n in self.sizes)
            ]
        )

    def resampled(self, n_clusters: int) -> Int[np.ndarray, "resamples size"]:
        """The cut of each resample's own tree. The items that it left out are at -1."""
        found = np.full((RESAMPLES, len(self.labels[self.axis])), -1)
        for z, (kept, tree) in zip(found, self._resamples, strict=True):
            z[kept] = tree.cut(min(n_clusters, tree.n_finest))
        return found

    @functools.cached_property
    def _view(self) -> View:
        return self.objective.view(self.axis, self.labels)

    def _at(self, z: Labels) -> View:
        return self.objective.at_level(self._view, self.labels, self.axis, z)

    @functools.cached_property
    def _resamples(self) -> list[tuple[Bool[np.ndarray, " size"], "Tree"]]:
        rng, found, finest = np.random.default_rng(0), [], self.labels[self.axis]
        kinds, noise = self._view.kinds_of(finest)[finest], self._view.noise(rng)
        for turn in range(RESAMPLES):
            # In pairs that overlap as little as they can, so that every item is in half or more.
            noise = 1 - noise if turn % 2 else self._view.noise(rng)
            kept = np.zeros(len(finest), bool)
            for own in (kinds == kind for kind in np.unique(kinds)):
                kept |= own & (noise <= np.quantile(noise[own], KEPT, method="higher"))
            objective = self.objective.only(self.axis, kept)
            state = Greedy().search(rng, objective, RESAMPLED_STEPS)
            found.append((kept, Tree(objective, (state[0], state[1]), self.axis)))
        return found
