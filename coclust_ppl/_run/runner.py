"""Running the driver for a request: where, with what progress bar, and with what checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from coclust_ppl._data.parts import Parts
from coclust_ppl._run.clock import Clock
from coclust_ppl._run.history import History
from coclust_ppl._run.request import Request
from coclust_ppl._util import warn
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.driver import Chain
from coclust_ppl.inference.core.kernel import Kernel, Sites
from coclust_ppl.inference.core.numerics import stack
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.structures.base import n_draws, subset
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True)
class Runner:
    """After each round, ``checkpoint`` is offered a way to get the run so far."""

    request: Request
    parts: Parts
    progress: bool = False
    checkpoint: Callable[[Callable[[], History]], None] | None = None
    clock: Clock = field(default_factory=Clock)

    def run(
        self,
        kernel: Kernel,
        data: Any,
        plan: Plan,
        used: dict[str, Any],
        structure: Any = None,
        sharded: bool = False,
        starts: list[Sites] | None = None,
    ) -> tuple[list[Chain], History]:
        """Run the kernel. Unless the data are ``sharded``, a cluster takes whole chains.

        ``plan.steps`` is the most to take when the user has not fixed their number. A sampler's
        ``structure`` is what aligned any earlier draws. Chains may begin at ``starts``.
        """
        request, before = self.request, self.request.earlier
        done = len(before.objective) if before else 0
        if request.steps and done > plan.warmup + request.steps:
            raise InputError(
                f"The checkpoint is already past steps={request.steps}. Open it with load, or give "
                "another path."
            )
        earlier = self._restored(before, kernel, data, structure) if before else None
        most = max(plan.steps, request.further * 2 * (done - plan.warmup))
        plan = replace(
            plan, steps=request.steps or most, stop_early=not request.steps, halted=request.paused
        )

        def at_rest(number: int, chain: Chain) -> Chain:
            if before and len(before.chains[number].trace) == len(chain.trace):
                return before.chains[number]
            return Chain(driver.position_of(kernel, chain, data), chain.trace, [], chain.ready)

        def history(chains: list[Chain], draws: list[dict[str, np.ndarray]]) -> History:
            return History.of(
                [at_rest(*each) for each in enumerate(chains)],
                plan.warmup,
                method=request.method,
                seed=request.seed,
                steps=request.steps,
                given=request.given,
                options=used,
                reason=request.reason,
                chosen=request.chosen,
                drops_empty=request.drops_empty,
                draws=stack(draws) if draws else {},
            )

        # The plain-text bar works in notebooks that have no widgets.
        shape = {"total": request.steps and plan.warmup + request.steps, "initial": done}
        with tqdm(desc=request.method, unit=" steps", disable=not self.progress, **shape) as bar:

            def report(chains: list[Chain]) -> None:
                best = max(chain.trace[-1] for chain in chains)
                bar.set_postfix_str(f"objective {best:,.1f}", refresh=False)
                bar.update(max(len(chain.trace) for chain in chains) - bar.n)
                if self.checkpoint:
                    self.checkpoint(lambda: history(chains, [x for c in chains for x in c.draws]))

            spread = None if sharded else self.parts.cluster
            chains, interrupted = driver.run(
                kernel, data, plan, request.seed, request.chains, report, spread, earlier, starts
            )

        # A sampler adds its draws once they are aligned.
        return chains, replace(
            history(chains, []),
            converged=np.array([driver.has_levelled(chain, plan) for chain in chains]),
            interrupted=interrupted or request.paused,
            sampler=plan.keep > 0,
            budget=None if request.steps else int(most),
        )

    def _restored(self, before: History, kernel: Kernel, data: Any, structure: Any) -> list[Chain]:
        """The chains as the driver left them."""
        draws = before.draws
        if before.orders:
            draws = structure.renumber(draws, structure.inverse(before.orders))
        numbers = np.arange(n_draws(draws) if draws else 0).reshape(len(before.chains), -1)
        states = [driver.state_at(kernel, chain.state, data) for chain in before.chains]
        if not (all(exact for _, exact in states) or self.request.paused):
            warn(
                f"The kernel of method={before.method!r} has changed since this run was saved. Its "
                "chains go on from their last positions, but not as one unbroken run would have."
            )
        return [
            chain._replace(state=state, draws=[subset(draws, i) for i in own])
            for chain, (state, _), own in zip(before.chains, states, numbers, strict=True)
        ]
