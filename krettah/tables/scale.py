"""The scale on which a table's times are evenly spaced: instants, local clocks, or months."""

from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from krettah.tables import calendar
from krettah.tables.calendar import DAY
from krettah.tables.cells import Cells
from krettah.tables.times import Times
from krettah.tables.writers import Moments
from pymanopt_tt.linalg import Array

_SHORTEST_MONTH = 27 * DAY  # between readings on, say, each month's last working day


@dataclass(frozen=True)
class Scale:
    """Each row's time as one number.

    Attributes:
        unit: One of `Times`, or "instant" for dates in UTC, or "month".
    """

    values: Array
    unit: str
    times: Times

    @property
    def is_clock(self) -> bool:
        """Whether the values are microseconds."""
        return self.unit in ("date", "instant", "duration")

    def moments(self, values: Array, near: Array) -> Moments:
        """Return the local times of some values, given a row near each."""
        times = self.times
        offsets = np.zeros(len(near)) if times.offsets is None else times.offsets[near]
        if self.unit == "month":  # on the neighbour's day of the month
            months = calendar.months_of(times.wall[near])
            start, end = calendar.month_starts(values), calendar.month_starts(values + 1)
            since = times.wall[near] - calendar.month_starts(months)
            ends = (calendar.months_of(times.wall + DAY) > calendar.months_of(times.wall)).all()
            values = np.minimum(start + since + ends * 3 * DAY, end - DAY + since % DAY)
        if times.zone is not None:
            offsets = calendar.offsets_in(times.zone, values - offsets * (self.unit != "instant"))
        return Moments(values + offsets * (self.unit == "instant"), offsets, near)


def _zone(name: str) -> Any:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        raise ValueError(f"There is no time zone {name!r}. Name one like Europe/Berlin") from None


def _localized(cells: Cells, times: Times, series: Array, zone: Any) -> Times:
    """Give local times their offsets. Of an hour that comes twice, the first is summer time."""
    index, count = calendar.as_index(times.wall), len(cells)
    summer, winter = (
        calendar.from_index(
            index.tz_localize(zone, np.full(count, is_summer), "NaT").tz_convert("UTC")
        )
        for is_summer in (True, False)
    )
    if np.isnan(summer).any():
        row = int(np.argmax(np.isnan(summer)))
        raise ValueError(
            f"Line {cells.lines[row]}: the clocks of {zone} skipped {index[row]}. If the times "
            "ignore summer time, leave out `timezone`"
        )
    twice = np.flatnonzero(summer != winter)[:: 1 if times.wall[-1] >= times.wall[0] else -1]
    wall = pd.Series(times.wall[twice])
    nights = [series[twice], times.wall[twice] // DAY]
    second = twice[(wall.groupby(nights).cummax().groupby(nights).shift() >= wall).to_numpy()]
    instants = np.minimum(summer, winter)
    instants[second] = np.maximum(summer, winter)[second]
    return replace(times, offsets=times.wall - instants, zone=zone)


def _common_step(values: Array) -> tuple[int, int]:
    distinct = np.unique(values).astype(np.int64)
    return len(distinct), int(np.gcd.reduce(np.diff(distinct)))


def _is_monthly(wall: Array) -> bool:
    gaps = np.diff(distinct := np.unique(wall))
    if (
        not len(gaps)
        or np.median(gaps) < _SHORTEST_MONTH
        or not np.diff(calendar.months_of(distinct)).all()
    ):
        return False
    days = calendar.as_index(distinct)
    return bool(
        np.ptp(days.day) == 0
        or days.is_month_end.all()
        or np.gcd.reduce((gaps // DAY).astype(int)) == 1
    )


def scale_of(cells: Cells, times: Times, series: Array, timezone: str | None) -> Scale:
    zone = _zone(timezone) if timezone else None
    if times.unit != "date":
        if zone is not None:
            raise ValueError("The times have no dates, so leave out `timezone`")
        return Scale(times.wall, times.unit, times)
    if _is_monthly(times.wall):
        return Scale(calendar.months_of(times.wall).astype(float), "month", times)
    if zone is not None and times.offsets is None and (times.wall % DAY).any():
        times = _localized(cells, times, series, zone)
    elif zone is not None and (calendar.offsets_in(zone, times.instants) == times.offsets).all():
        times = replace(times, zone=zone)
    if times.offsets is None:
        return Scale(times.wall, "date", times)
    if np.ptp(times.offsets):  # readings at each local midnight are not always 24 hours apart
        (count, step), (local_count, local_step) = map(_common_step, (times.instants, times.wall))
        if local_count == count and local_step > step:
            return Scale(times.wall, "date", times)
    return Scale(times.instants, "instant", times)
