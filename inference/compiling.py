"""The compiler's settings for the largest programs."""

import functools
from typing import Any

import jax
import numpy as np

# Chains have a core each. Splitting their small operations among threads only adds waiting, and in
# a long loop the runtime's record of that waiting grows to gigabytes.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These compile about a third sooner, and run up to a fifth slower.
HASTY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Up to this many numbers in a kernel's largest array, compiling takes longer than running.
SMALL = 1 << 14


def jitted(function: Any, static_argnums: tuple[int, ...], data: Any) -> Any:
    """``function``, compiled as suits the size of ``data``."""
    largest = max(map(np.size, jax.tree.leaves(data)), default=0)
    return _jitted(function, static_argnums, largest <= SMALL)


@functools.cache
def _jitted(function: Any, static_argnums: tuple[int, ...], hasty: bool) -> Any:
    options: Any = ONE_THREAD | (HASTY if hasty else {})
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        # XLA's options come and go, and none of these changes a result's meaning.
        options = None
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)
