"""Pictures of the blocks' parameters."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from coclust_ppl._data.convert import NOUNS
from coclust_ppl._plots import cells, colours, drawing
from coclust_ppl._plots.colours import COLOURS
from coclust_ppl._plots.drawing import Order, Plotted
from coclust_ppl.models.errors import InputError, check_choice

Table = Float[np.ndarray, "K L"]

MOST_APART = 32


def blocks(fit: Plotted, orders: list[Order], param: str | None, ax: Axes) -> None:
    tables = fit.block_params
    if not tables:
        raise InputError("The model has no site over both 'row_cluster' and 'col_cluster'.")
    name = check_choice(
        "param", param or ("mean" if "mean" in tables else next(iter(tables))), tables
    )
    if tables[name].ndim == 1:
        _bars(fit, tables[name], name, ax)
    else:
        _grid(fit, orders, tables[name].to_numpy(float), name, param in (None, "mean"), ax)


def _bars(fit: Plotted, values: pd.Series, name: str, ax: Axes) -> None:
    structure, found = fit._shown.structure, fit._shown.clustering
    # The colours are those of the matrix's bands.
    keyed = [*COLOURS, *["0.6"] * len(values)][: len(values)]
    ax.bar(values.index, values, color=keyed if structure.overlapping else COLOURS[3])
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xlabel="block", ylabel=_meaning(fit, name))
    if len(values) <= 10:
        rows, cols = (x.sum(1) for x in structure.biclusters(found))
        ax.set_xticks(values.index, [f"{k}\n{rows[k]} x {cols[k]}" for k in values.index])
        ax.tick_params("x", labelsize=9)
        ax.set_xlabel("block, with its rows x columns")
    else:
        ax.set_xticks(values.index[:: -(-len(values) // 25)])
    if (level := found.hyperparams.get(f"background_{name}")) is not None and not level.ndim:
        line = ax.axhline(float(level), color="k", linestyle="--", label="background")
        drawing.legend(ax, [line])


def _grid(
    fit: Plotted, orders: list[Order], table: Table, name: str, typical: bool, ax: Axes
) -> None:
    """A cluster that is nobody's likeliest would show little but the prior, and is left out."""
    data, structure, found = fit._data, fit._shown.structure, fit._shown.clustering
    labels = [structure.labels(found, side) for side in (0, 1)]
    rows, cols = (pd.unique(x[order]) for x, order in zip(labels, orders, strict=True))
    members = [np.flatnonzero(labels[1] == k) for k in cols]
    coded = data.schema.coding is not None and name == "mean"
    # Columns in different units share a block's colour, but each has its own numbers.
    if apart := coded and data.shape[1] <= MOST_APART:
        cols, members = labels[1][orders[1]], list(orders[1][:, None])
    table, meaning = table[np.ix_(rows, cols)], _meaning(fit, name)
    in_units = _in_units(fit, table, orders[1]) if apart else None
    if coded:
        table, meaning = _standardised(fit, table, members), "mean, as a z-score of its columns"
    nominal = cells.unordered(data)[[own[0] for own in members]] & typical
    nominal &= bool({"probability", "probabilities"} & {*found.block_params})
    table[:, nominal] = np.nan

    look = colours.of_numbers(table, counts=data.family._kind == "count")
    image = ax.imshow(table, aspect="auto", **look)
    fills, texts, keys = image.to_rgba(table), _numbers(table) if in_units is None else in_units, []
    if not nominal.all():
        drawing.colour_bar(ax, image, meaning)
    if nominal.any():
        (codes, key), likeliest = cells.category_codes(data), np.full(table.shape, np.nan)
        for i in np.flatnonzero(nominal):
            chances = _chances(fit, rows, cols[i], len(codes[members[i][0]]))
            likeliest[:, i] = codes[members[i][0]][chances.argmax(1)]
            # Columns of one type share a probability for each position among their own levels.
            names = np.array(
                [drawing.level_names(data.schema.levels_of(int(j))) for j in members[i]]
            )
            texts[:, i] = [
                f"{'/'.join(pd.unique(names[:, p.argmax()]))[:14]}\n{p.max():.0%}" for p in chances
            ]
        look = colours.of_categories(len(key))
        keys, look["cmap"] = cells.category_keys(look, key), look["cmap"].with_extremes(bad="none")
        fills[:, nominal] = ax.imshow(likeliest, aspect="auto", **look).to_rgba(likeliest)[
            :, nominal
        ]

    if len(rows) <= (12 if nominal.any() else 20) and len(cols) <= (MOST_APART if apart else 12):
        keys = []
        for (i, j), text in np.ndenumerate(texts):
            look = {"color": colours.ink_on(fills[i, j]), "fontsize": 8 if nominal[j] else 9}
            look["rotation"] = 90 * (len(cols) > 10 and apart)
            ax.text(j, i, text, ha="center", va="center", **look)
    for side, (axis, clusters) in enumerate(((ax.yaxis, rows), (ax.xaxis, cols))):
        _label(fit, axis, side, clusters, labels[side])
    if apart:
        each = zip(drawing.plain(data.schema.col_names[orders[1]]), cols, strict=True)
        ticks = [f"{name} ({k})" for name, k in each]
        ax.set_xticks(range(len(cols)), ticks, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_xlabel("column (its cluster)")
    drawing.legend(ax, keys)


def _in_units(fit: Plotted, means: Table, columns: Order) -> np.ndarray:
    """As text. The mean of a column with levels is a position among them."""
    schema, texts = fit._data.schema, np.full(means.shape, "", object)
    for i, j in enumerate(columns):
        at = np.full(len(means), j)
        if not schema.n_levels(at)[0]:
            texts[:, i] = [
                f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"
                for x in schema.in_units(means[:, i], at)
            ]
        elif (levels := schema.levels_of(int(j))).dtype.kind in "iuf":
            texts[:, i] = np.char.mod("%.3g", np.interp(means[:, i], range(len(levels)), levels))
        else:
            nearest = np.rint(np.nan_to_num(means[:, i])).astype(int).clip(0, len(levels) - 1)
            texts[:, i] = np.array(drawing.level_names(levels))[nearest]
    return texts


def _numbers(table: Table) -> np.ndarray:
    largest = np.abs(np.nan_to_num(table)).max()
    texts = np.char.mod("%.3g", table)
    if 0.2 <= largest < 10:
        texts = np.char.mod("%.2f", table.round(2) + 0)
    return np.where(np.isnan(table), "", texts).astype(object)


def _chances(
    fit: Plotted, rows: Order, cluster: int, n_levels: int
) -> Float[np.ndarray, "K levels"]:
    params = fit._shown.clustering.block_params
    if "probability" in params and np.isfinite(p := params["probability"][rows, cluster]).all():
        return np.column_stack([1 - p, p])
    return params["probabilities"][rows, cluster, :n_levels]


def _standardised(fit: Plotted, means: Table, members: list[Order]) -> Table:
    """So that one colour scale serves columns of any type."""
    data = fit._data
    _, cols, values = data.held("plot.blocks")._observed()
    values = data.family.decode(data.schema.encode(values, cols))
    for i, own in enumerate(members):
        if (x := values[np.isin(cols, own)]).size:
            means[:, i] = (means[:, i] - x.mean()) / (x.std() or 1)
    return means


def _meaning(fit: Plotted, name: str) -> str:
    text, effects = drawing.plain([name])[0], fit._data.family.effects
    if name not in ("mean", "rate", "sd"):
        return text
    if fit._shown.clustering.layer_strengths and name == "mean":
        return "what this layer adds" + " to the latent variable" * bool(fit._data.family.n_levels)
    if fit._data.schema.coding is not None:
        return f"{text}, on the columns' common scale"
    if effects is None or name == "sd":
        return text
    return f"{text}, apart from row and column {'factors' if effects == 'scale' else 'biases'}"


def _label(fit: Plotted, axis: Any, side: int, clusters: Order, labels: Order) -> None:
    """Each cluster's number and size, and if there is room, some of its members."""
    noun, step = NOUNS[side], -(-len(clusters) // 25)
    sizes, texts = np.bincount(labels), [str(k) for k in clusters]
    axis.set_label_text(f"{noun} cluster")
    if len(clusters) <= (12 if side else 25):
        texts = [f"{k}{chr(10) if side else ' '}({sizes[k]:,})" for k in clusters]
        axis.set_label_text(f"{noun} cluster (its number of {noun}s)")
    if (
        side
        and len(clusters) <= 12
        and sizes.max() <= 6
        and fit._data.schema.col_names.dtype.kind == "O"
    ):
        names, width = np.array(drawing.plain(fit._data.schema.col_names)), 85 // len(clusters)
        short = [x if len(x) <= width else x[: width - 1].rstrip("\\") + "…" for x in names]
        texts = ["\n".join([f"{k}:", *np.array(short)[labels == k]]) for k in clusters]
        axis.set_label_text("column cluster, and its columns")
    axis.set_ticks(range(0, len(clusters), step), texts[::step], fontsize=8 if side else 9)
