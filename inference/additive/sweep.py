"""The updates of the additive model's sites, put together. They never call JAX."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl.inference.additive import entries, layers, priors
from coclust_ppl.inference.additive.entries import Edges, Noise, PerEntry, Places
from coclust_ppl.inference.core.kernel import Sites
from coclust_ppl.inference.core.layout import grouped
from coclust_ppl.inference.structures.base import AXES
from coclust_ppl.models import Entries
from coclust_ppl.models import _additive as model

# Leapfrog steps on a layer's weights. A sweep moves those of one layer in this many.
LEAPS = 8
GAMMAS = priors.Gammas(
    model.NOISE_PRIOR, model.ITEM_NOISE_PRIOR, model.BIAS_PRIOR, model.LAYER_PRIOR
)


class Basis(NamedTuple):
    """Coordinates in which the weights' prior is standard and the ``features`` are orthogonal."""

    into: Float[np.ndarray, "features features"]
    back: Float[np.ndarray, "features features"]
    features: Float[np.ndarray, "features size"]
    spectrum: Float[np.ndarray, " features"]
    log_constant: float

    @staticmethod
    def of(design: np.ndarray, gram: np.ndarray, sds: Float[np.ndarray, " features"]) -> "Basis":
        spectrum, turn = np.linalg.eigh(gram[1:, 1:] * sds * sds[:, None])
        back, constant = _copy(turn.T * sds), -np.log(sds * math.sqrt(2 * math.pi)).sum()
        return Basis(turn / sds[:, None], back, back @ design[1:], spectrum.clip(0), constant)


class Axis(NamedTuple):
    """The rows or the columns. ``design`` has a constant, the pattern's features, then the user's.

    ``gram`` is its Gram matrix over the items that have entries. With side information the
    weights' prior changes, so there is no one ``basis``.
    """

    name: str
    at: Places
    side: layers.Side
    counts: Float[np.ndarray, " size"]
    design: Float[np.ndarray, "1+features size"]
    gram: Float[np.ndarray, "1+features 1+features"]
    n_pattern: int
    basis: Basis | None


class Data(NamedTuple):
    """``values`` are the levels' codes, or else standardised by ``scale``."""

    axes: list[Axis]
    values: np.ndarray
    n_levels: int
    scale: float

    @staticmethod
    def of(given: Entries, family: Any) -> "Data":
        at, axes = [np.array(x, np.uint32) for x in (given.rows, given.cols)], []
        counts = [np.bincount(x, minlength=n) for x, n in zip(at, given.shape, strict=True)]
        for i, name in enumerate(AXES):
            order, pointers = (x.astype(np.uint32) for x in grouped(at[1 - i], given.shape[1 - i]))
            pattern, side = (
                np.zeros((given.shape[i], 0)) if x is None else np.asarray(x, float)
                for x in (getattr(given, f"{name}_features"), getattr(given, f"{name}_side"))
            )
            design = np.ascontiguousarray(np.c_[np.ones(given.shape[i]), pattern, side].T)
            gram = (design * (counts[i] > 0)) @ design.T
            arranged = layers.Side(pointers, at[i][order], order)
            sds = np.full(pattern.shape[1], model.WEIGHT_SD)
            basis = None if side.shape[1] else Basis.of(design, gram, sds)
            axes.append(Axis(name, at[i], arranged, 1.0 * counts[i], design, gram, len(sds), basis))
        if family.n_levels:
            return Data(axes, np.array(given.values, np.uint32), family.n_levels, 1.0)
        scale = float(family.scale)
        return Data(axes, (np.asarray(given.values, float) - float(family.loc)) / scale, 0, scale)


