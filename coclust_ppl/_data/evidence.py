"""The marginal likelihood of a sample under each family, from a short search.

All are of the same events: that each value lies in its own bin. So a density is multiplied by the
bin's width in its own units, and whatever was estimated beforehand is charged for.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from coclust_ppl._data.columns import ByCol, Coding, Moments
from coclust_ppl._data.sample import Sample
from coclust_ppl.families import (
    Bernoulli,
    ByColumn,
    Categorical,
    Family,
    Gaussian,
    NegativeBinomial,
    Poisson,
    Profile,
)
from coclust_ppl.inference.common.effects import estimate_effects
from coclust_ppl.inference.search.cells import Cells, Statistics
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.grid import GridObjective
from coclust_ppl.inference.search.learning import (
    cost_of_factors,
    dispersion_of,
    with_learnt_noise,
    with_learnt_shape,
    with_learnt_spread,
)
from coclust_ppl.inference.search.objective import Pair
from coclust_ppl.inference.search.prior import AxisPrior

# A trial has at most this many clusters on an axis.
TRIAL_CLUSTERS = 12


class Choice(NamedTuple):
    """A bound family, how the columns' values become its own, and why, if it was chosen.

    ``open`` has, for each of its parts that leaves something to the data, the setting: a Gaussian,
    a Poisson, a negative binomial, or ``"count"`` for either of the last two. ``trial`` is the
    objective and the labels that gave the ``evidence``.
    """

    family: Family
    coding: Coding | None = None
    open: tuple[Any, ...] = ()
    reason: str = ""
    evidence: float = math.nan
    trial: tuple[Any, Pair] | None = None


def grid_of(sizes: tuple[int, int] | None) -> Callable[[Statistics], Any]:
    """The objective for trials, given a model's numbers of clusters."""
    rows, cols = (AxisPrior(min(n, TRIAL_CLUSTERS)) for n in sizes or (TRIAL_CLUSTERS,) * 2)
    return lambda statistics: GridObjective(statistics, (rows, cols), TRIAL_CLUSTERS)


