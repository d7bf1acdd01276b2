"""Priors over the rows' and the columns' partitions: the Chinese restaurant, and a finite mixture.

Clusters occupy a fixed number of interchangeable components, of which some may be empty. A prior is
a static argument of compiled code, so its concentrations travel apart from it, as ``alphas``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.common.partitions import Outgrown
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.statistics import Labels
from coclust_ppl.inference.core.variates import log_gamma_variates, open_uniform
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models._bcc_rbc import CONCENTRATION_RATE, CONCENTRATION_SHAPE
from coclust_ppl.models._dpcc import log_sticks
from coclust_ppl.models.families.special import log_gamma

# For the rows and for the columns, a number for each component.
ByComponent = Sequence[Float[Array, " components"]] | Float[Array, "2 components"]
Alphas = Float[Array, " 2"]


@dataclass(frozen=True)
class Restaurant:
    """A Dirichlet process on each axis, cut short at ``truncation`` clusters.

    ``concentration`` is fixed, or where learning begins. From ``limit`` clusters on an axis, a
    run may raise ``Outgrown``. Neither forces a compilation.
    """

    truncation: int
    learn: bool
    concentration: tuple[float, float] = field(default=(1.0, 1.0), compare=False)
    limit: int | None = field(default=None, compare=False)

    # What a cluster's size is raised by, as a seat's weight.
    added: ClassVar[tuple[float, float]] = 0.0, 0.0

    @property
    def n_components(self) -> tuple[int, int]:
        return self.truncation, self.truncation

    @property
    def alphas(self) -> Float[np.ndarray, " 2"]:
        return np.array(self.concentration, float)

    def first(self, most: int) -> tuple[int, int]:
        """How many clusters a start has: up to ``most``, with components to spare."""
        n = min(max(self.truncation * 3 // 4, 1), most)
        return n, n

    def require_spare(self, n_clusters: int) -> None:
        if self.limit is not None and n_clusters >= self.limit:
            raise Outgrown

    def order(self, rng: np.random.Generator, sizes: np.ndarray) -> Int[np.ndarray, " components"]:
        """An axis's components, with those in use first."""
        return np.argsort(sizes == 0, kind="stable")

    def log_prob(self, sizes: ByComponent, alphas: Alphas) -> Float[Array, ""]:
        """Of both partitions, and of the concentrations if they are learnt."""
        sizes = jnp.asarray(sizes, float)
        logs = log_gamma(jnp.column_stack([jnp.maximum(sizes, 1), alphas, alphas + sizes.sum(1)]))
        total = (sizes > 0).sum(1) @ jnp.log(alphas) + logs[:, :-1].sum() - logs[:, -1].sum()
        return total + dirichlet.log_prior(alphas) if self.learn else total

    def log_weights(self, key: Array, sizes: ByComponent, alphas: Alphas) -> ByComponent:
        """A draw, given the partitions and the concentrations."""
        return draw_sticks(key, jnp.asarray(sizes, float), alphas, False)[0]


@dataclass(frozen=True)
class Finite:
    """On each axis a fixed number of clusters, whose weights have a symmetric Dirichlet prior.

    ``added`` is its count for each cluster, and the ``alphas`` are the sums of those counts.
    """

    n_components: tuple[int, int]
    added: tuple[float, float] = field(default=(1.0, 1.0), compare=False)

    learn: ClassVar[bool] = False

    @property
    def alphas(self) -> Float[np.ndarray, " 2"]:
        return np.multiply(self.n_components, self.added, dtype=float)

    def first(self, most: int) -> tuple[int, int]:
        return self.n_components

    def require_spare(self, n_clusters: int) -> None:
        """It never grows."""

    def order(self, rng: np.random.Generator, sizes: np.ndarray) -> Int[np.ndarray, " components"]:
        """Otherwise at random, since every numbering of a partition is as likely as any other."""
        return np.argsort((sizes == 0) + rng.random(len(sizes)))

    def log_prob(self, sizes: ByComponent, alphas: Alphas) -> Float[Array, ""]:
        """Of both axes' labels."""
        rows, cols = map(dirichlet.log_marginal, self._counts(alphas), sizes)
        return rows + cols

    def log_weights(self, key: Array, sizes: ByComponent, alphas: Alphas) -> ByComponent:
        shapes = jnp.concatenate(self._counts(alphas)) + jnp.concatenate(sizes)
        logs = jnp.split(log_gamma_variates(key, shapes), self.n_components[:1])
        return [jax.nn.log_softmax(x) for x in logs]

    def _counts(self, alphas: Alphas) -> list[Float[Array, " components"]]:
        return [jnp.full(n, alphas[axis] / n) for axis, n in enumerate(self.n_components)]


