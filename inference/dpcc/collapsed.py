"""Collapsed Gibbs sampling with merge-split moves, for DPCC and DPCCE.

The loops are sequential and change size, so they are in Numba, which is imported on first use.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from coclust_ppl.inference.common.partitions import (
    DirichletKernel,
    draw_weights,
    partition_sites,
    sizes_of,
    with_blocks,
)
from coclust_ppl.inference.common.starts import spectral_labels
from coclust_ppl.inference.core.kernel import Info, Sites, Temperature
from coclust_ppl.inference.core.layout import padded
from coclust_ppl.inference.core.numerics import Opaque, on_host
from coclust_ppl.inference.core.statistics import Labelled
from coclust_ppl.inference.core.variates import generator, key_words, philox_key
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Bases
from coclust_ppl.models._ensembles import LABEL_PRIOR
from coclust_ppl.models.families import ByColumn, Family

Labels = Int[np.ndarray, " size"]

NO_RUNS = np.zeros((0, 4), np.int64)


class State(NamedTuple):
    """The labels, numbered with no gaps; the concentrations; and the randomness for a draw."""

    labels: list[Labels]
    alphas: Float[np.ndarray, " 2"]
    seed: UInt32[np.ndarray, " 2"]

    @staticmethod
    def of(labels: Any, alphas: Any) -> "State":
        numbered = [np.unique(z, return_inverse=True)[1].astype(np.int32) for z in labels]
        return State(numbered, np.array(alphas, float), np.zeros(2, np.uint32))


@dataclass(frozen=True)
class Collapsed(DirichletKernel):
    """A step is some ``sweeps``, with the weights and the blocks' parameters integrated out.

    On each axis a sweep makes some ``proposals`` to merge or split (Dahl, 2003; a share
    ``launched`` of them as in Jain and Neal, 2004), and ``scans`` the
    items one by one (Neal, 2000, algorithm 3). The objective is the log joint of the observations,
    the partitions and any learnt concentrations.
    """

    sweeps: int = 1
    proposals: int = 12
    scans: int = 1
    launched: float = 0.25

    jit: ClassVar[bool] = False
    _traceable: ClassVar[bool] = True

    def step(
        self, key: Array, state: State, data: Any, temperature: Temperature
    ) -> tuple[State, Info]:
        from coclust_ppl.inference.dpcc import moves

        def advance(
            words: np.ndarray, state: State, temperature: np.ndarray
        ) -> tuple[State, float]:
            rng, power = (
                np.random.default_rng(words),
                1 / float(temperature) if self.tempers else 1.0,
            )
            labels, alphas = (
                [np.array(z, np.int32) for z in state.labels],
                np.array(state.alphas, float),
            )
            settings = moves.Settings(
                self.truncation,
                self.learn,
                self.sweeps,
                self.scans,
                self.proposals,
                self.launched,
                power,
            )
            objective, most = self._sweep(rng, data[0].value, labels, alphas, settings)
            self._require_spare(most)
            objective += sum(map(moves.log_partition_prior, labels, alphas, [self.learn] * 2))
            return State(labels, alphas, rng.integers(2**32, size=2, dtype=np.uint32)), objective

        state, objective = on_host(advance, (state, 0.0), key_words(key), state, temperature)
        return state, Info(objective)

    def to_sites(self, state: State, data: Any) -> Sites:
        """The weights, and any blocks, are drawn from their posterior."""
        # A label beyond the truncation level is in no cluster.
        filled = state._replace(labels=[padded(z, self.truncation) for z in state.labels])
        sites = _sites(filled, data[1], self.truncation, self.learn)
        return sites | {f"{axis}_labels": z for axis, z in zip(AXES, state.labels, strict=True)}

    def from_sites(self, sites: Sites, data: Any) -> State:
        return State.of(*self._partitions(sites))

    @abstractmethod
    def _sweep(
        self, rng: Any, arrays: Any, labels: list[Labels], alphas: np.ndarray, settings: Any
    ) -> tuple[float, int]:
        """Move the arguments in place. It gives the log marginal, and the most clusters met."""


@jax.jit(static_argnums=(2, 3))
def _sites(state: Any, source: Labelled | None, truncation: int, learn: bool) -> Sites:
    keys, labels = jax.random.split(philox_key(state.seed)), list(map(jnp.asarray, state.labels))
    log_weights, _ = draw_weights(keys[0], sizes_of(labels, truncation), state.alphas, False)
    sites = partition_sites(labels, log_weights, state.alphas, learn)
    return sites if source is None else with_blocks(keys[1], source, sites)


@dataclass(frozen=True)
class CollapsedGibbs(Collapsed):
    """For DPCC, whose priors are those of Wang, Laskey, Domeniconi and Jordan (2011), section 3.1.

    It lists every observed cell, absent zeros included.
    """

    tempers: ClassVar[str] = "likelihood"
    _name = "dpcc-collapsed-gibbs"

    def prepare(self, entries: Any, family: Family) -> tuple[Opaque, Labelled]:
        from coclust_ppl.inference.common.marginals import (
            Marginal,
            chained,
            dirichlet_prior,
            level_tables,
        )
        from coclust_ppl.inference.dpcc.moves import Side, Types

        source = Labelled.of(entries, family, min(max(self.truncation * 3 // 4, 1), 16))
        prior, sides, filled = dirichlet_prior(family), [], Labelled(source.problem.padded())
        for axis, size in enumerate(source.shape):
            side = jax.device_get(source._side(axis))
            own, other, values = (x[side.observed] for x in side[:3])
            if prior is None:
                levels, stats = (
                    np.zeros(0, np.int32),
                    np.asarray(_statistics(filled, axis))[side.observed],
                )
            else:
                levels, stats = values.astype(np.int32), np.zeros((0, 0))
            sides.append(Side(np.searchsorted(own, np.arange(size + 1)), other, levels, stats))
        parts = family._split(stats) if isinstance(family, ByColumn) else [(family, stats)]
        if prior is None:
            each = [Marginal.of(*part) for part in parts]
        else:
            each = [_of_tables(level_tables(prior, len(levels)))]
        marginal, layout = chained(each)
        of_col = np.asarray(source.problem.effects.col, int) * isinstance(family, ByColumn)
        arrays = tuple(sides), marginal, Types(of_col, layout), float(source.log_base)
        return Opaque((*arrays, source.problem)), jax.device_put(filled)

    def init(self, key: Array, data: tuple[Opaque, Labelled]) -> State:
        """From k-means in a spectral embedding, with more clusters than are likely to be needed."""
        return State.of(spectral_labels(key, data[0].value[-1]), self.concentration)

    def _sweep(
        self, rng: Any, arrays: Any, labels: list[Labels], alphas: np.ndarray, settings: Any
    ) -> tuple[float, int]:
        from coclust_ppl.inference.dpcc.moves import sweep_matrix

        fit, most = sweep_matrix(rng, *arrays[:3], tuple(labels), alphas, settings)
        return fit + arrays[3], most


_statistics = jax.jit(
    lambda source, axis: source._statistics(axis, source._side(axis)), static_argnums=(1,)
)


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
        rng, most = generator(key), max(self.truncation * 3 // 4, 1)
        labels = [rng.choice(codes) for codes, *_ in data[0].value]
        # Too many labels are merged with their neighbours, which for a Mondrian's strips are alike.
        return State.of([z * most // max(z.max() + 1, most) for z in labels], self.concentration)

    def _sweep(
        self, rng: Any, arrays: Any, labels: list[Labels], alphas: np.ndarray, settings: Any
    ) -> tuple[float, int]:
        from coclust_ppl.inference.dpcc.moves import sweep_axis

        found = np.array(
            [
                [
                    sweep_axis(
                        rng, *arrays[axis][1:], NO_RUNS, labels[axis], alphas[axis:], settings
                    )
                    for axis in (0, 1)
                ]
                for _ in range(self.sweeps)
            ]
        )
        return found[-1, :, 0].sum(), found[..., 1].max()


def _base_labels(bases: Bases, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """One axis's labels by base; then each item's counts, their tables' numbers, and the tables."""
    from coclust_ppl.inference.common.marginals import level_tables

    views, size = [view for view in bases.views(blocks=False) if view.by == axis], bases.shape[axis]
    codes = np.array([np.asarray(view.labels()).ravel() for view in views])
    each = np.hstack(
        [np.eye(view.n_labels)[z] for view, z in zip(views, codes, strict=True)]
        + [np.ones((size, 1))]
    )
    # Every item has one label in each base, so the bases' totals share one count and one table.
    by_base = [level_tables([LABEL_PRIOR] * view.n_labels, size) for view in views]
    tables = np.array([by_base[0][0], sum(x[-1] for x in by_base)])
    return codes, each, np.append(np.zeros(each.shape[1] - 1, int), 1), _of_tables(tables)


def _of_tables(tables: Float[np.ndarray, "tables length"]) -> Any:
    from coclust_ppl.inference.common.marginals import Marginal

    return Marginal(np.zeros((0, 4), np.int64), np.zeros(0), tables, len(tables))
