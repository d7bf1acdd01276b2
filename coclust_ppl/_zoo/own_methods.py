"""A user's own sampler or optimiser as a method."""

import inspect
from dataclasses import dataclass, replace
from typing import Any, Self

from coclust_ppl._run.climbing import Climbing, approximation
from coclust_ppl._run.methods import Method, Outcome, described_fields
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Target
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.common.checked import Checked
from coclust_ppl.inference.common.guided import Guided
from coclust_ppl.inference.core.kernel import Kernel, Optimiser
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.models.errors import InputError, check_positive

# Entries times steps that a chain may take when it stops by itself, and an optimiser's most steps.
MOST_WORK, MOST_STEPS = 1e8, 2000


@dataclass(frozen=True)
class Own(Method):
    """The fields of its kernel are options too."""

    _kernel: Any = None

    def options(self) -> dict[str, tuple[Any, str]]:
        return described_fields(self) | described_fields(self._kernel)

    def _with(self, options: dict[str, Any]) -> Self:
        own = {name: x for name, x in options.items() if name in described_fields(self._kernel)}
        rest = {name: x for name, x in options.items() if name not in own}
        return replace(self, **rest, _kernel=replace(self._kernel, **own) if own else self._kernel)


@dataclass(frozen=True)
class OwnSampling(Own, Sampling):
    """A user's sampler.

    Parameters
    ----------
    temperature : float
        The first temperature of the warm-up, which falls geometrically to 1. The kernel must
        declare ``tempers``.
    """

    temperature: float = 1.0

    def kernel(self, target: Target) -> Kernel:
        return Checked(target.declaration.program, target.kept, self._kernel, target.probed)

    def plan(self, target: Target) -> Plan:
        most = doubling(MOST_WORK / target.dataset.n_observed, 8192)
        return Plan(
            most, warmup=self.warmup, temperature=check_positive("temperature", self.temperature)
        )


@dataclass(frozen=True)
class OwnAscent(Own, Climbing):
    """Restarts of a user's optimiser. The one with the highest ELBO gives the clustering.

    Parameters
    ----------
    tolerance : float
        A restart stops once its ELBO gains less than this per step and entry.
    """

    tolerance: float = 1e-6

    def prepared(self, target: Target) -> tuple[Guided, Any]:
        kernel = Guided(target.declaration.program, target.kept, self._kernel, target.probed)
        return kernel, kernel.prepare(target.entries(), target.dataset.family)

    def run(self, target: Target, runner: Runner) -> Outcome:
        tolerance = check_positive("tolerance", self.tolerance) * target.dataset.n_observed
        kernel, data = self.prepared(target)
        chains, history = runner.run(kernel, data, Plan(MOST_STEPS, tolerance), self.used())
        return approximation(kernel, data, chains, history, target), history, None


def method_of(name: Any, kernel: Any) -> Method:
    """The method that runs a kernel, if that keeps the contract."""
    if not isinstance(name, str) or name in ("mcmc", "svi"):
        raise InputError(f"A kernel cannot be named {name!r}. Give it a name such as 'gibbs'.")
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(
            f"kernels[{name!r}] is the class {kernel.__name__}; pass {kernel.__name__}()."
        )
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernels[{name!r}] must be a cc.kernels.Kernel; got {kernel!r}.")
    climbs = isinstance(kernel, Optimiser)
    for required in ("init", "step", *["guide"] * climbs):
        if getattr(type(kernel), required) is getattr(Optimiser, required):
            raise InputError(f"{kernel._name} must define {required}.")
    if kernel.tempers not in (None, "likelihood", "joint"):
        raise InputError(f"{kernel._name}.tempers must be None, 'likelihood' or 'joint'.")
    method = (OwnAscent if climbs else OwnSampling)(_kernel=kernel)
    taken = {*inspect.signature(Model.fit).parameters, *described_fields(method)}
    if clashes := sorted(taken & {*described_fields(kernel)}):
        raise InputError(f"{kernel._name}'s field {clashes[0]!r} is an argument of fit. Rename it.")
    return method
