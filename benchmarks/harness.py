"""Shared by the benchmarks: the data folder, runs in a fresh process, and tables."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def data_dir():
    folder = os.environ.get("COCLUST_DATA")
    if not folder:
        sys.exit("Set COCLUST_DATA to the folder that holds ml-100k and the others.")
    return Path(folder)


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def peak_gigabytes():
    """The most resident memory that this process has held."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, getrusage reports the parent's peak if that was higher.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def fresh(function, *args):
    """Call a function in a new process, so that nothing is compiled and memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def show(title, rows):
    """Print dicts as a Markdown table."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        print(f"| {' | '.join(f'{x:.5g}' if isinstance(x, float) else str(x) for x in cells)} |")
    sys.stdout.flush()
