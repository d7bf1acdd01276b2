"""Saved fits that are malformed, or ask for too much. ``make fuzz`` runs the fuzzer for longer."""

import copy
import io
import json
import random
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fuzzing import ARRAY_CHANGES, Tally, fuzzing_seeds
from own import MyGibbs, two_groups

import coclust_ppl as cc
from coclust_ppl import _storage

SAVED = {
    path.stem: path for path in sorted((Path(__file__).parents[1] / "saved").rglob("*.coclust"))
}
OWN = cc.CustomModel(two_groups, kernels={"gibbs": MyGibbs()})


def unpacked(name):
    """A fixture's description, and its other files."""
    with zipfile.ZipFile(SAVED[name]) as archive:
        files = {member: archive.read(member) for member in archive.namelist()}
    return json.loads(files.pop("fit.json")), files


def pack(path, description, files, compression=zipfile.ZIP_DEFLATED):
    text = description if isinstance(description, str) else json.dumps(description)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in {"fit.json": text, **files}.items():
            archive.writestr(name, data)
    return path


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def header(shape, dtype="<f8"):
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), fields)
    return buffer.getvalue()


def put(description, place, value):
    *parents, last = (int(key) if key.isdecimal() else key for key in place.split("/"))
    for key in parents:
        description = description[key]
    description[last] = value


def changed(path, name, settings, arrays=None, **packing):
    description, files = unpacked(name)
    for place, value in settings.items():
        put(description, place, value)
    return pack(path, description, files | (arrays or {}), **packing)


@pytest.mark.parametrize(
    ("name", "settings", "arrays"),
    [
        ("v2-dpcc", {"posterior/settings": [1]}, {}),
        ("v2-dpcc", {"run/options": "none"}, {}),
        ("v2-dpcc", {"data/row_names": 12}, {}),
        ("v2-dpcc", {"data/absent": "sometimes"}, {}),
        ("v2-dpcc", {"posterior/arrays": {}}, {}),
        ("v2-dpcc", {"samples": None}, {}),
        ("v2-dpcc", {"posterior/dims/col_concentration": {}}, {}),
        ("v2-dpcc", {"posterior/dims/col_concentration": ""}, {}),
        ("v2-bcc-svi", {"posterior/membership_sites": [None, "col_weights"]}, {}),
        ("v2-dpcc", {"run/budget": [None, None]}, {}),
        ("v2-dpcc", {}, {"posterior/mean.npy": npy(np.zeros((16, 6, 6), complex))}),
        ("v2-dpcc", {"samples/label_free": {}}, {}),
        ("v2-dpcc", {"posterior/settings/max_clusters": 7}, {}),
        ("v2-dpcc", {"posterior/effects/level": "high"}, {}),
        ("v2-dpcc", {"posterior/n_clusters": [10**9, 10**9]}, {}),
        ("v2-dpcc", {"posterior/settings/max_clusters": 10**9}, {}),
        ("v2-dpcc", {}, {"posterior/row_labels.npy": npy(np.full((16, 12), -1))}),
        ("v2-dpcc", {}, {"posterior/mean.npy": npy(np.zeros((16, 2, 2)))}),
        ("v2-bcc-cavi", {}, {"data/rows.npy": npy(np.full(89, 12))}),
        ("v2-bcc-cavi", {}, {"data/values.npy": npy(np.zeros(3))}),
        ("v2-bcc-cavi", {}, {"data/values.npy": header((10**15,))}),
        ("v2-bcc-cavi", {}, {"posterior/row_counts.npy": npy(np.ones((2, 11, 2)))}),
        ("v2-checkpoint", {"model/arguments/n_row_clusters": 10**9}, {}),
        ("v2-checkpoint", {"chains": []}, {}),
        ("v1-dpcc", {"fit/fields/_data": [[]]}, {}),
        # A family's settings.
        ("v2-dpcc", {"family/settings/scale": -1}, {}),
        ("v2-dpcc", {"family/settings/loc": float("nan")}, {}),
        ("v2-dpcc", {"family/settings/noise": None}, {}),
        ("v2-dpcc", {"family/settings/scale": [1.0]}, {}),
        ("v2-rbc-gibbs", {"family/settings/coefficient": "row"}, {}),
        ("v2-bcc-cavi", {"family/settings/levels": {"$tuple": [1.0, 2.0]}}, {}),
        ("v2-negative-binomial", {"family/settings/dispersion": 0}, {}),
        ("v2-negative-binomial", {"family/settings/degree_corrected": "no"}, {}),
        # The columns' types.
        ("v2-by-column", {"family/settings/_parts/$tuple/0/settings/scale": None}, {}),
        ("v2-by-column", {"family/settings/_types": {"$tuple": ["real"]}}, {}),
        ("v2-by-column", {"data/coding": None}, {}),
        ("v2-by-column", {"data/coding/levels": {}}, {}),
        ("v2-by-column", {"data/columns/3/1": {"$index": [["red"], None, "str"]}}, {}),
        ("v2-by-column", {}, {"data/coding/scales.npy": npy(np.zeros(5))}),
        ("v2-by-column", {}, {"data/coding/types.npy": npy(np.array([0, 0, 1, 3, 4]))}),
        ("v2-by-column", {}, {"posterior/effects/col.npy": npy(np.zeros(5))}),
        # Values that would give NaN, or fail later.
        ("v2-bcc-cavi", {}, {"data/values.npy": npy(np.full(89, 0.25))}),
        ("v2-bcc-cavi", {}, {"data/cols.npy": npy(np.zeros(89, int))}),
        ("v2-bcc-cavi", {}, {"posterior/row_counts.npy": npy(np.full((2, 12, 2), np.nan))}),
        ("v2-bcc-cavi", {"chains/1/sites": {}}, {}),
        ("v2-bcc-cavi", {"model/arguments/n_row_clusters": 7}, {}),
        ("v2-dpcc", {}, {"posterior/relative_precision.npy": npy(-np.ones((16, 6, 6)))}),
        ("v2-dpcc", {}, {"resume/orders/row_cluster.npy": npy(np.zeros((16, 6), int))}),
        ("v2-dpcc", {"run/options/max_rhat": "row"}, {}),
        ("v2-dpcc", {"run/warmup": 3}, {}),
        ("v2-bosc", {"model/arguments/n_blocks": 1}, {}),
    ],
    ids=lambda x: x if isinstance(x, str) else next(iter(x), ""),
)
def test_a_malformed_record_is_refused(tmp_path, name, settings, arrays):
    with pytest.raises(cc.InputError, match="is damaged"):
        cc.load(changed(tmp_path / "fit", name, settings, arrays))


