"""The coefficient tensors at one point, as thin matrices, and gradients with respect to them.

A train is ``basis @ head``: its cores but the last multiply to an orthonormal basis, and the
last is the head. The head in turn is ``bond @ frame``, with orthonormal rows in the frame. The
tangent projection of a gradient G needs only ``G @ frame.T`` and ``basis.T @ G``, so a side
with one Hadamard factor is never formed at the width of the landmarks.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from krettah.objective.kernel import Kernel
from krettah.objective.structure import Component, Parts, Side
from krettah.objective.terms import Pair
from pymanopt_tt.algebra import left_unfolding, right_unfolding
from pymanopt_tt.ambient import Dense
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array, dot
from pymanopt_tt.vectors import Point, TangentVector


def product(arrays: Sequence[Array]) -> Array:
    """Return the entrywise product of one or more arrays."""
    return reduce(np.multiply, arrays)


class Factor:
    """One Hadamard factor, with its share of the penalty ``(|F|^2 + F' T F) alpha / 2``."""

    def __init__(self, side: Side, point: Point, alpha: float) -> None:
        self.side, self.point, self.alpha = side, point, alpha
        self.head = point[-1][:, :, 0]
        basis = left_unfolding(point[0])
        for core in point[1:-1]:
            basis = (basis @ right_unfolding(core)).reshape(-1, core.shape[2])
        self.basis = side.to_data_order(basis)

    @property
    def frame(self) -> Array:
        return self.point.right[-1][:, :, 0]

    @cached_property
    def dense(self) -> Array:
        return self.basis @ self.head

    @cached_property
    def _rough_basis(self) -> Array:
        return self.side.roughness.apply(self.basis[None])[0]

    @cached_property
    def rough_gram(self) -> Array:
        """``basis' T basis``."""
        return self.basis.T @ self._rough_basis

    def squared_norm(self) -> float:
        return dot(self.head, self.head)

    def squared_roughness(self) -> float:
        return dot(self.head, self.rough_gram @ self.head) if self.side.roughness else 0.0

    def penalty_gradient(self, dense: Array) -> Array:
        """Apply the penalty's Hessian, which gives its gradient when applied to the factor."""
        return self.alpha * (dense + self.side.roughness.apply(dense[None])[0])

    def tangent(self, times_frame: Array, times_basis: Array) -> TangentVector:
        """Return the Riemannian gradient, penalty included, from those two products."""
        point = self.point
        last = times_basis + self.alpha * self.head
        if self.side.roughness:
            pull = self._rough_basis @ (self.alpha * point.bonds[-1])
            times_frame = np.add(times_frame, pull, out=pull)
            last += self.alpha * (self.rough_gram @ self.head)
        parts = Dense(self.side.to_train_order(times_frame)).contract(point[:-1], point.right[:-1])
        return TangentVector.gauged(point, [*parts, last[:, :, None]])


class Coefficients:
    """U or V: the Hadamard product of its factors, as ``basis @ head``."""

    def __init__(self, side: Side, points: Sequence[Point], alpha: float) -> None:
        self.side = side
        self.factors = [Factor(side, point, alpha) for point in points]
        self.single = self.factors[0] if len(points) == 1 else None
        if self.single:
            self.basis, self.head = self.single.basis, self.single.head
        else:
            self.basis = product([factor.dense for factor in self.factors])
            self.head = np.eye(self.basis.shape[1], dtype=self.basis.dtype)

    @property
    def dense(self) -> Array:
        return self.single.dense if self.single else self.basis

    @cached_property
    def gram(self) -> Array:
        thin = self.head if self.single else self.basis
        return (thin.T @ thin).astype(np.float64)

    def others(self, *skipped: int) -> list[Array]:
        return [factor.dense for k, factor in enumerate(self.factors) if k not in skipped]

    def tangents(self, gradient: Array) -> list[TangentVector]:
        """Return each factor's Riemannian gradient, from the full gradient of the product."""
        result = []
        for k, factor in enumerate(self.factors):
            own = product([gradient, *self.others(k)])
            result.append(factor.tangent(own @ factor.frame.T, factor.basis.T @ own))
        return result


class Block:
    """One kernel's ``U K V'`` at one point."""

    def __init__(self, component: Component, parts: Parts) -> None:
        self.component, self.learned = component, parts.covariance is not None
        covariance = component.fixed_covariance if parts.covariance is None else parts.covariance
        self.covariance = np.asarray(covariance)
        self.u = Coefficients(component.u, parts.u, component.alpha)
        self.v = Coefficients(component.v, parts.v, component.alpha)
        self.kernel = Kernel(component.landmarks, self.covariance)
        self.matrix = self.kernel.matrix_as(self.u.head.dtype)
        single = self.u.single
        left = single.basis @ single.point.bonds[-1] if single else self.u.basis
        mixing = self.matrix @ single.frame.T if single else self.matrix
        self.model = Pair(left, self.v.basis @ (self.v.head @ mixing))
        self.probes = Pair(self.u.basis, self.model.right)

    @property
    def factors(self) -> list[Factor]:
        return self.u.factors + self.v.factors

    def gradient(self, products: Pair) -> Parts:
        """Return tangents for the trains and a Euclidean gradient for the covariance.

        Args:
            products: The gradient in X, multiplied by `probes`.
        """
        u, v = self.u, self.v
        cross = products.right.T @ v.basis
        wide = u.head @ self.matrix  # V's gradient is products.right @ wide
        if u.single:
            for_u = [u.single.tangent(products.left, cross @ v.head @ self.matrix)]
        else:
            for_u = u.tangents(products.left)
        if v.single:
            for_v = [v.single.tangent(products.right @ (wide @ v.single.frame.T), cross.T @ wide)]
        else:
            for_v = v.tangents(products.right @ wide)
        for_covariance = self.kernel.gradient(u.head.T @ cross @ v.head) if self.learned else None
        return Parts(for_u, for_v, for_covariance)
