"""One axis's turn in a sweep of the additive model, in Numba: every layer's weights, labels, table.

Arrays have the items (the axis's rows or columns) last, so that loops over them are vectorised.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8, UInt32

from coclust_ppl.inference.core.loops import compiled

ByItem = Float[np.ndarray, " size"]
ByCluster = Float[np.ndarray, "clusters size"]
Labels = UInt8[np.ndarray, "layers size"]
Table = Float[np.ndarray, "clusters clusters"]
Weights = Float[np.ndarray, "clusters features"]

# Odds are held within this many nats of the largest, so that no sum of products is zero.
DEEPEST = 64.0
# In units of the weights' expected posterior spread.
LONGEST_LEAP = 0.8


class Side(NamedTuple):
    """The entries, grouped by the other axis: each one's item, and its place in row order."""

    pointers: UInt32[np.ndarray, " others+1"]
    items: UInt32[np.ndarray, " entries"]
    order: UInt32[np.ndarray, " entries"]


class Items(NamedTuple):
    """An entry's precision is its item's ``scale`` times the other axis's ``across``.

    Biases are Normal about ``centres`` with precision ``prior``. Only ``free`` items change.
    """

    labels: Labels
    bias: ByItem
    centres: ByItem
    prior: float
    scale: ByItem
    others: Labels
    across: ByItem
    free: Bool[np.ndarray, " size"]


class Layers(NamedTuple):
    """Tables have this axis's cluster first, and change only with ``learn_tables``.

    The weights are standard normal a priori, and the features' Gram matrix is about
    ``diag(spectrum)``. Each layer's take so many ``leaps``, which may be none.
    """

    tables: Float[np.ndarray, "layers clusters clusters"]
    precisions: Float[np.ndarray, " layers"]
    learn_tables: bool
    weights: Float[np.ndarray, "layers clusters features"]
    features: Float[np.ndarray, "features size"]
    spectrum: Float[np.ndarray, " features"]
    leaps: Int[np.ndarray, " layers"]


@compiled
def draw_layers(
    rng: np.random.Generator,
    side: Side,
    items: Items,
    layers: Layers,
    residual: Float[np.ndarray, " entries"],
) -> float:
    """Update the arguments in place, and give the labels' log prior probability.

    A layer costs one pass over the entries, however many clusters it has.
    """
    n_layers, k, size = len(layers.tables), layers.tables.shape[1], len(items.bias)
    # By the other axis's cluster: the sums of precision times residual, and of precision.
    moments, scores = np.zeros((2 * k, size)), np.zeros((2 * k, size))
    sums, totals, odds, pulls = moments[:k], moments[k:], scores[:k], scores[k:]
    change, prior, work = np.zeros((k, size)), np.full((k, size), 1 / k), np.zeros((2, k, size))
    variance, spare = np.zeros(size), np.zeros(size)
    # These residuals leave out this axis's biases.
    own, log_prior = np.empty(len(residual)), 0.0
    for e in range(len(own)):
        own[e] = residual[side.order[e]] + items.bias[side.items[e]]
    for layer in range(n_layers):
        table, labels, weights = layers.tables[layer], items.labels[layer], layers.weights[layer]
        previous = items.others[max(layer - 1, 0)]
        _gather(side, previous, items.others[layer], items.across, change, own, sums, totals)
        for m in range(k):
            for i in range(size):
                change[m, i] = table[labels[i], m]
        _likelihoods(items, table, change, moments, scores, variance, spare)
        if len(layers.spectrum):
            np.dot(weights, layers.features, prior)
            _softmax(prior, spare)
            leaps = layers.leaps[layer]
            if leaps > 0:
                _draw_weights(
                    rng, layers.features, layers.spectrum, leaps, weights, odds, prior, work, spare
                )
        log_prior += _draw_labels(rng, items.free, labels, prior, odds, spare)
        # The biases stay integrated out until something needs them.
        if layers.learn_tables or layer == n_layers - 1:
            for i in range(size):
                if items.free[i]:
                    noise = math.sqrt(variance[i]) * rng.standard_normal()
                    items.bias[i] = pulls[labels[i], i] * variance[i] + noise
        if layers.learn_tables:
            _draw_table(rng, table, layers.precisions[layer], labels, items.bias, sums, totals)
        for m in range(k):
            for i in range(size):
                change[m, i] -= table[labels[i], m]
    for j in range(len(items.across)):
        last = items.others[n_layers - 1, j]
        for e in range(np.uint64(side.pointers[j]), np.uint64(side.pointers[j + 1])):
            item = side.items[e]
            residual[side.order[e]] = own[e] + change[last, item] - items.bias[item]
    return log_prior


