"""Pictures of the reordered matrix, with its blocks marked."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Patch, Rectangle

from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._plots import colours, drawing, trees
from coclust_ppl._plots.colours import COLOURS, Look
from coclust_ppl._plots.drawing import MOST_NAMES, MOST_PIXELS, Order, Plotted

Pixels = Float[np.ndarray, "height width"]
# A sparse matrix is drawn coarsely enough for a pixel to hold about this many stored cells.
CELLS_PER_PIXEL = 4
# The thickness of an overlapping block's bands, as a share of the matrix's.
BAND = 0.03


def matrix(
    fit: Plotted,
    orders: list[Order],
    cmap: str | None,
    block: int | None,
    strips: Any,
    named: Any,
    ax: Axes,
) -> None:
    data = fit._data
    if data.schema.coding is not None:
        keys, texts = _by_column(data, orders, cmap, ax)
    else:
        keys, texts = _on_one_scale(fit, orders, cmap, ax), None
    if np.ma.is_masked(ax.images[0].get_array()):
        keys.append(Patch(facecolor=tuple(ax.images[0].cmap.get_bad()), label="missing"))
    keys += trees.margins(fit, orders, strips, len(keys), ax)
    _frame(fit, orders, block, keys, texts, ax, named)


def overlaps(fit: Plotted, orders: list[Order], ax: Axes) -> None:
    blocks = fit._shown.structure.biclusters(fit._shown.clustering)
    rows, cols = (
        inside[:, order[drawing.evenly(len(order))]].astype(int)
        for inside, order in zip(blocks, orders, strict=True)
    )
    counts = rows.T @ cols
    most = max(counts.max(), 1)
    image = _show(ax, counts, orders, colours.of_steps(most + 1, "Greys"))
    drawing.colour_bar(ax, image, "blocks that hold the cell").set_ticks(range(most + 1))
    _frame(fit, orders, None, [], None, ax)


def unordered(data: Dataset) -> Bool[np.ndarray, " cols"]:
    """The columns whose levels have no order, so that a mean of them says nothing."""
    kinds, text = data.schema.kinds(), np.isin(np.arange(data.shape[1]), list(data.schema.texts))
    return (kinds == "unordered") | (kinds == "binary") & text


def category_codes(data: Dataset) -> tuple[dict[int, Int[np.ndarray, " levels"]], list[str]]:
    """For each unordered column, its levels' places in one key; and that key."""
    cols = np.flatnonzero(unordered(data)).tolist()
    levels = {j: drawing.level_names(data.schema.levels_of(j)) for j in cols}
    key = pd.Index(list(dict.fromkeys(name for names in levels.values() for name in names)))
    if len(key) > colours.MOST_CATEGORIES and data.schema.coding is not None:
        key = pd.Index([f"level {i + 1}" for i in range(max(map(len, levels.values())))])
        return {j: np.arange(len(names)) for j, names in levels.items()}, list(key)
    return {j: key.get_indexer(names) for j, names in levels.items()}, list(key)


def category_keys(look: Look, names: list[str]) -> list[Patch]:
    shown = names if len(names) <= MOST_NAMES else []
    return [Patch(facecolor=look["cmap"](i), label=name) for i, name in enumerate(shown)]


