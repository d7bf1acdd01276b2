"""Dirichlet-process co-clustering."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import EVERYTHING, PARTITION
from coclust_ppl._data.columns import is_table
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import WITH_SPARE_CLUSTERS
from coclust_ppl._run.methods import Method
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import doubling
from coclust_ppl._run.searching import Searching, first_labels, grid_search
from coclust_ppl._run.target import Declaration, Target, grid_declaration
from coclust_ppl._util import CapacityWarning
from coclust_ppl._zoo import sweeps
from coclust_ppl._zoo.base import Concern, check_concentration, pair_of
from coclust_ppl._zoo.partitioned import (
    FULL,
    Nonparametric,
    PartitionSampling,
    TruncatedPrior,
)
from coclust_ppl._zoo.profile import ProfileCC
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.partition_priors import Restaurant
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.common.starts import SURE
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs
from coclust_ppl.inference.dpcc.gibbs import DpGibbs
from coclust_ppl.inference.search.grid import GridObjective
from coclust_ppl.inference.search.prior import UNLIMITED, AxisPrior
from coclust_ppl.inference.structures.base import AXES, Values
from coclust_ppl.inference.structures.grids import TruncatedGrid
from coclust_ppl.models._profile import LARGEST_GROUP
from coclust_ppl.models.errors import check_choice, check_count

SCRAMBLED = 0.7
FEW_ITEMS = 1000
# The levels through which each sampler's truncation grows. A blocked sweep's cost follows it.
LEVELS = {"collapsed": (64, 96, 128, 192, 256, 384), "blocked": (64, 128, 256)}


@dataclass(frozen=True)
class DirichletProcess(TruncatedPrior):
    """One on each axis. If it ``grows``, a run that fills ``max_clusters`` raises it."""

    concentration: Any = None
    max_clusters: int | None = None
    grows: bool = False

    def __post_init__(self) -> None:
        vars(self).update(concentration=check_concentration(self.concentration))
        if self.max_clusters is not None:
            vars(self).update(max_clusters=check_count("max_clusters", self.max_clusters, least=2))

    @property
    def truncation(self) -> int:
        # Five times the concentration leaves under 1% of the stick.
        needed = 16 * math.ceil(5 * np.max(self.concentration or 1.0) / 16)
        return self.max_clusters or int(np.clip(needed, 32, 256))

    @property
    def declaration(self) -> Declaration:
        settings = ("max_clusters", self.truncation), ("concentration", pair_of(self.concentration))
        return grid_declaration(
            Program(models.dpcc, settings, paddable=True), TruncatedGrid, self.objective
        )

    def objective(self, dataset: Dataset, effects: EffectEstimates) -> GridObjective:
        rows, cols = pair_of(self.concentration) or (None, None)
        most = self.max_clusters or UNLIMITED
        return grid_search(
            (AxisPrior(most, alpha=rows), AxisPrior(most, alpha=cols)), dataset, effects
        )

    def restaurant(self, limit: int | None = None) -> Restaurant:
        """As kernels take it."""
        fixed = pair_of(self.concentration)
        return Restaurant(self.truncation, fixed is None, fixed or (1.0, 1.0), limit)

    def concerns(self, draws: Values, shape: tuple[int, int]) -> list[Concern]:
        truncation = draws["row_weights"].shape[1]
        for axis, size, fixed in zip(
            AXES, shape, np.full(2, self.concentration or 1.0), strict=True
        ):
            labels = [x for name, x in draws.items() if name.startswith(f"{axis}_labels")]
            used = 1 + (np.diff(np.sort(labels)) > 0).sum(-1).max()
            alpha = np.mean(draws.get(f"{axis}_concentration", fixed))
            # Where each item can have its own cluster, only the stick-breaking is cut short.
            full = used >= FULL * truncation and truncation < size
            if full or (alpha / (1 + alpha)) ** (truncation - 1) > 0.05:
                text = (
                    f"max_clusters={truncation} may cap the posterior: up to {used} {axis} "
                    f"clusters are in use, with concentration {alpha:.2g}. Raise it."
                )
                return [(text, CapacityWarning)]
        return []


@dataclass(frozen=True)
class DirichletSampling(PartitionSampling[DirichletProcess]):
    """Gibbs sampling under Dirichlet processes. A run that outgrows its truncation starts again.

    Parameters
    ----------
    warmup : int, optional
        Steps to take and discard first. By default 32 for the collapsed sampler, and otherwise 256.
    sampler : {"collapsed", "blocked"}, optional
        How the entries are clustered: one row at a time with merge-split moves, which mixes far
        better, or all rows at once. By default collapsed, up to 50,000 observed cells, or
        fewer for a costly family or a nearly empty matrix.
    """

    warmup: Any = None
    sampler: Any = None

    def resolved(self, target: Target, request: Request) -> Self:
        sampler = request.settled("sampler", self._sampler(target.dataset))
        prior, collapsed = self.prior, sampler == "collapsed"
        level = request.settled("truncation", None) or prior.truncation
        self = replace(
            self.under(replace(prior, max_clusters=level, grows=prior.max_clusters is None)),
            sampler=sampler,
            warmup=(sweeps.WARMUP if collapsed else 256) if self.warmup is None else self.warmup,
        )
        return super().resolved(target, request)

    def alone(self, target: Target) -> Self:
        fixed = self.under(replace(self.prior, max_clusters=self.prior.truncation))
        return super(DirichletSampling, fixed).alone(target)

    def first_temperature(self, dataset: Dataset) -> float:
        if self.sampler == "collapsed":
            return 1.0
        # On large data splits seldom succeed, so what a high temperature merges stays merged.
        return 1.25 if sum(dataset.shape) <= FEW_ITEMS else 0.6

    def kernel(self, target: Target) -> Kernel:
        data, prior = target.dataset, self.restaurant(target)
        if (self.sampler or self._sampler(data)) == "collapsed":
            return CollapsedGibbs(prior, sweeps.sweeps_on(data))
        # A split or merge costs about as much as a sweep, which matters only on large data.
        period = 1 if sum(data.shape) <= FEW_ITEMS else 8
        return DpGibbs(prior, period, SCRAMBLED, 24 if self.prior.grows else None)

    def starts(self, target: Target, request: Request) -> list[Sites] | None:
        """Where clusters are not clear-cut, the blocked sampler's own starts predict better."""
        if self.sampler == "blocked" and not request.starts:
            labels = first_labels(target, replace(request, chains=1))[0]
            memberships = (target.objective.memberships(labels, axis) for axis in (0, 1))
            if min(x.max(1).mean() for x in memberships) < SURE:
                return None
        return self.searched(target, request)

    def entries(self, target: Target) -> Any:
        return target.sharded(list_zeros=self.sampler == "collapsed")

    def plan(self, target: Target) -> Plan:
        plan = super().plan(target)
        data, crowding = target.dataset, self.prior.truncation / 32 if self.prior.grows else 1
        if self.sampler == "collapsed":
            return sweeps.collapsed_plan(plan, data, crowding)
        affordable = plan.steps / crowding
        if data.schema.types is not None or data.family._by_quadrature:
            affordable /= data.family.n_statistics / 2
        return replace(plan, steps=doubling(affordable, plan.steps))

    def should_grow(self, samples: Any) -> bool:
        may = self.prior.grows and self._next_level
        return bool(may and self.prior.concerns(samples.draws.values, samples.data.shape))

    def grown(self) -> Self:
        return self.under(replace(self.prior, max_clusters=self._next_level))

    def used(self) -> dict[str, Any]:
        return super().used() | {"truncation": self.prior.truncation}

    def restaurant(self, target: Target) -> Restaurant:
        """The prior, with the number of clusters from which the truncation should grow."""
        level = self.prior.truncation
        grows = self.prior.grows and self._next_level and level < max(target.dataset.shape)
        return self.prior.restaurant(math.ceil(FULL * level) if grows else None)

    @property
    def _next_level(self) -> int | None:
        return next((x for x in LEVELS[self.sampler] if x > self.prior.truncation), None)

    def _sampler(self, data: Dataset) -> str:
        if self.sampler is None:
            return "collapsed" if sweeps.suits_collapsed(data) else "blocked"
        if check_choice("sampler", self.sampler, ["collapsed", "blocked"]) == "collapsed":
            sweeps.require_interpreted(data.family, "sampler='blocked'")
        return self.sampler


