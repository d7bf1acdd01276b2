"""Exact memberships, given the blocks and the other axis, for rows and columns with few entries.

Mean-field updates let a lone entry confirm its own cluster, and so are sure of such a row.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.core.numerics import Positions, in_chunks
from coclust_ppl.inference.search.families import InNumpy

# The work for a row triples with each entry.
FEW, CHUNK = 6, 4096


def mean_weights(
    likelihoods: Float[np.ndarray, "size entries clusters"], alpha: Float[np.ndarray, " clusters"]
) -> Float[np.ndarray, "size clusters"]:
    """The posterior mean of Dirichlet weights, from which each entry draws its cluster.

    It sums over the ways to seat the entries at the tables of a Pólya urn. Sets are bit masks.
    """
    sets, size = range(1 << likelihoods.shape[1]), len(likelihoods)
    tables, seatings = [np.tile(alpha, (size, 1))], [np.ones(size)]
    for members in sets[1:]:
        last = members.bit_length() - 1
        tables.append(tables[members ^ 1 << last] * likelihoods[:, last])
    alone = [math.factorial(max(s.bit_count() - 1, 0)) * tables[s].sum(1) for s in sets]
    for members in sets[1:]:
        with_first = (s for s in sets if s & members == s and s & members & -members)
        seatings.append(np.sum([alone[s] * seatings[members ^ s] for s in with_first], 0))
    # One more entry joins a table, or starts one.
    found = sum(math.factorial(s.bit_count()) * tables[s] * seatings[~s][:, None] for s in sets)
    return found / np.sum(found, 1, keepdims=True)


def with_exact_few(
    mixture: Mixture, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
) -> Mixture:
    """Of an ascent's restarts, given every observed cell."""
    found = []
    for axis, (own, at) in enumerate(((mixture.rows, rows), (mixture.cols, cols))):
        counts, sizes = np.array(own.counts), np.bincount(at)[at]
        for n in np.unique(sizes[sizes <= FEW]):
            cells = np.flatnonzero(sizes == n)
            cells = cells[np.argsort(at[cells], kind="stable")]
            for part, alpha in enumerate(np.asarray(own.concentration)):
                each = _likelihoods(mixture, part, axis, rows[cells], cols[cells], x[cells])
                weights = mean_weights(each.reshape(-1, n, len(alpha)), alpha)
                counts[part, at[cells[::n]]] = np.maximum(weights * (alpha.sum() + n) - alpha, 0)
        found.append(own._replace(counts=counts))  # type: ignore[arg-type]
    return replace(mixture, rows=found[0], cols=found[1])


def _likelihoods(
    mixture: Mixture, part: int, axis: int, *cells: np.ndarray
) -> Float[np.ndarray, "cells clusters"]:
    """Each cell's in each of the axis's clusters, up to a factor."""
    family, stats = InNumpy(mixture.parts[part].family), np.asarray(mixture.parts[part].stats)

    def of_chunk(rows: Positions, cols: Positions, x: np.ndarray) -> np.ndarray:
        added = family.statistics(x, np.asarray(mixture._effect(rows, cols)[0]))
        logs = family.log_marginal(stats + added[:, None, None]) - family.log_marginal(stats)
        others = mixture.weights[1 - axis][part][(cols, rows)[axis]]
        return softmax(logsumexp(logs, 2 - axis, np.expand_dims(others, 1 + axis)), 1)

    return in_chunks(of_chunk, min(len(cells[0]), CHUNK), *cells)
