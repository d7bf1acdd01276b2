"""Gaussian blocks on what is left after row and column biases (Shan and Banerjee, 2010)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from coclust_ppl.models.families.base import Effect, Params, Stats
from coclust_ppl.models.families.gaussian import Gaussian, NormalGamma

# coefficient ~ Normal(1, 1), and noise ~ InverseGamma(shape, rate) in the data's variance.
COEFFICIENT_MEAN, COEFFICIENT_SD = 1.0, 1.0
NOISE_SHAPE, NOISE_RATE = 1.5, 0.15
REFIT_STEPS, METROPOLIS_STEPS = 3, 4


@dataclass(frozen=True)
class Residual(Gaussian):
    """``z ~ Normal(block mean + coefficient * effect, block variance)``, on standardised values.

    The effect is the row's bias plus the column's, and ``coefficient`` is the paper's b. The
    statistics are its six summaries (5.27 to 5.32). None depends on b, so one pass over the
    entries serves any number of updates of b and the blocks.

    ``coefficient`` and ``noise``, towards which the blocks' variances are drawn, are learnt.
    """

    _: KW_ONLY
    coefficient: Any = 1.0
    shrunken: bool = True
    doubt: Any = 0.0

    @property
    def effects(self) -> str | None:
        return "shift"

    def statistics(self, x: Float[Array, "*cells"], effect: Effect) -> Float[Array, "*cells stats"]:
        plain = jnp.unstack(super().statistics(x, effect), axis=-1)
        return jnp.stack(jnp.broadcast_arrays(*plain, effect, effect * plain[1], effect**2), -1)

    def posterior(self, stats: Stats) -> NormalGamma:
        return super().posterior(stats @ self._to_residuals())

    def natural(self, params: Params) -> Stats:
        return super().natural(params) @ self._to_residuals().T

    def for_prediction(self, doubt: Float[Array, "..."]) -> Self:
        return super().for_prediction(doubt)._with(doubt=doubt)

    def readable(self, params: Params) -> Params:
        return Gaussian.readable(self._with(doubt=0.0), params)

    def shared(self) -> Params:
        return {"coefficient": self.coefficient, "noise": self.noise}

    def draw_shared(self) -> Self:
        priors = {
            "coefficient": dist.Normal(COEFFICIENT_MEAN, COEFFICIENT_SD),
            "noise": dist.InverseGamma(NOISE_SHAPE, NOISE_RATE),
        }
        return self._with(**{name: numpyro.sample(name, prior) for name, prior in priors.items()})

    def log_evidence(self, stats: Stats) -> Float[Array, ""]:
        # Written out, because NumPyro's densities would add a log gamma to every compilation.
        distance = (self.coefficient - COEFFICIENT_MEAN) / COEFFICIENT_SD
        constant = NOISE_SHAPE * math.log(NOISE_RATE) - math.lgamma(NOISE_SHAPE)
        constant -= math.log(COEFFICIENT_SD * math.sqrt(2 * math.pi))
        prior = (
            -0.5 * distance**2 - (NOISE_SHAPE + 1) * jnp.log(self.noise) - NOISE_RATE / self.noise
        )
        return super().log_evidence(stats) + prior + constant

    def refit(self, stats: Stats, held: tuple[str, ...] = ()) -> Self:
        def step(_: Array, family: Self) -> Self:
            family = family._with(coefficient=family._best_coefficient(stats))
            return family if "noise" in held else family._with(noise=family._better_noise(stats))

        return jax.lax.fori_loop(0, REFIT_STEPS, step, self)

    def resample(self, key: Array, stats: Stats) -> Self:
        """Metropolis steps on b and the log of the noise in turn, at their posterior's scale."""
        normal = jax.random.normal(key, (METROPOLIS_STEPS, 3))
        scale = 4 * jnp.exp(normal[:, 0]) / jnp.sqrt(16 + stats[..., 0].sum())
        moves = (scale * normal[:, 1])[:, None] * jnp.eye(2)[jnp.arange(METROPOLIS_STEPS) % 2]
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

        The paper's 4.11 leaves out the weights, and so can lower the bound.
        """
        p = self.posterior(stats)
        _, z, _, m, mz, mm = jnp.unstack(stats, axis=-1)
        precision, prior = p.shape / p.rate, COEFFICIENT_SD**-2
        covariance = (precision * (mz - m * z / p.weight)).sum() + prior * COEFFICIENT_MEAN
        return covariance / ((precision * (mm - m * m / p.weight)).sum() + prior)

    def _better_noise(self, stats: Stats) -> Float[Array, ""]:
        """A fixed-point step on the log evidence, which is concave in the log of the noise."""
        p, prior_shape = self.posterior(stats), self.noise_strength / 2
        half_count, half_squares = p.shape - prior_shape, p.rate - prior_shape * self.noise
        weight = prior_shape * self.noise / p.rate
        noise = (weight * half_squares).sum() + NOISE_RATE
        noise /= (weight * half_count).sum() + NOISE_SHAPE + 1

        # The change in the log evidence, without the terms that cancel.
        ratio = noise / self.noise
        gain = (prior_shape * jnp.log(ratio) - p.shape * jnp.log1p(weight * (ratio - 1))).sum()
        gain += NOISE_RATE * (1 / self.noise - 1 / noise) - (NOISE_SHAPE + 1) * jnp.log(ratio)
        return jnp.where(gain > 0, noise, self.noise)

    def _to_residuals(self) -> Float[Array, "6 3"]:
        """From sums of (1, z, z^2, m, m z, m^2) to sums of (1, r, r^2), where r = z - b m."""
        b = self.coefficient
        return jnp.array(
            [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -b, 0], [0, 0, -2 * b], [0, 0, b * b]]
        )

    def _in_units(self, standard: Float[Array, "..."], effect: Effect) -> Float[Array, "..."]:
        return super()._in_units(standard + self.coefficient * effect, effect)
