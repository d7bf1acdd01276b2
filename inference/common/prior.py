"""Draws from a program's prior, with the data that it would then observe."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.numerics import in_double, run_model
from coclust_ppl.inference.structures.base import Values
from coclust_ppl.models.errors import InputError


@in_double
def prior_draws(
    program: Program, blank: Any, family: Any, keys: Array, recorded: tuple[str, ...] = ()
) -> Values:
    """For each key, every sample site and the ``recorded`` ones. ``blank`` has no values."""

    def one(key: Array) -> dict[str, Any]:
        trace = run_model(program, jax.tree.map(jnp.asarray, blank), family, seed=key)[1]
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        for name, site in sites.items():
            if site["is_observed"] or site["scale"] is not None:
                raise InputError(
                    f"A draw from the model ignores the factor, observation or scale of the site "
                    f"{name!r}. Write it as a prior."
                )
        return {name: jnp.asarray(trace[name]["value"]) for name in (*sites, *recorded)}

    return jax.device_get(jax.jit(lambda keys: jax.lax.map(one, keys))(keys))
