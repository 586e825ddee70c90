"""Linear systems and lowest eigenpairs, to a tolerance, at ranks that are found on the way."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient

from pymanopt_tt.adaptive import AdaptiveResult, adapt_ranks
from pymanopt_tt.algebra import add, check_cores, norm, orthogonalize, round_train, scaled, shape_of
from pymanopt_tt.linalg import dot
from pymanopt_tt.line_search import QuadraticStep
from pymanopt_tt.manifold import FixedRankTT, Seed
from pymanopt_tt.operators import Operator
from pymanopt_tt.problems import eigen_problem, linear_problem
from pymanopt_tt.vectors import Point, TangentVector

_LINEAR_STEPS = 3  # per round; more gain little before the ranks must grow
_EIGEN_STEPS = 8
_MOST_STEPS = 64
_COST_NOISE = 1e-12
_NEAR_ZERO = 1e-6  # of a typical eigenvalue; a smaller one is no scale for the residual
_DEFAULT_RANK = 100


class _Rounds:
    """Conjugate gradients in rounds that lengthen while the ranks stay, as each restart costs."""

    def __init__(self, curvature: Callable[[Point, TangentVector, float], float], steps: int):
        self._curvature, self._least = curvature, steps
        self._steps, self._ranks = steps, None

    def run(self, problem: pymanopt.Problem, initial_point: Point) -> Any:
        longer = min(2 * self._steps, _MOST_STEPS)
        self._steps = longer if problem.manifold.ranks == self._ranks else self._least
        self._ranks, tiny = problem.manifold.ranks, np.finfo(float).tiny
        result = ConjugateGradient(
            line_searcher=QuadraticStep(self._curvature, noise=_COST_NOISE),
            max_iterations=self._steps + 1,  # it counts its start
            max_time=np.inf,
            min_gradient_norm=tiny,
            min_step_size=tiny,
            verbosity=0,
        ).run(problem, initial_point=initial_point)
        return replace(result, iterations=result.iterations - 1)


def _require_operator(operator: Any) -> None:
    if not isinstance(operator, Operator):
        raise ValueError("The operator must be an Operator; see Operator.from_dense")


def _report(result: AdaptiveResult, name: str, tol: float, max_rank: int) -> None:
    if not result.converged:
        remedy = "max_rank or tol" if max(result.ranks) >= max_rank else "tol"
        warnings.warn(
            f"{name} did not converge: the relative residual is {result.error:.2g}, above "
            f"tol={tol:g}, at ranks up to {max(result.ranks)}. Raise {remedy}",
            RuntimeWarning,
            stacklevel=3,
        )


def solve(
    operator: Operator,
    b: Sequence[Any],
    tol: float = 1e-6,
    *,
    max_rank: int = _DEFAULT_RANK,
    start: Sequence[Any] | None = None,
    optimizer: Any = None,
    full_output: bool = False,
    random_state: Seed = 0,
) -> Any:
    """Solve ``A x = b`` for a symmetric, positive definite operator.

    It runs `adapt_ranks` on `linear_problem`, and warns if it does not reach the tolerance.

    Args:
        operator: A.
        b: A train.
        tol: The relative residual ``|A x - b| / |b|`` to reach.
        max_rank: The most at any bond.
        start: A train near the solution.
        optimizer: A Pymanopt optimizer with short limits, in place of conjugate gradients.
        full_output: Whether to return the `AdaptiveResult` too. It is that of ``b / |b|``.
        random_state: Seeds the growth of the ranks.

    Returns:
        The left-orthogonal cores of x.

    Example:
        >>> line = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)
        >>> x = solve(Operator.from_neighbours([line] * 3), [np.ones((1, 9, 1))] * 3, tol=1e-3)
        >>> [core.shape[1] for core in x]
        [9, 9, 9]
    """
    _require_operator(operator)
    target = orthogonalize([core.astype(np.float64) for core in check_cores(b)])
    size = float(np.linalg.norm(target[-1]))
    if size == 0:
        zero = Point(round_train(target, 1))
        linear_problem(FixedRankTT(shape_of(zero), 1), operator, zero)
        result = AdaptiveResult(zero, 0.0, 0.0, (1,) * (len(zero) + 1), True, 0, [])
        return (zero, result) if full_output else zero
    target = scaled(target, 1 / size)
    make_problem = partial(linear_problem, operator=operator, b=target)
    first = round_train(target, 1)
    make_problem(FixedRankTT(shape_of(first), 1))  # checks the arguments

    def curvature(point: Point, direction: Any, cost: float) -> float:
        if not (found := float(operator.quadratic_form(direction))) > 0:
            raise ValueError("The operator must be positive definite, and is not")
        return found

    first = scaled(first, 1 / curvature(Point(first), first, 0.0))
    result = adapt_ranks(
        make_problem,
        first if start is None else scaled(check_cores(start), 1 / size),
        optimizer or _Rounds(curvature, _LINEAR_STEPS),
        tol=tol,
        error=lambda x: norm(add(operator @ x, scaled(target, -1))),
        max_rank=max_rank,
        random_state=random_state,
    )
    _report(result, "solve", tol, max_rank)
    x = Point(scaled(result.point, size))
    return (x, result) if full_output else x


def lowest_eigenpair(
    operator: Operator,
    max_rank: int = _DEFAULT_RANK,
    *,
    tol: float = 1e-6,
    start: Sequence[Any] | None = None,
    optimizer: Any = None,
    full_output: bool = False,
    random_state: Seed = 0,
) -> Any:
    """Find the least eigenvalue of a symmetric operator, and its eigenvector.

    It runs `adapt_ranks` on `eigen_problem`, and warns if it does not reach the tolerance. The
    value is never below the least eigenvalue. As with any local method, it may be another one
    if the operator keeps the start within a subspace, as a diagonal one does.

    Args:
        operator: A.
        max_rank: The most at any bond.
        tol: The relative residual ``|A x - value x| / |value|`` to reach. The value's own error
            is about the square of the residual, over the gap to the eigenvalues that it mixes with.
        start: A train near the eigenvector; by default a random one.
        optimizer: A Pymanopt optimizer with short limits, in place of conjugate gradients.
        full_output: Whether to return the `AdaptiveResult` too.
        random_state: Seeds the start and the growth of the ranks.

    Returns:
        The value, and the left-orthogonal cores of a vector of norm 1.
    """
    _require_operator(operator)
    rng = np.random.default_rng(random_state)
    probe = FixedRankTT(operator.column_shape, 2).random_point(rng)
    first = probe if start is None else check_cores(start)
    if not (size := norm(first)):
        raise ValueError("The start must not be zero")
    make_problem = partial(eigen_problem, operator=operator)
    make_problem(FixedRankTT(shape_of(first), 1))  # checks the arguments
    typical = norm(operator @ probe) or 1.0

    def curvature(x: Point, direction: TangentVector, value: float) -> float:
        """Return what makes the step that of the lowest Ritz vector of x and the direction."""
        size, train = dot(x[-1], x[-1]), direction.to_train()
        length = sum(dot(part, part) for part in direction.variations)
        bending = (float(operator.quadratic_form(train)) - value * length) / size
        slope = (
            2
            * (
                float(operator.quadratic_form(x, train))
                - value * dot(x[-1], direction.variations[-1])
            )
            / size
        )
        return float(bending + np.sqrt(bending**2 + slope**2 * length / size))

    def residual(x: Point) -> float:
        size = dot(x[-1], x[-1])
        value = float(operator.quadratic_form(x)) / size
        return (
            norm(add(operator @ x, scaled(x, -value)))
            / size**0.5
            / max(abs(value), _NEAR_ZERO * typical)
        )

    result = adapt_ranks(
        make_problem,
        scaled(first, 1 / size),
        optimizer or _Rounds(curvature, _EIGEN_STEPS),
        tol=tol,
        error=residual,
        max_rank=max_rank,
        random_state=rng,
    )
    _report(result, "lowest_eigenpair", tol, max_rank)
    pair = result.cost, Point(scaled(result.point, 1 / norm(result.point)))
    return (*pair, result) if full_output else pair
