"""Dates and clock times as text: where each field stands, so that new ones can be spelt alike.

Cells that differ only in their digits have their fields in the same places. So one of them is
matched, and the digits of all are read at once. pandas reads any other spelling.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from krettah.tables.calendar import DAY, HOUR, MINUTE, SECOND, dates, unwrapped
from pymanopt_tt.linalg import Array

MONTHS = "January February March April May June July August September October November December"
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
NAMES = {"month": MONTHS.split(), "weekday": WEEKDAYS.split()}

_PART = 100_000  # cells at a time
_SHAPE = str.maketrans("123456789", "0" * 9)
_SUMMER = re.compile(r"[A-Z]+DT|BST|[CEW]EST|MESZ")  # names of zones that are an hour ahead
_LAST_YEAR = 2068  # that two digits can mean


def _names(names: Sequence[str]) -> str:
    return "|".join([*names, *(name[:3] for name in names), "Sept", "Tues", "Thurs"])


def _pattern(text: str) -> re.Pattern[str]:
    """Expand ``{name:digits}`` to a group, and compile."""
    groups = re.sub(r"\{(\w+):([\d,]+)\}", r"(?P<\1>\\d{\2})", text)
    return re.compile(groups, re.IGNORECASE | re.ASCII)


_MONTH = rf"(?P<month_name>{_names(NAMES['month'])})\.?"
_WEEKDAY = rf"(?:(?P<weekday_name>{_names(NAMES['weekday'])})\.?,? )?"
_DAY = r"{day:1,2}(?P<ordinal>st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SECOND = r"{second:2}(?:[.,]{fraction:1,9})?"
_HALF = r"(?: ?(?P<half>[AP]\.?M\.?))?"
_ZONE = (
    r"(?: ?(?:UTC|GMT)?(?P<sign>[-+]){ahead:1,2}(?::?{ahead_minutes:2})?| ?(?P<zone>Z|[A-Z]{3,4}))?"
)
_CLOCK = r"(?:(?:[T_:]|,? +(?:- |at )?){hour:1,2}(?:[:.h]{minute:2}(?:[:.]" + _SECOND + ")?)?"
_CLOCK += _HALF + _ZONE + ")?"
_DAYS = (
    r"{year:4}[-/.年] ?{month:1,2}[-/.月] ?{day:1,2}[日.]?",
    r"{first:1,2}(?P<mark>[-/.]) ?{next:1,2}(?P=mark) ?" + _YEAR,
    _DAY + r"\.?[- /]?" + _MONTH + "[- /,]*" + _YEAR,
    _MONTH + "[- /]" + _DAY + ",?[- /]" + _YEAR,
    "{year:4}[- /]" + _MONTH + "[- /]{day:1,2}",
    "{year:4}-{yday:3}",
)
_COMPACT = r"{year:4}{month:2}{day:2}(?:[-T _:]?{hour:2}(?::?{minute:2}(?::?" + _SECOND + ")?)?"
_PERIODS = (
    "{year:4}[-/M年]{month:1,2}月?",
    "{month:1,2}[-/]{year:4}",
    _MONTH + "[- /',]*" + _YEAR,
    "{year:4}[- ]" + _MONTH,
    "{year:4}[- /]?Q{quarter:1}",
    "Q{quarter:1}[- /]?" + _YEAR,
    "{year:4}-?W{week:2}",
)
_USUAL = [
    *(_pattern(_WEEKDAY + day + _CLOCK) for day in _DAYS),
    *map(_pattern, (_COMPACT + _ZONE + ")?", *_PERIODS)),
    _pattern("{hour:1,4}:{minute:2}(?::" + _SECOND + ")?" + _HALF),
    _pattern(r"{hour:1,2} ?(?P<half>[AP]\.?M\.?)"),
]
DOTTED_CLOCK = [_pattern(r"{hour:1,2}\.{minute:2}(?:\.{second:2})?")]
# Spellings that are also numbers. They are tried in turn, on a column named as a time.
NUMERIC = [
    [_pattern(text)]
    for text in (_COMPACT + ")?", "{year:4}{month:2}", "{year:4}{yday:3}", r"{month:2}\.{year:4}")
]
SHORT_DATE = [_pattern("{year:2}{month:2}{day:2}")]
_OTHER = _pattern(
    r"(?:[a-z]+,? )?(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?)[T ,]"
)
_CTIME = _pattern(_WEEKDAY + _MONTH + r" +\d.*\d{4}")
_WORDS = ("month_name", "weekday_name", "ordinal", "half", "sign", "zone", "mark")


def _match(cell: str, patterns: Sequence[re.Pattern[str]]) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(cell) for pattern in patterns)), None)


def is_stamp(cell: str) -> bool:
    return bool(_match(cell, _USUAL) or _OTHER.match(cell) or _CTIME.match(cell))


def name_number(name: str, kind: str) -> int:
    """Return a month's number from 1, or a weekday's; 0 if this is no such name."""
    names = enumerate(NAMES[kind], 1)
    return next(
        (k for k, own in names if len(name) > 2 and own.lower().startswith(name.lower())), 0
    )


def name_like(example: str, kind: str, number: int, short: bool) -> str:
    name = NAMES[kind][number - 1][: 3 if short else None]
    return name.upper() if example.isupper() else name.lower() if example.islower() else name


@dataclass
class Stamps:
    """A column's distinct cells, as times.

    Attributes:
        wall: The local time of each, in microseconds; NaN if it is not valid.
        offsets: How far each is ahead of UTC; NaN if it does not say.
        fields: Those that some cell has.
        late: Whether midnight is written as 24:00 of the day before.
    """

    cells: Array
    patterns: Sequence[re.Pattern[str]]
    wall: Array = field(default_factory=lambda: np.zeros(0))
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    fields: set[str] = field(default_factory=set)
    late: bool = False
    _day_first: bool = False
    _bare: str = ""  # a date alone, if that is how midnight is written
    _fullest: tuple[int, str] = (0, "")
    _widths: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    _padded: set[str] = field(default_factory=set)

    @property
    def has_date(self) -> bool:
        return "year" in self.fields

    def _read_shape(self, cells: Array, at: Array, found: dict[str, Array]) -> None:
        def put(name: str, values: Array | int) -> None:
            if name not in found:
                found[name] = np.full(len(self.cells), -1, np.int32)
            found[name][at] = values

        if (match := _match(cells[0], self.patterns)) is None:
            return
        digits = cells.astype(str).view(np.int32).reshape(len(cells), -1) - ord("0")
        groups = {name: text for name, text in match.groupdict().items() if text}
        self._fullest = max(self._fullest, (len(groups), cells[0]))
        for name, text in groups.items():
            self._widths[name].add(len(text))
            if name not in _WORDS:
                own = digits[:, slice(*match.span(name))][:, : 6 if name == "fraction" else None]
                places = 6 if name == "fraction" else len(text)
                put(name, own @ 10 ** (places - 1 - np.arange(own.shape[1])))
                self._padded |= {name} if len(text) > 1 and (own[:, 0] == 0).any() else set()
        put("matched", 1)
        if "month_name" in groups:
            put("month", name_number(groups["month_name"], "month"))
        if "half" in groups:
            put("hour", found["hour"][at] % 12 + 12 * (groups["half"][0] in "pP"))
        if "sign" in groups:
            minutes = 60 * found["ahead"][at] + (
                "ahead_minutes" in groups and found["ahead_minutes"][at]
            )
            self.offsets[at] = (-MINUTE if groups["sign"] == "-" else MINUTE) * minutes
        elif "zone" in groups:  # only the change between summer and winter matters
            self.offsets[at] = HOUR * bool(_SUMMER.fullmatch(groups["zone"]))

    def _order_days(self, found: dict[str, Array], order: str | None) -> None:
        first, second = found.pop("first"), found.pop("next")
        days, months = first > 12, second > 12
        example = self.cells[np.flatnonzero(first >= 0)[-1]]
        dotted = bool(re.search(r"\d\. ?\d\d?\. ?\d\d", example.split(":")[0][:14]))
        self._day_first = (
            order == "dmy" if order else bool(days.any() or (dotted and not months.any()))
        )
        if (wrong := months if self._day_first else days).any():
            raise ValueError(
                f"The date {self.cells[np.argmax(wrong)]!r} does not have its "
                f"{'day' if self._day_first else 'month'} first like the rest. Write all dates one "
                "way. Or check `date_order`"
            )
        if not (order or self._day_first or months.any()) and np.ptp(
            (32 * first + second)[first >= 0]
        ):
            raise ValueError(
                f"Dates such as {example!r} could have the day or the month first. Say which with "
                "`date_order=dmy` or `date_order=mdy`"
            )
        for name, values in zip(
            ("day", "month") if self._day_first else ("month", "day"), (first, second), strict=True
        ):
            found[name] = np.where(first >= 0, values, found.get(name, -1))

    def _read_others(self, others: Array) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for k in others:
                cell = self.cells[k]
                swap = self._day_first and not cell[:4].isdigit()
                if (
                    is_stamp(cell)
                    and (stamp := pd.to_datetime(cell, errors="coerce", dayfirst=swap))
                    is not pd.NaT
                ):
                    self.wall[k] = stamp.tz_localize(None).as_unit("us").asm8.astype(np.int64)
                    self.fields |= {"year", "day", "hour"}
                    if stamp.tzinfo is not None:
                        self.offsets[k] = stamp.utcoffset().total_seconds() * SECOND

    def _combine(self, found: dict[str, Array]) -> None:
        none = np.full(len(self.cells), -1, np.int8)
        valid, self.fields = found.get("matched", none) > 0, set(found)
        hour, minute, second, fraction = (
            found.get(name, none).clip(0) for name in ("hour", "minute", "second", "fraction")
        )
        self.wall = hour * HOUR + minute * MINUTE + second * SECOND + fraction
        self.late = bool((self.wall == 24 * HOUR).any() and not (valid & (self.wall == 0)).any())
        valid &= (minute < 60) & (second <= 60)
        if self.has_date:
            year = found["year"]
            valid &= (year >= 0) & (self.wall <= 24 * HOUR)
            if (short := valid & (year < 100)).any():
                years = unwrapped(year[short], 100) + 2000
                year[short] = years - 100 * -((_LAST_YEAR - years.max()) // 100)
            self.wall += dates(found)
        self.wall[~valid] = np.nan
        if (
            "hour" in found
            and (midnights := self.wall % DAY == 0).any()
            and (found["hour"][midnights] < 0).all()
        ):
            self._bare = self.cells[np.argmax(midnights)]

    @classmethod
    def read(
        cls, cells: Array, order: str | None = None, patterns: Sequence[re.Pattern[str]] = _USUAL
    ) -> "Stamps":
        """Read distinct cells. ``order`` is "dmy" or "mdy", for dates that do not show it."""
        stamps = cls(cells, patterns, offsets=np.full(len(cells), np.nan))
        found: dict[str, Array] = {}
        for start in range(0, len(cells), _PART):
            part = cells[start : start + _PART].astype(object)
            shapes = pd.Series("\0".join(part).translate(_SHAPE).split("\0"), dtype=object)
            for members in shapes.groupby(shapes, sort=False).indices.values():
                stamps._read_shape(part[members], start + members, found)
        if "first" in found:
            stamps._order_days(found, order)
        stamps._combine(found)
        if patterns is _USUAL:
            stamps._read_others(np.flatnonzero(found.get("matched", np.zeros(len(cells))) <= 0))
        return stamps

    def _width(self, name: str, example: str) -> int:
        if name in self._padded or name in ("year", "yday", "minute", "second"):
            return len(example) if 1 not in self._widths[name] else 1
        alike = (name, "day", "month", "first", "next") if name != "hour" else (name,)
        return 1 if any(1 in self._widths[each] for each in alike) else len(example)

    def _field(self, name: str, example: str, time: Mapping[str, int], twelve: bool) -> str:
        if name.endswith("_name"):
            kind = name.removesuffix("_name")
            return name_like(example, kind, time[kind], max(self._widths[name]) <= 4)
        if name == "half":
            letter = "AP"[time["hour"] % 24 >= 12]
            return (letter.lower() if example.islower() else letter) + example[1:]
        if name == "ordinal":
            return {1: "st", 2: "nd", 3: "rd"}.get(
                time["day"] % (20 if time["day"] < 30 else 30), "th"
            )
        if name == "fraction":
            return f"{time[name]:06}".rstrip("0").ljust(min(self._widths[name]), "0")
        if name in ("zone", "mark"):
            return example
        if name == "sign":
            return "-" if time["offset"] < 0 else "+"
        hours, minutes = divmod(abs(time["offset"]) // int(MINUTE), 60)
        numbers = {
            "first": time["day" if self._day_first else "month"],
            "next": time["month" if self._day_first else "day"],
            "year": time["week_year" if "week" in self.fields else "year"] % 10 ** len(example),
            "hour": (time["hour"] - 1) % 12 + 1 if twelve else time["hour"],
            "ahead": hours,
            "ahead_minutes": minutes,
        }
        return f"{numbers.get(name, time.get(name)):0{self._width(name, example)}}"

    def spell(self, time: Mapping[str, int], level: int) -> str | None:
        """Write a time's `fields_of` like one of the cells; None if its spelling is not known."""
        if (match := _match(self.cells[level], self.patterns)) is None:
            return None
        has = match.groupdict()
        # Some writers leave out a clock time, or seconds, that are zero.
        if any(
            time[n] and n in self.fields and not has.get(n)
            for n in ("hour", "minute", "second", "fraction")
        ):
            match = _match(self._fullest[1], self.patterns) or match
        if self._bare and not any(time[n] for n in ("hour", "minute", "second", "fraction")):
            match = _match(self._bare, self.patterns) or match
        text, has = match.string, match.groupdict()
        for name in sorted(filter(has.get, has), key=match.start, reverse=True):
            own = self._field(name, match[name], time, bool(has.get("half")))
            start, end = match.span(name)
            if name == "fraction" and not time[name] and len(self._widths[name]) > 1:
                own, start = "", start - 1
            text = text[:start] + own + text[end:]
        return text
