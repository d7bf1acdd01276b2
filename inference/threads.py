"""Process-wide state that chains in threads must share with care."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

# NumPyro has one stack of handlers for all threads, so hold this while any handler is active.
HANDLERS = threading.RLock()

_LOCK = threading.Lock()
_LIMITS: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Between small calls BLAS's other threads spin, on the cores that the chains need.

    The limit is process-wide, so whichever user leaves last restores what the first one found.
    """
    with _LOCK:
        _LIMITS.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
