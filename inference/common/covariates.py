"""A user's features of rows, columns and cells, for any entries that the model is run on."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.models import Entries

Table = Float[np.ndarray, "size features"]


@dataclass(frozen=True, eq=False)
class Covariates:
    """``cells`` has a line for each of the rising ``keys``. What has no line gets the average."""

    rows: Table | None = None
    cols: Table | None = None
    cells: Table | None = None
    keys: Int[np.ndarray, " size"] | None = None

    def find(self, rows: Any, cols: Any) -> Int[np.ndarray, " entries"]:
        """Each cell's line, or -1."""
        assert self.keys is not None
        wanted = cell_keys(rows, cols)
        at = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == wanted, at, -1)

    def added_to(self, entries: Entries) -> Entries:
        """The entries, whose positions are NumPy arrays, with their features."""
        found: dict[str, Any] = {}
        for name, table, size in zip(
            ("row_features", "col_features"), (self.rows, self.cols), entries.shape, strict=True
        ):
            if table is not None:
                found[name] = with_averages(table, size)
        if self.cells is not None:
            at = self.find(entries.rows, entries.cols)
            found["entry_features"] = np.where(at[:, None] < 0, self._average, self.cells[at])
        return replace(entries, **found)

    @functools.cached_property
    def _average(self) -> Float[np.ndarray, " features"]:
        assert self.cells is not None
        return self.cells.mean(0)


def cell_keys(rows: Any, cols: Any) -> Int[np.ndarray, " entries"]:
    """One number for each cell, whatever the matrix's shape. Position -1 gives a negative one."""
    return np.asarray(rows, np.int64) << 32 | np.asarray(cols, np.int64)


def with_averages(table: Table, size: int) -> Table:
    """Filled up to ``size`` lines."""
    return np.vstack([table, np.tile(table.mean(0), (size - len(table), 1))])
