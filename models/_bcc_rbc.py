"""Bayesian co-clustering (Shan and Banerjee, 2008) and its residual form (2010)."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from coclust_ppl.models.entries import Entries
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.gaussian import Residual

# The Gamma prior of each learnt Dirichlet parameter. A shape above one keeps its mode positive.
CONCENTRATION_SHAPE = 2.0
CONCENTRATION_RATE = 2.0
# The columns' under ByColumn: types share no clusters, and each has too few columns to learn one.
TYPED_CONCENTRATION = 0.1


def bcc(
    entries: Entries,
    n_row_clusters: int,
    n_col_clusters: int,
    family: Family,
    concentration: tuple[float, float] | None = None,
) -> None:
    """Every entry picks a row cluster and a column cluster, then draws from their block.

    In the paper, ``row_concentration`` is alpha_1, ``row_weights`` is pi_1, ``row_choice`` is z_1,
    and the blocks' parameters are theta.

    Parameters
    ----------
    entries : Entries
        The observed cells. If their values are None, the model draws them.
    n_row_clusters, n_col_clusters : int
        The numbers of row and column clusters.
    family : Family
        The distribution within a block, bound to the data.
    concentration : (float, float), optional
        The Dirichlet concentrations of the rows and of the columns. By default they are learnt,
        under Gamma(2, 2) priors; under ``ByColumn`` the columns' is 0.1.
    """
    fixed = fixed_concentrations(concentration, family)
    row_weights = _weights("row", entries.shape[0], n_row_clusters, fixed[0])
    col_weights = _weights("col", entries.shape[1], n_col_clusters, fixed[1])

    family = family.draw_shared()
    with (
        numpyro.plate("row_cluster", n_row_clusters, dim=-2),
        numpyro.plate("col_cluster", n_col_clusters, dim=-1),
    ):
        blocks = family.block_sites()

    with numpyro.plate("entry", len(entries)):
        i = numpyro.sample(
            "row_choice",
            dist.Categorical(row_weights[entries.rows]),
            infer={"enumerate": "parallel"},
        )
        j = numpyro.sample(
            "col_choice",
            dist.Categorical(col_weights[entries.cols]),
            infer={"enumerate": "parallel"},
        )
        block = {name: value[i, j] for name, value in blocks.items()}
        distribution = family.distribution(block, entries.effect(family))
        numpyro.sample("value", distribution, obs=entries.observed(family))


def rbc(
    entries: Entries,
    n_row_clusters: int,
    n_col_clusters: int,
    family: Residual,
    concentration: tuple[float, float] | None = None,
) -> None:
    """BCC on residuals: an entry's mean is its block's plus b times its row and column biases.

    The biases are covariates, in ``entries``. A b that is learnt is the site ``coefficient``.

    Parameters
    ----------
    entries : Entries
        The observed cells, with the biases as ``row_effects`` and ``col_effects``.
    n_row_clusters, n_col_clusters : int
        The numbers of row and column clusters.
    family : Family
        RBC's Gaussian family on residuals, as in ``RBC.numpyro_kwargs``.
    concentration : (float, float), optional
        The Dirichlet concentrations of the rows and of the columns. By default they are learnt,
        under Gamma(2, 2) priors.
    """
    bcc(entries, n_row_clusters, n_col_clusters, family, concentration)


def fixed_concentrations(
    concentration: tuple[float, float] | None, family: Family
) -> tuple[float | None, float | None]:
    """The rows' and the columns', or None for one that is learnt."""
    return concentration or (None, TYPED_CONCENTRATION if family.effects == "type" else None)


def _weights(
    axis: str, size: int, n_clusters: int, fixed: float | None
) -> Float[Array, "size clusters"]:
    if fixed is None:
        prior = dist.Gamma(CONCENTRATION_SHAPE, CONCENTRATION_RATE).expand([n_clusters])
        concentration = numpyro.sample(f"{axis}_concentration", prior.to_event(1))
    else:
        concentration = jnp.full(n_clusters, fixed)
    with numpyro.plate(axis, size):
        return jnp.asarray(numpyro.sample(f"{axis}_weights", dist.Dirichlet(concentration)))
