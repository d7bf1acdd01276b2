"""Row clusters with their own parameters for every column, and groups of correlated columns.

The covariance is block-diagonal, as in Galimberti and Soffritti (2013).
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.models._sbm import row_partition
from coclust_ppl.models.entries import Entries
from coclust_ppl.models.variables import Variable, Variables

LARGEST_GROUP = 32
# The shared covariance's prior is worth this many rows, and its scale is one row of z-scores.
SHARED_FREEDOM = 2.0
# It counts for enough rows to determine the largest group's. The strength's prior is Pareto.
LEAST_STRENGTH = float(LARGEST_GROUP)
# The median of the mean's log-normal strength, and the standard deviation of its log.
MEAN_STRENGTH, LOG_SD = 0.1, 1.5
# It is worth at most one row. The columns are centred, so each of them would favour a larger one,
# until the clusters' means were all shrunk to nothing.
MOST_WEIGHT = 1.0

Earlier = Bool[Array, "cols cols"]


def profile(
    entries: Entries,
    n_clusters: int,
    learnt: bool = False,
    variables: Sequence[Variable] | None = None,
) -> None:
    """Each row has one cluster, and each Gaussian column one group.

    Parameters
    ----------
    entries : Entries
        The observed cells. If their values are None, the model draws them.
    n_clusters : int
        The number of row clusters, or if that is ``learnt``, the truncation level.
    learnt : bool
        Whether the clusters come from a Dirichlet process, whose concentration is Gamma(2, 2).
    variables : sequence of Variable, optional
        Each column's type and transform. By default all are real, and have none.
    """
    columns = Variables.of(variables or [Variable()] * entries.shape[1])
    labels = row_partition(entries.shape[0], n_clusters, learnt)[1]
    groups = numpyro.deterministic("col_labels", column_groups(columns))
    relevant = numpyro.sample("relevant", dist.Bernoulli(0.5).expand([len(columns)]).to_event())
    # An irrelevant column has the last, pooled, parameters in every cluster.
    component = jnp.where(relevant[groups] == 1, jnp.arange(n_clusters)[:, None], n_clusters)

    def by_cluster(name: str, prior: dist.Distribution) -> Array:
        own = numpyro.sample(name, prior.expand([n_clusters, *prior.batch_shape]).to_event())
        return jnp.concatenate([own, numpyro.sample(f"pooled_{name}", prior.to_event())[None]])

    mean, root, intensity = jnp.zeros(component.shape), None, None
    if len(at := columns.grouped):
        earlier = jnp.tril(groups[at, None] == groups[at], -1)
        strength = numpyro.sample("strength", dist.Pareto(LEAST_STRENGTH, 1.0))
        weight = numpyro.sample("mean_strength", _weight_prior())
        # covariance ~ InverseWishart(strength + size + 1, strength * shared), in each group.
        shared = wishart_root(
            lambda name, x: numpyro.sample(f"shared_{name}", x.to_event()), SHARED_FREEDOM, earlier
        )
        root = wishart_root(by_cluster, strength + 2, earlier) @ shared / jnp.sqrt(strength)
        standard = by_cluster("standard_mean", dist.Normal(jnp.zeros(len(at))))
        means = solve_triangular(root, standard[..., None], lower=True)[..., 0] / jnp.sqrt(weight)
        own = component[:, at], np.arange(len(at))
        mean, root = mean.at[:, at].set(means[own]), root[own]
    if len(owners := columns.owners):
        intensity = by_cluster("intensity", dist.Gamma(*columns.intensity_prior))
        intensity = intensity[component[:, owners], np.arange(len(owners))]
        mean += single_means(columns, intensity)
    numpyro.deterministic("mean", mean)

    with numpyro.plate("entry", len(entries)):
        rows = Rows(columns, entries.rows, entries.cols, labels, mean, root, intensity)
        numpyro.sample("value", rows, obs=entries.values)


def _weight_prior() -> dist.Distribution:
    # Only with two bounds does NumPyro know the support. The lower one is never near.
    bounds = {"low": -100.0, "high": math.log(MOST_WEIGHT)}
    logs = dist.TruncatedNormal(math.log(MEAN_STRENGTH), LOG_SD, **bounds)
    return dist.TransformedDistribution(logs, dist.transforms.ExpTransform(logs.support))


def column_groups(columns: Variables) -> Int[Array, " cols"]:
    """Each column's group, named by its first column, from a Chinese restaurant.

    A Gaussian column follows an earlier one, or itself, with equal chances.
    """
    groups, n = jnp.arange(len(columns)), len(at := columns.grouped)
    if n < 2:
        return groups
    prior = dist.Categorical(jnp.tri(n) / jnp.arange(1, n + 1)[:, None])
    first = jnp.asarray(numpyro.sample("follows", prior.to_event()))
    for _ in range(n.bit_length()):
        first = first[first]
    if n > LARGEST_GROUP:
        numpyro.factor(
            "size", jnp.where(jnp.zeros(n).at[first].add(1) > LARGEST_GROUP, -jnp.inf, 0)
        )
    return groups.at[at].set(jnp.asarray(at)[first])


def wishart_root(sample: Any, freedom: Any, earlier: Earlier) -> Float[Array, "... cols cols"]:
    """Bartlett's triangular root of a precision that is Wishart within each group.

    A column's ``lower`` has a number for each earlier column of its group, and some to spare.
    """
    places, width = earlier.sum(1), min(len(earlier), LARGEST_GROUP)
    squares = sample("diagonal", dist.Gamma((freedom + places) / 2, 0.5))
    lower = sample("lower", dist.Normal(jnp.zeros((len(earlier), width))))
    lower = jnp.asarray(lower).take(places, -1, mode="clip")
    return lower * earlier + jnp.sqrt(squares)[..., None] * jnp.eye(len(earlier))


def single_means(columns: Variables, intensity: Any) -> Any:
    """A count's rate, or the mean position among a column's levels. Other columns get 0."""
    owners = columns.owners
    member = 1.0 * (owners[:, None] == np.arange(len(columns)))
    positions = np.arange(len(owners)) - np.searchsorted(owners, owners)
    levelled, totals = columns.kind == "levels", intensity @ member
    return (intensity * positions) @ member / (totals + ~levelled) + totals * ~levelled


class Rows(dist.Distribution):
    """The entries, given their rows' clusters. Gaps are integrated out.

    A Gaussian entry's log density is given the earlier entries of its row, so that these sum to
    the row's. As in the Gaussian family, it is averaged over the interval of any rounding.
    """

    support = dist.constraints.real

    def __init__(self, columns: Variables, rows: Any, cols: Any, labels: Any, *params: Any) -> None:
        self.columns, self.at, self.labels = columns, (rows, cols), labels
        self.means, self.root, self.intensity = params
        super().__init__(jnp.shape(rows), validate_args=False)

    def log_prob(self, value: Float[Array, " entries"]) -> Float[Array, " entries"]:
        columns, z, shape = self.columns, self.labels, (len(self.labels), len(self.columns))
        x, logs = jnp.zeros(shape).at[self.at].set(value), jnp.zeros(shape)
        if len(at := columns.grouped):
            seen = jnp.zeros(shape).at[self.at].set(1)[:, at]
            y, rounding, log_width = columns.take(at).transform(x[:, at])
            factor = self._factor
            covariance = (factor @ factor.mT)[z] * seen[:, None] * seen[..., None]
            lower = jnp.linalg.cholesky(covariance + (1 - seen[:, None]) * jnp.eye(len(at)))
            residuals = (seen * (y - self.means[z][:, at]))[..., None]
            squares = solve_triangular(lower, residuals, lower=True)[..., 0] ** 2
            squares += rounding * (self.root**2).sum(1)[z]
            own = log_width - jnp.log(jnp.diagonal(lower, 0, 1, 2)) - math.log(2 * math.pi) / 2
            logs = logs.at[:, at].set(own - squares / 2)
        if len(at := columns.single):
            counts, values = columns.kind[at] == "count", x[:, at]
            totals = (self.intensity @ (1.0 * (columns.owners[:, None] == at)))[z]
            chosen = np.searchsorted(columns.owners, at) + (values * ~counts).astype(int)
            level = jnp.log(self.intensity[z[:, None], chosen] / totals)
            count = dist.Poisson(totals).log_prob(values)
            logs = logs.at[:, at].set(jnp.where(counts, count, level))
        return logs[self.at]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, " entries"]:
        columns, z, keys = self.columns, self.labels, jax.random.split(key, 3)
        x = self.means[z]
        if len(at := columns.grouped):
            noise = self._factor[z] @ jax.random.normal(keys[0], (len(z), len(at), 1))
            x = x.at[:, at].set(columns.take(at).inverse(x[:, at] + noise[..., 0]))
        if len(at := columns.single):
            logits = jnp.log(self.intensity[z][:, None] * (at[:, None] == columns.owners))
            level = jax.random.categorical(keys[1], logits) - np.searchsorted(columns.owners, at)
            count = jax.random.poisson(keys[2], x[:, at])
            x = x.at[:, at].set(jnp.where(columns.kind[at] == "count", count, level) * 1.0)
        return x[self.at]

    @property
    def _factor(self) -> Float[Array, "clusters cols cols"]:
        identity = jnp.broadcast_to(jnp.eye(self.root.shape[1]), self.root.shape)
        return solve_triangular(self.root, identity, lower=True)
