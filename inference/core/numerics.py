"""How numerical code is run: precision, threads and chunks."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Int
from numpyro import handlers
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")
Positions = Int[np.ndarray, " cells"]

# NumPyro has one stack of handlers for all threads, so hold this while any handler is active.
HANDLERS = threading.RLock()

_LOCK = threading.Lock()
_LIMITS: list[Any] = []


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` with 64-bit JAX. The setting is per thread, so each thread needs its own.

    ELBOs are sums of millions of terms whose differences decide when to stop, and single
    precision cannot hold those differences. The generator is fixed too: a seed means one fit.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.enable_x64(True),
            jax.default_prng_impl("threefry2x32"),
            jax.default_device(device()),
        ):
            return function(*args, **kwargs)

    return wrapped


def device() -> Any:
    """The CPU, unless the user named another device or ruled it out.

    A GPU is slow at the samplers' long loops of small steps, and adds in no fixed order.
    """
    settings: Any = jax.config
    allowed = "cpu" in (settings.jax_platforms or "cpu")
    return settings.jax_default_device or ("cpu" if allowed else None)


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Hide warnings of these categories."""
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Between small calls BLAS's other threads spin, on the cores that the chains need.

    The limit is process-wide, so whichever user leaves last restores what the first one found.
    """
    with _LOCK:
        # BLAS alone: OpenMP's limit is each thread's own, and another thread may leave last.
        _LIMITS.append(
            None if _LIMITS else ThreadpoolController().select(user_api="blas").limit(limits=1)
        )
    try:
        yield
    finally:
        with _LOCK:
            if limit := _LIMITS.pop():
                limit.restore_original_limits()


def stack(trees: Sequence[Any]) -> Any:
    """One pytree of NumPy arrays, with the given trees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def side_by_side(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Map over the cores, in double precision. Compiled code releases the interpreter."""
    with ThreadPoolExecutor(min(len(items), os.cpu_count() or 1)) as threads:
        return list(threads.map(in_double(function), items))


def in_chunks(function: Callable[..., np.ndarray], size: int, *arrays: np.ndarray) -> np.ndarray:
    """Apply ``function`` to pieces of exactly ``size`` cells: bounded memory, one compilation."""
    length = len(arrays[0])
    pieces = []
    for start in range(0, max(length, 1), size):
        parts = [array[start : start + size] for array in arrays]
        padded = [np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in parts]
        pieces.append(np.asarray(function(*padded))[: len(parts[0])])
    return np.concatenate(pieces)


def run_model(
    function: Callable[..., T], *args: Any, seed: Any = None, values: Any = None
) -> tuple[T, dict[str, Any]]:
    """Run a NumPyro function under the lock, for its result and its trace.

    ``values`` gives some sites their values: by name, or as a function from a site to its value.
    """
    with HANDLERS:
        model: Any = function if seed is None else handlers.seed(function, seed)
        given = {"substitute_fn": values} if callable(values) else {"data": values or {}}
        with handlers.trace() as trace:
            return handlers.substitute(model, **given)(*args), trace


@jax.tree_util.register_static
class Opaque:
    """Data for uncompiled code, which JAX passes through pytrees without touching or converting."""

    def __init__(self, value: Any) -> None:
        self.value = value


def on_host(function: Callable[..., T], like: Any, *args: Any) -> T:
    """Call a function of NumPy arrays, from inside compiled code too. It must not call JAX.

    ``like`` is a pytree with the shapes and types of its result.
    """
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args)):
        return function(*jax.tree.map(np.asarray, args))
    # One array of words goes each way: the thread that calls back may not be in 64-bit mode, and
    # every further array would cost a transfer.
    given, wanted = (
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), tree)
        for tree in (args, like)
    )

    def call(words: Any) -> np.ndarray:
        return _packed(function(*_unpacked(np.asarray(words), given, np)), wanted, np)

    size = jax.ShapeDtypeStruct((sum(map(_n_words, jax.tree.leaves(wanted))),), np.uint32)
    words = jax.pure_callback(call, size, _packed(args, given, jax.numpy), vmap_method="sequential")
    return _unpacked(words, wanted, jax.numpy)


def _carrier(kind: Any) -> Any:
    return kind.dtype if kind.dtype.itemsize >= 4 else np.dtype(np.int32)


def _n_words(kind: Any) -> int:
    return kind.size * _carrier(kind).itemsize // 4


def _packed(tree: Any, kinds: Any, xp: Any) -> Any:
    words = jax.tree.map(
        lambda x, k: xp.asarray(x, _carrier(k)).ravel().view(np.uint32), tree, kinds
    )
    return xp.concatenate(jax.tree.leaves(words))


def _unpacked(words: Any, kinds: Any, xp: Any) -> Any:
    leaves, structure = jax.tree.flatten(kinds)
    pieces = zip(xp.split(words, np.cumsum([*map(_n_words, leaves)])[:-1]), leaves, strict=True)
    arrays = [x.view(_carrier(k)).astype(k.dtype).reshape(k.shape) for x, k in pieces]
    return jax.tree.unflatten(structure, arrays)
