"""The hand-derived methods of BCC and RBC: from options to a kernel, a plan and a posterior."""

import math
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Int

from coclust_ppl._data.convert import locate, show
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.climbing import Climbing
from coclust_ppl._run.methods import Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Target
from coclust_ppl._util import require_memory
from coclust_ppl.inference.bcc.cavi import (
    CoordinateAscent,
    as_single,
    expected_sums,
    favours_single,
)
from coclust_ppl.inference.bcc.few import with_exact_few
from coclust_ppl.inference.bcc.gibbs import Gibbs
from coclust_ppl.inference.bcc.grid import DIMS, with_shared
from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.effects import estimate_effects
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.starts import BlockModelStart, RandomStart, Start
from coclust_ppl.inference.common.variational import Blocks
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.numerics import in_double, stack
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.core.statistics import Problem, Sharded
from coclust_ppl.inference.structures.base import AXES, Dims, Indices, Values, n_draws, subset
from coclust_ppl.models._bcc_rbc import fixed_concentrations
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_positive
from coclust_ppl.models.families.base import Stats
from coclust_ppl.models.families.gaussian import Residual

MOST_STEPS = 2000
# Beyond this many entries, one pass over them takes seconds.
MOST_LISTED = 2e7
# Entries times clusters times sweeps that a chain may take when it stops by itself.
MOST_WORK = 1.5e9
# A leapfrog step costs about cells x blocks x (statistics + 5). Up to this, a table is small.
SMALL_WORK, MOST_STATISTICS, LEAPFROG_STEPS = 2e6, 1024, 32
# That cost times the leapfrog steps that a chain may take when it stops by itself.
MOST_LEAPFROG_WORK = 6e10
# Predictions average as many draws as keep this many blocks, from 128 to 2048.
BLOCKS_AVERAGED = 16_384
# The most row and column clusters in a series of fits. All are padded to that size, and share one
# compilation, if a step then takes up to this many entries times clusters.
LARGEST: ContextVar[tuple[int, int] | None] = ContextVar("largest", default=None)
MOST_PADDED_WORK = 3e6


class GridPrior(NamedTuple):
    """The numbers of row and of column clusters, and any concentrations that are fixed."""

    n_clusters: tuple[int, int]
    concentration: tuple[float, float] | None


@dataclass(frozen=True)
class Started(Method[GridPrior]):
    """The options that say where a run begins.

    Parameters
    ----------
    start : {"blocks", "random"}
        A latent block model fitted from the greedy search, or the papers' random memberships.
    known_rows, known_cols : dict or Series, optional
        The cluster numbers that some names start in.
    """

    start: str = "blocks"
    known_rows: Any = None
    known_cols: Any = None

    def resolved(self, target: Target, request: Request) -> Self:
        data, (n_rows, n_cols) = target.dataset, self.prior.n_clusters
        return replace(
            super().resolved(target, request),
            known_rows=_known_labels(self.known_rows, data.schema.row_names, n_rows, "row"),
            known_cols=_known_labels(self.known_cols, data.schema.col_names, n_cols, "column"),
        )

    def _settings(self, target: Target, first: float, tied: bool) -> dict[str, Any]:
        """The fields of a ``GridKernel``. A learnt concentration begins at ``first``."""
        return {
            "n_clusters": self.prior.n_clusters,
            "concentration": self.prior.concentration or (first, first),
            "known": None if self.known_rows is None else (self.known_rows, self.known_cols),
            "learn": self.prior.concentration is None,
            "start": self._start(target, tied),
        }

    def _start(self, target: Target, tied: bool) -> Start:
        dataset = target.dataset
        if check_choice("start", self.start, ["blocks", "random"]) == "random":
            return RandomStart()
        # With very many entries, each candidate takes too long to try more than one.
        usual = (
            BlockModelStart(candidates=1) if dataset.n_stored > MOST_LISTED else BlockModelStart()
        )
        # Biases take the strong structure, and what they leave dissolves unless it is protected.
        if dataset.family.effects == "shift":
            return replace(usual, even=True, temperature=0.7 if tied else 1.0)
        guided = (
            self.known_rows is not None and max(self.known_rows.max(), self.known_cols.max()) >= 0
        )
        search = None if guided or dataset.matrix is None else target.objective
        return replace(usual, search=search, revives=dataset.mostly_zeros)


