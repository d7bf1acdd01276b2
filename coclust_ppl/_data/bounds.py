"""What values the data show that each column can take, so that predictions keep to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from coclust_ppl._data.columns import ByCol, Numbers, is_closed, is_table
from coclust_ppl._data.matrix import Matrix
from coclust_ppl.inference.core.numerics import Positions


@dataclass(frozen=True, eq=False)
class Bounds:
    """A column with no negative value has none, nor a positive one if it has none of those.

    One whose few values all repeat takes only those ``levels``. In a matrix that is no table, the
    columns are one quantity, and are judged together. Position -1 is an unseen column.
    A measurement that is never zero is not imputed as zero, but as its nearest value, ``for_zero``.
    """

    low: ByCol
    high: ByCol
    whole: Bool[np.ndarray, " cols"]
    for_zero: ByCol
    levels: list[Float[np.ndarray, " levels"] | None]

    @staticmethod
    def of(matrix: Matrix, counts: Bool[np.ndarray, " cols"]) -> "Bounds":
        """Columns of ``counts`` can always go higher."""
        x = matrix._values[~np.isnan(matrix._values)]
        pooled = _of_values(
            np.append(x, np.zeros(min(matrix.n_observed - len(x), 4))), counts.all()
        )
        found = [pooled] * (matrix.shape[1] + 1)
        if is_table(matrix) and not counts.all():
            for j, at in enumerate(matrix._by_column()):
                # One scale that every column uses says more than a column's own few values.
                if counts[j]:
                    found[j] = 0, np.inf, True, 0, None
                elif len(at) > 1 and (pooled[4] is None or matrix._columns):
                    found[j] = _of_values(matrix._values[at], False)
        low, high, whole, for_zero, levels = zip(*found, strict=True)
        return Bounds(
            np.array(low), np.array(high), np.array(whole), np.array(for_zero), list(levels)
        )

    def clipped(self, values: Any, cols: Positions) -> Any:
        return np.clip(values, self.low[cols], self.high[cols])

    def nearest(self, values: Numbers, cols: Positions) -> Numbers:
        """Values that the columns can take."""
        values = self.clipped(values, cols)
        values = np.where(self.whole[cols], np.rint(values), values) if len(values) else values
        values = np.where(values == 0, self.for_zero[cols], values)
        order = np.argsort(cols, kind="stable")
        for j, at in zip(*_runs(cols, order), strict=True):
            if (levels := self.levels[j]) is not None:
                values[at] = levels[((levels[1:] + levels[:-1]) / 2).searchsorted(values[at])]
        return values


def _runs(cols: Positions, order: Positions) -> tuple[Positions, list[Positions]]:
    distinct, first = np.unique(cols[order], return_index=True)
    return distinct, np.split(order, first[1:])[: len(first)]


def _of_values(x: Numbers, counted: Any) -> tuple[float, float, bool, float, Any]:
    levels, repeats = np.unique(x, return_counts=True)
    if is_closed(repeats) and (not counted or levels[-1] <= 1):
        return levels[0], levels[-1], False, 0, levels
    whole = bool((levels % 1 == 0).all())
    ends = 0 if levels[0] >= 0 else -np.inf, 0 if levels[-1] < 0 else np.inf
    return *ends, whole, 0 if counted else np.clip(0, levels[0], levels[-1]), None
