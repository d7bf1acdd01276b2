"""Damaged files give a Matrix or an InputError, nothing else. ``make fuzz`` runs for longer."""

import gzip
import io
import random
import re
import tarfile
import zipfile
from pathlib import Path

import pytest
import writers
from fuzzing import Tally, fuzzing_seeds

import coclust_ppl as cc

INPUTS = Path(__file__).parent / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore:Left out the|The table is read as a list")
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|:\"'\\#%!.-+0159eD\0\x1f\x85\xa0\xff{["),
    *b"NA nan inf 1e999 -1 0 007 1.0 1,5 qid:1 1:1 :: .. ? #1.3".split(),
    *b"Total All yes id user rating 5% $5 2-3 '=a 2020-01-02".split(),
    *(b"", b"9" * 25, b"\n\n", b",,,,,\n", b"Source: x\n", "é\u200b²٣".encode(), b"\xef\xbb\xbf"),
]
OPTIONS = {
    "layout": ["long", "wide"],
    "row": [0, 1, "id"],
    "col": [0, 1, "item"],
    "value": [2, 3, "rating"],
    "missing": [0, 1, "..", "inf"],
    "duplicates": ["sum", "mean", "last"],
    "header": [True, False],
    "index": [True, False],
    "ignore": [0, 1, [0, 1, 2]],
    "sep": [",", " ", "\t", "::"],
    "decimal": [".", ","],
    "encoding": ["latin-1", "utf-16"],
    "absent": ["zero", "missing"],
    "pairs": [(0, 1)],
    "categorical": [0, 1],
    "network": ["directed", "undirected"],
    "variable": ["0.03"],
    "keep": ["totals", "notes", "metadata", "headers", "spelling", "repeats"],
    "format": ["text", "svmlight", "lda-c", "uci", "snap", "netflix"],
}


def samples(folder):
    """Each sample's files by name, and its options."""
    found = [(path, {}) for path in sorted(INPUTS.iterdir()) if path.suffix not in (".gz", ".json")]
    found.remove((INPUTS / "ordinary", {}))
    found += [(path, {}) for path in sorted((INPUTS / "ordinary").iterdir())]
    for name, write in writers.WRITERS.items():
        if not re.search("hdf5|h5ad|parquet|matlab|feather|spss|stata|sas", name):
            found.append((folder / name, write(folder / name, writers.counts(5, 4))[0]))
    for path, options in found:
        paths = sorted(path.iterdir()) if path.is_dir() else [path]
        files = {each.name: each.read_bytes() for each in paths}
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                files = {name: archive.read(name) for name in archive.namelist()}
        files = {k: gzip.decompress(v) if k.endswith(".gz") else v for k, v in files.items()}
        yield files, options or ({"absent": "zero"} if re.search("snack|mtx", path.name) else {})


def damaged(data, rng, other):
    """The data with one change: to a byte, a field or a line."""
    unit = rng.choice([rb"(?s).", rb"[^\s,;:\"<>]+|(?s:.)", rb"[^\n]*\n?"])
    parts = re.findall(unit, data) or [b""]
    i, j = (min(rng.randrange(len(parts)), rng.choice([8, 60, len(parts)])) for _ in "ij")
    i = rng.choice([i, rng.randrange(i + 1), len(parts) - 1 - i])
    match rng.randrange(9):
        case 0 | 1:
            parts[i] = rng.choice(PIECES)
        case 2:
            parts.insert(i, rng.choice(PIECES))
        case 3:
            parts[i], parts[j] = parts[j], parts[i]
        case 4:
            parts.insert(i, parts[j] * rng.choice([1, 1, 3, 300]))
        case 5:
            del parts[i : i + rng.choice([1, 1, 5, len(parts)])]
        case 6:
            parts.insert(i, rng.choice(re.findall(unit, other) or [b""]))
        case 7:
            new = rng.choice(PIECES)
            parts = [new if part == parts[i] else part for part in parts]
        case 8:
            parts[i] = rng.randbytes(len(parts[i]))
    return b"".join(parts)[:200_000]


def packed(files, rng):
    if len(files) == 1 and rng.random() < 0.9:
        return next(iter(files.values()))
    buffer = io.BytesIO()
    if any(name.endswith((".xml", ".npy")) for name in files) or rng.random() < 0.5:
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in files.items():
                archive.writestr(zipfile.ZipInfo(name), data, rng.choice([0, 8, 12]))
        return buffer.getvalue()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in files.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return gzip.compress(buffer.getvalue(), mtime=0) if rng.random() < 0.5 else buffer.getvalue()


def fuzz(folder, seeds):
    every, tally = list(samples(folder)), Tally()
    for seed in seeds:
        rng = random.Random(seed)
        files, options = map(dict, rng.choice(every))
        for _ in range(rng.choice([0, 1, 1, 1, 2, 3, 6])):
            name, other = rng.choice(list(files)), rng.choice(list(rng.choice(every)[0].values()))
            files[name] = damaged(files[name], rng, other)
        data = packed(files, rng)
        (path := folder / "case").write_bytes(damaged(data, rng, b"") if seed % 10 == 0 else data)
        for name in rng.sample(list(OPTIONS), rng.choice([0, 0, 0, 1, 1, 2])):
            options[name] = rng.choice(OPTIONS[name])
        with tally.case(seed):
            repr(cc.read(path, **options))
    return tally


def test_a_few_damaged_files(tmp_path):
    fuzz(tmp_path, range(300)).check(50)


@pytest.mark.slow
def test_many_damaged_files(tmp_path):
    fuzz(tmp_path, fuzzing_seeds(300)).check()
