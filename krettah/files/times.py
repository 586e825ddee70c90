"""A table's time column: reading its spellings, and finding the regular grid that it lies on."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from krettah.files.dataset import ReadOptions
from krettah.files.numbers import format_number, parse_number
from pymanopt_tt.linalg import Array

_YEAR_LAST = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?!\d)|(?:19|20)\d\d-[01]\d$")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[T ]?\d{4}(?:\d\d)?Z?)?$")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED = re.compile(rf"(?:[a-z]+,? )?(?:\d\d?\w{{0,2}}\.?[- ])?{_MONTH}[- ]\d", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?$", re.IGNORECASE)
_TOLERANCE = 0.05  # of a step
_SPARSEST = 200  # grid points per time present
_DAY = 86400


def is_date(cell: str) -> bool:
    return any(pattern.match(cell) for pattern in (_YEAR_FIRST, _YEAR_LAST, _COMPACT, _NAMED))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.match(cell))


@dataclass(frozen=True)
class _Scale:
    """Times as numbers, with the way back to text."""

    numbers: Array
    spell: Callable[[float], str]
    in_seconds: bool = False
    midnight: float = 0.0


@dataclass(frozen=True)
class Timeline:
    """Every time from the first to the last.

    Attributes:
        labels: Each time's text: the file's own, or one spelt alike.
        index: Where each of the file's spellings lies.
        step: The spacing in seconds, if the times are dates or clock times on a grid.
        phase: The number of steps from midnight to the first time.
    """

    labels: list[str]
    index: dict[str, int]
    step: float | None = None
    phase: int = 0


def _day_first(cells: Sequence[str], order: str | None) -> bool:
    found = [match for cell in cells if (match := _YEAR_LAST.match(cell))]
    if not found:
        return False
    days, months = ([m for m in found if int(m[group]) > 12] for group in (1, 3))
    day_first = order == "dmy" if order else bool(days) or (not months and found[0][2] == ".")
    if wrong := months if day_first else days:
        raise ValueError(
            f"The date {wrong[0].string!r} does not have its {'day' if day_first else 'month'} "
            "first like the rest. Write all dates one way, or check --date-order"
        )
    if not (order or day_first or months) and len({m[0] for m in found}) > 1:
        raise ValueError(
            f"Dates such as {found[-1].string!r} could have the day or the month first. Say which "
            "with --date-order dmy or --date-order mdy"
        )
    return day_first


def _dates(cells: Sequence[str], order: str | None) -> _Scale:
    day_first, stamps = _day_first(cells, order), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for cell in cells:
            try:
                swap = day_first and _YEAR_LAST.match(cell)
                stamps.append(pd.to_datetime(cell, dayfirst=True) if swap else pd.Timestamp(cell))
            except (ValueError, OverflowError):
                raise ValueError(f"{cell!r} is not a valid date. Correct it") from None
        layout = guess_datetime_format(max(cells, key=len), dayfirst=day_first)
    if len({stamp.tzinfo is None for stamp in stamps}) > 1:
        raise ValueError("Some times have a time zone and some do not. Write all one way")
    first = min(stamps)

    def spell(stamp: Any) -> str:
        return stamp.isoformat() if layout is None or "%z" in layout else stamp.strftime(layout)

    ends = all(stamp.is_month_end for stamp in stamps)
    if all((ends or s.day == first.day) and s.time() == first.time() for s in stamps):
        months = np.array([12 * (s.year - first.year) + s.month - first.month for s in stamps])
        offset: Any = pd.offsets.MonthEnd if ends else lambda n: pd.DateOffset(months=n)
        return _Scale(months, lambda n: spell(first + offset(round(n))))
    seconds = np.array([(stamp - first).total_seconds() for stamp in stamps])
    midnight = (first.normalize() - first).total_seconds()
    return _Scale(
        seconds, lambda n: spell(first + pd.Timedelta(seconds=round(n, 3))), True, midnight
    )


def _clock_times(cells: Sequence[str]) -> _Scale:
    seconds = []
    for match in filter(None, map(_CLOCK.match, cells)):
        hours = int(match[1]) % 12 + 12 * (match[4].upper() == "PM") if match[4] else int(match[1])
        seconds.append(3600 * hours + 60 * int(match[2]) + float(match[3] or 0))

    def spell(total: float) -> str:
        minutes, second = divmod(round(total), 60)
        rest = f":{second:02}" if second or cells[0].count(":") == 2 else ""
        return f"{minutes // 60:02}:{minutes % 60:02}{rest}"

    return _Scale(np.array(seconds), spell, True)


def _scale(cells: Sequence[str], decimal: str, options: ReadOptions) -> _Scale | None:
    def is_plain(cell: str) -> bool:
        return (number := parse_number(cell, decimal)) is not None and number == number

    for test in (is_date, is_clock, is_plain):
        wrong = [cell for cell in cells if not test(cell)]
        if 2 * len(wrong) >= len(cells):
            continue
        if wrong:
            raise ValueError(
                f"{wrong[0]!r} is not a time like the others. Correct it or remove its row"
            )
        if test is is_plain:
            numbers = np.array([parse_number(cell, decimal) for cell in cells])
            return _Scale(numbers, lambda n: f"{n:.12g}".replace(".", decimal))
        return _dates(cells, options.date_order) if test is is_date else _clock_times(cells)
    return None


def _grid(times: Array) -> tuple[Array, float] | None:
    """Return each time's place on a regular grid, and the step; None if there is no such grid."""
    gaps = np.diff(times)
    shortest = gaps[gaps < gaps.min() * (1 + 2 * _TOLERANCE)]
    places = np.concatenate([[0], np.cumsum(np.round(gaps / shortest.mean()))])
    step = (times[-1] - times[0]) / places[-1]
    # One stray time must not halve the step and double the table.
    usual = len(shortest) > 2 or len(shortest) >= 0.2 * len(gaps)
    fits = np.abs(times - times[0] - step * places).max() <= _TOLERANCE * step
    return (places, float(step)) if usual and fits else None


