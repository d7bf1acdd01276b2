"""Setting up a mixed-membership problem: what coordinate ascent and Gibbs sampling share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl import _names
from coclust_ppl._dataset import Dataset
from coclust_ppl._limits import require_memory
from coclust_ppl._parts import Parts
from coclust_ppl.inference.effects import Margins, estimate_margins
from coclust_ppl.inference.problem import Problem, build_problem
from coclust_ppl.inference.starts import BlockModelStart, RandomStart, Start
from coclust_ppl.models.errors import InputError, check_choice

Known = tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cols"]]


class Grid(NamedTuple):
    """The numbers of clusters, and their concentrations if those are fixed."""

    n_clusters: tuple[int, int]
    concentration: tuple[float, float] | None

    def problem(
        self, dataset: Dataset, parts: Parts, known: Known | None, first: float, list_zeros: bool
    ) -> tuple[Problem, Margins]:
        """The kernels' data. A learnt concentration begins at ``first``."""
        shards, alpha = dataset.shards(parts, list_zeros), self.concentration or (first, first)
        margins = estimate_margins(shards, dataset.family, dataset.shape)
        alphas = np.full(self.n_clusters[0], alpha[0]), np.full(self.n_clusters[1], alpha[1])
        known = known or (np.full(dataset.shape[0], -1), np.full(dataset.shape[1], -1))
        return build_problem(shards, dataset.family, margins.effects, alphas, known), margins

    def require_memory(self, dataset: Dataset, n_entries: int, kept: int) -> None:
        """Check for room for ``n_entries``, and ``kept`` copies of memberships and blocks."""
        (n_rows, n_cols), n_stats = self.n_clusters, dataset.family.n_statistics
        members = dataset.shape[0] * n_rows + dataset.shape[1] * n_cols
        working = 6 * n_stats * sum(dataset.shape) * max(self.n_clusters)
        require_memory(
            160 * n_entries
            + 8 * (working + kept * (members + math.prod(self.n_clusters) * n_stats)),
            f"Fitting {dataset.n_observed:,} entries with {n_rows} x {n_cols} clusters",
            "Use fewer clusters or chains, or method='cavi-tied'.",
        )


@dataclass(frozen=True)
class StartOptions:
    """The options that say where a run begins."""

    start: str = "blocks"
    known_rows: Any = None
    known_cols: Any = None

    def initialiser(self, dataset: Dataset, tied: bool) -> Start:
        if check_choice("start", self.start, ["blocks", "random"]) == "random":
            return RandomStart()
        # Biases take the strong structure, and what they leave dissolves unless it is protected.
        weak = dataset.family.effects == "shift"
        start = BlockModelStart(weak, 0.7 if weak and tied else 1.0)
        # Among zeros the evidence is thin: clusters separate slowly, and the embedding misses some.
        return (
            replace(start, candidates=1, steps=30, regroup=(1, 0, 1))
            if dataset.mostly_zeros and tied
            else start
        )

    def known(self, dataset: Dataset, grid: Grid) -> Known:
        return (
            _known_labels(self.known_rows, dataset.row_names, grid.n_clusters[0], "row"),
            _known_labels(self.known_cols, dataset.col_names, grid.n_clusters[1], "column"),
        )

    def used(self, dataset: Dataset, grid: Grid) -> dict[str, Any]:
        """All the options, in a form that can be saved."""
        rows, cols = self.known(dataset, grid)
        return vars(self) | {"known_rows": rows, "known_cols": cols}


def _known_labels(
    labels: Any, names: pd.Index, n_clusters: int, axis: str
) -> Int[np.ndarray, " size"]:
    """Each member's known cluster, or -1."""
    known, option = np.full(len(names), -1), f"known_{axis[:3]}s"
    if labels is None:
        return known
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(f"{option} must be a dict or Series from {axis} names to cluster numbers.")
    pairs = [(name, label) for name, label in labels.items() if not pd.isna(label)]
    positions = _names.locate(names, [name for name, _ in pairs], axis)
    for (name, label), position in zip(pairs, positions, strict=True):
        if position < 0:
            raise InputError(
                f"{option} names {axis} {_names.show(name)}, which is not in the data."
            )
        if label not in range(n_clusters):
            raise InputError(
                f"{option} puts {axis} {_names.show(name)} in cluster {_names.show(label)}. "
                f"Number the clusters from 0 to {n_clusters - 1}."
            )
        if known[position] not in (-1, label):
            raise InputError(f"{option} gives {axis} {_names.show(name)} two labels. Keep one.")
        known[position] = label
    return known
