"""Every model through the same public interface, and on the same awkward data.

The matrices share one shape and family, so that each model compiles once.
"""

import gc
import shutil
import tracemalloc
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quick, quiet_fit
from sklearn.metrics import adjusted_rand_score

import coclust_ppl as cc

SHAPE = 24, 18
ROWS, COLS = np.arange(24) % 2, np.arange(18) % 3
X = np.random.default_rng(0).normal(np.array([[6, 0, 0], [0, 0, -6]])[np.ix_(ROWS, COLS)])
X[3, 4] = np.nan
TABLE = pd.DataFrame(X, [f"é{i:02}" for i in range(24)], [f"<b>${j:02}_^$" for j in range(18)])

SHORT = {"chains": 2, "steps": 12}
SAMPLED = SHORT | {"warmup": 24}
BASES = {"bases": [(ROWS, COLS), (1 - ROWS, COLS), (ROWS, COLS + 5)]}
ZOO = {
    "BCC": (cc.BCC(2, 3, "gaussian"), SHORT),
    "RBC": (cc.RBC(2, 3), SHORT),
    "BOSC": (cc.BOSC(3, "gaussian"), {"chains": 1, "steps": 2}),
    "DPCC": (cc.DPCC("gaussian", max_clusters=8), SAMPLED),
    "MPCC": (cc.MPCC("gaussian", max_blocks=16), SAMPLED),
    "DPCCE": (cc.DPCCE("gaussian", max_clusters=8), SAMPLED | BASES),
    "MPCCE": (cc.MPCCE("gaussian", max_blocks=16), SAMPLED | BASES),
    "LBM": (cc.LBM(2, 3, "gaussian"), {"method": "greedy", "chains": 2, "steps": 4}),
    "ProfileCC": (cc.ProfileCC(2), {"chains": 2, "steps": 4}),
    "AdditiveCC": (cc.AdditiveCC(1, 3, "gaussian", n_features=0), SAMPLED),
}
OTHER_METHODS = {
    "BCC tied": (ZOO["BCC"][0], SHORT | {"method": "cavi-tied", "known_rows": {"é00": 1}}),
    "BCC gibbs": (ZOO["BCC"][0], SAMPLED | {"method": "gibbs"}),
    "BCC svi": (ZOO["BCC"][0], SHORT | {"method": "svi"}),
    "BCC mcmc": (ZOO["BCC"][0], SHORT | {"method": "mcmc", "warmup": 5}),
    "BOSC gibbs": (ZOO["BOSC"][0], SAMPLED | {"method": "gibbs"}),
    "ProfileCC gibbs": (ZOO["ProfileCC"][0], SAMPLED | {"method": "gibbs"}),
    "DPCC mcmc": (ZOO["DPCC"][0], SHORT | {"method": "mcmc", "warmup": 5}),
}
pytestmark = [
    pytest.mark.integration,
    pytest.mark.filterwarnings(
        "ignore::coclust_ppl.CapacityWarning",
        "ignore::coclust_ppl.CollapseWarning",
        "ignore::coclust_ppl.ConvergenceWarning",
    ),
]
every_model = pytest.mark.parametrize("name", ZOO)


def fitted(name, data=TABLE, **changes):
    model, options = (ZOO | OTHER_METHODS)[name]
    return quiet_fit(model, data, **options | changes)


def assert_sound(fit):
    # Where columns differ in type, each type lacks the others' parameters.
    mixed = fit.variables["type"].nunique() > 1
    params = [fit.block_params["mean"]] if mixed else fit.block_params.values()
    for table in (fit.predict_matrix(), fit.row_memberships, fit.trace, *params):
        assert np.isfinite(table.to_numpy(float)).all()
    assert np.isfinite(fit.log_prob(fit.data)).all()


@every_model
def test_the_interface(name, tmp_path):
    fitted(name).save(tmp_path / "fit")
    fit = cc.load(tmp_path / "fit")
    assert_sound(fit)
    assert fit.row_labels.index.equals(TABLE.index)
    assert fit.col_memberships.index.equals(TABLE.columns)
    assert [x.shape for x in fit.biclusters] == [(len(fit.blocks), n) for n in SHAPE]
    assert fit.score(TABLE)["rmse"] < 1.3
    together = fit.coassignment("row").to_numpy()
    assert together[np.equal.outer(ROWS, ROWS)].mean() > 0.75
    # To ProfileCC, so few rows look as much like one factor as like two clusters.
    assert together[::2, 1::2].mean() < 0.25 or name == "ProfileCC"
    assert fit.diagnose().advice
    for axis, labels in (("row", fit.row_labels), ("col", fit.col_labels)):
        assert fit.stability(axis).between(0, 1).all()
        assert fit.stability(axis).index.equals(labels.index)
        if isinstance(fit.model, cc.BOSC):
            with pytest.raises(cc.InputError, match="overlap"):
                fit.consensus(axis)
        else:
            assert fit.consensus(axis).index.equals(labels.index)
    assert fit.to_arviz().posterior["row"].to_numpy().tolist() == list(TABLE.index)
    assert "&lt;b&gt;$00" in fit.data._repr_html_()
    assert name in fit._repr_html_()
    assert "<table" in fit.diagnose()._repr_html_()

    extended = fit.extend(TABLE[:2].set_axis(["new", "newer"]))
    np.testing.assert_allclose(
        extended.predict(["new", "newer"], TABLE.columns[0]), [6, 0], atol=1.5
    )


