"""What the collapsed sampler's sweeps cost: so when it is the default, and how long it runs."""

import math
from dataclasses import replace

import numpy as np

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.sampling import doubling
from coclust_ppl.families import Family
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.models.errors import InputError

# It is the default up to this many cells.
MOST_COLLAPSED = 50_000
# Cells times sweeps that a chain may take. A sweep also costs as much as this many cells.
MOST_CELL_SWEEPS, OVERHEAD = 7e8, 3000
PLAIN_COST = 2.5
# Trying a row or column in each block costs about as much as this many cells, observed or not.
ITEM_CELLS = 20
# And trying it in one block, as many as this.
TRIAL_CELLS = 4
WARMUP = 32


def suits_collapsed(data: Dataset) -> bool:
    """Whether the collapsed sampler is the default."""
    return _plain_cells(data) <= MOST_COLLAPSED and not uninterpreted(data.family)


def collapsed_work(data: Dataset, trials: int) -> float:
    """That of a sweep in plain cells, if it tries a row or column in a block so many times."""
    if uninterpreted(data.family):
        return math.inf
    return (_cells(data) + TRIAL_CELLS * trials) * max(_cost(data) / PLAIN_COST, 1)


def sweeps_for(n_cells: float) -> int:
    """In a step: enough to outweigh the cost of keeping and checking a draw."""
    return int(np.clip(80_000 // n_cells, 1, 12))


def sweeps_on(data: Dataset) -> int:
    """The same, for a matrix's entries."""
    return sweeps_for(_plain_cells(data))


def collapsed_plan(plan: Plan, data: Dataset, crowding: float = 1) -> Plan:
    """With the steps that a chain can afford. Many clusters make each ``crowding`` times dearer."""
    sweeps = sweeps_on(data)
    affordable = MOST_CELL_SWEEPS / ((_cells(data) + OVERHEAD) * sweeps * crowding * _cost(data))
    # Half the usual draws may be enough when each is many sweeps from the last.
    first_check = plan.first_check // (2 if sweeps >= 4 else 1)
    return replace(plan, steps=doubling(affordable, plan.steps), first_check=first_check)


def uninterpreted(family: Family) -> str | None:
    """An operation in the family's log marginal that the collapsed samplers cannot evaluate."""
    # Ours need no look, which would compile before a fit is checked.
    if family._is_ours:
        return None
    from coclust_ppl.inference.common.marginals import unknown_operation

    return unknown_operation(family)


def require_interpreted(family: Family, instead: str) -> None:
    """Refuse a family that the collapsed sampler cannot evaluate."""
    if operation := uninterpreted(family):
        raise InputError(
            f"The collapsed sampler cannot evaluate {operation!r} in "
            f"{type(family).__name__}.log_marginal. Use {instead}."
        )


def _cells(data: Dataset) -> int:
    """Those observed, or in a nearly empty matrix those that its rows or columns are worth."""
    short, long = sorted(data.shape)
    return max(data.n_observed, long * min(short, ITEM_CELLS))


def _cost(data: Dataset) -> float:
    """About that of a cell's marginal likelihood, against a look-up in a table."""
    costs = [5 * x.n_statistics if x._by_quadrature else PLAIN_COST for x in data.family._parts]
    if data.schema.types is None:
        return 1.0 if data.family.n_levels else costs[0]
    # Each type has few columns, so few of them share a block.
    return 3 * np.array(costs)[data.schema.types].mean()


def _plain_cells(data: Dataset) -> int:
    """The number of plain cells that take as long to sweep."""
    return int(_cells(data) * max(_cost(data) / PLAIN_COST, 1))
