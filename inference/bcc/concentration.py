"""An axis's Dirichlet-multinomial terms for whole counts, and the draw of its concentration.

Items with the same count have the same term, so a tally of the counts spares most logarithms.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from coclust_ppl.inference.common.dirichlet import Memberships, log_prior
from coclust_ppl.inference.core.variates import normal_score

CHUNK = 64
# How many items have each count.
Tally = Float[Array, "clusters counts"]


def log_joint(memberships: Memberships, most: int) -> Float[Array, ""]:
    """Of the entries' clusters, with the weights integrated out. No item has over ``most``."""
    (own, whole), alpha = _tallies(memberships, most), memberships.concentration
    return _log_rising(alpha, own).sum() - _log_rising(alpha.sum(keepdims=True), whole)[0]


def resample(
    memberships: Memberships,
    most: int,
    uniform: Float[Array, "clusters 3"],
    active: Bool[Array, ""],
) -> Memberships:
    """A Metropolis step on the log of each concentration in turn, with the weights integrated out.

    The step's scale is drawn afresh from a wide range, so it needs no tuning.
    """
    by_cluster, whole = _tallies(memberships, most)
    factors = jnp.exp(1.5 * 0.03 ** uniform[:, 0] * normal_score(uniform[:, 1]))
    pairs = memberships.concentration * jnp.stack([jnp.ones_like(factors), factors])
    # A component's own terms do not depend on the others, so only the total's need the loop.
    own = _log_rising(pairs, by_cluster) + log_prior(pairs[..., None]) + jnp.log(pairs)

    def update(k: Array, alpha: Array) -> Array:
        proposed = alpha.at[k].set(pairs[1, k])
        old, new = _log_rising(jnp.stack([alpha, proposed]).sum(1, keepdims=True), whole)[:, 0]
        accept = active & (jnp.log(uniform[k, 2]) < own[1, k] - own[0, k] - new + old)
        return jnp.where(accept, proposed, alpha)

    return memberships._replace(concentration=jax.lax.fori_loop(0, len(factors), update, pairs[0]))


def _tallies(memberships: Memberships, most: int) -> tuple[Tally, Tally]:
    """Of each cluster's counts, and of their totals."""
    counts = jnp.column_stack([memberships.counts, memberships.counts.sum(1)]).astype(jnp.int32)
    empty = jnp.zeros((counts.shape[1], (most // CHUNK + 1) * CHUNK))
    tally = empty.at[np.arange(len(empty)), counts].add(1)
    return tally[:-1], tally[-1:]


def _log_rising(alpha: Float[Array, "*batch clusters"], tally: Tally) -> Array:
    """The logs of alpha (alpha + 1) ... (alpha + count - 1), summed over the items."""

    def add_chunk(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, left, total = carry
        chunk = jax.lax.dynamic_slice_in_dim(tally, first, CHUNK, 1)
        above = left[:, None] - chunk @ np.tri(CHUNK).T
        logs = jnp.log(alpha[..., None] + (first + np.arange(CHUNK)))
        return first + CHUNK, above[:, -1], total + (above * logs).sum(-1)

    start = jnp.zeros((), int), tally.sum(1), jnp.zeros_like(alpha)
    return jax.lax.while_loop(lambda carry: carry[1].any(), add_chunk, start)[2]
