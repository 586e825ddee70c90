"""Calendar arithmetic. Times are microseconds since 1970, as floats, so that NaN can mark none."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymanopt_tt.linalg import Array

SECOND = 1e6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
_THURSDAY = 3  # 1 January 1970, counted from Monday


def as_index(times: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(times).astype(np.int64).astype("M8[us]"))


def from_index(index: Any) -> Array:
    """Return the local times of a `DatetimeIndex`."""
    return np.where(index.isna(), np.nan, index.tz_localize(None).as_unit("us").asi8)


def month_starts(months: Array) -> Array:
    """Return when months begin that are counted from January 1970."""
    return (
        np.asarray(months).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64) * DAY
    )


def months_of(times: Array) -> Array:
    return (times // DAY).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)


def weekdays(times: Array) -> Array:
    """Return the days of the week, from 0 for Monday."""
    return ((times // DAY + _THURSDAY) % 7).astype(np.int64)


def dates(fields: Mapping[str, Array]) -> Array:
    """Return the midnights that some fields name, or NaN. A field of -1 is not given."""

    def given(name: str) -> Array:
        return np.where(fields[name] < 0, 1, fields[name]) if name in fields else np.ones(1, int)

    january = 12 * (fields["year"].astype(np.int64) - 1970)
    month = given("month") + 3 * (given("quarter") - 1)
    start = month_starts(january + month - 1)
    if "week" in fields:  # the first week of the ISO calendar holds 4 January
        mondays = start + (3 - weekdays(start + 3 * DAY) + 7 * (given("week") - 1)) * DAY
        return np.where(months_of(mondays + 3 * DAY) // 12 == january // 12, mondays, np.nan)
    times = start + (given("day") + given("yday") - 2) * DAY
    end = month_starts(january + (12 if "yday" in fields else month))
    return np.where((month >= 1) & (month <= 12) & (times >= start) & (times < end), times, np.nan)


def fields_of(wall: Array, late: bool = False) -> dict[str, Array]:
    """Return every field of some local times. If ``late``, midnight is 24:00 of the day before."""
    ends = late & (wall % DAY == 0)
    index = as_index(wall - ends * DAY)
    iso = index.isocalendar()
    fields = {
        name: getattr(index, name)
        for name in ("year", "quarter", "month", "day", "minute", "second")
    }
    fields |= {"yday": index.day_of_year, "week": iso["week"], "week_year": iso["year"]}
    fields |= {"weekday": iso["day"], "hour": index.hour + 24 * ends, "fraction": index.microsecond}
    return {name: np.asarray(values, np.int64) for name, values in fields.items()}


def unwrapped(values: Array, cycle: float) -> Array:
    """Add a cycle to the values that come after the wrap, taking the longest hole as the break."""
    distinct = np.unique(values)
    holes = np.diff(distinct, append=distinct[0] + cycle)
    longest = len(holes) - 1 - np.argmax(holes[::-1])
    return values + cycle * (values <= distinct[longest]) * (longest < len(holes) - 1)


def offsets_in(zone: Any, instants: Array) -> Array:
    """Return how far a zone's clocks are ahead of UTC."""
    return from_index(as_index(instants).tz_localize("UTC").tz_convert(zone)) - np.round(instants)


def changes_clocks(wall: Array, forward: bool) -> Array:
    """Say which times are in an hour that Europe, North America or Australia skips or repeats."""
    index = as_index(wall)
    month, hour, week = index.month, index.hour, (index.day + 6) // 7
    last = index.day + 7 > index.days_in_month
    if forward:
        spring = (month == 3) & ((last & (hour >= 1) & (hour <= 3)) | ((week == 2) & (hour == 2)))
        hours = spring | (np.isin(month, (4, 10)) & (week == 1) & (hour == 2))
    else:
        days = ((month == 10) & last) | (np.isin(month, (4, 11)) & (week == 1))
        hours = days & (hour >= 1) & (hour <= 3)
    return np.asarray(hours & (weekdays(wall) == 6))
