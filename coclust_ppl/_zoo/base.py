"""What every model class shares: the checks before a fit, generic inference, and the warnings."""

import dataclasses
import functools
import inspect
import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.infer.mcmc import MCMCKernel

from coclust_ppl._data.choice import POISSON
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension
from coclust_ppl._data.features import OPTIONS, Tables
from coclust_ppl._data.parts import Parts, as_parts
from coclust_ppl._data.simulation import Simulation, example, simulate
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.graph import graph_of
from coclust_ppl._run.methods import Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling
from coclust_ppl._run.searching import grid_search
from coclust_ppl._run.target import Declaration, Observations, Target
from coclust_ppl._util import CollapseWarning, warn
from coclust_ppl._zoo.checkpoints import with_checkpoint
from coclust_ppl._zoo.drawing import Drawing
from coclust_ppl.families import Family
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.core.adapter import NumPyroKernel
from coclust_ppl.inference.core.compiling import refresh
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.inference.search.objective import Greedy
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.models.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    check_seed,
)

# Memberships closer than this to their average, in total variation, separate no rows or columns.
LEAST_SPREAD = 0.05

Concern = tuple[str, type[Warning]]


@dataclass(frozen=True, repr=False)
class Model(Drawing, ABC):
    """Immutable settings of a generative model.

    Attributes
    ----------
    methods : tuple of str
        The inference methods that ``fit`` accepts.
    """

    methods: ClassVar[tuple[str, ...]]
    # Each method with its default options. The first is the default method.
    _methods: ClassVar[Mapping[str, Method]]
    # What family="auto" may choose besides Gaussian values and levels.
    _abilities: ClassVar[tuple[str, ...]] = (POISSON,)

    def __init_subclass__(cls) -> None:
        if "_methods" in vars(cls):
            cls.methods = tuple(cls._methods)
            cls.fit = _listing_options(inspect.unwrap(cls.fit), cls._methods)  # type: ignore[method-assign]

    @property
    @abstractmethod
    def numpyro_model(self) -> Callable[..., None]:
        """The generative process, as a plain NumPyro function. See :meth:`numpyro_kwargs`."""

    def numpyro_kwargs(
        self, data: Any, *, row_features: Any = None, col_features: Any = None
    ) -> dict[str, Any]:
        """The arguments with which ``numpyro_model`` is this model, conditioned on ``data``.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            The observed matrix.
        row_features, col_features : DataFrame, optional
            As for ``fit``.

        Returns
        -------
        dict
            Keyword arguments for ``numpyro_model``.
        """
        model, dataset = self._bound(self._parts(data, None), (row_features, col_features))
        target = Target(model._declaration, dataset)
        entries = jax.tree.map(jnp.asarray, target.entries())
        return target.declaration.program.kwargs(entries, target.dataset.family)

    def numpyro_kernel(
        self, data: Any, *, row_features: Any = None, col_features: Any = None
    ) -> MCMCKernel:
        """The hand-derived sampler on ``data``, as a kernel for ``numpyro.infer.MCMC``.

        It holds its data, so call ``mcmc.run(key)`` with nothing else. Samples have the NumPyro
        model's site names, with clusters not aligned, in the precision that JAX is set to.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            The observed matrix.
        row_features, col_features : DataFrame, optional
            As for ``fit``.

        Returns
        -------
        numpyro.infer.mcmc.MCMCKernel
        """
        model, dataset = self._bound(self._parts(data, None), (row_features, col_features))
        target = Target(model._declaration, dataset)
        return NumPyroKernel(*model._sampler(dataset), target.kept, target.closed_model)

    def fit(
        self,
        data: Any,
        method: str | None = None,
        seed: int = 0,
        chains: int = 4,
        steps: int | None = None,
        progress: bool = True,
        client: Any = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        row_features: Any = None,
        col_features: Any = None,
        **options: Any,
    ) -> Fit:
        """Fit the model.

        Parameters
        ----------
        data : Matrix, DataFrame or array
            With ``client``, also a Dask DataFrame with columns ``row``, ``col`` and ``value``.
        method : str, optional
            One of ``model.methods``. By default the one that suits the data.
        seed : int
            The random seed.
        chains : int
            Chains of a sampler, or restarts of an optimiser.
        steps : int, optional
            Take exactly this many steps after the warm-up. By default the fit stops by itself.
        progress : bool
            Show a progress bar.
        client : distributed.Client, optional
            Run on this Dask cluster.
        checkpoint : path, optional
            Keep the work in this file as it proceeds, and the fit at the end. If the process is
            killed, the same call goes on from there, and :func:`coclust_ppl.load` opens it.
        row_features, col_features : DataFrame, optional
            Side information indexed by the rows' or the columns' names. :class:`AdditiveCC` takes
            numbers, dates, categories and gaps, and a :class:`CustomModel` numbers. A name that has
            features only becomes a new row or column, which is predicted from them.
        **options
            The method's own settings. ``model.options()`` lists them.

        Returns
        -------
        Fit
        """
        seed, chains = check_seed(seed), check_count("chains", chains)
        steps = None if steps is None else check_count("steps", steps)
        parts = self._parts(data, client)
        model, dataset = self._bound(parts, (row_features, col_features))
        chosen, method = method is None, self._default_method(dataset) if method is None else method
        method = check_choice("method", method, self.methods)
        request = Request(method, seed, chains, steps, options, chosen=chosen)
        return model._answer(dataset, Runner(request, parts, bool(progress)), checkpoint)

    def _answer(self, dataset: Dataset, runner: Runner, checkpoint: Any = None) -> Fit:
        """Run the request, which may continue an earlier one."""
        before = runner.request.earlier
        if checkpoint is not None:
            dataset, runner = with_checkpoint(checkpoint, self, dataset, runner)
        self._refresh(dataset, runner.request.method)
        with runner.clock.running():
            posterior, history, samples = self._run(dataset, runner)
        times = {
            name: getattr(runner.clock, name) + getattr(before, name, 0.0)
            for name in ("seconds", "compile_seconds")
        }
        fit = Fit(self, dataset, posterior, dataclasses.replace(history, **times), samples)
        if checkpoint is not None:
            fit.save(checkpoint)
        for text, category in fit._concerns():
            warn(text, category)
        return fit

    def simulate(self, shape: tuple[int, int], seed: int = 0) -> Simulation:
        """Draw a full matrix from the NumPyro model. Its ``truth`` holds the latent values.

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
        return simulate(self._declaration.program, self._family, shape, check_seed(seed))

    def options(self, method: str | None = None) -> pd.DataFrame:
        """The options that ``fit`` takes for each method, with their defaults and meanings.

        Parameters
        ----------
        method : str, optional
            One of ``model.methods``. By default all are listed.

        Returns
        -------
        DataFrame
            ``default`` and ``description``, by method and option. None is a default that depends on
            the data.
        """
        names = self.methods if method is None else [check_choice("method", method, self.methods)]
        found = {(m, name): x for m in names for name, x in self._methods[m].options().items()}
        index = pd.MultiIndex.from_tuples(found, names=["method", "option"])
        return pd.DataFrame(list(found.values()), index, ["default", "description"], object)

    def render(self, data: Any = None) -> Any:
        """The generative graph.

        The picture needs the ``graphs`` extra, and Graphviz's program ``dot``. Without them the
        graph shows as text, which says how to get the picture.

        Parameters
        ----------
        data : Matrix, DataFrame or array, optional
            It only settles the family; by default that is Gaussian, or the one that was given.

        Returns
        -------
        graphviz.Digraph
            Or without that package, an object that prints the text.
        """
        return graph_of(
            self.numpyro_model,
            self._example_kwargs(example(self._family) if data is None else data),
        )

    def _example_kwargs(self, data: Any) -> dict[str, Any]:
        return self.numpyro_kwargs(data)

    def __repr__(self) -> str:
        shown = [
            repr(value) if field.default is dataclasses.MISSING else f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if field.name[0] != "_" and (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _parts(self, data: Any, client: Any) -> Parts:
        return as_parts(data, client)

    def _dataset(self, parts: Parts) -> Dataset:
        sizes = getattr(self, "_n_clusters", None)
        dataset = Dataset.of(parts, self._family, self._abilities, sizes)
        self._check(dataset)
        return dataset

    def _bound(self, parts: Parts, features: Tables = (None, None)) -> tuple[Self, Dataset]:
        """The model with its sizes filled in, and the data under its schema."""
        model = self._sized(dataset := self._dataset(parts))
        return model, model._with_features(dataset, features)

    def _refresh(self, dataset: Dataset, method: str | None = None) -> None:
        """Before any compiled code runs on these data."""
        # The search compiles nothing for a shape.
        problem = method == "greedy" or (repr(self), method, dataset.shape, dataset.n_observed)
        refresh(problem, not dataset.family._is_ours)

    def _method(self, name: str, options: dict[str, Any]) -> Method:
        """With the user's options, and with what it needs of this model."""
        return self._methods[name].under(self._prior).given(name, options)

    @in_double
    def _run(self, dataset: Dataset, runner: Runner) -> Outcome:
        target, request = Target(self._declaration, dataset), runner.request
        method = self._method(request.method, request.options)
        return method.resolved(target, request).run(target, runner)

    @in_double
    def _sampler(self, dataset: Dataset, **options: Any) -> tuple[Kernel, Any]:
        """The first hand-derived sampler, and its data, outside a fit."""
        names = [x for x in self.methods if isinstance(self._methods[x], Sampling) and x != "mcmc"]
        if not names:
            raise InputError(f"{self!r} has no hand-derived sampler. Give numpyro_model to NUTS.")
        self._refresh(dataset, names[0])
        target = Target(self._declaration, dataset)
        method: Any = self._method(names[0], options | {"warmup": 0})
        kernel, data = method.alone(target).prepared(target)
        if not (kernel.jit or kernel._traceable):
            raise InputError(
                f"NumPyro's MCMC compiles its kernel, and {kernel._name} has jit=False."
            )
        return kernel, data

    # A model supplies these two and ``_methods``, and so gets generic inference and diagnostics.

    @property
    @abstractmethod
    def _family(self) -> str | Family: ...

    @property
    @abstractmethod
    def _declaration(self) -> Declaration: ...

    # It may also supply these.

    @property
    def _prior(self) -> Any:
        """What its hand-derived methods need of its settings."""
        return None

    def _check(self, dataset: Dataset) -> None:
        """Refuse data that these settings cannot take."""

    def _sized(self, dataset: Dataset) -> Self:
        """A copy in which sizes that were left to the data are filled in."""
        return self

    def _with_features(self, dataset: Dataset, tables: Tables) -> Dataset:
        """The data with the features that this sized model uses."""
        self._refuse_features(tables)
        return dataset

    def _described(self, fit: Fit, tables: Tables) -> Fit:
        """The fit with the rows and columns that these features add."""
        self._refuse_features(tables)
        return fit

    def _refuse_features(self, tables: Tables) -> None:
        if given := [name for name, x in zip(OPTIONS, tables, strict=True) if x is not None]:
            raise InputError(
                f"{self!r} cannot use {' or '.join(given)}. "
                "AdditiveCC takes them, as does a CustomModel."
            )

    def _default_method(self, dataset: Dataset) -> str:
        return self.methods[0]

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as plain values or families, for a saved file."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any], supplied: Any) -> Self:
        """The inverse of ``_arguments``. ``supplied`` is the model that ``load`` was given."""
        return cls(**arguments)

    def _tested(self) -> "Model":
        """The model on which ``geweke`` tests this one's kernels."""
        return self

    def _shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        """That of the matrices on which it is tested, given the one that was asked for."""
        return shape

    def _advice_on_sizes(self, fit: Fit) -> tuple[str, ...]:
        """For a model with given numbers of clusters whose clusters failed the diagnosis."""
        given = getattr(self, "_n_clusters", None)
        if not (given and fit._levels.exist and fit._data.schema.types is None):
            return ()
        roomy = grid_search(
            (AxisPrior(2 * given[0] + 8), AxisPrior(4 * given[1] + 8)),
            fit._target.dataset,
            fit._target.effects,
        )
        labels = Greedy().search(np.random.default_rng(0), roomy, 2)
        rows, cols = (int(z.max()) + 1 for z in labels[:2])
        # Columns that differ and share a cluster blur the rows' clusters.
        better = min(given[0], rows), cols
        if better == given:
            return ()
        return (
            f"A greedy search finds {rows} row clusters and {cols} column clusters, so try "
            f"{type(self).__name__}{better}. cocluster(data).levels() shows the levels between.",
        )

    def _describe_columns(self, fit: Fit) -> pd.DataFrame:
        schema = fit._data.schema
        return pd.DataFrame({"type": schema.kinds(), "cluster": fit.col_labels}, schema.col_names)

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        """Further lines for a fit's summary."""
        return []

    def _layer(self, posterior: Any, number: int) -> Posterior:
        raise InputError(f"layer is for a fit of AdditiveCC, and this is of {self!r}.")

    def _explain(self, data: Dataset, posterior: Any, row: Any, col: Any) -> pd.DataFrame:
        raise InputError(f"explain is for a fit of AdditiveCC, and this is of {self!r}.")

    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        raise InputError(f"{self!r} cannot extend a fit. Fit it again, with the new entries.")

    def _observations(self, fit: Fit, dataset: Dataset) -> Observations:
        return Observations(dataset)

    def _concerns(self, fit: Fit) -> list[Concern]:
        """What is wrong with the answer, apart from convergence."""
        axes = zip(
            ("row", "column"), fit._posterior.clustering.memberships, fit._data.seen, strict=True
        )
        flat = [axis for axis, memberships, seen in axes if _collapsed(memberships[seen])]
        text = (
            f"The fit has collapsed: it finds no {' or '.join(flat)} clusters. The data may "
            "have none; otherwise try another likelihood, or more chains."
        )
        return [(text, CollapseWarning)] if flat else []


