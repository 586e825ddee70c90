"""How `impute` uses two cores, and its memory on a whole fMRI run."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from experiments.benchmarks.measure import in_new_process, show, timed
from experiments.datasets.cases import load_case
from krettah import impute

_CASES = ("hangzhou-random-missing40", "ema-seen30")


def _fill(path: Path, effort: str) -> float:
    return timed(partial(impute, np.load(path), None, 3, 0, effort=effort))[1]


def _seconds(name: str, effort: str, threads: int) -> float:
    warnings.simplefilter("ignore", UserWarning)
    impute(np.where(np.eye(20), np.nan, np.arange(20.0)), effort="fast")  # loads the compiled loops
    problem = load_case(name)[0]
    with threadpool_limits(threads):
        return timed(partial(impute, problem.data, None, problem.time_axis, 0, effort=effort))[1]


def cores(effort: str) -> None:
    """Two separate runs at once show what the machine allows, as its cores may be shared."""
    for name in _CASES:
        one, two = (_seconds(name, effort, threads) for threads in (1, 2))
        both = Parallel(2)(delayed(_seconds)(name, effort, 1) for _ in range(2))
        print(f"{name}: {one:.1f} s on one core, and {two:.1f} s on two")
        show("  time on two over that on one", two / one, "x", round(1 / 1.75, 3))
        show("  the same for two separate runs", np.mean(both) / 2 / one, "x")


def memory(effort: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "data.npy", load_case("fmri-seen30")[0].data)
        seconds, peak = in_new_process(_fill, path, effort)
    show(
        f"fmri-seen30 in {seconds:.0f} s: peak memory, with its float64 input",
        peak / 1e9,
        "GB",
        2.5,
    )
