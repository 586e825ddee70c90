"""Parquet tables. A filled copy keeps the columns' types, the index and the metadata."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from krettah.core.resources import require_memory
from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size
from krettah.formats.tables import Further, Source, naming
from krettah.tables.frames import cells_of, filled_frame, frame_of_text
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array

_COPIES = 4  # in Arrow and in pandas, as read and as written


def _like(table: Any, schema: Any) -> Any:
    """Give the columns the types and the metadata that they had, where their values allow."""
    for k, field in enumerate(table.schema):
        if field.name not in schema.names:
            continue
        old = schema.field(field.name).with_nullable(True)
        if pa.types.is_floating(field.type) and not pa.types.is_floating(old.type):
            old = old.with_type(field.type)
        try:
            table = table.set_column(k, old, table[k].cast(old.type))
        except pa.ArrowException:
            table = table.set_column(k, old.with_type(field.type), table[k])
    return table.replace_schema_metadata((schema.metadata or {}) | table.schema.metadata)


def write_table(source: Source, filled: Array, path: Path, further: Further = None) -> None:
    rows = source.rows(filled, further)
    if source.sheet is not None:
        table = pa.Table.from_pandas(frame_of_text(rows))
    else:
        frame, schema = source.original
        table = _like(pa.Table.from_pandas(filled_frame(rows, frame)), schema)
    parquet.write_table(table, path)


def _check_text(path: Path, file: Any) -> None:
    """Refuse text that would unpack past the limit. A dictionary holds each distinct cell once."""
    meta, what, remedy = file.metadata, f"Reading {path}", "Leave out its longest columns"
    size = sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups))
    require_memory(_COPIES * size, what, remedy)
    names = [own.path for own in file.schema if own.physical_type == "BYTE_ARRAY"]
    plain = [name for name in names if name in file.schema_arrow.names]
    for column in parquet.read_table(path, columns=plain, read_dictionary=plain) if plain else ():
        for chunk in column.chunks if pa.types.is_dictionary(column.type) else ():
            size += (
                compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py()
                or 0
            )
    require_memory(_COPIES * size, what, remedy)


def read_parquet(path: Path, options: ReadOptions) -> Dataset:
    with parquet.ParquetFile(path) as file:
        check_declared_size(path, (file.metadata.num_rows, file.metadata.num_columns))
        _check_text(path, file)
        table = file.read()
    # Integers with gaps would become floats, which cannot hold every identifier.
    frame = table.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    )
    with naming(path):
        source = Source(path, Table(cells_of(frame), options), original=(frame, table.schema))
        return source.dataset(write_table)


def write_matrix(filled: Array, path: Path) -> None:
    pd.DataFrame(filled).rename(columns=str).to_parquet(path)
