"""Which columns are the time, which tell the series apart, and which are measurements."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from krettah.tables import names
from krettah.tables.cells import Cells, Column, first_rows, grouped, numbered
from krettah.tables.followers import with_followers
from krettah.tables.numbers import decimal_mark
from krettah.tables.options import TableOptions
from krettah.tables.spacing import EVEN, find_grid, steps_within, unevenness
from krettah.tables.times import Times, check_times, readings_of_time
from pymanopt_tt.linalg import Array

_SAMPLED_LEVELS = 20_000  # of each column, to find the decimal mark
_MANY_REPEATS = 1 / 3  # of the rows; fewer may be mistakes
_CROSSED = 0.5  # a key multiplies the rows told apart by its levels to this power, or more
_WHOLLY_CROSSED = 0.9
_CHANCE = (0.02, 1e-3)  # that a column parts repeats by accident; and numbers, few repeats
_MISTAKES = 0.02  # of the rows, that may repeat in a table whose time is in doubt
_ROWS_PER_LEVEL = 3
_MOSTLY = 0.8
_WITH_UNIT = re.compile(r"[$€£(~]? ?[-+]?\d[\d.,]* ?(?:[^\d\s]{1,8})?$")


@dataclass(frozen=True)
class Roles:
    """Columns by number. The keys tell the series apart. Any others are copied."""

    times: Times | None
    keys: list[int]
    values: list[int]

    def copied(self, count: int) -> list[int]:
        used = {*self.keys, *self.values, *(self.times.columns if self.times else ())}
        return [k for k in range(count) if k not in used]


def prepared(cells: Cells, options: TableOptions) -> Cells:
    """Return the cells with their markers of gaps, and their decimal mark."""
    columns = [replace(column, markers=options.missing_value) for column in cells.columns]
    named = set(map(cells.find, options.values))
    texts = {
        cell.lstrip("<>≤≥= ")
        for k, column in enumerate(columns)
        if column.is_text and column.kind == "number"
        if k in named or not named or names.time_likeness(column)
        for cell in column.levels[:: len(column.levels) // _SAMPLED_LEVELS + 1]
    }
    decimal = options.decimal or decimal_mark(texts, cells.delimiter)
    for column in columns:
        column.decimal = decimal
    return replace(cells, columns=columns)


def _pairs(groups: Array) -> float:
    sizes = np.bincount(groups).astype(float)
    return float(sizes @ (sizes - 1) / 2)


class _KeySearch:
    """Adds the columns that part repeated rows, the most regular first."""

    def __init__(
        self, cells: Cells, start: Array, free: Sequence[int], values: Sequence[int]
    ) -> None:
        self._columns, self._rows = cells.columns, len(cells)
        self._start, (self.groups, self.count) = start, numbered(start)
        numeric = [k for k in free if cells.columns[k].kind == "number"]
        self._numeric = list(values) or numeric
        last = [k for k in numeric if not names.is_identifier(cells.columns[k])][-1:]
        self.candidates = [k for k in free if (values or k not in last) and self._could_be_key(k)]
        self.keys: list[int] = []
        self._sure: set[int] = set()

    def _could_be_key(self, k: int) -> bool:
        column = self._columns[k]
        gappy = column.missing[column.codes].mean() > (
            _MISTAKES if column.kind == "number" else 1 - _MOSTLY
        )
        return 1 < len(column.levels) < self._rows and not gappy

    @property
    def repeats(self) -> int:
        return self._rows - self.count

    def add(self, k: int) -> None:
        self.keys.append(k)
        self.groups, self.count = grouped(self.groups, self._columns[k].codes)

    def _are_copies(self, k: int) -> bool:
        """Say whether repeated rows have the same readings, and so are of the same series."""
        twins = first_rows(self.groups, self.count)[self.groups]
        later = twins != np.arange(self._rows)
        codes = [self._columns[j].codes for j in self._numeric if j != k]
        return bool(codes) and np.mean([(c == c[twins])[later].mean() for c in codes]) > _MOSTLY

    def _merit(self, k: int, needs_text: bool) -> tuple[float, bool, bool, int] | None:
        column = self._columns[k]
        groups, count = grouped(self.groups, column.codes)
        if count == self.count:
            return None
        crossed, named = (
            np.log(count / self.count) / np.log(len(column.levels)),
            names.is_identifier(column),
        )
        shares = np.bincount(column.codes) / self._rows
        left, expected = _pairs(groups), _pairs(self.groups) * (shares @ shares)
        doubted = column.kind == "number" and self.repeats < _MANY_REPEATS * self._rows
        beyond_chance = left <= expected / 4 and special.pdtr(left, expected) < _CHANCE[doubted]
        in_blocks = not left and np.count_nonzero(np.diff(column.codes)) < len(column.levels)
        in_blocks &= shares.min() * self._rows >= _ROWS_PER_LEVEL
        likely = beyond_chance or (needs_text and column.kind != "number")
        if named or in_blocks or beyond_chance or crossed >= _WHOLLY_CROSSED:
            self._sure.add(k)
        if not (named or in_blocks or crossed >= _CROSSED or (likely and not self._are_copies(k))):
            return None
        return round(float(crossed), 2), named, column.kind != "number" or column.is_whole, -k

    def run(self) -> None:
        texts = [
            self._columns[k].codes for k in self.candidates if self._columns[k].kind != "number"
        ]
        enough = self.repeats > 0 and grouped(self.groups, *texts)[1] == self._rows
        given = len(self.keys)
        while self.repeats:
            needs_text = enough and self.repeats >= _MANY_REPEATS * self._rows
            merits = {k: self._merit(k, needs_text) for k in self.candidates if k not in self.keys}
            if not (found := {k: merit for k, merit in merits.items() if merit}):
                break
            self.add(max(found, key=found.__getitem__))
        if self.repeats > _MISTAKES * self._rows:  # chance parts many repeats, and never all
            kept = self.keys[:given] + [k for k in self.keys[given:] if k in self._sure]
            self.keys, (self.groups, self.count) = [], numbered(self._start)
            for k in kept:
                self.add(k)
        for k in self.keys[given:]:
            rest = [self._columns[j].codes for j in self.keys if j != k]
            if grouped(self._start, *rest)[1] == self.count:
                self.keys.remove(k)


def _has_own_times(column: Column, times: Array) -> bool:
    """Say whether a column's levels are series that never share a time."""
    named, levels = names.is_identifier(column), len(column.levels)
    if not (named or column.kind == "text") or _ROWS_PER_LEVEL * levels > len(times):
        return False
    order, own = np.argsort(times, kind="stable"), steps_within(times, column.codes)
    changes, gaps = np.diff(column.codes[order]) != 0, np.diff(times[order])
    if len(own) and changes.sum() == levels - 1:  # one after another, with pauses or by name
        return named or np.mean(gaps[changes] > 2 * np.median(own)) > _MOSTLY
    in_blocks = np.count_nonzero(np.diff(column.codes)) == levels - 1
    if changes.sum() >= _ROWS_PER_LEVEL * levels and (named or in_blocks):
        return True  # they take turns in time, and are named or stored as series
    mingled = unevenness(gaps[gaps > 0]) > EVEN and find_grid(np.unique(times)) is None
    return unevenness(own) < EVEN and (named or mingled)


