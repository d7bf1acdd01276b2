"""Short Gibbs chains from where the restarts of BCC or RBC ended, for intervals and imputations."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from coclust_ppl._results.fit import Fit
from coclust_ppl._results.intervals import Shifted
from coclust_ppl._run.target import Target
from coclust_ppl._zoo.bcc_methods import MOST_LISTED, SMALL_WORK, BlockedGibbs, GridPrior
from coclust_ppl.inference.bcc.biases import chain_with_biases
from coclust_ppl.inference.bcc.posterior import Mixture
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.common.starts import GivenStart
from coclust_ppl.inference.core.driver import short_run
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.numerics import in_double, side_by_side, stack
from coclust_ppl.inference.structures.base import Values, subset

# For all chains together: entries times sweeps, or with leapfrog steps their work times sweeps.
SHORT_WORK, LEAPFROG_WORK = 5e7, 1e9
WARMUP = 64


@dataclass(frozen=True)
class ShortChains:
    """They give up to ``most`` draws together."""

    prior: GridPrior
    target: Target
    mixture: Mixture
    seed: int
    most: int

    @staticmethod
    def after(fit: Fit, most: int) -> "ShortChains | None":
        """Unless the data are too large to list."""
        data, mixture = fit._data, fit._posterior
        if data.matrix is None or not isinstance(mixture, Mixture) or data.n_observed > MOST_LISTED:
            return None
        return ShortChains(fit.model._prior, fit._target, mixture, fit._history.seed, most)

    @in_double
    def from_best(self) -> Draws:
        """Numbered as the best restart is."""
        best, target = self.mixture.reference[0], self.target
        values = self._run(short_run, [best], SMALL_WORK)
        values = {name: np.concatenate([values[name][:1], values[name]]) for name in target.kept}
        values["row_weights"][0], values["col_weights"][0] = self._weights(best)
        values = target.structure.align(values, 0, np.zeros(1, int))
        return target.draws(subset(values, slice(1, None)))

    def from_each(self) -> Draws:
        """Their clusters are not aligned."""
        return self._draws(self._of_all(short_run))

    def with_biases(self) -> Shifted:
        """The same for RBC, with its biases drawn too."""

        def chain(*run: Any) -> list[Sites]:
            return chain_with_biases(*run, held=self.target.effects)

        values = self._of_all(chain)
        return Shifted(self._draws(values), (values["row_shift"], values["col_shift"]))

    def _of_all(self, chain: Any) -> Values:
        # Only leapfrog steps fill the clusters that an ascent left empty, so they get more time.
        return self._run(chain, [*range(len(self.mixture.weights[0]))], 4 * SMALL_WORK)

    @in_double
    def _run(self, chain: Any, restarts: list[int], most_leapfrog_work: float) -> Values:
        method, target = BlockedGibbs().under(self.prior), self.target
        leapfrog_steps, warmup = method.usual_leapfrog_steps(target, most_leapfrog_work), WARMUP
        n = min(self.most, max(2e7 / target.size, 100), SHORT_WORK / target.dataset.n_observed)
        if leapfrog_steps:
            n, warmup = min(n, LEAPFROG_WORK / method.leapfrog_work(target)), WARMUP // 2
        n = max(n, 2 * WARMUP) // len(restarts)
        kernel: Any = replace(method, warmup=warmup, leapfrog_steps=leapfrog_steps).kernel(target)
        data = kernel.prepare(method.entries(target), target.dataset.family)

        def of_restart(restart: int) -> list[Sites]:
            own = replace(kernel, start=GivenStart(self._weights(restart)), hold=(0, 0))
            key = jax.random.fold_in(jax.random.key(self.seed), restart)
            return chain(own, key, own.init(key, data), data, warmup, max(int(n), 1))

        return stack([draw for draws in side_by_side(of_restart, restarts) for draw in draws])

    def _weights(self, restart: int) -> list[np.ndarray]:
        return [x[restart, :-1] for x in self.mixture.weights]

    def _draws(self, values: Values) -> Draws:
        return self.target.draws({name: values[name] for name in self.target.kept})
