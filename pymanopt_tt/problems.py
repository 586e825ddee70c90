"""Linear systems and eigenproblems as `pymanopt.Problem`, with exact gradients and Hessians."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymanopt

from pymanopt_tt.algebra import Cores, check_cores, dtype_of, inner, shape_of
from pymanopt_tt.ambient import Ambient, Sum, Train
from pymanopt_tt.linalg import Array, dot
from pymanopt_tt.manifold import FixedRankTT
from pymanopt_tt.operators import Operator
from pymanopt_tt.preconditioner import Modes, block_jacobi
from pymanopt_tt.vectors import Point, TangentVector

_modes: "WeakKeyDictionary[Operator, Modes]" = WeakKeyDictionary()


def _require_kind(manifold: FixedRankTT, cores: Cores) -> None:
    if dtype_of(cores).kind == "c" and not manifold.is_complex:
        raise ValueError("The problem is complex; use FixedRankTT(..., dtype=complex)")


def _checked_modes(manifold: FixedRankTT, operator: Operator) -> Modes:
    """Check an operator the first time that it is seen."""
    if not isinstance(operator, Operator):
        raise ValueError("The operator must be an Operator; see Operator.from_dense")
    if not operator.row_shape == operator.column_shape == manifold.shape:
        raise ValueError(f"The operator must map the shape {manifold.shape} to itself: {operator}")
    _require_kind(manifold, operator.cores)
    if operator not in _modes:
        if not operator.is_hermitian:
            raise ValueError(
                "The operator must be symmetric, or Hermitian. `solve` takes any other system, "
                "if it is given no optimizer"
            )
        _modes[operator] = Modes(operator)
    return _modes[operator]


class _Latest:
    """Keeps a function's result at the latest point, which an optimizer asks about repeatedly."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._point = function, None

    def __call__(self, cores: Sequence[Array]) -> Any:
        point: Any = Point.find(cores)
        if point is None:
            return self._function(list(cores))
        if point is not self._point:
            self._value, self._point = self._function(point), point
        return self._value


def _problem(
    manifold: FixedRankTT,
    cost: Callable[[Cores], float],
    gradient: Callable[[Cores], Ambient],
    hessian: Callable[[Point, TangentVector], Ambient],
    preconditioner: Callable[[Point], Callable[[TangentVector], TangentVector]],
) -> pymanopt.Problem:
    function, order, solver = (
        pymanopt.function.numpy(manifold),
        len(manifold.shape),
        _Latest(preconditioner),
    )

    def along(*arrays: Array) -> list[Ambient]:
        direction = manifold.tangent_vector(arrays[:order], arrays[order:])
        return manifold.ambient(hessian(direction.point, direction))

    return pymanopt.Problem(
        manifold,
        function(lambda *cores: cost(cores)),
        euclidean_gradient=function(lambda *cores: manifold.ambient(gradient(cores))),
        euclidean_hessian=function(along),
        preconditioner=lambda point, vector: solver(manifold.check_point(point))(vector),
    )


def linear_problem(manifold: FixedRankTT, operator: Operator, b: Cores) -> pymanopt.Problem:
    """Return the problem of minimising ``<x, A x> / 2 - <x, b>``, with a preconditioner.

    Args:
        manifold: Where x lies.
        operator: A, which must be Hermitian and positive definite.
        b: A train of any ranks.
    """
    modes, target = _checked_modes(manifold, operator), check_cores(b)
    _require_kind(manifold, target)
    if shape_of(target) != manifold.shape:
        raise ValueError(f"b must have the shape {manifold.shape}, not {shape_of(target)}")
    return _problem(
        manifold,
        _Latest(lambda x: float((operator.quadratic_form(x) / 2 - inner(x, target)).real)),
        _Latest(lambda x: Sum([(1, operator.times(x)), (-1, Train(target))])),
        lambda x, direction: operator.times(direction),
        lambda x: block_jacobi(operator, modes, x),
    )


def eigen_problem(manifold: FixedRankTT, operator: Operator) -> pymanopt.Problem:
    """Return the problem of minimising ``<x, A x> / <x, x>``, with a preconditioner.

    Args:
        manifold: Where x lies.
        operator: A, which must be Hermitian.
    """
    modes = _checked_modes(manifold, operator)
    size = _Latest(lambda x: dot(x[-1], x[-1]) if isinstance(x, Point) else inner(x, x).real)
    cost = _Latest(lambda x: float(operator.quadratic_form(x).real) / size(x))

    def shifted(x: Cores, vector: Cores) -> Sum:
        return Sum([(2 / size(x), operator.times(vector)), (-2 * cost(x) / size(x), Train(vector))])

    gradient = _Latest(lambda x: shifted(x, x))

    def hessian(x: Point, direction: TangentVector) -> Ambient:
        slope = manifold.inner_product(x, gradient(x).project(x), direction)
        growth = dot(x[-1], direction.variations[-1])
        terms = [(-2 * slope / size(x), Train(x)), (-2 * growth / size(x), gradient(x))]
        return Sum([(1, shifted(x, direction.to_train())), *terms])

    def preconditioner(x: Point) -> Callable[[TangentVector], TangentVector]:
        residual = float(manifold.norm(x, gradient(x).project(x))) * size(x) ** 0.5 / 2
        solve = block_jacobi(operator, modes, x, cost(x), residual / np.sqrt(len(x)))

        def across(vector: TangentVector) -> TangentVector:
            """Drop the part along x itself, along which the cost is constant."""
            *variations, last = vector.variations
            return TangentVector(x, [*variations, last - np.vdot(x[-1], last) / size(x) * x[-1]])

        return lambda vector: across(solve(across(vector))) * (size(x) / 2)

    return _problem(manifold, cost, gradient, hessian, preconditioner)