def _keys(
    cells: Cells,
    times: Times | None,
    free: Sequence[int],
    values: Sequence[int],
    options: TableOptions,
) -> tuple[list[int], int]:
    """Return the keys, and how many rows still repeat another."""
    given = [*options.keys, *options.join, *filter(cells.has, options.expected[0])]
    start = np.zeros(len(cells)) if times is None else times.instants
    search = _KeySearch(cells, start, free, values)
    indexed = (k for k in range(options.index_keys) if k in free)
    for k in dict.fromkeys([*map(cells.find, given), *indexed]):
        search.add(k)
    if not options.keys:
        search.run()
    if times is None and not (
        given or options.index_keys
    ):  # without a time, keys must make a grid that is well filled
        sizes = [len(cells.columns[k].levels) for k in search.keys]
        filled = 2 * len(cells) >= np.prod(sizes, dtype=float) or max(
            sizes
        ) * _ROWS_PER_LEVEL < len(cells)
        return (sorted(search.keys) if filled and not search.repeats else []), 0
    if times is not None and not search.keys and times.unit != "label":
        search.candidates.sort(key=lambda k: not names.is_identifier(cells.columns[k]))
        own = (k for k in search.candidates if _has_own_times(cells.columns[k], start))
        if (k := next(own, -1)) >= 0:
            search.add(k)
    return sorted(search.keys), search.repeats


def _behaves_as_time(column: Column, repeats: int) -> bool:
    if not column.is_complete:
        return names.time_likeness(column) > 1 and _is_ordered(column)
    steady = _is_ordered(column) or find_grid(np.unique(column.numbers)) is not None
    return steady and (names.time_likeness(column) > 1 or repeats <= _MISTAKES * len(column.codes))


def _is_ordered(column: Column) -> bool:
    steps = np.diff(column.numbers[column.codes])
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(max(rises, falls) > _MOSTLY * (rises + falls))


