"""Vectors of the space around the manifold: dense, sparse, or tensor trains.

Each kind offers one contraction. The tangent projection and the curvature term of the Hessian
are both written in terms of it, so neither forms a tensor that it was not given.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymanopt_tt.algebra import (
    Cores,
    as_numbers,
    block_core,
    check_cores,
    check_indices,
    conjugate,
    left_unfolding,
    multiply_left,
    multiply_right,
    right_unfolding,
    shape_of,
)
from pymanopt_tt.linalg import Array, adjoint
from pymanopt_tt.sampling import Samples
from pymanopt_tt.vectors import Point, TangentVector


class Ambient(ABC):
    """A tensor of the manifold's shape."""

    shape: tuple[int, ...] | None = None  # stated by the kinds that callers build themselves
    _projection: TangentVector | None = None

    @abstractmethod
    def contract(self, left: Cores, right: Cores) -> list[Array]:
        """For each mode j, contract with ``left``'s cores before j and ``right``'s after j.

        Nothing is conjugated. Result j has shape ``(left rank before j, n_j, right rank after j)``.
        """

    def seen_from(self, left: Cores, right: Cores) -> list[Array]:
        """Return `contract` with the conjugates, in the cores' type: real if they are."""
        dtype, parts = left[0].dtype, self.contract(conjugate(left), conjugate(right))
        return [(x if dtype.kind == "c" else x.real).astype(dtype, copy=False) for x in parts]

    def seen_at(self, j: int, left: Cores, right: Cores) -> Array:
        return self.seen_from(left, right)[j]

    def project(self, point: Point) -> TangentVector:
        """Return the orthogonal projection on the tangent space."""
        if self._projection is None or self._projection.point is not point:
            self._projection = TangentVector.gauged(point, self.seen_from(point, point.right))
        return self._projection

    def bend(self, vector: TangentVector) -> TangentVector:
        """Return the per-core Hessian of ``<self, train(cores)>`` along a vector, converted.

        For a tensor normal to the manifold this is the Weingarten map. The derivative falls on
        the cores either before or after j; block cores carry each product with its derivative.
        """
        point = vector.point
        left = [block_core([[a, v], [None, a]]) for a, v in zip(point, vector, strict=True)]
        left[0] = left[0][:1]
        parts = self.seen_from(left, vector.to_train())
        result = []
        for j, (core, part) in enumerate(zip(point, parts, strict=True)):
            before, after = core.shape[0], core.shape[2]
            total = np.zeros_like(core)
            if j > 0:
                total += part[before:, :, :after]
            if j < len(point) - 1:
                total += multiply_right(part[:before, :, after:], adjoint(point.inverse_bonds[j]))
            result.append(total)
        return TangentVector.gauged(point, result)


class Dense(Ambient):
    """A full array. Given fewer cores than it has axes, it keeps its last axis as a rank."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        shape, result = shape_of(left), []
        rest = self._array
        for j in reversed(range(len(shape))):
            if j < len(shape) - 1:
                matrix = right_unfolding(right[j + 1])
                rest = rest.reshape(-1, matrix.shape[1]) @ matrix.T
            part = rest
            for core in left[:j]:
                matrix = left_unfolding(core)
                part = matrix.T @ part.reshape(len(matrix), -1)
            result.append(part.reshape(len(left[j]), shape[j], -1))
        return result[::-1]


class Sparse(Ambient):
    """Values at sampled indices; values at a repeated index add up."""

    def __init__(self, samples: Samples, values: Array) -> None:
        self._samples, self._values = samples, values

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        return self._samples.contract(self._values, left, right)


class Train(Ambient):
    """A tensor train of any ranks."""

    def __init__(self, cores: Cores) -> None:
        self._cores = cores

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        cores = self._cores
        parts = [cores[0]]  # each core, with all that comes before it contracted in
        for other, core in zip(left, cores[1:], strict=False):
            parts.append(multiply_left(left_unfolding(other).T @ left_unfolding(parts[-1]), core))
        carried = cores[-1]
        for j in range(len(cores) - 1, 0, -1):
            after = right_unfolding(carried) @ right_unfolding(right[j]).T
            parts[j - 1] = multiply_right(parts[j - 1], after)
            carried = multiply_right(cores[j - 1], after) if j > 1 else carried
        return parts


class Sum(Ambient):
    """A weighted sum of ambient vectors."""

    def __init__(self, terms: Sequence[tuple[float, Ambient]]) -> None:
        self._terms = terms

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        each = [[w * part for part in term.contract(left, right)] for w, term in self._terms]
        return [sum(parts[1:], parts[0]) for parts in zip(*each, strict=True)]


def _sparse(indices: Any, values: Any, shape: Sequence[int]) -> Ambient:
    indices, values = check_indices(indices, shape), as_numbers(values, "values")
    if values.shape != (len(indices),):
        raise ValueError(f"values must have shape ({len(indices)},), not {values.shape}")
    if not len(indices):
        return Train([np.zeros((1, size, 1)) for size in shape])
    return Sparse(Samples(indices, shape), values)


def as_ambient(vector: Any, shape: tuple[int, ...]) -> Ambient:
    """Interpret an array, a sparse array, ``(indices, values)``, cores or a tangent vector."""

    def require(found: Sequence[int]) -> None:
        if tuple(found) != shape:
            raise ValueError(f"The vector must have shape {shape}, not {tuple(found)}")

    if isinstance(vector, list | tuple) and vector and isinstance(vector[0], Ambient):
        vector = vector[0]  # as `FixedRankTT.ambient` returned it
    if isinstance(vector, Ambient):
        require(vector.shape or shape)
        return vector
    if isinstance(vector, TangentVector):
        require(shape_of(vector.point))
        return Train(vector.to_train())
    if sparse.issparse(vector):
        require(vector.shape)
        listed = vector.tocoo()
        return _sparse(np.column_stack(listed.coords), listed.data, shape)
    if hasattr(vector, "__array__"):
        require(np.shape(vector))
        return Dense(np.asarray(vector))
    if len(vector) == 2 and np.ndim(vector[0]) == 2:
        return _sparse(vector[0], vector[1], shape)
    cores = check_cores(vector)
    require(shape_of(cores))
    return Train(cores)
