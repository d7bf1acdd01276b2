"""Diagnostics and ArviZ output. CI runs this file under both of ArviZ's lines."""

import datetime
from dataclasses import replace
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray
from helpers import quick, quiet_fit, square
from numpyro.infer import MCMC
from own import MyGibbs, two_groups

import coclust_ppl as cc
from coclust_ppl._data.convert import distinct_names
from coclust_ppl._run.arviz import library
from coclust_ppl._run.mixing import worst
from coclust_ppl.inference.structures.grids import Grid

az = library()
SAVED = Path(__file__).parents[1] / "saved" / "v2"
ROWS, COLS = np.arange(20) % 2, np.arange(18) % 3
MEANS = np.array([[-6.0, 0, 6], [3, 9, -3]])
TABLE = pd.DataFrame(np.random.default_rng(0).normal(MEANS[np.ix_(ROWS, COLS)], 0.5)).rename(
    index="user {}".format, columns="film {}".format
)


@pytest.fixture(scope="module")
def fit():
    return cc.BCC(2, 3).fit(TABLE, "gibbs", progress=False)


@pytest.fixture(scope="module")
def exported(fit):
    return fit.to_arviz(log_likelihood=True, posterior_predictive=True)


def test_separated_blocks_converge_once_aligned(fit, exported):
    diagnosis = fit.diagnose()
    assert diagnosis.ok
    assert diagnosis.rhat < 1.05
    assert diagnosis.table.loc["occupied_row_clusters", "constant"]
    assert float(az.rhat(exported, var_names=["mean"])["mean"].max()) == pytest.approx(
        diagnosis.table.loc["mean", "rhat"], abs=1e-4
    )
    found = (
        fit.row_memberships @ fit.block_params["mean"].to_numpy() @ fit.col_memberships.to_numpy().T
    )
    np.testing.assert_allclose(found, MEANS[np.ix_(ROWS, COLS)], atol=0.5)
    np.testing.assert_allclose(fit.coassignment("col"), COLS[:, None] == COLS, atol=0.05)


def test_dimensions_carry_the_users_names(fit, exported):
    posterior = exported.posterior
    assert posterior["row_weights"].dims == ("chain", "draw", "row", "row_cluster")
    assert list(posterior["col"].values) == list(TABLE.columns)
    mean = posterior["row_weights"].mean(("chain", "draw"))
    np.testing.assert_allclose(mean, fit.row_memberships, atol=0.01)
    row, col = str(posterior["cell"].values[0]).split(", ")
    assert float(posterior["predictive_mean"][..., 0].mean()) == pytest.approx(
        fit.predict(row, col), abs=0.05
    )
    observed = exported.observed_data["value"][25]
    assert float(observed) == TABLE.loc[observed["entry_row"].item(), observed["entry_col"].item()]


def test_pointwise_values(exported):
    draw = {
        name: exported.posterior[name].values[1, 7]
        for name in ("row_weights", "col_weights", "mean", "sd")
    }
    density = scipy.stats.norm.pdf(TABLE.iloc[1, 7], draw["mean"], draw["sd"])
    expected = np.log(draw["row_weights"][1] @ density @ draw["col_weights"][7])
    assert exported.log_likelihood["value"].values[1, 7, 25] == pytest.approx(expected)
    simulated = np.median(exported.posterior_predictive["value"].values, (0, 1))
    np.testing.assert_allclose(simulated, MEANS[np.ix_(ROWS, COLS)].ravel(), atol=0.3)


@pytest.mark.filterwarnings("ignore")
def test_arviz_functions_work(exported):
    assert "mean[1, 2]" in az.summary(exported, var_names=["mean", "log_joint"]).index
    assert float(az.ess(exported, var_names=["log_joint"])["log_joint"]) > 100
    assert az.plot_trace(exported, var_names=["mean", "log_joint"]) is not None
    plt.close("all")
    flat = quiet_fit(cc.BCC(1, 1), TABLE, "gibbs", steps=200).to_arviz(log_likelihood=True)
    assert az.loo(exported).n_data_points == TABLE.size
    assert list(az.compare({"flat": flat, "blocks": exported}).index) == ["blocks", "flat"]


