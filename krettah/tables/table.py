"""A table's measurements as a tensor.

Each key is an axis, and several columns of values make one more, which is the first. Time is last.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from krettah.core.containers import Columns, Labelled
from krettah.core.durations import duration
from krettah.core.limits import long_gaps
from krettah.core.resources import require_memory
from krettah.core.sentinels import likely_sentinels
from krettah.tables import calendar, names
from krettah.tables.absence import true_gaps
from krettah.tables.cells import Cells, Column, first_rows, grouped
from krettah.tables.numbers import format_number, is_number
from krettah.tables.options import TableOptions
from krettah.tables.roles import assign_roles, prepared
from krettah.tables.scale import Scale, scale_of
from krettah.tables.timeline import Timeline, axis_labels, timeline
from krettah.tables.times import Times, UntimedRows
from pymanopt_tt.linalg import Array

_BYTES_PER_ENTRY = 32  # the data, its observations, the model's tensor and the result
_BYTES_PER_ROW = 60  # of the whole grid, while the absent rows are judged
_NESTED = 0.25  # keys of which fewer combinations occur are joined into one axis
_MOST_UNTIMED = 0.5
_ROWS_PER_LABEL = 3
_FEWEST_TIMES = 4  # columns that are named by their times
_YEAR_OR_DATE = re.compile(r"[XY]?(1[6-9]|2[01])\d\d(-?Q[1-4]|[-M]\d\d(-\d\d)?| \[YR\d{4}\])?")


@dataclass(frozen=True)
class Axis:
    """One or more key columns, each row's index along them, and a row at each index."""

    columns: list[int]
    codes: Array
    rows: Array


def _axis(cells: Cells, keys: list[int]) -> Axis:
    columns = [cells.columns[k] for k in keys]
    codes, count = grouped(*(column.codes for column in columns))
    rows = first_rows(codes, count)
    if all(column.is_complete for column in columns):
        order = np.lexsort([column.numbers[column.codes[rows]] for column in columns[::-1]])
        codes, rows = np.argsort(order)[codes], rows[order]
    for column in (column for column in columns if column.is_text):
        folded: dict[str, str] = {}
        for level in column.levels:
            if (twin := folded.setdefault(" ".join(level.casefold().split()), level)) != level:
                cells.notes.append(f"{twin!r} and {level!r} were read as different labels.")
    return Axis(keys, codes, rows)


