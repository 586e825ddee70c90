"""A table's time axis: each row's place on it, and the time at every place."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from krettah.core.durations import YEAR, duration
from krettah.tables import calendar
from krettah.tables.calendar import DAY
from krettah.tables.cells import first_rows
from krettah.tables.options import TableOptions
from krettah.tables.scale import Scale
from krettah.tables.spacing import (
    EVEN,
    TOLERANCE,
    find_grid,
    phase,
    round_step,
    steps_within,
    unevenness,
)
from pymanopt_tt.linalg import Array

_OWN_PERIODS = 0.25  # series that span less of the whole time, on average, are laid side by side
_SPARSEST = 200  # places for each time that is present
# Steps in the median gap, for one series and for several; so scattered a table is one of events.
_SPARSEST_USUAL = (3, 12)
_FEWEST_JUDGED = 8
_LONGEST_HOLE = (2, 50)  # a longer one than both these times the times present, and these steps
_YEAR_TOLERANCE = 0.02


class UnevenTimes(ValueError):
    """The times lie on no regular grid, but could be taken as they are."""

    def __init__(self, problem: str, advice: str = "") -> None:
        super().__init__(f"{problem}. {advice}" if advice else problem)
        self.problem = problem


@dataclass(frozen=True)
class Timeline:
    """The places of a time axis.

    Attributes:
        slots: Each row's place.
        times: On the scale, at each place: one row for all series, or one for each.
        numbers: Each place's number of steps since a midnight, or since a January.
        step: On the scale; None if the times are taken as they are.
    """

    slots: Array
    times: Array
    numbers: Array
    step: float | None
    scale: Scale

    @classmethod
    def as_given(cls, scale: Scale, series: Array) -> "Timeline":
        times, slots = np.unique(scale.values, return_inverse=True)
        if series.any() and len(times) > 0.9 * len(slots):  # no shared times, so count each one's
            slots = pd.Series(scale.values).groupby(series).rank(method="dense").to_numpy(int) - 1
            own = np.full((series.max() + 1, slots.max() + 1), times[0])
            own[series, slots] = scale.values
            return cls(slots, own, np.arange(own.shape[1]), None, scale)
        return cls(slots, times[None], np.arange(len(times)), None, scale)

    def only(self, kept: Array) -> "Timeline":
        slots = (np.cumsum(kept, dtype=np.int32) - 1)[self.slots]
        return replace(self, slots=slots, times=self.times[:, kept], numbers=self.numbers[kept])

    def near(self, series: Array) -> Array:
        """Return, for each of `times`, a row at that place; or else the one before, or after."""
        groups, length = self.times.shape
        rows = first_rows(self.slots + length * series * (groups > 1), groups * length)
        rows = rows.reshape(groups, length)
        known = np.where(
            rows >= 0, np.arange(length, dtype=np.int32), (rows >= 0).argmax(1)[:, None]
        )
        return np.take_along_axis(rows, np.maximum.accumulate(known, axis=1), 1).clip(0)

    def steps(self, text: str, option: str) -> float:
        """Return a number of steps, or a duration, in steps."""
        if text.isdigit():
            return float(text)
        if self.step is None or not (self.scale.is_clock or self.scale.unit == "month"):
            reason = (
                "With `irregular` there is no step"
                if self.step is None
                else "The times are plain numbers"
            )
            raise ValueError(f"{reason}, so give {option} as a number of steps")
        length = duration(text, option) / 1000
        steps = length / (self.step * (YEAR / 12e3 if self.scale.unit == "month" else 1))
        inexact = text.lower() == "year" and abs(steps - round(steps)) < _YEAR_TOLERANCE * steps
        return round(steps) if inexact or abs(steps - round(steps)) < TOLERANCE else steps


def _own_origins(scale: Scale, series: Array, count: int, forced: bool) -> Array | None:
    """Return each series' first time if they have periods of their own, and else None."""
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, series, scale.values)
    np.maximum.at(last, series, scale.values)
    spans = (last - first)[np.isfinite(first)]
    if len(spans) < 2 or not (forced or 0 < spans.mean() < _OWN_PERIODS * np.ptp(scale.values)):
        return None
    return np.where(np.isfinite(first), first, scale.values.min())


def _snapped(scale: Scale, series: Array, snap: str) -> tuple[Scale, float | None]:
    if snap != "auto":
        step = duration(snap, "`snap`") / 1000 if scale.is_clock else _positive(snap)
    elif len(gaps := steps_within(scale.values, series)):
        step = round_step(gaps, scale.is_clock)
    else:
        return scale, None
    shift = phase(scale.values, step)
    return replace(scale, values=np.round((scale.values - shift) / step) * step + shift), step


def _positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < np.inf:
            return number
    except ValueError:
        pass
    raise ValueError(f"The times are plain numbers, so give `snap` a positive one, not {text!r}")


