"""Text comes back as it went in, whatever its dialect; and its description settles every guess."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import krettah
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read
from tests.tables import FILL, lines, table

TIMES = pd.date_range("2024-03-11", periods=30, freq="h")
BODY = [f"{time},{k % 7}.5,{k % 5 or ''}" for k, time in enumerate(TIMES)]


def names(dataset):
    return [column.name for column in dataset.source.table.cells.columns]


@given(
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], ["# a comment"], ["Café readings", ""]]),
    gap=st.sampled_from(["", "NA", "n/a"]),
    ended=st.booleans(),
    seed=st.integers(0, 99),
)
def test_only_the_gaps_change(
    tmp_path_factory, delimiter, decimal, newline, encoding, quoting, title, gap, ended, seed
):
    def record(cells):
        csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(cells)
        return text.getvalue().removesuffix("\r\n")

    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("table") / "in.txt"
    gaps, notes = rng.random((30, 2)) < 0.2, ["", "ok", 'a "b"', "x, y; z", "two\nlines", "é"]
    numbers = np.char.replace(np.char.mod("%.2f", rng.normal(0, 50, (30, 2))), ".", decimal)
    remarks = rng.choice(notes, 30, p=[0.5, *[0.1] * 5])

    def text(filling):
        cells = np.column_stack([TIMES.astype(str), np.where(gaps, filling, numbers), remarks])
        rows = [*title, record(["time", "a", "b", "note"]), *map(record, cells)]
        return newline.join(rows) + newline * ended

    path.write_bytes(text(gap).encode(encoding))
    dataset = read(path, ReadOptions())
    dataset.write(np.nan_to_num(dataset.values, nan=FILL), path.with_stem("out"))
    found = path.with_stem("out").read_bytes().decode(encoding)
    assert found.rstrip("\r\n") == text(str(FILL).replace(".", decimal)).rstrip("\r\n")


def test_aligned_columns_stay_aligned(tmp_path):
    head = ["A buoy, with hourly means for a test", "", "  u = speed", "", "year mo dy hh     u"]
    rows = [f"2024 03 11 {hour:02}  {'MM' if hour == 3 else f'{hour}.5':>4}" for hour in range(12)]
    found = table(tmp_path, *head, *rows[:7], *rows[8:], name="table.txt", missing_value=["MM"])
    rows[3], rows[7] = (f"2024 03 11 0{hour}  {FILL}" for hour in (3, 7))
    assert lines(found) == [*head, *rows]


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (["Report,made on,,,,", "Pat,1/1/80,", "time,a,b"], ["time", "a", "b"]),
        (["# from: here", "# by: us", "time,north gate,b"], ["time", "north gate", "b"]),
        (["time,a,b,"], ["time", "a", "b"]),
    ],
)
def test_the_header_is_found_and_all_above_the_data_is_kept(tmp_path, head, expected):
    found = table(tmp_path, *head, *BODY)
    assert names(found) == expected
    assert lines(found)[: len(head)] == head


@pytest.mark.parametrize(
    "head",
    [[",heel,,toe,", "time,x,y,x,y", ",mm,mm,mm,mm"], ["time,x,y,x,y", ",heel,heel,toe,toe"]],
)
def test_several_rows_name_the_columns_together(tmp_path, head):
    found = table(tmp_path, *head, *(f"{row},{k % 3}.1,{k % 4}.2" for k, row in enumerate(BODY)))
    assert names(found) == ["time", "x heel", "y heel", "x toe", "y toe"]
    assert lines(found)[: len(head)] == head


def test_a_close_call_names_both_readings_and_a_flag_settles_it(tmp_path):
    rows = "Weekly,Harbour,Report", "stamp,north,south", *BODY
    assert "line 2 as units" in (note := table(tmp_path, *rows).notes[0])
    assert note.endswith("--header-line 2.")
    assert names(table(tmp_path, *rows, header_line=2)) == ["stamp", "north", "south"]


def test_numbers_are_a_header_if_they_are_far_from_their_columns(tmp_path):
    rows = [f"{50 + k % 7}.5,{60 + k % 4}" for k in range(20)]
    assert names(table(tmp_path, "400100,400207", *rows)) == ["400100", "400207"]
    assert names(table(tmp_path, "52,61", *rows)) == ["1", "2"]
    assert names(table(tmp_path, "52,61", *rows, header_line=1)) == ["52", "61"]
    assert names(table(tmp_path, "400100,400207", *rows, header_line=0)) == ["1", "2"]


def test_comments_untimed_rows_and_notes_are_kept(tmp_path):
    rows = ["time,a,b,", ",70,,a setting", *BODY[:9], "# serviced", BODY[9] + ",wet", *BODY[10:]]
    found = table(tmp_path, *rows)
    assert np.nanmax(found.values) == 6.5
    assert lines(found) == [
        row + str(FILL) * (k > 0 and row[-1] == ",") for k, row in enumerate(rows)
    ]


def test_a_label_may_start_with_a_hash(tmp_path):
    rows = [f"{site},{row}" for site in ("north", "# 3") for row in BODY]
    assert table(tmp_path, "site,time,a,b", *rows).values.shape == (2, 2, 30)


def test_figures_with_notes_by_year(tmp_path):
    rows = [
        "land\t2001\t2002\t2003\t2004",
        "AA\t8.4 \t: \t8.1 b\t9.3 p",
        "BB\t: c\t7.5\t7.3\t6.2 p",
    ]
    found = table(tmp_path, *rows, name="table.tsv")
    assert (found.time_axis, found.values[3, 0], found.labelled.labels[1]) == (0, 9.3, ["AA", "BB"])
    assert lines(found)[1] == f"AA\t8.4 \t{FILL}\t8.1 b\t9.3 p"


def test_a_new_row_gets_the_sites_codes_and_no_quality_code(tmp_path):
    rows = [f"{time},99,{k % 7}.5,A" for k, time in enumerate(TIMES) if k != 9]
    assert lines(table(tmp_path, "time,STATE_CODE,flow,flow_cd", *rows))[10].endswith(
        f",99,{FILL},"
    )


def test_series_that_take_turns_are_told_apart_and_never_merged(tmp_path):
    times = TIMES[0] + pd.to_timedelta(
        np.random.default_rng(0).integers(0, 9**5, (2, 30)).ravel(), "s"
    )
    rows = [f"{'boiler' if k < 30 else 'cellar'},{k}.5,{time}" for k, time in enumerate(times)]
    found = table(tmp_path, "what,state,time", *rows, irregular=True)
    assert found.source.description()["keys"] == ["what"]
    rows = [f"{time},{'ab'[k % 2]},{k}.5" for k, time in enumerate(TIMES)]
    with pytest.raises(ValueError, match="would be merged, but differ in 'what'"):
        table(tmp_path, "time,what,x", *rows, snap="6h", merge_repeats="mean")


def test_a_description_is_printed_stored_and_obeyed(run):
    with open("in.csv", "w") as file:
        file.write("\n".join(["time,a,b", *BODY]))
    printed = json.loads(run("describe in.csv -o table.json").out)
    assert printed == krettah.describe_table("in.csv")
    assert (printed["delimiter"], printed["header_line"], printed["values"]) == (",", 1, ["a", "b"])
    with open("table.json", "w") as file:
        json.dump(printed | {"kinds": {"b": "driver"}}, file)
    assert "Filled 0 " in run("impute in.csv -o out.csv --effort fast --description table.json").out
    command = "impute in.csv -o all.csv --effort fast --description table.json --kinds b=plain"
    assert "Filled 6 " in run(command).out
    for wrong, message in ({"value": []}, "Its fields"), ({"keys": "a"}, "list"), ([], "a dict"):
        with open("table.json", "w") as file:
            json.dump(wrong, file)
        assert message in run("describe in.csv --description table.json", 2).err


@pytest.mark.parametrize("label", ["a;b", "a|b"])
def test_a_delimiter_inside_every_label_does_not_divide_the_cells(tmp_path, label):
    rows = [f"{label},2024-03-{day:02},{day}.5,{'' if day == 4 else day}\n" for day in range(1, 9)]
    (path := tmp_path / "in.csv").write_text("".join([f"site{label[1]}line,day,x,y\n", *rows]))
    values = read(path, ReadOptions()).values.reshape(2, 8)
    assert values[0, 2] == 3.5 and np.isnan(values[1, 3])


def test_decimal_commas_in_every_row_are_no_delimiter(tmp_path):
    rows = [f"2024-03-{day:02} 00:00:00;north;a;b;{day},5\n" for day in range(1, 9)]
    for head in "", "time;site;p;q;value\n":
        (path := tmp_path / "in.csv").write_text(head + "".join(rows))
        assert read(path, ReadOptions()).values.ravel().tolist() == [k + 1.5 for k in range(8)]


def test_dashes_under_the_header_are_units_unless_they_mark_gaps(tmp_path):
    for gap, count in ("", 4), ("-", 5):
        (path := tmp_path / "in.tsv").write_text(f"a\tb\n-\t-\n1.5\t2\n7\t{gap}\n2\t4.5\n3\t1\n")
        assert read(path, ReadOptions()).values.size == 2 * count
