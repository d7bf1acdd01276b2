"""The posterior of a mixed-membership model, as an equal mixture of conjugate posteriors."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from coclust_ppl.inference.bcc.grid import DIMS, from_parameters, parameters_of
from coclust_ppl.inference.common.dirichlet import Memberships
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.quantiles import mixture_quantile, stratified
from coclust_ppl.inference.common.variational import Blocks
from coclust_ppl.inference.core.numerics import Positions, in_chunks, in_double, run_model, stack
from coclust_ppl.inference.core.variates import categorical_in_numpy
from coclust_ppl.inference.structures.base import (
    AXES,
    Clustering,
    Consensus,
    Dims,
    Labels,
    Values,
    same_cluster,
)
from coclust_ppl.inference.structures.by_type import by_type, joined
from coclust_ppl.inference.structures.consensus import FEWEST_DRAWS, about, thinned
from coclust_ppl.inference.structures.grids import Grid
from coclust_ppl.models.families import ByColumn, Family

CHUNK = 1024
PICKS = 512


@dataclass(frozen=True, eq=False)
class Mixture:
    """Memberships and blocks, stacked along a first axis of parts: one for each restart or draw.

    Cluster numbers need not agree between parts. ``reference`` lists the parts that do agree, and
    are averaged to give the clustering. With a ``consensus``, that gives the labels. With
    ``single``, all of an item's entries share a cluster, and its counts are their expectation.
    """

    rows: Memberships
    cols: Memberships
    blocks: Blocks
    effects: EffectEstimates
    reference: Int[np.ndarray, " reference"]
    consensus: Consensus | None = None
    single: bool = False

    @staticmethod
    def of(
        arrays: Values,
        family: Family,
        effects: EffectEstimates,
        reference: Any,
        consensus: Consensus | None = None,
        single: bool = False,
    ) -> "Mixture":
        """From the parts' parameters, stacked and named as by ``to_arrays``."""
        n_parts = len(arrays["block_stats"])
        family = jax.tree.map(lambda x: np.full((n_parts, *np.shape(x)), x, float), family)
        kind = MixtureByType if isinstance(family, ByColumn) else Mixture
        parameters = from_parameters(arrays, family)
        return kind(*parameters, effects, np.asarray(reference), consensus, single)

    def to_arrays(self) -> tuple[Values, Dims]:
        """Each part's conjugate posterior."""
        dims = DIMS | {f"{axis}_concentration": (f"{axis}_cluster",) for axis in AXES}
        arrays = parameters_of(self.rows, self.cols, self.blocks)
        return arrays, {name: dims.get(name, ()) for name in arrays}

    @property
    def structure(self) -> Grid:
        (_, n_rows, k), (_, n_cols, m) = self.rows.counts.shape, self.cols.counts.shape
        return Grid(("row_weights", "col_weights"), (k, m), {}, (n_rows, n_cols))

    @functools.cached_property
    def clustering(self) -> Clustering:
        """The posterior means of the weights and the blocks' parameters."""
        found = self._averaged(self.reference)
        return found if self.consensus is None else about(found, self.consensus)

    def partitions(self, axis: int) -> Labels:
        """Each row's (0) or column's (1) largest weight, in some draws from all parts alike."""
        counts = (self.rows, self.cols)[axis].counts
        parts, rng = thinned(*counts.shape[:2]), np.random.default_rng(0)
        parts = np.repeat(parts, -(-FEWEST_DRAWS // len(parts)))
        return np.array([self._log_weights(rng, axis, i).argmax(1) for i in parts])

    def _log_weights(
        self, rng: np.random.Generator, axis: int, part: int
    ) -> Float[np.ndarray, "size clusters"]:
        """A draw of the weights, up to a factor for each row or column."""
        counts, concentration = (np.asarray(x)[part] for x in (self.rows, self.cols)[axis])
        if self.single:
            sizes = counts.sum(1, keepdims=True)
            chosen = categorical_in_numpy(rng, counts / np.where(sizes > 0, sizes, 1))
            counts = sizes * np.eye(len(concentration))[chosen]
        return _log_gamma(rng, counts + concentration)

    def by_chain(self, chains: int) -> list[Clustering]:
        """Each chain's or restart's own clustering."""
        return [self._averaged(at) for at in np.array_split(np.arange(len(self.parts)), chains)]

    def _averaged(self, reference: Int[np.ndarray, " reference"]) -> Clustering:
        row_weights, col_weights = self.weights
        hyperparams = {
            "row_concentration": self.rows.concentration,
            "col_concentration": self.cols.concentration,
            **self.blocks.family.shared(),
        }
        parts = (row_weights[:, :-1], col_weights[:, :-1]), self._tables[0], hyperparams
        return Clustering(*jax.tree.map(lambda x: np.asarray(x)[reference].mean(0), parts))

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """The predictive mean."""
        return in_chunks(lambda *cells: self._means(*cells).mean(0), CHUNK, rows, cols)

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells parts"]:
        """The mean of each cell given each part."""
        return self._means(rows, cols).T

    def _means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "parts cells"]:
        _, intercept, slope = self._tables
        left, right = self.weights[0][:, rows], self.weights[1][:, cols]
        means = ((left @ intercept) * right).sum(-1)
        if self.blocks.family.effects is not None:
            means += ((left @ slope) * right).sum(-1) * self._effect(rows, cols)[0]
        return means

    @in_double
    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        """The log predictive density of encoded values."""

        def of_chunk(rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]) -> Any:
            effect = self._effect(rows, cols)
            by_part = [
                _log_prob(blocks, left[rows], right[cols], x, *effect)
                for blocks, left, right in zip(self.parts, *self.weights, strict=True)
            ]
            return np.logaddexp.reduce(jax.device_get(by_part)) - np.log(len(by_part))

        return in_chunks(of_chunk, CHUNK, rows, cols, x)

    @in_double
    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        """Predictive quantiles of encoded values, for a family without levels.

        Each cell's mixture is first thinned to equally likely blocks, evenly spaced in order of
        their means, so that the cost does not grow with the number of blocks.
        """
        n_parts = len(self.parts)
        points = np.arange(-(-PICKS // n_parts) * n_parts) + 0.5
        points = (points / len(points)).reshape(-1, n_parts).T

        def of_chunk(rows: Positions, cols: Positions) -> Float[np.ndarray, "cells probabilities"]:
            effect, args = self._effect(rows, cols), []
            for i, (blocks, left, right) in enumerate(zip(self.parts, *self.weights, strict=True)):
                order = np.argsort(self._tables[1][i], axis=None)
                weights = (left[rows, :, None] * right[cols, None]).reshape(len(rows), -1)
                args.append(
                    _predictive_args(
                        blocks, order[stratified(weights[:, order], points[i])], *effect
                    )
                )
            distribution = self.blocks.family.predictive_law(
                *(np.hstack(arg) for arg in zip(*args, strict=True))
            )
            return np.stack([mixture_quantile(distribution, p) for p in probabilities], 1)

        return in_chunks(of_chunk, CHUNK // 8, rows, cols)

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        """The probability that an entry of each of two rows or columns draws the same cluster."""
        return same_cluster(self.weights[axis][:, :-1][:, at])

    @in_double
    def sample(self, most: int, seed: int) -> dict[str, np.ndarray]:
        """Draws of the NumPyro model's sites from the reference parts."""
        rng, draws = np.random.default_rng(seed), []
        for part in np.resize(self.reference, most):
            draw = _block_sites(self.parts[part], rng.integers(2**31))
            for axis, (name, own) in enumerate(zip(AXES, (self.rows, self.cols), strict=True)):
                draw |= {
                    f"{name}_weights": softmax(self._log_weights(rng, axis, part), 1),
                    f"{name}_concentration": own.concentration[part],
                }
            draws.append(draw)
        return stack(draws)

    def grown(self, added: tuple[int, int]) -> "Mixture":
        """With more rows and columns, which have no entries yet."""
        rows, cols = (
            axis._replace(counts=np.pad(axis.counts, ((0, 0), (0, n), (0, 0))))  # type: ignore[arg-type]
            for axis, n in zip((self.rows, self.cols), added, strict=True)
        )
        effects = self.effects.grown(added, self.blocks.family.neutral_effect)
        return replace(self, rows=rows, cols=cols, effects=effects)

    @functools.cached_property
    def weights(self) -> list[Float[np.ndarray, "parts size+1 clusters"]]:
        """Mean weights, followed by the prior's for an unseen row or column."""
        weights = []
        for counts, concentration in (self.rows, self.cols):
            gamma = np.pad(counts, ((0, 0), (0, 1), (0, 0))) + np.asarray(concentration)[:, None]
            weights.append(gamma / gamma.sum(-1, keepdims=True))
        return weights

    @functools.cached_property
    @in_double
    def _tables(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        # Our families' functions run in NumPy, and so compile nothing.
        tabulate = _tabulate if self.blocks.family._is_ours else jax.jit(_tabulate)
        return stack([tabulate(blocks) for blocks in self.parts])

    @functools.cached_property
    def parts(self) -> list[Blocks]:
        """Parts are evaluated one by one, so that their number never forces a compilation."""
        return [jax.tree.map(itemgetter(i), self.blocks) for i in range(len(self.blocks.stats))]

    @functools.cached_property
    def _grown_effects(self) -> EffectEstimates:
        return self.effects.grown((1, 1), self.blocks.family.neutral_effect)

    def _effect(self, rows: Positions, cols: Positions) -> tuple[Any, Any]:
        """Each cell's effect, and its variance."""
        effects, variances = self._grown_effects.take((rows, cols))[:2]
        return self.blocks.family.combine(*effects), variances.row + variances.col


@dataclass(frozen=True, eq=False)
class MixtureByType(Mixture):
    """Under ``ByColumn``, each type's columns are a mixture of their own with the same rows."""

    @property
    def structure(self) -> Grid:
        return by_type(super().structure, self.blocks.family, self.effects.means.col)

    def partitions(self, axis: int) -> Labels:
        return super().partitions(axis) + (
            self.cols.counts.shape[2] * self._types[:-1] if axis else 0
        )

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        same, types = super().coassignment(axis, at), self._types[:-1]
        return same * np.equal.outer(types[at], types[at]) if axis else same

    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        return self._by_type(cols, lambda own, at: own.log_prob(rows[at], cols[at], x[at]))

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        return self._by_type(cols, lambda own, at: own.quantiles(rows[at], cols[at], probabilities))

    def _means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "parts cells"]:
        return self._by_type(cols, lambda own, at: own.means(rows[at], cols[at])).T

    def _averaged(self, reference: Int[np.ndarray, " reference"]) -> Clustering:
        columns = [np.flatnonzero(self._types[:-1] == t) for t in range(len(self._each))]
        found = [own._averaged(reference) for own in self._each]
        for t, (rows, cols) in enumerate(x.memberships for x in found):
            found[t] = replace(found[t], memberships=(rows, cols[columns[t]]))
        return joined(found, columns)

    def _by_type(self, cols: Positions, answer: Callable[[Mixture, Any], np.ndarray]) -> np.ndarray:
        types = self._types[cols]
        answers = [answer(self._each[t], types == t) for t in np.unique(types)]
        order = np.argsort(np.argsort(types, kind="stable"))
        return np.concatenate(answers or [np.zeros(0)])[order]

    @property
    def _types(self) -> Int[np.ndarray, " cols+1"]:
        return np.append(self.effects.means.col, 0).astype(int)

    @functools.cached_property
    def _each(self) -> list[Mixture]:
        family, stats = cast(ByColumn, self.blocks.family), self.blocks.stats
        return [
            Mixture(self.rows, self.cols, Blocks(*pair), self.effects, self.reference)
            for pair in family._split(stats)
        ]


def _log_gamma(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Boosted and in logs, because a Gamma draw with a tiny shape underflows."""
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


def _tabulate(blocks: Blocks) -> tuple[dict[str, Array], Float[Array, "K L"], Float[Array, "K L"]]:
    """The blocks' summary, and the intercept and slope of their means in the effect."""
    family, stats = blocks
    intercept = family.mean(stats, 0.0)
    return family.summary(stats), intercept, family.mean(stats, 1.0) - intercept


@jax.jit
def _log_prob(
    blocks: Blocks,
    row_weights: Float[Array, "cells K"],
    col_weights: Float[Array, "cells L"],
    x: Float[Array, " cells"],
    effect: Float[Array, " cells"],
    variance: Float[Array, " cells"],
) -> Float[Array, " cells"]:
    family, stats = blocks
    if family.n_levels:
        table = family.probabilities(stats)[..., x.astype(int)]
        return jnp.log(jnp.einsum("ek,kle,el->e", row_weights, table, col_weights))
    log_density = family.for_prediction(variance).log_predictive(stats[:, :, None], x, effect)
    return logsumexp(log_density, (0, 1), b=row_weights.T[:, None] * col_weights.T)


@jax.jit
def _predictive_args(
    blocks: Blocks,
    picks: Int[Array, "cells picks"],
    effect: Float[Array, " cells"],
    variance: Float[Array, " cells"],
) -> list[Float[Array, "cells picks"]]:
    stats = blocks.stats.reshape(-1, blocks.stats.shape[-1])[picks]
    return jnp.broadcast_arrays(
        *blocks.family.for_prediction(variance[:, None]).predictive_args(stats, effect[:, None])
    )


@jax.jit
def _block_sites(blocks: Blocks, seed: Int[Array, ""]) -> dict[str, Array]:
    params = run_model(blocks.family.parameters, blocks.stats, seed=jax.random.key(seed))[0]
    return params | blocks.family.readable(params) | blocks.family.shared()
