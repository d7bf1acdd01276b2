"""The one loop: chains, annealing, convergence, progress and interruption, for any kernel."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.posterior import stack
from coclust_ppl.inference.precision import in_double

# The most steps in one compiled call, and how many pass between looks at convergence.
LONGEST_CHUNK = 64
CHECK_EVERY = 10


class Info(NamedTuple):
    """A step's bound (or log joint, for a sampler), and whether the kernel could stop here."""

    objective: Float[Array, ""]
    ready: Bool[Array, ""] | bool = True


class Stepper(Protocol):
    """A hashable, pure update of a NamedTuple state that has a ``temperature`` field."""

    def step(self, key: Array, state: Any, data: Any) -> tuple[Any, Info]: ...


class Kernel(Stepper, Protocol):
    """A stepper that can also begin."""

    def init(self, key: Array, data: Any) -> Any: ...


@dataclass(frozen=True)
class Plan:
    """How long to run.

    Parameters
    ----------
    steps : int
        The most steps at temperature 1.
    tolerance : float
        A chain has converged once its objective gains less than this per step.
    stop_early : bool
        Whether a chain stops when it has converged.
    warmup : int
        Steps before those, over which the temperature falls geometrically to 1.
    temperature : float
        The first temperature.
    """

    steps: int
    tolerance: float
    stop_early: bool = False
    warmup: int = 0
    temperature: float = 1.0

    def temperatures(self, first: int, last: int) -> Float[np.ndarray, " steps"]:
        """The temperatures of these steps, counted from the start of the warm-up."""
        remaining = np.maximum(1 - np.arange(first, last) / max(self.warmup, 1), 0)
        return self.temperature ** (remaining * (self.warmup > 0))


class Run(NamedTuple):
    """The final states, and the objective after each step. A chain that stopped keeps its value."""

    states: list[Any]
    objective: Float[np.ndarray, "steps chains"]
    warmup: int
    lengths: Int[np.ndarray, " chains"]
    converged: Bool[np.ndarray, " chains"]
    interrupted: bool


def best_of(objectives: Any) -> int:
    """The first of the highest. Rounding must not decide between relabellings of one answer."""
    objectives = np.asarray(objectives)
    return int(np.argmax(objectives >= objectives.max() - 1e-9 * abs(objectives.max())))


@in_double
def run(
    kernel: Kernel,
    data: Any,
    plan: Plan,
    seed: int,
    chains: int,
    report: Callable[[int, float], None] = lambda step, objective: None,
) -> Run:
    """Run the chains side by side, calling ``report`` with the step and the best objective.

    An interruption returns the work up to the last chunk that all chains finished.
    """
    keys = [jax.random.split(jax.random.fold_in(jax.random.key(seed), c)) for c in range(chains)]
    traces, ready = [np.empty(0)] * chains, [False] * chains
    done, end, interrupted = 0, plan.warmup + plan.steps, False

    def converged(chain: int) -> bool:
        recent = traces[chain][plan.warmup :][-CHECK_EVERY:]
        steps = len(recent) - 1
        return ready[chain] and steps > 0 and bool(np.ptp(recent) <= plan.tolerance * steps)

    # Compiled code releases the interpreter, so threads use all cores on one compilation.
    pool = ThreadPoolExecutor(min(chains, os.cpu_count() or 1) if _is_local(data) else chains)
    try:
        states = list(pool.map(in_double(lambda key: kernel.init(key[0], data)), keys))
        active = list(range(chains))
        while active and done < end:
            temperatures = plan.temperatures(done, min(done + CHECK_EVERY, end))
            try:
                jobs = [
                    pool.submit(advance, kernel, keys[c][1], states[c], data, done, temperatures)
                    for c in active
                ]
                for c, (state, info) in zip(active, [job.result() for job in jobs], strict=True):
                    states[c], ready[c] = state, bool(np.all(info.ready))
                    traces[c] = np.append(traces[c], info.objective)
                done += len(temperatures)
                report(done, max(trace[-1] for trace in traces))
            except KeyboardInterrupt:
                if not all(map(len, traces)):
                    raise
                interrupted = True
                break
            if plan.stop_early:
                active = [c for c in active if not converged(c)]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

    lengths = np.array([len(trace) for trace in traces])
    return Run(
        jax.device_get(states),
        np.stack([np.pad(trace, (0, lengths.max() - len(trace)), "edge") for trace in traces], 1),
        plan.warmup,
        np.maximum(lengths - plan.warmup, 0),
        np.array([converged(c) for c in range(chains)]),
        interrupted,
    )


@in_double
def advance(
    kernel: Stepper,
    key: Array,
    state: Any,
    data: Any,
    first: int,
    temperatures: Float[np.ndarray, " steps"],
) -> tuple[Any, Info]:
    """Take one step at each temperature, and stack their reports.

    A step's randomness depends only on its number.
    """
    traces, chunk = [], _chunk if _is_local(data) else _eager_chunk
    for offset in range(0, len(temperatures), LONGEST_CHUNK):
        part = temperatures[offset : offset + LONGEST_CHUNK]
        padded = np.pad(part, (0, LONGEST_CHUNK - len(part)))
        state, infos = chunk(kernel, key, state, data, first + offset, padded, len(part))
        traces.append([np.asarray(field)[: len(part)] for field in infos])
    info = Info(*map(np.concatenate, zip(*traces, strict=True)))  # type: ignore[arg-type]
    if not np.isfinite(info.objective).all():
        step = first + int(np.argmin(np.isfinite(info.objective))) + 1
        raise FloatingPointError(
            f"The objective of {type(kernel).__name__} is not finite at step {step}. Look for "
            "extreme values in the data, or for extreme settings of the family's prior."
        )
    return state, info


def _is_local(data: Any) -> bool:
    """Whether the data are all arrays, and so can enter compiled code."""
    return all(isinstance(x, jax.Array | np.ndarray | Number) for x in jax.tree.leaves(data))


def _step(kernel: Stepper, key: Array, state: Any, data: Any, number: Any, temperature: Any) -> Any:
    return kernel.step(
        jax.random.fold_in(key, number), state._replace(temperature=temperature), data
    )


def _eager_chunk(
    kernel: Stepper,
    key: Array,
    state: Any,
    data: Any,
    first: int,
    temperatures: Float[np.ndarray, " chunk"],
    n_steps: int,
) -> tuple[Any, Info]:
    """The same steps from Python, for a kernel whose passes over the entries run on a cluster."""
    infos = []
    for i in range(n_steps):
        state, info = _step(kernel, key, state, data, first + i, temperatures[i])
        infos.append(info)
    return state, stack(infos)


@functools.partial(jax.jit, static_argnums=0)
def _chunk(
    kernel: Stepper,
    key: Array,
    state: Any,
    data: Any,
    first: Int[Array, ""],
    temperatures: Float[Array, " chunk"],
    n_steps: Int[Array, ""],
) -> tuple[Any, Info]:
    """The number of steps is traced, so that runs of any length share one compilation."""

    def one_step(i: Int[Array, ""], carry: tuple[Any, Info]) -> tuple[Any, Info]:
        state, info = _step(kernel, key, carry[0], data, first + i, temperatures[i])
        return state, jax.tree.map(lambda log, x: log.at[i].set(x), carry[1], info)

    infos = Info(jnp.zeros_like(temperatures), jnp.zeros_like(temperatures, bool))
    return jax.lax.fori_loop(0, n_steps, one_step, (state, infos))
