"""Rows of text as a table: its titles, its header, its rows of units, and its columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from krettah.formats.text import Row, clean
from krettah.tables.cells import TEXT, Cells, Column, kind_of
from krettah.tables.names import time_likeness
from pymanopt_tt.linalg import Array

_JUDGED = 500  # rows by which the layout is found
_PART_CELLS = 40_000  # that are held as Python strings at once
_LOGGERS = ("TOA5", "TOACI1")  # the first cell of a file whose second line is its header
_MOST_UNIT_ROWS = 3
_COMMENT = re.compile(r"#(?: |$)")


@dataclass
class Sheet:
    """A table's cells, and what stands above them.

    Attributes:
        titles: The rows above the header.
        header: None if there is none; the columns are then named 1, 2, ...
        units: The rows between the header and the data.
        margin: The number of empty columns on the left.
    """

    titles: list[Row]
    header: Row | None
    units: list[Row]
    margin: int
    cells: Cells


def _length(cells: Sequence[str]) -> int:
    return max((k for k, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def _sample_columns(rows: Sequence[Row], width: int) -> list[Column]:
    columns = zip(*(_padded(cells, width) for _, cells in rows), strict=True)
    return [Column.of_text("", cells) for cells in columns]


def _is_header(first: Sequence[str], columns: Sequence[Column], markers: Sequence[str]) -> bool:
    named = [cell for cell in first if cell]
    if len(named) > 2 and named in (
        [str(k + start) for k in range(len(named))] for start in (0, 1)
    ):
        return True
    if not first[0] and columns[0].kind in ("text", "time"):
        return True
    return any(
        cell not in column.levels
        if column.kind == "text"
        else (kind_of(cell) not in (column.kind, "empty", "number") and cell not in markers)
        or (kind_of(cell), column.kind) == ("number", "time")
        for cell, column in zip(first, columns, strict=True)
    )


def _is_units(cells: Sequence[str], columns: Sequence[Column], markers: Sequence[str]) -> bool:
    """Say whether a row has words where the data has numbers, and no time where that has one."""
    kinds = [
        (kind_of(cell), column.kind)
        for cell, column in zip(cells, columns, strict=True)
        if cell not in markers
    ]
    words = sum(own == "text" and usual in ("number", "time") for own, usual in kinds)
    data = [own for own, usual in kinds if own == usual != "text" and own != "empty"]
    leads = kinds[:1] == [("number", "number")]
    undated = ("empty", "time") in kinds and not data
    return (undated or words > len(data)) and "time" not in data and not leads


def _top(rows: Sequence[Row], margin: int, usual: int) -> int:
    """Return the header's row. A title is short or has holes; a header lacks only its corner."""
    if rows[0][1][0] in _LOGGERS:
        return 1
    return next(
        k
        for k, (_, cells) in enumerate(rows)
        if (
            _length(cells) >= usual
            and all(cells[margin + 1 : usual])
            and not _COMMENT.match(cells[0])
        )
        or 2 * sum(kind_of(cell) in ("number", "time") for cell in cells) > usual - margin
        or k == len(rows) - 1
    )


class _Builder:
    """Gathers one column from parts, keeping only the distinct cells of each."""

    def __init__(self, before: int) -> None:
        self._codes, self._levels = (
            [np.zeros(before, np.int32)],
            [np.array([""] * bool(before), TEXT)],
        )
        self._count = int(bool(before))

    def add(self, cells: Sequence[str]) -> None:
        codes, levels = pd.factorize(np.array(cells, object))
        self._codes.append((codes + self._count).astype(np.int32))
        text = "".join(levels)
        plain = text.isascii() and "'" not in text
        self._levels.append(np.array(list(map(str.strip if plain else clean, levels)), TEXT))
        self._count += len(levels)

    def column(self, name: str) -> Column:
        same, levels = pd.factorize(np.concatenate([part.astype(object) for part in self._levels]))
        self._levels.clear()
        return Column(name, same.astype(np.int32)[np.concatenate(self._codes)], levels.astype(TEXT))


def _body(rows: Iterator[Row], header: list[str] | None, margin: int, width: int) -> Iterator[Row]:
    for line, cells in rows:
        if margin and not "".join(cells[:margin]).strip():
            cells = cells[margin:]
        if len(cells) > width and header and _length(cells) > width:
            raise ValueError(
                f"Line {line} has more cells than the header's {width}. Name every column, and "
                "quote numbers that contain the delimiter"
            )
        if not cells or not (first := cells[0].strip()):
            if len(cells) > 1 or width == 1:
                yield line, cells
        elif header and first == header[0] and list(map(clean, cells[:width])) == header:
            continue  # files that were joined repeat it
        elif not (first[0] == "#" and _COMMENT.match(first)):
            yield line, cells


