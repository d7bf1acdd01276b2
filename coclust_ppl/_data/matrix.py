"""The labelled matrix, stored as a list of cells."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Bool, Float, Int

from coclust_ppl._data.convert import (
    Column,
    annotated_cells,
    as_column,
    column_floats,
    distinct_names,
    factorize,
    in_memory,
    is_annotated,
    show_cell,
    show_some,
    texts_by_column,
    to_floats,
    wide_cells,
)
from coclust_ppl._util import html_card, require_memory, warn
from coclust_ppl.models.errors import InputError, check_choice, check_count, check_finite

Cells = tuple[Int[np.ndarray, " cells"], Int[np.ndarray, " cells"], Float[np.ndarray, " cells"]]

DUPLICATES = ("error", "sum", "mean", "last")


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """A matrix with named rows and columns, in which a missing cell is not a zero.

    Build one with :meth:`from_dense`, :meth:`from_entries`, :meth:`from_sparse` or
    :func:`coclust_ppl.read`. It is immutable, and its memory follows the stored cells.

    Attributes
    ----------
    row_names, col_names : pandas.Index
        The names of the rows and of the columns, in order.
    categories : pandas.Index or None
        The distinct values of a matrix of text.
    absent : {"missing", "zero"}
        What a cell that is not stored means.
    """

    # Sorted by row, then column. When absent cells are zero, a stored NaN marks a missing one.
    _rows: Int[np.ndarray, " stored"]
    _cols: Int[np.ndarray, " stored"]
    _values: Float[np.ndarray, " stored"]
    row_names: pd.Index
    col_names: pd.Index
    categories: pd.Index | None = None
    absent: str = "missing"
    _source: str = ""
    # What a table's columns were. Without ``categories``, a column of text indexes its own.
    _columns: tuple[Column, ...] | None = None

    @staticmethod
    def from_dense(x: Any) -> "Matrix":
        """A two-dimensional array or table; NaN, ``None`` and masked cells are missing.

        Names come from a pandas DataFrame, an xarray DataArray or an AnnData. A Polars or Arrow
        table has no index, so a first column of text beside columns of numbers names its rows.

        Parameters
        ----------
        x : array-like or table
            The cells. Each column of a table holds numbers or text, and an array all one or the
            other.
        """
        values, row_names, col_names, categories, columns = wide_cells(x)
        keys = np.flatnonzero(~np.isnan(values))
        matrix = from_keys(keys, values.take(keys), row_names, col_names, categories)
        return replace(matrix, _columns=columns)

    @staticmethod
    def from_entries(
        rows: Any, cols: Any, values: Any, duplicates: str = "error", *, absent: str | None = None
    ) -> "Matrix":
        """One row name, column name and value per observed cell.

        Names are sorted. A NaN value is a missing cell whose names are kept.

        Parameters
        ----------
        rows, cols : sequences
            Each entry's row name and column name.
        values : sequence
            Each entry's value: all numbers, or all text.
        duplicates : {"error", "sum", "mean", "last"}
            What to do with a repeated pair.
        absent : {"zero", "missing"}, optional
            What a pair that is not listed means. By default it is missing, with a warning if every
            value is 1.
        """
        check_choice("duplicates", duplicates, DUPLICATES)
        if absent is not None:
            check_choice("absent", absent, ("zero", "missing"))
        return from_list(listed_entries(rows, cols, values), duplicates, absent)

    @staticmethod
    def from_sparse(
        x: Any, absent: str | None = None, *, row_names: Any = None, col_names: Any = None
    ) -> "Matrix":
        """A SciPy sparse matrix, whose absent cells are ``"zero"`` or ``"missing"``.

        A stored NaN is missing either way. Repeated cells add up, as they do in SciPy.

        Parameters
        ----------
        x : SciPy sparse matrix or AnnData
            The stored cells. An AnnData with a sparse ``X`` brings its own names.
        absent : {"zero", "missing"}
            What a cell that is not stored means. It is required: zero suits counts and links, and
            missing suits ratings.
        row_names, col_names : sequences, optional
            Distinct names. By default an AnnData's, or else 0, 1, ...
        """
        if is_annotated(x):
            row_names = x.obs_names if row_names is None else row_names
            col_names = x.var_names if col_names is None else col_names
            x = annotated_cells(x)
        if not scipy.sparse.issparse(x := in_memory(x)) or x.ndim != 2:
            raise InputError(
                f"from_sparse needs a two-dimensional SciPy sparse matrix; got {type(x).__name__}. "
                "Use Matrix.from_dense for arrays."
            )
        if absent not in ("zero", "missing"):
            raise InputError(
                "Say what the absent cells mean: absent='zero' (word counts, links) or "
                f"absent='missing' (ratings); got {absent!r}."
            )
        listed = listed_cells(x, row_names, col_names)
        # A sum with a NaN in it is NaN.
        holes = np.isin(keys := listed._keys(), keys[np.isnan(listed._values)])
        return merged(
            replace(listed, _values=np.where(holes, np.nan, listed._values)), "sum", absent
        )

    @staticmethod
    def from_anndata(
        adata: Any, layer: str | None = None, *, use_raw: bool = False, absent: str = "zero"
    ) -> "Matrix":
        """An AnnData's cells by genes, with their names. ``fit(adata)`` does this for ``X``.

        A matrix that is on disk or in Dask chunks is loaded, and if it is sparse it stays so.

        Parameters
        ----------
        adata : AnnData
            Or its ``raw``.
        layer : str, optional
            Take this layer in place of ``X``.
        use_raw : bool
            Take ``adata.raw``, with its own genes.
        absent : {"zero", "missing"}
            What the absent cells of a sparse matrix mean.
        """
        if not is_annotated(adata):
            raise InputError(f"from_anndata needs an AnnData; got {type(adata).__name__}.")
        check_choice("absent", absent, ("zero", "missing"))
        if use_raw and layer is not None:
            raise InputError("Give layer or use_raw, not both: raw has no layers.")
        if use_raw and (adata := getattr(adata, "raw", adata)) is None:
            raise InputError("The AnnData has no raw. Use its X, or one of its layers.")
        x, rows, cols = annotated_cells(adata, layer), adata.obs_names, adata.var_names
        if scipy.sparse.issparse(x):
            return Matrix.from_sparse(x, absent, row_names=rows, col_names=cols)
        return Matrix.from_dense(pd.DataFrame(x, rows, cols))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return len(self.row_names), len(self.col_names)

    @property
    def n_observed(self) -> int:
        """How many cells are not missing, absent zeros included."""
        if self.absent == "missing":
            return len(self._values)
        return self.shape[0] * self.shape[1] - int(np.isnan(self._values).sum())

    def to_frame(self) -> pd.DataFrame:
        """Every observed cell, by row then column, in columns ``row``, ``col`` and ``value``."""
        rows, cols, values = self._observed()
        if self.categories is not None:
            values = pd.Categorical.from_codes(values.astype(int), self.categories)
        elif self._is_mixed:
            values = spelt(values, cols, self._texts)
        return pd.DataFrame(
            {"row": self.row_names[rows], "col": self.col_names[cols], "value": values}
        )

    def split(self, test_fraction: float = 0.2, seed: int = 0) -> tuple["Matrix", "Matrix"]:
        """Hold out a random share of the observed cells. Both parts keep every name.

        Absent zeros are observations, so their share is held out too, and is stored. In a
        symmetric matrix, such as an undirected network's, a cell goes with its mirror image.

        Parameters
        ----------
        test_fraction : float
            The fraction to hold out, between 0 and 1.
        seed : int
            The random seed.

        Returns
        -------
        train, test : Matrix
            A cell that is observed in one is missing in the other.
        """
        if not 0 < check_finite("test_fraction", test_fraction) < 1:
            raise InputError(f"test_fraction must lie between 0 and 1; got {test_fraction!r}.")
        n_test = round(test_fraction * self._n_units())
        if not 0 < n_test < self._n_units():
            raise InputError(
                f"Holding out {test_fraction} of {self.n_observed} entries leaves one part empty. "
                "Change test_fraction."
            )
        return self._hold_out(self._shuffled(n_test, seed))

    def folds(self, n_folds: int = 10, seed: int = 0) -> list[tuple["Matrix", "Matrix"]]:
        """``(train, test)`` pairs whose test parts hold each observed cell exactly once.

        Parameters
        ----------
        n_folds : int
            The number of pairs, at least 2.
        seed : int
            The random seed.
        """
        if check_count("n_folds", n_folds, least=2) > self._n_units():
            raise InputError(
                f"n_folds={n_folds} is more than the {self.n_observed} entries. Use fewer folds."
            )
        order = self._shuffled(self._n_units(), seed)
        return [self._hold_out(part) for part in np.array_split(order, n_folds)]

    def __repr__(self) -> str:
        return f"Matrix({self._summary()})" + (f"\n  {self._source}" if self._source else "")

    def _repr_html_(self) -> str:
        facts = [
            ("rows", show_some(self.row_names, 5)),
            ("columns", show_some(self.col_names, 5)),
        ]
        facts += [("source", self._source)] * bool(self._source)
        return html_card(f"Matrix, {self._summary()}", facts)

    def _summary(self) -> str:
        n_rows, n_cols = self.shape
        share = self.n_observed / (n_rows * n_cols)
        parts = [f"{n_rows:,} x {n_cols:,}", f"{self.n_observed:,} observed ({share:.1%})"]
        values = self._values[~np.isnan(self._values)]
        if self.absent == "zero":
            parts.append(f"{len(values):,} not zero")
        if self.categories is not None:
            parts.append(f"categories {show_some(self.categories, 5)}")
        elif self._is_mixed:
            parts.append(f"text in {len(self._texts):,} of the columns")
        elif len(values):
            parts.append(f"values {values.min():g} to {values.max():g}")
        return ", ".join(parts)

    def _where(self, row: int, col: int) -> str:
        return show_cell(self.row_names[row], self.col_names[col])

    def _keys(self) -> Int[np.ndarray, " stored"]:
        return self._rows.astype(np.int64) * self.shape[1] + self._cols

    def _observed(self) -> Cells:
        """Positions and values of the observed cells, with absent zeros written out."""
        if self.absent == "missing":
            return self._rows, self._cols, self._values
        require_memory(
            48 * self.shape[0] * self.shape[1],
            f"Listing every zero of a {self.shape[0]:,} x {self.shape[1]:,} matrix",
            "Use method='cavi-tied' to fit it, and a small split() to score it.",
        )
        values = np.zeros(self.shape)
        values[self._rows, self._cols] = self._values
        rows, cols = np.nonzero(~np.isnan(values))
        return rows.astype(np.int32), cols.astype(np.int32), values[rows, cols]

    def _with_zeros_listed(self) -> "Matrix":
        rows, cols, values = self._observed()
        names = self.row_names, self.col_names
        return Matrix(rows, cols, values, *names, self.categories, _columns=self._columns)

    def _without_absent_zeros(self) -> "Matrix":
        return self if self.absent == "missing" else self._with_zeros_listed()

    @functools.cached_property
    def _texts(self) -> dict[int, pd.Index]:
        return texts_by_column(self.shape[1], self.categories, self._columns)

    @property
    def _is_mixed(self) -> bool:
        return self.categories is None and bool(self._texts)

    def _by_column(self) -> list[Int[np.ndarray, " cells"]]:
        """Where each column's stored cells are."""
        order = np.argsort(self._cols, kind="stable")
        return np.split(order, np.bincount(self._cols, minlength=self.shape[1]).cumsum()[:-1])

    def __sizeof__(self) -> int:
        return self._rows.nbytes + self._cols.nbytes + self._values.nbytes

    def _seen(self) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " cols"]]:
        """Which rows, and which columns, have an observed cell."""
        (n_rows, n_cols), zero = self.shape, self.absent == "zero"
        counted = np.isnan(self._values) == zero
        by_row = np.bincount(self._rows[counted], minlength=n_rows)
        by_col = np.bincount(self._cols[counted], minlength=n_cols)
        return (by_row < n_cols, by_col < n_rows) if zero else (by_row > 0, by_col > 0)

    @functools.cached_property
    def _is_symmetric(self) -> bool:
        if self.shape[0] < 3 or self._is_mixed or not self.row_names.equals(self.col_names):
            return False
        order = np.argsort(self._cols, kind="stable")
        mirrored = self._cols[order], self._rows[order], self._values[order]
        pairs = zip((self._rows, self._cols, self._values), mirrored, strict=True)
        return all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)

    def _n_units(self) -> int:
        """How many cells can be held out; in a symmetric matrix, those up to the diagonal."""
        if not self._is_symmetric:
            return self.n_observed
        diagonal = self._values[self._rows == self._cols]
        n_diagonal = (
            len(diagonal) if self.absent == "missing" else self.shape[0] - np.isnan(diagonal).sum()
        )
        return int(self.n_observed + n_diagonal) // 2

    def _shuffled(self, size: int, seed: int) -> Int[np.ndarray, " size"]:
        require_memory(64 * size, f"Holding out {size:,} cells", "Use a smaller split().")
        rng = np.random.default_rng(check_count("seed", seed, least=0))
        return rng.choice(self._n_units(), size, replace=False)

    def _ranked(self, chosen: Int[np.ndarray, " held"]) -> Int[np.ndarray, " cells"]:
        """The keys of the cells with these rising ranks, and of any mirror images."""
        keys, n, symmetric = self._keys(), self.shape[1], self._is_symmetric
        used = self._rows >= self._cols if symmetric else np.ones(len(keys), bool)
        if self.absent == "missing":
            held = keys[used][chosen]
        elif not symmetric:
            holes = keys[np.isnan(self._values)]
            held = chosen + np.searchsorted(holes - np.arange(len(holes)), chosen, side="right")
        else:
            starts, at = np.arange(n).cumsum(), used & np.isnan(self._values)
            holes = starts[self._rows[at]] + self._cols[at]
            held = chosen + np.searchsorted(holes - np.arange(len(holes)), chosen, side="right")
            rows = starts.searchsorted(held, side="right") - 1
            held = rows * n + held - starts[rows]
        return np.union1d(held, held % n * n + held // n) if symmetric else held

    def _hold_out(self, chosen: Int[np.ndarray, " held"]) -> tuple["Matrix", "Matrix"]:
        """Split off the observed cells with these ranks."""
        held, keys, values = self._ranked(np.sort(chosen)), self._keys(), self._values
        hit, held_values = np.isin(keys, held, assume_unique=True), np.zeros(len(held))
        held_values[np.searchsorted(held, keys[hit])] = values[hit]
        train = keys[~hit], values[~hit]
        if self.absent == "zero":
            at = np.searchsorted(keys[~hit], held)
            train = np.insert(train[0], at, held), np.insert(train[1], at, np.nan)
        return self._with(*train, self.absent), self._with(held, held_values, "missing")

    def _with(self, keys: np.ndarray, values: np.ndarray, absent: str) -> "Matrix":
        part = from_keys(keys, values, self.row_names, self.col_names, self.categories, absent)
        return replace(part, _source=self._source, _columns=self._columns)


def listed_entries(rows: Any, cols: Any, values: Any) -> Matrix:
    """The entries as they were given: not yet sorted, merged or rid of NaN."""
    values = as_column(values)
    row_codes, row_names = factorize(rows, "row")
    col_codes, col_names = factorize(cols, "column")
    if getattr(values, "ndim", 1) != 1 or not hasattr(values, "__len__"):
        raise InputError("values must be a one-dimensional sequence, one value per entry.")
    if not len(row_codes) == len(col_codes) == len(values):
        raise InputError(
            "rows, cols and values must have the same length; got "
            f"{len(row_codes)}, {len(col_codes)} and {len(values)}."
        )
    floats, categories = to_floats(
        values, lambda i: show_cell(row_names[row_codes[i]], col_names[col_codes[i]])
    )
    listed = Matrix(row_codes, col_codes, floats, row_names, col_names, categories)
    if categories is None or not getattr(getattr(values, "dtype", None), "ordered", False):
        return listed
    return replace(listed, _columns=(Column(values.dtype, categories, True),) * len(col_names))


def listed_by_column(rows: Any, cols: Any, values: pd.Series) -> Matrix:
    """The same where some columns hold text and others numbers."""
    listed, columns = listed_entries(rows, cols, np.zeros(len(values))), []
    floats = listed._values.copy()
    for j, at in enumerate(listed._by_column()):
        floats[at], column = column_floats(
            values.iloc[at].rename(listed.col_names[j]),
            lambda i, at=at, j=j: listed._where(listed._rows[at[i]], j),  # type: ignore[misc]
        )
        columns.append(column)
    return replace(listed, _values=floats, _columns=tuple(columns))


def spelt(
    values: Float[np.ndarray, " cells"], cols: Int[np.ndarray, " cells"], texts: dict[int, pd.Index]
) -> np.ndarray:
    """The values as objects, with text in place of its codes."""
    objects = values.astype(object)
    for j, categories in texts.items():
        objects[cols == j] = categories.to_numpy()[values[cols == j].astype(int)]
    return objects


def listed_cells(x: Any, row_names: Any = None, col_names: Any = None) -> Matrix:
    """The same for the stored cells of a SciPy sparse matrix."""
    row_names = distinct_names(row_names, x.shape[0], "row")
    col_names = distinct_names(col_names, x.shape[1], "column")
    coo = x.tocoo()
    values, _ = to_floats(
        coo.data, lambda i: show_cell(row_names[coo.row[i]], col_names[coo.col[i]])
    )
    return Matrix(coo.row, coo.col, values, row_names, col_names)


def from_list(listed: Matrix, duplicates: str, absent: str | None) -> Matrix:
    """``merged``, with a warning for a list of links whose zeros would be taken for missing."""
    matrix = merged(listed, duplicates, absent or "missing")
    partial = 2 < matrix.n_observed < matrix.shape[0] * matrix.shape[1]
    given = listed._values[~np.isnan(listed._values)]
    if absent is None and partial and listed.categories is None and (given == 1).all():
        warn(
            "Every listed value is 1, and the pairs that are not listed count as missing. If they "
            "are zeros, as for links or purchases, pass absent='zero' to read or to "
            "Matrix.from_entries; if they are unknown, absent='missing'."
        )
    return matrix


def merged(listed: Matrix, duplicates: str, absent: str) -> Matrix:
    """Listed entries as a proper Matrix."""
    names, categories = (listed.row_names, listed.col_names), listed.categories
    if categories is not None and duplicates in ("sum", "mean"):
        raise InputError(f"Text has no {duplicates}. Use duplicates='last' or 'error'.")
    if categories is not None and absent == "zero":
        raise InputError("The values are text, so an absent cell cannot be zero.")
    given, observed = listed._keys(), ~np.isnan(listed._values)
    keys, values = _merge_repeats(given[observed], listed._values[observed], duplicates, *names)
    if absent == "zero":
        holes = np.setdiff1d(given[~observed], keys)
        keys, values = keys[values != 0], values[values != 0]
        at = np.searchsorted(keys, holes)
        keys, values = np.insert(keys, at, holes), np.insert(values, at, np.nan)
    return replace(from_keys(keys, values, *names, categories, absent), _columns=listed._columns)


def _merge_repeats(
    keys: np.ndarray, values: np.ndarray, how: str, row_names: pd.Index, col_names: pd.Index
) -> tuple[Int[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """Sort cells by position and combine those that share one."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(starts) == len(keys):
        return keys, values
    repeats = np.diff(starts, append=len(keys))
    if how == "error":
        first = int(np.argmax(repeats > 1))
        row, col = divmod(int(keys[starts[first]]), len(col_names))
        raise InputError(
            f"The cell at {show_cell(row_names[row], col_names[col])} is given "
            f"{repeats[first]} times (repeated pairs in all: {int((repeats > 1).sum()):,}). "
            "Pass duplicates='sum', 'mean' or 'last' to read or to Matrix.from_entries."
        )
    if how == "last":
        return keys[starts], values[starts + repeats - 1]
    return keys[starts], np.add.reduceat(values, starts) / (repeats if how == "mean" else 1)


def from_keys(
    keys: np.ndarray,
    values: np.ndarray,
    row_names: pd.Index,
    col_names: pd.Index,
    categories: pd.Index | None,
    absent: str = "missing",
) -> Matrix:
    """A Matrix from sorted, distinct ``row * n_cols + col`` keys."""
    rows, cols = np.divmod(keys, max(len(col_names), 1))
    arrays = rows.astype(np.int32), cols.astype(np.int32), values
    for array in arrays:
        array.flags.writeable = False
    matrix = Matrix(*arrays, row_names, col_names, categories, absent)
    if matrix.n_observed == 0:
        raise InputError(
            f"The {len(row_names)} x {len(col_names)} matrix is empty: it has no observed entries. "
            "Give it at least one value that is not missing."
        )
    return matrix
