import csv
import io
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import small_matrix

import coclust_ppl as cc
from coclust_ppl._cli import main
from coclust_ppl._cli.advice import as_commands
from coclust_ppl._cli.output import write_csv

NAMES = ["=1+1", *(f"user {i}" for i in range(9)), "東京", "red\x1b[31m"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    table = pd.DataFrame(small_matrix("categorical"), NAMES, range(101, 110))
    cc.Matrix.from_dense(table).to_frame().to_csv(folder / "ratings.csv", index=False)
    arguments = ["--model", "bcc", "--clusters", "2", "3", "--out", str(folder / "out")]
    assert main(["fit", str(folder / "ratings.csv"), *arguments]) == 0
    return folder


def test_fit_writes_tables_and_a_picture(folder):
    fit = cc.load(folder / "out" / "fit.coclust")
    memberships = pd.read_csv(folder / "out" / "row_memberships.csv", index_col="row")
    np.testing.assert_allclose(memberships, fit.row_memberships)
    assert memberships.index[0] == "'=1+1"
    blocks = pd.read_csv(folder / "out" / "blocks.csv", index_col=["row_cluster", "col_cluster"])
    np.testing.assert_allclose(blocks["mean"].unstack(), fit.block_params["mean"])
    assert (folder / "out" / "matrix.png").read_bytes().startswith(b"\x89PNG")


def test_fit_reports_how_far_to_trust_it(folder, capsys):
    fit = cc.load(folder / "out" / "fit.coclust")
    for axis in ("row", "col"):
        stability = cc.read(folder / "out" / f"{axis}_stability.csv").to_frame()
        assert (
            dict(zip(stability["row"], stability["value"], strict=True))
            == fit.stability(axis).to_dict()
        )
    assert main(["diagnose", str(folder / "out")]) == 0
    diagnosis = capsys.readouterr().out
    assert diagnosis.splitlines()[0] == repr(fit.diagnose()).splitlines()[0]
    assert diagnosis in (folder / "out" / "summary.txt").read_text(encoding="utf-8")


def test_exported_names_are_read_back_as_themselves(folder, tmp_path, capsys):
    fit = cc.load(folder / "out" / "fit.coclust")
    assert cc.read(folder / "out" / "row_labels.csv").row_names.equals(fit.data.row_names)
    write_csv(pd.DataFrame({"row": ["=1+1"], "col": [101]}), tmp_path / "pairs.csv")
    assert main(["predict", str(folder / "out"), str(tmp_path / "pairs.csv")]) == 0
    assert capsys.readouterr() == (
        f"row,col,prediction\n'=1+1,101,{fit.predict('=1+1', 101)}\n",
        "",
    )
    names = ["=a", "'=a", "'b", "-OH", "@c"]
    write_csv(pd.DataFrame({"id": names, "+x": 1.5}), tmp_path / "names.csv")
    matrix = cc.read(tmp_path / "names.csv")
    assert (matrix.row_names.tolist(), matrix.col_names.tolist()) == (names, ["+x"])


def test_output_that_is_redirected_under_windows_1252(folder, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["impute", str(folder / "out")]) == 0
    stream.flush()
    text = stream.buffer.getvalue().decode()
    assert "\n東京," in text
    assert "\nred\\x1b[31m," in text
    assert "\x1b" not in text


def test_assign_gives_a_new_row_the_cluster_of_its_twin(folder, tmp_path, capsys):
    fit, entries = cc.load(folder / "out" / "fit.coclust"), pd.read_csv(folder / "ratings.csv")
    twins = entries[entries["row"].isin(["user 0", "user 1"])]
    twins.assign(row="new " + twins["row"]).to_csv(tmp_path / "new.csv", index=False)
    assert main(["assign", str(folder / "out"), str(tmp_path / "new.csv")]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="row")
    assert table.index.tolist() == ["new user 0", "new user 1"]
    assert table["cluster"].tolist() == fit.row_labels[["user 0", "user 1"]].tolist()
    np.testing.assert_allclose(table[["0", "1"]].sum(axis=1), 1, rtol=1e-6)


@pytest.mark.integration
@pytest.mark.parametrize("named", [False, True])
def test_a_table_of_variables_from_fit_to_new_rows(tmp_path, capsys, named):
    rng, group = np.random.default_rng(0), np.arange(40) % 2
    table = pd.DataFrame({"shore": np.array(["east", "west"])[group], "year": 2020})
    table[["bill", "wing", "mass"]] = (rng.normal(size=(40, 3)) + 8 * group[:, None]).round(2)
    table.index = pd.Index([f"b{i}" for i in range(40)], name="ring")
    table.to_csv(tmp_path / "birds.csv", index=named)
    table[1:3].rename(index="new {}".format).to_csv(tmp_path / "new.csv", index=named)
    out, flags = str(tmp_path / "out"), ["--clusters", "2", "1", "--ignore", "year", "--quiet"]
    assert main(["fit", str(tmp_path / "birds.csv"), "--out", out, *flags]) == 0
    assert (
        repr(cc.load(tmp_path / "out" / "fit.coclust").diagnose())[:20] in capsys.readouterr().out
    )
    assert main(["impute", out]) == 0
    assert capsys.readouterr().out.startswith("ring," * named + "shore,bill,wing,mass\n")
    assert main(["assign", out, str(tmp_path / "new.csv")]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)["cluster"]
    labels = pd.read_csv(tmp_path / "out" / "row_labels.csv")["cluster"]
    assert found.index.tolist() == (["new b1", "new b2"] if named else [0, 1])
    assert found.tolist() == [labels[1], labels[2]] != [labels[2], labels[1]]


def test_resume_goes_on_in_the_same_folder(folder, tmp_path):
    flags = ["--clusters", "2", "3", "--out", str(tmp_path), "--quiet", "--steps", "3"]
    assert main(["fit", str(folder / "ratings.csv"), *flags, "--option", "concentration=2"]) == 0
    assert main(["resume", str(tmp_path), "--steps", "4", "--quiet"]) == 0
    assert len(pd.read_csv(tmp_path / "trace.csv")) == 7
    assert cc.load(tmp_path / "fit.coclust").model.concentration == 2


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Pass header=True or header=False.", "Pass --header or --no-header."),
        ("Pass pairs=(0, 1) or layout='wide'.", "Pass --pairs 0 1 or --layout wide."),
        ("pass missing=['-', 'n d'] if it's so", "pass --missing=- --missing 'n d' if it's so"),
        ("The row 'keep=1' is odd (see sheet=)", "The row 'keep=1' is odd (see --sheet)"),
        ("Go on with fit.resume(200).", "Go on with `coclust resume FIT --steps 200`."),
        (
            "Fit with families.Categorical(levels=...) listing every value, or another family.",
            "Fit with another --family.",
        ),
        ("See fit.diagnose().", "See `coclust diagnose FIT`."),
        (
            "Try family=cc.families.NegativeBinomial(degree_corrected=True).",
            "Try --family negative-binomial --degree-corrected.",
        ),
        ("Use BCC, DPCC or AdditiveCC.", "Use --model bcc, dpcc or additive."),
        ("Raise target_accept=, or", "Raise --option target_accept=, or"),
        ("BCC(2, 3, family='auto')", "BCC(2, 3, family='auto')"),
    ],
)
def test_advice_names_commands_and_flags(python, shell):
    assert as_commands(python) == shell


