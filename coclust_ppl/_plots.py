"""Pictures of a fit. Each takes ``ax=`` and returns the axes that it drew on."""

from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from coclust_ppl import _raster
from coclust_ppl.models.errors import InputError, check_choice

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit

MISSING = "#d9d9d9"
MOST_NAMES = 50


class Plots:
    """The plots of one fit, reached as ``fit.plot``."""

    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def matrix(self, ax: Axes | None = None, *, cmap: str | None = None) -> Axes:
        """The data, with rows and columns grouped by cluster and the blocks outlined.

        Clusters are ordered by their mean, and members by how firmly they belong. Where a matrix
        is large or sparse, a pixel shows the mean (for text, the commonest) of neighbouring cells.
        """
        fit, data = self._fit, self._fit._data.held("plot.matrix")
        ax = axes_or_new(ax, (8.5, 6.5))
        rows, cols = fit._posterior.clustering[:2]
        # A user's own model may have no block means; its clusters then keep their order.
        means = fit._posterior.clustering.block_params.get("mean")
        means = np.zeros((rows.shape[1], cols.shape[1])) if means is None else means
        row_order = _arrange(rows, means @ cols.mean(0))
        col_order = _arrange(cols, rows.mean(0) @ means)
        pixels = _raster.rasterise(data, row_order, col_order)

        style = _colour_scale(pixels, data.categories, cmap)
        n_rows, n_cols = data.shape
        image = ax.imshow(
            pixels, aspect="auto", interpolation="nearest", extent=(0, n_cols, n_rows, 0), **style
        )
        bar = ax.figure.colorbar(image, ax=ax, fraction=0.04, pad=0.02)
        if data.categories is None:
            bar.set_label("value" if pixels.shape == data.shape else "mean of nearby cells")
            bar.ax.tick_params(labelsize=9)
        elif len(data.categories) <= MOST_NAMES:
            bar.set_ticks(range(len(data.categories)), labels=_plain(data.categories))
        if np.isnan(pixels).any():
            key = Patch(facecolor=MISSING, label="missing")
            ax.legend(
                handles=[key], loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0
            )

        _mark(ax.yaxis, ax.axhline, rows.argmax(1)[row_order], data.row_names[row_order], "row")
        _mark(ax.xaxis, ax.axvline, cols.argmax(1)[col_order], data.col_names[col_order], "column")
        ax.set_title(_title(fit), loc="left")
        return ax

    def blocks(self, param: str | None = None, ax: Axes | None = None) -> Axes:
        """One of ``fit.block_params`` as a grid; by default the means."""
        tables = self._fit.block_params
        if not tables:
            raise InputError("The model has no site over both 'row_cluster' and 'col_cluster'.")
        param = param or ("mean" if "mean" in tables else next(iter(tables)))
        table = tables[check_choice("param", param, tables)]
        ax = axes_or_new(ax, (7, 5))
        image = ax.imshow(table, aspect="auto", cmap="viridis")
        ax.figure.colorbar(image, ax=ax, label=_plain([param])[0])
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(mpl.ticker.MaxNLocator(20, integer=True, min_n_ticks=1))
        ax.set(xlabel="column cluster", ylabel="row cluster", title=_title(self._fit))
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


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _title(fit: "Fit") -> str:
    clusters = " x ".join(str(shares.shape[1]) for shares in fit._posterior.clustering[:2])
    return f"{type(fit.model).__name__}, {clusters} clusters, {fit.method}"


def _plain(names: Any) -> list[str]:
    """Names as text that Matplotlib will not read as mathematics."""
    texts = (str(name) for name in names)
    return [(text if len(text) <= 30 else f"{text[:27]}...").replace("$", r"\$") for text in texts]


def _arrange(
    shares: Float[np.ndarray, "size clusters"], cluster_means: Float[np.ndarray, " clusters"]
) -> Int[np.ndarray, " size"]:
    rank = np.argsort(np.argsort(cluster_means, kind="stable"))
    return np.lexsort((-shares.max(1), rank[shares.argmax(1)]))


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


def _mark(
    axis: Any, rule: Any, labels: Int[np.ndarray, " size"], names: pd.Index, noun: str
) -> None:
    """Rule off the clusters, and label the members if they are few, or else the clusters."""
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
    for edge in edges[1:-1]:
        rule(edge, color="white", linewidth=1.2)
    if len(names) <= MOST_NAMES:
        texts = _plain(names)
        upright = noun == "column" and sum(map(len, texts)) > 60
        axis.set_ticks(np.arange(len(names)) + 0.5, texts, fontsize=8, rotation=90 * upright)
        axis.set_label_text(f"{noun}s, grouped by cluster")
    else:
        wide = np.diff(edges) >= len(names) / 30
        centres = (edges[:-1] + edges[1:]) / 2
        axis.set_ticks(centres[wide], labels[edges[:-1]][wide], fontsize=9)
        axis.set_label_text(f"{noun} cluster ({len(names):,} {noun}s)")
    axis.set_tick_params(length=0)
