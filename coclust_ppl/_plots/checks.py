"""Pictures that check a run, and its likelihood."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from coclust_ppl._data.columns import Moments
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._plots import drawing
from coclust_ppl._plots.colours import COLOURS
from coclust_ppl._plots.drawing import Plotted

MOST_ENTRIES, REPLICATES, BINS = 4096, 32, 40


def trace(fit: Plotted, ax: Axes) -> None:
    table, sampler = fit.trace, fit._history.sampler
    run, lines = "chain" if sampler else "restart", []
    look: Any = {"linewidth": 0.6, "alpha": 0.8} if len(table) > 200 else {}
    for chain, x in table.items():
        lines += ax.plot(x, label=f"{run} {chain}", color=COLOURS[chain % len(COLOURS)], **look)
    if sampler:
        objective = "log joint density" + ", unconstrained scale" * (fit.method == "mcmc")
        reading = "step after warm-up (chains that have mixed overlap, with no trend)"
    else:
        objective = "evidence lower bound (ELBO)"
        if fit.method == "gibbs-em":
            objective = "log joint density, mean over the E-step"
        reading = "step (the restart that ends highest gives the clusters)"
    ax.set(xlabel=reading, ylabel=objective)
    ax.locator_params("x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    drawing.legend(ax, lines if len(lines) <= len(COLOURS) else [])


def predictive(fit: Plotted, ax: Axes) -> None:
    samples = fit._sampled(REPLICATES)
    data, family, draws = samples.data.held("plot.ppc"), samples.data.family, samples.draws
    if data.n_observed > MOST_ENTRIES:
        data = data.split(MOST_ENTRIES / data.n_observed)[1]
    rows, cols, values = data._observed()
    draws = draws.only(np.linspace(0, len(draws) - 1, REPLICATES).astype(int))
    observed, replicas = samples.data.schema.encode(values, cols), draws.simulate(rows, cols, 0).T
    if coded := samples.data.schema.coding is not None:
        # One axis cannot be in every column's units.
        moments = Moments.of(
            Matrix(rows, cols, observed, *samples.data.schema.names)
        ).standardising()
        values, replicas = (moments.encode(x, cols) for x in (observed, replicas))

    if family.n_levels:
        edges = np.arange(family.n_levels + 1) - 0.5
        step = -(-family.n_levels // 25)
        names = drawing.level_names(samples.data.schema.levels[::step])
        ax.set_xticks(range(0, family.n_levels, step), names)
    else:
        observed, replicas = values, family.decode(replicas)
        low, high = np.quantile(np.append(observed, replicas[0]), [0.001, 0.999], method="nearest")
        edges = np.histogram_bin_edges([low, high], BINS)
        if (observed == np.rint(observed)).all():
            width = max(np.ceil((high - low) / BINS), 1)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
            ax.locator_params("x", integer=True)

    def fractions(x: np.ndarray) -> np.ndarray:
        return np.histogram(np.clip(x, edges[0], edges[-1]), edges)[0] / len(x)

    least, most = np.quantile([fractions(x) for x in replicas], [0.05, 0.95], axis=0)
    ax.stairs(
        most,
        edges,
        baseline=least,
        fill=True,
        color=COLOURS[1],
        label="90% of the fit's replicates",
    )
    ax.plot((edges[1:] + edges[:-1]) / 2, fractions(observed), "ko", markersize=4, label="observed")
    ax.set(
        xlabel="standard deviations from the column's mean" if coded else "value",
        ylabel=f"share of {len(values):,} entries",
        ylim=(0, 1.1 * max(most.max(), fractions(observed).max())),
    )
    ax.legend(frameon=False)