@dataclass(frozen=True, eq=False)
class Trials:
    """``profile`` and ``moments`` are of all the data. ``share`` counts an undirected link once."""

    sample: Sample
    profile: Profile
    moments: Callable[[], Moments] | None
    objective: Callable[[Statistics], Any]
    share: float = 1.0

    def ranked(
        self, choices: list[Choice], rough: bool = False, narrow: bool = False
    ) -> list[Choice]:
        """With what they left open learnt, and their evidence; the best first.

        Z-scores distort blocks that a ``rough`` trial cannot see. They must then win by the root of
        the number of cells, the order of the error in comparing two wrong models. If ``narrow``,
        the prior on the blocks' probabilities or rates is made no wider than they are.
        """
        found, starts = [], {}  # type: ignore[var-annotated]
        for choice in choices:
            # Families of the same values, with the same factors, find much the same blocks.
            key = id(choice.coding), choice.family.effects
            choice = self._tried(choice, starts.get(key))
            starts[key] = choice.trial
            if narrow and isinstance(choice.family, Bernoulli | Categorical | Poisson):
                choice = _narrowed(choice)
            doubt = math.sqrt(self.sample.cells.n_observed) * (rough and choice.coding is not None)
            found.append(choice._replace(evidence=choice.evidence - doubt))
        return sorted(found, key=lambda x: -x.evidence)

    @functools.cached_property
    def bins(self) -> ByCol:
        """The width of each column's: 1 for whole numbers, and otherwise its values' least gap."""
        cells, levels = self.sample.cells, self.profile.levels
        if self.profile.whole:
            return np.ones(cells.shape[1])
        if levels is not None and len(levels) ** 2 <= self.profile.n_values:
            return np.full(cells.shape[1], np.diff(levels).min(initial=np.abs(levels).max()))
        order = np.lexsort((cells.values, cells.cols))
        cols, values, bins = cells.cols[order], cells.values[order], np.full(cells.shape[1], np.inf)
        apart = (np.diff(cols) == 0) & (np.diff(values) > 0)
        np.minimum.at(bins, cols[1:][apart], np.diff(values)[apart])
        bins[np.isinf(bins)] = bins.min(initial=math.sqrt(self.profile.variance) or 1)
        return np.where(np.bincount(cols, values % 1 > 0, len(bins)), bins, 1)

    def _tried(self, choice: Choice, before: tuple[Any, Pair] | None) -> Choice:
        rng, cells = np.random.default_rng(0), self._encoded(choice)
        if before is None and type(choice.family) is NegativeBinomial and any(choice.open):
            # Under a first guess at the dispersion, the search would take real blocks for noise.
            plain = Poisson(degree_corrected=choice.family.degree_corrected).bind(self.profile)
            before = self._tried(Choice(plain), None).trial
        if before is None:
            objective = self.objective(self._statistics(cells, choice))
            labels = objective.start(rng)
        else:
            objective, labels = before
        for turn in range(2 if any(choice.open) and before is None else 1):
            choice, objective = self._learnt(choice, cells, objective, labels)
            if not turn and any(choice.open) and getattr(choice.family, "alpha", 1) < 1:
                # The first prior merged small blocks, and no split on one axis would part them.
                labels = objective.start(rng)
            labels = objective.step(rng, labels, 1.0)
        if any(choice.open):
            choice, objective = self._learnt(choice, cells, objective, labels)
        evidence = objective.log_joint(labels) + self.share * self._binned(
            choice, objective, labels
        )
        if choice.family.effects == "scale":
            evidence -= self.share * cost_of_factors(objective.statistics, (0, 1))
        learnt = sum(
            bool(x._dispersion and y)
            for x, y in zip(choice.family._parts, choice.open, strict=False)
        )
        evidence -= learnt * math.log(cells.n_observed) / 2
        if choice.coding is not None:
            standardised = np.array(
                [bool(getattr(x, "standardize", 0)) for x in choice.family._parts]
            )
            evidence -= self.cost_of_units(standardised[choice.coding.types[self.sample.at[1]]])
        return choice._replace(evidence=evidence, trial=(objective, labels))

    def _encoded(self, choice: Choice) -> Cells:
        cells, family = self.sample.cells, choice.family
        x = cells.values
        x = choice.coding.encode(x, self.sample.at[1][cells.cols]) if choice.coding else x
        zero = None if cells.zero is None else float(family.encode(np.zeros(1))[0])
        return replace(cells, values=np.where(np.isnan(x), np.nan, family.encode(x)), zero=zero)

    def _statistics(self, cells: Cells, choice: Choice) -> Statistics:
        family, types = choice.family, choice.coding and choice.coding.types[self.sample.at[1]]
        # A Poisson's factors will do for a trial.
        simple = Poisson(1.0, 1.0, degree_corrected=True) if family.effects == "scale" else family
        effects = estimate_effects(cells, simple, cells.shape, self.share < 1)
        return Statistics(
            cells, InNumpy(family), effects.typed(types if family.effects == "type" else None).means
        )

    def _learnt(
        self, choice: Choice, cells: Cells, objective: Any, labels: Pair
    ) -> tuple[Choice, Any]:
        """And the objective under it."""
        family, objective = choice.family, _under(objective, cells, choice.family)
        if not any(choice.open):
            return choice, objective
        stats, parts = objective.block_stats(labels), list(family._parts)
        each = [x for _, x in family._split(stats)] if isinstance(family, ByColumn) else [stats]
        types = np.asarray(objective.statistics.effects.col) * (family.effects == "type")
        for t, (setting, part) in enumerate(zip(choice.open, family._parts, strict=True)):
            if isinstance(part, Gaussian) and setting:
                parts[t] = with_learnt_noise(setting, part, each[t])
            elif isinstance(part, Poisson) and isinstance(setting, Poisson):
                parts[t] = with_learnt_shape(part, each[t])
            elif setting:
                rates = np.asarray(part.mean(each[t], 1.0))
                dispersion, gain, octaves = dispersion_of(
                    objective.statistics, labels, rates, types == t
                )
                if setting != "count":
                    octaves = (setting.octaves or octaves) if part.effects else (0, 0)
                    parts[t] = part._with(
                        dispersion=setting.dispersion or dispersion, octaves=octaves
                    )
                elif isinstance(part, Poisson) and gain > math.log(len(cells.values) + 1):
                    parts[t] = NegativeBinomial(
                        dispersion, prior_mean=1 / part.beta, octaves=(0, 0)
                    )
        family = family._with(_parts=tuple(parts)) if isinstance(family, ByColumn) else parts[0]
        return choice._replace(family=family), _under(objective, cells, family)

    def _binned(self, choice: Choice, objective: Any, labels: Pair) -> float:
        """What turns the objective's log density into the log probability of the bins."""
        family, own = choice.family, objective.statistics
        if (
            family._kind == "count"
            and self.profile.levels is not None
            and self.profile.highest == 1
        ):
            # A link is seen where the count is one or more.
            at = own.cells.values == 1
            rows, cols = own.cells.rows[at], own.cells.cols[at]
            stats = objective.block_stats(labels)[labels[0][rows], labels[1][cols]]
            rates = family.mean(stats, own.effects.row[rows] * own.effects.col[cols])
            return float(np.log(np.expm1(rates) / rates).sum())
        bins = self.bins / (choice.coding.scales[self.sample.at[1]] if choice.coding else 1)
        spans, found = getattr(family, "_slices", [slice(0, None)]), 0.0
        for part, span in zip(family._parts, spans, strict=True):
            if isinstance(part, Gaussian):
                counts = own.within(1, labels[0])[:, span.start]
                added = counts * ((bins**2 - part.resolution**2) / (12 * part.scale**2))[:, None]
                stats = objective.block_stats(labels)[..., span]
                rounded = stats.copy()
                np.add.at(rounded[..., 2].T, labels[1], added.clip(0))
                found += float((part.log_marginal(rounded) - part.log_marginal(stats)).sum())
                found += counts.sum(1) @ np.log(bins)
        return found

    def cost_of_units(self, standardised: Bool[np.ndarray, " cols"], held: bool = True) -> float:
        """Of these columns' own means and standard deviations, about as by Laplace's method.

        Unless they are ``held``, they only centre a prior, and need be known only roughly.
        """
        assert self.moments is not None
        whole, cols = self.moments(), self.sample.at[1]
        own = whole.only(cols)
        distances = np.abs(own.means - np.median(whole.means)) / np.maximum(own.sds, self.bins)
        costs = 1 + held * np.log1p(own.counts) + np.log1p(distances)
        shares = np.bincount(self.sample.cells.cols, minlength=len(cols)) / np.maximum(
            own.counts, 1
        )
        return float((costs * shares) @ standardised)


def _narrowed(choice: Choice) -> Choice:
    assert choice.trial is not None
    (first, labels), usual = choice.trial, choice.family
    if (family := with_learnt_spread(usual, first.block_stats(labels))) is usual:
        return choice
    # The usual prior may have hidden some blocks.
    cells = first.statistics.cells
    found = _under(first, cells, family).step(np.random.default_rng(0), labels, 1.0)
    family = with_learnt_spread(usual, first.block_stats(found))
    gain = _under(first, cells, family).log_joint(found) - first.log_joint(labels)
    return choice._replace(family=family, evidence=choice.evidence + gain)


def _under(objective: Any, cells: Cells, family: Family) -> Any:
    """With what does not depend on the family kept."""
    own = objective.statistics
    if own.family.family is family:
        return objective
    new = replace(objective, statistics=Statistics(cells, InNumpy(family), own.effects))
    vars(new)["points"] = objective.points
    return new
