"""What a column's name hints at. A hint alone decides nothing: the cells must agree."""

import re
from collections.abc import Sequence

from krettah.tables.cells import Column


def _words(text: str) -> set[str]:
    return set(text.split())


_TIME = _words("time timestamp datetime date zeit zeitstempel datum fecha epoch unixtime")
_TIME |= {"yyyymm", "yyyymmdd", "yymmdd", "yyyymmddhh", "yearmonth"}
_STEP = _words("t ts step slot frame interval sample tick period year yr month day doy week")
_STEP |= _words("hour hours minute minutes second seconds")
_TIME_QUALIFIERS = _words("s ms us ns sec seconds min minutes h hours utc local gmt lst unix")
_TIME_QUALIFIERS |= {"stamp", "start", "end", "begin", "in", "elapsed", "mess"}
_PARTS = {
    "year": "year yr yyyy yy jahr ano año année",
    "quarter": "quarter qtr quartal",
    "month": "month mon mo mm monat mes mois",
    "week": "week wk woche kw",
    "yday": "doy dayofyear yday jday julianday",
    "day": "day dy dd dom dayofmonth mday tag dia día jour",
    "hour": "hour hr hh hourofday hourending stunde hora heure",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}
_IDENTIFIER = _words("id station site sensor subject patient participant device detector")
_IDENTIFIER |= _words("edge link node meter location ticker symbol run session lane channel")
_IDENTIFIER |= _words("from to source target origin destination")
_IDENTIFIER_QUALIFIERS = {"name", "code", "no", "nr", "number"}
_COUNTER = _words("record rn no nr row index idx n counter seq unnamed id instant")
_FLAG = _words("flag flags qc qa qf status valid validity quality qualifier")
_CODE = _words("code cd")
_CALENDAR = _words("weekday dow dayofweek weekend workday workingday holiday season mnth yr")
_PLACE = _words("lat latitude lon long lng longitude elevation elev altitude easting northing")


def time_likeness(column: Column) -> int:
    """Return 2 for a name like "time" or "Time (s)", 1 for "t" or "travel_time", and else 0."""
    words = set(column.words)
    if words & _TIME and words <= _TIME | _TIME_QUALIFIERS:
        return 2
    return int(bool(words & (_TIME | _STEP)))


def calendar_parts(columns: Sequence[Column], free: Sequence[int]) -> dict[str, int]:
    """Return the first column named as each part of a date or a clock time."""
    found: dict[str, int] = {}
    for k in free:
        name = re.sub(
            r"[\W_]|\(.*\)|\[.*\]|(?<=[\W_])(utc|lst|local)$", "", columns[k].name.lower()
        )
        parts = [
            part for part, names in _PARTS.items() if name in names.split() and part not in found
        ]
        if parts:
            found[parts[-1] if "hour" in found else parts[0]] = k  # "mm" after the hour is minutes
    return found


def is_identifier(column: Column) -> bool:
    words = set(column.words)
    if re.search(r"\d", column.name):  # sensor_1 and sensor_2 are the series of a wide table
        return False
    named = column.words[-1:] == ["id"] or (
        words & _IDENTIFIER and words <= _IDENTIFIER | _IDENTIFIER_QUALIFIERS
    )
    return bool(named) and (column.kind == "text" or column.is_whole)


def is_counter(column: Column) -> bool:
    return set(column.words) <= _COUNTER and bool(column.words or not re.search(r"\d", column.name))


def is_code(column: Column) -> bool:
    """Say whether a name is that of numbers which label rows, as flags and weekdays do."""
    words = column.words
    numbered = is_identifier(column) and words[-1] in {"id", *_IDENTIFIER_QUALIFIERS}
    return is_flag(column) or numbered or "".join(words).removeprefix("is") in _CALENDAR


def is_flag(column: Column) -> bool:
    return bool((_FLAG | _CODE) & set(column.words))


def qualifies(column: Column, values: Sequence[Column]) -> bool:
    """Say whether a name is that of a remark on each reading, and not of a code for a site."""
    words, name = set(column.words), column.name.casefold()
    own = any(name.startswith(value.name.casefold()) for value in values) or words <= _CODE
    return bool(_FLAG & words) or (own and is_flag(column))


def is_place(column: Column) -> bool:
    return bool(_PLACE & set(column.words))
