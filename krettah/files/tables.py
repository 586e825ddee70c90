"""Long and wide tables as tensors, and back.

Each key column is an axis, and several value columns make one more. The time axis comes last.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from krettah.data.containers import Labelled
from krettah.files.dataset import Dataset, ReadOptions, check_declared_size
from krettah.files.numbers import decimal_mark, format_number, is_number, parse_number
from krettah.files.sheet import Roles, Sheet, assign_roles, read_sheet
from krettah.files.text import Dialect, as_text, write_rows
from krettah.files.times import Timeline, period_steps, timeline
from krettah.resources import require_memory
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class _Axis:
    """One or more key columns, the cells at each index, and each row's index."""

    columns: list[int]
    cells: list[tuple[str, ...]]
    codes: Array
    line: Timeline | None = None

    @property
    def labels(self) -> list[Any]:
        return [cells[0] if len(cells) == 1 else cells for cells in self.cells]


def _axis(
    sheet: Sheet, keys: list[int], is_time: bool, decimal: str, options: ReadOptions
) -> _Axis:
    column = sheet.columns[keys[0]]
    for k in keys:
        if "" in sheet.columns[k].levels:
            line = sheet.lines[sheet.columns[k].cells.index("")]
            raise ValueError(f"Line {line} has no {sheet.columns[k].name!r}. Complete or remove it")
    if is_time or (column.kind == "time" and not column.cells[0].isdigit()):
        times = timeline(column.levels, decimal, options)
        codes = np.array([times.index[cell] for cell in column.cells])
        return _Axis(keys, [(label,) for label in times.labels], codes, times)
    rows = list(zip(*(sheet.columns[k].cells for k in keys), strict=True))
    levels = list(dict.fromkeys(rows))
    folded: dict[str, tuple[str, ...]] = {}
    for level in levels:
        if (
            twin := folded.setdefault(" ".join(" ".join(level).casefold().split()), level)
        ) != level:
            sheet.notes.append(f"{twin[0]!r} and {level[0]!r} were read as different labels.")
    if all(cell.isdigit() for level in levels for cell in level):
        levels.sort(key=lambda level: tuple(map(int, level)))
    index = {level: k for k, level in enumerate(levels)}
    return _Axis(keys, levels, np.array([index[row] for row in rows]))


