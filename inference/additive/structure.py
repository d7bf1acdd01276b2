"""What draws of the additive model say about its layers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from coclust_ppl.inference.alignment import AXES, Values, reordered
from coclust_ppl.inference.clustering import Layer
from coclust_ppl.inference.structures import Grid, Seen

# Layers are matched on at most about this many rows, and as many columns.
MOST_COMPARED = 400


@dataclass(frozen=True)
class Layered(Grid):
    """Several grids, of which the first is shown. Aligning puts the strongest first."""

    identified: ClassVar[bool] = False

    def shares(self, axis: int) -> Float[np.ndarray, "draws size clusters"]:
        return self._labels(axis)[..., :1] == np.arange(self.sites.n_clusters[axis])

    def aligned(self, anchor: int, shown: np.ndarray) -> Values:
        """Each draw's layers, and their clusters, numbered to agree most with the anchor's."""
        orders = self._orders(anchor)
        values = reordered(self.values, self.sites, "layer", orders[0])
        for axis, order in zip(AXES, orders[1:], strict=True):
            for name, dims in self.sites.dims.items():
                if f"{axis}_cluster" in dims:
                    at = np.expand_dims(order, 3 if dims[1] == f"{axis}_cluster" else 2)
                    values[name] = np.take_along_axis(
                        values[name], at, 1 + dims.index(f"{axis}_cluster")
                    )
            old, layers = values[f"{axis}_labels"], np.arange(order.shape[1]) * order.shape[2]
            ranks = np.argsort(order).astype(np.int8).reshape(len(order), -1)
            values[f"{axis}_labels"] = np.stack(
                [x.take(layers + z) for x, z in zip(ranks, old, strict=True)]
            )
        strengths = Layered(
            self.sites, {k: x[shown] for k, x in values.items()}, self.shape
        ).strengths()
        return in_order(values, self, np.argsort(-strengths, kind="stable"))

    def clustering(self) -> Layer:
        shared = {"layer_strength": self.strengths()}
        shared |= {
            name: np.asarray(self.values[name].mean(0))
            for name in ("cuts", "noise_precision")
            if name in self.values
        }
        memberships = self.shares(0).mean(0), self.shares(1).mean(0)
        return Layer(memberships, {"mean": self.values["mean"][:, 0].mean(0)}, shared)

    def counts(self, seen: Seen) -> Values:
        return {}

    def series(self) -> Values:
        """Many sets of layers have the same sum, so only predictions are expected to agree."""
        return {}

    def strengths(self) -> Float[np.ndarray, " layers"]:
        """The standard deviation over cells of what each layer adds, beyond what biases could."""
        table, clusters = self.values["mean"], np.arange(self.sites.n_clusters[0])
        rows, cols = (
            np.stack([(self._compared(a) == k).mean(1) for k in clusters], -1) for a in (0, 1)
        )
        rows, cols = rows[..., None], cols[..., None, :]
        table = table - (table * rows).sum(2, keepdims=True)
        table = table - (table * cols).sum(3, keepdims=True)
        return np.sqrt((table**2 * rows * cols).sum((2, 3)).mean(0))

    def _labels(self, axis: int) -> Int[np.ndarray, "draws size layers"]:
        return self.values[f"{AXES[axis]}_labels"]

    def _compared(self, axis: int) -> Int[np.ndarray, "draws some layers"]:
        return self._labels(axis)[:, :: -(-self.shape[axis] // MOST_COMPARED)]

    def _orders(self, anchor: int) -> list[np.ndarray]:
        """Each draw's order of layers, and of the row and column clusters within those."""
        n_draws, n_layers, k, _ = self.values["mean"].shape
        overlaps = []
        for axis in (0, 1):
            labels = self._compared(axis)
            one_hot = np.eye(k, dtype=np.float32)

            def flags(draw: int) -> np.ndarray:
                return one_hot.take(labels[draw], 0).reshape(-1, n_layers * k)  # noqa: B023

            reference = flags(anchor) - flags(anchor).mean(0)
            each = np.stack([reference.T @ flags(draw) for draw in range(n_draws)])
            overlaps.append(each.reshape(n_draws, n_layers, k, n_layers, k) / len(reference))
        likeness = sum((x * x).sum((2, 4)) for x in overlaps)
        layers = np.array([linear_sum_assignment(-x)[1] for x in likeness])  # type: ignore[union-attr]
        clusters = [
            [
                [linear_sum_assignment(-x[a, :, b])[1] for a, b in enumerate(order)]
                for x, order in zip(side, layers, strict=True)
            ]
            for side in overlaps
        ]
        return [layers, *np.array(clusters)]


def in_order(values: Values, structure: Grid, order: Int[np.ndarray, " layers"]) -> Values:
    """The values with every draw's layers in this order."""
    dims = structure.sites.dims
    return {
        name: x.take(order, 1 + dims[name].index("layer")) if "layer" in dims[name] else x
        for name, x in values.items()
    }