def _check_holes(places: Array, options: TableOptions, between: Callable[[int], str]) -> None:
    holes, (factor, steps) = np.diff(places, prepend=0), _LONGEST_HOLE
    wanted = options.all_rows or options.max_gap
    if places[-1] > _SPARSEST * len(places) or (
        not wanted and holes.max() > max(factor * len(places), steps)
    ):
        raise UnevenTimes(
            f"There is no row for {int(holes.max()) - 1:,} steps: see "
            f"{between(int(np.argmax(holes)) - 1)}",
            "Correct a wrong time, or fill each part on its own. Or pass `irregular` to add no rows"
            + ", `max_gap` to leave long gaps, or `all_rows` to fill it all" * (not wanted),
        )


def _is_too_fine(grid: Any, times: Array, series: Array) -> bool:
    """Say whether the step is just the clock's resolution, to which uneven times are rounded."""
    places, step = grid
    if (
        len(places) > _FEWEST_JUDGED
        and np.median(holes := np.diff(places)) >= _SPARSEST_USUAL[bool(series.any())]
        and unevenness(holes) > EVEN
    ):
        return True
    gaps = steps_within(times, series) if series.any() else ()
    return bool(len(gaps) and np.min(gaps) > 2.5 * step and unevenness(np.asarray(gaps)) < EVEN)


def timeline(
    scale: Scale,
    series: Array,
    count: int,
    options: TableOptions,
    text: Callable[[int], str],
    check_length: Callable[[int], None],
) -> Timeline:
    """Lay out the times of ``count`` series.

    Args:
        scale, series: Each row's time and series.
        count: The number of series.
        options: The caller's.
        text: Gives a row's time as the table has it.
        check_length: Is told the axis' length before anything that long is made.
    """
    if options.irregular or scale.unit == "label":
        return Timeline.as_given(scale, series)
    step = None
    if options.snap and scale.unit != "month":
        scale, step = _snapped(scale, series, options.snap)
    for forced in (False, True):  # series may also be on grids of one step that start apart
        origins = None if options.all_rows else _own_origins(scale, series, count, forced)
        relative = scale.values if origins is None else scale.values - origins[series]
        distinct, rows, which = np.unique(relative, return_index=True, return_inverse=True)
        grid = (np.round((distinct - distinct[0]) / step), step) if step else find_grid(distinct)
        if (
            grid is not None
            and not (step or options.all_rows)
            and _is_too_fine(grid, relative, series)
        ):
            grid = None
        if grid is not None or forced:
            break

    def between(k: int) -> str:
        return f"{text(rows[k])!r} and {text(rows[k + 1])!r}"

    if grid is None:
        distinct, rows = np.unique(scale.values, return_index=True)
        raise UnevenTimes(
            f"The times are not evenly spaced: see {between(int(np.argmin(np.diff(distinct))))}",
            "Pass `snap` if they are jittered about a regular step, `irregular` to take them as "
            "they are and add no rows, or `all_rows` if most steps are gaps",
        )
    places, step = grid[0].astype(np.int64), grid[1]
    _check_holes(places, options, between)
    check_length(int(places[-1]) + 1)
    times = np.interp(np.arange(places[-1] + 1), places, distinct)
    if scale.is_clock and len(distinct) > 1:
        step, times = (
            round_step(np.array([step]), True) if _is_near_round(step) else step,
            np.round(times),
        )
    slots, cycle = places[which], DAY if scale.is_clock else 12 if scale.unit == "month" else 0
    first = scale.moments(distinct[:1], rows[:1]).wall[0] if scale.is_clock else distinct[0]
    if origins is None:
        numbers = np.arange(len(times)) + (round(first % cycle / step) if cycle else 0)
        return Timeline(slots, times[None], numbers, step, scale)
    # Each series keeps its time of day, or its month, so that their cycles line up.
    shifts = (
        np.round(origins % cycle / step).astype(np.int64) if step < cycle else np.zeros(count, int)
    )
    shifts -= shifts.min()
    numbers = np.arange((slots := slots + shifts[series]).max() + 1)
    check_length(len(numbers))
    return Timeline(
        slots, origins[:, None] + (numbers - shifts[:, None]) * step, numbers, step, scale
    )


def _is_near_round(step: float) -> bool:
    return abs(round_step(np.array([step]), True) / step - 1) < 1e-3


def axis_labels(line: Timeline, series: Array) -> pd.Index:
    """Return the dates of the places, or their numbers."""
    if len(line.times) > 1:
        return pd.RangeIndex(line.times.shape[1])
    if line.scale.unit in ("date", "instant", "month"):
        return calendar.as_index(line.scale.moments(line.times[0], line.near(series)[0]).wall)
    if line.scale.unit == "duration":
        return pd.to_timedelta(line.times[0], unit="us")
    return pd.Index(line.times[0] if (line.times % 1).any() else line.times[0].astype(np.int64))
