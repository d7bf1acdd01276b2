"""Functions of NumPy's arrays and of JAX's alike, and the log gamma function and its derivatives.

JAX compiles for every shape, so the greedy search evaluates the built-in families in NumPy.

JAX's log gamma functions also handle negative arguments, whose reflection formulas take most of the
time to compile and to run. Ours shift the argument up and apply Stirling's series.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)

Real = Float[Array, "..."]


def in_jax(*trees: Any) -> bool:
    """Whether any array in these is JAX's, or is being traced."""
    return any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees))


class _Either:
    """``xp.f`` is ``jax.numpy.f`` if any argument is JAX's, and otherwise ``numpy.f``."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *args, **kwargs: getattr(jnp if in_jax(args) else np, name)(*args, **kwargs)


xp = _Either()


def log_gamma(x: Any) -> Real:
    """The log of the gamma function, for positive arguments."""
    return _log_gamma(x) if in_jax(x) else scipy.special.gammaln(x)


def xlogy(x: Any, y: Any) -> Real:
    """``x * log(y)``, and 0 where x is."""
    return (jax.scipy if in_jax(x, y) else scipy).special.xlogy(x, y)


def _series(x: Real, coefficients: list[float]) -> Real:
    """The sum of ``coefficients[n] * x ** (2 * n)``."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x * x + coefficient
    return total


def _shifted(x: Real) -> tuple[Real, Real, tuple[Real, Real, Real]]:
    """y = x + 8, its inverse, and the product of (x + i) / y with two derivatives in x / y.

    Dividing by y prevents overflow. Sums of reciprocals come from the derivatives, because each
    division is compiled as a loop of its own.
    """
    x = jnp.asarray(x, float)
    inverse = 1 / (x + _SHIFT)
    product, first, second = x * inverse, jnp.ones_like(x), jnp.zeros_like(x)
    for i in range(1, _SHIFT):
        factor = (x + i) * inverse
        product, first, second = (
            product * factor,
            first * factor + product,
            second * factor + 2 * first,
        )
    return x + _SHIFT, inverse, (product, first, second)


@jax.custom_jvp
def _log_gamma(x: Real) -> Real:
    y, inverse, (product, _, _) = _shifted(x)
    tail = _series(inverse, [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)])
    stirling = (x - 0.5) * jnp.log(y) - y + 0.5 * math.log(2 * math.pi) + inverse * tail
    return stirling - jnp.log(product)


def digamma(x: Real) -> Real:
    """The first derivative of ``log_gamma``."""
    y, inverse, (product, first, _) = _shifted(x)
    tail = _series(inverse, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    return jnp.log(y) - inverse * (0.5 + inverse * tail + first / product)


def trigamma(x: Real) -> Real:
    """The second derivative of ``log_gamma``."""
    _, inverse, (product, first, second) = _shifted(x)
    reciprocals = (first * first - product * second) / (product * product)
    return inverse * (1 + inverse * (0.5 + inverse * _series(inverse, [*_BERNOULLI]) + reciprocals))


_log_gamma.defjvps(lambda tangent, _, x: tangent * digamma(x))


def log_beta(concentration: Float[Array, "*batch parts"]) -> Float[Array, "*batch"]:
    """The log normaliser of a Dirichlet distribution."""
    return log_gamma(concentration).sum(-1) - log_gamma(concentration.sum(-1))
