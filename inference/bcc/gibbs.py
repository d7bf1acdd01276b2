"""Blocked Gibbs sampling for the mixed-membership models.

It targets the same posterior as the collapsed sampler of latent Dirichlet co-clustering. Drawing
the weights and the blocks, rather than integrating them out, makes the entries independent, so
that all of them are updated at once.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.bcc import concentration, hamiltonian
from coclust_ppl.inference.bcc.grid import GridKernel, parameters_of, with_shared
from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.common.dirichlet import Memberships
from coclust_ppl.inference.common.variational import Blocks
from coclust_ppl.inference.core.kernel import Info, Sites, Temperature
from coclust_ppl.inference.core.layout import SHORTEST, Layout, Side
from coclust_ppl.inference.core.statistics import IN_BOUNDS, Problem, entry_statistics, take
from coclust_ppl.inference.core.variates import (
    blank_parameters,
    categorical,
    categorical_in_numpy,
    draw_parameters,
    in_proportion,
    log_dirichlets,
    odds,
    open_uniform,
    uniform_pairs,
)
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models.families.base import Family, Params


class State(NamedTuple):
    """Each entry's clusters, their sums, and the other sites that they were last drawn with."""

    row_choice: Int[Array, " padded"]
    col_choice: Int[Array, " padded"]
    rows: Memberships
    cols: Memberships
    blocks: Blocks
    sites: Params
    hold: Int[Array, ""]
    tuning: hamiltonian.Tuning | None = None


