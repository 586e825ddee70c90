"""Sharp spectral lines and a trend, added or multiplied, with an autoregression on the rest."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from krettah.core.task import Task
from krettah.ingredients import evolving
from krettah.ingredients.autoregression import Gaps, learn
from krettah.ingredients.protocol import Fill
from krettah.ingredients.series import OnSeries, State, as_columns, bridged, levels
from pymanopt_tt.linalg import Array

Settings = tuple[bool, bool]

_MOST_LINES = 12
_FEWEST_CYCLES = 3
_SIGNIFICANT = 4.0  # the power, over its surroundings', beyond what the largest of noise would have
_PADDING = 8
_ORDER, _ROUNDS = 2, 4
_RIDGE = 1.0  # rows
_FARTHEST = 6.0  # standard deviations to which a trend may be carried
_SHORT = 20  # cycles; in a shorter series, all the harmonics of the period are lines
_LINE_WORK, _CALLS = 1.2e-6, 3e-3  # for each time and line


def _terms(steps: Array, length: int, frequencies: Array) -> Array:
    """Return a parabola, each line's two waves, and those times the time."""
    time = 2 * steps[:, None] / length - 1
    angles = 2 * np.pi * steps[:, None] * frequencies
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return np.hstack([time ** np.arange(3), waves, time * waves])


def _solve(terms: Array, values: Array, penalties: Array | float = _RIDGE) -> Array:
    return np.linalg.solve(terms.T @ terms + penalties * np.eye(terms.shape[1]), terms.T @ values)


def _lines(series: Array, periods: Sequence[int]) -> Array:
    """Return the frequencies that stand out, found one by one and refined together."""
    steps, length = np.flatnonzero(~np.isnan(series)), len(series)
    values, found, rest = series[steps], np.zeros(0), np.zeros(length)
    fixed = [k / p for p in periods[:1] if length < _SHORT * p for k in range(1, p // 2 + 1)]
    found = np.array(fixed := fixed[:_MOST_LINES])
    size = fft.next_fast_len(_PADDING * length, real=True)
    while True:
        terms = _terms(steps, length, found)
        solution = _solve(terms, values, 1e-3)
        rest[steps] = values - terms @ solution
        cosines, sines, early, late = solution[3:].reshape(4, -1)
        drift = (sines * early - cosines * late) / (cosines**2 + sines**2 + 1e-300)
        found[len(fixed) :] += np.clip(drift, -1, 1)[len(fixed) :] / (np.pi * length)
        power = np.abs(fft.rfft(rest, size)) ** 2
        usual = ndimage.median_filter(
            power[::_PADDING], max(len(power) // _PADDING // 16, 31), mode="mirror"
        )
        ratios = power / (np.repeat(usual, _PADDING)[: len(power)] / np.log(2) + 1e-300)
        ratios[: _FEWEST_CYCLES * _PADDING] = 0
        power[ratios < np.log(length) + _SIGNIFICANT] = 0
        if len(found) >= _MOST_LINES or not power.any():
            return found
        found = np.append(found, np.argmax(power) / size)


def _all_lines(matrix: Array, task: Task) -> list[Array]:
    return [_lines(series, task.axes.periods) for series in matrix.T]


def _fill(series: Array, frequencies: Array, seed: int) -> Array:
    steps, seen = np.arange(len(series)), ~np.isnan(series)
    terms, count = _terms(steps, len(series), frequencies), 2 * len(frequencies)
    if np.count_nonzero(seen) < 2 * (3 + count) + _ORDER:
        return series
    penalties = np.full(terms.shape[1], 1e-3)
    solution = _solve(terms[seen], series[seen], penalties)
    noise = np.mean((series - terms @ solution)[seen] ** 2) + 1e-12
    if count:  # each line's drift is shrunk by as much as it is lost in the noise
        drifts = np.tile(np.mean(solution[3 + count :].reshape(2, -1) ** 2, axis=0), 2)
        penalties[3 + count :] = noise / np.maximum(drifts - 12 * noise / seen.sum(), 1e-6 * noise)
    mean = terms @ _solve(terms[seen], series[seen], penalties)
    rest = (series - mean)[:, None] / noise**0.5
    model = learn(rest, _ORDER, _ROUNDS, seed, bridged(rest))
    return mean + noise**0.5 * Gaps(model, rest).completed()[:, 0]


def _columns(task: Task, logarithms: bool) -> tuple[Array, Array, Array]:
    matrix = as_columns(task)
    matrix = np.log(np.where(matrix > 0, matrix, np.nan)) if logarithms else matrix
    mean, spread = levels(matrix)[1:]
    return (matrix - mean) / spread, mean, spread


class Seasons(OnSeries):
    """Its settings say whether it works on logarithms, and whether its parts are `evolving`.

    New data keeps the frequencies or the period alone.
    """

    purpose = "follows a trend and regular cycles, such as seasons and tides"
    most_series = 12

    def applies(self, task: Task) -> bool:
        return super().applies(task) and task.axes.timed

    def candidates(self, task: Task) -> Sequence[Settings]:
        short = task.axes.matrix_shape(task.shape)[1] <= evolving.LONGEST
        scales = [True, False] if task.data.values.min() > 0 else [False]
        return [(scale, kind) for kind in [True] * short + [False] for scale in scales]

    def work(self, task: Task, settings: Settings) -> float:
        count, length = task.axes.matrix_shape(task.shape)
        lines = _MOST_LINES * (_CALLS + _LINE_WORK * length)
        return count * (evolving.work(length) if settings[1] else lines)

    def fit_fill(self, task: Task, settings: Settings) -> tuple[State, Fill]:
        logarithms, evolves = settings
        state: State = {"logarithms": logarithms}
        if evolves:
            days = [task.shape[task.axes.along]] * (task.axes.cycle is not None)
            state["period"] = (*days, *task.axes.periods, 1)[0]
        else:
            state["frequencies"] = _all_lines(_columns(task, logarithms)[0], task)
        task.control.tick(self.work(task, settings))
        return state, Fill(self.fill(task, state))

    def fill(self, task: Task, state: State) -> Array:
        matrix, mean, spread = _columns(task, state["logarithms"])
        if state.get("period") and len(matrix) <= evolving.LONGEST:
            filled = np.array([evolving.fill(series, state["period"]) for series in matrix.T])
        else:
            pairs = zip(matrix.T, state.get("frequencies") or _all_lines(matrix, task), strict=True)
            filled = np.array([_fill(series, own, task.seed) for series, own in pairs])
        filled = mean[:, None] + spread[:, None] * np.clip(filled, -_FARTHEST, _FARTHEST)
        filled = np.exp(filled) if state["logarithms"] else filled
        return np.ascontiguousarray(task.axes.from_matrix(filled, task.shape))
