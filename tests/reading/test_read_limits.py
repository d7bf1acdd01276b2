"""Small files that ask for a great deal are refused at once, under a cap on memory and time."""

import bz2
import gzip
import io
import json
import lzma
import struct
import subprocess
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import writers

import coclust_ppl as cc
from coclust_ppl._data import limits

CAPPED = """
import json, resource, sys
import h5py, python_calamine, pyarrow.parquet, coclust_ppl as cc
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
said = {}
for path in sys.argv[1:]:
    try:
        said[path] = repr(cc.read(path, absent="missing"))
    except cc.InputError as error:
        said[path] = str(error)
print(json.dumps(said))
"""
BLOCK, HUGE = bytes(10_000_000), 10**12


def saved(write, *args, **options):
    write(buffer := io.BytesIO(), *args, **options)
    return buffer.getvalue()


def npy(shape, dtype="<f8"):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header) + bytes(64)


def zipped(name, content, method=zipfile.ZIP_DEFLATED, size=None):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
        archive.filelist[0].file_size = size or len(content)
    return buffer.getvalue()


def workbook(*cells):
    book = openpyxl.Workbook()
    for row in (["id", "a"], ["p", 1], ["q", 2]):
        book.active.append(row)
    for cell in cells:
        book.active[cell] = 1
    return saved(book.save)


def matlab(shape):
    data = saved(scipy.io.savemat, {"x": np.ones((3, 7))})
    return data.replace(struct.pack("<ii", 3, 7), struct.pack("<ii", *shape))


def h5ad(tmp_path):
    writers.h5ad(path := tmp_path / "h5ad", writers.counts(3, 3))
    with h5py.File(path, "a") as file:
        del file["X"]
        file.create_dataset("X", (10**6, 10**6), "f4", chunks=(100, 100))
    return path.read_bytes()


def sparse_tar():
    entry = tarfile.TarInfo("a.csv")
    entry.pax_headers = {"GNU.sparse.map": "0,0", "GNU.sparse.size": str(HUGE)}
    return entry.tobuf(tarfile.PAX_FORMAT) + bytes(1024)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through /proc")
def test_under_a_cap(tmp_path, write):
    length, cells, expansion = limits.LIMITS
    banner = "%%MatrixMarket matrix {} real general\n"
    coo = {"format": "coo", "shape": [HUGE, 2], "data": [1], "row": [0], "col": [0]}
    cases = [
        (npy((10**6, 10**6)), "holds less"),
        (npy((0, HUGE)), length),
        (npy((10**6, 10**6), "<U0"), expansion),
        (zipped("x.npy", npy((10**6, 10**6))), "holds less"),
        (saved(np.savez, **coo), length),
        (matlab((10**5, 10**5)), "holds less"),
        (banner.format("array") + "1000000 1000000\n1\n", "promises"),
        (banner.format("coordinate") + f"3 3 {HUGE}\n1 1 1\n", "promises"),
        (banner.format("coordinate") + f"{HUGE} {HUGE} 1\n1 1 1\n", length),
        (banner.format("coordinate") + "90000000 90000000 1\n1 1 1\n", "90,000,000 x"),
        (f"-1 {HUGE}:1\n", length),
        (f"{HUGE}\n3\n1\n1 1 1\n", length),
        (f"% bip unweighted\n% 1 {HUGE} 2\n1 1\n", length),
        (f"#1.2\n{HUGE}\t1\nName\tDescription\ta\ng\tna\t1\n", "promises"),
        (workbook("XFD20000"), cells),
        (workbook("XFD1", "A2000"), expansion),
        (h5ad(tmp_path), expansion),
        # Each is ten gigabytes.
        (gzip.compress(BLOCK) * 1000, expansion),
        (bz2.compress(BLOCK) * 1000, expansion),
        (lzma.compress(BLOCK, preset=0) * 1000, expansion),
        (zipped("a.csv", "1", size=10**9), expansion),
        (zipped("[Content_Types].xml", "1", size=10**9), expansion),
        (zipped("a.csv", BLOCK, zipfile.ZIP_BZIP2, size=10), "cannot be opened"),
        (sparse_tar(), expansion),
    ]
    paths = [str(write(content, f"{i}.dat")) for i, (content, _) in enumerate(cases)]
    said = json.loads(subprocess.check_output([sys.executable, "-c", CAPPED, *paths]))
    for path, (_, message) in zip(paths, cases, strict=True):
        assert message in said[path]


def test_a_user_can_raise_them(write, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 1000)
    x = np.ones((3000, 50))
    for content in (
        bz2.compress(saved(np.save, x)),
        saved(np.savez_compressed, x=x),
        saved(scipy.io.savemat, {"x": x}, do_compression=True),
        saved(pd.DataFrame({"x": x.ravel()}).to_parquet),
    ):
        with pytest.raises(cc.InputError, match="COCLUST_MAX_EXPANSION"):
            cc.read(path := write(content))
        with monkeypatch.context() as patch:
            patch.setenv("COCLUST_MAX_EXPANSION", "inf")
            assert cc.read(path).n_observed == x.size


def test_a_sparse_index_that_points_outside(write):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 10**6]}
    for pointers in ([0, 1, 2], [0, 10**6, 2], [0, 10**8, 0], [0, 10**8, -1]):
        with pytest.raises(cc.InputError, match="cannot be opened"):
            cc.read(write(saved(np.savez, indptr=pointers, **parts)), absent="zero")
