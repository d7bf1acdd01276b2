"""Counts: a Gamma prior on each block's rate."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
import scipy.stats
from jaxtyping import Array, Bool, Float

from coclust_ppl.models.errors import InputError, check_finite, check_positive
from coclust_ppl.models.families.base import Effect, Family, Params, Profile, Stats
from coclust_ppl.models.families.special import log_gamma, xlogy, xp

# Beyond this, x log(x) keeps too few digits for likelihoods to be compared.
LARGEST_COUNT = 1e9

# The normaliser sums this many terms on each side of the mode.
REACH = 12


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, with a rate per block.

    Parameters
    ----------
    alpha, beta : float
        The shape and rate of the Gamma prior. By default ``beta`` makes the prior's mean the
        data's. If neither is set and that mean is below 1, a plain Poisson that you name learns
        its shape.
    shift : int
        The smallest possible value: ``x - shift`` is Poisson. Use 1 where only purchases are
        recorded.
    degree_corrected : bool
        Multiply the rate by a factor for the row and one for the column, estimated from their
        totals. Without it, word counts cluster by document length and word frequency.
    """

    alpha: Any = 1.0
    beta: Any = None
    _: KW_ONLY
    shift: Any = 0.0
    degree_corrected: bool = False

    _setting: ClassVar[str] = "poisson"
    _may_be_sampled: ClassVar[tuple[str, ...]] = "alpha", "beta"

    def __post_init__(self) -> None:
        self._check(check_positive, "alpha")
        self._check(check_positive, "beta", optional=True)
        self._check(check_finite, "shift")
        if not self.shift.is_integer():
            raise InputError(f"Poisson's shift must be a whole number; got {self.shift}.")
        self._check(lambda _, flag: bool(flag), "degree_corrected")

    @property
    def effects(self) -> str | None:
        return "scale" if self.degree_corrected else None

    def bind(self, profile: Profile) -> Self:
        if self.beta is not None:
            return self
        return self._with(beta=self.alpha / max(profile.mean - self.shift, 1 / profile.n_values))

    def in_support(self, values: Float[np.ndarray, " cells"]) -> Bool[np.ndarray, " cells"]:
        x = self.encode(values)
        return (x >= 0) & (x <= LARGEST_COUNT) & (x == np.rint(x))

    @property
    def support(self) -> str:
        return (
            f"It takes whole numbers from {self.shift:g} to {LARGEST_COUNT:g}. "
            "Change its shift, or use family='gaussian'."
        )

    def encode(self, values: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        return values - self.shift

    def decode(self, x: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
        return x + self.shift

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        return xp.stack(xp.broadcast_arrays(self._exposure(effect), x), -1)

    def log_base(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells"]:
        return xlogy(x, self._exposure(effect)) - log_gamma(x + 1)

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        shape, rate = self._posterior(stats)
        prior = log_gamma(self.alpha) - self.alpha * xp.log(self.beta)
        return log_gamma(shape) - shape * xp.log(rate) - prior

    def parameters(self, stats: Stats) -> Params:
        return {"rate": numpyro.sample("rate", dist.Gamma(*self._posterior(stats)))}

    def natural(self, params: Params) -> Stats:
        return jnp.stack([-params["rate"], jnp.log(params["rate"])], -1)

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        return dist.Poisson(params["rate"] * self._exposure(effect))

    def product(self, natural: Stats, count: Float[Array, "*cells"]) -> dist.Distribution:
        return ConwayMaxwellPoisson(natural[..., 1], count)

    def mean(self, stats: Stats, effect: Effect) -> Float[Array, "*blocks"]:
        shape, rate = self._posterior(stats)
        return self.shift + self._exposure(effect) * shape / rate

    def predictive_args(self, stats: Stats, effect: Effect) -> tuple[Float[Array, "..."], ...]:
        shape, rate = self._posterior(stats)
        return shape, rate / (rate + self._exposure(effect))

    def predictive_law(self, *args: Float[np.ndarray, "..."]) -> Any:
        return scipy.stats.nbinom(*args)

    def summary(self, stats: Stats) -> Params:
        shape, rate = self._posterior(stats)
        return super().summary(stats) | {"rate": shape / rate}

    def readable(self, params: Params) -> Params:
        return {"mean": self.shift + params["rate"]}

    @property
    def _kind(self) -> str:
        return "count"

    def _description(self) -> list[str]:
        name, *notes = super()._description()
        return [name, *[f"shifted by {self.shift:g}"] * bool(self.shift), *notes]

    def _slopes(self, stats: Any) -> Any:
        shape, rate = self._posterior(stats)
        return np.stack([-shape / rate, scipy.special.digamma(shape) - np.log(rate)], -1)

    def _unbound(self) -> Family:
        return self._with(beta=None)

    def _posterior(self, stats: Stats) -> tuple[Float[Array, "*blocks"], Float[Array, "*blocks"]]:
        return self.alpha + stats[..., 1], self.beta + stats[..., 0]

    def _exposure(self, effect: Effect) -> Effect:
        return effect if self.degree_corrected else 1.0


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
