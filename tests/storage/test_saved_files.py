"""Files that releases have written. Never regenerate them: add new ones beside them."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from own import MyGibbs, two_groups

import coclust_ppl as cc

SAVED = Path(__file__).parents[1] / "saved"
PATHS = {path.stem: path for path in sorted(SAVED.rglob("*.coclust"))}
EXPECTED = {}
for listing in sorted(SAVED.glob("*/expected.json")):
    EXPECTED |= json.loads(listing.read_text())
RESUMABLE = [name for name in PATHS if {"resumed", "resumable"} & EXPECTED[name].keys()]
IN_CI = "v1-bcc-cavi", "v1-bcc-gibbs", "v1-dpcc", "v2-dpcc-collapsed", "v2-custom-kernel"
OWN = cc.CustomModel(two_groups, kernels={"gibbs": MyGibbs()})

pytestmark = pytest.mark.filterwarnings(
    "ignore::coclust_ppl.ConvergenceWarning",
    "ignore::coclust_ppl.CollapseWarning",
    "ignore::coclust_ppl.CapacityWarning",
)


def load(path):
    return cc.load(path, OWN if "custom" in path.name else None)


def converted(name, folder):
    load(PATHS[name]).save(folder / name)
    return folder / name


def description(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


def edited(path, edit):
    """The file, with its description changed in place by ``edit``."""
    record = description(path)
    edit(record)
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(record) if name == "fit.json" else old.read(name))
    return path


@pytest.mark.parametrize("name", PATHS)
def test_every_file_opens_and_predicts_the_same_before_and_after_conversion(name, tmp_path):
    expected, path = EXPECTED[name], converted(name, tmp_path)
    assert description(path)["version"] == 2
    before, after = load(PATHS[name]), load(path)
    for fit in (before, after):
        assert (repr(fit.model), fit.method) == (expected["model"], expected["method"])
        assert fit.row_labels.tolist() == expected["row_labels"]
        assert fit.col_labels.tolist() == expected["col_labels"]
        assert fit.score(fit.data) == pytest.approx(expected["score"], rel=1e-9)
    # This one's restarts disagree on the columns, which its release did not hold against it.
    assert after.diagnose().ok == (expected["ok"] and name != "v1-bcc-cavi")
    pd.testing.assert_frame_equal(after.predict_matrix(), before.predict_matrix(), check_exact=True)
    assert (type(after.data), after.family) == (type(before.data), before.family)


@pytest.mark.filterwarnings("ignore:The 'future.infer_string' option is deprecated")
def test_what_pandas_3_saved_opens_under_pandas_2():
    # Without this option, pandas 3 takes the type "str" as pandas 2 does.
    with pd.option_context("future.infer_string", False):
        fit = cc.load(PATHS["v1-dpcc"])
    assert (fit.data.row_names[11], fit.data.row_names.dtype) == ("row 11", object)


def test_the_first_files_keep_their_names():
    for name, expected in json.loads((SAVED / "expected.json").read_text()).items():
        if "checkpoint" not in name:
            assert load(PATHS[name]).row_labels.to_dict() == expected["row_labels"]


def test_a_tied_fit_keeps_each_row_in_one_cluster():
    """Read as mixed memberships, the same counts would give other stabilities."""
    stability = load(PATHS["v2-single"]).stability("row")
    assert stability.tolist() == pytest.approx(EXPECTED["v2-single"]["row_stability"])


def test_every_model_has_a_file_of_the_latest_format():
    saved = [description(path) for path in PATHS.values()]
    found = {record["model"]["name"] for record in saved if record["version"] == 2}
    assert found >= {name for name in cc.__all__ if hasattr(getattr(cc, name), "numpyro_model")}


@pytest.mark.filterwarnings("ignore:The kernel of .* has changed")
@pytest.mark.parametrize("name", quick(RESUMABLE, *IN_CI))
def test_every_file_resumes_from_where_it_stood(name, tmp_path):
    fit = load(PATHS[name])
    resumed = fit.resume(3, progress=False)
    pd.testing.assert_frame_equal(resumed.trace[:-3], fit.trace)
    assert resumed.score(fit.data)["perplexity"] < 1.5 * fit.score(fit.data)["perplexity"]
    again = load(converted(name, tmp_path)).resume(3, progress=False)
    pd.testing.assert_frame_equal(again.trace, resumed.trace)


@pytest.mark.parametrize("name", quick(RESUMABLE, "v1-bcc-cavi", "v1-bcc-gibbs"))
def test_after_a_kernel_changes_its_chains_go_on_from_their_sites(name, tmp_path):
    def outdate(record):
        for chain in record["chains"]:
            chain.update(version=0, cache={})

    unchanged = load(PATHS[name])
    fit = load(edited(converted(name, tmp_path), outdate))
    with pytest.warns(UserWarning, match="has changed since this run was saved"):
        trace = fit.resume(3, progress=False).trace
    pd.testing.assert_frame_equal(trace[:-3], fit.trace)
    assert np.isfinite(trace).all(axis=None)
    # These kernels' sites are their whole state, so the right sites give the very same steps.
    # The later RBC file also has the tuning of its Hamiltonian move, which is no site.
    if re.search("cavi|text|simulation|bcc-gibbs|v1-rbc-gibbs|own-family|custom-kernel", name):
        # All but CAVI's count of steps until it learns the concentrations.
        expected = unchanged.resume(3, progress=False).trace
        np.testing.assert_allclose(trace, expected, rtol=0.02 if fit.method == "cavi" else 1e-7)


def test_a_file_names_sites_and_no_internal_class(tmp_path):
    path = converted("v1-rbc-gibbs", tmp_path)
    with zipfile.ZipFile(path) as archive:
        names, text = set(archive.namelist()), archive.read("fit.json").decode()
    assert names >= {"data/values.npy", "posterior/row_counts.npy", "chains/1/sites/row_choice.npy"}
    assert set(re.findall(r"\b[A-Z]\w+", text)) == {"RBC"}


def test_a_samplers_draws_are_saved_once():
    record = description(PATHS["v2-dpcc"])
    assert record["resume"]["draws"]["row_labels"] == {"$array": "posterior/row_labels.npy"}
    assert record["samples"]["draws"]["arrays"] == record["posterior"]["arrays"]
