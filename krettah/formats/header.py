"""Which of a sheet's first rows names its columns. Those that might are scored."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from krettah.formats.text import Row
from krettah.tables.cells import Column, kind_of

COMMENT = re.compile(r"#(?: |$)")

_LOGGERS = ("TOA5", "TOACI1")  # the first cell of a file whose second line is its header
_DEEPEST = 100  # rows
_MOST_NUMERIC_TITLES = 2
MOST_UNIT_ROWS = 3
_REPEATS, _APART = 0.3, 0.3  # what a row loses if all its names repeat, or a title follows it
_CLOSE = 0.1
_FAR, _MOSTLY = 3.0, 0.8  # of a column's range; and of the columns


def length(cells: Sequence[str]) -> int:
    return max((k for k, cell in enumerate(cells, 1) if cell.strip()), default=0)


def padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def sample_columns(rows: Sequence[Row], width: int) -> list[Column]:
    columns = zip(*(padded(cells, width) for _, cells in rows), strict=True)
    return [Column.of_text("", cells) for cells in columns]


def _are_identifiers(first: Sequence[str], columns: Sequence[Column]) -> bool:
    """Say whether a row has distinct whole numbers that lie far from their columns' values."""
    pairs = [
        (cell, c) for cell, c in zip(first, columns, strict=True) if cell and c.kind == "number"
    ]
    if len(pairs) < 2 or len({cell for cell, _ in pairs if cell.isdecimal()}) < len(pairs):
        return False
    far = []
    for cell, column in pairs:
        if len(seen := column.numbers[np.isfinite(column.numbers)]) > 1:
            far.append(abs(float(cell) - np.median(seen)) > (_FAR + 1) * np.ptp(seen))
    return bool(far) and bool(np.mean(far) >= _MOSTLY)


def is_header(first: Sequence[str], columns: Sequence[Column], markers: Sequence[str]) -> bool:
    named = [cell for cell in first if cell]
    if len(named) > 2 and named in (
        [str(k + start) for k in range(len(named))] for start in (0, 1)
    ):
        return True
    if (not first[0] and columns[0].kind in ("text", "time")) or _are_identifiers(first, columns):
        return True
    return any(
        cell not in column.levels
        if column.kind == "text"
        else (kind_of(cell) not in (column.kind, "empty", "number") and cell not in markers)
        or (kind_of(cell), column.kind) == ("number", "time")
        for cell, column in zip(first, columns, strict=True)
    )


def is_units(cells: Sequence[str], columns: Sequence[Column], markers: Sequence[str]) -> bool:
    """Say whether a row has words where the data has numbers, and no time where that has one."""
    if set(cells) == {"-"} and len(cells) > 1 and not any("-" in own.levels for own in columns):
        return "-" not in markers  # they have no unit; the data marks its gaps otherwise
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


def _first_full(rows: Sequence[Row], margin: int, usual: int) -> int:
    """Return the first row that is no title: one that lacks only its corner, or is of numbers."""
    return next(
        k
        for k, (_, cells) in enumerate(rows)
        if (
            length(cells) >= usual
            and all(cells[margin + 1 : usual])
            and not COMMENT.match(cells[0])
        )
        or 2 * sum(kind_of(cell) in ("number", "time") for cell in cells) > usual - margin
        or k == len(rows) - 1
    )


def _score(rows: Sequence[Row], k: int, margin: int, width: int, wordy: Sequence[bool]) -> float:
    """A header names each column once, and no more, and nothing but units comes after it."""
    cells = rows[k][1][margin:]
    names = [cell for cell in cells[:width] if cell]
    named = (len(names) + (not cells[0])) / width
    surplus, repeats = (
        max(length(cells) - width, 0) / width,
        1 - len(set(names)) / (len(names) or 1),
    )
    following = rows[k + 1]
    apart = wordy[k + 1] and (following[0] > rows[k][0] + 1 or 2 * len(following[1]) < width)
    return named - min(surplus, 1) - _REPEATS * repeats - _APART * apart


def top(rows: Sequence[Row], margin: int, markers: Sequence[str]) -> tuple[int, int | None]:
    """Return the first row that is no title, and any other that could as well be the header."""
    if rows[0][1][0] in _LOGGERS:
        return 1, None
    later = [(line, cells[margin:]) for line, cells in rows[len(rows) // 2 :]]
    first = _first_full(
        rows, margin, Counter(length(cells) for _, cells in rows).most_common(1)[0][0]
    )
    width = Counter(len(cells) for _, cells in later).most_common(1)[0][0]
    columns, near = sample_columns(later, width), rows[: _DEEPEST + 1]
    wordy = [is_units(padded(cells[margin:], width), columns, markers) for _, cells in near]
    numeric = accumulate(not each and k >= first for k, each in enumerate(wordy))
    scores = {
        k: _score(rows, k, margin, width, wordy)
        for k, count in zip(range(len(near) - 1), numeric, strict=False)
        if (wordy[k] or k == first)
        and k >= first
        and count <= _MOST_NUMERIC_TITLES
        and rows[k][1][margin:]
        if not COMMENT.match(rows[k][1][0]) and (k == first or rows[k][1] != rows[first][1])
    }
    if not scores:
        return first, None
    best, *others = (k for k, score in scores.items() if score > max(scores.values()) - _CLOSE)
    # Units repeat, or are short, or stand in brackets; names seldom do.
    rivals = [
        k
        for k in others
        if len({c for c in rows[k][1] if len(c) > 4 and c[0].isalpha()}) > width / 2
    ]
    return best, rivals[0] if rivals else None


def _or_last(last: str, cell: str) -> str:
    return cell or last


def joined_names(header: list[str], others: Sequence[list[str]]) -> list[str]:
    """Tell names that repeat apart by the rows around them, in which a cell may span several."""
    names = list(header)
    for cells in others:
        counts = Counter(filter(None, names))
        spanned = accumulate(padded(cells, len(names)), _or_last)
        pairs = zip(names, spanned, strict=True)
        longer = [f"{name} {more}".strip() if counts[name] > 1 else name for name, more in pairs]
        names = longer if len(set(longer)) > len(set(names)) else names
    if repeated := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        raise ValueError(f"Two columns are named {repeated[0]!r}. Give each its own name")
    return names
