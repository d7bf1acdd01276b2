"""The methods ``"mcmc"`` and ``"svi"``, which run on any model's NumPyro function."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coclust_ppl._run.climbing import approximation
from coclust_ppl._run.methods import Method, Outcome, Unsuitable
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Target
from coclust_ppl._util import memory_limit
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core.kernel import Kernel, NotFinite
from coclust_ppl.inference.core.plan import FIRST_CHECK, Plan
from coclust_ppl.inference.generic.cost import Cost
from coclust_ppl.inference.generic.mcmc import Mcmc, Nuts
from coclust_ppl.inference.generic.svi import Svi
from coclust_ppl.inference.structures.base import Site
from coclust_ppl.models.errors import InputError, check_count, check_positive

# For estimates only: the steps that SVI usually takes.
SVI_STEPS = 2000
# The estimated seconds that a chain may sample for, if it stops by itself. Labels mix more slowly.
PATIENCE, PATIENCE_WITH_LABELS = 60, 300
# NumPyro counts a trajectory's steps in 32 bits.
DEEPEST_TREE = 30


@dataclass(frozen=True)
class GenericMcmc(Sampling):
    """NUTS, and Gibbs updates of any labels or positions.

    Parameters
    ----------
    warmup : int
        Steps to take and discard first, over which NUTS adapts.
    target_accept : float
        NUTS's target acceptance rate. Raise it if draws diverge.
    max_tree_depth : int
        A trajectory of NUTS doubles at most this many times.
    dense_mass : bool
        Learn a full mass matrix, which suits a few correlated sites, in place of a diagonal one.
    step_size : float
        NUTS's first step size.
    adapt_step_size, adapt_mass_matrix : bool
        Whether the warm-up tunes it.
    max_hours : float
        A run that is estimated to take longer is refused at once.
    """

    warmup: Any = 300
    target_accept: float = 0.9
    max_tree_depth: int = 10
    dense_mass: bool = False
    step_size: float = 1.0
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    max_hours: float = 0.5
    # What is sampled and its sites, if that is not the target's program.
    _sampled: tuple[Program, dict[str, Site]] | None = None
    _budget: int = FIRST_CHECK

    def resolved(self, target: Target, request: Request) -> Self:
        self = super().resolved(target, request)
        self._nuts()
        cost, steps = (
            Cost.of(self._program(target)[1]),
            self.warmup + (request.steps or FIRST_CHECK),
        )
        limits = cost, target, request, self.max_hours
        _require_affordable(steps * (seconds := cost.mcmc_seconds(None)), *limits)
        if cost.evaluations and not self._sampled:
            # Only a model that might be affordable is run, to see how its labels interact.
            seconds = cost.mcmc_seconds(self.prepared(target)[1])
            _require_affordable(steps * seconds, *limits)
        patience = PATIENCE_WITH_LABELS if cost.evaluations else PATIENCE
        return replace(self, _budget=doubling(patience / seconds, 4096))

    def kernel(self, target: Target) -> Kernel:
        program, sites = self._program(target)
        kept = tuple(name for name in target.kept if name in sites)
        return Mcmc(program, kept, self.warmup, self._nuts())

    def plan(self, target: Target) -> Plan:
        return Plan(self._budget, warmup=self.warmup)

    def run(self, target: Target, runner: Runner) -> Outcome:
        with _starting():
            return super().run(target, runner)

    def _program(self, target: Target) -> tuple[Program, dict[str, Site]]:
        """What is sampled, and its sites."""
        return self._sampled or (target.declaration.program, target.probed)

    def _nuts(self) -> Nuts:
        if (accept := check_positive("target_accept", self.target_accept)) >= 1:
            raise InputError(f"target_accept must be below 1; got {self.target_accept}.")
        if (depth := check_count("max_tree_depth", self.max_tree_depth)) > DEEPEST_TREE:
            raise InputError(f"max_tree_depth must be at most {DEEPEST_TREE}; got {depth}.")
        flags = {
            x: getattr(self, x) for x in ("dense_mass", "adapt_step_size", "adapt_mass_matrix")
        }
        for name, flag in flags.items():
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {flag!r}.")
        return Nuts(accept, depth, step_size=check_positive("step_size", self.step_size), **flags)


@dataclass(frozen=True)
class GenericSvi(Method):
    """Restarts of SVI. The one with the highest recent ELBO gives the clustering.

    Parameters
    ----------
    learning_rate : float
        Adam's first step size. A mean's is in units of its standard deviation.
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
        if redrawn := [name for name, site in target.probed.items() if site.redrawn]:
            raise Unsuitable(
                f"SVI needs a gradient, and {redrawn[0]!r} has none. Use method='mcmc'."
            )
        cost, steps = Cost.of(target.probed), request.steps or SVI_STEPS
        limits = cost, target, request, self.max_hours
        _require_affordable(steps * cost.svi_seconds(None), *limits)
        kernel = Svi(target.declaration.program, target.kept, rate)
        data = kernel.prepare(target.entries(), target.dataset.family)
        _require_affordable(steps * cost.svi_seconds(data), *limits)
        plan = Plan(5 * SVI_STEPS, tolerance * target.dataset.n_observed, window=200, noisy=True)
        with _starting():
            chains, history = runner.run(kernel, data, plan, self.used())
        return approximation(kernel, data, chains, history, target), history, None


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


# A spare cluster's sites are as wide as their prior until it fills. A mass matrix that was learnt
# meanwhile would make NUTS diverge, so the start's is kept and the whole warm-up tunes the step.
WITH_SPARE_CLUSTERS = GenericMcmc(adapt_mass_matrix=False)


def _require_affordable(
    seconds: float, cost: Cost, target: Target, request: Request, max_hours: float
) -> None:
    """Refuse a run that would take too long or too much memory, and say what size would do."""
    at_once = min(request.chains, os.cpu_count() or 1)
    hours = seconds * request.chains / at_once / 3600
    n_bytes, n_entries = cost.bytes * at_once, target.dataset.n_observed
    allowed = max_hours if max_hours == np.inf else check_positive("max_hours", max_hours)
    excess = max(hours / allowed, n_bytes / memory_limit())
    if excess > 1:
        would_do = max(int(float(f"{0.8 * n_entries / excess:.1g}")), 1)
        raise Unsuitable(
            f"method={request.method!r} on {n_entries:,} entries would take about {hours:,.2g} "
            f"hours and {n_bytes / 1e9:,.2g} GB. About {would_do:,} entries would do, or fewer "
            "clusters. Otherwise use a hand-derived method, or raise max_hours=."
        )
