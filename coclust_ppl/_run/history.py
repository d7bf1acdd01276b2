"""The record of a run: its call, its trace, and the state from which it can go on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.core.driver import Chain
from coclust_ppl.inference.structures.base import Orders, Values


@dataclass(frozen=True, eq=False)
class History:
    """The settings of a run, and its objective after each step, the warm-up's first.

    ``given`` has the options as they were passed, and ``options`` has them with defaults filled in.
    ``seconds`` includes ``compile_seconds``, and leaves out the time spent on diagnostics.
    ``budget`` is the most steps that a run which stops by itself could take. ``reason`` and
    ``chosen`` are the request's. If it ``drops_empty`` clusters, the others are numbered afresh; a
    run whose numbers the user gave, or has already seen, does not.

    A run that can go on has its ``chains``, and their ``draws`` end to end. Those are the fit's own
    arrays, which ``orders`` aligned.
    """

    method: str
    seed: int
    options: dict[str, Any]
    objective: Float[np.ndarray, "steps chains"]
    warmup: int
    lengths: Int[np.ndarray, " chains"]
    converged: Bool[np.ndarray, " chains"]
    interrupted: bool
    sampler: bool
    seconds: float = 0.0
    compile_seconds: float = 0.0
    budget: int | None = None
    reason: str = ""
    chosen: bool = False
    drops_empty: bool = False
    steps: int | None = None
    given: dict[str, Any] = field(default_factory=dict)
    chains: list[Chain] = field(default_factory=list)
    draws: Values = field(default_factory=dict)
    orders: Orders = field(default_factory=dict)

    @staticmethod
    def of(chains: list[Chain], warmup: int = 0, **call: Any) -> "History":
        """Of chains that were broken off here. One that stopped early keeps its last value."""
        lengths = np.array([len(chain.trace) for chain in chains])
        traces = [np.pad(x.trace, (0, lengths.max() - len(x.trace)), "edge") for x in chains]
        return History(
            objective=np.stack(traces, 1),
            warmup=warmup,
            lengths=np.maximum(lengths - warmup, 0),
            converged=np.zeros(len(chains), bool),
            interrupted=True,
            sampler=False,
            chains=chains,
            **call,
        )

    @property
    def final(self) -> Float[np.ndarray, " chains"]:
        """Each restart's last objective; for SVI, whose estimates are noisy, the recent mean."""
        if self.method != "svi":
            return self.objective[-1]
        ends = self.warmup + self.lengths
        return np.array([self.objective[:end, c][-200:].mean() for c, end in enumerate(ends)])

    def describe(self) -> str:
        """One line for a summary."""
        chains, low, high = len(self.lengths), self.lengths.min(), self.lengths.max()
        noun = "chain" if self.sampler else "restart"
        measure = {"gibbs-em": "objective", "greedy": "log joint"}.get(self.method, "ELBO")
        outcome = "converged" if self.converged.all() else f"{self.converged.sum()} converged"
        if self.sampler and not self.converged.all():
            outcome = "not converged"
        return (
            f"{self.method}: {chains} {noun}{'s' * (chains > 1)} of "
            f"{low if low == high else f'{low} to {high}'} steps in {self.seconds:.1f} s, "
            f"{'interrupted' if self.interrupted else outcome}"
            + ("" if self.sampler else f"; best {measure} {self.final.max():,.1f}")
        )

    def concern(self) -> str | None:
        """Why the run should not be trusted yet, if there is a reason."""
        if self.interrupted:
            part = ", all within the warm-up" * (not self.lengths.any())
            return (
                f"The fit was interrupted; it holds the first {len(self.objective)} steps{part}. "
                "fit.resume() goes on."
            )
        if self.converged.all():
            return None
        steps = f"{self.lengths.max()} steps"
        steps = f"the budget of {steps}" if self.budget == self.lengths.max() else steps
        if self.sampler:
            return f"The chains had not converged in {steps}."
        return (
            f"{(~self.converged).sum()} of {len(self.converged)} restarts had not converged after "
            f"{steps}. Look at fit.trace, and go on with fit.resume(steps)."
        )
