"""The lowest eigenpairs of a Hermitian operator.

Each level is found with those below it pushed up by a penalty. Two short searches at low rank, from
unrelated starts, propose it. A small residual does not show that no level was missed, so they run
once more at the end, and whatever they find below the last level takes its place.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from math import prod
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
    scaled,
    shape_of,
    truncate,
)
from pymanopt_tt.linalg import Array, adjoint, dot
from pymanopt_tt.manifold import FixedRankTT, Seed
from pymanopt_tt.operators import Operator
from pymanopt_tt.problems import eigen_problem
from pymanopt_tt.results import DEFAULT_RANK, AdaptiveResult, check_limits, report
from pymanopt_tt.solvers.local import Map, lowest
from pymanopt_tt.solvers.sweeps import Alternating, Measure, Side, Sweep, prepared
from pymanopt_tt.vectors import Point

_NEAR_ZERO = 1e-6  # of a typical eigenvalue; a smaller one is no scale for the residual
_DENSE, _DENSE_AT_END = 64, 300  # sizes up to which a core's problem is solved exactly
_LOCAL_GAIN = 0.05
_GAP_SHARE = 0.05  # of the diagonal's least gap, which keeps the preconditioner from being exact
_SCOUT_RANK, _SCOUT_SWEEPS, _SCOUT_TOL = 8, 4, 1e-3
_BLOCK_SIZE, _BLOCK_STATES = 256, (2, 24)
_OVERLAP, _HEAVIER = 0.1, 4.0  # a penalty that leaves this overlap is raised by this factor
_SPARE_LEVELS = 8  # the most that are found and then displaced


class _Level(Alternating):
    """The lowest eigenpair of ``A + penalty * sum(v v')`` over the sweep's other trains."""

    def __init__(self, penalty: float, least_unit: float) -> None:
        self._penalty, self._least_unit = penalty, least_unit

    def measure(self, sweep: Sweep) -> Measure:
        sweep.x[-1] = sweep.x[-1] / np.linalg.norm(sweep.x[-1])
        image, plain = sweep.turn()
        value, x = dot(plain, image), sweep.x[0].reshape(-1)
        overlap = float(np.linalg.norm([np.vdot(other, x) for other in sweep.projected(0)]))
        unit = max(abs(value), self._least_unit)
        residual = max(float(np.linalg.norm(image - value * plain)), overlap * unit)
        return Measure(value + self._penalty * overlap**2, residual, unit)

    def prefers(self, closer: bool, lower: bool) -> bool:
        return closer or lower

    def update(self, sweep: Sweep, j: int, goal: float) -> tuple[Array, Map]:
        local, x = sweep.local(j), sweep.x[j].reshape(-1)
        others = self._penalty**0.5 * np.reshape(sweep.projected(j), (-1, local.size))
        if local.size <= (_DENSE if j else _DENSE_AT_END):
            values, vectors = np.linalg.eigh(local.dense() + others.T @ others.conj())
            # Among equals, stay as near as may be, or the other cores would never settle.
            equal = vectors[:, values <= values[0] + goal]
            nearest = equal @ (adjoint(equal) @ x)
            size = np.linalg.norm(nearest)
            value, x = values[0], nearest / size if size > _OVERLAP else vectors[:, 0]
        else:
            diagonalized = cache(partial(local.diagonalized, sweep.side.modes()))

            def precondition(residual: Array, value: float) -> Array:
                diagonal, divide = diagonalized()
                gap = np.ptp(np.partition(diagonal.real, 1, axis=None)[:2])
                damping = _GAP_SHARE * gap + np.linalg.norm(residual)
                return divide(residual, np.abs(diagonal.real - value) + damping)

            def apply(vector: Array) -> Array:
                return local(vector) + (others.conj() @ vector) @ others

            value, x = lowest(apply if len(others) else local, x, precondition, goal, _LOCAL_GAIN)
        return x.astype(sweep.x[j].dtype), lambda change: local(change) - value * change


def _block_states(side: Side, count: int, max_rank: int) -> list[Array]:
    """Grow a block mode by mode, keeping its lowest states under the mean of all that follows.

    Sweeps from a random train freeze in defects, such as domain walls, and this start has none.
    """
    operator, environment, cores = side.operator, np.ones((1, 1, 1)), []
    for core, after in zip(operator.cores, side.modes().after[1:], strict=True):
        size = len(environment) * core.shape[1]
        terms = np.tensordot(environment, core, (1, 0)).transpose(4, 0, 2, 1, 3)
        terms = terms.reshape(-1, size, size)
        kept = int(np.clip(_BLOCK_SIZE // core.shape[1], *_BLOCK_STATES)) + count
        basis = np.linalg.eigh(np.tensordot(after, terms, 1))[1][:, : min(kept, max_rank)]
        environment = (adjoint(basis) @ terms @ basis).swapaxes(0, 1)
        cores.append(basis.reshape(-1, core.shape[1], basis.shape[1]))
    return [*cores[:-1], cores[-1].sum(axis=2, keepdims=True)]


class _Search:
    """The levels found so far, lowest first, of an operator of typical size 1."""

    def __init__(self, sides: Sequence[Side], tol: float, max_rank: int, seed: Seed) -> None:
        self._sides, self._tol, self._max_rank = sides, tol, max_rank
        self._rng, self.found = np.random.default_rng(seed), list[AdaptiveResult]()
        self._manifold = FixedRankTT(sides[0].operator.row_shape, min(2, max_rank))
        typical = norm(sides[0].operator @ self._manifold.random_point(self._rng)) or 1.0
        self._penalty, self.least_unit = typical, _NEAR_ZERO * typical

    def _run(self, start: Cores, penalty: float, tol: float, *limits: int) -> AdaptiveResult:
        sweep = Sweep(self._sides, start, [each.point for each in self.found])
        return _Level(penalty, self.least_unit).run(sweep, tol, *limits)

    def _scout(self, blocks: Cores) -> AdaptiveResult:
        limits = _SCOUT_TOL, min(_SCOUT_RANK, self._max_rank), _SCOUT_SWEEPS, 2
        for _ in range(_SPARE_LEVELS):
            starts = blocks, self._manifold.random_point(self._rng)
            runs = [self._run(start, self._penalty, *limits) for start in starts]
            best = min(runs, key=lambda each: each.cost)
            if all(abs(inner(best.point, each.point)) < _OVERLAP for each in self.found):
                break
            self._penalty *= _HEAVIER
        return best

    def refine(self, start: Cores, value: float) -> None:
        """A light penalty keeps the cores' problems well conditioned."""
        lowest = self.found[0].cost if self.found else value
        penalty = _HEAVIER * abs(value - lowest) + max(abs(value), self.least_unit)
        self.add(self._run(start, penalty, self._tol, self._max_rank))

    def add(self, result: AdaptiveResult) -> None:
        point = Point(normalized(result.point)[0])
        value = float(self._sides[0].operator.quadratic_form(point).real)
        self.found.append(replace(result, point=point, cost=value))
        self.found.sort(key=lambda each: each.cost)
        self.least_unit = max(self.least_unit, -self.found[0].cost)

    def complete(self, count: int) -> None:
        blocks = _block_states(self._sides[0], count, self._max_rank)
        while len(self.found) < min(count + _SPARE_LEVELS, prod(self._manifold.shape)):
            best = self._scout(blocks)
            if len(self.found) >= count:
                last = self.found[count - 1].cost
                if best.cost >= last - max(self._tol / 10, 1e-12) * max(abs(last), self.least_unit):
                    return
            self.refine(best.point, best.cost)


def _residual(operator: Operator, least_unit: float, x: Cores) -> float:
    x = normalized(x)[0]
    value = float(operator.quadratic_form(x).real)
    return norm(add(operator @ x, scaled(x, -value))) / max(abs(value), least_unit)


def _levels(
    operator: Operator, k: int, tol: float, max_rank: int, start: Any, optimizer: Any, seed: Seed
) -> list[AdaptiveResult]:
    check_limits(tol, k=k, max_rank=max_rank)
    sides, exponent = prepared(operator)
    unit, shape = sides[0].operator, operator.row_shape
    if not operator.is_hermitian:
        raise ValueError("The operator must be symmetric, or Hermitian if it is complex")
    if k > prod(shape):
        raise ValueError(f"The operator has only {prod(shape)} eigenvalues; lower k")
    search = _Search(sides, tol, max_rank, seed)
    if start is not None or optimizer is not None:
        first = FixedRankTT(shape, 2).random_point(seed) if start is None else check_cores(start)
        if shape_of(first) != shape:
            raise ValueError(f"start must have the shape {shape}, not {shape_of(first)}")
        first, power = normalized(in_double(first, *unit.cores))
        if power == -np.inf:
            raise ValueError("The start must not be zero")
        if optimizer is None:
            search.refine(truncate(first, 0, max_rank), 0.0)
        else:
            problem, error = partial(eigen_problem, operator=unit), search.least_unit
            limits: dict[str, Any] = {"tol": tol, "max_rank": max_rank, "random_state": seed}
            limits["error"] = partial(_residual, unit, error)
            search.add(adapt_ranks(problem, first, optimizer, **limits))
    search.complete(k)
    return [each.rescaled(0, exponent) for each in search.found[:k]]


def lowest_eigenpairs(
    operator: Operator,
    k: int,
    max_rank: int = DEFAULT_RANK,
    *,
    tol: float = 1e-6,
    full_output: bool = False,
    random_state: Seed = 0,
) -> Any:
    """Find the k least eigenvalues of a Hermitian operator, each as often as it is repeated.

    It warns of each that does not reach the tolerance. No method can prove at this cost that no
    level is missed; docs/solvers.md says what is done against that.

    Args:
        operator: A.
        k: How many.
        max_rank: The most at any bond.
        tol: For the residual ``|A x - value x|``, relative to the value or, if that is larger, to
            the size of a negative lowest value; and for the vectors' inner products.
        full_output: Whether to return a list of `AdaptiveResult` too.
        random_state: Seeds the starts.

    Returns:
        An array of the values in rising order, and a list of left-orthogonal trains of norm 1.

    Example:
        >>> values, _ = lowest_eigenpairs(Operator.from_neighbours([np.diag([1.0, 2, 4])] * 3), 5)
        >>> values.round(6)
        array([3., 4., 4., 4., 5.])
    """
    results = _levels(operator, k, tol, max_rank, None, None, random_state)
    for level, result in enumerate(results):
        report(result, f"lowest_eigenpairs, at level {level},", "relative residual", tol, max_rank)
    pair = np.array([each.cost for each in results]), [each.point for each in results]
    return (*pair, results) if full_output else pair


def lowest_eigenpair(
    operator: Operator,
    max_rank: int = DEFAULT_RANK,
    *,
    tol: float = 1e-6,
    start: Sequence[Any] | None = None,
    optimizer: Any = None,
    full_output: bool = False,
    random_state: Seed = 0,
) -> Any:
    """Find the least eigenvalue of a Hermitian operator, and its eigenvector.

    It is `lowest_eigenpairs` for one level. The value is never below the least eigenvalue.

    Args:
        operator: A.
        max_rank: The most at any bond.
        tol: The relative residual ``|A x - value x| / |value|`` to reach. The value's own error
            is about the square of the residual, over the gap to the eigenvalues that it mixes with.
        start: A train near the eigenvector.
        optimizer: A Pymanopt optimizer with short limits. `adapt_ranks` then runs it on
            `eigen_problem`, and the sweeps only look for a lower level.
        full_output: Whether to return the `AdaptiveResult` too.
        random_state: Seeds the starts.

    Returns:
        The value, and the left-orthogonal cores of a vector of norm 1.
    """
    (result,) = _levels(operator, 1, tol, max_rank, start, optimizer, random_state)
    report(result, "lowest_eigenpair", "relative residual", tol, max_rank)
    return (result.cost, result.point, result) if full_output else (result.cost, result.point)
