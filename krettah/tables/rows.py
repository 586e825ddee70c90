"""The rows of a filled table: their order, and where each new cell comes from."""

from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import Any

import numpy as np

from krettah.core.limits import MOST_DECIMALS, decimals
from krettah.core.observations import position_type
from krettah.tables import calendar, names
from krettah.tables.cells import TEXT, Column, first_rows, numbered
from krettah.tables.numbers import format_number
from krettah.tables.roles import is_decided
from krettah.tables.table import Table
from pymanopt_tt.linalg import Array

_PART = 20_000  # rows that are held as Python strings at once
_MOST_PERMUTED = 4  # keys
_FURTHER_DECIMALS = 2  # of a fill, beyond those of its column


def _sort_keys(table: Table, series: Array, slots: Array) -> Iterator[list[Array]]:
    """Yield ways in which the table might be sorted, as lists of ranks."""
    count, known = len(table.rows), table.series
    appearance = np.argsort(np.argsort(first_rows(known, count) % (len(known) + 1), kind="stable"))
    index = np.unravel_index(series, table.sizes) if table.axes else ()
    by_label = [
        np.argsort(
            np.argsort(
                table.cells.columns[axis.columns[0]].levels[
                    table.cells.columns[axis.columns[0]].codes[axis.rows]
                ],
                kind="stable",
            )
        )[own]
        for axis, own in zip(table.axes, index, strict=True)
    ]
    if len(table.line.times) > 1:
        slots = np.unique(table.line.times[series, slots], return_inverse=True)[1]
    for time in (slots, slots.max() - slots):
        yield [appearance[series], time] if table.axes else [time]
        for keys in (index, by_label) if 0 < len(index) <= _MOST_PERMUTED else ():
            yield from map(list, permutations([*keys, time]))
    yield from ([time] for time in (slots, slots.max() - slots))


def _order(table: Table, series: Array, slots: Array, old: int) -> Array:
    """Return the order of the old rows and the new: in their place if the old are sorted."""
    for ranks in _sort_keys(table, series, slots) if old < len(series) else ():
        key = np.ravel_multi_index(ranks, [int(each.max()) + 1 for each in ranks])
        if (np.diff(key[:old]) >= 0).all():
            return np.argsort(key, kind="stable")
    return np.arange(len(series))


