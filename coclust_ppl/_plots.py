"""Pictures of a fit. Each takes ``ax=`` and returns the axes that it drew on."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.patches import Patch

from coclust_ppl import _arrangement, _raster
from coclust_ppl.inference.clustering import Overlaps
from coclust_ppl.models.errors import InputError, check_choice

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit

MISSING = "#d9d9d9"
MOST_NAMES = 50
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#56B4E9", "#E69F00", "#0072B2", "#CC79A7", "#009E73")


class Plots:
    """The plots of one fit, reached as ``fit.plot``."""

    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def matrix(self, ax: Axes | None = None, *, cmap: str | None = None) -> Axes:
        """The data, with rows and columns grouped by cluster and the blocks outlined.

        Of overlapping blocks the six largest are outlined, each in as many pieces as the order
        breaks it into. Where a matrix is large or sparse, a pixel shows the mean (for text, the
        commonest) of neighbouring cells.
        """
        data, ax = self._fit._data.held("plot.matrix"), axes_or_new(ax, (8.5, 6.5))
        pixels = _raster.rasterise(data, *self._orders)
        if isinstance(self._fit._posterior.clustering, Overlaps):
            # Colour is kept for the outlines.
            cmap = cmap or "bone"
        bar = self._show(ax, pixels, _colour_scale(pixels, data.categories, cmap))
        if data.categories is None:
            bar.set_label("value" if pixels.shape == data.shape else "mean of nearby cells")
            bar.ax.tick_params(labelsize=9)
        elif len(data.categories) <= MOST_NAMES:
            bar.set_ticks(range(len(data.categories)), labels=_plain(data.categories))
        keys = [Patch(facecolor=MISSING, label="missing")] * bool(np.isnan(pixels).any())
        _legend(ax, keys + self._outline(ax))
        return ax

    def overlaps(self, ax: Axes | None = None) -> Axes:
        """How many blocks hold each cell, in the order of :meth:`matrix`."""
        ax = axes_or_new(ax, (8.5, 6.5))
        rows, cols = (
            members[:, order[_raster.evenly(len(order))]].astype(int)
            for members, order in zip(self._fit.biclusters, self._orders, strict=True)
        )
        counts = rows.T @ cols
        most = max(counts.max(), 1)
        style = {"cmap": mpl.colormaps["Greys"].resampled(most + 1), "vmin": -0.5}
        bar = self._show(ax, counts, style | {"vmax": most + 0.5})
        bar.set_ticks(range(most + 1))
        bar.set_label("blocks that hold the cell")
        _legend(ax, self._outline(ax))
        return ax

    def blocks(self, param: str | None = None, ax: Axes | None = None) -> Axes:
        """One of ``fit.block_params``, by default the means: a grid, or else a bar per block."""
        tables = self._fit.block_params
        if not tables:
            raise InputError("The model has no site over both 'row_cluster' and 'col_cluster'.")
        param = param or ("mean" if "mean" in tables else next(iter(tables)))
        table, label = tables[check_choice("param", param, tables)], _plain([param])[0]
        ax = axes_or_new(ax, (7, 5))
        if table.ndim == 1:
            ax.bar(table.index, table, color=COLOURS[3])
            ax.set(xlabel="block", ylabel=label)
        else:
            ax.figure.colorbar(ax.imshow(table, aspect="auto", cmap="viridis"), ax=ax, label=label)
            ax.set(xlabel="column cluster", ylabel="row cluster")
        for axis in (ax.xaxis, ax.yaxis)[: table.ndim]:
            axis.set_major_locator(mpl.ticker.MaxNLocator(20, integer=True, min_n_ticks=1))
        ax.set_title(_title(self._fit))
        return ax

    def trace(self, ax: Axes | None = None) -> Axes:
        """The objective by step, one line per chain."""
        ax, trace = axes_or_new(ax, (7, 4)), self._fit.trace
        for chain, objective in trace.items():
            ax.plot(objective, label=str(chain), linewidth=1.2)
        if trace.shape[1] <= 10:
            ax.legend(title="chain", frameon=False)
        ax.set(xlabel="step", ylabel="objective", title=_title(self._fit))
        return ax

    @functools.cached_property
    def _orders(self) -> list[Int[np.ndarray, " size"]]:
        return [_arrangement.order(self._fit._posterior.clustering, axis) for axis in (0, 1)]

    def _show(self, ax: Axes, pixels: np.ndarray, style: dict[str, Any]) -> Colorbar:
        """An image of the reordered matrix, with its axes labelled."""
        data, found = self._fit._data, self._fit._posterior.clustering
        extent = 0, data.shape[1], data.shape[0], 0
        image = ax.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent, **style)
        sides = (ax.yaxis, data.row_names, "row"), (ax.xaxis, data.col_names, "column")
        for i, ((axis, names, noun), order) in enumerate(zip(sides, self._orders, strict=True)):
            labels = None if isinstance(found, Overlaps) else found.labels(i)[order]
            _label(axis, labels, names[order], noun)
        ax.set_title(_title(self._fit), loc="left")
        return ax.figure.colorbar(image, ax=ax, fraction=0.04, pad=0.02)

    def _outline(self, ax: Axes) -> list[Patch]:
        """Draw the blocks' edges, and give any keys that they need."""
        found, (down, across) = self._fit._posterior.clustering, self._orders
        if len(found.axes) == 2:
            for axis, rule in enumerate((ax.axhline, ax.axvline)):
                for edge in _edges(found.labels(axis)[self._orders[axis]])[1:-1]:
                    rule(edge, color="white", linewidth=1.2)
            return []
        keyed = isinstance(found, Overlaps)
        colours = COLOURS if keyed else itertools.repeat("white")
        keys = []
        for k, (rows, cols, colour) in enumerate(zip(*found.biclusters(), colours, strict=False)):
            style: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "linewidth": 1.4}
            pieces = _arrangement.rectangles(rows[down], cols[across])
            ax.add_collection(PolyCollection(pieces, **style), autolim=False)
            keys += [Patch(label=f"block {k}", **style)] * keyed
        return keys


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _title(fit: "Fit") -> str:
    return f"{type(fit.model).__name__}, {fit._posterior.clustering.describe()}, {fit.method}"


