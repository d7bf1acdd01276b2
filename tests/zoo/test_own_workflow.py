"""Users' functions as people write them: features, arguments, variants of the zoo, and the rest
of the workflow.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from helpers import quiet_fit

import coclust_ppl as cc
from coclust_ppl._run.arviz import library

RNG = np.random.default_rng(0)
ROWS, COLS = pd.Index([f"r{i}" for i in range(12)]), pd.Index(list("abcde"))
AGE = pd.DataFrame({"age": RNG.normal(1, 1, 12), "old": RNG.random(12) < 0.5}, ROWS)
PRICE = pd.Series(RNG.normal(size=5), COLS, name="price")
DOSE = pd.DataFrame(RNG.normal(size=(12, 5)), ROWS, COLS).stack().rename("dose")
TABLE = pd.DataFrame(RNG.normal(size=(12, 5)), ROWS, COLS) + DOSE.unstack()
# In other orders than the table's, since they are matched by name.
FEATURES = {"row_features": AGE[::-1], "col_features": PRICE[::-1]}


def observe(entries, distribution):
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", distribution, obs=entries.values)


def regression(data, sd):
    parts = data.row_features[data.rows], data.col_features[data.cols], data.entry_features
    slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(4), sd))
    observe(data, dist.Normal(numpyro.deterministic("fitted", jnp.hstack(parts) @ slopes), 1))


def regression_model(dose=DOSE[::-1], sd=2.0):
    return cc.CustomModel(regression, arguments={"sd": sd}, entry_features=dose)


@pytest.fixture(scope="module")
def regressed():
    options = {"dense_mass": True, "max_tree_depth": 2, "chains": 2, "steps": 2048}
    return quiet_fit(regression_model(), TABLE, **FEATURES, **options)


def exact_slopes():
    rows, cols = (DOSE.index.get_level_values(i) for i in (0, 1))
    design = np.column_stack([AGE.loc[rows].astype(float), PRICE[cols], DOSE])
    return design, np.linalg.solve(design.T @ design + np.eye(4) / 4, design.T @ TABLE.stack())


@pytest.mark.integration
def test_features_and_arguments_give_the_exact_regression(regressed):
    design, slopes = exact_slopes()
    np.testing.assert_allclose(regressed.predict_matrix().stack(), design @ slopes, atol=0.05)
    average = np.r_[AGE.mean(), PRICE["a"], DOSE.mean()] @ slopes
    with pytest.warns(cc.UnknownNameWarning):
        assert regressed.predict("stranger", "a") == pytest.approx(average, abs=0.05)


@pytest.mark.integration
def test_a_new_row_is_predicted_from_its_features(regressed):
    extended = regressed.extend(row_features=pd.DataFrame({"old": [1], "age": [9.0]}, ["new"]))
    wanted = np.r_[9, 1, PRICE["a"], DOSE.mean()] @ exact_slopes()[1]
    assert extended.predict("new", "a") == pytest.approx(wanted, abs=0.15)
    with pytest.raises(cc.InputError, match="Give row_features for the row 'new'"):
        regressed.extend(TABLE[:1].set_axis(["new"]))


@pytest.mark.integration
def test_arviz_gets_what_nuts_reports(regressed):
    data = regressed.to_arviz()
    depth, n_steps = (data.sample_stats[name].to_numpy() for name in ("tree_depth", "n_steps"))
    assert depth.max() == 2
    assert ((2 ** (depth - 1) <= n_steps) & (n_steps < 2**depth)).all()
    # The energy is the potential, and a kinetic part with mean half the dimension.
    kinetic = (data.sample_stats["energy"] + data.sample_stats["lp"]).to_numpy()
    assert kinetic.min() > 0
    assert kinetic.mean() == pytest.approx(2, abs=0.2)
    found = library().bfmi(data)
    assert (np.asarray(found if isinstance(found, np.ndarray) else found["energy"]) > 0.3).all()


@pytest.mark.integration
def test_per_entry_sites_are_exported_on_request(regressed):
    assert "fitted" not in regressed.to_arviz().posterior
    posterior = regressed.to_arviz(per_entry=True).posterior
    assert posterior["fitted"].dims == ("chain", "draw", "entry")
    wanted = posterior["slopes"].to_numpy() @ exact_slopes()[0].T
    np.testing.assert_allclose(posterior["fitted"], wanted, atol=1e-9)


@pytest.mark.integration
def test_a_saved_fit_keeps_its_features_and_arguments(regressed, tmp_path):
    regressed.save(tmp_path / "fit")
    loaded = cc.load(tmp_path / "fit", cc.CustomModel(regression, entry_features=DOSE))
    pd.testing.assert_frame_equal(loaded.predict_matrix(), regressed.predict_matrix())
    with pytest.raises(cc.InputError, match="not the one that was fitted"):
        cc.load(tmp_path / "fit", regression_model(2 * DOSE))


def summed_out(entries):
    mean = numpyro.sample("mean", dist.Normal(jnp.zeros(2), 1))
    logs = dist.Normal(mean, 1).log_prob(entries.values[:, None])
    by_row = jnp.zeros((entries.shape[0], 2)).at[entries.rows].add(logs)
    numpyro.factor("rows", jnp.logaddexp(*by_row.T))


def two_faced(entries):
    name = "mean" if entries.values is None else "level"
    observe(entries, dist.Normal(numpyro.sample(name, dist.Normal()), 1))


def unobserved(entries):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(mean, 1))


def counted(entries):
    observe(entries, dist.Normal(numpyro.sample("count", dist.Poisson(3.0)), 1))


def fit_with(**features):
    return regression_model().fit(TABLE, **FEATURES | features)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cc.CustomModel(summed_out).fit(TABLE), "factor cannot stand in for it"),
        (lambda: cc.CustomModel(two_faced).fit(TABLE), "only with entries.values"),
        (lambda: cc.CustomModel(unobserved).fit(TABLE), "obs=entries.values"),
        (lambda: cc.CustomModel(counted).fit(TABLE), "'count' is discrete"),
        (lambda: cc.CustomModel(regression, arguments={"sigma": 1}).fit(TABLE), "'sigma'"),
        (lambda: cc.CustomModel(regression, arguments=[1]), "must be a dict"),
        (lambda: regression_model().fit(TABLE), "Features that fit was not given"),
        (lambda: fit_with(row_features=AGE[1:]), "lacks a finite number for 'r0'"),
        (lambda: fit_with(row_features=AGE.assign(sex="f")), "'sex' of row_features must hold"),
        (lambda: regression_model(DOSE[1:]).fit(TABLE, **FEATURES), "no line for the entry"),
        (lambda: regression_model(DOSE.unstack()), "a row's and a column's name"),
        (lambda: regression_model(pd.concat([DOSE, DOSE])), "more than one line"),
        (lambda: cc.select_clusters(regression_model(), TABLE, [1, 2], 1), "no argument n_row"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(cc.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    "function", [lambda table: table, lambda table, /: table, lambda *args: args[0]]
)
def test_the_first_argument_may_have_any_name(function):
    program = cc.CustomModel(function)._declaration.program
    assert program.function(**program.kwargs("the entries", None)) == "the entries"


def shifted_groups(entries):
    """Only the rows have latent sites, so a new row's posterior is known exactly."""
    with numpyro.plate("row", entries.shape[0]):
        z = numpyro.sample("z", dist.Categorical(jnp.array([0.3, 0.7])))
        shift = numpyro.sample("shift", dist.Normal(0, 1))
    observe(entries, dist.Normal((2.0 * z + shift)[entries.rows], 1))


