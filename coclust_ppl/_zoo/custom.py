"""A user's own NumPyro function as a model."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.settings import check_family
from coclust_ppl._run.generic import GenericMcmc, GenericSvi
from coclust_ppl._run.methods import Method
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.own_methods import method_of
from coclust_ppl.families import Family
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class CustomModel(Model):
    """Your own NumPyro ``function(entries)`` as a model, with generic inference and your kernels.

    The function takes an :class:`coclust_ppl.models.Entries`, and ends with
    ``numpyro.sample("value", ..., obs=entries.values)`` inside
    ``numpyro.plate("entry", len(entries))``. To predict, it is run with ``values=None``.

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
    """

    function: Callable[..., None]
    row_clusters: str | None = None
    col_clusters: str | None = None
    _: KW_ONLY
    dims: Mapping[str, Sequence[str]] | None = None
    family: str | Family = "gaussian"
    kernels: Mapping[str, Kernel] | None = None

    _methods: ClassVar[Mapping[str, Method]] = {"mcmc": GenericMcmc(), "svi": GenericSvi()}

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function must be a NumPyro model; got {self.function!r}.")
        dims = {
            name: (axes,) if isinstance(axes, str) else tuple(axes)
            for name, axes in (self.dims or {}).items()
        }
        vars(self).update(family=check_family(self.family), dims=dims)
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
        return self.function

    def __repr__(self) -> str:
        return f"CustomModel({getattr(self.function, '__name__', '...')})"

    @property
    def _family(self) -> str | Family:
        return self.family

    @property
    def _declaration(self) -> Declaration:
        dims = {name: tuple(axes) for name, axes in (self.dims or {}).items()}
        # The function may read globals that have changed since an earlier fit compiled it.
        program = Program(self.function, takes_family=False, revision=uuid.uuid4().hex)
        return Declaration(program, (self.row_clusters, self.col_clusters), dims, users=True)

    def _check(self, dataset: Dataset) -> None:
        rows, cols = dataset.schema.names
        if self.row_clusters and self.row_clusters == self.col_clusters and not rows.equals(cols):
            raise InputError(
                f"The site {self.row_clusters!r} labels both rows and columns, so they must have "
                "the same names in the same order. Use frame.reindex(index=names, columns=names), "
                "or read an edge list as a network."
            )
        target = Target(self._declaration, dataset)
        if not target.kept:
            raise InputError("The model needs at least one latent site outside the plate 'entry'.")
        if unknown := sorted({*(self.dims or {})} - {*target.kept}):
            raise InputError(
                f"dims names {unknown[0]!r}, but the sites are {', '.join(target.kept)}."
            )

    def _method(self, name: str, options: dict[str, Any]) -> Method:
        if name not in self.methods:
            raise InputError(
                f"This run is by your own kernel {name!r}, and a file holds no code. "
                f"Load it with model=CustomModel(..., kernels={{{name!r}: ...}})."
            )
        return super()._method(name, options)

    def _arguments(self) -> dict[str, Any]:
        """Code is saved by name only."""
        kernels = {name: kernel._name for name, kernel in (self.kernels or {}).items()} or None
        return super()._arguments() | {
            "function": getattr(self.function, "__name__", ""),
            "kernels": kernels,
        }

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any], supplied: Any) -> Self:
        name = arguments["function"]
        if supplied is None or getattr(supplied.function, "__name__", "") != name:
            raise InputError(
                f"This is a fit of your own function {name!r}, and a file holds no code. "
                f"Define it, and pass model=CustomModel({name})."
            )
        return cls(**arguments | {"function": supplied.function, "kernels": supplied.kernels})
