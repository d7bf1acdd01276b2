"""Pictures of the rows or of the columns."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from coclust_ppl._data.convert import NOUNS, locate, show
from coclust_ppl._plots import drawing
from coclust_ppl._plots.colours import COLOURS, PROBABILITIES
from coclust_ppl._plots.drawing import Order, Plotted
from coclust_ppl._run.diagnostics import STABLE
from coclust_ppl.models.errors import InputError

# ISOMAP is cubic, so it is fitted to this many points and the rest are placed among them.
LANDMARKS, MOST_POINTS, NEIGHBOURS = 800, 5000, 12


def memberships(fit: Plotted, side: int, order: Order, ax: Axes) -> None:
    weights = _memberships(fit, side)[order[drawing.evenly(len(order))]].T
    # Clusters come in the order of their members, so that firm memberships make a diagonal.
    strong = weights >= np.maximum(weights.max(0), 1e-9)
    rank = np.argsort(np.where(strong.any(1), strong.argmax(1), len(order)), kind="stable")
    # Under ByColumn most numbers belong to no cluster.
    rank = rank[weights[rank].max(1) > 1e-3] if weights.max() > 1e-3 else rank
    extent = 0, len(order), len(rank) - 0.5, -0.5
    image = ax.imshow(weights[rank], extent=extent, interpolation="nearest", **PROBABILITIES)
    drawing.colour_bar(ax, image, "membership")
    step = -(-len(rank) // 25)
    ax.set_yticks(range(0, len(rank), step), rank[::step], fontsize=9)
    ax.set_ylabel(f"membership of {fit._shown.structure.unit}")
    drawing.label(fit, ax.xaxis, side, order)


def coassignment(fit: Plotted, side: int, order: Order, ax: Axes) -> None:
    shown = order[drawing.evenly(len(order))]
    same = fit._coassignment(side, shown)
    np.fill_diagonal(same, 1)
    image = ax.imshow(same, extent=(0, len(order), len(order), 0), **PROBABILITIES)
    drawing.colour_bar(ax, image, "probability of being together")
    for axis in (ax.xaxis, ax.yaxis):
        drawing.label(fit, axis, side, order)


def stability(fit: Plotted, side: int, order: Order, ax: Axes) -> None:
    structure, noun = fit._shown.structure, NOUNS[side]
    values = fit._stability(side)
    labels = structure.labels(fit._shown.clustering, side)
    places = pd.Index(pd.unique(labels[order])).get_indexer(labels)
    order = np.lexsort((-values, places))
    ends = drawing.edges(labels[order])
    for i, (start, stop) in enumerate(itertools.pairwise(ends)):
        own = values[order[start:stop]][drawing.evenly(stop - start)]
        steps = np.linspace(start, stop, len(own) + 1)
        ax.stairs(own, steps, fill=True, color=COLOURS[(3, 1)[i % 2]], linewidth=0)
    if len(order) <= drawing.MOST_NAMES:
        ax.vlines(range(len(order)), 0, 1, "white", linewidth=1.5)
    text = f"{np.mean(values > STABLE):.0%} of {noun}s are above {STABLE}"
    line = ax.axhline(STABLE, color="k", linestyle="--", linewidth=1, label=text)
    among = "resamples" if fit._is_resampled else "draws" if fit._history.sampler else "restarts"
    meaning = (
        "how often in just its blocks" if structure.overlapping else "share of its cluster with it"
    )
    ax.set(xlim=(0, len(order)), ylim=(0, 1.02), ylabel=f"stability over {among}:\n{meaning}")
    drawing.label(fit, ax.xaxis, side, order, labels=labels[order])
    drawing.legend(ax, [line])


def embedding(fit: Plotted, side: int, marked: Any, ax: Axes) -> None:
    found, rng = fit._shown.clustering, np.random.default_rng(0)
    marks = _positions(fit, side, marked)
    at = np.union1d(rng.permutation(np.flatnonzero(fit._data.seen[side]))[:MOST_POINTS], marks)
    points, labels = (
        _isomap(_memberships(fit, side)[at], rng),
        fit._shown.structure.labels(found, side)[at],
    )
    # Rows or columns with the same memberships would hide one another.
    points = points + rng.normal(0, 0.008 * (np.ptp(points) or 1), points.shape)
    largest = pd.Series(labels[labels >= 0]).value_counts().index[: 2 * len(COLOURS)]
    size = np.clip(12_000 / len(at), 7, 30)
    if (rest := ~np.isin(labels, largest)).any():
        ax.scatter(points[rest, 0], points[rest, 1], s=size, c="0.7", linewidths=0, label="others")
    for i, k in enumerate(sorted(largest)):
        look: Any = {"c": COLOURS[i % 8], "marker": "o^"[i // 8], "linewidths": 0}
        ax.scatter(
            points[labels == k, 0],
            points[labels == k, 1],
            s=size,
            alpha=0.8,
            label=f"{fit._shown.structure.unit} {k}",
            **look,
        )
    for i, name in enumerate(drawing.plain(fit._data.schema.names[side][marks])):
        # Each at its own angle, since marked points are often neighbours.
        offset = 24 * np.cos(2.4 * i + 0.8), 24 * np.sin(2.4 * i + 0.8)
        look = {"textcoords": "offset points", "arrowprops": {"arrowstyle": "-"}, "ha": "center"}
        ax.annotate(name, points[np.searchsorted(at, marks[i])], offset, **look)
    ax.margins(0.1)
    ax.legend(
        frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=1.6
    )
    ax.set(xticks=[], yticks=[], xlabel=f"ISOMAP of the {NOUNS[side]}s' memberships")


def signatures(fit: Plotted, side: int, names: Any, ax: Axes) -> None:
    fit._require_numbers("a signature")
    data, found = fit._data.held("plot.signatures"), fit._shown.clustering
    own, other = (data._rows, data._cols)[:: 1 - 2 * side]
    if names is None:
        at = np.argsort(-np.bincount(own, minlength=data.shape[side]), kind="stable")[:4]
    else:
        at = _positions(fit, side, names)
    _memberships(fit, side)
    groups = fit._shown.structure.members(found, 1 - side)
    totals = np.array(
        [groups[:, other[own == i]] @ np.nan_to_num(data._values[own == i]) for i in at]
    )
    totals = totals.reshape(len(at), len(groups))
    unit = totals / np.maximum(np.linalg.norm(totals, axis=1, keepdims=True), 1e-300)
    gap, clusters = 1.2 * (np.ptp(np.append(unit, 0)) or 1), np.arange(len(groups))
    for i, signature in enumerate(unit):
        ax.axhline(-gap * i, color="0.6", linewidth=0.6)
        ax.bar(clusters, signature, bottom=-gap * i, color=COLOURS[3])
    ax.set_yticks(-gap * np.arange(len(at)), drawing.plain(fit._data.schema.names[side][at]))
    ax.set_xticks(clusters[:: -(-len(clusters) // 25)])
    ax.set(
        xlabel=f"{NOUNS[1 - side]} {fit._shown.structure.unit}",
        ylabel=f"signature of {NOUNS[side]}",
    )


def _isomap(weights: Float[np.ndarray, "size clusters"], rng: Any) -> Float[np.ndarray, "size 2"]:
    from sklearn.manifold import Isomap

    distinct = rng.permutation(np.unique(weights.round(3), axis=0))[:LANDMARKS]
    if len(distinct) < 3:
        return np.column_stack([weights @ (distinct[0] - distinct[-1]), np.zeros(len(weights))])
    # Clear clusters leave the graph in pieces, which scikit-learn joins with a warning.
    with warnings.catch_warnings(action="ignore"):
        model = Isomap(n_neighbors=min(NEIGHBOURS, len(distinct) - 1), eigen_solver="dense")
        return model.fit(distinct).transform(weights)


def _memberships(fit: Plotted, side: int) -> Float[np.ndarray, "size clusters"]:
    if not (weights := fit._shown.clustering.memberships[side]).size:
        raise InputError("The fit has no blocks, so there are no memberships to show.")
    return weights


def _positions(fit: Plotted, side: int, names: Any) -> Int[np.ndarray, " names"]:
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    at = locate(fit._data.schema.names[side], names, NOUNS[side])
    if (at < 0).any():
        raise InputError(f"The fit has no {NOUNS[side]} {show(names[at.argmin()])}.")
    return at
