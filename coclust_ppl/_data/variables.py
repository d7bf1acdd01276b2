"""A table's columns as ProfileCC takes them: each one's type, and then its transform."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, xlogy

from coclust_ppl._data.choice import MOST_TRIED_LEVELS
from coclust_ppl._data.columns import declared_columns, kind_of, values_by_column
from coclust_ppl._data.dataset import Dataset
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._util import require_memory
from coclust_ppl.families import ByColumn, Categorical, Gaussian, Poisson
from coclust_ppl.inference.profile.search import ProfileObjective
from coclust_ppl.inference.profile.table import Table
from coclust_ppl.inference.profile.transforms import standardised, with_transforms
from coclust_ppl.inference.search.prior import UNLIMITED, AxisPrior
from coclust_ppl.models.errors import InputError
from coclust_ppl.models.variables import Variable, Variables

# Transforms are learnt from at most this many cells, in whole rows; but from at least so many rows.
MOST_CELLS, FEWEST_ROWS = 30_000, 500
# A point mass, such as the zeros among debts, has this share of its column, and is this many times
# as common as the values beside it.
MASS_SHARE, MASS_RATIO = 0.1, 4
Z_SCORES = Gaussian(0.0, 1.0, resolution=0.0, standardize=True)


def typed(matrix: Matrix, given: ByColumn) -> ByColumn:
    """The setting, with a family for each column of numbers.

    Those are ordered if they have few values, or else Gaussian, so as to join groups; unless
    they have two values, or are better taken for Poisson counts.
    """
    require_memory(400 * matrix.shape[0] * matrix.shape[1], "ProfileCC on this table", "Use DPCC.")
    each, columns, found = values_by_column(matrix), declared_columns(matrix), dict(given.columns)
    counts = _counts(matrix, each)
    for j, (name, x, column) in enumerate(zip(matrix.col_names, each, columns, strict=True)):
        setting: Any = found.get(name, given.default)
        declared = column is not None and column.categories is not None
        if setting == "auto" and not declared and (kind := kind_of(x, column)) != "binary":
            scale = kind == "ordered" and len(np.unique(x)) <= MOST_TRIED_LEVELS
            setting = "ordered" if scale else "poisson" if counts[j] else "gaussian"
        if setting == "gaussian" or type(setting) is Gaussian:
            setting = Z_SCORES
        elif setting == "negative-binomial" or not (
            isinstance(setting, str | Categorical | Poisson) or setting._kind == "binary"
        ):
            raise InputError(
                f"ProfileCC takes Gaussian, Poisson, Bernoulli and categorical columns; {name!r} "
                f"is given {setting!r}. A Gaussian column's transform suits overdispersed counts."
            )
        found[name] = setting
    return ByColumn(found)


def plain_variables(data: Dataset) -> list[Variable]:
    """By their types alone."""
    found, sizes = [], data.schema.n_levels(np.arange(data.shape[1])).tolist()
    for kind, n in zip(data.schema.kinds().tolist(), sizes, strict=True):
        if kind == "ordered" and n > 2:
            found.append(Variable(kind, n, cuts=_cuts(np.ones(n))))
        else:
            found.append(Variable("levels", n, min(1.0, 3 / n)) if n else Variable(kind))
    return found


def described(data: Dataset, point_masses: bool = True) -> tuple[np.ndarray, Variables]:
    """The encoded table, and its columns before any transform."""
    found = plain_variables(data)
    values = Table.of(*data.cells("ProfileCC"), data.shape, Variables.of(found)).values
    for j, x in enumerate(values.T):
        levels, counts = np.unique(x := x[~np.isnan(x)], return_counts=True)
        if found[j].kind == "count":
            found[j] = found[j]._replace(prior=float((x.sum() + 1) / (len(x) + 1)))
        elif found[j].kind == "ordered":
            repeats = np.bincount(x.astype(int), minlength=found[j].n_levels)
            found[j] = found[j]._replace(cuts=_cuts(repeats + 0.5))
        elif found[j].kind == "real" and len(levels) == 1:
            found[j] = Variable("levels", 1)
        elif found[j].kind == "real" and point_masses and (masses := _are_masses(counts)).any():
            found[j] = _binned(x, levels, levels[masses])
        elif found[j].kind == "real" and len(levels):
            step = float(np.median(np.diff(levels))) if 2 * len(levels) <= len(x) else 0.0
            found[j] = found[j]._replace(resolution=step, low=levels[0], high=levels[-1])
    return values, standardised(Variables.of(found), values)


def transformed(
    objective: ProfileObjective, values: np.ndarray, clustered: bool
) -> ProfileObjective:
    """With the transforms that suit its rows: as they are, or in the clusters of one start."""
    labels = objective.start(np.random.default_rng(0)) if clustered else objective.together
    columns = with_transforms(objective.table, labels, values)
    return replace(objective, table=Table(objective.table.values, columns))


def variables_of(data: Dataset) -> tuple[Variable, ...]:
    """Skew is first taken out of whole columns, so that it makes no clusters."""
    values, columns = described(data)
    objective = ProfileObjective(Table(values, columns), AxisPrior(UNLIMITED))
    if (n_rows := max(MOST_CELLS // data.shape[1], FEWEST_ROWS)) < len(values):
        dealt = np.random.default_rng(0).permutation(len(values))[objective.ranks]
        objective = objective.only(0, dealt < n_rows)
    if (columns.kind == "real").any():
        columns = transformed(transformed(objective, values, False), values, True).table.columns
    return columns.each()


def _are_masses(counts: np.ndarray) -> np.ndarray:
    """From how often each value occurs, in rising order."""
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    return (counts >= MASS_SHARE * counts.sum()) & (counts > MASS_RATIO * (beside + 1))


def _binned(x: np.ndarray, levels: np.ndarray, masses: np.ndarray) -> Variable:
    """Normal scores by bins, which are narrow in the tails. Each point mass is a bin of its own.

    No smooth transform has a point mass. The nearest one would have a huge tail.
    """
    rest = x[~np.isin(x, masses)] if len(masses) < len(levels) else x
    quantiles = np.quantile(rest, ndtr(np.linspace(-4, 4, 17)), method="inverted_cdf")
    edges = np.sort(np.append(np.unique([*quantiles, *masses, *levels[[0, -1]]]), masses))
    cuts, step = (0.0,) * (len(edges) - 2), float(np.diff(levels).min())
    found = Variable(resolution=step, cuts=cuts, edges=tuple(edges.tolist()))
    counts = np.bincount(Variables.of([found]).level(x[:, None])[:, 0], minlength=len(edges) - 1)
    return found._replace(cuts=_cuts(counts + 0.01))


def _cuts(repeats: np.ndarray) -> tuple[float, ...]:
    """Those of a standard normal whose levels occur this often."""
    return tuple(ndtri(repeats.cumsum()[:-1] / repeats.sum()).tolist())


def _counts(matrix: Matrix, each: list[np.ndarray]) -> np.ndarray:
    """The whole numbers from 0 that a Poisson gives a higher likelihood than a rounded Gaussian
    does, even with the help of the column that is most correlated with them.
    """
    found = np.array([len(x) > 0 and x.min() == 0 and not (x % 1).any() for x in each])
    if not found.any():
        return found
    table = np.full(matrix.shape, np.nan)
    table[matrix._observed()[:2]] = matrix._observed()[2]
    unit = np.nan_to_num(table - [x.mean() if len(x) else 0 for x in each])
    unit[:, list(matrix._texts)] = 0
    unit /= np.linalg.norm(unit, axis=0) + 1e-300
    for j in np.flatnonzero(found):
        x, squares = each[j], (unit[:, j] @ unit) ** 2
        squares[j] = 0
        variance = x.var() * (1 - squares.max()) + 1 / 12
        poisson = np.mean(xlogy(x, x.mean()) - x.mean() - gammaln(x + 1))
        found[j] = x.any() and poisson > -(np.log(2 * np.pi * variance) + 1) / 2
    return found
