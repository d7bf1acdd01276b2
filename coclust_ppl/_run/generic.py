"""The methods ``"mcmc"`` and ``"svi"``, which run on any model's NumPyro function."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from coclust_ppl._run.methods import Method, Outcome, Unsuitable
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Target
from coclust_ppl._util import memory_limit
from coclust_ppl.inference.common.generic import Cost, Mcmc, Svi, cost_of
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.inference.core.kernel import Kernel, NotFinite
from coclust_ppl.inference.core.numerics import stack
from coclust_ppl.inference.core.plan import FIRST_CHECK, Plan
from coclust_ppl.inference.structures.base import Site
from coclust_ppl.models.errors import InputError, check_positive

# For estimates only: gradients in a NUTS step, and steps that SVI usually takes.
LEAPFROGS, SVI_STEPS = 64, 2000
DRAWS_PER_RESTART = 256


@dataclass(frozen=True)
class GenericMcmc(Sampling):
    """NUTS, inside Gibbs updates if rows or columns have labels or positions.

    Parameters
    ----------
    warmup : int
        Steps to take and discard first, over which NUTS adapts.
    target_accept : float
        NUTS's target acceptance rate. Raise it if draws diverge.
    max_hours : float
        A run that is estimated to take longer is refused at once.
    """

    warmup: Any = 300
    target_accept: float = 0.9
    max_hours: float = 0.5
    # What is sampled and its sites, if that is not the target's program.
    _sampled: tuple[Program, dict[str, Site]] | None = None

    def resolved(self, target: Target, request: Request) -> Self:
        self = super().resolved(target, request)
        if check_positive("target_accept", self.target_accept) >= 1:
            raise InputError(f"target_accept must be below 1; got {self.target_accept}.")
        cost = _cost(self._program(target)[1])
        gradients = (LEAPFROGS + cost.n_labels) * (self.warmup + (request.steps or FIRST_CHECK))
        _require_affordable(cost, target.dataset.n_observed, request, gradients, self.max_hours)
        return self

    def kernel(self, target: Target) -> Kernel:
        program, sites = self._program(target)
        kept = tuple(name for name in target.kept if name in sites)
        redrawn = tuple(name for name, site in sites.items() if site.redrawn)
        return Mcmc(
            program, kept, self.warmup, cost_of(sites).n_labels > 0, self.target_accept, redrawn
        )

    def plan(self, target: Target) -> Plan:
        cost = cost_of(self._program(target)[1])
        return Plan(
            doubling(60 / ((LEAPFROGS + cost.n_labels) * cost.seconds), 4096), warmup=self.warmup
        )

    def run(self, target: Target, runner: Runner) -> Outcome:
        with _starting():
            return super().run(target, runner)

    def _program(self, target: Target) -> tuple[Program, dict[str, Site]]:
        """What is sampled, and its sites."""
        return self._sampled or (target.declaration.program, target.probed)


@dataclass(frozen=True)
class GenericSvi(Method):
    """Restarts of SVI. The one with the highest recent ELBO gives the clustering.

    Parameters
    ----------
    learning_rate : float
        Adam's first step size.
    tolerance : float
        A restart stops once its ELBO gains less than this per step and entry.
    max_hours : float
        A run that is estimated to take longer is refused at once.
    """

    learning_rate: float = 0.1
    tolerance: float = 1e-5
    max_hours: float = 0.5

    def run(self, target: Target, runner: Runner) -> Outcome:
        request = runner.request
        rate, tolerance = (
            check_positive(name, getattr(self, name)) for name in ("learning_rate", "tolerance")
        )
        cost, n_entries = _cost(target.probed), target.dataset.n_observed
        if cost.n_labels:
            raise Unsuitable(
                "SVI cannot sum out one label per row or column, because their plates cross. "
                "Use method='mcmc'."
            )
        _require_affordable(cost, n_entries, request, request.steps or SVI_STEPS, self.max_hours)
        summed = tuple(name for name, site in target.probed.items() if site.options)
        kernel = Svi(target.declaration.program, target.kept, summed, rate)
        data = kernel.prepare(target.entries(), target.dataset.family)
        plan = Plan(5 * SVI_STEPS, tolerance * n_entries, window=200, noisy=True)
        with _starting():
            chains, history = runner.run(kernel, data, plan, vars(self))

        kernel._before_tracing(data)
        keys = jax.random.split(jax.random.key(request.seed), request.chains)
        each = stack(
            [
                kernel.sample(key, chain.state, data, DRAWS_PER_RESTART)
                for key, chain in zip(keys, chains, strict=True)
            ]
        )
        values = {name: x.reshape(-1, *x.shape[2:]) for name, x in each.items()}
        reference = best_of(history.final) * DRAWS_PER_RESTART + np.arange(DRAWS_PER_RESTART)
        return target.draws(values, reference), history, None


def _cost(sites: dict[str, Site]) -> Cost:
    if not any(site.sampled and not (site.observed or site.discrete) for site in sites.values()):
        raise Unsuitable(
            "For generic inference the model needs at least one continuous latent site."
        )
    return cost_of(sites)


@contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except NotFinite as error:
        if error.step != 1:
            raise
        raise InputError(
            "The model gives these data no probability at its starting point. Check that every "
            "value is in the support of its 'value' site."
        ) from error


def _require_affordable(
    cost: Cost, n_entries: int, request: Request, gradients: int, max_hours: float
) -> None:
    """Refuse a run that would take too long or too much memory, and say what size would do."""
    at_once = min(request.chains, os.cpu_count() or 1)
    hours = gradients * cost.seconds * request.chains / at_once / 3600
    n_bytes = cost.bytes * at_once
    allowed = max_hours if max_hours == np.inf else check_positive("max_hours", max_hours)
    excess = max(hours / allowed, n_bytes / memory_limit())
    if excess > 1:
        would_do = max(int(float(f"{0.8 * n_entries / excess:.1g}")), 1)
        raise Unsuitable(
            f"method={request.method!r} on {n_entries:,} entries would take about {hours:,.2g} "
            f"hours and {n_bytes / 1e9:,.2g} GB. About {would_do:,} entries would do, or fewer "
            "clusters. Otherwise use a hand-derived method, or raise max_hours=."
        )
