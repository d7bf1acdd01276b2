"""Collapsed Gibbs sampling with merge-split moves, for DPCC, DPCCE and the latent block model.

The loops are sequential and change size, so they are in Numba, which is imported on first use.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from coclust_ppl.inference.common.partition_priors import (
    Prior,
    partition_sites,
    partitions_in,
    sizes_of,
)
from coclust_ppl.inference.common.partitions import with_blocks
from coclust_ppl.inference.common.starts import spectral_labels
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.layout import Layout, padded
from coclust_ppl.inference.core.numerics import Opaque, on_host
from coclust_ppl.inference.core.statistics import Labelled, Problem, build_problem, entry_statistics
from coclust_ppl.inference.core.variates import generator, key_words, philox_key
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Bases
from coclust_ppl.models._ensembles import LABEL_PRIOR
from coclust_ppl.models.families import ByColumn, Family

Labels = Int[np.ndarray, " size"]

NO_RUNS = np.zeros((0, 4), np.int64)
# Under a Chinese restaurant: more than are likely to be needed, since merging is easier.
FIRST_CLUSTERS = 16


class State(NamedTuple):
    """The labels, the concentrations, and the randomness for a draw."""

    labels: list[Labels]
    alphas: Float[np.ndarray, " 2"]
    seed: UInt32[np.ndarray, " 2"]

    @staticmethod
    def of(labels: Any, alphas: Any) -> "State":
        labels = [np.array(z, np.int32) for z in labels]
        return State(labels, np.array(alphas, float), np.zeros(2, np.uint32))


@dataclass(frozen=True)
class Collapsed(Kernel):
    """A step is some ``sweeps``, with the weights and the blocks' parameters integrated out.

    On each axis a sweep makes some ``proposals`` to merge or split (Dahl, 2003; a share
    ``launched`` of them as in Jain and Neal, 2004), and ``scans`` the
    items one by one (Neal, 2000, algorithm 3). The objective is the log joint of the observations,
    the partitions and any learnt concentrations.
    """

    prior: Prior
    sweeps: int = 1
    proposals: int = 12
    scans: int = 1
    launched: float = 0.25

    jit: ClassVar[bool] = False
    _traceable: ClassVar[bool] = True

    def step(
        self, key: Array, state: State, data: Any, temperature: Temperature
    ) -> tuple[State, Info]:
        from coclust_ppl.inference.dpcc.moves import Seating, Settings

        prior = self.prior
        pairs = zip(prior.n_components, prior.added, strict=True)
        seatings = tuple(Seating(most, float(added), prior.learn) for most, added in pairs)

        def counted(labels: list[Labels]) -> list[Float[np.ndarray, " components"]]:
            pairs = zip(labels, prior.n_components, strict=True)
            return [np.bincount(z, minlength=n).astype(float) for z, n in pairs]

        def advance(words: np.ndarray, state: State, temperature: np.ndarray) -> Any:
            rng, alphas = np.random.default_rng(words), np.array(state.alphas, float)
            power = 1 / float(temperature) if self.tempers else 1.0
            settings = Settings(self.sweeps, self.scans, self.proposals, self.launched, power)
            # The moves number the clusters with no gaps.
            orders = [prior.order(rng, sizes) for sizes in counted(state.labels)]
            ranks = [np.argsort(orders[a]).astype(np.int32)[state.labels[a]] for a in (0, 1)]
            fit, most = self._sweep(rng, data[0].value, tuple(ranks), alphas, seatings, settings)
            prior.require_spare(most)
            labels = [orders[a].astype(np.int32)[ranks[a]] for a in (0, 1)]
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            return State(labels, alphas, seed), counted(labels), fit

        like = state, [np.zeros(n) for n in prior.n_components], 0.0
        state, sizes, fit = on_host(advance, like, key_words(key), state, temperature)
        return state, Info(_log_joint(prior, sizes, state.alphas, fit))

    def to_sites(self, state: State, data: Any) -> Sites:
        """The weights, and any blocks, are drawn from their posterior."""
        # A label beyond the components is in no cluster.
        labels = [padded(z, n) for z, n in zip(state.labels, self.prior.n_components, strict=True)]
        sites = _sites(self.prior, state._replace(labels=labels), data[1])
        return sites | {f"{axis}_labels": z for axis, z in zip(AXES, state.labels, strict=True)}

    def from_sites(self, sites: Sites, data: Any) -> State:
        return State.of(*partitions_in(self.prior, sites))

    @abstractmethod
    def _sweep(self, rng: Any, observed: Any, *rest: Any) -> tuple[float, int]:
        """With the last four arguments of ``moves.sweep_matrix``, and the same results."""


_log_joint = jax.jit(
    lambda prior, sizes, alphas, fit: fit + prior.log_prob(sizes, alphas), static_argnums=(0,)
)


@jax.jit(static_argnums=(0,))
def _sites(prior: Prior, state: Any, source: Labelled | None) -> Sites:
    keys, labels = jax.random.split(philox_key(state.seed)), list(map(jnp.asarray, state.labels))
    log_weights = prior.log_weights(keys[0], sizes_of(labels, prior.n_components), state.alphas)
    sites = partition_sites(prior, labels, log_weights, state.alphas)
    return sites if source is None else with_blocks(keys[1], source, sites)


class Observed(NamedTuple):
    """The problem, for the start; and its entries as ``moves.sweep_matrix`` reads them."""

    problem: Problem
    arrays: tuple[Any, Any, Any]
    log_base: float


@dataclass(frozen=True)
class CollapsedGibbs(Collapsed):
    """For a matrix. It lists every observed cell, absent zeros included.

    Under a Chinese restaurant this is DPCC, with the priors of Wang, Laskey, Domeniconi and Jordan
    (2011), section 3.1. Under a finite prior it is the latent block model.
    """

    tempers: ClassVar[str] = "likelihood"
    _name = "dpcc-collapsed-gibbs"

    def prepare(self, entries: Any, family: Family) -> tuple[Opaque, Labelled]:
        # The start takes its numbers of clusters from the lengths of the concentrations.
        rows, cols = map(np.ones, self.prior.first(FIRST_CLUSTERS))
        problem = build_problem(entries, family, (rows, cols))
        filled = jax.device_put(problem.padded())
        observed = Observed(problem, _arrays(filled, family), float(problem.log_base))
        return Opaque(observed), Labelled(filled)

    def init(self, key: Array, data: tuple[Opaque, Labelled]) -> State:
        """From k-means in a spectral embedding."""
        return State.of(spectral_labels(key, data[0].value.problem), self.prior.alphas)

    def _sweep(self, rng: Any, observed: Observed, *rest: Any) -> tuple[float, int]:
        from coclust_ppl.inference.dpcc.moves import sweep_matrix

        fit, most = sweep_matrix(rng, *observed.arrays, *rest)
        return fit + observed.log_base, most


def _arrays(problem: Problem, family: Family) -> tuple[Any, Any, Any]:
    """The entries, in the order that the problem has them; their marginal; and the types."""
    from coclust_ppl.inference.common.interpreter import Marginal, chained
    from coclust_ppl.inference.common.marginals import dirichlet_prior, level_tables, marginal_of
    from coclust_ppl.inference.dpcc.moves import Cells, Types

    assert isinstance(problem.shards, Layout)
    assert problem.shards.zeros is None
    rows, cols, values, observed = map(np.asarray, problem.shards.by_row[:4])
    levels, stats = np.zeros(0, np.int32), np.zeros((0, 0))
    if (prior := dirichlet_prior(family)) is None:
        stats = _statistics(problem.family, problem.effects, rows, cols, values)
        stats = np.asarray(stats)[observed]
        parts = family._split(stats) if isinstance(family, ByColumn) else [(family, stats)]
        each = [marginal_of(*part) for part in parts]
    else:
        levels = values[observed].astype(np.int32)
        each = [Marginal.of_tables(level_tables(prior, np.arange(len(levels) + 1)), len(prior) + 1)]
    marginal, layout = chained(each)
    of_col = np.asarray(problem.effects.col, int) * (family.effects == "type")
    cells = Cells(np.stack([rows[observed], cols[observed]]), levels, stats)
    return cells, marginal, Types(of_col, layout)


_statistics = jax.jit(entry_statistics)


@dataclass(frozen=True)
class Consensus(Collapsed):
    """For DPCCE: rows, and apart from them columns, are clustered by their base labels.

    The scan is equations 4.7 to 4.10 of Wang, Laskey, Domeniconi and Jordan (2011), with the
    Dirichlet-multinomial predictive of each base label within the candidate cluster.
    """

    # Steps after which its state can start another sampler.
    burn_in: int = 64

    version: ClassVar[int] = 2
    _name = "dpcce-collapsed-gibbs"

    def prepare(self, entries: Any, family: Any) -> tuple[Opaque, None]:
        """What it observes is :class:`Bases`."""
        return Opaque([_base_labels(entries, axis) for axis in (0, 1)]), None

    def init(self, key: Array, data: tuple[Opaque, None]) -> State:
        """From one base, chosen at random."""
        rng, (most, _) = generator(key), self.prior.first(max(self.prior.n_components))
        labels = [rng.choice(codes) for codes, *_ in data[0].value]
        # Too many labels are merged with their neighbours, which for a Mondrian's strips are alike.
        return State.of([z * most // max(z.max() + 1, most) for z in labels], self.prior.alphas)

    def _sweep(self, rng: Any, observed: Any, *rest: Any) -> tuple[float, int]:
        from coclust_ppl.inference.dpcc.moves import sweep_axis

        labels, alphas, priors, settings = rest
        fits, most = [0.0, 0.0], 0
        for axis in (0, 1) * self.sweeps:
            own = labels[axis], alphas[axis:], priors[axis]
            fits[axis], met = sweep_axis(rng, *observed[axis][1:], NO_RUNS, *own, settings)
            most = max(most, met)
        return sum(fits), most


def _base_labels(bases: Bases, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """One axis's labels by base; then each item's counts, their tables' numbers, and the tables."""
    from coclust_ppl.inference.common.interpreter import Marginal
    from coclust_ppl.inference.common.marginals import level_tables

    views, size = [view for view in bases.views(blocks=False) if view.by == axis], bases.shape[axis]
    codes = np.array([np.asarray(view.labels()).ravel() for view in views])
    each = np.hstack(
        [np.eye(view.n_labels)[z] for view, z in zip(views, codes, strict=True)]
        + [np.ones((size, 1))]
    )
    # Every item has one label in each base, so the bases' totals share one count and one table.
    by_base = [level_tables(np.full(v.n_labels, LABEL_PRIOR), np.arange(size + 1)) for v in views]
    tables = np.array([by_base[0][0], sum(x[-1] for x in by_base)])
    table_of = np.append(np.zeros(each.shape[1] - 1, int), 1)
    return codes, each, table_of, Marginal.of_tables(tables, len(tables))
