"""What a fit with nothing set gives: its uncertainty, its predictions and its verdicts."""

from dataclasses import replace

import numpy as np
import numpyro
import pandas as pd
import pytest
import scipy.sparse
from helpers import planted_counts, quiet_fit
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc
from coclust_ppl.families import Poisson

ROWS, COLS = np.arange(300) % 3, np.arange(12) % 3
MEANS = 3 * np.eye(3)[np.ix_(ROWS, COLS)]
CLEAR = np.random.default_rng(0).normal(MEANS)
WEAK = np.array([[0, 1.5], [0.6, 0.9]])[np.ix_(np.arange(40) % 2, np.arange(20) % 2)]


def hidden(x, share=0.1):
    return np.where(np.random.default_rng(1).random(x.shape) < share, np.nan, x)


@pytest.mark.sampler
def test_default_intervals_cover():
    means, covered = WEAK, []
    for seed in range(12):
        fit = quiet_fit(cc.BCC(2, 2), np.random.default_rng(seed).normal(means))
        rows, cols = ([x[k::2].mode()[0] for k in (0, 1)] for x in (fit.row_labels, fit.col_labels))
        draws = fit.to_arviz().posterior["mean"].to_numpy()[0][:, rows][:, :, cols]
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        covered.append((lower <= means[:2, :2]) & (means[:2, :2] <= upper))
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 48))


def coverage(fit, means):
    cells = np.indices(means.shape).reshape(2, -1)[:, :: 1 + 6 * (means.size > 5000)]
    ends, means = fit.mean_interval(*cells), means[*cells]
    assert ends["mean"].between(ends["lower"], ends["upper"]).mean() > 0.99
    return np.mean((ends["lower"] <= means) & (means <= ends["upper"]))


@pytest.mark.sampler
def test_intervals_allow_for_clusters_that_the_search_missed():
    fit = cc.cocluster(np.random.default_rng(108).normal(WEAK))
    assert fit.row_labels.nunique() == 1
    # With one row cluster held, none would cover.
    assert coverage(fit, WEAK) > 0.3


@pytest.mark.sampler
@pytest.mark.parametrize("model", [cc.RBC(2, 2), cc.ProfileCC()], ids=repr)
def test_intervals_allow_for_blocks_that_biases_or_correlations_can_mimic(model):
    # With the biases held, or the clusters' means shrunk to nothing, under 80% would cover.
    tables = (np.random.default_rng(seed).normal(WEAK) for seed in range(8))
    assert np.mean([coverage(quiet_fit(model, x), WEAK) for x in tables]) > 0.85


def faint(rng, kind):
    """The means and the values of 6 x 5 blocks, of which the search finds about a dozen."""
    means = rng.normal(0, 0.35, (6, 5))[np.ix_(np.arange(200) % 6, np.arange(80) % 5)]
    if kind == "real":
        return means, rng.normal(means)
    if kind == "units":
        centres, scales = rng.normal(0, 20, 80), rng.lognormal(size=80)
        return centres + scales * 4 * means, centres + scales * rng.normal(4 * means)
    factors = np.outer(rng.lognormal(0, 0.7, 200), rng.lognormal(0, 0.7, 80))
    means = 4 * np.exp(means / 2) if kind == "counts" else factors * np.exp(2 * means)
    return means, rng.poisson(means)


@pytest.mark.sampler
@pytest.mark.parametrize("kind", ["real", "counts", "units", "factors"])
def test_intervals_allow_for_faint_blocks_and_for_what_was_held(kind):
    # About half would cover with the clusters, the units or the factors held.
    tables = (faint(np.random.default_rng(seed), kind) for seed in range(3))
    assert 0.75 < np.mean([coverage(cc.cocluster(x), means) for means, x in tables]) < 0.97


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "bernoulli", "categorical"])
def test_the_prior_on_the_blocks_is_about_as_wide_as_they_are(kind):
    rng = np.random.default_rng(0)
    signs = (-1.0) ** np.add.outer(np.arange(240) % 2, np.arange(60) % 2)
    draw = {
        "gaussian": lambda gap: rng.normal(gap * signs),
        "poisson": lambda gap: rng.poisson(4 * np.exp(gap * signs / 2)),
        "bernoulli": lambda gap: rng.binomial(1, expit(2 * gap * signs)),
        "categorical": lambda gap: rng.binomial(3, expit(gap * signs)),
    }[kind]

    def width(gap):
        family = cc.DPCC().fit(draw(gap), "greedy", chains=1, progress=False).family
        assert type(family).__name__.lower() == kind
        with numpyro.handlers.seed(rng_seed=0):
            blocks = family.parameters(np.zeros((4000, family.n_statistics)))
        means = family.readable(blocks)["mean"]
        return means.std() / draw(gap).std()

    assert width(0.3) < 0.8 * width(2)


