"""The result of fitting a model, in the user's own names."""

import os
import uuid
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl import _storage
from coclust_ppl._data.convert import as_index, show_some, side_of
from coclust_ppl._data.extend import extension_of
from coclust_ppl._data.features import describe_features
from coclust_ppl._data.frames import with_extra
from coclust_ppl._data.lookup import find, find_cells, find_entries, is_one, pair_up
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.outliers import with_outliers
from coclust_ppl._data.parts import as_matrix, as_parts
from coclust_ppl._data.settings import describe_family
from coclust_ppl._results import intervals, profiles, records, tables, uncertainty
from coclust_ppl._results.check import REPLICATES, Check, check
from coclust_ppl._results.markers import markers
from coclust_ppl._run.diagnostics import (
    Diagnosis,
    Thresholds,
    of_chains,
    of_restarts,
    with_stability,
)
from coclust_ppl._run.export import export
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.target import BaseLabels, Target
from coclust_ppl._util import html_card, require_memory, warn
from coclust_ppl.families import Family
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.models.errors import InputError, check_count, check_seed

if TYPE_CHECKING:
    from coclust_ppl._plots import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Fit(uncertainty.Uncertain):
    """A fitted model. Get one from ``model.fit`` or :func:`coclust_ppl.load`.

    Predictions average over all chains or restarts. Labels, memberships and block parameters are
    one coherent answer: a sampler's mean after aligning its draws, or an optimiser's best restart.
    If a sampler's chains have not mixed, a grid's labels are their :meth:`consensus`. A cluster
    that is nobody's likeliest is neither shown nor numbered, unless you gave clusters' numbers.

    Attributes
    ----------
    model : Model
        The settings that were fitted.
    """

    @property
    def data(self) -> Matrix:
        """The matrix that was fitted."""
        return with_outliers(self._data.held("fit.data"), self._data.outliers)

    @property
    def outliers(self) -> pd.DataFrame:
        """The gross outliers that were left out, as ``row``, ``col`` and ``value``."""
        rows, cols, values = self._data.outliers or (*np.zeros((2, 0), int), np.zeros(0))
        row_names, col_names = self._data.schema.names
        return pd.DataFrame({"row": row_names[rows], "col": col_names[cols], "value": values})

    @property
    def variables(self) -> pd.DataFrame:
        """Each column's ``type`` and ``cluster``.

        ProfileCC adds its ``sign`` within its group, which is -1 for a reverse-keyed item; whether
        it is ``relevant`` to the row clusters; and its ``transform``.
        """
        return self.model._describe_columns(self)

    @property
    def family(self) -> Family:
        """The family that was used, with its defaults filled in and shared parameters learnt."""
        return self._family

    @property
    def method(self) -> str:
        """The inference method."""
        return self._history.method

    @property
    def converged(self) -> bool:
        """Whether the run met its stopping rule; for a sampler, the thresholds of its ``fit``.

        It says nothing of whether restarts agree, or of collapse: :meth:`diagnose` does.
        """
        return self._history.concern() is None

    @property
    def row_memberships(self) -> pd.DataFrame:
        """Each row's probability of being in each row cluster, or in each block of BOSC.

        Under BCC and RBC they are shares of its entries, since a row mixes the clusters.
        """
        return tables.memberships(self._data, self._shown, 0)

    @property
    def col_memberships(self) -> pd.DataFrame:
        """The same for columns."""
        return tables.memberships(self._data, self._shown, 1)

    @property
    def row_labels(self) -> pd.Series:
        """Each row's most likely cluster or block; -1 if it belongs to no block."""
        return tables.labels(self._data, self._shown, 0)

    @property
    def col_labels(self) -> pd.Series:
        """The same for columns."""
        return tables.labels(self._data, self._shown, 1)

    @property
    def row_order(self) -> pd.Index:
        """The rows' names in the order of ``plot.matrix()``: cluster by cluster."""
        return self._data.schema.row_names[self._order(0)]

    @property
    def col_order(self) -> pd.Index:
        """The same for columns."""
        return self._data.schema.col_names[self._order(1)]

    @property
    def biclusters(self) -> tuple[Bool[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks cols"]]:
        """Which rows and which columns are in each block, in scikit-learn's layout."""
        return self._shown.structure.biclusters(self._shown.clustering)

    @property
    def block_params(self) -> dict[str, Any]:
        """A table per parameter, of row clusters by column clusters; off a grid, a Series.

        Numbers have ``"mean"``. Gaussian adds ``"sd"``, Poisson ``"rate"``, Bernoulli
        ``"probability"``, and categorical ``"P(level)"`` for each level. Standardised columns have
        theirs as z-scores, and degree-corrected counts those of a row and a column whose factors
        are 1. Under ``ByColumn``, a parameter that a type lacks is NaN there.
        """
        return tables.block_params(self._data, self._shown)

    @property
    def blocks(self) -> pd.DataFrame:
        """A line per bicluster: ``n_rows``, ``n_cols``, its parameters, ``rows`` and ``cols``."""
        return tables.blocks(self._data, self._shown)

    @property
    def count_posterior(self) -> pd.DataFrame:
        """After sampling, the probability of each number of occupied clusters or blocks."""
        if self._samples is None:
            raise InputError(
                f"method={self.method!r} gives one answer, not a posterior over counts. "
                "Use a sampler."
            )
        if (table := tables.count_posterior(self._samples)).empty:
            raise InputError(f"{self.model!r} does not learn a number of clusters.")
        return table

    @property
    def hyperparams(self) -> dict[str, Float[np.ndarray, "..."]]:
        """What all blocks share, such as ``"row_concentration"``, the paper's alpha_1.

        RBC's ``"noise"`` is a share of the data's variance. A negative binomial adds its
        ``"dispersion"``, and one over that, its ``"shape"``.
        """
        found = {name: x.copy() for name, x in self._posterior.clustering.hyperparams.items()}
        return found | {name: np.array(x) for name, x in self._data.family._held().items()}

    @property
    def trace(self) -> pd.DataFrame:
        """The objective after each step at temperature 1, with one column per chain.

        A restart that has converged stops, and keeps its last value.
        """
        return self._trace().loc[1:]

    @property
    def warmup_trace(self) -> pd.DataFrame:
        """The objective over the warm-up, whose steps are numbered up to 0."""
        return self._trace().loc[:0]

    @property
    def plot(self) -> "Plots":
        """Pictures of the fit, such as ``fit.plot.matrix()``."""
        from coclust_ppl._plots import Plots

        return Plots(self)

    def predict(self, rows: Any, cols: Any) -> Any:
        """The predictive mean of each pair of names; for text, the most likely category.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.

        Returns
        -------
        scalar or ndarray
            One value for two single names, and otherwise an array.
        """
        predicted = self._predictor.predict(
            *find_cells(self._data, *pair_up(self._data, rows, cols))
        )
        single = is_one(rows, self._data.schema.row_names) and is_one(
            cols, self._data.schema.col_names
        )
        return predicted[0] if single else predicted

    def predict_proba(self, rows: Any, cols: Any) -> pd.DataFrame:
        """The predictive probability of each level (a column each) for each pair of names.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.
        """
        return self._predictor.by_level(*find_cells(self._data, *pair_up(self._data, rows, cols)))

    def predict_interval(self, rows: Any, cols: Any, level: float = 0.9) -> pd.DataFrame:
        """Central predictive intervals, as ``row``, ``col``, ``mean``, ``lower`` and ``upper``.

        The interval is for the value itself, noise included. Between whole numbers or levels it
        holds at least ``level`` of the probability. For ordered text, ``mean`` is the median level.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.
        level : float
            The probability within each interval, between 0 and 1.
        """
        names, tails = pair_up(self._data, rows, cols), intervals.tails(level)
        at = find_cells(self._data, *names)
        return pd.DataFrame(
            {"row": names[0], "col": names[1]} | self._predictor.intervals(*at, tails)
        )

    def mean_interval(self, rows: Any, cols: Any, level: float = 0.9) -> pd.DataFrame:
        """Central credible intervals for the cells' means, laid out as by ``predict_interval``.

        They leave out the noise of a single value, and so narrow as the data grow. After an
        optimiser they come from short chains; after one that you named, from its approximation.
        ``mean`` is that of the same draws, so it can differ a little from ``predict``.

        Parameters
        ----------
        rows, cols : name or list of names
            The cells, paired in order. One name pairs with all of the other argument's.
        level : float
            The probability within each interval, between 0 and 1.
        """
        names, tails = pair_up(self._data, rows, cols), intervals.tails(level)
        at = find_cells(self._data, *names)
        self._predictor.require_numbers("an interval", at[1])
        ends = intervals.of_means(self._data.schema, self._of_means, *at, tails)
        mean, lower, upper = self._predictor.clipped(ends, at[1])
        return pd.DataFrame(
            {"row": names[0], "col": names[1], "mean": mean, "lower": lower, "upper": upper}
        )

    def block_intervals(self, level: float = 0.9) -> pd.DataFrame:
        """Central credible intervals for what ``block_params`` holds.

        Where the number of blocks is learnt, each draw speaks through the block that shares most
        cells with the one shown. An optimiser's are as for :meth:`mean_interval`.

        Parameters
        ----------
        level : float
            The probability within each interval, between 0 and 1.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, by parameter and block.
        """
        tails = intervals.tails(level)
        draws = uncertainty.about_shown(self, 4000)
        return intervals.of_blocks(self._data, self._shown, draws, tails)

    def predict_matrix(self) -> pd.DataFrame:
        """``predict`` for every cell, observed or not."""
        return self._predictor.table()

    def impute(self, draws: int | None = None, seed: int = 0) -> Any:
        """The table with its gaps filled, and its names and kinds of column as they were.

        Without ``draws``, each gap gets its best guess: for text, declared categories and
        two-valued columns the likeliest value, and otherwise the value nearest to the predictive
        mean that its column can take. Use that to look at the table or to predict. Do not analyse
        it: guesses vary less than data do, so rare values vanish and standard errors are too small.

        For an analysis, take several ``draws``, run it on each table, and pool the results by
        Rubin's rules. Each table is one joint draw from the posterior predictive. Whatever the
        draws leave out is lost to the analysis. So ProfileCC's search then takes its largest
        groups, and for a table of up to 32 columns ``cocluster`` takes ProfileCC's.

        Parameters
        ----------
        draws : int, optional
            The number of completed tables, such as 20.
        seed : int
            The random seed of the draws.

        Returns
        -------
        DataFrame, or with ``draws`` a list of them
            A column that has no values stays empty.
        """
        data, other, some = self._data, None, None
        matrix, empty = self.data, np.flatnonzero(~data.seen[1] & (data.features is None))
        if len(empty):
            names = show_some(data.schema.col_names[empty])
            warn(f"The column {names} has no values, and stays empty.")
        if draws is not None:
            n, (other, every) = check_count("draws", draws), self._imputer
            some = every.only(((np.arange(n) + 0.5) * len(every) / n).astype(int))
        found = (other or self)._predictor.imputed(matrix, empty, some, check_seed(seed))
        return found[0] if draws is None else found

    def profile(self, extra: Any = None, *, numbers: bool = False) -> pd.DataFrame:
        """The row clusters in the user's units, with a line per variable and a column per cluster.

        It has each cluster's size and mean :meth:`stability`, and each variable's median and
        quartiles, or its percentages, among the values that were observed. It counts the gaps.

        Parameters
        ----------
        extra : DataFrame or Series, optional
            Variables that were not fitted, such as an outcome, by the rows' names.
        numbers : bool
            Give numbers, with a line for each variable and statistic, in place of text.

        Returns
        -------
        DataFrame
        """
        table, shown = (
            with_extra(self._data, extra),
            profiles.numbers if numbers else profiles.texts,
        )
        return shown(table, self.row_labels, self.stability())

    def levels(self, axis: str = "row") -> pd.DataFrame:
        """Each level of the tree of clusters, up to the finest that the data support.

        A good number of clusters is both persistent and stable.

        Parameters
        ----------
        axis : {"row", "col"}
            Whose tree to describe.

        Returns
        -------
        DataFrame
            By number of clusters: the ``log_joint``; the ``persistence``, which is how far, in
            logs, the data's weight can fall while that level is the best; and the ``stability``,
            its mean adjusted Rand index with the same level of ten resamples' own trees.
        """
        return self._levels.table(side_of(axis))

    def cut(self, rows: int | None = None, cols: int | None = None) -> "Fit":
        """The same fit showing another level of its tree. Its predictions stay as they are.

        Rows and columns are reassigned among that level's clusters. Beyond the finest level that
        the data support, clusters go on splitting.

        Parameters
        ----------
        rows, cols : int, optional
            The numbers of row clusters and of column clusters. By default, as they are.

        Returns
        -------
        Fit
        """
        fit = replace(self, _cut=self._levels.cut(self._shown.pair, [rows, cols]))
        shared = {name: x for name, x in vars(self).items() if name in uncertainty.UNCUT}
        vars(fit).update(shared, _faults=self._faults)
        return fit

    def linkage(self, axis: str = "row") -> Float[np.ndarray, "merges 4"]:
        """The tree over the finest clusters, for ``scipy.cluster.hierarchy``.

        Leaves are numbered as in the fit that is cut at the finest level. A height is the log joint
        that the merges up to it have lost.

        Parameters
        ----------
        axis : {"row", "col"}
            Whose tree to give.
        """
        return self._levels.trees[side_of(axis)].linkage()

    def sample(
        self,
        chains: int = 4,
        steps: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **options: Any,
    ) -> "Fit":
        """Go on from a greedy fit to the posterior, by ``"gibbs"``.

        The chains begin where the search's starts ended. The result shows the finest level, and
        can be cut again.

        Parameters
        ----------
        chains, steps, seed, progress, **options
            As for ``fit``.

        Returns
        -------
        Fit
        """
        if self.method != "greedy":
            raise InputError(f"sample goes on from method='greedy', and this is {self.method!r}.")
        steps = None if steps is None else check_count("steps", steps)
        runner = self._onward(check_seed(seed), check_count("chains", chains), steps, options)
        return self.model._answer(self._data, replace(runner, progress=bool(progress)))

    def assign(self, rows: Any) -> pd.Series:
        """The clusters of new rows, whatever their names are. :meth:`extend` also keeps them.

        Parameters
        ----------
        rows : Matrix, DataFrame or array
            With the fit's columns, or some of them.

        Returns
        -------
        Series
            Cluster numbers, by the new rows' names.
        """
        if self._data.pairs:
            raise InputError("A new node is a row and a column. Use extend, with its links.")
        names = rows.index if isinstance(rows, pd.DataFrame) else None
        new = as_matrix(rows if names is None or names.is_unique else rows.reset_index(drop=True))
        unused = pd.Index([f"{uuid.uuid4()} {i}" for i in range(new.shape[0])], dtype=object)
        labels = self.extend(replace(new, row_names=unused)).row_labels.iloc[self._data.shape[0] :]
        return labels.set_axis(new.row_names if names is None or names.is_unique else names)

    def markers(self, axis: str = "row", n: int = 10) -> pd.DataFrame:
        """For each row cluster, the columns that most set it apart; or with ``"col"``, the reverse.

        The clusters were found from the same data, so ``z`` ranks the markers and tests nothing.

        Parameters
        ----------
        axis : {"row", "col"}
            Whose clusters to describe.
        n : int
            The most markers for each cluster.

        Returns
        -------
        DataFrame
            A line per marker, the strongest first: the ``cluster``, the ``col`` (or ``row``), its
            mean ``inside`` and ``outside`` the cluster, and their two-sample ``z``. For text these
            are the shares of one ``level``. Counts are divided by any row factors, and ``z`` is of
            their logs.
        """
        return markers(self._data, self._posterior, self._shown, side_of(axis), check_count("n", n))

    def recommend(
        self,
        row: Any,
        n: int = 10,
        *,
        exclude_observed: bool = True,
        exclude_self: bool | None = None,
    ) -> pd.Series:
        """The ``n`` columns with the highest predictive mean for one row, best first.

        Parameters
        ----------
        row : name
            One row.
        n : int
            The most columns to return.
        exclude_observed : bool
            Leave out the row's observed cells; where absent cells are zeros, those that are not
            zero.
        exclude_self : bool, optional
            Leave out the column that has the row's name. By default, if rows and columns are the
            same things: they share most of their names, and if those are numbers, the matrix is
            symmetric or its diagonal is empty beyond chance.

        Returns
        -------
        Series
            Predictive means, by column name.
        """
        self._require_numbers("a ranking")
        if not is_one(row, self._data.schema.row_names):
            raise InputError("recommend takes the name of one row. Call it once for each.")
        n, at = check_count("n", n), find(self._data.schema.row_names, [row], "row")[0]
        cols = np.arange(self._data.shape[1])
        if exclude_observed:
            data = self._data.held("recommend without exclude_observed=False")
            stored = slice(*np.searchsorted(data._rows, [at, at + 1]))
            cols = np.delete(cols, data._cols[stored][~np.isnan(data._values[stored])])
        if self._is_graph if exclude_self is None else exclude_self:
            cols = cols[cols != self._data.schema.col_names.get_indexer(as_index([row], "row"))[0]]
        means = self._predictor.mean(np.full(len(cols), at), cols)
        return pd.Series(means, self._data.schema.col_names[cols], name="prediction").nlargest(n)

    def layer(self, number: int) -> "Fit":
        """For AdditiveCC, the same fit showing another layer's labels, blocks and plots.

        Layers are numbered from the strongest, 0, which is the one that a fit shows at first.

        Parameters
        ----------
        number : int
            The layer to show.

        Returns
        -------
        Fit
        """
        return replace(self, _posterior=self.model._layer(self._posterior, number))

    def explain(self, row: Any, col: Any) -> pd.DataFrame:
        """For AdditiveCC, the terms behind one prediction: a line for each bias and layer.

        ``effect`` is what a term adds to the predictive mean after those above it, and ``sd`` its
        spread over the draws. ``prediction`` is the total so far. A layer's line has its clusters.

        Parameters
        ----------
        row, col : name
            The cell's row and column.
        """
        return self.model._explain(self._data, self._posterior, row, col)

    def extend(
        self,
        entries: Any = None,
        client: Any = None,
        *,
        row_features: Any = None,
        col_features: Any = None,
    ) -> "Fit":
        """A new Fit that also knows the new rows, new columns or both in ``entries``.

        Nothing is refitted: the blocks, and predictions for old cells, stay as they are. A name
        that had no entries in the fit counts as new.

        Parameters
        ----------
        entries : Matrix, DataFrame or array, optional
            The entries of the new rows and columns, in any form that ``fit`` takes.
        client : distributed.Client, optional
            Run on this Dask cluster.
        row_features, col_features : DataFrame, optional
            For a fit that had them, the same columns for the new names. A name needs
            no entries, and ``entries`` may then be left out.
        """
        fit, history = self, replace(self._history, chains=[], draws={}, orders={})
        if row_features is not None or col_features is not None:
            fit = self.model._described(self, (row_features, col_features))
        if entries is None:
            if fit is self:
                raise InputError("There is nothing to add. Give entries, or features of new names.")
            return replace(fit, _history=history)
        parts = self.model._parts(entries, client)
        extension = extension_of(fit._data, parts)
        posterior = self.model._extend(fit, parts, extension)
        fit = Fit(self.model, extension.merged, posterior, history, self._samples)
        return replace(
            fit, _cut=self._cut and fit._levels.extended(self._cut, extension.added(self._data))
        )

    def resume(
        self,
        steps: int | None = None,
        *,
        progress: bool = True,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Fit":
        """A new Fit, ``steps`` steps further on: exactly that of one run with the larger total.

        By default an interrupted run finishes as it was asked to, and any other goes on until it
        stops by itself. An unfinished warm-up comes first.

        Parameters
        ----------
        steps : int, optional
            How many more steps to take.
        progress : bool
            Show a progress bar.
        client : distributed.Client, optional
            Run on this Dask cluster.
        checkpoint : path, optional
            Keep the work in this file as it proceeds, as for ``fit``.
        """
        history = self._history
        if not history.chains:
            raise InputError("An extended fit cannot be resumed. Resume the original, then extend.")
        total = history.steps if history.interrupted else None
        if steps is not None:
            total = int(history.lengths.max()) + check_count("steps", steps)
        parts = as_parts(self._data.held("resume"), client)
        request = replace(Request.after(history), steps=total, further=not history.interrupted)
        return self.model._answer(self._data, Runner(request, parts, bool(progress)), checkpoint)

    def log_prob(self, entries: Any) -> Float[np.ndarray, " entries"]:
        """The log predictive probability (or density) of each entry, in ``to_frame()`` order.

        A DataFrame with columns ``row``, ``col`` and ``value`` keeps its own order, and may
        repeat a pair.

        Parameters
        ----------
        entries : Matrix, DataFrame or array
            The entries to evaluate.
        """
        return self._predictor.log_prob(*find_entries(self._data, entries))

    def score(self, test: Any) -> dict[str, float]:
        """``rmse``, ``mae`` and ``perplexity``; for text, ``accuracy`` and ``perplexity``.

        A table of both has all four. The scores are held-out only if the fit never saw these
        entries. ``rmse`` and ``mae`` pool all columns in their own units, so where units differ,
        compare fits by ``perplexity``.

        Parameters
        ----------
        test : Matrix, DataFrame or array
            The entries to score.

        Returns
        -------
        dict of float
        """
        return self._predictor.scores(*find_entries(self._data, test))

    def coassignment(self, axis: str = "row") -> pd.DataFrame:
        """The probability that two rows (or with ``"col"``, columns) are in the same cluster.

        With mixed memberships, that an entry of each draws the same one; with overlapping blocks,
        that they share any. It averages all draws or restarts, however they number their clusters.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to compare rows or columns.

        Returns
        -------
        DataFrame
            Square, with the names on both axes and ones on the diagonal.
        """
        names = self._data.schema.names[side := side_of(axis)]
        require_memory(
            16 * len(names) ** 2, f"A table of {len(names):,} squared", "Use the memberships."
        )
        same = self._coassignment(side, slice(None))
        np.fill_diagonal(same, 1)
        return pd.DataFrame(same, names, names)

    def consensus(self, axis: str = "row") -> pd.Series:
        """One partition that pools all chains or restarts, by least posterior expected loss.

        The loss is Binder's if the number of clusters is fixed, and otherwise the variation of
        information. Where it differs from ``row_labels``, ``block_params`` do not describe it.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to partition the rows or the columns.

        Returns
        -------
        Series
            Cluster numbers, by name.
        """
        side = side_of(axis)
        if self._posterior.structure.overlapping:
            raise InputError(
                f"The blocks of {self.model!r} overlap, so they are no partition. Use stability."
            )
        if self._cut is not None:
            return tables.labels(self._data, self._shown, side)
        return tables.consensus(self._data, self._posterior, self._shown, side)

    def stability(self, axis: str = "row") -> pd.Series:
        """How surely each row (or with ``"col"``, column) is with the others of its cluster.

        It is the share of them that are with it, averaged over the draws of all chains or
        restarts; for a cluster of one, how often it is alone. With overlapping blocks, it is how
        often the row is in just the blocks that are shown. One chain cannot reveal other modes.
        After the greedy search, and in a cut, it is the mean Jaccard index of the row's cluster
        with its cluster in resamples of the data.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to judge the rows or the columns.

        Returns
        -------
        Series
            From 0 to 1, by name.
        """
        names = self._data.schema.names[side := side_of(axis)]
        return pd.Series(self._stability(side), names, name="stability")

    def diagnose(self, *, max_rhat: float | None = None, min_ess: float | None = None) -> Diagnosis:
        """What to trust: ``predictions_ok``, ``clusters_ok`` and ``ok``, with ``advice``.

        Parameters
        ----------
        max_rhat : float, optional
            Every R-hat must be below this. By default that of the fit: 1.05, unless it was set.
        min_ess : float, optional
            Every ESS must reach this, and the predictions' relative error must be at most one over
            its square root. By default that of the fit: 100, unless it was set.

        Returns
        -------
        Diagnosis
        """
        posterior, history = self._posterior, self._history
        thresholds = Thresholds.of(history, max_rhat=max_rhat, min_ess=min_ess)
        faults = [text for text, _ in self._faults]
        if self._samples is not None:
            found = of_chains(self._samples, posterior, history, thresholds, faults)
        else:
            draws, agreement = uncertainty.approximation(self, 100), self._agreements()
            found = of_restarts(
                self._data, posterior, draws, history, thresholds, faults, agreement
            )
        stabilities = [self._stability(axis)[self._data.seen[axis]] for axis in (0, 1)]
        found = with_stability(found, stabilities, posterior.structure.identified)
        sizes = () if found.clusters_ok else self.model._advice_on_sizes(self)
        return replace(found, advice=(*found.advice, *sizes))

    def check(self) -> Check:
        """Whether the likelihood suits the data: ``ok``, a ``table``, and ``advice``.

        It sets up to about 33,000 entries beside 32 posterior predictive replicates, in their
        spread, zeros, tails, correlation, and row and column totals, and in each column's spread,
        skew and sign. A check fails if the gap is both large and beyond chance, and names the
        worst column. Like the predictions, it is of the finest level, whatever the cut.
        """
        draws = self._posterior
        if not isinstance(draws, Draws):
            draws = uncertainty.approximation(self, REPLICATES)
        draws = draws.only(np.linspace(0, len(draws) - 1, REPLICATES).astype(int))
        return check(self._data, self._posterior, draws, self.model, self._misfit)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        keep_empty: bool = False,
        prior: bool = False,
        per_entry: bool = False,
    ) -> Any:
        """The posterior for ArviZ: an InferenceData under 0.x, and a DataTree under 1.x.

        Clusters are aligned across draws and chains. An optimiser gives one short chain from its
        best restart; or if you named it, independent draws from its approximation. ``az.loo`` and
        ``az.compare`` need ``log_likelihood=True``.

        Parameters
        ----------
        log_likelihood : bool
            Include the log-likelihood of each observation under each draw. Any biases or factors
            that were held are estimated without that observation.
        posterior_predictive : bool
            Include replicates of the observations, drawn from the posterior predictive.
        keep_empty : bool
            Where the number of clusters or blocks is learnt, include all up to the truncation
            level. By default there are only as many as the draws use.
        prior : bool
            Include ``prior``, ``prior_predictive`` and ``log_prior``, for prior predictive plots
            and for prior sensitivity, which needs ``log_likelihood=True`` too.
        per_entry : bool
            Include the model's deterministic sites that have a value for each entry.
        """
        samples = uncertainty.as_samples(self)
        attrs = {"model": repr(self.model), "method": self.method}
        if self._samples is None and self._short_chain is None:
            attrs["note"] = "Independent draws from an approximation: R-hat and ESS do not apply."
        observed = self.model._observations(self, samples.data)
        wanted = bool(log_likelihood), bool(posterior_predictive), bool(keep_empty)
        if prior and isinstance(observed, BaseLabels):
            raise InputError("prior=True is for models of the matrix. Use the ensemble's simulate.")
        samples = uncertainty.renumbered(self, samples)
        declared = self._target.declaration._replace(program=samples.draws.program)
        target = Target(declared, samples.data, samples.draws.effects)
        by_entry = target.by_entry(samples.draws) if per_entry else {}
        return export(samples, observed, attrs, *wanted, by_entry, target if prior else None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that :func:`coclust_ppl.load` opens.

        Parameters
        ----------
        path : path
            The file to write.
        """
        record = records.of_inputs(self.model, self._data)
        record["posterior"] = records.of_posterior(self._posterior)
        record |= {"log_joint": self._log_joint(), "cut": records.of_cut(self._cut)}
        record |= records.of_history(self._history)
        if self._samples is not None:
            record["samples"] = records.of_samples(self._samples, self._data)
        _storage.write(record, path)

    def __repr__(self) -> str:
        lines = [f"  {name:<8} {text}" for name, text in self._facts()]
        return "\n".join([f"Fit of {self.model!r}", *lines])

    def _repr_html_(self) -> str:
        return html_card(f"Fit of {self.model!r}", self._facts())

    def _facts(self) -> list[tuple[str, str]]:
        n_rows, n_cols = self._data.shape
        notes = ", counting absent cells as zeros" * self._data.absent_zeros
        notes += f"; {len(self.outliers):,} left out, see fit.outliers" * bool(self._data.outliers)
        why = f": {self._data.schema.reason}" * bool(self._data.schema.reason)
        chosen = f" (chosen by 'auto'){why}" * (getattr(self.model, "family", None) == "auto")
        return [
            ("data", f"{n_rows:,} x {n_cols:,}, {self._data.n_observed:,} observed{notes}"),
            *[("model", f"chosen because {self._history.reason}")] * bool(self._history.reason),
            *[("family", f"{describe_family(self.family, self._data.schema.types)}{chosen}")]
            * self.model._declaration.program.takes_family,
            *self.model._facts(self),
            *describe_features(self._data.features, self._data.seen),
            ("method", self._history.describe()),
            *([] if self._cut is None else self._levels.facts(self._shown)),
            *tables.sizes(self._shown),
            *self._disagreement(),
            *(("warning", text) for text, _ in self._concerns()),
        ]

    def _most_persistent(self) -> "Fit":
        trees, axes = self._levels.trees, self._levels.objective.axes
        return self.cut(*(trees[axis].most_persistent for axis in axes))