class _Table:
    """A sheet's numbers on the grid of its keys: shape (grid points, value columns)."""

    def __init__(self, path: Path, sheet: Sheet, roles: Roles, options: ReadOptions) -> None:
        self.sheet, self.roles, self.options = sheet, roles, options
        numeric = roles.values + ([] if roles.time is None else [roles.time])
        cells = {cell for k in numeric for cell in sheet.columns[k].levels}
        self.decimal = options.decimal or decimal_mark(cells, sheet.dialect.delimiter)
        joined = list(map(sheet.find, options.join))
        groups = [[k] for k in roles.keys if k not in joined and k != roles.time]
        groups = (
            ([joined] if joined else []) + groups + ([] if roles.time is None else [[roles.time]])
        )
        self.axes = [_axis(sheet, g, g == [roles.time], self.decimal, options) for g in groups]
        count = len(sheet.lines)
        self.axes = self.axes or [_Axis([], [(str(n),) for n in sheet.lines], np.arange(count))]
        self.sizes = [len(axis.cells) for axis in self.axes]
        check_declared_size(path, [*self.sizes, len(roles.values)])
        what = f"A table with all {prod(self.sizes):,} combinations of the keys"
        require_memory(100 * prod(self.sizes), what, "Make one axis of related keys with --join")
        self.places = np.ravel_multi_index([axis.codes for axis in self.axes], self.sizes)
        self._check_unique()
        self.grid = np.full((prod(self.sizes), len(roles.values)), np.nan)
        for j, k in enumerate(roles.values):
            self.grid[self.places, j] = self._numbers(k)

    def _check_unique(self) -> None:
        order = np.argsort(self.places, kind="stable")
        repeats = np.flatnonzero(np.diff(self.places[order]) == 0)
        if len(repeats):
            first, second = order[repeats[0] : repeats[0] + 2]
            keys = [self.sheet.columns[k] for k in self.roles.keys]
            shared = ", ".join(f"{column.name} {column.cells[first]!r}" for column in keys)
            raise ValueError(
                f"Lines {self.sheet.lines[first]} and {self.sheet.lines[second]} both have "
                f"{shared}. Remove one, or list the columns that tell rows apart with --keys"
            )

    def _numbers(self, k: int) -> list[float | None]:
        column = self.sheet.columns[k]
        parsed = {cell: parse_number(cell, self.decimal) for cell in column.levels}
        for cell, number in parsed.items():
            if number is None:
                line = self.sheet.lines[column.cells.index(cell)]
                kind = (
                    f"a number with the decimal mark {self.decimal!r}"
                    if is_number(cell)
                    else "a number"
                )
                raise ValueError(
                    f"Line {line}: {cell!r} in column {column.name!r} is not {kind}. Correct it, "
                    "or leave it empty to have it filled"
                )
        return [parsed[cell] for cell in column.cells]

    def _order(self) -> Array:
        """Return all grid points: sorted as the file is, or else its rows and then the new ones."""
        grid = np.arange(prod(self.sizes)).reshape(self.sizes)
        if self.axes[-1].line is not None and self.axes[-1].codes[0] > self.axes[-1].codes[-1]:
            grid = grid[..., ::-1]
        for axes in permutations(range(grid.ndim)) if grid.ndim <= 5 else ():
            order = grid.transpose(axes).ravel()
            if np.array_equal(order[np.isin(order, self.places)], self.places):
                return order
        return np.concatenate([self.places, np.setdiff1d(grid, self.places)])

    def _descriptions(self) -> list[tuple[int, int, dict[int, str]]]:
        """Return the copied columns that one axis decides: column, axis, and cell by index."""
        result = []
        for k in sorted(
            set(range(len(self.sheet.columns))) - {*self.roles.keys, *self.roles.values}
        ):
            for number, axis in enumerate(self.axes):
                pairs = set(zip(axis.codes.tolist(), self.sheet.columns[k].cells, strict=True))
                if len(pairs) == len(dict(pairs)):
                    result.append((k, number, dict(pairs)))
                    break
        return result

    def rows(
        self, filled: Array, gaps: Array, further: dict[str, Array]
    ) -> Iterator[Sequence[str]]:
        """Yield the filled table. Cells that were observed keep their text."""
        sheet, values, mark = self.sheet, self.roles.values, self.options.mark
        yield from ([as_text(cell) for cell in title] for title in sheet.titles)
        if sheet.header is not None:
            marks = [f"{sheet.header[k]}_filled" for k in values] if mark else []
            marks += [f"{sheet.header[k]}_{name}" for name in further for k in values]
            yield [as_text(name) for name in sheet.header + marks]
        source = np.full(len(filled), -1)
        source[self.places] = np.arange(len(self.places))
        descriptions, order = self._descriptions(), self._order()
        labels = set(range(len(sheet.columns))) - set(values)
        for place, *index in zip(order, *np.unravel_index(order, self.sizes), strict=True):
            cells = [
                column.cells[source[place]] if source[place] >= 0 else ""
                for column in sheet.columns
            ]
            if source[place] < 0:
                for axis, i in zip(self.axes, index, strict=True):
                    for k, cell in zip(axis.columns, axis.cells[i], strict=True):
                        cells[k] = cell
                for k, number, known in descriptions:
                    cells[k] = known.get(index[number], "")
            for j in np.flatnonzero(gaps[place]):
                cells[values[j]] = format_number(filled[place, j], self.decimal)
            cells = [as_text(cell) if k in labels else cell for k, cell in enumerate(cells)]
            more = [
                format_number(grid[place, j], self.decimal) if gaps[place, j] else cells[k]
                for grid in further.values()
                for j, k in enumerate(values)
            ]
            yield cells + [str(int(gap)) for gap in gaps[place] if mark] + more


