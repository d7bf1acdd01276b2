"""One iteration under the Mondrian process, for data (MPCC) or for base labels (MPCCE)."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from coclust_ppl.inference.common.partition_priors import sizes_of
from coclust_ppl.inference.core.driver import advance
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.statistics import Labelled, Labels
from coclust_ppl.inference.core.variates import (
    categorical,
    generator,
    log_gamma_variates,
    open_uniform,
)
from coclust_ppl.inference.dpcc.ensemble import CellLabelCounts
from coclust_ppl.inference.mpcc.moves import MOVES, Cuts, Source, jump
from coclust_ppl.inference.mpcc.start import block_stats, from_grid
from coclust_ppl.models import Bases
from coclust_ppl.models._mpcc import (
    BUDGET_RATE,
    BUDGET_SHAPE,
    MondrianProcess,
    Strips,
    count_cuts,
    exposure,
)
from coclust_ppl.models.families.base import Params, Stats

# A grid pays for a cluster in every block that it crosses, and so misses small ones that a Mondrian
# can afford. Run cold, it keeps them.
GRID_TEMPERATURE = 0.5


class Data(NamedTuple):
    """The observations, the budget (fixed, or its first value), and the grid sampler's data."""

    source: Source
    budget: Float[Array, ""]
    grid: Any


class State(NamedTuple):
    """The partition, the row and column positions, and the blocks' statistics."""

    cuts: Cuts
    positions: list[Float[Array, " size"]]
    stats: Stats
    budget: Float[Array, ""]


@dataclass(frozen=True)
class ReversibleJump(Kernel):
    """An iteration draws the blocks and every item's strip, shifts all cuts at once, tries
    ``n_moves`` jumps, and draws the cuts' times and the budget.

    The objective is the log joint with the blocks' parameters integrated out. ``grid`` is the
    Dirichlet-process sampler that the start comes from, and ``budget`` is fixed or a first value.

    It implements the position updates (5.13 and 5.14) and the jumps (5.18) of Wang, Laskey,
    Domeniconi and Jordan (2011), as corrected in docs/nonparametric.md.
    """

    truncation: int
    learn: bool
    grid: Any
    moves: tuple[str, ...] = (*MOVES, "shift")
    n_moves: int = 32
    budget: float = field(default=2.0, compare=False, kw_only=True)

    tempers: ClassVar[str] = "likelihood"
    _name = "mondrian-rjmcmc"

    def prepare(self, entries: Any, family: Any) -> Data:
        """What it observes is a matrix's entries, or an ensemble's :class:`Bases`."""
        if isinstance(entries, Bases):
            source: Any = CellLabelCounts.of(entries)
        else:
            source = entries = Labelled.of(entries, family)
        grid = self.grid and self.grid.prepare(entries, family)
        return Data(source, jax.device_put(np.float64(self.budget)), grid)

    def init(self, key: Array, data: Data) -> State:
        """From a short run of the grid sampler."""
        grid = self.grid.init(key, data.grid)
        grid, *_ = advance(
            self.grid, key, grid, data.grid, 0, np.full(self.grid.burn_in, GRID_TEMPERATURE)
        )
        return self._from(generator(key), jax.device_get(grid.labels), data)

    def _dummy_state(self, data: Data) -> State:
        """One block, which takes no run to find."""
        labels = [np.zeros(size, int) for size in data.source.shape]
        return self._from(np.random.default_rng(0), labels, data)

    def _from(self, rng: np.random.Generator, labels: list[np.ndarray], data: Data) -> State:
        partition, positions, stats = from_grid(
            rng, data.source, labels, self.grid.prior.truncation, self.truncation
        )
        parts = Cuts.of(partition), positions, stats, data.budget
        return jax.device_put(State._make(parts))

    def step(
        self, key: Array, state: State, data: Data, temperature: Temperature
    ) -> tuple[State, Info]:
        """One iteration."""
        keys, source = jax.random.split(key, 5), data.source
        (n_rows, n_cols), n_cuts = source.shape, len(state.cuts.axis)
        sizes = np.cumsum([n_rows, n_cols, n_rows, n_cols, n_cuts])
        *by_item, by_cut, u = jnp.split(open_uniform(keys[0], (sizes[-1] + 1,)), sizes)

        natural = source.draw_natural(keys[1], state.stats / temperature) / temperature
        strips = Strips.of(state.cuts.partition())
        inside = [each.inside for each in strips]
        labels = [each.holding(x) for each, x in zip(strips, state.positions, strict=True)]
        for axis in (0, 1):
            scores = source.strip_scores(axis, labels[1 - axis], inside, natural)
            labels[axis] = categorical(scores + strips[axis].log_widths, by_item[axis])

        cuts, budget = state.cuts, state.budget
        if "shift" in self.moves:
            cuts, strips = _shift(keys[2], u[0], cuts, strips, labels, budget)
        positions = [strips[axis].scatter(labels[axis], by_item[2 + axis]) for axis in (0, 1)]
        jumps = tuple(name for name in self.moves if name in MOVES)
        cuts, stats = jump(
            keys[3], cuts, positions, budget, source, temperature, jumps, self.n_moves
        )
        cuts = _retime(by_cut, cuts, budget)

        partition, objective = cuts.partition(), source.log_marginal(stats).sum() + source.log_base
        if self.learn:
            drawn = log_gamma_variates(keys[4], BUDGET_SHAPE + count_cuts(partition)[None])[0]
            budget = jnp.exp(drawn) / (BUDGET_RATE + exposure(partition))
            objective += dist.Gamma(BUDGET_SHAPE, BUDGET_RATE).log_prob(budget)
        objective += MondrianProcess(budget, self.truncation).log_prob(partition)
        return State(cuts, positions, stats, budget), Info(objective)

    def to_sites(self, state: State, data: Data) -> Params:
        """The NumPyro model's sites, but for the blocks' parameters."""
        sites = dict(zip(("row_position", "col_position"), state.positions, strict=True))
        sites["partition"] = state.cuts.partition()
        return sites | {"budget": state.budget} if self.learn else sites

    def from_sites(self, sites: Sites, data: Data) -> State:
        partition, positions = (
            np.asarray(sites["partition"]),
            [sites["row_position"], sites["col_position"]],
        )
        stats, budget = (
            block_stats(data.source, partition, positions),
            sites.get("budget", data.budget),
        )
        return jax.device_put(State._make([Cuts.of(partition), positions, stats, budget]))


