"""ProfileCC's sampler."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from coclust_ppl.inference.common.partition_priors import draw_weights
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.numerics import Opaque
from coclust_ppl.inference.core.variates import categorical_in_numpy, generator
from coclust_ppl.inference.profile.gaussian import (
    Moments,
    Prior,
    Rows,
    draw_root,
    log_likelihood,
)
from coclust_ppl.inference.profile.parameters import Layout, Parameters
from coclust_ppl.inference.profile.regrouping import regrouped
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.search.cells import Labels
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.search.view import totals
from coclust_ppl.models._profile import (
    LEAST_STRENGTH,
    LOG_SD,
    MEAN_STRENGTH,
    MOST_WEIGHT,
    SHARED_FREEDOM,
)
from coclust_ppl.models.variables import Variable, Variables

METROPOLIS_STEPS = 3


@dataclass(frozen=True)
class ProfileGibbs(Kernel):
    """A step draws the rows' labels and gaps. With the clusters' parameters integrated out, it
    then moves the groups, their relevance and the prior; and lastly it draws those parameters.

    The state is the model's sites. The objective is the log density of the data and the
    partition, under the parameters that the step began with.
    """

    partition: AxisPrior
    variables: tuple[Variable, ...] | None = None
    regroups: bool = True

    jit: ClassVar[bool] = False
    _name = "profile-gibbs"

    def prepare(self, entries: Any, family: Any) -> Opaque:
        columns = Variables.of(self.variables or [Variable()] * entries.shape[1])
        return Opaque(Table.of(entries.rows, entries.cols, entries.values, entries.shape, columns))

    def step(
        self, key: Any, state: Sites, data: Opaque, temperature: Temperature
    ) -> tuple[Sites, Info]:
        sites, objective = self.sweep(generator(key), state, data.value)
        return sites, Info(objective)

    def from_sites(self, sites: Sites, data: Opaque) -> Sites:
        sites, columns = {name: np.asarray(x) for name, x in sites.items()}, data.value.columns
        if "col_labels" not in sites:
            groups, first = (
                np.arange(len(columns)),
                sites.get("follows", np.arange(len(columns.grouped))),
            )
            for _ in range(len(first).bit_length()):
                first = first[first]
            groups[columns.grouped] = columns.grouped[first]
            sites["col_labels"] = groups
        return sites

    def sweep(self, rng: np.random.Generator, sites: Sites, table: Table) -> tuple[Sites, float]:
        old, k = Parameters.of(sites, table.columns), len(sites["row_weights"])
        explained, layout, prior = old.explain(table), old.layout, old.prior
        z = categorical_in_numpy(rng, softmax(explained.logs + np.log(sites["row_weights"]), 1))
        objective = explained.logs[np.arange(len(z)), z].sum() + table.gaussian[2]
        objective += self.partition.log_prob(np.bincount(z))

        rows, values = explained.rows, explained.completed(rng, z)
        if self.regroups:
            y = layout.packing.unpacked(values.swapaxes(0, 1))
            layout, prior = regrouped(rng, layout, prior, y, np.nan_to_num(table.gaussian[1]), z)
            rows = Rows.of(layout.packing, y, table.gaussian[1])
            values = rows.values
        moments = Moments.of(rows, values, z, k)
        layout = _relevance(rng, layout, prior, moments, table, z)
        prior = _strengths(rng, layout, _shared(rng, layout, prior, moments), moments)
        new = Parameters.given(rng, layout, prior, moments, table, z).sites(rng)
        return new | draw_weights(rng, self.partition, z, sites), float(objective)


def _fits(layout: Layout, prior: Prior, moments: Moments) -> Float[np.ndarray, "2 groups"]:
    """Each group's log marginal if it is irrelevant, and if it is relevant."""
    both = moments.pooled(), moments.at(moments.counts > 0)
    return np.array([prior.log_marginal(layout.packing, x).sum(0) for x in both])


def _fit(layout: Layout, prior: Prior, moments: Moments) -> Float[np.ndarray, " groups"]:
    relevant, fits = layout.by_place.ravel()[layout.packing.starts], _fits(layout, prior, moments)
    return np.where(relevant, fits[1], fits[0]) * layout.packing.is_real


def _relevance(
    rng: np.random.Generator,
    layout: Layout,
    prior: Prior,
    moments: Moments,
    table: Table,
    z: Labels,
) -> Layout:
    odds, packing = np.zeros(len(layout.groups)), layout.packing
    names = layout.columns.grouped[packing.first[packing.is_real]]
    odds[names] = np.diff(_fits(layout, prior, moments), axis=0)[0, packing.is_real]
    for family, cols, each, _ in table.parts:
        odds[cols] = family.log_marginal(totals(z, each).swapaxes(1, 2)).sum(0)
        odds[cols] -= family.log_marginal(each.sum(0).T)
    return layout._replace(relevant=rng.logistic(size=len(odds)) < odds)


def _shared(rng: np.random.Generator, layout: Layout, prior: Prior, moments: Moments) -> Prior:
    """Each group's is proposed from its posterior if the clusters shared it, with fewer rows."""
    packing, own = layout.packing, layout.by_place
    terms = []
    for x in (moments, moments.pooled()):
        shares = prior.strength / (prior.strength + x.counts)
        terms.append((np.tensordot(shares, x.scatter(packing, prior.weight), 1), shares @ x.counts))
    scatter = np.where(own[..., None], terms[0][0], terms[1][0])
    n = np.where(own, terms[0][1], terms[1][1])
    root = draw_root(rng, packing, SHARED_FREEDOM + n, packing.eye + scatter)
    proposed = prior._replace(shared=np.linalg.inv(root.mT @ root) * packing.same)
    old, new = (
        _fit(layout, x, moments) - log_likelihood(packing, scatter, n, x.shared)
        for x in (prior, proposed)
    )
    accept = (np.log(rng.random(len(old))) < new - old)[packing.group]
    return prior._replace(shared=np.where(accept[..., None], proposed.shared, prior.shared))


def _strengths(rng: np.random.Generator, layout: Layout, prior: Prior, moments: Moments) -> Prior:
    """Metropolis steps on the logs of both."""

    def log_posterior(x: Prior) -> float:
        if x.strength < LEAST_STRENGTH or x.weight > MOST_WEIGHT:
            return -np.inf
        logs = -math.log(x.strength) - (math.log(x.weight / MEAN_STRENGTH) / LOG_SD) ** 2 / 2
        return logs + _fit(layout, x, moments).sum()

    # A start may have any.
    before = log_posterior(prior := prior._replace(weight=min(prior.weight, MOST_WEIGHT)))
    for _ in range(METROPOLIS_STEPS):
        factors = np.exp(rng.normal(size=2) * math.exp(rng.uniform(-2.5, 0.5)))
        trial = Prior(prior.shared, prior.strength * factors[0], prior.weight * factors[1])
        if math.log(rng.random()) < (after := log_posterior(trial)) - before:
            prior, before = trial, after
    return prior
