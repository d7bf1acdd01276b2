"""One call with nothing set, and the tree of its clusters."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import planted_counts, quiet_fit, survey
from scipy.cluster import hierarchy
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc

ROWS, COLS = np.arange(300) % 3, np.arange(12) % 3
CLEAR = np.random.default_rng(0).normal(
    4 * np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])[ROWS][:, COLS]
)


@pytest.fixture(scope="module")
def nested():
    """Two groups that are far apart, each of two that are near."""
    rng, fine = np.random.default_rng(0), np.arange(200) % 4
    means = 10 * np.array([[1, -1, 0, 0]] * 2 + [[-1, 1, 0, 0]] * 2) + [
        [0, 0, 1, -1],
        [0, 0, -1, 1],
    ] * 2 * np.array(0.5)
    return cc.cocluster(rng.normal(means[fine][:, np.arange(40) % 4])), fine


def test_it_finds_planted_blocks_and_says_why():
    fit = cc.cocluster(CLEAR)
    assert isinstance(fit.model, cc.DPCC)
    assert (
        adjusted_rand_score(ROWS, fit.row_labels) == adjusted_rand_score(COLS, fit.col_labels) == 1
    )
    assert "nats above ProfileCC's" in str(fit)
    assert fit.diagnose().ok
    assert fit.check().ok
    assert isinstance(cc.cocluster(load_wine().data).model, cc.ProfileCC)


@pytest.mark.parametrize(
    ("law", "shape"),
    [(law, shape) for law in ("normal", "poisson", "lognormal") for shape in ((100, 30), (400, 5))]
    + [("normal", (20, 200)), ("poisson", (20, 200))],
)
def test_noise_gives_one_cluster(law, shape):
    fit = cc.cocluster(getattr(np.random.default_rng(0), law)(size=shape))
    assert fit.row_labels.nunique() == 1


def test_it_shows_the_most_persistent_level(nested):
    fit, fine = nested
    assert adjusted_rand_score(fine // 2, fit.row_labels) == 1
    assert "2 row clusters shown; the data support 4" in str(fit)
    levels = fit.levels("row")
    assert levels.index.tolist() == [1, 2, 3, 4]
    assert levels["persistence"].idxmax() == 2
    assert levels["log_joint"].max() == pytest.approx(fit.trace.max(axis=None))
    assert levels["stability"][[2, 4]].min() > 0.9 > levels["stability"][3]
    assert fit.stability().min() == 1


def test_a_cut_is_a_whole_fit_with_the_same_predictions(nested, tmp_path):
    fit, fine = nested
    fit.cut(rows=4, cols=2).save(tmp_path / "fit")
    cut = cc.load(tmp_path / "fit")
    assert cut.row_labels.nunique() == 4
    assert cc.metrics.cluster_accuracy(fine, cut.row_labels) > 0.95
    assert cut.block_params["mean"].shape == (4, 2)
    assert len(cut.blocks) == 8 == len(cut.block_intervals().loc["mean"])
    pd.testing.assert_frame_equal(cut.predict_matrix(), fit.predict_matrix())
    assert cut.cut(rows=2).col_labels.equals(cut.col_labels)
    assert cut.markers()["cluster"].nunique() == 4
    assert cut.to_arviz().posterior["mean"].shape[2] == 4


def test_a_cut_finer_than_the_data_support_says_so(nested):
    cut = nested[0].cut(rows=7)
    assert cut.row_labels.nunique() == 7
    assert "finer than the data support" in str(cut)
    with pytest.raises(cc.InputError, match="cannot make 201"):
        cut.cut(rows=201)


def test_the_linkage_is_scipys(nested):
    fit, fine = nested
    linkage = fit.linkage("row")
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    coarse = hierarchy.fcluster(linkage, 2, "maxclust")[fit.cut(rows=4).row_labels]
    assert adjusted_rand_score(fine // 2, coarse) == 1


def test_new_rows_are_placed_at_the_level_shown(nested):
    fit = nested[0]
    new = pd.DataFrame(fit.impute().to_numpy()[:8] + 0.1)
    pd.testing.assert_series_equal(fit.assign(new), fit.row_labels[:8])
    longer = fit.extend(new.set_axis(range(500, 508)))
    pd.testing.assert_frame_equal(longer.block_params["mean"], fit.block_params["mean"])


@pytest.mark.parametrize("kind", ["counts", "table", "network"])
def test_the_order_of_rows_and_columns_makes_no_difference(kind):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(
        rng.poisson(
            rng.gamma(1, 1, (150, 3)) @ rng.gamma(1, 1, (3, 150 if kind == "network" else 130))
        )
    )
    x = survey(120)[0] if kind == "table" else x
    rows = rng.permutation(len(x))
    shuffled = x.iloc[rows, rows if kind == "network" else rng.permutation(x.shape[1])]
    one, other = (cc.cocluster(y, kind == "network") for y in (x, shuffled))
    assert adjusted_rand_score(one.row_labels, other.row_labels[x.index]) == 1
    assert adjusted_rand_score(one.col_labels, other.col_labels[x.columns]) == 1


@pytest.mark.parametrize("kind", ["counts", "table", "network"])
def test_a_new_shape_compiles_nothing(kind, compilations):
    for n in (60, 75):
        compilations.clear()
        data = {
            "counts": scipy.sparse.csr_array(planted_counts(0.8, True, (n, n // 2))[0]),
            "table": survey(n)[0],
            "network": nx.planted_partition_graph(3, n // 3, 0.6, 0.05, seed=0),
        }
        fit = cc.cocluster(data[kind])
        assert str(fit)
        assert len(fit.cut(rows=2).levels())
        assert fit.plot.matrix().has_data()
        plt.close("all")
    assert compilations == []


def test_the_picture_has_strips_trees_and_names():
    fit = cc.cocluster(pd.DataFrame(CLEAR, [f"r{i}" for i in range(300)]))
    frame = pd.DataFrame(
        {"kind": np.array(["a", "b", "c"])[ROWS], "x": CLEAR[:, 0]}, fit.row_labels.index
    )
    colours = pd.Series(np.array(["red", "blue", "green"])[COLS])
    ax = fit.plot.matrix(row_colors=frame[::-1], col_colors=colours, row_names=True)
    assert [x.get_text() for x in ax.get_yticklabels()] == list(fit.row_order)
    _, kinds, _, strip = (x.get_array() for x in ax.images)
    assert (np.diff(kinds[:, 0], axis=0).any(1)).sum() == 2
    assert tuple(strip[0, list(fit.col_order).index(0)]) == (1, 0, 0, 1)
    assert sum(len(x.get_segments()[0]) == 4 for x in ax.collections) == 2
    plt.close("all")


@pytest.mark.integration
def test_one_call_goes_on_to_the_posterior_which_has_a_tree_too():
    fit = cc.cocluster(CLEAR[:90]).sample(progress=False)
    assert fit.method == "gibbs"
    assert fit.diagnose().ok
    assert fit.count_posterior.loc[3].min() > 0.8
    assert fit.levels().index.max() == 3
    assert fit.cut(rows=2).row_labels.nunique() == 2


@pytest.mark.integration
def test_a_column_in_other_units_with_a_gap_does_not_spoil_the_start():
    x = CLEAR + 1000 * (np.arange(12) == 5)
    x[7, 5] = np.nan
    assert adjusted_rand_score(ROWS, quiet_fit(cc.BCC(3, 3), x).row_labels) == 1


@pytest.mark.integration
def test_at_most_six_means_it():
    fit = quiet_fit(cc.BCC(6, 3), CLEAR)
    assert sorted(fit.row_labels.unique()) == [0, 1, 2]
    assert fit.block_params["mean"].shape == (3, 3)
    assert "sizes 100, 100, 100\n" in str(fit)
