"""Minimising any cost with any Pymanopt optimizer, at ranks that adapt."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient

from pymanopt_tt.algebra import add, check_cores, norm, ranks_of, round_train, scaled, shape_of
from pymanopt_tt.ambient import Ambient, Train
from pymanopt_tt.growth import Normal, OfCores, moved, normal_parts, sketch
from pymanopt_tt.manifold import FixedRankTT, Seed
from pymanopt_tt.ranks import clip_ranks
from pymanopt_tt.results import AdaptiveResult, check_limits
from pymanopt_tt.vectors import Point

MakeProblem = Callable[[FixedRankTT], pymanopt.Problem]

_STEPS_PER_ROUND = 20
_NORMAL_SHARE = 0.05  # ranks grow once the normal part is this large against the tangent part
_LARGE = 0.1  # of the largest normal direction; smaller ones get no rank yet
_LEAST_GROWTH = 2
_GROWTH_SHARE = 0.4  # of the largest rank, that one round may add to a bond
_PROBE = 1e-10  # the relative size of directions that are added only to take a gradient
_FIRST_STEP = 0.05  # the most relative size of new directions
_SHAKE = 1e-4  # the relative size of a random direction, when no single bond can help
_COLLAPSED = 1e-3  # of the size at which the latest directions came in
_ROUNDING = 1e-14
_COST_NOISE = 1e-12
_SKETCH_RANK = 4  # it doubles with each round that gains nothing
_CURVATURE_STEP = 1e-3  # of the point's norm
_LEAST_SIZE = 1e-9  # of the start's norm; a smaller point is measured as if it were this large
_LEAP_STEPS = 4.0 ** np.arange(-20, 21)
_PATIENCE = 5  # rounds with no growth, and with less progress than the next number
_PROGRESS = 0.02


def _spectra(point: Point) -> list[Any]:
    return [np.linalg.svd(bond, compute_uv=False) for bond in point.bonds]


def ranks_above(point: Point, threshold: float) -> tuple[int, ...]:
    """Return the ranks that keep the singular values above this share of the norm."""
    counts = [max(int(np.sum(s > threshold * np.linalg.norm(s))), 1) for s in _spectra(point)]
    return clip_ranks(shape_of(point), counts)


class _Landscape:
    """A cost at all ranks."""

    def __init__(
        self,
        make_problem: MakeProblem,
        error: Callable[[Point], float] | None,
        rng: np.random.Generator,
        tol: float,
        size: float,
    ) -> None:
        self._make_problem, self._error, self._rng = make_problem, error, rng
        self._tol, self._least_size = tol, _LEAST_SIZE * (size or 1)
        self._latest: Any = None

    def problem(self, point: Point) -> pymanopt.Problem:
        if self._latest is None or self._latest.manifold.ranks != ranks_of(point):
            self._latest = self._make_problem(FixedRankTT.through(point))
        return self._latest

    def cost(self, point: Point) -> float:
        return float(self.problem(point).cost(point))

    def tangent_norm(self, point: Point) -> float:
        problem = self.problem(point)
        return float(problem.manifold.norm(point, problem.riemannian_gradient(point)))

    def _ambient_gradient(self, point: Point) -> Ambient | None:
        try:
            whole = self.problem(point).euclidean_gradient(point)[0]
        except NotImplementedError:  # the problem has only a Riemannian gradient
            return None
        return whole if isinstance(whole, Ambient) else None

    def shaken(self, point: Point, share: float) -> Point:
        """Add a random train of rank one, which raises every rank that has room."""
        shape, size = shape_of(point), float(np.linalg.norm(point[-1])) or 1.0
        extra = scaled(
            FixedRankTT(shape, 1, dtype=point[0].dtype).random_point(self._rng), share * size
        )
        ranks = clip_ranks(shape, [rank + 1 for rank in ranks_of(point)[1:-1]])
        return Point(round_train(add(point, extra), ranks))

    def normals(self, point: Point) -> list[Normal]:
        """Find the normal parts from the ambient gradient or, failing that, from nearby ranks."""
        whole = self._ambient_gradient(point)

        def gradient(normals: list[Normal]) -> Ambient:
            if whole is not None:
                return whole
            units = [normal._replace(values=np.ones(len(normal.values))) for normal in normals]
            nearby = _grown(point, units, _PROBE * (np.linalg.norm(point[-1]) or 1))
            return Train(self.problem(nearby).riemannian_gradient(nearby).to_train())

        width = max(int(_GROWTH_SHARE * max(ranks_of(point))), _LEAST_GROWTH)
        return normal_parts(point, gradient, width, self._rng)

    def _sketch(self, point: Point, rank: int) -> list[Any] | None:
        """Return a train of low rank near the whole gradient, if that can be had."""
        whole = self._ambient_gradient(point) or OfCores(self.problem(point), point)
        try:
            return sketch(whole, point, rank, self._rng)
        except (NotImplementedError, ValueError):  # the problem takes only points of its manifold
            return None

    def leap(self, point: Point, rank: int, max_rank: float) -> Point | None:
        """Step along the sketch, which sees what no change of a few cores does."""
        if (direction := self._sketch(point, rank)) is None or not (size := norm(direction)):
            return None
        wide = ranks_of(add(point, direction))[1:-1]
        ranks = clip_ranks(shape_of(point), [int(min(each, max_rank)) for each in wide])
        best, least = None, self.cost(point)
        least -= _COST_NOISE * abs(least)
        for step in _LEAP_STEPS * max(norm(point) / size, 1):
            further = Point(round_train(add(point, scaled(direction, -step)), ranks))
            if (cost := self.cost(further)) < least:
                best, least = further, cost
            elif best is not None or not np.isfinite(cost):
                break
        return best and _rounded(best, _ROUNDING)

    def _scale(self, point: Point) -> float:
        """Return how much the gradient would change over the point's own length."""
        problem, size = self.problem(point), norm(point)
        manifold, step = problem.manifold, _CURVATURE_STEP * (size or self._least_size)
        nearby = manifold.retraction(point, step * manifold.random_tangent_vector(point, self._rng))
        there = manifold.transport(nearby, point, problem.riemannian_gradient(nearby))
        change = float(manifold.norm(point, there - problem.riemannian_gradient(point)))
        return change / step * max(size, self._least_size)

    def error(self, point: Point) -> float:
        if self._error is not None:
            return float(self._error(point))
        found = float(np.hypot(self.tangent_norm(point), _norm(self.normals(point))))
        if found <= self._tol:
            # A gradient can be orthogonal to every change of two neighbouring cores, and not be 0.
            whole = self._sketch(point, _SKETCH_RANK)
            found = max(
                found, norm(whole) if whole else self.tangent_norm(self.shaken(point, _PROBE))
            )
        return found / min(self._scale(point) or 1, 1)