def _legend(ax: Axes, keys: list[Patch]) -> None:
    if len(keys) > 1:
        place: Any = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, -0.08),
            "ncols": 7,
            "fontsize": 9,
        }
        ax.legend(handles=keys, frameon=False, columnspacing=1, handlelength=1.4, **place)
    elif keys:
        ax.legend(
            handles=keys, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0
        )


def _plain(names: Any) -> list[str]:
    """Names as text that Matplotlib will not read as mathematics."""
    texts = (str(name) for name in names)
    return [(text if len(text) <= 30 else f"{text[:27]}...").replace("$", r"\$") for text in texts]


def _colour_scale(
    pixels: Float[np.ndarray, "height width"], categories: pd.Index | None, cmap: str | None
) -> dict[str, Any]:
    colours = mpl.colormaps[cmap or "viridis"].with_extremes(bad=MISSING)
    if categories is not None:
        return {
            "cmap": colours.resampled(len(categories)),
            "vmin": -0.5,
            "vmax": len(categories) - 0.5,
        }
    # A few extreme cells would otherwise take the whole scale.
    low, high = np.nanpercentile(pixels, [1, 99], method="nearest")
    return {"cmap": colours} | ({"vmin": low, "vmax": high} if low < high else {})


def _label(axis: Any, labels: Int[np.ndarray, " size"] | None, names: pd.Index, noun: str) -> None:
    """Name the members if they are few, or else the clusters if there are any."""
    if len(names) <= MOST_NAMES:
        texts = _plain(names)
        upright = noun == "column" and sum(map(len, texts)) > 60
        axis.set_ticks(np.arange(len(names)) + 0.5, texts, fontsize=8, rotation=90 * upright)
        axis.set_label_text(f"{noun}s, grouped by {'block' if labels is None else 'cluster'}")
    elif labels is None:
        axis.set_ticks([])
        axis.set_label_text(f"{len(names):,} {noun}s, grouped by block")
    else:
        edges = _edges(labels)
        wide = np.diff(edges) >= len(names) / 30
        centres = (edges[:-1] + edges[1:]) / 2
        axis.set_ticks(centres[wide], labels[edges[:-1]][wide], fontsize=9)
        axis.set_label_text(f"{noun} cluster ({len(names):,} {noun}s)")
    axis.set_tick_params(length=0)


def _edges(labels: Int[np.ndarray, " size"]) -> Int[np.ndarray, " edges"]:
    return np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