@compiled
def _gather(
    side: Side,
    previous: Labels,
    others: Labels,
    across: ByItem,
    change: ByCluster,
    residual: Float[np.ndarray, " entries"],
    sums: ByCluster,
    totals: ByCluster,
) -> None:
    """Apply the previous layer's change, and sum by item and by the other axis's cluster."""
    sums.fill(0.0)
    totals.fill(0.0)
    pointers, items = side.pointers, side.items
    for j in range(len(across)):
        weight, old, new = across[j], previous[j], others[j]
        for e in range(np.uint64(pointers[j]), np.uint64(pointers[j + 1])):
            i = items[e]
            r = residual[e] + change[old, i]
            residual[e] = r
            sums[new, i] += weight * r
            totals[new, i] += weight


@compiled
def _likelihoods(
    items: Items,
    table: Table,
    added: ByCluster,
    moments: Float[np.ndarray, "2*clusters size"],
    scores: Float[np.ndarray, "2*clusters size"],
    variance: ByItem,
    spare: ByItem,
) -> None:
    """Score each cluster: its relative likelihood with the item's bias integrated out, and below
    those, the bias's conditional mean over its ``variance``.

    The moments take in the items' scales, and what the layer has ``added``.
    """
    n, size, scale, centres, prior = len(table), len(spare), items.scale, items.centres, items.prior
    sums, totals, odds, pulls = moments[:n], moments[n:], scores[:n], scores[n:]
    variance.fill(prior)
    factors = np.empty((2 * n, 2 * n))
    for m in range(n):
        for i in range(size):
            totals[m, i] *= scale[i]
            variance[i] += totals[m, i]
        for i in range(size):
            sums[m, i] = scale[i] * sums[m, i] + totals[m, i] * added[m, i]
        for k in range(n):
            factors[k, m], factors[k, n + m] = table[k, m], -0.5 * table[k, m] ** 2
            factors[n + k, m], factors[n + k, n + m] = 1.0, -table[k, m]
    np.dot(factors, moments, scores)
    for i in range(size):
        variance[i] = 1 / variance[i]
    for k in range(n):
        for i in range(size):
            pulls[k, i] += prior * centres[i]
        for i in range(size):
            odds[k, i] += 0.5 * pulls[k, i] ** 2 * variance[i]
    _softmax(odds, spare)


@compiled
def _softmax(x: ByCluster, spare: ByItem) -> None:
    """In place, over clusters."""
    spare.fill(-np.inf)
    for k in range(len(x)):
        for i in range(len(spare)):
            spare[i] = x[k, i] if x[k, i] > spare[i] else spare[i]
    for k in range(len(x)):
        for i in range(len(spare)):
            x[k, i] = _exp(x[k, i] - spare[i])
    spare.fill(0.0)
    for k in range(len(x)):
        for i in range(len(spare)):
            spare[i] += x[k, i]
    for i in range(len(spare)):
        spare[i] = 1 / spare[i]
    for k in range(len(x)):
        for i in range(len(spare)):
            x[k, i] *= spare[i]


@compiled
def _exp(x: float) -> float:
    """Of a number up to 0, to about 12 digits. Unlike ``math.exp`` it is vectorised."""
    y = (-DEEPEST if x < -DEEPEST else x) / 256
    z = y * y
    high = 1 / 720 + y * (1 / 5040) + z * (1 / 40320 + y * (1 / 362880) + z * (1 / 3628800))
    y = 1 + y + z * (1 / 2 + y * (1 / 6) + z * (1 / 24 + y * (1 / 120) + z * high))
    for _ in range(8):
        y *= y
    return y


