"""A table's columns, each held as its distinct cells and a code for every row."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from krettah.tables.numbers import is_missing, is_number, parse_number, parse_numbers
from krettah.tables.stamps import is_stamp
from pymanopt_tt.linalg import Array

TEXT = np.dtypes.StringDType()  # a quarter of the size of Python's strings
_PART = 50_000  # cells that are held as Python strings at once
_JUDGED = 500  # cells by which a column's kind is judged
_LONGEST_MISSING = 8  # characters, of the usual words for a gap
_LIMIT = re.compile(r"[<>≤≥]=? ?(.+)")  # a reading beyond an instrument's range


def kind_of(cell: str) -> str:
    """Return "empty", "number", "time" or "text"."""
    if is_missing(cell):
        return "empty"
    if is_number(cell) or ((limit := _LIMIT.fullmatch(cell)) and is_number(limit[1])):
        return "number"
    return "time" if is_stamp(cell) else "text"


def numbered(values: Any) -> tuple[Array, int]:
    """Number the distinct values in order of appearance, and count them."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes.astype(np.int32), len(distinct)


def grouped(*codes: Array) -> tuple[Array, int]:
    """Number the distinct combinations of some codes, and count them."""
    groups, count = numbered(codes[0])
    for each in codes[1:]:
        groups, count = numbered(groups * np.int64(each.max() + 1) + each)
    return groups, count


def first_rows(codes: Array, count: int) -> Array:
    """Return the first row that has each code, or -1."""
    rows = np.full(count, -1, np.int32)
    rows[codes[::-1]] = np.arange(len(codes), dtype=np.int32)[::-1]
    return rows


@dataclass
class Column:
    """``levels[codes]`` are the cells.

    Attributes:
        levels: Distinct text, distinct numbers, or a `DatetimeIndex`.
        markers: Further text, or numbers, that mark a gap among readings.
    """

    name: str
    codes: Array
    levels: Any
    decimal: str = "."
    markers: Sequence[str] = ()

    @classmethod
    def of_text(cls, name: str, cells: Iterable[str]) -> "Column":
        codes, levels = pd.factorize(np.array(list(cells), object))
        return cls(name, codes.astype(np.int32), levels.astype(TEXT))

    def rows(self, chosen: Array) -> "Column":
        codes, used = pd.factorize(self.codes[chosen])
        return replace(self, codes=codes.astype(np.int32), levels=self.levels[used])

    @property
    def is_text(self) -> bool:
        return bool(self.levels.dtype == TEXT)

    @cached_property
    def texts(self) -> Array:
        """The levels as text."""
        if self.is_text:
            return np.asarray(self.levels)
        return np.where(self.missing, "", np.asarray(self.levels.astype(str), object)).astype(TEXT)

    def text(self, row: int) -> str:
        level = self.codes[row]
        return "" if not self.is_text and self.missing[level] else str(self.levels[level])

    @cached_property
    def missing(self) -> Array:
        """For each level, whether it is empty or a word for that."""
        if not self.is_text:
            return np.asarray(pd.isna(self.levels))
        words = {marker.casefold() for marker in self.markers if not is_number(marker)}
        result = np.strings.str_len(self.levels) <= max([_LONGEST_MISSING, *map(len, words)])
        short = self.levels[result]
        result[result] = [is_missing(cell) or cell.casefold() in words for cell in short]
        return result

    @cached_property
    def kind(self) -> str:
        """What most cells are that are not empty."""
        codes = self.codes[~self.missing[self.codes]]
        if not len(codes):
            return "empty"
        if not self.is_text:
            return "time" if isinstance(self.levels, pd.DatetimeIndex) else "number"
        sample = Counter(self.levels[codes[:: len(codes) // _JUDGED + 1]].tolist())
        kinds: Counter[str] = Counter()
        for cell, count in sample.items():
            kinds[kind_of(cell)] += count
        return kinds.most_common(1)[0][0]

    @cached_property
    def numbers(self) -> Array:
        """The levels as numbers; NaN for those that are none."""
        if not self.is_text:
            return np.asarray(self.levels, float)
        numbers = np.full(len(self.levels), np.nan)
        for start in range(0, len(numbers), _PART):
            known = start + np.flatnonzero(~self.missing[start : start + _PART])
            numbers[known] = parse_numbers(self.levels[known].tolist(), self.decimal)
        return numbers

    @cached_property
    def readings(self) -> Array:
        """The numbers, with NaN for the markers of gaps."""
        marked = (parse_number(marker.replace(",", "."), ".") for marker in self.markers)
        return np.where(
            np.isin(self.numbers, [x for x in marked if x is not None]), np.nan, self.numbers
        )

    @cached_property
    def limits(self) -> Array:
        """Two rows: for each level, the x of ``<x`` and that of ``>x``; or NaN."""
        limits = np.full((2, len(self.levels)), np.nan)
        for k in np.flatnonzero(np.isnan(self.numbers) & ~self.missing) if self.is_text else ():
            if found := _LIMIT.fullmatch(self.levels[k]):
                limits[int(found[0][0] in ">≥"), k] = parse_number(found[1], self.decimal)
        return limits

    @property
    def is_complete(self) -> bool:
        """Whether every cell is a number."""
        return self.kind == "number" and bool(np.isfinite(self.numbers).all())

    @property
    def is_whole(self) -> bool:
        """Whether its numbers are all whole."""
        return self.kind == "number" and not (self.numbers[np.isfinite(self.numbers)] % 1).any()

    @property
    def words(self) -> list[str]:
        """The words of the name, in lower case."""
        return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())


@dataclass
class Cells:
    """A table's columns.

    Attributes:
        lines: Where each row is in the source, for messages.
        delimiter: That of a text file, which hints at its decimal mark.
    """

    columns: list[Column]
    lines: Array
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, chosen: Array) -> "Cells":
        columns = [column.rows(chosen) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[chosen])

    def has(self, name: str) -> bool:
        return any(column.name.casefold() == name.casefold() for column in self.columns)

    def find(self, name: str) -> int:
        names = [column.name for column in self.columns]
        for fold in (str, str.casefold):
            if fold(name) in map(fold, names):
                return list(map(fold, names)).index(fold(name))
        raise ValueError(f"There is no column {name!r}. The columns are: {', '.join(names[:30])}")

    def first(self, k: int, levels: Array) -> tuple[int, str]:
        """Return the line and the text of a column's first cell among some levels."""
        row = int(np.argmax(levels[self.columns[k].codes]))
        return int(self.lines[row]), self.columns[k].text(row)

    def require_complete(self, k: int) -> None:
        column = self.columns[k]
        if (blank := column.levels == "" if column.is_text else column.missing).any():
            line = self.first(k, blank)[0]
            raise ValueError(f"Line {line} has no {column.name!r}. Complete or remove it")
