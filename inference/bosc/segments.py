"""Entries in short segments, so that a pass can visit only some rows or some columns.

Memberships are packed eight blocks to a byte. A cell's blocks are then a bitwise and, and their
summed parameters one table look-up per byte.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from coclust_ppl.inference.core.layout import grouped, padded_length
from coclust_ppl.inference.core.statistics import take

WIDTH, BATCH = 8, 128
Bits = UInt8[Array, "size bytes"]


class Batch(NamedTuple):
    """Segments, each holding some entries of one row (or one column), its ``own``."""

    own: Int[Array, " segments"]
    other: Int[Array, "segments width"]
    values: Float[Array, "segments width"]
    observed: Bool[Array, "segments width"]


class Segments(NamedTuple):
    """The entries, grouped by one axis. Item i has ``counts[i]`` segments from ``first[i]``."""

    entries: Batch
    first: Int[Array, " size"]
    counts: Int[Array, " size"]

    @staticmethod
    def of(own: np.ndarray, other: np.ndarray, values: np.ndarray, size: int) -> "Segments":
        """Group entries by ``own``, which has ``size`` rows or columns."""
        order, pointers = grouped(own, size)
        counts = -(-np.diff(pointers) // WIDTH)
        first = counts.cumsum() - counts
        slots = np.arange(len(own)) + (first * WIDTH - pointers[:-1])[own[order]]

        def spread(x: np.ndarray, blank: Any) -> np.ndarray:
            padded = np.full(padded_length(WIDTH * int(counts.sum())), blank)
            padded[slots] = x[order]
            return padded.reshape(-1, WIDTH)

        # Padding repeats a real value, so that its density is finite.
        entries = (
            spread(own, np.int32(0))[:, 0],
            spread(other, np.int32(0)),
            spread(values, np.float64(values[0])),
            spread(np.ones(len(own), bool), False),
        )
        parts = Batch._make(entries), first.astype(np.int32), counts.astype(np.int32)
        return jax.device_put(Segments._make(parts))

    def flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry's index on this axis, index on the other, and value."""
        own, other, values, observed = map(np.asarray, self.entries)
        return own[np.nonzero(observed)[0]], other[observed], values[observed]

    def sum_by_own(
        self, function: Callable[[Batch], Float[Array, "segments width n"]]
    ) -> Float[Array, "size n"]:
        """Each row's or column's sum of ``function`` over its entries."""
        batches = jax.tree.map(lambda x: x.reshape(-1, BATCH, *x.shape[1:]), self.entries)
        sums = jax.lax.map(lambda b: _masked(b, function(b)).sum(1), batches)
        return jax.ops.segment_sum(
            sums.reshape(-1, sums.shape[-1]), self.entries.own, len(self.first)
        )

    def sum_by_other(
        self,
        chosen: Bool[Array, " size"],
        function: Callable[[Batch], Float[Array, "segments width n"]],
        zeros: Float[Array, "others n"],
    ) -> Float[Array, "others n"]:
        """The other axis's sums over the ``chosen`` items' entries. No others are touched."""
        ends = jnp.cumsum(chosen * self.counts, dtype=jnp.int32)
        offsets = self.first + self.counts - ends

        def add(i: Array, sums: Array) -> Array:
            position = i * BATCH + jnp.arange(BATCH, dtype=jnp.int32)
            inside = position < ends[-1]
            item = jnp.searchsorted(ends, position, "right", method="scan_unrolled")
            at = jnp.where(inside, position + offsets[item], 0)
            batch = jax.tree.map(lambda x: x[at], self.entries)
            batch = batch._replace(observed=batch.observed & inside[:, None])
            return sums.at[batch.other].add(_masked(batch, function(batch)))

        return jax.lax.fori_loop(0, -(-ends[-1] // BATCH), add, zeros)


def pack(members: Any) -> Any:
    """From a boolean per block to bytes."""
    return _library(members).packbits(members, -1, bitorder="little")


def unpack(bits: Any, n_blocks: int) -> Any:
    """The inverse of ``pack``."""
    return _library(bits).unpackbits(bits, -1, count=n_blocks, bitorder="little").astype(bool)


def members_of(bits: Bits, block: Int[Array, ""]) -> Bool[Array, " size"]:
    """Who is in one block."""
    return (bits[:, block // 8] & _flag(block)) > 0


def with_members(bits: Bits, block: Int[Array, ""], members: Any) -> Bits:
    """The bits with one block's members replaced."""
    byte = bits[:, block // 8] & ~_flag(block)
    return bits.at[:, block // 8].set(jnp.where(members, byte | _flag(block), byte))


def summer(table: Float[Array, "blocks n"]) -> Callable[[Array], Float[Array, "... n"]]:
    """A function from packed bits to the sum of those blocks' rows of ``table``."""
    by_byte = jnp.pad(table, ((0, -len(table) % 8), (0, 0))).reshape(-1, 8, table.shape[1])
    sums = unpack(np.arange(256, dtype=np.uint8)[:, None], 8).astype(table.dtype) @ by_byte

    def total(bits: Array) -> Array:
        # A column at a time, so that the look-ups fuse into what uses them.
        at = jnp.unstack(bits.astype("int32"), axis=-1)
        return jnp.stack([sum(map(take, column, at)) for column in sums.transpose(2, 0, 1)], -1)

    return total


def _flag(block: Int[Array, ""]) -> UInt8[Array, ""]:
    return (1 << block % 8).astype(jnp.uint8)


def _masked(batch: Batch, x: Float[Array, "segments width n"]) -> Array:
    return jnp.where(batch.observed[..., None], x, 0)


def _library(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp
