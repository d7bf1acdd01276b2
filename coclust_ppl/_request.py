"""A call of ``fit``, once checked, and running the driver for it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tqdm import tqdm

from coclust_ppl._clock import Clock
from coclust_ppl._history import History
from coclust_ppl._parts import Parts
from coclust_ppl.inference import driver
from coclust_ppl.inference.plan import Plan
from coclust_ppl.models.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit``."""

    method: str
    seed: int
    chains: int
    steps: int | None
    progress: bool
    parts: Parts
    options: dict[str, Any]
    clock: Clock = field(default_factory=Clock)

    def settings(self, kind: type[T]) -> T:
        """The method's own options, as the dataclass that lists them."""
        allowed = [option.name for option in dataclasses.fields(kind)]  # type: ignore[arg-type]
        for name in self.options:
            if name not in allowed:
                raise InputError(
                    f"method={self.method!r} has no option {name!r}. "
                    f"Its options are {', '.join(allowed)}."
                )
        return kind(**self.options)

    def run(
        self,
        kernel: driver.Kernel,
        data: Any,
        plan: Plan,
        options: dict[str, Any],
        sharded: bool = False,
    ) -> tuple[driver.Run, History]:
        """Run the kernel. Unless the data are ``sharded``, a cluster takes whole chains.

        ``plan.steps`` is the most to take when the user has not fixed their number.
        """
        plan = dataclasses.replace(plan, steps=self.steps or plan.steps, stop_early=not self.steps)
        total, spread = (
            self.steps and plan.warmup + self.steps,
            None if sharded else self.parts.cluster,
        )
        # The plain-text bar works in notebooks that have no widgets.
        with tqdm(total=total, desc=self.method, unit=" steps", disable=not self.progress) as bar:

            def report(step: int, objective: float) -> None:
                bar.set_postfix_str(f"objective {objective:,.1f}", refresh=False)
                bar.update(step - bar.n)

            run = driver.run(kernel, data, plan, self.seed, self.chains, report, spread)
        outcome = run.objective, run.warmup, run.lengths, run.converged, run.interrupted
        return run, History(self.method, self.seed, options, *outcome, sampler=plan.keep > 0)
