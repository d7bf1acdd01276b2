"""The draws behind a fit's intervals, checks and exports, whichever method made it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coclust_ppl._run.samples import Samples
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.dpcc.optima import Optima
from coclust_ppl.inference.structures.consensus import thinned

if TYPE_CHECKING:
    from coclust_ppl._results.fit import Fit

MOST_DRAWS = 1000


def short_chain(fit: "Fit") -> Draws | None:
    """After an optimiser that the user did not name, since an approximation is too narrow."""
    if fit._samples is None and (fit.method == "greedy" or fit._history.chosen):
        return fit.model._calibrated(fit, MOST_DRAWS)
    return None


def whole(fit: "Fit") -> Draws:
    """Draws that stand for the whole posterior: from all restarts alike, as the predictions are."""
    if fit.method == "greedy" and (draws := fit.model._sampled_after(fit)) is not None:
        return draws
    if fit._short_chain is not None:
        return fit._short_chain
    if isinstance(fit._posterior, Draws):
        return fit._posterior
    mixture: Any = fit._posterior
    parts = np.arange(len(mixture.to_arrays()[0]["block_stats"]))
    return approximation(replace(fit, _posterior=replace(mixture, reference=parts)), MOST_DRAWS)


def about_shown(fit: "Fit", most: int) -> Draws:
    """Up to ``most`` draws, for intervals about the blocks that are shown."""
    if fit._cut is not None:
        return fit.model._chain(fit, fit._shown.pair, min(most, MOST_DRAWS))
    if (chain := fit._short_chain) is None:
        return approximation(fit, most)
    return chain.only(thinned(len(chain), most=most))


def approximation(fit: "Fit", most: int) -> Draws:
    """Up to ``most`` draws that are numbered like the posterior's clustering."""
    if isinstance(posterior := fit._posterior, Draws):
        return posterior.only(posterior.reference[:most])
    if isinstance(posterior, Optima):
        return fit.model._chain(fit, fit._levels.finest, most)
    target = fit._target
    values = posterior.sample(min(max(int(2e7 / target.size), 100), most), fit._history.seed)
    return target.draws({name: values[name] for name in target.kept})


def as_samples(fit: "Fit", most: int = MOST_DRAWS) -> Samples:
    """A sampler's own draws, or up to ``most`` about an optimiser's answer."""
    return fit._samples or Samples.of(fit._data, about_shown(fit, most), 1, {})


def renumbered(fit: "Fit", samples: Samples) -> Samples:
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
