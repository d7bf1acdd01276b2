import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, quick, quiet_fit
from sklearn.metrics import consensus_score

import coclust_ppl as cc
from coclust_ppl._cli import write_folder
from coclust_ppl.inference.bosc import kernels as moves
from coclust_ppl.inference.bosc.kernels import GibbsEm

DATA = cc.datasets.planted_overlaps(4)
TRUTH = DATA.truth["rows"], DATA.truth["cols"]


@pytest.fixture(scope="module")
def fit():
    return cc.BOSC().fit(DATA, chains=2, progress=False)


def test_blocks_their_number_and_their_parameters_are_found(fit):
    assert consensus_score(fit.biclusters, TRUTH) > 0.97
    np.testing.assert_allclose(
        np.sort(fit.blocks["mean"]), np.sort(DATA.truth["block_means"]), atol=0.12
    )
    np.testing.assert_allclose(fit.block_params["sd"], 0.5, atol=0.08)
    assert fit.hyperparams["background_sd"] == pytest.approx(1, abs=0.03)
    assert fit.diagnose().ok


def test_tables(fit):
    rows, cols = fit.biclusters
    assert list(fit.row_labels == -1) == list(~rows.any(0))
    assert f"{(~cols.any(0)).sum()} in no block" in repr(fit)
    np.testing.assert_array_equal(fit.row_memberships.T > 0.5, rows)
    assert fit.blocks.loc[1, "cols"] == list(np.flatnonzero(cols[1]))
    np.testing.assert_allclose(
        fit.coassignment("col"), (cols.T @ cols) | np.eye(100, dtype=bool), atol=0.5
    )


def test_missing_cells_are_predicted(fit):
    count, total = (
        TRUTH[0].T @ TRUTH[1].astype(int),
        TRUTH[0].T * DATA.truth["block_means"] @ TRUTH[1],
    )
    assert count.max() > 1
    error = fit.predict_matrix().to_numpy() - total / np.maximum(count, 1)
    assert np.abs(error).mean() < 0.03
    assert np.abs(error[count > 1]).mean() < 0.15


def test_extend_places_new_rows(fit):
    copies = DATA.to_frame().query("row < 40")
    extended = fit.extend(copies.assign(row=copies["row"] + 1000))
    rows = extended.biclusters[0]
    assert np.mean(rows[:, 200:] == rows[:, :40]) > 0.98
    assert extended.predict(3, 4) == pytest.approx(fit.predict(3, 4))


def test_pictures_and_files(fit, tmp_path):
    rows, cols = fit.biclusters
    ax = fit.plot.matrix()
    assert len(ax.collections) == 4
    for k, bands in enumerate(ax.collections):
        # A block's bands lie beside exactly its rows, and above exactly its columns.
        def covered(x, y, paths=bands.get_paths()):  # noqa: B008
            return any(path.contains_point((x, y)) for path in paths)

        x, y = ax.texts[k].get_position()
        assert [covered(x, i + 0.5) for i in range(200)] == rows[k, fit.row_order].tolist()
        assert [covered(j + 0.5, y) for j in range(100)] == cols[k, fit.col_order].tolist()
    (outline,) = fit.plot.matrix(block=2).collections[-1].get_paths()
    assert outline.get_extents().bounds == (0, 0, cols[2].sum(), rows[2].sum())
    with pytest.raises(cc.InputError, match="has 4 blocks"):
        fit.plot.matrix(block=4)
    assert fit.plot.overlaps().images[0].get_array().sum() == rows.sum(1) @ cols.sum(1)
    assert len(fit.plot.blocks("sd").patches) == 4
    plt.close("all")
    write_folder(fit, tmp_path)
    assert json.loads(pd.read_csv(tmp_path / "blocks.csv")["rows"][2]) == fit.blocks["rows"][2]
    pd.testing.assert_frame_equal(cc.load(tmp_path / "fit.coclust").blocks, fit.blocks)


def test_pure_noise_gives_no_blocks():
    fit = cc.BOSC().fit(cc.datasets.planted_overlaps(0), chains=2, progress=False)
    assert fit.biclusters[0].shape == (0, 200)
    assert fit.blocks.empty
    assert (fit.col_labels == -1).all()
    assert not fit.plot.matrix().collections
    plt.close("all")


@pytest.mark.slow
def test_a_block_inside_another_is_found():
    i, j = np.arange(200), np.arange(100)
    rows, cols = np.array([i < 70, i >= 130, i < 25]), np.array([j < 85, j >= 15, j < 25])
    count, total = rows.T @ cols.astype(int), rows.T * [3, -3, 1] @ cols
    spread = np.where(count, 0.5 / np.sqrt(count.clip(1)), 1)
    x = np.random.default_rng(0).normal(total / count.clip(1), spread)
    x[np.random.default_rng(1).random(x.shape) < 0.2] = np.nan
    assert consensus_score(quiet_fit(cc.BOSC(), x, chains=1).biclusters, (rows, cols)) > 0.95


@pytest.mark.parametrize(
    "name", quick(["gaussian", "rounded", "bernoulli", "categorical", "poisson"], "categorical")
)
@pytest.mark.slow
def test_the_search_on_top_of_blocks_serves_every_family(name, monkeypatch):
    monkeypatch.setattr(moves, "CROWDED", -1)
    rows, cols = np.arange(60) < [[24]], np.arange(50) < [[20]]
    rng, inside = np.random.default_rng(0), rows.T & cols
    high = rng.random(inside.shape) < np.where(inside, 0.95, 0.1)
    noisy = rng.normal(4 * inside)
    values = {"gaussian": noisy, "rounded": np.rint(noisy), "bernoulli": high}
    values["categorical"] = np.where(high, 4, rng.integers(1, 3, inside.shape))
    values["poisson"] = rng.poisson(1 + 6 * inside)
    fit = quiet_fit(cc.BOSC(2, FAMILIES[name]), values[name], chains=1, steps=1)
    assert consensus_score(fit.biclusters, (rows, cols)) > 0.9


