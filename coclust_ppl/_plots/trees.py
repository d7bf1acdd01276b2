"""The tree of clusters: beside the matrix, with strips of colour; and level by level."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like, to_rgba, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from coclust_ppl._data.convert import NOUNS
from coclust_ppl._data.frames import aligned, is_categorical
from coclust_ppl._plots import colours, drawing
from coclust_ppl._plots.colours import COLOURS
from coclust_ppl._plots.drawing import Order, Plotted
from coclust_ppl._run.diagnostics import STABLE

# The thickness of a tree and of a strip, as shares of the matrix's width or height.
TREE, STRIP = 0.11, 0.03


def margins(fit: Plotted, orders: list[Order], strips: Any, used: int, ax: Axes) -> list[Patch]:
    """Strips of colour and then the tree, to the left of the rows and above the columns.

    They are drawn on the matrix's own axes, whose limits grow. It returns the strips' keys, whose
    colours come after those ``used``.
    """
    keys: list[Patch] = []
    edges = [0.0, 0.0]
    for side, order in enumerate(orders):
        depth, option = len(orders[1 - side]), ("row_colors", "col_colors")[side]
        for table in aligned(strips[side], fit._data.schema.names[side], option):
            for name, column in table.items():
                near, edges[side] = (
                    edges[side] - 0.2 * STRIP * depth,
                    edges[side] - 1.2 * STRIP * depth,
                )
                fills, own = _colours(column, str(name), used + len(keys))
                keys += own
                _strip(
                    ax,
                    side,
                    fills[order[drawing.evenly(len(order))]],
                    len(order),
                    near,
                    edges[side],
                    str(name),
                )
        if (tree := fit._trees[side]) is not None and tree[0][:, 2].any():
            _tree(ax, side, tree[0], fit._shown.labels(side)[order], edges[side], TREE * depth)
            edges[side] -= 1.05 * TREE * depth
    if any(edges):
        ax.set(xlim=(edges[0], len(orders[1])), ylim=(len(orders[0]), edges[1]))
        ax.spines[:].set_visible(False)
    return keys


def levels(fit: Plotted, side: int, ax: Axes) -> None:
    table, shown = fit._levels.table(side), fit._shown.labels(side).max() + 1
    widths = table["persistence"].clip(upper=1 if len(table) == 1 else None)
    bars = ax.bar(table.index, widths / max(widths.max(), 1e-9), color="0.8")
    bars.set_label("persistence, as a share of the most")
    (line,) = ax.plot(table["stability"], "o-", color=COLOURS[3], label="stability over resamples")
    ax.axhline(STABLE, color="k", linestyle=":", linewidth=1)
    mark = ax.axvline(shown, color=COLOURS[1], linestyle="--", label=f"shown: {shown}")
    ax.set(
        xlabel=f"number of {NOUNS[side]} clusters", ylim=(min(table["stability"].min(), 0), 1.04)
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawing.legend(ax, [line, bars, mark])


def profile(fit: Plotted, table: pd.DataFrame, ax: Axes) -> None:
    """Ranks put all numbers on one scale, which percentages share."""
    z, lines, names = fit._shown.labels(0), [], []
    for name, column in table.items():
        if is_categorical(column):
            own = pd.Categorical(column)
            for code, level in list(enumerate(drawing.level_names(own.categories)))[
                len(own.categories) == 2 :
            ]:
                share = (
                    pd.Series(own.codes == code)
                    .where(own.codes >= 0)
                    .astype(float)
                    .groupby(z)
                    .mean()
                )
                lines.append(np.tile(share.to_numpy(), (3, 1)))
                names.append(f"{name}: % {level}")
        else:
            ranks = column.astype(float).rank(pct=True).groupby(z)
            lines.append(np.array([ranks.quantile(q) for q in (0.25, 0.5, 0.75)]))
            names.append(str(name))
    # Those that differ most between the clusters.
    at = np.sort(np.argsort(-np.ptp(np.nan_to_num(lines)[:, 1], axis=1))[: drawing.MOST_NAMES])
    found, keys = 100 * np.array(lines)[at], []
    for k, (low, middle, high) in enumerate(found.transpose(2, 1, 0)):
        y, colour = (
            np.arange(len(at)) + 0.6 * ((k + 0.5) / found.shape[2] - 0.5),
            COLOURS[k % len(COLOURS)],
        )
        ax.hlines(y, low, high, colour, linewidth=1.5)
        keys += ax.plot(
            middle,
            y,
            "osD^"[k // len(COLOURS) % 4],
            color=colour,
            markersize=5,
            label=f"cluster {k} ({np.sum(z == k):,})",
        )
    ax.set_yticks(range(len(at)), drawing.plain(np.array(names)[at]), fontsize=8)
    ax.set_yticks(np.arange(len(at) + 1) - 0.5, minor=True)
    ax.grid(True, "minor", "y", color="0.9")
    ax.tick_params("y", which="both", length=0)
    ax.set(
        xlim=(-2, 102),
        ylim=(len(at) - 0.5, -0.5),
        xlabel="median and quartiles, as percentiles of all rows; or percentage",
    )
    drawing.legend(ax, keys)


def _colours(column: pd.Series, name: str, used: int) -> tuple[np.ndarray, list[Patch]]:
    """Colours stand for themselves, as in seaborn. Other values are given some."""
    seen, fills = column.notna().to_numpy(), np.zeros((len(column), 4))
    values = column[seen]
    if values.dtype.kind in "iuf" and (values.dtype.kind == "f" or values.nunique() > len(COLOURS)):
        fills[seen] = colours.named("viridis")(values.rank(pct=True).to_numpy())
        ends = zip((0.0, 1.0), (values.min(), values.max()), strict=True)
        return fills, [
            Patch(facecolor=colours.named("viridis")(x), label=f"{name}: {y:.4g}") for x, y in ends
        ]
    codes, levels = pd.factorize(values.map(lambda x: tuple(x) if np.ndim(x) else x), sort=True)
    if all(is_color_like(x) and not str(x).replace(".", "").isdigit() for x in levels):
        fills[seen] = to_rgba_array([to_rgba(x) for x in levels])[codes]
        return fills, []
    look = colours.of_categories(used + len(levels))["cmap"]
    fills[seen] = look(used + codes)
    texts = drawing.plain(f"{name}: {x}" for x in levels[: drawing.MOST_NAMES])
    return fills, [Patch(facecolor=look(used + i), label=text) for i, text in enumerate(texts)]


def _strip(
    ax: Axes, side: int, fills: np.ndarray, size: int, near: float, far: float, name: str
) -> None:
    extent = (0, size, near, far) if side else (far, near, size, 0)
    ax.imshow(
        fills[None] if side else fills[:, None],
        aspect="auto",
        interpolation="nearest",
        extent=extent,
    )
    middle, text = (near + far) / 2, f" {drawing.plain([name])[0]} "
    look = (
        {"ha": "right", "va": "center"}
        if side
        else {"ha": "right", "va": "top", "rotation": 40, "rotation_mode": "anchor"}
    )
    x, y = (0, middle) if side else (middle, size)
    ax.text(x, y, text, fontsize=8, **look)


def _tree(
    ax: Axes, side: int, linkage: np.ndarray, labels: Order, base: float, depth: float
) -> None:
    """Heights are on a square-root scale, so that the first merges show."""
    ends = drawing.edges(labels)
    places = np.zeros(2 * len(linkage) + 1)
    places[labels[ends[:-1]]] = (ends[:-1] + ends[1:]) / 2
    heights = np.append(np.zeros(len(linkage) + 1), np.sqrt(linkage[:, 2] + 1e-9))
    heights, lines = base - depth * heights / heights.max(), []
    for node, (a, b) in enumerate(linkage[:, :2].astype(int), len(linkage) + 1):
        places[node] = (places[a] + places[b]) / 2
        lines.append(
            np.column_stack([heights[[a, node, node, b]], places[[a, a, b, b]]])[:, :: 1 - 2 * side]
        )
    ax.add_collection(LineCollection(lines, colors="0.2", linewidths=0.9), autolim=False)
