"""Tensor-train algebra on plain sequences of cores.

Core ``j`` has shape ``(r_j, n_j, r_(j+1))`` with ``r_0 = r_N = 1``, and unfoldings are in C
order. Nothing here modifies its arguments. The algorithms are those of Oseledets,
"Tensor-train decomposition", SIAM J. Sci. Comput. 33 (2011).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_tt.linalg import (
    Array,
    adjoint,
    dominant_basis,
    gram_root,
    qr,
    split_scale,
    svd,
    times_power,
)
from pymanopt_tt.ranks import Ranks, check_ranks

Cores = Sequence[Array]

_USABLE_RANGE = 0.9  # of the exponents, which leaves room for a core's small entries
_SINGLE_RANGE = 1e30
_GATHERED = 1 << 20  # core entries gathered at a time by `entries`


def as_numbers(array: ArrayLike, name: str) -> Array:
    """Return a finite real or complex array, without copying one in single or double precision."""
    result = np.asarray(array)
    if result.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {result.dtype}")
    result = _floating(result)
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite; remove the NaN or infinite values")
    return result


def _floating(core: Any) -> Any:
    """Convert lists, integers and other precisions. The arrays of other backends pass."""
    core = np.asarray(core) if isinstance(core, list | tuple) else core
    if not isinstance(core, np.ndarray) or core.dtype.char in "fdFD":
        return core
    return core.astype(np.complex128 if core.dtype.kind == "c" else np.float64)


def as_train(cores: Any) -> Any:
    """Return a tangent vector as a train, and other cores as they are if their ranks chain."""
    # Iterating over a tangent vector gives velocities, which are not the cores of anything.
    train = cores.to_train() if hasattr(cores, "to_train") else cores
    shapes = [tuple(core.shape if hasattr(core, "shape") else np.shape(core)) for core in train]
    if (
        not shapes
        or any(len(shape) != 3 for shape in shapes)
        or [shape[0] for shape in shapes] + [1] != [1] + [shape[2] for shape in shapes]
    ):
        raise ValueError(
            "Cores must have shapes (1, n, r), (r, n, r'), ..., (r'', n, 1), with equal ranks "
            f"where they meet; got {shapes[:8]}. Convert a dense array, such as an initial_point, "
            "with manifold.to_point(array)"
        )
    converted = list(map(_floating, train))
    return train if all(a is b for a, b in zip(train, converted, strict=True)) else converted


def check_cores(cores: Any) -> list[Array]:
    """Return a train, or a tangent vector, as finite cores."""
    return [as_numbers(core, "Cores") for core in as_train(cores)]


def check_indices(indices: ArrayLike, shape: Sequence[int]) -> Array:
    """Return an integer array of shape ``(count, order)`` whose rows lie within ``shape``."""
    array = np.asarray(indices)
    if array.ndim != 2 or array.shape[1] != len(shape):
        raise ValueError(f"indices must have shape (count, {len(shape)}), not {array.shape}")
    if array.dtype.kind not in "iu":
        raise ValueError(f"indices must be integers, not {array.dtype}")
    for mode, size in enumerate(shape):
        if len(array) and not 0 <= array[:, mode].min() <= array[:, mode].max() < size:
            raise ValueError(f"indices along mode {mode} must lie between 0 and {size - 1}")
    return array


def shape_of(cores: Cores) -> tuple[int, ...]:
    """Return the shape of the tensor that the cores represent."""
    return tuple(core.shape[1] for core in cores)


def ranks_of(cores: Cores) -> tuple[int, ...]:
    """Return the ranks, with the two boundary ones."""
    return (1, *(core.shape[2] for core in cores))


def left_unfolding(core: Array) -> Array:
    """View a core as a matrix with its right rank as columns."""
    return core.reshape(-1, core.shape[2])


def right_unfolding(core: Array) -> Array:
    """View a core as a matrix with its left rank as rows."""
    return core.reshape(core.shape[0], -1)


def multiply_left(matrix: Array, core: Array) -> Array:
    """Multiply a matrix into a core's left rank."""
    return (matrix @ right_unfolding(core)).reshape(len(matrix), *core.shape[1:])


