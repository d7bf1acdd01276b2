"""ProfileCC, and what a study needs of a fit: its first table, and multiple imputation."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit, survey
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc

GROUP = np.arange(300) % 3


def study(missing=0.0):
    """Two scales, of which one has a reverse-keyed item; a skewed dose, a habit and noise."""
    rng, shift = np.random.default_rng(0), np.array([[0, 0], [5, 0], [0, 5]])[GROUP]
    first, second = (shift + rng.normal(size=(300, 2))).T
    table = pd.DataFrame(
        {f"a{i}": sign * first + rng.normal(0, 0.6, 300) for i, sign in enumerate([1, 1, -1])}
    )
    table["b0"], table["b1"] = (second + rng.normal(0, 0.6, 300) for _ in range(2))
    table["b2"] = pd.cut(second + rng.normal(0, 0.6, 300), 6, labels=list("uvwxyz"))
    table["dose"] = np.exp(shift[:, 0] / 2 + rng.normal(size=300))
    table["habit"] = np.where(rng.random(300) < 0.1 + 0.4 * GROUP, "yes", "no")
    table["noise"] = rng.normal(size=300)
    return table.mask(rng.random(table.shape) < missing)


@pytest.fixture(scope="module")
def fit():
    return cc.cocluster(study(0.1))


def test_it_finds_the_rows_and_the_scales(fit):
    assert isinstance(fit.model, cc.ProfileCC)
    assert adjusted_rand_score(GROUP, fit.row_labels) > 0.9
    found = fit.variables
    assert adjusted_rand_score([0, 0, 0, 1, 1, 1, 2, 3, 4], found["cluster"]) == 1
    assert found.index[found["sign"] < 0].tolist() == ["a2"]
    assert found.index[~found["relevant"]].tolist() == ["noise"]
    assert found.index[found["transform"] != "none"].tolist() == ["dose"]
    assert "irrelevant to the row clusters: 'noise'" in str(fit)


def test_its_results_are_in_the_users_units(fit, tmp_path):
    fit.save(tmp_path / "fit")
    fit, whole, gaps = cc.load(tmp_path / "fit"), study(), study(0.1).isna()
    filled = fit.impute()
    pd.testing.assert_series_equal(filled.dtypes, whole.dtypes)
    assert (filled["a0"] - whole["a0"])[gaps["a0"]].std() < 1
    ends = fit.predict_interval(whole.index, "dose")
    assert ends["lower"].min() >= 0
    assert whole["dose"].between(ends["lower"], ends["upper"]).mean() == pytest.approx(
        0.9, abs=0.05
    )
    assert fit.predict_proba(whole.index, "b2").sum(axis=1).to_numpy() == pytest.approx(1)
    assert set(fit.predict_interval(whole.index, "b2")["lower"]) <= set("uvwxyz")
    grid = pd.DataFrame({"row": 0, "col": "dose", "value": np.linspace(-2, 200, 20_000)})
    assert np.exp(fit.log_prob(grid)).sum() * 202 / 20_000 == pytest.approx(1, abs=0.01)
    assert fit.check().ok


@pytest.mark.parametrize("change", ["units", "sign", "rounding", "noise", "outliers"])
def test_the_clusters_stay(change):
    wine, rng = load_wine(as_frame=True).data, np.random.default_rng(0)
    changed = {
        "units": wine.assign(proline=wine["proline"] * 1.8 + 32),
        "sign": wine.assign(malic_acid=-wine["malic_acid"]),
        "rounding": wine.round({"color_intensity": 1}),
        "noise": wine.assign(noise=rng.normal(size=178)),
        "outliers": wine.mask(rng.random(wine.shape) < 0.002, -999),
    }
    if change == "outliers":
        with pytest.warns(cc.OutlierWarning):
            after = cc.cocluster(changed[change])
    else:
        after = cc.cocluster(changed[change])
    agreement = adjusted_rand_score(cc.cocluster(wine).row_labels, after.row_labels)
    assert agreement == 1 if change in ("units", "sign") else agreement > 0.95


def test_skew_alone_makes_no_clusters():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(500, 1)) + rng.normal(size=(500, 3))
    x = np.column_stack([np.exp(logs), rng.exponential(size=500), -rng.gamma(2, size=500)])
    assert quiet_fit(cc.ProfileCC(), x).row_labels.nunique() == 1


def test_the_profile_is_a_papers_first_table(fit):
    table, z = study(0.1), fit.row_labels
    outcome = pd.Series(np.where(GROUP == 2, "died", "lived"), name="outcome")
    shown, numbers = fit.profile(outcome[::-1]), fit.profile(outcome, numbers=True)
    assert shown.index.tolist() == ["size", "stability", *table.columns, "outcome"]
    assert shown.columns.tolist() == [0, 1, 2]
    np.testing.assert_allclose(numbers.loc["dose", "median"], table["dose"].groupby(z).median())
    np.testing.assert_allclose(
        numbers.loc["outcome", "% died"], 100 * (outcome == "died").groupby(z).mean()
    )
    assert shown.loc["dose", 0].startswith(f"{table['dose'][z == 0].median():.4g} [")
    gaps = table["dose"].isna().groupby(z).sum()
    np.testing.assert_array_equal(numbers.loc["dose", "missing"], gaps)
    assert shown.loc["dose", 0].endswith(f"]; {gaps[0]} missing")
    with pytest.raises(cc.InputError, match="indexed by the fit's names"):
        fit.profile(outcome.rename("p{}".format))


def test_new_rows_need_no_new_names(fit):
    labels = fit.assign(study().iloc[:30].set_axis([0] * 30))
    assert labels.index.tolist() == [0] * 30
    assert (labels.to_numpy() == fit.row_labels[:30]).mean() > 0.9
    with pytest.raises(cc.InputError, match="new column 'other'"):
        fit.extend(pd.DataFrame({"other": np.arange(300) / 7}))


def test_draws_keep_a_slope_and_a_rare_symptom():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    table = pd.DataFrame(
        {"x": x, "y": 0.5 * x + rng.normal(size=1000), "symptom": 1.0 * (rng.random(1000) < 0.3)}
    )
    hidden = table.mask(np.outer(x + rng.normal(size=1000) > 0.5, [0, 1, 1]) > 0)
    completed = quiet_fit(cc.ProfileCC(), hidden).impute(draws=20)
    assert len(completed) == 20
    assert all(one.where(hidden.notna()).equals(hidden) for one in completed)
    slopes = [np.polyfit(x, one["y"], 1)[0] for one in completed]
    assert np.mean(slopes) == pytest.approx(0.5, abs=0.1)
    assert 0.02 < np.std(slopes) < 0.08
    assert pd.concat(completed)["y"].std() == pytest.approx(table["y"].std(), rel=0.06)
    assert pd.concat(completed)["symptom"].mean() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("mass", [0.0, 0.05])
def test_a_point_mass_is_predicted_and_imputed(mass, tmp_path):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 800))
    debt = np.where(x + noise > 1, rng.lognormal(3, 1, 800), mass)
    table = pd.DataFrame({"x": x, "debt": np.where(np.arange(800) < 200, np.nan, debt)})
    cc.cocluster(table).save(tmp_path / "fit")
    fit = cc.load(tmp_path / "fit")
    assert fit.variables.loc["debt", "transform"] == "normal scores"
    drawn = np.array([one["debt"][:200] for one in fit.impute(draws=20)])
    assert np.mean(drawn == mass) == pytest.approx(np.mean(debt == mass), abs=0.06)
    predicted = fit.predict(range(200), "debt")
    assert [drawn.mean(), predicted.mean()] == pytest.approx([debt.mean()] * 2, rel=0.25)
    assert np.corrcoef(predicted, x[:200])[0, 1] > 0.7
    grid = np.linspace(mass + 1e-3, np.nanmax(table["debt"]), 20_000)
    density = np.exp(fit.log_prob(pd.DataFrame({"row": 0, "col": "debt", "value": grid})))
    assert 0 < np.trapezoid(density, grid) < 1


def test_draws_keep_a_correlation_too_weak_to_beat_a_grid():
    rng = np.random.default_rng(0)
    x, noise = np.linalg.qr(rng.normal(size=(200, 2)))[0].T * 200**0.5
    table = pd.DataFrame({"x": np.tile(x, 2), "y": np.tile(0.2 * x + 0.98 * noise, 2)})
    table.loc[200:, "y"] = np.nan
    fit = cc.cocluster(table)
    assert isinstance(fit.model, cc.DPCC)
    slopes = [np.polyfit(x, one["y"][200:], 1)[0] for one in fit.impute(draws=50)]
    assert np.mean(slopes) == pytest.approx(0.2, abs=0.06)


@pytest.mark.integration
@pytest.mark.parametrize("model", [cc.BCC(2, 2), cc.LBM(2, 2), cc.ProfileCC(2)], ids=repr)
def test_any_model_draws_tables(model):
    table = survey()[0].assign(city=[f"c{i % 7}" for i in range(90)])
    hidden = table.mask(np.random.default_rng(0).random(table.shape) < 0.2)
    fit = quiet_fit(model, hidden)
    first, second = fit.impute(draws=2)
    assert first.notna().all(axis=None)
    assert not first.equals(second)
    assert set(first["colour"]) == set(table["colour"])
    assert fit.predict_proba(table.index, "colour").sum(axis=1).to_numpy() == pytest.approx(1)


@pytest.mark.integration
def test_its_sampler_goes_on_from_the_search():
    fit = quiet_fit(cc.ProfileCC(3), study(0.1), "gibbs", steps=64)
    assert adjusted_rand_score(GROUP, fit.row_labels) > 0.9
    assert fit.variables["cluster"].nunique() == 5
    assert fit.to_arviz(log_likelihood=True).posterior["mean"].shape[2:] == (3, 9)
