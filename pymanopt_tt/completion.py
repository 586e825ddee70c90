"""Tensor-train completion: the start, the growth of the ranks, and their choice.

Completion from few samples usually fails because an underfitted train grows spikes where
nothing was sampled. Two things prevent that here: a ridge term in proportion to the misfit,
which vanishes as the fit becomes exact, and a detour through ranks above the target.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_tt.adaptive import ranks_above
from pymanopt_tt.algebra import (
    as_numbers,
    check_indices,
    entries,
    in_double,
    ranks_of,
    round_train,
    shape_of,
)
from pymanopt_tt.least_squares import LeastSquares
from pymanopt_tt.linalg import Array
from pymanopt_tt.manifold import Seed, normal_sampler
from pymanopt_tt.ranks import Ranks, check_ranks, check_shape, clip_ranks, manifold_dimension
from pymanopt_tt.results import AdaptiveResult, check_limits
from pymanopt_tt.vectors import Point

_FEWEST = 10  # samples, for any to be held out
_CHECKED = 200  # held-out samples are enough to check given ranks
_OVERFIT = 3.0  # the held-out error over the misfit
_NOTABLE = 1e-3  # a smaller misfit counts as this
_SETTLED = 1e-6  # a held-out error that no other fit need try to beat
_HOPELESS = 0.5
_CLEARLY = 0.9
_CHECK_MARGIN = 0.03  # of tol, for the misfit, so that the held-out error can meet it
_RIDGE = 0.7  # times the density and the misfit to the power 1.5


def _enlarge(point: Point, ranks: Sequence[int], rng: np.random.Generator) -> Point:
    """Raise the ranks by perturbing each core, so new directions stay close to the old ones."""
    cores = []
    for j, core in enumerate(point):
        padded = normal_sampler(rng, np.iscomplexobj(core))((ranks[j], core.shape[1], ranks[j + 1]))
        padded *= 1e-2 * np.linalg.norm(core) / np.linalg.norm(padded)
        padded[: core.shape[0], :, : core.shape[2]] = core
        cores.append(padded)
    return Point(round_train(cores, ranks))


def _first_guess(fit: LeastSquares, rng: np.random.Generator) -> Point:
    """Return a nearly constant train at the values' mean, or a small one if that is zero."""
    level = np.mean(fit.values)
    level = (np.sign(level) or level + 1) * max(abs(level), 1e-2 / np.sqrt(len(fit.values)))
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


