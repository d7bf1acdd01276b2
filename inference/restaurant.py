"""The Chinese restaurant process: what the Dirichlet-process samplers share.

Clusters sit in a fixed number of interchangeable places, of which some are empty.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from coclust_ppl.inference import dirichlet
from coclust_ppl.inference.alignment import AXES
from coclust_ppl.inference.labelled import Labels
from coclust_ppl.inference.variates import choose, log_gamma_variates, open_uniform
from coclust_ppl.models.dirichlet_process import log_sticks
from coclust_ppl.models.families.base import Params
from coclust_ppl.models.mixed_membership import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models.special import log_gamma

Sizes = Float[Array, "2 places"]
LAUNCH_ROUNDS = 4


def sizes_of(labels: list[Labels], room: int) -> Sizes:
    """How many rows, and how many columns, each place holds."""
    return jnp.stack([jnp.zeros(room).at[each].add(1) for each in labels])


def log_prior(sizes: Sizes, alphas: Float[Array, " 2"], learnt: bool) -> Float[Array, ""]:
    """Of both partitions, and of the concentrations if they are learnt."""
    logs = log_gamma(jnp.column_stack([jnp.maximum(sizes, 1), alphas, alphas + sizes.sum(1)]))
    total = (sizes > 0).sum(1) @ jnp.log(alphas) + logs[:, :-1].sum() - logs[:, -1].sum()
    return total + dirichlet.log_prior(alphas) if learnt else total


def draw_weights(
    key: Array, sizes: Sizes, alphas: Float[Array, " 2"], learn: bool
) -> tuple[Sizes, Float[Array, " 2"]]:
    """Log weights and concentrations given the partitions.

    The empty places share the unused mass by stick-breaking. Given that mass, the concentration
    is conjugate (Escobar and West, 1995).
    """
    keys, empty = jax.random.split(key), sizes == 0
    shapes = jnp.column_stack([sizes + empty, alphas, CONCENTRATION_SHAPE + (~empty).sum(1)])
    logs = log_gamma_variates(keys[0], shapes.ravel()).reshape(shapes.shape)
    shares = jax.nn.log_softmax(
        logs[:, :-1], where=jnp.pad(~empty, ((0, 0), (0, 1)), constant_values=True)
    )
    if learn:
        alphas = jnp.exp(logs[:, -1]) / (CONCENTRATION_RATE - shares[:, -1])
    lost = empty * -jnp.log(open_uniform(keys[1], sizes.shape)) / alphas[:, None]
    places = jnp.arange(sizes.shape[1])
    last = places == (empty * places).max(1, keepdims=True)
    unused = shares[:, -1:] + log_sticks(lost, last)
    return jax.nn.log_softmax(jnp.where(empty, unused, shares[:, :-1])), alphas


def sites(labels: list[Labels], log_weights: Sizes, alphas: Array, learnt: bool) -> Params:
    """The NumPyro model's sites."""
    found: dict[str, Any] = {"labels": labels, "weights": jnp.exp(log_weights)}
    found |= {"concentration": alphas} if learnt else {}
    return {f"{axis}_{name}": x[i] for name, x in found.items() for i, axis in enumerate(AXES)}


def split_merge(
    key: Array,
    labels: Labels,
    room: int,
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
    u = open_uniform(key, (3, n + room + 2))
    (by_member, by_place), (splitting, informed) = jnp.split(u[:, 2:], [n], 1), u[:2, 0] < 0.5
    occupied = jnp.zeros(room, bool).at[labels].set(True)
    a = choose(occupied, by_place[0])
    b = jnp.where(splitting, a, choose(occupied.at[a].set(False), by_place[1]))
    first = jnp.arange(n) == choose(labels == a, by_member[0])
    second = jnp.arange(n) == choose((labels == b) & ~first, by_member[1])
    inside = (labels == a) | (labels == b)
    free, total, pooled = inside & ~first & ~second, inside.sum(), inside @ stats

    def relaunch(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = (
            jnp.stack([first, second])
            + free * jax.nn.sigmoid(jnp.stack([-1, 1])[:, None] * carry[0]) * carry[1]
        )
        natural = jax.grad(lambda s: log_marginal(s).sum())(shares @ stats)
        odds = stats @ (natural[1] - natural[0])
        # At first the anchor with more data would win everyone.
        shift = jnp.where(i > 0, jnp.diff(jnp.log(shares.sum(1)))[0], -(inside @ odds) / total)
        return odds + shift, jnp.ones(())

    odds, _ = jax.lax.fori_loop(0, LAUNCH_ROUNDS, relaunch, (jnp.zeros(n), 2.0 / total))
    drawn = by_member[2] < jnp.where(informed, jax.nn.sigmoid(odds), u[2, 0])
    moved = jnp.where(splitting, second | free & drawn, labels == b)

    part, n_moved = moved @ stats, moved.sum()
    evidence = log_marginal(jnp.stack([part, pooled - part, pooled]))
    signs = jnp.array([1, 1, -1])
    seating = signs @ log_gamma(jnp.maximum(jnp.stack([n_moved, total - n_moved, total]), 1))
    launched = jnp.where(free, jax.nn.log_sigmoid(jnp.where(moved, odds, -odds)), 0).sum()
    proposal = jnp.logaddexp(launched, seating) - jnp.log(2)
    clusters_if_split = occupied.sum() + splitting
    anchors = total * (total - 1.0) / (clusters_if_split * 1.0 * n_moved * (total - n_moved))
    gain = signs @ evidence + jnp.log(alpha) + seating + jnp.log(anchors) - proposal

    possible = jnp.where(splitting, (total > 1) & ~occupied.all(), occupied.sum() > 1)
    accept = possible & (jnp.log(u[0, 1]) < jnp.where(splitting, gain, -gain))
    place = jnp.where(splitting, occupied.argmin(), a).astype(labels.dtype)
    return jnp.where(accept & moved, place, labels)
