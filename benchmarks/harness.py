"""Shared by the benchmarks: the data folder, runs in a fresh process, and tables."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock


def data_dir():
    folder = os.environ.get("COCLUST_DATA")
    if not folder:
        sys.exit("Set COCLUST_DATA to the folder that holds ml-100k and the others.")
    return Path(folder)


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def clocked(function, *args, **kwargs):
    """The result, the seconds, and the CPU seconds, which include those of child processes."""
    began = sum(os.times()[:4])
    return *timed(function, *args, **kwargs), sum(os.times()[:4]) - began


def peak_gigabytes():
    """The most resident memory that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, getrusage reports the parent's peak if that was higher.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def fresh(function, *args):
    """Call a function in a new process with no compiled code on disk. Its memory is its own."""
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, COCLUST_CACHE=empty),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        return pool.submit(function, *args).result()


def show(title, rows):
    """Print dicts as a Markdown table."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        print(f"| {' | '.join(f'{x:.5g}' if isinstance(x, float) else str(x) for x in cells)} |")
    sys.stdout.flush()
