"""What a column is, and so which values a fill may take.

Angles wrap, totals never fall, codes take one of their values, and a driver stays as it is. A
reading that is always zero at some time of day stays zero then, unless its column is plain.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.core.axes import as_lines, from_lines
from krettah.core.containers import Columns, Input
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array

KINDS = ("reading", "plain", "angle", "total", "code", "driver")

_ANGLE = re.compile(
    r"(?<![a-z])(direction|dir|wdir|wd|mwd|bearing|heading|azimuth|winddir|windrichtung)(?![a-z])"
)
_DEGREES = re.compile(r"(deg(rees?)?|°)[ _]?(true|t)?")
_LEAST_SPAN = 0.5  # of a turn; a column that spans less is filled alike as a reading
_CONCENTRATED = 0.5  # the mean resultant length above which angles keep to one side of the circle
_FEWEST_RISES = 12  # a shorter run of rises may be a trend
_MOST_CODES, _ROWS_PER_CODE = 8, 8
_FEWEST_DAYS, _CHANCE = 3, 1e-6
_DAY = 86_400 * 10**9
_LARGEST = 4e6  # entries; the columns of more are taken as readings unless they are named


def _latest(lines: Array) -> Array:
    """Return the last value seen up to each place; NaN before the first."""
    places = np.where(np.isnan(lines), 0, np.arange(lines.shape[1]))
    return np.take_along_axis(lines, np.maximum.accumulate(places, axis=1), 1)


def _steps(lines: Array) -> Array:
    return np.nan_to_num(np.diff(_latest(lines), axis=1))


def _guess(values: Array, name: str, unit: str, time: Sequence[int], part: bool) -> str:
    seen = values[~np.isnan(values)]
    if not len(seen):
        return "reading"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    circular = _ANGLE.search(words) or _DEGREES.fullmatch(unit.lower())
    wide = np.abs(seen).max() > 2 * np.pi if part else np.ptp(seen) > _LEAST_SPAN * 360
    if circular and wide and max(np.ptp(seen), np.abs(seen).max()) <= 360:
        return "angle"
    if time and (steps := _steps(as_lines(values, time))).min(initial=0) >= 0:
        rises = np.count_nonzero(steps, axis=1)
        if rises.any() and rises[rises > 0].mean() >= _FEWEST_RISES:
            return "total"
    if (seen % 1).any():
        return "reading"
    few = 1 < len(np.unique(seen)) <= min(_MOST_CODES, max(len(seen) // _ROWS_PER_CODE, 2))
    return "code" if few and len(seen) >= _ROWS_PER_CODE else "reading"


def _dark_times(values: Array, clock: Array) -> list[int]:
    """Return the times of day at which a column is always zero, if chance cannot explain that."""
    seen = ~np.isnan(values)
    times, slots = np.unique(np.broadcast_to(clock, values.shape)[seen], return_inverse=True)
    counts, lit = np.bincount(slots), np.bincount(slots, values[seen] != 0)
    if len(times) < 2 or np.median(counts) < _FEWEST_DAYS or not lit.any():
        return []
    dark = lit == 0
    dark &= np.roll(dark, 1) | np.roll(dark, -1)
    chance = (1 - lit.sum() / counts.sum()) ** counts[dark].sum()
    return times[dark].tolist() if chance < _CHANCE else []


def time_of_day(source: Input) -> Array | None:
    """Return each entry's time of day, to broadcast against the data."""
    if (axis := source.dated_axis()) is None or source.labels is None:
        return None
    labels: Any = source.labels[axis]
    clock = labels.tz_localize(None).as_unit("ns").asi8 % _DAY
    return np.expand_dims(clock, [k for k in range(len(source.labels)) if k != axis])


def _circular_mean(degrees: Array) -> complex:
    return complex(np.nansum(np.exp(1j * np.radians(degrees))) / np.sum(~np.isnan(degrees)).clip(1))


def _facts(kind: str, values: Array, time: Sequence[int], clock: Array | None) -> dict[str, Any]:
    seen = values[~np.isnan(values)]
    if kind == "code":
        return {"levels": np.unique(seen).tolist()}
    if kind == "angle":
        mean = _circular_mean(seen)
        lowest = -180.0 if len(seen) and seen.min() < 0 else 0.0
        centre = float(np.angle(mean, deg=True) % 360)
        facts = {"lowest": lowest, "centre": centre, "turns": abs(mean) < _CONCENTRATED}
        return facts | {
            "level": float(np.nansum(_unwrapped(values, facts, time)) / (len(seen) or 1))
        }
    dark = _dark_times(values, clock) if kind == "reading" and clock is not None else []
    return {"dark": dark} if dark else {}