def test_the_papers_schedule():
    kernel = GibbsEm(False, temperature=10, factor=0.67, interval=50, samples=50)
    np.testing.assert_allclose(kernel.schedule(), np.repeat(10 * 0.67 ** np.arange(6), 50))


@pytest.mark.slow
@pytest.mark.parametrize("n_blocks", [3, 4, 10, 15])
@pytest.mark.parametrize("given", [True, False])
def test_recovery(n_blocks, given):
    data = cc.datasets.planted_overlaps(n_blocks, seed=7)
    fit = quiet_fit(cc.BOSC(n_blocks if given else None), data)
    score = consensus_score(fit.biclusters, (data.truth["rows"], data.truth["cols"]))
    assert score >= (0.95 if given else 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "categorical"])
def test_other_families(family):
    rng, count = np.random.default_rng(0), TRUTH[0][:3].T @ TRUTH[1][:3].astype(int)
    x = {
        "bernoulli": rng.binomial(1, np.where(count, 0.9, 0.1)),
        "poisson": rng.poisson(np.where(count, 9, 2)),
        "categorical": rng.binomial(4, np.where(count, 0.9, 0.4)),
    }
    fit = quiet_fit(cc.BOSC(3, family), x[family], chains=2)
    assert consensus_score(fit.biclusters, (TRUTH[0][:3], TRUTH[1][:3])) > 0.93


@pytest.mark.slow
def test_moves_rescue_the_papers_start():
    fit = quiet_fit(cc.BOSC(4), DATA, start="kmeans")
    assert consensus_score(fit.biclusters, TRUTH) > 0.9


@pytest.mark.slow
def test_a_full_capacity_warns():
    with pytest.warns(cc.CapacityWarning, match="max_blocks=2"):
        quiet_fit(cc.BOSC(max_blocks=2), DATA, chains=1)


@pytest.mark.parametrize(
    "options", [{"steps": 1}, pytest.param({"method": "gibbs", "steps": 8}, marks=pytest.mark.slow)]
)
@pytest.mark.integration
def test_a_ceiling_that_was_not_set_grows(options, monkeypatch, tmp_path):
    monkeypatch.setattr("coclust_ppl._zoo.bosc.FIRST_LEVEL", 4)
    quiet_fit(cc.BOSC(), cc.datasets.planted_overlaps(5), chains=1, **options).save(tmp_path / "f")
    fit = cc.load(tmp_path / "f")
    assert len(fit.blocks) > 4
    with warnings.catch_warnings(action="ignore", category=cc.ConvergenceWarning):
        assert len(fit.resume(1, progress=False).blocks) > 4
    new = fit.data.to_frame().query("row == 0").assign(row="new")
    memberships = fit.extend(new).row_memberships
    np.testing.assert_allclose(memberships.loc["new"], memberships.loc[0], atol=0.5)


def test_intervals_allow_for_the_parameters_errors(fit):
    ends = fit.block_intervals().loc["mean"].sort_values("estimate")
    errors = 0.5 / np.sqrt((fit.blocks["n_rows"] * fit.blocks["n_cols"] * 0.8)[ends.index])
    np.testing.assert_allclose((ends["upper"] - ends["lower"]) / errors, 3.29, rtol=0.35)
    assert (abs(ends["estimate"] - np.sort(DATA.truth["block_means"])) < 3.5 * errors).all()


def test_columns_become_z_scores_only_where_their_units_differ():
    from sklearn.datasets import load_wine

    # Many blocks make the columns' means differ too, and z-scores would distort those blocks.
    for seed in range(4):
        data = cc.datasets.planted_overlaps(25, seed=seed)
        assert not cc.BOSC().numpyro_kwargs(data)["family"].standardize
    assert cc.BOSC().numpyro_kwargs(load_wine().data)["family"].standardize


@pytest.mark.slow
def test_gibbs_converges_with_blocks_aligned():
    fit = cc.BOSC(4).fit(DATA, "gibbs", progress=False)
    assert fit.diagnose().ok
    assert fit.count_posterior.loc[4, "blocks"] == 1
    means = fit.to_arviz().posterior["mean"]
    assert means.dims == ("chain", "draw", "block")
    np.testing.assert_allclose(means.mean("draw"), [fit.blocks["mean"]] * 4, atol=0.03)


@pytest.mark.slow
def test_gibbs_agrees_with_generic_mcmc():
    x = np.array([[1, 1, 0, 0], [1, np.nan, 0, 0], [1, 1, np.nan, 0], [0, 0, 0, 0]])
    comparison = cc.compare(cc.BOSC(2), x, ["gibbs", "mcmc"], steps=2000, progress=False)
    table = comparison.table
    assert table.loc["mcmc", "distance"] < 3 * np.hypot(*table["mc_error"]) < 0.03


@pytest.mark.parametrize("option", ["temperature", "factor", "start"])
def test_bad_options(option, compilations):
    value = {"temperature": 0.5, "factor": 1, "start": "spectral"}[option]
    with pytest.raises(cc.InputError, match=option):
        cc.BOSC(2).fit(DATA, **{option: value})
    assert compilations == []


def test_a_family_with_effects_is_refused():
    with pytest.raises(cc.InputError, match="degree-corrected"):
        cc.BOSC(family=cc.families.Poisson(degree_corrected=True))
