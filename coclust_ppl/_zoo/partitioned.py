"""What the models with one cluster per row and column share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension, extend_draws
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.settings import check_family
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.request import Request
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.searching import first_labels
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import require_memory
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl.families import Family
from coclust_ppl.inference.common.effects import extend_effects
from coclust_ppl.inference.common.partitions import place
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.core.statistics import Labelled, Sharded
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.search.view import shared_labels
from coclust_ppl.inference.structures.base import Values
from coclust_ppl.models.errors import InputError, check_positive

# Entries times steps that a chain may take when it stops by itself.
MOST_WORK = 1e8
# A truncation level counts as reached at this share, since a sampler needs spare components.
FULL = 0.9


class PartitionPrior(ABC):
    """A prior on the blocks of a matrix. With a family it makes a model."""

    @property
    @abstractmethod
    def truncation(self) -> int:
        """The most clusters or blocks."""

    @property
    @abstractmethod
    def declaration(self) -> Declaration:
        """That of the model of the entries."""


class TruncatedPrior(PartitionPrior):
    """One whose number of blocks is learnt."""

    @abstractmethod
    def concerns(self, draws: Values, shape: tuple[int, int]) -> list[Concern]:
        """Whether the truncation may have capped these draws."""


P = TypeVar("P", bound=PartitionPrior)


@dataclass(frozen=True)
class PartitionSampling(Sampling[P]):
    """A model's own sampler of partitions.

    Parameters
    ----------
    temperature : float, optional
        The first temperature of the warm-up, which moves geometrically to 1.
    """

    warmup: Any = 256
    temperature: Any = None
    _most_steps: int = 8192

    def resolved(self, target: Target, request: Request) -> Self:
        data = target.dataset
        temperature = self.first_temperature(data) if self.temperature is None else self.temperature
        per_item = self.prior.truncation * (16 * data.family.n_statistics + 150 * request.chains)
        require_memory(
            200 * data.n_stored + per_item * sum(data.shape) + 4096 * request.chains * target.size,
            f"Sampling the blocks of a {data.shape[0]:,} x {data.shape[1]:,} matrix",
            "Use fewer chains, or allow fewer clusters or blocks.",
        )
        return replace(
            super().resolved(target, request),
            temperature=check_positive("temperature", temperature),
        )

    def first_temperature(self, dataset: Dataset) -> float:
        """The default."""
        return 1.0

    def declaration(self, target: Target) -> Declaration:
        return self.prior.declaration

    def searched(self, target: Target, request: Request) -> list[Sites]:
        """For ``starts``: labels from the greedy search."""
        types, found = target.dataset.schema.types, first_labels(target, request)
        return [
            {"row_labels": rows, "col_labels": shared_labels(cols, types)} for rows, cols in found
        ]

    def entries(self, target: Target) -> Any:
        return target.sharded()

    def plan(self, target: Target) -> Plan:
        work = target.dataset.n_stored + sum(target.dataset.shape)
        return Plan(
            doubling(MOST_WORK / work, self._most_steps),
            warmup=self.warmup,
            temperature=self.temperature,
        )


@dataclass(frozen=True, repr=False)
class Partitioned(Model):
    """A partition prior composed with a family."""

    if TYPE_CHECKING:

        @property
        def family(self) -> str | Family: ...

    def __post_init__(self) -> None:
        # The prior checks its own settings.
        checked = {name: x for name, x in vars(self._prior).items() if name in vars(self)}
        vars(self).update(checked, family=check_family(self.family))
        if isinstance(self.family, Family) and self.family.shared():
            raise InputError(f"{type(self).__name__} takes no family with shared parameters.")

    @property
    def _family(self) -> str | Family:
        return self.family

    @property
    @abstractmethod
    def _prior(self) -> PartitionPrior: ...

    @property
    def _declaration(self) -> Declaration:
        return self._prior.declaration

    def _place(self, place: Callable[[Values], Values], draw: Values) -> Values:
        """The new rows' and columns' sites in one draw."""
        return place(draw)

    @in_double
    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        if isinstance(fit._posterior, Optima):
            return placed(fit, extension)
        new, merged, at, free = extension
        shards = new.shards(new.local("This model"), list_zeros=False)
        added = merged.shape[0] - fit._data.shape[0], merged.shape[1] - fit._data.shape[1]
        effects = fit._posterior.effects.grown(added, new.family.neutral_effect)
        effects = effects.typed(merged.schema.types)
        own = extend_effects(shards, new.family, effects.take(at), free)
        source = Labelled.of(Sharded(shards, own.means), new.family)
        draws = extend_draws(
            fit._posterior,
            extension,
            lambda key, draw: self._place(lambda x: place(key, source, free, x), draw),
        )
        return replace(draws, effects=effects.put(at, own))


@dataclass(frozen=True, repr=False)
class Nonparametric(Partitioned):
    """One whose prior is truncated."""

    family: str | Family = "auto"

    @property
    @abstractmethod
    def _prior(self) -> TruncatedPrior: ...

    def _concerns(self, fit: Fit) -> list[Concern]:
        if fit._samples is None:
            return []
        return self._prior.concerns(fit._samples.draws.values, fit._data.shape)


def placed(fit: Fit, extension: Extension) -> Posterior:
    """With each new row and column in its likeliest cluster, in every start or draw."""
    merged, added, old = extension.merged, extension.added(fit._data), fit._posterior
    grown = merged.shape[0] - fit._data.shape[0], merged.shape[1] - fit._data.shape[1]
    effects = old.effects.grown(grown, merged.family.neutral_effect).typed(merged.schema.types)
    effects = extend_effects(merged.stored, merged.family, effects, (added[0], added[1]))
    effects = (
        effects.symmetric() if merged.pairs == "unordered" and merged.family.effects else effects
    )
    objective = Target(fit.model._declaration, merged, effects).objective
    if isinstance(old, Optima):
        return replace(old.placed(objective, added), effects=effects)
    assert isinstance(old, Draws)
    labels = np.pad(old.values["row_labels"], ((0, 0), (0, grown[0])))
    for z in labels:
        used, given = np.unique(z[~added[0]]), np.full(len(z), -1)
        given[~added[0]] = used.searchsorted(z[~added[0]])
        z[:] = used[objective.placed((given, given))[0][0]]
    values = old.values | {"row_labels": labels, "col_labels": labels}
    return replace(
        old, values=values, effects=effects, structure=replace(old.structure, shape=merged.shape)
    )


def check_clusters(n_clusters: tuple[int, int], dataset: Dataset) -> None:
    """Refuse more clusters than there are rows, or columns unless they differ in type."""
    for axis, n, size in zip(("row", "column"), n_clusters, dataset.shape, strict=True):
        if n > size and (axis == "row" or dataset.schema.types is None):
            raise InputError(
                f"n_{axis[:3]}_clusters={n} is more clusters than the matrix has "
                f"{axis}s ({size}). Use at most {size}."
            )
