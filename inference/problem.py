"""Everything that a kernel is given: the entries, the family, and what is known of each axis."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.layout import Shards
from coclust_ppl.inference.products import Effects, census
from coclust_ppl.models.families import Family


class Axis(NamedTuple):
    """The rows or the columns: entry counts, the Dirichlet prior, and known clusters or -1."""

    sizes: Float[Array, " size"]
    concentration: Float[Array, " clusters"]
    known: Int[Array, " size"]


class Problem(NamedTuple):
    """A kernel's ``data``. A learnt concentration, or shared parameter, starts from here."""

    shards: Shards
    family: Family
    effects: Effects
    log_base: Float[Array, ""]
    rows: Axis
    cols: Axis


def as_arrays(family: Family) -> Family:
    """The family with double-precision arrays for its floats, as compiled loops need."""
    return jax.device_put(jax.tree.map(np.float64, family))


def build_problem(
    shards: Shards,
    family: Family,
    effects: Effects,
    concentrations: tuple[Float[np.ndarray, " K"], Float[np.ndarray, " L"]],
    known: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " cols"]],
) -> Problem:
    """Take the passes over the data that every restart would otherwise repeat."""
    family = as_arrays(family)
    *sizes, log_base = shards.total(census, family, effects)
    axes = (
        jax.device_put(Axis._make(parts))
        for parts in zip(sizes, concentrations, known, strict=True)
    )
    return Problem(shards, family, jax.device_put(effects), log_base, *axes)
