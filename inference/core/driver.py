"""The one loop: chains, annealing, thinning, convergence, progress and interruption."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.core.cluster import Cluster
from coclust_ppl.inference.core.compiling import jitted
from coclust_ppl.inference.core.kernel import Info, Kernel, NotFinite, Sites, named_leaves
from coclust_ppl.inference.core.numerics import in_double, one_blas_thread, stack
from coclust_ppl.inference.core.plan import Plan
from coclust_ppl.inference.core.variates import philox_key

# The most steps, and the most draws, in one compiled call.
LONGEST_CHUNK, MOST_DRAWS = 64, 32
# What a draw may hold beside the sites.
SAMPLE_STATS = (
    "log_joint",
    "diverging",
    "energy",
    "tree_depth",
    "n_steps",
    "step_size",
    "acceptance_rate",
)


class Chain(NamedTuple):
    """A chain so far. For a sampler, ``present`` is the draw of its present state.

    Between runs its state is a :class:`Position`.
    """

    state: Any
    trace: Float[np.ndarray, " steps"]
    draws: list[dict[str, np.ndarray]]
    ready: bool
    present: dict[str, np.ndarray] | None = None


class Position(NamedTuple):
    """A chain's state in a form that outlives its kernel's code.

    ``sites`` is from ``to_sites``. ``cache`` is the state itself by field name, which means
    something only to the kernel whose name and version are the ``stamp``.
    """

    sites: dict[str, np.ndarray]
    cache: dict[str, np.ndarray]
    stamp: tuple[str, int]


@in_double
def position_of(kernel: Kernel, chain: Chain, data: Any) -> Position:
    """Where a chain stands."""
    sites = kernel._position(chain.state, data, chain.present)
    sites = {name: np.array(x) for name, x in sites.items() if name not in SAMPLE_STATS}
    cache = {name: np.array(x) for name, x in named_leaves(chain.state).items()}
    return Position(sites, cache, (kernel._name, kernel.version))


@in_double
def state_at(kernel: Kernel, position: Position, data: Any) -> tuple[Any, bool]:
    """The state at a position, and whether it is the very state that was there."""
    if position.stamp == (kernel._name, kernel.version):
        like = kernel._like(position.sites, data)
        wanted, cache = named_leaves(like), position.cache
        if _types(cache) == _types(wanted):
            arrays = jax.device_put([cache[name] for name in wanted])
            return jax.tree.unflatten(jax.tree.structure(like), arrays), True
    return kernel.from_sites(position.sites, data), False


def _types(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (np.shape(x), jnp.result_type(x)) for name, x in arrays.items()}


def best_of(objectives: Any) -> int:
    """The first of the highest. Rounding must not decide between relabellings of one answer."""
    objectives = np.asarray(objectives)
    return int(np.argmax(objectives >= objectives.max() - 1e-9 * abs(objectives.max())))


@in_double
@one_blas_thread()
def run(
    kernel: Kernel,
    data: Any,
    plan: Plan,
    seed: int,
    chains: int,
    report: Callable[[list[Chain]], None] = lambda chains: None,
    spread: Cluster | None = None,
    earlier: list[Chain] | None = None,
    starts: list[Sites] | None = None,
) -> tuple[list[Chain], bool]:
    """Run the chains side by side, reporting each round.

    They go on from ``earlier``, or begin at ``starts``, or else where the kernel begins. With
    ``spread``, each chain runs on a worker that has a copy of the data. An interruption
    returns the work up to the last round that all chains finished, and True.
    """
    call = spread.caller(data) if spread else lambda task, _: in_double(task)(data)
    # Compiled code releases the interpreter, so threads use all cores on one compilation.
    here = spread is None and _is_local(data)
    pool = ThreadPoolExecutor(min(chains, os.cpu_count() or 1) if here else chains)
    interrupted = False
    try:
        if earlier is None:
            if here:
                pool.submit(call, functools.partial(_precompile, kernel, plan), 0)
            tasks = [functools.partial(_begin, kernel, seed, c) for c in range(chains)]
            tasks = [functools.partial(kernel.from_sites, x) for x in starts or ()] or tasks
            every = [Chain(x, np.empty(0), [], False) for x in pool.map(call, tasks, range(chains))]
        else:
            every = earlier
        try:
            while not plan.halted and (active := _unfinished(every, plan)):
                tasks = [
                    functools.partial(
                        _round, kernel, seed, c, every[c].state, *plan.round(len(every[c].trace))
                    )
                    for c in active
                ]
                rounds = dict(zip(active, pool.map(call, tasks, active), strict=True))
                every = [_joined(old, rounds.get(c), plan.keep) for c, old in enumerate(every)]
                report(every)
        except KeyboardInterrupt:
            if not len(every[0].trace):
                raise
            interrupted = True
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

    return [chain._replace(state=jax.device_get(chain.state)) for chain in every], interrupted


def _unfinished(chains: list[Chain], plan: Plan) -> list[int]:
    active = [c for c, chain in enumerate(chains) if len(chain.trace) < plan.warmup + plan.steps]
    if not (active and plan.stop_early):
        return active
    if plan.has_converged is None:
        return [c for c in active if not has_levelled(chains[c], plan)]
    return (
        []
        if plan.is_check(len(chains[0].trace)) and plan.has_converged(stacked_draws(chains))
        else active
    )


def _precompile(kernel: Kernel, plan: Plan, data: Any) -> None:
    """Compile the steps on one core while the start compiles on another."""
    if (state := kernel._dummy_state(data)) is not None:
        first, temperatures, kept = plan.round(0)
        _round(kernel, 0, 0, state, first, temperatures[:1], kept, data)


@jax.jit
def _keys(seed: int, chain: int) -> tuple[Array, Array]:
    start, steps = jax.random.split(jax.random.fold_in(jax.random.key(seed), chain))
    return start, steps


def _begin(kernel: Kernel, seed: int, chain: int, data: Any) -> Any:
    return kernel.init(_keys(seed, chain)[0], data)


def _round(
    kernel: Kernel,
    seed: int,
    chain: int,
    state: Any,
    first: int,
    temperatures: Float[np.ndarray, " steps"],
    kept: list[int] | None,
    data: Any,
) -> Chain:
    """Advance one chain, taking a draw after each step in ``kept``."""
    key = _keys(seed, chain)[1]
    advanced = advance(kernel, key, state, data, first, temperatures, kept)
    if advanced.draws:
        kernel._after_round(advanced.draws)
    return advanced


def draw(kernel: Kernel, state: Any, data: Any) -> dict[str, Any]:
    """What is kept of a state."""
    kernel._before_tracing(data)
    return (_draw if _is_compiled(kernel, data) else type(kernel)._draw)(kernel, state, data)


_draw = jax.jit(lambda kernel, state, data: kernel._draw(state, data), static_argnums=(0,))


def _joined(old: Chain, new: Chain | None, keep: int) -> Chain:
    if new is None:
        return old
    draws = old.draws + new.draws
    return new._replace(
        trace=np.append(old.trace, new.trace), draws=draws[1::2] if len(draws) > keep else draws
    )


def has_levelled(chain: Chain, plan: Plan) -> bool:
    """Whether an optimiser's restart has converged."""
    return chain.ready and plan.has_levelled(chain.trace)


