"""Each series as a linear function of the others and of everyone's past."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.autoregression import Autoregression, Gaps, envelope, learn
from krettah.ingredients.series import OnSeries, State, as_columns, bridged, levels, runs
from pymanopt_tt.linalg import Array

Settings = tuple[int, bool]

_ROUNDS = 12
_CHAINED_RIDGES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)  # for each observed row
_FURTHER_RIDGES = (3e-5, 1e-5)  # in one unit, which is that of the largest series
_ONE_UNIT = (4, 300)  # spreads whose ratio is below are alike anyway; above, their units differ
_ORDERS = (2, 12, 36)  # each cut to leave enough times for every term
_TIMES_PER_TERM = 6
_MOST_TERMS = 300
# The work of a round: for each multiply-add with a gap, with a time and in an eigenproblem.
_GAP_WORK, _TIME_WORK, _EIGEN_WORK, _CALLS = 1.2e-10, 5e-11, 6e-10, 2e-3
# The same for each entry of the factor, and of the data at each lag.
_ENVELOPE_WORK, _LAG_WORK = 1.2e-8, 6e-9


def first_guess(matrix: Array, timed: bool, ridges: Sequence[float] = _CHAINED_RIDGES) -> Array:
    """Return the matrix completed by chained regressions, under a ridge that falls.

    Each regression learns only from the rows in which its series was observed. EM also learns from
    its own fills, so from a poor start it would keep them. The variance that the others' fills lack
    is added, or they would come to obey any relation that the few complete rows allow.
    """
    gaps, guess = np.isnan(matrix), np.ones((len(matrix), matrix.shape[1] + 1))
    guess[:, :-1] = bridged(matrix) if timed else np.nan_to_num(matrix)
    gaps &= ~gaps.all(axis=1, keepdims=True)
    products, identity = guess.T @ guess, np.eye(guess.shape[1])
    only = np.pad(
        (~gaps).T.astype(np.float32) @ gaps, (0, 1)
    )  # rows with the first, not the second
    variances = np.zeros(len(identity))
    missing = {k: np.flatnonzero(gaps[:, k]) for k in np.flatnonzero(gaps.any(axis=0))}
    for ridge in ridges:
        for k, own in missing.items():
            rows = guess.take(own, axis=0)
            seen = products - rows.T @ rows
            count = max(seen[-1, -1], 1)
            added = np.diag(ridge * count + only[k] * variances)
            column = np.linalg.solve(seen + added, identity[k])
            column /= column[k]
            variances[k] = column @ seen @ column / count
            guess[own, k] = rows[:, k] = rows[:, k] - rows @ column
            products[k] = products[:, k] = seen[k] + rows[:, k] @ rows
    return guess[:, :-1]


def _with_smooth_series(matrix: Array, guess: Array) -> Array:
    """Bridge the series whose gaps a line crosses with less error than the guess leaves."""
    (columns, firsts, stops), lines = runs(np.isnan(matrix)), bridged(matrix)
    lengths, result = (stops - firsts) * 1.0, guess.copy()
    precision = np.linalg.inv(np.atleast_2d(np.cov(guess.T)) + 1e-9 * np.eye(guess.shape[1]))
    for k in np.unique(columns):
        own, series = lengths[columns == k], matrix[:, k]
        lag = int(np.ceil(own @ own / own.sum() / 2))
        bends = (
            series[lag:-lag] - (series[: -2 * lag] + series[2 * lag :]) / 2
            if 2 * lag < len(series)
            else lengths[:0]
        )
        bends = bends[~np.isnan(bends)]
        if len(bends) > lag and np.mean(bends**2) * precision[k, k] < 1:
            result[:, k] = lines[:, k]
    return result


class Regression(OnSeries):
    """Its settings are the order of a vector autoregression, and whether the series have one unit.

    If they have, the start leans more on those that vary more, as parts of one body do.
    """

    purpose = "finds linear relations between the series, also where one leads another"
    most_series = 200

    def candidates(self, task: Task) -> Sequence[Settings]:
        count, length = task.axes.matrix_shape(task.shape)
        most = min(length // _TIMES_PER_TERM, _MOST_TERMS) // count
        orders = sorted({min(order, most) for order in _ORDERS} - {0}) if task.axes.timed else []
        plain = [(order, False) for order in [0] * (count > 1) + orders]
        low, high = np.quantile(levels(as_columns(task))[2], [0.05, 0.95])
        shared = [((*orders, 0)[0], True)] * bool(_ONE_UNIT[0] * low < high < _ONE_UNIT[1] * low)
        return plain[:2] + shared + plain[2:]

    def work(self, task: Task, settings: Settings) -> float:
        (count, length), order = task.axes.matrix_shape(task.shape), settings[0]
        if (key := ("envelope", order)) not in task.cache:
            widths = np.diff(envelope(~task.axes.as_matrix(task.data.mask()).T, order)[3])
            task.cache[key] = _GAP_WORK * np.sum(widths**2.0) + _ENVELOPE_WORK * widths.sum()
        terms = (order + 1) * count
        dense = length * terms * (_TIME_WORK * terms + _LAG_WORK) + _EIGEN_WORK * terms**3
        start = _GAP_WORK * len(_CHAINED_RIDGES) * (task.data.size - len(task.data)) * count**2
        return float((_ROUNDS + 3) * (task.cache[key] + dense + _CALLS) + start / 2)

    def learn(self, matrix: Array, task: Task, settings: Settings) -> tuple[State, Array]:
        (order, shared), timed = settings, task.axes.timed
        if shared:
            counts, _, spreads = levels(as_columns(task))
            sizes = spreads[counts > 0] / spreads[counts > 0].max()
            sizes = np.maximum(sizes / np.sqrt(np.mean(sizes**2)), 1 / _ONE_UNIT[1])
            start = first_guess(matrix * sizes, timed, _CHAINED_RIDGES + _FURTHER_RIDGES) / sizes
        else:
            start = first_guess(matrix, timed)
        start = _with_smooth_series(matrix, start) if order else start
        model = learn(matrix, order, _ROUNDS, task.seed, start)
        return model._asdict(), Gaps(model, matrix).completed()

    def _gaps(self, matrix: Array, state: State) -> Gaps:
        """A short stretch gets empty steps before it, as the model needs a past."""
        weights, level = state["weights"], state["level"]
        if weights.shape[1:] != (matrix.shape[1],) * 2 or level.shape != matrix.shape[1:]:
            raise ValueError("The saved model is damaged: its regression has the wrong shape")
        padded = np.pad(matrix, ((2 * (len(weights) - 1), 0), (0, 0)), constant_values=np.nan)
        return Gaps(Autoregression(weights, level), padded)

    def complete(self, matrix: Array, task: Task, state: State) -> Array:
        return self._gaps(matrix, state).completed()[-len(matrix) :]

    def noise(self, task: Task, states: Sequence[Any], gaps: Array) -> Callable[..., Array] | None:
        if not states:
            return None
        matrix, state = self.standardized(task, states[-1])
        found, unit = self._gaps(matrix, state), state | {"mean": 0.0, "spread": 1.0}
        mean = found.completed()

        def draw(seed: int) -> Array:
            errors = (found.completed(np.random.default_rng(seed)) - mean)[-len(matrix) :]
            return self.restored(task, unit, errors).reshape(-1)[gaps]

        return draw
