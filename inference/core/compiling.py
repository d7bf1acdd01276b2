"""``jax.jit``, with its executables kept on disk, so that a later process need not even trace.

An executable is found by a description of the call. Only our own code can be described, so calls
that involve a user's family, kernel or model are left to JAX.
"""

import copyreg
import dataclasses
import functools
import gc
import os
import pickle
import pkgutil
import re
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro

from coclust_ppl.inference.core import cache

# Chains have a core each. Splitting their small operations among threads only adds waiting, and in
# a long loop the runtime's record of that waiting grows to gigabytes.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These compile about a third sooner, and run up to a fifth slower.
HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Up to this many numbers in a kernel's largest array, compiling takes longer than running.
SMALL = 1 << 14
# Other calls out of XLA, to LAPACK or Python, need what only tracing sets up.
PORTABLE_CALLS = {"cpu_csr_sparse_dense_ffi"}
# Settings under which JAX must see every call.
DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# No fit needs this many memory maps for its code. Linux's usual limit is 65,530.
SPARE_MAPS = 25_000

_ALL: "weakref.WeakSet[jit]" = weakref.WeakSet()


class _Foreign(Exception):
    """Something whose code or content a description would not capture."""


class jit:
    """Use it in place of ``jax.jit``, on a function that closes over nothing.

    Arguments go by position. Each of XLA's ``options`` is dropped if it is rejected.
    """

    def __init__(
        self, function: Callable[..., Any], static_argnums: tuple[int, ...] = (), **options: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._options = function, static_argnums, options
        self._ready: dict[Any, Callable[..., Any] | None] = {}
        self._locks: dict[Any, threading.Lock] = {}
        _ALL.add(self)

    def __call__(self, *args: Any) -> Any:
        traced = [x for i, x in enumerate(args) if i not in self._static]
        leaves, tree = jax.tree.flatten(traced)
        if not _may_keep(leaves):
            return self._plain(*args)
        static, config = tuple(args[i] for i in self._static if i < len(args)), jax.config
        modes = config.read("jax_enable_x64"), config.jax_default_prng_impl  # type: ignore[attr-defined]
        call = static, tree, tuple(map(jax.typeof, leaves)), modes
        # Another thread's ``make_room`` may put a new table in this one's place.
        ready = self._ready
        if call not in ready:
            try:
                key = _describe((self._function, self._options, static, tree, repr(call[2])))
            except _Foreign:
                return self._plain(*args)
            with self._locks.setdefault(call, threading.Lock()):
                if call not in ready:
                    ready[call], result = self._first(key + _environment(), args, traced)
                    return result
        executable = ready[call]
        return executable(*traced) if executable else self._plain(*args)

    def eval_shape(self, *args: Any) -> Any:
        """The shapes and types of the result."""
        return self._plain.eval_shape(*args)

    @functools.cached_property
    def _plain(self) -> Any:
        options = {name: x for name, x in self._options.items() if _is_accepted(name, x)}
        return jax.jit(
            self._function, static_argnums=self._static, compiler_options=options or None
        )

    def _first(self, key: str, args: tuple[Any, ...], traced: list[Any]) -> tuple[Any, Any]:
        """An executable for calls like this one, if it can be kept, and this call's result."""
        # Serialising is experimental in JAX, so any failure of it only means compiling again.
        with suppress(Exception):
            if content := cache.read(key):
                return _loaded_and_run(content, traced)
        lowered = self._plain.lower(*args)
        if set(re.findall(r"custom_call @([\w.]+)", lowered.as_text())) - PORTABLE_CALLS:
            return None, self._plain(*args)
        compiled = lowered.compile()
        with suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            _pickle_singletons_by_name()
            # It is tried first: one that came from JAX's own cache serialises without its code.
            found = _loaded_and_run(content := pickle.dumps(serialize(compiled)), traced)
            cache.write(key, content)
            return found
        return compiled, compiled(*traced)


def make_room() -> None:
    """Drop all compiled code from memory if it is near Linux's limit, where compiling crashes.

    Each executable takes several memory maps. What is needed again is read from disk or compiled.
    """
    if cache.free_maps() < SPARE_MAPS:
        for each in list(_ALL):
            each._ready = {}
        jax.clear_caches()
        gc.collect()


@functools.cache
def _pickle_singletons_by_name() -> None:
    """JAX compares these by identity, so a copy in a result's type would fail far from here."""
    from jax.experimental.layout import Layout
    from jax.extend.random import threefry_prng_impl as threefry

    by_name = pkgutil.resolve_name, ("jax.extend.random:threefry_prng_impl",)
    copyreg.pickle(type(threefry), lambda x: by_name if x == threefry else (type(x), tuple(x)))
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def _loaded_and_run(content: bytes, traced: list[Any]) -> tuple[Any, Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    executable = deserialize_and_load(*pickle.loads(content))
    return executable, jax.block_until_ready(executable(*traced))


def jitted(function: Any, static_argnums: tuple[int, ...], data: Any) -> jit:
    """``function``, compiled as suits the size of ``data``."""
    largest = max(map(np.size, jax.tree.leaves(data)), default=0)
    return _jitted(function, static_argnums, largest <= SMALL)


@functools.cache
def _jitted(function: Any, static_argnums: tuple[int, ...], hasty: bool) -> jit:
    return jit(function, static_argnums, **ONE_THREAD | (HASTY if hasty else {}))


@functools.cache
def _is_accepted(option: str, value: Any) -> bool:
    """XLA's options come and go, and none of ours changes a result's meaning."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


def _may_keep(leaves: list[Any]) -> bool:
    return (
        not any(isinstance(x, jax.core.Tracer) for x in leaves)
        and not any(getattr(jax.config, name, False) for name in DEBUGGING)
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and cache.capacity() > 0
    )


def _environment() -> str:
    """All else that an executable depends on."""
    settings = [x for x in sorted(jax.config.values.items()) if not re.search("cache|_log", x[0])]
    versions = jax.__version__, jaxlib.__version__, numpyro.__version__
    checks = getattr(numpyro.distributions.distribution, "_VALIDATION_ENABLED", None)
    return repr((cache.digest(), versions, os.environ.get("XLA_FLAGS"), checks, settings))


def _describe(x: Any) -> str:
    """Equal only for things that trace alike, in any process that has the same sources."""
    if x is None or type(x) in (bool, int, float, str) or isinstance(x, np.generic):
        return repr(x)
    if isinstance(x, type | FunctionType):
        ours = cache.is_ours(x.__module__) and "<locals>" not in x.__qualname__
        if not (ours or x in (tuple, list, dict, type(None))):
            raise _Foreign
        line = x.__code__.co_firstlineno if isinstance(x, FunctionType) else ""
        return f"{x.__module__}.{x.__qualname__}:{line}"
    parts: Any
    if isinstance(x, jax.tree_util.PyTreeDef):
        return f"tree{_describe((x.node_data(), x.children()))}"
    if isinstance(x, tuple | list | dict):
        parts = x.items() if isinstance(x, dict) else x
    elif dataclasses.is_dataclass(x):
        parts = [getattr(x, field.name) for field in dataclasses.fields(x) if field.compare]
    else:
        raise _Foreign
    return f"{_describe(type(x))}({', '.join(map(_describe, parts))})"
