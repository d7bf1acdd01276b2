"""The Conway-Maxwell-Poisson distribution, which is what a product of Poissons is."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

# The normaliser sums this many terms on each side of the mode.
REACH = 12


class ConwayMaxwellPoisson(dist.Distribution):
    """``p(x) ∝ exp(x * log_rate) / x! ** order``, for an order of at least 1.

    The sum for the normaliser strides by up to one standard deviation. Its terms are smooth, so
    this is accurate to about 1e-6 at any rate, and costs the same.
    """

    arg_constraints = {  # noqa: RUF012
        "log_rate": dist.constraints.real,
        "order": dist.constraints.positive,
    }
    support = dist.constraints.nonnegative_integer

    def __init__(self, log_rate: Any, order: Any) -> None:
        self.log_rate, self.order = jnp.broadcast_arrays(log_rate, order)
        super().__init__(batch_shape=self.log_rate.shape)

    def log_prob(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        _, terms, stride = self._terms()
        summed = jax.nn.logsumexp(terms, -1) + jnp.log(stride)
        normaliser = jnp.where(self.order == 1, self._mode, summed)
        return value * self.log_rate - self.order * _log_factorial(value) - normaliser

    @property
    def mean(self) -> Float[Array, "..."]:
        points, terms, _ = self._terms()
        return jnp.where(self.order == 1, self._mode, (jax.nn.softmax(terms) * points).sum(-1))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """By rejection from the Poisson with the same mode."""
        shape, mode = sample_shape + self.batch_shape, self._mode

        def log_poisson(x: Array) -> Array:
            return x * self.log_rate / self.order - _log_factorial(x)

        def propose(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, found, done = carry
            keys = jax.random.split(jax.random.fold_in(key, attempt))
            x = jax.random.poisson(keys[0], mode, shape)
            ratio = (self.order - 1) * (log_poisson(x) - log_poisson(jnp.floor(mode)))
            reject = jnp.log(jax.random.uniform(keys[1], shape)) > ratio
            return attempt + 1, jnp.where(done, found, x), done | ~reject

        first = jnp.zeros((), jnp.int32), jnp.zeros(shape, int), jnp.zeros(shape, bool)
        return jax.lax.while_loop(lambda carry: ~carry[2].all(), propose, first)[1]

    @property
    def _mode(self) -> Float[Array, "..."]:
        return jnp.exp(self.log_rate / self.order)

    def _terms(self) -> tuple[Array, Array, Array]:
        mode, order = jax.lax.stop_gradient((self._mode, self.order))
        stride = jnp.maximum(jnp.floor(jnp.sqrt(mode / order)), 1)
        first = jnp.maximum(jnp.floor(mode) - REACH * stride, 0)
        points = first[..., None] + stride[..., None] * jnp.arange(2 * REACH + 1)
        terms = points * self.log_rate[..., None] - self.order[..., None] * _log_factorial(points)
        return points, terms, stride


def _log_factorial(x: Array) -> Float[Array, "..."]:
    """Stirling's series, good to 3e-7 for whole numbers, at a fraction of a log gamma's cost."""
    n = x + 1.0
    inverse = 1 / n
    tail = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(x < 2, 0, (n - 0.5) * jnp.log(n) - n + 0.5 * math.log(2 * math.pi) + tail)
