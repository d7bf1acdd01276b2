"""What the tests share: a model on cells that are yet to be drawn, and a printed verdict."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coclust_ppl._data.features import Tables
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._data.simulation import check_shape, draw_effects, stock_data
from coclust_ppl._run.target import Target
from coclust_ppl._util import html_card
from coclust_ppl._zoo.base import Model
from coclust_ppl.inference.common.effects import neutral_effects
from coclust_ppl.inference.core.statistics import Effects
from coclust_ppl.models.errors import InputError, check_choice, check_finite

# The chance that correct inference fails a test, over all its quantities together.
FALSE_ALARMS = 0.002


class Verdict:
    """A result that prints as a title and some lines."""

    ok: bool
    _test: str

    def __repr__(self) -> str:
        return "\n".join([self._title, *(f"  {line}" for line in self._lines())])

    def _repr_html_(self) -> str:
        return html_card(self._title, (), self._table(), self._lines())

    @property
    def _title(self) -> str:
        return f"{self._test}: {'ok' if self.ok else 'NOT ok'}"

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame | None:
        return None


def simulated(
    model: Any,
    method: str,
    shape: Any,
    n_tables: int,
    missing: float,
    seed: int,
    features: Tables = (None, None),
) -> tuple[Model, Target]:
    """The sized model, and a target whose values are blank."""
    if not isinstance(model, Model):
        raise InputError(
            f"The test takes a model, such as CustomModel(..., kernels=...); got {model!r}."
        )
    if not 0 <= check_finite("missing", missing) < 1:
        raise InputError(f"missing must be a share from 0 to below 1; got {missing}.")
    model, shape = model._tested(), model._shape(check_shape(shape, 8 * n_tables))
    check_choice("method", method, model.methods)
    dataset = stock_data(model._family, shape)
    hidden = np.random.default_rng(seed).permutation(np.prod(shape)) < int(missing * np.prod(shape))
    cells = dataset.schema.decode(np.zeros(shape), np.arange(shape[1]))
    matrix = Matrix.from_dense(np.where(hidden.reshape(shape), np.nan, cells))
    matrix = replace(matrix, col_names=dataset.schema.col_names)
    dataset = replace(dataset, n_observed=matrix.n_observed, seen=matrix._seen(), matrix=matrix)
    effects = neutral_effects(dataset.family, shape)
    if drawn := draw_effects(dataset, seed):
        effects = effects._replace(means=Effects._make(drawn.values()))
    model = model._sized(dataset)
    if (dataset := model._with_features(dataset, features)).pairs == "unordered" and drawn:
        effects = effects.symmetric()
    if dataset.shape != shape:
        raise InputError(f"The features have names beyond those of a matrix of shape {shape}.")
    model._refresh(dataset, method)
    return model, Target(model._declaration, dataset, effects)


def observing(target: Target, x: np.ndarray) -> Target:
    """The target with these encoded values in its cells."""
    data = target.dataset
    matrix = data.held("A test")
    (rows, cols, _), table = data.cells("A test"), np.full(data.shape, np.nan)
    table[rows, cols] = data.schema.decode(x.astype(float), cols)
    table = np.fmax(table, table.T) if data.pairs == "unordered" else table
    matrix = replace(Matrix.from_dense(table), col_names=matrix.col_names)
    return replace(target, dataset=replace(data, matrix=matrix))
