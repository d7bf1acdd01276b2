"""Moves on a small table's continuous sites, with the entries' clusters summed out.

The loops are in Numba, which importing this imports. The table is dense, with its longer axis last
so that they vectorise. Weights are held as logs, with an axis of clusters first.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.inference.common.marginals import evaluate
from coclust_ppl.inference.core.loops import compiled
from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE

Vector = Float[np.ndarray, " length"]
Weights = Float[np.ndarray, "clusters size"]
Natural = Float[np.ndarray, "K L stats"]

# The scale of a coordinate whose weight is too small to matter, whatever the concentration.
TAIL = 2.0
REORDER = {"reassoc", "contract", "nsz", "arcp"}


class Table(NamedTuple):
    """Each cell's statistics, whether it is observed, and each row's and column's entries."""

    stats: Float[np.ndarray, "rows stats cols"]
    observed: Float[np.ndarray, "rows cols"]
    row_sizes: Float[np.ndarray, " rows"]
    col_sizes: Float[np.ndarray, " cols"]


class Blocks(NamedTuple):
    """A program from the family's unconstrained coordinates and the blocks' statistics.

    Those are its first registers. The other fields are the registers that hold the statistics, the
    natural parameters, the log prior, and the gradient of the log prior plus their product.
    """

    code: Int[np.ndarray, "instructions 4"]
    registers: Float[np.ndarray, "registers 1"]
    stats: Int[np.ndarray, " blocks*stats"]
    natural: Int[np.ndarray, " blocks*stats"]
    log_prior: int
    gradient: Int[np.ndarray, " free"]


@compiled
def table_of(
    rows: Int[np.ndarray, " entries"],
    cols: Int[np.ndarray, " entries"],
    stats: Float[np.ndarray, "entries stats"],
    shape: tuple[int, int],
) -> Table:
    """The entries as a dense table."""
    table = Table(
        np.zeros((shape[0], stats.shape[1], shape[1])),
        np.zeros(shape),
        np.zeros(shape[0]),
        np.zeros(shape[1]),
    )
    for e in range(len(stats)):
        for s in range(stats.shape[1]):
            table.stats[rows[e], s, cols[e]] = stats[e, s]
        table.observed[rows[e], cols[e]] = 1
        table.row_sizes[rows[e]] += 1
        table.col_sizes[cols[e]] += 1
    return table


@compiled
def natural_at(blocks: Blocks, free: Vector, shape: tuple[int, int, int]) -> Natural:
    """Run the program at these coordinates."""
    for i in range(len(free)):
        blocks.registers[i, 0] = free[i]
    evaluate(blocks.code, np.zeros((0, 1)), blocks.registers, 1)
    natural = np.empty(len(blocks.natural))
    for i in range(len(natural)):
        natural[i] = blocks.registers[blocks.natural[i], 0]
    return natural.reshape(shape)


@functools.partial(compiled, fastmath=REORDER, inline="always")
def _exp(x: float) -> float:
    """Of a number up to 0, with an absolute error near rounding's. Unlike libm's, it vectorises."""
    x = (x if x > -40.0 else -40.0) * (1 / 64)
    y = 1 / 720 + x * (1 / 5040 + x * (1 / 40320))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * y)))))
    for _ in range(6):
        y *= y
    return y


@functools.partial(compiled, fastmath=REORDER)
def likelihood(
    table: Table,
    rows: Weights,
    cols: Weights,
    natural: Natural,
    densities: bool,
    counts: bool | np.bool_,
) -> tuple[Vector, Vector, Weights, Weights, Natural]:
    """Each row's and column's log-likelihood, if ``densities``; then its gradients, if ``counts``.

    Those are the responsibilities summed by row and by column, and the blocks' statistics.
    """
    (n_k, n_l, n_stats), (n_rows, n) = natural.shape, table.observed.shape
    x, observed = table.stats, table.observed
    by_row, by_col = np.zeros(n_rows), np.zeros(n)
    row_counts, col_counts = np.zeros(rows.shape), np.zeros(cols.shape)
    stats = np.zeros(natural.shape)
    z, peak, total = np.empty((n_k, n_l, n)), np.empty(n), np.empty(n)
    for i in range(n_rows):
        for j in range(n):
            peak[j], total[j] = -1e300, 0.0
        for k in range(n_k):
            for m in range(n_l):
                a, b = rows[k, i], natural[k, m, 0]
                for j in range(n):
                    z[k, m, j] = a + cols[m, j] + b * x[i, 0, j]
                for s in range(1, n_stats):
                    b = natural[k, m, s]
                    for j in range(n):
                        z[k, m, j] += b * x[i, s, j]
                for j in range(n):
                    peak[j] = z[k, m, j] if z[k, m, j] > peak[j] else peak[j]
        for k in range(n_k):
            for m in range(n_l):
                for j in range(n):
                    z[k, m, j] = _exp(z[k, m, j] - peak[j])
                    total[j] += z[k, m, j]
        for j in range(n if densities else 0):
            term = observed[i, j] * (peak[j] + math.log(total[j]))
            by_row[i] += term
            by_col[j] += term
        if not counts:
            continue
        for j in range(n):
            total[j] = observed[i, j] / total[j]
        for k in range(n_k):
            for m in range(n_l):
                a = 0.0
                for j in range(n):
                    z[k, m, j] *= total[j]
                    col_counts[m, j] += z[k, m, j]
                    a += z[k, m, j]
                row_counts[k, i] += a
                for s in range(n_stats):
                    a = 0.0
                    for j in range(n):
                        a += z[k, m, j] * x[i, s, j]
                    stats[k, m, s] += a
    return by_row, by_col, row_counts, col_counts, stats


