"""What family="auto" makes of a table, and what a named family does. Nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import planted_counts, survey
from sklearn.datasets import load_iris, load_wine

import coclust_ppl as cc
from coclust_ppl._data.parts import as_parts
from coclust_ppl.families import ByColumn, Categorical, Gaussian, NegativeBinomial, Poisson


def chosen(x, family="auto", model=None):
    return (model or cc.DPCC(family))._dataset(as_parts(x, None))


def kinds(data):
    return {
        name: data.family._types[t]
        for name, t in zip(data.schema.col_names, data.schema.types, strict=True)
    }


@pytest.mark.parametrize("load", [load_wine, load_iris])
def test_no_columns_units_matter(load):
    x = load().data
    plain = chosen(x, Gaussian(standardize=True))
    for factors in 1 + 999 * np.eye(x.shape[1]):
        scaled = chosen(x * factors)
        assert type(scaled.family) is Gaussian
        assert scaled.family.noise == pytest.approx(plain.family.noise)
        np.testing.assert_allclose(scaled.cells("")[2], plain.cells("")[2], atol=1e-9)


@pytest.mark.parametrize("observed", [0.39, 0.41])
def test_units_are_judged_however_many_cells_are_observed(observed):
    x = load_wine().data
    x = np.where(np.random.default_rng(0).random(x.shape) < observed, x, np.nan)
    assert chosen(x).family.standardize


@pytest.mark.parametrize("gap", [1, 30])
def test_columns_that_share_a_scale_are_left_alone(gap):
    rng = np.random.default_rng(0)
    means = gap * (rng.normal(size=(3, 4)) + 3 * np.arange(4))
    assert (
        chosen(rng.normal(means[np.ix_(np.arange(60) % 3, np.arange(24) % 4)])).schema.coding
        is None
    )


@pytest.mark.parametrize(
    ("size", "missing", "method"), [(400, 0, "cavi-tied"), (400, 0.2, "cavi"), (100, 0, "cavi")]
)
def test_only_large_full_tables_skip_mixed_memberships(size, missing, method):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((size, size)) < missing, np.nan, rng.normal(size=(size, size)))
    model = cc.BCC(10, 20, "gaussian")
    assert model._default_method(chosen(x, model=model)) == method


@pytest.mark.parametrize("n_levels", [11, 12])
def test_a_scale_is_categorical_whatever_its_length(n_levels):
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(n_levels, 0.5), 2)
    x = np.array([rng.choice(n_levels, 40, p=chances[i % 2]) for i in range(100)])
    assert type(chosen(x).family) is Categorical


def test_the_reason_names_the_runner_up():
    assert "nats above that of Negative" in chosen(planted_counts(0, False)[0]).schema.reason


def test_units_can_be_forced_either_way():
    assert chosen(load_wine().data, "gaussian").schema.coding is None
    x = np.random.default_rng(0).normal(size=(30, 8))
    z = chosen(x, Gaussian(standardize=True)).cells("")[2].reshape(x.shape)
    np.testing.assert_allclose(z, (x - x.mean(0)) / x.std(0))


@pytest.mark.parametrize("depth", [0, 0.8])
@pytest.mark.parametrize("overdispersed", [False, True])
def test_counts_are_corrected_and_dispersed_as_they_were_made(depth, overdispersed):
    family = chosen(planted_counts(depth, overdispersed, (300, 200))[0]).family
    assert type(family) is (NegativeBinomial if overdispersed else Poisson)
    assert family.degree_corrected == (depth > 0)
    if overdispersed:
        assert family.dispersion == pytest.approx(0.5, abs=0.06)


def contingency(seed):
    rng = np.random.default_rng(seed)
    blocks = rng.lognormal(0, 0.5, (4, 3))[np.ix_(np.arange(34) % 4, np.arange(9) % 3)]
    depths = 200 * rng.lognormal(0, 0.5, (34, 1)) * rng.lognormal(0, 0.8, 9)
    return rng.poisson(rng.gamma(20, 1 / 20, (34, 9)) * depths * blocks)


def test_a_named_negative_binomial_gets_the_dispersion_that_auto_finds():
    x = contingency(0)
    named = chosen(x, NegativeBinomial(degree_corrected=True)).family
    assert named.dispersion == chosen(x).family.dispersion == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_table_of_overdispersed_counts_is_corrected_for_its_totals(seed):
    family = chosen(contingency(seed)).family
    assert (type(family), family.degree_corrected) == (NegativeBinomial, True)


def test_rare_counts_do_not_shrink_a_small_blocks_rate():
    x = scipy.sparse.coo_array(np.random.default_rng(0).poisson(2, (20, 20)))
    x.resize(3000, 3000)
    family = chosen(cc.Matrix.from_sparse(x, "zero"), "poisson").family
    assert family.mean(np.array([400.0, x.sum()]), 1.0) == pytest.approx(x.sum() / 400, rel=0.02)


def test_sparse_counts_stay_sparse_and_get_the_same_family():
    x = planted_counts(0.8, True)[0]
    data = chosen(cc.Matrix.from_sparse(scipy.sparse.csr_array(x), "zero"))
    assert data.absent_zeros
    assert data.family.dispersion == pytest.approx(0.5, abs=0.06)


def test_auto_chooses_only_what_the_model_takes():
    x = planted_counts(0.8, True)[0]
    family = chosen(x, model=cc.BOSC()).family
    assert (type(family) in (Poisson, Gaussian), family.effects) == (True, None)
    for model in (cc.BOSC(), cc.MPCC(), cc.RBC(2, 2), cc.AdditiveCC(), cc.BCC(2, 2, "gaussian")):
        with pytest.raises(cc.InputError, match="'colour'.*BCC, DPCC or DPCCE"):
            model.fit(survey()[0])


def test_each_column_gets_its_type():
    assert kinds(chosen(survey()[0])) == {
        "height": "real",
        "income": "real",
        "visits": "count",
        "smoker": "binary",
        "colour": "unordered3",
        "grade": "ordered3",
        "rating": "ordered5",
    }


def test_a_narrow_mixed_table_is_not_a_list_of_entries():
    table = survey(40)[0].reset_index()[["colour", "height", "income"]]
    assert chosen(table.assign(height=(100 * table["height"]).astype(int))).shape == (40, 3)


def test_named_columns_keep_their_families():
    family = ByColumn({"rating": "gaussian", "visits": Poisson(shift=-1), "colour": "ordered"})
    data = chosen(survey()[0], family)
    assert [kinds(data)[x] for x in ("rating", "visits", "colour")] == ["real", "count", "ordered3"]
    _, cols, x = data.cells("")
    assert x[cols == 2].min() == 1
    assert kinds(chosen(survey()[0], data.family)) == kinds(data)


def test_an_ordered_categorical_keeps_its_order():
    grades = survey()[0]["grade"]
    data = chosen(pd.DataFrame({"a": grades, "b": grades[::-1].array}))
    assert type(data.family) is Categorical
    assert data.family.ordered
    assert data.schema.levels.tolist() == ["low", "middle", "high"]


@pytest.mark.parametrize(
    "column",
    [
        [f"R{i}" for i in range(90)],
        pd.date_range("2020-01-01", periods=90),
        [f"It was about {i % 70} of them" for i in range(90)],
    ],
    ids=["ids", "dates", "free text"],
)
def test_a_column_that_is_no_variable_is_named(column):
    with pytest.raises(cc.InputError, match=r"'extra'.*drop\(columns='extra'\)"):
        chosen(survey()[0].assign(extra=column))


def test_numbers_that_are_ids_get_a_warning():
    with pytest.warns(UserWarning, match="'person_id' looks like ids"):
        chosen(survey()[0].assign(person_id=7 * np.arange(90)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"heigth": "gaussian"}, "'heigth', which the data lack"),
        ({"colour": "gaussian"}, "'colour' holds text"),
        ({"colour": "bernoulli"}, "'colour' has 3 categories"),
        ({"height": "poisson"}, "column 'height' is outside the support"),
        ({"visits": "normal"}, "'visits'"),
        ({"visits": Poisson(degree_corrected=True)}, "row and column effects"),
    ],
)
def test_a_family_that_does_not_suit_its_column_is_refused(columns, message):
    with pytest.raises(cc.InputError, match=message):
        chosen(survey()[0], ByColumn(columns))
