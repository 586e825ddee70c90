import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from krettah.cli.flags import with_flags
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read

NAN = np.nan
WIDE = """time,Süd,north
2024-03-12 23:00,1.5,1200
2024-03-12 23:30,,0
2024-03-13 00:30,-2.25,7
"""
LONG = """edge,time,flow
Süd,2024-03-12 23:00,1.5
Süd,2024-03-12 23:30,
Süd,2024-03-13 00:30,-2.25
north,2024-03-12 23:00,1200
north,2024-03-12 23:30,0
north,2024-03-13 00:30,7
"""
VALUES = [[1.5, NAN, NAN, -2.25], [1200, 0, NAN, 7]]


@pytest.fixture
def load(tmp_path):
    def run(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / name, ReadOptions(**options))

    return run


@pytest.fixture
def rewrite(tmp_path):
    def run(dataset):
        dataset.write(np.nan_to_num(dataset.values, nan=9.5), tmp_path / "out.csv")
        return (tmp_path / "out.csv").read_bytes()

    return run


def dated(layout):
    return lambda text: text.replace("2024-03-12", layout % 12).replace("2024-03-13", layout % 13)


def continental(text):
    return text.replace(",", ";").replace(".", ",")


VARIANTS = {
    "clean": str,
    **{
        name: lambda t, name=name: t.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "semicolons": continental,
    "sep line": lambda t: "sep=;\n" + continental(t),
    "grouped": lambda t: continental(t).replace("1200", "1.200"),
    "quoted groups": lambda t: t.replace("1200", '"1,200"'),
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", " , "),
    "title": lambda t: "Counts, March\n\n" + t,
    "padded title": lambda t: "Counts,,\n,,\n" + t,
    "blank rows": lambda t: t.replace("\n", "\n\n,,\n"),
    "empty columns": lambda t: "".join(f",{line},\n" for line in t.splitlines()),
    "NA": lambda t: t.replace(",,", ",NA,").replace(",\n", ",NA\n"),
    "dash": lambda t: t.replace(",,", ",-,").replace(",\n", ",-\n"),
    "minus sign": lambda t: t.replace("-2.", "−2."),
    "decomposed": lambda t: t.replace("ü", "u\u0308"),
    "day first": dated("%d/03/2024"),
    "month first": dated("3/%d/24"),
    "dots": dated("%d.03.2024"),
    "month name": dated("%d-Mar-2024"),
    "zone": lambda t: (
        t.replace(" ", "T").replace("0,", "0:00+01:00,", -1).replace("1200:00+01:00", "1200")
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_files_as_people_save_them(load, rewrite, text, variant):
    dataset = load(VARIANTS[variant](text), "TABLE.CSV")
    assert_array_equal(dataset.values, VALUES)
    assert (dataset.labelled.labels[0], dataset.time_axis) == (["Süd", "north"], 1)
    again = load(rewrite(dataset))
    assert_array_equal(again.values, np.nan_to_num(VALUES, nan=9.5))
    assert list(map(list, again.labelled.labels)) == list(map(list, dataset.labelled.labels))


def test_output_keeps_the_layout_and_marks_filled_cells(load, rewrite):
    source = "Counts\r\ntime;=a;b\r\n13.03.2024 10:00;1,50;NA\r\n"
    source += "13.03.2024 11:00;2;3\r\n13.03.2024 13:00;4;5\r\n"
    assert rewrite(load(source.encode("utf-16"), mark=True)).decode("utf-16").split("\r\n") == [
        "Counts",
        "time;'=a;b;'=a_filled;b_filled",
        "13.03.2024 10:00;1,50;9,5;0;1",
        "13.03.2024 11:00;2;3;0;0",
        "13.03.2024 12:00;9,5;9,5;1;1",
        "13.03.2024 13:00;4;5;0;0",
        "",
    ]


def test_absent_rows_join_in_order_with_their_descriptions(load, rewrite):
    dataset = load("t,edge,road,v\n0,@x,A1,1\n0,+y,A2,2\n1,+y,A2,3\n2,@x,A1,4\n2,+y,A2,5\n")
    text = rewrite(dataset).decode()
    assert (
        text
        == "t,edge,road,v\n0,'@x,A1,1\n0,'+y,A2,2\n"
        + "1,'@x,A1,9.5\n1,'+y,A2,3\n2,'@x,A1,4\n2,'+y,A2,5\n"
    )
    assert load(text).labelled.labels[0] == ["@x", "+y"]
    shuffled = "edge,t,v\nb,1,1\na,0,2\nb,2,3\na,2,4\nb,0,3\n"
    assert rewrite(load(shuffled)).decode() == shuffled + "a,1,9.5\n"


def test_several_numeric_keys(load):
    truth = np.arange(72.0).reshape(2, 3, 3, 4)
    rows = [
        f"{n},{a},{b},{t},{c},{truth[a, b, c, t]:g}"
        for n, (a, b, c, t) in enumerate(np.ndindex(2, 3, 3, 4))
    ]
    text = "\n".join([",from,to,time,lane,count", *rows])
    assert_array_equal(load(text).values, truth)
    joined = load(text, join=["from", "to"])
    assert_array_equal(joined.values, truth.reshape(6, 3, 4))
    assert joined.labelled.labels[0][1] == ("0", "1")


def test_a_period_folds_time_at_midnight(load, rewrite):
    text = "time,a\n" + "".join(
        f"2024-01-{1 + h // 24:02} {h % 24:02}:00,{h}\n" for h in range(12, 60, 6)
    )
    dataset = load(text, period="day")
    assert_array_equal(dataset.values, [[[NAN, NAN, 12, 18], [24, 30, 36, 42], [48, 54, NAN, NAN]]])
    assert_array_equal(dataset.domain, ~np.isnan(dataset.values))
    assert rewrite(dataset).decode() == text
    with pytest.raises(ValueError, match="whole number of steps"):
        load(text, period="10h")


def test_plain_matrices(load):
    assert_array_equal(
        load("1.5,2,3\n4,NA,6\n7,8,\n").values.T,
        [[1.5, 2, 3], [4, NAN, 6], [7, 8, NAN]],
    )
    assert_array_equal(load("a,b\n1,2\n1,2\n1,\n").values, [[1, 1, 1], [2, 2, NAN]])


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("time,a\n01/02/2024,1\n02/02/2024,2\n", "--date-order", {"date_order": "dmy"}),
        ("time;a\n0;1.234\n1;900\n", "--decimal", {"decimal": ","}),
        ("time,a\n0,1\n10,2\n17,3\n", "not evenly spaced", {"irregular": True}),
        ("time,a,b\n0,1,5 km\n1,2,6 km\n", "with units", {"values": ["a"]}),
        (WIDE + "2024-03-13 00:30,1,2\n", "Lines 4 and 5", None),
        (WIDE + "Total,1,2\n", "'Total' is not a time", None),
        (WIDE + "2204-03-13 00:30,1,2\n", "2204", None),
        (WIDE.replace("1200", "broken"), "Line 2: 'broken' in column 'north'", None),
        (WIDE.replace("1.5", "1,5"), "Line 2 has more cells", None),
        (WIDE.replace("north", "Süd"), "Two columns", None),
        (LONG.replace("north,2024-03-12 23:30", ",2024-03-12 23:30"), "Line 6 has no 'edge'", None),
        (LONG.replace("Süd", "Север").encode("cp1251"), "line 2 .*--encoding", None),
        (LONG.encode() + "Süd,2024-03-13 01:00,1".encode("cp1252"), "line 8 .*mixes", None),
        ("", "no table", None),
        (b"PK\3\4\0\0\0abcdefghijklmnop", "not a text file", None),
    ],
)
def test_ambiguous_and_faulty_tables_are_refused(load, text, message, options):
    with pytest.raises(ValueError) as caught:
        load(text)
    assert re.search(message, with_flags(str(caught.value)))
    if options:
        assert np.isfinite(load(text, **options).values).all()


def test_keys_that_imply_too_much_memory(load):
    rows = [f"a{k % 1009},b{k % 1013},c{k % 1019},d{k % 1021},1" for k in range(3000)]
    with pytest.raises(MemoryError, match=r"\(1009, 1013, 1019, 1021"):
        load("\n".join(["a,b,c,d,v", *rows]), keys=[*"abcd"])
