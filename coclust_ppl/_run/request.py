"""The arguments of a call of ``fit`` or ``resume``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coclust_ppl._run.history import History


@dataclass(frozen=True)
class Request:
    """The run goes on from ``earlier``, or if ``paused`` only rebuilds the fit that stood there.
    With ``further``, a run that had ended may take as long again. Chains may have labels as their
    ``starts``. There is a ``reason`` for a model that was chosen, and a method may be ``chosen``.
    """

    method: str
    seed: int
    chains: int
    steps: int | None
    options: dict[str, Any]
    earlier: History | None = None
    paused: bool = False
    further: bool = False
    starts: tuple[Any, ...] = ()
    reason: str = ""
    chosen: bool = False

    @staticmethod
    def after(earlier: History) -> "Request":
        """The call that led to ``earlier``, going on from there."""
        call = earlier.method, earlier.seed, len(earlier.chains), earlier.steps
        return Request(*call, earlier.given, earlier, reason=earlier.reason, chosen=earlier.chosen)

    def settled(self, option: str, otherwise: Any) -> Any:
        """A run that goes on keeps the value that it had, whatever the default would be now."""
        return otherwise if self.earlier is None else self.earlier.options[option]

    @property
    def drops_empty(self) -> bool:
        """See ``History``."""
        if self.earlier is not None:
            return self.earlier.drops_empty
        return all(self.options.get(name) is None for name in ("known_rows", "known_cols"))

    @property
    def given(self) -> dict[str, Any]:
        """The options as they can be saved. Bases are not, since ``used`` has them as labels."""

        def plain(x: Any) -> Any:
            if not isinstance(x, Mapping | pd.Series):
                return x
            return {name: label for name, label in x.items() if pd.isna(label) is not True}

        return {name: plain(x) for name, x in self.options.items() if name != "bases"}
