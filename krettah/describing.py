"""`describe_table`."""

import os
from collections.abc import Mapping
from typing import Any

from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import is_table, read
from krettah.tables.description import described, with_description
from krettah.tables.inputs import table_of


def describe_table(table: Any, description: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return what a table is taken for, as a dict that can be changed and given back.

    docs/tables.md lists its fields. `Imputer` takes it as ``description``, and the command takes it
    as JSON.

    Args:
        table: A data frame, or the path of a file.
        description: Any fields that are known; the others are inferred.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"site": [*"ab"] * 4, "year": sorted([*range(2000, 2004)] * 2)})
        >>> describe_table(frame.assign(flow=[0.3, 5, 0.2, 6, None, 4, 0.5, 7]))["keys"]
        ['site']
    """
    if not isinstance(table, str | os.PathLike):
        return described(table_of(table, description))
    if not is_table(table):
        raise ValueError(f"{table} is no table. Give a file of text, a workbook or Parquet")
    return read(table, with_description(ReadOptions(), description or {})).source.description()