def _time_and_keys(
    cells: Cells, values: Sequence[int], options: TableOptions
) -> tuple[Times | None, list[int], list[int]]:
    """Return those, and the columns that are left."""
    free = [k for k in range(len(cells.columns)) if k not in values]
    named = set(map(cells.find, [*options.keys, *options.join]))
    for times in readings_of_time(cells, [k for k in free if k not in named], options):
        column = cells.columns[times.columns[0]]
        doubtful = times.unit == "number" and not options.time
        if not doubtful:
            check_times(cells, times)
        elif not _behaves_as_time(column, 0):
            continue
        times = with_followers(
            cells, times, [k for k in free if k not in named], options.date_order
        )
        rest = [k for k in free if k not in {*times.columns, *times.writers}]
        keys, repeats = _keys(cells, times, rest, values, options)
        keys = [k for k in keys if k not in times.columns]
        rest = [k for k in rest if k not in keys]
        measured = values or any(cells.columns[k].kind == "number" for k in rest)
        if not doubtful or (
            _behaves_as_time(column, repeats) and (measured or names.time_likeness(column) > 1)
        ):
            check_times(cells, times)
            return times, keys, rest
    keys = _keys(cells, None, free, values, options)[0]
    return None, keys, [k for k in free if k not in keys]


def _counts_rows(column: Column, first: bool) -> bool:
    """Say whether a column is a counter, or another form of the time."""
    if not column.is_complete or len(column.codes) < _ROWS_PER_LEVEL:
        return False
    steps = np.diff(column.numbers[column.codes])
    if names.time_likeness(column) and (steps > 0).all():
        return True
    if not column.is_whole:
        return False
    if names.is_counter(column):
        return bool(np.mean(steps > 0) > _MOSTLY or len(column.levels) == len(column.codes))
    return bool((steps > 0).all() and np.mean(steps == 1) > _MOSTLY and (first or len(steps) > 20))


def is_decided(column: Column, groups: Array, count: int) -> bool:
    """Say whether the cells that are not empty are the same throughout each group."""
    known = ~column.missing[column.codes]
    groups, codes = groups[known], column.codes[known]
    return bool((codes[first_rows(groups, count)[groups]] == codes).all())


def _measurements(
    cells: Cells, keys: Sequence[int], free: Sequence[int], options: TableOptions
) -> list[int]:
    series, count = grouped(np.zeros(len(cells)), *(cells.columns[k].codes for k in keys))
    found: list[int] = []
    doubtful: list[int] = []  # counters and constants, which are measurements if nothing else is
    for k in free:
        column = cells.columns[k]
        if column.name in options.expected[1]:
            found.append(k)
        elif column.kind == "empty" or (
            column.kind == "number"
            and np.isnan(column.readings).all()
            and np.isnan(column.limits).all()
        ):
            found += [k] * options.fill_empty
        elif column.kind == "text":
            cells_with_unit = (_WITH_UNIT.match(cell) for cell in column.levels[~column.missing])
            if all(cells_with_unit) and not (
                names.is_flag(column) or is_decided(column, series, count)
            ):
                raise ValueError(
                    f"Column {column.name!r} holds numbers with units or signs, such as "
                    f"{max(column.levels)!r}. Leave only the numbers. Or list the columns to fill "
                    "with `values`"
                )
        elif column.kind == "number":
            coded = column.is_whole and names.is_code(column)
            if _counts_rows(column, k == 0):
                doubtful += [k] * (not names.is_counter(column))
            elif not coded:
                repeated = np.count_nonzero(~column.missing[column.codes]) >= 2 * count
                fixed = (
                    (count > 1 or names.is_place(column) or names.is_identifier(column))
                    and repeated
                    and is_decided(column, series, count)
                )
                (doubtful if fixed else found).append(k)
    return found or doubtful


def assign_roles(cells: Cells, options: TableOptions) -> Roles:
    """Take the roles that the options give, and infer the others."""
    values = list(dict.fromkeys(map(cells.find, options.values)))
    times, keys, rest = _time_and_keys(cells, values, options)
    if both := {*values, *map(cells.find, options.kinds)} & {
        *keys,
        *(times.columns if times else ()),
    }:
        raise ValueError(f"Column {cells.columns[min(both)].name!r} has two roles. Give it one")
    for k in keys:
        cells.require_complete(k)
    named = [cells.find(name) for name in options.kinds]
    if not (
        values := list(
            dict.fromkeys([*(values or _measurements(cells, keys, rest, options)), *named])
        )
    ):
        raise ValueError(
            "No column holds numbers to fill. Remove any units. Or name one with `values`"
        )
    return Roles(times, keys, values)