def _growing_ranks(shape: tuple[int, ...], count: int, most: Sequence[Any]) -> Iterator[Any]:
    """Yield growing ranks until they are full or have more freedom than there are samples."""
    cap, ranks = 1, clip_ranks(shape, 1)
    while True:
        yield ranks
        cap += max(cap // 2, 1)
        previous, ranks = ranks, clip_ranks(shape, [min(cap, rank) for rank in most])
        if ranks == previous or manifold_dimension(shape, ranks) > count:
            return


def _mended(fit: LeastSquares, point: Point) -> Point:
    """Fit on for as long as the misfit falls fast."""
    fit.ridge = 0.0
    while (before := fit.misfit(point)) > fit.tol:
        if fit.misfit(point := fit.descend(point, 8, stall=0.05)) > before / 2:
            break
    return point


def _choose_ranks(
    fit: LeastSquares,
    held_error: Callable[[Sequence[Array]], float],
    most: Sequence[Any],
    rng: np.random.Generator,
) -> tuple[Point, float]:
    """Return the train that best predicts held-out samples, and the ridge that gave it."""
    exact = max(min(100 * fit.tol, max(fit.tol, _SETTLED)), 1e-12)

    def error(cores: Sequence[Array]) -> float:
        return max(held_error(cores), exact)

    point = best = _first_guess(fit, rng)
    least, ridge, idle = np.inf, 0.0, 0
    for ranks in _growing_ranks(fit.shape, len(fit.values), most):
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
            if least <= _SETTLED < error(trimmed):  # a spike is large, but the samples can spare it
                trimmed = _mended(fit, Point(trimmed))
            if error(trimmed) > 1.01 * least:
                break
            best = Point(trimmed)
    return best, ridge if least > 1e-3 else 0.0


def _validated(
    whole: LeastSquares,
    indices: Array,
    count: int,
    bonds: tuple[int, ...] | None,
    max_iter: int,
    rng: np.random.Generator,
) -> tuple[Point, float, float]:
    """Fit all but some samples. Return the train, its error on those, and its error on the rest."""
    held = rng.permutation(len(indices)) < count
    fit = LeastSquares(indices[~held], whole.values[~held], whole.shape, whole.tol)
    size = float(np.linalg.norm(whole.values[held])) or (count / len(indices)) ** 0.5

    def error(cores: Sequence[Array]) -> float:
        return float(np.linalg.norm(entries(cores, indices[held]) - whole.values[held])) / size

    def finished(point: Point, ridge: float) -> tuple[float, float, Point, float]:
        fit.ridge, fit.tol = ridge, whole.tol * (_CHECK_MARGIN if whole.tol < _SETTLED else 1)
        point, fit.tol = fit.descend(point, max_iter, stall=1e-5), whole.tol
        return error(point), fit.misfit(point), point, ridge

    # Spare ranks grow spikes, which may be too narrow for held-out samples to show. So even given
    # ranks are approached from below, and are fitted outright only if that does clearly better.
    most: Any = bonds or (1, *[np.inf] * (len(whole.shape) - 1), 1)
    found = finished(*_choose_ranks(fit, error, most, rng))
    if bonds and found[0] > max(_SETTLED, whole.tol):
        outright = finished(_fit_ranks(fit, bonds, rng), 0.0)
        found = outright if outright[0] < _CLEARLY * found[0] else found
    least, misfit, point, whole.ridge = found
    return point, least, misfit


def _warn_of(error: float, misfit: float, count: int, point: Point) -> None:
    if error > min(_HOPELESS, _OVERFIT * max(misfit, _NOTABLE)):
        freedom = manifold_dimension(shape_of(point), ranks_of(point))
        warnings.warn(
            f"The completion predicts held-out samples with a relative error of {error:.2g}, and "
            f"fits the others to {misfit:.2g}. {count} samples may be too few for its {freedom} "
            "parameters, or the tensor may not be of low rank",
            stacklevel=3,
        )


def complete(
    indices: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    ranks: Ranks | None = None,
    *,
    max_iter: int = 500,
    tol: float = 1e-10,
    random_state: Seed = 0,
    held_out: float = 0.1,
    full_output: bool = False,
) -> Any:
    """Fit a tensor train to some of a tensor's entries (Riemannian TT completion, RTTC).

    Time and memory per step are linear in the number of samples and in the order. It first fits
    without some samples, and warns if it then predicts them badly.

    Args:
        indices: Integers of shape ``(count, order)``. A repeated index counts each time.
        values: The entries there, of shape ``(count,)``.
        shape: The tensor's shape.
        ranks: As for `FixedRankTT`. If they overfit, the spare ones are left at zero. None grows
            them for as long as that predicts the held-out samples better.
        max_iter: The most steps of the last stage, at the final ranks.
        tol: The relative error on the samples at which to stop.
        random_state: Seeds the start and the held-out samples.
        held_out: Their share; at most 200 if ranks are given. 0 makes no check.
        full_output: Whether to return an `AdaptiveResult` too. Its error is the relative one on
            the held-out samples before they joined the fit, and its cost that on all afterwards.

    Returns:
        A point of ``FixedRankTT(shape, ranks)``, in double precision.

    Example:
        >>> table = np.outer(np.arange(1, 9), np.arange(1, 9))
        >>> known = np.argwhere(table % 5 != 1)
        >>> cores = complete(known, table[tuple(known.T)], table.shape, ranks=1)
        >>> entries(cores, [[5, 5]]).round(6)
        array([36.])
    """
    sizes = check_shape(shape)
    rows, numbers = check_indices(indices, sizes), in_double([as_numbers(values, "values")])[0]
    if numbers.shape != (len(rows),) or not len(rows):
        raise ValueError(
            f"Give at least one sample, and one value per row of indices; got {len(rows)} rows "
            f"and values of shape {numbers.shape}"
        )
    check_limits(tol)
    if not 0 <= held_out <= 0.5:
        raise ValueError(f"held_out must be from 0 to 0.5, not {held_out!r}")
    count = int(np.ceil(held_out * len(rows))) * (len(rows) >= _FEWEST)
    if ranks is None and not count:
        raise ValueError("Choosing the ranks needs at least 10 samples, some held out; pass ranks")
    bonds = None if ranks is None else check_ranks(sizes, ranks)
    peak, error, misfit = np.abs(numbers).max(), np.nan, 0.0
    if peak == 0:
        point = Point(round_train([np.zeros((1, size, 1)) for size in sizes], bonds or 1))
        error = 0.0
    else:
        scale, rng = peak * np.linalg.norm(numbers / peak), np.random.default_rng(random_state)
        fit = LeastSquares(rows, numbers / scale, sizes, tol)
        if count:
            count = count if bonds is None else min(count, _CHECKED)
            point, error, misfit = _validated(fit, rows, count, bonds, max_iter, rng)
            _warn_of(error, misfit, len(rows), point)
        if bonds and not (count and error < _HOPELESS):  # every sample may be needed
            point, fit.ridge = _fit_ranks(fit, bonds, rng), 0.0
        point = fit.descend(point, max_iter, stall=1e-5)
        misfit, cores = fit.misfit(point), [*point[:-1], scale * point[-1]]
        point = Point(cores if bonds in (None, ranks_of(point)) else round_train(cores, bonds or 1))
    result = AdaptiveResult(point, misfit, error, ranks_of(point), error <= tol, 0, [])
    return (point, result) if full_output else point