def timeline(cells: Sequence[str], decimal: str, options: ReadOptions) -> Timeline:
    """Order a column's distinct cells in time, and add the times that are absent.

    Cells that are not times at all keep the order in which they came.
    """
    scale = _scale(cells, decimal, options)
    if scale is None:
        return Timeline(list(cells), {cell: k for k, cell in enumerate(cells)})
    times, firsts, which = np.unique(scale.numbers, return_index=True, return_inverse=True)
    present = [cells[k] for k in firsts]
    if options.irregular or len(times) < 2:
        return Timeline(present, dict(zip(cells, map(int, which), strict=True)))
    found, gaps = _grid(times), np.diff(times)
    if found is None or found[0][-1] > _SPARSEST * len(times):
        k = int(np.argmin(gaps) if found is None else np.argmax(gaps))
        raise ValueError(
            f"The times are not evenly spaced: see {present[k]!r} and {present[k + 1]!r}. Correct "
            "or resample them, or pass --irregular to take them as they are"
        )
    places, step = found[0].astype(int), found[1]
    known = dict(zip(places.tolist(), present, strict=True))
    labels = [known.get(k) or scale.spell(times[0] + k * step) for k in range(places[-1] + 1)]
    index = dict(zip(cells, places[which].tolist(), strict=True))
    if not scale.in_seconds:
        return Timeline(labels, index)
    return Timeline(labels, index, step, round((times[0] - scale.midnight) % _DAY / step))


def period_steps(period: str, line: Timeline) -> int:
    """Return a period, given as a number of steps or as a duration, in steps."""
    names = {"hour": "1h", "day": "1D", "week": "7D"}
    if period.isdigit():
        steps = float(period)
    elif line.step is None:
        raise ValueError("These times have no unit, so give --period as a number of steps")
    else:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                steps = pd.Timedelta(names.get(period.lower(), period)).total_seconds() / line.step
        except ValueError:
            raise ValueError(
                f"--period must be like 96, day, week or 12h, not {period!r}"
            ) from None
    if abs(steps - round(steps)) > _TOLERANCE or not 2 <= round(steps) <= len(line.labels):
        raise ValueError(
            f"--period {period} is {format_number(steps, '.')} steps. Give a whole number of "
            f"steps from 2 to {len(line.labels)}"
        )
    return round(steps)
