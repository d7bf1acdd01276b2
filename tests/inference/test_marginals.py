"""The interpreter gives each family's own log marginal."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAMILIES, dataset_for, small_matrix
from jax.scipy.special import betaln, digamma, i0, logsumexp, xlogy
from own import Exponential

from coclust_ppl.inference.common.interpreter import LGAMMA
from coclust_ppl.inference.common.marginals import dirichlet_prior, level_tables, marginal_of
from coclust_ppl.inference.common.translator import Untranslatable, translated
from coclust_ppl.models.families.special import log_gamma

pytestmark = pytest.mark.usefixtures("double")


@dataclass(frozen=True)
class Elaborate(Exponential):
    """No real family, but with the operations that users' families are written in."""

    def log_marginal(self, stats):
        n, total = jnp.unstack(stats, axis=-1)
        mixed = logsumexp(
            jnp.stack([-n, -jnp.sqrt(total)], -1) @ np.array([[1, 2, 0.5], [3, 1, 1]]), -1
        )
        return (
            betaln(1 + n, 2 + total)
            + digamma(1 + n)
            + xlogy(n, total)
            + mixed
            + jnp.where(n > 3, total**3, -abs(n))
        )


@pytest.mark.parametrize("name", [*FAMILIES, "own", "elaborate"])
def test_it_equals_the_familys(name):
    own = {"own": Exponential(), "elaborate": Elaborate()}
    x = small_matrix(name, missing=0)
    family = dataset_for(x, (FAMILIES | own)[name]).family
    rng, values = np.random.default_rng(0), jnp.asarray(family.encode(x.ravel()))
    each = np.asarray(family.statistics(values, rng.gamma(4, 1 / 4, x.size)))
    blocks = (rng.random((30, x.size)) < np.linspace(0, 1, 30)[:, None]) @ each
    np.testing.assert_allclose(
        marginal_of(family, each)(blocks), family.log_marginal(blocks), rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("name", ["bernoulli", "categorical"])
def test_so_do_the_tables_of_levels(name):
    family = FAMILIES[name]
    counts = np.random.default_rng(0).integers(9, size=(30, family.n_levels))
    tables = level_tables(dirichlet_prior(family), np.arange(30))
    found = tables[np.arange(len(tables)), np.column_stack([counts, counts.sum(1)])].sum(1)
    np.testing.assert_allclose(found, family.log_marginal(1.0 * counts), rtol=1e-9)


def test_our_log_gamma_is_one_instruction():
    code = translated(lambda x: log_gamma(x[0]), 1, {}).code
    assert code[:, 0].tolist() == [LGAMMA]


def test_an_unknown_operation_is_named():
    class Bessel(Exponential):
        def log_marginal(self, stats):
            return jnp.log(i0(stats[..., 1]))

    with pytest.raises(Untranslatable, match="bessel"):
        marginal_of(Bessel(), np.ones((3, 2)))