def _summary(sheet: Sheet, roles: Roles, table: _Table) -> str:
    def names(keys: Sequence[int]) -> str:
        shown = ", ".join(sheet.columns[k].name or "(unnamed)" for k in keys[:6])
        return shown + (f" and {len(keys) - 6} more" if len(keys) > 6 else "") or "none"

    time = [] if roles.time is None else [roles.time]
    copied = [k for k in range(len(sheet.columns)) if k not in roles.keys + roles.values]
    text = f"Keys: {names([k for k in roles.keys if k not in time])}. Time: {names(time)}."
    text += f" Values: {names(roles.values)}." + (f" Copied: {names(copied)}." if copied else "")
    return f"{text} Rows: {len(table.places)}, and {len(table.grid) - len(table.places)} absent."


def _dataset(path: Path, options: ReadOptions) -> Dataset:
    sheet = read_sheet(path, options.encoding)
    roles = assign_roles(sheet, options)
    table = _Table(path, sheet, roles, options)
    names = [" ".join(sheet.columns[k].name for k in axis.columns) or "row" for axis in table.axes]
    labels = [axis.labels for axis in table.axes]
    values = table.grid.T.reshape(-1, *table.sizes)
    if len(roles.values) > 1 or len(table.axes) == 1:
        names, labels = ["column", *names], [[sheet.columns[k].name for k in roles.values], *labels]
    else:
        values = values[0]
    length, before, domain = values.shape[-1], 0, None
    if options.period not in (None, "none"):
        line = table.axes[-1].line
        if line is None or roles.time is None:
            raise ValueError("--period needs a time column. Name it with --time")
        steps = period_steps(options.period, line)
        before = line.phase % steps
        padding = before, -(before + length) % steps
        values = np.pad(values, [*[(0, 0)] * (values.ndim - 1), padding], constant_values=np.nan)
        values = values.reshape(*values.shape[:-1], -1, steps)
        domain = np.pad(np.ones(length, bool), padding).reshape(*[1] * (values.ndim - 2), -1, steps)
        starts = [labels[-1][max(k * steps - before, 0)] for k in range(values.shape[-2])]
        names, labels = [*names[:-1], "period", "step"], [*labels[:-1], starts, list(range(steps))]
    values = np.ascontiguousarray(values)

    def on_grid(tensor: Array) -> Array:
        series = tensor.reshape(len(table.grid) // length * len(roles.values), -1)
        return series[:, before : before + length].reshape(len(roles.values), -1).T

    def write(filled: Array, target: Path, further: dict[str, Array] | None = None) -> None:
        # The caller may have opened more gaps in `values` since it was read.
        dialect = sheet.dialect
        if target.suffix.lower() == ".csv" and path.suffix.lower() == ".tsv":
            dialect = Dialect(dialect.encoding, ",", dialect.newline)
        write_rows(
            target,
            table.rows(
                on_grid(filled),
                np.isnan(on_grid(values)),
                {n: on_grid(a) for n, a in (further or {}).items()},
            ),
            dialect,
        )

    time_axis = None if roles.time is None else values.ndim - 1
    labelled = Labelled(values, names, labels, None if domain is None else values.ndim - 2)
    notes = [*sheet.notes, _summary(sheet, roles, table)]
    return Dataset(values, write, labelled, time_axis, domain, notes=notes)


def read_table(path: Path, options: ReadOptions) -> Dataset:
    try:
        return _dataset(path, options)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def write_matrix(filled: Array, path: Path) -> None:
    """Write a matrix that did not come from a table."""
    write_rows(path, ([repr(value) for value in row] for row in filled.tolist()), Dialect())