def _columns(
    rows: Iterator[Row], header: list[str] | None, width: int
) -> tuple[list[Column], Array]:
    builders: list[_Builder] = []
    lines: list[Array] = []
    while part := list(islice(rows, _PART_CELLS // width + 1)):
        if header is None:
            width = max(width, *(_length(cells) for _, cells in part if len(cells) > width), 0)
        builders += [_Builder(sum(map(len, lines))) for _ in range(width - len(builders))]
        even = (cells if len(cells) == width else _padded(cells, width) for _, cells in part)
        for builder, cells in zip(builders, zip(*even, strict=True), strict=True):
            builder.add(cells)
        lines.append(np.array([line for line, _ in part], np.int32))
    if not lines:
        raise ValueError("No header was found with rows below it. Give every column a name")
    names = header or [str(k + 1) for k in range(width)]
    return [b.column(name) for b, name in zip(builders, names, strict=True)], np.concatenate(lines)


def _without_blank_rows(cells: Cells) -> Cells:
    """Drop the empty rows, unless nothing but its place says which time a row is for."""
    blank = np.all([(column.levels == "")[column.codes] for column in cells.columns], axis=0)
    bare = all(c.kind in ("number", "empty") and not time_likeness(c) for c in cells.columns)
    spaced = len(blank) > 4 and (blank[1:-1:2].all() or blank[:-1:2].all())
    if bare and not spaced:
        blank &= np.cumsum(~blank[::-1])[::-1] == 0 if len(cells.columns) > 1 else False
    return cells.rows(~blank) if blank.any() else cells


def _trimmed(rows: Iterable[Row]) -> Iterator[Row]:
    """Drop the empty lines at the end."""
    waiting: list[Row] = []
    for row in rows:
        if row[1]:
            yield from waiting
            waiting.clear()
            yield row
        else:
            waiting.append(row)


def read_sheet(source: Iterable[Row], markers: Sequence[str] = ()) -> Sheet:
    """Find the table among some rows. ``markers`` are the caller's words for a gap."""
    stream = _trimmed(source)
    first_rows = list(islice(stream, _JUDGED))
    cleaned = ((line, list(map(clean, cells))) for line, cells in first_rows)
    rows = [row for row in cleaned if any(row[1])]
    if len(rows) < 2:
        raise ValueError("There is no table here. Give a header and at least one row")
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    usual = Counter(_length(cells) for _, cells in rows).most_common(1)[0][0]
    margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in later)
    top = _top(rows, margin, usual)
    margin = min(margin, next(k for k, cell in enumerate(rows[top][1]) if cell))
    titles, rows = rows[:top], [(line, cells[margin:]) for line, cells in rows[top:]]
    rows = [rows[0], *(row for row in rows[1:] if not (row[1] and _COMMENT.match(row[1][0])))]
    if len(rows) < 2:
        raise ValueError("No header was found with rows below it. Give every column a name")
    width, notes = max(_length(cells) for _, cells in rows), []
    columns = _sample_columns(rows[1 + min(_MOST_UNIT_ROWS, len(rows) // 4) :], width)
    header, names, units = None, None, []
    if _is_header(_padded(rows[0][1], width), _sample_columns(rows[1:], width), markers):
        header = (rows[0][0], names := rows[0][1][: _length(rows[0][1])])
        for line, cells in rows[1:-1][:_MOST_UNIT_ROWS]:
            if cells == rows[0][1] or not _is_units(_padded(cells, width), columns, markers):
                break
            units.append((line, _padded(cells, len(names))))
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"Two columns are named {repeated[0]!r}. Give each its own name")
        width, start = len(names), rows[len(units)][0] + 1
    else:
        notes.append("The first row looks like data, so the table was read as having no header.")
        start = rows[0][0]
    rest = chain((row for row in first_rows if row[0] >= start), stream)
    body = Cells(*_columns(_body(rest, names, margin, width), names, width), notes=notes)
    body.columns = [replace(column, markers=markers) for column in body.columns]
    return Sheet(titles, header, units, margin, _without_blank_rows(body))
