"""What a fit holds, and what follows from that by position. ``Fit`` adds the user's names."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.lookup import is_graph
from coclust_ppl._results.check import Misfit, gross_misfit
from coclust_ppl._results.predictions import Predictor
from coclust_ppl._run.diagnostics import (
    AGREEMENT,
    agreements,
    describe_restarts,
    shortfall,
)
from coclust_ppl._run.history import History
from coclust_ppl._run.levels import Levels, Shown, kept_together
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import Target
from coclust_ppl._util import ConvergenceWarning, LikelihoodWarning
from coclust_ppl.families import Family
from coclust_ppl.inference.common.posterior import Draws, Posterior, stability_of
from coclust_ppl.inference.common.symmetry import Evaluated
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.inference.structures.base import Clustering, same_cluster


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """With a ``_cut``, that level of the tree is shown in place of the posterior's own."""

    model: Any
    _data: Dataset
    _posterior: Posterior
    _history: History
    _samples: Samples | None = None
    _cut: Clustering | None = None

    @property
    def _family(self) -> Family:
        learnt = self._posterior.clustering.hyperparams
        return self._data.family._with(
            **{name: float(learnt[name]) for name in self._data.family.shared()}
        )

    @functools.cached_property
    def _shown(self) -> Shown:
        return Shown.of(self._posterior, self._cut, self._history.drops_empty)

    @functools.cached_property
    def _levels(self) -> Levels:
        return Levels(
            self._target, self._posterior, repr(self.model), self._history.method == "greedy"
        )

    @functools.cached_property
    def _trees(self) -> list[Any]:
        """For each axis, ``Levels.above`` the clusters that are shown, or None."""
        return [self._levels.above(self._shown, axis) for axis in (0, 1)]

    @functools.cached_property
    def _target(self) -> Target:
        declared, posterior = self.model._declaration, self._posterior
        if isinstance(posterior, Draws):
            declared = declared._replace(program=posterior.program)
        data = (
            self._data.with_schema(family=self._family)
            if self._data.family.shared()
            else self._data
        )
        return Target(declared, data, posterior.effects)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(
            self._data.schema,
            self._posterior,
            None
            if isinstance(self._posterior, Draws) and self.model._declaration.users
            else self._data.bounds,
        )

    def _require_numbers(self, wanted: str) -> None:
        self._predictor.require_numbers(wanted)

    def _order(self, axis: int) -> Int[np.ndarray, " size"]:
        order = self._shown.structure.order(self._shown.clustering, axis)
        if (tree := self._trees[axis]) is None:
            return order
        return order[
            np.argsort(np.argsort(tree[1])[self._shown.labels(axis)[order]], kind="stable")
        ]

    @property
    def _is_resampled(self) -> bool:
        """Whether stability comes from resampling the data."""
        return self._history.method == "greedy" or self._cut is not None

    def _stability(self, axis: int) -> Float[np.ndarray, " size"]:
        if not self._is_resampled:
            return stability_of(self._posterior, axis)
        z = self._shown.labels(axis)
        return kept_together(self._levels.trees[axis].resampled(z.max() + 1), z)

    def _coassignment(self, axis: int, at: Any) -> Float[np.ndarray, "size size"]:
        if self._cut is None:
            return self._posterior.coassignment(axis, at)
        return same_cluster(self._cut.memberships[axis][None, at])

    def _agreements(self) -> Float[np.ndarray, "chains 2"]:
        """Of an optimiser's restarts with the best."""
        final = self._history.final
        if self._history.method != "greedy":
            return agreements(self._posterior, len(final), best_of(final))
        from sklearn.metrics import adjusted_rand_score

        shown = self._shown.pair
        return np.array(
            [[*map(adjusted_rand_score, shown, x)] for x in self._levels.of_starts(shown)]
        )

    def _onward(self, seed: int, chains: int, steps: int | None, options: dict[str, Any]) -> Runner:
        """For the sampler, from where the search's starts ended."""
        starts, reason = tuple(self._levels.of_starts(self._levels.finest)), self._history.reason
        request = Request("gibbs", seed, chains, steps, options, starts=starts, reason=reason)
        return Runner(request, self._data.local("sample"))

    def _log_joint(self) -> Float[np.ndarray, " some"] | None:
        """For a user's model, that of a few draws, by which ``load`` knows the function again."""
        target, draws = self._target, self._posterior
        if not (target.declaration.users and isinstance(draws, Draws)):
            return None
        some = draws.only(np.linspace(0, len(draws) - 1, 4).astype(int))
        model = Evaluated(draws.program, target.entries(), draws.family)
        return np.sum([*model.terms(some.raw or some.values).values()], 0)

    def _concerns(self) -> list[tuple[str, type[Warning]]]:
        text = self._unconverged
        return [*([(text, ConvergenceWarning)] if text else []), *self._faults]

    @functools.cached_property
    def _faults(self) -> list[tuple[str, type[Warning]]]:
        """What is wrong with the answer, apart from convergence."""
        misfit = [(self._misfit[1], LikelihoodWarning)] if self._misfit else []
        return [*misfit, *self.model._concerns(self)]

    @functools.cached_property
    def _misfit(self) -> Misfit | None:
        elbo = self._history.final.max() if self._history.method == "cavi" else np.inf
        return gross_misfit(self._data, self._posterior, self.model, elbo)

    @functools.cached_property
    def _is_graph(self) -> bool:
        return is_graph(self._data)

    @functools.cached_property
    def _unconverged(self) -> str | None:
        text, history = self._history.concern(), self._history
        if text is None or self._samples is None or history.interrupted:
            return text
        return shortfall(self._samples, self._posterior, history)

    def _disagreement(self) -> list[tuple[str, str]]:
        """For the summary: whether an optimiser's restarts found different clusters."""
        if self._history.sampler or self._history.method == "greedy":
            return []
        agreement = self._agreements()
        text = f"{describe_restarts(agreement)}. See fit.diagnose()."
        return [("restarts", text)] if agreement.min() < AGREEMENT else []

    def _trace(self) -> pd.DataFrame:
        objective, first = self._history.objective, 1 - self._history.warmup
        steps = pd.RangeIndex(first, first + len(objective), name="step")
        return pd.DataFrame(objective, steps, copy=True).rename_axis(columns="chain")
