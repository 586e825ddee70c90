"""Factorisations of the tall, thin matrices that unfolded cores are.

On such matrices, Cholesky factorisation of the Gram matrix is several times faster than
Householder QR. It squares the condition number, so it runs in float64 and is used only where
its result is as accurate as the input's precision.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array = NDArray[Any]

_SHIFT = 1e-13
_MIN_GRAM_SIZE = 4096  # below this many entries, Householder's single call is faster
_BLOCK = 1 << 16  # entries converted to float64 at a time


def _row_blocks(matrix: Array) -> list[slice]:
    step = max(_BLOCK // matrix.shape[1], 256)
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose, which is a view if the matrix is real."""
    return matrix.conj().T


def dot(array_a: Array, array_b: Array) -> float:
    """Return the real part of the Frobenius inner product, adding up short runs in float64."""
    a, b, run = array_a.ravel().conj(), array_b.ravel(), 1 << 15
    return sum(float((a[i : i + run] @ b[i : i + run]).real) for i in range(0, len(a), run))


def _gram(matrix: Array) -> Array:
    gram = np.zeros((matrix.shape[1],) * 2)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in _row_blocks(matrix):
            block = matrix[rows].astype(np.float64, copy=False)
            gram += block.T @ block
    return gram


def _is_tall(matrix: Array) -> bool:
    real = matrix.dtype.kind == "f"
    return real and matrix.size >= _MIN_GRAM_SIZE and len(matrix) >= matrix.shape[1]


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor of the Gram matrix of the normalised columns, and their norms.

    For float32, a shift of about its precision squared makes dependent columns factorable.
    """
    gram = _gram(matrix)
    norms = np.sqrt(np.diagonal(gram))
    divisor = np.where(norms > 0, norms, 1)
    with np.errstate(invalid="ignore"):
        gram = gram / divisor / divisor[:, None]
    if matrix.dtype == np.float32:
        gram += _SHIFT * np.eye(len(gram))
    return np.linalg.cholesky(gram).T, norms


def _invert_upper(upper: Array) -> Array:
    # SciPy's routine runs on a second BLAS, whose idle threads compete with NumPy's.
    half = len(upper) // 2
    if half < 24:
        return np.linalg.inv(upper)
    inverse = np.zeros(upper.shape)
    first = inverse[:half, :half] = _invert_upper(upper[:half, :half])
    second = inverse[half:, half:] = _invert_upper(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse


def _cholesky_qr(matrix: Array) -> tuple[Array, Array] | None:
    """Orthonormalise in up to three passes; None if the matrix is too ill-conditioned."""
    single, total = matrix.dtype == np.float32, np.eye(matrix.shape[1])
    for _ in range(3):
        try:
            upper, norms = _cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        inverse = _invert_upper(upper)
        condition = np.linalg.norm(inverse) / np.sqrt(len(inverse))
        if not (norms.min() > 1e-30 and norms.max() < 1e100 and (single or condition < 100)):
            return None
        inverse /= norms[:, None]
        total = (upper * norms) @ total
        if condition < 2 or not single:
            matrix = matrix @ inverse.astype(matrix.dtype)
        else:
            source, matrix = matrix, np.empty(matrix.shape, matrix.dtype)
            for rows in _row_blocks(source):
                matrix[rows] = source[rows] @ inverse
        if condition < (500 if single else 2):
            return matrix, total.astype(matrix.dtype)
    return None


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return a thin QR factorisation. Q has orthonormal columns whatever the matrix's rank."""
    basis, upper = (_is_tall(matrix) and _cholesky_qr(matrix)) or np.linalg.qr(matrix)
    return basis, upper


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a thin SVD. NumPy's routine now and then fails on a matrix of low rank."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def gram_root(matrix: Array) -> Array:
    """Return a matrix in double precision, no taller than wide, with the same Gram matrix."""
    if matrix.dtype == np.float32 and _is_tall(matrix):
        upper, norms = _cholesky(matrix)
        return upper * norms
    matrix = matrix.astype(np.result_type(matrix, np.float64), copy=False)
    return matrix if len(matrix) <= matrix.shape[1] else np.asarray(np.linalg.qr(matrix, mode="r"))


def dominant_basis(matrix: Array, weight: Array, rank: int) -> Array:
    """Return ``rank`` orthonormal columns spanning the leading range of ``matrix @ weight``.

    Where the product has fewer directions than that, the basis is completed arbitrarily.
    """
    if weight.shape[1] > rank:
        small = gram_root(matrix) @ weight
        if matrix.dtype == np.float32:
            weight = weight @ np.linalg.eigh(small.T @ small)[1][:, ::-1][:, :rank]
        else:
            weight = weight @ adjoint(svd(small)[2][:rank])
    mixing = np.zeros((matrix.shape[1], rank), matrix.dtype)
    mixing[:, : weight.shape[1]] = weight
    return qr(matrix @ mixing)[0]


def pseudo_inverse(matrix: Array) -> Array:
    """Invert a bond matrix, dropping singular values that rounding errors would swamp."""
    left, values, right = np.linalg.svd(matrix)
    precision = np.finfo(matrix.dtype)
    kept = values > max(64 * precision.eps * values[0], np.sqrt(precision.tiny))
    return (adjoint(right[kept]) / values[kept]) @ adjoint(left[:, kept])


def times_power(array: Array, exponent: int) -> Array:
    """Multiply by a power of two, without rounding."""
    if array.dtype.kind != "c":
        return np.ldexp(array, exponent)
    parts = np.ascontiguousarray(array).view(array.real.dtype)
    return np.ldexp(parts, exponent).view(array.dtype).reshape(array.shape)


def split_scale(matrix: Array) -> tuple[Array, int]:
    """Write a matrix as ``scaled * 2**exponent`` with entries below 1, without rounding."""
    exponent = int(np.frexp(np.abs(matrix).max())[1])
    return times_power(matrix, -exponent), exponent
