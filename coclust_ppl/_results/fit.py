"""The result of fitting a model, in the user's own names."""

import functools
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl import _storage
from coclust_ppl._data.convert import as_index, side_of
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.extend import extension_of
from coclust_ppl._data.features import describe_features
from coclust_ppl._data.lookup import find, find_cells, find_entries, is_graph, is_one, pair_up
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.parts import as_parts
from coclust_ppl._data.settings import describe_family
from coclust_ppl._results import intervals, records, tables
from coclust_ppl._results.check import REPLICATES, Check, Misfit, check, gross_misfit
from coclust_ppl._results.markers import markers
from coclust_ppl._results.predictions import Predictor
from coclust_ppl._run.diagnostics import (
    AGREEMENT,
    Diagnosis,
    Thresholds,
    agreements,
    describe_restarts,
    of_chains,
    of_restarts,
    shortfall,
)
from coclust_ppl._run.export import export
from coclust_ppl._run.history import History
from coclust_ppl._run.request import Request
from coclust_ppl._run.runner import Runner
from coclust_ppl._run.samples import Samples
from coclust_ppl._run.target import BaseLabels, Target
from coclust_ppl._util import ConvergenceWarning, LikelihoodWarning, html_card, require_memory
from coclust_ppl.families import Family
from coclust_ppl.inference.common.posterior import Draws, Posterior, stability_of
from coclust_ppl.inference.common.symmetry import Evaluated
from coclust_ppl.inference.core.driver import best_of
from coclust_ppl.models.errors import InputError, check_count