def _unwrapped(values: Array, facts: Mapping[str, Any], time: Sequence[int]) -> Array:
    """Add whole turns, so that angles stay near their centre; or else near the one before."""
    if not (facts["turns"] and time):
        return (values - facts["centre"] + 180) % 360 + facts["centre"] - 180
    lines = as_lines(values, time).copy()
    lines[:, 1:] -= 360 * np.cumsum(np.round(_steps(lines) / 360), axis=1)
    if "level" in facts and not np.isnan(lines).all():
        lines -= 360 * np.round((np.nanmean(lines) - facts["level"]) / 360)
    return from_lines(lines, values.shape, time)


def _never_falling(filled: Array, given: Array, time: Sequence[int]) -> Array:
    """Keep each gap rising between its readings. One that hides a reset is left as it is."""
    lines, seen = as_lines(filled, time), as_lines(given, time)
    before, after = _latest(seen), _latest(seen[:, ::-1])[:, ::-1]
    result = np.where(before > after, lines, np.fmin(np.fmax(lines, before), after))
    resets = np.cumsum(np.diff(before, axis=1, prepend=np.nan) < 0, axis=1)
    result = np.where(np.isnan(lines), np.nan, np.where(np.isnan(seen), result, seen))
    for row, stretch in zip(result, resets, strict=True):
        for part in np.split(row, np.flatnonzero(np.diff(stretch)) + 1):
            part[:] = np.where(np.isnan(part), np.nan, np.fmax.accumulate(part))
    return from_lines(result, filled.shape, time)


@dataclass(frozen=True)
class Kinds:
    """The columns that are more than readings, as plain values.

    Attributes:
        axis: That of the columns; None if all the data is one column.
        columns: Each has its ``name``, ``index`` and ``kind``, and what that kind needs to know.
    """

    axis: int | None = None
    columns: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, source: Input, given: Any, time: Sequence[int], part: bool = False) -> "Kinds":
        """Take the kinds that are given by name, and infer the others.

        ``time`` may be empty. A ``part`` of the data need not show the whole range of an angle.
        """
        known = source.columns
        if given is not None and not (
            isinstance(given, Mapping) and set(given.values()) <= {*KINDS}
        ):
            raise ValueError(f"kinds must be a dict from columns to one of {KINDS}, not {given!r}")
        given = {str(name): kind for name, kind in (given or {}).items()}
        if unknown := given.keys() - set(known.names if known else ()):
            raise ValueError(f"There is no column {min(unknown)!r} to fill. Give `kinds` its name")
        if known is None or known.axis in time:
            return cls()
        given, data = dict(known.kinds) | given, source.observations
        circular = any(_ANGLE.search(name.lower()) for name in known.names)
        if data.size > _LARGEST and not (given or circular):
            return cls()
        found, dense, clock = cls(known.axis), data.dense(), time_of_day(source)
        for index, name in enumerate(known.names):
            values = dense[found._place(index)]
            kind = given.get(name) or _guess(values, name, known.units.get(name, ""), time, part)
            if kind == "total" and not time:
                raise ValueError(f"{name!r} can be a total only along a time. Name the time")
            if (facts := _facts(kind, values, time, clock)) or kind != "reading":
                found.columns.append({"name": name, "index": index, "kind": kind, **facts})
        return found

    def _place(self, index: int) -> tuple[slice, ...]:
        return () if self.axis is None else (*[slice(None)] * self.axis, slice(index, index + 1))

    def named(self, columns: Columns | None = None) -> dict[str, str]:
        """Return each column's kind by name; with all the columns, the readings too."""
        readings = dict.fromkeys(columns.names if columns else (), "reading")
        return readings | {each["name"]: each["kind"] for each in self.columns}

    def for_fit(self, data: Observations, time: Sequence[int]) -> Observations:
        """Return the data with no jumps where its angles wrap."""
        if not (angles := [each for each in self.columns if each["kind"] == "angle"]):
            return data
        dense = data.dense()
        for facts in angles:
            place = self._place(facts["index"])
            dense[place] = _unwrapped(dense[place], facts, time)
        return replace(data, values=dense.reshape(-1)[data.positions])

    def respected(
        self, tensor: Array, data: Observations, time: Sequence[int], clock: Array | None
    ) -> Array:
        """Give a filled tensor, in place, the values that its columns allow."""
        given = data.dense() if self.columns else tensor
        for facts in self.columns:
            place, kind = self._place(facts["index"]), facts["kind"]
            values = tensor[place]
            if kind == "angle":
                values[:] = (values - facts["lowest"]) % 360 + facts["lowest"]
            elif kind == "total":
                values[:] = _never_falling(values, given[place], time)
            elif kind == "code" and len(levels := np.array(facts["levels"])):
                values[:] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
            elif kind == "driver":
                values[:] = np.nan
            elif clock is not None and "dark" in facts:
                values[np.broadcast_to(np.isin(clock, facts["dark"]), values.shape)] = 0
        return tensor
