"""The anisotropic Gaussian kernel matrix, and its derivatives in the covariance. All float64."""

import numpy as np

from pymanopt_tt.linalg import Array


def _pairwise(landmarks: Array, form: Array) -> Array:
    """Return a symmetric quadratic form of the difference of each pair of landmarks."""
    products = landmarks @ form @ landmarks.T
    squares = np.diagonal(products)
    return squares[:, None] + squares - products - products.T


class Kernel:
    """``K[i, j] = exp(-(l_i - l_j)' C^-1 (l_i - l_j) / 2)``.

    Raises:
        numpy.linalg.LinAlgError: If the covariance is not positive definite, or so
            nearly singular that its manifold could not solve with it.
    """

    def __init__(self, landmarks: Array, covariance: Array) -> None:
        extremes = np.linalg.eigvalsh(covariance)[[0, -1]]
        if not 1e-100 < 1e-13 * extremes[1] < extremes[0] < 1e100:
            raise np.linalg.LinAlgError("The covariance is not safely positive definite")
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        self._landmarks, self._precision = landmarks, root.T @ root
        self.matrix = np.exp(-np.clip(_pairwise(landmarks, self._precision) / 2, 0, 300))

    def matrix_as(self, dtype: np.dtype) -> Array:
        """Return K without the negligible entries whose products would be slow subnormals."""
        return np.where(self.matrix > np.finfo(dtype).eps ** 2, self.matrix, 0).astype(dtype)

    def _scatter(self, weights: Array) -> Array:
        both = weights + weights.T
        whitened = self._landmarks @ self._precision
        return whitened.T @ (np.diag(both.sum(axis=1)) - both) @ whitened / 2

    def gradient(self, matrix_gradient: Array) -> Array:
        """Turn a Euclidean gradient in K into one in C."""
        return self._scatter(matrix_gradient * self.matrix)

    def change(self, direction: Array) -> Array:
        """Return the derivative of K as C moves along ``direction``."""
        form = self._precision @ direction @ self._precision
        return self.matrix * _pairwise(self._landmarks, form) / 2

    def hessian(self, matrix_gradient: Array, gradient_change: Array, direction: Array) -> Array:
        """Return the derivative of `gradient` along ``direction``."""
        weights = gradient_change * self.matrix + matrix_gradient * self.change(direction)
        turning = self._precision @ direction @ self.gradient(matrix_gradient)
        return self._scatter(weights) - turning - turning.T


def bandwidth_for_decay(landmarks: Array, rank: int, decay: float) -> float:
    """Return s such that, at ``C = s I``, eigenvalue k of K falls about like ``k ** -decay``.

    The ridge on U and V charges singular value k of X in proportion to one over eigenvalue k of
    K. The decay thus sets how much more the weak components are shrunk than the strong ones.
    """
    squares = _pairwise(landmarks, np.eye(landmarks.shape[1]))
    middle = max(min(rank, len(landmarks) // 2), min(2, len(landmarks)))
    low, high = np.log(1e-4), np.log(1e2)
    for _ in range(8):
        trial = (low + high) / 2
        values = np.linalg.eigvalsh(np.exp(-np.clip(squares / (2 * np.exp(trial)), 0, 50)))
        low, high = (trial, high) if values[-1] < middle**decay * values[-middle] else (low, trial)
    return float(np.exp((low + high) / 2))
