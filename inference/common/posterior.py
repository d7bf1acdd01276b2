"""What any model's result can answer, in positions and arrays."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from coclust_ppl.inference.common.covariates import Covariates
from coclust_ppl.inference.common.effects import EffectEstimates
from coclust_ppl.inference.common.program import Program, entry_mixture
from coclust_ppl.inference.core.layout import padded
from coclust_ppl.inference.core.numerics import Positions, in_chunks, in_double
from coclust_ppl.inference.structures.base import (
    Clustering,
    Consensus,
    Dims,
    Indices,
    Labels,
    Partition,
    Seen,
    Structure,
    Values,
    matching_labels,
    n_draws,
    relabelled,
    subset,
    tally,
)
from coclust_ppl.inference.structures.by_type import by_type
from coclust_ppl.inference.structures.consensus import (
    least_binder,
    least_information,
    stability,
    thinned,
)
from coclust_ppl.inference.structures.overlap import Overlap
from coclust_ppl.models import Entries
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.families.base import Family

CELLS, BATCH = 128, 32
# Without per-entry choices to sum out, a long list of cells goes in chunks of this many.
MANY_CELLS = 4096
# How many simulated values an interval rests on, at least.
SIMULATIONS = 4000

Question = Callable[[Array, Any, Family, Array, Array], Array]


class Posterior(Protocol):
    """Predictions average over all draws or restarts. Position -1 is an unseen row or column."""

    @property
    def clustering(self) -> Clustering: ...

    @property
    def reference(self) -> Indices: ...

    @property
    def consensus(self) -> Consensus | None: ...

    @property
    def effects(self) -> Any: ...

    @property
    def structure(self) -> Structure: ...

    def to_arrays(self) -> tuple[Values, Dims]:
        """Its arrays by name, whose first axis is of draws or restarts, and their other axes."""
        ...

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells draws"]:
        """The mean of each cell given each draw or restart."""
        ...

    def sample(self, most: int, seed: int) -> dict[str, np.ndarray]:
        """At most ``most`` draws of the model's sites, numbered as in the clustering."""
        ...

    def by_chain(self, chains: int) -> list[Clustering]:
        """Each chain's or restart's own clustering."""
        ...

    def partitions(self, axis: int) -> Labels:
        """Some draws of each row's (0) or column's (1) main cluster, from all chains alike."""
        ...

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        """The probability that two rows (0) or columns (1) among those ``at`` are together."""
        ...

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """The predictive mean."""
        ...

    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        """The log predictive density of encoded values."""
        ...

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        """Predictive quantiles of encoded values, for a family without levels."""
        ...


