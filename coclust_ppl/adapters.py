"""The models inside scikit-learn, and their results inside scanpy."""

import dataclasses
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from sklearn.base import (
    BaseEstimator,
    BiclusterMixin,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from coclust_ppl._data.annotated import positions_in
from coclust_ppl._data.convert import as_table, is_annotated
from coclust_ppl._data.matrix import Matrix
from coclust_ppl._results.fit import Fit
from coclust_ppl._zoo.base import Model
from coclust_ppl._zoo.bcc_rbc import BCC
from coclust_ppl.models.errors import InputError, check_choice

__all__ = ["BayesianBiclustering", "annotate"]

# The default numbers of clusters are those of scikit-learn's own biclusterers.
DEFAULT = BCC(3, 3)
# ``score`` hides this share of the cells, up to this many.
HIDDEN, MOST_HIDDEN = 0.25, 200_000


class BayesianBiclustering(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, BiclusterMixin, ClusterMixin, BaseEstimator
):
    """Any of the models as a scikit-learn estimator. Samples are rows, and NaN is missing.

    Parameters
    ----------
    model : Model, optional
        By default ``BCC(3, 3)``, with fewer clusters if there are fewer rows or columns. Its
        settings are nested parameters, such as ``model__n_row_clusters``.
    method : str, optional
        One of ``model.methods``. By default the one that suits the data.
    random_state : int or RandomState, optional
        An int is the ``seed`` of ``model.fit``. By default the seed comes from NumPy's global
        generator.
    chains : int
        Chains of a sampler, or restarts of an optimiser.
    steps : int, optional
        Take exactly this many steps. By default the fit stops by itself.
    absent : {"zero", "missing"}
        What the absent cells of a sparse ``X`` mean.
    options : dict, optional
        The method's own settings, which ``model.options()`` lists.

    Attributes
    ----------
    fit_ : Fit
        The whole result, with a DataFrame's names.
    row_labels_, column_labels_ : ndarray
        Each row's and column's most likely cluster; -1 for one in no block. ``labels_`` is the
        rows'.
    rows_, columns_ : ndarray of bool
        Which rows and columns are in each block. ``biclusters_`` is the pair.
    """

    def __init__(
        self,
        model: Model | None = None,
        method: str | None = None,
        random_state: Any = None,
        *,
        chains: int = 4,
        steps: int | None = None,
        absent: str = "zero",
        options: dict[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.method = method
        self.random_state = random_state
        self.chains = chains
        self.steps = steps
        self.absent = absent
        self.options = options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster ``X``.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or Matrix
            A row for each sample. A DataFrame is never taken for a list of entries.
        y : None
            Ignored.
        """
        if not isinstance(self.model, Model | None):
            raise InputError(f"model must be a model, such as cc.BCC(3, 3); got {self.model!r}.")
        data, seed = self._matrix(X, reset=True), self.random_state
        model = self.model or BCC(*np.minimum(DEFAULT._n_clusters, data.shape).tolist())
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        run = self.method, seed, self.chains, self.steps
        try:
            fit = model.fit(data, *run, progress=False, **(self.options or {}))
        except InputError as error:
            if min(data.shape) > 1:
                raise
            size = "X has n_samples = {} and n_features = {}.".format(*data.shape)
            raise InputError(f"{error} {size}") from error
        self.fit_ = fit
        self.row_labels_ = self.labels_ = np.array(fit.row_labels)
        self.column_labels_ = np.array(fit.col_labels)
        self.rows_, self.columns_ = fit.biclusters
        self._n_features_out = fit.row_memberships.shape[1]
        return self

    def predict(self, X: Any) -> Int[np.ndarray, " samples"]:
        """The most likely cluster of each new row; -1 if it is in none of the fitted ones.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or Matrix
            New rows, with the fitted columns.
        """
        return self._placed(X)[0]

    def transform(self, X: Any) -> Float[np.ndarray, "samples clusters"]:
        """Each new row's membership probabilities.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or Matrix
            New rows, with the fitted columns.
        """
        return self._placed(X)[1]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive probability of held-out cells of new rows. Higher is better.

        A quarter of the cells are hidden, the same ones for every model, and the rows are placed
        by the rest. Scores of a continuous family are densities, and do not compare with a
        discrete one's.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or Matrix
            Rows that were not fitted, with the fitted columns.
        y : None
            Ignored.
        """
        new = self._new_rows(X)
        if new.n_observed < 2:
            raise InputError("score needs at least two cells: one to show, and one to hide.")
        n_hidden = np.clip(HIDDEN * new.n_observed, 1, MOST_HIDDEN)
        shown, hidden = new.split(float(n_hidden / new.n_observed), seed=0)
        return float(self._numbered().extend(shown).log_prob(hidden).mean())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters by name.

        Parameters
        ----------
        deep : bool
            Include the model's settings, as ``model__<setting>``.
        """
        params = super().get_params(deep)
        if deep and isinstance(self.model, Model):
            params |= {f"model__{name}": getattr(self.model, name) for name in _fields(self.model)}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Models are immutable, so ``model__<setting>`` makes a new one.

        Parameters
        ----------
        **params
            By the names that ``get_params`` gives.
        """
        nested = [name for name in params if name.startswith("model__")]
        settings = {name.removeprefix("model__"): params.pop(name) for name in nested}
        super().set_params(**params)
        if settings:
            model = self.model or DEFAULT
            for name in settings:
                check_choice(f"A setting of {model!r}", name, _fields(model))
            self.model = replace(model, **settings)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    def get_submatrix(self, i: int, data: Any) -> Any:
        """The cells of one bicluster, with any gaps.

        Parameters
        ----------
        i : int
            The bicluster's number.
        data : array, DataFrame or sparse matrix
            Of the fitted shape.

        Returns
        -------
        array or sparse matrix
        """
        rows, cols = self.get_indices(i)
        cells = check_array(data, accept_sparse="csr", dtype=None, ensure_all_finite="allow-nan")
        return cells[rows[:, None], cols]

    def _matrix(self, X: Any, reset: bool) -> Matrix:
        absent, table = check_choice("absent", self.absent, ("zero", "missing")), as_table(X)
        if isinstance(table, pd.DataFrame | Matrix):
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            allowed = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan"}
            table = validate_data(self, X, reset=reset, dtype=float, **allowed)
        if scipy.sparse.issparse(table):
            return Matrix.from_sparse(table, absent)
        if isinstance(table, pd.DataFrame) and not table.index.is_unique:
            # Resampling repeats rows, and scikit-learn knows them only by position.
            table = table.reset_index(drop=True)
        return table if isinstance(table, Matrix) else Matrix.from_dense(table)

    def _new_rows(self, X: Any) -> Matrix:
        """Numbered after the fitted rows, whatever they are called."""
        check_is_fitted(self)
        new, old = self._matrix(X, reset=False), self.fit_._data
        if isinstance(X, Matrix) and not new.col_names.equals(old.schema.col_names):
            raise InputError("The Matrix must have the fitted columns, in the same order.")
        numbers = pd.RangeIndex(old.shape[0], old.shape[0] + new.shape[0])
        return replace(new, row_names=numbers, col_names=old.schema.col_names)

    def _numbered(self) -> Fit:
        """The fit, with its rows named 0, 1, ..."""
        data, numbers = self.fit_._data, pd.RangeIndex(len(self.labels_))
        matrix = replace(self.fit_.data, row_names=numbers)
        return replace(self.fit_, _data=replace(data, matrix=matrix).with_schema(row_names=numbers))

    def _placed(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """New rows' labels and memberships, over the fitted clusters."""
        new = self._new_rows(X)
        extended, n = self._numbered().extend(new), len(self.labels_)
        labels, found = np.array(extended.row_labels), np.array(extended.row_memberships)
        if found.shape[1] == self._n_features_out and (labels[:n] == self.labels_).all():
            return labels[n:], found[n:]
        # Under a process prior new rows can open clusters, which shifts the others' numbers.
        ours, theirs = linear_sum_assignment(-self.fit_.row_memberships.to_numpy().T @ found[:n])
        memberships = np.zeros((len(found) - n, self._n_features_out))
        numbers = np.full(found.shape[1] + 1, -1)
        memberships[:, ours], numbers[theirs] = found[n:, theirs], ours
        return numbers[labels[n:]], memberships


def _fields(model: Model) -> list[str]:
    return [x.name for x in dataclasses.fields(model) if x.init and not x.name.startswith("_")]


def annotate(adata: Any, fit: Fit, key: str = "coclust") -> None:
    """Write a fit's clusters into an AnnData, where scanpy looks for them.

    ``obs[key]`` and ``var[key]`` get the labels, as categories "0", "1", ... ``obsm[key]`` and
    ``varm[key]`` get the memberships, with cluster ``k`` in column ``k``. ``uns[key]`` says how
    they were found. Cells and genes are matched by name, and those that were not fitted get NaN.

    Parameters
    ----------
    adata : AnnData
        It is changed in place.
    fit : Fit or BayesianBiclustering
        With cells as rows and genes as columns. One of a bare array is matched by position.
        Where 0, 1, ... could be positions or names, the fitted values decide, or it is refused.
    key : str
        The name under which the results go.
    """
    if isinstance(fit, BayesianBiclustering):
        check_is_fitted(fit)
        fit = fit.fit_
    if not (is_annotated(adata) and hasattr(adata, "obs") and isinstance(fit, Fit)):
        raise InputError(
            f"annotate takes an AnnData and a Fit; got {type(adata).__name__} and "
            f"{type(fit).__name__}."
        )
    if not isinstance(key, str) or not key or "/" in key:
        raise InputError(f"key must be a name without '/', which h5ad cannot store; got {key!r}.")
    rows, cols = positions_in(fit._data, adata)
    found = [
        _annotations(rows, fit.row_labels, fit.row_memberships),
        _annotations(cols, fit.col_labels, fit.col_memberships),
    ]
    (adata.obs[key], adata.obsm[key]), (adata.var[key], adata.varm[key]) = found
    # scanpy would go on using what it worked out for earlier labels.
    for stale in (f"{key}_colors", f"dendrogram_{key}"):
        adata.uns.pop(stale, None)
    adata.uns[key] = {
        "params": {"model": repr(fit.model), "method": fit.method, "seed": fit._history.seed}
    }


def _annotations(
    at: Int[np.ndarray, " names"], labels: pd.Series, memberships: pd.DataFrame
) -> tuple[pd.Categorical, Float[np.ndarray, "names clusters"]]:
    known = at >= 0
    used, codes = np.unique(labels.to_numpy()[at[known]], return_inverse=True)
    every = np.full(len(at), -1)
    every[known] = codes
    return (
        pd.Categorical.from_codes(every, pd.Index(map(str, used), object)),
        np.where(known[:, None], memberships.to_numpy()[at], np.nan),
    )
