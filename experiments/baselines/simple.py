"""What a sceptic would try first."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from experiments.baselines.problem import Problem, Result, fold, iterate, unfold
from krettah.core.baselines import simple_fills
from krettah.core.observations import observe
from pymanopt_tt.linalg import Array


def _simple(problem: Problem, name: str) -> Result:
    fills = simple_fills(observe(problem.data), np.arange(problem.data.size), problem.time_axis)
    return Result(fills[name].reshape(problem.data.shape))


def series_mean(problem: Problem, seed: int) -> Result:
    return _simple(problem, "series mean")


def interpolation(problem: Problem, seed: int) -> Result:
    return _simple(problem, "interpolation")


def time_smoother(problem: Problem, seed: int, *, width: float) -> Result:
    """A Gaussian-weighted mean of the observed neighbours in time; the series mean far from any."""
    totals, weights = (
        ndimage.gaussian_filter1d(array, width, problem.time_axis, mode="constant")
        for array in (problem.zero_filled, problem.seen.astype(float))
    )
    return Result((totals + 1e-3 * series_mean(problem, seed).estimate) / (weights + 1e-3))


def _outer_rows(matrix: Array) -> Array:
    return (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)


def ppca(
    problem: Problem, seed: int, *, rank: int, axis: int, tol: float = 1e-3, steps: int = 300
) -> Result:
    """Probabilistic PCA by EM (Tipping and Bishop, 1999), on the fibres along ``axis``.

    Along time, each series has a level of its own; along another axis, each index has.
    """
    return iterate(_ppca_steps(problem, rank, axis), tol, steps)


def _ppca_steps(problem: Problem, rank: int, axis: int) -> Iterator[Array]:
    values, seen = unfold(problem.zero_filled, axis).T / problem.size, unfold(problem.seen, axis).T
    across, weights = int(axis == problem.time_axis), seen.astype(float)
    counts = np.maximum(weights.sum(across, keepdims=True), 1)
    level = values.sum(across, keepdims=True) / counts
    centred = weights * (values - level)
    spectrum, vectors = np.linalg.eigh(centred.T @ centred / len(values) / seen.mean())
    rank = min(rank, len(spectrum) - 1)
    loadings, noise = vectors[:, -rank:] * np.sqrt(np.abs(spectrum[-rank:])), centred.var()
    while True:
        grams = (weights @ _outer_rows(loadings)).reshape(-1, rank, rank)
        inverses = np.linalg.inv(grams + noise * np.eye(rank))
        scores = np.einsum("nij,nj->ni", inverses, centred @ loadings)
        doubt = (weights.T @ (noise * inverses.reshape(len(values), -1))).reshape(-1, rank, rank)
        moments = doubt + (weights.T @ _outer_rows(scores)).reshape(-1, rank, rank)
        sums = (centred.T @ scores)[..., None]
        loadings = np.linalg.solve(moments + 1e-9 * np.eye(rank), sums)[..., 0]
        signal = scores @ loadings.T
        level = (weights * (values - signal)).sum(across, keepdims=True) / counts
        centred = weights * (values - level)
        unexplained = np.sum((centred - weights * signal) ** 2)
        noise = (
            unexplained + np.einsum("ti,tij,tj", loadings, doubt, loadings)
        ) / seen.sum() + 1e-12
        yield fold((signal + level).T, axis, problem.data.shape) * problem.size