def test_short_chains_are_not_ok():
    for steps, advice in ((3, "too few"), (20, "fit.resume")):
        with pytest.warns(cc.ConvergenceWarning, match="diagnose"):
            fit = cc.BCC(2, 3).fit(TABLE, "gibbs", steps=steps, progress=False)
        assert not fit.diagnose().ok
        assert advice in fit.diagnose().advice[0]
    assert "will take" in fit.diagnose().advice[0]


@pytest.mark.slow
def test_chains_in_different_modes_are_not_ok():
    model = cc.BCC(2, 2, concentration=1e-6)
    diagnosis = quiet_fit(model, square(), "gibbs", chains=6, steps=512).diagnose()
    assert not diagnosis.ok
    assert diagnosis.rhat > 1.3
    assert not diagnosis.predictions_ok
    assert "different modes" in diagnosis.advice[0]


def test_constants_raise_no_alarm_but_frozen_chains_do():
    assert worst(np.ones((4, 100)))["constant"]
    assert worst(np.arange(4.0)[:, None] * np.ones(100))["rhat"] > 2
    noise = np.random.default_rng(0).normal(size=(4, 500))
    assert worst(np.sign(noise - np.median(noise)))["rhat"] < 1.02
    assert worst(1e-20 * (noise + np.arange(4)[:, None]))["rhat"] > 1.3


def test_an_optimisers_restarts_are_not_chains():
    fit = cc.BCC(2, 3).fit(TABLE, "cavi-tied", progress=False)
    diagnosis, exported = fit.diagnose(), fit.to_arviz()
    assert diagnosis.ok
    assert np.isnan(diagnosis.rhat)
    assert diagnosis.table["row_agreement"].tolist() == [1] * 4
    assert exported.posterior.sizes["chain"] == 1
    np.testing.assert_allclose(
        exported.posterior["mean"].mean("draw")[0], fit.block_params["mean"], atol=0.02
    )
    assert not quiet_fit(cc.BCC(2, 3), TABLE, "cavi-tied", steps=1).diagnose().ok


@pytest.mark.parametrize("labels", [False, True], ids=["weights", "labels"])
def test_alignment_undoes_permutations(labels):
    rng, truth = np.random.default_rng(0), np.arange(9) % 3
    orders = np.array([np.arange(3), *(rng.permutation(3) for _ in range(20))])
    members = orders[:, truth] if labels else np.eye(3)[orders[:, truth]]
    values = {"members": members, "mean": 10.0 * np.argsort(orders)}
    dims = {"members": ("row", "row_cluster")[: 2 - labels], "mean": ("row_cluster",)}
    aligned = Grid(("members", None), (3, 1), dims, (9, 1)).align(values, 0, np.arange(21))
    assert (aligned["members"] == members[0]).all()
    assert (aligned["mean"] == [0, 10, 20]).all()


MODELS = {
    "BCC": cc.BCC(2, 3),
    "RBC": cc.RBC(2, 3),
    "BOSC": cc.BOSC(2),
    "DPCC": cc.DPCC(max_clusters=6),
    "MPCC": cc.MPCC(),
    "DPCCE": cc.DPCCE(max_clusters=6),
    "AdditiveCC": cc.AdditiveCC(2),
    "CustomModel": cc.CustomModel(two_groups, kernels={"gibbs": MyGibbs()}),
}


@pytest.mark.parametrize("name", quick(MODELS, "CustomModel"))
def test_from_numpyro_takes_a_run_of_our_kernel(name, tmp_path):
    bases = {"bases": [(ROWS, COLS)] * 2} if name == "DPCCE" else {}
    kernel = MODELS[name].numpyro_kernel(TABLE, **bases)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=6, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert az.from_numpyro(mcmc).posterior.sizes["draw"] == 6
    found = az.from_numpyro(mcmc, log_likelihood=True)
    for site, draws in mcmc.get_samples(group_by_chain=True).items():
        np.testing.assert_array_equal(found.posterior[site], draws)
    found.to_netcdf(tmp_path / "run.nc")
    if name != "DPCCE":
        assert found.log_likelihood["value"].dims == ("chain", "draw", "entry")
        assert np.isfinite(found.log_likelihood["value"]).all()
    if name == "BCC":
        assert found.posterior["row_weights"].dims == ("chain", "draw", "row", "row_cluster")
        draw = {site: x[-1] for site, x in mcmc.get_samples().items()}
        density = scipy.stats.norm.pdf(TABLE.iloc[1, 7], draw["mean"], draw["sd"])
        expected = np.log(draw["row_weights"][1] @ density @ draw["col_weights"][7])
        assert found.log_likelihood["value"].values[0, -1, 25] == pytest.approx(expected, abs=1e-3)


