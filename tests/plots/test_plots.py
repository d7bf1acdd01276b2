"""Each picture shows the fit's own numbers, and says what they are."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit

import coclust_ppl as cc
from coclust_ppl._plots import colours

ROWS, COLS = np.arange(24) % 2, np.arange(18) % 3
NOISE = np.random.default_rng(0).normal(size=(24, 18))
MEANS = np.array([[6, 0, 2], [0, -2, -6]])
GROUP = np.arange(60) % 2
MIXED = pd.DataFrame(
    {
        "mass": 4000 + 900 * GROUP + np.random.default_rng(1).normal(0, 100, 60),
        "length": 30 - 8 * GROUP + np.random.default_rng(2).normal(0, 1, 60),
        "colour": np.where(GROUP, "red", np.where(np.arange(60) % 10, "green", "blue")),
    }
)


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(cc.BCC(2, 3, "gaussian"), MEANS[np.ix_(ROWS, COLS)] + NOISE)


@pytest.fixture(scope="module")
def mixed():
    return quiet_fit(cc.BCC(2, 2), MIXED)


def numbers(axis):
    return [int(label.get_text().split()[0]) for label in axis.get_ticklabels()]


def test_the_matrix_numbers_its_clusters_and_the_blocks_follow_it(fit):
    right, top = fit.plot.matrix().child_axes
    rows, cols = numbers(right.yaxis), numbers(top.xaxis)
    assert rows == fit.row_labels[fit.row_order].unique().tolist()
    assert cols == fit.col_labels[fit.col_order].unique().tolist()
    assert top.get_xticks().tolist() == [3, 9, 15]
    ax = fit.plot.blocks()
    assert (numbers(ax.yaxis), numbers(ax.xaxis)) == (rows, cols)
    expected = fit.block_params["mean"].loc[rows, cols]
    np.testing.assert_array_equal(ax.images[0].get_array(), expected)
    assert [float(x.get_text()) for x in ax.texts] == pytest.approx(np.ravel(expected), abs=0.005)


def test_signed_values_diverge_from_zero(fit):
    for ax in (fit.plot.matrix(), fit.plot.blocks()):
        below, zero, above = ax.images[0].to_rgba(np.array([-4.0, 0, 4]))
        assert zero[:3].min() > 0.9
        assert below[2] > below[0]
        assert above[0] > above[2]
    assert fit.plot.blocks("sd").images[0].cmap.name == "viridis"


@pytest.mark.parametrize("n", [2, 7, 20, 60])
def test_each_category_has_its_own_colour(n):
    assert len({colours.of_categories(n)["cmap"](i) for i in range(n)}) == n


def test_the_key_says_whose_level_each_is():
    levels = {"eyes": ["blue", "brown", "green"], "hair": ["brown", "fair", "red"]}
    table = pd.DataFrame({name: own * 10 for name, own in levels.items()}).assign(age=range(30))
    key = (
        quiet_fit(cc.ProfileCC(), table.assign(age=table["age"] ** 0.5)).plot.matrix().get_legend()
    )
    shown = {text.get_text() for text in key.get_texts()}
    assert shown == {"eyes: blue", "brown", "eyes: green", "hair: fair", "hair: red"}


def test_a_categorys_cells_have_the_colour_of_its_key(mixed):
    ax = mixed.plot.matrix()
    key = ax.get_legend()
    shown = {
        text.get_text(): patch.get_facecolor()
        for text, patch in zip(key.get_texts(), key.get_patches(), strict=True)
    }
    assert {*shown} == {"red", "green", "blue"}
    cells = ax.images[-1].to_rgba(ax.images[-1].get_array())
    j = mixed.col_order.get_loc("colour")
    np.testing.assert_allclose(cells[:, j], [shown[x] for x in MIXED["colour"][mixed.row_order]])
    assert not np.delete(cells, j, 1)[..., 3].any()


def test_mixed_blocks_are_in_the_users_units(mixed):
    ax = mixed.plot.blocks()
    heads = [x.get_text().split()[0] for x in ax.get_xticklabels()]
    texts = np.reshape([x.get_text() for x in ax.texts], (2, -1))
    heavy = pd.Series(texts[numbers(ax.yaxis).index(mixed.row_labels[1])], heads)
    shown = [float(heavy[name].replace(",", "")) for name in ("mass", "length")]
    assert shown == pytest.approx(list(mixed.predict(1, ["mass", "length"])), rel=0.02)
    assert heavy["colour"].split()[0] == "red"


def test_stability_has_a_bar_for_each_name():
    fit = quiet_fit(cc.BCC(2, 3, "gaussian"), MEANS[np.ix_(ROWS, COLS)] / 30 + NOISE)
    ax = fit.plot.stability()
    names = [int(label.get_text()) for label in ax.get_xticklabels()]
    heights = np.concatenate([patch.get_data().values for patch in ax.patches])
    assert np.ptp(heights) > 0
    np.testing.assert_array_equal(heights, fit.stability()[names])
    assert numbers(ax.child_axes[0].xaxis) == fit.row_labels[names].unique().tolist()


def test_a_trace_names_its_quantity_and_its_lines(fit):
    ax = fit.plot.trace()
    assert "ELBO" in ax.get_ylabel()
    assert ax.get_legend().get_texts()[3].get_text() == "restart 3"
    np.testing.assert_array_equal(ax.lines[3].get_ydata(), fit.trace[3])


def test_only_overlapping_blocks_can_be_singled_out(fit):
    with pytest.raises(cc.InputError, match="overlapping"):
        fit.plot.matrix(block=0)
