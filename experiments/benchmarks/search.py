"""How `impute` uses two cores, and its memory on a whole fMRI run."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from experiments.benchmarks.measure import Options, Rows, figure, in_new_process, measured, timed
from experiments.benchmarks.suites import Case, load
from krettah import impute

_CASES = ("hangzhou-random-missing40", "ema-seen30")


def _fill(path: Path, time_axis: int, effort: str) -> float:
    return timed(partial(impute, np.load(path), None, time_axis, 0, effort=effort))[1]


def _seconds(case: Case, effort: str, threads: int) -> float:
    with warnings.catch_warnings(action="ignore"), threadpool_limits(threads):
        impute(np.where(np.eye(20), np.nan, np.arange(20.0)), effort="fast")  # loads compiled loops
        return timed(partial(impute, case.data, None, case.time_axis, 0, effort=effort))[1]


def cores(options: Options) -> Rows:
    """Two separate runs at once show what the machine allows, as its cores may be shared."""
    for name in options.size(_CASES, ["made-up"]):
        seconds = partial(_seconds, load(name, options), options.effort)
        one, two = seconds(1), seconds(2)
        both = np.mean(Parallel(2)(delayed(seconds)(1) for _ in range(2)))
        row = {"Case": name, "One core, s": figure(one), "Two cores, s": figure(two)}
        row |= {"Gain": figure(one / two), "Gain of two separate runs": figure(2 * one / both)}
        yield "cores", row


def memory(options: Options) -> Rows:
    case = load("fmri-seen30", options)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "data.npy", case.data)
        peak = in_new_process(_fill, path, case.time_axis, options.effort)[1]
    yield measured("memory", "`fmri-seen30`: peak memory, with its float64 input", peak / 1e9, "GB")
