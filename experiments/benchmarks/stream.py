"""Filling later data with what was learned, against a fit to everything."""

from dataclasses import replace
from functools import partial

import numpy as np

from experiments.benchmarks.measure import Options, Rows, in_new_process, measured, timed
from experiments.benchmarks.suites import Case, load
from krettah import Imputer
from pymanopt_tt.linalg import Array

_CASES = ("water-outages", "etth1-points50", "beijing-pm25")
_FIRST, _DAY = 0.7, 24
_SHORT_STREAM = 40  # days; longer than the window, so that it is full


def _daily(model: Imputer, data: Array) -> Array:
    """Fill each day as it arrives, with nothing of the days after it."""
    days = np.split(data, np.arange(_DAY, data.shape[1], _DAY), axis=1)
    return np.hstack([model.partial_fit(day).transform(day) for day in days])


def _later(case: Case, effort: str) -> dict[str, str]:
    cut = int(_FIRST * case.data.shape[1])
    data, truth, scored = (each[:, cut:] for each in (case.data, case.truth, case.scored))
    error = replace(case, truth=truth, scored=scored).error
    model = Imputer(time_axis=1, effort=effort, random_state=0)
    filled, seconds = timed(partial(model.fit_transform, case.data))
    reference = error(filled[:, cut:])
    found, spent = timed(partial(model.fit(case.data[:, :cut]).transform, data))
    ratios = {
        "`transform`: error": error(found) / reference,
        "Its time": spent / seconds,
        "Each day filled as it arrives": error(_daily(model, data)) / reference,
        "The same, all filled at the end": error(model.transform(data)) / reference,
    }
    return {name: f"{ratio:.3f}" for name, ratio in ratios.items()}


def _stream_seconds(days: int) -> float:
    rng, hours = np.random.default_rng(0), np.arange(_DAY)
    profiles = rng.uniform(1, 3, (10, 1)) * (2 + np.sin(hours * np.pi / 12 + rng.random((10, 1))))

    def day() -> Array:
        values = profiles * rng.normal(1, 0.1) + rng.normal(0, 0.1, profiles.shape)
        return np.where(rng.random(values.shape) < 0.3, np.nan, values)

    model = Imputer(time_axis=1, effort="fast", random_state=0)
    model.partial_fit(np.hstack([day() for _ in range(_SHORT_STREAM)]))
    return timed(
        lambda: all(model.partial_fit(each := day()).transform(each).size for _ in range(days))
    )[1]


def run(options: Options) -> Rows:
    for name in options.size(_CASES, ["made-up"]):
        yield "new-data", {"Case": name, **_later(load(name, options), options.effort)}
    days = options.size(_SHORT_STREAM, 1)
    short, long = (in_new_process(_stream_seconds, n * days) for n in (1, 10))
    yield measured("stream", "a stream ten times as long: time", long[0] / short[0], "×")
    yield measured("stream", "the same: peak memory", long[1] / short[1], "×")