def _norm(normals: Sequence[Normal]) -> float:
    return float(np.linalg.norm(np.concatenate([normal.values for normal in normals])))


def _grown(point: Point, normals: Sequence[Normal], step: float) -> Point:
    ranks = [rank + len(n.values) for rank, n in zip(ranks_of(point)[1:], normals, strict=False)]
    return Point(round_train(moved(point, normals, step), clip_ranks(shape_of(point), ranks)))


def _grow(landscape: _Landscape, point: Point, max_rank: float) -> tuple[Point, float] | None:
    """Step along the large normal parts. Return the point and their least size there, or None."""
    if min(ranks_of(point)[1:-1]) >= max_rank:
        return None
    tangent, cost, normals = (
        landscape.tangent_norm(point),
        landscape.cost(point),
        landscape.normals(point),
    )
    room = (
        int(min(max_rank - rank, len(n.values)))
        for rank, n in zip(ranks_of(point)[1:], normals, strict=False)
    )
    normals = list(map(Normal.leading, normals, room))
    if not _norm(normals) > _NORMAL_SHARE * tangent:
        return None
    largest = max(normal.values.max(initial=0) for normal in normals)
    normals = [n.leading(int(np.sum(n.values > _LARGE * largest))) for n in normals]
    # New directions should be no larger than the smallest that are there.
    size = float(np.linalg.norm(point[-1])) or 1.0
    growing = (s[-1] for s, n in zip(_spectra(point), normals, strict=True) if len(n.values))
    length = float(np.clip(np.median(list(growing)), _PROBE * size, _FIRST_STEP * size))
    while length > _ROUNDING * size:
        grown = _grown(point, normals, -length / largest)
        if landscape.cost(grown) <= cost + _COST_NOISE * abs(cost):
            return grown, _LARGE * length / size
        length /= 8
    return None


def _rounded(point: Point, threshold: float) -> Point:
    ranks = ranks_above(point, threshold)
    return point if ranks == ranks_of(point) else Point(round_train(point, ranks))


def _trimmed(landscape: _Landscape, point: Point, error: float, tol: float) -> tuple[Point, float]:
    """Round away as much as leaves the error within the tolerance."""
    threshold = min(values[-1] for values in _spectra(point)) / (np.linalg.norm(point[-1]) or 1)
    while (threshold := 4 * max(threshold, _ROUNDING)) < 1:
        if (lower := _rounded(point, threshold)) is not point:
            if not (found := landscape.error(lower)) <= tol:
                break
            point, error = lower, found
    return point, error


