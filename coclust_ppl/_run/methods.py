"""An inference method: its options, and how its kernel is run."""

import contextlib
import dataclasses
import inspect
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

from coclust_ppl._run.diagnostics import Thresholds
from coclust_ppl._run.history import History
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl.inference.common.partitions import Outgrown
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.models.errors import InputError

Outcome = tuple[Posterior, History, Samples | None]
P = TypeVar("P")


class Unsuitable(InputError):
    """The method cannot take this model, or this much data."""


@dataclass(frozen=True)
class Method(ABC, Generic[P]):
    """A subclass's fields are the options of ``fit``, and its docstring describes them.

    All that it knows of its model is the target, and the ``prior`` that the model hands it.
    """

    _prior: Any = field(default=None, kw_only=True)

    @property
    def prior(self) -> P:
        return self._prior

    def under(self, prior: P) -> Self:
        """A copy for a model with this prior."""
        return replace(self, _prior=prior)

    def given(self, name: str, options: dict[str, Any]) -> Self:
        """A copy with these options. The method goes by ``name``."""
        for option in options:
            if option not in (allowed := self.options()):
                own_first = sorted(allowed, key=lambda x: x in vars(Thresholds()))
                raise InputError(
                    f"method={name!r} has no option {option!r}. "
                    f"Its options are {', '.join(own_first)}."
                )
        return self._with(options)

    def options(self) -> dict[str, tuple[Any, str]]:
        """Each option's value and description."""
        return described_fields(self)

    def resolved(self, target: Target, request: Request) -> Self:
        """A copy whose options are checked, and have their defaults from the data."""
        return self

    @abstractmethod
    def run(self, target: Target, runner: Runner) -> Outcome:
        """Fit, with resolved options."""

    def used(self) -> dict[str, Any]:
        """The options, for the record."""
        return {name: x for name, (x, _) in described_fields(self).items()}

    def _with(self, options: dict[str, Any]) -> Self:
        return replace(self, **options)


@dataclass(frozen=True)
class Growing(Method[P]):
    """One that starts again if it fills a truncation level which the user did not set."""

    @abstractmethod
    def attempt(self, target: Target, runner: Runner) -> Outcome:
        """Fit, at the present level."""

    def declaration(self, target: Target) -> Declaration:
        """That of the draws, where the options bear on it."""
        return target.declaration

    def should_grow(self, samples: Any) -> bool:
        """Whether that level has capped the run."""
        return False

    def grown(self) -> Self:
        """With a higher level. A kernel may ask for it by raising ``Outgrown``."""
        raise NotImplementedError

    def run(self, target: Target, runner: Runner) -> Outcome:
        with contextlib.suppress(Outgrown):
            outcome = self.attempt(target.declaring(self.declaration(target)), runner)
            if outcome[1].interrupted or not self.should_grow(outcome[2]):
                return outcome
        # From the start, so that a resumed run ends as an unbroken one would.
        request = replace(runner.request, earlier=None)
        return self.grown().run(target, replace(runner, request=request))


def described_fields(thing: Any) -> dict[str, tuple[Any, str]]:
    """A dataclass's fields, with their values and what its docstrings' Parameters say of them."""
    texts: dict[str, str] = {}
    for kind in reversed(type(thing).__mro__):
        for names, text in re.findall(
            r"(?m)^(\w[\w, ]*) : .*\n((?: +.*\n?)*)", inspect.cleandoc(kind.__doc__ or "")
        ):
            texts |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {
        x.name: (getattr(thing, x.name), texts.get(x.name, ""))
        for x in fields
        if x.init and x.name[0] != "_"
    }
