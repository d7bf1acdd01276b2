"""The posterior predictive check."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from coclust_ppl._plots import style

if TYPE_CHECKING:
    from coclust_ppl._fit import Fit

MOST_ENTRIES, REPLICATES, BINS = 4096, 32, 40


def predictive(fit: "Fit", ax: Axes) -> None:
    samples = fit._sampled(REPLICATES)
    data, family, draws = samples.data.held("plot.ppc"), samples.data.family, samples.draws
    if data.n_observed > MOST_ENTRIES:
        data = data.split(MOST_ENTRIES / data.n_observed)[1]
    rows, cols, values = data._observed()
    draws = draws.only(np.linspace(0, len(draws) - 1, REPLICATES).astype(int))
    observed, replicas = family.encode(values), draws.simulate(rows, cols, 0).T

    if family.n_levels:
        edges = np.arange(family.n_levels + 1) - 0.5
        step = -(-family.n_levels // 25)
        levels = [x if isinstance(x, str) else f"{x:g}" for x in samples.data.levels[::step]]
        ax.set_xticks(range(0, family.n_levels, step), style.plain(levels))
    else:
        observed, replicas = values, family.decode(replicas)
        low, high = np.quantile(np.append(observed, replicas[0]), [0.001, 0.999], method="nearest")
        edges = np.histogram_bin_edges([low, high], BINS)
        if (observed == np.rint(observed)).all():
            width = max(np.ceil((high - low) / BINS), 1)
            edges = np.arange(np.floor(low) - 0.5, high + width, width)
            ax.locator_params("x", integer=True)

    def shares(x: np.ndarray) -> np.ndarray:
        return np.histogram(np.clip(x, edges[0], edges[-1]), edges)[0] / len(x)

    least, most = np.quantile([shares(x) for x in replicas], [0.05, 0.95], axis=0)
    ax.stairs(
        most, edges, baseline=least, fill=True, color=style.COLOURS[1], label="90% of replicas"
    )
    ax.plot((edges[1:] + edges[:-1]) / 2, shares(observed), "ko", markersize=4, label="observed")
    ax.set(
        xlabel="value",
        ylabel=f"share of {len(values):,} entries",
        ylim=(0, 1.1 * max(most.max(), shares(observed).max())),
    )
    ax.legend(frameon=False)
