"""SplitMix64 (Steele, Lea and Flood, 2014) as a JAX key type, for the kernels' own draws.

On a CPU each use of JAX's default generator compiles to a loop of its own, and those loops were a
large share of a first fit. This one fuses into the operation that uses it. It needs 64-bit mode.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32, UInt64

Words = UInt32[Array, " 2"]

GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Digits of pi, which keep a key's children, its folds and its bits apart.
SPLIT, FOLD, BITS = map(np.uint64, (0x243F6A8885A308D3, 0x13198A2E03707344, 0))


def quick_key(words: Words) -> Array:
    """A key from two random words: of this type, or in 32-bit mode of JAX's own."""
    double = jnp.result_type(float) == np.float64
    return jax.random.wrap_key_data(words, impl=SPLITMIX if double else "threefry2x32")


def _outputs(words: Words, stream: np.uint64, counts: Any) -> UInt64[Array, "..."]:
    state = (words[0].astype(jnp.uint64) << 32 | words[1]) ^ stream
    z = state + (jnp.asarray(counts, jnp.uint64) + 1) * GAMMA
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31


def _counts(shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)


def _words(x: UInt64[Array, "..."]) -> UInt32[Array, "... 2"]:
    return (x[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _bits(words: Words, width: int, shape: tuple[int, ...]) -> Array:
    return (_outputs(words, BITS, _counts(shape)) >> 64 - width).astype(f"uint{width}")


SPLITMIX: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(seed.astype(jnp.uint64)),
    split=lambda words, shape: _words(_outputs(words, SPLIT, _counts(shape))),
    random_bits=_bits,
    fold_in=lambda words, number: _words(_outputs(words, FOLD, number)),
    name="splitmix64",
    tag="mix",
)
