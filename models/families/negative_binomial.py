"""Overdispersed counts: a negative binomial with a Gamma prior on each block's rate."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.models.errors import InputError, check_positive
from coclust_ppl.models.families.base import Effect, Family, Params, Profile, Stats
from coclust_ppl.models.families.poisson import LARGEST_COUNT
from coclust_ppl.models.families.special import in_jax, log_gamma, xp

Blockwise = Float[Array, "*blocks"]

# With no data to learn them from.
STOCK_DISPERSION, STOCK_OCTAVES = 0.5, (-2, 2)
NEWTON_STEPS = 4
# The trapezoidal rule after a sinh substitution. The tail to the left is the longer.
SPACING, CENTRE = 0.42, 6
NODES = SPACING * (np.arange(11) - CENTRE)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Counts with a rate per block, whose variance is ``mean + dispersion * mean ** 2``.

    Parameters
    ----------
    dispersion : float, optional
        One over the distribution's shape. By default it is learnt before the fit, by maximum
        likelihood within the blocks of a short search, and then held.
    degree_corrected : bool
        Multiply the rate by a factor for the row and one for the column, as for ``Poisson``. The
        mean is exact. In the variance, one of the two factors of ``mean ** 2`` has their product
        rounded to a power of two, which is what gives a block sufficient statistics.
    prior_mean : float, optional
        The mean of the rates' exponential prior. By default the data's.
    octaves : (int, int), optional
        The least and the greatest exponent of those powers of two. By default, as the data need.
    """

    dispersion: Any = None
    _: KW_ONLY
    degree_corrected: bool = False
    prior_mean: Any = None
    octaves: Any = None

    _setting: ClassVar[str] = "negative-binomial"
    _may_be_sampled: ClassVar[tuple[str, ...]] = "dispersion", "prior_mean"

    def __post_init__(self) -> None:
        self._check(check_positive, "dispersion", "prior_mean", optional=True)
        self._check(lambda _, flag: bool(flag), "degree_corrected")
        self._check(_check_octaves, "octaves", optional=True)

    @property
    def shape(self) -> float:
        """One over the dispersion: the shape of the Gamma noise on each entry's rate."""
        return 1 / self.dispersion

    @property
    def effects(self) -> str | None:
        return "scale" if self.degree_corrected else None

    def bind(self, profile: Profile) -> Self:
        return self._with(
            dispersion=self.dispersion or STOCK_DISPERSION,
            prior_mean=self.prior_mean or max(profile.mean, 1 / profile.n_values),
            octaves=(self.octaves or STOCK_OCTAVES) if self.degree_corrected else (0, 0),
        )

    def in_support(self, values: Float[np.ndarray, " cells"]) -> Bool[np.ndarray, " cells"]:
        return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.rint(values))

    @property
    def support(self) -> str:
        return f"It takes whole numbers from 0 to {LARGEST_COUNT:g}. Use family='gaussian'."

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        # The exposure, the count, and in the exposure's octave the count plus the shape.
        exposure, octave, shape = self._cell(effect)
        trials = [xp.where(octave == k, x + shape, 0) for k in self._exponents]
        return xp.stack(xp.broadcast_arrays(exposure, x, *trials), -1)

    def log_base(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells"]:
        exposure, _, shape = self._cell(effect)
        return _log_choose(x, shape) + x * xp.log(exposure / shape)

    def log_marginal(self, stats: Stats) -> Blockwise:
        return self._posterior(stats).log_normaliser() - xp.log(self.prior_mean)

    def parameters(self, stats: Stats) -> Params:
        return {"rate": numpyro.sample("rate", _RateDistribution(self._posterior(stats)))}

    def natural(self, params: Params) -> Stats:
        rate = params["rate"][..., None]
        return jnp.concatenate([0 * rate, jnp.log(rate), -jnp.log1p(self._odds * rate)], -1)

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        exposure, _, shape = self._cell(effect)
        return dist.GammaPoisson(shape, shape / (params["rate"] * exposure))

    def mean(self, stats: Stats, effect: Effect) -> Blockwise:
        return (effect if self.degree_corrected else 1.0) * self._posterior(stats).moments()[0]

    def log_predictive(
        self, stats: Stats, x: Float[Array, "..."], effect: Effect
    ) -> Float[Array, "..."]:
        shape, odds = self._predictive(stats, effect)
        return _log_choose(x, shape) + x * xp.log(odds) - (x + shape) * xp.log1p(odds)

    def predictive_args(self, stats: Stats, effect: Effect) -> tuple[Float[Array, "..."], ...]:
        shape, odds = self._predictive(stats, effect)
        return shape, 1 / (1 + odds)

    def predictive_law(self, *args: Float[np.ndarray, "..."]) -> Any:
        return scipy.stats.nbinom(*args)

    def summary(self, stats: Stats) -> Params:
        return dict.fromkeys(("mean", "rate"), self._posterior(stats).moments()[0])

    def readable(self, params: Params) -> Params:
        return {"mean": params["rate"]}

    @property
    def _kind(self) -> str:
        return "count"

    @property
    def _dispersion(self) -> float:
        return self.dispersion

    @property
    def _by_quadrature(self) -> bool:
        return True

    def _description(self) -> list[str]:
        name, *notes = super()._description()
        if self.dispersion:
            notes.insert(0, f"dispersion {self.dispersion:.3g} (shape {self.shape:.3g})")
        return [name, *notes]

    def _unbound(self) -> Family:
        return NegativeBinomial(degree_corrected=self.degree_corrected)

    def _held(self) -> dict[str, float]:
        return {"dispersion": self.dispersion, "shape": self.shape}

    def _slopes(self, stats: Any) -> Any:
        rates, weights, _ = self._posterior(stats)._quadrature()
        rates = rates[..., None]
        natural = np.concatenate([0 * rates, np.log(rates), -np.log1p(self._odds * rates)], -1)
        return np.einsum("n...,n...s->...s", weights / weights.sum(0), natural)

    def _prior_sites(self, shape: tuple[int, ...] = ()) -> Params:
        prior = dist.Exponential(jnp.full(shape, 1 / self.prior_mean))
        return {"rate": numpyro.sample("rate", prior)}

    def _of_zeros(
        self, zero: Any, own: Float[Array, " own"], other: Float[Array, " other"], weights: Array
    ) -> Float[Array, "own stats width"]:
        """In order of their effects, the other side's items fall in a run for each octave."""
        if not self.degree_corrected:
            return super()._of_zeros(zero, own, other, weights)
        order = xp.argsort(other)
        totals = xp.pad(xp.cumsum((other[:, None] * weights)[order], 0), ((1, 0), (0, 0)))
        edges = np.r_[0, 2.0 ** (self._exponents[:-1] + 0.5), np.inf]
        runs = xp.diff(totals[xp.searchsorted(other[order], edges / own[:, None])], axis=1)
        exposure = runs.sum(1, keepdims=True)
        stats = xp.concatenate([exposure, 0 * exposure, runs / self._odds[:, None]], 1)
        return own[:, None, None] * stats

    @property
    def _exponents(self) -> Int[np.ndarray, " octaves"]:
        return np.arange(self.octaves[0], self.octaves[1] + 1)

    @property
    def _odds(self) -> Float[Array, " octaves"]:
        """A success's odds in each octave, at a rate of one."""
        return self.dispersion * 2.0**self._exponents

    def _cell(self, effect: Effect) -> tuple[Any, Any, Any]:
        """A cell's exposure, its octave, and the shape that then gives the right mean."""
        if not self.degree_corrected:
            return 1.0, 0, 1 / self.dispersion
        octave, unit = self.octaves[0], 2.0 ** -self.octaves[0]
        for k in self._exponents[1:].tolist():
            above = effect >= 2 ** (k - 0.5)
            octave, unit = xp.where(above, k, octave), xp.where(above, 2.0**-k, unit)
        return effect, octave, effect * unit / self.dispersion

    def _posterior(self, stats: Stats) -> "Rates":
        count, decay = 1 + stats[..., 1], 1 / self.prior_mean
        return Rates(count, decay, stats[..., 2:], self._odds, count / (decay + stats[..., 0]))

    def _predictive(self, stats: Stats, effect: Effect) -> tuple[Blockwise, Blockwise]:
        """The shape and odds of the negative binomial with the predictive mean and variance."""
        (exposure, _, shape), (rate, spread) = self._cell(effect), self._posterior(stats).moments()
        shape = 1 / ((1 + spread) / shape + spread)
        return shape, exposure * rate / shape


class Rates(NamedTuple):
    """The posterior of t = log(rate), which is log-concave and has no closed form:

    ``count * t - decay * rate - sum(trials * log(1 + odds * rate))``. ``guess`` is near its mode.
    """

    count: Any
    decay: Any
    trials: Float[Array, "*blocks octaves"]
    odds: Float[Array, " octaves"]
    guess: Blockwise

    def log_density(self, rate: Blockwise) -> Blockwise:
        return self.count * xp.log(rate) - self._losses(rate)

    def derivatives(self, rate: Blockwise) -> tuple[Blockwise, Blockwise]:
        """The first, and minus the second, in t."""
        q = 1 / (1 + self.odds * rate[..., None])
        expected = self.trials * self.odds * rate[..., None] * q
        return self.count - self.decay * rate - expected.sum(-1), self.decay * rate + (
            expected * q
        ).sum(-1)

    def mode(self, steps: int = NEWTON_STEPS) -> Blockwise:
        rate = self.guess
        for _ in range(steps):
            slope, curvature = self.derivatives(rate)
            rate = rate * xp.exp(xp.minimum(xp.maximum(slope / curvature, -1.5), 1.5))
        return rate

    def log_normaliser(self) -> Blockwise:
        _, weights, log_unit = self._quadrature()
        return log_unit + xp.log(weights.sum(0))

    def moments(self) -> tuple[Blockwise, Blockwise]:
        """The rate's mean and its squared coefficient of variation."""
        rates, weights, _ = self._quadrature()
        weights /= weights.sum(0)
        mean = (weights * rates).sum(0)
        return mean, (weights * (rates / mean - 1) ** 2).sum(0)

    def _quadrature(
        self,
    ) -> tuple[Float[Array, "nodes *blocks"], Float[Array, "nodes *blocks"], Blockwise]:
        """Rates about the mode, their weights, and the log of the weights' unit.

        The log normaliser is good to about 1e-4, and at worst, for a few wild counts, to 0.02.
        """
        held: Any = jax.lax.stop_gradient if in_jax(self) else np.asarray
        mode = held(self.mode())
        sd = held(1 / xp.sqrt(self.derivatives(mode)[1]))
        nodes = NODES.reshape(-1, *[1] * mode.ndim)
        steps = 2 * np.sinh(nodes) * sd
        rates, peak = mode * xp.exp(steps), self.count * xp.log(mode)
        logs = self.count * steps - self._losses(rates)
        middle = held(logs[CENTRE])
        return (
            rates,
            np.cosh(nodes) * xp.exp(logs - middle),
            peak + middle + xp.log(2 * SPACING * sd),
        )

    def _losses(self, rate: Float[Array, "..."]) -> Float[Array, "..."]:
        each = zip(xp.unstack(self.trials, axis=-1), self.odds, strict=True)
        return sum((n * xp.log(1 + odds * rate) for n, odds in each), self.decay * rate)


class _RateDistribution(dist.Distribution):
    """Exact draws by rejection, under the tangents on either side of the mode."""

    support = dist.constraints.positive
    pytree_data_fields = ("rates",)

    def __init__(self, rates: Rates) -> None:
        self.rates = rates
        super().__init__(batch_shape=jnp.shape(rates.count))

    def log_prob(self, value: Blockwise) -> Blockwise:
        return self.rates.log_density(value) - jnp.log(value) - self.rates.log_normaliser()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Blockwise:
        rates, shape = self.rates, sample_shape + self.batch_shape
        mode = jax.lax.fori_loop(0, 12, lambda _, x: rates._replace(guess=x).mode(1), rates.guess)
        sd = rates.derivatives(mode)[1] ** -0.5
        left, right = (rates.log_density(mode * jnp.exp(d)) for d in (-sd, sd))
        rise, fall = (s * rates.derivatives(mode * jnp.exp(-s * sd))[0] for s in (1, -1))
        apex = (right - left + (fall - rise) * sd) / (rise + fall)
        height = left + rise * (apex + sd)

        def propose(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, found, done = carry
            u = jax.random.uniform(jax.random.fold_in(key, attempt), (3, *shape), minval=1e-30)
            drop = -jnp.log(u[0])
            rate = mode * jnp.exp(apex + drop / jnp.where(u[1] * (rise + fall) < fall, -rise, fall))
            # A NaN is accepted, and so passed on for the driver to report.
            reject = jnp.log(u[2]) > rates.log_density(rate) - height + drop
            return attempt + 1, jnp.where(done, found, rate), done | ~reject

        first = jnp.zeros((), jnp.int32), jnp.zeros(shape), jnp.zeros(shape, bool)
        return jax.lax.while_loop(lambda carry: ~carry[2].all(), propose, first)[1]


def _log_choose(x: Any, shape: Any) -> Float[Array, "..."]:
    return log_gamma(x + shape) - log_gamma(shape) - log_gamma(x + 1.0)


def _check_octaves(name: str, octaves: Any) -> tuple[int, int]:
    pair = np.asarray(octaves)
    if pair.shape != (2,) or pair.dtype.kind != "i" or not 0 <= pair[1] - pair[0] < 64:
        raise InputError(f"{name} must be two whole numbers in order, as (-2, 3); got {octaves!r}.")
    return int(pair[0]), int(pair[1])
