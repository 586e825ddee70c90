"""The time of `impute` beside a peer's, on two cores and on more data; and its memory."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from joblib import Parallel, delayed
from scipy import signal
from threadpoolctl import threadpool_limits

from experiments.baselines.low_rank import lrtc_tnn
from experiments.baselines.problem import Problem
from experiments.benchmarks.measure import Options, Rows, figure, in_new_process, measured, timed
from experiments.benchmarks.suites import Case, load
from krettah import impute

_CASES = ("hangzhou-random-missing40", "ema-seen30")
_TRUNCATIONS = (0.01, 0.05, 0.1, 0.15)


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


def race(options: Options) -> Rows:
    """The unit is the time of LRTC-TNN at four settings, the least tuning that its user needs."""
    for name in options.size(_CASES, ["made-up"]):
        case, efforts = load(name, options), ("fast", "default")
        problem, threads = Problem(case.data, case.time_axis), psutil.cpu_count() or 1
        unit = sum(timed(partial(lrtc_tnn, problem, 0, truncation=k))[1] for k in _TRUNCATIONS)
        row = {"Case": name, "LRTC-TNN, s": figure(unit, 2)}
        yield (
            "race",
            row | {f"{k} effort": figure(_seconds(case, k, threads) / unit, 2) for k in efforts},
        )


def _sensors(hours: int, effort: str) -> float:
    rng = np.random.default_rng(0)
    weather = signal.lfilter([0.3], [1, -0.95], rng.standard_normal((21, hours)))
    truth = np.sin(np.arange(hours) * np.pi / 12) + weather[0] + weather[1:] / 2
    data = np.where(rng.random(truth.shape) < 0.3, np.nan, rng.normal(truth, 0.1))
    return _seconds(Case(data, truth, np.isnan(data), 1), effort, 1)


def growth(options: Options) -> Rows:
    hours = options.size(5000, 30)
    short, long = (in_new_process(_sensors, n * hours, options.effort) for n in (1, 10))
    yield measured("memory", "20 series of 50,000 steps, over 5,000: time", long[0] / short[0], "×")
    yield measured("memory", "the same: peak memory", long[1] / short[1], "×")


def memory(options: Options) -> Rows:
    case = load("fmri-seen30", options)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "data.npy", case.data)
        peak = in_new_process(_fill, path, case.time_axis, options.effort)[1]
    yield measured("memory", "`fmri-seen30`: peak memory, with its float64 input", peak / 1e9, "GB")
