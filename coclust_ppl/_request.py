"""A call of ``fit``, once checked, and running the driver for it."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd
from tqdm import tqdm

from coclust_ppl._clock import Clock
from coclust_ppl._history import Bookmark, History
from coclust_ppl._parts import Parts
from coclust_ppl.inference import driver
from coclust_ppl.inference.plan import Plan
from coclust_ppl.models.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit``.

    The run goes on from ``earlier``, or if ``paused`` only rebuilds the fit that stood there. With
    ``further``, a run that had ended may take as long again. After each round ``checkpoint`` is
    offered a way to make a bookmark.
    """

    method: str
    seed: int
    chains: int
    steps: int | None
    progress: bool
    parts: Parts
    options: dict[str, Any]
    clock: Clock = field(default_factory=Clock)
    earlier: Bookmark | None = None
    paused: bool = False
    further: bool = False
    checkpoint: Callable[[Callable[[], Bookmark]], None] | None = None

    @staticmethod
    def after(mark: Bookmark, parts: Parts) -> "Request":
        """The call that was marked, going on from there."""
        call = mark.method, mark.seed, len(mark.chains), mark.steps
        options = {name: dict(x) if isinstance(x, list) else x for name, x in mark.given.items()}
        return Request(*call, False, parts, options, earlier=mark)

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

    @property
    def given(self) -> dict[str, Any]:
        """The options as they can be saved. Bases are not, since ``used`` has them as labels."""

        def plain(x: Any) -> Any:
            if not isinstance(x, Mapping | pd.Series):
                return x
            return [(name, label) for name, label in x.items() if not pd.isna(label)]

        return {name: plain(x) for name, x in self.options.items() if name != "bases"}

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
        earlier = self.earlier.chains if self.earlier else None
        done = self.earlier.done if self.earlier else 0
        if self.steps and done > plan.warmup + self.steps:
            raise InputError(
                f"The checkpoint is already past steps={self.steps}. Open it with load, or give "
                "another path."
            )
        most = max(plan.steps, self.further * 2 * (done - plan.warmup))
        plan = dataclasses.replace(
            plan, steps=self.steps or most, stop_early=not self.steps, halted=self.paused
        )
        spread = None if sharded else self.parts.cluster

        def bookmark(chains: list[driver.Chain]) -> Bookmark:
            return Bookmark(self.method, self.seed, self.steps, self.given, options, chains)

        # The plain-text bar works in notebooks that have no widgets.
        shape = {"total": self.steps and plan.warmup + self.steps, "initial": done}
        with tqdm(desc=self.method, unit=" steps", disable=not self.progress, **shape) as bar:

            def report(chains: list[driver.Chain]) -> None:
                best = max(chain.trace[-1] for chain in chains)
                bar.set_postfix_str(f"objective {best:,.1f}", refresh=False)
                bar.update(max(len(chain.trace) for chain in chains) - bar.n)
                if self.checkpoint:
                    self.checkpoint(lambda: bookmark(driver.portable(chains)))

            run = driver.run(kernel, data, plan, self.seed, self.chains, report, spread, earlier)
        outcome = run.objective, run.warmup, run.lengths, run.converged
        history = History(
            self.method, self.seed, options, *outcome, run.interrupted or self.paused, plan.keep > 0
        )
        return run, dataclasses.replace(history, bookmark=bookmark(run.chains))
