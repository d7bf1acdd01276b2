"""Many short searches for one more block, among the cells that no block holds yet.

There a block's gain is linear in the statistics, so all searches advance by one sparse product.
"""

import jax
import numpy as np
import scipy.sparse

from coclust_ppl.inference.overlap.candidates import Candidate, entry_fee, first_sizes
from coclust_ppl.inference.overlap.m_step import Cells
from coclust_ppl.inference.overlap.sweep import State
from coclust_ppl.models.families.base import Family, Stats

SEARCHES = 48
# Rounds at a size drawn in advance, which find a faint block; then rounds that find its size.
FIXED_ROUNDS, FREE_ROUNDS = 3, 3


def search(rng: np.random.Generator, cells: Cells, state: State) -> list[Candidate]:
    """What each search found."""
    family, shape = cells.data.family, cells.data.shape
    at = np.flatnonzero(~cells.bits(state).any(1))
    if not len(at):
        return []
    stats, where = cells.stats.take(at, 0), (cells.rows[at], cells.cols[at])
    pointers = np.searchsorted(where[0], np.arange(shape[0] + 1, dtype=np.int32)).astype(np.int32)
    columns = np.ascontiguousarray(stats.T, np.float32)
    by_row = [scipy.sparse.csr_array((x, where[1], pointers), shape) for x in columns]
    pooled = stats.sum(0)
    average = pooled[:-1] / pooled[-1]
    background = np.asarray(_assess(family, np.tile(pooled[:-1], (SEARCHES, 1)))[0])

    # Each search begins from one cell, half of them chosen for fitting the background badly.
    misfit = -stats[:, :-1] @ background[0]
    weights = np.minimum(misfit - misfit.min(), 10) + 1e-9
    seeds = rng.choice(len(at), SEARCHES, p=weights / weights.sum() / 2 + 0.5 / len(at))
    sums = 20 * stats[seeds, :-1] + 10 * average
    sizes = [first_sizes(rng, n, SEARCHES) for n in shape]
    members = [np.arange(n)[:, None] == x[seeds] for n, x in zip(shape, where, strict=True)]

    for turn in range(2 * (FIXED_ROUNDS + FREE_ROUNDS)):
        axis, fixed = 1 - turn % 2, turn < 2 * FIXED_ROUNDS
        weights = members[1 - axis].astype(np.float32)
        each = np.stack([(m.T if axis else m) @ weights for m in by_row])
        contrast = np.asarray(_assess(family, sums)[0]) - background
        gains = np.einsum("sum,ms->um", each[:-1], contrast)
        if fixed:
            gains -= each[-1] * (contrast @ average)
            rank = shape[axis] - np.rint(sizes[axis]).astype(int)
            least = np.sort(gains, 0)[rank, np.arange(SEARCHES)]
            members[axis] = (gains >= least) & (gains > 0)
        else:
            members[axis] = gains > entry_fee(members[axis])
        if turn:
            sums = np.einsum("sum,um->ms", each[:-1], members[axis].astype(float))

    odds = np.asarray(_assess(family, sums)[1]) - sums @ background[0]
    return list(map(Candidate.of, members[0].T, members[1].T, sums, odds))


@jax.jit
def _assess(family: Family, stats: Stats) -> tuple[Stats, jax.Array]:
    return family.expected_natural(stats), family.log_marginal(stats)
