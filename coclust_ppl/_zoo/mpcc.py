"""Mondrian-process co-clustering."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import COUNTS, PARTITION, POISSON, UNITS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.methods import Method
from coclust_ppl._run.request import Request
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import CapacityWarning
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl._zoo.dpcc import FEW_ITEMS
from coclust_ppl._zoo.partitioned import (
    FULL,
    Nonparametric,
    PartitionSampling,
    TruncatedPrior,
)
from coclust_ppl._zoo.sweeps import uninterpreted
from coclust_ppl.inference.common.partition_priors import Restaurant
from coclust_ppl.inference.common.partitions import Predicting
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.dpcc.gibbs import DpGibbs
from coclust_ppl.inference.mpcc.collapsed import CollapsedJump
from coclust_ppl.inference.mpcc.rjmcmc import ReversibleJump
from coclust_ppl.inference.structures import mondrian
from coclust_ppl.inference.structures.base import Values
from coclust_ppl.models.errors import check_count, check_positive

# The collapsed sampler takes matrices of up to this many cells, observed or not.
MOST_CELLS = 10_000
# A default truncation level begins at most at the first on large data, and grows to the second.
MOST_BLOCKS, MOST_GROWN = 160, 1280


@dataclass(frozen=True)
class MondrianProcess(TruncatedPrior):
    """Its ``budget`` is learnt unless given. If it ``grows``, a run may raise ``max_blocks``."""

    budget: float | None = None
    max_blocks: int | None = None
    grows: bool = False

    def __post_init__(self) -> None:
        if self.budget is not None:
            vars(self).update(budget=check_positive("budget", self.budget))
        if self.max_blocks is not None:
            vars(self).update(max_blocks=check_count("max_blocks", self.max_blocks, least=2))

    @property
    def truncation(self) -> int:
        return self.max_blocks or 64

    @property
    def declaration(self) -> Declaration:
        dims = {"partition": ("block", "axis", "side", "wall"), "probabilities": ("block", "level")}
        program = Program(models.mpcc, (("max_blocks", self.truncation), ("budget", self.budget)))
        return Declaration(program, ("row_position", "col_position"), dims, mondrian.Mondrian)

    def concerns(self, draws: Values, shape: tuple[int, int]) -> list[Concern]:
        used, most = (
            np.count_nonzero(draws["partition"][:, :, 0, 1, 0], 1),
            draws["partition"].shape[1],
        )
        if np.mean(used >= FULL * most) <= 0.01 and used.max() < most:
            return []
        text = f"max_blocks={most} may cap the posterior: {used.max()} were in use. Raise it."
        return [(text, CapacityWarning)]

    def jumps(self, grid: Kernel) -> Kernel:
        """The sampler that starts from a run of ``grid``."""
        return ReversibleJump(self.truncation, self.budget is None, grid, budget=self.budget or 2.0)

    def collapsed(self, sweeps: float, start: Kernel | None = None) -> Kernel:
        """The sampler for small matrices."""
        fields: dict[str, Any] = {"start": start, "budget": self.budget or 2.0}
        return CollapsedJump(self.truncation, self.budget is None, math.ceil(sweeps), **fields)


@dataclass(frozen=True)
class MondrianSampling(PartitionSampling[MondrianProcess]):
    """Reversible jumps. On a small matrix of levels they may converge, so they get more steps."""

    _most_steps: int = 512

    def resolved(self, target: Target, request: Request) -> Self:
        if self.prior.max_blocks is None:
            level = request.settled("truncation", truncation_for(target.dataset))
            self = self.under(replace(self.prior, max_blocks=level, grows=True))
        return super().resolved(target, request)

    def alone(self, target: Target) -> Self:
        fixed = self.under(replace(self.prior, max_blocks=self.prior.truncation))
        return super(MondrianSampling, fixed).alone(target)

    def should_grow(self, samples: Any) -> bool:
        most = MOST_GROWN if _is_small(samples.data) else 2 * MOST_BLOCKS
        may = self.prior.grows and 2 * self.prior.truncation <= most
        return bool(may and self.prior.concerns(samples.draws.values, samples.data.shape))

    def grown(self) -> Self:
        return self.under(replace(self.prior, max_blocks=2 * self.prior.truncation))

    def used(self) -> dict[str, Any]:
        return super().used() | {"truncation": self.prior.truncation}

    def kernel(self, target: Target) -> Kernel:
        family, shape = target.dataset.family, target.dataset.shape
        if _is_small(target.dataset):
            # Enough to outweigh the cost of keeping a draw, and few enough to end within a minute.
            cost = family.n_levels / 2 if family.n_levels else 4
            sweeps = min(math.prod(shape) / 200, 6000 / sum(shape)) / cost
            return Predicting(self.prior.collapsed(sweeps))
        period = 1 if sum(shape) <= FEW_ITEMS else 8
        return Predicting(self.prior.jumps(DpGibbs(Restaurant(32, True), period=period)))

    def plan(self, target: Target) -> Plan:
        plan = super().plan(target)
        hopeful = target.dataset.family.n_levels and _is_small(target.dataset)
        return replace(plan, steps=2 * plan.steps) if hopeful else plan


def truncation_for(dataset: Dataset, most: int = MOST_BLOCKS) -> int:
    """The default ``max_blocks``, which on large data is at ``most``."""
    if _is_small(dataset):
        # Real values tell far more blocks apart than levels do.
        cells = 32 if dataset.family.n_levels else 8
        return int(np.clip(32 * math.ceil(dataset.n_observed / cells / 32), 96, 640))
    # A step's cost grows with the square of the truncation level, and its need with the data.
    return int(np.clip(32 * math.ceil(math.sqrt(dataset.n_stored) / 64), 32, most))


def _is_small(dataset: Dataset) -> bool:
    """Whether the collapsed sampler, which makes many proposals, takes these data."""
    few = math.prod(dataset.shape) <= MOST_CELLS
    return few and not (dataset.family._by_quadrature or uninterpreted(dataset.family))


@dataclass(frozen=True, repr=False)
class MPCC(Nonparametric):
    """Mondrian-process co-clustering: nested rectangles, fine only where the data need them.

    Parameters
    ----------
    family : str or Family
        As for :class:`BCC`.
    budget : float, optional
        The process's rate of cutting, held fixed. By default it is learnt.
    max_blocks : int, optional
        Truncation level: by default it suits the data's size and family, and grows as needed. A
        fit that nearly reaches it warns.
    """

    budget: float | None = None
    _: KW_ONLY
    max_blocks: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = UNITS, POISSON, COUNTS, PARTITION
    _methods: ClassVar[Mapping[str, Method]] = {
        "rjmcmc": MondrianSampling(),
        "mcmc": GenericMcmc(),
    }

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.mpcc

    @property
    def _prior(self) -> MondrianProcess:
        return MondrianProcess(self.budget, self.max_blocks)

    def _tested(self) -> Model:
        # The prior must seldom reach the truncation level.
        return replace(self, max_blocks=self._prior.truncation)
