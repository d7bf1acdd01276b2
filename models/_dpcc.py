"""Dirichlet-process co-clustering, as in Wang, Laskey, Domeniconi and Jordan (2011)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models.entries import Entries
from coclust_ppl.models.families import Family


def dpcc(
    entries: Entries,
    max_clusters: int,
    family: Family,
    concentration: tuple[float, float] | None = None,
) -> None:
    """Each row and each column has one cluster, from a Dirichlet process of its own axis.

    In the paper, ``row_concentration`` is alpha^R, ``row_weights`` is pi^R, and ``row_labels`` is
    z^R.

    Parameters
    ----------
    entries : Entries
        The observed cells. If their values are None, the model draws them.
    max_clusters : int
        The truncation level of each axis's Dirichlet process.
    family : Family
        The distribution within a block, bound to the data.
    concentration : (float, float), optional
        The Dirichlet processes' concentrations of the rows and of the columns. By default they are
        learnt, under Gamma(2, 2) priors.
    """
    labels = partitions(entries.shape, max_clusters, concentration)
    values_in_blocks(entries, labels, (max_clusters, max_clusters), family)


def values_in_blocks(
    entries: Entries, labels: list[Int[Array, " size"]], n_clusters: tuple[int, int], family: Family
) -> None:
    """The sites of each block's parameters, and of each entry's value given its block."""
    with (
        numpyro.plate("row_cluster", n_clusters[0], dim=-2),
        numpyro.plate("col_cluster", n_clusters[1], dim=-1),
    ):
        blocks = family.block_sites()

    with numpyro.plate("entry", len(entries)):
        i, j = labels[0][entries.rows], labels[1][entries.cols]
        block = {name: value[i, j] for name, value in blocks.items()}
        distribution = family.distribution(block, entries.effect(family))
        numpyro.sample("value", distribution, obs=entries.observed(family))


def partitions(
    shape: tuple[int, int], max_clusters: int, concentration: tuple[float, float] | None
) -> list[Int[Array, " size"]]:
    """The sites that give the rows' and the columns' labels."""
    labels = []
    for axis, size, alpha in zip(("row", "col"), shape, concentration or (None, None), strict=True):
        if alpha is None:
            prior = dist.Gamma(CONCENTRATION_SHAPE, CONCENTRATION_RATE)
            alpha = numpyro.sample(f"{axis}_concentration", prior)
        weights = numpyro.sample(f"{axis}_weights", StickBreaking(alpha, max_clusters))
        with numpyro.plate(axis, size):
            labels.append(jnp.asarray(numpyro.sample(f"{axis}_labels", dist.Categorical(weights))))
    return labels


class StickBreaking(dist.Distribution):
    """Each weight takes a Beta(1, concentration) share of what is left; the last takes it all."""

    arg_constraints = {"concentration": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.simplex

    def __init__(self, concentration: Any, n_sticks: int) -> None:
        self.concentration = concentration
        super().__init__(event_shape=(n_sticks,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... sticks"]:
        lost = jax.random.exponential(key, sample_shape + self.event_shape) / self.concentration
        weights = jnp.exp(log_sticks(lost, jnp.arange(lost.shape[-1]) == lost.shape[-1] - 1))
        return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)

    def log_prob(self, value: Float[Array, "... sticks"]) -> Float[Array, "..."]:
        left = jnp.log(jnp.cumsum(value[..., ::-1], -1))
        breaks = jnp.log(self.concentration) - left[..., 1:]
        return (self.concentration - 1) * left[..., 0] + breaks.sum(-1)


def log_sticks(lost: Float[Array, "... sticks"], last: Array) -> Float[Array, "... sticks"]:
    """Log weights, where each break lowers the log of what is left by ``lost``."""
    return jnp.where(last, 0, jnp.log(-jnp.expm1(-lost))) - (jnp.cumsum(lost, -1) - lost)
