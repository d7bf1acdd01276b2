"""Short searches for one more block: among the cells that no block holds, or among all cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int
from scipy.special import betaln

from coclust_ppl.inference.bosc.m_step import Cells
from coclust_ppl.inference.bosc.segments import Batch
from coclust_ppl.inference.bosc.sweep import Field, State, cell_bits, cell_gains
from coclust_ppl.inference.core.compiling import jitted
from coclust_ppl.inference.core.numerics import side_by_side
from coclust_ppl.models._bosc import finite_natural
from coclust_ppl.models.families.base import Family, Stats

SEARCHES = 48
# Rounds at a size drawn in advance, which find a faint block; then rounds that find its size.
FIXED_ROUNDS, FREE_ROUNDS = 3, 3

SEARCHES_WITHIN, ROUNDS = 8, 4
# Beyond this many entries, two threads share the searches, and the moves are rationed.
SMALL = 30_000
# Before a search has any size, a row joins if it gains this much.
FIRST_FEE = 1.5
# A search's parameters are the best of some proposals, scored on the block's first cells in a pool.
OFFERS, SCORED, POOL = 32, 128, 8192
# A proposal is the posterior after this many cells, which are copies of a few scored cells.
WEIGHT = 30
# The scored cells that each proposal averages: from one, which is sharp, up to all of them.
_LENGTHS = np.geomspace(1, SCORED, OFFERS - 1).astype(int)[:, None]
WINDOWS = (np.arange(SCORED) - np.arange(OFFERS - 1)[:, None]) % SCORED < _LENGTHS


class Candidate(NamedTuple):
    """A block, statistics that give its parameters, and its log posterior odds."""

    rows: Bool[np.ndarray, " rows"]
    cols: Bool[np.ndarray, " cols"]
    stats: Float[np.ndarray, " stats"]
    odds: float

    @staticmethod
    def of(rows: np.ndarray, cols: np.ndarray, stats: np.ndarray, gain: float) -> "Candidate":
        """From the gain in log marginal likelihood, before the cost of naming its members."""
        cost = -sum(betaln(1 + each.sum(), 1 + (~each).sum()) for each in (rows, cols))
        return Candidate(rows, cols, stats, float(gain - cost))

    @property
    def merit(self) -> float:
        """By odds alone, a loose block that spans several true ones would beat each of them."""
        return self.odds / max((self.odds > 0) * self.rows.sum() * self.cols.sum(), 1) ** 0.75


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    """Those that hold cells, best first."""
    real = [c for c in candidates if c.rows.any() and c.cols.any() and np.isfinite(c.odds)]
    return sorted(real, key=lambda each: -each.merit)


def first_sizes(rng: np.random.Generator, size: int, n: int) -> Float[np.ndarray, " n"]:
    """From four members to a third of them, uniformly in the logarithm."""
    return np.exp(rng.uniform(np.log(min(4, size)), np.log(max(size / 3, min(4, size))), n))


def entry_fee(members: Bool[Any, "size searches"], library: Any = np) -> Float[Any, " searches"]:
    """What it costs to name one more member."""
    counts = members.sum(0)
    return library.log(library.maximum((len(members) - counts + 1) / (counts + 1), 1))


def search(rng: np.random.Generator, cells: Cells, state: State) -> list[Candidate]:
    """Many short searches among the cells that no block holds yet.

    There a block's gain is linear in the statistics, so all searches advance by one sparse product.
    """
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
    """A few searches among all cells. One begins from a cell, and those like it in its row.

    On top of other blocks a gain is not linear in the statistics, so it is worked out cell by cell,
    which costs far more than ``search``.
    """
    data, stats = cells.data, cells.stats[:, :-1]
    at = rng.integers(len(stats), size=POOL)
    pool, seeds = (
        Pool._make(x[at] for x in (cells.rows, cells.cols, cells.values)),
        at[:SEARCHES_WITHIN],
    )
    made_up = WEIGHT * (0.85 * stats[seeds] + 0.15 * stats.mean(0))
    rows, cols = (
        np.zeros((data.shape[0], SEARCHES_WITHIN), bool),
        np.zeros((data.shape[1], SEARCHES_WITHIN), bool),
    )
    rows[cells.rows[seeds], np.arange(SEARCHES_WITHIN)] = True
    for i, size in enumerate(first_sizes(rng, data.shape[1], SEARCHES_WITHIN)):
        mates = np.flatnonzero(cells.rows == cells.rows[seeds[i]])
        distance = np.abs(cells.values[mates] - cells.values[seeds[i]])
        cols[cells.cols[mates[np.argsort(distance, kind="stable")[: round(size)]]], i] = True

    def climb(some: np.ndarray) -> list[Candidate]:
        first = Found._make([rows[:, some], cols[:, some], made_up[some], np.zeros(len(some))])
        found = jax.device_get(jitted(_climb, (), data)(data, state, pool, first))
        n_cells = found.rows.mean(0) * found.cols.mean(0) * len(stats)
        gains = found.gain - (stats.shape[1] - 1) / 2 * np.log1p(n_cells)
        return list(map(Candidate.of, found.rows.T, found.cols.T, found.stats, gains))

    batches = np.split(np.arange(SEARCHES_WITHIN), 1 + (len(stats) > SMALL))
    return [each for found in side_by_side(climb, batches) for each in found]


def _climb(data: Field, state: State, pool: Pool, first: Found) -> Found:
    """Rows, then parameters, then columns, a few times."""
    family = data.family
    # Only in single precision is the logarithm vectorised, and a search needs no more.
    natural = finite_natural(family, state.params).astype("float32")

    def gains(stats: Array, bits: Array, values: Array) -> Float[Array, "... offers"]:
        def of_one(offer: Array) -> Array:
            return cell_gains(family, natural, offer[None])(bits, values)[..., 0]

        return jax.vmap(of_one, out_axes=-1)(family.expected_natural(stats).astype("float32"))

    def by_item(axis: int, others: Array, stats: Array) -> Float[Array, "size searches"]:
        def of_batch(batch: Batch) -> Array:
            bits = cell_bits(batch, state.bits[axis], state.bits[1 - axis])
            return jnp.where(others[batch.other], gains(stats, bits, batch.values), 0)

        return data.sides[axis].sum_by_own(of_batch)

    def refit(rows: Array, cols: Array, stats: Array) -> Array:
        inside, at = jax.lax.top_k((rows[pool.rows] & cols[pool.cols]).astype("float32"), SCORED)
        bits, values = state.bits[0][pool.rows[at]] & state.bits[1][pool.cols[at]], pool.values[at]
        weights = WINDOWS * (inside + 1e-9)
        averages = weights @ family.statistics(values, 0.0) / weights.sum(1, keepdims=True)
        offers = jnp.vstack([stats, WEIGHT * averages])
        return offers[(inside @ gains(offers, bits, values)).argmax()]

    def one_round(number: Array, old: Found) -> Found:
        by_row = by_item(0, old.cols, old.stats)
        # The old rows stay if none would join, so that new parameters can rescue the search.
        rows = by_row > jnp.where(number > 0, entry_fee(old.rows, jnp), FIRST_FEE)
        rows = jnp.where(rows.any(0), rows, old.rows)
        stats = jax.vmap(refit, (1, 1, 0))(rows, old.cols, old.stats)
        by_col = by_item(1, rows, stats)
        cols = by_col > entry_fee(old.cols, jnp)
        return Found(rows, cols, stats, (cols * by_col).sum(0, dtype=old.gain.dtype))

    return jax.lax.fori_loop(0, ROUNDS, one_round, first)
