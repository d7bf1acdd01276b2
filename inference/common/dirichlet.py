"""Dirichlet mixed memberships: their expectations, their term of the ELBO, and their prior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from coclust_ppl.inference.core.variates import normal_score
from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models.families.special import digamma, log_gamma, trigamma

NEWTON_STEPS = 3


class Memberships(NamedTuple):
    """q(weights) = Dirichlet(concentration + counts): the paper's gamma = alpha + counts.

    A cluster whose concentration is 0 is only padding.
    """

    counts: Float[Array, "size clusters"]
    concentration: Float[Array, " clusters"]


def summable(x: Array) -> Array:
    """The same numbers, computed first: what XLA fuses into a sum is not vectorised."""
    return jax.lax.optimization_barrier(x)


def expected_log(concentration: Float[Array, "*batch clusters"]) -> Float[Array, "*batch clusters"]:
    """The mean of the log of a Dirichlet vector."""
    return digamma(concentration) - digamma(concentration.sum(-1, keepdims=True))


@jax.jit
def log_weights(memberships: Memberships) -> Float[Array, "size clusters"]:
    """The expected log weights under q."""
    counts, concentration = memberships
    # Finite, so that a count of zero times it is zero.
    return jnp.where(concentration > 0, expected_log(concentration + counts), -1e30)


def log_beta(concentration: Float[Array, "*batch clusters"]) -> Float[Array, "*batch"]:
    """The log normaliser of a Dirichlet distribution, without the padding."""
    each = summable(jnp.where(concentration == 0, 0, log_gamma(concentration)))
    return each.sum(-1) - log_gamma(concentration.sum(-1))


def log_marginal(
    concentration: Float[Array, " clusters"], counts: Float[Array, "*batch clusters"]
) -> Float[Array, "*batch"]:
    """The Dirichlet-multinomial probability of a sequence with these counts."""
    return log_beta(concentration + counts) - log_beta(concentration)


@jax.jit
def collapsed_log_joint(memberships: Memberships) -> Float[Array, ""]:
    """E log p(choices, weights) - E log q(weights), at the q that is best for these counts."""
    return log_marginal(memberships.concentration, memberships.counts).sum()


def log_prior(concentration: Float[Array, "*batch clusters"]) -> Float[Array, "*batch"]:
    """The Gamma prior's log density at a learnt concentration."""
    shape, rate = CONCENTRATION_SHAPE, CONCENTRATION_RATE
    constant = shape * math.log(rate) - math.lgamma(shape)
    each = constant + (shape - 1) * jnp.log(concentration) - rate * concentration
    return jnp.where(concentration == 0, 0, each).sum(-1)


@jax.jit
def newton(
    concentration: Float[Array, " clusters"],
    log_total: Float[Array, " clusters"],
    size: Float[Array, ""],
    ceiling: float | Float[Array, ""],
) -> Float[Array, " clusters"]:
    """Raise the concentration's posterior, given the summed log weights of ``size`` items.

    Projected Newton steps within (0, ceiling]. The Hessian is diagonal plus rank one. A step
    subtracts the inverse Hessian times the gradient (both papers print a plus), and takes the
    best of a ladder of lengths that includes zero, so the objective cannot fall.
    """

    def objective(alpha: Float[Array, "*batch clusters"]) -> Float[Array, "*batch"]:
        return alpha @ log_total - size * log_beta(alpha) + log_prior(alpha)

    lengths = np.append(0.0, 0.5 ** np.arange(10))[:, None]

    def step(_: Array, alpha: Float[Array, " clusters"]) -> Float[Array, " clusters"]:
        with_sum = jnp.append(alpha, alpha.sum())
        first, second = size * digamma(with_sum), size * trigamma(with_sum)
        gradient = log_total - first[:-1] + first[-1] + jax.grad(log_prior)(alpha)
        gradient = jnp.where(alpha > 0, gradient, 0)
        diagonal = second[:-1] + (CONCENTRATION_SHAPE - 1) / alpha**2
        inverse = jnp.where((alpha >= ceiling) & (gradient > 0) | (alpha == 0), 0, 1 / diagonal)
        coupling = second[-1]
        shared = coupling * (gradient @ inverse) / (1 - coupling * inverse.sum())
        trials = jnp.clip(alpha + lengths * inverse * (gradient + shared), alpha / 10, ceiling)
        return trials[jnp.argmax(objective(trials))]

    return jax.lax.fori_loop(0, NEWTON_STEPS, step, concentration)


def resample(
    memberships: Memberships, uniform: Float[Array, "clusters 3"], active: Bool[Array, ""]
) -> Memberships:
    """A Metropolis step on the log of each concentration in turn, with the weights integrated out.

    The step's scale is drawn afresh from a wide range, so it needs no tuning.
    """
    counts, sizes = memberships.counts, memberships.counts.sum(1)
    factors = jnp.exp(1.5 * 0.03 ** uniform[:, 0] * normal_score(uniform[:, 1]))

    def rising(alpha: Array, counts: Array) -> Array:
        """Logs of rising factorials, summed over the items."""
        logs = log_gamma(alpha + jnp.pad(counts, [(0, 1)] + [(0, 0)] * (counts.ndim - 1)))
        return summable(logs - logs[-1]).sum(0)

    pairs = memberships.concentration * jnp.stack([jnp.ones_like(factors), factors])
    # A component's own terms do not depend on the others, so only the total's need the loop.
    own = rising(pairs.ravel(), jnp.tile(counts, 2)).reshape(pairs.shape)
    own += log_prior(pairs[..., None]) + jnp.log(pairs)

    def update(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (alpha, old), proposed = carry, carry[0].at[k].set(pairs[1, k])
        new = rising(proposed.sum(), sizes)
        accept = active & (jnp.log(uniform[k, 2]) < own[1, k] - own[0, k] - new + old)
        return jnp.where(accept, proposed, alpha), jnp.where(accept, new, old)

    first = pairs[0], rising(pairs[0].sum(), sizes)
    return Memberships(counts, jax.lax.fori_loop(0, counts.shape[1], update, first)[0])
