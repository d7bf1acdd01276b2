import datetime
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, quiet_fit, small_matrix
from hypothesis import given, settings
from strategies import frames, seeded

import coclust_ppl as cc


def assert_same(loaded, fit):
    assert repr(loaded) == repr(fit)
    assert (loaded.model, loaded.family) == (fit.model, fit.family)
    pd.testing.assert_frame_equal(
        loaded.row_memberships, fit.row_memberships, check_index_type="equiv"
    )
    pd.testing.assert_frame_equal(loaded.data.to_frame(), fit.data.to_frame())
    pd.testing.assert_frame_equal(loaded.trace, fit.trace)
    np.testing.assert_array_equal(loaded.log_prob(fit.data), fit.log_prob(fit.data))


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(cc.BCC(2, 3), small_matrix("categorical"), "cavi-tied")


@pytest.mark.parametrize("name", ["gaussian", "categorical", "degree-corrected"])
def test_round_trip(name, tmp_path):
    model = cc.BCC(2, 3, FAMILIES[name], concentration=(0.1, 0.2))
    fit = quiet_fit(model, small_matrix(name), "cavi-tied")
    fit.save(tmp_path / "fit")
    assert_same(cc.load(tmp_path / "fit"), fit)


@pytest.mark.parametrize("kind", ["levels", "binary", "counts", "by column"])
def test_a_narrowed_or_uneven_prior_comes_back(kind, tmp_path):
    rng, family = np.random.default_rng(0), "auto"
    chances = 0.5 + 0.08 * (-1) ** np.add.outer(np.arange(120), np.arange(40))
    x = rng.poisson(20 * chances) if kind == "counts" else rng.binomial(3, chances)
    x = x // 2 if kind == "binary" else x
    if kind == "by column":
        x = x[:, :4] * [1, 1, 1, 0] + np.outer(np.arange(120) % 6, [0, 0, 0, 1])
        own = cc.families.Categorical(range(4), concentration=[1, 2, 3, 4], ordered=False)
        family = cc.families.ByColumn({0: own}, default="categorical")
    fit = quiet_fit(cc.DPCC(family), x, "greedy")
    assert kind != "levels" or len(set(fit.family.concentration)) == 4
    fit.save(tmp_path / "fit")
    assert_same(loaded := cc.load(tmp_path / "fit"), fit)
    pd.testing.assert_frame_equal(loaded.resume(2).trace, fit.resume(2).trace)


@pytest.mark.parametrize(
    "names",
    [
        [f"0{i} é=" for i in range(12)],
        [*range(11), "last"],
        pd.MultiIndex.from_product([range(4), ["a", "b", "c"]]),
        pd.date_range("2020-01-01", periods=12, name="day"),
        pd.date_range("2020-01-01", periods=12, freq="40D", tz="Europe/Paris"),
        pd.period_range("2020-01", periods=12, freq="M"),
        [datetime.date(2020, month, 1) for month in range(1, 13)],
    ],
)
def test_names_keep_their_type(names, tmp_path):
    fit = quiet_fit(cc.BCC(2, 3), pd.DataFrame(small_matrix("categorical"), names), "cavi-tied")
    fit.save(tmp_path / "fit")
    loaded = cc.load(tmp_path / "fit")
    assert list(loaded.row_labels.index) == list(names)
    assert loaded.row_labels.index.dtype == fit.row_labels.index.dtype
    assert loaded.predict(names[3], 0) == fit.predict(names[3], 0)


@settings(seeded, max_examples=8)
@given(frames())
def test_any_table_comes_back(tmp_path_factory, frame):
    # One shape and three levels, so that nothing is compiled for an example.
    codes = pd.DataFrame(np.arange(frame.size).reshape(frame.shape) % 3, frame.index, frame.columns)
    table = codes.mask(frame.isna()).pipe(
        lambda x: x.reindex(
            [*x.index, *range(1000, 1012 - len(x))],
            columns=[*x.columns, *range(1000, 1009 - x.shape[1])],
        )
    )
    fit = quiet_fit(cc.BCC(2, 3, cc.families.Categorical([0, 1, 2])), table, "cavi-tied", chains=1)
    fit.save(path := tmp_path_factory.mktemp("fits") / "fit")
    assert_same(cc.load(path), fit)


def test_a_failed_save_leaves_the_older_file(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit")

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_same(cc.load(tmp_path / "fit"), fit)


def test_bad_files(fit, tmp_path):
    path = tmp_path / "fit"
    with pytest.raises(cc.InputError, match="no file"):
        cc.load(path)
    fit.save(path)
    whole = path.read_bytes()
    for damaged in (
        b"",
        b"row,col\n",
        whole[: len(whole) // 2],
        whole[:200] + bytes(50) + whole[250:],
    ):
        path.write_bytes(damaged)
        with pytest.raises(cc.InputError, match="not a fit saved by coclust-ppl, or is damaged"):
            cc.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "coclust-ppl fit", "version": 99}))
    with pytest.raises(cc.InputError, match="version 99.*Upgrade"):
        cc.load(path)
