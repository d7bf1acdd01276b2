"""The base labels of an ensemble's cells, as counts. Nothing has the size of rows times columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from coclust_ppl.inference.common import dirichlet
from coclust_ppl.inference.core.statistics import Labels, running_total
from coclust_ppl.inference.core.variates import log_gamma_variates
from coclust_ppl.models._ensembles import LABEL_PRIOR, Bases, View
from coclust_ppl.models._mpcc import Inside

Counts = Float[Array, "*groups labels"]
# Labels are padded to a multiple of this, so that similar bases share compiled code.
GRAIN = 32


class LabelIndex(NamedTuple):
    """The labels of several views end to end, and which view each belongs to."""

    views: Float[Array, "labels views"]

    @staticmethod
    def of(views: Sequence[View]) -> "LabelIndex":
        owner = np.repeat(np.eye(len(views)), [view.n_labels for view in views], 0)
        return LabelIndex(_padded(owner.T).T)

    def log_marginal(self, counts: Counts) -> Float[Array, "*groups"]:
        """The probability of a group's labels: one Dirichlet-multinomial's, given their views."""
        prior = LABEL_PRIOR * self.views.sum(1)
        views = dirichlet.log_marginal(prior @ self.views, counts @ self.views)
        return dirichlet.log_marginal(prior, counts) - views

    def draw_natural(self, key: Array, counts: Counts) -> Counts:
        """The logs of a draw of each group's label probabilities."""
        logs = log_gamma_variates(key, (LABEL_PRIOR + counts).ravel()).reshape(counts.shape)
        return logs - jnp.log(jnp.exp(logs) @ self.views) @ self.views.T


class CellLabelCounts(NamedTuple):
    """The cells' base labels, as a :class:`mondrian.cuts.Source`.

    The cells that have a label are some rows by some columns, which ``flags`` mark. So a label's
    count in a rectangle is a product of two counts.
    """

    flags: list[Float[Array, "size labels"]]
    weights: Float[Array, " labels"]
    layout: LabelIndex

    @staticmethod
    def of(bases: Bases) -> "CellLabelCounts":
        views = list(bases.views(blocks=True))
        flags = [_padded(np.hstack([flags_of(view, axis) for view in views])) for axis in (0, 1)]
        weights = np.concatenate([np.full(v.n_labels, bases.weights[v.by]) for v in views])
        return jax.device_put(CellLabelCounts(flags, _padded(weights), LabelIndex.of(views)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.flags[0]), len(self.flags[1])

    @property
    def log_base(self) -> float:
        return 0.0

    def summed(self, labels: list[Labels], shape: tuple[int, int]) -> list[Array]:
        return [running_total(x) for x in map(jax.ops.segment_sum, self.flags, labels, shape)]

    def box_stats(self, table: list[Array], boxes: Int[Array, "n 2 2"]) -> Counts:
        rows, cols = (x[boxes[:, axis, 1]] - x[boxes[:, axis, 0]] for axis, x in enumerate(table))
        return self.weights * rows * cols

    def log_marginal(self, stats: Counts) -> Float[Array, "*groups"]:
        return self.layout.log_marginal(stats)

    def draw_natural(self, key: Array, stats: Counts) -> Counts:
        return self.layout.draw_natural(key, stats)

    def strip_scores(
        self, axis: int, others: Labels, inside: list[Inside], natural: Counts
    ) -> Float[Array, "size strips"]:
        own, other = (inside[i].astype(float) for i in (axis, 1 - axis))
        across = other.T @ jax.ops.segment_sum(self.flags[1 - axis], others, len(other))
        return self.flags[axis] @ (own @ (self.weights * across * natural)).T


def flags_of(view: View, axis: int) -> Float[np.ndarray, "size labels"]:
    """Which of a view's labels occur in each row (0) or column (1)."""
    base: Any = view.base
    items = (base.rows, base.cols)[axis]
    if view.by == 2:
        return np.eye(view.n_labels)[base.blocks].max(1 - axis)[items]
    return np.eye(view.n_labels)[items] if view.by == axis else np.ones((len(items), view.n_labels))


def _padded(x: np.ndarray) -> Any:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % GRAIN)])