Prior = Restaurant | Finite


def sizes_of(labels: Sequence[Labels], n_components: tuple[int, int]) -> list[Array]:
    """How many rows, and how many columns, each component holds."""
    return [jnp.zeros(n).at[z].add(1) for z, n in zip(labels, n_components, strict=True)]


def draw_sticks(
    key: Array, sizes: Float[Array, "2 components"], alphas: Alphas, learn: bool
) -> tuple[Float[Array, "2 components"], Alphas]:
    """The Dirichlet processes' log weights and concentrations, given the partitions.

    The empty components share the unused mass by stick-breaking. Given that mass, the concentration
    is conjugate (Escobar and West, 1995).
    """
    keys, empty = jax.random.split(key), sizes == 0
    shapes = jnp.column_stack([sizes + empty, alphas, CONCENTRATION_SHAPE + (~empty).sum(1)])
    logs = log_gamma_variates(keys[0], shapes.ravel()).reshape(shapes.shape)
    log_mass = jax.nn.log_softmax(
        logs[:, :-1], where=jnp.pad(~empty, ((0, 0), (0, 1)), constant_values=True)
    )
    if learn:
        alphas = jnp.exp(logs[:, -1]) / (CONCENTRATION_RATE - log_mass[:, -1])
    lost = empty * -jnp.log(open_uniform(keys[1], sizes.shape)) / alphas[:, None]
    components = jnp.arange(sizes.shape[1])
    last = components == (empty * components).max(1, keepdims=True)
    unused = log_mass[:, -1:] + log_sticks(lost, last)
    return jax.nn.log_softmax(jnp.where(empty, unused, log_mass[:, :-1])), alphas


def draw_weights(rng: np.random.Generator, prior: AxisPrior, z: np.ndarray, sites: Sites) -> Sites:
    """The sites of ``models._sbm.row_partition`` given its labels, for a sampler in NumPy."""
    sizes = np.bincount(z, minlength=prior.most)
    if prior.added:
        return {"row_labels": z, "row_weights": rng.dirichlet(sizes + prior.added)}
    alphas = np.full(1, sites.get("row_concentration", 1.0))
    logs, alphas = jax.device_get(_sticks(rng.integers(2**31), 1.0 * sizes[None], alphas))
    weights = np.maximum(np.exp(logs[0]), np.finfo(float).tiny)
    return {"row_labels": z, "row_weights": weights, "row_concentration": alphas[0]}


_sticks = jax.jit(
    lambda seed, sizes, alphas: draw_sticks(jax.random.key(seed), sizes, alphas, True)
)


def partition_sites(
    prior: Prior, labels: Sequence[Labels], log_weights: ByComponent, alphas: Alphas
) -> Sites:
    """The NumPyro model's sites."""
    tiny = jnp.finfo(jnp.result_type(float)).tiny
    weights = [jnp.maximum(jnp.exp(x), tiny) for x in log_weights]
    found: dict[str, Any] = {"labels": labels, "weights": weights}
    found |= {"concentration": alphas} if prior.learn else {}
    return {f"{axis}_{name}": x[i] for name, x in found.items() for i, axis in enumerate(AXES)}


def partitions_in(prior: Prior, sites: Sites) -> tuple[list[Any], Any]:
    """The labels and the concentrations in these sites."""
    pairs = zip(AXES, prior.alphas, strict=True)
    alphas = np.array([sites.get(f"{axis}_concentration", alpha) for axis, alpha in pairs], float)
    return [np.array(sites[f"{axis}_labels"], np.int32) for axis in AXES], alphas
