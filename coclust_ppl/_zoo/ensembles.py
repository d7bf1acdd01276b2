"""The model classes for the consensus of base co-clusterings."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from coclust_ppl import models
from coclust_ppl._data.choice import COUNTS, EVERYTHING, PARTITION, POISSON, UNITS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.parts import as_matrix, as_parts
from coclust_ppl._data.simulation import Simulation, check_shape, forward
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.methods import Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.target import BaseLabels, Declaration, Observations, Target
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.bases import are_equal, from_posterior, from_user, weighted
from coclust_ppl._zoo.dpcc import DPCC, DirichletProcess, DirichletSampling
from coclust_ppl._zoo.ensemble_methods import (
    DirichletConsensus,
    EnsembleMcmc,
    MondrianConsensus,
    blank_bases,
    consensus_program,
    declaration_of,
)
from coclust_ppl._zoo.mpcc import MPCC, MondrianProcess, MondrianSampling, truncation_for
from coclust_ppl._zoo.partitioned import Nonparametric
from coclust_ppl.families import Categorical
from coclust_ppl.inference.common.refining import split_sites
from coclust_ppl.inference.core.adapter import NumPyroKernel
from coclust_ppl.inference.structures.base import REFINED, Values
from coclust_ppl.models._ensembles import LABEL_PRIOR, Base, Bases
from coclust_ppl.models.errors import InputError, check_positive, check_seed

N_BASES, BASE_STEPS = 5, 128
# The truncation level of a Mondrian consensus on large data.
MOST_BLOCKS = 96


@dataclass(frozen=True, repr=False)
class Ensemble(Nonparametric):
    """The consensus rests on the base labels alone. The matrix then gives each block its values,
    so a draw is one of DPCC or MPCC. Predictions come from a chain that starts there.
    """

    # Whether a Mondrian base is observed through its blocks.
    _by_blocks: ClassVar[bool]

    def fit(self, data: Any, *args: Any, bases: Any = None, **kwargs: Any) -> Fit:
        """Fit the consensus of ``bases``.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            The matrix that the base co-clusterings describe.
        *args, **kwargs
            ``method``, ``seed``, ``chains``, ``steps`` and the rest, as for any model's ``fit``.
        bases : list, optional
            Fits, ``(row_labels, col_labels)`` pairs, or fitted scikit-learn biclusterers. Series
            are matched by name, and arrays by position. By default, five runs of the base model.
            They may also be given straight after ``data``.
        """
        if args and isinstance(args[0], list | tuple) and bases is None:
            bases, args = args[0], (None, *args[1:]) if args[1:] else ()
        return super().fit(data, *args, bases=bases, **kwargs)

    def numpyro_kwargs(self, data: Any, bases: Any = None) -> dict[str, Any]:  # type: ignore[override]
        """The arguments with which ``numpyro_model`` is this model, conditioned on ``bases``.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            The matrix that the base co-clusterings describe.
        bases : list, optional
            As for ``fit``.
        """
        model, _, observed = self._observing(data, bases)
        return consensus_program(model._prior).kwargs(jax.tree.map(jnp.asarray, observed), None)

    def numpyro_kernel(self, data: Any, bases: Any = None) -> MCMCKernel:  # type: ignore[override]
        """The hand-derived sampler of the consensus, as a kernel for ``numpyro.infer.MCMC``.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            The matrix that the base co-clusterings describe.
        bases : list, optional
            As for ``fit``.
        """
        model, dataset, observed = self._observing(data, bases)
        kept = Target(model._declaration, dataset).kept
        return NumPyroKernel(*model._sampler(dataset, bases=observed, predictive="paper"), kept)

    def simulate(self, shape: tuple[int, int], seed: int = 0) -> Simulation:
        """Draw five bases. ``truth`` has their labels, and the matrix is the first one's blocks.

        Parameters
        ----------
        shape : (int, int)
            The numbers of rows and columns.
        seed : int
            The random seed.
        """
        bases = blank_bases(check_shape(shape, 40 * N_BASES), N_BASES, self._by_blocks)
        truth = forward(consensus_program(self._prior), bases, None, check_seed(seed))
        if self._by_blocks:
            return Simulation._of(truth["base0_block"], truth)
        return Simulation._of(np.add.outer(4 * truth["base0_row"], truth["base0_col"]), truth)

    def _example_kwargs(self, data: Any) -> dict[str, Any]:
        labels = [np.arange(size) % 2 for size in as_matrix(data).shape]
        return self.numpyro_kwargs(data, [labels, labels])

    @abstractmethod
    def _base_model(self) -> Nonparametric:
        """That of the default bases."""

    @property
    def _declaration(self) -> Declaration:
        return declaration_of(self._prior)

    def _run(self, dataset: Dataset, runner: Runner) -> Outcome:
        request = runner.request
        # A bad option is refused before any base is fitted.
        self._method(request.method, request.options)
        bases = self._bases(request.options.get("bases"), dataset, runner)
        request = replace(request, options=request.options | {"bases": bases})
        return super()._run(dataset, replace(runner, request=request))

    def _observing(self, data: Any, bases: Any) -> tuple[Self, Dataset, Bases]:
        """Outside a fit."""
        model, dataset = self._bound(parts := as_parts(data, None))
        runner = Runner(Request(self.methods[0], 0, 1, None, {}), parts)
        with runner.clock.running():
            return model, dataset, model._bases(bases, dataset, runner)

    def _place(self, place: Callable[[Values], Values], draw: Values) -> Values:
        own, refined = split_sites(draw)
        return place(own) | {
            name + REFINED: x for name, x in (place(refined) if refined else {}).items()
        }

    def _bases(self, given: Any, dataset: Dataset, runner: Runner) -> Bases:
        earlier = runner.request.settled("bases", None)
        if given is None and earlier is not None:
            return earlier
        each = self._runs(dataset, runner) if given is None else from_user(given, dataset)
        bases = weighted(each, dataset.shape, getattr(self, "cell_weight", 1.0))
        if earlier is not None and not are_equal(bases, earlier):
            raise InputError("The checkpoint holds a run with other bases. Give another path.")
        return bases

    def _runs(self, dataset: Dataset, runner: Runner) -> list[Base]:
        model = self._base_model()._sized(dataset)
        request = Request(model.methods[0], runner.request.seed, N_BASES, BASE_STEPS, {})
        draws: Any
        draws, history, _ = model._run(dataset, replace(runner, request=request, checkpoint=None))
        if history.interrupted:
            raise KeyboardInterrupt
        chains = np.arange(len(draws)).reshape(N_BASES, -1)
        if self._by_blocks:
            # One draw has dozens of thin strips by chance, which a chain's likeliest labels do not.
            return [from_posterior(draws.only(at).aligned(len(at) - 1)) for at in chains]
        # Last draws keep a row's uncertainty as disagreement, which likeliest labels would hide.
        return [from_posterior(draws.only(at[-1:])) for at in chains]

    def _observations(self, fit: Fit, dataset: Dataset) -> Observations:
        return BaseLabels(dataset, fit._history.options["bases"], self._by_blocks)


@dataclass(frozen=True, repr=False)
class DPCCE(Ensemble):
    """The Dirichlet-process ensemble (Wang, Laskey, Domeniconi and Jordan, 2011): a grid that is
    the consensus of base co-clusterings.

    Parameters
    ----------
    family, concentration, max_clusters
        As for :class:`DPCC`. ``family`` serves predictions and the default bases.
    """

    concentration: float | tuple[float, float] | None = None
    _: KW_ONLY
    max_clusters: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = *EVERYTHING, PARTITION
    _methods: ClassVar[Mapping[str, Method]] = {
        "gibbs": DirichletConsensus(),
        "mcmc": EnsembleMcmc(_refining=DirichletSampling()),
    }
    _by_blocks: ClassVar[bool] = False

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.dpcce

    @property
    def _prior(self) -> DirichletProcess:
        return DirichletProcess(self.concentration, self.max_clusters)

    def _base_model(self) -> Nonparametric:
        return DPCC(self.family, self.concentration, max_clusters=self.max_clusters)


@dataclass(frozen=True, repr=False)
class MPCCE(Ensemble):
    """The Mondrian ensemble (Wang, Laskey, Domeniconi and Jordan, 2011): nested rectangles that
    are the consensus of base co-clusterings.

    Parameters
    ----------
    family, budget, max_blocks
        As for :class:`MPCC`. ``family`` serves predictions and the default bases, and the
        truncation level is by default at most 96.
    cell_weight : float, optional
        How much one cell's base label counts. The paper's is 1, under which the consensus copies
        every base's errors. By default a row's labels count about a half per block.
    """

    budget: float | None = None
    _: KW_ONLY
    max_blocks: int | None = None
    cell_weight: float | None = None

    _abilities: ClassVar[tuple[str, ...]] = UNITS, POISSON, COUNTS, PARTITION
    _methods: ClassVar[Mapping[str, Method]] = {
        "rjmcmc": MondrianConsensus(),
        "mcmc": EnsembleMcmc(_refining=MondrianSampling()),
    }
    _by_blocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cell_weight is not None:
            vars(self).update(cell_weight=check_positive("cell_weight", self.cell_weight))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.mpcce

    @property
    def _prior(self) -> MondrianProcess:
        return MondrianProcess(self.budget, self.max_blocks)

    def _sized(self, dataset: Dataset) -> Self:
        return replace(self, max_blocks=self.max_blocks or truncation_for(dataset, MOST_BLOCKS))

    def _base_model(self) -> Nonparametric:
        most = self.max_blocks if self._prior.truncation > MOST_BLOCKS else None
        return MPCC(self.family, self.budget, max_blocks=most)

    def _tested(self) -> Model:
        """Labels drawn from the model are not rectangles, as a real base's are. With one base the
        model is MPCC of those labels, and the moves are the same.
        """
        family = Categorical(range(4), concentration=LABEL_PRIOR)
        return MPCC(family, self.budget, max_blocks=self._prior.truncation)
