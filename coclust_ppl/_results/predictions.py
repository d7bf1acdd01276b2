"""A posterior's predictions for cells by position, in the data's own units and categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import softmax

from coclust_ppl import metrics
from coclust_ppl._data.bounds import Bounds
from coclust_ppl._data.columns import Numbers
from coclust_ppl._data.convert import show, show_some
from coclust_ppl._data.frames import as_frame, columns_of
from coclust_ppl._data.matrix import Matrix, spelt
from coclust_ppl._data.schema import Schema, as_levels
from coclust_ppl._util import require_memory
from coclust_ppl.inference.common.posterior import Draws, Posterior
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.models.errors import InputError

# Tries for a draw among a column's own levels, where its type has more.
REDRAWS = 16


@dataclass(frozen=True)
class Predictor:
    """Values are as the matrix holds them: numbers, or for text their codes. Predictions keep to
    any ``bounds``.
    """

    schema: Schema
    posterior: Posterior
    bounds: Bounds | None = None

    def clipped(self, values: Any, cols: Positions) -> Any:
        return (
            self.bounds.clipped(values, cols)
            if self.bounds and self.schema.categories is None
            else values
        )

    def mean(self, rows: Positions, cols: Positions) -> Numbers:
        """The predictive mean. It means nothing for text."""
        if self.schema.types is None:
            return self.clipped(self.schema.in_units(self.posterior.mean(rows, cols), cols), cols)
        means, levelled = np.zeros(len(rows)), self.schema.n_levels(cols) > 0
        if (at := ~levelled).any():
            means[at] = self.schema.in_units(self.posterior.mean(rows[at], cols[at]), cols[at])
        if (at := levelled).any():
            for code, chances in enumerate(self.probabilities(rows[at], cols[at]).T):
                means[at] += chances * self.schema.decode(np.full(at.sum(), float(code)), cols[at])
        return self.clipped(means, cols)

    def log_prob(self, rows: Positions, cols: Positions, values: Numbers) -> Numbers:
        coded = self.posterior.log_prob(rows, cols, self.schema.encode(values, cols))
        if (at := self.schema.has_spare_levels(cols)).any():
            coded[at] -= np.log(self._chances(rows[at], cols[at]).sum(1))
        return coded - self.schema.log_scale(cols)

    def probabilities(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells levels"]:
        """Of each position among a column's levels, for columns that have levels."""
        table = self._chances(rows, cols)
        return table / np.where(self.schema.has_spare_levels(cols), table.sum(1), 1)[:, None]

    def _chances(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells levels"]:
        sizes = self.schema.n_levels(cols)
        table = np.zeros((len(rows), sizes.max(initial=max(self.schema.family.n_levels, 1))))
        for code in range(sizes.max(initial=0)):
            at = sizes > code
            x = np.full(at.sum(), float(code))
            table[at, code] = np.exp(self.posterior.log_prob(rows[at], cols[at], x))
        return table

    def by_level(self, rows: Positions, cols: Positions) -> pd.DataFrame:
        """The same with a column for each level, by name."""
        schema = self.schema
        if schema.types is None and not schema.family.n_levels:
            if schema.reason and self.bounds and (levels := self.bounds.levels[-1]) is not None:
                # "auto" may model a scale by another family, whose density then weighs its levels.
                logs = [self.log_prob(rows, cols, np.full(len(rows), x)) for x in levels]
                return pd.DataFrame(softmax(logs, 0).T, columns=as_levels(levels))
            raise InputError(
                f"The {type(schema.family).__name__} family has no list of levels. Use log_prob "
                "for the density of given values, or fit with family='categorical'."
            )
        if schema.types is None:
            return pd.DataFrame(self.probabilities(rows, cols), columns=schema.levels)
        if (lacking := schema.n_levels(cols) == 0).any():
            raise InputError(
                f"The column {show(schema.col_names[cols[lacking][0]])} has no list of "
                "levels. Use log_prob for the density of given values."
            )
        own = {j: schema.levels_of(j) for j in pd.unique(cols)}
        levels = pd.Index([level for each in own.values() for level in each]).unique()
        # A table of text has all its categories, in order, unless one column's own order is asked.
        levels = levels if schema.categories is None or len(own) == 1 else schema.categories
        table, chances = np.zeros((len(rows), len(levels))), self.probabilities(rows, cols)
        for j, each in own.items():
            table[np.ix_(cols == j, levels.get_indexer(each))] = chances[cols == j, : len(each)]
        return pd.DataFrame(table, columns=levels)

    def best(
        self, rows: Positions, cols: Positions, likeliest: Bool[np.ndarray, " cells"]
    ) -> Numbers:
        """The ``likeliest`` level in those cells, and the mean in the others."""
        values = np.zeros(len(rows))
        if (at := ~likeliest).any():
            values[at] = self.mean(rows[at], cols[at])
        if (at := likeliest).any():
            codes = self.probabilities(rows[at], cols[at]).argmax(1)
            values[at] = self.schema.decode(codes.astype(float), cols[at])
        return values

    def predict(self, rows: Positions, cols: Positions) -> np.ndarray:
        """Means, and for text the likeliest categories themselves."""
        values, schema = self.best(rows, cols, text := self.is_text(cols)), self.schema
        if schema.categories is not None:
            return schema.categories.to_numpy()[values.astype(int)]
        return spelt(values, cols, schema.texts) if text.any() else values

    def table(self) -> pd.DataFrame:
        """``predict`` for every cell."""
        schema, (n_rows, n_cols) = self.schema, self.schema.shape
        self._require_memory(n_rows * n_cols, f"Predicting all {n_rows:,} x {n_cols:,} cells")
        predicted = self.predict(*np.indices(schema.shape, np.int32).reshape(2, -1))
        table = pd.DataFrame(predicted.reshape(schema.shape), schema.row_names, schema.col_names)
        return table.infer_objects() if schema.texts and schema.categories is None else table

    def quantiles(
        self, rows: Positions, cols: Positions, probabilities: Sequence[float]
    ) -> Float[np.ndarray, "probabilities cells"]:
        ends, levelled = (
            np.zeros((len(probabilities), len(rows))),
            self.schema.n_levels(cols) > 0,
        )
        if (at := ~levelled).any():
            ends[:, at] = self.posterior.quantiles(rows[at], cols[at], probabilities).T
        if (at := levelled).any():
            below = self.probabilities(rows[at], cols[at]).cumsum(1)
            last = self.schema.n_levels(cols[at]) - 1
            ends[:, at] = [np.minimum((below < p).sum(1), last) for p in probabilities]
        found = np.array([self.schema.decode(end, cols) for end in ends])
        return np.where(levelled, found, self.clipped(found, cols))

    def scores(self, rows: Positions, cols: Positions, values: Numbers) -> dict[str, float]:
        """Errors over the numbers, accuracy over the text, and perplexity over all."""
        text = self.is_text(cols)
        scores: dict[str, Any] = {}
        error = self.best(rows, cols, text) - values
        if not text.all():
            scores |= {
                "rmse": np.sqrt(np.mean(error[~text] ** 2)),
                "mae": np.abs(error[~text]).mean(),
            }
        if text.any():
            scores["accuracy"] = np.mean(error[text] == 0)
        scores["perplexity"] = metrics.perplexity(self.log_prob(rows, cols, values))
        return {name: float(value) for name, value in scores.items()}

    def imputed(
        self, matrix: Matrix, empty: Positions, draws: Draws | None, seed: int
    ) -> list[pd.DataFrame]:
        """The matrix as a table with no gaps but in the ``empty`` columns: for each of the
        ``draws``, or else once, with the best guesses.
        """
        schema, n = self.schema, len(draws) if draws else 1
        self._require_memory(n * schema.shape[0] * schema.shape[1], "A table of every cell")
        table = np.full(schema.shape, np.nan if matrix.absent == "missing" else 0.0)
        table[matrix._rows, matrix._cols] = matrix._values
        rows, cols = np.nonzero(np.isnan(table) & ~np.isin(np.arange(schema.shape[1]), empty))
        sizes, found = schema.n_levels(cols), []
        if not len(rows):
            each = np.zeros((n, 0))
        elif draws is None:
            declared = np.array([x.categories is not None for x in columns_of(matrix, schema)])
            each = self.best(
                rows, cols, (sizes > 0) & (self.is_text(cols) | declared[cols] | (sizes <= 2))
            )[None]
        else:
            x, spare = draws.simulate(rows, cols, seed).T, schema.has_spare_levels(cols)
            for attempt in range(1, REDRAWS * spare.any()):
                if (beyond := spare & (x >= sizes)).any():
                    x[beyond] = draws.simulate(rows, cols, seed + attempt).T[beyond]
            each = schema.decode(x, cols)
            if schema.coding is not None:
                # A point mass must come back from its z-score exactly.
                digits = 10 ** np.clip(10 - np.log10(schema.coding.scales[cols]) // 1, 0, 290)
                each = np.rint(each * digits) / digits
        for values in each:
            numbers = ~self.is_text(cols)
            if self.bounds:
                values[numbers] = self.bounds.nearest(values[numbers], cols[numbers])
            table[rows, cols] = values
            found.append(as_frame(table, matrix, schema))
        return found

    def intervals(self, rows: Positions, cols: Positions, tails: Sequence[float]) -> dict[str, Any]:
        """The mean and the two ends. For ordered text they are levels, and the mean is a median."""
        ordered = np.append(self.schema.kinds() == "ordered", False)[cols] & (
            text := self.is_text(cols)
        )
        if (text & ~ordered).any():
            self.require_numbers("an interval", cols[text & ~ordered])
        ends = self.quantiles(rows, cols, [0.5, *tails] if text.any() else tails)
        found = [np.where(text, ends[0], self.mean(rows, cols)), *ends[-2:]]
        if text.any():
            found = [spelt(x, cols, self.schema.texts) for x in found]
        return dict(zip(("mean", "lower", "upper"), found, strict=True))

    def is_text(self, cols: Positions) -> Bool[np.ndarray, " cells"]:
        if self.schema.categories is not None:
            return np.ones(len(cols), bool)
        return np.isin(cols, list(self.schema.texts))

    def require_numbers(self, wanted: str, cols: Positions | None = None) -> None:
        """Refuse text among these columns; by default, among any."""
        schema = self.schema
        cols = np.arange(schema.shape[1]) if cols is None else cols
        if schema.categories is not None or (text := np.unique(cols[self.is_text(cols)])).size:
            where = (
                "" if schema.categories is not None else f" of {show_some(schema.col_names[text])}"
            )
            raise InputError(
                f"The values{where} are text, which has no order for {wanted}. Use predict_proba."
            )

    def _require_memory(self, n_cells: int, task: str) -> None:
        width = max(map(len, self.schema.texts.values()), default=1)
        require_memory(
            48 * n_cells * width, task, "Use predict or recommend for the cells that you need."
        )