def multiply_right(core: Array, matrix: Array) -> Array:
    """Multiply a matrix into a core's right rank."""
    return (left_unfolding(core) @ matrix).reshape(*core.shape[:2], matrix.shape[1])


def reverse(cores: Cores) -> list[Array]:
    """Return the train of the tensor with its modes in the opposite order."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def conjugate(cores: Cores) -> list[Array]:
    """Return the train of the complex conjugate. Real cores are not copied."""
    return [core.conj() for core in cores]


def dtype_of(cores: Cores) -> Any:
    return np.result_type(*{core.dtype for core in cores})


def in_double(cores: Cores, *others: Array) -> list[Array]:
    """Return cores in double precision, complex if they or any of the other arrays are."""
    dtype = np.result_type(float, dtype_of([*cores, *others]))
    return [core.astype(dtype, copy=False) for core in cores]


def to_dense(cores: Sequence[Any]) -> Any:
    """Contract a train, or a tangent vector, into the full tensor.

    Only operators and methods common to NumPy, autograd, JAX and PyTorch are used, so the
    result is differentiable under each.

    Args:
        cores: Arrays of shapes ``(r_j, n_j, r_(j+1))``.

    Returns:
        An array of shape ``(n_0, ..., n_(N-1))``, of the cores' own kind.
    """
    cores = as_train(cores)
    result = cores[0]
    for core in cores[1:]:
        rank = core.shape[0]
        result = result.reshape((-1, rank)) @ core.reshape((rank, -1))
    return result.reshape(shape_of(cores))


def _gather(cores: Sequence[Any], indices: Array) -> Any:
    columns = np.array(indices.T, dtype=np.int64, order="C")
    rows = cores[0].swapaxes(0, 1)[columns[0]]  # (count, 1, rank)
    for core, column in zip(cores[1:], columns[1:], strict=True):
        rows = rows @ core.swapaxes(0, 1)[column]
    return rows.reshape((len(indices),))


def entries(cores: Sequence[Any], indices: ArrayLike) -> Any:
    """Evaluate a train, or a tangent vector, at some indices without forming the tensor.

    Differentiable with respect to the cores under autograd, JAX and PyTorch.

    Args:
        cores: Arrays of shapes ``(r_j, n_j, r_(j+1))``.
        indices: Integers of shape ``(count, order)``.

    Returns:
        An array of shape ``(count,)``, of the cores' own kind.
    """
    cores = as_train(cores)
    rows = check_indices(indices, shape_of(cores))
    step = max(_GATHERED // max(ranks_of(cores)) ** 2, 1)
    if len(rows) <= step or not all(isinstance(core, np.ndarray) for core in cores):
        return _gather(cores, rows)
    return np.concatenate([_gather(cores, rows[i : i + step]) for i in range(0, len(rows), step)])


def decompose(array: ArrayLike, ranks: Ranks) -> list[Array]:
    """Return the left-orthogonal cores of the TT-SVD of a dense array."""
    rest = as_numbers(array, "The array")
    shape = rest.shape
    bonds = check_ranks(shape, ranks)
    cores = []
    for j, size in enumerate(shape[:-1]):
        rest = rest.reshape(bonds[j] * size, -1)
        narrow = gram_root(rest.T).T.astype(rest.dtype) if len(rest) < rest.shape[1] else rest
        basis = dominant_basis(narrow, np.eye(narrow.shape[1]), bonds[j + 1])
        cores.append(basis.reshape(bonds[j], size, -1))
        rest = adjoint(basis) @ rest
    return [*cores, rest.reshape(bonds[-2], shape[-1], 1)]


def _orthogonalized(cores: Cores, center: int) -> tuple[list[Array], int]:
    """Return the cores, and a power of two that is kept apart so that nothing overflows."""
    result, exponent = list(as_train(cores)), 0
    center = range(len(result))[center]
    for steps in (center, len(result) - 1 - center):
        for j in range(steps):
            basis, upper = qr(left_unfolding(result[j]))
            upper, shift = split_scale(upper)
            exponent += shift
            result[j] = basis.reshape(*result[j].shape[:2], -1)
            result[j + 1] = multiply_left(upper, result[j + 1])
        result = reverse(result)
    return [np.ascontiguousarray(core) for core in result], exponent


def _require_range(core: Array, exponent: int) -> Array:
    """Return a core times a power of two, if its type can hold that."""
    info, size = np.finfo(core.dtype), split_scale(core)[1] + exponent
    if core.any() and not info.minexp < size < info.maxexp:
        raise OverflowError(
            f"The result needs a core of size 1e{size * np.log10(2):.0f}, which {core.dtype} "
            "cannot hold. Scale the input"
        )
    return times_power(core, exponent)


def orthogonalize(cores: Cores, center: int = -1) -> list[Array]:
    """Return the same tensor with cores left-orthogonal before ``center``, right after."""
    result, exponent = _orthogonalized(cores, center)
    result[center] = times_power(result[center], exponent)
    return result


def normalized(cores: Cores, center: int = -1) -> tuple[list[Array], float]:
    """Return `orthogonalize` at a norm of 1, and the base-2 logarithm of the tensor's norm."""
    result, exponent = _orthogonalized(cores, center)
    core, shift = split_scale(result[center])
    if not (size := float(np.linalg.norm(core))):
        return result, -np.inf
    result[center] = core / size
    return result, exponent + shift + float(np.log2(size))


