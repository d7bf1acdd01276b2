"""Random draws for whole arrays at once. JAX's own Gamma sampler loops over elements on a CPU."""

import hashlib
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jax.scipy.special import erfinv
from jaxtyping import Array, Bool, Float, Int, UInt32

from coclust_ppl.inference.core.numerics import run_model
from coclust_ppl.models.families.base import Family, Params, Stats

FEW, GROUP = 1024, 32

Words = UInt32[Array, " 2"]


def generator(key: Array) -> np.random.Generator:
    """NumPy's generator from a JAX key, for starts, which are not compiled."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def key_words(key: Any) -> Any:
    """A key's two words, at no cost if it is those already."""
    return key if isinstance(key, np.ndarray) else jax.random.key_data(key)


def generator_of(sites: dict[str, Any]) -> np.random.Generator:
    """A generator for ``from_sites``, which has no key: other sites give unrelated draws."""
    digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in sites.values())).digest()
    return np.random.default_rng(np.frombuffer(digest, np.uint32))


def open_uniform(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform draws that are never 0 or 1, so that their logs and normal scores are finite."""
    return jax.random.uniform(key, shape, minval=jnp.finfo(jnp.result_type(float)).eps)


def uniform_pairs(key: Array, size: int) -> Float[Array, "2 size"]:
    """Two for the cost of one, with 32 bits each, which is enough to choose among options."""
    if not jax.config.values["jax_enable_x64"]:
        return open_uniform(key, (2, size))
    bits = jax.random.bits(key, (size,), jnp.uint64)
    return (jnp.stack([bits >> 32, bits & (2**32 - 1)]) + 0.5) / 2.0**32


def normal_score(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """Standard normal draws from uniform ones. Each call to the generator is slow to compile."""
    return 2**0.5 * erfinv(2 * uniform - 1)


def log_gamma_variates(key: Array, shape: Float[Array, " size"]) -> Float[Array, " size"]:
    """Logs of Gamma(shape, 1) draws, by Marsaglia and Tsang (2000); tiny shapes are safe."""
    size = len(shape)

    def propose(attempt: Any, shape: Array) -> Array:
        """NaN where the proposal is rejected."""
        u, d = open_uniform(jax.random.fold_in(key, attempt), (2, len(shape))), shape + 2 / 3
        x = normal_score(u[0])
        root = 1 + x / jnp.sqrt(9 * d)
        log_v = 3 * jnp.log(jnp.abs(root))
        spare = jnp.log(u[1]) - x * x / 2 - d * (1 - root**3 + log_v)
        # A Gamma(shape + 1) draw times U ** (1 / shape) is Gamma(shape). Given acceptance,
        # ``spare`` is the log of a uniform draw that is independent of the proposal.
        return jnp.where((root > 0) & (spare < 0), jnp.log(d) + log_v + spare / shape, jnp.nan)

    def pending(found: Array) -> Array:
        # A NaN shape never accepts. It is passed on, for the driver to report.
        return jnp.isnan(found) & (shape > 0)

    def retry_all(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, found = carry
        return attempt + 1, jnp.where(pending(found), propose(attempt, shape), found)

    def retry_some(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Few are rejected, so a long array retries just one in each group: its lowest flag."""
        attempt, found, flags = carry
        lowest = flags & -flags
        at = GROUP * jnp.arange(len(flags)) + jax.lax.population_count(lowest - 1)
        new = propose(attempt, shape[at])
        found = found.at[jnp.where(flags > 0, at, size)].set(new, mode="drop")
        return attempt + 1, found, jnp.where(jnp.isnan(new), flags, flags - lowest)

    one = jnp.int32(1)
    if size <= FEW:
        blank = jnp.full_like(shape, jnp.nan)
        return jax.lax.while_loop(lambda c: pending(c[1]).any(), retry_all, (one, blank))[1]
    found = propose(0, shape)
    groups = jnp.pad(pending(found), (0, -size % GROUP)).reshape(-1, GROUP)
    flags = (groups.astype("uint32") << np.arange(GROUP, dtype="uint32")).sum(1, dtype="uint32")
    return jax.lax.while_loop(lambda c: c[2].any(), retry_some, (one, found, flags))[1]


def log_dirichlets(key: Array, concentrations: list[Array]) -> list[Array]:
    """Logs of Dirichlet draws along each array's last axis, from one use of the Gamma sampler."""
    flat, unravel = ravel_pytree(concentrations)
    return [jax.nn.log_softmax(x) for x in unravel(log_gamma_variates(key, flat))]


def draw_parameters(key: Array, family: Family, stats: Stats) -> Params:
    """A draw of the blocks' parameters given ``stats``, with the Gamma sampler above."""

    def draw(site: dict[str, Any]) -> Array | None:
        distribution, key = site["fn"], site["kwargs"]["rng_key"]
        if type(distribution) is dist.Beta:
            shape = jnp.stack(
                jnp.broadcast_arrays(distribution.concentration1, distribution.concentration0), -1
            )
        elif type(distribution) in (dist.Gamma, dist.Dirichlet):
            shape = jnp.broadcast_to(distribution.concentration, distribution.shape())
        else:
            return None
        logs, limits = (
            log_gamma_variates(key, shape.ravel()).reshape(shape.shape),
            jnp.finfo(shape.dtype),
        )
        if type(distribution) is dist.Gamma:
            return jnp.maximum(jnp.exp(logs) / distribution.rate, limits.tiny)
        simplex = jnp.clip(jax.nn.softmax(logs), limits.tiny, 1 - limits.eps)
        return simplex[..., 0] if type(distribution) is dist.Beta else simplex

    return run_model(family.parameters, stats, seed=key, values=draw)[0]


def blank_parameters(family: Family, stats: Stats) -> Params:
    """Ones, in the shapes of a draw."""
    return jax.tree.map(jnp.ones_like, _parameter_shapes.eval_shape(family, stats))


def parameter_names(family: Family) -> list[str]:
    """The sites of a block's parameters."""
    return list(_parameter_shapes.eval_shape(family, np.zeros(family.n_statistics)))


_parameter_shapes = jax.jit(lambda family, stats: run_model(family.parameters, stats, seed=0)[0])


def categorical(
    logits: Float[Array, "size options"], uniform: Float[Array, " size"]
) -> Int[Array, " size"]:
    """One option for each row of ``logits``."""
    return in_proportion(odds(logits), uniform)


def odds(logits: Float[Array, "*batch options"]) -> Float[Array, "*batch options"]:
    """Weights whose largest is 1."""
    return jnp.exp(logits - logits.max(-1, keepdims=True))


def in_proportion(
    weights: Float[Array, "size options"], uniform: Float[Array, " size"]
) -> Int[Array, " size"]:
    """One option for each row of ``weights``, by inverting their cumulative sums."""
    size, n_options = weights.shape
    if size < FEW or n_options > GROUP:
        cumulative = weights @ np.tri(n_options).T
        return (cumulative[:, :-1] < uniform[:, None] * cumulative[:, -1:]).sum(1, dtype=jnp.int32)
    # Written out, the sums become one vectorised loop over the rows.
    *sums, total = accumulate(jnp.unstack(jax.lax.optimization_barrier(weights), axis=1))
    return sum((x < uniform * total for x in sums), jnp.zeros(size, jnp.int32))


def categorical_in_numpy(
    rng: np.random.Generator, probabilities: Float[np.ndarray, "size options"]
) -> Int[np.ndarray, " size"]:
    """The same, from probabilities and outside compiled code."""
    return (probabilities.cumsum(1)[:, :-1] < rng.random((len(probabilities), 1))).sum(1)


def choose(allowed: Bool[Array, " options"], uniform: Float[Array, " options"]) -> Int[Array, ""]:
    """One of the allowed options, all being equally likely."""
    return jnp.where(allowed, uniform, -1).argmax().astype(jnp.int32)


def philox_key(words: Words) -> Array:
    """A key of JAX's Philox generator. On a CPU its default one compiles to a loop for each use."""
    return jax.random.wrap_key_data(words, impl="philox4x32")


@jax.jit
def block_sites(seed: Any, family: Family, stats: Stats) -> Params:
    """``draw_parameters``, with the sites that follow from them."""
    params = draw_parameters(jax.random.key(seed), family, stats)
    return params | family.readable(params)
