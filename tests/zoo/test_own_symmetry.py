"""Aligning a user's draws changes no prediction, whatever the axes are called."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import quiet_fit
from own import MyGibbs, two_groups
from scipy.special import softmax
from scipy.stats import multivariate_normal

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl._run.target import Target
from coclust_ppl.inference.common.symmetry import Evaluated

X = np.random.default_rng(0).normal(np.where(np.arange(8) % 2, 0.6, -0.7)[:, None], 1, (8, 3))


def groups(entries, plate="K", weights=(0.5, 0.5), prior=None, sign=1):
    with numpyro.plate("row", entries.shape[0]):
        z = numpyro.sample("z", dist.Categorical(jnp.array(weights)))
    if prior is None:
        with numpyro.plate(plate, len(weights)):
            mean = numpyro.sample("mean", dist.Normal(0, 1))
    else:
        mean = numpyro.sample("mean", prior)
    numpyro.deterministic("doubled", 2 * mean)
    numpyro.deterministic("gap", mean[1] - mean[0])
    with numpyro.plate("entry", len(entries)):
        numpyro.sample("value", dist.Normal(sign * mean[z[entries.rows]], 1), obs=entries.values)


def network(entries):
    with numpyro.plate("node", entries.shape[0]):
        z = numpyro.sample("z", dist.Categorical(jnp.full(3, 1 / 3)))
    links = numpyro.sample("B", dist.Beta(1, 1).expand([3, 3]).to_event(2))
    with numpyro.plate("entry", len(entries)):
        chance = links[z[entries.rows], z[entries.cols]]
        numpyro.sample("value", dist.Bernoulli(chance), obs=entries.values)


def square_grid(entries):
    """Every axis is as long as either's clusters are many, and none is named."""
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
    z = numpyro.sample("z", dist.Categorical(weights).expand([entries.shape[0]]))
    w = numpyro.sample("w", dist.Categorical(jnp.full(2, 0.5)).expand([entries.shape[1]]))
    mean = numpyro.sample("mean", dist.Normal().expand([2, 2]))
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
    with numpyro.plate("entry", len(entries)):
        centre = mean[w[entries.cols], z[entries.rows]] + slopes[entries.rows % 2]
        numpyro.sample("value", dist.Normal(centre, 1), obs=entries.values)


def exact_means(x):
    """Each row's posterior mean under ``two_groups``, by enumerating the labels."""
    logs, means = [], []
    for z in itertools.product((0, 1), repeat=len(x)):
        design = np.eye(2)[np.repeat(z, x.shape[1])]
        logs.append(multivariate_normal(cov=np.eye(x.size) + design @ design.T).logpdf(x.ravel()))
        means.append((x.ravel() @ design / (1 + design.sum(0)))[list(z)])
    return softmax(logs) @ np.array(means)


@jax.enable_x64(True)
def draws_of(model, x, values):
    dataset = model._dataset(as_parts(x, None))
    target = Target(model._declaration, dataset)
    evaluated = Evaluated(target.declaration.program, target.entries(), dataset.family)
    if derived := {*target.kept} - {*values}:
        values = values | evaluated.recorded(values, (*derived,))
    draws = target.draws(values)
    before, after = (sum(evaluated.terms(each).values()) for each in (values, draws.values))
    np.testing.assert_allclose(after, before, rtol=1e-12)
    return draws


def switched(z, mean):
    """One draw under every numbering of its clusters."""
    orders = np.array(list(itertools.permutations(range(len(mean)))))
    return {"z": np.argsort(orders)[:, z], "mean": np.array(mean)[orders]}


def test_predictions_are_those_of_enumeration_whatever_the_plate_is_called():
    fit = quiet_fit(cc.CustomModel(groups, "z", kernels={"gibbs": MyGibbs()}), X, steps=1024)
    np.testing.assert_allclose(fit.predict(range(8), 0), exact_means(X), atol=0.04)
    assert np.ptp(exact_means(X)) > 0.5
    posterior = fit.to_arviz().posterior
    assert posterior["mean"].dims[2:] == posterior["doubled"].dims[2:] == ("row_cluster",)
    np.testing.assert_allclose(posterior["gap"], posterior["mean"].diff("row_cluster")[..., 0])
    assert abs(posterior["gap"].mean()) > 0.5


