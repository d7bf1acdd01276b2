"""The method ``"greedy"``, and the starts that other methods take from its search."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.methods import Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.target import Target
from coclust_ppl._util import memory_limit
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.search.cells import Statistics
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.grid import GridObjective
from coclust_ppl.inference.search.moves import merged
from coclust_ppl.inference.search.objective import LOOSEST, Greedy, Pair
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.models.errors import check_positive

MOST_STEPS, STEPS_OF_A_START = 200, 3
# The default tolerance reaches its loosest at this many stored cells.
MANY_CELLS = 50_000


@dataclass(frozen=True)
class Searching(Method):
    """Starts of a greedy search. The one with the highest log joint gives the clustering.

    Parameters
    ----------
    tolerance : float, optional
        A start stops once a step gains less than this share of what its clusters gain over none.
        By default 0.01 on large data, and less on small.
    """

    tolerance: Any = None

    def resolved(self, target: Target, request: Request) -> Self:
        usual = LOOSEST * min(target.dataset.n_stored / MANY_CELLS, 1)
        given = usual if self.tolerance is None else self.tolerance
        return replace(self, tolerance=check_positive("tolerance", given))

    def run(self, target: Target, runner: Runner) -> Outcome:
        kernel, plan = Greedy(self.tolerance), Plan(MOST_STEPS, window=2)
        chains, history = runner.run(
            kernel, kernel.prepare(target.objective, None), plan, self.used()
        )
        found = [(np.asarray(x.state[0]), np.asarray(x.state[1])) for x in chains]
        return self.posterior(target, found, best_of(history.final)), history, None

    def posterior(self, target: Target, found: list[Pair], best: int) -> Posterior:
        """What predicts."""
        return Optima.of(target.objective, target.effects, found, best)


def statistics_of(dataset: Dataset, effects: EffectEstimates) -> Statistics:
    return Statistics(dataset.stored, InNumpy(dataset.family), effects.means)


def within_memory(prior: AxisPrior, dataset: Dataset) -> AxisPrior:
    """The search holds a few copies of each item's statistics in each cluster."""
    most = max(int(memory_limit() / (128 * dataset.family.n_statistics * max(dataset.shape))), 2)
    return prior if prior.added else replace(prior, most=min(prior.most, most))


def grid_search(
    priors: tuple[AxisPrior, AxisPrior], dataset: Dataset, effects: EffectEstimates
) -> GridObjective:
    """For a declaration, once the priors are given."""
    rows, cols = (within_memory(prior, dataset) for prior in priors)
    return GridObjective(statistics_of(dataset, effects), (rows, cols))


def first_labels(target: Target, request: Request) -> list[Pair]:
    """For each chain: the request's own, with no more clusters than fit; or else a search's."""
    objective, found = target.objective, []
    for chain in range(request.chains):
        if request.starts:
            labels = request.starts[chain % len(request.starts)]
            for axis in objective.axes:
                if labels[axis].max() >= (view := objective.view(axis, labels)).prior.most:
                    labels = objective.relabelled(labels, axis, merged(view, labels[axis]))
        else:
            rng = np.random.default_rng([request.seed, chain])
            labels = Greedy(LOOSEST).search(rng, objective, STEPS_OF_A_START)[:2]
        found.append(labels)
    return found
