"""What the pictures share: colours, titles and labels."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Patch

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit

MISSING, MISSING_ON_GREY = "#d9d9d9", "#6b4f3a"
MOST_NAMES = 50
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#56B4E9", "#E69F00", "#0072B2", "#CC79A7", "#009E73")
PROBABILITIES: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": 1, "aspect": "auto"}


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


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
    pixels: Float[np.ndarray, "height width"], categories: pd.Index | None, colours: Any
) -> dict[str, Any]:
    if categories is not None:
        return {
            "cmap": colours.resampled(len(categories)),
            "vmin": -0.5,
            "vmax": len(categories) - 0.5,
        }
    # A few extreme cells would otherwise take the whole scale. A few levels all keep theirs.
    low, high = np.nanpercentile(pixels, [1, 99], method="nearest")
    clipped = low < high and len(np.unique(pixels)) > 20
    return {"cmap": colours} | ({"vmin": low, "vmax": high} if clipped else {})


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
