"""Writing new times as a column has its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krettah.tables import calendar
from krettah.tables.calendar import HOUR
from krettah.tables.cells import Column
from krettah.tables.stamps import Stamps, name_like
from pymanopt_tt.linalg import Array


class Moments(NamedTuple):
    """Times to write, with their offsets from UTC, and a row near each to take the form from."""

    wall: Array
    offsets: Array
    near: Array


Writer = Callable[[Moments], list[str]]


def stamp_writer(
    column: Column, stamps: Stamps | None, late: bool, elapsed: bool = False
) -> Writer:
    def write(moments: Moments) -> list[str]:
        fields = calendar.fields_of(moments.wall, late) | {"offset": moments.offsets.astype(int)}
        if elapsed:
            fields["hour"] = (moments.wall // HOUR).astype(int)
        times = zip(*(values.tolist() for values in fields.values()), strict=True)
        texts = [
            stamps.spell(dict(zip(fields, time, strict=True)), level) if stamps else None
            for time, level in zip(times, column.codes[moments.near], strict=True)
        ]
        if all(texts):
            return texts  # type: ignore[return-value]
        zoned = np.isfinite(stamps.offsets).any() if stamps else column.levels.tz is not None
        plain = calendar.as_index(moments.wall - moments.offsets * zoned)
        plain = plain.tz_localize("UTC") if zoned else plain
        plain = plain.tz_convert(column.levels.tz) if zoned and not stamps else plain
        return [text or str(stamp) for text, stamp in zip(texts, plain, strict=True)]

    return write


def number_writer(column: Column, numbers: Callable[[Moments], Array]) -> Writer:
    """Write numbers with the column's leading zeros and its decimals."""
    cells = column.texts[:: len(column.levels) // 1000 + 1].tolist()
    parts = [
        cell.lstrip("+-").partition(column.decimal) for cell in cells if "e" not in cell.lower()
    ]
    decimals = [len(part[2]) for part in parts] or [0]
    padded = any(len(part[0]) > 1 and part[0][0] == "0" for part in parts)
    width = min(len(part[0]) for part in parts) if padded else 1

    def spell(number: float) -> str:
        if isinstance(number, int):
            whole, fraction = str(number), ""
        else:
            digits = max(decimals) if len(parts) == len(cells) else 12
            text = np.format_float_positional(round(number, digits) + 0.0, trim="-")
            whole, _, fraction = text.partition(".")
        fraction = fraction.ljust(min(decimals), "0")
        return whole.zfill(width) + (column.decimal + fraction if fraction else "")

    return lambda moments: list(map(spell, numbers(moments).tolist()))


def part_writer(column: Column, part: str, late: bool) -> Writer:
    def numbers(moments: Moments) -> Array:
        values = calendar.fields_of(moments.wall, late)[part]
        return values % 100 if part == "year" and column.numbers.max() < 100 else values

    if column.kind == "number":
        return number_writer(column, numbers)
    example, short = column.texts[0], np.strings.str_len(column.texts).max() <= 4
    return lambda moments: [name_like(example, part, n, short) for n in numbers(moments)]