@dataclass(frozen=True)
class Gibbs(GridKernel):
    """A sweep draws the concentrations and shared parameters with the weights and blocks
    integrated out, then the weights and blocks, then each entry's row and column cluster.

    Its objective is the log joint of the data, the entries' clusters, the concentrations and the
    shared parameters. The papers give no sampler: these are the full conditionals of the
    generative process in Shan and Banerjee (2008), section 3.

    Parameters
    ----------
    leapfrog_steps : int
        With more than 0, the weights, concentrations and blocks then move again, with the entries'
        clusters summed out, along a Hamiltonian trajectory of this length.
    adapt : int
        The steps during which that move is tuned.
    """

    leapfrog_steps: int = 0
    adapt: int = field(default=0, compare=False)

    tempers: ClassVar[str] = "likelihood"
    _name = "bcc-gibbs"

    def init(self, key: Array, data: Problem) -> State:
        """Draw each entry's clusters from the start's memberships."""
        first, side = self.start(key, data), by_row(data)
        rng = np.random.default_rng([1, *np.asarray(jax.random.key_data(key))])
        choices = [
            categorical_in_numpy(rng, np.asarray(probs)[np.asarray(at)])
            for probs, at in ((first.row_probs, side.own), (first.col_probs, side.other))
        ]
        alphas = data.rows.concentration, data.cols.concentration
        state = state_at(data, *np.int32(choices), alphas, first.blocks.family)  # type: ignore[misc, arg-type]
        hold = jax.device_put(self._held_for(first, data))
        return state._replace(hold=hold, tuning=self._tuning(state, data, self.adapt))

    def step(
        self, key: Array, state: State, data: Problem, temperature: Temperature
    ) -> tuple[State, Info]:
        """One sweep."""
        keys = jax.random.split(key, 7)
        rows, cols, stats = state.rows, state.cols, state.blocks.stats
        if self.learn:
            n_row_clusters = len(rows.concentration)
            u = open_uniform(keys[0], (n_row_clusters + len(cols.concentration), 3))
            rows = concentration.resample(
                rows, len(cols.counts), u[:n_row_clusters], state.hold == 0
            )
            if self._learns(data)[1]:
                cols = concentration.resample(
                    cols, len(rows.counts), u[n_row_clusters:], state.hold == 0
                )
        family = state.blocks.family.resample(keys[1], stats)

        logits = log_dirichlets(keys[2], [x.concentration + x.counts for x in (rows, cols)])
        params = draw_parameters(keys[3], family, stats)
        alphas, tuning = [rows.concentration, cols.concentration], state.tuning
        if tuning is not None:
            table = hamiltonian.Table.of(data, by_row(data))
            point = hamiltonian.Point(logits, alphas, params | family.shared())
            point = hamiltonian.redraw(keys[5], point, table, family.natural(params) / temperature)
            learn = (state.hold == 0) & np.repeat(self._learns(data), [len(x) for x in alphas])
            (logits, alphas, moved), tuning = hamiltonian.trajectory(
                keys[6], point, tuning, data, table, learn, self.leapfrog_steps, temperature
            )
            family, params = with_shared(family, moved), {name: moved[name] for name in params}
        natural = family.natural(params) / temperature
        # The old clusters were summed out of that move, and so cannot be conditioned on.
        given = state.col_choice if tuning is None else None
        choices = _choose(keys[4], data, given, logits[0], logits[1], natural)

        new = state_at(data, *choices, (alphas[0], alphas[1]), family)
        sites = params | {"row_weights": jnp.exp(logits[0]), "col_weights": jnp.exp(logits[1])}
        new = new._replace(sites=sites, hold=jnp.maximum(state.hold - 1, 0), tuning=tuning)
        return new, Info(self.log_joint(new, data), state.hold == 0)

    def log_joint(self, state: State, data: Problem) -> Float[Array, ""]:
        """The objective."""
        total = data.log_base + state.blocks.family.log_evidence(state.blocks.stats)
        axes = state.rows, state.cols
        for axis, other, learn in zip(axes, axes[::-1], self._learns(data), strict=True):
            total += concentration.log_joint(axis, len(other.counts))
            total += dirichlet.log_prior(axis.concentration) if learn else 0
        return total

    def to_sites(self, state: State, data: Problem) -> Sites:
        return self._position(state, data, self._draw(state, data))

    def from_sites(self, sites: Sites, data: Problem) -> State:
        choices, order = np.zeros((2, len(by_row(data).own)), np.int32), _entry_order(data)
        choices[:, order] = sites["row_choice"], sites["col_choice"]
        alphas = [
            sites.get(f"{name}_concentration", axis.concentration)
            for name, axis in zip(AXES, (data.rows, data.cols), strict=True)
        ]
        state = state_at(data, *choices, (alphas[0], alphas[1]), with_shared(data.family, sites))
        return state._replace(
            sites={name: jax.device_put(sites.get(name, x)) for name, x in state.sites.items()},
            tuning=self._tuning(state, data, 0),
        )

    def _tuning(self, state: State, data: Problem, steps: int) -> hamiltonian.Tuning | None:
        n_clusters = len(state.rows.concentration), len(state.cols.concentration)
        return hamiltonian.first_tuning(data, n_clusters, steps) if self.leapfrog_steps else None

    def _draw(self, state: State, data: Problem) -> Sites:
        """Without the per-entry sites, but with their sums, from which predictions are averaged."""
        draw = state.sites | state.blocks.family.readable(state.sites)
        draw |= parameters_of(state.rows, state.cols, state.blocks)
        fixed = [
            f"{a}_concentration" for a, x in zip(AXES, self._learns(data), strict=True) if not x
        ]
        return {name: x for name, x in draw.items() if name not in fixed}

    def _position(self, state: State, data: Problem, draw: Sites | None) -> Sites:
        if draw is None:
            return self.to_sites(state, data)
        choices = np.array([state.row_choice, state.col_choice])[:, _entry_order(data)]
        return draw | {"row_choice": choices[0], "col_choice": choices[1]}


