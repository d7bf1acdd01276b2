"""The posterior of a mixed-membership model, as an equal mixture of conjugate posteriors."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.dirichlet import Memberships
from coclust_ppl.inference.effects import Margins
from coclust_ppl.inference.posterior import Clustering, Positions, in_chunks, stack
from coclust_ppl.inference.precision import in_double
from coclust_ppl.inference.sweep import Blocks

CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Mixture:
    """Memberships and blocks, stacked along a first axis of parts: one for each restart.

    Cluster numbers need not agree between parts. ``shown`` lists the parts that do agree, and
    are averaged to give the clustering.
    """

    rows: Memberships
    cols: Memberships
    blocks: Blocks
    margins: Margins
    shown: Int[np.ndarray, " shown"]

    @staticmethod
    def of(states: Sequence[Any], margins: Margins, shown: Sequence[int]) -> "Mixture":
        """Stack states that have ``rows``, ``cols`` and ``blocks``."""
        parts = [(state.rows, state.cols, state.blocks) for state in states]
        rows, cols, blocks = stack(parts)
        return Mixture(rows, cols, blocks, margins, np.asarray(shown))

    @functools.cached_property
    def clustering(self) -> Clustering:
        """The posterior means of the weights and the blocks' parameters."""
        row_weights, col_weights = self._weights
        hyperparams = {
            "row_concentration": self.rows.concentration,
            "col_concentration": self.cols.concentration,
            **self.blocks.family.shared(),
        }
        parts = row_weights[:, :-1], col_weights[:, :-1], self._tables[0], hyperparams
        return Clustering(*jax.tree.map(lambda x: np.asarray(x)[self.shown].mean(0), parts))

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """The predictive mean."""
        _, intercept, slope = self._tables
        family = self.blocks.family

        def of_chunk(rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
            left, right = self._weights[0][:, rows], self._weights[1][:, cols]
            mean = ((left @ intercept) * right).sum(-1)
            if family.effects is not None:
                mean += ((left @ slope) * right).sum(-1) * self._effect(rows, cols)
            return mean.mean(0)

        return in_chunks(of_chunk, CHUNK, rows, cols)

    @in_double
    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        """The log predictive density of encoded values."""

        def of_chunk(rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]) -> Any:
            effect = self._effect(rows, cols)
            by_part = [
                _log_prob(blocks, left[rows], right[cols], x, effect)
                for blocks, left, right in zip(self._parts, *self._weights, strict=True)
            ]
            return np.logaddexp.reduce(jax.device_get(by_part)) - np.log(len(by_part))

        return in_chunks(of_chunk, CHUNK, rows, cols, x)

    @functools.cached_property
    def _weights(self) -> list[Float[np.ndarray, "parts size+1 clusters"]]:
        """Mean weights, followed by the prior's for a member never seen."""
        weights = []
        for counts, concentration in (self.rows, self.cols):
            gamma = np.pad(counts, ((0, 0), (0, 1), (0, 0))) + np.asarray(concentration)[:, None]
            weights.append(gamma / gamma.sum(-1, keepdims=True))
        return weights

    @functools.cached_property
    @in_double
    def _tables(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        return stack([_tabulate(blocks) for blocks in self._parts])

    @functools.cached_property
    def _parts(self) -> list[Blocks]:
        """Parts are evaluated one by one, so that their number never forces a compilation."""
        return [jax.tree.map(itemgetter(i), self.blocks) for i in range(len(self.blocks.stats))]

    def _effect(self, rows: Positions, cols: Positions) -> Any:
        family = self.blocks.family
        row, col = (
            np.where(at < 0, family.neutral_effect, effect[at])
            for effect, at in zip(self.margins.effects, (rows, cols), strict=True)
        )
        return family.combine(row, col)  # type: ignore[arg-type]


@jax.jit
def _tabulate(blocks: Blocks) -> tuple[dict[str, Array], Float[Array, "K L"], Float[Array, "K L"]]:
    """The blocks' summary, and the intercept and slope of their means in the effect."""
    family, stats = blocks
    intercept, slope = jax.jvp(lambda effect: family.mean(stats, effect), (0.0,), (1.0,))
    return family.summary(stats), intercept, slope


@jax.jit
def _log_prob(
    blocks: Blocks,
    row_weights: Float[Array, "cells K"],
    col_weights: Float[Array, "cells L"],
    x: Float[Array, " cells"],
    effect: Float[Array, " cells"],
) -> Float[Array, " cells"]:
    family, stats = blocks
    if family.n_levels:
        levels = jnp.arange(family.n_levels, dtype=float)
        table = jnp.exp(family.log_predictive(stats[:, :, None], levels, 0.0))[..., x.astype(int)]
        return jnp.log(jnp.einsum("ek,kle,el->e", row_weights, table, col_weights))
    log_density = family.log_predictive(stats[:, :, None], x, effect)
    return logsumexp(log_density, (0, 1), b=row_weights.T[:, None] * col_weights.T)
