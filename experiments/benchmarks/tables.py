"""Reading and writing a table of a million rows, beside pandas."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Options, Rows, figure, in_new_process, timed
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read

_ROWS, _STATIONS, _ABSENT = 1_000_000, 50, 0.02
_SPELLINGS = (
    "%Y-%m-%d %H:%M:%S",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%Y %H:%M",
    "%Y%m%d%H%M",
)


def _write(path: Path, spelling: str, stations: int, rows: int) -> None:
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2001", periods=rows // stations, freq="10min"),
    )
    frame = pd.DataFrame({"time": np.tile(times.strftime(spelling), stations)})
    if stations > 1:
        frame["station"] = np.repeat([f"s{k}" for k in range(stations)], len(times))
    for name in "abc":
        frame[name] = np.where(rng.random(rows) < 0.1, np.nan, rng.normal(50, 20, rows).round(2))
    frame[rng.random(rows) > _ABSENT].to_csv(path, index=False)


def _ours(path: Path) -> None:
    dataset = read(path, ReadOptions())
    dataset.write(np.nan_to_num(dataset.values, nan=np.pi), path.with_stem("ours"))


def _pandas(path: Path, spelling: str) -> None:
    frame = pd.read_csv(path, dtype={"time": str})
    frame["time"] = pd.to_datetime(frame["time"], format=spelling)
    frame.to_csv(path.with_stem("pandas"), index=False)


def _seconds(path: Path) -> float:
    return timed(partial(_ours, path))[1]


def run(options: Options) -> Rows:
    forms = [*((each, 1) for each in _SPELLINGS), (_SPELLINGS[0], _STATIONS)]
    with tempfile.TemporaryDirectory() as folder:
        _write(path := Path(folder) / "table.csv", _SPELLINGS[0], 1, 1000)
        imports = in_new_process(_seconds, path)[1]
        for spelling, stations in options.size(forms, forms[-1:]):
            _write(path, spelling, stations, options.size(_ROWS, 2000))
            seconds, peak = in_new_process(_seconds, path)
            reference, size = timed(partial(_pandas, path, spelling))[1], path.stat().st_size
            times = f"`{pd.Timestamp('2001-01-31 13:10').strftime(spelling)}`"
            row = {"Times as": times + f", at {stations} stations" * (stations > 1)}
            row |= {
                "Time": figure(seconds / reference, 2),
                "Memory": figure((peak - imports) / size, 2),
            }
            yield "tables", row