@dataclass(frozen=True)
class Ascent(Started, Climbing[GridPrior]):
    """Restarts of coordinate ascent. The one with the highest ELBO gives the clustering.

    Parameters
    ----------
    temperature : float, optional
        The first temperature, which falls geometrically to 1.
    anneal_steps : int
        The steps over which it falls.
    initial_concentration : float, optional
        Where a learnt concentration begins.
    max_concentration : float
        The most that it may become.
    hold_steps : int, optional
        The steps for which it is held first.
    tolerance : float, optional
        A restart stops once its ELBO gains less than this per step and entry.
    hold_noise : bool, optional
        For RBC, False learns the shared variance during the ascent, instead of after it.
    """

    temperature: Any = None
    anneal_steps: int = 20
    initial_concentration: Any = None
    max_concentration: Any = 0.5
    hold_steps: Any = None
    tolerance: Any = None
    hold_noise: Any = None
    _tied: bool = False

    def resolved(self, target: Target, request: Request) -> Self:
        self, dataset, tied = super().resolved(target, request), target.dataset, self._tied
        if self.hold_noise not in ((None, True, False) if dataset.family.shared() else (None,)):
            raise InputError(
                f"hold_noise is True or False, and only for RBC; got {self.hold_noise!r}."
            )
        ceiling = self.max_concentration
        if ceiling != math.inf:
            ceiling = check_positive("max_concentration", ceiling)
        first, from_tables = 0.02 if tied else 0.5, dataset.family.n_levels > 0
        # Annealing would wash out what the start found among zeros.
        temperature = 2.0 if tied and not (dataset.mostly_zeros and self.start == "blocks") else 1.0
        # A per-entry step costs some twenty times more without tables, so fewer are taken.
        hold = (0, 0) if tied else (5, 200 if from_tables else 30)
        tolerance = 2e-4 if tied or from_tables else 1e-3
        # There the tied scheme has only to harden the start, and its ELBO is over the zeros too.
        tolerance = 5e-3 if tied and dataset.mostly_zeros else tolerance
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
        return replace(
            self,
            temperature=temperature,
            anneal_steps=check_count("anneal_steps", self.anneal_steps, least=0),
            initial_concentration=min(first, ceiling),
            max_concentration=ceiling,
            hold_steps=hold
            if self.hold_steps is None
            else (check_count("hold_steps", self.hold_steps, 0),) * 2,
            tolerance=tolerance,
        )

    def kernel(self, target: Target) -> CoordinateAscent:
        """With resolved options."""
        dataset, settings = (
            target.dataset,
            self._settings(target, self.initial_concentration, self._tied),
        )
        hold = self.hold_steps if settings["learn"] else (0, 0)
        holds = self.hold_noise is not False and dataset.family.shared() and self.start == "blocks"
        held = ("noise",) if holds and not self._tied else ()
        return CoordinateAscent(self._tied, self.max_concentration, held, hold=hold, **settings)

    def prepared(self, target: Target) -> tuple[CoordinateAscent, Problem]:
        kernel, entries = self.kernel(target), target.sharded(list_zeros=not self._tied)
        return kernel, kernel.prepare(entries, target.dataset.family)

    def run(self, target: Target, runner: Runner) -> Outcome:
        request, kernel = runner.request, self.kernel(target)
        dataset, family, tied = target.dataset, target.dataset.family, self._tied
        n_entries = dataset.n_stored if tied else dataset.n_observed
        _require_memory(
            self.prior, dataset, 0 if runner.parts.cluster else n_entries, 4 * request.chains
        )

        plan = Plan(
            steps=MOST_STEPS + max(kernel.hold),
            tolerance=self.tolerance * dataset.n_stored,
            warmup=self.anneal_steps * (self.temperature > 1),
            temperature=self.temperature,
        )
        shards = dataset.shards(runner.parts, list_zeros=not tied, indexed=False)
        if dataset.matrix is None:
            effects = estimate_effects(shards, family, dataset.shape)
        else:
            effects = target.effects
        data = kernel.prepare(Sharded(shards, effects.means), family)
        if (widths := LARGEST.get()) is not None:
            per_entry = sum(widths) if tied or family.n_levels else math.prod(widths)
            if n_entries * per_entry <= MOST_PADDED_WORK:
                data = data._replace(widths=widths)
        chains, history = runner.run(kernel, data, plan, self.used(), sharded=True)
        states = [chain.state for chain in chains]
        if single := tied and all(map(favours_single, states)):
            states = [as_single(state, data) for state in states]
        if kernel.held:
            # The held noise includes the spread between blocks, which predictions would add again.
            states = [x._replace(blocks=_with_residual_noise(*x.blocks)) for x in states]
        arrays = stack([kernel.to_sites(state, data) for state in states])
        best = [best_of(history.final)]
        mixture = Mixture.of(arrays, family, effects, best, single=single)
        if not (tied or dataset.matrix is None):
            mixture = with_exact_few(mixture, *dataset.cells("method='cavi'"))
        return mixture, history, None


