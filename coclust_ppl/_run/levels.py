"""What a fit shows: one level of its tree of clusters, without the clusters that are empty."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from coclust_ppl._data.convert import NOUNS
from coclust_ppl._run.searching import MANY_CELLS
from coclust_ppl._run.target import Target
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.objective import Objective, Pair
from coclust_ppl.inference.search.tree import Tree
from coclust_ppl.inference.search.view import compact
from coclust_ppl.inference.structures.base import Clustering, Indices, Structure
from coclust_ppl.inference.structures.grids import Grid
from coclust_ppl.models.errors import InputError, check_count


@dataclass(frozen=True, eq=False)
class Shown:
    """``kept`` has the posterior's number for each cluster, if it has left some out."""

    structure: Structure
    clustering: Clustering
    kept: tuple[Indices, Indices] | None = None

    @staticmethod
    def of(posterior: Posterior, cut: Clustering | None, drops_empty: bool = True) -> "Shown":
        if cut is not None:
            return Shown(_grid_of(cut), cut)
        structure, found = posterior.structure, posterior.clustering
        if not (structure.poolable and drops_empty):
            return Shown(structure, found)
        labels = [structure.labels(found, axis) for axis in (0, 1)]
        rows, cols = map(np.unique, labels)
        if (len(rows), len(cols)) == (sizes := tuple(x.shape[1] for x in found.memberships)):
            return Shown(structure, found)
        own = [x[:, at] for x, at in zip(found.memberships, (rows, cols), strict=True)]
        first, second = (x / np.maximum(x.sum(1, keepdims=True), 1e-300) for x in own)
        blocks = {
            name: x[rows][:, cols] for name, x in found.block_params.items() if x.shape[:2] == sizes
        }
        found = Clustering(
            (first, second),
            blocks,
            found.hyperparams,
            labels=(compact(labels[0]), compact(labels[1])),
        )
        return Shown(structure, found, (rows, cols))

    def labels(self, axis: int) -> Labels:
        return self.structure.labels(self.clustering, axis)

    @property
    def pair(self) -> Pair:
        """The labels, numbered without gaps."""
        return compact(self.labels(0)), compact(self.labels(1))


