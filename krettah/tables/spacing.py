"""The step of some times, and the regular grid that they lie on or near."""

from typing import NamedTuple

import numpy as np

from krettah.tables.calendar import DAY, HOUR, MINUTE, SECOND
from pymanopt_tt.linalg import Array

TOLERANCE = 0.05  # of a step
EVEN = 0.25  # the `unevenness` of jittered times; that of random ones is about 0.55
_USUAL_STEP = 0.2  # the share of the gaps that one or two must make up to be the step
_ROUND_STEPS = np.concatenate(
    [
        np.outer(10.0 ** np.arange(-3, 0) * SECOND, [1, 2, 2.5, 5]).ravel(),
        np.outer([SECOND, MINUTE], [1, 2, 3, 5, 6, 10, 15, 20, 30]).ravel(),
        HOUR * np.array([1, 2, 3, 4, 6, 8, 12]),
        DAY * np.array([1, 2, 7, 14]),
    ]
)


class Grid(NamedTuple):
    """A place for each of some distinct times, from 0, and the step."""

    places: Array
    step: float


def find_grid(times: Array) -> Grid | None:
    """Return the grid that increasing times lie on, or None."""
    if len(times) < 2:
        return Grid(np.zeros(1), 1.0)
    gaps = np.diff(times)
    shortest = gaps[gaps < gaps.min() * (1 + 2 * TOLERANCE)]
    places = np.concatenate([[0], np.cumsum(np.round(gaps / shortest.mean()))])
    step = (times[-1] - times[0]) / places[-1]
    # One stray time must not halve the step and double the table.
    usual = len(shortest) > 2 or len(shortest) >= _USUAL_STEP * len(gaps)
    fits = np.abs(times - times[0] - step * places).max() <= TOLERANCE * step
    return Grid(places, float(step)) if usual and fits else None


def steps_within(times: Array, series: Array) -> Array:
    """Return the gaps between each series' successive distinct times."""
    order = np.lexsort((times, series))
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    return gaps[gaps > 0]


def unevenness(gaps: Array) -> float:
    """Return the typical distance of a gap from the typical gap, relative to that."""
    if len(gaps) < 2:
        return np.inf
    return float(np.median(np.abs(gaps / np.median(gaps) - 1)))


def round_step(gaps: Array, clock: bool) -> float:
    """Return the round step that jittered gaps come from."""
    middle = np.median(gaps)
    typical = (
        float(gaps[np.abs(gaps / middle - 1) <= 0.5].mean()) if unevenness(gaps) <= 0.5 else middle
    )
    if not clock:
        return float(f"{typical:.2g}")
    return float(_ROUND_STEPS[np.argmin(np.abs(np.log(_ROUND_STEPS / typical)))])


def phase(times: Array, step: float) -> float:
    """Return where, within a step, jittered times cluster; 0 if that is near enough."""
    turn = float(np.angle(np.exp(2j * np.pi * (times % step) / step).mean())) / (2 * np.pi)
    return 0.0 if abs(turn) < 0.2 else round(turn * 12) / 12 * step
