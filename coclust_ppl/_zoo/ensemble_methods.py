"""The methods of DPCCE and MPCCE: a sampler of the base labels, and one more that predicts."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from coclust_ppl import models
from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.methods import described_fields
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import Experiment, Sampling
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._zoo.dpcc import DirichletProcess, DirichletSampling
from coclust_ppl._zoo.mpcc import MOST_CELLS, MondrianSampling
from coclust_ppl._zoo.partitioned import PartitionPrior
from coclust_ppl._zoo.sweeps import sweeps_for
from coclust_ppl.inference.common.partitions import Predicting, WithBases
from coclust_ppl.inference.common.program import Program, probe
from coclust_ppl.inference.common.refining import Refining, predicting
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.plan import FIRST_CHECK, Plan
from coclust_ppl.inference.dpcc.collapsed import CollapsedGibbs, Consensus
from coclust_ppl.inference.structures.base import AXES, Values
from coclust_ppl.models._ensembles import Base, Bases
from coclust_ppl.models.errors import check_choice

# Steps of the consensus before the chain on the entries starts from it, and that one's sweeps.
CONSENSUS_STEPS, REFINING_STEPS = 16, 128
# By the base model's function: the ensemble's, and that of its draws.
ON_BASES: dict[Any, Any] = {models.dpcc: models.dpcce, models.mpcc: models.mpcce}
PREDICTING = {function: functools.partial(predicting, function) for function in ON_BASES}


def consensus_program(prior: PartitionPrior) -> Program:
    """The ensemble's own function, which observes the bases."""
    base = prior.declaration.program
    return Program(ON_BASES[base.function], base.settings, False, observes="bases")


def declaration_of(prior: PartitionPrior, **settings: Any) -> Declaration:
    """That of an ensemble's draws, which are the base model's."""
    base = prior.declaration.program
    function, every = PREDICTING[base.function], (*base.settings, *settings.items())
    return prior.declaration._replace(program=replace(base, function=function, settings=every))


def blank_bases(shape: tuple[int, int], n_bases: int, by_blocks: bool = False) -> Bases:
    """With their labels yet to be drawn."""
    return Bases((Base(None, None, None, (4, 4, 8 * by_blocks)),) * n_bases, jnp.ones(3), shape)


@dataclass(frozen=True)
class OnBases(Sampling[PartitionPrior]):
    """A sampler that observes base co-clusterings. The entries then give its blocks their values.

    Parameters
    ----------
    bases : list, optional
        Fits, ``(row_labels, col_labels)`` pairs, or fitted scikit-learn biclusterers. By default,
        five runs of the base model.
    predictive : {"refined", "paper"}
        Predict from a chain of the base model that starts at the consensus and then sees the
        values, or from the consensus blocks themselves, which predict worse than the bases.
    """

    bases: Any = None
    predictive: str = "refined"
    # The method that has the other options and the plan, and the base model's own sampler.
    _consensus: Any = None
    _refining: Any = None

    _burn_in: ClassVar[int] = CONSENSUS_STEPS

    @abstractmethod
    def consensus_kernel(self, target: Target) -> Kernel:
        """The sampler of the base labels."""

    def under(self, prior: PartitionPrior) -> Self:
        parts = {name: getattr(self, name).under(prior) for name in ("_consensus", "_refining")}
        return replace(super().under(prior), **parts)

    def options(self) -> dict[str, tuple[Any, str]]:
        return described_fields(self) | self._consensus.options()

    def used(self) -> dict[str, Any]:
        return super().used() | self._consensus.used()

    def resolved(self, target: Target, request: Request) -> Self:
        predictive = request.settled("predictive", self.predictive)
        consensus = self._consensus.resolved(target, request)
        return replace(
            self.under(consensus.prior),
            **{name: getattr(consensus, name) for name in ("warmup", "max_rhat", "min_ess")},
            predictive=check_choice("predictive", predictive, ["refined", "paper"]),
            _consensus=consensus,
        )

    def plan(self, target: Target) -> Plan:
        return self._consensus.plan(target)

    def declaration(self, target: Target) -> Declaration:
        return declaration_of(self.prior, refined=self.predictive == "refined")

    def kernel(self, target: Target) -> Kernel:
        consensus = Predicting(self.consensus_kernel(target))
        if self.predictive == "paper":
            return consensus
        refined = (method := self._refiner(target)).kernel(target)
        if isinstance(refined, CollapsedGibbs) and refined.sweeps > 4:
            return Refining(consensus, refined, 0, (), restarts=refined.sweeps / REFINING_STEPS)
        cooling = np.geomspace(method.first_temperature(target.dataset), 1, REFINING_STEPS)
        return Refining(consensus, refined, self._burn_in, tuple(cooling))

    def entries(self, target: Target) -> Any:
        return WithBases(self._refiner(target).entries(target), self.bases)

    def experiment(self, target: Target) -> Experiment:
        """For DPCCE. The label probabilities are integrated out, so agreement measures the fit."""
        blank = blank_bases(target.dataset.shape, 2)

        def observing(sites: dict[str, Any]) -> Bases:
            each = [
                replace(base, rows=sites[f"base{m}_row"], cols=sites[f"base{m}_col"])
                for m, base in enumerate(blank.each)
            ]
            return replace(blank, each=tuple(each))

        def fit(sites: Values) -> dict[str, Any]:
            def agreement(z: Any, y: Any) -> Any:
                return jnp.mean((z == z[:, None]) == (y == y[:, None]), dtype=float)

            return {
                f"{axis}_labels: agreement with a base": agreement(
                    sites[f"{axis}_labels"], sites[f"base0_{axis}"]
                )
                for axis in AXES
            }

        kernel = replace(self, bases=blank).consensus_kernel(target)
        return Experiment(kernel, consensus_program(self.prior), blank, None, observing, fit)

    def _refiner(self, target: Target) -> Any:
        """The base model's sampler, with its defaults."""
        return self._refining.alone(target)

    def _with(self, options: dict[str, Any]) -> Self:
        own = {name: x for name, x in options.items() if name in ("bases", "predictive")}
        rest = {name: x for name, x in options.items() if name not in own}
        return replace(self, **own, _consensus=self._consensus._with(rest))


