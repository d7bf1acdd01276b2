"""The scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import quick, small_matrix
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, consensus_score, homogeneity_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import coclust_ppl as cc
from coclust_ppl.adapters import BayesianBiclustering

pytestmark = pytest.mark.filterwarnings(
    "ignore::coclust_ppl.ConvergenceWarning", "ignore::coclust_ppl.CollapseWarning"
)

X, NEW = (small_matrix("gaussian", seed=seed) for seed in (0, 1))


@pytest.fixture(scope="module")
def fitted():
    return BayesianBiclustering(cc.BCC(2, 3), "cavi-tied", 0).fit(X)


def test_it_is_the_models_own_fit(fitted):
    own = cc.BCC(2, 3).fit(X, "cavi-tied", seed=0, progress=False)
    np.testing.assert_array_equal(fitted.row_labels_, own.row_labels)
    np.testing.assert_array_equal(fitted.column_labels_, own.col_labels)
    np.testing.assert_array_equal(clone(fitted).fit_predict(X), own.row_labels)
    assert consensus_score(fitted.biclusters_, own.biclusters) == 1
    np.testing.assert_array_equal(fitted.get_submatrix(0, X), X[np.ix_(*fitted.get_indices(0))])


def test_new_rows_are_placed_whatever_their_names(fitted):
    np.testing.assert_array_equal(fitted.predict(NEW), fitted.labels_)
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copy.transform(NEW), fitted.transform(NEW))
    named = clone(fitted).fit(pd.DataFrame(X, list("abcdefghijkl"), list("rstuvwxyz")))
    assert list(named.fit_.row_labels.index) == list("abcdefghijkl")
    repeats = pd.DataFrame(NEW, ["a"] * 12, list("rstuvwxyz"))
    np.testing.assert_allclose(named.transform(repeats), fitted.transform(NEW))
    with pytest.raises(ValueError, match="same order"):
        named.predict(repeats.iloc[:, ::-1])


def test_the_score_is_of_cells_that_did_not_place_the_rows(fitted):
    shown, hidden = cc.Matrix.from_dense(pd.DataFrame(NEW, range(12, 24))).split(0.25)
    assert fitted.score(NEW) == pytest.approx(fitted.fit_.extend(shown).log_prob(hidden).mean())
    assert fitted.score(NEW) > fitted.score(NEW[:, ::-1])


def test_a_models_settings_are_parameters():
    model = cc.BCC(2, 3, "poisson")
    estimator = BayesianBiclustering(model).set_params(model__n_row_clusters=4, method="gibbs")
    assert (clone(estimator).model, model.n_row_clusters) == (cc.BCC(4, 3, "poisson"), 2)
    assert estimator.get_params()["model__family"] == "poisson"
    assert BayesianBiclustering().set_params(model__n_col_clusters=5).model == cc.BCC(3, 5)
    with pytest.raises(cc.InputError, match="n_row_clusters.*got 'n_clusters'"):
        estimator.set_params(model__n_clusters=2)
    with pytest.raises(cc.InputError, match="must be a model"):
        BayesianBiclustering(3).fit(X)


@pytest.mark.slow
def test_a_search_in_a_pipeline_finds_the_planted_size():
    data = cc.datasets.planted_blocks("gaussian", (60, 30), (3, 2))
    x = data.to_frame().pivot(index="row", columns="col", values="value").to_numpy()
    pipeline = make_pipeline(StandardScaler(), BayesianBiclustering(cc.BCC(1, 2), random_state=0))
    grid = {"bayesianbiclustering__model__n_row_clusters": [1, 2, 3]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, cv=folds, error_score="raise").fit(x)
    assert list(search.best_params_.values()) == [3]
    assert adjusted_rand_score(data.truth["row_labels"], search.predict(x)) == 1


@pytest.mark.slow
def test_memberships_are_features_and_sparse_counts_stay_sparse():
    counts = scipy.sparse.csr_array(small_matrix("poisson", (40, 30), missing=0))
    labels, step = np.arange(40) % 2, BayesianBiclustering(cc.BCC(2, 3, "poisson"), random_state=0)
    pipeline = make_pipeline(step, LogisticRegression()).fit(counts[:30], labels[:30])
    assert pipeline.score(counts[30:], labels[30:]) == 1
    assert (step.fit_.data.absent, step.fit_.method) == ("zero", "cavi-tied")
    assert list(step.get_feature_names_out()) == ["bayesianbiclustering0", "bayesianbiclustering1"]


MODELS = {
    "RBC": cc.RBC(2, 3),
    "DPCC": cc.DPCC(),
    "MPCC": cc.MPCC(),
    "BOSC": cc.BOSC(2),
    "AdditiveCC": cc.AdditiveCC(1),
}


@pytest.mark.parametrize("name", quick(MODELS))
def test_every_model_places_and_scores_new_rows(name):
    x, new = (small_matrix("gaussian", (24, 18), seed=seed) for seed in (0, 1))
    estimator = BayesianBiclustering(MODELS[name], random_state=0, chains=2, steps=32).fit(x)
    estimator = pickle.loads(pickle.dumps(estimator))
    # Rows like none that were fitted, which may open clusters of their own.
    labels = estimator.predict(np.vstack([new, new[:4] - 40]))
    kinds = np.arange(24) % 2
    assert homogeneity_score(np.tile(kinds, 2), np.append(estimator.labels_, labels[:24])) > 0.8
    assert estimator.transform(new).shape == estimator.fit_.row_memberships.shape
    assert estimator.score(new) > estimator.score(new[:, ::-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "check"),
    list(estimator_checks_generator(BayesianBiclustering(chains=1))),
    ids=lambda x: getattr(x, "func", x).__name__ if callable(x) else "default",
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
