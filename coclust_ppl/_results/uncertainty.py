"""The draws behind a fit's intervals, checks and exports, whichever method made it."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from coclust_ppl._results.fitted import Fitted
from coclust_ppl._results.intervals import Shifted
from coclust_ppl._run.samples import Samples
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.structures.consensus import thinned

MOST_DRAWS = 1000
# The cached properties that no cut changes.
UNCUT = "_target", "_levels", "_short_chain", "_draws", "_of_means", "_imputer"


class Uncertain(Fitted):
    """With the draws, which are made when they are first needed."""

    @property
    def _is_approximate(self) -> bool:
        """Whether it is by an optimiser that the user did not name, whose spread is too narrow."""
        return self._samples is None and (self._history.method == "greedy" or self._history.chosen)

    @functools.cached_property
    def _short_chain(self) -> Draws | None:
        return self.model._calibrated(self, MOST_DRAWS) if self._is_approximate else None

    @functools.cached_property
    def _draws(self) -> Draws:
        return whole(self)

    @functools.cached_property
    def _of_means(self) -> Shifted:
        joint = self.model._with_effects_drawn(self, MOST_DRAWS) if self._is_approximate else None
        return joint or Shifted(self._draws, units=self.model._errors_of_units(self))

    @functools.cached_property
    def _imputer(self) -> tuple[Fitted | None, Draws]:
        return self.model._for_imputing(self)

    def _sampled(self, most: int) -> Samples:
        return as_samples(self, most)


def whole(fit: Uncertain) -> Draws:
    """Draws that stand for the whole posterior: from all restarts alike, as the predictions are."""
    if fit._is_approximate and (draws := fit.model._sampled_after(fit, MOST_DRAWS)) is not None:
        return draws
    if fit._short_chain is not None:
        return fit._short_chain
    if isinstance(fit._posterior, Draws):
        return fit._posterior
    mixture: Any = fit._posterior
    parts = np.arange(len(mixture.to_arrays()[0]["block_stats"]))
    return approximation(fit, MOST_DRAWS, replace(mixture, reference=parts))


def about_shown(fit: Uncertain, most: int) -> Draws:
    """Up to ``most`` draws, for intervals about the blocks that are shown."""
    if fit._cut is not None:
        return fit.model._chain(fit, fit._shown.pair, min(most, MOST_DRAWS))
    if (chain := fit._short_chain) is None:
        return approximation(fit, most)
    return chain.only(thinned(len(chain), most=most))


def approximation(fit: Uncertain, most: int, posterior: Posterior | None = None) -> Draws:
    """Up to ``most`` draws that are numbered like the posterior's clustering."""
    posterior = fit._posterior if posterior is None else posterior
    if isinstance(posterior, Draws):
        return posterior.only(posterior.reference[:most])
    if isinstance(posterior, Optima):
        return fit.model._chain(fit, fit._levels.finest, most)
    target = fit._target
    values = posterior.sample(min(max(int(2e7 / target.size), 100), most), fit._history.seed)
    return target.draws({name: values[name] for name in target.kept})


def as_samples(fit: Uncertain, most: int = MOST_DRAWS) -> Samples:
    """A sampler's own draws, or up to ``most`` about an optimiser's answer."""
    return fit._samples or Samples.of(fit._data, about_shown(fit, most), 1, {})


def renumbered(fit: Uncertain, samples: Samples) -> Samples:
    """With the clusters that are shown first, so that they keep their numbers."""
    draws, kept, structure = samples.draws, fit._shown.kept, samples.draws.structure
    if kept is None or fit._data.schema.types is not None or fit.model._declaration.users:
        return samples
    sizes = structure.n_clusters if structure.fixed_size else None
    if sizes is None or sizes != fit._posterior.structure.n_clusters:
        return samples
    each = [np.append(at, np.setdiff1d(range(n), at)) for at, n in zip(kept, sizes, strict=True)]
    orders = {dim: np.tile(x, (len(draws), 1)) for dim, x in zip(structure.axes, each, strict=True)}
    return replace(samples, draws=replace(draws, values=structure.renumber(draws.values, orders)))
