"""The draws behind a fit's intervals, checks and exports, whichever method made it."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._results.intervals import Shifted
from coclust_ppl._run.history import History
from coclust_ppl._run.levels import Levels, Shown
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import Target
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.structures.base import Clustering
from coclust_ppl.inference.structures.consensus import thinned

MOST_DRAWS = 1000


class Fitted(Protocol):
    """What these functions read of a :class:`Fit`."""

    @property
    def model(self) -> Any: ...
    @property
    def _data(self) -> Dataset: ...
    @property
    def _posterior(self) -> Posterior: ...
    @property
    def _history(self) -> History: ...
    @property
    def _samples(self) -> Samples | None: ...
    @property
    def _cut(self) -> Clustering | None: ...
    @property
    def _shown(self) -> Shown: ...
    @property
    def _levels(self) -> Levels: ...
    @property
    def _target(self) -> Target: ...
    @property
    def _short_chain(self) -> Draws | None: ...
    @property
    def _draws(self) -> Draws: ...


def is_approximate(fit: Fitted) -> bool:
    """Whether it is by an optimiser that the user did not name, whose own spread is too narrow."""
    return fit._samples is None and (fit._history.method == "greedy" or fit._history.chosen)


def short_chain(fit: Fitted) -> Draws | None:
    """From the answer of such an optimiser."""
    return fit.model._calibrated(fit, MOST_DRAWS) if is_approximate(fit) else None


def of_means(fit: Fitted) -> Shifted:
    """The draws behind intervals for the cells' means."""
    joint = fit.model._with_effects_drawn(fit, MOST_DRAWS) if is_approximate(fit) else None
    return joint or Shifted(fit._draws)


def whole(fit: Fitted) -> Draws:
    """Draws that stand for the whole posterior: from all restarts alike, as the predictions are."""
    if fit._history.method == "greedy" and (draws := fit.model._sampled_after(fit)) is not None:
        return draws
    if fit._short_chain is not None:
        return fit._short_chain
    if isinstance(fit._posterior, Draws):
        return fit._posterior
    mixture: Any = fit._posterior
    parts = np.arange(len(mixture.to_arrays()[0]["block_stats"]))
    return approximation(fit, MOST_DRAWS, replace(mixture, reference=parts))


def about_shown(fit: Fitted, most: int) -> Draws:
    """Up to ``most`` draws, for intervals about the blocks that are shown."""
    if fit._cut is not None:
        return fit.model._chain(fit, fit._shown.pair, min(most, MOST_DRAWS))
    if (chain := fit._short_chain) is None:
        return approximation(fit, most)
    return chain.only(thinned(len(chain), most=most))


def approximation(fit: Fitted, most: int, posterior: Posterior | None = None) -> Draws:
    """Up to ``most`` draws that are numbered like the posterior's clustering."""
    posterior = fit._posterior if posterior is None else posterior
    if isinstance(posterior, Draws):
        return posterior.only(posterior.reference[:most])
    if isinstance(posterior, Optima):
        return fit.model._chain(fit, fit._levels.finest, most)
    target = fit._target
    values = posterior.sample(min(max(int(2e7 / target.size), 100), most), fit._history.seed)
    return target.draws({name: values[name] for name in target.kept})


def as_samples(fit: Fitted, most: int = MOST_DRAWS) -> Samples:
    """A sampler's own draws, or up to ``most`` about an optimiser's answer."""
    return fit._samples or Samples.of(fit._data, about_shown(fit, most), 1, {})


def renumbered(fit: Fitted, samples: Samples) -> Samples:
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