def stacked_draws(chains: list[Chain]) -> dict[str, np.ndarray]:
    """By chain and draw, with the objective as ``"log_joint"``."""
    names = chains[0].draws[0]
    return {name: np.array([[draw[name] for draw in c.draws] for c in chains]) for name in names}


@in_double
def advance(
    kernel: Kernel,
    key: Array,
    state: Any,
    data: Any,
    first: int,
    temperatures: Float[np.ndarray, " steps"],
    kept: list[int] | None = None,
) -> Chain:
    """Take one step at each temperature. A step's randomness depends only on its number.

    A sampler gives a draw after each step in ``kept``, which counts from 1.
    """
    kernel._before_tracing(data)
    # As plain words, so that keys of either type share one compilation.
    chain, key = Chain(state, np.empty(0), [], True), jax.random.key_data(key)
    chunk = _compiled_chunk if _is_compiled(kernel, data) else _eager_chunk
    while len(part := temperatures[len(chain.trace) :][:LONGEST_CHUNK]):
        done = first + len(chain.trace)
        wanted = [n - done for n in kept or () if 0 < n - done <= len(part)]
        stops = sorted({*wanted, len(part)})[:MOST_DRAWS]
        steps = functools.partial(
            chunk, kernel, kept is not None, key, chain.state, data, done, part
        )
        state, infos, taken = steps(stops)
        objective, ready = (np.asarray(field)[: stops[-1]] for field in infos)
        if not np.isfinite(objective).all():
            # The steps are taken again as far as the first bad one, to look at its state.
            bad = int(np.argmin(np.isfinite(objective))) + 1
            raise _not_finite(kernel, done + bad, kernel._fault(steps([bad])[0], data))
        draws = [
            x | {"log_joint": objective[n - 1]}
            for n, x in zip(stops, taken, strict=True)
            if n in wanted
        ]
        trace, all_ready = np.append(chain.trace, objective), chain.ready and bool(ready.all())
        chain = Chain(state, trace, chain.draws + draws, all_ready, taken[-1] or None)
    return chain


def short_run(
    kernel: Kernel, key: Array, state: Any, data: Any, warmup: int, n: int
) -> list[dict[str, np.ndarray]]:
    """A sampler's n draws after a warm-up, with no checks."""
    kept = list(range(warmup + 1, warmup + n + 1))
    return advance(kernel, key, state, data, 0, np.ones(warmup + n), kept).draws


