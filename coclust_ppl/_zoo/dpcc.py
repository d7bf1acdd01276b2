"""Dirichlet-process co-clustering."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import COUNTS, TYPES, UNITS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.methods import Method
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import doubling
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import CapacityWarning
from coclust_ppl._zoo.base import Concern, check_concentration, pair_of
from coclust_ppl._zoo.nonparametric import (
    FULL,
    Nonparametric,
    PartitionPrior,
    PartitionSampling,
    uninterpreted,
)
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs
from coclust_ppl.inference.dpcc.gibbs import DpGibbs
from coclust_ppl.inference.structures.base import AXES, Values
from coclust_ppl.inference.structures.grids import TruncatedGrid
from coclust_ppl.models.errors import InputError, check_choice, check_count

SCRAMBLED = 0.7
FEW_ITEMS = 1000
# The collapsed sampler is the default up to this many observed cells.
MOST_COLLAPSED = 50_000
# Cells times sweeps that its chain may take. A sweep also costs as much as this many cells.
MOST_CELL_SWEEPS, OVERHEAD = 7e8, 3000
PLAIN_COST = 2.5
# The levels through which each sampler's truncation grows. A blocked sweep's cost follows it.
LEVELS = {"collapsed": (64, 96, 128, 192, 256, 384), "blocked": (64, 128)}


@dataclass(frozen=True)
class DirichletProcess(PartitionPrior):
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
        dims: dict[str, tuple[str, ...]] = {
            f"{axis}_weights": (f"{axis}_cluster",) for axis in AXES
        }
        dims |= {"probabilities": ("row_cluster", "col_cluster", "level")}
        settings = ("max_clusters", self.truncation), ("concentration", pair_of(self.concentration))
        program = Program(models.dpcc, settings, paddable=True)
        return Declaration(program, ("row_labels", "col_labels"), dims, TruncatedGrid)

    @property
    def kernel_fields(self) -> dict[str, Any]:
        """Those of a ``DirichletKernel``."""
        fixed = pair_of(self.concentration)
        return {
            "truncation": self.truncation,
            "learn": fixed is None,
            "concentration": fixed or (1.0, 1.0),
        }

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
        fewer for a costly family.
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
            warmup=(32 if collapsed else 256) if self.warmup is None else self.warmup,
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
        data, priors = target.dataset, self.kernel_fields(target)
        if (self.sampler or self._sampler(data)) == "collapsed":
            return CollapsedGibbs(sweeps=sweeps_for(_cells(data)), **priors)
        # A split or merge costs about as much as a sweep, which matters only on large data.
        period = 1 if sum(data.shape) <= FEW_ITEMS else 8
        return DpGibbs(
            period=period, scrambled=SCRAMBLED, first=24 if self.prior.grows else None, **priors
        )

    def entries(self, target: Target) -> Any:
        return target.sharded(list_zeros=self.sampler == "collapsed")

    def plan(self, target: Target) -> Plan:
        plan = super().plan(target)
        data, crowding = target.dataset, self.prior.truncation / 32 if self.prior.grows else 1
        affordable = plan.steps / crowding
        if self.sampler == "collapsed":
            cells = (data.n_observed + OVERHEAD) * (sweeps := sweeps_for(_cells(data)))
            # Half the usual draws may be enough when each is many sweeps from the last.
            plan = replace(plan, first_check=plan.first_check // (2 if sweeps >= 4 else 1))
            affordable = MOST_CELL_SWEEPS / (cells * crowding * _cost(data))
        elif data.schema.types is not None or data.family._by_quadrature:
            affordable /= data.family.n_statistics / 2
        return replace(plan, steps=doubling(affordable, plan.steps))

    def grown(self) -> Self:
        return self.under(replace(self.prior, max_clusters=self._next_level))

    def used(self) -> dict[str, Any]:
        return super().used() | {"truncation": self.prior.truncation}

    def kernel_fields(self, target: Target) -> dict[str, Any]:
        """The prior's, and the number of clusters from which the truncation should grow."""
        level = self.prior.truncation
        grows = self.prior.grows and self._next_level and level < max(target.dataset.shape)
        return self.prior.kernel_fields | {"limit": math.ceil(FULL * level) if grows else None}

    @property
    def _next_level(self) -> int | None:
        return next((x for x in LEVELS[self.sampler] if x > self.prior.truncation), None)

    def _sampler(self, data: Dataset) -> str:
        if self.sampler is not None:
            check_choice("sampler", self.sampler, ["collapsed", "blocked"])
        if self.sampler == "blocked" or (self.sampler is None and _cells(data) > MOST_COLLAPSED):
            return "blocked"
        if (operation := uninterpreted(data.family)) and self.sampler:
            raise InputError(
                f"The collapsed sampler cannot evaluate {operation!r} in "
                f"{type(data.family).__name__}.log_marginal. Use sampler='blocked'."
            )
        return "blocked" if operation else "collapsed"


def sweeps_for(n_cells: int) -> int:
    """In a step: enough to outweigh the cost of keeping and checking a draw."""
    return int(np.clip(80_000 // n_cells, 1, 12))


def _cost(data: Dataset) -> float:
    """About that of a cell's marginal likelihood, against a look-up in a table."""
    costs = [5 * x.n_statistics if x._by_quadrature else PLAIN_COST for x in data.family._parts]
    if data.schema.types is None:
        return 1.0 if data.family.n_levels else costs[0]
    # Each type has few columns, so few of them share a block.
    return 3 * np.array(costs)[data.schema.types].mean()


def _cells(data: Dataset) -> int:
    """The number of plain cells that take as long to sweep."""
    return int(data.n_observed * max(_cost(data) / PLAIN_COST, 1))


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
        Truncation level of each axis's Dirichlet process. By default it grows as needed.
        A fit that nearly reaches it warns.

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

    _abilities: ClassVar[tuple[str, ...]] = UNITS, COUNTS, TYPES
    _methods: ClassVar[Mapping[str, Method]] = {"gibbs": DirichletSampling(), "mcmc": GenericMcmc()}

    @property
    def _prior(self) -> DirichletProcess:
        return DirichletProcess(self.concentration, self.max_clusters)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.dpcc
