"""The result of fitting a model, in the user's own names."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl import _choice, _names, metrics
from coclust_ppl._dataset import Dataset, check_cells
from coclust_ppl._history import History
from coclust_ppl._matrix import Matrix, as_cells
from coclust_ppl._warnings import CollapseWarning, ConvergenceWarning, UnknownNameWarning, warn
from coclust_ppl.families import Family
from coclust_ppl.inference.posterior import Positions, Posterior
from coclust_ppl.models.errors import InputError

if TYPE_CHECKING:
    from coclust_ppl._model import Model
    from coclust_ppl._plots import Plots

# Memberships closer than this to their average, in total variation, tell no members apart.
LEAST_SPREAD = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Get one from ``model.fit`` or :func:`coclust_ppl.load`.

    Predictions average over all chains or restarts. Labels, memberships and block parameters are
    one coherent answer: for an optimiser, the restart with the highest bound.

    Attributes
    ----------
    model : the settings that were fitted
    """

    model: "Model"
    _data: Dataset
    _posterior: Posterior
    _history: History

    @property
    def data(self) -> Matrix:
        """The matrix that was fitted."""
        return self._data.matrix

    @property
    def family(self) -> Family:
        """The family that was used, with the defaults that it took from the data."""
        return self._data.family

    @property
    def method(self) -> str:
        """The inference method."""
        return self._history.method

    @property
    def converged(self) -> bool:
        """Whether the run met its stopping rule."""
        return self._history.concern() is None

    @property
    def row_memberships(self) -> pd.DataFrame:
        """Each row's share in each row cluster: the posterior mean of the paper's pi_1."""
        shares = self._posterior.clustering.row_memberships
        return pd.DataFrame(shares, self._data.row_names, copy=True).rename_axis(columns="cluster")

    @property
    def col_memberships(self) -> pd.DataFrame:
        """Each column's share in each column cluster."""
        shares = self._posterior.clustering.col_memberships
        return pd.DataFrame(shares, self._data.col_names, copy=True).rename_axis(columns="cluster")

    @property
    def row_labels(self) -> pd.Series:
        """Each row's most likely cluster."""
        return self.row_memberships.idxmax(axis=1).rename("cluster")

    @property
    def col_labels(self) -> pd.Series:
        """Each column's most likely cluster."""
        return self.col_memberships.idxmax(axis=1).rename("cluster")

    @property
    def biclusters(self) -> tuple[Bool[np.ndarray, "blocks rows"], Bool[np.ndarray, "blocks cols"]]:
        """Which rows and which columns are in each block, in scikit-learn's layout."""
        return self._posterior.clustering.biclusters()

    @property
    def block_params(self) -> dict[str, pd.DataFrame]:
        """A table per parameter, of row clusters by column clusters.

        Numbers have ``"mean"``. Gaussian adds ``"sd"``, Poisson ``"rate"``, Bernoulli
        ``"probability"``, and categorical ``"P(level)"`` for each level.
        """
        tables = dict(self._posterior.clustering.block_params)
        if self._data.categories is not None:
            del tables["mean"]
        if (by_level := tables.pop("probabilities", None)) is not None:
            for i, level in enumerate(self._levels()):
                tables[f"P({level if isinstance(level, str) else f'{level:.10g}'})"] = by_level[
                    ..., i
                ]
        return {
            name: pd.DataFrame(table, copy=True).rename_axis(
                index="row_cluster", columns="col_cluster"
            )
            for name, table in tables.items()
        }

    @property
    def hyperparams(self) -> dict[str, Float[np.ndarray, "..."]]:
        """What all blocks share, such as ``"row_concentration"``, the paper's alpha_1."""
        return {name: x.copy() for name, x in self._posterior.clustering.hyperparams.items()}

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

        Either argument may be one name, which pairs with all of the other's. Two single names
        give one value, and anything else an array.
        """
        positions = self._pairs(rows, cols)
        if self._data.categories is None:
            predicted = self._posterior.mean(*positions)
        else:
            predicted = self._levels().to_numpy()[self._probabilities(*positions).argmax(1)]
        single = _is_one(rows, self._data.row_names) and _is_one(cols, self._data.col_names)
        return predicted[0] if single else predicted

    def predict_proba(self, rows: Any, cols: Any) -> pd.DataFrame:
        """The predictive probability of each level (a column each) for each pair of names."""
        if not self.family.n_levels:
            raise InputError(
                f"The {type(self.family).__name__} family has no list of levels. Use log_prob for "
                "the density of given values, or fit with family='categorical'."
            )
        return pd.DataFrame(self._probabilities(*self._pairs(rows, cols)), columns=self._levels())

    def log_prob(self, entries: Any) -> Float[np.ndarray, " entries"]:
        """The log predictive probability (or density) of each entry, in ``to_frame()`` order.

        A DataFrame with columns ``row``, ``col`` and ``value`` keeps its own order, and may
        repeat a pair.
        """
        rows, cols, values = self._locate(entries)
        return self._posterior.log_prob(rows, cols, self.family.encode(values))

    def score(self, test: Any) -> dict[str, float]:
        """``rmse``, ``mae`` and ``perplexity``; for text, ``accuracy`` and ``perplexity``.

        The scores are held-out only if the fit never saw these entries.
        """
        rows, cols, values = self._locate(test)
        log_prob = self._posterior.log_prob(rows, cols, self.family.encode(values))
        if self._data.categories is None:
            error = self._posterior.mean(rows, cols) - values
            scores = {"rmse": np.sqrt(np.mean(error**2)), "mae": np.abs(error).mean()}
        else:
            scores = {"accuracy": np.mean(self._probabilities(rows, cols).argmax(1) == values)}
        scores["perplexity"] = metrics.perplexity(log_prob)
        return {name: float(value) for name, value in scores.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that :func:`coclust_ppl.load` opens."""
        from coclust_ppl._storage import save

        save(self, path)

    def __repr__(self) -> str:
        n_rows, n_cols = self._data.shape
        chosen = " (chosen by 'auto')" if getattr(self.model, "family", None) == "auto" else ""
        lines = [
            f"Fit of {self.model!r}",
            f"  data     {n_rows:,} x {n_cols:,}, {self._data.n_observed:,} observed",
            f"  family   {_choice.describe(self.family)}{chosen}",
            f"  method   {self._history.describe()}",
        ]
        for title, shares in zip(("rows", "columns"), self._posterior.clustering[:2], strict=True):
            sizes = np.bincount(shares.argmax(1), minlength=shares.shape[1])
            lines.append(f"  {title:<8} cluster sizes {_names.show_some(sizes, 20)}")
        return "\n".join(lines + [f"  warning  {text}" for text, _ in self._concerns()])

    def _concerns(self) -> list[tuple[str, type[Warning]]]:
        concerns: list[tuple[str, type[Warning]]] = []
        if text := self._history.concern():
            concerns.append((text, ConvergenceWarning))
        axes = zip(("row", "column"), self._posterior.clustering[:2], self._data.seen, strict=True)
        flat = [axis for axis, shares, seen in axes if _collapsed(shares[seen])]
        if flat:
            text = (
                f"The fit has collapsed: it finds no {' or '.join(flat)} clusters. The data may "
                "have none; otherwise try another family, more chains, or the default start."
            )
            concerns.append((text, CollapseWarning))
        return concerns

    def _trace(self) -> pd.DataFrame:
        objective, first = self._history.objective, 1 - self._history.warmup
        steps = pd.RangeIndex(first, first + len(objective), name="step")
        return pd.DataFrame(objective, steps, copy=True).rename_axis(columns="chain")

    def _levels(self) -> pd.Index:
        if self._data.categories is not None:
            return self._data.categories
        return pd.Index(self.family.decode(np.arange(self.family.n_levels, dtype=float)))

    def _probabilities(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells levels"]:
        codes = [np.full(len(rows), float(code)) for code in range(len(self._levels()))]
        return np.exp(np.stack([self._posterior.log_prob(rows, cols, x) for x in codes], 1))

    def _pairs(self, rows: Any, cols: Any) -> tuple[Positions, Positions]:
        one_row, one_col = _is_one(rows, self._data.row_names), _is_one(cols, self._data.col_names)
        row_at = _find(self._data.row_names, [rows] if one_row else rows, "row")
        col_at = _find(self._data.col_names, [cols] if one_col else cols, "column")
        if len(row_at) != len(col_at) and not (one_row or one_col):
            raise InputError(
                f"There are {len(row_at)} rows and {len(col_at)} columns. Give one of each per "
                "cell, or a single name on one side."
            )
        row_at, col_at = np.broadcast_arrays(row_at, col_at)
        return row_at, col_at

    def _locate(self, entries: Any) -> tuple[Positions, Positions, Float[np.ndarray, " cells"]]:
        """The entries' positions in the fit, and their checked values."""
        matrix = as_cells(entries)._recoded(self._data.categories)
        check_cells(matrix, self.family)
        rows, cols, values = matrix._observed()
        return (
            _find(self._data.row_names, matrix.row_names[rows], "row"),
            _find(self._data.col_names, matrix.col_names[cols], "column"),
            values,
        )


def _is_one(names: Any, known: pd.Index) -> bool:
    if isinstance(names, tuple):
        return isinstance(known[0], tuple) and not (names and isinstance(names[0], tuple))
    return not pd.api.types.is_list_like(names)


def _find(known: pd.Index, names: Any, axis: str) -> Positions:
    names = _names.as_index(names, axis)
    positions = _names.locate(known, names, axis)
    if len(unknown := names[positions < 0].unique()):
        warn(
            f"The fit has never seen {axis} {_names.show_some(unknown)}; "
            "unseen names get the prior's prediction.",
            UnknownNameWarning,
        )
    return positions


def _collapsed(shares: Float[np.ndarray, "size clusters"]) -> bool:
    if shares.shape[1] == 1:
        return False
    distance = np.abs(shares - shares.mean(0)).sum(1) / 2
    return bool(np.ptp(shares.argmax(1)) == 0 or distance.max() < LEAST_SPREAD)
