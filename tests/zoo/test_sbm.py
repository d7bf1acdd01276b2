"""Networks as people have them."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import dense, quiet_fit
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import coclust_ppl as cc

TEAM = np.arange(90) // 30
GRAPH = nx.relabel_nodes(nx.planted_partition_graph(3, 30, 0.5, 0.04, seed=0), "n{}".format)


def weighted(rates, degrees=0.0, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.lognormal(0, degrees, 90)
    return rng.poisson(np.array(rates)[TEAM][:, TEAM] * np.outer(factors, factors))


def test_every_form_of_a_network_gives_the_same_fit():
    table, edges = nx.to_pandas_adjacency(GRAPH), nx.to_pandas_edgelist(GRAPH)
    listed = cc.Matrix.from_entries(
        edges["source"], edges["target"], np.ones(len(edges)), absent="zero"
    )
    fits = [
        cc.cocluster(x)
        for x in (GRAPH, table, table.iloc[:, ::-1], nx.to_scipy_sparse_array(GRAPH))
    ]
    for fit in [*fits, quiet_fit(cc.SBM(directed=False), listed)]:
        assert fit.model == cc.SBM(directed=False, planted=True)
        assert fit.trace.max(axis=None) == pytest.approx(fits[0].trace.max(axis=None))
        assert fit.row_labels.equals(fit.col_labels)
    assert fits[0].row_labels.index.tolist() == list(GRAPH)
    assert adjusted_rand_score(TEAM, fits[0].row_labels) == 1


def test_direction_weights_and_degrees_are_chosen():
    cycle = [[0.2, 3, 0.2], [0.2, 0.2, 3], [3, 0.2, 1]]
    for degrees in (0, 0.8):
        fit = cc.cocluster(weighted(cycle, degrees), network=True)
        assert fit.model == cc.SBM(directed=True, planted=False)
        assert fit.family.degree_corrected == (degrees > 0)
        assert adjusted_rand_score(TEAM, fit.row_labels) > 0.95
    assert not isinstance(cc.cocluster(weighted(cycle)).model, cc.SBM)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_both_directions_of_a_link_are_held_out_together(absent):
    x = nx.to_numpy_array(GRAPH)
    x[1, 2] = x[2, 1] = np.nan
    matrix = cc.Matrix.from_sparse(scipy.sparse.csr_array(x), absent)
    held = [dense(test) for _, test in matrix.folds(3)]
    assert all(np.array_equal(y, y.T, equal_nan=True) for y in held)
    np.testing.assert_array_equal(np.sum(~np.isnan(held), 0), ~np.isnan(dense(matrix)))
    train, test = matrix.split(0.2)
    np.testing.assert_array_equal(np.fmax(dense(train), dense(test)), dense(matrix))
    assert train._is_symmetric
    assert test.n_observed == pytest.approx(0.2 * matrix.n_observed, rel=0.02)


@pytest.mark.integration
@pytest.mark.parametrize("method", ["greedy", "gibbs", "svi"])
def test_it_predicts_links_and_places_new_nodes(method, tmp_path):
    train, test = cc.Matrix.from_dense(nx.to_pandas_adjacency(GRAPH).iloc[1:, 1:]).split(0.2)
    quiet_fit(cc.SBM(3 if method == "svi" else None), train, method).save(tmp_path / "fit")
    fit, held = cc.load(tmp_path / "fit"), test.to_frame()
    assert adjusted_rand_score(TEAM[1:], fit.row_labels) == 1
    predicted = fit.predict(held["row"], held["col"])
    assert roc_auc_score(held["value"], predicted) > 0.75
    np.testing.assert_allclose(predicted, fit.predict(held["col"], held["row"]))
    assert np.diag(fit.block_params["mean"]) == pytest.approx(0.5, abs=0.1)
    with pytest.warns(UserWarning, match="already has"):
        longer = fit.extend(GRAPH)
    assert longer.row_labels["n0"] == longer.col_labels["n0"] == fit.row_labels["n1"]
    assert fit.cut(rows=2).col_labels.nunique() == 2


def test_predicted_links_of_hubs_are_probabilities():
    links = np.triu(weighted(0.02 + 0.3 * np.eye(3), 1.2), 1) > 0
    fit = quiet_fit(
        cc.SBM(family=cc.families.Poisson(degree_corrected=True)), 1 * (links | links.T)
    )
    assert fit.predict_matrix().max(axis=None) == 1


def test_a_simulated_network_is_symmetric():
    x = dense(cc.SBM(2, "poisson").simulate((9, 9)))
    np.testing.assert_array_equal(x, x.T)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (cc.SBM(), np.ones((4, 3)), "same nodes"),
        (cc.SBM(), pd.DataFrame(np.eye(3), list("abc"), list("xyz")), "same nodes"),
        (cc.SBM(directed=False), np.arange(9).reshape(3, 3), "differs from its reverse"),
        (cc.SBM(), nx.Graph(), "no nodes"),
    ],
)
def test_what_is_no_network_is_refused(model, data, message):
    with pytest.raises(cc.InputError, match=message):
        model.fit(data)
