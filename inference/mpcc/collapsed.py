"""The Mondrian sampler for small matrices, with the blocks' parameters integrated out throughout.

Its loops are sequential and change size, so they are in Numba, which is imported on first use.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.numerics import Opaque, on_host
from coclust_ppl.inference.core.statistics import Labelled
from coclust_ppl.inference.core.variates import generator
from coclust_ppl.inference.dpcc.ensemble import CellLabelCounts
from coclust_ppl.inference.mpcc.moves import Cuts
from coclust_ppl.inference.mpcc.rjmcmc import ReversibleJump
from coclust_ppl.models import Bases
from coclust_ppl.models._ensembles import LABEL_PRIOR
from coclust_ppl.models._mpcc import BUDGET_RATE, BUDGET_SHAPE


class Tries(NamedTuple):
    """How often a sweep proposes each move. The last two are for each axis."""

    cross: int = 10
    rotate: int = 30
    reflect: int = 10
    split_or_merge: int = 60
    relocate: int = 10


class Observed(NamedTuple):
    """What Numba's loops read. All but the last are for :meth:`tiling.Table.of`."""

    cells: Float[np.ndarray, "cells stats"]
    shape: tuple[int, int]
    marginal: Any
    table_of: np.ndarray
    log_base: float


class Data(NamedTuple):
    """An :class:`Observed`, and the data of any sampler that gives the start."""

    observed: Opaque
    start: Any


class State(NamedTuple):
    """The cuts, with those in use first; the row and column positions; and the budget."""

    cuts: Cuts
    positions: list[Float[np.ndarray, " size"]]
    budget: Float[np.ndarray, ""]


@dataclass(frozen=True)
class CollapsedJump(Kernel):
    """A step is some ``sweeps``. Each rearranges the cuts; then on each axis splits and merges
    strips, moves cuts, and draws every item's strip; and then draws the times and the budget.

    The objective is the log joint with the blocks' parameters integrated out. ``budget`` is fixed,
    or a first value. ``start`` is a sampler whose first state it takes, in place of one block.

    The model is that of Wang, Laskey, Domeniconi and Jordan (2011), section 5.
    """

    truncation: int
    learn: bool
    sweeps: int = 1
    tries: Tries = Tries()  # noqa: RUF009
    start: ReversibleJump | None = field(default=None, kw_only=True)
    budget: float = field(default=2.0, kw_only=True)

    jit: ClassVar[bool] = False
    tempers: ClassVar[str] = "likelihood"
    _traceable: ClassVar[bool] = True
    _name = "mondrian-collapsed-rjmcmc"

    def prepare(self, entries: Any, family: Any) -> Data:
        """What it observes is a matrix's entries, or an ensemble's :class:`Bases`."""
        start = self.start and self.start.prepare(entries, family)
        if isinstance(entries, Bases):
            return Data(Opaque(_of_bases(entries)), start)
        return Data(Opaque(_of_entries(Labelled.of(entries, family))), start)

    def init(self, key: Array, data: Data) -> State:
        if self.start:
            first = self.start.init(key, data.start)
            return self.from_sites(self.start.to_sites(first, data.start), data)
        partition, rng = np.zeros((self.truncation, 2, 2, 2)), generator(key)
        partition[0, :, 1, 0] = 1
        positions = [rng.random(size) for size in data.observed.value.shape]
        return State(Cuts.of(partition), positions, np.array(self.budget))

    def step(
        self, key: Array, state: State, data: Data, temperature: Temperature
    ) -> tuple[State, Info]:
        from coclust_ppl.inference.mpcc.sweep import sweep
        from coclust_ppl.inference.mpcc.tiling import Table, Tiling

        def advance(words: np.ndarray, state: State, temperature: Any) -> tuple[State, float]:
            tiling, spare = Tiling.of(state.cuts), Tiling.of(state.cuts)
            power, seed = 1 / float(temperature), int(np.random.default_rng(words).integers(2**32))
            cells, shape, marginal, table_of, log_base = data.observed.value
            table = Table.of(
                cells, shape, marginal, table_of, state.positions, self.truncation, power
            )
            settings = float(state.budget), self.learn, self.sweeps, np.array(self.tries)
            budget, exposure = sweep(seed, tiling, spare, table, *settings)

            n, log_budget = tiling.size[0], math.log(budget)
            objective = tiling.log_marginal[:n].sum() / power + log_base
            objective += (n - 1) * log_budget - budget * exposure
            if self.learn:
                objective += BUDGET_SHAPE * math.log(BUDGET_RATE) - math.lgamma(BUDGET_SHAPE)
                objective += (BUDGET_SHAPE - 1) * log_budget - BUDGET_RATE * budget
            # Single precision would round a few positions up to the square's edge.
            last = np.nextafter(1, 0, dtype=state.positions[0].dtype)
            positions = [np.minimum(x, last) for x in table.positions()]
            return State(tiling.cuts(), positions, np.array(budget)), objective

        state, objective = on_host(
            advance, (state, 0.0), jax.random.key_data(key), state, temperature
        )
        return state, Info(objective)

    def to_sites(self, state: State, data: Data) -> Sites:
        """The NumPyro model's sites, but for the blocks' parameters."""
        sites = dict(zip(("row_position", "col_position"), state.positions, strict=True))
        sites["partition"] = _partition(state.cuts)
        return sites | {"budget": state.budget} if self.learn else sites

    def from_sites(self, sites: Sites, data: Data) -> State:
        partition = np.asarray(sites["partition"])
        used_first = np.argsort(partition[:, 0, 1, 0] == 0, kind="stable")
        positions = [np.array(sites[f"{axis}_position"], float) for axis in ("row", "col")]
        budget = np.array(sites.get("budget", self.budget), float)
        return State(Cuts.of(partition[used_first]), positions, budget)