def test_complex_draws_are_refused(tmp_path):
    name = "resume/draws/row_counts.npy"
    counts = np.load(io.BytesIO(unpacked("v2-checkpoint")[1][name]))
    with pytest.raises(cc.InputError, match="is damaged"):
        cc.load(changed(tmp_path / "fit", "v2-checkpoint", {}, {name: npy(counts + 0j)}))


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    sound, rng, n_refused = SAVED["v2-bcc-cavi"].read_bytes(), random.Random(0), 0
    expected = cc.load(SAVED["v2-bcc-cavi"]).predict_matrix()
    for at in rng.sample(range(len(sound)), 60):
        (tmp_path / "fit").write_bytes(sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :])
        try:
            assert cc.load(tmp_path / "fit").predict_matrix().equals(expected)
        except cc.InputError:
            n_refused += 1
    assert n_refused > 20


@pytest.mark.parametrize("dtype", ["M8[ns]", "int64", "geometry", "decimal128(5, 2)[pyarrow]"])
def test_a_column_whose_type_cannot_be_had_gets_a_plain_one(tmp_path, dtype):
    fit = cc.load(changed(tmp_path / "fit", "v2-by-column", {"data/columns/3/0": dtype}))
    assert fit.data._columns[3].dtype == object


def test_a_damaged_checkpoint_is_refused_by_fit_too(tmp_path):
    path = changed(tmp_path / "run", "v2-checkpoint", {"family/settings/concentration": -1})
    with pytest.raises(cc.InputError, match="is damaged"):
        cc.BCC(2, 2).fit(np.eye(4), checkpoint=path)


