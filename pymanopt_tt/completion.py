"""Tensor-train completion: the start, the growth of the ranks, and their choice.

Completion from few samples usually fails because an underfitted train grows spikes where
nothing was sampled. Two things prevent that here: a ridge term in proportion to the misfit,
which vanishes as the fit becomes exact, and a detour through ranks above the target.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_tt.adaptive import ranks_above
from pymanopt_tt.algebra import as_real, check_indices, entries, ranks_of, round_train
from pymanopt_tt.least_squares import LeastSquares
from pymanopt_tt.linalg import Array
from pymanopt_tt.manifold import Seed
from pymanopt_tt.ranks import Ranks, check_ranks, check_shape, clip_ranks, manifold_dimension
from pymanopt_tt.vectors import Point

_HELD_OUT = 0.1
_RIDGE = 0.7  # times the density and the misfit to the power 1.5


def _enlarge(point: Point, ranks: Sequence[int], rng: np.random.Generator) -> Point:
    """Raise the ranks by perturbing each core, so new directions stay close to the old ones."""
    cores = []
    for j, core in enumerate(point):
        padded = rng.standard_normal((ranks[j], core.shape[1], ranks[j + 1]))
        padded *= 1e-2 * np.linalg.norm(core) / np.linalg.norm(padded)
        padded[: core.shape[0], :, : core.shape[2]] = core
        cores.append(padded)
    return Point(round_train(cores, ranks))


def _first_guess(fit: LeastSquares, rng: np.random.Generator) -> Point:
    """Return a nearly constant train at the values' mean, or a small one if that is zero."""
    level = np.mean(fit.values)
    level = np.copysign(max(abs(level), 1e-2 / np.sqrt(len(fit.values))), level)
    cores = [1 + 0.01 * rng.standard_normal((1, size, 1)) for size in fit.shape]
    return Point(round_train([level * cores[0], *cores[1:]], 1))


def _damped(fit: LeastSquares, point: Point, steps: int, weight: float = 1.0) -> Point:
    fit.ridge = weight * _RIDGE * fit.density * min(fit.misfit(point), 1) ** 1.5
    return fit.descend(point, steps, stall=1e-3)


def _anneal(fit: LeastSquares, point: Point, goal: float) -> Point:
    """Relax the ridge until the misfit reaches ``goal`` or stops falling."""
    for stage in range(20):
        before = fit.misfit(point)
        if before < goal:
            break
        point = _damped(fit, point, 10, 0.9**stage)
        if fit.misfit(point) > 0.995 * before:
            break
    return point


