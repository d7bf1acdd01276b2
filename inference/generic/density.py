"""A program's log joint on given observations, as a function of unconstrained values."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpyro.distributions import biject_to

from coclust_ppl.inference.common.program import (
    Program,
    elementwise,
    is_per_entry,
    is_summed,
    log_terms,
    trace_at,
)
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.numerics import run_model
from coclust_ppl.models.errors import InputError

# Every latent site that is not summed out. A continuous one is unconstrained, a label counts its
# options from 0, and a redrawn one is as the model has it.
Point = dict[str, Any]
Kind = Literal["continuous", "label", "redrawn"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Latent:
    """A site of a point, with its shape there."""

    name: str
    kind: Kind
    shape: tuple[int, ...]
    n_options: int
    plates: tuple[str, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """A pytree of what the program observes. Its methods can be traced."""

    observed: Any
    family: Any
    program: Program = field(metadata={"static": True})
    latents: tuple[Latent, ...] = field(metadata={"static": True})

    @staticmethod
    def of(program: Program, observed: Any, family: Any) -> "Density":
        """Finds the latent sites, without compiling."""
        return Density(observed, family, program, _latents.eval_shape(program, observed, family))

    def sites(self, kind: Kind) -> list[Latent]:
        """The latent sites of one kind."""
        return [site for site in self.latents if site.kind == kind]

    def on(self, at: Int[Array, " some"]) -> "Density":
        """With only these entries."""
        return replace(self, observed=self.observed.take(at))

    def trace(self, point: Point) -> dict[str, Any]:
        """The sites' records at a point."""
        return trace_at(self.program, self.observed, self.family, point, _constrained)

    def terms(self, point: Point) -> dict[str, Float[Array, "..."]]:
        """Arrays that sum to the log joint, Jacobians included. See ``log_terms``."""
        trace, jacobians = self.trace(point), {}
        for name in (site.name for site in self.sites("continuous")):
            site = trace[name]
            distribution = site["fn"] if is_per_entry(site) else elementwise(site["fn"])
            logs = biject_to(distribution.support).log_abs_det_jacobian(point[name], site["value"])
            n_batch = jnp.ndim(site["value"]) - distribution.event_dim
            jacobians[name] = jnp.sum(logs, range(n_batch, jnp.ndim(logs)))
        return log_terms(trace, jacobians)

    def log_joint(self, point: Point) -> Float[Array, ""]:
        """On the unconstrained scale."""
        return total(self.terms(point))

    def values(self, point: Point, names: tuple[str, ...]) -> Sites:
        """These sample or deterministic sites, as the model has them."""
        trace = self.trace(point)
        return {name: trace[name]["value"] for name in names}


# Compiled once for the checks and starts, which run outside compiled code.
terms_at = jax.jit(Density.terms)


def total(terms: dict[str, Float[Array, "..."]]) -> Float[Array, ""]:
    """The sum of all their elements."""
    return sum((term.sum() for term in terms.values()), jnp.zeros(()))


@functools.partial(jax.jit, static_argnums=3)
def point_at(key: Array, density: Density, sites: Sites, names: tuple[str, ...]) -> Point:
    """Part of the point with these values of the sites. Those not given are from the prior."""
    trace = run_model(density.program, density.observed, density.family, seed=key, values=sites)[1]
    return {name: _unconstrained(trace[name]) for name in names}


@functools.partial(jax.jit, static_argnums=0)
def _latents(program: Program, observed: Any, family: Any) -> tuple[Latent, ...]:
    found = []
    for name, site in run_model(program, observed, family, seed=0)[1].items():
        if site["type"] == "sample" and not site["is_observed"] and not is_summed(site):
            kind, shape = _kind(site), jnp.shape(_unconstrained(site))
            plates = tuple(frame.name for frame in site["cond_indep_stack"])
            n_options = len(_options(site)) if kind == "label" else 0
            found.append(Latent(name, kind, shape, n_options, plates))
    return tuple(found)


def _kind(site: dict[str, Any]) -> Kind:
    if site["name"] == "value":
        raise InputError("The site 'value' observes nothing. Give it obs=entries.values.")
    if site["infer"].get("redraw"):
        return "redrawn"
    if site["fn"].has_enumerate_support:
        return "label"
    if site["fn"].support.is_discrete:
        raise InputError(
            f"Site {site['name']!r} is discrete, and its values cannot be listed, so generic "
            "inference cannot update it. Use a Categorical, or write a kernel."
        )
    return "continuous"


def _options(site: dict[str, Any]) -> Int[Array, " options"]:
    """A label's values, which in NumPyro are consecutive."""
    return elementwise(site["fn"]).enumerate_support(expand=False).ravel()


def _constrained(site: dict[str, Any], x: Array) -> Array:
    if (kind := _kind(site)) == "label":
        return x + _options(site)[0]
    return x if kind == "redrawn" else biject_to(site["fn"].support)(x)


def _unconstrained(site: dict[str, Any]) -> Array:
    x = jnp.asarray(site["value"])
    if (kind := _kind(site)) == "label":
        return (x - _options(site)[0]).astype(int)
    return x if kind == "redrawn" else biject_to(site["fn"].support).inv(x.astype(float))
