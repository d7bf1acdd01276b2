"""The latent block model, with conjugate priors."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from coclust_ppl.models._dpcc import values_in_blocks
from coclust_ppl.models.entries import Entries
from coclust_ppl.models.families import Family


def lbm(
    entries: Entries,
    n_row_clusters: int,
    n_col_clusters: int,
    family: Family,
    concentration: tuple[float, float] = (1.0, 1.0),
) -> None:
    """Each row and each column has one cluster, and each pair of clusters is a block.

    Parameters
    ----------
    entries : Entries
        The observed cells. If their values are None, the model draws them.
    n_row_clusters, n_col_clusters : int
        The numbers of clusters.
    family : Family
        The distribution within a block, bound to the data.
    concentration : (float, float)
        The Dirichlet priors' count for each row cluster, and for each column cluster.
    """
    n_clusters, labels = (n_row_clusters, n_col_clusters), []
    axes = zip(("row", "col"), entries.shape, n_clusters, concentration, strict=True)
    for axis, size, n, alpha in axes:
        weights = numpyro.sample(f"{axis}_weights", dist.Dirichlet(jnp.full(n, alpha, float)))
        with numpyro.plate(axis, size):
            labels.append(jnp.asarray(numpyro.sample(f"{axis}_labels", dist.Categorical(weights))))
    values_in_blocks(entries, labels, n_clusters, family)