DAYS = pd.date_range("2020-10-20", periods=20)
NAMES = {
    "time zone": DAYS.tz_localize("Europe/Paris"),
    "several zones": [day.tz_localize(["UTC", "Asia/Tokyo"][day.day % 2]) for day in DAYS],
    "times": DAYS,
    "nanoseconds": pd.to_datetime(np.arange(20) + 10**18),
    "early times": pd.Index((np.arange(20) - 2 * 10**10).astype("M8[s]")),
    "dates": [datetime.date(2020, 1, day) for day in range(1, 21)],
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 20),
    "tuples": pd.MultiIndex.from_product([range(10), ["a", "b"]]),
    "mixed": [*range(18), "a", 0.5],
    "huge": [10**30 + i for i in range(20)],
    "unsigned": np.arange(20, dtype=np.uint64) + np.uint64(2**63),
    "bytes": [b"\xff%d" % i for i in range(20)],
    "awkward text": pd.Index(["", "a\0b", "a\0c", "\udcff", "é/€", *"abcdefghijklmno"], object),
}


@pytest.mark.parametrize("kind", NAMES)
def test_netcdf_stores_every_kind_of_name(fit, kind, tmp_path):
    names = distinct_names(NAMES[kind], 20, "row")
    samples = replace(fit._samples, data=fit._data.with_schema(row_names=names))
    exported = replace(fit, _samples=samples).to_arviz()
    exported.to_netcdf(tmp_path / "fit.nc")
    with xarray.open_dataset(tmp_path / "fit.nc", group="posterior") as stored:
        back = pd.Index(stored["row"].values)
    assert back.is_unique
    if kind in ("time zone", "early times"):
        assert [pd.Timestamp(name) for name in back] == list(names)
    else:
        assert list(back) == list(pd.Index(exported.posterior["row"].values))


@pytest.mark.parametrize("name", ["dpcc", "dpcce", "mpcc", "bosc"])
def test_empty_components_are_left_out(name):
    fit = cc.load(SAVED / f"v2-{name}.coclust")
    short, whole = (fit.to_arviz(keep_empty=keep).posterior for keep in (False, True))
    assert not any(site.endswith("refined") for site in short.data_vars)
    if name == "bosc":
        cells = [(x["row_bits"] * 1).dot(x["col_bits"] * 1, dim="block") for x in (short, whole)]
        assert cells[0].equals(cells[1])
        return
    if name == "mpcc":
        used = (whole["partition"].values[..., 0, 1, 0] > 0).sum(-1)
        assert (used == (short["partition"].values[..., 0, 1, 0] > 0).sum(-1)).all()
        assert used.max() <= short.sizes["block"] < whole.sizes["block"]
        return
    # This ensemble has draws that use every component.
    assert short["mean"].size < whole["mean"].size or name == "dpcce"

    def cell_means(x):
        means = x["mean"].isel(row_cluster=x["row_labels"], col_cluster=x["col_labels"])
        return means.values

    np.testing.assert_array_equal(cell_means(short), cell_means(whole))
    # The clusters that count keep their numbers.
    main = whole["row_labels"].values <= fit.row_labels.max()
    assert (short["row_labels"].values == whole["row_labels"].values)[main].mean() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_summary_of_a_dirichlet_process_is_short():
    fit = cc.DPCC().fit(TABLE, progress=False)
    summary = az.summary(fit.to_arviz(), round_to=2)
    assert len(summary) < 200
    found = [[summary.loc[f"mean[{i}, {j}]", "mean"] for j in range(3)] for i in range(2)]
    np.testing.assert_allclose(found, fit.block_params["mean"], atol=0.02)