@compiled
def _draw_weights(
    rng: np.random.Generator,
    features: Float[np.ndarray, "features size"],
    spectrum: Float[np.ndarray, " features"],
    leaps: int,
    weights: Weights,
    odds: ByCluster,
    prior: ByCluster,
    work: Float[np.ndarray, "2 clusters size"],
    spare: ByItem,
) -> None:
    """A Hamiltonian Monte Carlo step on a layer's weights, and with them the labels' ``prior``.

    The labels are summed out. Held, those that the data say little of would pin the weights.
    """
    (n_clusters, n_features), size, proposed = weights.shape, len(spare), work[0]
    # The curvature is the features' Gram matrix times about this, which is 0 without data.
    squares = 0.0
    for i in range(size):
        for k in range(n_clusters):
            squares += odds[k, i] ** 2
    share = max(squares / size - 1 / n_clusters, 0.0) / n_clusters
    before, slope = _log_density(features, weights, odds, prior, work[1], spare)
    reach, steps, after = LONGEST_LEAP * (0.4 + 0.6 * rng.random()), np.empty(n_features), before
    moved, momentum = weights.copy(), np.empty(weights.shape)
    for f in range(n_features):
        steps[f] = reach / math.sqrt(1 + share * spectrum[f])
        for k in range(n_clusters):
            momentum[k, f] = rng.standard_normal()
            before -= momentum[k, f] ** 2 / 2
    for leap in range(leaps):
        for f in range(n_features):
            for k in range(n_clusters):
                momentum[k, f] += (1.0 if leap else 0.5) * steps[f] * slope[k, f]
                moved[k, f] += steps[f] * momentum[k, f]
        np.dot(moved, features, proposed)
        _softmax(proposed, spare)
        after, slope = _log_density(features, moved, odds, proposed, work[1], spare)
    for f in range(n_features):
        for k in range(n_clusters):
            after -= (momentum[k, f] + 0.5 * steps[f] * slope[k, f]) ** 2 / 2
    if math.log(rng.random()) < after - before:
        for k in range(n_clusters):
            for f in range(n_features):
                weights[k, f] = moved[k, f]
            for i in range(size):
                prior[k, i] = proposed[k, i]


@compiled
def _log_density(
    features: Float[np.ndarray, "features size"],
    weights: Weights,
    odds: ByCluster,
    prior: ByCluster,
    gaps: ByCluster,
    evidence: ByItem,
) -> tuple[float, Weights]:
    """Of a layer's weights, which give the labels this ``prior``; and its gradient."""
    evidence.fill(0.0)
    for k in range(len(odds)):
        for i in range(len(evidence)):
            evidence[i] += prior[k, i] * odds[k, i]
    density = _sum_of_logs(evidence)
    for i in range(len(evidence)):
        evidence[i] = 1 / evidence[i]
    for k in range(len(odds)):
        for i in range(len(evidence)):
            gaps[k, i] = prior[k, i] * (odds[k, i] * evidence[i] - 1)
    slope = np.dot(gaps, features.T)
    for k in range(len(weights)):
        for f in range(weights.shape[1]):
            density -= weights[k, f] ** 2 / 2
            slope[k, f] -= weights[k, f]
    return density, slope


@compiled
def _sum_of_logs(probabilities: ByItem) -> float:
    """With a logarithm only when their product gets small."""
    total, product = 0.0, 1.0
    for i in range(len(probabilities)):
        product *= probabilities[i]
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@compiled
def _draw_labels(
    rng: np.random.Generator,
    free: Bool[np.ndarray, " size"],
    labels: Labels,
    prior: ByCluster,
    odds: ByCluster,
    spare: ByItem,
) -> float:
    """It gives their log prior probability, and leaves the ``odds`` cumulated."""
    last, size = len(odds) - 1, len(labels)
    for i in range(size):
        odds[0, i] *= prior[0, i]
    for k in range(last):
        for i in range(size):
            odds[k + 1, i] = odds[k, i] + odds[k + 1, i] * prior[k + 1, i]
    for i in range(size):
        if free[i]:
            u, drawn = rng.random() * odds[last, i], 0
            for k in range(last):
                drawn += u > odds[k, i]
            labels[i] = drawn
        spare[i] = prior[labels[i], i]
    return _sum_of_logs(spare)


@compiled
def _draw_table(
    rng: np.random.Generator,
    table: Table,
    precision: float,
    labels: Labels,
    bias: ByItem,
    sums: ByCluster,
    totals: ByCluster,
) -> None:
    n_clusters = len(table)
    pull, certainty = np.zeros(table.shape), np.zeros(table.shape)
    for i in range(len(labels)):
        k = labels[i]
        for m in range(n_clusters):
            pull[k, m] += sums[m, i] - totals[m, i] * bias[i]
            certainty[k, m] += totals[m, i]
    for k in range(n_clusters):
        for m in range(n_clusters):
            total = certainty[k, m] + precision
            table[k, m] = (pull[k, m] + rng.standard_normal() * math.sqrt(total)) / total
