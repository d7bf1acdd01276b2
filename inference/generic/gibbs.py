"""Updates of the sites that have no gradient: labels, and sites that are redrawn from the prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.common.program import ENTRIES
from coclust_ppl.inference.generic.density import Density, Latent, Point, total
from coclust_ppl.inference.generic.dependence import Labels, Problem

# Proposals in each step for a site that is redrawn whole.
WHOLE_TRIES = 16

Scalar = Float[Array, ""]


def sweep(key: Array, problem: Problem, point: Point, log_joint: Scalar) -> tuple[Point, Scalar]:
    """Draw every label once. It takes, and gives, a point with its log joint."""
    for i, labels in enumerate(problem.labels):
        own = jax.random.fold_in(key, i)
        point, log_joint = _update(own, problem.density, labels, point, log_joint)
    return point, log_joint


def conditionals(
    density: Density, labels: Labels, point: Point, s: Any
) -> Float[Array, "items options"]:
    """Each item's log conditional in slice ``s``, up to a constant."""
    if not labels.independent:
        items = jnp.arange(labels.n_items)
        return jax.lax.map(lambda i: _conditional(density, labels, point, s, i), items)

    def all_in(option: Array) -> Float[Array, " items"]:
        return labels.by_item(density, density.terms(_with(labels, point, s, option)))

    return _possible(jax.lax.map(all_in, jnp.arange(labels.site.n_options)).T)


def _update(
    key: Array, density: Density, labels: Labels, point: Point, log_joint: Scalar
) -> tuple[Point, Scalar]:
    """Gibbs draws, one slice at a time, as proposals for a Metropolis test.

    The test compares the log joint's change with that which the conditionals imply. They are
    equal, and it always accepts, unless the labels depend on each other in a way that was missed.
    """
    name, propose = labels.site.name, _at_once if labels.independent else _in_turn

    def of_slice(s: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        (old, before), keys = carry, jax.random.split(jax.random.fold_in(key, s))
        proposed, implied = propose(keys[0], density, labels, point | {name: old}, s)
        after = density.log_joint(proposed)
        accept = jnp.log(jax.random.uniform(keys[1])) < after - before - implied
        accept |= ~jnp.isfinite(before)
        return jnp.where(accept, proposed[name], old), jnp.where(accept, after, before)

    new, log_joint = jax.lax.fori_loop(0, labels.n_slices, of_slice, (point[name], log_joint))
    return point | {name: new}, log_joint


def _at_once(
    key: Array, density: Density, labels: Labels, point: Point, s: Array
) -> tuple[Point, Scalar]:
    logits, items = conditionals(density, labels, point, s), labels.drawn
    old = labels.slices(point[labels.site.name])[s, items]
    new = jax.random.categorical(key, logits[items])
    return _with(labels, point, (s, items), new), (logits[items, new] - logits[items, old]).sum()


def _in_turn(
    key: Array, density: Density, labels: Labels, point: Point, s: Array
) -> tuple[Point, Scalar]:
    name, items, keys = labels.site.name, labels.drawn, jax.random.split(key)
    noise = jax.random.gumbel(keys[0], (len(items), labels.site.n_options))
    # The reverse of a scan is the scan in the other direction, so the test needs both.
    items = jnp.where(jax.random.bernoulli(keys[1]), items[::-1], items)

    def of_item(turn: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        i, now = items[turn], point | {name: carry[0]}
        logits = _conditional(density, labels, now, s, i)
        old, new = labels.slices(now[name])[s, i], jnp.argmax(logits + noise[turn])
        return _with(labels, now, (s, i), new)[name], carry[1] + logits[new] - logits[old]

    new, implied = jax.lax.fori_loop(0, len(items), of_item, (point[name], jnp.zeros(())))
    return point | {name: new}, implied


def _conditional(
    density: Density, labels: Labels, point: Point, s: Any, i: Array
) -> Float[Array, " options"]:
    """One item's, from only the entries that it touches if those are known."""
    at = None if labels.touching is None else labels.touching[i]
    own = density if at is None else density.on(at)

    def log_joint(option: Array) -> Scalar:
        terms = own.terms(_with(labels, point, (s, i), option))
        if at is not None:
            terms[ENTRIES] = jnp.where(at < 0, 0, terms[ENTRIES])
        return total(terms)

    return _possible(jax.vmap(log_joint)(jnp.arange(labels.site.n_options)))


def _with(labels: Labels, point: Point, at: Any, new: Int[Array, "..."]) -> Point:
    slices = labels.slices(jnp.asarray(point[labels.site.name]))
    return point | {labels.site.name: labels.value(slices.at[at].set(new))}


def _possible(logits: Array) -> Array:
    return jnp.where(jnp.isnan(logits), -jnp.inf, logits)


def tries(shape: tuple[int, ...]) -> int:
    """The proposals in one step for a redrawn site of this shape."""
    return shape[0] if len(shape) == 1 else WHOLE_TRIES


def redraw(key: Array, density: Density, site: Latent, point: Point) -> Point:
    """Metropolis steps with the prior as proposal: for a vector, one element at a time."""
    first, prior = point[site.name], density.trace(point)[site.name]["fn"]

    def log_likelihood(x: Array) -> Scalar:
        terms = density.terms(point | {site.name: x})
        return total({name: term for name, term in terms.items() if name != site.name})

    def attempt(i: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        (old, before), keys = carry, jax.random.split(jax.random.fold_in(key, i))
        new = prior.sample(keys[0])
        new = old.at[i].set(new[i]) if old.ndim == 1 else new
        after = log_likelihood(new)
        accept = jnp.log(jax.random.uniform(keys[1])) < after - before
        return jnp.where(accept, new, old), jnp.where(accept, after, before)

    last = jax.lax.fori_loop(0, tries(site.shape), attempt, (first, log_likelihood(first)))[0]
    return point | {site.name: last}