def _on_one_scale(fit: Plotted, orders: list[Order], cmap: str | None, ax: Axes) -> list[Patch]:
    data, held = fit._data, fit._data.held("plot.matrix")
    n_levels, nominal = data.family.n_levels, bool(unordered(data).all())
    pixels = _rasterise(held, orders, commonest=nominal or data.schema.categories is not None)
    whole = pixels.shape == data.shape
    if n_levels and (whole or nominal or data.schema.categories is not None):
        levels, look = data.schema.levels, colours.of_steps(n_levels, cmap)
        if keyed := nominal and cmap is None:
            look = colours.of_categories(n_levels)
        edges = np.arange(n_levels + 1) - 0.5
        if data.schema.categories is None:
            x = (levels := levels.sort_values()).to_numpy(float)
            edges = np.r_[x[0] - 0.5, (x[:-1] + x[1:]) / 2, x[-1] + 0.5]
        image = _show(ax, pixels, orders, look | {"norm": BoundaryNorm(edges, n_levels)})
        names, step = drawing.level_names(levels), -(-n_levels // 25)
        if keyed:
            return category_keys(look, names)
        bar = drawing.colour_bar(ax, image, "value" if whole else "commonest of nearby cells")
        bar.set_ticks(list((edges[:-1] + edges[1:]) / 2)[::step], labels=names[::step])
        bar.minorticks_off()
        return []
    counts = data.family._kind == "count"
    # Typical cells of a background are pale, so that blocks stand out from it.
    middle = np.nanmedian(pixels) if fit._shown.structure.overlapping and not counts else None
    look = colours.of_numbers(pixels, cmap, trim=1, middle=middle, counts=counts)
    text = "value" if whole else "mean of nearby cells"
    drawing.colour_bar(ax, _show(ax, pixels, orders, look), text)
    return []


def _by_column(
    data: Dataset, orders: list[Order], cmap: str | None, ax: Axes
) -> tuple[list[Patch], list[str]]:
    """Numbers run over the whole scale in each column, and categories have their own colours."""
    held, (codes, key) = data.held("plot.matrix"), category_codes(data)
    values, nominal, ends = held._values.copy(), np.full(len(held._values), np.nan), []
    encoded = data.schema.encode(held._values, held._cols)
    for j, at in enumerate(held._by_column()):
        if data.schema.n_levels(np.array([j]))[0]:
            names = [name[:12] for name in drawing.level_names(data.schema.levels_of(j))]
            positions = encoded[at]
            values[at] = positions / max(len(names) - 1, 1)
            if j in codes:
                nominal[at] = codes[j][positions.astype(int)]
            brief = f"{len(names)} levels" if j in codes else f"{names[0]} to {names[-1]}"
            ends.append(", ".join(names) if len(names) <= 3 else brief)
            continue
        # A few extreme cells would otherwise take the whole scale.
        low, high = np.quantile(values[at], [0.02, 0.98], method="nearest") if len(at) else (0, 0)
        high = values[at].max(initial=high) if low == high else high
        values[at] = np.clip((values[at] - low) / (high - low or 1), 0, 1)
        ends.append(f"{low:,.4g} to {high:,.4g}")

    pixels = _rasterise(Matrix(held._rows, held._cols, values, *data.schema.names), orders)
    look: Look = {"cmap": colours.named(cmap or colours.DIVERGING), "vmin": 0, "vmax": 1}
    image, keys, names = _show(ax, pixels, orders, look), [], drawing.plain(data.schema.col_names)
    if len(codes) < data.shape[1]:
        text = "within the column's own range" + ", for nearby rows" * (pixels.shape != data.shape)
        drawing.colour_bar(ax, image, text).set_ticks([0, 1], labels=["low", "high"])
    if codes:
        pixels = _rasterise(
            Matrix(held._rows, held._cols, nominal, *data.schema.names), orders, True
        )
        look = colours.of_categories(len(key))
        _show(ax, pixels, orders, look | {"cmap": look["cmap"].with_extremes(bad="none")})
        keys = category_keys(look, _with_owners(key, codes, names))
    return keys, [f"{names[j]} ({ends[j]})" for j in orders[1]]


def _with_owners(key: list[str], codes: dict[int, Any], names: list[str]) -> list[str]:
    """A level that only one or two of the unordered columns have follows their names."""
    owners = [[names[j] for j, own in codes.items() if i in own] for i in range(len(key))]
    return [
        f"{', '.join(own)}: {level}" if len(own) < min(len(codes), 3) else level
        for level, own in zip(key, owners, strict=True)
    ]


def _show(ax: Axes, pixels: Pixels, orders: list[Order], look: Look) -> Any:
    extent = 0, len(orders[1]), len(orders[0]), 0
    return ax.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent, **look)


def _rasterise(data: Matrix, orders: list[Order], commonest: bool = False) -> Pixels:
    """Each pixel's mean observed value, or its commonest, or NaN if it has none."""
    density = len(data._values) / math.prod(data.shape)
    coarseness = 1.0 if density > 0.3 else math.sqrt(CELLS_PER_PIXEL / max(density, 1e-12))
    height, width = (
        min(size, MOST_PIXELS, max(100, round(size / coarseness))) for size in data.shape
    )
    down = np.argsort(orders[0]) * height // data.shape[0]
    across = np.argsort(orders[1]) * width // data.shape[1]
    pixel, values = down[data._rows] * width + across[data._cols], data._values

    if data.absent == "zero":
        counts = np.outer(np.bincount(down), np.bincount(across)).ravel()
        counts -= np.bincount(pixel[np.isnan(values)], minlength=height * width)
    else:
        counts = np.bincount(pixel, minlength=height * width)
    if commonest:
        votes = pd.DataFrame({"pixel": pixel, "code": values}).value_counts().reset_index()
        if data.absent == "zero":
            absent = counts - np.bincount(pixel[~np.isnan(values)], minlength=height * width)
            zeros = pd.DataFrame({"pixel": range(len(absent)), "code": 0.0, "count": absent})
            votes = pd.concat([votes, zeros[absent > 0]]).sort_values("count", ascending=False)
        winners = votes.drop_duplicates("pixel").set_index("pixel")["code"]
        return winners.reindex(range(height * width)).to_numpy().reshape(height, width)
    totals = np.bincount(pixel, np.nan_to_num(values), height * width)
    return (totals / np.where(counts > 0, counts, np.nan)).reshape(height, width)


