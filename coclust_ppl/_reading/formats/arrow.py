"""Parquet, alone or as a folder of parts, and Feather. Their columns keep their types."""

import io
import re
from pathlib import PurePosixPath
from typing import Any

from coclust_ppl._data.limits import check_expansion
from coclust_ppl._reading.files import parsing
from coclust_ppl._reading.options import Options, counted
from coclust_ppl._reading.packing import File, Folder
from coclust_ppl._reading.table import Table, typed_table

# As Spark, Dask, Arrow and DuckDB name the parts of one table.
_PART = re.compile(r"(?i)(?:[^/]+=[^/]*/)+[^/]+\.parquet|(?:part|data_[0-9])[^/]*\.parquet")


def read_parquet(file: File, options: Options) -> Table:
    """The file's one table."""
    with parsing("parquet"):
        from pyarrow import parquet

        check_expansion(_size(parquet.read_metadata(io.BytesIO(file.data))), file.on_disk)
        table = parquet.read_table(io.BytesIO(file.data), page_checksum_verification=True)
        return _typed(table, "Parquet")


def parquet_sets(folder: Folder) -> dict[str, str]:
    """A part of the table that a folder on disk holds, if that is all that it holds."""
    parts = _parts(folder)
    return {".": parts[0]} if folder.root and parts and all(map(_PART.fullmatch, parts)) else {}


def read_parquet_folder(file: File, options: Options) -> Table:
    """The parts in order. Folders such as ``year=2020`` give a column."""
    with parsing("parquet"):
        from pyarrow import dataset, parquet, unify_schemas

        root = file.folder.root
        assert root is not None
        paths = [root / name for name in sorted(_parts(file.folder), key=_natural)]
        size = sum(_size(parquet.read_metadata(path)) for path in paths)
        check_expansion(size, sum(path.stat().st_size for path in paths))
        how = {"partitioning": "hive", "partition_base_dir": root.as_posix()}
        parts = dataset.dataset([path.as_posix() for path in paths], **how)
        # By default the first part's columns stand for all, and any others are lost.
        schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
        table = parts.replace_schema(
            unify_schemas(schemas, promote_options="permissive")
        ).to_table()
        return _typed(table, f"Parquet in {counted(len(paths), 'part')}")


def read_feather(file: File, options: Options) -> Table:
    """Arrow's own file format, which is version 2 of Feather."""
    with parsing("parquet"):
        import pyarrow

        reader, batches, size = pyarrow.ipc.open_file(pyarrow.py_buffer(file.data)), [], 0
        for i in range(reader.num_record_batches):
            batches.append(batch := reader.get_batch(i))
            size += max(batch.get_total_buffer_size(), 8 * batch.num_rows * batch.num_columns)
            check_expansion(size, file.on_disk)
        return _typed(pyarrow.Table.from_batches(batches, reader.schema), "Feather")


def _parts(folder: Folder) -> list[str]:
    """Its files, without such companions as ``_SUCCESS``."""
    return [name for name in folder.names if not PurePosixPath(name).name.startswith("_")]


def _natural(name: str) -> list[Any]:
    """A key that puts part 2 before part 10."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split("([0-9]+)", name))]


def _size(about: Any) -> int:
    """The bytes that a Parquet file declares."""
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    n_rows = max(about.num_rows, sum(group.num_rows for group in groups))
    return max(8 * n_rows * about.num_columns, sum(group.total_byte_size for group in groups))


def _typed(table: Any, kind: str) -> Table:
    # Otherwise text that is not UTF-8 fails only when it is used.
    table.validate(full=True)
    frame = table.to_pandas()
    if frame.index.name == "__null_dask_index__":
        frame.index.name = None
    if frame.index.name is None and frame.index.dtype.kind == "i" and frame.index.has_duplicates:
        frame = frame.reset_index(drop=True)  # Each part numbered its own rows.
    return typed_table(frame, kind)
