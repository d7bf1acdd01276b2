"""Damaged binary files, which other libraries parse in compiled code."""

import contextlib
import io
import random
import warnings
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import writers
import xlwt
from fuzzing import ARRAY_CHANGES, Tally, fuzzing_seeds
from helpers import survey

import coclust_ppl as cc

pytestmark = pytest.mark.filterwarnings("ignore:Left out the|The table is read as a list")
TYPED = "feather", "spss", "stata", "sas"
X = writers.counts(5, 4)
WORDS = [0, 1, 2, 8, 14, 15, 255, 256, 2**15, 2**16 - 1, 10**6, 2**31 - 1, 2**32 - 1]
OPTIONS = [{}, {}, {}, {"missing": 3}, {"keep": "repeats"}, {"col": 1}, {"variable": "x"}]


def samples(folder):
    """Each sample's bytes and options, by name."""
    found = {}
    for name in ("h5ad", "biom_hdf5", "tenx_hdf5", "parquet", "matlab", "excel", *TYPED):
        options = writers.WRITERS[name](folder / name, X)[0]
        found[name] = (folder / name).read_bytes(), options

    def add(name, write, **options):
        write(buffer := io.BytesIO())
        found[name] = buffer.getvalue(), options

    table = survey()[0][:15]
    add("typed parquet", lambda file: table.to_parquet(file, compression=None))
    add("dense matlab", lambda file: scipy.io.savemat(file, {"x": X, "s": "ab", "c": {"a": X}}))
    add(
        "sparse matlab",
        lambda file: scipy.io.savemat(file, {"x": scipy.sparse.csc_array(X)}),
        absent="zero",
    )
    sheet = (book := xlwt.Workbook()).add_sheet("counts")
    for i, line in enumerate([["", *"abcd"], *([f"r{i}", *x] for i, x in enumerate(X.tolist()))]):
        for j, cell in enumerate(line):
            sheet.write(i, j, cell)
    add("xls", book.save)
    return found


def replaced(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def with_other_bytes(data, rng):
    """One change, mostly where the file is not padding."""
    used = np.flatnonzero(np.frombuffer(data, np.uint8) % 255)
    at = int(rng.choice(used)) if len(used) and rng.random() < 0.8 else rng.randrange(len(data) + 1)
    match rng.randrange(8):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[at + rng.choice([1, 8, 64]) :]
        case 2 | 3:
            at, new = at // 4 * 4, rng.choice(WORDS).to_bytes(4, "little")
        case 4:
            new = data[(start := rng.randrange(len(data) + 1)) : start + 8]
        case _:
            new = rng.randbytes(1)
    return replaced(data, at, new)


def with_other_node(data, rng):
    """A sound HDF5 file, in which one array, group or attribute is not what it should be."""
    with h5py.File(buffer := io.BytesIO(data), "a") as file:
        file.visit((names := []).append)
        name, other = rng.choice(names), rng.choice(names)
        if (node := file[name]).attrs and rng.random() < 0.7:
            node.attrs[rng.choice(list(node.attrs))] = rng.choice(
                ["csr", "", 3, [4, 5], [-1, 2**40]]
            )
            return buffer
        old = node[()] if isinstance(node, h5py.Dataset) else np.arange(3)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            new = rng.choice([file[other], h5py.SoftLink(f"/{name}"), h5py.Empty("f")])
            new = rng.choice(ARRAY_CHANGES)(old) if rng.random() < 0.7 else new
            del file[name]
            if rng.random() < 0.1:
                file.create_dataset(name, (10 ** rng.randrange(13),), old.dtype, chunks=(1,))
            else:
                file[name] = new
    return buffer


def damaged(name, data, rng):
    if data.startswith(b"\x89HDF") and rng.random() < 0.4:
        return with_other_node(data, rng).getvalue()
    if name == "matlab" and rng.random() < 0.8:
        # Within the compressed element, whose checksum would otherwise give it away.
        packed = zlib.compress(with_other_bytes(zlib.decompress(data[136:]), rng))
        return data[:132] + len(packed).to_bytes(4, "little") + packed
    for _ in range(rng.choice([1, 1, 2, 5])):
        data = with_other_bytes(data, rng)
    return data


def fuzz(folder, seeds):
    every, tally = samples(folder), Tally()
    for seed in seeds:
        rng = random.Random(seed)
        data, options = every[name := rng.choice(list(every))]
        (path := folder / "case").write_bytes(damaged(name, data, rng))
        with tally.case(seed, name):
            repr(cc.read(path, **options | rng.choice(OPTIONS)))
    return tally


def test_a_few_damaged_files(tmp_path):
    fuzz(tmp_path, range(200)).check(25)


@pytest.mark.slow
def test_fuzzing_binary_formats(tmp_path):
    fuzz(tmp_path, fuzzing_seeds(200)).check()


def test_a_workbook_on_which_calamine_panics(tmp_path):
    assert fuzz(tmp_path, [5046959]).counts == {"read": 0, "refused": 1}


def test_matlab_elements_that_would_crash_scipy(tmp_path):
    sound = samples(tmp_path)["dense matlab"][0]
    # The first variable's flags are at 144, and the type of its numbers at 176.
    for at, new in ((176, b"\x0e"), (176, b"\xff"), (145, b"\x08")):
        (tmp_path / "a.mat").write_bytes(replaced(sound, at, new))
        with pytest.raises(cc.InputError, match="a variable is damaged"):
            cc.read(tmp_path / "a.mat")


def test_heaps_on_which_hdf5_would_loop(tmp_path):
    sound = samples(tmp_path)["biom_hdf5"][0]
    texts, names = sound.index(b"GCOL"), sound.index(b"HEAP")
    _, free, address = np.frombuffer(sound, "<u8", 3, names + 8)
    for at, new in ((texts + 16, bytes(16)), (int(address + free), free.tobytes())):
        (tmp_path / "a.biom").write_bytes(replaced(sound, at, new))
        with pytest.raises(cc.InputError, match="heap of its names"):
            cc.read(tmp_path / "a.biom")


@pytest.mark.parametrize("name", ["h5ad", "biom_hdf5"])
def test_a_type_of_text_on_which_hdf5_would_crash(tmp_path, name):
    sound, options = samples(tmp_path)[name]
    (tmp_path / "a").write_bytes(sound.replace(b"\x19\1\1\0\x10", b"\x19\x0c\1\0\x10"))
    with pytest.raises(cc.InputError, match="neither numbers nor text"):
        cc.read(tmp_path / "a", **options)


def test_a_text_that_declares_gigabytes(tmp_path):
    sound = samples(tmp_path)["biom_hdf5"][0]
    with h5py.File(io.BytesIO(sound)) as file:
        at = file["sample/ids"].id.get_offset()
    (tmp_path / "a").write_bytes(replaced(sound, at, b"\xff" * 4))
    with pytest.raises(cc.InputError, match="longer than the file"):
        cc.read(tmp_path / "a")


def test_parquet_text_that_is_not_unicode(tmp_path):
    (tmp_path / "a").write_bytes(samples(tmp_path)["typed parquet"][0].replace(b"p13", b"\xff13"))
    with pytest.raises(cc.InputError, match="cannot be opened"):
        cc.read(tmp_path / "a")


def test_a_great_many_chunks(tmp_path):
    writers.tenx_hdf5(path := tmp_path / "a.h5", X)
    with h5py.File(path, "a") as file:
        del file["matrix/data"]
        file.create_dataset("matrix/data", (10**7,), "i1", chunks=(1,))
    with pytest.raises(cc.InputError, match="COCLUST_MAX_EXPANSION"):
        cc.read(path)
