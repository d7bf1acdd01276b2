"""A table as ProfileCC's kernels take it."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from coclust_ppl.inference.profile.gaussian import Rows
from coclust_ppl.inference.profile.packing import Packing
from coclust_ppl.inference.search.cells import Labels, Sums
from coclust_ppl.inference.search.families import InNumpy
from coclust_ppl.models.families import Categorical, Poisson
from coclust_ppl.models.variables import Some, Variables


class Part(NamedTuple):
    """Columns outside the groups that have one family, with each row's statistics in them."""

    family: InNumpy
    cols: Some
    each: Sums
    log_base: float


@dataclass(frozen=True, eq=False)
class Table:
    """Encoded values, in which NaN is a gap."""

    values: Float[np.ndarray, "rows cols"]
    columns: Variables

    @staticmethod
    def of(
        rows: Any, cols: Any, values: Any, shape: tuple[int, int], columns: Variables
    ) -> "Table":
        table = np.full(shape, np.nan)
        table[np.asarray(rows), np.asarray(cols)] = values
        return Table(table, columns)

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def gaussian(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The grouped columns' transformed values, their rounding, and their log widths."""
        y, rounding, widths = self.columns.take(at := self.columns.grouped).transform(
            self.values[:, at]
        )
        return y, rounding, float(np.nansum(widths))

    def rows(self, groups: Labels) -> Rows:
        """Given every column's group."""
        return Rows.of(Packing.of(groups[self.columns.grouped]), *self.gaussian[:2])

    @functools.cached_property
    def parts(self) -> list[Part]:
        columns, found = self.columns, []
        keys = np.column_stack([columns.n_levels, columns.prior])[at := columns.single]
        for n_levels, prior in np.unique(keys, axis=0).tolist():
            cols = at[(keys == (n_levels, prior)).all(1)]
            family: Any = Poisson(1.0, 1 / prior)
            if n_levels:
                family = Categorical(range(int(n_levels)), concentration=prior)
            seen, x = ~np.isnan(self.values[:, cols]), np.nan_to_num(self.values[:, cols])
            own = InNumpy(family)
            each = np.ascontiguousarray((own.statistics(x, 1.0) * seen[..., None]).swapaxes(1, 2))
            found.append(Part(own, cols, each, float(own.log_base(x, 1.0)[seen].sum())))
        return found

    @functools.cached_property
    def tallies(self) -> tuple[Float[np.ndarray, "rows owners"], Float[np.ndarray, "rows owners"]]:
        """What each row counts towards each intensity, and whether it has that column."""
        owners = self.columns.owners
        x, positions = self.values[:, owners], np.arange(len(owners)) - owners.searchsorted(owners)
        counts = np.where(self.columns.kind[owners] == "count", np.nan_to_num(x), x == positions)
        return counts, 1.0 * ~np.isnan(x)
