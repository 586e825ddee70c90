"""Linear systems."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymanopt_tt.adaptive import adapt_ranks
from pymanopt_tt.algebra import (
    Cores,
    add,
    check_cores,
    in_double,
    inner,
    norm,
    normalized,
    restored,
    scaled,
    shape_of,
    truncate,
)
from pymanopt_tt.linalg import Array, dot
from pymanopt_tt.manifold import FixedRankTT, Seed
from pymanopt_tt.operators import Operator
from pymanopt_tt.problems import linear_problem
from pymanopt_tt.results import DEFAULT_RANK, AdaptiveResult, check_limits, report
from pymanopt_tt.solvers.local import Map
from pymanopt_tt.solvers.sweeps import Alternating, Measure, Side, Sweep, prepared
from pymanopt_tt.vectors import Point

_LOCAL_GAIN = 0.01  # a core is solved no further, as its bases are about to change
_START_RANK = 2
_STALLED = 1e-4  # a residual above this is not rounding, so the normal equations may lower it


class _System(Alternating):
    def __init__(self, hermitian: bool) -> None:
        self._hermitian = hermitian

    def measure(self, sweep: Sweep) -> Measure:
        image, right = sweep.turn()
        x, cost = sweep.x[0].reshape(-1), np.nan
        if self._hermitian:
            cost = dot(x, sweep.local(0)(x) / 2 - sweep.projected(0)[0])
        return Measure(cost, float(np.linalg.norm(image - right)), 1.0)

    def update(self, sweep: Sweep, j: int, goal: float) -> tuple[Array, Map]:
        local, x = sweep.local(j), sweep.x[j].reshape(-1)
        residual = sweep.projected(j)[0] - local(x)
        if (size := float(np.linalg.norm(residual))) > goal:
            goal = max(goal, _LOCAL_GAIN * min(size, 1))
            x = x + local.solve(residual, goal, sweep.side.modes, sweep.side.widths[j])
        return x, local


def _residual(operator: Operator, b: Cores, x: Cores) -> float:
    return norm(add(operator @ x, scaled(b, -1)))


def _best_multiple(operator: Operator, b: Cores, x: Cores) -> list[Array]:
    image = operator @ x
    return scaled(x, inner(image, b) / (norm(image) ** 2 or 1))


def _by_sweeps(
    sides: Sequence[Side], b: Cores, first: Cores, tol: float, max_rank: int
) -> AdaptiveResult:
    """A core's system may be singular unless A is definite. The normal equations' never is."""
    operator = sides[0].operator
    result = _System(operator.is_hermitian).run(Sweep(sides, first, [b], True), tol, max_rank)
    if result.error <= max(tol, _STALLED) or max(result.ranks) >= max_rank:
        return result
    right, power = normalized(truncate(operator.H @ b, 0))
    squared, exponent = prepared((operator.H @ operator).round())
    if power == -np.inf:
        return result
    start = Sweep(squared, restored(result.point, exponent - power), [right], True)
    again = _System(True).run(start, tol**1.5, max_rank)
    point = Point(restored(again.point, power - exponent))
    error = _residual(operator, b, point)
    again = replace(again, point=point, cost=np.nan, error=error, converged=error <= tol)
    return min(result, again, key=lambda each: each.error)


def solve(
    operator: Operator,
    b: Sequence[Any],
    tol: float = 1e-6,
    *,
    max_rank: int = DEFAULT_RANK,
    start: Sequence[Any] | None = None,
    optimizer: Any = None,
    full_output: bool = False,
    random_state: Seed = 0,
) -> Any:
    """Solve ``A x = b``, for any square operator, real or complex.

    It warns if it does not reach the tolerance.

    Args:
        operator: A.
        b: A train.
        tol: The relative residual ``|A x - b| / |b|`` to reach.
        max_rank: The most at any bond.
        start: A train near the solution.
        optimizer: A Pymanopt optimizer with short limits. `adapt_ranks` then runs it on
            `linear_problem` in place of the sweeps, and A must be Hermitian and positive definite.
        full_output: Whether to return the `AdaptiveResult` too. It is that of ``b / |b|``.
        random_state: Seeds the start.

    Returns:
        The cores of x. They are left-orthogonal, unless its norm is beyond the range of float64.

    Example:
        >>> line = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)
        >>> x = solve(Operator.from_neighbours([line] * 3), [np.ones((1, 9, 1))] * 3, tol=1e-3)
        >>> [core.shape[1] for core in x]
        [9, 9, 9]
    """
    check_limits(tol, max_rank=max_rank)
    sides, exponent = prepared(operator)
    unit, shape = sides[0].operator, operator.row_shape
    given = [check_cores(each) for each in (b, b if start is None else start)]
    for name, cores in zip(("b", "start"), given, strict=True):
        if shape_of(cores) != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {shape_of(cores)}")
    (target, power), (first, size) = (
        normalized(in_double(x, *unit.cores, *given[0])) for x in given
    )
    if power == -np.inf:
        zero = Point(truncate(target, 0, 1))
        result = AdaptiveResult(zero, 0.0, 0.0, (1,) * (len(zero) + 1), True, 0, [])
        return (zero, result) if full_output else zero
    if start is None or size == -np.inf:
        noise = FixedRankTT(shape, _START_RANK).random_point(random_state)
        first = add(truncate(target, 0, _START_RANK), scaled(noise, 0.1))
    else:
        first = normalized(first)[0]
    first = _best_multiple(unit, target, truncate(first, 0, max_rank))
    if optimizer is None:
        result = _by_sweeps(sides, target, first, tol, max_rank)
    else:
        problem = partial(linear_problem, operator=unit, b=target)
        limits: dict[str, Any] = {"tol": tol, "max_rank": max_rank, "random_state": random_state}
        error = partial(_residual, unit, target)
        result = adapt_ranks(problem, first, optimizer, error=error, **limits)
    report(result, "solve", "relative residual", tol, max_rank)
    x = restored(result.point, power - exponent)
    x = Point(x) if all(a is c for a, c in zip(x[:-1], result.point, strict=False)) else x
    return (x, result.rescaled(-exponent, -exponent)) if full_output else x
