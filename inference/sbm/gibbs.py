"""Collapsed Gibbs sampling for the stochastic block model. Numba is imported on first use."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from scipy import sparse

from coclust_ppl.inference.common.partition_priors import draw_weights
from coclust_ppl.inference.core.kernel import Info, Kernel, Sites, Temperature
from coclust_ppl.inference.core.numerics import Opaque
from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.inference.core.variates import block_sites, generator, generator_of
from coclust_ppl.inference.sbm.search import Form
from coclust_ppl.inference.search.cells import Cells, Statistics
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.inference.search.prior import AxisPrior
from coclust_ppl.models import Entries
from coclust_ppl.models.families import Family

PROPOSALS = 4


class Network(NamedTuple):
    """The links as ``sweep`` reads them."""

    family: Family
    links: Any
    marginal: Any
    log_base: float


@dataclass(frozen=True)
class NetworkGibbs(Kernel):
    """A step is some ``sweeps`` with the blocks integrated out, and then a draw of the other sites.

    The state is the model's sites. The objective is the log joint of the data and the partition.
    """

    prior: AxisPrior
    form: Form
    sweeps: int = 1

    jit: ClassVar[bool] = False
    _name = "sbm-collapsed-gibbs"

    def prepare(self, entries: Entries | Statistics, family: Family) -> Opaque:
        """From the model's entries, or from the statistics that the search has."""
        from coclust_ppl.inference.common.translator import translated
        from coclust_ppl.inference.sbm.sweep import Links

        own = entries if isinstance(entries, Statistics) else self._statistics(entries, family)
        cells, n = own.cells, own.cells.shape[0]
        effects = np.array(own.effects, float) if family.effects == "scale" else np.ones((2, n))
        zeros = np.zeros((2, family.n_statistics))
        if cells.zero is not None:
            zeros = own.family.statistics(np.full(2, cells.zero), np.arange(2.0))
            zeros = np.diff(zeros, axis=0, prepend=0)
        x, effect = cells.values, effects[0, cells.rows] * effects[1, cells.cols]
        stats = own.family.statistics(np.nan_to_num(x), effect) * ~np.isnan(x)[:, None]
        stats = stats - zeros[0] - effect[:, None] * zeros[1]
        where = sparse.csr_array(cells.matrix(np.arange(1, len(x) + 1)))
        each = [where, where.T.tocsr()][: 1 + self.form.directed]
        pointers = np.array([m.indptr + d * where.nnz for d, m in enumerate(each)], int)
        others = np.concatenate([m.indices for m in each]).astype(int)
        stats = np.concatenate([stats[m.data - 1] for m in each])
        links = Links(pointers, others, stats, zeros, effects)
        marginal = translated(family.log_marginal, family.n_statistics, {})
        log_base = own.log_base / (1 if self.form.directed else 2)
        return Opaque(Network(family, links, marginal, log_base))

    def step(
        self, key: Any, state: Sites, data: Opaque, temperature: Temperature
    ) -> tuple[Sites, Info]:
        sites, objective = self._swept(generator(key), state, data.value, self.sweeps)
        return sites, Info(objective)

    def from_sites(self, sites: Sites, data: Opaque) -> Sites:
        """Only the labels and any concentration are needed."""
        return self._swept(generator_of(sites), sites, data.value, 0)[0]

    def _swept(self, rng: np.random.Generator, sites: Sites, network: Network, sweeps: int) -> Any:
        from coclust_ppl.inference.sbm.sweep import sweep

        z, prior = np.array(sites["row_labels"], int), self.prior
        alpha = prior.added * prior.most or float(sites.get("row_concentration", 1.0))
        blocks, moves = self.form.blocks(prior.most), (PROPOSALS * sweeps, sweeps)
        fit, stats = sweep(
            rng, network.links, network.marginal, blocks, z, prior.added, alpha, *moves
        )
        if prior.added:
            # Every numbering of a finite mixture's clusters is as likely as any other.
            order = rng.permutation(prior.most)
            z, stats = np.argsort(order)[z], _moved(stats, blocks, order)
        stats = np.where(np.abs(stats) < 1e-7, 0, stats).reshape(*blocks.shape, -1)
        found = draw_weights(rng, prior, z, sites)
        found |= {"col_labels": z, "col_weights": found["row_weights"]}
        found |= jax.device_get(block_sites(rng.integers(2**31), network.family, stats))
        return found, fit + network.log_base + prior.log_prob(np.bincount(z))

    def _statistics(self, entries: Entries, family: Family) -> Statistics:
        rows, cols, x = (np.asarray(x) for x in (entries.rows, entries.cols, entries.values))
        if not self.form.directed:
            rows, cols, x = np.append(rows, cols), np.append(cols, rows), np.tile(x, 2)
        given: Any = entries.row_effects, entries.col_effects
        effects = Effects._make(np.ones(entries.shape[0]) if x is None else x for x in given)
        return Statistics(Cells(rows, cols, x * 1.0, entries.shape), InNumpy(family), effects)


def _moved(stats: np.ndarray, blocks: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The blocks' sums, once the clusters are in this order."""
    moved = np.zeros_like(stats)
    moved[blocks] = stats[blocks[np.ix_(order, order)]]
    return moved