def test_following_an_errors_flags_works(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text("id,a,b\np,1,n d\nq,2,3\nr,4,-\ns,5,6\nt,5,7\n")
    command = ["fit", str(path), "--clusters", "9", "1", "--out", str(tmp_path)]
    assert main(command) == 2
    flags = re.search("pass (.*?) if it means missing", capsys.readouterr().err)[1]
    main([*command, *shlex.split(flags)])
    assert "Matrix(5 x 2, 8 observed" in capsys.readouterr().out


def test_predict_keeps_the_files_order_and_warns_of_strangers(folder, capsys):
    (folder / "pairs.csv").write_text("row,col\nuser 5,109\nuser 0,101\nnobody,101\n")
    assert main(["predict", str(folder / "out"), str(folder / "pairs.csv")]) == 0
    out, err = capsys.readouterr()
    expected = cc.load(folder / "out" / "fit.coclust").predict(["user 5", "user 0"], [109, 101])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["prediction"][:2], expected)
    assert "warning: The fit has never seen row 'nobody'" in err


def test_compare(folder, capsys):
    arguments = ["--clusters", "2", "3", "--methods", "cavi", "cavi-tied", "--holdout", "0.2"]
    assert (
        main(["compare", str(folder / "ratings.csv"), *arguments, "--out", str(folder / "both")])
        == 0
    )
    assert "cavi-tied against cavi" in capsys.readouterr().out
    table = pd.read_csv(folder / "both" / "comparison.csv", index_col="method")
    assert table["perplexity"].between(1, 4).tolist() == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["bosc", "dpcc", "mpcc", "dpcce", "mpcce", "additive"])
