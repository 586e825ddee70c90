"""Weighted squared differences between neighbours along the axes of a grid.

The operator is a sum of path-graph Laplacians, which the discrete cosine transform
diagonalises. Arrays here have shape ``(before, grid points, after)``.
"""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from scipy import fft

from pymanopt_tt.linalg import Array

_MATRIX_UP_TO = 200  # on shorter axes a product with the DCT matrix beats the FFT


@cache
def _cosines(size: int, dtype: np.dtype) -> Array:
    return fft.dct(np.eye(size, dtype=dtype), axis=0, norm="ortho")


class Roughness:
    """The operator T with ``x' T x`` the sum over axes of weight times squared differences."""

    def __init__(self, sizes: Sequence[int], weights: Sequence[float]) -> None:
        self.sizes, self.weights = tuple(sizes), tuple(map(float, weights))
        self._active = [k for k, size in enumerate(sizes) if size > 1 and weights[k] > 0]

    def __bool__(self) -> bool:
        return bool(self._active)

    def _along(self, array: Array, k: int) -> Array:
        return array.reshape(len(array) * prod(self.sizes[:k]), self.sizes[k], -1)

    def apply(self, array: Array) -> Array:
        """Return T times the array."""
        from krettah.objective.loops import add_laplacian

        array, result = np.ascontiguousarray(array), np.zeros(array.shape, array.dtype)
        for k in self._active:
            weight = array.dtype.type(self.weights[k])
            add_laplacian(self._along(array, k), weight, self._along(result, k))
        return result

    def _eigenvalues(self, axes: Sequence[int]) -> Array:
        """Return the eigenvalues of the part of T along some axes, to broadcast on the grid."""
        total = np.zeros([1] * len(self.sizes))
        for k in axes:
            size = self.sizes[k]
            values = self.weights[k] * (2 - 2 * np.cos(np.pi * np.arange(size) / size))
            total = total + values.reshape(-1, *[1] * len(self.sizes[k + 1 :]))
        return total

    def _transform(self, array: Array, axes: Sequence[int], inverse: bool) -> Array:
        shape = array.shape
        for k in axes:
            view = self._along(array, k)
            if self.sizes[k] <= _MATRIX_UP_TO:
                matrix = _cosines(self.sizes[k], array.dtype)
                array = ((matrix.T if inverse else matrix) @ view).reshape(shape)
            else:
                array = (fft.idct if inverse else fft.dct)(view, axis=1, norm="ortho").reshape(
                    shape
                )
        return array

    def solve(self, array: Array, weight: float, shifts: Array) -> Array:
        """Solve ``(weight T + shifts) x = array``, overwriting it.

        The positive ``shifts`` broadcast to shape ``(before, 1, after)``. The longest axis is
        left to a tridiagonal solve, which is several times faster than a transform.
        """
        from krettah.objective.loops import solve_laplacian

        if not self or weight * max(self.weights) < np.finfo(array.dtype).eps ** 2 * shifts.min():
            return np.divide(array, shifts.astype(array.dtype), out=array)
        *others, longest = sorted(self._active, key=self.sizes.__getitem__)
        array = np.ascontiguousarray(self._transform(array, others, False))
        shifts = np.broadcast_to(shifts, (len(array), 1, array.shape[2]))
        grid = [1 if k == longest else size for k, size in enumerate(self.sizes)]
        extra = np.broadcast_to(weight * self._eigenvalues(others), grid).reshape(-1, 1)
        view = self._along(array, longest)
        diagonal = (shifts + extra).astype(array.dtype).reshape(len(view), -1)
        solve_laplacian(view, array.dtype.type(weight * self.weights[longest]), diagonal)
        return self._transform(array, others, True)

    def mean_variance(self) -> float:
        """Return the mean variance of a Gaussian field of precision ``1 + T``."""
        return float(np.mean(1 / (1 + self._eigenvalues(self._active))))
