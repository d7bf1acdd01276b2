"""Generic updates for sites in which the likelihood is flat between jumps."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, CustomGibbs, CustomGibbsState

from coclust_ppl.inference.program import Program
from coclust_ppl.models.families.base import Params

# Proposals in each step for a site that is redrawn whole.
WHOLE_TRIES = 16


class Redraw(CustomGibbs):
    """A block for NumPyro's ``Gibbs``. Unlike a ``gibbs_fn``, it is given the model's arguments."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> CustomGibbsState:
        """From the prior. NumPyro's own start nudges exact zeros, which mark unused blocks."""
        keys = jax.random.split(rng_key)
        given = handlers.substitute(self.program, model_kwargs[GIBBS_SITES_KWARG])
        trace = handlers.trace(handlers.seed(given, keys[0])).get_trace(*model_args)
        return CustomGibbsState({name: trace[name]["value"] for name in init_params}, keys[1])

    def sample(self, state: CustomGibbsState, model_args: Any, model_kwargs: Any) -> Any:
        """Each site in turn."""
        sites = model_kwargs[GIBBS_SITES_KWARG] | state.z
        *keys, last = jax.random.split(state.rng_key, len(state.z) + 1)
        for key, name in zip(keys, state.z, strict=True):
            sites[name] = _redraw(key, self.program, model_args, sites, name)
        return CustomGibbsState({name: sites[name] for name in state.z}, last)


def tries(shape: tuple[int, ...]) -> int:
    """The proposals in one step for a site of this shape."""
    return shape[0] if len(shape) == 1 else WHOLE_TRIES


def _redraw(key: Array, program: Program, data: Any, sites: Params, name: str) -> Array:
    """Metropolis steps with the prior as proposal: for a vector, one element at a time."""

    def trace(x: Array) -> Any:
        return handlers.trace(handlers.substitute(program, sites | {name: x})).get_trace(*data)

    def log_likelihood(x: Array) -> Array:
        seen = [site for site in trace(x).values() if site.get("is_observed")]
        logs = [(site["fn"].log_prob(site["value"]).sum(), site["scale"]) for site in seen]
        return sum((log * (1 if scale is None else scale) for log, scale in logs), jnp.zeros(()))

    def attempt(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (old, before), keys = carry, jax.random.split(jax.random.fold_in(key, i))
        new = prior.sample(keys[0])
        new = old.at[i].set(new[i]) if old.ndim == 1 else new
        after = log_likelihood(new)
        accept = jnp.log(jax.random.uniform(keys[1])) < after - before
        return jnp.where(accept, new, old), jnp.where(accept, after, before)

    first = sites[name]
    prior = trace(first)[name]["fn"]
    return jax.lax.fori_loop(0, tries(first.shape), attempt, (first, log_likelihood(first)))[0]
