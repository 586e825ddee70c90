"""Patterns that repeat without a period: a gap is filled from stretches with like surroundings."""

from collections.abc import Sequence

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.series import OnSeries, State, bridge, runs
from pymanopt_tt.linalg import Array

_MARGINS = (16, 40, 96)  # steps compared on each side of a gap
_LENGTHS = (0.25, 1.5)  # of the gaps for which a margin is used, over it
_TAPS = 12  # means into which a margin is gathered
_LEVEL_WEIGHT = 0.1  # of a difference in level, against one in shape
_ANALOGUES = 16
_CANDIDATES = 300  # the nearest places, among which those are picked apart from each other
_RIDGE = 3.0  # on an analogue's weight, times its squared distance
_LEAST_SEEN = 0.7  # of an analogue of the gap itself
_MARGINS_NEEDED = 20
_BATCH = 1 << 21  # distances held at once
_DISTANCE_WORK, _TAP_WORK, _GAP_WORK = 1.2e-8, 1.2e-10, 4e-4


def _sides(completed: Array, margin: int) -> tuple[Array, Array]:
    """Describe, for each time, the margin that ends before it and the one that starts at it."""
    ends = np.unique(np.round(np.linspace(0, 1, _TAPS + 1) ** 1.5 * margin).astype(int))
    sums = np.cumsum(np.pad(completed, ((margin + 1, margin), (0, 0)), "edge"), axis=0)
    times, sides = margin + np.arange(len(completed) + 1)[:, None], []
    for sign in -1, 1:
        means = sign * np.diff(sums[times + sign * ends], axis=1) / np.diff(ends)[:, None]
        means -= (1 - _LEVEL_WEIGHT**0.5) * means.mean(axis=1, keepdims=True)
        sides.append(means.reshape(len(means), -1).astype(np.float32))
    return sides[0], sides[1]


def _distances(side: Array, chosen: Array) -> Array:
    squares = np.einsum("ij,ij->i", side, side)
    return squares[chosen, None] + squares - 2 * side[chosen] @ side.T


def _apart(places: Array, least: int) -> Array:
    """Return the numbers of the first places that lie this far from all those before them."""
    free, kept = np.ones(len(places), bool), list[int]()
    while len(kept) < _ANALOGUES and free.any():
        kept.append(int(np.argmax(free)))
        free &= np.abs(places - places[kept[-1]]) >= least
    return np.array(kept)


def _weights(differences: Array) -> Array:
    """Return the weights under which the analogues' surroundings add up to the gap's.

    The further an analogue is, the more its weight is held back.
    """
    gram = differences @ differences.T
    sizes = np.diagonal(gram) + 1e-9
    penalties = _RIDGE * sizes**2 / np.median(sizes)
    weights = np.linalg.solve(gram + np.diag(penalties), np.ones(len(gram)))
    return weights / weights.sum()


def _fill(matrix: Array, margin: int, lengths: tuple[float, float]) -> Array:
    """Fill the gaps whose lengths lie in a range."""
    gaps, steps = np.isnan(matrix), np.arange(len(matrix))
    lines = [
        np.interp(steps, steps[~g], x[~g]) if not g.all() else 0.0 * steps
        for x, g in zip(matrix.T, gaps.T, strict=True)
    ]
    completed, result = np.column_stack(lines), matrix.copy()
    missing = np.pad(np.cumsum(gaps, axis=0), ((1, 0), (0, 0)))
    (before, after), (columns, firsts, stops) = _sides(completed, margin), runs(gaps)
    chosen = (lengths[0] <= stops - firsts) & (stops - firsts <= lengths[1])
    columns, firsts, stops = columns[chosen], firsts[chosen], stops[chosen]
    spans, which = np.unique(np.column_stack([firsts, stops]), axis=0, return_inverse=True)
    edged = (
        np.pad(matrix, ((1, 1), (0, 0)), constant_values=np.nan),
        np.pad(completed, ((1, 1), (0, 0)), "edge"),
    )
    for part in np.array_split(np.arange(len(spans)), len(spans) * len(matrix) // _BATCH + 1):
        left, right = _distances(before, spans[part, 0]), _distances(after, spans[part, 1])
        for k, number in enumerate(part):
            (first, stop), own = spans[number], columns[which.ravel() == number]
            length = stop - first
            total = left[k, :-length] * (first > 0) + right[k, length:] * (stop < len(matrix))
            lost = (missing[length:, own] - missing[:-length, own]).max(axis=1)
            total[lost > (1 - _LEAST_SEEN) * length] = np.inf
            places = np.argpartition(total, min(_CANDIDATES, len(total) - 1))[:_CANDIDATES]
            places = places[np.argsort(total[places], kind="stable")]
            if not len(places := places[np.isfinite(total[places])]):
                continue
            places = places[_apart(places, max(min(length, margin) // 4, 1))]
            sides = [(before[places] - before[first]) * (first > 0)]
            sides += [(after[places + length] - after[stop]) * (stop < len(matrix))]
            weights = _weights(np.hstack(sides).astype(float))
            stretches = edged[1][:, own][places[:, None] + np.arange(length + 2)]
            mean = np.tensordot(weights, stretches, 1)
            spread = np.sum((stretches - mean) ** 2, axis=(0, 1)) + 1e-12
            change = np.sum(np.diff(stretches - mean, axis=1) ** 2, axis=(0, 1))
            memory = np.clip(1 - change / spread / 2, 0, 0.9999)
            misses = edged[0][[first, stop + 1]][:, own] - mean[[0, -1]]
            inside = np.arange(1, length + 1)[:, None]
            result[first:stop, own] = mean[1:-1] + bridge(
                inside, length, misses[0], misses[1], memory
            )
    return result


def _averaged(matrix: Array, margins: Sequence[int]) -> Array:
    """Fill each gap with the margins that suit its length. The last two take all longer gaps."""
    fills = []
    for k, margin in enumerate(margins):
        longest = _LENGTHS[1] * margin if k < len(margins) - 2 else np.inf
        fills.append(_fill(matrix, margin, (_LENGTHS[0] * margin * (k > 0), longest)))
    return np.ma.masked_invalid(fills).mean(axis=0).filled(np.nan)


class Analogues(OnSeries):
    """Its settings are some margins. It keeps no data, so new data is its own library."""

    purpose = "copies stretches whose surroundings look like the gap's"
    most_series = 16

    def applies(self, task: Task) -> bool:
        return super().applies(task) and task.axes.timed

    def candidates(self, task: Task) -> Sequence[list[int]]:
        length = task.axes.matrix_shape(task.shape)[1]
        margins = [margin for margin in _MARGINS if _MARGINS_NEEDED * margin <= length]
        return [margins] * bool(margins)

    def work(self, task: Task, settings: list[int]) -> float:
        gaps = ~task.axes.as_matrix(task.data.mask()).T
        count = len(np.unique(np.column_stack(runs(gaps)[1:]), axis=0)) * min(len(settings), 2)
        return count * (
            _GAP_WORK + len(gaps) * (_DISTANCE_WORK + _TAP_WORK * _TAPS * gaps.shape[1])
        )

    def learn(self, matrix: Array, task: Task, settings: list[int]) -> tuple[State, Array]:
        return {"margin": settings}, _averaged(matrix, settings)

    def complete(self, matrix: Array, task: Task, state: State) -> Array:
        margins = np.atleast_1d(state["margin"]).tolist()
        enough = len(matrix) >= _MARGINS_NEEDED * max(margins) / 4
        return _averaged(matrix, margins) if enough else matrix
