"""A model's NumPyro function joined to data: what generic inference and diagnostics work from."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.features import covariates_of
from coclust_ppl._util import require_memory
from coclust_ppl.inference.common import symmetry
from coclust_ppl.inference.common.covariates import Covariates
from coclust_ppl.inference.common.effects import EffectEstimates, estimate_effects, neutral_effects
from coclust_ppl.inference.common.left_out import effects_left_out
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.program import Program, probe, run_summed
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.core.statistics import Sharded
from coclust_ppl.inference.core.variates import categorical_in_numpy
from coclust_ppl.inference.search.objective import Objective
from coclust_ppl.inference.structures.base import AXES, Dims, Site, Structure, Values, n_draws
from coclust_ppl.inference.structures.by_type import by_type
from coclust_ppl.inference.structures.grids import Grid
from coclust_ppl.inference.structures.mondrian import cell_blocks
from coclust_ppl.models import Entries
from coclust_ppl.models._ensembles import LABEL_PRIOR, Bases, View
from coclust_ppl.models.errors import InputError

ByDraw = Float[np.ndarray, "draws entries"]

NEEDS_VALUE = (
    "The model must observe numpyro.sample('value', ..., obs=entries.values) inside "
    "numpyro.plate('entry', len(entries)), and no other plate. That site is what predicts, so a "
    "numpyro.factor cannot stand in for it: sample any labels, and do not sum them out."
)


class Declaration(NamedTuple):
    """All that a model says about itself to get generic inference and diagnostics.

    ``memberships`` names the rows' and the columns' site. ``dims`` names the axes of any site
    that its plates do not name. ``features(rows, cols, shape)`` gives the entries' row and column
    features, from where they are, unless the data set has its own. If it is the ``users``, its
    log joint and not the axes' names decides what is aligned, and it may have ``entry_features``.
    ``search(dataset, effects)`` gives the greedy search's objective, and ``kind(draws, dataset)``
    the draws as they predict.
    """

    program: Program
    memberships: tuple[str | None, str | None]
    dims: Dims
    structure: type[Structure] = Grid
    features: Callable[..., list[Any]] | None = None
    users: bool = False
    entry_features: Any = None
    search: Callable[[Dataset, EffectEstimates], Objective] | None = None
    kind: Callable[[Draws, Dataset], Draws] = lambda draws, dataset: draws

    def covariates(self, data: Dataset) -> Covariates:
        """The features that a user's model gets with any entries of these data."""
        if not self.users:
            return Covariates()
        return covariates_of(data.features, self.entry_features, data.schema.names)


def grid_declaration(
    program: Program, structure: type[Structure], search: Any = None
) -> Declaration:
    """For a function with DPCC's sites."""
    dims: Dims = {f"{x}_weights": (f"{x}_cluster",) for x in AXES}
    dims |= {"probabilities": ("row_cluster", "col_cluster", "level")}
    return Declaration(program, ("row_labels", "col_labels"), dims, structure, search=search)


