"""ProfileCC, for tables of different variables."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from coclust_ppl import models
from coclust_ppl._data.choice import TYPES
from coclust_ppl._data.convert import show_some
from coclust_ppl._data.dataset import Dataset, Surveyed
from coclust_ppl._data.extend import Extension
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.simulation import Simulation, check_shape, stock_data
from coclust_ppl._data.variables import plain_variables, typed, variables_of
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import WITH_SPARE_CLUSTERS
from coclust_ppl._run.methods import Method
from coclust_ppl._run.sampling import doubling
from coclust_ppl._run.searching import Searching
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl._zoo.one_partition import RowPartition, SearchedSampling, with_clusters
from coclust_ppl.families import ByColumn
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.numerics import in_double, stack
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.profile.gibbs import ProfileGibbs
from coclust_ppl.inference.profile.groups import Correlations, all_labels
from coclust_ppl.inference.profile.parameters import DIMS
from coclust_ppl.inference.profile.posterior import ProfileDraws
from coclust_ppl.inference.profile.search import ProfileObjective
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.structures.profiles import Profiles
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.variables import Variable, Variables

# The sampler moves columns between groups if there are at most this many to group.
MOST_REGROUPED = 256
# Cells times clusters times sweeps, for a chain that stops by itself and for a short one.
MOST_WORK, SHORT_WORK, SHORT_WARMUP = 1e8, 2e7, 10


@dataclass(frozen=True)
class ProfileSearching(Searching):
    """Each start is kept as the parameters that predict as its posterior does."""

    def posterior(self, target: Target, found: list[Pair], best: int) -> Posterior:
        size = self.prior.n_clusters or max(max(rows.max() + 1 for rows, _ in found), 2)
        return _as_draws(target, [target.objective.sites(x, size) for x in found], np.array([best]))


@dataclass(frozen=True)
class ProfileSampling(SearchedSampling):
    """Gibbs sampling, with Metropolis moves of the columns between groups."""

    def kernel(self, target: Target) -> Kernel:
        variables = dict(target.declaration.program.settings)["variables"]
        few = sum(x[0] in ("real", "ordered") for x in variables) <= MOST_REGROUPED
        return ProfileGibbs(self.partition, variables, few)

    def plan(self, target: Target) -> Plan:
        work = target.dataset.n_observed * self.partition.most
        return Plan(doubling(MOST_WORK / work, 2048), warmup=self.warmup)

    def sites_at(self, target: Target, labels: Pair) -> Sites:
        return target.objective.sites(labels, self.partition.most)


@dataclass(frozen=True, repr=False)
class ProfileCC(Model):
    """Co-clustering of a table of different variables, such as a cohort or a questionnaire.

    Every column has its own parameters in each row cluster, unless it is irrelevant to them. A
    column cluster is a group of up to 32 columns that are correlated within the row clusters.
    Skewed columns get a transform, and gaps are integrated out. ``fit.variables`` describes the
    columns, and ``fit.profile()`` the row clusters.

    Parameters
    ----------
    n_row_clusters : int, optional
        The most row clusters. By default their number is learnt.
    family : "auto" or ByColumn
        The columns' types. By default they follow from each one's dtype and values.
    max_clusters : int, optional
        The truncation level, where the number of clusters is learnt. By default the search has
        none, and the sampler has room for half as many again as the search finds.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> from sklearn.datasets import load_wine
    >>> wine = load_wine()
    >>> fit = cc.ProfileCC(3).fit(wine.data, progress=False)
    >>> cc.metrics.cluster_accuracy(wine.target, fit.row_labels) > 0.95
    True
    """

    n_row_clusters: int | None = None
    _: KW_ONLY
    family: str | ByColumn = "auto"
    max_clusters: int | None = None
    # Learnt from the data before a fit, and then held. Empty for data that are yet to be drawn.
    _variables: tuple[Variable, ...] | None = field(default=None, compare=False)

    _methods: ClassVar[Mapping[str, Method]] = {
        "greedy": ProfileSearching(),
        "gibbs": ProfileSampling(),
        "mcmc": WITH_SPARE_CLUSTERS,
    }

    def __post_init__(self) -> None:
        checked = RowPartition.checked("n_row_clusters", self.n_row_clusters, self.max_clusters)
        vars(self).update(n_row_clusters=checked[0], max_clusters=checked[1])
        if not (isinstance(self.family, ByColumn) or self.family == "auto"):
            raise InputError(f"ProfileCC's family is 'auto' or a ByColumn; got {self.family!r}.")

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.profile

    def simulate(self, shape: tuple[int, int], seed: int = 0) -> Simulation:
        """Draw a full table from the NumPyro model. Its ``truth`` holds the latent values.

        Parameters
        ----------
        shape : (int, int)
            The numbers of rows and columns.
        seed : int
            The random seed.

        Returns
        -------
        Matrix
            With ``truth``, a dict of arrays by site name.
        """
        blank = stock_data(self.family, check_shape(shape, 400))
        return Model.simulate(self._tested()._sized(blank), shape, seed)

    @property
    def _family(self) -> str | ByColumn:
        return self.family

    @property
    def _prior(self) -> RowPartition:
        return RowPartition(self.n_row_clusters, self.max_clusters)

    @property
    def _declaration(self) -> Declaration:
        program = Program(
            models.profile, (*self._prior.settings, ("variables", self._variables)), False
        )
        memberships = "row_labels", "col_labels"
        return Declaration(
            program, memberships, DIMS, Profiles, search=self._objective, kind=self._given
        )

    def _table(self, dataset: Dataset) -> Table:
        columns = Variables.of(self._variables or ())
        return Table.of(*dataset.cells("ProfileCC"), dataset.shape, columns)

    def _objective(self, dataset: Dataset, effects: EffectEstimates) -> ProfileObjective:
        return ProfileObjective(self._table(dataset), self._prior.searched)

    def _given(self, draws: Draws, dataset: Dataset) -> ProfileDraws:
        own = {x.name: getattr(draws, x.name) for x in fields(Draws)}
        return ProfileDraws(**own, table=self._table(dataset))

    def _dataset(self, parts: Parts) -> Dataset:
        if parts.matrix is None:
            raise InputError(
                "ProfileCC takes a table that one process holds, not a Dask DataFrame."
            )
        return self._of_survey(Surveyed.of(parts, self.family == "auto", (TYPES,)))

    def _of_survey(self, surveyed: Surveyed) -> Dataset:
        given = ByColumn() if isinstance(self.family, str) else self.family
        matrix: Any = surveyed.chooser.parts.matrix
        dataset = surveyed.under(surveyed.chooser.named(typed(matrix, given)))
        if (self.n_row_clusters or 1) > dataset.shape[0]:
            raise InputError(
                f"n_row_clusters={self.n_row_clusters} is more clusters than the table has rows "
                f"({dataset.shape[0]})."
            )
        return dataset

    def _sized(self, dataset: Dataset) -> Self:
        found = plain_variables(dataset) if self._variables == () else variables_of(dataset)
        return replace(self, _variables=tuple(found))

    def _tested(self) -> Self:
        return replace(self, _variables=())

    def _errors_of_units(self, fit: Fit) -> None:
        return None

    def _for_imputing(self, fit: Fit) -> tuple[Fit | None, Draws]:
        """After a search, with the largest groups.

        The best ones take weak correlations for none, which would shrink an analysis's slopes.
        """
        if fit.method != "greedy":
            return super()._for_imputing(fit)
        table, z = fit._target.objective.table, fit._levels.finest[0]
        groups = all_labels(table, Correlations(table, z).groups(largest=True))
        return None, self._chain(fit, (z, groups), 1000)

    @in_double
    def _chain(self, fit: Fit, labels: Pair, most: int) -> Draws:
        """With the groups and the number of clusters held."""
        objective, k, draws = fit._target.objective, labels[0].max() + 1, []
        rng = np.random.default_rng(fit._history.seed)
        kernel, sites = ProfileGibbs(AxisPrior(k, 1.0), regroups=False), objective.sites(labels, k)
        n = int(np.clip(SHORT_WORK / (k * objective.table.values.size), 20, min(most, 400)))
        for _ in range(SHORT_WARMUP + n):
            draws.append(sites := sites | kernel.sweep(rng, sites, objective.table)[0])
        return _as_draws(fit._target, draws[SHORT_WARMUP:], np.arange(n))

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        merged, draws = extension.merged, fit._posterior
        if merged.shape[1] > fit._data.shape[1]:
            new = show_some(merged.schema.col_names[fit._data.shape[1] :])
            raise InputError(f"ProfileCC knows nothing of the new column {new}. Fit again with it.")
        assert isinstance(draws, ProfileDraws)
        return draws.with_rows(self._table(merged), extension.added(fit._data)[0])

    def _describe_columns(self, fit: Fit) -> pd.DataFrame:
        table, labels, found = fit._target.objective.table, fit._levels.finest, fit._shown
        columns, groups, signs = table.columns, found.labels(1), np.ones(len(table.columns), int)
        correlations = Correlations(table, labels[0])
        for group in np.flatnonzero(np.bincount(groups[columns.grouped], minlength=1) > 1):
            at = np.flatnonzero(groups[columns.grouped] == group)
            own = np.where(correlations.loadings(at, 1)[:, 0] < 0, -1, 1)
            signs[columns.grouped[at]] = own * (np.sign(own.sum()) or own[0])
        names = np.array(["none", "log", "normal scores", "log of the reflection"])
        skews = names[np.where(columns.n_bins, 2, np.sign(columns.bend).astype(int))]
        relevance = fit._posterior.clustering.hyperparams["relevance"]
        described = {"type": fit._data.schema.kinds(), "cluster": groups, "sign": signs}
        described |= {"relevant": relevance > 0.5, "transform": skews}
        return pd.DataFrame(described, fit._data.schema.col_names)

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        names, kinds = fit._data.schema.col_names, pd.Series(fit._data.schema.kinds())
        bent = names[Variables.of(self._variables or ()).bend != 0]
        idle = names[fit._posterior.clustering.hyperparams["relevance"] <= 0.5]
        facts = [("types", ", ".join(f"{n} {kind}" for kind, n in kinds.value_counts().items()))]
        facts += [("skewed", f"{show_some(bent, 6)}; see fit.variables")] * bool(len(bent))
        facts += [("idle", f"irrelevant to the row clusters: {show_some(idle, 6)}")] * bool(
            len(idle)
        )
        return facts

    def _concerns(self, fit: Fit) -> list[Concern]:
        return self._prior.concerns(fit)


def _as_draws(target: Target, each: list[Sites], reference: np.ndarray) -> Draws:
    """With no look at the NumPyro function, which would take longer than a small search."""
    structure, data = target.objective.structure(each[0]), target.dataset
    declared = with_clusters(target.declaration, structure.n_clusters[0])
    draws = Draws(declared.program, data.family, target.effects, structure, stack(each), reference)
    return declared.kind(draws, data)
