"""What all samplers share: chains run until they pass, and their draws are thinned and aligned."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from coclust_ppl._run.diagnostics import (
    Thresholds,
    has_converged,
    might_have_converged,
    only_predicts,
)
from coclust_ppl._run.methods import Growing, Outcome, P
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import Target
from coclust_ppl._util import require_memory, warn
from coclust_ppl.inference.common.posterior import Posterior, led_by
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.driver import SAMPLE_STATS, Chain
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.plan import FIRST_CHECK, Plan
from coclust_ppl.inference.structures.base import Dims, Orders, Values
from coclust_ppl.models.errors import check_count

# A chain keeps about this many numbers, in 64 to 2048 draws; or as few as 16 huge ones.
NUMBERS_KEPT, HUGE_DRAW = 4e6, 6e4


class Experiment(NamedTuple):
    """A sampler and the joint distribution that it should keep, for ``geweke``.

    ``blank`` is the program's first argument with nothing observed, and ``observing(sites)`` is
    the same with a draw's observations. Where the kernel integrates parameters out, ``fit(sites)``
    measures how the other sites suit the observations.
    """

    kernel: Kernel
    program: Program
    blank: Any
    family: Any
    observing: Callable[[Values], Any]
    fit: Callable[[Values], dict[str, Any]] | None = None


@dataclass(frozen=True)
class Sampling(Growing[P]):
    """Chains run until the diagnostics pass, and their draws are thinned and aligned.

    Parameters
    ----------
    warmup : int
        Steps to take and discard first.
    max_rhat : float
        Every R-hat must be below this.
    min_ess : float
        Every ESS must reach this. Stricter thresholds keep more draws, and raise the budget of
        steps up to fourfold.
    """

    warmup: Any = 500
    max_rhat: float = Thresholds.max_rhat
    min_ess: float = Thresholds.min_ess

    # The axes of any arrays that the kernel's draws hold beside the model's sites.
    extra_dims: ClassVar[Dims] = {}

    @abstractmethod
    def kernel(self, target: Target) -> Kernel:
        """The sampler."""

    def entries(self, target: Target) -> Any:
        """What the kernel's ``prepare`` is given."""
        return target.entries()

    @abstractmethod
    def plan(self, target: Target) -> Plan:
        """The warm-up, and the most steps for a run that stops by itself."""

    def posterior(self, samples: Samples, extras: Values) -> Posterior:
        """What predicts."""
        return samples.draws

    def resolved(self, target: Target, request: Request) -> Self:
        Thresholds(self.max_rhat, self.min_ess)
        return replace(
            self, warmup=check_count("warmup", request.settled("warmup", self.warmup), 0)
        )

    def alone(self, target: Target) -> Self:
        """Resolved for one chain that something else drives, and so cannot start again."""
        return self.resolved(target, Request("gibbs", 0, 1, None, {}))

    def starts(self, target: Target, request: Request) -> list[Sites] | None:
        """Each chain's first sites, unless the kernel finds its own."""
        return None

    def prepared(self, target: Target) -> tuple[Kernel, Any]:
        """The kernel and its data."""
        kernel = self.kernel(target)
        return kernel, kernel.prepare(self.entries(target), target.dataset.family)

    def experiment(self, target: Target) -> Experiment:
        """The test of this sampler, on the target's cells."""
        blank: Any = replace(target.entries(), values=None)
        return Experiment(
            self.kernel(target),
            target.declaration.program,
            blank,
            target.dataset.family,
            lambda sites: replace(blank, values=sites["value"]),
        )

    def attempt(self, target: Target, runner: Runner) -> Outcome:
        request = runner.request
        (kernel, data), plan = self.prepared(target), self.plan(target)
        if plan.temperature != 1 and kernel.tempers is None:
            warn(
                f"temperature={plan.temperature:g} is ignored: the kernel of "
                f"method={request.method!r} does not anneal (its `tempers` is None)."
            )
            plan = replace(plan, temperature=1.0)
        structure = replace(target.structure, dims=target.structure.dims | self.extra_dims)

        def assemble(
            stacked: Values, one_chain: bool = not structure.identified
        ) -> tuple[Samples, Values, Orders]:
            stats = {name: stacked[name] for name in SAMPLE_STATS if name in stacked}
            flat = {
                n: stacked[n].reshape(-1, *stacked[n].shape[2:]) for n in (*structure.dims, *stats)
            }
            every = np.arange(stats["log_joint"].size).reshape(request.chains, -1)
            reference = every[stats["log_joint"].mean(1).argmax()] if one_chain else every.ravel()
            reference = led_by(reference[flat["log_joint"][reference].argmax()], reference)
            orders = (
                {} if target.declaration.users else structure.orders(flat, reference[0], reference)
            )
            aligned = structure.renumber(flat, orders) if orders else flat
            draws = target.draws({name: aligned[name] for name in target.kept}, reference)
            return Samples.of(target.dataset, draws, request.chains, stats), aligned, orders

        thresholds = Thresholds(self.max_rhat, self.min_ess)
        passed: list[tuple[Samples, Values, Orders]] = []

        def check(stacked: Values) -> bool:
            with runner.clock.paused():
                # One quantity often settles it, for far less than aligning and checking them all.
                if only_predicts(structure, thresholds) or might_have_converged(
                    stacked["log_joint"], thresholds
                ):
                    assembled = assemble(stacked)
                    passed.extend([assembled] * has_converged(assembled[0], thresholds))
                return bool(passed)

        starts = None if request.earlier else self.starts(target, request)
        plan = replace(self._keeping(plan, target, request), has_converged=check)
        chains, history = runner.run(kernel, data, plan, self.used(), structure, starts=starts)
        drawn = driver.stacked_draws([_with_a_draw(chain, kernel, data) for chain in chains])
        with runner.clock.paused():
            samples, aligned, orders = passed[0] if passed else assemble(drawn)
            converged = np.full(request.chains, bool(passed) or has_converged(samples, thresholds))
            if structure.poolable and not converged.all():
                samples = samples.pooled()
            elif structure.poolable and not structure.fixed_size:
                samples = samples.settled()
            elif structure.identified and not (structure.fixed_size or converged.all()):
                # Averaging chains that hold different blocks would give blocks that none has.
                samples, aligned, orders = assemble(drawn, one_chain=True)
        if chains[0].draws:
            history = replace(history, draws=aligned, orders=orders)
        posterior = self.posterior(samples, {name: aligned[name] for name in self.extra_dims})
        return posterior, replace(history, converged=converged), samples

    def _keeping(self, plan: Plan, target: Target, request: Request) -> Plan:
        """With the number of draws to keep, and a budget that suits the thresholds."""
        # Predicting takes time in proportion to the draws, so larger data keep fewer.
        size = max(target.size, target.dataset.n_observed / 2)
        least = 4 if target.size > HUGE_DRAW else 7 if target.structure.identified else 6
        keep, steps = 2 ** int(np.clip(math.log2(NUMBERS_KEPT / size), least, 11)), plan.steps
        if (thresholds := Thresholds(self.max_rhat, self.min_ess)).effort > 1:
            keep = max(keep, 2 ** math.ceil(math.log2(thresholds.draws_needed(request.chains))))
            steps *= 2 if thresholds.effort <= 2 else 4
            n_draws = request.chains * min(keep, request.steps or steps)
            require_memory(
                24 * n_draws * target.size,
                f"Keeping {n_draws:,} draws",
                "Use a larger max_rhat or a smaller min_ess.",
            )
        return replace(plan, steps=steps, window=32, keep=keep)


def _with_a_draw(chain: Chain, kernel: Kernel, data: Any) -> Chain:
    """If the run ended in its warm-up, the chain's present state stands in for its draws."""
    if chain.draws:
        return chain
    present = chain.present or jax.device_get(driver.draw(kernel, chain.state, data))
    return chain._replace(draws=[present | {"log_joint": chain.trace[-1]}])


def doubling(affordable: float, most: int, least: int = FIRST_CHECK) -> int:
    """The most steps for a run that stops by itself: a power of two from ``least`` to ``most``."""
    return 2 ** int(math.log2(np.clip(affordable, least, most)))