@dataclass(frozen=True)
class Target:
    """A declared model and its data. ``known_effects`` saves estimating them again."""

    declaration: Declaration
    dataset: Dataset
    known_effects: EffectEstimates | None = None

    @functools.cached_property
    @in_double
    def effects(self) -> EffectEstimates:
        data = self.dataset
        if self.known_effects is not None or data.family.effects in (None, "type"):
            return self.known_effects or neutral_effects(data.family, data.shape).typed(
                data.schema.types
            )
        return estimate_effects(data.stored, data.family, data.shape, data.pairs == "unordered")

    @functools.cached_property
    def objective(self) -> Any:
        """For a declaration that has a search."""
        assert self.declaration.search is not None
        return self.declaration.search(self.dataset, self.effects)

    @functools.cached_property
    def covariates(self) -> Covariates:
        return self.declaration.covariates(self.dataset)

    @functools.cached_property
    @in_double
    def probed(self) -> dict[str, Site]:
        """The function's sites, at this size of data."""
        data, program = self.dataset, self.declaration.program
        positions: Any = np.zeros(1, np.int32)
        effects = neutral_effects(data.family, data.shape).means
        entries = self.covariates.added_to(
            Entries(positions, positions, None, data.shape, *effects)
        )
        entries = jax.eval_shape(lambda x: x.take(jnp.zeros(data.n_observed, int)), entries)
        if data.features:
            sides: Any = [x.side for x in data.features]
            entries = replace(entries, row_side=sides[0], col_side=sides[1])
        try:
            sites = probe(program, entries, data.family)
        except (AttributeError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The model failed when run with entries.values=None, as it is to predict: {error}"
                f"\n{NEEDS_VALUE} Features that fit was not given are None too."
            ) from error
        value = sites.get("value")
        if value is None or value.plates != ("entry",) or value.shape != (data.n_observed,):
            raise InputError(NEEDS_VALUE)
        return sites

    @functools.cached_property
    def structure(self) -> Structure:
        """With the sites that draws keep, which is all but the observed and per-entry ones."""
        n_entries, declared = self.dataset.n_observed, self.declaration
        kept = {name: s for name, s in self.probed.items() if not (s.observed or s.per_entry)}
        dims = {
            name: tuple(plate or f"{name}_dim_{i}" for i, plate in enumerate(site.plates))
            for name, site in kept.items()
            if site.sampled or site.shape[-1:] != (n_entries,) or any(site.plates)
        }
        dims |= {name: axes for name, axes in declared.dims.items() if name in dims}
        found = declared.structure.of(declared.memberships, kept, dims, self.dataset.shape)
        return by_type(found, self.dataset.family, self.dataset.schema.types)

    @property
    def kept(self) -> tuple[str, ...]:
        """The names of the sites that draws keep."""
        return tuple(self.structure.dims)

    @property
    def size(self) -> int:
        """How many numbers one draw holds."""
        return max(sum(math.prod(self.probed[name].shape) for name in self.kept), 1)

    def entries(self) -> Entries:
        """Every observed cell, in NumPy arrays."""
        arrays: Any = self.dataset.cells("This method")
        values = arrays[2].astype(int) if self.probed["value"].discrete else arrays[2]
        covariates: list[Any] = [*self.effects.means]
        if (given := self.dataset.features) and not self.declaration.users:
            covariates += [x.pattern for x in given] + [x.side for x in given]
        elif self.declaration.features:
            covariates += self.declaration.features(*arrays[:2], self.dataset.shape)
        entries = Entries(arrays[0], arrays[1], values, self.dataset.shape, *covariates)
        return self.covariates.added_to(entries)

    @in_double
    def by_entry(self, draws: Draws) -> Values:
        """The deterministic sites that draws do not keep, for having a value for each entry."""
        sites = {name: site for name, site in self.probed.items() if name not in self.kept}
        if hidden := [name for name, site in sites.items() if site.sampled and not site.observed]:
            raise InputError(
                f"Draws do not keep the site {hidden[0]!r} of each entry, so they cannot give the "
                "sites that may follow from it."
            )
        names = tuple(name for name, site in sites.items() if not site.sampled)
        if not names:
            raise InputError("The model has no numpyro.deterministic site for each entry.")
        size = sum(math.prod(sites[name].shape) for name in names)
        require_memory(24 * size * len(draws), "Sites for every entry and draw", "Fit fewer steps.")
        model = symmetry.Evaluated(draws.program, jax.device_put(self.entries()), draws.family)
        return model.recorded(draws.values, names)

    def closed_model(self) -> Callable[[], None] | None:
        """The function on these data, over the kept sites. None if others cannot be summed out."""
        hidden = [s for s in self.probed.values() if s.sampled and s.per_entry and not s.observed]
        if not all(site.options for site in hidden):
            return None
        parts = self.declaration.program, self.entries(), self.dataset.family, self.structure.dims
        return functools.partial(run_summed, *parts)

    def sharded(self, list_zeros: bool = False) -> Sharded:
        """The entries already arranged, so that absent zeros can stay absent."""
        parts = self.dataset.local("This method")
        return Sharded(self.dataset.shards(parts, list_zeros), self.effects.means)

    def declaring(self, declaration: Declaration) -> "Target":
        """The same data under another declaration."""
        if declaration == self.declaration:
            return self
        return Target(declaration, self.dataset, self.effects)

    def draws(self, values: Values, reference: np.ndarray | None = None) -> Draws:
        """The posterior that these values are draws from, of which by default all are reference
        draws. Those of a user's model are aligned here.
        """
        if reference is None:
            reference = np.arange(n_draws(values))
        program, family = self.declaration.program, self.dataset.family
        draws = Draws(program, family, self.effects, self.structure, values, reference)
        draws = self.declaration.kind(replace(draws, covariates=self.covariates), self.dataset)
        if self.declaration.users and any(self.declaration.memberships):
            return symmetry.aligned(draws, self.entries(), self.probed)
        return draws


