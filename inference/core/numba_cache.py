"""``numba.njit``, with its code kept in our cache. Importing this imports Numba."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from coclust_ppl.inference.core import cache
from coclust_ppl.inference.core.numerics import FILTERS


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """By Numba, without the interpreter's lock, and kept on disk."""
    usual: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    # Unless it is set, reference counting follows whichever caller comes first.
    usual |= {"_nrt": True, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**usual | options)(function)
    dispatcher._cache = _Cache(function)

    def compile_in_turn(signature: Any) -> Any:
        with FILTERS:
            return type(dispatcher).compile(dispatcher, signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


class _Cache(NullCache):
    """Numba's own is unbounded, fails on a damaged file, and misses a change in what is called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        # These parts of Numba are not public, so any failure of them only means compiling again.
        with suppress(Exception):
            if content := cache.read(self._key(signature, context)):
                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:
                content = numba.core.serialize.dumps(result._reduce())
                cache.write(self._key(signature, result.target_context), content)

    def _key(self, signature: Any, context: Any) -> str:
        settings = sorted(x for x in os.environ.items() if x[0].startswith("NUMBA_"))
        compiler = numba.__version__, context.codegen().magic_tuple(), settings
        return repr((cache.digest(self._module), self._module, self._name, signature, compiler))
