"""A user's sampler, joined to its NumPyro model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from coclust_ppl.inference.common.contract import Data, Held
from coclust_ppl.inference.common.program import log_densities, trace_at
from coclust_ppl.inference.core.kernel import Info, Sites, Temperature
from coclust_ppl.inference.core.numerics import HANDLERS
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True)
class Checked(Held):
    """Its sites are checked against the model's, which also gives its default objective."""

    def init(self, key: Array, data: Data) -> Any:
        self.to_sites(state := super().init(key, data), data)
        return state

    def step(
        self, key: Array, state: Any, data: Data, temperature: Temperature
    ) -> tuple[Any, Info]:
        new, (objective, ready) = super().step(key, state, data, temperature)
        return new, Info(self._objective(self.to_sites(new, data), data[1:], objective), ready)

    def to_sites(self, state: Any, data: Data) -> Sites:
        """The latent sites alone, each checked for its shape."""
        with HANDLERS:
            given = self.kernel.to_sites(state, self._own(data))
        if not isinstance(given, Mapping):
            raise InputError(
                f"{self._name} gives its sites as a {type(given).__name__}. Make its state a dict "
                "of the model's sites, or define to_sites to return one."
            )
        sites = {}
        for name, site in self.sites.items():
            summed = site.per_entry and site.options and name not in given
            if site.observed or not site.sampled or summed:
                continue
            if name not in given:
                raise InputError(
                    f"{self._name} gives no value for the site {name!r}; it has "
                    f"{', '.join(map(repr, given)) or 'none'}. Put it in the state, or in to_sites."
                )
            sites[name] = x = self._array(given[name], name, "to_sites")
            if x.shape != site.shape:
                raise InputError(
                    f"{self._name} gives the site {name!r} shape {x.shape}, and in the model it "
                    f"has shape {site.shape}."
                )
            if site.options and jnp.issubdtype(x.dtype, jnp.floating):
                raise InputError(
                    f"{self._name} gives the discrete site {name!r} floats. Use integers."
                )
        return sites

    def from_sites(self, sites: Sites, data: Data) -> Any:
        first = self._like(sites, data)
        latent = {name: sites[name] for name in self.to_sites(first, data) if name in sites}
        with HANDLERS:
            state = self.kernel.from_sites(
                jax.device_put(latent) if self.jit else latent, self._own(data)
            )
        return self._like_the_first(state, first, "from_sites")

    def _draw(self, state: Any, data: Data) -> Sites:
        return self._completed(self.to_sites(state, data), data[1:])

    def _position(self, state: Any, data: Data, draw: Sites | None) -> Sites:
        return self.to_sites(state, data)

    def _fault(self, state: Any, data: Data) -> str | None:
        if fault := super()._fault(state, data):
            return fault
        trace = trace_at(
            self.program, *data[1:], sites := jax.device_put(self.to_sites(state, data))
        )
        for name, valid in _valid(trace, sites).items():
            if not valid:
                return f"its site {name!r} is outside the support of its distribution"
        for name, log in log_densities(trace).items():
            if not np.isfinite(log):
                return f"the log density of the site {name!r} is {log}"
        return "the sites are sound, so the fault is in the objective that its Info reports"

    @jax.jit(static_argnums=0)
    def _objective(self, sites: Sites, model_args: Any, given: Any) -> Float[Array, ""]:
        """NaN if a site is impossible: JAX would clip a label that is out of range, and go on."""
        trace = trace_at(self.program, *model_args, sites)  # type: ignore[call-arg]
        inside = {name: _inside(x, trace[name]["fn"].support) for name, x in sites.items()}
        terms = log_densities(trace_at(self.program, *model_args, inside))  # type: ignore[call-arg]
        objective = sum(terms.values(), jnp.zeros(())) if given is None else given
        return jnp.where(jnp.array([*_valid(trace, sites).values()]).all(), objective, jnp.nan)

    @jax.jit(static_argnums=0)
    def _completed(self, sites: Sites, model_args: Any) -> Sites:
        """With the deterministic sites."""
        trace = trace_at(self.program, *model_args, sites)  # type: ignore[call-arg]
        return {name: jnp.asarray(trace[name]["value"]) for name in self.kept}


def _valid(trace: dict[str, Any], sites: Sites) -> dict[str, Bool[Array, ""]]:
    supports = {name: trace[name]["fn"].support for name in sites}
    return {
        name: jnp.isfinite(x).all()
        & jnp.all(supports[name](x) | supports[name](_inside(x, supports[name])))
        for name, x in sites.items()
    }


def _inside(x: Array, support: Any) -> Array:
    """Draws under a sparse prior round to 0 or 1, where its density is infinite. Move them off."""
    if support.is_discrete or not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    limits = jnp.finfo(x.dtype)
    return jnp.where(x == 0, limits.tiny, jnp.where(x == 1, 1 - limits.eps, x))