@dataclass(frozen=True, eq=False)
class Levels:
    """The trees above a posterior's own clusters, which the greedy search may have ``searched``."""

    target: Target
    posterior: Posterior
    name: str
    searched: bool

    @property
    def exist(self) -> bool:
        return self.target.declaration.search is not None and self.target.dataset.matrix is not None

    @property
    def objective(self) -> Objective:
        if self.target.declaration.search is None:
            raise InputError(
                f"{self.name} has no tree of clusters. That needs one of the zoo's grids, such as "
                "cocluster(data), DPCC or BCC."
            )
        return self.target.objective

    @functools.cached_property
    def finest(self) -> Pair:
        return Shown.of(self.posterior, None).pair

    @functools.cached_property
    def trees(self) -> tuple[Tree, Tree]:
        """A network has one, for both axes."""
        rows, cols = (Tree(self.objective, self.finest, axis) for axis in (0, 1))
        return rows, rows if self.target.dataset.pairs else cols

    def table(self, axis: int) -> pd.DataFrame:
        tree = self.trees[axis]
        found = {"log_joint": tree.log_joints, "persistence": tree.persistence}
        return pd.DataFrame(
            found | {"stability": tree.stability}, pd.Index(tree.sizes, name="clusters")
        )[::-1]

    def cut(self, shown: Pair, sizes: list[Any]) -> Clustering | None:
        """None if that is the finest level. An axis whose size is None stays as it is ``shown``."""
        objective, labels = self.objective, shown
        if self.target.dataset.pairs and None not in sizes and sizes[0] != sizes[1]:
            raise InputError("A network has one partition. Give only rows=.")
        for axis, size in enumerate(sizes):
            if size is None:
                continue
            size, n = check_count(("rows", "cols")[axis], size), len(labels[axis])
            z = self._best_cut(axis, size) if size <= n else labels[axis]
            if z.max() + 1 != size:
                raise InputError(
                    f"The {NOUNS[axis]}s cannot make {size} clusters: there are {n:,} of them, and "
                    f"the tree goes down to {self.trees[axis].sizes[-1]}."
                )
            labels = objective.relabelled(labels, axis, z)
        if all(map(np.array_equal, labels, self.finest)):
            return None
        return objective.clustering(labels, self.finest)

    def _best_cut(self, axis: int, size: int) -> Labels:
        """The start that is best at the finest level need not be at a coarser one."""
        tree, small = self.trees[axis], self.target.dataset.n_stored < MANY_CELLS
        found = [tree.cut(size)]
        if small and size < tree.n_finest and self.searched and axis in self.objective.axes:
            each = zip(self._starts, self._trees_of_starts[axis], strict=True)
            others = (own for x, own in each if not np.array_equal(x[axis], self.finest[axis]))
            found += [x.cut(size) for x in others if x.n_finest > size]
        found = [z for z in found if z.max() == found[0].max()]
        return (
            max(found, key=lambda z: self.objective.log_joint_at(self.finest, axis, z))
            if found[1:]
            else found[0]
        )

    @functools.cached_property
    def _starts(self) -> list[Pair]:
        each = zip(*(self.posterior.partitions(axis) for axis in (0, 1)), strict=True)
        return [(compact(rows), compact(cols)) for rows, cols in each]

    @functools.cached_property
    def _trees_of_starts(self) -> list[list[Tree]]:
        return [[Tree(self.objective, x, axis) for x in self._starts] for axis in (0, 1)]

    def of_starts(self, shown: Pair) -> list[Pair]:
        """Each start of a search, cut to as many clusters as are ``shown``."""
        found = []
        for i, labels in enumerate(self._starts):
            for axis in self.objective.axes:
                if (size := shown[axis].max() + 1) != self.finest[axis].max() + 1:
                    z = self._trees_of_starts[axis][i].cut(size)
                    labels = self.objective.relabelled(labels, axis, z)
            found.append(labels)
        return found

    def extended(self, cut: Clustering, added: Any) -> Clustering:
        """An earlier fit's cut, with these rows and columns placed in it. Its blocks stay."""
        labels, memberships = [], []
        for axis, at in enumerate(added):
            z, own = Grid.labels(_grid_of(cut), cut, axis), cut.memberships[axis]
            labels.append(np.where(at, -1, np.pad(z, (0, len(at) - len(z)))))
            memberships.append(np.pad(own, ((0, len(at) - len(z)), (0, 0))))
        for axis in (i for i, at in enumerate(added) if at.any()):
            given = self.objective.relabelled(
                self.finest, axis, np.where(added[axis], -1, labels[axis])
            )
            new = self.objective.placed(given)[1][min(axis, len(self.objective.axes) - 1)]
            memberships[axis][added[axis]], labels[axis][added[axis]] = new, new.argmax(1)
        return replace(
            cut, memberships=(memberships[0], memberships[1]), labels=(labels[0], labels[1])
        )

    def above(
        self, shown: Shown, axis: int
    ) -> tuple[Float[np.ndarray, "merges 4"], Indices] | None:
        """The linkage of the clusters that are shown, and their order along it."""
        if not (self.exist and np.bincount(shown.labels(axis)).all()):
            return None
        labels = self.objective.relabelled(self.finest, axis, shown.labels(axis))
        linkage = Tree(self.objective, labels, axis * (not self.target.dataset.pairs)).linkage()
        ranks = shown.structure._ranks(shown.clustering, axis * (not self.target.dataset.pairs))
        leaves = [[k] for k in range(len(linkage) + 1)]
        for pair in linkage[:, :2].astype(int):
            first, second = sorted((leaves[k] for k in pair), key=lambda x: ranks[x].mean())
            leaves.append(first + second)
        return linkage, np.array(leaves[-1])

    def facts(self, shown: Shown) -> list[tuple[str, str]]:
        """For the summary of a cut."""
        notes = []
        for axis in (0,) if self.target.dataset.pairs else (0, 1):
            n, most = int(shown.labels(axis).max()) + 1, self.finest[axis].max() + 1
            noun = "" if self.target.dataset.pairs else f"{NOUNS[axis]} "
            if n != most:
                verb = (
                    "; the data support" if n < most else ", finer than the data support: they have"
                )
                notes.append(f"{n} {noun}cluster{'s' * (n > 1)} shown{verb} {most}")
        return [("level", f"{'. '.join(notes)}. See fit.levels() and fit.cut().")] * bool(notes)


def kept_together(
    resampled: Int[np.ndarray, "resamples size"], z: Labels
) -> Float[np.ndarray, " size"]:
    """The mean Jaccard index of each item's cluster with its cluster in the resamples that hold it.

    The share of companions alone would be high wherever a resample lumped clusters together.
    """
    total = np.zeros(len(z))
    for labels in resampled:
        own, theirs = z[held := labels >= 0], labels[labels >= 0]
        both = np.bincount(pairs := own * (theirs.max() + 1) + theirs)[pairs]
        total[held] += both / (np.bincount(own)[own] + np.bincount(theirs)[theirs] - both)
    return total / (resampled >= 0).sum(0)


def _grid_of(cut: Clustering) -> Grid:
    (n_rows, k), (n_cols, m) = (x.shape for x in cut.memberships)
    return Grid(("row_labels", "col_labels"), (k, m), {}, (n_rows, n_cols))
