"""The manifold of a factor whose rank restricts nothing.

A train of two modes whose rank is the number of landmarks can be any matrix. Held as that
matrix, it needs no orthogonalisation: a retraction is a sum, and transport is the identity.
"""

from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from pymanopt_tt.linalg import Array, dot


class Step:
    """A tangent vector. A bare array would turn float64 under Pymanopt's NumPy scalars."""

    __array_ufunc__ = None  # makes `np.float64(2) * step` call `__rmul__`

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def __add__(self, other: "Step") -> "Step":
        return Step(self.matrix + other.matrix)

    def __sub__(self, other: "Step") -> "Step":
        return Step(self.matrix - other.matrix)

    def __mul__(self, scalar: float) -> "Step":
        return Step(float(scalar) * self.matrix)

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> "Step":
        return self * (1 / scalar)

    def __neg__(self) -> "Step":
        return Step(-self.matrix)


class FullRank(Euclidean):
    """Pymanopt's Euclidean matrices, with tangent vectors that keep their precision."""

    def inner_product(self, point: Array, tangent_vector_a: Step, tangent_vector_b: Step) -> Any:
        return np.float64(dot(tangent_vector_a.matrix, tangent_vector_b.matrix))

    def norm(self, point: Array, tangent_vector: Step) -> Any:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def projection(self, point: Array, vector: Any) -> Step:
        return vector if isinstance(vector, Step) else Step(np.reshape(vector, point.shape))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(self, point: Array, euclidean_gradient: Any) -> Step:
        return self.projection(point, euclidean_gradient)

    def euclidean_to_riemannian_hessian(
        self, point: Array, euclidean_gradient: Any, euclidean_hessian: Any, tangent_vector: Step
    ) -> Step:
        return self.projection(point, euclidean_hessian)

    def retraction(self, point: Array, tangent_vector: Step) -> Array:
        return point + tangent_vector.matrix

    exp = retraction

    def log(self, point_a: Array, point_b: Array) -> Step:
        return Step(point_b - point_a)

    def zero_vector(self, point: Array) -> Step:
        return Step(np.zeros_like(point))

    def random_tangent_vector(self, point: Array) -> Step:
        vector = Step(self.random_point().astype(point.dtype))
        return vector / self.norm(point, vector)
