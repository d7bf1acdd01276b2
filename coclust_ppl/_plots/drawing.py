"""What the pictures share: titles, the labels of names and clusters, keys and colour bars."""

import textwrap
from typing import Any, Protocol

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import SymLogNorm
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation

from coclust_ppl._data.convert import NOUNS
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._run.levels import Levels, Shown
from coclust_ppl._run.request import History
from coclust_ppl._run.samples import Samples

Order = Int[np.ndarray, " size"]
MOST_NAMES, MOST_PIXELS = 50, 600


class Plotted(Protocol):
    """What the pictures need of a fit."""

    @property
    def model(self) -> Any: ...
    @property
    def method(self) -> str: ...
    @property
    def block_params(self) -> dict[str, Any]: ...
    @property
    def trace(self) -> pd.DataFrame: ...
    @property
    def _data(self) -> Dataset: ...
    @property
    def _history(self) -> History: ...
    @property
    def _shown(self) -> Shown: ...
    @property
    def _levels(self) -> Levels: ...
    @property
    def _trees(self) -> list[Any]: ...
    @property
    def _is_resampled(self) -> bool: ...
    def _order(self, axis: int) -> Order: ...
    def _stability(self, axis: int) -> np.ndarray: ...
    def _coassignment(self, axis: int, at: Any) -> np.ndarray: ...
    def _sampled(self, most: int) -> Samples: ...
    def _require_numbers(self, wanted: str) -> None: ...


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def edged(colour: str, edge: str, width: float) -> dict[str, Any]:
    """A line that shows over pale cells and dark ones alike."""
    stroke = withStroke(linewidth=width + 1, foreground=edge)
    return {"color": colour, "linewidth": width, "path_effects": [stroke]}


def title(fit: Plotted) -> str:
    structure, found = fit._shown.structure, fit._shown.clustering
    blocks = structure.describe(found)
    if structure.is_grid:
        rows, cols = (len(np.unique(structure.labels(found, axis))) for axis in (0, 1))
        blocks = f"{'one layer of ' * bool(found.layer_strengths)}{rows} x {cols} clusters"
    return f"{type(fit.model).__name__} by {fit.method}, {blocks}"


def legend(ax: Axes, keys: list[Any]) -> None:
    """Below the x axis's labels, so call it once those are set."""
    if not keys:
        return
    labels, frame = ax.xaxis.get_tightbbox(), ax.get_window_extent()
    inches = max(frame.y0 - labels.y0, 0) / ax.figure.dpi if labels else 0
    shift = ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    widths, room = [len(key.get_label()) + 6 for key in keys], 15 * frame.width / ax.figure.dpi
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + shift,
        ncols=len(keys) if sum(widths) <= room else max(int(room / max(widths)), 1),
        fontsize=9,
        frameon=False,
        columnspacing=1.2,
        handlelength=1.4,
    )


def plain(names: Any) -> list[str]:
    """Names as text that Matplotlib will not read as mathematics."""
    texts = (str(name) for name in names)
    return [(text if len(text) <= 30 else f"{text[:27]}...").replace("$", r"\$") for text in texts]


def level_names(levels: pd.Index) -> list[str]:
    return plain(f"{x:g}" if isinstance(x, float) else x for x in levels)


def colour_bar(ax: Axes, image: Any, text: str) -> Colorbar:
    """With an arrow at each end that some cells lie beyond."""
    cells, (low, high) = image.get_array().compressed(), image.get_clim()
    ends = ["neither", "min", "max", "both"][int((cells < low).any() + 2 * (cells > high).any())]
    logs = isinstance(image.norm, SymLogNorm)
    look: dict[str, Any] = {"format": "{x:,g}"} if logs else {}
    bar = ax.figure.colorbar(image, ax=ax, fraction=0.04, pad=0.02, extend=ends, **look)
    bar.set_label(text + ", on a log scale" * logs)
    bar.ax.tick_params(labelsize=9)
    return bar


def label(
    fit: Plotted,
    axis: Any,
    side: int,
    order: Order,
    texts: list[str] | None = None,
    labels: Order | None = None,
    named: bool | None = None,
) -> None:
    """Name the rows or columns, by default if few, and number their clusters or ``labels``."""
    structure, noun, across = fit._shown.structure, NOUNS[side], axis.axis_name == "x"
    unit, group = structure.unit, f"{noun} cluster"
    if structure.overlapping:
        group = "likeliest block, or -1 for none"
    else:
        labels = structure.labels(fit._shown.clustering, side)[order]
    axis.set_tick_params(length=0)
    if len(order) <= MOST_NAMES if named is None else named:
        texts = texts or plain(fit._data.schema.names[side][order])
        room = int(14 * axis.axes.get_window_extent().width / axis.figure.dpi / len(texts))
        fits = not across or all(len(word) <= room for text in texts for word in text.split())
        if across and (fits or len(texts) <= 12):
            texts = [_wrapped(text, room if fits else 40) for text in texts]
        axis.set_ticks(
            np.arange(len(order)) + 0.5,
            texts,
            fontsize=float(np.clip(8 * MOST_NAMES / len(order), 1, 8)),
        )
        if (names := fit._data.schema.names[side]).name is not None or names.dtype.kind != "O":
            axis.set_label_text(noun if names.name is None else plain([names.name])[0])
        if not fits:
            slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
            plt.setp(axis.get_ticklabels(), **slanted if len(texts) <= 30 else {"rotation": 90})
        if labels is None:
            axis.set_label_text(f"{noun}s, grouped by {unit}")
        else:
            ax = axis.axes
            far = ax.secondary_xaxis("top").xaxis if across else ax.secondary_yaxis("right").yaxis
            _number(far, labels, group)
    elif labels is None:
        axis.set_ticks([])
        axis.set_label_text(f"{len(order):,} {noun}s, grouped by {unit}")
    else:
        _number(axis, labels, f"{group} ({len(order):,} {noun}s)")


def _wrapped(text: str, width: int) -> str:
    """A column's range starts a line of its own."""
    parts = text.replace(" (", "\n(", 1).splitlines()
    return "\n".join(textwrap.fill(part, max(width, 1)) for part in parts)


def _number(axis: Any, labels: Order, text: str) -> None:
    """Each cluster's number at its centre. Where two would collide, the larger keeps its own."""
    ends = edges(labels)
    centres = (ends[:-1] + ends[1:]) / 2
    kept: list[int] = []
    for k in np.argsort(-np.diff(ends), kind="stable"):
        if all(abs(centres[k] - centres[other]) >= len(labels) / 36 for other in kept):
            kept.append(k)
    kept.sort()
    axis.set_ticks(centres[kept], labels[ends[kept]], fontsize=9)
    axis.set_ticks(ends, minor=True)
    axis.set_tick_params(length=0)
    axis.set_tick_params(which="minor", length=6)
    axis.set_label_text(text)


def edges(labels: Order) -> Int[np.ndarray, " edges"]:
    return np.flatnonzero(np.diff(labels, prepend=-2, append=-2))


def evenly(size: int) -> Int[np.ndarray, " pixels"]:
    """The positions that an image's pixels stand for."""
    n_pixels = min(size, 2 * MOST_PIXELS)
    return np.arange(n_pixels) * size // n_pixels