def _frame(
    fit: Plotted,
    orders: list[Order],
    block: int | None,
    keys: list[Patch],
    texts: list[str] | None,
    ax: Axes,
    named: tuple[bool | None, bool | None] = (None, None),
) -> None:
    """Label the axes, mark the blocks, and give the key."""
    structure, found = fit._shown.structure, fit._shown.clustering
    drawing.label(fit, ax.yaxis, 0, orders[0], named=named[0])
    drawing.label(fit, ax.xaxis, 1, orders[1], texts, named=named[1])
    if structure.is_grid:
        for side in (0, 1):
            rules: Any = ax.vlines if side else ax.hlines
            edges = drawing.edges(structure.labels(found, side)[orders[side]])[1:-1]
            # Among very many clusters, the rules would hide the cells.
            if len(edges) < 2 * MOST_NAMES:
                rules(edges, 0, len(orders[1 - side]), **drawing.edged("white", "0.1", 0.9))
    else:
        rows, cols = (
            x[:, order] for x, order in zip(structure.biclusters(found), orders, strict=True)
        )
        if not structure.overlapping:
            for k in range(len(rows)):
                _outline(ax, rows[k], cols[k], k, drawing.edged("white", "0.1", 0.8))
        else:
            keys = [*_bands(ax, rows, cols, block), *keys]
            if block is not None:
                _outline(ax, rows[block], cols[block], block, drawing.edged("black", "white", 2))
    drawing.legend(ax, keys)


def _outline(
    ax: Axes, rows: Bool[np.ndarray, " rows"], cols: Bool[np.ndarray, " cols"], k: int, look: Look
) -> None:
    """A block that is one rectangle, with its number if there is room."""
    down, across = _runs(rows), _runs(cols)
    look |= {"facecolor": "none", "edgecolor": look.pop("color")}
    pieces = [_corners(x, y) for y in down for x in across]
    ax.add_collection(PolyCollection(pieces, **look), autolim=False)
    if rows.mean() > 0.035 and cols.mean() > 0.035:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        at = across[0].mean(), down[0].mean()
        ax.text(*at, str(k), ha="center", va="center", fontsize=9, bbox=box)


def _bands(
    ax: Axes,
    rows: Bool[np.ndarray, "blocks rows"],
    cols: Bool[np.ndarray, "blocks cols"],
    block: int | None,
) -> list[Patch]:
    """No order keeps all overlapping blocks whole, so each is a band above and one at the right."""
    shown = list(range(min(len(rows), len(COLOURS))))
    if block is not None and block not in shown:
        shown[-1] = block
    height, width, keys = rows.shape[1], cols.shape[1], []
    if not shown:
        return []
    for i, k in enumerate(shown):
        near, far = BAND * (i + 0.3), BAND * (i + 1.1)
        x, y = (width * (1 + near), width * (1 + far)), (-height * near, -height * far)
        pieces = [_corners(x, run) for run in _runs(rows[k])]
        pieces += [_corners(run, y) for run in _runs(cols[k])]
        ax.add_collection(PolyCollection(pieces, facecolor=COLOURS[i], linewidth=0), autolim=False)
        ax.text(np.mean(x), np.mean(y), str(k), ha="center", va="center", fontsize=9)
        text = f"block {k}: {rows[k].sum():,} x {cols[k].sum():,}"
        keys.append(Patch(facecolor=COLOURS[i], label=text))
    if len(rows) > len(shown):
        keys.append(Patch(facecolor="none", label=f"and {len(rows) - len(shown)} more"))
    ax.set(xlim=(0, x[1]), ylim=(height, y[1]))
    ax.spines[:].set_visible(False)
    ax.add_patch(Rectangle((0, 0), width, height, fill=False, linewidth=0.8, clip_on=False))
    ax.set_xlabel(f"{ax.get_xlabel()}. A block is where its two bands cross")
    return keys


def _runs(members: Bool[np.ndarray, " size"]) -> Int[np.ndarray, "runs 2"]:
    return np.flatnonzero(np.diff(members, prepend=False, append=False)).reshape(-1, 2)


def _corners(across: Any, down: Any) -> list[tuple[float, float]]:
    (x0, x1), (y0, y1) = across, down
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]
