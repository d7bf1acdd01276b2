"""The sampler's move of a column to another group.

In the shared covariance, a column is a regression on the rest of its group. The move proposes a
new one along with the new group, so the clusters' own covariances can stay integrated out.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from coclust_ppl.inference.profile.gaussian import Moments, Prior, Rows
from coclust_ppl.inference.profile.packing import Packing
from coclust_ppl.inference.profile.parameters import Layout
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.view import Some, compact
from coclust_ppl.models._profile import LARGEST_GROUP, SHARED_FREEDOM

Matrix = Float[np.ndarray, "cols cols"]

# A sweep offers a move to this many columns, at random.
MOST_MOVES = 8


def regrouped(
    rng: np.random.Generator,
    layout: Layout,
    prior: Prior,
    y: np.ndarray,
    rounding: np.ndarray,
    z: Labels,
) -> tuple[Layout, Prior]:
    """``y`` are the grouped columns' values, with their gaps drawn."""
    columns, packing, n_cols = layout.columns, layout.packing, y.shape[1]
    if n_cols < 2:
        return layout, prior
    groups, shared = layout.groups[columns.grouped], np.zeros((n_cols + 1, n_cols + 1))
    shared[packing.cols[..., None], packing.cols[:, None]] = prior.shared
    relevant, z = layout.relevant[groups], compact(z)
    rows = Rows.of(whole := Packing.of(np.zeros(n_cols, int)), y, rounding)
    moments = Moments.of(rows, rows.values, z, z.max() + 1)
    both = [(x.counts, x.scatter(whole, prior.weight)[:, 0]) for x in (moments.pooled(), moments)]

    for j in rng.permutation(n_cols)[:MOST_MOVES]:
        others = np.arange(n_cols) != j
        # The last option is a group of its own.
        options = np.append(np.unique(groups[others]), groups.max() + 1)
        target = rng.choice(options)
        old, new = (np.flatnonzero(others & (groups == g)) for g in (groups[j], target))
        if len(new) >= LARGEST_GROUP:
            continue
        flag = bool(relevant[new[0]] if len(new) else rng.integers(2))
        trial = shared.copy()
        trial[j], trial[:, j] = 0, 0
        before = _weight(None, prior, shared, old, j, *both[int(relevant[j])])
        if math.log(rng.random()) < _weight(rng, prior, trial, new, j, *both[flag]) - before:
            groups[j], relevant[j], shared = target, flag, trial

    names, flags = layout.groups.copy(), rng.integers(2, size=len(columns)) > 0
    _, first, which = np.unique(groups, return_index=True, return_inverse=True)
    names[columns.grouped], flags[columns.single] = (
        columns.grouped[first[which]],
        layout.relevant[columns.single],
    )
    flags[columns.grouped[first]] = relevant[first]
    packing = (layout := Layout.of(columns, names, flags)).packing
    shared[-1, -1] = 1
    return layout, prior._replace(
        shared=shared[packing.cols[..., None], packing.cols[:, None]] * packing.same
    )


def _weight(
    rng: np.random.Generator | None,
    prior: Prior,
    shared: Matrix,
    rest: Some,
    j: int,
    counts: Float[np.ndarray, " clusters"],
    scatter: Float[np.ndarray, "clusters cols cols"],
) -> float:
    """The log posterior over the log proposal, of column j's being in a group with the ``rest``.

    With ``rng``, its part of ``shared`` is first drawn from the proposal, in place.
    """
    p, at = len(rest), np.ix_(*[np.append(rest, j)] * 2)
    scatter, shares = scatter[:, at[0], at[1]], prior.strength / (prior.strength + counts)
    pooled, n, shape = np.tensordot(shares, scatter, 1), shares @ counts, (SHARED_FREEDOM + p) / 2
    factor, among = np.linalg.cholesky(np.eye(p + 1) + pooled), shared[at][:p, :p]
    if rng is not None:
        variance = factor[p, p] ** 2 / rng.chisquare(2 * shape + n)
        slopes = np.linalg.solve(
            factor[:p, :p].T, factor[p, :p] + variance**0.5 * rng.normal(size=p)
        )
        shared[rest, j] = shared[j, rest] = among @ slopes
        shared[j, j] = variance + slopes @ among @ slopes
    # The proposal is the prior times the likelihood of the pooled rows, over their marginal.
    root, logs = np.linalg.inv(np.linalg.cholesky(shared[at])), np.log(np.diag(factor))
    found = gammaln(shape + n / 2) - gammaln(shape) - logs[:p].sum() - (2 * shape + n) * logs[p]
    found -= n * math.log(root[p, p] / math.sqrt(2)) - root[p] @ pooled @ root[p] / 2

    # What the column adds to its group's marginal, less what is the same in any group.
    scale, half = prior.strength * shared[at], (prior.strength + 2 + p) / 2
    first, then = (
        np.log(np.diagonal(np.linalg.cholesky(x), 0, -2, -1)) for x in (scale, scale + scatter)
    )
    added = gammaln(half + counts / 2) - gammaln(half) + first[:p].sum() - then[:, :p].sum(1)
    added += 2 * half * first[p] - (2 * half + counts) * then[:, p]
    added += np.log(prior.weight / (prior.weight + counts)) / 2
    return float(found + added.sum() + math.log(max(p, 1)))
