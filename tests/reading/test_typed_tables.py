"""SPSS, Stata, SAS, ARFF and folders of Parquet."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import coclust_ppl as cc

SURVEY = pd.DataFrame(
    {
        "id": [11.0, 12, 13, 14],
        "mood": [3.0, 1, 2, 1],
        "trust": [1.0, 4, 7, np.nan],
        "town": ["Ash", "", "Ash", "Elm"],
    }
)
MOODS = {1: "low", 2: "fair", 3: "high"}
LABELS = {"mood": MOODS, "trust": {1: "none", 7: "full"}}


def columns(matrix):
    return matrix.to_frame().groupby("col")["value"].agg(list).to_dict()


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels(tmp_path, write):
    write(SURVEY, path := tmp_path / "survey", variable_value_labels=LABELS)
    matrix = cc.read(path)
    assert matrix.row_names.tolist() == [11, 12, 13, 14]
    assert columns(matrix) == {
        "mood": ["high", "low", "fair", "low"],
        "trust": [1, 4, 7],
        "town": ["Ash", "Ash", "Elm"],
    }
    assert "kept the codes of 'trust'" in repr(matrix)
    assert columns(cc.read(path, keep="codes"))["mood"] == [3, 1, 2, 1]
    assert columns(cc.read(path, missing=3))["mood"] == ["low", "fair", "low"]


def test_spss_declares_gaps_and_order(tmp_path):
    about = {"missing_ranges": {"mood": [2]}, "variable_measure": {"mood": "ordinal"}}
    path = tmp_path / "survey"
    pyreadstat.write_sav(SURVEY[["mood"]], path, variable_value_labels={"mood": MOODS}, **about)
    assert columns(matrix := cc.read(path)) == {"mood": ["high", "low", "low"]}
    assert matrix.categories.tolist() == ["low", "high"]


def test_spss_variables_that_would_crash_pyreadstat(tmp_path):
    pyreadstat.write_sav(SURVEY, path := tmp_path / "survey", variable_value_labels=LABELS)
    data = bytearray(path.read_bytes())
    data[212] = 255  # The type of the second variable, which is now text with numbers for labels.
    path.write_bytes(data)
    with pytest.raises(cc.InputError, match="cannot be opened"):
        cc.read(path)


def test_the_labels_of_a_sas_catalogue(tmp_path, monkeypatch):
    pyreadstat.write_xport(
        SURVEY, path := tmp_path / "survey.xpt", variable_format={"mood": "MOOD"}
    )
    assert columns(cc.read(path))["mood"] == [3, 1, 2, 1]
    # Only SAS itself writes catalogues.
    (tmp_path / "formats.sas7bcat").write_bytes(b"formats")
    catalogue = None, SimpleNamespace(value_labels={"MOOD": MOODS})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_: catalogue)
    assert columns(cc.read(path))["mood"] == ["high", "low", "fair", "low"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_what_pandas_writes_for_stata(tmp_path, version):
    frame = SURVEY.assign(mood=pd.Categorical(SURVEY.mood.map(MOODS)))
    frame.to_stata(tmp_path / "survey", write_index=False, version=version)
    assert columns(cc.read(tmp_path / "survey"))["mood"] == ["high", "low", "fair", "low"]


ARFF = """% Invented
@RELATION birds
@ATTRIBUTE 'wing span' REAL
@ATTRIBUTE ringed {0,1}
@ATTRIBUTE shore {'süd', north}
"""


def test_arff(write):
    expected = {"wing span": [1.5, 0], "ringed": [1, 0, 0], "shore": ["north", "süd", "süd"]}
    for data in ("1.5,1,north\n0,0,süd\n?,0,süd\n", "{0 1.5, 1 1, 2 north}\n{}\n{0 ?}\n"):
        assert columns(cc.read(write(f"{ARFF}@DATA\n{data}"))) == expected
    dated = ARFF + '@ATTRIBUTE seen DATE "yyyy-MM-dd"\n@DATA\n1,1,north,2020-01-02\n'
    with pytest.warns(UserWarning, match="'seen' .dates"):
        assert cc.read(write(dated)).shape == (1, 3)


@pytest.mark.parametrize(
    "rest", ["@DATA\n1,1,40%\n", "@DATA\n1,40%\n", "@ATTRIBUTE '40%' REAL\n" * 2]
)
def test_a_bad_arff_value_with_a_per_cent_sign_is_named(write, rest):
    with pytest.raises(cc.InputError, match="40%"):
        cc.read(write(ARFF + rest))


def test_a_partitioned_folder(tmp_path):
    frame = pd.DataFrame({"user": [1, 1, 2], "item": ["a", "b", "a"], "rating": [4, 5, 3]})
    frame.to_parquet(tmp_path / "ratings", partition_cols=["item"])
    assert cc.read(tmp_path / "ratings").to_frame().to_numpy().tolist() == frame.to_numpy().tolist()


def test_parts_with_other_columns_and_files_that_are_no_parts(tmp_path):
    pd.DataFrame({"a": [1.5]}).to_parquet(tmp_path / "part-0.parquet")
    pd.DataFrame({"a": [2.5], "b": [3.5]}).to_parquet(tmp_path / "part-1.parquet")
    assert columns(cc.read(tmp_path)) == {"a": [1.5, 2.5], "b": [3.5]}
    (tmp_path / "part-1.parquet").rename(tmp_path / "test.parquet")
    with pytest.raises(cc.InputError, match="path of one file"):
        cc.read(tmp_path)


def test_the_missing_extra_is_named(tmp_path, write, monkeypatch):
    pyreadstat.write_sav(SURVEY, tmp_path / "survey")
    for module, path in (("pyreadstat", tmp_path / "survey"), ("arff", write(ARFF))):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(cc.InputError, match=r"pip install '.\[statistics\]'"):
            cc.read(path)