def adapt_ranks(
    make_problem: MakeProblem,
    start: Sequence[Any],
    optimizer: Any = None,
    *,
    tol: float = 1e-6,
    error: Callable[[Point], float] | None = None,
    max_rank: int | None = None,
    max_rounds: int = 100,
    random_state: Seed = 0,
    **run_options: Any,
) -> AdaptiveResult:
    """Minimise a cost over tensor trains, finding the ranks on the way.

    Each round runs the optimizer at fixed ranks, and rounds away singular values that have
    collapsed. It then grows the bonds at which the gradient's part normal to the manifold is
    large, by a step along that part. If that stalls, it steps along a sketch of the whole gradient,
    or else in a random direction. It returns the round with the least error, without the ranks
    that the tolerance does not need.

    Args:
        make_problem: Given a `FixedRankTT`, returns the ``pymanopt.Problem`` on it.
        start: Cores of any gauge, usually of low ranks. Complex ones make the manifolds complex.
        optimizer: Its own limits end each round, so keep them short. By default, twenty steps
            of conjugate gradients.
        tol: Stop once the error is at most this.
        error: A function of the point. By default the norm of the gradient, in and off the
            tangent space. Where the gradient changes by less than 1 over the point's own length,
            it is divided by that change, so that a small problem does not pass for a solved one.
        max_rank: The most at any bond.
        max_rounds: The most rounds. They also end when the ranks and the error have stalled.
        random_state: Seeds the search for the normal parts.
        **run_options: For the optimizer's ``run``.

    Example:
        >>> from pymanopt_tt import to_dense
        >>> target = to_dense(FixedRankTT((5, 6, 7), (2, 3)).random_point(0))
        >>> def make_problem(manifold):
        ...     function = pymanopt.function.numpy(manifold)
        ...     cost = function(lambda *x: np.sum((to_dense(x) - target) ** 2) / 2)
        ...     gradient = function(lambda *x: manifold.ambient(to_dense(x) - target))
        ...     return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        >>> adapt_ranks(make_problem, FixedRankTT((5, 6, 7), 1).random_point(1)).ranks
        (1, 2, 3, 1)
    """
    check_limits(tol, max_rank=1 if max_rank is None else max_rank, max_rounds=max_rounds)
    cores, most = check_cores(start), np.inf if max_rank is None else max_rank
    ranks = clip_ranks(shape_of(cores), [int(min(rank, most)) for rank in ranks_of(cores)])
    point, history, steps, smallest = Point(round_train(cores, ranks)), [], 0, 0.0
    landscape = _Landscape(
        make_problem, error, np.random.default_rng(random_state), tol, norm(point)
    )
    optimizer = optimizer or ConjugateGradient(
        max_iterations=_STEPS_PER_ROUND + 1,
        min_gradient_norm=np.finfo(float).tiny ** 0.5,
        verbosity=0,
    )
    best, least, widest, idle, shaken = point, np.inf, 0, 0, False
    for _ in range(max_rounds):
        with np.errstate(divide="ignore", invalid="ignore"):  # after a zero step, beta is 0 / 0
            result = optimizer.run(landscape.problem(point), initial_point=point, **run_options)
        # Conjugate gradients count their start as an iteration.
        steps += result.iterations - isinstance(optimizer, ConjugateGradient)
        point = _rounded(
            Point.find(result.point) or Point(result.point), max(_COLLAPSED * smallest, _ROUNDING)
        )
        reached, cost = landscape.error(point), landscape.cost(point)
        if not np.isfinite(cost):
            raise ValueError("The cost is not finite at the start, or has no minimum")
        if reached <= tol:
            point, reached = _trimmed(landscape, point, reached, tol)
        history.append({"ranks": ranks_of(point), "cost": cost, "error": reached, "steps": steps})
        width, progress = sum(ranks_of(point)), reached < (1 - _PROGRESS) * least
        idle = 0 if progress or width > widest else idle + 1
        shaken &= not progress
        best = point if reached <= least else best
        least, widest = min(least, reached), max(width, widest)
        if reached <= tol or idle >= _PATIENCE or len(history) == max_rounds:
            break
        stuck = idle or landscape.tangent_norm(point) <= tol
        if stuck and (further := landscape.leap(point, _SKETCH_RANK << idle, most)):
            point, smallest = further, 0.0
        elif idle and not shaken and max(ranks_of(point)) < most:
            point, smallest, shaken = landscape.shaken(point, _SHAKE), _SHAKE, True
        else:
            point, smallest = _grow(landscape, point, most) or (point, smallest)
    return AdaptiveResult(
        best, landscape.cost(best), least, ranks_of(best), least <= tol, steps, history
    )
