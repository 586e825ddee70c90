"""A kernel's matrix on the landmarks, and its derivatives in the covariance. All float64."""

from collections.abc import Callable

import numpy as np

from krettah.objective.kernels import Kernel
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array

_BANDWIDTHS = (1e-4, 1e2)  # from a diagonal to a constant matrix, for landmarks of unit variance
_BISECTIONS = 8  # leave the bandwidth within 3%


def _pairwise(landmarks: Array, form: Array) -> Array:
    """Return a symmetric quadratic form of the difference of each pair of landmarks."""
    products = landmarks @ form @ landmarks.T
    squares = np.diagonal(products)
    return squares[:, None] + squares - products - products.T


def cast_kernel(matrix: Array, dtype: np.dtype) -> Array:
    """Return K without the negligible entries whose products would be slow subnormals."""
    return np.where(np.abs(matrix) > np.finfo(dtype).eps ** 2, matrix, 0).astype(dtype)


class KernelMatrix:
    """``K[i, j] = kernel((l_i - l_j)' C^-1 (l_i - l_j))``.

    Raises:
        numpy.linalg.LinAlgError: If the covariance is not positive definite, or so
            nearly singular that its manifold could not solve with it.
    """

    def __init__(self, kernel: Kernel, landmarks: Array, covariance: Array) -> None:
        extremes = np.linalg.eigvalsh(covariance)[[0, -1]]
        if not 1e-100 < 1e-13 * extremes[1] < extremes[0] < 1e100:
            raise np.linalg.LinAlgError("The covariance is not safely positive definite")
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        self._kernel, self._landmarks, self._precision = kernel, landmarks, root.T @ root
        self._squared = np.maximum(_pairwise(landmarks, self._precision), 0)
        self.matrix = np.asarray(kernel.value(self._squared), np.float64)
        self._casts: dict[np.dtype, Array] = {}

    def matrix_as(self, dtype: np.dtype) -> Array:
        if dtype not in self._casts:
            self._casts[dtype] = cast_kernel(self.matrix, dtype)
        return self._casts[dtype]

    def _where_apart(self, function: Callable[[Array], Array]) -> Array:
        """Evaluate a derivative. Landmarks that coincide stay so, whatever the covariance."""
        apart = self._squared > 0
        return np.where(apart, function(np.where(apart, self._squared, 1)), 0)

    @cached_property
    def _slope(self) -> Array:
        return self._where_apart(self._kernel.derivative)

    def _scatter(self, weights: Array) -> Array:
        """Return the gradient in C of the weighted sum of the squared distances."""
        both = weights + weights.T
        whitened = self._landmarks @ self._precision
        return whitened.T @ (both - np.diag(both.sum(axis=1))) @ whitened

    def _distance_change(self, direction: Array) -> Array:
        return -_pairwise(self._landmarks, self._precision @ direction @ self._precision)

    def gradient(self, matrix_gradient: Array) -> Array:
        """Turn a Euclidean gradient in K into one in C."""
        return self._scatter(matrix_gradient * self._slope)

    def change(self, direction: Array) -> Array:
        """Return the derivative of K as C moves along ``direction``."""
        return self._slope * self._distance_change(direction)

    def hessian(self, matrix_gradient: Array, gradient_change: Array, direction: Array) -> Array:
        """Return the derivative of `gradient` along ``direction``."""
        curvature = self._where_apart(self._kernel.second_derivative)
        slope_change = curvature * self._distance_change(direction)
        turning = self._precision @ direction @ self.gradient(matrix_gradient)
        weights = gradient_change * self._slope + matrix_gradient * slope_change
        return self._scatter(weights) - turning - turning.T


def bandwidth_for_decay(kernel: Kernel, landmarks: Array, rank: int, decay: float) -> float:
    """Return s such that, at ``C = s I``, eigenvalue k of K falls about like ``k ** -decay``.

    The ridge on U and V charges singular value k of X in proportion to one over eigenvalue k of
    K. The decay thus sets how much more the weak components are shrunk than the strong ones.
    """
    squares = np.maximum(_pairwise(landmarks, np.eye(landmarks.shape[1])), 0)
    middle = max(min(rank, len(landmarks) // 2), min(2, len(landmarks)))
    low, high = np.log(_BANDWIDTHS)
    for _ in range(_BISECTIONS):
        trial = (low + high) / 2
        values = np.linalg.eigvalsh(
            cast_kernel(kernel.value(squares / np.exp(trial)), squares.dtype)
        )
        low, high = (trial, high) if values[-1] < middle**decay * values[-middle] else (low, trial)
    return float(np.exp((low + high) / 2))
