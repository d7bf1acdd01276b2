"""A posterior's predictions for cells by position, in the data's own units and categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from coclust_ppl import metrics
from coclust_ppl._data.columns import Numbers
from coclust_ppl._data.convert import Column, show, show_some
from coclust_ppl._data.matrix import Matrix, spelt
from coclust_ppl._data.schema import Schema
from coclust_ppl._util import require_memory
from coclust_ppl.inference.common.posterior import Posterior
from coclust_ppl.inference.core.numerics import Positions
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True)
class Predictor:
    """Values are as the matrix holds them: numbers, or for text their codes."""

    schema: Schema
    posterior: Posterior

    def mean(self, rows: Positions, cols: Positions) -> Numbers:
        """The predictive mean. It means nothing for text."""
        if self.schema.types is None:
            return self.schema.in_units(self.posterior.mean(rows, cols), cols)
        means, levelled = np.zeros(len(rows)), self.schema.n_levels(cols) > 0
        if (at := ~levelled).any():
            means[at] = self.schema.in_units(self.posterior.mean(rows[at], cols[at]), cols[at])
        if (at := levelled).any():
            for code, chances in enumerate(self.probabilities(rows[at], cols[at]).T):
                means[at] += chances * self.schema.decode(np.full(at.sum(), float(code)), cols[at])
        return means

    def log_prob(self, rows: Positions, cols: Positions, values: Numbers) -> Numbers:
        coded = self.posterior.log_prob(rows, cols, self.schema.encode(values, cols))
        return coded - self.schema.log_scale(cols)

    def probabilities(self, rows: Positions, cols: Positions) -> Float[np.ndarray, "cells levels"]:
        """Of each position among a column's levels, for columns that have levels."""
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
        return np.array([self.schema.decode(end, cols) for end in ends])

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

    def imputed(self, matrix: Matrix) -> pd.DataFrame:
        """The matrix as a table of the kinds of column that it came from, with no gaps."""
        schema = self.schema
        self._require_memory(schema.shape[0] * schema.shape[1], "A table of every cell")
        table = np.full(schema.shape, np.nan if matrix.absent == "missing" else 0.0)
        table[matrix._rows, matrix._cols] = matrix._values
        columns = (
            matrix._columns
            or (Column(np.dtype(float) if not schema.texts else object),) * schema.shape[1]
        )
        rows, cols = np.nonzero(np.isnan(table))
        sizes, declared = (
            schema.n_levels(cols),
            np.array([x.categories is not None for x in columns]),
        )
        table[rows, cols] = self.best(
            rows, cols, (sizes > 0) & (self.is_text(cols) | declared[cols] | (sizes <= 2))
        )
        if not schema.texts and matrix._columns is None:
            return pd.DataFrame(table, schema.row_names, schema.col_names)
        filled = [_as_column(x, columns[j], schema.texts.get(j)) for j, x in enumerate(table.T)]
        frame = pd.concat(filled, axis=1)
        return frame.set_axis(schema.row_names).set_axis(schema.col_names, axis=1)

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


def _as_column(values: Numbers, column: Column, texts: pd.Index | None) -> pd.Series:
    """In the column's own type. Whole numbers and declared values get the nearest one."""
    dtype: Any = pd.api.types.pandas_dtype(column.dtype)
    if isinstance(dtype, pd.CategoricalDtype) and column.categories is not None:
        if texts is None:
            codes = np.abs(values[:, None] - column.categories.to_numpy(float)).argmin(1)
        else:
            codes = column.categories.get_indexer(texts)[values.astype(int)]
        # One family of all the text may predict another column's category.
        if (codes >= 0).all():
            own = column.categories if dtype.categories is None else dtype.categories
            return pd.Series(pd.Categorical.from_codes(codes, own, column.ordered))
        dtype = "category"
    if texts is not None:
        words = pd.Series(texts.to_numpy()[values.astype(int)])
        return words if getattr(dtype, "kind", "O") == "f" else words.astype(dtype)
    if dtype.kind == "b":
        return pd.Series(values > 0.5).astype(dtype)
    if dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        return pd.Series(np.rint(values).clip(limits.min, limits.max)).astype(dtype)
    return pd.Series(values).astype(dtype if dtype.kind == "f" else float)