@pytest.mark.integration
def test_an_extended_row_has_its_exact_posterior_and_the_old_ones_stay():
    fit = quiet_fit(cc.CustomModel(shifted_groups, "z"), TABLE, chains=1, steps=1024)
    x = np.array([0.2, 1.1, 0.5])
    extended = fit.extend(pd.DataFrame([x], ["new"], COLS[:3]))
    logs = [scipy.stats.multivariate_normal.logpdf(x - 2 * z, cov=np.eye(3) + 1) for z in (0, 1)]
    probs = scipy.special.softmax(np.log([0.3, 0.7]) + logs)
    np.testing.assert_allclose(extended.row_memberships.loc["new"], probs, atol=0.08)
    mean = probs @ (np.array([0, 2]) + x.sum()) / 4
    assert extended.predict("new", "e") == pytest.approx(mean, abs=0.06)
    pd.testing.assert_frame_equal(extended.predict_matrix().loc[ROWS], fit.predict_matrix())


def blocks_of(entries, n_row_clusters, n_col_clusters, draw):
    """Each entry's parameters, from ``draw()`` for each block."""
    labels, counts = [], (n_row_clusters, n_col_clusters)
    for axis, size, count in zip(("row", "col"), entries.shape, counts, strict=True):
        with numpyro.plate(axis, size):
            labels.append(
                numpyro.sample(f"{axis}_label", dist.Categorical(jnp.ones(count) / count))
            )
    with numpyro.plate("K", n_row_clusters, dim=-2), numpyro.plate("L", n_col_clusters, dim=-1):
        blocks = draw()
    return {name: x[labels[0][entries.rows], labels[1][entries.cols]] for name, x in blocks.items()}


