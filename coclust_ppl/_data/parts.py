"""What ``fit`` accepts, as parts that are each a Matrix: one here, or several on Dask."""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from coclust_ppl._data.convert import as_table, indexed, is_annotated, show_some
from coclust_ppl._data.entries import entry_positions, whole_ids
from coclust_ppl._data.matrix import Matrix, from_list, listed_by_column, listed_entries
from coclust_ppl.inference.core.cluster import Cluster, RemoteShards, Resident
from coclust_ppl.inference.core.layout import Layout, Shards
from coclust_ppl.models.errors import InputError

T = TypeVar("T")


def as_matrix(data: Any) -> Matrix:
    """What ``fit`` and ``score`` accept: a Matrix, an array, or a table, wide or long."""
    if isinstance(data, Matrix):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(f"{str(data)!r} is a path, not a matrix. Open it with coclust_ppl.read.")
    if is_annotated(data):
        return Matrix.from_anndata(data)
    if (listed := _listed(frame := as_table(data))) is not None:
        return replace(from_list(listed, "error", None), _source=listed._source)
    return Matrix.from_dense(data if frame is data else indexed(frame))


def as_cells(data: Any, mixed: bool = False) -> Matrix:
    """Like ``as_matrix``, for cells to be scored: a list of entries keeps its order and repeats."""
    if (listed := _listed(as_table(data), mixed)) is None:
        return as_matrix(data)
    if not len(listed._values):
        raise InputError("The list of entries is empty. Give at least one.")
    if (missing := np.flatnonzero(np.isnan(listed._values))).size:
        where = listed._where(listed._rows[missing[0]], listed._cols[missing[0]])
        raise InputError(f"The value at {where} is missing. Drop the entries that have none.")
    return listed


def _listed(frame: Any, mixed: bool = False) -> Matrix | None:
    """The entries of a long DataFrame, as they were given; None for anything else."""
    if not (isinstance(frame, pd.DataFrame) and (positions := entry_positions(frame))):
        return None
    rows, cols, values = (frame.iloc[:, j] for j in positions)
    if (labels := [rows.name, cols.name, values.name]) == ["row", "col", "value"]:
        return (listed_by_column if mixed else listed_entries)(rows, cols, values)
    source = "a list of entries: row={!r}, col={!r}, value={!r}".format(*labels)
    if unused := [label for label in frame.columns if label not in labels]:
        source += f", ignored {show_some(unused)}"
    return replace(listed_entries(whole_ids(rows), whole_ids(cols), values), _source=source)


@dataclass(frozen=True)
class LocalParts:
    """A matrix that this process holds. With a cluster, only its shards are sent there."""

    matrix: Matrix
    cluster: Cluster | None

    def map(self, function: Callable[[Matrix], T]) -> list[T]:
        return [function(self.matrix)]

    def shards(self, arrange: Callable[[Matrix, bool], Layout], list_zeros: bool) -> Shards:
        """``arrange(part, is_first)`` of each part."""
        matrix = self.matrix._with_zeros_listed() if list_zeros else self.matrix
        if self.cluster is None:
            return arrange(matrix, True)
        cluster = self.cluster

        def cut(n_shards: int) -> list[Any]:
            return [
                cluster.submit(
                    functools.partial(_settle, arrange, i == 0, _piece(matrix, i, n_shards)),
                    near=cluster.worker_for(i),
                )
                for i in range(n_shards)
            ]

        return RemoteShards(cluster, cut, len(matrix._values))


@dataclass(frozen=True)
class RemoteParts:
    """The partitions of a Dask DataFrame of entries. No pair of names is in two of them."""

    futures: list[Any]
    cluster: Cluster
    n_entries: int
    matrix: None = None

    @staticmethod
    def of(frame: Any, cluster: Cluster) -> "RemoteParts":
        import dask

        if not {"row", "col", "value"} <= set(frame.columns):
            raise InputError(
                "A Dask DataFrame must list entries in columns 'row', 'col' and 'value'; it has "
                f"{show_some(frame.columns, 5)}. Use frame.rename(columns=...)."
            )
        frame = frame[["row", "col", "value"]]
        (n_entries,) = cluster.gather([cluster.client.compute(frame.shape[0])])
        # Bringing equal pairs together lets each part find its own repeats.
        n_shards = cluster.n_shards(n_entries)
        pieces = frame.shuffle(["row", "col"], npartitions=n_shards, shuffle_method="tasks")
        futures = cluster.client.compute([dask.delayed(_as_part)(p) for p in pieces.to_delayed()])
        counts = cluster.map(_count, futures)
        if not any(counts):
            raise InputError("The Dask DataFrame is empty: it has no observed entries.")
        named = [f for f, n in zip(futures, counts, strict=True) if n is not None]
        return RemoteParts(named, cluster, n_entries)

    def map(self, function: Callable[[Matrix], T]) -> list[T]:
        return self.cluster.map(function, self.futures)

    def shards(self, arrange: Callable[[Matrix, bool], Layout], list_zeros: bool) -> Shards:
        """``arrange(part, is_first)`` of each part."""

        def cut(n_shards: int) -> list[Any]:
            each = math.ceil(n_shards / len(self.futures))
            return [
                self.cluster.submit(
                    functools.partial(_settle_piece, arrange, i, each),
                    self.futures[i // each],
                    near=self.cluster.worker_for(i),
                )
                for i in range(each * len(self.futures))
            ]

        return RemoteShards(self.cluster, cut, self.n_entries)


Parts = LocalParts | RemoteParts


def as_parts(data: Any, client: Any) -> Parts:
    """The data, wherever they are. ``client`` is a ``distributed.Client`` or None."""
    distributed, dask_frames = sys.modules.get("distributed"), sys.modules.get("dask.dataframe")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise InputError(
            f"client must be a distributed.Client, such as Client(address); got {client!r}."
        )
    cluster = None if client is None else Cluster(client)
    if not (dask_frames and isinstance(data, dask_frames.DataFrame)):
        return LocalParts(as_matrix(data), cluster)
    if cluster is None:
        raise InputError("A Dask DataFrame needs client=. For one process, pass frame.compute().")
    return RemoteParts.of(data, cluster)


def _piece(matrix: Matrix, number: int, n_pieces: int) -> Matrix:
    at = slice(*(len(matrix._values) * i // n_pieces for i in (number, number + 1)))
    cells = matrix._rows[at], matrix._cols[at], matrix._values[at]
    names = matrix.row_names, matrix.col_names
    return Matrix(*cells, *names, matrix.categories, matrix.absent, _columns=matrix._columns)


def _as_part(frame: pd.DataFrame) -> Matrix | None:
    if not len(frame):
        return None
    if frame["value"].isna().all():
        # It has no entries, but its names count.
        named = Matrix.from_entries(frame["row"], frame["col"], np.zeros(len(frame)), "last")
        return Matrix(
            named._rows[:0], named._cols[:0], named._values[:0], named.row_names, named.col_names
        )
    return Matrix.from_entries(frame["row"], frame["col"], frame["value"], absent="missing")


def _count(part: Matrix | None) -> int | None:
    return None if part is None else part.n_observed


def _settle(arrange: Callable[[Matrix, bool], Layout], is_first: bool, part: Matrix) -> Resident:
    return Resident(arrange(part, is_first))


def _settle_piece(
    arrange: Callable[[Matrix, bool], Layout], shard: int, per_part: int, part: Matrix
) -> Resident:
    return _settle(arrange, shard == 0, _piece(part, shard % per_part, per_part))
