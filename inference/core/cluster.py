"""Shards that live on the workers of a Dask cluster. Only arguments and sums travel."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

import jax
import numpy as np

from coclust_ppl.inference.core.layout import Layout
from coclust_ppl.inference.core.numerics import in_double
from coclust_ppl.models.errors import InputError, check_count

T = TypeVar("T")

# Keys in Dask's configuration.
TIMEOUT, SHARDS = "coclust.worker-timeout", "coclust.shards"

# How long to go without any worker. A cluster may be starting them through a queue of jobs.
PATIENCE = "10 minutes"
# There is one shard per worker, unless arranging it would take too much memory.
LARGEST_SHARD = 20_000_000
# New shards are compiled afresh, so the entries are cut again only for this many times as many.
GROWTH = 1.5
CLOSED = "The Dask client is closed or has lost its scheduler."


class ClusterError(RuntimeError):
    """The Dask cluster can no longer do the work."""


class Cluster:
    """Runs functions on workers, and waits for them without hanging.

    Every task's inputs are in the scheduler's graph, never scattered, so Dask can rebuild whatever
    a dead worker held.
    """

    _submitting = threading.Lock()

    def __init__(self, client: Any) -> None:
        import dask

        self.client = client
        self._timeout = _seconds(dask.config.get(TIMEOUT, None))
        shards = dask.config.get(SHARDS, None)
        self.fixed_shards = None if shards is None else check_count(SHARDS, shards)

    def workers(self) -> list[str]:
        """The workers' addresses. There may be none yet."""
        self._require_client()
        return sorted(self.client.nthreads())

    def worker_for(self, number: int) -> str | None:
        """Where a shard or chain should be, to spread them evenly."""
        return _place(self.workers(), number)

    def n_shards(self, n_entries: int) -> int:
        """How many suit the cluster as it is now."""
        if self.fixed_shards:
            return self.fixed_shards
        n_workers = max(len(self.workers()), 1)
        return n_workers * max(math.ceil(n_entries / (n_workers * LARGEST_SHARD)), 1)

    def submit(self, function: Callable[..., Any], *futures: Any, near: str | None = None) -> Any:
        """Start ``function(*futures)``. Bind other arguments with ``functools.partial``."""
        import dask

        self._require_client()
        place = {"workers": [near], "allow_other_workers": True} if near else {}
        quiet = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
        with self._submitting, dask.config.set(quiet):
            return self.client.submit(function, *futures, pure=False, **place)

    def gather(self, futures: Sequence[Any]) -> list[Any]:
        """The results in order. A task's own error is raised as it is."""
        from distributed import KilledWorker

        try:
            while not self._finish(futures):
                self._wait_for_a_worker()
            return self.client.gather(list(futures))
        except (CancelledError, KilledWorker) as error:
            raise ClusterError(
                "The Dask cluster lost the work: it was shut down, or its workers keep dying, "
                f"perhaps for lack of memory ({error})."
            ) from error

    def map(self, function: Callable[..., T], futures: Sequence[Any]) -> list[T]:
        """``function`` of each future's value, computed where that value is."""
        return self.gather([self.submit(function, future) for future in futures])

    def caller(self, data: Any) -> Callable[[Callable[[Any], Any], int], Any]:
        """Send ``data`` to the cluster once. The result runs ``task(data)`` on a chain's worker."""
        held = self.submit(functools.partial(list, [jax.device_get(data)]))

        def call(task: Callable[[Any], Any], chain: int) -> Any:
            near = self.worker_for(chain)
            return self.gather([self.submit(functools.partial(_on_copy, task), held, near=near)])[0]

        return call

    def _finish(self, futures: Sequence[Any]) -> bool:
        """Whether each does within a second. With no workers left, Dask would wait for ever."""
        # Its ``wait`` needs a current client, which is a global setting that threads would garble.
        with suppress(TimeoutError):
            for future in futures:
                future.exception(timeout=1)
            return True
        return False

    def _wait_for_a_worker(self) -> None:
        self._require_client()
        try:
            self.client.wait_for_workers(1, self._timeout)
        except TimeoutError:
            raise ClusterError(
                f"The Dask cluster has had no workers for {self._timeout:g} seconds. Start or "
                "restart some, and fit again; or wait longer, with "
                f"dask.config.set({{{TIMEOUT!r}: '30 minutes'}})."
            ) from None
        except Exception as error:
            # What Dask raises depends on which of its parts was closed first.
            raise ClusterError(CLOSED) from error

    def _require_client(self) -> None:
        if self.client.status != "running":
            raise ClusterError(CLOSED)


def _place(workers: list[str], number: int) -> str | None:
    return workers[number % len(workers)] if workers else None


def _seconds(timeout: Any) -> float:
    from dask.utils import parse_timedelta

    with suppress(ValueError, KeyError, IndexError, TypeError):
        if (seconds := parse_timedelta(PATIENCE if timeout is None else timeout)) > 0:
            return seconds
    raise InputError(f"{TIMEOUT} must be a time, such as 60 or '10 minutes'; got {timeout!r}.")


@in_double
def _on_copy(task: Callable[[Any], T], held: list[Any]) -> T:
    return jax.device_get(task(jax.device_put(held[0])))


class Resident:
    """A layout on a worker. It tells Dask its true size, and stays double when it is moved."""

    def __init__(self, layout: Layout) -> None:
        self.layout = in_double(jax.device_put)(layout)

    def __sizeof__(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.layout))

    def __reduce__(self) -> tuple[Any, ...]:
        return Resident, (jax.device_get(self.layout),)


class RemoteShards:
    """Futures of :class:`Resident`, behind the interface of one layout.

    ``cut(n)`` starts about ``n`` of them, and is called again if the cluster grows.
    """

    def __init__(self, cluster: Cluster, cut: Callable[[int], list[Any]], n_entries: int) -> None:
        self._cluster, self._cut, self._n_entries = cluster, cut, n_entries
        self._residents, self._cutting = cut(cluster.n_shards(n_entries)), threading.Lock()

    def total(self, summarise: Callable[..., T], *args: Any) -> T:
        """Summarise each shard where it is, and add the results in a fixed order."""
        cluster = self._cluster
        with self._cutting:
            if (wanted := cluster.n_shards(self._n_entries)) >= GROWTH * len(self._residents):
                self._residents = self._cut(wanted)
        task = functools.partial(_summarise, summarise, jax.device_get(args))
        # Shards that are apart only for their size share a task, so a worker sends one sum.
        workers, residents = cluster.workers(), self._residents
        n_tasks = min(cluster.fixed_shards or max(len(workers), 1), len(residents))
        futures = [
            cluster.submit(task, *residents[i::n_tasks], near=_place(workers, i))
            for i in range(n_tasks)
        ]
        return jax.device_put(functools.reduce(_add, cluster.gather(futures)))


def _add(first: T, second: T) -> T:
    return jax.tree.map(np.add, first, second)


@in_double
def _summarise(summarise: Callable[..., T], args: tuple[Any, ...], *residents: Resident) -> T:
    sums = (jax.device_get(each.layout.total(summarise, *args)) for each in residents)
    return functools.reduce(_add, sums)
