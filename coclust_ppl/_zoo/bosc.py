"""The model class for overlapping blocks."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from coclust_ppl import models
from coclust_ppl._data.choice import NO_GRID, POISSON, UNITS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import Extension, extend_draws
from coclust_ppl._data.parts import Parts
from coclust_ppl._data.settings import check_family, describe_family, named
from coclust_ppl._results.fit import Fit
from coclust_ppl._run.generic import GenericMcmc
from coclust_ppl._run.methods import Growing, Method, Outcome
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.sampling import Sampling, doubling
from coclust_ppl._run.target import Declaration, Target
from coclust_ppl._util import CapacityWarning, CollapseWarning, require_memory
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl.families import Family
from coclust_ppl.inference.bosc.kernels import Gibbs, GibbsEm, place
from coclust_ppl.inference.bosc.search import SMALL
from coclust_ppl.inference.bosc.sweep import Sweep
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.common.program import Program
from coclust_ppl.inference.core import driver
from coclust_ppl.inference.core.kernel import Kernel
from coclust_ppl.inference.core.numerics import in_double, side_by_side, stack
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.structures.base import Values, subset
from coclust_ppl.inference.structures.overlap import Overlap
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_positive

STARTS = ["blocks", "kmeans"]
# Entries times blocks times sweeps that a chain may take when it stops by itself.
MOST_WORK = 1e9
MOST_ITERATIONS = 50
# The same for all the short chains after a fit, and the warm-up of each.
SHORT_WORK, SHORT_WARMUP = 1e8, 32
# A default truncation level doubles from the first to the second, or on small data the third.
FIRST_LEVEL, MOST_BLOCKS, MOST_GROWN = 32, 64, 256


class BlockPrior(NamedTuple):
    """The most blocks, and whether an Indian buffet decides how many are used.

    If it ``grows``, a run that fills those blocks starts again with twice as many.
    """

    n_blocks: int
    buffet: bool
    grows: bool = False

    @property
    def declaration(self) -> Declaration:
        settings = ("n_blocks", self.n_blocks), ("buffet", self.buffet)
        dims = {"probabilities": ("block", "level"), "background_probabilities": ("level",)}
        return Declaration(Program(models.bosc, settings), ("row_bits", "col_bits"), dims, Overlap)


@dataclass(frozen=True)
class Started(Growing[BlockPrior]):
    """The option that both methods have.

    Parameters
    ----------
    start : {"blocks", "kmeans"}
        Add the best block that can be found until none helps, or the paper's k-means start.
    """

    start: str = "blocks"

    def resolved(self, target: Target, request: Request) -> Self:
        check_choice("start", self.start, STARTS)
        if self.prior.grows:
            level = request.settled("truncation", self.prior.n_blocks)
            self = self.under(self.prior._replace(n_blocks=level))
        data, n_blocks = target.dataset, self.prior.n_blocks
        n_entries = data.n_observed + 8 * sum(data.shape)
        require_memory(
            n_entries * (200 + 40 * data.family.n_statistics + 4 * n_blocks),
            f"Fitting {data.n_observed:,} entries with {n_blocks} blocks",
            "BOSC lists absent zeros too. Use fewer rows, columns or blocks.",
        )
        return super().resolved(target, request)

    def declaration(self, target: Target) -> Declaration:
        return self.prior.declaration

    def grown(self) -> Self:
        return self.under(self.prior._replace(n_blocks=2 * self.prior.n_blocks))

    def used(self) -> dict[str, Any]:
        return super().used() | {"truncation": self.prior.n_blocks}

    def _settings(self, target: Target) -> dict[str, Any]:
        most = MOST_GROWN if target.dataset.n_observed <= SMALL else MOST_BLOCKS
        grows = self.prior.grows and self.prior.n_blocks < most
        return self.prior._asdict() | {"start": self.start, "grows": grows}


@dataclass(frozen=True)
class Em(Started):
    """Restarts of Monte Carlo EM. The best one's last samples give the blocks.

    Parameters
    ----------
    moves : bool
        Whether to try adding, removing and rebuilding whole blocks in each iteration.
    temperature : float
        The first temperature of each E-step.
    factor : float
        What it is multiplied by, until it reaches 1.
    interval : int
        The sweeps at each temperature.
    samples : int, optional
        The samples at temperature 1 that the M-step uses. By default 9, or 5 on large data.
    tolerance : float
        A restart stops once its objective gains less than this per iteration and entry.
    """

    moves: bool = True
    temperature: float = 2.0
    factor: float = 0.67
    interval: int = 1
    samples: Any = None
    tolerance: float = 1e-2

    def resolved(self, target: Target, request: Request) -> Self:
        if check_positive("temperature", self.temperature) < 1:
            raise InputError(f"temperature must be at least 1; got {self.temperature}.")
        if check_positive("factor", self.factor) >= 1:
            raise InputError(f"factor must be below 1, such as 0.67; got {self.factor}.")
        # The more entries a row has, the less its memberships vary from sweep to sweep.
        samples = 9 if target.dataset.n_observed <= SMALL else 5
        return replace(
            super().resolved(target, request),
            moves=bool(self.moves),
            interval=check_count("interval", self.interval),
            samples=samples if self.samples is None else check_count("samples", self.samples),
            tolerance=check_positive("tolerance", self.tolerance),
        )

    def attempt(self, target: Target, runner: Runner) -> Outcome:
        schedule, n_entries = (
            (self.temperature, self.factor, self.interval),
            target.dataset.n_observed,
        )
        kernel = GibbsEm(self.moves, *schedule, self.samples, **self._settings(target))
        # Moves succeed by chance, so they are given time, unless they are rationed.
        window = 3 if self.moves and n_entries <= SMALL else 1
        plan = Plan(MOST_ITERATIONS, self.tolerance * n_entries, window=window, noisy=True)
        data = kernel.prepare(target.entries(), target.dataset.family)
        chains, history = runner.run(kernel, data, plan, self.used())

        values = stack([driver.draw(Sweep(), s, data) for c in chains for s in c.state.samples])
        reference = driver.best_of(history.final) * self.samples + np.arange(self.samples)
        return target.draws(values, reference).aligned(reference[-1]), history, None


@dataclass(frozen=True)
class FullGibbs(Started, Sampling[BlockPrior]):
    """Gibbs sampling of the memberships, with Metropolis steps on the blocks' parameters."""

    warmup: Any = 100

    def kernel(self, target: Target) -> Kernel:
        return Gibbs(**self._settings(target))

    def alone(self, target: Target) -> Self:
        return super(FullGibbs, self.under(self.prior._replace(grows=False))).alone(target)

    def plan(self, target: Target) -> Plan:
        work = target.dataset.n_observed * self.prior.n_blocks
        return Plan(doubling(MOST_WORK / work, 16_384), warmup=self.warmup)


