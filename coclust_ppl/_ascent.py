"""From a request for ``"cavi"`` or ``"cavi-tied"`` to a kernel, a problem and a plan."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl import _names
from coclust_ppl._dataset import Dataset
from coclust_ppl._history import History
from coclust_ppl._limits import require_memory
from coclust_ppl._model import Request
from coclust_ppl._progress import progress_bar
from coclust_ppl.inference import driver
from coclust_ppl.inference.cavi import CoordinateAscent
from coclust_ppl.inference.effects import estimate_margins
from coclust_ppl.inference.mixture import Mixture
from coclust_ppl.inference.precision import in_double
from coclust_ppl.inference.problem import build_problem
from coclust_ppl.inference.starts import BlockModelStart, RandomStart, Start
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_positive

MOST_STEPS = 2000


@dataclass(frozen=True)
class Options:
    """The options of coordinate ascent. None stands for the scheme's own default."""

    start: str = "blocks"
    known_rows: Any = None
    known_cols: Any = None
    temperature: Any = None
    anneal_steps: int = 20
    initial_concentration: Any = None
    max_concentration: Any = 0.5
    hold_steps: Any = None
    tolerance: Any = None
    hold_noise: bool = True

    def resolved(self, tied: bool, from_tables: bool) -> "Options":
        """Checked, with the defaults filled in. docs/bcc.md gives the reasons for them."""
        ceiling = self.max_concentration
        if ceiling != math.inf:
            ceiling = check_positive("max_concentration", ceiling)
        first, temperature = (0.02, 2.0) if tied else (0.5, 1.0)
        # A per-entry step costs some twenty times more without tables, so fewer are taken.
        hold = (0, 0) if tied else (5, 200 if from_tables else 30)
        tolerance = 2e-4 if tied or from_tables else 1e-3
        if self.tolerance is not None:
            tolerance = check_positive("tolerance", self.tolerance)
        if self.initial_concentration is not None:
            first = check_positive("initial_concentration", self.initial_concentration)
            if first > ceiling:
                raise InputError(
                    f"initial_concentration={first} is above max_concentration={ceiling}. "
                    "Raise the latter."
                )
        if self.temperature is not None:
            temperature = check_positive("temperature", self.temperature)
            if temperature < 1:
                raise InputError(f"temperature must be at least 1; got {temperature}.")
        return dataclasses.replace(
            self,
            start=check_choice("start", self.start, ["blocks", "random"]),
            temperature=temperature,
            anneal_steps=check_count("anneal_steps", self.anneal_steps, least=0),
            initial_concentration=min(first, ceiling),
            max_concentration=ceiling,
            hold_steps=hold
            if self.hold_steps is None
            else (check_count("hold_steps", self.hold_steps, 0),) * 2,
            tolerance=tolerance,
        )


@in_double
def ascend(
    dataset: Dataset,
    n_clusters: tuple[int, int],
    concentration: tuple[float, float] | None,
    request: Request,
) -> tuple[Mixture, History]:
    """Run the restarts. The one with the highest bound gives the clustering."""
    began, tied = time.perf_counter(), request.method == "cavi-tied"
    options = request.settings(Options).resolved(tied, dataset.family.n_levels > 0)
    known = (
        known_labels(options.known_rows, dataset.row_names, n_clusters[0], "row"),
        known_labels(options.known_cols, dataset.col_names, n_clusters[1], "column"),
    )
    _check_memory(dataset, n_clusters, request, tied)

    learn, warmup = concentration is None, options.anneal_steps * (options.temperature > 1)
    hold = options.hold_steps if learn else (0, 0)
    start: Start = RandomStart()
    held: tuple[str, ...] = ()
    if options.start == "blocks":
        # Biases take the strong structure, and what they leave dissolves unless it is protected.
        weak = dataset.family.effects == "shift"
        start = BlockModelStart(even=weak, temperature=0.7 if weak and tied else 1.0)
        held = ("noise",) if weak and options.hold_noise and not tied else ()
    kernel = CoordinateAscent(tied, learn, hold, options.max_concentration, start, held)
    plan = driver.Plan(
        steps=request.steps or MOST_STEPS + max(hold),
        tolerance=options.tolerance * dataset.n_stored,
        stop_early=request.steps is None,
        warmup=warmup,
        temperature=options.temperature,
    )
    alpha = concentration or (options.initial_concentration,) * 2
    total = request.steps and warmup + request.steps
    with progress_bar(request.method, total, request.progress) as report:
        shards = dataset.shards(request.parts, list_zeros=not tied)
        margins = estimate_margins(shards, dataset.family, dataset.shape)
        problem = build_problem(
            shards,
            dataset.family,
            margins.effects,
            (np.full(n_clusters[0], alpha[0]), np.full(n_clusters[1], alpha[1])),
            known,
        )
        run = driver.run(kernel, problem, plan, request.seed, request.chains, report)

    used = vars(options) | {"known_rows": known[0], "known_cols": known[1]}
    history = History(request.method, request.seed, used, *run[1:], time.perf_counter() - began)
    return Mixture.of(run.states, margins, [driver.best_of(run.objective[-1])]), history


def known_labels(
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


def _check_memory(
    dataset: Dataset, n_clusters: tuple[int, int], request: Request, tied: bool
) -> None:
    n_stats, n_entries = dataset.family.n_statistics, dataset.n_observed
    if tied:
        n_entries = dataset.n_stored
    if request.parts.cluster is not None:
        n_entries = 0
    chains = request.chains
    per_member = 8 * max(n_clusters) * (6 * n_stats + 4 * chains)
    require_memory(
        160 * n_entries
        + sum(dataset.shape) * per_member
        + 32 * chains * math.prod(n_clusters) * n_stats,
        f"Fitting {dataset.n_observed:,} entries with {n_clusters[0]} x {n_clusters[1]} clusters",
        "Use fewer clusters or chains, or method='cavi-tied' if absent cells are zeros.",
    )
