"""The contract between a kernel and the driver, for our kernels and for users' own."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families import Family

# Arrays by the name of their NumPyro site.
Sites = dict[str, Any]
Temperature = Float[Array, ""]


class NotFinite(InputError, FloatingPointError):
    """A kernel's step gave a NaN or an impossible value. ``step`` counts from 1."""

    step = 0


class Info(NamedTuple):
    """What a step reports.

    Parameters
    ----------
    objective : float, optional
        The log joint of the new state, with anything integrated out that the kernel likes. It
        becomes ``fit.trace``. By default it is the NumPyro model's log joint at ``to_sites``.
    ready : bool
        False keeps an optimiser from stopping here. Samplers leave it alone.
    """

    objective: Float[Array, ""] | float | None = None
    ready: Bool[Array, ""] | bool = True


class Kernel:
    """A Markov transition that leaves a model's posterior invariant.

    Subclass it, write ``init`` and ``step``, and give it to ``CustomModel(..., kernels=...)``. If
    the subclass is a dataclass, its fields are options that ``fit`` accepts.

    A state is a pytree of arrays whose shapes never change, usually a dict of the model's latent
    sites. Every method is pure, and runs in double precision.

    Attributes
    ----------
    version : int
        Raise it when the state's meaning changes. Older files then resume through ``from_sites``.
    jit : bool
        Whether ``step`` and ``to_sites`` are compiled by JAX. Set it to False for NumPy or Numba.
    tempers : {None, "likelihood", "joint"}
        The log density that ``step`` divides by the temperature. With None, it is always 1.
    """

    version: ClassVar[int] = 1
    jit: ClassVar[bool] = True
    tempers: ClassVar[str | None] = None

    def prepare(self, entries: Entries, family: Family) -> Any:
        """Arrange the observations, once for all chains. By default they stay as they are.

        Parameters
        ----------
        entries : Entries
            The observed entries, as the model's function gets them.
        family : Family
            With its defaults taken from the data.

        Returns
        -------
        pytree of arrays
            The ``data`` of the other methods.
        """
        return entries

    def init(self, key: Array, data: Any) -> Any:
        """A chain's first state. It is not compiled.

        Parameters
        ----------
        key : JAX random key
            Each chain has its own.
        data : pytree
            From ``prepare``.
        """
        raise NotImplementedError(f"{self._name} must define init(key, data).")

    def step(self, key: Array, state: Any, data: Any, temperature: Temperature) -> tuple[Any, Info]:
        """One transition.

        Parameters
        ----------
        key : JAX random key
            A new one for each step.
        state : pytree
            From ``init`` or the previous step.
        data : pytree
            From ``prepare``.
        temperature : float
            1, except in an annealed warm-up. See ``tempers``.

        Returns
        -------
        state : pytree
            The next state.
        info : Info
            What the step reports.
        """
        raise NotImplementedError(f"{self._name} must define step(key, state, data, temperature).")

    def to_sites(self, state: Any, data: Any) -> Sites:
        """The model's latent sites in this state, by name. By default, the state itself.

        Parameters
        ----------
        state : pytree
            From ``init`` or ``step``.
        data : pytree
            From ``prepare``.
        """
        return state

    def from_sites(self, sites: Sites, data: Any) -> Any:
        """A state with these sites, for ``geweke`` and ``resume``. By default, just the sites.

        Parameters
        ----------
        sites : dict of arrays
            The model's latent sites, by name.
        data : pytree
            From ``prepare``.
        """
        return sites

    # The rest is for the package's own kernels.

    # Whether a step that is not compiled can be called from compiled code all the same. Outside
    # it, such a kernel's key is a plain array of two words.
    _traceable: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        """For messages, and with ``version`` for saved files."""
        return type(self).__name__

    def _draw(self, state: Any, data: Any) -> Sites:
        """What is kept of a state."""
        return self.to_sites(state, data)

    def _position(self, state: Any, data: Any, draw: Sites | None) -> Sites:
        """``to_sites``, for which a sampler's ``draw`` of this state saves a compilation."""
        return self.to_sites(state, data) if draw is None else draw

    def _like(self, sites: Sites, data: Any) -> Any:
        """Any state of the right structure, into which a saved one is read."""
        return self.from_sites(sites, data)

    def _dummy_state(self, data: Any) -> Any:
        """A quick state on which to compile the steps, if the real start has much to compile."""
        return None

    def _padded(self, state: Any, data: Any) -> tuple[Any, Any]:
        """For an optimiser's compiled steps: both with empty rows and columns added at the end,
        so that matrices of about one size share those steps.
        """
        return state, data

    def _before_tracing(self, data: Any) -> None:
        """Set up what cannot be set up inside compiled code. Each process calls it."""

    def _after_round(self, draws: list[Sites]) -> None:
        """Look at a round's draws, outside compiled code."""

    def _fault(self, state: Any, data: Any) -> str | None:
        """What is wrong with a state whose objective is not finite, if that can be said."""
        sites = self.to_sites(state, data)
        for name, x in named_leaves(sites).items():
            if not np.isfinite(x).all():
                return f"its site {name!r} {'has a NaN' if np.isnan(x).any() else 'is infinite'}"
        return None


class Optimiser(Kernel):
    """Coordinate ascent on a model's ELBO.

    Subclass it, write ``init``, ``step`` and ``guide``, and give it to
    ``CustomModel(..., kernels=...)``. A state holds the parameters of the approximation. ``step``
    returns the next state and ``Info(elbo)``, where the ELBO is that of the new state, with all its
    constants. Check both with :func:`coclust_ppl.testing.ascent`.

    Each restart gets its own key in ``init``, and should start somewhere else.
    """

    def guide(self, state: Any, entries: Entries) -> None:
        """The approximation as a NumPyro function, which samples the model's latent sites.

        A point estimate is a ``numpyro.distributions.Delta``.

        Parameters
        ----------
        state : pytree
            From ``init`` or ``step``.
        entries : Entries
            As the model's function gets them.
        """
        raise NotImplementedError(f"{self._name} must define guide(state, entries).")


def named_leaves(state: Any) -> dict[str, Any]:
    """A pytree's arrays, by their paths, such as ``"rows.counts"``."""
    leaves = jax.tree_util.tree_leaves_with_path(state)
    return {jax.tree_util.keystr(at, simple=True, separator=".") or "state": x for at, x in leaves}
