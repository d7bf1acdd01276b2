"""Coordinate ascent on the mixed-membership ELBO: the per-entry and the tied scheme.

The ELBO is E log p - E log q for the NumPyro model, with a point estimate, and its log prior,
for each learnt concentration and each parameter that the blocks share.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import entr
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from coclust_ppl.inference.bcc.grid import GridKernel, from_parameters, parameters_of
from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.common.dirichlet import Memberships
from coclust_ppl.inference.common.variational import (
    Blocks,
    Respond,
    expected_natural,
    sweep,
    update_blocks,
)
from coclust_ppl.inference.core.kernel import Info, Optimiser, Sites, Temperature
from coclust_ppl.inference.core.layout import SHORTEST, Dense, Layout, Shard, padded
from coclust_ppl.inference.core.statistics import (
    Axis,
    Effects,
    Problem,
    entry_statistics,
    in_strips,
    sparse_product,
)
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Entries
from coclust_ppl.models.families import Family

# A chunk's entries x K x L array has about this many numbers, to stay in the processor's cache.
CHUNK_CELLS = 8192


class State(NamedTuple):
    """The variational distribution. ``hold`` counts down to when concentrations are learnt."""

    rows: Memberships
    cols: Memberships
    blocks: Blocks
    hold: Int[Array, ""]


class Choices(NamedTuple):
    """All that the other updates need to know of q(entries' clusters)."""

    row_counts: Float[Array, "rows K"]
    col_counts: Float[Array, "cols L"]
    stats: Float[Array, "K L stats"]
    entropy: Float[Array, ""]


@dataclass(frozen=True)
class CoordinateAscent(GridKernel, Optimiser):
    """Update the entries' clusters, then the blocks, the concentrations and the weights.

    Parameters
    ----------
    tied : bool
        One distribution over clusters for all entries of a row or column (Shan and Banerjee,
        2008, equations 4 to 7), instead of one per entry (2010, equations 5.16 to 5.18).
    ceiling : float
        The largest value that a learnt concentration may take.
    held : tuple of str
        The family's shared parameters that keep their values from the start.
    """

    tied: bool
    ceiling: float = np.inf
    held: tuple[str, ...] = ()

    tempers: ClassVar[str] = "joint"
    _name = "bcc-cavi"

    def init(self, key: Array, data: Problem) -> State:
        """Give each row's entries, and each column's, to its clusters in the start."""
        first = self.start(key, data)
        rows = Memberships(_spread(data.rows, first.row_probs), data.rows.concentration)
        cols = Memberships(_spread(data.cols, first.col_probs), data.cols.concentration)
        return State(rows, cols, first.blocks, jax.device_put(self._held_for(first, data)))

    def step(
        self, key: Array, state: State, data: Problem, temperature: Temperature
    ) -> tuple[State, Info]:
        """One CAVI iteration. At temperature 1 the ELBO never decreases."""
        logits = dirichlet.log_weights(state.rows), dirichlet.log_weights(state.cols)
        choices = (_tied_choices if self.tied else _entry_choices)(
            state, data, temperature, *logits
        )
        blocks, elbo = update_blocks(state.blocks.family, choices.stats, self.held)
        learns = self._learns(data)
        rows, row_elbo = self._update(
            state.rows, choices.row_counts, logits[0], data.rows, state.hold, learns[0]
        )
        cols, col_elbo = self._update(
            state.cols, choices.col_counts, logits[1], data.cols, state.hold, learns[1]
        )
        elbo += data.log_base + choices.entropy + row_elbo + col_elbo
        hold = jnp.maximum(state.hold - 1, 0)
        return State(rows, cols, blocks, hold), Info(elbo, state.hold == 0)

    def guide(self, state: State, entries: Entries) -> None:
        """The per-entry scheme stores no responsibilities, so it uses those of the next step."""
        (family, stats), axes = state.blocks, (state.rows, state.cols)
        for name, (counts, alpha), fixed in zip(AXES, axes, self._fixed(family), strict=True):
            if fixed is None:
                numpyro.sample(f"{name}_concentration", dist.Delta(alpha, event_dim=1))
            numpyro.sample(f"{name}_weights", dist.Dirichlet(alpha + counts))
        for name, x in family.shared().items():
            numpyro.sample(name, dist.Delta(x))
        family.parameters(stats)

        rows, cols = (jnp.log(x.counts) if self.tied else dirichlet.log_weights(x) for x in axes)
        logits = rows[entries.rows, :, None] + cols[entries.cols, None]
        if not self.tied:
            each = family.statistics(jnp.asarray(entries.values), entries.effect(family))
            logits += jnp.einsum("es,kls->ekl", each, expected_natural(state.blocks))
        i = numpyro.sample("row_choice", dist.Categorical(logits=jax.nn.logsumexp(logits, 2)))
        numpyro.sample("col_choice", dist.Categorical(logits=logits[jnp.arange(len(entries)), i]))

    def to_sites(self, state: State, data: Problem) -> Sites:
        """The variational parameters."""
        return parameters_of(state.rows, state.cols, state.blocks)

    def from_sites(self, sites: Sites, data: Problem) -> State:
        return jax.device_put(State._make([*from_parameters(sites, data.family), np.int32(0)]))

    def _padded(self, state: State, data: Problem) -> tuple[State, Problem]:
        rows, cols = (
            Memberships(data.widened(padded(x.counts, 0), i), data.widened(x.concentration, i))
            for i, x in enumerate((state.rows, state.cols))
        )
        return State(rows, cols, state.blocks.widened(data), state.hold), data.padded()

    def _update(
        self,
        old: Memberships,
        counts: Float[Array, "size clusters"],
        logits: Float[Array, "size clusters"],
        axis: Axis,
        hold: Int[Array, ""],
        learn: bool,
    ) -> tuple[Memberships, Float[Array, ""]]:
        """One axis's new memberships, and its term of the ELBO."""
        concentration, elbo = old.concentration, jnp.zeros(())
        if learn:
            # The old q(weights) serves: its logs are at hand, and the new one is then optimal for
            # the new concentration. Rows or columns without entries follow the prior.
            seen = (axis.sizes > 0).astype(float)
            learnt = dirichlet.newton(concentration, seen @ logits, seen.sum(), self.ceiling)
            concentration = jnp.where(hold == 0, learnt, concentration)
            elbo = dirichlet.log_prior(concentration)
        new = Memberships(counts, concentration)
        return new, elbo + dirichlet.collapsed_log_joint(new)


def favours_single(state: State) -> bool:
    """Whether the tied scheme's ELBO is highest with each row and column in a single cluster."""
    return all(np.max(np.asarray(x.concentration)) <= 0.5 for x in (state.rows, state.cols))


def as_single(state: State, data: Problem) -> State:
    """After one step of a latent block model, with each item's posterior over its single cluster.

    The tied ascent draws even an item with one entry wholly into its likeliest cluster, and takes
    very long to gather one that is spread over like clusters. This step has neither fault.
    It is ``sweep`` in NumPy, which spares a compilation for every shape of table.
    """
    axes, natural = [state.rows, state.cols], np.asarray(expected_natural(state.blocks))
    sizes = [np.asarray(axis.sizes)[:, None] for axis in (data.rows, data.cols)]
    old = [np.asarray(x.counts) / np.maximum(n, 1) for x, n in zip(axes, sizes, strict=True)]

    def respond(axis: int, scores: np.ndarray) -> Float[np.ndarray, "size clusters"]:
        probs = softmax(np.log1p(old[axis].sum(0)) + scores, 1) * (sizes[axis] > 0)
        axes[axis] = axes[axis]._replace(counts=sizes[axis] * probs)
        return probs

    by_col = data.item_statistics(1, respond(0, data.row_scores(old[1], natural)))
    col_probs = respond(1, np.tensordot(by_col, natural.transpose(2, 0, 1)))
    blocks = state.blocks._replace(stats=np.einsum("vsk,vl->kls", by_col, col_probs))
    return State(axes[0], axes[1], blocks, state.hold)


def _spread(axis: Axis, probs: Float[Array, "size clusters"]) -> Float[Array, "size clusters"]:
    return jax.device_put(np.asarray(axis.sizes)[:, None] * np.asarray(probs))


def _entry_choices(
    state: State,
    data: Problem,
    temperature: Temperature,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
) -> Choices:
    logits = [x / temperature for x in (row_logits, col_logits, expected_natural(state.blocks))]
    *sums, log_normaliser = data.shards.total(expected_sums, data.family, data.effects, *logits)
    energy = sum(jnp.vdot(total, x) for total, x in zip(sums, logits, strict=True))
    return Choices._make([*sums, log_normaliser - energy])


def _tied_choices(
    state: State,
    data: Problem,
    temperature: Temperature,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
) -> Choices:
    row_sizes, col_sizes = data.rows.sizes[:, None], data.cols.sizes[:, None]

    def respond(logits: Float[Array, "size clusters"], sizes: Float[Array, "size 1"]) -> Respond:
        return lambda scores: jax.nn.softmax(
            (logits + scores / jnp.maximum(sizes, 1)) / temperature
        )

    row_probs, col_probs, stats = sweep(
        data,
        state.blocks,
        state.cols.counts / jnp.maximum(col_sizes, 1),
        respond(row_logits, row_sizes),
        respond(col_logits, col_sizes),
    )
    entropy = (row_sizes * entr(row_probs)).sum() + (col_sizes * entr(col_probs)).sum()
    return Choices(row_sizes * row_probs, col_sizes * col_probs, stats, entropy)


class Sums(NamedTuple):
    """Responsibilities summed by row, column and block, and their summed log normalisers."""

    row_counts: Float[Array, "rows K"]
    col_counts: Float[Array, "cols L"]
    stats: Float[Array, "K L stats"]
    log_normaliser: Float[Array, ""]


def expected_sums(
    shard: Shard,
    family: Family,
    effects: Effects,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    """Sum the shard's responsibilities.

    An entry's responsibility for block (i, j) is proportional to
    ``exp(row_logits[u, i] + col_logits[v, j] + statistics(x) @ natural[i, j])``: a joint
    distribution over the pair (Shan and Banerjee, 2010, equation 5.16).
    """
    if family.n_levels:
        return _from_tables(shard, row_logits, col_logits, natural)
    return _in_chunks(shard, family, effects, row_logits, col_logits, natural)


def _in_chunks(
    shard: Shard,
    family: Family,
    effects: Effects,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    n_blocks = natural.shape[0] * natural.shape[1]
    chunk = min(max(1 << (CHUNK_CELLS // n_blocks).bit_length(), 32), SHORTEST)
    width = len(col_logits)

    def entries(first: Array) -> list[Array]:
        if isinstance(shard, Layout):
            return [jax.lax.dynamic_slice_in_dim(x, first, chunk) for x in shard.by_row[:4]]
        rows, cols = jnp.divmod(first + jnp.arange(chunk), width)
        values = shard.by_row.at[rows, cols].get(mode="fill", fill_value=np.nan)
        return [rows, cols, values, ~jnp.isnan(values)]

    def add_chunk(index: Array, sums: Sums) -> Sums:
        rows, cols, values, observed = entries(index * chunk)
        stats = entry_statistics(family, effects, rows, cols, values, observed)
        # Entries run along the last axis, where the compiler vectorises.
        logits = row_logits[rows].T[:, None] + col_logits[cols].T
        logits += (natural.reshape(n_blocks, -1) @ stats.T).reshape(logits.shape)
        peak = logits.max((0, 1))
        joint = jnp.exp(logits - peak)
        by_row, by_col = joint.sum(1), joint.sum(0)
        normaliser = by_row.sum(0)
        weight = observed / normaliser
        return Sums(
            sums.row_counts.at[rows].add((by_row * weight).T),
            sums.col_counts.at[cols].add((by_col * weight).T),
            sums.stats + joint @ (stats * weight[:, None]),
            sums.log_normaliser + (observed * (peak + jnp.log(normaliser))).sum(),
        )

    empty = Sums._make([*map(jnp.zeros_like, (row_logits, col_logits, natural)), jnp.zeros(())])
    length = shard.by_row.pointers[-1] if isinstance(shard, Layout) else len(row_logits) * width
    return jax.lax.fori_loop(0, -(-length // chunk), add_chunk, empty)


def _from_tables(
    shard: Shard,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> Sums:
    """With few levels: one normaliser per entry and two products, no entries x K x L."""
    row_peak, col_peak, peak = row_logits.max(1), col_logits.max(1), natural.max((0, 1))
    row_odds = jnp.exp(row_logits - row_peak[:, None])
    col_odds = jnp.exp(col_logits - col_peak[:, None])
    # The floor keeps a normaliser above zero however small the prior's counts are.
    table = jnp.exp(jnp.maximum(natural - peak, -500))

    reach = jnp.einsum("uk,kls->usl", row_odds, table)
    products: Any = _dense_products if isinstance(shard, Dense) else _sparse_products
    by_row, by_col, log_normaliser = products(shard, reach, row_odds, col_odds)
    row_counts = row_odds * jnp.einsum("usl,kls->uk", by_row, table)
    col_counts = col_odds * jnp.einsum("vsk,kls->vl", by_col, table)
    stats = table * jnp.einsum("uk,usl->kls", row_odds, by_row)
    peaks = row_peak @ row_counts.sum(1) + col_peak @ col_counts.sum(1) + peak @ stats.sum((0, 1))
    return Sums(row_counts, col_counts, stats, log_normaliser + peaks)


Products = tuple[Float[Array, "rows levels L"], Float[Array, "cols levels K"], Float[Array, ""]]


def _sparse_products(
    layout: Layout,
    reach: Float[Array, "rows levels L"],
    row_odds: Float[Array, "rows K"],
    col_odds: Float[Array, "cols L"],
) -> Products:
    """The other side's odds over each entry's normaliser, summed; and the normalisers' logs."""
    side, n_levels, by_group = layout.by_row, reach.shape[1], reach.reshape(-1, reach.shape[2])
    group = side.own * n_levels + side.values.astype(jnp.int32)
    normaliser = jax.lax.map(
        lambda chunk: (by_group[chunk[0]] * col_odds[chunk[1]]).sum(1),
        (group.reshape(-1, SHORTEST), side.other.reshape(-1, SHORTEST)),
    ).ravel()
    weight = side.observed / normaliser
    by_row = sparse_product(side, weight, col_odds).reshape(reach.shape)
    by_col = sparse_product(layout.by_col, weight[layout.order], row_odds)
    return by_row, by_col.reshape(len(col_odds), n_levels, -1), side.observed @ jnp.log(normaliser)


def _dense_products(
    dense: Dense,
    reach: Float[Array, "rows levels L"],
    row_odds: Float[Array, "rows K"],
    col_odds: Float[Array, "cols L"],
) -> Products:
    """The same, with a matrix product for each level."""
    levels, size = range(reach.shape[1]), len(dense.by_row)

    def add_strip(sums: Any, strip: tuple[Array, ...]) -> tuple[Any, Array]:
        x, own_reach, odds = strip[0][:, : len(col_odds)], *strip[1:]
        normaliser = jnp.ones_like(x)
        for s in levels:
            normaliser = jnp.where(x == s, own_reach[:, s] @ col_odds.T, normaliser)
        weights = [(x == s) / normaliser for s in levels]
        by_col = sums[0] + jnp.stack([odds.T @ w for w in weights])
        by_row = jnp.stack([w @ col_odds for w in weights], 1)
        return (by_col, sums[1] + jnp.log(normaliser).sum()), by_row

    empty = jnp.zeros((len(levels), row_odds.shape[1], len(col_odds))), jnp.zeros(())
    strips = tuple(in_strips(x, size) for x in (dense.by_row, reach, row_odds))
    (by_col, log_normaliser), by_row = jax.lax.scan(add_strip, empty, strips)
    by_row = by_row.reshape(size, *reach.shape[1:])[: len(reach)]
    return by_row, by_col.transpose(2, 0, 1), log_normaliser
