"""The latent block model."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import EVERYTHING, PARTITION
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.climbing import DRAWS_PER_RESTART, Climbing
from coclust_ppl._run.generic import GenericMcmc, GenericSvi
from coclust_ppl._run.methods import Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import NUMBERS_KEPT
from coclust_ppl._run.searching import Searching, grid_search
from coclust_ppl._run.target import Declaration, Target, grid_declaration
from coclust_ppl._zoo import sweeps
from coclust_ppl._zoo.base import check_concentration
from coclust_ppl._zoo.partitioned import (
    Partitioned,
    PartitionPrior,
    PartitionSampling,
    check_clusters,
)
from coclust_ppl.families import Family
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.partition_priors import Finite
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.common.starts import BlockModelStart
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.core.statistics import Problem, Sharded
from coclust_ppl.inference.dpcc.cavi import BlockAscent
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs
from coclust_ppl.inference.search.grid import GridObjective
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.structures.grids import Grid
from coclust_ppl.models.errors import InputError, check_count, check_positive

MOST_STEPS, FEWEST_DRAWS = 2000, 16


@dataclass(frozen=True)
class FiniteMixture(PartitionPrior):
    """One on each axis."""

    n_row_clusters: int
    n_col_clusters: int
    concentration: Any

    def __post_init__(self) -> None:
        if self.concentration is None:
            raise InputError("LBM's concentration is not learnt. Give a number, or a pair.")
        vars(self).update(
            n_row_clusters=check_count("n_row_clusters", self.n_row_clusters),
            n_col_clusters=check_count("n_col_clusters", self.n_col_clusters),
            concentration=check_concentration(self.concentration),
        )

    @property
    def finite(self) -> Finite:
        rows, cols = np.full(2, self.concentration).tolist()
        return Finite((self.n_row_clusters, self.n_col_clusters), (rows, cols))

    @property
    def truncation(self) -> int:
        return max(self.n_row_clusters, self.n_col_clusters)

    @property
    def declaration(self) -> Declaration:
        settings = tuple((vars(self) | {"concentration": self.finite.added}).items())
        return grid_declaration(Program(models.lbm, settings, paddable=True), Grid, self.objective)

    def objective(self, dataset: Dataset, effects: EffectEstimates) -> GridObjective:
        rows, cols = map(AxisPrior, self.finite.n_components, self.finite.added)
        return grid_search((rows, cols), dataset, effects)


@dataclass(frozen=True)
class FiniteSampling(PartitionSampling[FiniteMixture]):
    """Collapsed Gibbs sampling, with merge-split moves."""

    warmup: Any = sweeps.WARMUP

    def resolved(self, target: Target, request: Request) -> Self:
        sweeps.require_interpreted(target.dataset.family, "method='cavi'")
        return super().resolved(target, request)

    def kernel(self, target: Target) -> Kernel:
        return CollapsedGibbs(self.prior.finite, sweeps.sweeps_on(target.dataset))

    def starts(self, target: Target, request: Request) -> list[Sites]:
        return self.searched(target, request)

    def entries(self, target: Target) -> Any:
        return target.sharded(list_zeros=True)

    def plan(self, target: Target) -> Plan:
        return sweeps.collapsed_plan(super().plan(target), target.dataset)


@dataclass(frozen=True)
class FiniteAscent(Climbing[FiniteMixture]):
    """Restarts of coordinate ascent. The one with the highest ELBO gives the clustering.

    Parameters
    ----------
    tolerance : float
        A restart stops once its ELBO gains less than this per step and entry.
    """

    tolerance: float = 1e-6

    def resolved(self, target: Target, request: Request) -> Self:
        return replace(self, tolerance=check_positive("tolerance", self.tolerance))

    def prepared(self, target: Target) -> tuple[BlockAscent, Problem]:
        dataset, prior = target.dataset, self.prior.finite
        start = BlockModelStart(search=target.objective, revives=dataset.mostly_zeros)
        kernel = BlockAscent(concentration=prior.added, n_clusters=prior.n_components, start=start)
        shards = dataset.shards(dataset.local("This model"), list_zeros=False, indexed=False)
        return kernel, kernel.prepare(Sharded(shards, target.effects.means), dataset.family)

    def run(self, target: Target, runner: Runner) -> Outcome:
        (kernel, data), dataset = self.prepared(target), target.dataset
        plan = Plan(MOST_STEPS, self.tolerance * dataset.n_stored)
        chains, history = runner.run(kernel, data, plan, self.used())

        # Predicting takes time in proportion to the draws, so larger data keep fewer.
        affordable = NUMBERS_KEPT / max(target.size, dataset.n_observed / 2)
        n = 2 ** int(np.log2(np.clip(affordable, FEWEST_DRAWS, DRAWS_PER_RESTART)))
        keys = jax.random.split(jax.random.key(runner.request.seed), len(chains))
        each = [kernel.sample(k, x.state, data, n) for k, x in zip(keys, chains, strict=True)]
        values = {name: np.concatenate([x[name] for x in each]) for name in target.kept}
        return target.draws(values, best_of(history.final) * n + np.arange(n)), history, None


@dataclass(frozen=True, repr=False)
class LBM(Partitioned):
    """The latent block model: one cluster for each row and for each column, in a grid of set size.

    Parameters
    ----------
    n_row_clusters, n_col_clusters : int
        The numbers of row clusters and of column clusters, of which some may stay empty. Where
        columns differ in type, the latter is for each type.
    family : str or Family
        As for :class:`BCC`.
    concentration : float or pair of floats
        The Dirichlet priors' count for each cluster; a pair is for rows and columns. Larger values
        favour clusters of equal size.

    Notes
    -----
    ``fit`` uses ``"gibbs"`` up to 50,000 observed cells, or fewer for a costly family or a nearly
    empty matrix, and otherwise ``"cavi"``.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> data = cc.datasets.planted_blocks()
    >>> fit = cc.LBM(4, 5).fit(data, progress=False)
    >>> cc.metrics.cluster_accuracy(data.truth["row_labels"], fit.row_labels)
    1.0
    """

    n_row_clusters: int
    n_col_clusters: int
    family: str | Family = "auto"
    _: KW_ONLY
    concentration: float | tuple[float, float] = 1.0

    _abilities: ClassVar[tuple[str, ...]] = *EVERYTHING, PARTITION
    _methods: ClassVar[Mapping[str, Method]] = {
        "gibbs": FiniteSampling(),
        "greedy": Searching(),
        "cavi": FiniteAscent(),
        "svi": GenericSvi(),
        "mcmc": GenericMcmc(),
    }

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.lbm

    @property
    def _prior(self) -> FiniteMixture:
        return FiniteMixture(self.n_row_clusters, self.n_col_clusters, self.concentration)

    @property
    def _n_clusters(self) -> tuple[int, int]:
        return self.n_row_clusters, self.n_col_clusters

    def _declared_for(self, shape: tuple[int, int]) -> Declaration:
        return FiniteMixture(*map(max, shape, self._n_clusters), self.concentration).declaration  # type: ignore[call-arg]

    def _samplers(self, dataset: Dataset, trials: int) -> list[tuple[float, dict[str, Any]]]:
        return [(sweeps.collapsed_work(dataset, trials), {})]

    def _check(self, dataset: Dataset) -> None:
        check_clusters(self._n_clusters, dataset)

    def _default_method(self, dataset: Dataset) -> str:
        return "gibbs" if sweeps.suits_collapsed(dataset) else "cavi"