@pytest.mark.parametrize("name", quick(ZOO | OTHER_METHODS, *ZOO))
def test_resuming_a_saved_fit_is_an_unbroken_run(name, tmp_path):
    whole = fitted(name)
    fitted(name, steps=1).save(tmp_path / "fit")
    resumed = cc.load(tmp_path / "fit").resume(len(whole.trace) - 1, progress=False)
    pd.testing.assert_frame_equal(resumed.trace, whole.trace, check_exact=True)
    pd.testing.assert_frame_equal(resumed.row_memberships, whole.row_memberships, check_exact=True)
    np.testing.assert_array_equal(resumed.log_prob(TABLE), whole.log_prob(TABLE))


@pytest.mark.parametrize("name", quick(ZOO, "BCC"))
def test_the_plots(name):
    fit = fitted(name)
    for plot in (name for name in dir(fit.plot) if not name.startswith("_")):
        if plot == "levels" and name in ("BOSC", "MPCC", "MPCCE", "AdditiveCC"):
            with pytest.raises(cc.InputError, match="has no tree"):
                fit.plot.levels()
            continue
        ax = getattr(fit.plot, plot)(ax=plt.subplots()[1])
        ax.figure.canvas.draw()
        assert ax.has_data()
        plt.close("all")


@pytest.mark.slow
@every_model
def test_simulating_and_the_graph(name):
    model = ZOO[name][0]
    assert model.simulate((5, 4), seed=1).shape == (5, 4)
    graph = model.render()
    assert ("base0_row" if "bases" in ZOO[name][1] else "value") in graph.source
    if shutil.which("dot"):
        assert b"<svg" in graph.pipe("svg")


def with_cells(where, value):
    x = X.copy()
    x[where] = value
    return x


AWKWARD = {
    "a row of zeros": with_cells(np.s_[0], 0),
    "a column of zeros": with_cells(np.s_[:, 0], 0),
    "a missing row and column": with_cells(
        np.add.outer(np.arange(24) == 5, np.arange(18) == 2), np.nan
    ),
    "a block of exact zeros": with_cells(np.ix_(ROWS == 0, COLS == 1), 0),
    "constant": np.full(SHAPE, 7.5),
    "all zero": np.zeros(SHAPE),
    "one observed row": with_cells(np.s_[1:], np.nan),
}


@pytest.mark.parametrize("name", quick(ZOO, "BCC", "RBC", "AdditiveCC"))
def test_awkward_cells(name):
    for case, x in AWKWARD.items():
        fit = fitted(name, x)
        assert_sound(fit)
        assert fit.data.n_observed == np.isfinite(x).sum(), case
        assert fit.score(x)["rmse"] <= max(1.1 * np.nanstd(x), 0.5), case


@every_model
def test_units_change_nothing(name):
    plain = fitted(name, X)
    for scale, shift in ((1e12, 0), (1e-12, 0), (1, 1e9)):
        fit = fitted(name, scale * X + shift)
        assert adjusted_rand_score(fit.row_labels, plain.row_labels) == 1
        assert adjusted_rand_score(fit.col_labels, plain.col_labels) == 1
        np.testing.assert_allclose(
            (fit.predict_matrix() - shift) / scale, plain.predict_matrix(), atol=0.3
        )


@every_model
def test_later_fits_compile_nothing(name, compilations):
    fitted(name)
    compilations.clear()
    fitted(name, TABLE[::-1] + 1, seed=5)
    assert compilations == []


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(
    "x", [X[:1], np.array([[0.0, 1, 5], [0, 0, 3], [2, 0, 4]])], ids=["one row", "zeros as ratings"]
)
def test_tiny_matrices_with_one_cluster(name, x):
    model, options = ZOO[name]
    sizes = [x for x in ("n_row_clusters", "n_col_clusters") if hasattr(model, x)]
    model = replace(model, **dict.fromkeys(sizes, 1))
    model = model if name == "RBC" else replace(model, family="auto")
    if "bases" in options:
        options = options | {"bases": [[np.zeros(n) for n in x.shape]] * 2}
    fit = quiet_fit(model, x, **options)
    assert_sound(fit)
    assert fit.data.n_observed == x.size


@pytest.mark.parametrize("name", ["DPCC", "MPCC", "BCC gibbs"])
def test_a_sampler_in_numba_frees_what_its_steps_allocate(name):
    fitted(name, steps=32)
    tracemalloc.start()
    try:
        fitted(name, steps=32)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 500_000