@dataclass(frozen=True, repr=False)
class DPCC(Nonparametric):
    """Dirichlet-process co-clustering: a grid whose numbers of clusters are learnt.

    Parameters
    ----------
    family : str or Family
        As for :class:`BCC`.
    concentration : float or pair of floats, optional
        The processes' parameter, held fixed; a pair is for rows and columns. Larger values favour
        more clusters. By default it is learnt.
    max_clusters : int, optional
        Truncation level of each axis's Dirichlet process. By default it grows as needed, and
        the greedy search has none. A fit that nearly reaches it warns.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> fit = cc.DPCC().fit(cc.datasets.planted_blocks(), progress=False)
    >>> fit.block_params["mean"].shape
    (4, 5)
    """

    concentration: float | tuple[float, float] | None = None
    _: KW_ONLY
    max_clusters: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = *EVERYTHING, PARTITION
    _methods: ClassVar[Mapping[str, Method]] = {
        "gibbs": DirichletSampling(),
        "greedy": Searching(),
        "mcmc": WITH_SPARE_CLUSTERS,
    }

    @property
    def _prior(self) -> DirichletProcess:
        return DirichletProcess(self.concentration, self.max_clusters)

    def _declared_for(self, shape: tuple[int, int]) -> Declaration:
        return replace(self._prior, max_clusters=max(*shape, 2)).declaration

    def _samplers(self, dataset: Dataset, trials: int) -> list[tuple[float, dict[str, Any]]]:
        return [
            (sweeps.collapsed_work(dataset, trials), {"sampler": "collapsed"}),
            (dataset.n_stored + trials, {"sampler": "blocked"}),
        ]

    def _for_imputing(self, fit: Fit) -> tuple[Fit | None, Draws]:
        """ProfileCC's, where ``cocluster`` chose a grid for a table that one group can hold.

        The grid may win by leaving out weak correlations, which an analysis is there to find.
        """
        data, chosen = fit._data, fit.method == "greedy" and fit._history.reason
        if not (chosen and is_table(data.matrix) and data.shape[1] <= LARGEST_GROUP):
            return super()._for_imputing(fit)
        parts = data.local("impute")
        model, dataset = ProfileCC()._bound(parts)
        request = Request("greedy", fit._history.seed, 1, None, {})
        other = model._answer(dataset, Runner(request, parts))
        return other, other._imputer[1]

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.dpcc
