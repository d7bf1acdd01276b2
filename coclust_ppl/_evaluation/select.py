"""Choosing among fits by held-out predictions, or averaging them."""

import functools
import inspect
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from tqdm import tqdm

from coclust_ppl._data.parts import as_matrix, as_parts
from coclust_ppl._results.fit import Fit
from coclust_ppl._util import (
    CapacityWarning,
    CollapseWarning,
    ConvergenceWarning,
    LikelihoodWarning,
    html_card,
    warn,
)
from coclust_ppl._zoo.base import Concern, Model
from coclust_ppl._zoo.bcc_methods import LARGEST
from coclust_ppl._zoo.custom import CustomModel
from coclust_ppl.inference.core.numerics import Positions, ignoring
from coclust_ppl.models.errors import InputError, check_count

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
    best: Model
    _chosen: tuple[int, int]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Held-out perplexity by row clusters, with a line per number of column clusters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib

        from coclust_ppl._plots.drawing import axes_or_new

        ax, grid = axes_or_new(ax, (7, 4.5)), self.table["perplexity"].unstack()
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, grid.shape[1]))
        for colour, (n_cols, line) in zip(colours, grid.items(), strict=True):
            ax.plot(line, marker="o", color=colour, label=f"{n_cols} column clusters")
        ax.scatter(
            self._chosen[0],
            grid.loc[self._chosen],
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
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\n{self._title}"

    def _repr_html_(self) -> str:
        return html_card(self._title, (), self.table)

    @property
    def _title(self) -> str:
        tried = zip(self._chosen, (self.table.index.unique(name) for name in SIZES), strict=True)
        edge = any(len(x) > 1 and n > 1 and n in (x.min(), x.max()) for n, x in tried)
        return f"Best: {self.best!r}{', at the edge of the sizes that were tried' * edge}"


def select_clusters(
    model: Model,
    data: Any,
    n_row_clusters: Iterable[int],
    n_col_clusters: Iterable[int],
    *,
    test_fraction: float = 0.2,
    seed: int = 0,
    plot: bool = True,
    progress: bool = True,
    folds: int | None = None,
    client: Any = None,
    **fit_options: Any,
) -> Selection:
    """Fit ``model`` at every pair of sizes, score each on the same held-out entries, and plot.

    The model's own sizes are ignored. The entries held out here have helped to choose, so keep
    others to evaluate the final fit.

    Parameters
    ----------
    model : BCC, RBC, LBM or CustomModel
        Supplies every setting but the numbers of clusters. Your own function takes those as its
        arguments ``n_row_clusters`` and ``n_col_clusters``; for one that it lacks, give one size.
    data : Matrix, DataFrame or array
        The matrix, which is split into training and held-out entries.
    n_row_clusters, n_col_clusters : iterable of int
        The numbers of clusters to try.
    test_fraction : float
        The fraction of the entries to hold out.
    seed : int
        The random seed of the split and of every fit.
    plot : bool
        Draw :meth:`Selection.plot`.
    progress : bool
        Show a progress bar over the fits.
    folds : int, optional
        Cross-validate on :meth:`Matrix.folds`, in place of one split. Every entry is then held out
        once, and the table has the folds' mean scores.
    client : distributed.Client, optional
        Share the fits among this Dask cluster's workers.
    **fit_options
        Passed to ``fit``, such as ``method``.

    Returns
    -------
    Selection
    """
    counts = [
        sorted(set(n)) if isinstance(n, Iterable) else [n] for n in (n_row_clusters, n_col_clusters)
    ]
    sizes = list(itertools.product(counts[0], counts[1]))
    if not sizes:
        raise InputError("n_row_clusters and n_col_clusters must each list at least one size.")
    candidates = _candidates(model, sizes)
    data = as_matrix(data)
    cluster = as_parts(data, client).cluster
    family = candidates[-1]._dataset(as_parts(data, None)).family
    splits = [data.split(test_fraction, seed)] if folds is None else data.folds(folds, seed)
    # The kind of family and its levels come from all the data, lest a rare level be held out.
    fixed: dict[str, Any] = {}
    auto = getattr(model, "family", None) in ("auto", "by-column")
    if data.categories is None and (auto or family.n_levels):
        fixed["family"] = family._unbound()

    scoring = functools.partial(_scored, sizes[-1], fit_options | {"seed": seed, "progress": False})
    tasks = [functools.partial(scoring, replace(x, **fixed)) for x in candidates]
    if cluster is None:
        outcomes = (task(split) for task in tasks for split in splits)
    else:
        held = [cluster.submit(functools.partial(tuple, split)) for split in splits]
        futures = [cluster.submit(task, split) for task in tasks for split in held]
        outcomes = (cluster.gather([future])[0] for future in futures)
    total = len(tasks) * len(splits)
    rows, each, concerns = zip(*tqdm(outcomes, "fits", total, disable=not progress), strict=True)
    for concern in dict.fromkeys(itertools.chain(*concerns)):
        warn(*concern)

    index = pd.MultiIndex.from_tuples(sizes, names=SIZES).repeat(len(splits))
    by_size = pd.DataFrame(rows, index).groupby(level=SIZES)
    table = by_size.mean().assign(converged=by_size["converged"].all())
    log_probs = np.concatenate(each).reshape(len(sizes), -1)
    gaps = log_probs[int(np.mean(log_probs, 1).argmax())] - log_probs
    table["gap"], table["gap_error"] = gaps.mean(1), gaps.std(1) / np.sqrt(gaps.shape[1])
    near = np.flatnonzero(table["gap"] <= 2 * table["gap_error"])
    best = min(near, key=lambda i: np.prod(sizes[i]))
    selection = Selection(table, candidates[best], sizes[best])
    for name, tried, chosen in zip(SIZES, counts, sizes[best], strict=True):
        if len(tried) > 1 and chosen == tried[-1]:
            text = f"The best {name}, {chosen}, is the most that was tried. Try more than that."
            warn(text, CapacityWarning)
    if plot:
        selection.plot()
    return selection


def _candidates(model: Any, sizes: list[tuple[int, int]]) -> list[Any]:
    """The model at each size."""
    each = [dict(zip(SIZES, size, strict=True)) for size in sizes]
    if not isinstance(model, CustomModel):
        if not (isinstance(model, Model) and all(name in vars(model) for name in SIZES)):
            raise InputError(f"{model!r} has no numbers of clusters to choose.")
        return [replace(model, **size) for size in each]
    taken = [name for name in SIZES if name in inspect.signature(model.function).parameters]
    for name in SIZES:
        if name not in taken and len({size[name] for size in each}) > 1:
            raise InputError(f"The function of {model!r} has no argument {name} to vary. Add one.")
    given = [{name: check_count(name, size[name]) for name in taken} for size in each]
    return [replace(model, arguments={**(model.arguments or {}), **size}) for size in given]


def _scored(
    largest: tuple[int, int], options: dict[str, Any], model: Model, split: Any
) -> tuple[dict[str, Any], Float[np.ndarray, " entries"], list[Concern]]:
    """A fit's held-out scores and log probabilities, and the warnings that the table lacks."""
    (train, test), token = split, LARGEST.set(largest)
    try:
        with ignoring(CollapseWarning, ConvergenceWarning, LikelihoodWarning):
            fit = model.fit(train, **options)
    finally:
        LARGEST.reset(token)
    # They are passed back, since on a worker no one would see them.
    concerns = [x for x in fit._concerns() if issubclass(x[1], LikelihoodWarning)]
    return fit.score(test) | {"converged": fit.converged}, fit.log_prob(test), concerns


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """The result of :func:`average`. It predicts as a :class:`Fit` does, and has no clusters.

    Attributes
    ----------
    fits : tuple of Fit
        The fits that are averaged, with equal weights.
    """

    fits: tuple[Fit, ...]

    def predict(self, rows: Any, cols: Any) -> Any:
        """The mean of the fits' predictions, as in :meth:`Fit.predict`.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.

        Returns
        -------
        scalar or ndarray
            One value for two single names, and otherwise an array.
        """
        return self._pooled.predict(rows, cols)

    def predict_proba(self, rows: Any, cols: Any) -> pd.DataFrame:
        """The mean of the fits' probabilities of each level, as in :meth:`Fit.predict_proba`.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.
        """
        return self._pooled.predict_proba(rows, cols)

    def log_prob(self, entries: Any) -> Float[np.ndarray, " entries"]:
        """Each entry's log probability under the mixture of the fits; see :meth:`Fit.log_prob`.

        Parameters
        ----------
        entries : Matrix, DataFrame or array
            The entries to evaluate.
        """
        return self._pooled.log_prob(entries)

    def score(self, test: Any) -> dict[str, float]:
        """The scores of the averaged predictions, as in :meth:`Fit.score`.

        Parameters
        ----------
        test : Matrix, DataFrame or array
            The entries to score.

        Returns
        -------
        dict of float
        """
        return self._pooled.score(test)

    def __repr__(self) -> str:
        return f"Average of {', '.join(repr(fit.model) for fit in self.fits)}"

    @property
    def _pooled(self) -> Fit:
        return replace(self.fits[0], _posterior=_Pooled(self.fits))  # type: ignore[arg-type]


def average(fits: Sequence[Fit]) -> Average:
    """Weight fits of the same rows and columns equally: the baseline for an ensemble.

    Parameters
    ----------
    fits : list of Fit
        Fits with the same row names, column names and family.

    Returns
    -------
    Average
    """
    if not isinstance(fits, Sequence) or not fits or not all(isinstance(x, Fit) for x in fits):
        raise InputError("average takes a list of fits.")
    first = fits[0]._data
    for i, data in enumerate(fit._data for fit in fits):
        if not (
            data.schema.row_names.equals(first.schema.row_names)
            and data.schema.col_names.equals(first.schema.col_names)
        ):
            raise InputError(f"fits[{i}] has other rows or columns than fits[0]. Fit one matrix.")
        kinds = type(data.family), type(first.family)
        related = issubclass(*kinds) or issubclass(*kinds[::-1])
        related |= data.family._kind == first.family._kind == "count"
        if not (related and _support(data) == _support(first)):
            raise InputError(f"fits[{i}] has another family than fits[0]. Use the same one.")
    return Average(tuple(fits))


@dataclass(frozen=True)
class _Pooled:
    fits: tuple[Fit, ...]

    @property
    def clustering(self) -> Any:
        """Only for the family's shared parameters."""
        return self.fits[0]._posterior.clustering

    def mean(self, rows: Positions, cols: Positions) -> Float[np.ndarray, " cells"]:
        """Like ``log_prob``, in the units of the first fit's family."""
        mean = np.mean([fit._predictor.mean(rows, cols) for fit in self.fits], 0)
        coding = self.fits[0]._data.schema.coding
        return coding.encode(mean, cols) if coding else mean

    def log_prob(self, rows: Positions, cols: Positions, x: np.ndarray) -> np.ndarray:
        first = self.fits[0]._data
        each = [
            fit._predictor.log_prob(rows, cols, first.schema.decode(x, cols)) for fit in self.fits
        ]
        return np.logaddexp.reduce(each) - np.log(len(each)) + first.schema.log_scale(cols)


def _support(data: Any) -> list[Any]:
    if data.schema.types is None:
        return [*data.schema.levels, data.family._origin]
    return [(j, list(data.schema.levels_of(j))) for j in sorted(data.schema.coding.levels)]
