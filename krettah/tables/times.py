"""Which columns hold a table's time, and what they say."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.tables import calendar
from krettah.tables.calendar import DAY, HOUR, MINUTE, SECOND
from krettah.tables.cells import Cells, Column, grouped
from krettah.tables.names import calendar_parts, is_identifier, time_likeness
from krettah.tables.options import TableOptions
from krettah.tables.stamps import DOTTED_CLOCK, NUMERIC, SHORT_DATE, Stamps, name_number
from krettah.tables.writers import Moments, Writer, number_writer, part_writer, stamp_writer
from pymanopt_tt.linalg import Array

_YEARS = calendar.month_starts(12 * (np.array([1700, 2200]) - 1970))  # that digits alone may mean
_EPOCH = (1e8, 4e9)  # seconds: from 1973 to 2096
_SERIAL, _SERIAL_1970 = (10_000, 70_000), 25569  # a spreadsheet's count of days
_MOSTLY = 0.9
_CLOCK_PARTS = {"hour": HOUR, "minute": MINUTE, "second": SECOND}
_DATE_PARTS = (("month", "day"), ("yday",), ("month",), ("quarter",), ("week",))


@dataclass
class Times:
    """Each row's time.

    Attributes:
        columns: Those that it is read from.
        wall: Local microseconds if ``unit`` is "date", or "duration", which has no calendar. Else
            the "number" itself, or for a "label" its order of appearance.
        writers: For those columns, and for any others that follow from the time.
        offsets: From UTC, if the table gives them.
        zone: The table's own time zone.
    """

    columns: list[int]
    wall: Array
    unit: str
    writers: dict[int, Writer] = field(default_factory=dict)
    offsets: Array | None = None
    zone: Any = None
    late: bool = False

    @property
    def instants(self) -> Array:
        return self.wall if self.offsets is None else self.wall - self.offsets


def _numeric_stamps(column: Column) -> Stamps | None:
    """Read numbers such as 200801 and 2024031100 as dates, if all or nearly all are."""
    if not column.is_complete or np.abs(column.numbers).min() < 1:
        return None
    texts, dated = column.texts, bool({"date", "datum", "yymmdd"} & set(column.words))
    if column.is_whole:
        texts = texts if column.is_text else column.levels.astype(np.int64).astype(texts.dtype)
    for patterns in [*NUMERIC, *[SHORT_DATE] * dated]:
        if not any(patterns[0].fullmatch(cell) for cell in texts[:3]):
            continue
        stamps = Stamps.read(texts, patterns=patterns)
        stamps.wall[(stamps.wall < _YEARS[0]) | (stamps.wall > _YEARS[1])] = np.nan
        if np.isfinite(stamps.wall).mean() > _MOSTLY:
            return stamps
    return None


def _is_dotted_clock(column: Column) -> bool:
    """Tell 18.30.00 from a date, and 18.30 from a decimal number of hours."""
    if not column.is_text or len(column.levels) > DAY / SECOND:
        return False
    if not all(re.fullmatch(r"[012]?\d(\.[0-5]\d){1,2}", cell) for cell in column.levels):
        return False
    minutes = {cell.split(".")[1] for cell in column.levels}
    return (
        bool(minutes - {"00", "25", "50"})
        if column.kind == "number"
        else "00" in minutes or max(minutes) > "31"
    )


def read_stamped(cells: Cells, k: int, order: str | None) -> Times | None:
    """Read one column of dates, of clock times, or of both."""
    column, stamps = cells.columns[k], None
    if column.kind == "time" and not column.is_text:
        wall, zone = calendar.from_index(column.levels), column.levels.tz
        offsets = (
            None if zone is None else wall - calendar.from_index(column.levels.tz_convert("UTC"))
        )
        offsets = None if offsets is None else offsets[column.codes]
        return Times(
            [k], wall[column.codes], "date", {k: stamp_writer(column, None, False)}, offsets, zone
        )
    if column.kind == "time" and _is_dotted_clock(column):
        stamps = Stamps.read(column.levels, patterns=DOTTED_CLOCK)
    elif column.kind == "time":
        stamps = Stamps.read(column.levels, order)
        stamps = stamps if np.isfinite(stamps.wall).any() else None
    elif time_likeness(column):
        stamps = _numeric_stamps(column)
    return None if stamps is None else _from_stamps(column, k, stamps)


def _from_stamps(column: Column, k: int, stamps: Stamps) -> Times:
    offsets = stamps.offsets[column.codes] if np.isfinite(stamps.offsets).any() else None
    elapsed = not stamps.has_date and np.nanmax(stamps.wall, initial=0) > DAY
    writers = {k: stamp_writer(column, stamps, stamps.late, elapsed)}
    unit, wall = "date" if stamps.has_date else "duration", stamps.wall[column.codes]
    named = (
        "month" in stamps.fields and "day" not in stamps.fields and column.texts[0][:1].isalpha()
    )
    if named and len(stamps.wall) > 2 and np.median(np.abs(np.diff(stamps.wall))) > 360 * DAY:
        return _labels(column, k)  # Jan-08 and Jan-09 may be days of no stated year
    return Times([k], wall, unit, writers, offsets, late=stamps.late)


def _labels(column: Column, k: int) -> Times:
    return Times([k], column.codes.astype(float), "label")


def read_numbers(column: Column, k: int) -> Times:
    """Read a column of plain numbers, of seconds or their fractions since 1970, or of days."""
    numbers = column.numbers
    for per_second in (1, 1e3, 1e6, 1e9) if time_likeness(column) > 1 else ():
        if _EPOCH[0] < numbers.min() / per_second and numbers.max() / per_second < _EPOCH[1]:

            def counts(moments: Moments, unit: float = per_second) -> Array:
                exact = unit > SECOND  # such counts have more digits than a float
                return (
                    moments.wall.astype(np.int64) * 1000
                    if exact
                    else moments.wall / (SECOND / unit)
                )

            wall = np.round(numbers * (SECOND / per_second))[column.codes]
            return Times([k], wall, "date", {k: number_writer(column, counts)}, 0 * wall)
    dated = {"date", "datum", "datetime"} & set(column.words)
    if dated and _SERIAL[0] < numbers.min() and numbers.max() < _SERIAL[1]:
        wall = np.round((numbers - _SERIAL_1970) * (DAY / SECOND))[column.codes] * SECOND
        writer = number_writer(column, lambda moments: moments.wall / DAY + _SERIAL_1970)
        return Times([k], wall, "date", {k: writer})
    writer = number_writer(column, lambda moments: moments.wall)
    return Times([k], numbers[column.codes], "number", {k: writer})


def _part_numbers(column: Column, part: str) -> Array | None:
    if column.kind == "text" and part == "month":
        numbers = np.array([name_number(cell.rstrip("."), part) for cell in column.levels])
        return numbers[column.codes] if numbers.all() else None
    known = column.kind == "number" and column.is_whole and np.nanmin(column.numbers) >= 0
    return np.nan_to_num(column.numbers, nan=-9)[column.codes].astype(np.int64) if known else None


def _from_parts(cells: Cells, parts: Mapping[str, int]) -> Times | None:
    """Read a date that is spread over columns, such as a year, a month and a day."""
    read = {part: _part_numbers(cells.columns[k], part) for part, k in parts.items()}
    found = {part: values for part, values in read.items() if values is not None}
    if "day" in found and "month" not in found and "year" in found and found["day"].max() > 31:
        found["yday"], parts = found.pop("day"), {**parts, "yday": parts["day"]}
    used = next((each for each in _DATE_PARTS if set(each) <= set(found)), None)
    if used is None or ("year" not in found and used != ("month", "day")):
        if (part := next((name for name in ("yday", "day") if name in found), None)) is None:
            return None
        k = parts[part]
        writer = number_writer(cells.columns[k], lambda moments: moments.wall // DAY)
        return Times([k], found[part] * DAY, "duration", {k: writer})
    fields = {part: found[part] for part in used}
    if "year" in found:
        year = found["year"]
        year = year if year.max() > 99 else calendar.unwrapped(year, 100)
        fields["year"] = (
            year if found["year"].max() > 99 else year + (1900 if year.max() > 68 else 2000)
        )
    else:  # the year is one whose February is as long as it needs to be
        leap = ((fields["month"] == 2) & (fields["day"] == 29)).any()
        wraps = calendar.unwrapped(fields["month"], 12) > 12
        fields["year"] = 2001 - leap + wraps - wraps.any()
    wall = calendar.dates(fields)
    if used == ("week",) and np.isnan(wall).any():  # weeks of another calendar are keys
        return None
    names = [part for part in ("year", *used) if part in found]
    wall[np.any([found[part] < 0 for part in names], axis=0)] = np.nan
    written = {
        part: "week_year" if part == "year" and used == ("week",) else part for part in names
    }
    writers = {parts[p]: part_writer(cells.columns[parts[p]], written[p], False) for p in names}
    return Times(sorted(writers), wall, "date" if "year" in found else "duration", writers)


def _divides_sixty(column: Column) -> bool:
    numbers = np.sort(column.numbers)
    return len(set(np.diff(numbers, append=numbers[0] + 60))) == 1


def _numeric_clock(cells: Cells, parts: Mapping[str, int], free: Sequence[int]) -> Times | None:
    """Read the time of day from hours and minutes, from decimal hours, or from 0930."""
    named = (
        k for k in free if "".join(cells.columns[k].words) in ("time", "hhmm", "hourmin", "zeit")
    )
    if (k := parts.get("hour", next(named, None))) is None or not (
        column := cells.columns[k]
    ).is_complete:
        return None
    if _is_dotted_clock(column):
        return _from_stamps(column, k, Stamps.read(column.levels, patterns=DOTTED_CLOCK))
    numbers = column.numbers
    packed = column.is_whole and 100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all()
    if numbers.min() < 0 or (numbers.max() > 24 and not packed):
        return None
    wall = (numbers // 100 * HOUR + numbers % 100 * MINUTE if packed else numbers * HOUR)[
        column.codes
    ]
    wall = np.round(wall / SECOND) * SECOND
    finer: list[str] = []
    for part in ("minute", "second") if column.is_whole and not packed else ():
        own = cells.columns[parts[part]] if part in parts else None
        if (
            own is None
            or not own.is_complete
            or not 0 <= own.numbers.min() <= own.numbers.max() < 60
        ):
            break
        if not _divides_sixty(own) and part not in own.name.lower():  # "mm" may be rain
            break
        wall, finer = wall + own.numbers[own.codes] * _CLOCK_PARTS[part], [*finer, part]
    late = bool(wall.max() == DAY and wall.min() > 0)

    def hours(moments: Moments) -> Array:
        since = moments.wall % DAY + DAY * (late & (moments.wall % DAY == 0))
        if packed:
            return since // HOUR * 100 + since % HOUR // MINUTE
        return since // HOUR if column.is_whole else since / HOUR

    writers = {parts[part]: part_writer(cells.columns[parts[part]], part, late) for part in finer}
    return Times(
        [k, *writers], wall, "duration", {k: number_writer(column, hours), **writers}, late=late
    )


def _with_clock(cells: Cells, day: Times, clock: Times, forced: bool) -> Times:
    """Join a day and a time of day, unless the day alone tells each series' rows apart."""
    names = [
        column.codes
        for column in cells.columns
        if is_identifier(column) and len(column.levels) < len(cells)
    ]
    wall = day.wall + clock.wall
    alone, both = (grouped(each, *names)[1] for each in (day.wall, wall))
    texts = (c.codes for c in cells.columns if c.kind == "text" and len(c.levels) ** 2 < len(cells))
    if not forced and (both == alone or any(grouped(day.wall, c)[1] == len(cells) for c in texts)):
        return day

    def of_day(writer: Writer) -> Writer:
        def write(moments: Moments) -> list[str]:
            return writer(moments._replace(wall=(moments.wall - clock.late) // DAY * DAY))

        return write

    writers = {k: of_day(writer) for k, writer in day.writers.items()} | clock.writers
    return Times([*day.columns, *clock.columns], wall, day.unit, writers, late=clock.late)


def _day_and_clock(
    cells: Cells, ordered: Sequence[int], parts: Mapping[str, int], options: TableOptions
) -> tuple[Times | None, Times | None]:
    """Return the date, joined with the time of day if that belongs to it; and that time alone."""
    columns = cells.columns
    read = [times for k in ordered if (times := read_stamped(cells, k, options.date_order))]
    read.sort(key=lambda times: -round(np.log2(len(columns[times.columns[0]].levels)) / 2))
    day = next((times for times in read if times.unit != "duration"), None)
    clock = next((times for times in read if times.unit == "duration"), None)
    if day is None or len(columns[day.columns[0]].levels) == 1:
        day = _from_parts(cells, parts) or day
    if day is None:
        return None, clock
    clock = clock or _numeric_clock(cells, parts, sorted(set(ordered) - set(day.columns)))
    if clock is None or day.unit == "label" or np.nan_to_num(day.wall % DAY).any():
        return day, clock
    if parts.get("month") in day.columns and len(day.columns) == 2 and day.unit == "date":
        return None, clock  # a month has no time of day
    return _with_clock(cells, day, clock, bool(options.time)), clock


def _has_many_dates(cells: Cells, day: Times) -> bool:
    """A column of few dates may be that of a sensor's installation."""
    samples = day.wall[:10_000], day.wall[:: len(cells) // 10_000 + 1]
    named = len(day.columns) > 1 or time_likeness(cells.columns[day.columns[0]])
    return sum(len(np.unique(each)) for each in samples) > (2 if named else np.sqrt(len(cells)))


def _past_midnight(clock: Times) -> Times:
    wall = clock.wall
    wraps = wall.max() < DAY and wall[0] > wall[-1] and np.median(np.diff(wall)) > 0
    return replace(clock, wall=calendar.unwrapped(wall, DAY)) if wraps else clock


def _candidates(cells: Cells, free: Sequence[int], options: TableOptions) -> Iterator[Times]:
    """Yield the readings of the time, the most certain first."""
    columns, parts = cells.columns, calendar_parts(cells.columns, free)
    ordered = sorted(free, key=lambda k: (columns[k].missing.any(), -time_likeness(columns[k]), k))
    day, clock = _day_and_clock(cells, ordered, parts, options)
    if clock and day is None:
        yield _past_midnight(clock)
    if day and day.unit == "duration" and len(day.columns) == 1:
        day = None  # a count of days is read as the number that it is
    if day and _has_many_dates(cells, day):
        yield day
    for k in sorted(ordered, key=lambda k: k in parts.values() and k != parts.get("hour")):
        if columns[k].kind == "number" and (time_likeness(columns[k]) or options.time):
            yield read_numbers(columns[k], k)
    if day:
        yield day
    if options.time and len(free) == 1:
        yield _labels(columns[free[0]], free[0])


def readings_of_time(cells: Cells, free: Sequence[int], options: TableOptions) -> Iterator[Times]:
    """Yield what could be the table's time. With ``options.time``, it is of those columns."""
    if options.time is None:
        yield from _candidates(cells, free, options)
    elif options.time.lower() != "none" or cells.has(options.time):
        names = [options.time] if cells.has(options.time) else options.time.split(",")
        named = [cells.find(name.strip()) for name in names]
        found = (t for t in _candidates(cells, named, options) if set(t.columns) == set(named))
        if (times := next(found, None)) is None:
            raise ValueError(
                f"The columns {options.time} do not make one time. Name a date and a clock time, "
                "or columns called year, month, day, hour and so on"
            )
        yield times


class UntimedRows(ValueError):
    """Some rows have no time at all."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows


def check_times(cells: Cells, times: Times) -> None:
    columns = [cells.columns[k] for k in times.columns]
    try:
        for k in times.columns:
            cells.require_complete(k)
    except ValueError as error:
        untimed = np.all([column.missing[column.codes] for column in columns], axis=0)
        raise UntimedRows(str(error), untimed) from None
    if (wrong := np.isnan(times.wall)).any():
        row = int(np.argmax(wrong))
        text = " ".join(cells.columns[k].text(row) for k in times.columns)
        raise ValueError(
            f"Line {cells.lines[row]}: {text!r} is not a time like the others, or is not in the "
            "calendar. Correct it or remove its row. Or pass `time=none` to keep the rows' order"
        )
    if times.offsets is not None and np.isnan(times.offsets).any():
        raise ValueError("Some times have a time zone and some do not. Write all one way")
