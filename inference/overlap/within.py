"""Short searches for one more block, among all cells, whatever blocks hold them already.

On top of other blocks a gain is not linear in the statistics, so it is worked out cell by cell.
That costs far more than ``search``, which is why these searches are few.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.compiling import jitted
from coclust_ppl.inference.overlap.candidates import Candidate, entry_fee, first_sizes
from coclust_ppl.inference.overlap.m_step import Cells
from coclust_ppl.inference.overlap.segments import Batch
from coclust_ppl.inference.overlap.sweep import Field, State, cell_bits, cell_gains
from coclust_ppl.inference.precision import in_double
from coclust_ppl.models.overlapping import finite_natural

SEARCHES, ROUNDS = 8, 4
# Beyond this many entries, two threads share the searches.
SHARED = 30_000
# Before a search has any size, a row joins if it gains this much.
FIRST_FEE = 1.5
# A search's parameters are the best of some offers, judged on the block's first cells in a pool.
OFFERS, JUDGES, POOL = 32, 128, 8192
# An offer is the posterior after this many cells, which are copies of a few of the judges.
WEIGHT = 30
# The judges that each offer averages: from one, which is sharp, up to all of them.
_LENGTHS = np.geomspace(1, JUDGES, OFFERS - 1).astype(int)[:, None]
WINDOWS = (np.arange(JUDGES) - np.arange(OFFERS - 1)[:, None]) % JUDGES < _LENGTHS


class Pool(NamedTuple):
    """Entries drawn at random."""

    rows: Int[Array, " pool"]
    cols: Int[Array, " pool"]
    values: Float[Array, " pool"]


class Found(NamedTuple):
    """Each search's members, made-up statistics that give its parameters, and its gain."""

    rows: Bool[Array, "rows searches"]
    cols: Bool[Array, "cols searches"]
    stats: Float[Array, "searches stats"]
    gain: Float[Array, " searches"]


def search_within(rng: np.random.Generator, cells: Cells, state: State) -> list[Candidate]:
    """What each search found. One begins from a cell, and those like it in its row."""
    data, stats = cells.data, cells.stats[:, :-1]
    at = rng.integers(len(stats), size=POOL)
    pool, seeds = Pool._make(x[at] for x in (cells.rows, cells.cols, cells.values)), at[:SEARCHES]
    made_up = WEIGHT * (0.85 * stats[seeds] + 0.15 * stats.mean(0))
    rows, cols = (
        np.zeros((data.shape[0], SEARCHES), bool),
        np.zeros((data.shape[1], SEARCHES), bool),
    )
    rows[cells.rows[seeds], np.arange(SEARCHES)] = True
    for i, size in enumerate(first_sizes(rng, data.shape[1], SEARCHES)):
        mates = np.flatnonzero(cells.rows == cells.rows[seeds[i]])
        distance = np.abs(cells.values[mates] - cells.values[seeds[i]])
        cols[cells.cols[mates[np.argsort(distance, kind="stable")[: round(size)]]], i] = True

    @in_double
    def climb(some: np.ndarray) -> list[Candidate]:
        first = Found._make([rows[:, some], cols[:, some], made_up[some], np.zeros(len(some))])
        found = jax.device_get(jitted(_climb, (), data)(data, state, pool, first))
        n_cells = found.rows.mean(0) * found.cols.mean(0) * len(stats)
        gains = found.gain - (stats.shape[1] - 1) / 2 * np.log1p(n_cells)
        return list(map(Candidate.of, found.rows.T, found.cols.T, found.stats, gains))

    shares = np.split(np.arange(SEARCHES), 1 + (len(stats) > SHARED))
    with ThreadPoolExecutor(len(shares)) as threads:
        return [each for found in threads.map(climb, shares) for each in found]


def _climb(data: Field, state: State, pool: Pool, first: Found) -> Found:
    """Rows, then parameters, then columns, a few times."""
    family = data.family
    # Only in single precision is the logarithm vectorised, and a search needs no more.
    natural = finite_natural(family, state.params).astype("float32")

    def gains(stats: Array, bits: Array, values: Array) -> Float[Array, "... offers"]:
        def of_one(offer: Array) -> Array:
            return cell_gains(family, natural, offer[None])(bits, values)[..., 0]

        return jax.vmap(of_one, out_axes=-1)(family.expected_natural(stats).astype("float32"))

    def by_member(axis: int, others: Array, stats: Array) -> Float[Array, "size searches"]:
        def of_batch(batch: Batch) -> Array:
            bits = cell_bits(batch, state.bits[axis], state.bits[1 - axis])
            return jnp.where(others[batch.other], gains(stats, bits, batch.values), 0)

        return data.sides[axis].sum_by_own(of_batch)

    def refit(rows: Array, cols: Array, stats: Array) -> Array:
        inside, at = jax.lax.top_k((rows[pool.rows] & cols[pool.cols]).astype("float32"), JUDGES)
        bits, values = state.bits[0][pool.rows[at]] & state.bits[1][pool.cols[at]], pool.values[at]
        weights = WINDOWS * (inside + 1e-9)
        averages = weights @ family.statistics(values, 0.0) / weights.sum(1, keepdims=True)
        offers = jnp.vstack([stats, WEIGHT * averages])
        return offers[(inside @ gains(offers, bits, values)).argmax()]

    def one_round(number: Array, old: Found) -> Found:
        by_row = by_member(0, old.cols, old.stats)
        # The old rows stay if none would join, so that new parameters can rescue the search.
        rows = by_row > jnp.where(number > 0, entry_fee(old.rows, jnp), FIRST_FEE)
        rows = jnp.where(rows.any(0), rows, old.rows)
        stats = jax.vmap(refit, (1, 1, 0))(rows, old.cols, old.stats)
        by_col = by_member(1, rows, stats)
        cols = by_col > entry_fee(old.cols, jnp)
        return Found(rows, cols, stats, (cols * by_col).sum(0, dtype=old.gain.dtype))

    return jax.lax.fori_loop(0, ROUNDS, one_round, first)