def test_a_networks_labels_are_permuted_once_and_both_axes_of_its_blocks_follow():
    z, links = np.arange(9) % 3, np.array([[0.9, 0.1, 0.2], [0.3, 0.8, 0.4], [0.5, 0.6, 0.7]])
    orders = np.array(list(itertools.permutations(range(3))))
    values = {"z": np.argsort(orders)[:, z], "B": np.array([links[np.ix_(x, x)] for x in orders])}
    x = np.random.default_rng(0).binomial(1, links[np.ix_(z, z)])
    draws = draws_of(cc.CustomModel(network, "z", "z", family="bernoulli"), x, values)
    assert (draws.values["z"] == z).all()
    np.testing.assert_allclose(draws.clustering.block_params["B"], links)
    np.testing.assert_allclose(draws.mean(np.array([0, 1]), np.array([3, 5])), [0.9, 0.4])


def test_one_site_for_both_axes_needs_the_same_names_on_both():
    table = pd.DataFrame(np.eye(3), list("abc"), list("acb"))
    with pytest.raises(cc.InputError, match="same names in the same order"):
        cc.CustomModel(network, "z", "z", family="bernoulli").fit(table)


def test_axes_of_one_length_are_told_apart():
    rng = np.random.default_rng(0)
    z, w, mean = np.arange(8) % 2, np.array([0, 1, 1]), rng.normal(size=(2, 2))
    flips = [(np.roll([0, 1], a), np.roll([0, 1], b)) for a in (0, 1) for b in (0, 1)]
    values = {
        "z": np.array([a[z] for a, _ in flips]),
        "w": np.array([b[w] for _, b in flips]),
        "weights": np.array([np.array([0.3, 0.7])[a] for a, _ in flips]),
        "mean": np.array([mean[np.ix_(b, a)] for a, b in flips]),
        "slopes": np.tile([0.1, 0.4], (4, 1)),
    }
    draws = draws_of(cc.CustomModel(square_grid, "z", "w"), X, values)
    for name, x in draws.values.items():
        np.testing.assert_array_equal(x, [values[name][0]] * 4, name)
    assert draws.structure.dims["mean"] == ("col_cluster", "row_cluster")
    assert draws.structure.dims["slopes"] == ("slopes_dim_0",)


ORDERED = dist.TransformedDistribution(dist.Normal(np.zeros(2)), dist.transforms.OrderedTransform())


@pytest.mark.parametrize(
    "settings",
    [{"weights": (0.4, 0.6)}, {"prior": dist.Normal(np.array([0, 0.1]))}, {"prior": ORDERED}],
    ids=["unequal weights", "unequal priors", "ordered"],
)
def test_clusters_that_the_prior_tells_apart_keep_their_numbers(settings):
    model = cc.CustomModel(lambda entries: groups(entries, "row_cluster", **settings), "z")
    values = switched(np.arange(8) % 2, [-1.0, 1.0]) | {"mean": np.array([[-1.0, 1.0]] * 2)}
    draws = draws_of(model, X, values)
    np.testing.assert_array_equal(draws.values["z"], values["z"])
    assert draws.structure.dims["mean"] == ("row_cluster",)


def test_only_the_clusters_that_are_alike_swap():
    model = cc.CustomModel(lambda entries: groups(entries, weights=(0.5, 0.25, 0.25)), "z")
    values = switched(np.arange(8) % 3, [-1.0, 0.0, 2.0])
    found = draws_of(model, X, values).values["mean"]
    np.testing.assert_array_equal(found[:, 0], values["mean"][:, 0])
    np.testing.assert_array_equal(found[::2], found[1::2])


def test_an_edited_function_of_the_same_name_is_refused(tmp_path):
    fit = quiet_fit(cc.CustomModel(two_groups, "z", kernels={"gibbs": MyGibbs()}), X, steps=16)
    fit.save(tmp_path / "fit")

    def edited(entries):
        groups(entries, "row_cluster", sign=-1)

    edited.__name__ = "two_groups"
    with pytest.raises(cc.InputError, match="is not the one that was fitted"):
        cc.load(tmp_path / "fit", cc.CustomModel(edited))
    loaded = cc.load(tmp_path / "fit", cc.CustomModel(two_groups))
    pd.testing.assert_frame_equal(loaded.predict_matrix(), fit.predict_matrix())
