"""An invented file of each kind that people bring, as it is and as they save it again."""

import bz2
import codecs
import gzip
import json
import lzma
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coclust_ppl as cc

pytestmark = pytest.mark.filterwarnings("ignore:Left out the row of totals")
INPUTS = Path(__file__).parent / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())


def check(matrix, expected, spelt=str):
    assert (list(matrix.shape), matrix.n_observed) == (expected["shape"], expected["n_observed"])
    for axis in {"row_names", "col_names"} & set(expected):
        names = [spelt(name) if isinstance(name, str) else name for name in expected[axis]]
        found = getattr(matrix, axis).tolist()
        assert found == names if spelt is str else sorted(found) == sorted(names)
    if "sum" in expected:
        values = matrix.to_frame()["value"]
        assert np.count_nonzero(values) == expected["n_nonzero"]
        assert values.sum() == pytest.approx(expected["sum"], rel=1e-12)


@pytest.mark.parametrize("name", EXPECTED)
def test_as_it_is(name):
    options = EXPECTED[name].get("options", {})
    check(cc.read(INPUTS / name, **options), EXPECTED[name])
    if options:
        with pytest.raises(cc.InputError, match="absent='zero'"):
            cc.read(INPUTS / name)


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
def test_each_column_of_a_survey_has_its_own_kind(tmp_path, kind):
    table = pd.read_csv(INPUTS / "mixed_survey.csv", index_col=0)
    with (tmp_path / "survey").open("wb") as file:
        getattr(table, f"to_{kind}")(file)
    found = cc.read(tmp_path / "survey").to_frame().set_index(["row", "col"])["value"]
    truth = {} if kind == "parquet" else {"yes": 1, "no": 0}
    expected = {cell: truth.get(x, x) for cell, x in table.stack().dropna().items()}
    assert found.to_dict() == expected


def separated(mark):
    """The marks between fields are replaced, and fields that hold the new one are quoted."""

    def save(text, name):
        old = ";" if "book" in name else "," if name.endswith("csv") or "netflix" in name else None
        old = old or ("\t" if "\t" in text else " ")

        def field(match):
            if match[0] == old:
                return mark
            return f'"{match[0]}"' if mark in match[0] and match[0][0] != '"' else match[0]

        return re.sub(rf'"(?:\\"|""|[^"])*"|[^{old}\r\n]+|{old}', field, text).encode()

    return save


SAVED = {
    "bom": lambda text, _: text.encode("utf-8-sig"),
    "utf-16": lambda text, _: text.encode("utf-16"),
    "crlf": lambda text, _: re.sub("\r?\n", "\r\n", text).encode(),
    "cr": lambda text, _: re.sub("\r?\n", "\r", text).encode(),
    "upper": lambda text, _: text.upper().encode(),
    "lower": lambda text, _: text.lower().encode(),
    "tabs": separated("\t"),
    "commas": separated(","),
    "semicolons": separated(";"),
    "gzip": lambda text, _: gzip.compress(text.encode()),
    "bzip2": lambda text, _: bz2.compress(text.encode()),
    "xz": lambda text, _: lzma.compress(text.encode(), preset=0),
}


@pytest.mark.parametrize("name", [name for name in EXPECTED if "h5ad" not in name])
def test_saved_another_way(tmp_path, name):
    for way, save in SAVED.items():
        for path in (INPUTS / name).iterdir() if name == "tenx" else [INPUTS / name]:
            data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
            text = data.decode("latin-1" if "latin1" in name else "utf-8")
            (copy := tmp_path / way / path.relative_to(INPUTS)).parent.mkdir(0o777, True, True)
            copy.write_bytes(save(text, name))
        options = EXPECTED[name].get("options", {})
        # Between semicolons, 71.164 could be seventy-one thousand.
        if way == "semicolons" and name.startswith(("worldbank", "ragged", "GSE")):
            options = {"decimal": "."}
        matrix = cc.read(tmp_path / way / name, **options)
        check(matrix, EXPECTED[name], getattr(str, way, str))


@pytest.mark.parametrize(
    ("name", "keep", "shape", "name_found"),
    [
        ("footer_total.csv", "totals", (7, 5), "Total"),
        ("long_total.csv", "totals", (6, 5), "Total"),
        ("footer_notes.csv", "notes", (8, 5), "Source: invented orchard survey"),
        ("footer_padded.csv", "notes", (8, 5), "Figures are in tonnes"),
        ("float_ids.csv", "spelling", (8, 6), "501.0"),
        ("names_nfd.csv", "spelling", (5, 5), "cafe\u0301"),
        ("names_nbsp.csv", "spelling", (5, 5), "green\xa0tea"),
        ("two_row_header.csv", "headers", (6, 5), "Pome fruit / pears"),
        ("qualtrics_numeric.csv", "headers", (8, 4), "Q1 / The park is tidy."),
        ("expression_v13.gct", "headers", (7, 5), "plate1:A03 / salt / 6"),
        ("GSE00001_series_matrix.txt", "headers", (8, 4), "GSM0000103 / dry 1"),
        ("final.opti_mcc.shared", "metadata", (6, 10), "numOtus"),
        ("otu_table_biom.tsv", "metadata", (8, 6), "taxonomy"),
        ("qualtrics_text.csv", "metadata", (8, 13), "Progress"),
        ("ragged.svmlight", "metadata", (8, 11), "label"),
    ],
)
def test_what_is_left_out_is_said_and_can_be_kept(name, keep, shape, name_found):
    assert f"keep={keep!r}" in repr(cc.read(INPUTS / name))
    matrix = cc.read(INPUTS / name, keep=keep)
    assert matrix.shape == shape
    assert name_found in [*matrix.row_names, *matrix.col_names]
