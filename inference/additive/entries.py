"""The additive model's other passes over the entries, in Numba: the probit, and the noise."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from coclust_ppl.inference.core.loops import compiled

PerEntry = Float[np.ndarray, " entries"]
Places = UInt32[np.ndarray, " entries"]
ByItem = Float[np.ndarray, " size"]
# The cuts, between minus and plus infinity.
Edges = Float[np.ndarray, " levels+1"]

TRIES_PER_CUT = 3


class Noise(NamedTuple):
    """An entry's precision is its row's factor times its column's."""

    rows: Places
    cols: Places
    row_factors: ByItem
    col_factors: ByItem


@compiled
def redraw(
    rng: np.random.Generator,
    noise: Noise,
    codes: Places,
    edges: Edges,
    latent: PerEntry,
    residual: PerEntry,
) -> None:
    """A slice step within each entry's level (Damien and Walker, 2001).

    It needs no normal distribution function, which would take as long as the rest of a sweep.
    """
    rows, cols, row_factors, col_factors = noise
    for e in range(len(codes)):
        mean, precision = latent[e] - residual[e], row_factors[rows[e]] * col_factors[cols[e]]
        radius = math.sqrt(residual[e] ** 2 + 2 * rng.standard_exponential() / precision)
        low, high = max(edges[codes[e]], mean - radius), min(edges[codes[e] + 1], mean + radius)
        latent[e] = low + rng.random() * (high - low)
        residual[e] = latent[e] - mean


@compiled
def move_cuts(
    rng: np.random.Generator,
    noise: Noise,
    codes: Places,
    edges: Edges,
    concentration: float,
    latent: PerEntry,
    residual: PerEntry,
) -> None:
    """Metropolis steps on the inner cuts, each latent variable keeping its place between two.

    With the latent variables held instead, a cut could move only as far as the nearest of them.
    """
    (rows, cols, row_factors, col_factors), n_levels = noise, len(edges) - 1
    # The outermost levels do not move.
    lows, inverses, sums = np.zeros(n_levels), np.zeros(n_levels), np.zeros((n_levels, 6))
    for c in range(1, n_levels - 1):
        lows[c], inverses[c] = edges[c], 1 / (edges[c + 1] - edges[c])
        sums[c, 0] = concentration - 1
    for e in range(len(codes)):
        c, weight = codes[e], row_factors[rows[e]] * col_factors[cols[e]]
        up = (latent[e] - lows[c]) * inverses[c]
        sums[c, 0] += 1
        sums[c, 1] += weight * residual[e]
        sums[c, 2] += weight * residual[e] * up
        sums[c, 3] += weight
        sums[c, 4] += weight * up
        sums[c, 5] += weight * up * up

    shifts = np.zeros(n_levels + 1)
    before = _log_density(edges, shifts, sums)
    for attempt in range(TRIES_PER_CUT * (n_levels - 3)):
        k = 2 + attempt % (n_levels - 3)
        old, span = shifts[k], edges[k + 1] + shifts[k + 1] - edges[k - 1] - shifts[k - 1]
        shifts[k] += span / math.sqrt(sums[k - 1, 0] + sums[k, 0]) * rng.standard_normal()
        after = _log_density(edges, shifts, sums)
        # Cuts out of order give NaN, which is refused.
        if math.log(rng.random()) < after - before:
            before = after
        else:
            shifts[k] = old

    for e in range(len(codes)):
        c = codes[e]
        shift = shifts[c] + (latent[e] - lows[c]) * inverses[c] * (shifts[c + 1] - shifts[c])
        latent[e] += shift
        residual[e] += shift
    for k in range(2, n_levels - 1):
        edges[k] += shifts[k]


@compiled
def _log_density(edges: Edges, shifts: Edges, sums: Float[np.ndarray, "levels 6"]) -> float:
    total = 0.0
    for c in range(1, len(sums) - 1):
        a, b = shifts[c], shifts[c + 1] - shifts[c]
        squares = sums[c, 3] * a * a + 2 * sums[c, 4] * a * b + sums[c, 5] * b * b
        total += sums[c, 0] * math.log(edges[c + 1] - edges[c] + b)
        total -= sums[c, 1] * a + sums[c, 2] * b + squares / 2
    return total


@compiled
def energies(own: Places, other: Places, across: ByItem, residual: PerEntry, size: int) -> ByItem:
    """Half of each item's squared residuals, weighted by the other axis's factors."""
    totals = np.zeros(size)
    for e in range(len(own)):
        totals[own[e]] += 0.5 * across[other[e]] * residual[e] ** 2
    return totals


@compiled
def layer_sums(
    rows: Places, cols: Places, tables: np.ndarray, row_labels: np.ndarray, col_labels: np.ndarray
) -> PerEntry:
    """What the layers add to each entry. Labels are by item and then by layer."""
    totals = np.empty(len(rows))
    for e in range(len(rows)):
        i, j, total = rows[e], cols[e], 0.0
        for layer in range(len(tables)):
            total += tables[layer, row_labels[i, layer], col_labels[j, layer]]
        totals[e] = total
    return totals