def restored(cores: Cores, power: float) -> list[Array]:
    """Multiply by ``2**power``: in the last core or, if that would leave its range, in all."""
    if power == -np.inf:
        return scaled(cores, 0.0)
    whole, result = round(power), scaled(cores, 2.0 ** (power - round(power)))
    if abs(whole) < np.finfo(result[-1].dtype).maxexp * _USABLE_RANGE:
        return [*result[:-1], times_power(result[-1], whole)]
    shares = np.diff(np.linspace(0, whole, len(result) + 1).round().astype(int))
    return list(map(_require_range, result, shares))


def round_train(cores: Cores, ranks: Ranks) -> list[Array]:
    """Return the TT-SVD of a train at exactly these ranks, as left-orthogonal cores.

    Ranks above the tensor's own are reached with zero singular values.
    """
    cores = as_train(cores)
    bonds = check_ranks(shape_of(cores), ranks)
    dtype = dtype_of(cores)
    # weights[j] is, up to scale, the cores after j with their orthonormal part removed.
    weights = [np.ones((1, 1))]
    for core in cores[:0:-1]:
        weighted = multiply_right(core, weights[0].astype(dtype))
        weights.insert(0, split_scale(gram_root(right_unfolding(weighted).T).T)[0])
    result, current, exponent = [], cores[0].astype(dtype, copy=False), 0
    for j, following in enumerate(cores[1:]):
        matrix = left_unfolding(current)
        basis = dominant_basis(matrix, weights[j], bonds[j + 1])
        result.append(basis.reshape(*current.shape[:2], -1))
        carry, shift = split_scale(adjoint(basis) @ matrix)
        exponent += shift
        current = multiply_left(carry, following)
    return [*result, times_power(current, exponent)]


def rank_within(values: Array, error: float) -> int:
    """Return how many singular values must stay, if the rest may have this norm; at least one."""
    return max(int(np.sum(np.cumsum(values[::-1] ** 2) > error**2)), 1)


def truncate(cores: Cores, tol: float, max_rank: int | None = None) -> list[Array]:
    """Round a train to the least ranks within a relative error, and at most ``max_rank``.

    The cores are left-orthogonal, unless the norm is beyond the range of their type.
    """
    if not tol >= 0 or (max_rank is not None and max_rank < 1):
        raise ValueError("tol must be zero or more, and max_rank positive or None")
    result, power = normalized(check_cores(cores), 0)
    for j, core in enumerate(result[:-1]):
        left, values, right = svd(left_unfolding(result[j]))
        rank = min(rank_within(values, tol / (len(result) - 1) ** 0.5), max_rank or len(values))
        result[j] = left[:, :rank].reshape(-1, core.shape[1], rank)
        result[j + 1] = multiply_left(values[:rank, None] * right[:rank], result[j + 1])
    return restored(result, power)


