"""Priors on the model's tensor: the paper's R."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from krettah.core.checks import check_weight
from krettah.core.observations import check_axis
from krettah.objective.incidence import edge_list, incidence_matrices
from pymanopt_tt.linalg import Array


class Regularizer(ABC):
    """A smooth penalty on the model's whole tensor. Subclass it for a prior of your own.

    The methods receive the tensor in the data's shape and units, and the penalty is weighed
    against half the squared residual in those units. The tensor is formed at every step, so it
    must fit in memory; the built-in regularizers never form it.
    """

    @abstractmethod
    def cost(self, tensor: Array) -> float:
        """Return the penalty."""

    @abstractmethod
    def gradient(self, tensor: Array) -> Array:
        """Return the penalty's gradient, of the tensor's shape."""

    def hessian(self, tensor: Array, direction: Array) -> Array:
        """Return the gradient's derivative along a direction; by default, central differences."""
        length = np.linalg.norm(direction)
        if length == 0:
            return np.zeros_like(direction)
        step = 1e-5 * (np.linalg.norm(tensor) or 1.0) / length
        ahead, behind = (self.gradient(tensor + sign * step * direction) for sign in (1, -1))
        return (ahead - behind) / (2 * step)


class AxisQuadratic(Regularizer):
    """Half a quadratic form, summed over the tensor's fibres along one axis."""

    axis: int

    @abstractmethod
    def matrix(self, size: int) -> sparse.csr_array:
        """Return the form's symmetric matrix, for an axis of this size."""

    def cost(self, tensor: Array) -> float:
        return float(np.vdot(tensor, self.gradient(tensor))) / 2

    def gradient(self, tensor: Array) -> Array:
        axis = check_axis(self.axis, tensor.ndim, "The regularizer's axis")
        moved = np.moveaxis(tensor, axis, 0)
        image = self.matrix(len(moved)) @ moved.reshape(len(moved), -1)
        return np.moveaxis(image.reshape(moved.shape), 0, axis)

    def hessian(self, tensor: Array, direction: Array) -> Array:
        return self.gradient(direction)


@dataclass
class Smoothness(AxisQuadratic):
    """``weight / 2`` times the squared differences between neighbours along an axis.

    It acts on the standardised tensor, so that one weight suits large and small series.

    Args:
        axis: The axis, usually time.
        weight: Relative to one observed entry's squared residual.
    """

    axis: int
    weight: float = 1.0

    def matrix(self, size: int) -> sparse.csr_array:
        identity = sparse.eye_array(size, format="csr")
        steps = identity[1:] - identity[:-1]
        return (check_weight(self.weight, "weight") * (steps.T @ steps)).tocsr()


@dataclass
class GraphFlow(AxisQuadratic):
    """``divergence / 2 * |B1 X|^2 + curl / 2 * |B2' X|^2``, for flows X in the data's units.

    Args:
        edges: One (tail, head) pair per index along ``axis``, or a NetworkX graph.
        divergence: The weight on flow that appears or vanishes at nodes.
        curl: The weight on flow around triangles.
        axis: The axis that runs over the edges.
    """

    edges: Any
    divergence: float = 0.01
    curl: float = 0.0
    axis: int = 0

    def matrix(self, size: int) -> sparse.csr_array:
        edges = edge_list(self.edges)
        if len(edges) != size:
            raise ValueError(
                f"The graph has {len(edges)} edges, but axis {self.axis} of the data has length "
                f"{size}. Give one (tail, head) pair per index, in the data's order"
            )
        b1, b2 = incidence_matrices(edges)
        divergence = check_weight(self.divergence, "divergence") * (b1.T @ b1)
        return (divergence + check_weight(self.curl, "curl") * (b2 @ b2.T)).tocsr()
