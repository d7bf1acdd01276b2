"""The stochastic block model."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import COUNTS, POISSON, reason_for
from coclust_ppl._data.dataset import Dataset, Surveyed
from coclust_ppl._data.evidence import TRIAL_CLUSTERS, Choice, Trials
from coclust_ppl._data.extend import Extension
from coclust_ppl._data.features import Tables
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.networks import as_linked, as_network
from coclust_ppl._data.parts import LocalParts, Parts, as_parts
from coclust_ppl._data.sample import Sample
from coclust_ppl._data.settings import check_family
from coclust_ppl._data.simulation import Simulation, check_shape
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import GenericMcmc, GenericSvi
from coclust_ppl._run.methods import Method
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import doubling
from coclust_ppl._run.searching import Searching, statistics_of, within_memory
from coclust_ppl._run.target import Declaration, Target, grid_declaration
from coclust_ppl._zoo import sweeps
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl._zoo.one_partition import RowPartition, SearchedSampling, with_clusters
from coclust_ppl._zoo.partitioned import placed
from coclust_ppl.families import Family, Poisson
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.sbm.gibbs import NetworkGibbs
from coclust_ppl.inference.sbm.search import Form, NetworkObjective
from coclust_ppl.inference.search.cells import Cells
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.structures.networks import Directed, Planted, Undirected
from coclust_ppl.models.errors import InputError

# Blocks that a chain may evaluate, when it stops by itself; and in a step, on a small network.
MOST_WORK, STEP_WORK = 1.5e9, 2e5
# Forms and families are tried on the nodes that hold about this many links.
MOST_TRIED = 200_000


@dataclass(frozen=True)
class NetworkSampling(SearchedSampling):
    """Collapsed Gibbs sampling, with merge-split moves."""

    def resolved(self, target: Target, request: Request) -> Self:
        sweeps.require_interpreted(target.dataset.family, "method='greedy'")
        return super().resolved(target, request)

    def kernel(self, target: Target) -> Kernel:
        settings = dict(target.declaration.program.settings)
        form, n = Form(settings["directed"], settings["planted"]), STEP_WORK // self._work(target)
        return NetworkGibbs(self.partition, form, int(np.clip(n, 1, 8)))

    def entries(self, target: Target) -> Any:
        data = target.dataset
        # The sampler takes absent zeros only if their statistics are linear in the effect.
        linear = data.family.effects is None or type(data.family) is Poisson
        return statistics_of(data, target.effects) if linear else target.entries()

    def plan(self, target: Target) -> Plan:
        return Plan(doubling(MOST_WORK / self._work(target), 4096), warmup=self.warmup)

    def sites_at(self, target: Target, labels: Pair) -> Sites:
        return {"row_labels": labels[0]}

    def _work(self, target: Target) -> float:
        cost = statistics_of(target.dataset, target.effects).family.cost
        return cost * target.dataset.shape[0] * self.partition.most**2 + target.dataset.n_stored


@dataclass(frozen=True, repr=False)
class SBM(Model):
    """The stochastic block model of a network: one cluster for each node.

    ``fit`` takes a NetworkX graph, a sparse matrix, or any matrix with the same names on both
    axes. A pair with no link is a zero, and a NaN is a pair that was not observed. A node's link
    to itself is not modelled.

    Parameters
    ----------
    n_clusters : int, optional
        The most clusters. By default their number is learnt.
    family : str or Family
        The distribution of a link's weight. ``"auto"`` also chooses whether to correct for the
        nodes' degrees, which is ``Poisson(degree_corrected=True)``.
    directed : bool, optional
        Whether a link's direction matters. By default, unless the matrix is symmetric.
    planted : bool, optional
        Whether there are only two blocks, within clusters and between them, as suits plain
        communities. By default the evidence decides.
    max_clusters : int, optional
        The truncation level, where the number of clusters is learnt. By default the search has
        none, and the sampler has room for half as many again as the search finds.

    Examples
    --------
    >>> import numpy as np
    >>> import coclust_ppl as cc
    >>> team = np.arange(60) // 20
    >>> chance = np.where(team[:, None] == team, 0.6, 0.05)
    >>> links = np.triu(np.random.default_rng(0).random((60, 60)) < chance, 1)
    >>> fit = cc.SBM().fit(1 * (links | links.T), progress=False)
    >>> cc.metrics.cluster_accuracy(team, fit.row_labels)
    1.0
    """

    n_clusters: int | None = None
    family: str | Family = "auto"
    _: KW_ONLY
    directed: bool | None = None
    planted: bool | None = None
    max_clusters: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = POISSON, COUNTS
    _methods: ClassVar[Mapping[str, Method]] = {
        "greedy": Searching(),
        "gibbs": NetworkSampling(),
        "svi": GenericSvi(),
        "mcmc": GenericMcmc(),
    }

    def __post_init__(self) -> None:
        partition = RowPartition.checked("n_clusters", self.n_clusters, self.max_clusters)
        vars(self).update(partition._asdict(), family=check_family(self.family))
        for name in ("directed", "planted"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_ | None):
                raise InputError(f"{name} must be True, False or None; got {flag!r}.")
            vars(self)[name] = flag if flag is None else bool(flag)
        if isinstance(family := self.family, Family) and (
            family.shared()
            or family.effects not in (None, "scale")
            or getattr(family, "standardize", False)
        ):
            raise InputError("SBM takes one family for all links, with no shared parameters.")

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.sbm

    def simulate(self, shape: tuple[int, int], seed: int = 0) -> Simulation:
        """Draw a network from the NumPyro model. Its ``truth`` holds the latent values.

        Parameters
        ----------
        shape : (int, int)
            The number of nodes, twice.
        seed : int
            The random seed.

        Returns
        -------
        Matrix
            With ``truth``, a dict of arrays by site name. Its diagonal is missing.
        """
        if len(set(shape := check_shape(shape, 400))) > 1:
            raise InputError(f"A network's shape is square; got {shape}.")
        drawn = super().simulate(shape, seed)
        x = drawn._values.reshape(shape)
        x = x.copy() if self.directed else np.triu(x) + np.triu(x).T
        np.fill_diagonal(x, np.nan)
        return Simulation._of(x, drawn.truth)

    @property
    def _family(self) -> str | Family:
        return self.family

    @property
    def _prior(self) -> RowPartition:
        return RowPartition(self.n_clusters, self.max_clusters)

    @property
    def _form(self) -> Form:
        return Form(bool(self.directed), bool(self.planted))

    @property
    def _declaration(self) -> Declaration:
        settings = *self._prior.settings, *self._form._asdict().items()
        structure = Planted if self.planted else Directed if self.directed else Undirected
        declared = grid_declaration(Program(models.sbm, settings), structure, self._objective)
        return declared._replace(dims=declared.dims | {"col_labels": ("col",)})

    def _objective(self, dataset: Dataset, effects: EffectEstimates) -> NetworkObjective:
        prior = within_memory(self._prior.searched, dataset)
        return NetworkObjective(statistics_of(dataset, effects), prior, self._form)

    def _declared_for(self, shape: tuple[int, int]) -> Declaration:
        return with_clusters(self._declaration, max(shape[0], self.n_clusters or 2))

    def _parts(self, data: Any, client: Any) -> Parts:
        return as_parts(as_network(as_linked(data), self.directed), client)

    def _bound(self, parts: Parts, features: Tables = (None, None)) -> tuple[Self, Dataset]:
        assert isinstance(parts, LocalParts)
        directed = not parts.matrix._is_symmetric if self.directed is None else self.directed
        surveyed = Surveyed.of(parts, False, self._abilities)
        chooser, found = surveyed.chooser, {}
        choices = chooser.candidates() if self.family == "auto" else [chooser.named(self.family)]
        if (
            self.family == "auto"
            and choices[0].family._kind == "binary"
            and chooser.categories is None
        ):
            choices += [chooser.named(Poisson(degree_corrected=True))] * (
                choices[0].family._origin == 0 and chooser.profile.highest == 1
            )
        # Values outside a family's support are refused before it is tried.
        surveyed.under(choices[0])
        sample, prior = _some_nodes(parts.matrix), AxisPrior(self.n_clusters or 4 * TRIAL_CLUSTERS)
        for planted in (False, True) if self.planted is None else (self.planted,):
            objective = functools.partial(
                NetworkObjective, prior=prior, form=Form(directed, planted)
            )
            trials = Trials(sample, chooser.profile, None, objective, 1 if directed else 0.5)
            found[planted] = trials.ranked(choices)
        planted = max(found, key=lambda x: found[x][0].evidence)
        best: Choice = found[planted][0]
        best = best._replace(reason=reason_for(found[planted]) * (self.family == "auto"))
        model = replace(self, directed=directed, planted=planted)
        return model, model._with_features(surveyed.under(best), features)

    def _with_features(self, dataset: Dataset, tables: Tables) -> Dataset:
        self._refuse_features(tables)
        return dataset.with_pairs("ordered" if self.directed else "unordered")

    def _shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        return (max(shape),) * 2

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        return placed(fit, extension)

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        form = (
            "one rate within clusters and one between" if self.planted else "a rate for each block"
        )
        return [("network", f"{'' if self.directed else 'un'}directed; {form}")]

    def _concerns(self, fit: Fit) -> list[Concern]:
        return self._prior.concerns(fit)


def _some_nodes(matrix: Matrix) -> Sample:
    zero = 0.0 if matrix.absent == "zero" else None
    cells, n = (
        Cells(matrix._rows, matrix._cols, matrix._values, matrix.shape, zero),
        matrix.shape[0],
    )
    size = min(int(n * np.sqrt(MOST_TRIED / max(len(cells.values), 1))), n)
    at = np.sort(np.argsort(cells.ranks[0])[np.random.default_rng(0).permutation(n)[:size]])
    return Sample(cells.only(at, at).without_diagonal(), [at, at])