@dataclass(frozen=True)
class BlockedGibbs(Started, Sampling[GridPrior]):
    """Predictions average the exact predictive given each draw's per-entry clusters.

    Parameters
    ----------
    warmup : int, optional
        Steps to take and discard first. By default 500, or 200 with ``leapfrog_steps``, or fewer on
        large data.
    leapfrog_steps : int, optional
        The length of each sweep's Hamiltonian move, in which the entries' clusters are summed out,
        or 0 for none. By default 32 on small tables, and otherwise 0.
    """

    warmup: Any = None
    leapfrog_steps: Any = None

    extra_dims: ClassVar[Dims] = DIMS

    def resolved(self, target: Target, request: Request) -> Self:
        _require_memory(
            self.prior, target.dataset, target.dataset.n_observed, 3 * 128 * request.chains
        )
        steps = request.settled("leapfrog_steps", self._leapfrog_steps(target))
        self = replace(self, leapfrog_steps=steps)
        if steps:
            require_memory(
                8 * request.chains * self.leapfrog_work(target) // math.prod(self.prior.n_clusters),
                "Holding every cell for leapfrog_steps",
                "Use leapfrog_steps=0.",
            )
        if self.warmup is None:
            self = replace(self, warmup=min(self.plan(target).steps, 200 if steps else 500))
        return super().resolved(target, request)

    def kernel(self, target: Target) -> Kernel:
        hold = min(5, self.warmup // 2), min(100, self.warmup // 2)
        return Gibbs(
            self._leapfrog_steps(target),
            self.warmup,
            hold=hold,
            **self._settings(target, 0.5, tied=False),
        )

    def entries(self, target: Target) -> Sharded:
        target.dataset.held("method='gibbs'")
        return target.sharded(list_zeros=True)

    def plan(self, target: Target) -> Plan:
        work = target.dataset.n_observed * sum(self.prior.n_clusters)
        affordable = MOST_WORK / work
        if steps := self._leapfrog_steps(target):
            affordable = min(MOST_LEAPFROG_WORK / (steps * self.leapfrog_work(target)), 8192)
        return Plan(doubling(affordable, 32_768), warmup=self.warmup)

    def posterior(self, samples: Samples, extras: Values) -> Mixture:
        total, wanted = len(samples.draws), BLOCKS_AVERAGED // math.prod(self.prior.n_clusters)
        chosen = np.linspace(0, total - 1, min(total, int(np.clip(wanted, 128, 2048)))).astype(int)
        values = subset(samples.draws.values | extras, chosen)
        return _mixture(self.prior, samples.draws, values, np.arange(len(chosen)))

    def _leapfrog_steps(self, target: Target) -> int:
        if self.leapfrog_steps is not None:
            return check_count("leapfrog_steps", self.leapfrog_steps, least=0)
        return self.usual_leapfrog_steps(target, SMALL_WORK)

    def usual_leapfrog_steps(self, target: Target, most_work: float) -> int:
        """None, unless one takes at most so much work."""
        n_blocks, n_stats = math.prod(self.prior.n_clusters), target.dataset.family.n_statistics
        # One block leaves nothing to sum out.
        few = n_blocks > 1 and n_blocks * n_stats <= MOST_STATISTICS
        return LEAPFROG_STEPS if few and self.leapfrog_work(target) <= most_work else 0

    def leapfrog_work(self, target: Target) -> int:
        """That of one leapfrog step."""
        data = target.dataset
        return math.prod((*data.shape, *self.prior.n_clusters, data.family.n_statistics + 5))


@in_double
def summed(prior: GridPrior, draws: Draws, target: Target) -> Mixture:
    """Generic draws as a mixture, by summing the entries' responsibilities under each."""
    target.dataset.held("extend")
    entries = target.sharded(list_zeros=True)
    problem = Gibbs(n_clusters=prior.n_clusters).prepare(entries, draws.family)
    sums = stack([_sums(problem, subset(draws.values, i)) for i in range(len(draws))])
    return _mixture(
        prior, draws, draws.values | dict(zip(DIMS, sums, strict=True)), draws.reference
    )


def _with_residual_noise(family: Residual, stats: Stats) -> Blocks:
    return Blocks(family.with_residual_noise(stats), stats)


def _mixture(prior: GridPrior, draws: Draws, values: Values, reference: Indices) -> Mixture:
    """With one part for each draw of the sites and their sums."""
    fixed = fixed_concentrations(prior.concentration, draws.family)
    for axis, size, alpha in zip(AXES, prior.n_clusters, fixed, strict=True):
        if alpha is not None:
            values = values | {f"{axis}_concentration": np.full((n_draws(values), size), alpha)}
    return Mixture.of(values, draws.family, draws.effects, reference, draws.consensus)


@jax.jit
def _sums(problem: Problem, draw: Sites) -> tuple[Any, ...]:
    family = with_shared(problem.family, draw)
    logits = jnp.log(draw["row_weights"]), jnp.log(draw["col_weights"]), family.natural(draw)
    return problem.shards.total(expected_sums, family, problem.effects, *logits)[:3]


def _require_memory(prior: GridPrior, dataset: Dataset, n_entries: int, kept: int) -> None:
    """For ``n_entries``, and ``kept`` copies of the memberships and blocks."""
    (n_rows, n_cols), n_stats = prior.n_clusters, dataset.family.n_statistics
    memberships = dataset.shape[0] * n_rows + dataset.shape[1] * n_cols
    working = 6 * n_stats * sum(dataset.shape) * max(n_rows, n_cols)
    require_memory(
        160 * n_entries + 8 * (working + kept * (memberships + n_rows * n_cols * n_stats)),
        f"Fitting {dataset.n_observed:,} entries with {n_rows} x {n_cols} clusters",
        "Use fewer clusters or chains, or method='cavi-tied'.",
    )


def _known_labels(
    labels: Any, names: pd.Index, n_clusters: int, axis: str
) -> Int[np.ndarray, " size"]:
    """Each row's or column's known cluster, or -1."""
    known, option = np.full(len(names), -1), f"known_{axis[:3]}s"
    if labels is None:
        return known
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(f"{option} must be a dict or Series from {axis} names to cluster numbers.")
    pairs = [(name, label) for name, label in labels.items() if not pd.isna(label)]
    positions = locate(names, [name for name, _ in pairs], axis)
    for (name, label), position in zip(pairs, positions, strict=True):
        if position < 0:
            raise InputError(f"{option} names {axis} {show(name)}, which is not in the data.")
        if label not in range(n_clusters):
            raise InputError(
                f"{option} puts {axis} {show(name)} in cluster {show(label)}. "
                f"Number the clusters from 0 to {n_clusters - 1}."
            )
        if known[position] not in (-1, label):
            raise InputError(f"{option} gives {axis} {show(name)} two labels. Keep one.")
        known[position] = label
    return known
