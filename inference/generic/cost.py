"""Rough needs of generic inference, at rates typical of one processor core."""

import math
from typing import NamedTuple

from coclust_ppl.inference.generic.dependence import Problem
from coclust_ppl.inference.generic.gibbs import tries
from coclust_ppl.inference.generic.svi import has_table
from coclust_ppl.inference.structures.base import Site

# Gradients in a step of NUTS.
LEAPFROGS = 64
# What an evaluation of the model costs without its gradient, as a share of one with it.
FORWARD = 0.4


class Cost(NamedTuple):
    """A model's sizes. ``cells`` counts each observation once for every per-entry choice.

    A sweep takes ``evaluations`` of the model at best. A step's time assumes that best, unless it
    is given the problem, which says how the labels depend on each other.
    """

    cells: float
    latents: float
    evaluations: float

    @staticmethod
    def of(sites: dict[str, Site]) -> "Cost":
        """From the sizes of the sites."""
        latent = [site for site in sites.values() if site.sampled and not site.observed]
        held = [site for site in latent if not (site.per_entry and site.options)]
        cells = sum(math.prod(site.shape) for site in sites.values() if site.observed)
        cells *= math.prod(site.options for site in latent if site.per_entry and site.options)
        evaluations = sum(tries(site.shape) if site.redrawn else site.options for site in held)
        return Cost(cells, sum(math.prod(site.shape) for site in held), evaluations)

    @property
    def gradient_seconds(self) -> float:
        return 3e-5 + 1e-7 * self.latents + 3e-8 * self.cells

    @property
    def bytes(self) -> float:
        return 80.0 * self.cells

    def mcmc_seconds(self, problem: Problem | None) -> float:
        """Of one step."""
        return LEAPFROGS * self.gradient_seconds + self._sweep_seconds(problem)

    def svi_seconds(self, problem: Problem | None) -> float:
        """Of one step."""
        if problem and problem.labels and has_table(problem):
            options = math.prod(labels.site.n_options for labels in problem.labels)
            return self.gradient_seconds * (1 + FORWARD * options)
        return self.gradient_seconds + self._sweep_seconds(problem)

    def _sweep_seconds(self, problem: Problem | None) -> float:
        seconds = self.evaluations * self.gradient_seconds
        for labels in problem.labels if problem else ():
            each = self if labels.touching is None else self._replace(cells=len(labels.touching.T))
            turns = labels.n_slices * (1 if labels.independent else labels.n_items)
            seconds += (turns - 1) * labels.site.n_options * each.gradient_seconds
        return FORWARD * seconds
