"""A factor of low rank on a side whose axes are merged, held as ``A @ B.T`` during a fit.

Such a factor is a matrix. As a train, each step would spend most of its time in orthogonalising
it. As two thin matrices, stacked in one array, a retraction is a sum and transport is the
identity. The set of matrices and the loss are the same, and the preconditioner makes the steps
nearly independent of which A and B stand for a matrix. Fitted models hold trains.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from krettah.objective.full_rank import Step
from krettah.objective.structure import Component, Parts, Side
from pymanopt_tt.algebra import orthogonalize
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array, svd
from pymanopt_tt.vectors import Point


def _stacked(side: Side, train: Point) -> Array:
    """Share the singular values equally between A and B."""
    left, values, right = svd(train[1][:, :, 0])
    return np.vstack([train[0][0] @ (left * np.sqrt(values)), right.T * np.sqrt(values)])


def _train(side: Side, stacked: Array) -> Point:
    return Point(orthogonalize([stacked[None, : side.size], stacked[side.size :].T[:, :, None]]))


def _converted(component: Component, parts: Parts, convert: Callable[[Side, Any], Any]) -> Parts:
    u, v = (
        [convert(side, factor) for factor in factors] if side.factored else factors
        for side, factors in ((component.u, parts.u), (component.v, parts.v))
    )
    return Parts(u, v, parts.covariance)


def for_solver(component: Component, parts: Parts) -> Parts:
    """Return a model's factors as a point of the objective's manifold."""
    return _converted(component, parts, _stacked)


def for_model(component: Component, parts: Parts) -> Parts:
    """Undo `for_solver`."""
    return _converted(component, parts, _train)


class ProductFactor:
    """``basis @ head``, neither of them orthonormal, with the interface and penalty of `Factor`."""

    def __init__(self, side: Side, point: Array, alpha: float) -> None:
        self.side, self.alpha = side, alpha
        self.basis, self.head = point[: side.size], point[side.size :].T
        self.frame, self.times_frame = self.head, self.basis

    @cached_property
    def dense(self) -> Array:
        return self.basis @ self.head

    @cached_property
    def basis_gram(self) -> Array:
        return (self.basis.T @ self.basis).astype(np.float64)

    @cached_property
    def head_gram(self) -> Array:
        return (self.head @ self.head.T).astype(np.float64)

    @property
    def gram(self) -> Array:
        return self.head.T @ self.basis_gram @ self.head

    @cached_property
    def _rough_basis(self) -> Array:
        return self.side.roughness.apply(self.basis[None])[0]

    @cached_property
    def rough_gram(self) -> Array:
        """``basis' T basis``."""
        return self.basis.T @ self._rough_basis

    def squared_norm(self) -> float:
        return float(np.sum(self.basis_gram * self.head_gram))

    def squared_roughness(self) -> float:
        return float(np.sum(self.rough_gram * self.head_gram)) if self.side.roughness else 0.0

    def tangent(self, times_frame: Array, times_basis: Array) -> Step:
        """Return the gradient, penalty included, from ``G @ head.T`` and ``basis.T @ G``."""
        basis, gram, dtype = self.basis, self.basis_gram, self.basis.dtype
        if self.side.roughness:
            basis, gram = basis + self._rough_basis, gram + self.rough_gram
        for_basis = times_frame + basis @ (self.alpha * self.head_gram).astype(dtype)
        for_head = times_basis + (self.alpha * gram @ self.head).astype(dtype)
        return Step(np.vstack([for_basis, for_head.T]))

    def project(self, gradient: Array) -> Step:
        """Return the same from the whole gradient."""
        return self.tangent(gradient @ self.head.T, self.basis.T @ gradient)

    def change(self, step: Step) -> Array:
        """Return the derivative of the matrix along a step."""
        basis, head = np.split(step.matrix, [self.side.size])
        return basis @ self.head + self.basis @ head.T

    def hessian(self, gradient: Array, gradient_change: Array, step: Step) -> Array:
        """Return the derivative of the gradient, given both with respect to the whole matrix."""
        basis, head = np.split(step.matrix, [self.side.size])
        for_basis = gradient_change @ self.head.T + gradient @ head
        return np.vstack([for_basis, gradient_change.T @ self.basis + gradient.T @ basis])
