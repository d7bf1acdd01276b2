"""Real values: a Normal-Gamma prior on each block's mean and precision, with or without biases."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
import scipy.stats
from jaxtyping import Array, Float

from coclust_ppl.models.errors import InputError, check_finite, check_positive
from coclust_ppl.models.families.base import Effect, Family, Params, Profile, Stats
from coclust_ppl.models.families.special import log_gamma, xp

# coefficient ~ Normal(1, 1), and noise ~ InverseGamma(shape, rate) in the data's variance.
COEFFICIENT_MEAN, COEFFICIENT_SD = 1.0, 1.0
NOISE_SHAPE, NOISE_RATE = 1.5, 0.15
# Sums of squares cannot resolve less noise than the first. The others are for want of data.
LEAST_GUESS, USUAL_GUESS, USUAL_STRENGTH = 1e-10, 0.1, 3.0
REFIT_STEPS, METROPOLIS_STEPS = 3, 4


class NormalGamma(NamedTuple):
    """precision ~ Gamma(shape, rate), and mean ~ Normal(centre, 1 / (weight * precision))."""

    centre: Float[Array, "*blocks"]
    weight: Float[Array, "*blocks"]
    shape: Float[Array, "*blocks"]
    rate: Float[Array, "*blocks"]


class RoundedNormal(dist.Normal):
    """A Normal whose log density is averaged over a rounding interval of the given width."""

    pytree_data_fields = ("width",)

    def __init__(self, loc: Any, scale: Any, width: Any) -> None:
        self.width = width
        super().__init__(loc, scale)

    def log_prob(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return super().log_prob(value) - (self.width / self.scale) ** 2 / 24


@dataclass(frozen=True)
class Gaussian(Family):
    """Real values, with a mean and a variance per block.

    The prior is set on ``(x - loc) / scale``, so a fit does not depend on the data's units.

    Parameters
    ----------
    loc, scale : float, optional
        The prior's centre and unit. By default the data's mean and standard deviation.
    mean_strength : float, optional
        How many entries the prior on a block's mean is worth. If ``noise`` is learnt, by default
        this makes the prior as wide as the blocks' means are spread; or else it is 0.1.
    noise : float, optional
        The prior's guess at a block's variance, in units of ``scale ** 2``. By default it is
        learnt, by marginal likelihood; or if ``scale`` is given, it is 0.1.
    noise_strength : float, optional
        How many entries that guess is worth. It must be above 2. By default it is learnt along
        with the guess, or else is 3.
    resolution : float, optional
        The step to which values were rounded. Fitting averages the log density over that step,
        which keeps a block's variance from shrinking onto one rating. By default the median
        gap between values if they repeat heavily (at most their standard deviation), or else 0.
    standardize : bool, optional
        Whether to model each column's z-scores, which the other settings and ``block_params`` are
        then in. Predictions stay in the data's units. By default only within ``ByColumn``.
    """

    loc: Any = None
    scale: Any = None
    _: KW_ONLY
    mean_strength: Any = None
    noise: Any = None
    noise_strength: Any = None
    resolution: Any = None
    standardize: bool | None = None

    _setting: ClassVar[str] = "gaussian"
    _may_be_sampled: ClassVar[tuple[str, ...]] = (
        "loc",
        "scale",
        "mean_strength",
        "noise",
        "noise_strength",
    )

    def __post_init__(self) -> None:
        self._check(check_finite, "loc", "resolution", optional=True)
        self._check(check_positive, "scale", "mean_strength", "noise", optional=True)
        self._check(check_positive, "noise_strength", optional=True)
        self._check(lambda _, flag: bool(flag), "standardize", optional=True)
        if self.scale is not None or self.noise is not None:
            vars(self).update(vars(self._usual()))
        if isinstance(self.noise_strength, float) and self.noise_strength <= 2:
            raise InputError(
                f"noise_strength={self.noise_strength} gives an empty block infinite variance. "
                "Use more than 2."
            )

    def bind(self, profile: Profile) -> Self:
        constant = profile.lowest == profile.highest
        spread = (abs(profile.mean) or 1.0) if constant else math.sqrt(profile.variance)
        if not 1e-150 < spread < 1e150:
            raise InputError(
                f"Values from {profile.lowest:g} to {profile.highest:g} cannot be squared in "
                "double precision. Rescale them."
            )
        step, levels = 0.0, profile.levels
        if levels is not None and 1 < len(levels) <= profile.n_values / 5:
            # The cap matters for rare events, whose whole variance is less than a step's.
            step = min(float(np.median(np.diff(levels))), spread)
        return self._usual()._with(
            loc=profile.mean if self.loc is None else self.loc,
            scale=spread if self.scale is None else self.scale,
            resolution=step if self.resolution is None else self.resolution,
        )

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        z = (x - self.loc) / self.scale
        rounding = (self.resolution / self.scale) ** 2 / 12
        return xp.stack([xp.ones_like(z), z, z * z + rounding], -1)

    def log_base(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells"]:
        return xp.full_like(x, -0.5 * math.log(2 * math.pi) - xp.log(self.scale))

    def posterior(self, stats: Stats) -> NormalGamma:
        """The posterior of the blocks' standardised mean and precision.

        Parameters
        ----------
        stats : array of shape (..., n_statistics)
            Each block's summed sufficient statistics.

        Returns
        -------
        NormalGamma
            The arrays ``centre``, ``weight``, ``shape`` and ``rate``. The precision is Gamma(shape,
            rate), and the mean is Normal with variance 1 / (weight * precision).
        """
        count, total, squares = stats[..., 0], stats[..., 1], stats[..., 2]
        weight = self.mean_strength + count
        return NormalGamma(
            total / weight,
            weight,
            (self.noise_strength + count) / 2,
            (self.noise_strength * self.noise + squares - total * total / weight) / 2,
        )

    def log_marginal(self, stats: Stats) -> Float[Array, "*blocks"]:
        def log_normaliser(p: NormalGamma) -> Float[Array, "..."]:
            return log_gamma(p.shape) - p.shape * xp.log(p.rate) - 0.5 * xp.log(p.weight)

        prior = self.posterior(xp.zeros(stats.shape[-1]))
        return log_normaliser(self.posterior(stats)) - log_normaliser(prior)

    def parameters(self, stats: Stats) -> Params:
        p = self.posterior(stats)
        # Relative to the guess, so that a learnt guess and a tight prior make no funnel.
        relative = numpyro.sample("relative_precision", dist.Gamma(p.shape, p.rate / self.noise))
        spread = jnp.sqrt(self.noise / (relative * p.weight))
        mean = numpyro.sample("standard_mean", dist.Normal(p.centre, spread))
        return {"standard_mean": mean, "relative_precision": relative}

    def natural(self, params: Params) -> Stats:
        mean, precision = params["standard_mean"], params["relative_precision"] / self.noise
        constant = 0.5 * (jnp.log(precision) - precision * mean * mean)
        return jnp.stack([constant, precision * mean, -0.5 * precision], -1)

    def distribution(self, params: Params, effect: Effect) -> dist.Distribution:
        sd = self._width(self.noise / params["relative_precision"])
        return RoundedNormal(self._in_units(params["standard_mean"], effect), sd, self.resolution)

    def product(self, natural: Stats, count: Float[Array, "*cells"]) -> dist.Distribution:
        variance = -0.5 / natural[..., 2]
        mean = self._in_units(natural[..., 1] * variance, 0.0)
        return RoundedNormal(mean, self._width(variance), self.resolution)

    def log_product(
        self, natural: Stats, count: Float[Array, "*cells"], x: Float[Array, "*cells"]
    ) -> Float[Array, "*cells"]:
        linear, square, z = natural[..., 1], natural[..., 2], (x - self.loc) * (1 / self.scale)
        normaliser = linear * linear / (4 * square) + 0.5 * jnp.log(-2 * square)
        rounding = (self.resolution / self.scale) ** 2 / 12
        return linear * z + square * (z * z + rounding) + normaliser + self.log_base(x, 0.0)

    def mean(self, stats: Stats, effect: Effect) -> Float[Array, "*blocks"]:
        return self._in_units(self.posterior(stats).centre, effect)

    def log_predictive(
        self, stats: Stats, x: Float[Array, "..."], effect: Effect
    ) -> Float[Array, "..."]:
        # The plain Student's t: a prediction must integrate to one, so rounding plays no part.
        freedom, centre, width = self.predictive_args(stats, effect)
        constant = (
            log_gamma(freedom / 2 + 0.5) - log_gamma(freedom / 2) - xp.log(math.pi * freedom) / 2
        )
        tail = xp.log1p(((x - centre) / width) ** 2 / freedom)
        return constant - xp.log(width) - (freedom + 1) / 2 * tail

    def predictive_args(self, stats: Stats, effect: Effect) -> tuple[Float[Array, "..."], ...]:
        p = self.posterior(stats)
        width = self._width(p.rate / p.shape * (1 + 1 / p.weight))
        return 2 * p.shape, self._in_units(p.centre, effect), width

    def predictive_law(self, *args: Float[np.ndarray, "..."]) -> Any:
        # With so many degrees of freedom the two agree to 2e-4, and the normal is far quicker.
        return scipy.stats.norm(*args[1:]) if args[0].min() > 1000 else scipy.stats.t(*args)

    def summary(self, stats: Stats) -> Params:
        p = self.posterior(stats)
        return super().summary(stats) | {"sd": self.scale * xp.sqrt(p.rate / p.shape)}

    def readable(self, params: Params) -> Params:
        distribution = self.distribution(params, 0.0)
        return {"mean": distribution.mean, "sd": jnp.sqrt(distribution.variance)}

    def for_prediction(self, doubt: Float[Array, "..."]) -> Self:
        return self._with(resolution=0.0)

    def _slopes(self, stats: Any) -> Any:
        p: Any = self.posterior(stats)
        precision = p.shape / p.rate
        constant = scipy.special.digamma(p.shape) - np.log(p.rate) - 1 / p.weight
        constant -= precision * p.centre**2
        return np.stack([constant / 2, precision * p.centre, -precision / 2], -1)

    def _description(self) -> list[str]:
        return super()._description() + ["on standardised columns"] * bool(self.standardize)

    def _as_typed(self) -> str:
        return "cc.families.Gaussian(standardize=True)" if self.standardize else "'gaussian'"

    def _unbound(self) -> Family:
        return Gaussian(standardize=self.standardize)

    def _usual(self) -> Self:
        """A copy with the usual prior, where none is set."""
        usual = {
            "mean_strength": USUAL_GUESS,
            "noise": USUAL_GUESS,
            "noise_strength": USUAL_STRENGTH,
        }
        return self._with(**{name: x for name, x in usual.items() if getattr(self, name) is None})

    def _width(self, standard_variance: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.scale * xp.sqrt(standard_variance)

    def _in_units(self, standard: Float[Array, "..."], effect: Effect) -> Float[Array, "..."]:
        return self.loc + self.scale * standard


@dataclass(frozen=True)
class Residual(Gaussian):
    """``z ~ Normal(block mean + coefficient * effect, block variance)``, on standardised values.

    The effect is the row's bias plus the column's, and ``coefficient`` is the paper's b. The
    statistics are its six summaries (5.27 to 5.32). None depends on b, so one pass over the
    entries serves any number of updates of b and the blocks.

    ``coefficient`` and ``noise``, towards which the blocks' variances are shrunk, are learnt.
    ``doubt`` is the posterior variance of the effect, which only predictions use.
    """

    _: KW_ONLY
    coefficient: Any = 1.0
    shrunken: bool = True
    doubt: Any = 0.0

    _learnt: ClassVar[tuple[str, ...]] = "coefficient", "noise"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(check_finite, "coefficient", "doubt")

    @property
    def effects(self) -> str | None:
        return "shift"

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        plain = xp.unstack(super().statistics(x, effect), axis=-1)
        return xp.stack(xp.broadcast_arrays(*plain, effect, effect * plain[1], effect**2), -1)

    def posterior(self, stats: Stats) -> NormalGamma:
        return super().posterior(stats @ self._to_residuals())

    def natural(self, params: Params) -> Stats:
        return super().natural(params) @ self._to_residuals().T

    def _slopes(self, stats: Any) -> Any:
        return super()._slopes(stats) @ self._to_residuals().T

    def for_prediction(self, doubt: Float[Array, "..."]) -> Self:
        return super().for_prediction(doubt)._with(doubt=doubt)

    def readable(self, params: Params) -> Params:
        return Gaussian.readable(self._with(doubt=0.0), params)

    def _description(self) -> list[str]:
        biases = "shrunken biases" if self.shrunken else "row and column means"
        return ["Gaussian", f"on residuals from {biases}"]

    def shared(self) -> Params:
        return {name: getattr(self, name) for name in self._learnt}

    def draw_shared(self) -> Self:
        priors = {
            "coefficient": dist.Normal(COEFFICIENT_MEAN, COEFFICIENT_SD),
            "noise": dist.InverseGamma(NOISE_SHAPE, NOISE_RATE),
        }
        return self._with(**{name: numpyro.sample(name, priors[name]) for name in self._learnt})

    def log_evidence(self, stats: Stats) -> Float[Array, ""]:
        # Written out, because NumPyro's densities would add a log gamma to every compilation.
        prior = NOISE_SHAPE * math.log(NOISE_RATE) - math.lgamma(NOISE_SHAPE)
        prior -= (NOISE_SHAPE + 1) * jnp.log(self.noise) + NOISE_RATE / self.noise
        if "coefficient" in self._learnt:
            distance = (self.coefficient - COEFFICIENT_MEAN) / COEFFICIENT_SD
            prior -= 0.5 * distance**2 + math.log(COEFFICIENT_SD * math.sqrt(2 * math.pi))
        return super().log_evidence(stats) + prior

    def refit(self, stats: Stats, held: tuple[str, ...] = ()) -> Self:
        def step(_: Array, family: Self) -> Self:
            if "coefficient" in self._learnt:
                family = family._with(coefficient=family._best_coefficient(stats))
            return family if "noise" in held else family._with(noise=family._better_noise(stats))

        return jax.lax.fori_loop(0, REFIT_STEPS, step, self)

    @jax.jit
    def with_residual_noise(self, stats: Stats) -> Self:
        """A copy whose noise is what these blocks leave, less the variance added for rounding."""
        rounding = (self.resolution / self.scale) ** 2 / 12
        stats = stats.at[..., 2].add(-rounding * stats[..., 0])
        return jax.lax.fori_loop(
            0, 2 * REFIT_STEPS, lambda _, f: f._with(noise=f._better_noise(stats)), self
        )

    def resample(self, key: Array, stats: Stats) -> Self:
        """Metropolis steps on b and the log of the noise in turn, at their posterior's scale."""
        normal = jax.random.normal(key, (METROPOLIS_STEPS, 3))
        scale = 4 * jnp.exp(normal[:, 0]) / jnp.sqrt(16 + stats[..., 0].sum())
        turns = 1 - (jnp.arange(METROPOLIS_STEPS) + 1) % len(self._learnt)
        moves = (scale * normal[:, 1])[:, None] * jnp.eye(2)[turns]
        thresholds = jax.scipy.special.log_ndtr(normal[:, 2])

        def at(point: Float[Array, " 2"]) -> Any:
            return self._with(coefficient=point[0], noise=jnp.exp(point[1]))

        def step(i: Array, point: Float[Array, " 2"]) -> Float[Array, " 2"]:
            pair = jnp.stack([point, point + moves[i]])
            target = jax.vmap(lambda p: at(p).log_evidence(stats) + p[1])(pair)
            return jnp.where(thresholds[i] < target[1] - target[0], pair[1], point)

        first = jnp.stack([self.coefficient, jnp.log(self.noise)])
        return at(jax.lax.fori_loop(0, METROPOLIS_STEPS, step, first))

    def _width(self, standard_variance: Float[Array, "..."]) -> Float[Array, "..."]:
        return super()._width(standard_variance + self.coefficient**2 * self.doubt)

    def _best_coefficient(self, stats: Stats) -> Float[Array, ""]:
        """Regress on the effect within blocks, weighting each by its precision.

        The paper's 4.11 leaves out the weights, and so can lower the ELBO.
        """
        p = self.posterior(stats)
        _, z, _, m, mz, mm = jnp.unstack(stats, axis=-1)
        precision, prior = p.shape / p.rate, COEFFICIENT_SD**-2
        covariance = (precision * (mz - m * z / p.weight)).sum() + prior * COEFFICIENT_MEAN
        return covariance / ((precision * (mm - m * m / p.weight)).sum() + prior)

    def _better_noise(self, stats: Stats) -> Float[Array, ""]:
        """A fixed-point step on the collapsed log joint, which is concave in the log noise."""
        p, prior_shape = self.posterior(stats), self.noise_strength / 2
        half_count, half_squares = p.shape - prior_shape, p.rate - prior_shape * self.noise
        weight = prior_shape * self.noise / p.rate
        noise = (weight * half_squares).sum() + NOISE_RATE
        noise /= (weight * half_count).sum() + NOISE_SHAPE + 1

        # The change in the collapsed log joint, without the terms that cancel.
        ratio = noise / self.noise
        gain = (prior_shape * jnp.log(ratio) - p.shape * jnp.log1p(weight * (ratio - 1))).sum()
        gain += NOISE_RATE * (1 / self.noise - 1 / noise) - (NOISE_SHAPE + 1) * jnp.log(ratio)
        return jnp.where(gain > 0, noise, self.noise)

    def _to_residuals(self) -> Float[Array, "6 3"]:
        """From sums of (1, z, z^2, m, m z, m^2) to sums of (1, r, r^2), where r = z - b m."""
        b = self.coefficient
        return xp.array(
            [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -b, 0], [0, 0, -2 * b], [0, 0, b * b]]
        )

    def _in_units(self, standard: Float[Array, "..."], effect: Effect) -> Float[Array, "..."]:
        return super()._in_units(standard + self.coefficient * effect, effect)


@dataclass(frozen=True)
class Offset(Residual):
    """The same with b at 1, for biases whose shrinkage was learnt.

    A b that was fitted to the entries which gave the biases would undo that shrinkage.
    """

    _learnt: ClassVar[tuple[str, ...]] = ("noise",)

    def _held(self) -> dict[str, float]:
        return {"coefficient": 1.0}
