"""Model averaging: the mean of several fits' predictive distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from coclust_ppl._fit import Fit
from coclust_ppl.inference.posterior import Positions
from coclust_ppl.models.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """The result of :func:`average`. It predicts as a :class:`Fit` does, and has no clusters.

    Attributes
    ----------
    fits : tuple of Fit
    """

    fits: tuple[Fit, ...]

    def predict(self, rows: Any, cols: Any) -> Any:
        """See :meth:`Fit.predict`."""
        return self._pooled.predict(rows, cols)

    def predict_proba(self, rows: Any, cols: Any) -> pd.DataFrame:
        """See :meth:`Fit.predict_proba`."""
        return self._pooled.predict_proba(rows, cols)

    def log_prob(self, entries: Any) -> Float[np.ndarray, " entries"]:
        """See :meth:`Fit.log_prob`."""
        return self._pooled.log_prob(entries)

    def score(self, test: Any) -> dict[str, float]:
        """See :meth:`Fit.score`."""
        return self._pooled.score(test)

    def __repr__(self) -> str:
        return f"Average of {', '.join(repr(fit.model) for fit in self.fits)}"

    @property
    def _pooled(self) -> Fit:
        return replace(self.fits[0], _posterior=_Pooled(self.fits))  # type: ignore[arg-type]


def average(fits: Sequence[Fit]) -> Average:
    """Weight fits of the same rows and columns equally: the baseline for an ensemble."""
    if not isinstance(fits, Sequence) or not fits or not all(isinstance(x, Fit) for x in fits):
        raise InputError("average takes a list of fits.")
    first = fits[0]._data
    for i, data in enumerate(fit._data for fit in fits):
        if not (data.row_names.equals(first.row_names) and data.col_names.equals(first.col_names)):
            raise InputError(f"fits[{i}] has other rows or columns than fits[0]. Fit one matrix.")
        kinds = type(data.family), type(first.family)
        related = issubclass(*kinds) or issubclass(*kinds[::-1])
        if not (related and data.levels.equals(first.levels) and _origin(data) == _origin(first)):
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
        return np.mean([fit._posterior.mean(rows, cols) for fit in self.fits], 0)

    def log_prob(self, rows: Positions, cols: Positions, x: np.ndarray) -> np.ndarray:
        each = [fit._posterior.log_prob(rows, cols, x) for fit in self.fits]
        return np.logaddexp.reduce(each) - np.log(len(each))


def _origin(data: Any) -> float:
    return float(data.family.decode(np.zeros(1))[0])