class Rows:
    """A table with its gaps filled.

    Args:
        table: As it was read.
        filled: The tensor. New rows in which it has no value are left out.
        further: More tensors, by name, each of which gives a further column for each of values.
        in_place: Whether new rows may stand among the old, and not just after them.

    Attributes:
        source: For each row, its number in the cells, or -1 if it is new.
    """

    def __init__(
        self,
        table: Table,
        observed: Array,
        filled: Array,
        further: Mapping[str, Array] | None = None,
        in_place: bool = True,
    ) -> None:
        self.table, self._filled = table, table.as_grid(filled)
        self._further = {name: table.as_grid(each) for name, each in (further or {}).items()}
        self._observed, self._decimals = table.as_grid(observed), dict[int, int]()
        self._gaps = np.isnan(self._observed) & ~np.isnan(self._filled)
        if table.wanted is not None:
            self._gaps &= table.wanted
        rows = table.rows.reshape(-1)
        old = np.flatnonzero(rows >= 0)
        old = old[np.argsort(rows[old], kind="stable")].astype(position_type(table.rows.shape))
        new = np.flatnonzero(table.added & self._gaps.any(axis=0))
        self._places = np.concatenate([old, new], dtype=old.dtype)
        if in_place:
            self._places = self._places[
                _order(table, *np.divmod(self._places, table.rows.shape[1]), len(old))
            ]
        self.source = rows[self._places]
        self._series, self._slots = np.divmod(self._places[self.source < 0], table.rows.shape[1])
        self._new = dict(self._new_cells()) if len(self._series) else {}

    def _new_times(self) -> Iterator[tuple[int, Array]]:
        table, line = self.table, self.table.line
        places = self._slots + np.int64(line.times.shape[1]) * self._series * (len(line.times) > 1)
        places, which = np.unique(places, return_inverse=True)
        near = line.near(table.series).reshape(-1)[places]
        if line.scale.unit == "label":
            yield from ((k, near[which]) for k in table.line_columns)
            return
        moments = line.scale.moments(line.times.reshape(-1)[places], near)
        for k, writer in line.scale.times.writers.items():
            yield k, np.array(writer(moments), TEXT)[which]
        self._wall = moments.wall[which]

    def _groupings(self) -> Iterator[tuple[Array, Array]]:
        """Yield what may decide a copied cell: its number for each old row, and for each new."""
        table = self.table
        index = np.unravel_index(self._series, table.sizes) if table.axes else ()
        yield from zip((axis.codes for axis in table.axes), index, strict=True)
        yield table.series, self._series
        if table.axes and len(table.line.times) == 1:
            yield table.line.slots, self._slots
        if table.line.scale.times.unit == "date":
            for part in (
                calendar.weekdays,
                lambda t: t % calendar.DAY,
                lambda t: t // calendar.DAY,
            ):
                both = numbered(
                    np.concatenate([part(table.line.scale.times.wall), part(self._wall)])
                )[0]
                yield both[: len(table.series)], both[len(table.series) :]

    def _new_cells(self) -> Iterator[tuple[int, Array]]:
        """Yield columns, each with its new cells' text, or with the rows that they copy."""
        table, cells = self.table, self.table.cells
        index = np.unravel_index(self._series, table.sizes) if table.axes else ()
        for axis, own in zip(table.axes, index, strict=True):
            yield from ((k, axis.rows[own]) for k in axis.columns)
        yield from (times := dict(self._new_times())).items()
        copied = [k for k in table.roles.copied(len(cells.columns)) if k not in times]
        groupings = list(self._groupings()) if copied else []
        for k in copied:
            column = cells.columns[k]
            known = np.flatnonzero(~column.missing[column.codes])
            flag = names.qualifies(column, [cells.columns[j] for j in table.roles.values])
            # A remark or a flag belongs to its own row, however often it is the same.
            if 2 * len(known) <= len(cells) or (flag and len(column.levels) == 1):
                continue
            rows = np.full(len(self._series), -1)
            for old, new in groupings[: len(table.axes) if flag else None]:
                count = int(max(old.max(), new.max())) + 1
                repeated = len(known) > np.count_nonzero(np.bincount(old))
                if (rows < 0).any() and repeated and is_decided(column, old, count):
                    found = np.append(known, -1)[first_rows(old[known], count)][new]
                    rows = np.where(rows < 0, found, rows)
            yield k, rows

    def origins(self, k: int) -> tuple[Array, Array | None]:
        """Return the row that each of a column's cells copies, or -1; and the new rows' text."""
        rows, new = self.source.copy(), self._new.get(k)
        if new is None or new.dtype == TEXT:
            return rows, new
        rows[rows < 0] = new
        return rows, None

    def _at(self, grid: Array, j: int, part: slice = slice(None)) -> Array:
        return grid[j].reshape(-1)[self._places[part]]

    def numbers(self, j: int, part: slice = slice(None)) -> tuple[Array, Array]:
        """Return column j of the values, and a mask of the cells that it replaces."""
        values, changed = self._at(self._filled, j, part), self._at(self._gaps, j, part)
        if self.table.merged:
            column = self.table.cells.columns[self.table.roles.values[j]]
            before = column.readings[column.codes[self.source[part]]]
            changed = changed | (~np.isnan(self._at(self._observed, j, part)) & (values != before))
        return values, changed

    def extra_names(self) -> list[str]:
        return extra_names(self.table, list(self._further))

    def extras(self, part: slice = slice(None)) -> Iterator[tuple[int | None, Array]]:
        """Yield the marks, and then each further column with the column of values that it is of."""
        count = len(self._gaps)
        for j in range(count) if self.table.options.mark else ():
            yield None, self._at(self._gaps, j, part).astype(int)
        for grid in self._further.values():
            for j in range(count):
                yield (
                    j,
                    np.where(
                        self._at(self._gaps, j, part),
                        self._at(grid, j, part),
                        self._at(self._observed, j, part),
                    ),
                )

    def decimals(self, k: int) -> int:
        """Return the decimals of a column's own numbers."""
        if k not in self._decimals:
            self._decimals[k] = _decimals(self.table.cells.columns[k])
        return self._decimals[k]

    def _formatted(self, k: int, values: Array) -> list[str]:
        mark, digits = self.table.cells.columns[k].decimal, self.decimals(k)
        if self.table.options.round:
            return [f"{value + 0.0:.{digits}f}".replace(".", mark) for value in values.tolist()]
        if digits < MOST_DECIMALS:
            values = np.round(values.astype(float), digits + _FURTHER_DECIMALS) + 0.0
        return [format_number(value, mark, digits < MOST_DECIMALS) for value in values.tolist()]

    def texts(self, aside: bool = False) -> Iterator[tuple[Array, list[list[str]]]]:
        """Yield some rows at a time: their sources, and the text of every column and extra.

        With ``aside``, the rows that have no time come first.
        """
        if aside and (others := self.table.aside):
            own = [column.texts[column.codes].tolist() for column in others.columns]
            yield np.full(len(others), -1), own + [[""] * len(others)] * len(self.extra_names())
        columns, values = self.table.cells.columns, self.table.roles.values
        origins = {k: self.origins(k) for k in self._new}
        news = np.cumsum(self.source < 0) - 1
        for part in (slice(start, start + _PART) for start in range(0, len(self.source), _PART)):
            texts: list[Any] = []
            for k, column in enumerate(columns):
                rows, new = origins.get(k, (self.source, None))
                cells = column.texts[column.codes[rows[part]]].astype(object)
                absent = rows[part] < 0
                cells[absent] = "" if new is None else new[news[part][absent]].astype(object)
                texts.append(cells)
            for j, k in enumerate(values):
                numbers, changed = self.numbers(j, part)
                texts[k][changed] = self._formatted(k, numbers[changed])
            for of, numbers in self.extras(part):
                if of is None:
                    texts.append(numbers.astype(str))
                else:
                    texts.append(cells := texts[values[of]].copy())
                    changed = self._at(self._gaps, of, part)
                    cells[changed] = self._formatted(values[of], numbers[changed])
            yield self.source[part], [cells.tolist() for cells in texts]


def _decimals(column: Column) -> int:
    """Return the decimals that a column's numbers need, or that most of its cells show."""
    cells = column.texts[~np.isnan(column.readings)][:1000]
    shown = [
        len(cell.partition(column.decimal)[2])
        for cell in cells
        if cell[-1].isdigit() and "e" not in cell.lower()
    ]
    return max(int(decimals(column.readings, None).max()), min(shown, default=0))


def extra_names(table: Table, further: list[str]) -> list[str]:
    """Name the columns that marks and further results add, and refuse names that are taken."""
    columns = table.cells.columns
    suffixes = ["filled"] * table.options.mark + further
    added = [f"{columns[k].name}_{suffix}" for suffix in suffixes for k in table.roles.values]
    if taken := set(added) & {column.name for column in columns}:
        raise ValueError(f"The table already has a column {min(taken)!r}. Rename or remove it")
    return added