def _not_finite(kernel: Kernel, step: int, fault: str | None) -> NotFinite:
    error = NotFinite(
        f"The objective of {kernel._name} is not finite at step {step}"
        f"{f': {fault}' if fault else ''}. "
        "Check the kernel if it is yours; otherwise look for extreme values in the data, or for "
        "extreme settings of the family's prior."
    )
    error.step = step
    return error


def _is_compiled(kernel: Kernel, data: Any) -> bool:
    return kernel.jit and _is_local(data)


def _is_local(data: Any) -> bool:
    """Whether the data are all arrays, and so can enter compiled code."""
    return all(isinstance(x, jax.Array | np.ndarray | Number) for x in jax.tree.leaves(data))


def _step(kernel: Kernel, key: Array, state: Any, data: Any, number: Any, temperature: Any) -> Any:
    return kernel.step(_step_key(key, number), state, data, temperature)


_step_key = jax.jit(lambda words, number: jax.random.fold_in(philox_key(words), number))
_step_words = jax.jit(
    lambda words, first: jax.random.key_data(
        jax.vmap(_step_key, (None, 0))(words, first + jnp.arange(LONGEST_CHUNK))
    )
)


def _eager_chunk(
    kernel: Kernel,
    drawing: bool,
    key: Array,
    state: Any,
    data: Any,
    first: int,
    temperatures: Float[np.ndarray, " steps"],
    stops: list[int],
) -> tuple[Any, Any, list[dict[str, np.ndarray]]]:
    """Steps from Python, up to the last of ``stops``, with a draw after each if ``drawing``."""
    infos, taken = [], []
    # Making a typed key would take as long as a quick step.
    words = np.asarray(_step_words(key, first)) if kernel._traceable else None
    for done, temperature in enumerate(temperatures[: stops[-1]], 1):
        own = _step_key(key, first + done - 1) if words is None else words[done - 1]
        state, info = kernel.step(own, state, data, temperature)
        infos.append(info)
        if not np.isfinite(np.asarray(info.objective)):
            break
        if done in stops:
            taken.append(jax.tree.map(np.array, draw(kernel, state, data) if drawing else {}))
    return state, stack(infos), taken


def _compiled_chunk(
    kernel: Kernel,
    drawing: bool,
    key: Array,
    state: Any,
    data: Any,
    first: int,
    temperatures: Float[np.ndarray, " steps"],
    stops: list[int],
) -> tuple[Any, Any, list[dict[str, np.ndarray]]]:
    """The same in one compiled call."""
    padded = np.pad(temperatures, (0, LONGEST_CHUNK - len(temperatures)))
    bounds = np.array([0, *stops, *[stops[-1]] * (MOST_DRAWS - len(stops))])
    schedule = first, padded, bounds, len(stops)
    given, data = (state, data) if drawing else kernel._padded(state, data)
    moved, infos, taken = jitted(_chunk, (0, 1), data)(kernel, drawing, key, given, data, *schedule)
    state = moved if given is state else jax.tree.map(_cropped, moved, state)
    taken = jax.device_get(taken)
    return (
        state,
        infos,
        [{name: x[i].copy() for name, x in taken.items()} for i in range(len(stops))],
    )


def _cropped(x: Array, like: Array) -> Array:
    return x if x.shape == like.shape else jax.device_put(np.asarray(x)[*map(slice, like.shape)])


def _chunk(
    kernel: Kernel,
    drawing: bool,
    key: Array,
    state: Any,
    data: Any,
    first: Int[Array, ""],
    temperatures: Float[Array, " chunk"],
    bounds: Int[Array, " draws+1"],
    n_spans: Int[Array, ""],
) -> tuple[Any, Info, dict[str, Array]]:
    """Spans of steps between ``bounds``, with a draw after each if ``drawing``.

    The bounds are traced, so that runs of any length and thinning share one compilation.
    """

    def one_step(i: Int[Array, ""], carry: tuple[Any, Info]) -> tuple[Any, Info]:
        state, info = _step(kernel, key, carry[0], data, first + i, temperatures[i])
        return state, jax.tree.map(lambda log, x: log.at[i].set(x), carry[1], info)

    def one_span(j: Int[Array, ""], carry: Any) -> Any:
        state, infos = jax.lax.fori_loop(bounds[j], bounds[j + 1], one_step, carry[:2])
        taken = _draw(kernel, state, data) if drawing else {}
        return state, infos, jax.tree.map(lambda log, x: log.at[j].set(x), carry[2], taken)

    infos = Info(jnp.zeros_like(temperatures), jnp.zeros_like(temperatures, bool))
    shapes = _draw.eval_shape(kernel, state, data) if drawing else {}
    blank = jax.tree.map(lambda x: jnp.zeros((MOST_DRAWS, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, n_spans, one_span, (state, infos, blank))
