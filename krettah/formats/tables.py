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
from krettah.tables.description import described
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
        text: All of a text file, in UTF-8.
        found: The fields of its description that its reader decided.
    """

    path: Path
    table: Table
    sheet: Sheet | None = None
    dialect: Dialect = field(default_factory=Dialect)
    original: Any = None
    text: bytes = b""
    found: dict[str, Any] = field(default_factory=dict)

    def description(self) -> dict[str, Any]:
        header = self.sheet and {"header_line": self.sheet.header[0] if self.sheet.header else 0}
        return described(self.table, self.found | (header or {}))

    def dataset(self, write: Any, notes: Sequence[str] = ()) -> Dataset:
        table, labelled = self.table, replace(self.table.labelled(), checked=True)
        if self.sheet and self.sheet.units and labelled.columns:
            units = [self.sheet.units[0][1][k] for k in table.roles.values]
            named = dict(zip(labelled.columns.names, units, strict=True))
            labelled = replace(labelled, columns=replace(labelled.columns, units=named))
        self._values = labelled.values  # in which the caller may open more gaps
        return Dataset(
            labelled.values,
            partial(write, self),
            labelled,
            table.time_axis,
            table.domain(),
            source=self,
            notes=[*notes, *summary(table)],
        )

    def output_shape(self, further: Sequence[str]) -> tuple[int, int]:
        table = self.table
        rows = int(np.count_nonzero((table.rows >= 0) | table.added)) + len(table.aside or ())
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
