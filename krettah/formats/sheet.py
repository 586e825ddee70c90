"""Rows of text as a table: its titles, its header, its rows of units, and its columns."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from krettah.formats.header import (
    COMMENT,
    MOST_UNIT_ROWS,
    is_header,
    is_units,
    joined_names,
    length,
    padded,
    sample_columns,
    top,
)
from krettah.formats.text import Row, clean
from krettah.tables.cells import TEXT, Cells, Column, kind_of
from krettah.tables.names import time_likeness
from pymanopt_tt.linalg import Array

_JUDGED = 500  # rows by which the layout is found
_PART_CELLS = 40_000  # that are held as Python strings at once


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


def _is_comment(cells: Sequence[str], labelled: bool, width: int) -> bool:
    """A row that starts with # is data if labels come first in the table, and it has the rest."""
    if not (cells and COMMENT.match(cells[0].strip())):
        return False
    numbers = any(kind_of(clean(cell)) in ("number", "time") for cell in cells[1:])
    return not (labelled and numbers and len(cells) == width > 1 and cells[0].strip() != "#")


def _body(
    rows: Iterator[Row], header: list[str] | None, margin: int, width: int, labelled: bool
) -> Iterator[Row]:
    for line, cells in rows:
        if margin and not "".join(cells[:margin]).strip():
            cells = cells[margin:]
        if len(cells) > width and header and length(cells) > width:
            raise ValueError(
                f"Line {line} has more cells than the header's {width}. Name every column, and "
                "quote numbers that contain the delimiter"
            )
        if not cells or not (first := cells[0].strip()):
            if len(cells) > 1 or width == 1:
                yield line, cells
        elif header and first == header[0] and padded(list(map(clean, cells)), width) == header:
            continue  # files that were joined repeat it
        elif not (first[0] == "#" and _is_comment(cells, labelled, width)):
            yield line, cells


def _columns(
    rows: Iterator[Row], header: list[str] | None, width: int
) -> tuple[list[Column], Array]:
    builders: list[_Builder] = []
    lines: list[Array] = []
    while part := list(islice(rows, _PART_CELLS // width + 1)):
        if header is None:
            width = max(width, *(length(cells) for _, cells in part if len(cells) > width), 0)
        builders += [_Builder(sum(map(len, lines))) for _ in range(width - len(builders))]
        even = (cells if len(cells) == width else padded(cells, width) for _, cells in part)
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
    first = None  # of the empty lines just read
    for row in rows:
        if row[1]:
            if first:
                yield from (
                    (line, []) for line in range(first, row[0] - "".join(row[1]).count("\n"))
                )
            first = None
            yield row
        else:
            first = first or row[0]


def _header_row(rows: Sequence[Row], line: int) -> int:
    lines = [own for own, _ in rows[:-1]]
    if line not in lines:
        raise ValueError(f"Line {line} is empty, or has no rows after it. Correct `header_line`")
    return lines.index(line)


def read_sheet(
    source: Iterable[Row], markers: Sequence[str] = (), header_line: int | None = None
) -> Sheet:
    """Find the table among some rows.

    ``markers`` are the caller's words for a gap. A ``header_line`` of 0 says that there is none.
    """
    stream = _trimmed(source)
    first_rows = list(islice(stream, _JUDGED + (header_line or 0)))
    cleaned = ((line, list(map(clean, cells))) for line, cells in first_rows)
    rows, notes = [row for row in cleaned if any(row[1])], []
    if len(rows) < 2:
        raise ValueError("There is no table here. Give a header and at least one row")
    later = [cells for _, cells in rows[len(rows) // 2 :]]
    margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in later)
    start, rival = (
        (_header_row(rows, header_line), None) if header_line else top(rows, margin, markers)
    )
    if rival is not None and header_line is None:
        notes.append(
            f"Line {rows[start][0]} was read as the header, and line {rows[rival][0]} as units. If "
            f"the first is a title and the second the header, pass `header_line={rows[rival][0]}`."
        )
    margin = min(margin, next(k for k, cell in enumerate(rows[start][1]) if cell))
    titles, rows = rows[:start], [(line, cells[margin:]) for line, cells in rows[start:]]
    leads = Counter(kind_of(cells[0].removeprefix("# ") if cells else "") for _, cells in rows[1:])
    plain = [kind_of(cells[0]) for _, cells in rows[1:] if cells and not COMMENT.match(cells[0])]
    labelled = (Counter(plain).most_common(1)[0][0] == "text") if plain else not leads["time"]
    rows = [
        rows[0],
        *(row for row in rows[1:] if not _is_comment(row[1], labelled, len(rows[0][1]))),
    ]
    if len(rows) < 2:
        raise ValueError("No header was found with rows below it. Give every column a name")
    width = max(length(cells) for _, cells in rows)
    columns = sample_columns(rows[1 + min(MOST_UNIT_ROWS, len(rows) // 4) :], width)
    header, units = None, []
    found = is_header(padded(rows[0][1], width), sample_columns(rows[1:], width), markers)
    if found if header_line is None else header_line:
        header, width = rows[0], len(rows[0][1])
        for line, cells in rows[1:-1][:MOST_UNIT_ROWS]:
            if cells == header[1] or not is_units(padded(cells, len(columns)), columns, markers):
                break
            units.append((line, padded(cells, width)))
        around = [cells[margin:] for line, cells in titles[-1:] if line + 1 == header[0]]
        names = joined_names(header[1], around + [cells for _, cells in units])
    elif header_line is None:
        notes.append(
            "The first row looks like data, so the table was read as having no header. If it "
            "has one, name it with `header_line`."
        )
    first = rows[len(units)][0] + 1 if header else rows[0][0]
    rest = chain((row for row in first_rows if row[0] >= first), stream)
    body = _body(rest, header and header[1], margin, width, labelled)
    built, lines = _columns(body, names if header else None, width)
    while header and not built[-1].name and (built[-1].levels == "").all():
        built.pop()  # every line ends with the delimiter
    header = header and (header[0], header[1][: len(built)])
    units = [(line, cells[: len(built)]) for line, cells in units]
    table = Cells([replace(column, markers=markers) for column in built], lines, notes=notes)
    return Sheet(titles, header, units, margin, _without_blank_rows(table))