def hierarchical(entries, n_row_clusters=3, n_col_clusters=2):
    family = cc.families.Poisson(alpha=2.0, beta=numpyro.sample("beta", dist.Exponential(1.0)))
    block = blocks_of(entries, n_row_clusters, n_col_clusters, family.block_sites)
    observe(entries, family.distribution(block, entries.effect(family)))


def zero_inflated(entries, n_row_clusters=3, n_col_clusters=2):
    family, gate = cc.families.Poisson(2.0, 0.1), numpyro.sample("gate", dist.Beta(1, 1))
    block = blocks_of(entries, n_row_clusters, n_col_clusters, family.block_sites)
    counts = family.distribution(block, entries.effect(family))
    observe(entries, dist.ZeroInflatedDistribution(counts, gate=gate))


# Rates far from 1, which a start must reach before it moves any label.
RATES = np.array([[40.0, 400], [900, 150], [200, 20]])
Z, W = np.arange(150) % 3, np.arange(16) % 2
COUNTS = RNG.poisson(RATES[np.ix_(Z, W)])


def assert_recovers(fit):
    assert cc.metrics.cluster_accuracy(Z, fit.row_labels) == 1
    assert cc.metrics.cluster_accuracy(W, fit.col_labels) == 1


@pytest.mark.integration
def test_a_hierarchical_variant_learns_its_hyperparameter():
    model = cc.CustomModel(hierarchical, "row_label", "col_label")
    assert_recovers(fit := quiet_fit(model, COUNTS, "mcmc", chains=2, steps=512))
    # The rates are all but known, and given them beta is Gamma.
    exact = scipy.stats.gamma(1 + 2 * RATES.size, scale=1 / (1 + RATES.sum()))
    beta = fit.to_arviz().posterior["beta"].to_numpy()
    np.testing.assert_allclose([beta.mean(), beta.std()], [exact.mean(), exact.std()], rtol=0.15)


@pytest.mark.integration
def test_a_zero_inflated_variant_finds_the_share_of_zeros():
    kept = np.random.default_rng(1).random(COUNTS.shape) > 0.2
    model = cc.CustomModel(zero_inflated, "row_label", "col_label")
    assert_recovers(fit := quiet_fit(model, COUNTS * kept, "svi", chains=2))
    gate = fit.to_arviz().posterior["gate"].to_numpy()
    assert gate.mean() == pytest.approx(1 - kept.mean(), abs=0.005)
    assert gate.std() == pytest.approx(np.sqrt(kept.var() / kept.size), rel=0.25)
    np.testing.assert_allclose(fit.predict_matrix(), kept.mean() * RATES[np.ix_(Z, W)], rtol=0.05)


@pytest.mark.slow
def test_select_clusters_varies_the_functions_arguments():
    model = cc.CustomModel(hierarchical, "row_label", "col_label")
    options = {"method": "svi", "chains": 1, "plot": False, "progress": False}
    with pytest.warns(cc.CapacityWarning, match="the most that was tried"):
        best = cc.select_clusters(model, COUNTS, [2, 3], 2, **options).best
    assert repr(best) == "CustomModel(hierarchical, n_row_clusters=3, n_col_clusters=2)"


def communities(entries):
    with numpyro.plate("node", entries.shape[0]):
        z = numpyro.sample("z", dist.Categorical(jnp.ones(3) / 3))
    free = numpyro.sample("free", dist.Beta(jnp.ones((3, 3)), 1))
    density = jnp.triu(free) + jnp.triu(free, 1).T
    observe(entries, dist.Bernoulli(density[z[entries.rows], z[entries.cols]]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcmc", "svi"])
def test_a_network_is_recovered_and_takes_a_new_node(method):
    z, rng = np.arange(121) % 3, np.random.default_rng(0)
    links = 1.0 * (rng.random((121, 121)) < np.where(z == z[:, None], 0.6, 0.05))
    links = pd.DataFrame(np.where(np.triu(np.ones_like(links), 1), links, np.nan))
    model = cc.CustomModel(communities, "z", "z", family="bernoulli")
    fit = quiet_fit(model, links.iloc[:120, :120], method, chains=2, steps=256)
    assert cc.metrics.cluster_accuracy(z[:120], fit.row_labels) == 1
    links.iloc[:, :120] = np.nan
    assert cc.metrics.cluster_accuracy(z, fit.extend(links).row_labels) == 1
