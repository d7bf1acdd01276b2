"""Where compiled code is kept, when it is dropped, and XLA's options for our kernels."""

import functools
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from coclust_ppl.models.errors import InputError

LIMIT, USUAL_MEGABYTES = "COCLUST_COMPILED_MB", 500
# Chains have a core each. Splitting their small operations among threads only adds waiting, and in
# a long loop the runtime's record of that waiting grows to gigabytes.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These compile about a third sooner, and run up to a fifth slower.
HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Up to this many numbers in a kernel's largest array, compiling takes longer than running.
SMALL = 1 << 14
# One problem's code takes up to a few thousand memory maps, and Linux allows a process 65,530.
MOST_PROBLEMS = 12

SOURCES = sorted(
    path
    for layer in (Path(__file__).parents[1], Path(__file__).parents[2] / "models")
    for path in layer.rglob("*.py")
)

_problems: set[Hashable] = set()
_edits: list[float] = []


def home() -> Path:
    """The user's folder for all that can be fetched or made again."""
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("COCLUST_CACHE") or Path(base, "coclust-ppl"))


def capacity() -> int:
    """The most bytes of JAX's code to keep. With 0, no code is kept."""
    given = os.environ.get(LIMIT, "").strip() or str(USUAL_MEGABYTES)
    if not given.isdecimal():
        raise InputError(f"{LIMIT} must be a whole number of megabytes, or 0; got {given!r}.")
    return int(given) * 10**6


def code_folder(name: str) -> Path | None:
    """Where one compiler's code is kept. It is run, so only this user may be able to write it."""
    if not capacity():
        return None
    try:
        (folder := home() / name).mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    status = folder.stat()
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return folder if os.access(folder, os.W_OK) and not shared else None


@functools.cache
def keep_on_disk() -> None:
    """Turn JAX's persistent cache on, unless the user has configured it."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    if folder := code_folder("jax"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", capacity())
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()


def refresh(problem: Hashable, users_code: bool) -> None:
    """Before work on a problem, drop the code in memory if it may be stale or is too much.

    JAX traces a function once, so it would miss an edit that a notebook has reloaded, or a change
    in a global that ``users_code`` reads. The disk's cache goes by the trace, and is never stale.
    """
    keep_on_disk()
    edits = [path.stat().st_mtime for path in SOURCES if path.exists()]
    if users_code or (_edits and edits != _edits) or len(_problems | {problem}) > MOST_PROBLEMS:
        jax.clear_caches()
        _problems.clear()
    _problems.add(problem)
    _edits[:] = edits


def jitted(function: Any, static_argnums: tuple[int, ...], data: Any) -> Callable[..., Any]:
    """``jax.jit(function)``, with the options that suit the size of ``data``."""
    largest = max(map(np.size, jax.tree.leaves(data)), default=0)
    return _jitted(function, static_argnums, largest <= SMALL)


@functools.cache
def _jitted(function: Any, static_argnums: tuple[int, ...], hasty: bool) -> Callable[..., Any]:
    wanted = ONE_THREAD | (HASTY if hasty else {})
    options = {name: x for name, x in wanted.items() if _is_accepted(name, x)}
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)


@functools.cache
def _is_accepted(option: str, value: Any) -> bool:
    """XLA's options come and go, and none of ours changes a result's meaning."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True
