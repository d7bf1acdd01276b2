"""Histograms of ranks, for simulation-based calibration."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.figure import Figure

from coclust_ppl._plots.colours import COLOURS

BINS, PER_LINE = 10, 3


def histograms(ranks: pd.DataFrame, n_ranks: int) -> Figure:
    """One for each column, on the band in which 99% of a uniform histogram's bars end."""
    n_lines = -(-ranks.shape[1] // PER_LINE)
    figure, axes = plt.subplots(
        n_lines, PER_LINE, figsize=(9, 0.4 + 2.1 * n_lines), sharey=True, layout="constrained"
    )
    band = scipy.stats.binom.interval(0.99, len(ranks), 1 / BINS)
    for ax, (name, x) in zip(axes.flat, ranks.items(), strict=False):
        ax.axhspan(*band, color="0.88", zorder=0)
        ax.hist(x, np.linspace(-0.5, n_ranks - 0.5, BINS + 1), color=COLOURS[0], rwidth=0.9)
        ax.set_title(str(name), fontsize=10)
        ax.set_xticks([0, n_ranks - 1])
    for ax in axes.flat[ranks.shape[1] :]:
        ax.remove()
    figure.supxlabel("rank of the true value among the posterior draws", fontsize=10)
    figure.supylabel("fits", fontsize=10)
    return figure
