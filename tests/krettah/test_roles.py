"""Which columns are keys, time and measurements, and what new rows hold in the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from krettah.core.sentinels import likely_sentinels
from tests.tables import FILL, lines, table

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-03-11", periods=60, freq="h", name="time")
WIDE = pd.DataFrame({"temp": RNG.normal(9, 3, 60).round(1), "count": RNG.poisson(20, 60)}, TIMES)
LONG = pd.concat({k: WIDE + k for k in (401, 402, 403)}, names=["station"]).reset_index()


def text(frame, index=False):
    return frame.to_csv(index=index, lineterminator="\n").splitlines()


def roles(dataset):
    return next(note for note in dataset.notes if note.startswith("Keys"))


OTHERS = {
    "sky": RNG.choice(["sun", "rain", "fog"], 180),
    "remark": [f"note {k}" for k in range(180)],
    "comment": "",
    "status": RNG.choice(["", "", "", "checked"], 180),
    "unused": "NA",
    "No": np.arange(1, 181),
    "RECORD": np.arange(180) % 100,
    "qc_flag": RNG.integers(0, 3, 180),
    "temp_QC": 0,
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("first", [True, False])
def test_text_counters_flags_and_empty_columns_are_no_keys_and_stay_empty(tmp_path, name, first):
    frame = LONG.copy()
    frame.insert(0 if first else 4, name, OTHERS[name])
    source = table(tmp_path, *text(frame.drop(70)))
    assert roles(source) == f"Keys: station. Time: time. Values: temp, count. Copied: {name}."
    new = f"402,{TIMES[10]},{FILL},{FILL}"
    assert lines(source)[1:] == [
        *text(frame)[1:71],
        f",{new}" if first else f"{new},",
        *text(frame)[72:],
    ]


def test_what_the_station_or_the_time_decides_is_copied(tmp_path):
    frame = LONG.assign(
        lat=LONG.station / 7, lanes=LONG.station % 2 + 2, road=LONG.station.map("A{}".format)
    )
    frame["shift"] = np.where(frame.time.dt.hour < 9, "night", "day")
    given, wanted = frame.drop([70, 3, 63, 123]), frame.astype({"count": object})
    wanted.loc[[70, 3, 63, 123], ["temp", "count"]] = FILL
    assert lines(table(tmp_path, *text(given))) == text(wanted)


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.parametrize("labels", [["x", "y"], list(range(30))])
def test_a_key_of_any_name_in_a_sparse_table_beside_a_text_column(tmp_path, share, labels):
    rng, index = (
        np.random.default_rng(0),
        pd.MultiIndex.from_product([labels, range(900)], names=["k", "time"]),
    )
    frame = pd.DataFrame(
        {
            "sky": rng.choice([*"abcd"], len(index)),
            "n": rng.poisson(5, len(index)),
            "v": rng.random(len(index)),
        },
        index,
    )
    source = table(
        tmp_path,
        *text(
            frame.sample(frac=share, random_state=0).sort_index()
            if share < 0.5
            else frame.sample(frac=share, random_state=0),
            True,
        ),
    )
    assert roles(source) == "Keys: k. Time: time. Values: n, v. Copied: sky."


@pytest.mark.parametrize("count", [1, 25])
def test_repeats_do_not_make_a_key_of_the_column_in_which_they_differ(tmp_path, count):
    frame = WIDE.reset_index().assign(sky=OTHERS["sky"][:60])
    with pytest.raises(ValueError, match=f"repeat another: {count}, of which 0"):
        table(tmp_path, *text(pd.concat([frame, frame[:count].assign(sky="mist")])))


def test_combinations_of_keys_that_never_occur_get_no_rows(tmp_path):
    roads = [(1, 2), (2, 1), (2, 3), (3, 1), (1, 3)]
    rows = [f"{a},{b},{t},{RNG.random()}" for a, b in roads for t in range(9)]
    source = table(tmp_path, "from,to,time,flow", *rows)
    assert source.values.shape == (3, 3, 9) and lines(source)[1:] == rows
    assert len(lines(table(tmp_path, "from,to,time,flow", *rows, all_rows=True))) == 82


@pytest.mark.parametrize("name", ["T", "t_comp_cor_00", "travel_time", "hours", "time"])
@pytest.mark.parametrize("first", [True, False])
def test_a_name_does_not_make_a_measurement_the_time(tmp_path, name, first):
    frame = pd.DataFrame(
        RNG.normal(9, 3, (60, 3)).round(1 if name == "T" else 5), columns=[name, "a", "b"]
    )
    frame = frame if first else frame.iloc[:, ::-1]
    source = table(tmp_path, *text(frame))
    assert source.time_axis is None and lines(source) == text(frame)
    assert_array_equal(source.values.T, frame)


def test_the_time_can_be_named_or_denied(tmp_path):
    rows = "when,a,b", "10,1.5,2", "20,2.5,2", "40,1,3"
    assert lines(table(tmp_path, *rows)) == list(rows)
    assert lines(table(tmp_path, *rows, time="when"))[3] == f"30,{FILL},{FILL}"
    dated = text(WIDE.drop(TIMES[5]), True)
    assert lines(table(tmp_path, *dated, time="none")) == dated


def test_rows_with_no_time_are_never_added_to_or_lost(tmp_path):
    people = [f"{k * 3},{'FM'[k % 2]},{'abc'[k % 3]},{k % 7}.5" for k in range(40)]
    assert lines(table(tmp_path, "id,sex,group,x", *people))[1:] == people
    assert lines(table(tmp_path, "a,b", "1,2", "2,2", ",", "4,1", "3,3"))[3] == f"{FILL},{FILL}"
    assert lines(table(tmp_path, "count", "3", "9", "", "4", "7", ""))[:-1] == [
        "count",
        "3",
        "9",
        f"{FILL}",
        "4",
        "7",
    ]


def test_coordinates_of_a_tensor(tmp_path):
    rows = [f"{i},{j},{k},{RNG.random()}" for i, j, k in np.ndindex(4, 5, 6)]
    found = lines(table(tmp_path, "i,j,k,v", *rows[:7], *rows[8:]))
    assert found[1:] == [*rows[:7], f"0,1,1,{FILL}", *rows[8:]]


def test_markers_of_gaps_and_cells_to_keep(tmp_path):
    rows = "t,sex,a,b", "0,M,M,-9999.0", "1,M,trace,2", "2,M,-999,3", "3,M,4,5", "4,M,6,m"
    with pytest.raises(ValueError, match=r"Line 3: 'trace' in column 'a'.*--keep-text"):
        table(tmp_path, *rows, missing_value=["M"])
    source = table(tmp_path, *rows, missing_value=["M", "-9999", "-999"], keep_text=True)
    assert lines(source)[1:] == [
        f"0,M,{FILL},{FILL}",
        "1,M,trace,2",
        f"2,M,{FILL},3",
        "3,M,4,5",
        f"4,M,6,{FILL}",
    ]


@pytest.mark.parametrize("marker", [-9999, -999.9, 9999, -99, -200, 65535, 1e20])
def test_a_likely_sentinel_is_named(tmp_path, marker):
    frame = WIDE.assign(temp=WIDE.temp.mask(np.arange(60) % 12 == 5, marker))
    assert (
        table(tmp_path, *text(frame, True))
        .notes[-1]
        .endswith(f"--missing-value{'= '[marker > 0]}{marker:g}")
    )


def test_ordinary_extremes_are_no_sentinels():
    rain = RNG.exponential(4, 500).round(1) * (RNG.random(500) < 0.3)
    for values in (
        rain,
        np.arange(100.0),
        np.exp(3 * RNG.normal(size=500)),
        np.append(WIDE.temp + 900, [0] * 9),
    ):
        assert likely_sentinels(values) == []
    assert likely_sentinels(np.append(rain, [-9999, -999])) == [-9999, -999]


def test_numbers_in_labels_gain_no_apostrophe(tmp_path):
    rows = "t,code,a", "-2.5e+00,+1.5,1", "-1.5e+00,=A1,2", "-5.0e-01,-x,3"
    assert lines(table(tmp_path, *rows, values=["a"]))[1:] == [
        rows[1],
        "-1.5e+00,'=A1,2",
        "-5.0e-01,'-x,3",
    ]


def test_rows_of_units_and_a_loggers_header_are_kept(tmp_path):
    data = [f'"{time}",{k + 7},{k % 5}.5' for k, time in enumerate(TIMES)]
    head = [
        '"TOA5","Mast","CR1000","4711"',
        '"TIMESTAMP","RECORD","AirT"',
        '"TS","RN","Deg C"',
        '"","","Avg"',
    ]
    found = lines(table(tmp_path, *head, *data[:9], *data[10:], name="mast.dat"))
    assert found == [*head, *data[:9], f'"{TIMES[9]}",,{FILL}', *data[10:]]
    for units in ",degC,1/h", "UTC,[°C],-", ",-,-":
        rows = [text(WIDE, True)[0], units, *text(WIDE, True)[1:]]
        assert lines(table(tmp_path, *rows)) == rows


def test_blanks_between_columns(tmp_path):
    rows = (
        "  time                 a    b",
        *(f" {t}  {k}.5   {k % 3 or 'NA'}" for k, t in enumerate(TIMES[:4])),
    )
    found = lines(table(tmp_path, *rows, name="table.txt"))
    assert found[:3] == [rows[0], f" {TIMES[0]}  0.5 {FILL}", rows[2]]
    assert roles(table(tmp_path, "date clock a b", *rows[1:])).startswith(
        "Keys: none. Time: date, clock."
    )


def test_a_text_column_does_not_stand_in_for_a_key_that_is_missing(tmp_path):
    frame = LONG.drop(columns="station").assign(sky=OTHERS["sky"])
    with pytest.raises(ValueError, match="both have time"):
        table(tmp_path, *text(frame))


DAYS = pd.date_range("2024-01-01", periods=60)
LOOKALIKES = {
    "Time: date, hour. Values: mm, temp.": {
        "date": TIMES.date,
        "hour": TIMES.hour,
        "mm": RNG.integers(0, 5, 60),
    },
    "Keys: place. Time: date. Values: temp. Copied: peak.": {
        "place": np.repeat([*"ab"], 30),
        "date": [*DAYS[:30]] * 2,
        "peak": [f"{k % 24}:{k:02}" for k in RNG.permutation(60)],
    },
    "Keys: day. Time: slot.": {"day": np.arange(60) // 12, "slot": np.arange(60) % 12},
    "Keys: sensor. Time: step.": {
        "sensor": np.repeat([*"ab"], 30),
        "since": np.repeat(DAYS[:2], 30),
        "step": np.arange(60) % 30,
    },
    "Values: meter, temp. Copied: weekday, decimal date.": {
        "date": DAYS,
        "weekday": (DAYS.day_of_week + 1) % 7,
        "decimal date": np.arange(60) / 366,
        "meter": RNG.poisson(99, 60),
    },
}


@pytest.mark.parametrize("expected", LOOKALIKES)
def test_columns_that_look_like_parts_of_the_time(tmp_path, expected):
    frame = pd.DataFrame(LOOKALIKES[expected]).assign(temp=WIDE.temp.to_numpy())
    assert expected in roles(table(tmp_path, *text(frame)))


def test_a_list_of_events_gains_no_rows_unasked(tmp_path):
    times = TIMES[0] + pd.to_timedelta(np.sort(RNG.choice(500, 60, replace=False)), "min")
    rows = ["# made here, by hand", *text(WIDE.set_axis(times), True)]
    with pytest.raises(ValueError, match=r"--irregular.*--all-rows"):
        table(tmp_path, *rows)
    assert lines(table(tmp_path, *rows, irregular=True)) == rows
