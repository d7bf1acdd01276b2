"""Double precision, without touching the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` with 64-bit JAX. The setting is per thread, so each thread needs its own.

    Bounds are sums of millions of terms whose differences decide when to stop, and single
    precision cannot hold those differences. The generator is fixed too: a seed means one fit.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), jax.default_prng_impl("threefry2x32"):
            return function(*args, **kwargs)

    return wrapped
