"""BCC through the public interface: does it find what is there?"""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import FAMILIES, matching, quiet_fit, small_matrix
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import coclust_ppl as cc
from coclust_ppl.metrics import cluster_accuracy

VARIANCE = {"gaussian": lambda m: 1, "poisson": lambda m: m, "bernoulli": lambda m: m * (1 - m)}


@pytest.mark.parametrize("method", [None, pytest.param("cavi-tied", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("family", "target"),
    [
        ("gaussian", 0.99),
        pytest.param("poisson", 0.99, marks=pytest.mark.slow),
        ("bernoulli", 0.98),
    ],
)
def test_the_papers_simulation_is_recovered(family, target, method):
    accuracies, errors = [], []
    for seed in range(10):
        data = cc.datasets.planted_blocks(family, seed=seed)
        fit = cc.BCC(4, 5).fit(data, method, seed=seed, progress=False)
        assert type(fit.family).__name__.lower() == family
        pairs = (
            (data.truth["row_labels"], fit.row_labels),
            (data.truth["col_labels"], fit.col_labels),
        )
        accuracies.append([cluster_accuracy(*pair) for pair in pairs])
        found = fit.block_params["mean"].to_numpy()[np.ix_(*(matching(*pair) for pair in pairs))]
        true = data.truth["block_means"]
        errors.append((found - true) / np.sqrt(VARIANCE[family](true) / 400))
    assert (np.mean(accuracies, 0) >= target).all()
    # In standard errors of a 400-cell mean, so an estimate that knew the labels would score 1.
    assert np.sqrt(np.mean(np.square(errors))) < 1.25


def test_mixed_memberships_are_recovered():
    rng = np.random.default_rng(0)
    rows, cols = rng.dirichlet([0.3] * 2, 80), rng.dirichlet([0.3] * 2, 100)
    i, j = rng.random((80, 100)) < rows[:, 1:], rng.random((80, 100)) < cols[:, 1]
    fit = cc.BCC(2, 2).fit(rng.normal(np.array([[-6, 2], [6, -2]])[1 * i, 1 * j]), progress=False)
    assert abs(np.corrcoef(fit.row_memberships[0], rows[:, 0])[0, 1]) > 0.98
    np.testing.assert_allclose(fit.hyperparams["row_concentration"], 0.3, atol=0.12)


def test_known_labels_number_the_clusters():
    data = cc.datasets.planted_blocks("gaussian", seed=1)
    rows, cols = data.truth["row_labels"], data.truth["col_labels"]
    known_rows = {int(np.argmax(rows == k)): k for k in range(4)}
    known_cols = {int(np.argmax(cols == k)): k for k in range(4)}
    fit = cc.BCC(4, 5).fit(data, progress=False, known_rows=known_rows, known_cols=known_cols)
    np.testing.assert_array_equal(fit.row_labels, rows)
    np.testing.assert_array_equal(fit.col_labels, cols)


def test_the_printed_algorithm_collapses_and_says_so():
    data = cc.datasets.planted_blocks("bernoulli")
    printed = {"start": "random", "initial_concentration": 1, "max_concentration": np.inf}
    with pytest.warns(cc.CollapseWarning, match="no row or column clusters"):
        fit = cc.BCC(4, 5).fit(data, "cavi-tied", progress=False, **printed)
    assert "collapsed" in repr(fit)


@pytest.mark.parametrize("transform", [lambda x: 1e12 * x, lambda x: 1e-12 * x, lambda x: 1e9 + x])
def test_units_do_not_matter(transform):
    x = cc.datasets.planted_blocks("gaussian").to_frame()["value"].to_numpy().reshape(80, 100)
    plain, moved = (cc.BCC(4, 5).fit(values, progress=False) for values in (x, transform(x)))
    assert adjusted_rand_score(plain.row_labels, moved.row_labels) == 1
    back = (moved.predict(0, range(100)) - transform(0)) / (transform(1) - transform(0))
    np.testing.assert_allclose(back, plain.predict(0, range(100)), atol=1e-4)


def test_gaussian_variances_survive_integer_ratings():
    x = np.clip(np.rint(np.random.default_rng(0).normal(3, 1, (80, 100))), 1, 5)
    fit = quiet_fit(cc.BCC(4, 5, "gaussian"), x, steps=300)
    assert fit.block_params["sd"].min(axis=None) > 0.25


@pytest.mark.parametrize("name", ["bernoulli", "degree-corrected"])
def test_absent_zeros_give_the_dense_answer(name):
    x, model = small_matrix(name), cc.BCC(2, 3, FAMILIES[name])
    sparse = quiet_fit(model, cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero"), steps=20)
    dense = quiet_fit(model, x, "cavi-tied", steps=20)
    assert sparse.method == "cavi-tied"
    np.testing.assert_allclose(sparse.trace, dense.trace, rtol=1e-8)
    np.testing.assert_allclose(sparse.log_prob(x), dense.log_prob(x), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 26], ids=["easy", "missed by the embedding"])
def test_faint_sparse_blocks_are_found_as_well_as_the_truth_allows(seed):
    rng = np.random.default_rng(seed)
    rows, cols = rng.integers(6, size=2000), rng.integers(5, size=1000)
    density = rng.uniform(0.01, 0.08, (6, 5))
    x = rng.random((2000, 1000)) < density[np.ix_(rows, cols)]
    fit = quiet_fit(cc.BCC(6, 5), cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero"))
    oracle = (x @ np.log(density[:, cols]).T + ~x @ np.log1p(-density[:, cols]).T).argmax(1)
    assert cc.metrics.cluster_accuracy(rows, fit.row_labels) > np.mean(oracle == rows) - 0.02


def test_a_full_sparse_matrix_needs_no_zero_in_the_support():
    x, model = small_matrix("shifted", missing=0), cc.BCC(2, 3, FAMILIES["shifted"])
    sparse = quiet_fit(model, cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero"), steps=3)
    np.testing.assert_allclose(sparse.trace, quiet_fit(model, x, "cavi-tied", steps=3).trace)


@pytest.mark.slow
def test_ten_billion_absent_zeros_are_never_listed():
    rng, n = np.random.default_rng(0), 100_000
    rows = rng.integers(200, size=8000)
    cols = 100 * (rows >= 100) + rng.integers(100, size=8000)
    data = cc.Matrix.from_sparse(
        scipy.sparse.coo_array((np.ones(8000), (rows, cols)), (n, n)), "zero"
    )
    fit = quiet_fit(cc.BCC(3, 3, "poisson"), data, chains=2)
    assert adjusted_rand_score(np.minimum(np.arange(n) // 100, 2), fit.row_labels) == 1
    assert fit.block_params["rate"].max(axis=None) == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_simulation_follows_its_latent_values(name):
    model = cc.BCC(2, 3, FAMILIES[name], concentration=0.5)
    data = model.simulate((40, 50), seed=3)
    assert (data.shape, data.n_observed) == ((40, 50), 2000)
    assert data.to_frame().equals(model.simulate((40, 50), seed=3).to_frame())
    assert (
        model.numpyro_kwargs(data)["family"].in_support(data.to_frame()["value"].to_numpy()).all()
    )
    shares = data.truth["row_choice"].reshape(40, 50).mean(1)
    assert np.abs(shares - data.truth["row_weights"][:, 1]).max() < 4 * 0.5 / np.sqrt(50)


@pytest.mark.filterwarnings("ignore::coclust_ppl.UnknownNameWarning")
@pytest.mark.slow
def test_movielens(data_dir):
    train, test = (cc.read(data_dir / "ml-100k" / name) for name in ("u1.base", "u1.test"))
    fit = cc.BCC(10, 20, family="categorical").fit(train, progress=False)
    scores, pairs = fit.score(test), test.to_frame()
    assert scores["rmse"] <= 0.950
    assert scores["perplexity"] <= 3.50
    np.testing.assert_allclose(fit.predict_proba(pairs["row"], pairs["col"]).sum(axis=1), 1)


@pytest.mark.slow
def test_classic3(data_dir):
    file = scipy.io.loadmat(data_dir / "classic3" / "classic3.mat")
    model = cc.BCC(3, 20, cc.families.Poisson(degree_corrected=True))
    fit = model.fit(cc.Matrix.from_sparse(file["A"], absent="zero"), progress=False)
    assert normalized_mutual_info_score(file["labels"].ravel(), fit.row_labels) > 0.93


@pytest.mark.parametrize("transposed", [False, True])
def test_the_tied_scheme_is_unsure_of_an_item_with_one_entry(transposed, tmp_path):
    """Bayes' rule with the true parameters gives the answer."""
    rng, means = np.random.default_rng(0), np.array([[0.0, 0.0], [1.0, 6.0]])
    labels, lone = (np.arange(300) >= 225).astype(int), np.array([-0.5, 0.5, 1.5, 2.5])
    x = rng.normal(means[np.ix_(labels, np.arange(40) % 2)])
    x[:4], x[:4, 0] = np.nan, lone
    fit = cc.BCC(2, 2, "gaussian").fit(x.T if transposed else x, "cavi-tied", progress=False)
    odds = np.exp(lone - 0.5) / 3
    cells = np.arange(4), np.ones(4, int)
    predicted = fit.predict(*cells[:: -1 if transposed else 1])
    # The blocks' means have errors near 0.03, which move a probability by up to 0.02.
    np.testing.assert_allclose(predicted / 6, odds / (1 + odds), atol=0.05)
    # A draw has the item in one cluster or the other, and not in a blend of them.
    fit.save(tmp_path / "fit")
    draws = cc.load(tmp_path / "fit")._posterior.sample(400, 0)
    weights = draws["col_weights" if transposed else "row_weights"][:, :4]
    assert (weights.max(2) > 0.9).mean() > 0.95
    memberships = (fit.col_memberships if transposed else fit.row_memberships).iloc[:4]
    np.testing.assert_allclose(weights.mean(0), memberships, atol=4 * 0.5 / 400**0.5)


def test_the_check_passes_sharp_blocks_in_a_narrow_table():
    """With so few entries in a row, its fitted means follow its own values closely."""
    rng, chances = np.random.default_rng(0), [[0.98, 0.02], [0.02, 0.98], [0.98] * 2, [0.02] * 2]
    x = 1.0 * (rng.random((300, 4)) < np.repeat(chances, 2, 1)[rng.integers(4, size=300)])
    x[rng.random(x.shape) < 0.3] = np.nan
    spread = cc.BCC(4, 2).fit(x, "cavi-tied", progress=False).check().table.loc["spread"]
    assert abs(spread["z"]) < 3
