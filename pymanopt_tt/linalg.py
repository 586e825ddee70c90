"""Factorisations of the tall, thin matrices that unfolded cores are.

On such matrices, Cholesky factorisation of the Gram matrix is several times faster than
Householder QR. It squares the condition number, so it runs in float64 and is used only where
its result is as accurate as the input's precision.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_EPS = float(np.finfo(np.float64).eps)
_MIN_GRAM_SIZE = 4096  # below this many entries, Householder's single call is faster
_BLOCK = 1 << 16  # entries converted to float64 at a time


def _row_blocks(matrix: Array) -> list[slice]:
    step = max(_BLOCK // matrix.shape[1], 256)
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def dot(array_a: Array, array_b: Array) -> float:
    """Return the Frobenius inner product, adding up short runs of entries in float64."""
    a, b, run = array_a.ravel(), array_b.ravel(), 1 << 14
    return sum(float(a[i : i + run] @ b[i : i + run]) for i in range(0, len(a), run))


def _gram(matrix: Array) -> Array:
    gram = np.zeros((matrix.shape[1],) * 2)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in _row_blocks(matrix):
            block = matrix[rows].astype(np.float64, copy=False)
            gram += block.T @ block
    return gram


def _is_tall(matrix: Array) -> bool:
    return matrix.size >= _MIN_GRAM_SIZE and len(matrix) >= 2 * matrix.shape[1]


def _cholesky_pass(matrix: Array) -> tuple[Array, Array, float] | None:
    """Return Q, R and the condition number with unit columns; None if that is too large."""
    gram = _gram(matrix)
    norms = np.sqrt(np.diagonal(gram))
    if not (norms.min() > 1e-100 and norms.max() < 1e100):
        return None
    try:
        upper = np.linalg.cholesky(gram / np.outer(norms, norms)).T
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(upper)
    condition = float(np.linalg.norm(inverse)) / np.sqrt(len(inverse))
    if not condition < (1e4 if matrix.dtype == np.float32 else 1e2):
        return None
    inverse /= norms[:, None]
    if condition < 2:
        return matrix @ inverse.astype(matrix.dtype), upper * norms, condition
    basis = np.empty(matrix.shape, matrix.dtype)
    for rows in _row_blocks(matrix):
        basis[rows] = matrix[rows] @ inverse
    return basis, upper * norms, condition


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return a thin QR factorisation. Q has orthonormal columns whatever the matrix's rank."""
    first = _cholesky_pass(matrix) if _is_tall(matrix) else None
    if first is not None:
        basis, upper, condition = first
        if _EPS * condition**2 <= 4 * np.finfo(matrix.dtype).eps:
            return basis, upper.astype(matrix.dtype)
        second = _cholesky_pass(basis)
        if second is not None:
            return second[0], (second[1] @ upper).astype(matrix.dtype)
    basis, upper = np.linalg.qr(matrix)
    return basis, upper


def gram_root(matrix: Array) -> Array:
    """Return a small float64 matrix R with ``R.T @ R == matrix.T @ matrix``."""
    if matrix.dtype != np.float32 or not _is_tall(matrix):
        return np.linalg.qr(matrix.astype(np.float64, copy=False), mode="r")
    gram = _gram(matrix)
    norms = np.sqrt(np.diagonal(gram))
    divisor = np.where(norms > 0, norms, 1)
    # The shift makes dependent columns factorable, and moves R by about float32's precision.
    shifted = gram / np.outer(divisor, divisor) + 1e-13 * np.eye(len(gram))
    return np.linalg.cholesky(shifted).T * norms


def dominant_basis(matrix: Array, weight: Array, rank: int) -> Array:
    """Return ``rank`` orthonormal columns spanning the leading range of ``matrix @ weight``.

    Where the product has fewer directions than that, the basis is completed arbitrarily.
    """
    small = gram_root(matrix) @ weight
    if matrix.dtype == np.float32:
        right = np.linalg.eigh(small.T @ small)[1][:, ::-1][:, :rank]
    else:
        right = np.linalg.svd(small, full_matrices=False)[2][:rank].T
    mixing = np.zeros((matrix.shape[1], rank), matrix.dtype)
    mixing[:, : right.shape[1]] = weight @ right
    return qr(matrix @ mixing)[0]


def pseudo_inverse(matrix: Array) -> Array:
    """Invert a bond matrix, dropping singular values that rounding errors would swamp."""
    left, values, right = np.linalg.svd(matrix)
    precision = np.finfo(matrix.dtype)
    kept = values > max(64 * precision.eps * values[0], np.sqrt(precision.tiny))
    return (right[kept].T / values[kept]) @ left[:, kept].T


def split_scale(matrix: Array) -> tuple[Array, int]:
    """Write a matrix as ``scaled * 2**exponent`` with entries below 1, without rounding."""
    exponent = int(np.frexp(np.abs(matrix).max())[1])
    return np.ldexp(matrix, -exponent), exponent
