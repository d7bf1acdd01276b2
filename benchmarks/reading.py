"""Reading each format at a usual size and at ten times that, and a large 10x folder."""

import gzip
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from harness import fresh, peak_gigabytes, show

import coclust_ppl as cc

sys.path.append(str(Path(__file__).parents[1] / "tests"))

# A fifth of the cells are not zero: 200,000 and 2 million. Slow formats have fewer rows.
ROWS, COLUMNS, DENSITY = 2_000, 500, 0.2
FEWER = {"excel": 10, "ods": 100, "gml": 10, "graphml": 10, "pajek": 10}


def measure(path, options, small=None):
    """CPU seconds, the gigabytes that reading added, the process's peak, and the cells stored."""
    if small is not None:
        cc.read(small, **options)  # Imports are not part of the growth.
    before, began = peak_gigabytes(), time.process_time()
    matrix = cc.read(path, **options)
    seconds, peak = time.process_time() - began, peak_gigabytes()
    return seconds, peak - before, peak, len(matrix._values)


def growth():
    import writers

    rows = []
    for name, write in writers.WRITERS.items():
        with tempfile.TemporaryDirectory() as folder:
            options, _ = write(small := Path(folder, "small"), writers.counts(5, 4))
            found = []
            for times in (1, 10):
                n_rows = ROWS * times // FEWER.get(name, 1)
                write(path := Path(folder, str(times)), writers.counts(n_rows, COLUMNS, 0, DENSITY))
                found.append(fresh(measure, path, options, small))
        (seconds, memory, *_), (more_seconds, more_memory, *_) = found
        rows.append(
            {"format": name, "s": round(seconds, 2), "s, 10 times": round(more_seconds, 2)}
            | {"MB": round(1000 * memory), "MB, 10 times": round(1000 * more_memory)}
        )
    show("CPU time and added memory of read", rows)


def tenx():
    """10,000 cells by 30,000 genes, with 2,000 genes a cell, out of order as Cell Ranger's are."""
    rng, n_cells, n_genes, each = np.random.default_rng(0), 10_000, 30_000, 2_000
    genes = np.concatenate([rng.choice(n_genes, each, replace=False) for _ in range(n_cells)])
    cells = genes, np.repeat(np.arange(n_cells), each)
    x = scipy.sparse.coo_array((rng.geometric(0.5, len(genes)), cells), (n_genes, n_cells))
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(Path(folder, "matrix.mtx.gz"), "wb", 1) as file:
            scipy.io.mmwrite(file, x)
        Path(folder, "barcodes.tsv").write_text("".join(f"C{i}-1\n" for i in range(n_cells)))
        Path(folder, "features.tsv").write_text("".join(f"G{j}\tg\n" for j in range(n_genes)))
        seconds, _, peak, stored = fresh(measure, folder, {})
    show("A 10x folder", [{"stored cells": stored, "CPU s": seconds, "process's peak, GB": peak}])


def main():
    growth()
    tenx()
