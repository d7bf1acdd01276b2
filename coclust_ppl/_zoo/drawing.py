"""How a model draws from its posterior after an optimiser, for intervals and imputations."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from coclust_ppl import models
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._results.fit import Fit
from coclust_ppl._results.intervals import Shifted, errors_of_units
from coclust_ppl._run.target import Declaration, grid_declaration
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.search.chain import short_chain
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.view import shared_labels
from coclust_ppl.inference.structures.grids import Grid

# The sampler after an optimiser: its work times its steps, and the range of those steps.
BRIEF_WORK, FEWEST_STEPS, MOST_STEPS = 2e7, 16, 64


class Drawing:
    """The part of ``Model`` that ``_results.uncertainty`` calls. These defaults suit a grid."""

    def _declared_for(self, shape: tuple[int, int]) -> Declaration:
        """That of draws about hard labels, with room for these numbers of clusters."""
        settings = ("n_row_clusters", shape[0]), ("n_col_clusters", shape[1])
        return grid_declaration(Program(models.lbm, settings, paddable=True), Grid)

    def _chain(self, fit: Fit, labels: Pair, most: int) -> Draws:
        """Up to ``most`` draws from a short chain that begins at these labels."""
        data, seed = fit._target.dataset, fit._history.seed
        shape = int(labels[0].max()) + 1, int(shared_labels(labels[1], data.schema.types).max()) + 1
        target = fit._target.declaring(self._declared_for(shape))
        n = min(max(int(2e7 / target.size), 100), most)
        values = short_chain(fit._target.objective, labels, target.structure.n_clusters, n, seed)
        shared = {name: np.full(n, x) for name, x in data.family.shared().items()}
        return target.draws({name: (values | shared)[name] for name in target.kept})

    def _calibrated(self, fit: Fit, most: int) -> Draws | None:
        """Better draws than an optimiser's own approximation, where the user named no method."""
        return self._chain(fit, fit._levels.finest, most) if fit._levels.exist else None

    def _sampled_after(self, fit: Fit, most: int) -> Draws | None:
        """The sampler's draws from all of an optimiser's restarts, if they are cheap enough.

        A chain that holds the numbers of clusters is too sure wherever those are in doubt.
        """
        if not fit._levels.exist or fit._data.matrix is None:
            return None
        trials = sum(fit._data.shape) * math.prod(int(z.max()) + 1 for z in fit._levels.finest[:2])
        for work, options in self._samplers(fit._data, trials):
            if (steps := int(min(BRIEF_WORK / work, MOST_STEPS))) >= FEWEST_STEPS:
                runner = fit._onward(fit._history.seed, 4, steps, options | {"warmup": steps // 2})
                with runner.clock.running():
                    draws: Any = fit.model._run(fit._data, runner)[0]
                return draws
        return None

    def _samplers(self, dataset: Dataset, trials: int) -> list[tuple[float, dict[str, Any]]]:
        """The work of a step and the options of each, best first.

        ``trials`` is the number of rows and columns times the number of blocks.
        """
        return [(dataset.n_stored + trials, {})]

    def _with_effects_drawn(self, fit: Fit, most: int) -> Shifted | None:
        """A short chain that draws the effects which a fit holds, where there is a sampler."""
        return None

    def _errors_of_units(self, fit: Fit) -> Float[np.ndarray, " cols+1"] | None:
        """Those of the columns' z-scores, unless each column has a mean of its own to mend them."""
        return errors_of_units(fit._data)

    def _for_imputing(self, fit: Fit) -> tuple[Fit | None, Draws]:
        """The draws behind multiple imputations, and their fit if that is another."""
        return None, fit._draws