def held_out(model, x):
    folds = cc.Matrix.from_dense(x).folds(8)
    return sum(quiet_fit(model, train, chains=1).log_prob(test).sum() for train, test in folds)


@pytest.mark.parametrize("name", ["biases", "raw biases", "factors"])
def test_leaving_one_out_agrees_with_cross_validation(name):
    model = {
        "biases": cc.RBC(1, 1),
        "raw biases": cc.RBC(1, 1, biases="raw"),
        "factors": cc.BCC(1, 1, Poisson(degree_corrected=True)),
    }[name]
    gaps = []
    for rng in map(np.random.default_rng, range(3)):
        x = rng.poisson(4, (30, 8)) if name == "factors" else rng.normal(size=(30, 8))
        logs = quiet_fit(model, x).to_arviz(log_likelihood=True).log_likelihood["value"].to_numpy()
        gaps.append(-np.log(np.exp(-logs).mean((0, 1))).sum() - held_out(model, x))
    # Folds train on an eighth less, which costs a few nats.
    assert -5 < np.mean(gaps) < 10


def test_weakly_separated_clusters_are_found():
    means = np.outer(np.arange(40) % 2, np.ones(10))
    tables = (np.random.default_rng(seed).normal(means) for seed in range(25))
    assert sum(quiet_fit(cc.DPCC(), x, "greedy").row_labels.nunique() > 1 for x in tables) >= 23


@pytest.mark.parametrize("share", [0, 0.02])
@pytest.mark.parametrize("model", [cc.BCC(3, 3), cc.ProfileCC()], ids=repr)
def test_gross_outliers_are_named_and_move_nothing(model, share):
    x = hidden(CLEAR)
    wild = (np.random.default_rng(2).random(x.shape) < share) & ~np.isnan(x)
    wild[5, 7] = True
    method = "greedy" if isinstance(model, cc.ProfileCC) else None
    with pytest.warns(cc.OutlierWarning, match=r"missing=\[-999\]"):
        fit = model.fit(np.where(wild, -999, x), method, progress=False)
    assert len(fit.outliers) == wild.sum()
    assert adjusted_rand_score(ROWS, fit.row_labels) > 0.98
    gaps = np.isnan(x) & ~wild
    assert np.sqrt(np.mean((fit.impute().to_numpy() - CLEAR)[gaps] ** 2)) < 1.1


def test_a_column_far_from_the_rest_may_have_a_gap():
    x = CLEAR + 1000 * np.eye(12)[0]
    x[0, 0] = np.nan
    assert adjusted_rand_score(ROWS, quiet_fit(cc.BCC(3, 3), x).row_labels) == 1


@pytest.mark.sampler
def test_companions_in_a_cluster_that_comes_and_goes_stay_together():
    samples = quiet_fit(cc.DPCC(), CLEAR[:12], chains=1, steps=100)._samples
    assert samples.settled() is samples
    z = np.tile(ROWS[:12], (len(samples.draws), 1))
    shares = np.linspace(0, 1, len(z))[:, None]
    z[:, :2] = np.select([shares < 0.45, shares < 0.63, shares < 0.8], [3, 0, 1], [0, 1])
    draws = replace(samples.draws, values=samples.draws.values | {"row_labels": z})
    assert draws.coassignment(0)[0, 1] == pytest.approx(0.8, abs=0.02)
    found = [draws, replace(samples, draws=draws).settled().draws]
    labels = [x.structure.labels(x.clustering, 0) for x in found]
    assert [z[0] == z[1] for z in labels] == [False, True]