@dataclass(frozen=True, eq=False)
class Draws:
    """Sites with one leading axis of draws. The ``reference`` draws agree on cluster numbers.

    With a ``consensus``, that gives the labels. A user's model predicts from its ``raw`` values,
    as they were before they were aligned.
    """

    program: Program
    family: Family
    effects: EffectEstimates
    structure: Structure
    values: Values
    reference: Int[np.ndarray, " reference"]
    consensus: Consensus | None = None
    raw: Values | None = None
    covariates: Covariates = field(default_factory=Covariates)

    def __post_init__(self) -> None:
        vars(self).update(structure=by_type(self.structure, self.family, self.effects.means.col))

    @functools.cached_property
    def clustering(self) -> Clustering:
        """Posterior means."""
        if self.consensus is not None:
            return self.structure.summarise_about(self.values, self.consensus)
        return self.structure.summarise(subset(self.values, self.reference))

    def partitions(self, axis: int) -> Labels:
        """Some draws of each row's (0) or column's (1) main cluster, from all chains alike."""
        at = thinned(len(self), self.structure.shape[axis])
        return self.structure.partitions(subset(self.values, at), axis)

    def pooled(self, seen: Seen) -> "Draws":
        """With the consensus of all draws as its labels."""
        rows, cols = (consensus_of(self, axis, seen[axis]) for axis in (0, 1))
        return replace(self, consensus=(rows, cols))

    def by_chain(self, chains: int) -> list[Clustering]:
        """Each chain's or restart's own clustering."""
        parts = np.array_split(np.arange(len(self)), chains)
        return [self.structure.summarise(subset(self.values, at)) for at in parts]

    def coassignment(self, axis: int, at: Any = slice(None)) -> Float[np.ndarray, "size size"]:
        """The probability that two rows (0) or columns (1) are together."""
        values = dict(self.values)
        if name := self.structure.membership_sites[axis]:
            values[name] = values[name][:, at]
        return self.structure.among(axis, at).coassignment(values, axis)

    def to_arrays(self) -> tuple[Values, Dims]:
        """The draws by site."""
        return self.values, self.structure.dims

    def only(self, at: Int[np.ndarray, " some"]) -> "Draws":
        """Some of the draws, all of them reference draws."""
        values, raw = subset(self.values, at), self.raw and subset(self.raw, at)
        return replace(self, values=values, reference=np.arange(len(at)), consensus=None, raw=raw)

    def aligned(self, anchor: int) -> "Draws":
        """With all draws numbered like the reference draws, of which ``anchor`` is put first."""
        reference = led_by(anchor, self.reference)
        return replace(
            self, values=self.structure.align(self.values, anchor, reference), reference=reference
        )

    def sample(self, most: int, seed: int) -> Values:
        """The first of the reference draws."""
        return subset(self.values, self.reference[:most])

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """The predictive mean."""
        return in_chunks(lambda *cells: self.means(*cells).mean(1), self._chunk(rows), rows, cols)

    def log_prob(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, " cells"]:
        """The log predictive density of encoded values."""

        def of_chunk(*cells: np.ndarray) -> Float[np.ndarray, " cells"]:
            by_draw = self.log_probs(*cells)
            return np.logaddexp.reduce(by_draw, 1) - np.log(by_draw.shape[1])

        return in_chunks(of_chunk, self._chunk(rows), rows, cols, x)

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "cells probabilities"]:
        """Predictive quantiles of encoded values, by simulation."""

        def of_chunk(rows: Positions, cols: Positions) -> Float[np.ndarray, "cells probabilities"]:
            repeats = range(-(-SIMULATIONS // len(self)))
            x = np.hstack([self.simulate(rows, cols, seed) for seed in repeats])
            return np.quantile(x, probabilities, axis=1, method="inverted_cdf").T

        return in_chunks(of_chunk, CELLS, rows, cols)

    def means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells draws"]:
        """The mean of each cell given each draw."""
        means = self._ask(_mean, rows, cols, np.zeros(len(rows)), 0)
        if np.isnan(means).any():
            raise InputError(
                "The model's 'value' site has no mean. If it is a Categorical, give the model "
                "family='categorical'."
            )
        return means if self.family.n_levels else self.family.decode(means)

    def latent_means(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells draws"]:
        """The same, with any labels drawn that ``means`` sums out."""
        return self.means(rows, cols)

    def log_probs(
        self, rows: Positions, cols: Positions, x: Float[np.ndarray, " cells"]
    ) -> Float[np.ndarray, "cells draws"]:
        """The log density of each encoded value given each draw."""
        return self._ask(_log_prob, rows, cols, x, 0)

    def log_probs_under(
        self, effects: Float[np.ndarray, " cells"], rows: Positions, cols: Positions, x: np.ndarray
    ) -> Float[np.ndarray, "cells draws"]:
        """The same, with each cell's own effect."""
        return self._ask(_log_prob, rows, cols, x, 0, effects)

    def simulate(
        self, rows: Positions, cols: Positions, seed: int
    ) -> Float[np.ndarray, "cells draws"]:
        """One encoded value for each cell and draw."""
        return self._ask(_simulate, rows, cols, np.zeros(len(rows)), seed).astype(float)

    def __len__(self) -> int:
        return n_draws(self.values)

    def _chunk(self, cells: Positions, summing: bool = True) -> int:
        sums = summing and self.structure.fixed_size
        return MANY_CELLS if not sums and len(cells) > 8 * CELLS else CELLS

    def _batches(self, pads: bool) -> list[Values]:
        """The draws, with the last batch filled by repeats."""
        whole = len(self) - len(self) % BATCH
        ats: list[Any] = [slice(start, start + BATCH) for start in range(0, whole, BATCH)]
        ats += [np.arange(whole, whole + BATCH) % len(self)] * (whole < len(self))
        dims = self.structure.dims
        by_item = [name for name in self.values if pads and dims[name][:1] in (("row",), ("col",))]
        return [
            batch | {name: padded(batch[name], axis=1) for name in by_item}
            for batch in (subset(self.raw or self.values, at) for at in ats)
        ]

    @functools.cached_property
    def _on_device(self) -> dict[bool, list[dict[str, Array]]]:
        return {}

    @in_double
    def _ask(
        self,
        question: Question,
        rows: Positions,
        cols: Positions,
        x: np.ndarray,
        seed: int,
        *own: np.ndarray,
    ) -> np.ndarray:
        unseen = int((rows < 0).any()), int((cols < 0).any())
        effects = self.effects.grown(unseen, self.family.neutral_effect)
        # Unseen rows and columns are drawn from the prior, for lying beyond the draws' own.
        pads = self.program.paddable and not any(unseen)
        means = [padded(x) if pads else x for x in effects.means]
        shape = len(means[0]), len(means[1])
        rng = np.random.default_rng(seed)
        # A copy on the device pays only if it is used again, which the diagnostics' is not.
        if question is _mean and len(rows) <= CELLS:
            batches: Any = self._batches(pads)
        elif (batches := self._on_device.get(pads)) is None:
            batches = self._on_device[pads] = jax.device_put(self._batches(pads))

        def of_chunk(rows: Any, cols: Any, x: np.ndarray, effect: Any = None) -> np.ndarray:
            entries = replace(Entries(rows, cols, None, shape, *means), entry_effects=effect)
            entries = self.covariates.added_to(entries)
            family = self.family.for_prediction(
                effects.variances.row[rows] + effects.variances.col[cols]
            )
            entries, family, x = jax.device_put((entries, family, x))
            seeds = rng.integers(2**32, size=(len(batches), BATCH, 2), dtype=np.uint32)
            answers = [
                _over_draws(question, self.program, entries, family, *batch, x)
                for batch in zip(batches, seeds, strict=True)
            ]
            return np.concatenate(answers)[: len(self)].T

        chunk = self._chunk(rows, question is not _simulate)
        return in_chunks(of_chunk, chunk, rows.astype(int), cols.astype(int), x, *own)


def consensus_of(posterior: Posterior, axis: int, seen: Bool[np.ndarray, " size"]) -> Partition:
    """The partition of least expected loss. Items not ``seen`` have no say, and get -1."""
    draws, partition = posterior.partitions(axis)[:, seen], np.full(len(seen), -1)
    if posterior.structure.fixed_size:
        partition[seen] = least_binder(draws, _pooled_memberships(posterior, draws, axis, seen))
    else:
        partition[seen] = least_information(draws)
    return partition


def _pooled_memberships(
    posterior: Posterior, draws: Labels, axis: int, seen: Bool[np.ndarray, " size"]
) -> Float[np.ndarray, "seen clusters"]:
    """The clustering's if that is of all draws; otherwise votes of the draws, matched to it."""
    shown = posterior.clustering.memberships[axis][seen]
    if len(posterior.reference) == n_draws(posterior.to_arrays()[0]):
        return shown
    k, both = shown.shape[1], np.vstack([shown.argmax(1), draws])
    order = matching_labels(both, k, 0, np.zeros(1, int))
    # The matching leaves out empty clusters, so the first line says which was which.
    return tally(order[0][relabelled(both, order)[1:]].T, k) / len(draws)


def stability_of(posterior: Posterior, axis: int) -> Float[np.ndarray, " size"]:
    """How surely each row (0) or column (1) is with the others of its cluster."""
    structure = posterior.structure
    if isinstance(structure, Overlap):
        return structure.stability(posterior.to_arrays()[0], posterior.reference, axis)
    return stability(posterior.partitions(axis), structure.labels(posterior.clustering, axis))


def led_by(anchor: int, reference: Indices) -> Indices:
    """The reference draws, with ``anchor`` first."""
    return np.append(anchor, reference[reference != anchor])


@jax.jit(static_argnums=(0, 1))
def _over_draws(
    question: Question,
    program: Program,
    entries: Entries,
    family: Family,
    draws: dict[str, Array],
    seeds: Int[Array, "batch 2"],
    x: Float[Array, " cells"],
) -> Float[Array, "batch cells"]:
    def of_draw(draw: dict[str, Array], seed: Int[Array, " 2"]) -> Float[Array, " cells"]:
        key = jax.random.wrap_key_data(seed)
        log_weights, distribution = entry_mixture(
            program, entries, family, draw, key, question is not _simulate
        )
        return question(log_weights, distribution, family, x, jax.random.fold_in(key, 7))

    return jax.vmap(of_draw)(draws, seeds)


def _flat(x: Float[Array, "... cells"]) -> Float[Array, "components cells"]:
    return x.reshape(-1, x.shape[-1])


def _log_prob(log_weights: Array, distribution: Any, family: Family, x: Array, key: Array) -> Array:
    return logsumexp(
        _flat(
            log_weights
            + distribution.log_prob(x.astype(int) if distribution.support.is_discrete else x)
        ),
        0,
    )


def _mean(log_weights: Array, distribution: Any, family: Family, x: Array, key: Array) -> Array:
    if family.n_levels:
        codes = jnp.arange(family.n_levels).reshape(-1, *[1] * log_weights.ndim)
        mean = jnp.tensordot(
            family.decode(np.arange(family.n_levels)), jnp.exp(distribution.log_prob(codes)), 1
        )
    else:
        mean = distribution.mean
    return _flat(jnp.exp(log_weights) * mean).sum(0)


def _simulate(log_weights: Array, distribution: Any, family: Family, x: Array, key: Array) -> Array:
    return jnp.broadcast_to(distribution.sample(key), x.shape)
