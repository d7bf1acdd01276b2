"""A user's own NumPyro function as a model."""

import functools
import inspect
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension, described, with_features
from coclust_ppl._data.features import NOUNS, OPTIONS, Tables, as_entry_features
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.settings import check_family
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import GenericMcmc, GenericSvi
from coclust_ppl._run.methods import Method
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.own_methods import method_of
from coclust_ppl.families import Family
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.common.program import Program, probe
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.generic.placing import placed
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class CustomModel(Model):
    """Your own NumPyro ``function(entries)`` as a model, with generic inference and your kernels.

    The function takes an :class:`coclust_ppl.models.Entries`, and ends with
    ``numpyro.sample("value", ..., obs=entries.values)`` inside
    ``numpyro.plate("entry", len(entries))``. To predict, it is run with ``values=None``.
    ``fit``'s ``row_features`` and ``col_features`` reach it in the entries, under those names.

    Parameters
    ----------
    function : callable
        The NumPyro model.
    row_clusters, col_clusters : str, optional
        The site that holds each row's (column's) weights over clusters, or its one label. In a
        network, one site may serve both.
    dims : dict, optional
        Axis names for sites whose plates do not give them. Plates and axes named ``"row"`` and
        ``"col"`` get your names. Those that follow the labels are found from the log joint.
    family : str or Family
        Only checks and encodes the values. With ``"categorical"`` or ``"bernoulli"`` the function
        sees them as 0, 1, ..., and the fit has ``predict_proba``. By default they are unchanged.
    kernels : dict of Kernel, optional
        Your own samplers and optimisers, by the name that ``fit`` and ``compare`` will know as a
        method. The first is the default.
    arguments : dict, optional
        The function's further arguments, by name. :func:`select_clusters` varies those named
        ``n_row_clusters`` and ``n_col_clusters``.
    entry_features : DataFrame, optional
        Covariates of cells, indexed by a row's and a column's name. Every fitted entry needs a
        line. A cell that has none is predicted at their average.
    """

    function: Callable[..., None]
    row_clusters: str | None = None
    col_clusters: str | None = None
    _: KW_ONLY
    dims: Mapping[str, Sequence[str]] | None = None
    family: str | Family = "gaussian"
    kernels: Mapping[str, Kernel] | None = None
    arguments: Mapping[str, Any] | None = None
    entry_features: Any = None

    _methods: ClassVar[Mapping[str, Method]] = {"mcmc": GenericMcmc(), "svi": GenericSvi()}

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function must be a NumPyro model; got {self.function!r}.")
        dims = {
            name: (axes,) if isinstance(axes, str) else tuple(axes)
            for name, axes in (self.dims or {}).items()
        }
        vars(self).update(family=check_family(self.family), dims=dims)
        if not isinstance(self.arguments, Mapping | None):
            raise InputError(f"arguments must be a dict, by name; got {self.arguments!r}.")
        vars(self).update(arguments=dict(self.arguments or {}))
        if self.entry_features is not None:
            vars(self).update(entry_features=as_entry_features(self.entry_features))
        if self.kernels is not None:
            if not isinstance(self.kernels, Mapping):
                raise InputError(
                    f"kernels must be a dict, such as {{'gibbs': MyGibbs()}}; got {self.kernels!r}."
                )
            own = {name: method_of(name, kernel) for name, kernel in self.kernels.items()}
            methods = own | dict(self._methods)
            vars(self).update(kernels=dict(self.kernels), _methods=methods, methods=tuple(methods))

    @property
    def numpyro_model(self) -> Callable[..., None]:
        function, arguments = self.function, self.arguments or {}
        if not self._first_name:
            return lambda entries: function(entries, **arguments)
        return functools.partial(function, **arguments) if arguments else function

    def __repr__(self) -> str:
        shown = "".join(f", {name}={x!r}" for name, x in self._plain_arguments.items())
        return f"CustomModel({getattr(self.function, '__name__', '...')}{shown})"

    @property
    def _first_name(self) -> str | None:
        """That of the function's first parameter, if it can be given by name."""
        first = next(iter(inspect.signature(self.function).parameters.values()), None)
        named = first and first.kind in (first.POSITIONAL_OR_KEYWORD, first.KEYWORD_ONLY)
        return first.name if first and named else None

    @property
    def _plain_arguments(self) -> dict[str, Any]:
        """Those that are shown and saved."""
        given = (self.arguments or {}).items()
        return {name: x for name, x in given if type(x) in (bool, int, float, str)}

    @property
    def _family(self) -> str | Family:
        return self.family

    @property
    def _declaration(self) -> Declaration:
        dims = {name: tuple(axes) for name, axes in (self.dims or {}).items()}
        # The function may read globals that have changed since an earlier fit compiled it.
        program = Program(
            self.numpyro_model,
            takes_family=False,
            revision=uuid.uuid4().hex,
            observes=self._first_name or "entries",
        )
        memberships = self.row_clusters, self.col_clusters
        return Declaration(
            program, memberships, dims, users=True, entry_features=self.entry_features
        )

    @property
    def _is_network(self) -> bool:
        return bool(self.row_clusters) and self.row_clusters == self.col_clusters

    @in_double
    def _with_features(self, dataset: Dataset, tables: Tables) -> Dataset:
        """The function can only be checked once it has its features."""
        if any(table is not None for table in tables):
            dataset = with_features(dataset, tables, None)
        target = Target(self._declaration, dataset)
        self._check_data(target)
        self._check_function(target)
        return dataset

    def _check_data(self, target: Target) -> None:
        rows, cols = target.dataset.schema.names
        if self._is_network and not rows.equals(cols):
            raise InputError(
                f"The site {self.row_clusters!r} labels both rows and columns, so they must have "
                "the same names in the same order. Use frame.reindex(index=names, columns=names), "
                "or read an edge list as a network."
            )
        if self.entry_features is not None and target.dataset.matrix is not None:
            i, j, _ = target.dataset.cells("entry_features")
            if (lacking := target.covariates.find(i, j) < 0).any():
                cells = pd.MultiIndex.from_arrays([rows[i[lacking]], cols[j[lacking]]])
                raise InputError(f"entry_features has no line for the entry {show_some(cells)}.")

    def _check_function(self, target: Target) -> None:
        try:
            inspect.signature(self.function).bind_partial(**self.arguments or {})
        except TypeError as error:
            raise InputError(
                f"The function of {self!r} cannot take its arguments: {error}."
            ) from None
        if not target.kept:
            raise InputError("The model needs at least one latent site outside the plate 'entry'.")
        if unknown := sorted({*(self.dims or {})} - {*target.kept}):
            raise InputError(
                f"dims names {unknown[0]!r}, but the sites are {', '.join(target.kept)}."
            )
        if target.dataset.matrix is not None:
            fitted = probe(target.declaration.program, target.entries(), None)
            latent = {name for name, x in fitted.items() if x.sampled and not x.observed}
            if odd := sorted({*target.kept} - {*fitted} | latent - {*target.probed}):
                raise InputError(
                    f"The model has the site {odd[0]!r} only with entries.values, or only without. "
                    "It must have the same sites when it fits and when it predicts."
                )

    def _described(self, fit: Fit, tables: Tables) -> Fit:
        data, changed = described(fit._data, tables)
        if not any(map(len, changed)):
            return fit
        # A plate cannot be empty, so one old entry stands in. It bears on no new item.
        cells = [x[:1] for x in fit._data.cells("extend")]
        return replace(fit, _data=data, _posterior=self._placed(fit, data, cells, changed))

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        old, merged, (rows, cols, values) = (
            fit._data,
            extension.merged,
            extension.new.cells("extend"),
        )
        for axis, features in enumerate(old.features or ()):
            if features.names and len(new := merged.schema.names[axis][old.shape[axis] :]):
                raise InputError(f"Give {OPTIONS[axis]} for the {NOUNS[axis]} {show_some(new)}.")
        free = [at[mask] for at, mask in zip(extension.at, extension.free, strict=True)]
        if self._is_network:
            fitted = np.flatnonzero(old.seen[0] | old.seen[1])
            free = [np.setdiff1d(np.union1d(*free), fitted)] * 2
        cells = extension.at[0][rows], extension.at[1][cols], values
        return self._placed(fit, merged, cells, free)

    def _placed(self, fit: Fit, data: Dataset, cells: Any, free: list[np.ndarray]) -> Posterior:
        """The draws in the larger ``data``, with the ``free`` items given these cells."""
        draws: Any = fit._posterior
        target = Target(self._declaration, data)
        self._check_data(target)
        values = cells[2].astype(int) if target.probed["value"].discrete else cells[2]

        def effects(shape: tuple[int, int]) -> Any:
            added = np.subtract(shape, fit._data.shape)
            return draws.effects.grown(tuple(added), data.family.neutral_effect)

        def entries_in(shape: tuple[int, int]) -> Entries:
            entries = Entries(cells[0], cells[1], values, shape, *effects(shape).means)
            return target.covariates.added_to(entries)

        rows, cols = (np.isin(np.arange(n), at) for n, at in zip(data.shape, free, strict=True))
        return replace(
            draws,
            values=placed(draws.program, entries_in, data.family, draws.values, (rows, cols)),
            raw=None,
            effects=effects(data.shape),
            structure=replace(draws.structure, shape=data.shape),
            covariates=target.covariates,
        )

    def _method(self, name: str, options: dict[str, Any]) -> Method:
        if name not in self.methods:
            raise InputError(
                f"This run is by your own kernel {name!r}, and a file holds no code. "
                f"Load it with model=CustomModel(..., kernels={{{name!r}: ...}})."
            )
        return super()._method(name, options)

    def _arguments(self) -> dict[str, Any]:
        """Code is saved by name only, and tables are not saved: ``load`` is given them again."""
        kernels = {name: kernel._name for name, kernel in (self.kernels or {}).items()} or None
        saved = super()._arguments() | {
            "function": getattr(self.function, "__name__", ""),
            "kernels": kernels,
            "arguments": self._plain_arguments or None,
        }
        if self.entry_features is not None:
            # Enough for a checkpoint to tell another table from its own.
            saved["entry_features"] = str(pd.util.hash_pandas_object(self.entry_features).sum())
        return saved

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any], supplied: Any) -> Self:
        name = arguments["function"]
        if supplied is None or getattr(supplied.function, "__name__", "") != name:
            raise InputError(
                f"This is a fit of your own function {name!r}, and a file holds no code. "
                f"Define it, and pass model=CustomModel({name})."
            )
        given = {x: getattr(supplied, x) for x in ("function", "kernels", "entry_features")}
        given["arguments"] = supplied.arguments | (arguments["arguments"] or {})
        return cls(**arguments | given)