def test_spare_clusters_are_not_shown():
    fit = quiet_fit(cc.BCC(6, 3), CLEAR)
    assert sorted(set(fit.row_labels)) == list(fit.row_memberships) == [0, 1, 2]
    assert fit.blocks[["n_rows", "n_cols"]].min(axis=None) > 0


def test_clusters_keep_the_numbers_that_were_given():
    fit = quiet_fit(cc.BCC(6, 3), CLEAR, known_rows={i: 5 - 2 * ROWS[i] for i in range(300)})
    assert fit.row_labels[:3].tolist() == [5, 3, 1]
    assert fit.plot.matrix().has_data()


@pytest.mark.parametrize("fitting", [cc.cocluster, lambda x: quiet_fit(cc.BCC(2, 2), x)])
def test_imputations_keep_to_each_columns_support(fitting):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "dose": rng.lognormal(0, 1, 80),
            "stage": rng.choice([1, 2, 4], 80),
            "one": 1.0,
            "score": rng.normal(size=80),
            "grade": pd.Categorical.from_codes(
                rng.integers(3, size=80), ["low", "mid", "high"], True
            ),
        }
    ).mask(rng.random((80, 5)) < 0.15)
    fit = fitting(table.assign(empty=np.nan))
    with pytest.warns(UserWarning, match="'empty' has no values"):
        tables = [fit.impute(), *fit.impute(draws=5)]
    for filled in tables:
        assert filled["dose"].min() > 0
        assert (set(filled["stage"]), set(filled["one"])) == ({1, 2, 4}, {1})
        assert filled["empty"].isna().all()
    assert fit.predict_interval(range(80), "dose")["lower"].min() >= 0
    assert set(fit.predict_interval(range(80), "grade")["upper"]) <= {"low", "mid", "high"}


def test_ratings_are_predicted_on_their_scale():
    rng = np.random.default_rng(0)
    x = np.clip(np.rint(rng.normal(3, 1.5, (60, 1)) + rng.normal(0, 1.5, 40)), 1, 5)
    predicted = quiet_fit(cc.RBC(2, 2), hidden(x)).predict_matrix().to_numpy()
    assert (predicted.min(), predicted.max()) == (1, 5)


@pytest.mark.parametrize("fault", ["skew", "cauchy"])
def test_the_check_names_the_worst_column(fault):
    rng, table = np.random.default_rng(0), pd.DataFrame(CLEAR).add_prefix("x")
    table["x4"] = rng.lognormal(0, 1, 300) if fault == "skew" else rng.standard_cauchy(300)
    check = quiet_fit(cc.BCC(3, 4, cc.families.Gaussian(standardize=True)), table).check()
    assert not check.ok
    assert "the worst is 'x4'" in " ".join(check.advice)


@pytest.mark.parametrize("fitting", [cc.cocluster, lambda x: quiet_fit(cc.BCC(3, 3), x)])
def test_the_check_sees_clusters_that_long_tails_hid(fitting):
    x = MEANS + np.random.default_rng(0).standard_cauchy(MEANS.shape)
    check = fitting(x).check()
    assert not check.table.loc["correlation", "ok"]
    assert "ranks" in check.advice[-1]
    ranked = quiet_fit(cc.BCC(3, 3), pd.DataFrame(x).rank() / 300)
    assert adjusted_rand_score(ROWS, ranked.row_labels) > 0.8


def test_the_check_passes_the_truth():
    assert quiet_fit(cc.BCC(3, 3), CLEAR).check().ok


