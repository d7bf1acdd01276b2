"""Timing a run, and the part of it that JAX spends compiling."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax


class Clock:
    """Wall time, and the part of it in which JAX was tracing or compiling."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._spans: list[tuple[float, float]] = []

    @property
    def compile_seconds(self) -> float:
        """The length of the union of the spans, which nest, and overlap between threads."""
        total, reached = 0.0, 0.0
        for start, end in sorted(self._spans):
            total += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return min(total, self.seconds)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the block."""
        self._start()
        try:
            yield
        finally:
            self._stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out a block that lies within ``running``."""
        self._stop()
        try:
            yield
        finally:
            self._start()

    def _start(self) -> None:
        jax.monitoring.register_event_duration_secs_listener(self._note)
        self.seconds -= time.perf_counter()

    def _stop(self) -> None:
        self.seconds += time.perf_counter()
        jax.monitoring.unregister_event_duration_listener(self._note)

    def _note(self, event: str, duration_secs: float, **_: Any) -> None:
        if "/compile/" in event:
            now = time.perf_counter()
            self._spans.append((now - duration_secs, now))
