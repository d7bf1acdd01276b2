"""Choosing the numbers of clusters by held-out predictions."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from coclust_ppl import _html
from coclust_ppl._inputs import as_matrix
from coclust_ppl._mixed_membership import BCC, MixedMembership
from coclust_ppl._parts import as_parts
from coclust_ppl._warnings import CollapseWarning, ConvergenceWarning
from coclust_ppl.families import Bernoulli, Categorical
from coclust_ppl.models.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZES = ["n_row_clusters", "n_col_clusters"]


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of :func:`select_clusters`.

    Attributes
    ----------
    table : DataFrame
        Held-out scores by size. ``gap`` is the log probability per entry lost against the top
        size, and ``gap_error`` its standard error over the held-out entries.
    best : model
        The size with the fewest blocks among those within two standard errors of the top.
    """

    table: pd.DataFrame
    best: MixedMembership

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Held-out perplexity by row clusters, with a line per number of column clusters."""
        import matplotlib

        from coclust_ppl._plots.style import axes_or_new

        ax, grid = axes_or_new(ax, (7, 4.5)), self.table["perplexity"].unstack()
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, grid.shape[1]))
        for colour, (n_cols, line) in zip(colours, grid.items(), strict=True):
            ax.plot(line, marker="o", color=colour, label=f"{n_cols} column clusters")
        chosen = self.best.n_row_clusters, self.best.n_col_clusters
        ax.scatter(
            chosen[0],
            grid.loc[chosen],
            s=220,
            facecolors="none",
            edgecolors="#D55E00",
            label="chosen",
            zorder=3,
        )
        ax.set(xlabel="row clusters", ylabel="held-out perplexity", xticks=grid.index)
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\nBest: {self.best!r}"

    def _repr_html_(self) -> str:
        return _html.card(f"Best: {self.best!r}", (), self.table)


def select_clusters(
    model: MixedMembership,
    data: Any,
    n_row_clusters: Iterable[int],
    n_col_clusters: Iterable[int],
    *,
    test_fraction: float = 0.2,
    seed: int = 0,
    plot: bool = True,
    progress: bool = True,
    **fit_options: Any,
) -> Selection:
    """Fit ``model`` at every pair of sizes, score each on the same held-out entries, and plot.

    The model's own sizes are ignored. The entries held out here have helped to choose, so keep
    others to judge the final fit. ``fit_options``, such as ``method``, go to ``fit``.
    """
    if not isinstance(model, MixedMembership):
        raise InputError(f"{model!r} has no numbers of clusters to choose.")
    counts = [
        sorted(set(n)) if isinstance(n, Iterable) else [n] for n in (n_row_clusters, n_col_clusters)
    ]
    sizes = list(itertools.product(*counts))
    if not sizes:
        raise InputError("n_row_clusters and n_col_clusters must each list at least one size.")
    candidates = [dataclasses.replace(model, n_row_clusters=k, n_col_clusters=m) for k, m in sizes]
    data = as_matrix(data)
    family = candidates[-1]._dataset(as_parts(data, None)).family
    train, test = data.split(test_fraction, seed)
    # The kind of family and its levels come from all the data, lest a rare level be held out.
    fixed: dict[str, Any] = {}
    if isinstance(model, BCC) and data.categories is None:
        if isinstance(family, Categorical | Bernoulli):
            fixed["family"] = family
        elif model.family == "auto":
            fixed["family"] = type(family)()

    rows, log_probs = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CollapseWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        for candidate in tqdm(candidates, "sizes", disable=not progress):
            fit = dataclasses.replace(candidate, **fixed).fit(
                train, seed=seed, progress=False, **fit_options
            )
            rows.append(fit.score(test) | {"converged": fit.converged})
            log_probs.append(fit.log_prob(test))

    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(sizes, names=SIZES))
    gaps = log_probs[int(np.mean(log_probs, 1).argmax())] - np.array(log_probs)
    table["gap"], table["gap_error"] = gaps.mean(1), gaps.std(1) / np.sqrt(gaps.shape[1])
    near = np.flatnonzero(table["gap"] <= 2 * table["gap_error"])
    selection = Selection(table, candidates[min(near, key=lambda i: np.prod(sizes[i]))])
    if plot:
        selection.plot()
    return selection