if TYPE_CHECKING:
    from coclust_ppl._plots import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Get one from ``model.fit`` or :func:`coclust_ppl.load`.

    Predictions average over all chains or restarts. Labels, memberships and block parameters are
    one coherent answer: a sampler's mean after aligning its draws, or an optimiser's best restart.
    If a sampler's chains have not mixed, a grid's labels are their :meth:`consensus`.

    Attributes
    ----------
    model : Model
        The settings that were fitted.
    """

    model: Any
    _data: Dataset
    _posterior: Posterior
    _history: History
    _samples: Samples | None = None

    @property
    def data(self) -> Matrix:
        """The matrix that was fitted."""
        return self._data.held("fit.data")

    @property
    def family(self) -> Family:
        """The family that was used, with its defaults filled in and shared parameters learnt."""
        learnt = self._posterior.clustering.hyperparams
        return self._data.family._with(
            **{name: float(learnt[name]) for name in self._data.family.shared()}
        )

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
        """Each row's membership probabilities: over the row clusters, or for each block of BOSC."""
        return tables.memberships(self._data, self._posterior, 0)

    @property
    def col_memberships(self) -> pd.DataFrame:
        """The same for columns."""
        return tables.memberships(self._data, self._posterior, 1)

    @property
    def row_labels(self) -> pd.Series:
        """Each row's most likely cluster or block; -1 if it belongs to no block."""
        return tables.labels(self._data, self._posterior, 0)

    @property
    def col_labels(self) -> pd.Series:
        """The same for columns."""
        return tables.labels(self._data, self._posterior, 1)

    @property
    def row_order(self) -> pd.Index:
        """The rows' names in the order of ``plot.matrix()``: cluster by cluster."""
        return self._data.schema.row_names[
            self._posterior.structure.order(self._posterior.clustering, 0)
        ]

    @property
    def col_order(self) -> pd.Index:
        """The same for columns."""
        return self._data.schema.col_names[
            self._posterior.structure.order(self._posterior.clustering, 1)
        ]

    @property
    def biclusters(self) -> tuple[Bool[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks cols"]]:
        """Which rows and which columns are in each block, in scikit-learn's layout."""
        return self._posterior.structure.biclusters(self._posterior.clustering)

    @property
    def block_params(self) -> dict[str, Any]:
        """A table per parameter, of row clusters by column clusters; off a grid, a Series.

        Numbers have ``"mean"``. Gaussian adds ``"sd"``, Poisson ``"rate"``, Bernoulli
        ``"probability"``, and categorical ``"P(level)"`` for each level. Standardised columns have
        theirs as z-scores. Under ``ByColumn``, a parameter that a type lacks is NaN there.
        """
        return tables.block_params(self._data, self._posterior)

    @property
    def blocks(self) -> pd.DataFrame:
        """A line per bicluster: ``n_rows``, ``n_cols``, its parameters, ``rows`` and ``cols``."""
        return tables.blocks(self._data, self._posterior)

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
        holds at least ``level`` of the probability.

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
        (lower, upper), mean = self._predictor.quantiles(*at, tails), self._predictor.mean(*at)
        return pd.DataFrame(
            {"row": names[0], "col": names[1], "mean": mean, "lower": lower, "upper": upper}
        )

    def mean_interval(self, rows: Any, cols: Any, level: float = 0.9) -> pd.DataFrame:
        """Central credible intervals for the cells' means, laid out as by ``predict_interval``.

        They leave out the noise of a single value, and so narrow as the data grow. After an
        optimiser they are those of its approximation.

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
        draws = self._posterior if isinstance(self._posterior, Draws) else self._pooled_draws(1000)
        lower, upper = intervals.of_means(self._data.schema, draws, *at, tails)
        mean = self._predictor.mean(*at)
        return pd.DataFrame(
            {"row": names[0], "col": names[1], "mean": mean, "lower": lower, "upper": upper}
        )

    def block_intervals(self, level: float = 0.9) -> pd.DataFrame:
        """Central credible intervals for what ``block_params`` holds.

        Where the number of blocks is learnt, each draw speaks through the block that shares most
        cells with the one shown. After an optimiser the intervals are those of its approximation.

        Parameters
        ----------
        level : float
            The probability within each interval, between 0 and 1.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, by parameter and block.
        """
        tails, draws = intervals.tails(level), self._approximation(4000)
        return intervals.of_blocks(self._data, self._posterior, draws, tails)

    def predict_matrix(self) -> pd.DataFrame:
        """``predict`` for every cell, observed or not."""
        return self._predictor.table()

    def impute(self) -> pd.DataFrame:
        """The table with its gaps filled, and its names and kinds of column as they were.

        Text, declared categories and two-valued columns get their likeliest value. Other numbers
        get the predictive mean, which is rounded in a column of integers.
        """
        return self._predictor.imputed(self._data.held("impute"))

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
            are the shares of one ``level``. Counts are compared as logs, after any row factors.
        """
        return markers(self._data, self._posterior, side_of(axis), check_count("n", n))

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
        parts = as_parts(entries, client)
        extension = extension_of(fit._data, parts)
        posterior = self.model._extend(fit, parts, extension)
        return Fit(self.model, extension.merged, posterior, history, self._samples)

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
        same = self._posterior.coassignment(side)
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
        return tables.consensus(self._data, self._posterior, side)

    def stability(self, axis: str = "row") -> pd.Series:
        """How surely each row (or with ``"col"``, column) is with the others of its cluster.

        It is the share of them that are with it, averaged over the draws of all chains or
        restarts; for a cluster of one, how often it is alone. With overlapping blocks, it is how
        often the row is in just the blocks that are shown. One chain cannot reveal other modes.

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
        return pd.Series(stability_of(self._posterior, side), names, name="stability")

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
            return of_chains(self._samples, posterior, history, thresholds, faults)
        draws = self._approximation(100)
        return of_restarts(self._data, posterior, draws, history, thresholds, faults)

    def check(self) -> Check:
        """Whether the likelihood suits the data: ``ok``, a ``table``, and ``advice``.

        It sets up to about 33,000 entries beside 32 posterior predictive replicates, in their
        spread, zeros, tails, row and column totals, and the columns' scales. A check fails if the
        gap is both large and beyond chance.
        """
        draws = self._posterior
        if not isinstance(draws, Draws):
            draws = self._approximation(REPLICATES)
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

        Clusters are aligned across draws and chains. An optimiser gives one chain of independent
        draws from its best restart's approximation. ``az.loo`` and ``az.compare`` need
        ``log_likelihood=True``.

        Parameters
        ----------
        log_likelihood : bool
            Include the log-likelihood of each observation under each draw.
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
        samples, attrs = self._sampled(1000), {"model": repr(self.model), "method": self.method}
        if self._samples is None:
            attrs["note"] = "Independent draws from an approximation: R-hat and ESS do not apply."
        observed = self.model._observations(self, samples.data)
        wanted = bool(log_likelihood), bool(posterior_predictive), bool(keep_empty)
        if prior and isinstance(observed, BaseLabels):
            raise InputError("prior=True is for models of the matrix. Use the ensemble's simulate.")
        target = Target(self._target.declaration, samples.data, samples.draws.effects)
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
        record["log_joint"] = self._log_joint()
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
        why = f": {self._data.schema.reason}" * bool(self._data.schema.reason)
        chosen = f" (chosen by 'auto'){why}" * (getattr(self.model, "family", None) == "auto")
        return [
            ("data", f"{n_rows:,} x {n_cols:,}, {self._data.n_observed:,} observed"),
            *[("family", f"{describe_family(self.family, self._data.schema.types)}{chosen}")]
            * self.model._declaration.program.takes_family,
            *describe_features(self._data.features, self._data.seen),
            ("method", self._history.describe()),
            *tables.sizes(self._posterior),
            *self._disagreement(),
            *(("warning", text) for text, _ in self._concerns()),
        ]

    def _sampled(self, most: int) -> Samples:
        """A sampler's own draws, or up to ``most`` from an optimiser's approximation."""
        if self._samples is not None:
            return self._samples
        return Samples.of(self._data, self._approximation(most), 1, {})

    def _approximation(self, most: int) -> Draws:
        """Up to ``most`` draws that are numbered like the clustering."""
        if isinstance(posterior := self._posterior, Draws):
            return posterior.only(posterior.reference[:most])
        target = self._target
        values = posterior.sample(min(max(int(2e7 / target.size), 100), most), self._history.seed)
        return target.draws({name: values[name] for name in target.kept})

    def _pooled_draws(self, most: int) -> Draws:
        """The same from all restarts alike, as the predictions are."""
        mixture: Any = self._posterior
        parts = np.arange(len(mixture.to_arrays()[0]["block_stats"]))
        return replace(self, _posterior=replace(mixture, reference=parts))._approximation(most)

    @property
    def _target(self) -> Target:
        declared, posterior = self.model._declaration, self._posterior
        if isinstance(posterior, Draws):
            declared = declared._replace(program=posterior.program)
        return Target(declared, self._data, posterior.effects)

    def _log_joint(self) -> Float[np.ndarray, " some"] | None:
        """For a user's model, that of a few draws, by which ``load`` knows the function again."""
        target, draws = self._target, self._posterior
        if not (target.declaration.users and isinstance(draws, Draws)):
            return None
        some = draws.only(np.linspace(0, len(draws) - 1, 4).astype(int))
        model = Evaluated(draws.program, target.entries(), draws.family)
        return np.sum([*model.terms(some.raw or some.values).values()], 0)

    def _concerns(self) -> list[tuple[str, type[Warning]]]:
        text = self._unconverged
        return [*([(text, ConvergenceWarning)] if text else []), *self._faults]

    @functools.cached_property
    def _faults(self) -> list[tuple[str, type[Warning]]]:
        """What is wrong with the answer, apart from convergence."""
        misfit = [(self._misfit[1], LikelihoodWarning)] if self._misfit else []
        return [*misfit, *self.model._concerns(self)]

    @functools.cached_property
    def _misfit(self) -> Misfit | None:
        return gross_misfit(self._data, self._posterior, self.model)

    @functools.cached_property
    def _is_graph(self) -> bool:
        return is_graph(self._data)

    @functools.cached_property
    def _unconverged(self) -> str | None:
        text, history = self._history.concern(), self._history
        if text is None or self._samples is None or history.interrupted:
            return text
        return shortfall(self._samples, self._posterior, history)

    def _disagreement(self) -> list[tuple[str, str]]:
        """For the summary: whether an optimiser's restarts found different clusters."""
        if self._history.sampler:
            return []
        final = self._history.final
        agreement = agreements(self._posterior, len(final), best_of(final))
        text = f"{describe_restarts(agreement)}. See fit.diagnose()."
        return [("restarts", text)] if agreement.min() < AGREEMENT else []

    def _trace(self) -> pd.DataFrame:
        objective, first = self._history.objective, 1 - self._history.warmup
        steps = pd.RangeIndex(first, first + len(objective), name="step")
        return pd.DataFrame(objective, steps, copy=True).rename_axis(columns="chain")

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._data.schema, self._posterior)

    def _require_numbers(self, wanted: str) -> None:
        self._predictor.require_numbers(wanted)