def _shift(
    key: Array, u: Array, cuts: Cuts, strips: list[Strips], labels: list[Labels], budget: Array
) -> tuple[Cuts, list[Strips]]:
    """Redraw the strips' widths from their sizes; rows and columns move with their strips.

    The likelihood is untouched, and the proposal cancels the positions' prior.
    """
    truncation, edges = len(cuts.walls), jnp.stack([each.edges for each in strips])
    sizes = jnp.concatenate(sizes_of(labels, (truncation, truncation)))
    logs = log_gamma_variates(key, 1 + sizes).reshape(2, truncation)
    moved = jnp.pad(jnp.cumsum(jnp.exp(logs) * (jnp.diff(edges) > 0), 1), ((0, 0), (1, 0)))
    # Equal edges must stay equal, whatever the order of the sums.
    first = (edges[:, None] < edges[..., None]).sum(2)
    moved = jnp.where(edges < 1, jnp.take_along_axis(moved, first, 1) / moved[:, -1:], 1)
    at = (edges[cuts.axis] < cuts.position[:, None]).sum(1)
    new = cuts._replace(position=moved[cuts.axis, at])
    gain = budget * (exposure(cuts.partition()) - exposure(new.partition()))
    accept = new.is_valid() & (jnp.log(u) < gain)
    edges, position = (
        jnp.where(accept, moved, edges),
        jnp.where(accept, new.position, cuts.position),
    )
    strips = [each._replace(edges=x) for each, x in zip(strips, edges, strict=True)]
    return cuts._replace(position=position), strips


def _retime(u: Float[Array, " cuts"], cuts: Cuts, budget: Array) -> Cuts:
    """Each cut's time, between its ends' and those of the cuts that end on it. Axes take turns."""
    rate, time = budget * jnp.diff(cuts.position[cuts.ends])[:, 0], cuts.time
    for axis in (0, 1):
        latest = jnp.ones_like(time).at[cuts.ends].min(time[:, None])
        span = latest - time[cuts.ends].max(1)
        drawn = latest + jnp.log1p(u * jnp.expm1(-rate * span)) / rate
        inside = (drawn < latest) & (drawn > latest - span)
        time = jnp.where(cuts.inner & (cuts.axis == axis) & inside, drawn, time)
    return cuts._replace(time=time)