def _listing_options(fit: Any, methods: Mapping[str, Method]) -> Any:
    """``fit``, with these methods' options in its docstring."""

    @functools.wraps(fit)
    def documented(*args: Any, **kwargs: Any) -> Fit:
        return fit(*args, **kwargs)

    lines = [inspect.cleandoc(fit.__doc__ or ""), "", "Notes", "-----"]
    for name, method in methods.items():
        lines.append(f"Options of ``method={name!r}``:\n")
        for option, (default, text) in method.options().items():
            lines.append(
                textwrap.fill(f"- ``{option}={default!r}``: {text}", 88, subsequent_indent="  ")
            )
        lines.append("")
    documented.__doc__ = "\n".join(lines)
    return documented


def _collapsed(memberships: Float[np.ndarray, "size clusters"]) -> bool:
    if memberships.shape[1] == 1:
        return False
    distance = np.abs(memberships - memberships.mean(0)).sum(1) / 2
    return bool(np.ptp(memberships.argmax(1)) == 0 or distance.max() < LEAST_SPREAD)


def check_concentration(concentration: Any) -> float | tuple[float, float] | None:
    """The setting: None, one positive number, or a pair for rows and columns."""
    if concentration is None:
        return None
    if isinstance(concentration, tuple | list) and len(concentration) == 2:
        row, col = (check_positive("concentration", alpha) for alpha in concentration)
        return row, col
    return check_positive("concentration", concentration)


def pair_of(concentration: float | tuple[float, float] | None) -> tuple[float, float] | None:
    """A checked concentration, for rows and for columns."""
    return (
        (concentration, concentration) if isinstance(concentration, float | int) else concentration
    )
