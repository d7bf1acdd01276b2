"""The stochastic block model, with the degree correction of Karrer and Newman (2011)."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models._dpcc import StickBreaking
from coclust_ppl.models.entries import Entries
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.special import xp


def sbm(
    entries: Entries,
    family: Family,
    n_clusters: int,
    learnt: bool = False,
    directed: bool = False,
    planted: bool = False,
) -> None:
    """Each node has one cluster, and a link's distribution depends on those of its two ends.

    Parameters
    ----------
    entries : Entries
        The observed pairs of different nodes; if links have no direction, each pair once. If
        their values are None, the model draws them.
    family : Family
        The distribution within a block, bound to the data.
    n_clusters : int
        The number of clusters, or if that is ``learnt``, the truncation level.
    learnt : bool
        Whether the clusters come from a Dirichlet process, whose concentration is Gamma(2, 2).
    directed : bool
        Whether a link from cluster k to cluster l has another block than one from l to k.
    planted : bool
        Whether there are only two blocks: within clusters, and between them.
    """
    weights, labels = row_partition(entries.shape[0], n_clusters, learnt)
    numpyro.deterministic("col_weights", weights)
    numpyro.deterministic("col_labels", labels)

    with (
        numpyro.plate("row_cluster", n_clusters, dim=-2),
        numpyro.plate("col_cluster", n_clusters, dim=-1),
    ):
        blocks = family.block_sites()

    with numpyro.plate("entry", len(entries)):
        at = block_at(labels[entries.rows], labels[entries.cols], directed, planted)
        block = {name: value[at] for name, value in blocks.items()}
        distribution = family.distribution(block, entries.effect(family))
        numpyro.sample("value", distribution, obs=entries.observed(family))


def row_partition(
    size: int, n_clusters: int, learnt: bool
) -> tuple[Float[Array, " clusters"], Int[Array, " size"]]:
    """The sites of the clusters' weights, and of the rows' labels."""
    prior = dist.Dirichlet(jnp.ones(n_clusters))
    if learnt:
        alpha = dist.Gamma(CONCENTRATION_SHAPE, CONCENTRATION_RATE)
        prior = StickBreaking(numpyro.sample("row_concentration", alpha), n_clusters)
    weights = numpyro.sample("row_weights", prior)
    with numpyro.plate("row", size):
        return weights, jnp.asarray(numpyro.sample("row_labels", dist.Categorical(weights)))


def block_at(source: Any, target: Any, directed: bool, planted: bool) -> tuple[Any, Any]:
    """Where in the grid the block of links between these clusters is kept."""
    if planted:
        return 0 * (source + target), (source != target).astype(int)
    if directed:
        return source, target
    return xp.minimum(source, target), xp.maximum(source, target)
