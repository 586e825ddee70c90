"""Times in any spelling: the rows that are absent come back as they were, and no others."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tables import FILL, lines, table

HOURS = pd.date_range("2023-12-30 18:00", periods=400, freq="3h")
DAYS = pd.date_range("2023-12-20", periods=90)
MONTHS = pd.date_range("1998-03", periods=60, freq="MS")
QUARTERS = pd.date_range("1950", periods=160, freq="QS")
BERLIN = pd.date_range("2024-03-29", periods=100, freq="h", tz="Europe/Berlin")
NEW_YORK = pd.date_range("2023-11-03", periods=100, freq="h", tz="America/New_York")


def late(layout):
    """Write midnight as 24 o'clock of the day before."""
    return lambda t: (
        (t - pd.Timedelta(seconds=int(t.hour == 0))).strftime(layout).format(t.hour or 24)
    )


def ordinal(t):
    ending = {1: "st", 2: "nd", 3: "rd", 21: "st", 22: "nd", 23: "rd", 31: "st"}.get(t.day, "th")
    return f"{t.day}{ending} {t:%B %Y}"


SPELLINGS = {
    **{
        layout: ("time", HOURS, layout)
        for layout in (
            "%Y-%m-%d %H:%M",
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M:%S.000",
            "%d.%m.%Y %H.%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%a %d-%b-%y %Hh%M",
            "%d%b%Y:%H:%M:%S",
            "%Y%m%d%H",
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M%S",
            "%Y-%j %H:%M",
            "%Y年%m月%d日 %H:%M",
        )
    },
    "unpadded": ("time", HOURS, lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:00"),
    "bare midnight": ("time", HOURS, lambda t: str(t).removesuffix(" 00:00:00")),
    "24:00": ("time", HOURS, late("%Y-%m-%d {:02}:00")),
    "epoch": ("timestamp", HOURS, lambda t: str(t.value // 10**9)),
    "epoch ms": ("time_ms", HOURS, lambda t: str(t.value // 10**6)),
    "epoch ns": ("epoch", HOURS, lambda t: str(t.value)),
    "date and clock": ("Date,Time", HOURS, "%d/%m/%Y,%H:%M"),
    "dotted clock": ("Date,Time", HOURS, "%d/%m/%Y,%H.%M.%S"),
    "hour ending": ("Date,Hour", HOURS, late("%Y-%m-%d,{}")),
    "hhmm": ("Year,DOY,HHMM", HOURS, lambda t: f"{t.year},{t.day_of_year},{100 * t.hour}"),
    "parts": ("year,month,day,hour", HOURS, lambda t: f"{t.year},{t.month},{t.day},{t.hour}"),
    "buoy": (
        "#YY,MM,DD,hh,mm",
        pd.date_range("2024-02-28", periods=300, freq="20min"),
        "%Y,%m,%d,%H,%M",
    ),
    "decimal hours": (
        "Year,DoY,Hour",
        pd.date_range("2023-12-30", periods=200, freq="30min"),
        lambda t: f"{t.year},{t.day_of_year},{t.hour + t.minute / 60:g}",
    ),
    "no year": ("month,day", DAYS, lambda t: f"{t.month},{t.day}"),
    "start and end": (
        "TIMESTAMP_START,TIMESTAMP_END",
        HOURS,
        lambda t: f"{t:%Y%m%d%H%M},{t + pd.Timedelta('3h'):%Y%m%d%H%M}",
    ),
    "derived": ("time,year,hour,weekday", HOURS, lambda t: f"{t},{t.year},{t.hour},{t:%A}"),
    "serial": ("Date", HOURS, lambda t: f"{t.to_julian_date() - 2415018.5:.3f}"),
    "ordinal": ("date", DAYS, ordinal),
    **{layout: ("date", DAYS, layout) for layout in ("%Y%m%d", "%y%m%d", "%Y%j", '"%B %d, %Y"')},
    **{
        layout: ("date", MONTHS, layout)
        for layout in ("%Y%m", "%b-%y", "%m/%Y", "%YM%m", "%B %Y", "%Y.%m")
    },
    "year and month": ("Year,Month", MONTHS, "%Y,%b"),
    "month ends": ("date", MONTHS + pd.offsets.MonthEnd(), "%Y-%m-%d"),
    "quarter": ("date", QUARTERS, lambda t: f"{t.year}Q{t.quarter}"),
    "quarter first": ("period", QUARTERS, lambda t: f"Q{t.quarter} {t:%y}"),
    "year and quarter": ("year,quarter", QUARTERS, lambda t: f"{t.year},{t.quarter}"),
    "week": ("week", pd.date_range("2020-06", periods=60, freq="W-MON"), "%G-W%V"),
    "offsets": ("time", BERLIN, str),
    "zone names": ("time", NEW_YORK, "%Y-%m-%d %H:%M %Z"),
    "local midnights": ("time", pd.date_range("2024-03-10", periods=60, tz="Europe/Berlin"), str),
    "4 Hz": (
        "time",
        pd.date_range("2024", periods=99, freq="250ms"),
        lambda t: f"{t:%M:%M:%S.%f}"[:-4],
    ),
    "past midnight": ("time", pd.date_range("2024-01-01 20:00", periods=60, freq="10min"), "%H:%M"),
    "tenths": ("t", np.arange(60) / 10, "{:.1f}".format),
}


def spelled(name):
    header, times, spell = SPELLINGS[name]
    return header, [t.strftime(spell) if isinstance(spell, str) else spell(t) for t in times]


@pytest.mark.parametrize("name", SPELLINGS)
def test_absent_rows_come_back_in_the_files_spelling(tmp_path, name):
    header, times = spelled(name)
    absent = {2, 10, 11, 12, 26, 41, 57}
    rows = [f"{time},{k % 7}.5,{k % 5}" for k, time in enumerate(times)]
    source = table(tmp_path, f"{header},a,b", *(r for k, r in enumerate(rows) if k not in absent))
    rows = [f"{times[k]},{FILL},{FILL}" if k in absent else row for k, row in enumerate(rows)]
    assert lines(source) == [f"{header},a,b", *rows]


@settings(max_examples=25)
@given(st.sampled_from(list(SPELLINGS)[:24]), st.integers(0, 999), st.booleans(), st.booleans())
def test_any_rows_of_a_long_table_in_either_order(tmp_path_factory, name, seed, by_time, falling):
    (header, times), rng = spelled(name), np.random.default_rng(seed)
    times = times[:130][:: -1 if falling else 1]
    keys = [(site, k) for site in "xyz" for k in range(len(times))]
    keys.sort(key=lambda key: key[by_time])
    seen = [rng.random() < 0.7 or k in (0, len(times) - 1) for _, k in keys]
    rows = [
        f"{s},{times[k]},{rng.random() if own else FILL}"
        for (s, k), own in zip(keys, seen, strict=True)
    ]
    source = table(tmp_path_factory.mktemp("long"), f"site,{header},v", *np.array(rows)[seen])
    assert lines(source)[1:] == rows


def rows_at(times, layout="%Y-%m-%d %H:%M"):
    return [f"{time.strftime(layout)},{k % 9}.5" for k, time in enumerate(times)]


ALL_HOURS = pd.date_range("2024-01-01", periods=24 * 35, freq="h")
YEARS = pd.date_range("2011", "2021")
CLOSED = {
    "weekends": pd.bdate_range("2024-01-01", periods=60),
    "one weekend": pd.bdate_range("2024-01-01", periods=10),
    "Fridays and Saturdays": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "a stray Saturday": pd.bdate_range("2024-01-01", periods=200).union(
        pd.to_datetime(["2024-02-03"])
    ),
    "nights": ALL_HOURS[(ALL_HOURS.hour > 6) & (ALL_HOURS.hour < 19)],
    "office hours": ALL_HOURS[
        (ALL_HOURS.hour > 8)
        & (ALL_HOURS.hour < 17 - 4 * (ALL_HOURS.day_of_week == 5))
        & (ALL_HOURS.day_of_week < 6)
    ],
    "winters": YEARS[(YEARS.month > 4) & (YEARS.month < 10)],
    "leap days": YEARS[(YEARS.month != 2) | (YEARS.day != 29)],
    "a longer step at first": ALL_HOURS[:200:4].union(ALL_HOURS[200:300]),
    "special reports": ALL_HOURS[::2].union(ALL_HOURS[[11, 37, 95, 301, 555]]),
    "summer time": BERLIN.tz_localize(None),
}


@pytest.mark.parametrize("name", CLOSED)
def test_times_that_the_table_never_has_get_no_rows(tmp_path, name):
    rows = rows_at(CLOSED[name])
    assert lines(source := table(tmp_path, "time,a", *rows))[1:] == rows
    assert "Not adding" in source.notes[-1]
    assert len(lines(table(tmp_path, "time,a", *rows, all_rows=True))) > len(rows) + 1
    if len(rows) > 20:
        k = len(rows) - 8
        found = lines(table(tmp_path, "time,a", *rows[:k], *rows[k + 1 :]))[1:]
        assert found == [*rows[:k], f"{rows[k].split(',')[0]},{FILL}", *rows[k + 1 :]]


def test_a_period_skips_what_the_table_skips(tmp_path):
    source = table(tmp_path, "time,a", *rows_at(CLOSED["nights"][3:]), period="day")
    assert source.values.shape == (1, 35, 12) and source.labelled.labels[1][1] == "2024-01-02"
    assert source.values[0, 0, 3] == 0.5 and not source.domain[0, 0, :3].any()
    assert table(tmp_path, "date,a", *rows_at(MONTHS, "%Y%m"), period="year").values.shape == (
        1,
        6,
        12,
    )
    with pytest.raises(ValueError, match="With --irregular there is no step"):
        table(tmp_path, "time,a", *rows_at(HOURS), period="day", irregular=True)


@pytest.mark.parametrize("apart", ["0h", "30h", "200D", "9D 17min"])
@pytest.mark.parametrize("name", ["id", "who"])
def test_each_series_keeps_to_its_own_period(tmp_path, apart, name):
    spans = [ALL_HOURS[: 40 + 15 * k] + k * pd.Timedelta(apart) for k in range(6)]
    rows = [f"p{k},{row}" for k, span in enumerate(spans) for row in rows_at(span)]
    source = table(tmp_path, f"{name},time,a", *rows[:50], *rows[51:])
    assert lines(source)[1:] == [*rows[:50], f"{rows[50].rsplit(',', 1)[0]},{FILL}", *rows[51:]]
    assert source.values.shape[0] == 6 and source.values.shape[1] < 300


@pytest.mark.parametrize(
    ("times", "zone"), [(NEW_YORK, "America/New_York"), (BERLIN, "Europe/Berlin")]
)
def test_local_times_over_a_clock_change(tmp_path, times, zone):
    rows = rows_at(times)
    source = table(tmp_path, "time,a", *rows[:51], *rows[52:], timezone=zone)
    assert lines(source)[1:] == [*rows[:51], f"{rows[51].split(',')[0]},{FILL}", *rows[52:]]
    np.testing.assert_array_equal(source.values[0, 47:51], np.arange(47, 51) % 9 + 0.5)


def test_a_clock_change_is_named_as_the_cause(tmp_path):
    with pytest.raises(ValueError, match=r"clocks go back.*--timezone"):
        table(tmp_path, "time,a", *rows_at(NEW_YORK))
    with pytest.raises(ValueError, match="skipped 2024-03-31 02:00"):
        table(
            tmp_path,
            "time,a",
            *rows_at(pd.date_range("2024-03-31", periods=9, freq="h")),
            timezone="Europe/Berlin",
        )
    with pytest.raises(ValueError, match="no time zone 'Mars'"):
        table(tmp_path, "time,a", *rows_at(HOURS), timezone="Mars")


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S"])
def test_jittered_times(tmp_path, layout):
    times, rng = pd.date_range("2024-05-13", periods=80, freq="30min"), np.random.default_rng(0)
    shaken = [times + pd.to_timedelta(rng.integers(-200, 200, 80), "s") for _ in range(3)]
    rows = [
        f"{name},{row}"
        for name, own in zip("xyz", shaken, strict=True)
        for row in rows_at(own, layout)
    ]
    given = ["place,time,a", *rows[:90], *rows[91:]]
    with pytest.raises(ValueError, match=r"not evenly spaced.*--snap"):
        table(tmp_path, *given)
    assert lines(table(tmp_path, *given, irregular=True)) == given
    for snap in "auto", "30min":
        source = table(tmp_path, *given, snap=snap)
        assert lines(source)[1:] == [
            *rows[:90],
            f"y,{times[10].strftime(layout)},{FILL}",
            *rows[91:],
        ]
        assert source.values.shape == (3, 80)


def test_repeats_are_counted_and_merged_on_request(tmp_path):
    given = [
        "t,a,b",
        "0,1,2",
        "1,3,",
        "1,5,6.0",
        "2,7,8",
        "2,7,8",
        "3,1,1",
        "4,2,2",
        "5,1,0",
        "6,3,3",
    ]
    with pytest.raises(ValueError, match=r"Lines 3 and 4 .* 2, of which 1 .*--merge-repeats"):
        table(tmp_path, *given, time="t")
    for how, row in ("mean", "1,4,6"), ("first", f"1,3,{FILL}"), ("last", "1,5,6.0"):
        found = lines(table(tmp_path, *given, time="t", merge_repeats=how))
        assert found == [*given[:2], row, *given[5:]]


def test_long_gaps_stay_open_and_get_no_rows(tmp_path):
    given = ["t,a,b", "0,1,2", "2,1,", "3,1,", "4,1,2", "9,1,2"]
    expected = ["t,a,b", "0,1,2", f"1,{FILL},", *given[2:]]
    assert lines(table(tmp_path, *given, max_gap="2")) == expected
    mistyped = rows_at(DAYS.append(pd.to_datetime(["2042-03-19"])))
    with pytest.raises(ValueError, match=r"2042.*--max-gap"):
        table(tmp_path, "time,a", *mistyped)
    assert lines(table(tmp_path, "time,a", *mistyped, max_gap="7D"))[1:] == mistyped


@pytest.mark.parametrize(
    "text", ["year,month,day,a\n2023,2,28,1\n2023,2,30,2", "date,a\n2023-02-28,1\n2023-02-30,2"]
)
def test_a_date_that_does_not_exist_is_refused(tmp_path, text):
    with pytest.raises(ValueError, match=r"Line 3: .* not in the calendar"):
        table(tmp_path, text)