def redraw(
    rng: np.random.Generator,
    table: Table,
    weights: list[Weights],
    alphas: list[Vector],
    natural: Natural,
    rounds: int,
) -> None:
    """Propose new weights from the prior for all rows at once, then all columns, in place.

    A row can so jump between corners of the simplex, which a small concentration keeps apart.
    """
    for axis in (0, 1):
        alpha, trial = alphas[axis][:, None], list(weights)
        shape = rounds, *weights[axis].shape
        # Boosted and in logs, because a Gamma draw with a tiny shape underflows.
        logs = np.log(rng.gamma(alpha + 1, size=shape)) - rng.exponential(size=shape) / alpha
        logs -= logs.max(1, keepdims=True)
        present = likelihood(table, *weights, natural, True, False)[axis]
        for trial[axis] in logs - np.log(np.exp(logs).sum(1, keepdims=True)):
            proposed = likelihood(table, *trial, natural, True, False)[axis]
            accept = proposed - present > -rng.exponential(size=len(present))
            np.copyto(weights[axis], trial[axis], where=accept)
            np.copyto(present, proposed, where=accept)


@compiled
def coordinates(weights: Weights, alpha: Vector, sizes: Vector, scores: Vector) -> Weights:
    """The inverse of ``_weights``. ``scores`` are the standard scores of the auxiliary sums."""
    position = np.empty(weights.shape)
    for k in range(len(alpha)):
        bend = _bend(alpha[k])
        for i in range(len(sizes)):
            total = _total(sizes[i])
            y = (weights[k, i] + math.log(total) + 2 * scores[i] / math.sqrt(total)) / 2
            # Newton's method on v = -log p, from above the root of a rising convex function.
            v = min(-y, max(0.0, 0.5 * math.log(max(-y, 1e-300) / bend)))
            for _ in range(100):
                curve = bend * math.exp(2 * v)
                change = (v + curve + y) / (1 + 2 * curve)
                v -= change
                if change < 1e-8:
                    break
            position[k, i] = -2 * math.sinh(v)
    return position


@compiled
def _total(size: float) -> float:
    return size + 4


@compiled
def _bend(alpha: float) -> float:
    return 1 / (4 * TAIL**2 * alpha)


@compiled
def _weights(position: Weights, alpha: Vector) -> tuple[Weights, Vector, Weights]:
    """The log weights, the log of what they summed to before normalising, and 1 / p.

    With a coordinate t = p - 1 / p, a weight is proportional to (p exp(-bend / p^2))^2. Where it
    expects an entry or more, t follows its root, so the likelihood's curvature is about one for
    long and short rows alike. Below that the prior is nearly free of the concentration, which
    removes their funnel. The sum is an auxiliary log-normal variable, near the row's size.
    """
    n_clusters, size = position.shape
    logs, inverse, log_sums = np.empty(position.shape), np.empty(position.shape), np.empty(size)
    for i in range(size):
        peak, total = -np.inf, 0.0
        for k in range(n_clusters):
            t = position[k, i]
            larger = (math.sqrt(t * t + 4) + abs(t)) / 2
            inverse[k, i] = m = 1 / larger if t > 0 else larger
            logs[k, i] = -2 * (math.log(m) + _bend(alpha[k]) * m * m)
            peak = max(peak, logs[k, i])
        for k in range(n_clusters):
            total += _exp(logs[k, i] - peak)
        log_sums[i] = peak + math.log(total)
        for k in range(n_clusters):
            logs[k, i] -= log_sums[i]
    return logs, log_sums, inverse


