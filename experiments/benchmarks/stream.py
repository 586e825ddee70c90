"""Filling later data with what was learned, against a fit to everything."""

import copy
import warnings
from functools import partial

import numpy as np

from experiments.benchmarks.accuracy import error
from experiments.benchmarks.measure import in_new_process, show, timed
from experiments.datasets.field import load_field
from krettah import Imputer
from pymanopt_tt.linalg import Array

_CASES = ("water-outages", "etth1-points50", "beijing-pm25")
_FIRST, _DAY = 0.7, 24
_SHORT_STREAM = 40  # days; longer than the window, so that it is full


def _daily(model: Imputer, data: Array) -> Array:
    """Fill each day as it arrives, with nothing of the days after it."""
    days = np.split(data, np.arange(_DAY, data.shape[1], _DAY), axis=1)
    return np.hstack([model.partial_fit(day).transform(day) for day in days])


def _case(name: str, effort: str) -> None:
    data, _, whole, scored = load_field(name)
    cut = int(_FIRST * data.shape[1])
    later, scored = data[:, cut:], scored[:, cut:]
    model, truth = Imputer(time_axis=1, effort=effort, random_state=0), whole[:, cut:][scored]
    filled, seconds = timed(partial(model.fit_transform, data))
    reference = error(name, filled[:, cut:][scored], truth)
    found, spent = timed(partial(model.fit(data[:, :cut]).transform, later))
    print(f"{name}: a fit to everything has {reference:.4g} on the later part, in {seconds:.0f} s")
    show("  transform: error over that", error(name, found[scored], truth) / reference, "x", 1.1)
    show("  transform: time over that", spent / seconds, "x", 0.1)
    streamed = copy.copy(model)
    show(
        "  daily updates, each day filled as it arrives",
        error(name, _daily(streamed, later)[scored], truth) / reference,
        "x",
        1.15,
    )
    show(
        "  daily updates, then all filled at once",
        error(name, streamed.transform(later)[scored], truth) / reference,
        "x",
        1.15,
    )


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


def run(effort: str) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for name in _CASES:
        _case(name, effort)
    short, long = (in_new_process(_stream_seconds, n * _SHORT_STREAM) for n in (1, 10))
    show("a stream ten times as long: time", long[0] / short[0], "x", 12)
    show("a stream ten times as long: peak memory", long[1] / short[1], "x", 1.2)
