"""What a family leaves to the data, learnt within the blocks that a search has found."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, xlogy

from coclust_ppl.inference.search.cells import Statistics
from coclust_ppl.inference.search.families import Stats
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.models.families import Gaussian, Poisson
from coclust_ppl.models.families.gaussian import LEAST_GUESS

# The priors on offer for the blocks' variances: multiples of the pooled one, and their strengths.
NOISES, NOISE_STRENGTHS = 2.0 ** np.arange(-6, 2), 3 * 4.0 ** np.arange(5)
LEAST_DISPERSION, MOST_DISPERSION = 1e-4, 100.0
# Absent zeros are represented by at most about this many rows by as many columns.
MOST_ZEROS = 100


def with_learnt_noise(setting: Gaussian, bound: Gaussian, stats: Stats) -> Gaussian:
    """The prior of the highest marginal likelihood for these blocks, where the user set none."""
    stats = stats.reshape(-1, stats.shape[-1])
    count, total, squares = stats[stats[:, 0] > 0.5].T
    within, freedom = (x[count > 1.5] for x in (squares - total**2 / count, count - 1))
    guesses = NOISES * (within.sum() / freedom.sum() if len(within) else 1)
    # One wild block can put the pooled variance far above the usual one.
    if (varies := within > LEAST_GUESS * freedom).any():
        guesses = np.append(guesses, np.median((within / freedom)[varies]))
    noise, strength = np.meshgrid(
        guesses.clip(LEAST_GUESS, 1), setting.noise_strength or NOISE_STRENGTHS
    )

    spread = min(_spread((total / count) ** 2, 1), 1)

    def at(noise: Any, strength: Any) -> Gaussian:
        weight = setting.mean_strength or noise / spread
        return bound._with(noise=noise, noise_strength=strength, mean_strength=weight)

    fits = at(noise.reshape(-1, 1), strength.reshape(-1, 1)).log_marginal(stats)  # type: ignore[arg-type]
    best = int(np.argmax(fits.sum(1)))
    return at(float(f"{noise.flat[best]:.6g}"), float(strength.flat[best]))


def with_learnt_spread(usual: Any, stats: Stats) -> Any:
    """Levels or a Poisson, with a prior about these blocks if that is narrower and likelier."""
    stats, narrow = stats.reshape(-1, stats.shape[-1]), usual
    if isinstance(usual, Poisson):
        exposures, counts = stats[stats[:, 0] > 0.5].T
        mean = (usual.alpha + counts.sum()) / (usual.beta + exposures.sum())
        # No block need be further out than a single count is.
        shape = 1 / _spread((counts / exposures / mean - 1) ** 2, 1 / max(usual.alpha, mean))
        if shape > usual.alpha:
            narrow = usual._with(alpha=shape, beta=float(shape / mean))
    elif usual.n_levels > 1:
        counts, before = stats[stats.sum(1) > 0.5], float(np.sum(usual._prior))
        shares = usual.probabilities(counts.sum(0))
        # Under a Dirichlet, these average one over its total count plus one.
        squares = ((counts / counts.sum(1, keepdims=True) - shares) ** 2 / shares).sum(1)
        strength = 1 / _spread(squares / (len(shares) - 1), 1 / (before + 1)) - 1
        narrow = usual._with_prior(np.asarray(strength * shares)) if strength > before else usual
    return max(usual, narrow, key=lambda x: x.log_marginal(stats).sum())


def _spread(squares: Float[np.ndarray, " blocks"], usual: float) -> float:
    """The mean of the blocks' squared deviations, with one more block from the usual prior.

    A prior that is much wider than that charges too much for each block, and so hides faint ones.
    """
    return float(squares.sum() + usual) / (len(squares) + 1)


def with_learnt_shape(bound: Poisson, stats: Stats) -> Poisson:
    """The prior with the same mean and the highest marginal likelihood for these blocks.

    The usual one is worth one count. Where counts are rare, that outweighs a small block's cells.
    """
    stats, mean = stats.reshape(-1, stats.shape[-1]), bound.alpha / bound.beta
    shapes = 4.0 ** -np.arange(1 - math.log(mean, 4))[:, None]
    priors: Any = bound._with(alpha=shapes, beta=shapes / mean)
    fits = priors.log_marginal(stats[stats[:, 0] > 0.5])
    shape = float(shapes[np.argmax(fits.sum(1)), 0])
    return bound._with(alpha=shape, beta=shape / mean)


def dispersion_of(
    own: Statistics, labels: Pair, rates: Float[np.ndarray, "K L"], cols: Any
) -> tuple[float, float, tuple[int, int]]:
    """For the counts in these columns, given their blocks' mean ``rates``: the likeliest
    dispersion, what it gains on a Poisson, and the octaves of exposure in which it matters.
    """
    cells, scaled = own.cells, own.family.family.effects == "scale"
    factors = [np.asarray(x) if scaled else np.ones(len(x)) for x in own.effects]

    def at(rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        exposures = factors[0][rows] * factors[1][cols]
        return exposures.ravel(), (exposures * rates[labels[0][rows], labels[1][cols]]).ravel()

    used = cols[cells.cols] & ~np.isnan(cells.values)
    x, (exposures, means) = cells.values[used], at(cells.rows[used], cells.cols[used])
    every, repeats, usual = means, np.ones(len(means)), means.mean() if len(means) else 0.0
    if cells.zero is not None:
        sampled = math.prod(cells.shape) > MOST_ZEROS**2
        steps = [sampled * len(f) // MOST_ZEROS + 1 for f in factors]
        some = [np.argsort(f)[step // 2 :: step] for f, step in zip(factors, steps, strict=True)]
        exposures, grid = at(some[0][:, None], some[1])
        # The stored cells have the largest means, so a sample of those would be far off.
        stored = scipy.sparse.csr_array((np.ones(len(used)), (cells.rows, cells.cols)), cells.shape)
        absent = grid[stored[some[0]][:, some[1]].toarray().ravel() == 0]
        each = (cells.n_observed - len(means)) / max(len(absent), 1)
        every, repeats = np.append(means, absent), np.append(repeats, np.full(len(absent), each))
        usual = grid.mean()
    if not x.any():
        return LEAST_DISPERSION, 0.0, (0, 0)
    (levels, counts), (x, means) = np.unique(x, return_counts=True), (x[x > 0], means[x > 0])

    def loss(log_dispersion: float) -> float:
        shape = math.exp(-log_dispersion)
        rising = gammaln(levels + shape) - gammaln(shape) - levels * math.log(shape)
        zeros = shape * repeats @ np.log1p(every / shape)
        return float(zeros + x @ np.log1p(means / shape) - counts @ rising)

    # Large counts show far smaller dispersions.
    bounds = math.log(LEAST_DISPERSION / max(usual, 1)), math.log(MOST_DISPERSION)
    found = minimize_scalar(loss, bounds=bounds, options={"xatol": 0.02})
    low, high = np.rint(np.log2(np.quantile(exposures, [0.02, 0.995]))).astype(int).tolist()
    # Below this, the dispersion adds under a quarter to the variance at the mean rate.
    least = math.floor(math.log2(0.25 * exposures.mean() / usual) - found.x / math.log(2))
    octaves = min(max(low, least, high - 15), high), high
    return math.exp(found.x), repeats @ every - found.fun, octaves


def cost_of_factors(own: Statistics, axes: tuple[int, ...]) -> float:
    """What the evidence loses when row or column factors are integrated out, and not held.

    Their Gamma prior has the shape that suits them best. Overdispersed counts say less about a
    factor, as if they were fewer.
    """
    cost, shapes = 0.0, 2.0 ** np.arange(-2, 12)[:, None]
    for axis in axes:
        factors, others = np.asarray(own.effects[axis]), np.zeros(own.cells.shape[1 - axis], int)
        exposure, total = own.within(axis, others)[:, :2, 0].T
        exposure, total = np.maximum(exposure, 0), np.maximum(total, 0)
        mean = total * len(total) / own.cells.n_observed
        weight = 1 / (1 + float(own.family.family._dispersion or 0) * mean)
        expected = exposure * (total.sum() + 1) / (exposure.sum() + 1)
        total, expected = weight * total, weight * expected
        marginal = gammaln(shapes + total) - gammaln(shapes) + shapes * np.log(shapes)
        marginal -= (shapes + total) * np.log(shapes + expected / factors)
        # Empty rows can make it a gain, but one that the clusters have had already.
        cost += max((xlogy(total, factors) - expected).sum() - marginal.sum(1).max(), 0)
        cost += math.log(len(shapes))
    return cost