def greedy_files(folder):
    """Small files that ask for gigabytes."""
    fit, zeros = "v2-bcc-cavi", {"zeros.npy": npy(np.zeros(20_000_000, np.int8))}
    reference = {"$array": "zeros.npy"}
    yield changed(folder / "shape", fit, {}, {"data/values.npy": header((10**6, 10**6))})
    yield changed(folder / "empty", fit, {}, {"data/values.npy": header((10**12, 0))})
    yield changed(folder / "no-width", fit, {}, {"data/values.npy": header((10**12,), "<U0")})
    yield changed(folder / "references", fit, {"data/truth": [reference] * 30}, zeros)
    as_text = {"$index": [reference, None, "object"]}
    yield changed(folder / "names", fit, {"data/row_names": as_text}, zeros)
    wide = {"$index": [["a"] * 12, None, "U500000000"]}
    yield changed(folder / "wide-names", fit, {"data/row_names": wide})
    yield pack(folder / "lists", "[" + "[]," * 30_000_000 + "[]]", {})
    yield changed(folder / "bzip2", fit, {}, compression=zipfile.ZIP_BZIP2)

    description, files = unpacked(fit)
    del files["data/values.npy"]
    with (
        zipfile.ZipFile(pack(folder / "bomb", description, files), "a", 8) as archive,
        archive.open("data/values.npy", "w") as member,
    ):
        member.write(header((10**8,)))
        for _ in range(100):
            member.write(bytes(8_000_000))
    yield folder / "bomb"

    description, files = unpacked("v1-checkpoint")
    chains = description["fit"]["fields"]["bookmark"]["fields"]["chains"]["list"]
    chains[0]["chain"][2] = {"dict": {"log_joint": {"array": "zeros"}}}
    chains[:] = chains[:1] * 100
    yield pack(folder / "chains", description, files | zeros)

    description, files = unpacked("v1-checkpoint")
    data = description["fit"]["fields"]["data"]["fields"]
    data["matrix"]["fields"]["absent"] = "zero"
    data["row_names"] = data["col_names"] = {
        "index": {"array": "names"},
        "name": None,
        "dtype": "int64",
    }
    yield pack(folder / "zeros", description, files | {"names.npy": npy(np.arange(25_000))})


