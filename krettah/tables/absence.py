"""Which absent rows are gaps. A weekend, a night, or a time before a series began is none."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from krettah.tables import calendar
from krettah.tables.calendar import DAY, HOUR
from krettah.tables.timeline import Timeline
from pymanopt_tt.linalg import Array

_RARE = 0.1  # a phase is closed if it has rows this much less often than the others do,
_CHANCE = 0.01  # and chance would so empty any phase less often than this
_FEWEST_CYCLES = 3
_NEARLY_ALWAYS = 0.99  # if the other phases have rows this often, one cycle fewer will do
_EDGE_CHANCE = 1e-3  # a series starts late if scattered gaps would be so long less often
_SLOWER = 12  # equal gaps in a row that show a longer step
_SATURDAY = 5
_WEEKDAYS = "on days of the week that have none"


def _count(mask: Array) -> int:
    return int(np.count_nonzero(mask))


def _phases(line: Timeline, wall: Array, has: Array) -> Iterator[tuple[str, Array, Array | None]]:
    """Yield ways to give increasing times a phase, each with its description.

    The last item numbers the stretches, such as days, that count as one trial; None if each does.
    """
    unit, step, clock = line.scale.unit, float(line.step or 1), line.scale.is_clock
    dated, days = unit in ("date", "instant"), (wall // DAY).astype(np.int32) if clock else None
    if dated and step <= DAY:
        yield _WEEKDAYS, calendar.weekdays(wall), days
    if clock and step < DAY:
        yield "at times of day that have none", np.round(wall % DAY / step), None
        if dated:
            yield "at times of the week that have none", np.round(wall % (7 * DAY) / step), None
    if dated or unit == "month":
        months = calendar.months_of(wall).astype(np.int32)
        yield "in months that have none", months % 12, months
        if dated and step <= DAY:
            of_year = calendar.as_index(wall).day * 12 + months % 12
            yield "on days of the year that have none", np.asarray(of_year), days
    if unit == "number":  # 0930 is followed by 1000, and 2008.12 by 2009.01
        for cycle in (c for c in (1, 10, 100) if 2 * step <= c <= 100 * step):
            yield "at numbers that the times skip", np.round(wall % cycle / step), None
    if len(gaps := np.diff(np.flatnonzero(has))) and (usual := np.bincount(gaps).argmax()) > 1:
        yield "between the usual times", np.arange(len(has)) % usual, None


def _rare_phases(phases: Array, trials: Array | None, has: Array, weekly: bool) -> Array:
    """Return a mask of the times in phases that hardly ever have a row."""
    own, found = phases, has
    if trials is not None:
        starts = np.flatnonzero(np.diff(trials, prepend=trials[0] - 1))
        own, found = phases[starts], np.logical_or.reduceat(has, starts)
    counts = np.bincount(own)
    seen = np.bincount(own[found], minlength=len(counts))
    used = seen > _RARE * counts * (seen / np.maximum(counts, 1)).max()
    share = (seen[used].sum() + 0.5) / (counts[used].sum() + 1)
    unlikely = special.bdtr(seen, np.maximum(counts, 1), share) * _count(counts) < _CHANCE
    closed = ~used & unlikely & (counts >= _FEWEST_CYCLES - (share > _NEARLY_ALWAYS))
    if weekly and len(counts) == 7 and not seen[_SATURDAY:].any():  # a weekend needs less proof
        daily = len(own) == len(has) and has[phases < _SATURDAY].all()
        closed[_SATURDAY:] |= counts[_SATURDAY:].min() > 1 or daily
    return np.asarray(closed[phases])


def _skipped_hour(wall: Array, has: Array, step: float) -> Array:
    """Return a mask of the hours that are absent alone, when clocks go forward."""
    result, count = np.zeros(len(has), bool), round(HOUR / step)
    starts = np.flatnonzero(has[:-1] & ~has[1:]) + 1
    for start in starts[calendar.changes_clocks(wall[starts], forward=True)]:
        if wall[start] % HOUR < step and has[start : start + count + 1].tolist() == [
            False
        ] * count + [True]:
            result[start : start + count] = True
    return result


def _closed(
    line: Timeline, series: Array, present: Array, inside: Array
) -> Iterator[tuple[str, Array]]:
    """Yield reasons, each with a mask that broadcasts against ``present``."""
    if len(line.times) == 1:
        present, inside = present.max(axis=0, keepdims=True), np.ones(line.times.shape, bool)
    if present[inside].all():
        return
    wall = line.scale.moments(line.times[inside], line.near(series)[inside]).wall
    has = present[inside]
    which: Any = slice(None)
    if len(line.times) > 1:  # series that share a time are one piece of evidence
        wall, which = np.unique(wall, return_inverse=True)
        has = np.bincount(which, has) > 0

    def spread(mask: Array) -> Array:
        whole = np.zeros(inside.shape, bool)
        whole[inside] = (mask & ~has)[which]
        return whole

    live = np.ones(len(has), bool)
    for reason, phases, trials in _phases(line, wall, has):
        phases, trials = phases.astype(np.int32)[live], None if trials is None else trials[live]
        closed = np.zeros(len(has), bool)
        closed[live] = _rare_phases(phases, trials, has[live], reason == _WEEKDAYS)
        live &= ~closed
        yield reason, spread(closed)
    if line.scale.unit == "date" and line.scale.times.offsets is None and (line.step or 0) <= HOUR:
        reason = "in an hour that summer time skips (unless `timezone=UTC`)"
        yield reason, spread(_skipped_hour(wall, has, float(line.step or 1)))


def _slower(present: Array) -> Array:
    """Return a mask of the stretches in which a series has a longer step."""
    places, length = np.flatnonzero(present), present.shape[1]
    gaps = np.where(np.diff(places // length) == 0, np.diff(places), 0)
    runs = np.cumsum(np.diff(gaps, prepend=-1) != 0)
    slow = (gaps > 1) & (np.bincount(runs)[runs] >= _SLOWER)
    marks = np.zeros(present.size + 1, np.int8)
    marks[places[:-1][slow] + 1], marks[places[1:][slow]] = 1, -1
    return np.cumsum(marks[:-1], dtype=np.int8).reshape(present.shape) > 0


def _edges(present: Array, inside: Array, usable: Array) -> Array:
    """Return a mask of the short absences at the ends of series that share one period."""
    before = np.cumsum(present, axis=1, dtype=np.int32) == 0
    ends = [usable & ~inside & side for side in (before, ~before)]
    absent = 1 - np.count_nonzero(present) / np.count_nonzero(inside & (usable | present))
    longest = max(np.log(_EDGE_CHANCE) / np.log(absent), 1) if absent else 1
    short, live = np.array([end.sum(axis=1) <= longest for end in ends]), present.max(axis=1)
    if 2 * np.count_nonzero(short[0] & short[1] & live) < np.count_nonzero(live):
        return np.zeros_like(present)
    return ((ends[0] & short[0, :, None]) | (ends[1] & short[1, :, None])) & live[:, None]


def true_gaps(line: Timeline, series: Array, present: Array) -> tuple[Array, Counter[str]]:
    """Return a mask of the absent rows to add, and count the others by reason.

    Args:
        line: The time axis.
        series: Each row's series.
        present: For each series and each place, whether the table has that row.
    """
    left: Counter[str] = Counter()
    if present.all():
        return ~present, left
    inside = (
        np.logical_or.accumulate(present, 1)
        & np.logical_or.accumulate(present[:, ::-1], 1)[:, ::-1]
    )
    usable = ~present
    if line.step is not None:
        reasons = [
            *_closed(line, series, present, inside),
            ("where the step is longer", _slower(present)),
        ]
        for reason, mask in reasons:
            left[reason] += _count(mask & usable & inside)
            usable &= ~mask
    wanted = usable & inside
    if len(line.times) == 1:
        wanted |= _edges(present, inside, usable)
        live = present.any(axis=1)
        left["before a series starts or after it ends"] += _count((usable & ~wanted)[live])
        left["for combinations of keys that never occur"] += _count(usable[~live])
    return wanted, +left
