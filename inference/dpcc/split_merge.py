"""The blocked sampler's split or merge, in JAX.

The collapsed samplers' own allocates items one by one. This moves them all at once, so it suits
large data, and it takes a family that the interpreter cannot.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from coclust_ppl.inference.core.statistics import Labels
from coclust_ppl.inference.core.variates import choose, open_uniform
from coclust_ppl.models.families.special import log_gamma

LAUNCH_ROUNDS = 4


def split_merge(
    key: Array,
    labels: Labels,
    truncation: int,
    alpha: Float[Array, ""],
    stats: Float[Array, "size stats"],
    log_marginal: Callable[[Float[Array, "n stats"]], Float[Array, " n"]],
) -> Labels:
    """Propose to split one cluster, or to merge two, with the parameters integrated out.

    As in Jain and Neal (2004), two anchors seed a launch that ignores the present split; here all
    members move at once. Half the splits are random instead, which is what lets a merge of two
    clusters that are alike be undone, and so accepted.
    """
    n = len(labels)
    u = open_uniform(key, (3, n + truncation + 2))
    (by_item, by_place), (splitting, informed) = jnp.split(u[:, 2:], [n], 1), u[:2, 0] < 0.5
    occupied = jnp.zeros(truncation, bool).at[labels].set(True)
    a = choose(occupied, by_place[0])
    b = jnp.where(splitting, a, choose(occupied.at[a].set(False), by_place[1]))
    first = jnp.arange(n) == choose(labels == a, by_item[0])
    second = jnp.arange(n) == choose((labels == b) & ~first, by_item[1])
    inside = (labels == a) | (labels == b)
    free, total, pooled = inside & ~first & ~second, inside.sum(), inside @ stats

    def relaunch(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        memberships = (
            jnp.stack([first, second])
            + free * jax.nn.sigmoid(jnp.stack([-1, 1])[:, None] * carry[0]) * carry[1]
        )
        natural = jax.grad(lambda s: log_marginal(s).sum())(memberships @ stats)
        odds = stats @ (natural[1] - natural[0])
        # At first the anchor with more data would win everyone.
        shift = jnp.where(i > 0, jnp.diff(jnp.log(memberships.sum(1)))[0], -(inside @ odds) / total)
        return odds + shift, jnp.ones(())

    odds, _ = jax.lax.fori_loop(0, LAUNCH_ROUNDS, relaunch, (jnp.zeros(n), 2.0 / total))
    drawn = by_item[2] < jnp.where(informed, jax.nn.sigmoid(odds), u[2, 0])
    moved = jnp.where(splitting, second | free & drawn, labels == b)

    part, n_moved = moved @ stats, moved.sum()
    log_marginals = log_marginal(jnp.stack([part, pooled - part, pooled]))
    signs = jnp.array([1, 1, -1])
    seating = signs @ log_gamma(jnp.maximum(jnp.stack([n_moved, total - n_moved, total]), 1))
    launched = jnp.where(free, jax.nn.log_sigmoid(jnp.where(moved, odds, -odds)), 0).sum()
    proposal = jnp.logaddexp(launched, seating) - jnp.log(2)
    clusters_if_split = occupied.sum() + splitting
    anchors = total * (total - 1.0) / (clusters_if_split * 1.0 * n_moved * (total - n_moved))
    gain = signs @ log_marginals + jnp.log(alpha) + seating + jnp.log(anchors) - proposal

    possible = jnp.where(splitting, (total > 1) & ~occupied.all(), occupied.sum() > 1)
    accept = possible & (jnp.log(u[0, 1]) < jnp.where(splitting, gain, -gain))
    place = jnp.where(splitting, occupied.argmin(), a).astype(labels.dtype)
    return jnp.where(accept & moved, place, labels)
