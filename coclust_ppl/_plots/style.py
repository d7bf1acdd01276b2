"""What the pictures share: colours, titles and labels."""

from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit

MISSING, MISSING_ON_PALE = "#d9d9d9", "#a6a6a6"
MOST_NAMES = 50
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#56B4E9", "#E69F00", "#0072B2", "#CC79A7", "#009E73")
MORE_COLOURS = (*COLOURS, "#000000", "#F0E442")
PROBABILITIES: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1, "aspect": "auto"}


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def edged(colour: str, edge: str, width: float) -> dict[str, Any]:
    """A line that shows over pale cells and dark ones alike."""
    stroke = withStroke(linewidth=width + 1, foreground=edge)
    return {"color": colour, "linewidth": width, "path_effects": [stroke]}


def title(fit: "Fit") -> str:
    return f"{type(fit.model).__name__}, {fit._posterior.clustering.describe()}, {fit.method}"


def legend(ax: Axes, keys: list[Patch]) -> None:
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


def plain(names: Any) -> list[str]:
    """Names as text that Matplotlib will not read as mathematics."""
    texts = (str(name) for name in names)
    return [(text if len(text) <= 30 else f"{text[:27]}...").replace("$", r"\$") for text in texts]


def colour_scale(
    pixels: Float[np.ndarray, "height width"],
    categories: pd.Index | None,
    cmap: str | None,
    has_background: bool,
) -> dict[str, Any]:
    """For ``imshow``. Typical cells of a background are pale, so that blocks stand out from it."""
    colours = mpl.colormaps[cmap or "viridis"].with_extremes(bad=MISSING)
    if categories is not None:
        return steps(colours, len(categories))
    # A few extreme cells would otherwise take the whole scale. A few levels all keep theirs.
    low, middle, high = np.nanpercentile(pixels, [1, 50, 99], method="nearest")
    if low == high or len(np.unique(pixels)) <= 20:
        low, high = np.nanmin(pixels), np.nanmax(pixels)
    if has_background and cmap is None and low < middle < high:
        colours = mpl.colormaps["PRGn"].with_extremes(bad=MISSING_ON_PALE)
        return {"cmap": colours, "norm": TwoSlopeNorm(middle, low, high)}
    return {"cmap": colours, "vmin": low, "vmax": high}


def steps(colours: Any, n_steps: int) -> dict[str, Any]:
    """A colour for each whole number from 0."""
    return {"cmap": colours.resampled(n_steps), "vmin": -0.5, "vmax": n_steps - 0.5}


def colour_bar(ax: Axes, image: Any) -> Any:
    """With an arrow at each end that some cells lie beyond."""
    cells, (low, high) = image.get_array(), image.get_clim()
    ends = ["neither", "min", "max", "both"][(cells.min() < low) + 2 * (cells.max() > high)]
    return ax.figure.colorbar(image, ax=ax, fraction=0.04, pad=0.02, extend=ends)


def write_values(ax: Axes, image: Any) -> None:
    """Each cell's value on it, if there is room."""
    table = image.get_array()
    if table.shape[0] <= 15 and table.shape[1] <= 10:
        for (i, j), x in np.ma.ndenumerate(table):
            colour = "black" if image.norm(x) > 0.55 else "white"
            ax.text(j, i, f"{x:.3g}", ha="center", va="center", color=colour, fontsize=9)


def label(
    axis: Any, labels: Int[np.ndarray, " size"] | None, names: pd.Index, noun: str, unit: str
) -> None:
    """Name the members if they are few, or else the clusters if there are any."""
    if len(names) <= MOST_NAMES:
        texts = plain(names)
        upright = axis.axis_name == "x" and sum(map(len, texts)) > 60
        axis.set_ticks(np.arange(len(names)) + 0.5, texts, fontsize=8, rotation=90 * upright)
        axis.set_label_text(f"{noun}s, grouped by {unit}")
    elif labels is None:
        axis.set_ticks([])
        axis.set_label_text(f"{len(names):,} {noun}s, grouped by {unit}")
    else:
        ends = edges(labels)
        wide = np.diff(ends) >= len(names) / 30
        centres = (ends[:-1] + ends[1:]) / 2
        axis.set_ticks(centres[wide], labels[ends[:-1]][wide], fontsize=9)
        axis.set_label_text(f"{noun} cluster ({len(names):,} {noun}s)")
    axis.set_tick_params(length=0)


def edges(labels: Int[np.ndarray, " size"]) -> Int[np.ndarray, " edges"]:
    return np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
