"""A first Mondrian, from a grid: order its clusters, and keep the cuts that are needed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import entr

from coclust_ppl.inference.core.numerics import in_chunks
from coclust_ppl.inference.mpcc.moves import Source
from coclust_ppl.inference.structures.base import seriate

CHUNK = 1024
Box = tuple[tuple[int, int], tuple[int, int]]


def from_grid(
    rng: np.random.Generator,
    source: Source,
    grid: list[np.ndarray],
    components: int,
    truncation: int,
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """A partition, the row and column positions, and the blocks' statistics."""
    labels = [np.unique(each, return_inverse=True)[1].astype(np.int32) for each in grid]
    shape = int(labels[0].max()) + 1, int(labels[1].max()) + 1
    cells = np.stack([np.indices(shape).reshape(2, -1).T + step for step in (0, 1)], -1)
    stats = _stats(source, _summed(source, labels, components), cells).reshape(*shape, -1)
    for axis in (0, 1):
        order = _order(source, stats.swapaxes(0, axis), np.bincount(labels[axis]))
        labels[axis] = np.argsort(order).astype(np.int32)[labels[axis]]

    table = _summed(source, labels, components)
    log_marginals = _all_boxes(source, table, shape)
    cost = np.log(1 + max(source.shape))
    while len(tiles := _Guillotine(log_marginals, cost).tiles()) > max(truncation * 3 // 4, 1):
        cost *= 1.5

    positions = [(np.argsort(np.argsort(x, kind="stable")) + 0.5) / len(x) for x in labels]
    boxes = np.zeros((truncation, 2, 2), int)
    boxes[: len(tiles)] = [box for box, _ in tiles]
    return _partition(rng, tiles, labels, truncation), positions, _stats(source, table, boxes)


def block_stats(
    source: Source, partition: Float[np.ndarray, "blocks 2 2 2"], positions: list[np.ndarray]
) -> Float[np.ndarray, "blocks stats"]:
    """The statistics of each block of any partition."""
    labels, boxes = [], np.zeros((len(partition), 2, 2), int)
    for axis, x in enumerate(positions):
        walls = partition[:, axis, :, 0]
        edges = np.unique(walls)
        labels.append(np.searchsorted(edges, x, "right").astype(np.int32) - 1)
        boxes[:, axis] = np.searchsorted(edges, walls)
    return _stats(source, _summed(source, labels, len(partition)), boxes)


class _Guillotine:
    """The best way to cut every rectangle of the grid, by dynamic programming.

    Tables are indexed by height, width, first row and first column.
    """

    def __init__(self, log_marginals: Float[np.ndarray, "K+1 L+1 K L"], cost: float) -> None:
        self.best, self.cut = log_marginals.copy(), np.zeros(log_marginals.shape, np.int16)
        n_rows, n_cols = log_marginals.shape[2:]
        for h in range(1, n_rows + 1):
            for w in range(1, n_cols + 1):
                i, j = np.ogrid[: n_rows - h + 1, : n_cols - w + 1]
                a, b, best = (
                    np.arange(1, h)[:, None, None],
                    np.arange(1, w)[:, None, None],
                    self.best,
                )
                across = best[a, w, i, j] + best[h - a, w, i + a, j] - cost
                down = best[h, b, i, j] + best[h, w - b, i, j + b] - cost
                options = np.concatenate([best[h, w, i, j][None], across, down])
                best[h, w, i, j], self.cut[h, w, i, j] = options.max(0), options.argmax(0)

    def tiles(self) -> list[tuple[Box, tuple[tuple[Any, Any], tuple[Any, Any]]]]:
        """Each block's lines of the grid, and its walls' paths from the root, or None."""
        whole = (0, self.best.shape[2]), (0, self.best.shape[3])
        found: list[Any] = []
        pending: list[Any] = [(whole, ((None, None), (None, None)), ())]
        while pending:
            box, walls, path = pending.pop()
            (top, bottom), (left, right) = box
            cut = int(self.cut[bottom - top, right - left, top, left])
            if not cut:
                found.append((box, walls))
                continue
            axis, line = (
                (0, top + cut) if cut < bottom - top else (1, left + cut - (bottom - top - 1))
            )
            for side in (0, 1):
                parts = [_with(x, axis, side, y) for x, y in ((box, line), (walls, path))]
                pending.append((*parts, (*path, side)))
        return found


def _with(pairs: Any, axis: int, side: int, value: Any) -> Any:
    changed = [list(pair) for pair in pairs]
    changed[axis][side] = value
    return changed


def _partition(
    rng: np.random.Generator, tiles: list[Any], labels: list[np.ndarray], truncation: int
) -> Float[np.ndarray, "components 2 2 2"]:
    """Times follow depth. No two cuts share a position or a time."""
    lines = [np.append(0, np.bincount(x).cumsum()) / len(x) for x in labels]
    paths = sorted({path for _, walls in tiles for pair in walls for path in pair} - {None})
    jitter, depth = (
        {path: rng.uniform(-0.4, 0.4) for path in paths},
        max(map(len, paths), default=0),
    )
    partition = np.zeros((truncation, 2, 2, 2))
    for k, (box, walls) in enumerate(tiles):
        for axis, side in np.ndindex(2, 2):
            line, path = lines[axis][box[axis][side]], walls[axis][side]
            partition[k, axis, side] = line, 0
            if path is not None:
                time = (len(path) + 1 + jitter[path]) / (depth + 2)
                partition[k, axis, side] = line + jitter[path] / len(labels[axis]), time
    return partition


def _order(
    source: Source, stats: Float[np.ndarray, "own other stats"], sizes: Int[np.ndarray, " own"]
) -> Int[np.ndarray, " own"]:
    """Neighbours lose little by merging, against what clusters of their sizes could lose."""
    i, j = np.triu_indices(len(sizes), 1)
    alone = _chunked_log_marginal(source, stats)
    merged = [_chunked_log_marginal(source, stats[k] + stats[k + 1 :]) for k in range(len(sizes))]
    loss = np.maximum(alone[i] + alone[j] - np.concatenate(merged), 0).sum(1)
    return seriate(loss / (entr(sizes[i]) + entr(sizes[j]) - entr(sizes[i] + sizes[j])))


def _all_boxes(source: Source, table: Any, shape: tuple[int, int]) -> Float[np.ndarray, "_ _ _ _"]:
    """A few at a time, because the allocator keeps what each thread has once needed."""
    rows, cols = (np.transpose(np.triu_indices(n + 1, 1)) for n in shape)
    log_marginals = np.zeros((shape[0] + 1, shape[1] + 1, *shape))
    for some in np.array_split(rows, -(-len(rows) * len(cols) // (8 * CHUNK))):
        boxes = np.stack(np.broadcast_arrays(some[:, None], cols), 2).reshape(-1, 2, 2)
        log_marginals[*np.diff(boxes)[..., 0].T, *boxes[..., 0].T] = in_chunks(
            lambda b: _log_marginal(source, _box_stats(source, table, b)), CHUNK, boxes
        )
    return log_marginals


def _stats(source: Source, table: Any, boxes: np.ndarray) -> np.ndarray:
    return in_chunks(functools.partial(_box_stats, source, table), CHUNK, boxes)


def _chunked_log_marginal(source: Source, stats: np.ndarray) -> np.ndarray:
    flat = stats.reshape(-1, stats.shape[-1])
    return in_chunks(functools.partial(_log_marginal, source), CHUNK, flat).reshape(
        stats.shape[:-1]
    )


@jax.jit(static_argnums=(2,))
def _summed(source: Source, labels: list[Array], components: int) -> Any:
    return source.summed(labels, (components, components))


_box_stats = jax.jit(lambda source, table, boxes: source.box_stats(table, jnp.asarray(boxes)))
_log_marginal = jax.jit(lambda source, stats: source.log_marginal(stats))
