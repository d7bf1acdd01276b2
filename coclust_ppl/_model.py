"""What every model class shares: the checks before a fit, the warnings after it, and simulation."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from numpyro import handlers

from coclust_ppl._dataset import Dataset
from coclust_ppl._extend import Extension
from coclust_ppl._fit import Fit
from coclust_ppl._history import History
from coclust_ppl._limits import require_memory
from coclust_ppl._parts import Parts, as_parts
from coclust_ppl._simulation import Simulation
from coclust_ppl._warnings import warn
from coclust_ppl.inference.posterior import Posterior
from coclust_ppl.inference.precision import in_double
from coclust_ppl.models.errors import InputError, check_choice, check_count

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The checked arguments of ``fit``."""

    method: str
    seed: int
    chains: int
    steps: int | None
    progress: bool
    parts: Parts
    options: dict[str, Any]

    def settings(self, kind: type[T]) -> T:
        """The method's own options, as the dataclass that lists them."""
        allowed = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
        for name in self.options:
            if name not in allowed:
                raise InputError(
                    f"method={self.method!r} has no option {name!r}. "
                    f"Its options are {', '.join(allowed)}."
                )
        return kind(**self.options)


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """Immutable settings of a generative model.

    Attributes
    ----------
    methods : tuple of str
        The inference methods that ``fit`` accepts.
    """

    methods: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def numpyro_model(self) -> Callable[..., None]:
        """The generative process, as a plain NumPyro function. See :meth:`numpyro_kwargs`."""

    def numpyro_kwargs(self, data: Any) -> dict[str, Any]:
        """The arguments with which ``numpyro_model`` is this model, conditioned on ``data``."""
        return self._numpyro_kwargs(self._dataset(as_parts(data, None)))

    def fit(
        self,
        data: Any,
        method: str | None = None,
        seed: int = 0,
        chains: int = 4,
        steps: int | None = None,
        progress: bool = True,
        client: Any = None,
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
        chains : int
            Chains of a sampler, or restarts of an optimiser.
        steps : int, optional
            Take exactly this many steps after the warm-up. By default the fit stops by itself.
        progress : bool
            Show a progress bar.
        client : distributed.Client, optional
            Run on this Dask cluster.
        **options
            The method's own settings, listed in the model's docstring.
        """
        seed, chains = check_seed(seed), check_count("chains", chains)
        steps = None if steps is None else check_count("steps", steps)
        parts = as_parts(data, client)
        dataset = self._dataset(parts)
        method = self._default_method(dataset) if method is None else method
        check_choice("method", method, self.methods)
        request = Request(method, seed, chains, steps, bool(progress), parts, options)
        fit = Fit(self, dataset, *self._infer(dataset, request))
        for text, category in fit._concerns():
            warn(text, category)
        return fit

    @in_double
    def simulate(self, shape: tuple[int, int], seed: int = 0) -> Simulation:
        """Draw a full matrix from the NumPyro model. Its ``truth`` holds the latent values."""
        if not np.iterable(shape) or len(shape) != 2:
            raise InputError(f"shape must be (rows, columns); got {shape!r}.")
        shape = check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1])
        require_memory(400 * shape[0] * shape[1], f"Simulating {shape}", "Use a smaller shape.")
        kwargs = self._prior_kwargs(shape, np.random.default_rng(check_seed(seed)))
        seeded = handlers.seed(self.numpyro_model, jax.random.key(seed))
        truth = {
            name: np.asarray(site["value"])
            for name, site in handlers.trace(seeded).get_trace(**kwargs).items()
            if site["type"] in ("sample", "deterministic")
        }
        for name in ("row_effects", "col_effects"):
            if (effects := getattr(kwargs["entries"], name)) is not None:
                truth[name] = np.asarray(effects)
        values = kwargs["family"].decode(truth.pop("value").astype(float))
        return Simulation._of(values.reshape(shape), truth)

    def __repr__(self) -> str:
        shown = [
            repr(value) if field.default is dataclasses.MISSING else f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def _dataset(self, parts: Parts) -> Dataset:
        """The data, checked against these settings."""

    @abstractmethod
    def _default_method(self, dataset: Dataset) -> str: ...

    @abstractmethod
    def _infer(self, dataset: Dataset, request: Request) -> tuple[Posterior, History]: ...

    @abstractmethod
    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior: ...

    @abstractmethod
    def _numpyro_kwargs(self, dataset: Dataset) -> dict[str, Any]: ...

    @abstractmethod
    def _prior_kwargs(self, shape: tuple[int, int], rng: np.random.Generator) -> dict[str, Any]:
        """The NumPyro model's arguments for drawing every cell, in row order."""


def check_seed(seed: Any) -> int:
    """The seed, if both NumPy and JAX can take it."""
    if check_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2**63; got {seed}.")
    return int(seed)