@dataclass(frozen=True)
class DirichletConsensus(OnBases):
    """DPCCE's own sampler. The consensus is always collapsed; ``sampler`` serves predictions."""

    _consensus: Any = DirichletSampling(temperature=1.0)
    _refining: Any = DirichletSampling()

    def consensus_kernel(self, target: Target) -> Kernel:
        sweeps = sweeps_for(50 * sum(target.dataset.shape))
        return Consensus(self._consensus.restaurant(target), sweeps)

    def alone(self, target: Target) -> Self:
        return super(DirichletConsensus, self.under(self._refining.alone(target).prior)).alone(
            target
        )

    def grown(self) -> Self:
        return self.under(self._consensus.grown().prior)

    def _refiner(self, target: Target) -> Any:
        return replace(self._refining, sampler=self._consensus.sampler)


@dataclass(frozen=True)
class MondrianConsensus(OnBases):
    """MPCCE's own sampler. Its blocks cost too much to be found one slice at a time."""

    _consensus: Any = MondrianSampling()
    _refining: Any = MondrianSampling()

    def consensus_kernel(self, target: Target) -> Kernel:
        grid, prior = Consensus(DirichletProcess().restaurant()), self._consensus.prior
        if all(base.n_labels[2] for base in self.bases.each):
            # A Mondrian base is nearly a start as it is, and chains that differ predict better.
            grid = replace(grid, burn_in=4)
        small = math.prod(self.bases.shape) <= MOST_CELLS
        return prior.collapsed(2, prior.jumps(grid)) if small else prior.jumps(grid)

    def plan(self, target: Target) -> Plan:
        return replace(super().plan(target), steps=FIRST_CHECK)


@dataclass(frozen=True)
class EnsembleMcmc(OnBases):
    """Generic MCMC on an ensemble's NumPyro function."""

    _consensus: Any = GenericMcmc()

    # NUTS counts its steps, to adapt over the warm-up.
    _burn_in: ClassVar[int] = 0

    def resolved(self, target: Target, request: Request) -> Self:
        return super(EnsembleMcmc, self._observing()).resolved(target, request)

    def consensus_kernel(self, target: Target) -> Kernel:
        return self._observing()._consensus.kernel(target)

    def _observing(self) -> Self:
        program = consensus_program(self.prior)
        sampled = program, probe(program, self.bases, None)
        return replace(self, _consensus=replace(self._consensus, _sampled=sampled))