@dataclass(frozen=True, repr=False)
class BOSC(Model):
    """Bayesian overlapping subspace clustering (Fu and Banerjee, 2009).

    Blocks are any sets of rows and columns. They may overlap, where their densities multiply, and
    cells in no block follow a background.

    Parameters
    ----------
    n_blocks : int, optional
        The most blocks. Those that the data do not support are left out. By default an Indian
        buffet prior decides.
    family : str or Family
        As for :class:`BCC`, but not degree-corrected.
    max_blocks : int, optional
        The truncation level when the number of blocks is learnt. By default it grows as needed, to
        256, or to 64 beyond 30,000 entries. A fit that fills it warns.

    Examples
    --------
    >>> import coclust_ppl as cc
    >>> data = cc.datasets.planted_overlaps(3)
    >>> len(cc.BOSC(3).fit(data, chains=1, progress=False).blocks)
    3
    """

    n_blocks: int | None = None
    family: str | Family = "auto"
    _: KW_ONLY
    max_blocks: int | None = None

    _abilities: ClassVar[tuple[str, ...]] = UNITS, POISSON, NO_GRID
    _methods: ClassVar[Mapping[str, Method]] = {
        "gibbs-em": Em(),
        "gibbs": FullGibbs(),
        "mcmc": GenericMcmc(),
    }

    def __post_init__(self) -> None:
        vars(self).update(
            n_blocks=None if self.n_blocks is None else check_count("n_blocks", self.n_blocks),
            family=check_family(self.family),
            max_blocks=None
            if self.max_blocks is None
            else check_count("max_blocks", self.max_blocks),
        )
        if self.n_blocks is not None:
            # It plays no part then.
            vars(self).update(max_blocks=None)
        family = None if self.family == "auto" else named(self.family)
        if family is not None and (family.effects or type(family).product is Family.product):
            raise InputError(
                f"BOSC multiplies densities, which it cannot do for {describe_family(family)}. "
                "Use BCC, DPCC, or a family without row and column effects that defines product()."
            )

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return models.bosc

    @property
    def _family(self) -> str | Family:
        return self.family

    @property
    def _prior(self) -> BlockPrior:
        given = self.n_blocks or self.max_blocks
        return BlockPrior(given or FIRST_LEVEL, self.n_blocks is None, given is None)

    @property
    def _declaration(self) -> Declaration:
        return self._prior.declaration

    def _calibrated(self, fit: Fit, most: int) -> Draws:
        return self._chains(fit, fit._posterior.reference[:1], most)

    def _sampled_after(self, fit: Fit, most: int) -> Draws:
        found: Any = fit._posterior
        restarts = np.array_split(np.arange(len(found)), min(len(fit._history.final), len(found)))
        return self._chains(fit, [at[-1] for at in restarts], most)

    @in_double
    def _chains(self, fit: Fit, starts: Any, most: int) -> Draws:
        """From these samples. A restart's all have the same parameters, which a chain draws too."""
        kernel, data = self._sampler_after(fit, fit._data)
        work, values = fit._data.n_observed * _truncation(fit), fit._posterior.to_arrays()[0]
        n = max(int(min(max(SHORT_WORK / work, 2 * SHORT_WARMUP), most)) // len(starts), 1)

        def chain(start: int) -> list[Values]:
            key = jax.random.fold_in(jax.random.key(fit._history.seed), start)
            state = kernel.from_sites(subset(values, start), data)
            return driver.short_run(kernel, key, state, data, SHORT_WARMUP, n)

        drawn = stack([draw for draws in side_by_side(chain, starts) for draw in draws])
        return fit._target.draws({name: drawn[name] for name in fit._target.kept})

    def _sampler_after(self, fit: Fit, dataset: Dataset) -> tuple[Kernel, Any]:
        return replace(self, max_blocks=_truncation(fit))._sampler(dataset)

    @in_double
    def _extend(self, fit: Fit, parts: Parts, extension: Extension) -> Posterior:
        data = self._sampler_after(fit, extension.new)[1]
        data = data._replace(free=jax.device_put(extension.free))
        return extend_draws(fit._posterior, extension, lambda key, draw: place(key, data, draw))

    def _concerns(self, fit: Fit) -> list[Concern]:
        found = len(fit.biclusters[0])
        if self.n_blocks is None and found >= _truncation(fit):
            text = f"All max_blocks={found} blocks are in use. Raise it to look for more."
            return [(text, CapacityWarning)]
        if self.n_blocks and not found:
            return [("The fit finds no blocks. The data may have none.", CollapseWarning)]
        return []


def _truncation(fit: Fit) -> int:
    return fit._posterior.to_arrays()[0]["row_rate"].shape[1]
