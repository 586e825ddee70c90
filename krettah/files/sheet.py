"""A table's header and columns, and which columns are keys, time and values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from krettah.files.dataset import ReadOptions
from krettah.files.numbers import is_missing, is_number
from krettah.files.text import Dialect, Row, read_rows
from krettah.files.times import is_clock, is_date

_TIME_NAME = re.compile(
    r"(?:^|[^a-z])(?:t|time|timestamp|datetime|date|step|slot|minutes?|hours?|seconds?|frame|"
    r"interval|zeit|datum)(?:$|[^a-z])"
)
_CYCLE_NAME = re.compile(r"day|week|month|year|run|index")
_WITH_UNIT = re.compile(r"[$€£(<>~]? ?[-+]?\d[\d.,]* ?(?:[^\d\s]{1,8})?$")


def _kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    if is_date(cell) or is_clock(cell):
        return "time"
    return "number" if is_number(cell) else "text"


@dataclass
class Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def levels(self) -> list[str]:
        """The distinct cells, in order of appearance."""
        return list(dict.fromkeys(self.cells))

    @cached_property
    def kind(self) -> str:
        """What most cells are: "time", "number" or "text"."""
        sample = self.cells[:: len(self.cells) // 500 + 1]
        counts = Counter(kind for kind in map(_kind, sample) if kind != "missing")
        return counts.most_common(1)[0][0] if counts else "number"


@dataclass
class Sheet:
    """A table's cells.

    Attributes:
        titles: The rows above the header.
        header: None if there is none; the columns are then named 1, 2, ...
        lines: Each row's line in the file.
    """

    titles: list[list[str]]
    header: list[str] | None
    columns: list[Column]
    lines: list[int]
    dialect: Dialect
    notes: list[str]

    def find(self, name: str) -> int:
        names = [column.name for column in self.columns]
        for fold in (str, str.casefold):
            if fold(name) in map(fold, names):
                return list(map(fold, names)).index(fold(name))
        raise ValueError(f"There is no column {name!r}. The columns are: {', '.join(names[:30])}")

    def distinct(self, keys: Sequence[int]) -> int:
        return len(set(zip(*(self.columns[k].cells for k in keys), strict=True))) if keys else 1


def _length(cells: Sequence[str]) -> int:
    return max(k for k, cell in enumerate(cells, 1) if cell)


def _is_header(first: Sequence[str], columns: Sequence[Column]) -> bool:
    named = [cell for cell in first if cell]
    if (
        named in ([str(k + start) for k in range(len(named))] for start in (0, 1))
        and len(named) > 2
    ):
        return True
    if not first[0] and columns[0].kind != "number":
        return True
    return any(
        cell not in column.levels
        if column.kind == "text"
        else _kind(cell) not in (column.kind, "missing")
        for cell, column in zip(first, columns, strict=True)
    )


def _columns(rows: Sequence[Row], width: int) -> list[Column]:
    padded = (cells[:width] + [""] * (width - len(cells)) for _, cells in rows)
    return [Column(str(k), cells) for k, cells in enumerate(zip(*padded, strict=True), 1)]


def read_sheet(path: Path, encoding: str | None = None) -> Sheet:
    rows, dialect, notes = read_rows(path, encoding)
    if len(rows) < 2:
        raise ValueError("There is no table here. Give a header and at least one row")
    margin = min(
        next(k for k, cell in enumerate(cells) if cell) for _, cells in rows[len(rows) // 2 :]
    )
    usual = Counter(_length(cells) for _, cells in rows).most_common(1)[0][0]
    if usual - margin < 2:
        raise ValueError("There is only one column. Separate columns by commas, semicolons or tabs")
    # A title is short or full of holes; a header has at most its corner empty.
    top = next(
        k
        for k, (_, cells) in enumerate(rows)
        if (_length(cells) >= usual and all(cells[margin + 1 : usual]))
        or 2 * sum(_kind(cell) in ("number", "time") for cell in cells) > usual - margin
        or k == len(rows) - 1
    )
    titles = [cells for _, cells in rows[:top]]
    rows = [
        (n, cells if any(cells[:margin]) and k else cells[margin:])
        for k, (n, cells) in enumerate(rows[top:])
    ]
    rows = [rows[0], *(row for row in rows[1:] if not re.match(r"#(?: |$)", row[1][0]))]
    width = max(_length(cells) for _, cells in rows)
    first = (rows[0][1] + [""] * width)[:width]
    if len(rows) < 2:
        raise ValueError("No header was found with rows below it. Give every column a name")
    if not _is_header(first, _columns(rows[1:], width)):
        notes.append("The first row looks like data, so the table was read as having no header.")
        return Sheet(titles, None, _columns(rows, width), [n for n, _ in rows], dialect, notes)
    header = first[: _length(first)]
    body = [row for row in rows[1:] if row[1] != rows[0][1]]
    for line, cells in body:
        if _length(cells) > len(header):
            raise ValueError(
                f"Line {line} has more cells than the header's {len(header)}. Name every column, "
                "and quote numbers that contain the delimiter"
            )
    if repeated := [name for name, count in Counter(header).items() if count > 1]:
        raise ValueError(f"Two columns are named {repeated[0]!r}. Give each its own name")
    columns = [
        replace(c, name=name) for c, name in zip(_columns(body, len(header)), header, strict=True)
    ]
    return Sheet(titles, header, columns, [line for line, _ in body], dialect, notes)


@dataclass(frozen=True)
class Roles:
    """Columns by number. Keys, the time among them, tell the rows apart. The rest are copied."""

    keys: list[int]
    time: int | None
    values: list[int]


def _counts_up(column: Column) -> bool:
    cells = column.cells
    return all(map(str.isdigit, cells)) and list(map(int, cells)) == sorted(set(map(int, cells)))


def _time_column(sheet: Sheet, free: Sequence[int]) -> int | None:
    columns = sheet.columns
    named = [k for k in free if _TIME_NAME.search(columns[k].name.lower())]
    times = [k for k in free if columns[k].kind == "time"]
    # Eight-digit identifiers can pass for dates.
    times = [k for k in times if k in named or not columns[k].cells[0].isdigit()] or times
    clocks = [k for k in times if is_clock(columns[k].cells[0])]
    found = clocks or sorted(times, key=lambda k: -len(columns[k].levels))
    found = found or [k for k in named if not any(map(is_missing, columns[k].levels))]
    if not found and sheet.header and 0 in free and _counts_up(columns[0]):
        return 0
    return found[0] if found else None


def assign_roles(sheet: Sheet, options: ReadOptions) -> Roles:
    """Take the roles that the options give, and infer the others."""
    columns, count = sheet.columns, len(sheet.lines)
    values = list(map(sheet.find, options.values))
    keys = list(map(sheet.find, [*options.keys, *options.join]))
    free = [k for k in range(len(columns)) if k not in values]
    time = sheet.find(options.time) if options.time else _time_column(sheet, free)
    keys += [] if time is None else [time]
    if sheet.header and not sheet.header[0] and time not in (0, None) and _counts_up(columns[0]):
        free = free[1:]  # row numbers
    if not options.keys:
        keys += [k for k in free if columns[k].kind != "number"]
        whole = [
            k
            for k in free[: None if values else -1]
            if k not in keys
            and all(re.fullmatch(r"-?\w+(\.0)?", cell) for cell in columns[k].levels)
        ]
        # A few repeats are mistakes. Many mean that some numbers are keys too.
        for k in whole:
            repeats = 3 * sheet.distinct(keys) <= 2 * count
            named = _CYCLE_NAME.fullmatch(columns[k].name.lower())
            if named or (
                repeats and (keys or 4 * len(columns[k].levels) <= count) and len(whole) < 8
            ):
                keys.append(k)
    keys = sorted(set(keys))
    values = values or [k for k in free if k not in keys and columns[k].kind == "number"]
    if not values:
        raise ValueError("No column holds numbers to fill. Remove units, or name one with --values")
    for k in [] if options.keys else list(reversed(keys)):
        column = columns[k]
        if k == time or column.name in options.join:
            continue
        if any(sheet.distinct([j, k]) == len(columns[j].levels) for j in keys if j != k) or (
            len(keys) > 1
            and any(map(is_missing, column.levels))
            and sheet.distinct([j for j in keys if j != k]) == count
        ):
            keys.remove(k)  # a description or a remark, which adds no axis
            if (
                column.kind == "text"
                and not options.values
                and all(_WITH_UNIT.match(cell) or is_missing(cell) for cell in column.levels)
            ):
                raise ValueError(
                    f"Column {column.name!r} holds numbers with units or signs, such as "
                    f"{max(column.levels)!r}. Leave only the numbers, or list the columns to fill "
                    "with --values"
                )
    return Roles(keys, time, values)