@dataclass(frozen=True)
class Observations:
    """The matrix's entries."""

    data: Dataset

    def __len__(self) -> int:
        return self.data.n_observed

    @property
    def are_listed(self) -> bool:
        """Whether they are at hand, and so are exported unasked."""
        return self.data.matrix is not None and not self.data.absent_zeros

    def values(self, names: list[np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each one, and where it is, given the rows' and the columns' names."""
        rows, cols, x = self._cells()
        return self.data.schema.decode(x, cols), {
            "entry_row": names[0][rows],
            "entry_col": names[1][cols],
        }

    def log_likelihood(self, draws: Draws) -> ByDraw:
        cells, once = self._cells(), self.data.pairs == "unordered"
        own = effects_left_out(draws.family, draws.effects, cells, once)
        logs = draws.log_probs(*cells) if own is None else draws.log_probs_under(own, *cells)
        return logs.T - self.data.schema.log_scale(cells[1])

    def simulate(self, draws: Draws) -> ByDraw:
        rows, cols, _ = self._cells()
        return self.data.schema.decode(draws.simulate(rows, cols, 0).T, cols)

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data.cells("A value for every entry")


@dataclass(frozen=True)
class BaseLabels(Observations):
    """An ensemble's: each row's or column's label in each base or, ``by_cell``, each cell's."""

    bases: Bases
    by_cell: bool

    def __len__(self) -> int:
        return sum(int(np.prod(self._shape(view))) for view in self._views)

    @property
    def are_listed(self) -> bool:
        return not self.by_cell

    def values(self, names: list[np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        def each(x: np.ndarray, view: View) -> np.ndarray:
            return np.broadcast_to(x, self._shape(view)).ravel()

        where = {"entry_base": [each(np.array(view.name), view) for view in self._views]}
        for axis, x in enumerate((names[0][:, None], names[1][None])):
            where[f"entry_{AXES[axis]}"] = [
                each(x.astype(str) if self.by_cell or view.by == axis else np.array(""), view)
                for view in self._views
            ]
        labels = np.concatenate([each(view.labels(), view) for view in self._views])
        return labels, {name: np.concatenate(x).astype(object) for name, x in where.items()}

    def log_likelihood(self, draws: Draws) -> ByDraw:
        def of(view: View, group: np.ndarray, labels: np.ndarray, theta: np.ndarray) -> np.ndarray:
            return self.bases.weights[view.by] * np.log(theta[group, labels])

        return np.stack([np.concatenate([of(*part) for part in one]) for one in self._drawn(draws)])

    def simulate(self, draws: Draws) -> ByDraw:
        rng = np.random.default_rng(1)
        return np.stack(
            [
                np.concatenate(
                    [categorical_in_numpy(rng, theta[group]) for _, group, _, theta in one]
                )
                for one in self._drawn(draws)
            ]
        )

    @property
    def _views(self) -> list[View]:
        return list(self.bases.views(self.by_cell))

    def _shape(self, view: View) -> tuple[int, ...]:
        return self.bases.shape if self.by_cell else view.labels().shape

    def _drawn(
        self, draws: Draws
    ) -> Iterator[list[tuple[View, np.ndarray, np.ndarray, np.ndarray]]]:
        """For each draw and view: the labels' groups, the labels, and each group's probabilities.

        The samplers integrate those out, so they are drawn here.
        """
        rng, views = np.random.default_rng(0), self._views
        labels = [np.broadcast_to(view.labels(), self._shape(view)).ravel() for view in views]
        for i in range(len(draws)):
            parts, groups = [], self._groups(draws, i)
            for view, y in zip(views, labels, strict=True):
                group = groups[0 if self.by_cell else view.by]
                counts = np.zeros((group.max() + 1, view.n_labels))
                np.add.at(counts, (group, y), float(self.bases.weights[view.by]))
                gammas = rng.gamma(LABEL_PRIOR + counts)
                parts.append((view, group, y, gammas / gammas.sum(1, keepdims=True)))
            yield parts

    def _groups(self, draws: Draws, i: int) -> list[Int[np.ndarray, " entries"]]:
        if not self.by_cell:
            return [draws.values[f"{axis}_labels"][i] for axis in AXES]
        return [cell_blocks(draws.values, i).ravel()]