@compiled
def _axis_terms(
    weights: tuple[Weights, Vector, Weights],
    alpha: Vector,
    sizes: Vector,
    counts: Weights,
    density: bool,
    gradient: Vector,
    alpha_gradient: Vector,
) -> float:
    """An axis's log prior, if ``density``. It fills in the log posterior's gradients."""
    (logs, log_sums, inverse), size, whole = weights, len(sizes), alpha.sum()
    value = size * math.lgamma(whole)
    for k in range(len(alpha)):
        a = alpha[k]
        value += CONCENTRATION_SHAPE * math.log(a) - CONCENTRATION_RATE * a - size * math.lgamma(a)
        slope = size * (_digamma(whole) - _digamma(a)) - CONCENTRATION_RATE
        alpha_gradient[k] = CONCENTRATION_SHAPE + a * slope
    for i in range(size):
        total = _total(sizes[i])
        excess = log_sums[i] - math.log(total)
        value -= total * excess * excess / 8
        for k in range(len(alpha)):
            m = inverse[k, i]
            curve, width = 2 * _bend(alpha[k]) * m * m, m + 1 / m
            pull = alpha[k] + counts[k, i]
            pull -= _exp(logs[k, i]) * (whole + sizes[i] + total * excess / 4)
            share = curve / (1 + curve)
            gradient[k * size + i] = (
                2 * (pull * (1 + curve) - share) + (m - 1 / m) / width
            ) / width
            alpha_gradient[k] += alpha[k] * logs[k, i] + pull * curve - share
            if density:
                value += alpha[k] * logs[k, i] + math.log((1 + curve) / width)
    return value


@compiled
def _digamma(x: float) -> float:
    # Only the force uses it, whose errors the acceptance step corrects.
    return (math.lgamma(1.0001 * x) - math.lgamma(0.9999 * x)) / (0.0002 * x)


@compiled
def log_posterior(
    position: Vector, table: Table, blocks: Blocks, shape: tuple[int, int, int], density: bool
) -> tuple[float, Vector, Weights, Weights]:
    """Up to a constant and only if ``density``; its gradient; and the log weights.

    A position has the rows' coordinates, the columns', the log concentrations, and the family's.
    """
    n_rows, n_cols = table.observed.shape
    a = shape[0] * n_rows
    b = a + shape[1] * n_cols
    c, d = b + shape[0], b + shape[0] + shape[1]
    row_alpha, col_alpha = np.exp(position[b:c]), np.exp(position[c:d])
    rows = _weights(position[:a].reshape(shape[0], n_rows), row_alpha)
    cols = _weights(position[a:b].reshape(shape[1], n_cols), col_alpha)
    natural = natural_at(blocks, position[d:], shape)
    by_row, _, row_counts, col_counts, stats = likelihood(
        table, rows[0], cols[0], natural, density, np.bool_(True)
    )
    for i, x in enumerate(stats.ravel()):
        blocks.registers[blocks.stats[i], 0] = x
    natural_at(blocks, position[d:], shape)
    slope = np.empty(len(position))
    for i in range(len(blocks.gradient)):
        slope[d + i] = blocks.registers[blocks.gradient[i], 0]
    value = by_row.sum() + blocks.registers[blocks.log_prior, 0]
    value += _axis_terms(
        rows, row_alpha, table.row_sizes, row_counts, density, slope[:a], slope[b:c]
    )
    value += _axis_terms(
        cols, col_alpha, table.col_sizes, col_counts, density, slope[a:b], slope[c:d]
    )
    return value, slope, rows[0], cols[0]


@compiled
def trajectory(
    position: Vector,
    momentum: Vector,
    scales: Vector,
    n_steps: int,
    table: Table,
    blocks: Blocks,
    shape: tuple[int, int, int],
) -> tuple[float, Vector, Weights, Weights]:
    """Leapfrog in place. The log acceptance ratio, the first gradient and the last log weights."""
    gain, first = 0.0, position
    for step in range(n_steps + 1):
        end = step % n_steps == 0
        value, gradient, rows, cols = log_posterior(position, table, blocks, shape, end)
        if step == 0:
            gain, first = -value, gradient
        for i in range(len(position)):
            gain += (step == 0) * momentum[i] ** 2 / 2
            momentum[i] += (0.5 if end else 1.0) * scales[i] * gradient[i]
            if step < n_steps:
                position[i] += scales[i] * momentum[i]
            else:
                gain -= momentum[i] ** 2 / 2
    return gain + value, first, rows, cols