def scaled(cores: Cores, factor: complex) -> list[Array]:
    """Return a train, or a tangent vector, times a number.

    Single precision becomes double if the number is near the ends of its range.
    """
    *rest, last = as_train(cores)
    if factor and not 1 / _SINGLE_RANGE < abs(factor) < _SINGLE_RANGE:
        *rest, last = in_double([*rest, last])
    return [*rest, factor * last]


def log_norm(cores: Cores) -> float:
    """Return the base-2 logarithm of `norm`, which is finite even where that is not."""
    size, exponent = _split_norm(cores)
    return exponent + float(np.log2(size)) if size else -np.inf


def _split_norm(cores: Cores) -> tuple[float, int]:
    upper, exponent = np.ones((1, 1)), 0
    for core in as_train(cores):
        upper, shift = split_scale(gram_root(left_unfolding(multiply_left(upper, core))))
        exponent += shift
    return float(np.linalg.norm(upper)), exponent


def norm(cores: Cores) -> float:
    """Return the Frobenius norm, by orthogonalising, so that a small difference stays accurate."""
    return float(np.ldexp(*_split_norm(cores)))


def _same_shape(cores_a: Cores, cores_b: Cores) -> tuple[Cores, Cores]:
    cores_a, cores_b = as_train(cores_a), as_train(cores_b)
    if shape_of(cores_a) != shape_of(cores_b):
        raise ValueError(
            f"The trains must have one shape, not {shape_of(cores_a)} and {shape_of(cores_b)}"
        )
    return cores_a, cores_b


def block_core(blocks: Sequence[Sequence[Array | None]]) -> Array:
    """Assemble a core from a grid of cores, laid out over the two ranks. None means zeros."""
    present = [block for row in blocks for block in row if block is not None]
    heights = [next(b.shape[0] for b in row if b is not None) for row in blocks]
    columns = zip(*blocks, strict=True)
    widths = [next(b.shape[2] for b in column if b is not None) for column in columns]
    core = np.zeros((sum(heights), present[0].shape[1], sum(widths)), np.result_type(*present))
    top = 0
    for row, height in zip(blocks, heights, strict=True):
        left = 0
        for block, width in zip(row, widths, strict=True):
            if block is not None:
                core[top : top + height, :, left : left + width] = block
            left += width
        top += height
    return core


def add(cores_a: Cores, cores_b: Cores) -> list[Array]:
    """Return the train of the sum, whose ranks are the sums of the ranks."""
    cores_a, cores_b = _same_shape(cores_a, cores_b)
    if len(cores_a) == 1:
        return [cores_a[0] + cores_b[0]]
    inner_cores = zip(cores_a[1:-1], cores_b[1:-1], strict=True)
    return [
        block_core([[cores_a[0], cores_b[0]]]),
        *(block_core([[a, None], [None, b]]) for a, b in inner_cores),
        block_core([[cores_a[-1]], [cores_b[-1]]]),
    ]


def hadamard(cores_a: Cores, cores_b: Cores) -> list[Array]:
    """Return the train of the entrywise product, whose ranks are the products of the ranks."""
    cores_a, cores_b = _same_shape(cores_a, cores_b)
    return [
        np.einsum("aib,cid->acibd", a, b).reshape(len(a) * len(b), a.shape[1], -1)
        for a, b in zip(cores_a, cores_b, strict=True)
    ]


def inner(cores_a: Cores, cores_b: Cores) -> Any:
    """Return the Frobenius inner product, in which the first train is conjugated."""
    cores_a, cores_b = _same_shape(cores_a, cores_b)
    product, exponent = np.ones((1, 1)), 0
    for a, b in zip(cores_a, cores_b, strict=True):
        half, shift = split_scale(left_unfolding(multiply_left(product, b)))
        product, more = split_scale(adjoint(left_unfolding(a)) @ half)
        exponent += shift + more
    return times_power(product, exponent).item()
