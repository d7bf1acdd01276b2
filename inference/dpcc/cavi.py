"""The latent block model's coordinate ascent, as a method with a start and a posterior."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from coclust_ppl.inference.common.starts import BlockModelStart
from coclust_ppl.inference.common.variational import BlockModel, Blocks, State, block_statistics
from coclust_ppl.inference.core.kernel import Optimiser, Sites
from coclust_ppl.inference.core.statistics import Problem, build_problem
from coclust_ppl.inference.core.variates import draw_parameters, generator
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Entries
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.base import Params, Stats


@dataclass(frozen=True, kw_only=True)
class BlockAscent(BlockModel, Optimiser):
    """Its sites are the labels' probabilities, which determine the rest of the approximation."""

    n_clusters: tuple[int, int]
    start: BlockModelStart = field(default_factory=BlockModelStart)

    def prepare(self, entries: Any, family: Family) -> Problem:
        rows, cols = map(np.ones, self.n_clusters)
        return build_problem(entries, family, (rows, cols))

    def init(self, key: Array, data: Problem) -> State:
        return self.start(key, data)

    def to_sites(self, state: State, data: Problem) -> Sites:
        return {"row_probs": state.row_probs, "col_probs": state.col_probs}

    def from_sites(self, sites: Sites, data: Problem) -> State:
        rows, cols = (np.asarray(sites[f"{axis}_probs"], float) for axis in AXES)
        rows, cols, stats = jax.device_put((rows, cols, block_statistics(data, rows, cols)))
        return State(rows, cols, Blocks(data.family, stats))

    def guide(self, state: State, entries: Entries) -> None:
        """An item with no entries is summed out of the ELBO, so its label follows the weights."""
        for axis, (name, at) in enumerate(zip(AXES, (entries.rows, entries.cols), strict=True)):
            probs = (state.row_probs, state.col_probs)[axis]
            seen = jnp.zeros(entries.shape[axis], bool).at[at].set(True)
            shares = dist.Dirichlet(self.concentration[axis] + seen @ probs)
            weights = numpyro.sample(f"{name}_weights", shares)
            labels = dist.Categorical(jnp.where(seen[:, None], probs, weights))
            numpyro.sample(f"{name}_labels", labels)
        state.blocks.family.parameters(state.blocks.stats)

    def sample(self, key: Array, state: State, data: Problem, n: int) -> Sites:
        """Draws from the ``guide``, whose labels are stratified.

        An item's share of each label is then its probability to within 2 / n, so a few draws serve.
        """
        rng, sites = generator(key), jax.device_get(_parameters(key, *state.blocks, n))
        for axis, (name, items) in enumerate(zip(AXES, (data.rows, data.cols), strict=True)):
            probs, seen = np.asarray(state[axis]), np.asarray(items.sizes) > 0
            weights = rng.dirichlet(self.concentration[axis] + seen @ probs, n)
            strata = rng.permuted(np.tile(np.arange(n)[:, None], len(probs)), axis=0)
            uniform = (strata + rng.random(strata.shape)) / n
            labels = np.zeros(strata.shape, np.int32)
            for own, shared in zip(probs.cumsum(1).T[:-1], weights.cumsum(1).T, strict=False):
                labels += np.where(seen, own, shared[:, None]) < uniform
            sites |= {f"{name}_weights": weights, f"{name}_labels": labels}
        return sites


@jax.jit(static_argnums=(3,))
def _parameters(key: Array, family: Family, stats: Stats, n: int) -> Params:
    params = draw_parameters(key, family, jnp.broadcast_to(stats, (n, *stats.shape)))
    return params | family.readable(params)
