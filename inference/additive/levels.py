"""The hidden values behind ordered levels, and the cuts between the levels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.labelled import IN_BOUNDS, take
from coclust_ppl.inference.variates import normal_score, open_uniform
from coclust_ppl.models.additive import GAP_CONCENTRATION

Entries = Float[Array, " padded"]
Codes = Int[Array, " padded"]
Cuts = Float[Array, " cuts"]
TRIES_PER_CUT = 3


def redraw(
    key: Array, codes: Codes, cuts: Cuts, mean: Entries, hidden: Entries, precision: Entries
) -> Entries:
    """A slice step within each entry's level (Damien and Walker, 2001).

    It needs no normal distribution function, which would take longer than the rest of a sweep.
    """
    u, (low, high) = open_uniform(key, (2, len(codes))), _bounds(codes, cuts)
    # Only in single precision is the logarithm vectorised, and a random depth needs no more.
    radius = jnp.sqrt((hidden - mean) ** 2 - 2 * jnp.log(u[0].astype("float32")) / precision)
    low, high = jnp.maximum(low, mean - radius), jnp.minimum(high, mean + radius)
    return low + u[1] * (high - low)


def move_cuts(
    key: Array, codes: Codes, cuts: Cuts, mean: Entries, hidden: Entries, weight: Entries
) -> tuple[Cuts, Entries]:
    """Metropolis steps on the inner cuts, each hidden value keeping its place between two.

    With the hidden values held instead, a cut could move only as far as the nearest of them.
    ``weight`` is the precision, and zero for padding.
    """
    n_cuts, (low, high) = len(cuts), _bounds(codes, cuts)
    inner = (codes > 0) & (codes < n_cuts)
    up = jnp.where(inner, (hidden - low) / (high - low), 0)
    down, pull = inner - up, weight * (hidden - mean)
    terms = inner * (weight > 0), pull * down, pull * up
    terms += weight * down**2, 2 * weight * down * up, weight * up**2  # type: ignore[assignment]
    sums = [jax.ops.segment_sum(1.0 * x, codes, n_cuts + 1, mode=IN_BOUNDS)[1:-1] for x in terms]
    counts = sums[0] + GAP_CONCENTRATION - 1

    def log_density(new: Cuts) -> Float[Array, ""]:
        a, b = (new - cuts)[:-1], (new - cuts)[1:]
        squares = sums[3] * a * a + sums[4] * a * b + sums[5] * b * b
        return (counts * jnp.log(jnp.diff(new)) - sums[1] * a - sums[2] * b - squares / 2).sum()

    def attempt(i: Array, carry: tuple[Cuts, Array]) -> tuple[Cuts, Array]:
        (old, before), k = carry, 1 + i % (n_cuts - 2)
        width = (old[k + 1] - old[k - 1]) / jnp.sqrt(counts[k - 1] + counts[k])
        new = old.at[k].add(width * normal_score(u[0, i]))
        # Cuts out of order give NaN, which is refused.
        accept = jnp.log(u[1, i]) < (after := log_density(new)) - before
        return jnp.where(accept, new, old), jnp.where(accept, after, before)

    u = open_uniform(key, (2, TRIES_PER_CUT * (n_cuts - 2)))
    new, _ = jax.lax.fori_loop(0, u.shape[1], attempt, (cuts, log_density(cuts)))
    shift = jnp.pad(new - cuts, 1)
    return new, hidden + down * take(shift, codes) + up * take(shift, codes + 1)


def _bounds(codes: Codes, cuts: Cuts) -> tuple[Entries, Entries]:
    edges = jnp.pad(cuts, 1, constant_values=(-jnp.inf, jnp.inf))
    return take(edges, codes), take(edges, codes + 1)