class Sweep:
    """One chain's copy of the sites, latent values and residuals, which its methods update."""

    def __init__(
        self, rng: Any, data: Data, sites: Sites, latent: PerEntry, residual: PerEntry
    ) -> None:
        self.rng, self.data, self.sites = rng, data, dict(sites)
        self.latent, self.residual = _copy(latent), _copy(residual)
        self.margins = [self._margin(i) for i in (0, 1)]
        self.labels = [_copy(sites[f"{axis}_labels"].T, np.uint8) for axis in AXES]
        for axis, own, labels in zip(AXES, self.margins, self.labels, strict=True):
            # These share their memory with what is updated.
            self.sites[f"{axis}_labels"] = labels.T.view(np.int8)
            self.sites[f"{axis}_bias"], self.sites[f"{axis}_precision"] = own.bias, own.factors
        for name in ("standard_mean", "layer_precision"):
            self.sites[name] = _copy(sites[name])
        self.noise = float(model.noise_precision(sites))

    def run(self) -> float:
        """Update everything. It gives the log joint."""
        sites, gammas = self.sites, GAMMAS
        self.draw_latent(move_cuts=True)
        total = self._draw_side_precisions(0) + self._draw_side_precisions(1)
        if "noise_precision" not in sites:
            gammas = gammas._replace(noise=(0.0, 0.0))
        rest = sites["standard_mean"], sites["layer_precision"], self.residual
        self.noise = priors.draw_priors(self.rng, gammas, *self.margins, self.noise, *rest)
        total += self.draw_layers(0) + self.draw_layers(1)
        total += priors.log_joint(gammas, *self.margins, self.noise, *rest)

        drawn = {"noise_precision": self.noise, "offset": self.margins[0].slopes[0]}
        for axis, own in zip(self.data.axes, self.margins, strict=True):
            drawn[f"{axis.name}_bias_precision"] = own.bias_precision[0]
            drawn[f"{axis.name}_slopes"] = own.slopes[1 : 1 + axis.n_pattern]
            drawn[f"{axis.name}_side_slopes"] = own.slopes[1 + axis.n_pattern :]
        sites |= {name: x for name, x in drawn.items() if name in sites}
        if "gaps" in sites:
            alpha, n = model.GAP_CONCENTRATION, len(sites["gaps"])
            total += (alpha - 1) * sum(map(math.log, sites["gaps"]))
            total += math.lgamma(n * alpha) - n * math.lgamma(alpha)
        return total - len(self.residual) * math.log(self.data.scale)

    def draw_latent(self, move_cuts: bool) -> None:
        """With levels, the latent values, and perhaps the cuts."""
        data, sites, (rows, cols) = self.data, self.sites, self.margins
        if not data.n_levels:
            return
        edges = edges_of(sites, data.n_levels)
        noise = Noise(rows.at, cols.at, self.noise * rows.factors, cols.factors)
        given = self.rng, noise, data.values, edges
        entries.redraw(*given, self.latent, self.residual)
        if move_cuts and "gaps" in sites:
            entries.move_cuts(*given, model.GAP_CONCENTRATION, self.latent, self.residual)
            sites["gaps"] = (edges[2:-1] - edges[1:-2]) / (edges[-2] - edges[1])

    def draw_noise(self, i: int, free: Bool[np.ndarray, " size"]) -> None:
        """The ``free`` items' factors of the precision."""
        own, other = self.margins[i], self.margins[1 - i]
        held = own.factors[~free]
        priors.draw_factors(self.rng, GAMMAS.factor, own, other, self.noise, self.residual)
        own.factors[~free] = held

    def draw_layers(self, i: int, free: Bool[np.ndarray, " size"] | None = None) -> float:
        """One axis's labels and biases; and unless only some are ``free``, weights and tables.

        It gives the log prior of the labels and weights.
        """
        sites, axis = self.sites, self.data.axes[i]
        own, other = self.margins[i], self.margins[1 - i]
        items = layers.Items(
            self.labels[i],
            own.bias,
            own.centres,
            float(own.bias_precision[0]),
            self.noise * own.factors,
            self.labels[1 - i],
            other.factors,
            np.ones(len(own.bias), bool) if free is None else _copy(free, bool),
        )
        view, names = sites["standard_mean"].swapaxes(1, 1 + i), _weight_names(axis.name)
        n_layers, k, _ = view.shape
        basis = axis.basis or Basis.of(axis.design, axis.gram, _weight_sds(sites, axis))
        weights, leaps = np.zeros((n_layers, k, 0)), np.zeros(n_layers, int)
        if given := [sites[name] for name in names if name in sites]:
            weights = _copy(np.concatenate(given, 1).mT @ basis.into)
            if free is None:
                leaps[self.rng.permutation(n_layers)[: -(-n_layers // LEAPS)]] = LEAPS
        # One turn is enough for the tables, and the shorter axis's is the cheaper.
        learn = free is None and (len(own.bias), i) < (len(other.bias), 1 - i)
        arrays = layers.Layers(
            _copy(view),
            sites["layer_precision"],
            learn,
            weights,
            basis.features,
            basis.spectrum,
            leaps,
        )
        total = layers.draw_layers(self.rng, axis.side, items, arrays, self.residual)
        view[...] = arrays.tables
        if given and free is None:
            total += n_layers * k * basis.log_constant - np.vdot(weights, weights) / 2
            weights = (weights @ basis.back).mT
            # In the order that a saved fit has: another would round sums differently.
            parts = _copy(weights[:, : axis.n_pattern]), _copy(weights[:, axis.n_pattern :])
            sites |= {name: x for name, x in zip(names, parts, strict=True) if name in sites}
        return total

    def _margin(self, i: int) -> priors.Margin:
        sites, axis = self.sites, self.data.axes[i]
        name, end = axis.name, 1 + axis.n_pattern
        slopes, precisions = np.zeros((2, len(axis.design)))
        # Only the rows' biases have an offset.
        slopes[0], precisions[0] = 0.0 if i else sites["offset"], model.OFFSET_SD**-2
        slopes[1:end], precisions[1:end] = sites.get(f"{name}_slopes", 0), model.SLOPE_SD**-2
        slopes[end:] = sites.get(f"{name}_side_slopes", 0)
        return priors.Margin(
            *(axis.at, axis.counts, axis.design, axis.gram, i),
            *(precisions, slopes, slopes @ axis.design),
            _copy(sites[f"{name}_bias"]),
            _copy([sites[f"{name}_bias_precision"]]),
            _copy(sites[f"{name}_precision"]),
        )

    def _draw_side_precisions(self, i: int) -> float:
        """Those of the side information's coefficients. It gives their log prior."""
        sites, name = self.sites, AXES[i]
        if f"{name}_side_slopes" not in sites:
            return 0.0
        slopes, weights = sites[f"{name}_side_slopes"], sites[f"{name}_side_weights"]
        total, by_term = 0.0, (weights * weights).sum((0, 2))
        for site, prior, n, squares in (
            ("side_precision", model.SIDE_WEIGHT_PRIOR, weights[:, 0].size, by_term),
            ("side_slope_precision", model.SIDE_SLOPE_PRIOR, len(slopes), slopes @ slopes),
        ):
            drawn = self.rng.standard_gamma(prior[0] + n / 2, np.shape(squares))
            sites[f"{name}_{site}"] = drawn = drawn / (prior[1] + squares / 2)
            total += sum(priors.log_gamma(x, prior) for x in np.ravel(drawn))
        self.margins[i].slope_precisions[-len(slopes) :] = drawn
        return total


def entry_means(sites: Sites, data: Data) -> PerEntry:
    """The sum of the biases and the layers."""
    rows, cols = (axis.at for axis in data.axes)
    labels = (_copy(sites[f"{axis}_labels"], np.uint8) for axis in AXES)
    added = entries.layer_sums(rows, cols, _copy(sites["standard_mean"]), *labels)
    return added + sites["row_bias"][rows] + sites["col_bias"][cols]


def edges_of(sites: Sites, n_levels: int) -> Edges:
    """The bounds of the levels."""
    return np.concatenate([[-np.inf], model.cuts_of(sites, n_levels, np), [np.inf]])


def _copy(x: Any, dtype: Any = float) -> np.ndarray:
    """Numba compiles afresh for an array of another type or order, or one that is read-only."""
    return np.array(x, dtype, order="C")


def _weight_names(axis: str) -> tuple[str, str]:
    return f"{axis}_weights", f"{axis}_side_weights"


def _weight_sds(sites: Sites, axis: Axis) -> Float[np.ndarray, " features"]:
    sds = np.full(len(axis.design) - 1, model.WEIGHT_SD)
    sds[axis.n_pattern :] = sites[f"{axis.name}_side_precision"] ** -0.5
    return sds
