"""Weighted squared differences between neighbours along the axes of a grid.

The operator is a sum of path-graph Laplacians, which the discrete cosine transform
diagonalises. Arrays here have shape ``(before, grid points, after)``.
"""

from collections.abc import Callable, Sequence
from functools import cache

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
        return array.reshape(len(array) * int(np.prod(self.sizes[:k])), self.sizes[k], -1)

    def apply(self, array: Array) -> Array:
        """Return T times the array."""
        from krettah.objective.loops import add_laplacian

        array, result = np.ascontiguousarray(array), np.zeros(array.shape, array.dtype)
        for k in self._active:
            weight = array.dtype.type(self.weights[k])
            add_laplacian(self._along(array, k), weight, self._along(result, k))
        return result

    def eigenvalues(self) -> Array:
        """Return T's eigenvalue for each grid point of the transformed array."""
        total = np.zeros(self.sizes)
        for k in self._active:
            size = self.sizes[k]
            values = self.weights[k] * (2 - 2 * np.cos(np.pi * np.arange(size) / size))
            total += values.reshape(-1, *[1] * len(self.sizes[k + 1 :]))
        return total.reshape(-1)

    def _transform(self, array: Array, fast: Callable[..., Array], transposed: bool) -> Array:
        shape = array.shape
        for k in self._active:
            view = self._along(array, k)
            if self.sizes[k] <= _MATRIX_UP_TO:
                matrix = _cosines(self.sizes[k], array.dtype)
                array = ((matrix.T if transposed else matrix) @ view).reshape(shape)
            else:
                array = fast(view, axis=1, norm="ortho").reshape(shape)
        return array

    def divide(self, array: Array, divisor: Array) -> Array:
        """Divide the array, entry by entry, in T's eigenbasis."""
        spectrum = self._transform(array, fft.dct, False) / divisor.astype(array.dtype, copy=False)
        return self._transform(spectrum, fft.idct, True)

    def mean_variance(self) -> float:
        """Return the mean variance of a Gaussian field of precision ``1 + T``."""
        return float(np.mean(1 / (1 + self.eigenvalues())))
