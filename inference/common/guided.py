"""An optimiser's approximation, through its ``guide``: draws, and the terms of the ELBO."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from coclust_ppl.inference.common.contract import Data, Held
from coclust_ppl.inference.common.program import Program, log_densities, trace_at
from coclust_ppl.inference.core.kernel import Info, Sites, Temperature, named_leaves
from coclust_ppl.inference.core.numerics import run_model
from coclust_ppl.inference.structures.base import Site
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True)
class Guided(Held):
    """A user's optimiser. What is saved of it is its state, by the names of its parts."""

    def init(self, key: Array, data: Data) -> Any:
        state = super().init(key, data)
        # A faulty guide should fail now, and not after the run.
        jax.eval_shape(lambda: from_guide(self, self.sites, key, state, data.entries))
        return state

    def step(
        self, key: Array, state: Any, data: Data, temperature: Temperature
    ) -> tuple[Any, Info]:
        new, info = super().step(key, state, data, temperature)
        if info.objective is None:
            raise InputError(f"{self._name}.step must report its ELBO, as cc.kernels.Info(elbo).")
        return new, info

    def guide(self, state: Any, entries: Entries) -> None:
        self.kernel.guide(jax.tree.map(jnp.asarray, state), entries)  # type: ignore[attr-defined]

    def to_sites(self, state: Any, data: Data) -> Sites:
        return named_leaves(state)

    def from_sites(self, sites: Sites, data: Data) -> Any:
        first = self._like(sites, data)
        if lacking := sorted(named_leaves(first).keys() - sites.keys()):
            raise InputError(f"The saved state of {self._name} has no {lacking[0]!r}. Fit again.")
        leaves = [sites[name] for name in named_leaves(first)]
        state = jax.tree.unflatten(jax.tree.structure(first), leaves)
        return self._like_the_first(state, first, "init")

    def sample(self, key: Array, state: Any, data: Data, n_draws: int) -> Sites:
        """Draws of the kept sites."""
        return _sample(self, n_draws, key, state, data.entries, data.family)


@jax.jit(static_argnums=(0, 1))
def _sample(
    optimiser: Guided, n_draws: int, key: Array, state: Any, entries: Entries, family: Any
) -> Sites:
    def one(key: Array) -> Sites:
        drawn = from_guide(optimiser, optimiser.sites, key, state, entries)[0]
        trace = trace_at(optimiser.program, entries, family, drawn)
        return {name: jnp.asarray(trace[name]["value"]) for name in optimiser.kept}

    return jax.lax.map(one, jax.random.split(key, n_draws))


def from_guide(
    optimiser: Any, sites: dict[str, Site], key: Array, state: Any, entries: Entries
) -> tuple[Sites, Float[Array, ""]]:
    """One draw of the model's latent ``sites``, and its log density under the approximation."""
    trace = run_model(optimiser.guide, state, entries, seed=key)[1]
    drawn = {name: x for name, x in trace.items() if x["type"] == "sample"}
    latent = {name: x for name, x in sites.items() if x.sampled and not x.observed}
    for name in drawn.keys() - latent.keys():
        raise InputError(f"{optimiser._name}.guide samples {name!r}, which the model lacks.")
    for name, site in latent.items():
        if name not in drawn and not (site.per_entry and site.options):
            raise InputError(f"{optimiser._name}.guide does not sample the site {name!r}.")
        if name in drawn and (shape := jnp.shape(drawn[name]["value"])) != site.shape:
            raise InputError(
                f"{optimiser._name}.guide gives the site {name!r} shape {shape}, and in the model "
                f"it has shape {site.shape}."
            )
    log_q = sum((x["fn"].log_prob(x["value"]).sum() for x in drawn.values()), jnp.zeros(()))
    return {name: x["value"] for name, x in drawn.items()}, log_q


def log_ratio(
    optimiser: Any,
    program: Program,
    sites: dict[str, Site],
    key: Array,
    state: Any,
    entries: Entries,
    family: Any,
) -> Float[Array, ""]:
    """log p - log q at one draw from q. Its mean is the ELBO."""
    drawn, log_q = from_guide(optimiser, sites, key, state, entries)
    return sum(log_densities(trace_at(program, entries, family, drawn)).values(), -log_q)
