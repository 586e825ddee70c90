"""What all formats of tables share: the dataset of their cells, and the way back to rows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from krettah.formats.dataset import Dataset
from krettah.formats.sheet import Sheet
from krettah.formats.text import Dialect
from krettah.tables.rows import Rows, extra_names
from krettah.tables.summary import summary
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array

Further = Mapping[str, Array] | None


@dataclass
class Source:
    """A table, and the form in which it came.

    Attributes:
        sheet: Its layout, unless it came from typed columns.
        original: Whatever its own format's writer needs of the file.
    """

    path: Path
    table: Table
    sheet: Sheet | None = None
    dialect: Dialect = field(default_factory=Dialect)
    original: Any = None

    def dataset(self, write: Any, notes: Sequence[str] = ()) -> Dataset:
        table, labelled = self.table, replace(self.table.labelled(), checked=True)
        self._values = labelled.values  # in which the caller may open more gaps
        return Dataset(
            labelled.values,
            partial(write, self),
            labelled,
            None if table.roles.times is None else labelled.values.ndim - 1,
            table.domain(),
            source=self,
            notes=[*notes, *summary(table)],
        )

    def output_shape(self, further: Sequence[str]) -> tuple[int, int]:
        table = self.table
        rows = int(np.count_nonzero((table.rows >= 0) | table.added))
        return rows + len(self.head([])), len(table.cells.columns) + len(
            extra_names(table, list(further))
        )

    def rows(self, filled: Array, further: Further, in_place: bool = True) -> Rows:
        return Rows(self.table, self._values, filled, further, in_place)

    def head(self, extras: list[str]) -> list[list[str]]:
        """Return the rows above the data, with the names of further columns."""
        if (sheet := self.sheet) is None:
            return [[column.name for column in self.table.cells.columns] + extras]
        head = [cells for _, cells in sheet.titles]
        head += [sheet.header[1] + extras] if sheet.header else []
        return head + [cells + [""] * len(extras) for _, cells in sheet.units]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before the complaints about its table."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