@jax.jit
def state_at(
    data: Problem,
    row_choice: Int[Array, " padded"],
    col_choice: Int[Array, " padded"],
    alphas: tuple[Float[Array, " K"], Float[Array, " L"]],
    family: Family,
) -> State:
    """The state with these choices, in the order of the layout's ``by_row``."""
    side, weight = by_row(data), by_row(data).observed.astype(float)
    n_row_clusters, n_col_clusters = map(len, alphas)

    def summed(x: Array, major: Array, minor: Array, *shape: int) -> Array:
        at, size = major * shape[-1] + minor, math.prod(shape)
        return jax.ops.segment_sum(x, at, size, mode=IN_BOUNDS).reshape(*shape, *x.shape[1:])

    row_counts = summed(weight, side.own, row_choice, len(data.rows.sizes), n_row_clusters)
    col_counts = summed(weight, side.other, col_choice, len(data.cols.sizes), n_col_clusters)
    if family.n_levels:
        block, level = row_choice * n_col_clusters + col_choice, side.values.astype(jnp.int32)
        stats = summed(weight, block, level, n_row_clusters, n_col_clusters, family.n_levels)
    else:
        each = entry_statistics(data.family, data.effects, *side[:4])
        stats = summed(each, row_choice, col_choice, n_row_clusters, n_col_clusters)
    # Placeholders: a sweep draws these before it uses them.
    weights = {"row_weights": jnp.ones_like(row_counts), "col_weights": jnp.ones_like(col_counts)}
    sites = blank_parameters(family, stats) | weights
    rows, cols = Memberships(row_counts, alphas[0]), Memberships(col_counts, alphas[1])
    blocks, hold = Blocks(family, stats), jnp.zeros((), jnp.int32)
    return State(row_choice, col_choice, rows, cols, blocks, sites, hold)


def by_row(data: Problem) -> Side:
    assert isinstance(data.shards, Layout)
    return data.shards.by_row


def _entry_order(data: Problem) -> Int[np.ndarray, " entries"]:
    """Where in the layout each entry is, taking them by row and then by column."""
    side = jax.device_get(by_row(data))
    return np.lexsort((side.other[: side.pointers[-1]], side.own[: side.pointers[-1]]))


def _choose(
    key: Array,
    data: Problem,
    col_choice: Int[Array, " padded"] | None,
    row_logits: Float[Array, "rows K"],
    col_logits: Float[Array, "cols L"],
    natural: Float[Array, "K L stats"],
) -> tuple[Int[Array, " padded"], Int[Array, " padded"]]:
    """Each entry's row cluster given its column cluster, then the reverse: K + L work.

    Without ``col_choice`` the pair is drawn at once, which is K x L work.
    """
    n_levels, logits = data.family.n_levels, (row_logits, col_logits)
    tables = natural.transpose(1, 2, 0), natural.transpose(0, 2, 1)
    # With levels no entry needs an exponential. The floor keeps its total weight above zero.
    factors = [
        (odds(x), jnp.maximum(odds(table), 1e-200).reshape(-1, x.shape[1]))
        for x, table in zip(logits, tables, strict=True)
    ]

    def of_chunk(chunk: tuple[Array, ...]) -> tuple[Array, Array]:
        number, rows, cols, values, *old = chunk
        u = uniform_pairs(jax.random.fold_in(key, number), SHORTEST)

        def log_likelihood(table: Float[Array, "given stats options"], given: Array) -> Array:
            if n_levels:
                return table[given, values.astype(jnp.int32)]
            columns = enumerate(entry_statistics(data.family, data.effects, rows, cols, values).T)
            return sum((take(table[:, s], given) * x[:, None] for s, x in columns), jnp.zeros(()))

        def draw(axis: int, own: Array, given: Array) -> Array:
            if not n_levels:
                prior = take(logits[axis], own)
                return categorical(prior + log_likelihood(tables[axis], given), u[axis])
            group = given * n_levels + values.astype(jnp.int32)
            weights = take(factors[axis][0], own) * take(factors[axis][1], group)
            return in_proportion(weights, u[axis])

        if not old:
            table = natural.reshape(1, -1, natural.shape[-1]).transpose(0, 2, 1)
            prior = (row_logits[rows, :, None] + col_logits[cols, None]).reshape(SHORTEST, -1)
            pair = categorical(prior + log_likelihood(table, jnp.zeros_like(rows)), u[0])
            return jnp.divmod(pair, natural.shape[1])
        i = draw(0, rows, *old)
        return i, draw(1, cols, i)

    chunks = [
        array.reshape(-1, SHORTEST)
        for array in (*by_row(data)[:3], col_choice)
        if array is not None
    ]
    i, j = jax.lax.map(of_chunk, (jnp.arange(len(chunks[0])), *chunks))
    return i.ravel(), j.ravel()