CAPPED = """
import os, resource, sys, time, tracemalloc
import coclust_ppl as cc
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 8 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
tracemalloc.start()
for path in sys.argv[1:]:
    tracemalloc.reset_peak()
    try:
        outcome = type(cc.load(path)).__name__
    except Exception as error:
        outcome = "MemoryError" if "more memory" in str(error) else type(error).__name__
    print(os.path.basename(path), outcome, tracemalloc.get_traced_memory()[1] // 10**6, flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_greedy_files_are_refused_under_caps_on_memory_and_time(tmp_path):
    paths = list(greedy_files(tmp_path))
    assert max(path.stat().st_size for path in paths) < 1_000_000
    lines = subprocess.check_output([sys.executable, "-c", CAPPED, *paths], text=True).splitlines()
    print(*lines, sep="\n")
    found = {name: (error, int(peak) < 250) for name, error, peak in map(str.split, lines)}
    assert found == {path.name: ("InputError", True) for path in paths}


def test_the_limit_can_be_raised(tmp_path, monkeypatch):
    truth = {"data/truth": {str(i): {"$array": "zeros.npy"} for i in range(300)}}
    path = changed(tmp_path / "fit", "v2-bcc-cavi", truth, {"zeros.npy": npy(np.zeros(10**5))})
    with pytest.raises(cc.InputError, match="COCLUST_MAX_EXPANSION"):
        cc.load(path)
    monkeypatch.setenv("COCLUST_MAX_EXPANSION", "inf")
    assert len(cc.load(path).data.truth) == 300


def test_the_most_compressible_fit_that_we_can_save_opens(tmp_path):
    record = _storage.read(SAVED["v2-bcc-cavi"], None)
    # A sampler's draws stand in three places.
    record["data"]["truth"] = dict.fromkeys("abc", np.zeros(140_000_000, np.int8))
    _storage.write(record, tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 1_400_000
    assert cc.load(tmp_path / "fit").data.truth["c"].size == 140_000_000


VALUES = [None, True, 0, -1, 1, 2, 7, 10**4, 10**9, 10**30, 0.5, float("nan"), "", "row", [], {}]
VALUES += ["zero", "gibbs", "conjugate", "DPCC", "poisson", "object", "M8[ns]", "category"]


def places(node):
    """Each container, with each of its keys."""
    for key in node if isinstance(node, dict) else range(min(len(node), 4)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def damage(description, files, rng):
    """Make one change, to the description or to an array."""
    every = list(places(description))
    (node, key), (other, other_key) = rng.choice(every), rng.choice(every)
    name = rng.choice(list(files))
    # Most places are in the chains, so the other parts get more than their share.
    if rng.random() < 0.7:
        top = description.get("fit", description)
        top = (
            top["fields"]
            if isinstance(top, dict) and isinstance(top.get("fields"), dict)
            else description
        )
        if parts := [x for x in top.values() if x and isinstance(x, dict)]:
            node, key = rng.choice(list(places(rng.choice(parts))))
        name = rng.choice([x for x in files if not x.startswith("chains")])
    match rng.randrange(10):
        case 0 | 1 | 2:
            node[key] = copy.deepcopy(rng.choice(VALUES))
        case 3:
            node[key] = copy.deepcopy(other[other_key])
        case 4:
            del node[key]
        case 5:
            node[key] = [copy.deepcopy(node[key])] * rng.choice([1, 2, 30])
        case 6:
            at = rng.randrange(min(len(files[name]), 128))
            files[name] = files[name][:at] + rng.randbytes(1) + files[name][at + 1 :]
        case _:
            try:
                files[name] = npy(rng.choice(ARRAY_CHANGES)(np.load(io.BytesIO(files[name]))))
            except Exception:
                files[name] = header((10 ** rng.randrange(20), rng.randrange(3)))


def use(fit, fully):
    """Ask what a user would. Numbers must not be NaN, and no error may arise but InputError."""
    rows, cols = fit._data.schema.names
    fit.blocks, fit.trace, fit.converged, repr(fit), repr(fit.data)
    answers = [fit.row_memberships, fit.col_memberships, fit.data.to_frame()]
    answers += [fit.predict(rows[0], cols[0])]
    if fully:
        answers += [fit.impute(), list(fit.score(fit.data).values()), fit.stability("col")]
        fit.markers(), fit.hyperparams, fit.row_order, fit.coassignment()
        repr(fit.diagnose())
    assert not any(np.any(pd.isna(x)) for x in answers), "NaN"


def fuzz(path, names, seeds, fully=False, run=1):
    """A ``run`` of seeds damages one file, so that what it compiles is used again."""
    tally = Tally()
    for seed in seeds:
        rng = random.Random(seed)
        description, files = unpacked(name := names[seed // run % len(names)])
        if fully and rng.random() < 0.02:
            description = {k: x for k, x in description.items() if k not in ("posterior", "run")}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(rng.choice([1, 1, 1, 2, 4])):
                damage(description, files, rng)
            data = bytearray(pack(path, description, files, zipfile.ZIP_STORED).read_bytes())
            if seed % 10 == 0:
                data[-rng.randrange(1, 2000)] = rng.randrange(256)
                path.write_bytes(data)
            with tally.case(seed, name):
                use(cc.load(path, OWN if "custom" in name else None), fully)
    return tally


def test_a_few_damaged_fits(tmp_path):
    fuzz(tmp_path / "fit", ["v1-dpcc", "v2-dpcc", "v2-bosc"], range(80)).check(10)


@pytest.mark.slow
def test_an_empty_container_of_another_type_in_each_place(tmp_path):
    description, files = unpacked("v2-dpcc")
    tally = Tally()
    for node, key in list(places(description)):
        if isinstance(old := node[key], dict | list):
            for node[key] in ({}, [], ""):
                with tally.case(key, node[key]), warnings.catch_warnings(action="ignore"):
                    use(cc.load(pack(tmp_path / "a", description, files, zipfile.ZIP_STORED)), True)
            node[key] = old
    tally.check()


@pytest.mark.slow
def test_fuzzing_the_loader(tmp_path):
    fuzz(tmp_path / "fit", list(SAVED), fuzzing_seeds(80), fully=True, run=400).check()
