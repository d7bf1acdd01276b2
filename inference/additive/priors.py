"""The additive model's precisions and regressions, and its log joint, in Numba.

They are little work, but in NumPy their many small calls would be most of a small matrix's sweep.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.additive.entries import ByItem, PerEntry, Places, energies
from coclust_ppl.inference.core.loops import compiled

Vector = Float[np.ndarray, " n"]
Tables = Float[np.ndarray, "layers clusters clusters"]


class Gammas(NamedTuple):
    """The shape and rate of each precision's prior. A noise that is fixed has shape 0."""

    noise: tuple[float, float]
    factor: tuple[float, float]
    bias: tuple[float, float]
    layer: tuple[float, float]


class Margin(NamedTuple):
    """One axis. Its biases are Normal about ``centres``, which are ``slopes @ design``.

    ``gram`` is over the items that have entries. Slopes before the ``first`` are held at 0.
    """

    at: Places
    counts: ByItem
    design: Float[np.ndarray, "1+features size"]
    gram: Float[np.ndarray, "1+features 1+features"]
    first: int
    slope_precisions: Float[np.ndarray, " 1+features"]
    slopes: Float[np.ndarray, " 1+features"]
    centres: ByItem
    bias: ByItem
    bias_precision: Float[np.ndarray, " 1"]
    factors: ByItem


@compiled
def draw_priors(
    rng: np.random.Generator,
    priors: Gammas,
    rows: Margin,
    cols: Margin,
    noise: float,
    tables: Tables,
    layer_precisions: Vector,
    residual: PerEntry,
) -> float:
    """Update the margins and the layers' precisions in place, and give the noise's precision.

    Biases without entries are integrated out, so they must be drawn next.
    """
    energy = 0.0
    for own, other in ((rows, cols), (cols, rows)):
        energy = draw_factors(rng, priors.factor, own, other, noise, residual)
        _draw_regression(rng, priors.bias, own)
    for layer in range(len(tables)):
        squares = _squares(tables[layer])
        layer_precisions[layer] = _gamma(rng, priors.layer, 1.0 * tables[layer].size, squares / 2)
    return _gamma(rng, priors.noise, 1.0 * len(residual), energy) if priors.noise[0] else noise


@compiled
def draw_factors(
    rng: np.random.Generator,
    prior: tuple[float, float],
    own: Margin,
    other: Margin,
    noise: float,
    residual: PerEntry,
) -> float:
    """One axis's factors of the precision. It gives half the weighted sum of squared residuals."""
    energy, total = energies(own.at, other.at, other.factors, residual, len(own.bias)), 0.0
    for i in range(len(energy)):
        own.factors[i] = _gamma(rng, prior, own.counts[i], noise * energy[i])
        total += own.factors[i] * energy[i]
    return total


@compiled
def _draw_regression(rng: np.random.Generator, prior: tuple[float, float], own: Margin) -> None:
    """The slopes through a Cholesky factor, and then the biases' precision."""
    (n, size), precision, first = own.design.shape, own.bias_precision[0], own.first
    design, slopes, centres = own.design, own.slopes, own.centres
    bias, counts, root = own.bias, own.counts, np.zeros((n, n))
    for a in range(first, n):
        pull = 0.0
        for i in range(size):
            pull += precision * design[a, i] * bias[i] * (counts[i] > 0)
        for b in range(first, a + 1):
            rest = precision * own.gram[a, b] + own.slope_precisions[a] * (a == b)
            for c in range(first, b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(rest) if a == b else rest / root[b, b]
        for b in range(first, a):
            pull -= root[a, b] * slopes[b]
        slopes[a] = pull / root[a, a]
    centres.fill(0.0)
    for a in range(n - 1, first - 1, -1):
        slope = slopes[a] + rng.standard_normal()
        for b in range(a + 1, n):
            slope -= root[b, a] * slopes[b]
        slopes[a] = slope = slope / root[a, a]
        for i in range(size):
            centres[i] += slope * design[a, i]
    squares = 0.0
    for i in range(size):
        squares += (bias[i] - centres[i]) ** 2 * (counts[i] > 0)
    own.bias_precision[0] = _gamma(rng, prior, own.gram[0, 0], squares / 2)


@compiled
def log_joint(
    priors: Gammas,
    rows: Margin,
    cols: Margin,
    noise: float,
    tables: Tables,
    layer_precisions: Vector,
    residual: PerEntry,
) -> float:
    """The terms of these arguments."""
    total = _log_normal(1.0 * len(residual), noise, 0.0)
    total += log_gamma(noise, priors.noise) if priors.noise[0] else 0.0
    energy = energies(rows.at, cols.at, cols.factors, residual, len(rows.bias))
    for i in range(len(energy)):
        total -= noise * rows.factors[i] * energy[i]
    for layer in range(len(tables)):
        precision = layer_precisions[layer]
        total += _log_normal(1.0 * tables[layer].size, precision, _squares(tables[layer]))
        total += log_gamma(precision, priors.layer)
    (shape, rate), constant = priors.factor, log_gamma(1.0, priors.factor)
    for own in (rows, cols):
        squares, precision = 0.0, own.bias_precision[0]
        for i in range(len(own.bias)):
            squares += (own.bias[i] - own.centres[i]) ** 2
            total += (shape - 1 + own.counts[i] / 2) * math.log(own.factors[i])
            total += constant - rate * (own.factors[i] - 1)
        total += _log_normal(1.0 * len(own.bias), precision, squares)
        total += log_gamma(precision, priors.bias)
        for a in range(own.first, len(own.slopes)):
            total += _log_normal(1.0, own.slope_precisions[a], own.slopes[a] ** 2)
    return total


@compiled
def log_gamma(x: float, prior: tuple[float, float]) -> float:
    """The log density, given the shape and rate."""
    shape, rate = prior
    return shape * math.log(rate * x) - math.log(x) - rate * x - math.lgamma(shape)


@compiled
def _log_normal(n: float, precision: float, squares: float) -> float:
    return (n * math.log(precision / (2 * math.pi)) - precision * squares) / 2


@compiled
def _gamma(rng: np.random.Generator, prior: tuple[float, float], n: float, energy: float) -> float:
    """A precision, given ``n`` Normal values and half the sum of their squares."""
    return rng.standard_gamma(prior[0] + n / 2) / (prior[1] + energy)


@compiled
def _squares(table: Float[np.ndarray, "clusters clusters"]) -> float:
    total = 0.0
    for x in table.flat:
        total += x * x
    return total
