"""Curved relations and clusters: several mixtures of Gaussians, each linear where it holds."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from krettah.core.task import Task
from krettah.ingredients.regression import first_guess
from krettah.ingredients.series import OnSeries, State, carry, runs
from pymanopt_tt.linalg import Array

_MIXTURES, _ROUNDS = 3, 8
_ROWS_PER_CLUSTER = 60
_MOST_CLUSTERS, _MOST_ROWS = 50, 5000
_NEAREST = 5  # clusters in which a row is weighed, except in the rounds that weigh it in all
_FULL_ROUNDS = (0, 3)
_PRIOR = 0.5  # rows, for each series, of the pooled covariance within each cluster's own
_FLOOR = 1e-6
_SOFTNESS = 0.6  # clusters are fitted to few rows, so their densities are trusted to this power
_PAIR_WORK, _CALLS = (1e-7, 1.1e-9), 3e-3  # for a row in a cluster, and for each pair of series


def _condition(rows: Array, chosen: Array, mixture: State, noise: Array) -> tuple[Array, Array]:
    from krettah.ingredients.loops import condition_clusters

    if mixture["precisions"].shape != (len(mixture["logs"]), *[rows.shape[1]] * 2):
        raise ValueError("The saved model is damaged: its clusters have the wrong shape")
    return condition_clusters(
        rows, chosen, mixture["means"], mixture["precisions"], mixture["logs"], noise
    )


def _all(rows: Array, mixture: State) -> Array:
    return np.tile(np.arange(len(mixture["logs"])), (len(rows), 1))


def _fitted(points: Array, members: Array, shares: Array, count: int) -> State:
    """Return the mixture of points that each belong to one cluster with some share."""
    order, width = np.argsort(members, kind="stable"), points.shape[1]
    parts = np.split(order, np.searchsorted(members[order], np.arange(1, count)))
    parts = [part for part in parts if shares[part].sum() > 1] or [order]
    sizes = np.array([shares[part].sum() for part in parts])
    means = np.array([shares[part] @ points[part] for part in parts]) / sizes[:, None]
    offsets = (
        np.sqrt(shares[p, None]) * (points[p] - m) for p, m in zip(parts, means, strict=True)
    )
    scatters = np.array([each.T @ each for each in offsets])
    prior = _PRIOR * width + 1
    pooled = scatters.sum(axis=0) / sizes.sum() + _FLOOR * np.eye(width)
    precisions = np.linalg.inv((scatters + prior * pooled) / (sizes + prior)[:, None, None])
    logs = np.log(sizes) + np.linalg.slogdet(precisions)[1] / 2
    return {"means": means, "precisions": precisions, "logs": logs}


def _learn(rows: Array, guess: Array, count: int, rng: np.random.Generator) -> State:
    """Stochastic EM, from the cells of some rows picked at random."""
    centres = guess[rng.choice(len(rows), count, replace=False)]
    members = np.argmax(guess @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    mixture = _fitted(guess, members, np.ones(len(rows)), count)
    for done in range(_ROUNDS):
        noise = rng.standard_normal(rows.shape)
        if done in _FULL_ROUNDS or len(mixture["logs"]) < count:
            count = len(mixture["logs"])
            densities = _condition(rows, _all(rows, mixture), mixture, noise)[0]
            chosen = np.argsort(-densities, axis=1)[:, :_NEAREST].copy()
        densities, filled = _condition(rows, chosen, mixture, noise)
        shares = special.softmax(densities, axis=1)
        kept = shares > 0.01
        mixture = _fitted(filled[kept].astype(float), chosen[kept], shares[kept], count)
    return mixture


def _means(rows: Array, mixtures: Sequence[State]) -> Array:
    result, open_rows = rows.copy(), np.flatnonzero(np.isnan(rows).any(axis=1))
    for part in np.array_split(open_rows, len(open_rows) // 1000 + 1):
        own, total = rows[part], 0.0
        for mixture in mixtures:
            densities, filled = _condition(own, _all(own, mixture), mixture, np.zeros(own.shape))
            total += (special.softmax(_SOFTNESS * densities, axis=1)[:, None] @ filled)[:, 0]
        result[part] = total / len(mixtures)
    return result


def _joined(matrix: Array, mixtures: Sequence[State], memory: Array | None) -> tuple[Array, Array]:
    """Fill the gaps, and carry into each what the mixtures miss at its two ends.

    Returns:
        The completed matrix, and how much of a miss each series keeps from step to step.
    """
    completed, (columns, firsts, stops) = _means(matrix, mixtures), runs(np.isnan(matrix))
    padded = np.pad(matrix, ((2, 2), (0, 0)), constant_values=np.nan)
    times = np.array([firsts + 1, stops + 2, firsts, stops + 3])
    hidden, (used, places) = padded.copy(), np.unique(times, return_inverse=True)
    hidden[times, columns] = np.nan
    misses = (padded[used] - _means(hidden[used], mixtures))[places.reshape(times.shape), columns]
    if memory is None:
        both, count = ~np.isnan(misses[:2] * misses[2:]), matrix.shape[1]
        near, far = (np.where(both, part, 0) for part in (misses[:2], misses[2:]))
        change, size = (
            np.bincount(columns, x.sum(axis=0), count)
            for x in ((near - far) ** 2, near**2 + far**2)
        )
        prior = size.sum() / max(len(columns), 1), change.sum() / max(len(columns), 1)
        memory = np.clip(1 - (change + 3 * prior[1]) / (size + 3 * prior[0] + 1e-300), 0, 1)
    carry(completed, (columns, firsts, stops), misses, memory)
    return completed, memory


class Clusters(OnSeries):
    """Its settings are the number of clusters."""

    purpose = "finds groups of similar times or rows, and the relations within each"
    most_series = 32

    def applies(self, task: Task) -> bool:
        return super().applies(task) and task.axes.matrix_shape(task.shape)[0] > 1

    def candidates(self, task: Task) -> Sequence[int]:
        rows = min(task.axes.matrix_shape(task.shape)[1], _MOST_ROWS)
        return sorted({min(rows // _ROWS_PER_CLUSTER, _MOST_CLUSTERS)} - {0, 1})

    def work(self, task: Task, settings: int) -> float:
        count, length = task.axes.matrix_shape(task.shape)
        pairs: float = min(length, _MOST_ROWS) * (len(_FULL_ROUNDS) * settings + _ROUNDS * _NEAREST)
        pairs += min(task.data.size - len(task.data), length) * settings * (1 + task.axes.timed / 2)
        return _MIXTURES * (pairs * (_PAIR_WORK[0] + _PAIR_WORK[1] * count**2) + _ROUNDS * _CALLS)

    def learn(self, matrix: Array, task: Task, settings: int) -> tuple[State, Array]:
        rng, guess = np.random.default_rng(task.seed), first_guess(matrix, task.axes.timed)
        useful, mixtures = np.flatnonzero(~np.isnan(matrix).all(axis=1)), []
        for _ in range(_MIXTURES):
            rows = rng.permutation(useful)[:_MOST_ROWS]
            mixtures.append(_learn(matrix[rows], guess[rows], min(settings, len(rows)), rng))
        if not task.axes.timed:
            return {"mixtures": mixtures, "memory": None}, _means(matrix, mixtures)
        completed, memory = _joined(matrix, mixtures, None)
        return {"mixtures": mixtures, "memory": memory}, completed

    def complete(self, matrix: Array, task: Task, state: State) -> Array:
        if state["memory"] is None:
            return _means(matrix, state["mixtures"])
        return _joined(matrix, state["mixtures"], state["memory"])[0]