def test_the_other_models(model, tmp_path):
    cc.datasets.planted_blocks(shape=(24, 18), n_clusters=(2, 3)).to_frame().to_parquet(
        tmp_path / "x"
    )
    flags = ["--model", model, "--steps", "8", "--checkpoint", str(tmp_path / "run"), "--quiet"]
    assert main(["fit", str(tmp_path / "x"), "--out", str(tmp_path), *flags]) == 0
    assert len(pd.read_csv(tmp_path / "row_labels.csv")) == 24
    assert type(cc.load(tmp_path / "run").model).__name__.lower().startswith(model)


def test_holdout_is_scored(folder, capsys):
    arguments = ["--clusters", "2", "3", "--out", str(folder / "held"), "--holdout", "0.2"]
    assert main(["fit", str(folder / "ratings.csv"), *arguments, "--quiet"]) == 0
    test = cc.read(folder / "ratings.csv").split(0.2)[1]
    rmse = cc.load(folder / "held" / "fit.coclust").score(test)["rmse"]
    assert f"Held out: rmse {rmse:.4g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "clusters", "out", "message"),
    [
        ("nothing.csv", "2", "bad", "nothing.csv"),
        ("ratings.csv", "50", "bad", "--clusters ROWS=50"),
        ("ratings.csv", "2", "ratings.csv", "exists"),
    ],
)
def test_bad_input_is_one_line(folder, capsys, file, clusters, out, message):
    assert (
        main(["fit", str(folder / file), "--clusters", clusters, "3", "--out", str(folder / out)])
        == 2
    )
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "str",
        "string",
        "category",
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.large_string()),
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
    ],
    ids=str,
)
@pytest.mark.parametrize("plain", ["a\r=1+1", "a\n=1+1", 'a",=1+1', "a-b"])
def test_csv_output_keeps_its_lines_and_holds_no_formula(tmp_path, dtype, plain):
    formulas = ["=1+1", "+1", "-a", "@a", "\t=1", " =1", "\n=1", "＝1"]
    names = pd.Series([plain, *formulas, None], dtype=dtype)
    write_csv(pd.DataFrame({"=name": names, plain: -1.5}), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        lines = list(csv.reader(file))
    expected = [plain, *(f"'{name}" for name in formulas), ""]
    assert lines == [["'=name", plain], *([name, "-1.5"] for name in expected)]


@pytest.mark.filterwarnings("ignore::coclust_ppl.ConvergenceWarning")
@pytest.mark.parametrize("long", [False, True])
def test_impute_spells_yes_and_no_as_the_file_did(tmp_path, long):
    words = {"a": ["No", "Yes"], "b": ["No", "Yes"] if long else ["FALSE", "TRUE"]}
    words["c"] = ["No", "Yes"] if long else ["0", "1"]
    table = pd.DataFrame({name: pair * 8 for name, pair in words.items()})
    table = table.set_axis([f"p{i:02}" for i in range(16)]).rename_axis(
        index="user", columns="item"
    )
    gappy = table.mask(np.eye(16, 3, dtype=bool))
    (gappy.stack().rename("value") if long else gappy).to_csv(tmp_path / "in.csv")
    cc.BCC(2, 1).fit(cc.read(tmp_path / "in.csv"), steps=30, progress=False).save(tmp_path / "fit")
    assert main(["impute", str(tmp_path / "fit"), "--out", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text() == table.to_csv(lineterminator="\n")