class Table:
    """Cells on the grid of their series and times.

    Attributes:
        axes: Those of the keys.
        series: Each row's flat index along them.
        line: The last axis: time, or else the last key, or else the rows themselves.
        rows: For each series and each place on that, its row in the cells, or -1.
        added: There, whether an absent row is a gap.
        values: Shape ``(columns of values, series, places)``, with NaN in the gaps.
        wanted: In that shape, where a value is wanted; None if everywhere.
        limits: Two of that shape, for cells like ``<0.5`` and ``>9``; None if there is none.
        merged: The number of rows that repeat another.
        left_out: The number of absent rows that are not added, by reason.
        aside: Rows with no time, which are copied; only if the caller ``sets_aside``.
        suspects: Values that look like markers of gaps, each with its columns.
    """

    def __init__(self, cells: Cells, options: TableOptions, sets_aside: bool = False) -> None:
        self.cells, self.options = (cells := prepared(cells, options)), options
        self.aside: Cells | None = None
        try:
            self.roles = roles = assign_roles(cells, options)
        except UntimedRows as error:
            if not (sets_aside and 0 < error.rows.mean() < _MOST_UNTIMED):
                raise
            self.aside, self.cells = cells.rows(error.rows), (cells := cells.rows(~error.rows))
            self.roles = roles = assign_roles(cells, options)
        self.axes = self._key_axes()
        self._last = self.axes.pop() if roles.times is None and self.axes else None
        self.sizes = [len(axis.rows) for axis in self.axes]
        self._check_size(len(self._last.rows) if self._last else 1)
        self.series = np.zeros(len(cells), np.int64)
        for axis in self.axes:
            self.series = self.series * len(axis.rows) + axis.codes
        self.line = self._timeline()
        self._check_size(len(self.line.numbers))
        self.left_out: Counter[str] = Counter()
        self._place_rows()
        self._read_values()
        self._fold()

    def _key_axes(self) -> list[Axis]:
        cells, options, keys = self.cells, self.options, self.roles.keys
        joined = list(map(cells.find, options.join))
        axes = [
            _axis(cells, each)
            for each in [joined] * bool(joined) + [[k] for k in keys if k not in joined]
        ]
        given = options.all_rows or options.keys or any(map(cells.has, options.expected[0]))
        if len(axes) < 2 or self.roles.times is None or given:
            return axes
        whole = _axis(cells, keys)
        return [whole] if len(whole.rows) < _NESTED * prod(len(a.rows) for a in axes) else axes

    def _check_size(self, length: int) -> None:
        shape = (*self.sizes, length)
        size = prod(shape) * (_BYTES_PER_ROW + _BYTES_PER_ENTRY * len(self.roles.values))
        remedy = "Make one axis of related keys with `join`, or fill a part at a time"
        require_memory(size, f"A table whose keys and times make a grid of {shape}", remedy)

    def _time_text(self, row: int) -> str:
        return " ".join(self.cells.columns[k].text(row) for k in self.line_columns)

    @property
    def line_columns(self) -> list[int]:
        times = self.roles.times
        return times.columns if times else self._last.columns if self._last else []

    def _timeline(self) -> Timeline:
        cells, times, options = self.cells, self.roles.times, self.options
        if times is not None:
            scale = scale_of(cells, times, self.series, options.timezone)
            return timeline(
                scale, self.series, prod(self.sizes), options, self._time_text, self._check_size
            )
        for name in ("timezone", "snap"):
            if getattr(options, name):
                raise ValueError(f"`{name}` needs a time column. Name it with `time`")
        places = (self._last.codes if self._last else np.arange(len(cells))).astype(float)
        scale = Scale(places, "label", Times(self.line_columns, places, "label"))
        return Timeline.as_given(scale, np.zeros(1, int))

    def _refuse_repeats(self, places: Array, twins: Array) -> None:
        later = np.flatnonzero(twins != np.arange(len(places)))
        columns, second = self.cells.columns, int(later[0])
        keys = [columns[k] for axis in self.axes for k in axis.columns] + [
            columns[k] for k in self.line_columns
        ]
        shared = ", ".join(f"{column.name} {column.text(second)!r}" for column in keys)
        copies = np.all(
            [column.codes[later] == column.codes[twins[later]] for column in columns], axis=0
        )
        problem = (
            f"Lines {self.cells.lines[twins[second]]} and {self.cells.lines[second]} both "
            f"{'snap to' if self.options.snap else 'have'} {shared}. Rows that repeat another: "
            f"{len(later):,}, of which {copies.sum():,} in every cell"
        )
        scale = self.line.scale
        naive = scale.unit == "date" and scale.times.offsets is None
        if naive and not copies.all() and calendar.changes_clocks(scale.values[later], False).all():
            raise ValueError(
                f"{problem}. That is when the clocks go back, so the times need their zone. To "
                "keep both hours, name it, as in `timezone=America/New_York`"
            )
        raise ValueError(
            f"{problem}. Remove them. Or merge them with `merge_repeats`, or list the columns that "
            "tell rows apart with `keys`"
        )

    def _refuse_mixing(self, twins: Array) -> None:
        """Rows with different labels are never merged."""
        for column in (self.cells.columns[k] for k in self.roles.copied(len(self.cells.columns))):
            labels = column.kind == "text" and not (column.missing.any() or names.is_flag(column))
            few = _ROWS_PER_LABEL * len(column.levels) <= len(twins)
            if (
                labels
                and few
                and not self.options.keys
                and (other := column.codes != column.codes[twins]).any()
            ):
                row = int(np.argmax(other))
                raise ValueError(
                    f"Lines {self.cells.lines[twins[row]]} and {self.cells.lines[row]} would be "
                    f"merged, but differ in {column.name!r}. Pass `keys={column.name}`"
                )

    def _place_rows(self) -> None:
        line, options, count = self.line, self.options, prod(self.sizes)
        places = self.series * len(line.numbers) + line.slots
        rows = first_rows(places, count * len(line.numbers))
        self.merged = len(places) - np.count_nonzero(rows >= 0)
        if self.merged and not options.merge_repeats:
            self._refuse_repeats(places, rows[places])
        if self.merged:
            self._refuse_mixing(rows[places])
        if options.merge_repeats == "last":
            rows[places] = np.arange(len(places))
        present = (rows := rows.reshape(count, -1)) >= 0
        if options.irregular:
            added = np.zeros_like(present)
        elif options.all_rows or self.roles.times is None:
            added = ~present
        else:
            added, self.left_out = true_gaps(line, self.series, present)
        kept = np.asarray((present | added).any(axis=0))
        self.line, self.rows, self.added = line.only(kept), rows[:, kept], added[:, kept]

    def _unread(self, k: int) -> Array:
        """Return a mask of a column's levels that are neither numbers nor gaps, if that may be."""
        column = self.cells.columns[k]
        odd = ~np.isfinite(column.numbers) & ~column.missing
        if not self.options.keep_text:
            odd &= np.isnan(column.limits).all(axis=0)
        if odd.any() and not self.options.keep_text:
            line, cell = self.cells.first(k, odd)
            mark = f" with the decimal mark {column.decimal!r}" * is_number(cell)
            raise ValueError(
                f"Line {line}: {cell!r} in column {column.name!r} is not a number{mark}. Correct "
                f"it. Or have it filled with `missing_value={cell!r}`, or keep such cells with "
                "`keep_text`"
            )
        return odd

    def _read_values(self) -> None:
        present, options = self.rows >= 0, self.options
        self.values = np.full((len(self.roles.values), *present.shape), np.nan)
        wanted = np.repeat((present | self.added)[None], len(self.values), axis=0)
        self.limits: Array | None = None
        self.suspects: dict[float, list[int]] = {}
        for j, k in enumerate(self.roles.values):
            column, odd = self.cells.columns[k], self._unread(k)
            readings, codes = (
                np.where(odd, np.nan, column.readings),
                column.codes[self.rows[present]],
            )
            self.values[j][present], wanted[j][present] = readings[codes], ~odd[codes]
            if not options.keep_text and not np.isnan(column.limits).all():
                if self.limits is None:
                    self.limits = np.full((2, *self.values.shape), np.nan)
                self.limits[:, j][:, present] = column.limits[:, codes]
            if options.merge_repeats == "mean" and self.merged:
                self._average(self.values[j], readings[column.codes])
            for value in likely_sentinels(readings[column.codes]):
                self.suspects.setdefault(value, []).append(k)
        if options.max_gap is not None:
            wanted &= ~self._long_gaps(np.isnan(self.values) & wanted, options.max_gap)
            self.left_out["in gaps longer than `max_gap`"] += int(
                np.sum(self.added & ~wanted.any(axis=0))
            )
            self.added &= wanted.any(axis=0)
        self.wanted = None if wanted.all() else wanted

    def _long_gaps(self, gaps: Array, longest: str) -> Array:
        line = self.line
        if line.step is None and line.scale.is_clock and not longest.isdigit():
            return long_gaps(gaps, [2], duration(longest, "`max_gap`") / 1000, line.times)
        return long_gaps(gaps, [2], int(line.steps(longest, "`max_gap`")))

    def _average(self, grid: Array, readings: Array) -> None:
        places = pd.Series(readings).groupby(self.series * grid.shape[1] + self.line.slots)
        summary = places.agg(["mean", "min", "max"])
        same = summary["min"] == summary["max"]  # a mean of equal numbers may be rounded
        grid.reshape(-1)[summary.index] = summary["min"].where(same, summary["mean"])

    def _fold(self) -> None:
        """Find each place's position in the tensor's last axes: itself, or its cycle and step."""
        period, numbers = self.options.period, self.line.numbers
        self.positions, self._time_shape = np.arange(len(numbers)), (len(numbers),)
        if period in (None, "none") or self.roles.times is None:
            return
        steps, span = self.line.steps(str(period), "`period`"), numbers[-1] - numbers[0] + 1
        if steps % 1 or not 2 <= steps <= (np.inf if self.options.expected[0] else span):
            raise ValueError(
                f"`period={period}` is {format_number(steps, '.')} steps. Give a whole number of "
                f"steps from 2 to {span}"
            )
        if str(period).isdigit():  # steps that the table has, whatever the calendar skips
            numbers = self.positions + numbers[0]
        cycles, phases = (
            np.unique(x, return_inverse=True)[1] for x in np.divmod(numbers, int(steps))
        )
        if self.options.expected[0] and span < steps:  # a fitted model has every step of the cycle
            phases = numbers % int(steps)
            self._time_shape = (cycles.max() + 1, int(steps))  # type: ignore[assignment]
            self.positions = cycles * int(steps) + phases
            return
        self._time_shape = (cycles.max() + 1, phases.max() + 1)  # type: ignore[assignment]
        self.positions = cycles * self._time_shape[-1] + phases

    @property
    def _has_column_axis(self) -> bool:
        return len(self.values) > 1 or not self.axes

    def as_tensor(self, grid: Array, padding: Any) -> Array:
        """Return an array of the shape of `values` with the tensor's axes."""
        if prod(self._time_shape) > grid.shape[2]:
            whole = np.full((*grid.shape[:2], prod(self._time_shape)), padding, grid.dtype)
            whole[..., self.positions] = grid
            grid = whole
        return grid.reshape(*[len(grid)] * self._has_column_axis, *self.sizes, *self._time_shape)

    def as_grid(self, tensor: Array) -> Array:
        """Undo `as_tensor`."""
        grid = tensor.reshape(*self.values.shape[:2], -1)
        return grid if grid.shape == self.values.shape else grid[..., self.positions]

    def domain(self) -> Array | None:
        """Return where the tensor's values are wanted; None if everywhere."""
        if self.wanted is None and prod(self._time_shape) == len(self.positions):
            return None
        return self.as_tensor(
            np.ones(self.values.shape, bool) if self.wanted is None else self.wanted, False
        )

    def _labels(self, columns: Sequence[int], rows: Array) -> list[Any]:
        texts = ([self.cells.columns[k].text(row) for k in columns] for row in rows)
        return [each[0] if len(each) == 1 else tuple(each) for each in texts]

    @property
    def time_axis(self) -> int | None:
        """That of the tensor. It is the first if the columns are named by their years or dates."""
        if self.roles.times is not None:
            return self._has_column_axis + len(self.sizes) + len(self._time_shape) - 1
        heads = [self.cells.columns[k].name for k in self.roles.values]
        dated = len(heads) >= _FEWEST_TIMES and all(map(_YEAR_OR_DATE.fullmatch, heads))
        ordered = heads in (sorted(heads), sorted(heads, reverse=True))
        return 0 if dated and ordered and self.options.time is None else None

    def _row_names(self) -> Column | None:
        """Return the first column of text that tells the rows apart."""
        distinct = (c for c in self.cells.columns if len(c.levels) == len(c.codes))
        return next((column for column in distinct if column.kind == "text"), None)

    def labelled(self) -> Labelled:
        columns, cycle = self.cells.columns, None
        groups = [*(axis.columns for axis in self.axes), self.line_columns]
        axes = [" ".join(columns[k].name for k in group) or "row" for group in groups]
        labels: list[Any] = [self._labels(axis.columns, axis.rows) for axis in self.axes]
        if self.line.scale.unit == "label" and self.line_columns:
            labels.append(self._labels(self.line_columns, self.line.near(self.series)[0]))
        elif self.time_axis == 0 and not self.line_columns and (own := self._row_names()):
            axes[-1] = own.name
            labels.append(own.texts[own.codes].tolist())
        else:
            labels.append(axis_labels(self.line, self.series))
        if self._has_column_axis:
            axes, labels = (
                ["column", *axes],
                [[columns[k].name for k in self.roles.values], *labels],
            )
        if len(self._time_shape) > 1:
            count, steps = self._time_shape
            starts = pd.Index(labels[-1])[first_rows(self.positions // steps, count)]
            daily = isinstance(starts, pd.DatetimeIndex) and starts.normalize().is_unique
            labels[-1:] = [list(map(str, starts.date if daily else starts)), list(range(steps))]
            axes, cycle = [*axes[:-1], "period", "step"], len(axes) - 1
        whole = Labelled(self.as_tensor(self.values, np.nan), axes, labels, cycle)
        measures = [columns[k].name for k in self.roles.values]
        kinds = {
            columns[self.cells.find(name)].name: kind for name, kind in self.options.kinds.items()
        }
        if self.roles.times is not None or self.time_axis is None:
            measured = Columns(0 if self._has_column_axis else None, measures, kinds=kinds)
            whole = replace(whole, columns=measured, rows=len(axes) - 1)
        if self.line.step is None and len(self.line.times) > 1:
            times = np.maximum.accumulate(self.line.times, axis=1)
            whole = replace(
                whole, times=times.reshape(*[1] * self._has_column_axis, *self.sizes, -1)
            )
        if self.limits is None:
            return whole
        low, high = (self.as_tensor(each, np.nan) for each in self.limits)
        return replace(whole, limits=(low, high))