_partition = jax.jit(Cuts.partition)
_cell_stats = jax.jit(lambda x: x.item_stats(0, np.arange(x.shape[1], dtype="int32"), x.shape[1]))


def _of_entries(source: Labelled) -> Observed:
    from coclust_ppl.inference.common.interpreter import Marginal
    from coclust_ppl.inference.common.marginals import dirichlet_prior, level_tables, marginal_of

    cells: Any = np.pad(np.asarray(_cell_stats(source), float), ((0, 1), (0, 1), (0, 0)))
    cells, table_of = cells.reshape(-1, cells.shape[2]), np.arange(cells.shape[2])
    if (prior := dirichlet_prior(source.family)) is None:
        marginal = marginal_of(source.family, cells)
    else:
        marginal = Marginal.of_tables(level_tables(prior, np.arange(len(cells) + 1)), len(prior))
    return Observed(cells, source.shape, marginal, table_of, float(source.log_base))


def _of_bases(bases: Bases) -> Observed:
    """A label's count is a whole number of cells, and its weight goes into its table."""
    from coclust_ppl.inference.common.interpreter import Marginal
    from coclust_ppl.inference.common.marginals import level_tables

    views, counts = list(bases.views(blocks=True)), CellLabelCounts.of(bases)
    table_of = np.concatenate([np.full(view.n_labels, view.by) for view in views])
    n_cells = np.arange(math.prod(bases.shape) * len(views) + 1)
    weighted = np.asarray(bases.weights)[:, None] * n_cells
    labels = [level_tables([LABEL_PRIOR], x)[0] for x in weighted]
    # Each view labels every cell, so the sum of all counts gives each one's total.
    totals = sum(
        level_tables([LABEL_PRIOR * view.n_labels], weighted[view.by] / len(views))[-1]
        for view in views
    )
    flags = np.vstack([np.array(x, float)[:, : len(table_of)] for x in counts.flags])
    marginal = Marginal.of_tables(np.vstack([*labels, totals]), len(table_of))
    return Observed(flags, bases.shape, marginal, table_of, 0.0)
