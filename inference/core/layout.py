"""Entries arranged for fast passes, and padded to a few standard sizes to share compiled code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")

# Every padded length is a multiple of this, and so of every pass's chunk.
SHORTEST = 1024
# A dense product takes about this many cells in the time that a sparse one takes for an entry.
CELLS_PER_ENTRY = 6


class Shards(Protocol):
    """The entries, wherever they are. Kernels reach them only through sums."""

    def total(self, summarise: Callable[..., T], *args: Any) -> T:
        """The sum over shards of ``summarise(layout, *args)``."""
        ...


class Side(NamedTuple):
    """The entries sorted by one axis (and within it by level), in compressed sparse form."""

    own: Int[Array, " padded"]
    other: Int[Array, " padded"]
    values: Float[Array, " padded"]
    observed: Bool[Array, " padded"]
    pointers: Int[Array, " pointers"]


class Zeros(NamedTuple):
    """Absent cells that mean zero. ``share`` is 1 in the one shard that counts them all."""

    value: Float[Array, ""]
    share: Float[Array, ""]


class Layout(NamedTuple):
    """One shard. Entry ``i`` of ``by_col`` is entry ``order[i]`` of ``by_row``."""

    by_row: Side
    by_col: Side
    order: Int[Array, " padded"]
    zeros: Zeros | None

    def total(self, summarise: Callable[..., T], *args: Any) -> T:
        return _compiled(summarise)(self, *args)


class Dense(NamedTuple):
    """A matrix and its transpose, padded, with NaN for missing cells. Passes need no indices."""

    by_row: Float[Array, "padded_rows padded_cols"]
    by_col: Float[Array, "padded_cols padded_rows"]

    @staticmethod
    def of(
        rows: Int[np.ndarray, " stored"],
        cols: Int[np.ndarray, " stored"],
        values: Float[np.ndarray, " stored"],
        shape: tuple[int, int],
        zero: float | None = None,
    ) -> "Dense":
        """From encoded values. Absent cells hold ``zero``, or are missing."""
        cells = np.full([padded_size(size) for size in shape], np.nan)
        if zero is not None:
            cells[: shape[0], : shape[1]] = zero
        cells[rows, cols] = values
        return Dense(*jax.device_put((cells, np.ascontiguousarray(cells.T))))

    def total(self, summarise: Callable[..., T], *args: Any) -> T:
        return _compiled(summarise)(self, *args)


Shard = Layout | Dense

_compiled = functools.cache(jax.jit)


def suits_dense(n_stored: int, shape: tuple[int, int], n_levels: int) -> bool:
    """Whether most cells are stored, and there are few levels: each needs its own product."""
    n_products = max(n_levels, 1) * shape[0] * shape[1]
    return 2 * n_stored >= shape[0] * shape[1] and n_products <= CELLS_PER_ENTRY * n_stored


def padded_size(n_items: int) -> int:
    """The same as ``padded_length``, for a number of rows or columns."""
    power = 1 << max(n_items - 1, 1).bit_length()
    grain = max(8, min(power // 4, 32), power // 8)
    return -(-n_items // grain) * grain


def padded(x: Any, fill: Any = None, axis: int = 0) -> Any:
    """An array by rows or by columns, at its padded size. By default the last one is repeated."""
    xp: Any = jnp if isinstance(x, jax.core.Tracer) else np
    x = xp.asarray(x)
    size = x.shape[axis]
    widths = [(0, (padded_size(size) - size) * (i == axis)) for i in range(x.ndim)]
    return xp.pad(x, widths, "edge") if fill is None else xp.pad(x, widths, constant_values=fill)


def padded_shards(shards: Shards, shape: tuple[int, int]) -> Shards:
    """With empty rows and columns up to their padded sizes, where a layout lacks them."""
    if not isinstance(shards, Layout):
        return shards

    def grown(side: Side, size: int) -> Side:
        added = (len(side.pointers) - 1) // size * (padded_size(size) - size)
        return Side._make([*side[:4], np.pad(side.pointers, (0, added), "edge")])

    return shards._replace(
        by_row=grown(shards.by_row, shape[0]), by_col=grown(shards.by_col, shape[1])
    )


def padded_length(n_entries: int) -> int:
    """Round up, so that data sets of about the same size share their compiled code."""
    power = 1 << max(n_entries - 1, 1).bit_length()
    grain = max(SHORTEST, power if power <= 1 << 14 else power // 8)
    return max(-(-n_entries // grain), 1) * grain


def grouped(
    groups: Int[np.ndarray, " entries"], n_groups: int
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " n_groups+1"]]:
    """The entries' order by group, and the pointers to where each group begins in it."""
    lengths = np.bincount(groups, minlength=n_groups)
    return np.argsort(groups, kind="stable"), np.append(0, lengths.cumsum())


def build_layout(
    rows: Int[np.ndarray, " stored"],
    cols: Int[np.ndarray, " stored"],
    values: Float[np.ndarray, " stored"],
    shape: tuple[int, int],
    n_levels: int,
    zero: float | None = None,
    counts_zeros: bool = True,
) -> Layout:
    """Arrange encoded values. If absent cells hold ``zero``, a NaN marks a missing cell."""
    length = padded_length(len(values))
    observed = ~np.isnan(values)
    values = np.where(observed, values, zero or 0.0)

    def pad(array: np.ndarray, dtype: Any) -> Array:
        padded = np.zeros(length, dtype)
        padded[: len(array)] = array
        return jax.device_put(padded)

    def side(own: np.ndarray, other: np.ndarray, size: int) -> tuple[Side, np.ndarray]:
        group = own.astype(np.int64) * n_levels + values.astype(int) if n_levels else own
        order, pointers = grouped(group, size * max(n_levels, 1))
        arranged = Side(
            pad(own[order], np.int32),
            pad(other[order], np.int32),
            pad(values[order], float),
            pad(observed[order], bool),
            jax.device_put(pointers.astype(np.int32)),
        )
        return arranged, order

    by_row, row_order = side(rows, cols, shape[0])
    by_col, col_order = side(cols, rows, shape[1])
    rank = np.empty(len(values), np.int32)
    rank[row_order] = np.arange(len(values))
    zeros = None
    if zero is not None:
        zeros = Zeros(*jax.device_put((np.float64(zero), np.float64(counts_zeros))))
    return Layout(by_row, by_col, pad(rank[col_order], np.int32), zeros)
