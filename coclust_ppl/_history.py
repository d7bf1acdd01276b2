"""How a fit was run, and how the run went."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from coclust_ppl.inference.driver import Chain


@dataclass(frozen=True, eq=False)
class Bookmark:
    """A call of ``fit``, and where its chains have got to.

    ``given`` has the options as they were passed, and ``used`` has them with defaults filled in.
    """

    method: str
    seed: int
    steps: int | None
    given: dict[str, Any]
    used: dict[str, Any]
    chains: list[Chain]

    @property
    def done(self) -> int:
        """The steps taken, with those of the warm-up."""
        return max(len(chain.trace) for chain in self.chains)


@dataclass(frozen=True, eq=False)
class History:
    """The settings of a run, and its objective after each step, the warm-up's first.

    ``seconds`` includes ``compile_seconds``, and leaves out the time spent on diagnostics.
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
    bookmark: Bookmark | None = None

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
        measure = "objective" if self.method == "gibbs-em" else "bound"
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
        if self.sampler:
            return f"The chains had not converged in {self.lengths[0]} steps. See fit.diagnose()."
        return (
            f"{(~self.converged).sum()} of {len(self.converged)} restarts had not converged after "
            f"{self.lengths.max()} steps. Look at fit.trace, and go on with fit.resume(steps)."
        )