def _fit_ranks(fit: LeastSquares, ranks: tuple[int, ...], rng: np.random.Generator) -> Point:
    wide = [1, *(rank + min(rank // 2 + 1, 4) for rank in ranks[1:-1]), 1]
    point, cap = _first_guess(fit, rng), 1
    while cap < max(wide):
        point = _damped(fit, point, 4)
        cap *= 3
        point = _enlarge(point, clip_ranks(fit.shape, [min(cap, rank) for rank in wide]), rng)
    point = Point(round_train(_anneal(fit, point, goal=0.05), ranks))
    return _anneal(fit, point, goal=0.1)


def _growing_ranks(shape: tuple[int, ...], count: int) -> Iterator[tuple[int, ...]]:
    """Yield growing ranks until they are full or have more freedom than there are samples."""
    cap, ranks = 1, clip_ranks(shape, 1)
    while True:
        yield ranks
        cap += max(cap // 2, 1)
        previous, ranks = ranks, clip_ranks(shape, cap)
        if ranks == previous or manifold_dimension(shape, ranks) > count:
            return


def _choose_ranks(
    whole: LeastSquares, indices: Array, rng: np.random.Generator
) -> tuple[Point, float]:
    """Return the train that best predicts held-out samples, and the ridge that gave it."""
    held = rng.permutation(len(indices)) < _HELD_OUT * len(indices)
    fit = LeastSquares(indices[~held], whole.values[~held], whole.shape, whole.tol)
    held_indices, truth = indices[held], whole.values[held]
    size = float(np.linalg.norm(truth)) or 1.0
    exact = max(100 * whole.tol, 1e-12)

    def error(cores: Sequence[Array]) -> float:
        return max(float(np.linalg.norm(entries(cores, held_indices) - truth)) / size, exact)

    point = best = _first_guess(fit, rng)
    least, ridge, idle = np.inf, 0.0, 0
    for ranks in _growing_ranks(fit.shape, len(fit.values)):
        point = _anneal(fit, _enlarge(point, ranks, rng), goal=fit.tol)
        candidates = [(point, fit.ridge)]
        # Singular values about as large as the error are likely to be that error.
        for fewer in sorted({ranks_above(point, k * error(point)) for k in (0.5, 2)}):
            if fewer != ranks:
                refitted = _anneal(fit, Point(round_train(point, fewer)), fit.tol)
                candidates.insert(-1, (refitted, fit.ridge))
        idle += 1
        for candidate, weight in candidates:
            if error(candidate) < 0.99 * least:
                best, least, ridge, idle = candidate, error(candidate), weight, 0
        # While nothing is predicted yet, low ranks say little about higher ones.
        if least <= exact or idle >= (2 if least < 0.8 else 5):
            break
    for bond in range(1, len(fit.shape)):
        while (lower := list(ranks_of(best)))[bond] > 1:
            lower[bond] -= 1
            trimmed = round_train(best, clip_ranks(fit.shape, lower))
            if error(trimmed) > 1.01 * least:
                break
            best = Point(trimmed)
    return best, ridge if least > 1e-3 else 0.0


def complete(
    indices: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    ranks: Ranks | None = None,
    *,
    max_iter: int = 500,
    tol: float = 1e-10,
    random_state: Seed = 0,
) -> Point:
    """Fit a tensor train to some of a tensor's entries (Riemannian TT completion, RTTC).

    Time and memory per step are linear in the number of samples and in the order.

    Args:
        indices: Integers of shape ``(count, order)``. A repeated index counts each time.
        values: The entries there, of shape ``(count,)``.
        shape: The tensor's shape.
        ranks: As for `FixedRankTT`. None grows them for as long as that predicts a held-out
            tenth of the samples better, and then fits all the samples.
        max_iter: The most steps of the last stage, at the final ranks.
        tol: The relative error on the samples at which to stop.
        random_state: Seeds the start and the held-out samples.

    Returns:
        A point of ``FixedRankTT(shape, ranks)``: a list of float64 cores.

    Example:
        >>> table = np.outer(np.arange(1, 9), np.arange(1, 9))
        >>> known = np.argwhere(table % 5 != 1)
        >>> cores = complete(known, table[tuple(known.T)], table.shape, ranks=1)
        >>> entries(cores, [[5, 5]]).round(6)
        array([36.])
    """
    sizes = check_shape(shape)
    rows, numbers = check_indices(indices, sizes), as_real(values, "values").astype(np.float64)
    if numbers.shape != (len(rows),) or not len(rows):
        raise ValueError(
            f"Give at least one sample, and one value per row of indices; got {len(rows)} rows "
            f"and values of shape {numbers.shape}"
        )
    if ranks is None and len(rows) < 10:
        raise ValueError("Choosing the ranks needs at least 10 samples; pass ranks")
    bonds = check_ranks(sizes, 1 if ranks is None else ranks)
    peak = np.abs(numbers).max()
    if peak == 0:
        return Point(round_train([np.zeros((1, size, 1)) for size in sizes], bonds))
    scale = peak * np.linalg.norm(numbers / peak)
    fit, rng = LeastSquares(rows, numbers / scale, sizes, tol), np.random.default_rng(random_state)
    if ranks is None:
        point, fit.ridge = _choose_ranks(fit, rows, rng)
    else:
        point, fit.ridge = _fit_ranks(fit, bonds, rng), 0.0
    point = fit.descend(point, max_iter, stall=1e-5)
    return Point([*point[:-1], scale * point[-1]])
