"""What the ingredients share that see the data as a matrix of times by series."""

from typing import Any

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.contest import Contest
from krettah.ingredients.protocol import Fill, Ingredient
from krettah.ingredients.tryouts import Tryouts
from pymanopt_tt.linalg import Array

State = dict[str, Any]

_NEW_LEVEL = 16  # entries that new data needs to show that a series' level has moved,
_FAR_LEVEL = 3.0  # by this many standard deviations
_MOST_MEMORY = 0.99999
_FEWEST_TIMES = 30


def as_columns(task: Task) -> Array:
    return np.array(task.axes.as_matrix(task.data.dense()).T, np.float64, order="C")


def levels(matrix: Array) -> tuple[Array, Array, Array]:
    """Return each column's count, mean and standard deviation, the last never zero."""
    counts, filled = np.count_nonzero(~np.isnan(matrix), axis=0), np.nan_to_num(matrix)
    peak = np.maximum(np.abs(filled).max(axis=0), np.finfo(float).tiny)
    mean = (filled / peak).sum(axis=0) / np.maximum(counts, 1)
    spread = np.sqrt(np.nansum((matrix / peak - mean) ** 2, axis=0) / np.maximum(counts, 1))
    return counts, peak * mean, peak * np.maximum(spread, 1e-12)


def runs(gaps: Array) -> tuple[Array, Array, Array]:
    """Return the column, the first row and the row after the last of each run of gaps."""
    steps = np.diff(gaps.T.astype(np.int8), prepend=0, append=0)
    (columns, firsts), stops = np.nonzero(steps > 0), np.nonzero(steps < 0)[1]
    return columns, firsts, stops


def bridge(steps: Array, length: Any, before: Any, after: Any, memory: Any) -> Array:
    """Return the mean of a first-order autoregression at steps 1 to ``length`` between two values.

    Either of those may be NaN, for unknown.
    """
    near, far, whole = memory**steps, memory ** (length + 1 - steps), memory ** (length + 1)
    first = np.where(np.isnan(before), whole * np.nan_to_num(after), before)
    last = np.where(np.isnan(after), whole * first, after)
    return (near * (first - whole * last) + far * (last - whole * first)) / (1 - whole**2)


def carry(completed: Array, spans: tuple[Array, ...], ends: Array, memory: Array) -> None:
    """Add to each of the `runs` a `bridge` between two values, with its series' memory."""
    (columns, firsts, _), lengths = spans, spans[2] - spans[1]
    run = np.repeat(np.arange(len(lengths)), lengths)
    steps = np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
    own = np.clip(memory, 0, _MOST_MEMORY)[columns[run]]
    completed[firsts[run] + steps, columns[run]] += bridge(
        steps + 1, lengths[run], ends[0, run], ends[1, run], own
    )


def bridged(matrix: Array) -> Array:
    """Return standardised series, each completed on its own."""
    changes, spans = np.diff(matrix, axis=0) ** 2, runs(np.isnan(matrix))
    memory = (
        1 - (np.nansum(changes, axis=0) + 1e-3) / (np.sum(~np.isnan(changes), axis=0) + 1e-3) / 2
    )
    padded, completed = (
        np.pad(matrix, ((1, 1), (0, 0)), constant_values=np.nan),
        np.nan_to_num(matrix),
    )
    carry(completed, spans, padded[np.array([spans[1], spans[2] + 1]), spans[0]], memory)
    return completed


class OnSeries(Ingredient):
    """A subclass works on standardised series, of which it never sees an empty one in a fit."""

    most_series = 0

    def learn(self, matrix: Array, task: Task, settings: Any) -> tuple[State, Array]:
        """Return what is learned, and the completed matrix."""
        raise NotImplementedError

    def complete(self, matrix: Array, task: Task, state: State) -> Array:
        raise NotImplementedError

    def applies(self, task: Task) -> bool:
        count, length = task.axes.matrix_shape(task.shape)
        return count <= self.most_series and length >= _FEWEST_TIMES

    def search(self, contest: Contest) -> Tryouts:
        return Tryouts(self, contest)

    def standardized(self, task: Task, state: State) -> tuple[Array, State]:
        """Return new data in the fitted units; or in its own, where its level has moved."""
        matrix = as_columns(task)[:, state["live"]]
        counts, mean, spread = levels(matrix)
        moved = (counts >= _NEW_LEVEL) & (
            np.abs(mean - state["mean"]) > _FAR_LEVEL * state["spread"]
        )
        mean, spread = (
            np.where(moved, mean, state["mean"]),
            np.where(moved, spread, state["spread"]),
        )
        return (matrix - mean) / spread, state | {"mean": mean, "spread": spread}

    def restored(self, task: Task, state: State, completed: Array) -> Array:
        matrix = np.full((len(state["live"]), len(completed)), np.nan, task.data.values.dtype)
        matrix[state["live"]] = (state["mean"] + state["spread"] * completed).T
        return np.ascontiguousarray(task.axes.from_matrix(matrix, task.shape))

    def fit_fill(self, task: Task, settings: Any) -> tuple[State, Fill]:
        matrix = as_columns(task)
        counts, mean, spread = levels(matrix)
        live = counts > 0
        state = {"live": live, "mean": mean[live], "spread": spread[live]}
        learned, completed = self.learn(((matrix - mean) / spread)[:, live], task, settings)
        task.control.tick(self.work(task, settings))
        return state | learned, Fill(self.restored(task, state, completed))

    def fill(self, task: Task, state: State) -> Array:
        matrix, state = self.standardized(task, state)
        return self.restored(task, state, self.complete(matrix, task, state))
