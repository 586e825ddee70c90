"""Parquet tables. A filled copy keeps the columns' types, the index and the metadata."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size
from krettah.formats.tables import Further, Source, naming
from krettah.tables.frames import cells_of, filled_frame, frame_of_text
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array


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


def read_parquet(path: Path, options: ReadOptions) -> Dataset:
    with parquet.ParquetFile(path) as file:
        check_declared_size(path, (file.metadata.num_rows, file.metadata.num_columns))
        table = file.read()
    # Integers with gaps would become floats, which cannot hold every identifier.
    frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    with naming(path):
        source = Source(path, Table(cells_of(frame), options), original=(frame, table.schema))
        return source.dataset(write_table)


def write_matrix(filled: Array, path: Path) -> None:
    pd.DataFrame(filled).rename(columns=str).to_parquet(path)