@pytest.mark.parametrize("seed", range(3))
def test_absent_zeros_give_the_dispersion_that_listed_ones_do(seed):
    rng = np.random.default_rng(seed)
    depths = np.outer(rng.lognormal(0, 0.5, 400), rng.lognormal(-1.5, 1.5, 400))
    x = rng.poisson(depths * rng.gamma(2.5, 0.4, depths.shape))
    model = cc.LBM(1, 1, cc.families.NegativeBinomial(degree_corrected=True))
    for data in (x, cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero")):
        found = quiet_fit(model, data, "greedy", chains=1).hyperparams["dispersion"]
        assert found == pytest.approx(0.4, rel=0.25)


def test_a_named_poisson_is_judged():
    model = cc.BCC(4, 5, "poisson")
    assert quiet_fit(model, planted_counts(0, False)[0]).check().ok
    with pytest.warns(cc.LikelihoodWarning, match="NegativeBinomial"):
        assert not quiet_fit(model, planted_counts(0, True)[0]).check().ok


def test_chains_that_agree_on_nothing_sure_are_not_ok():
    fit = quiet_fit(cc.DPCC("gaussian", 10), np.random.default_rng(0).normal(size=(10, 8)))
    diagnosis = fit.diagnose()
    assert (fit.converged, diagnosis.clusters_ok) == (True, False)
    assert "too vague" in " ".join(diagnosis.advice)


def test_the_edge_of_a_grid_of_sizes_is_named():
    with pytest.warns(cc.CapacityWarning, match="n_row_clusters, 2, is the most"):
        found = cc.select_clusters(cc.LBM(1, 1), CLEAR, [1, 2], [3], plot=False, method="greedy")
    assert "at the edge" in repr(found)


@pytest.mark.parametrize("method", [None, "cavi"])
def test_intervals_of_means_allow_for_the_biases_errors(method):
    rng = np.random.default_rng(0)
    means = 10 * (rng.normal(size=(150, 1)) + rng.normal(size=20))
    fit = quiet_fit(cc.RBC(1, 1), rng.normal(means, 10), method, chains=1)
    assert coverage(fit, means) == pytest.approx(0.9, abs=0.05)


def test_shrunken_biases_stay_shrunken():
    rng = np.random.default_rng(0)
    means = rng.normal(0, 0.4, (600, 1)) + rng.normal(0, 0.4, 100)
    fit = quiet_fit(cc.RBC(1, 1), hidden(rng.normal(means), 0.95), chains=1)
    seen = fit.data.to_frame()
    predicted = fit.predict(seen["row"], seen["col"])
    assert np.polyfit(predicted, means[seen["row"], seen["col"]], 1)[0] == pytest.approx(
        1, abs=0.15
    )


def test_many_separate_clusters_are_all_found():
    rng, rows = np.random.default_rng(0), np.arange(480) % 48
    x = rng.normal(5 * rng.normal(size=(48, 8))[np.ix_(rows, np.arange(48) % 8)])
    assert adjusted_rand_score(rows, quiet_fit(cc.DPCC(), x, steps=16, chains=1).row_labels) == 1


def test_advice_on_sizes_comes_from_the_data():
    rng = np.random.default_rng(0)
    x = rng.normal(3 * rng.normal(size=(3, 6))[np.ix_(ROWS, np.arange(36) % 6)])
    assert "try LBM(3, 6)" in " ".join(
        quiet_fit(cc.LBM(3, 2), x, "greedy", chains=1).diagnose().advice
    )


@pytest.mark.integration
def test_a_mondrian_outgrows_a_ceiling_that_was_not_set(monkeypatch):
    monkeypatch.setattr("coclust_ppl._zoo.mpcc.truncation_for", lambda data: 4)
    x = np.random.default_rng(0).normal(8 * np.eye(2)[np.ix_(np.arange(20) % 2, np.arange(10) % 2)])
    fit = quiet_fit(cc.MPCC("gaussian"), x, steps=16, warmup=32, chains=1)
    assert fit._history.options["truncation"] > 4
    assert len(fit.blocks) >= 4


@pytest.mark.integration
def test_a_new_column_is_predicted_like_the_usual_entry():
    rng, popularity = np.random.default_rng(0), np.geomspace(0.02, 0.7, 60)
    x = rng.normal(np.log(popularity), 0.5, (100, 60))
    x[rng.random(x.shape) > popularity] = np.nan
    fit = cc.AdditiveCC().fit(x, progress=False)
    assert fit.diagnose().ok
    with pytest.warns(cc.UnknownNameWarning):
        assert fit.predict(range(100), 60).mean() == pytest.approx(np.nanmean(x), abs=0.2)
