"""The one place where the caller's data becomes observed entries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from pymanopt_tt.linalg import Array

_CHUNK = 1 << 18


def chunks(count: int) -> Iterator[slice]:
    """Cut a long range into pieces whose temporaries stay small."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def position_type(shape: Sequence[int]) -> type:
    """Return the smallest integer type that holds every flat position."""
    return np.int32 if prod(shape) < 2**31 else np.int64


def regroup(positions: Array, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """Return flat positions in the array that keeps only ``axes``, in that order."""
    result, start = np.zeros_like(positions), 0
    for end, axis in enumerate(axes, 1):
        if end < len(axes) and axes[end] == axis + 1:
            continue  # neighbouring axes move as one
        size = prod(shape[axes[start] : axis + 1])
        quotient = positions // prod(shape[axis + 1 :])
        result *= size
        result += quotient - quotient // size * size if axes[start] else quotient
        start = end
    return result


@dataclass(frozen=True)
class Observations:
    """Known entries of a tensor.

    Attributes:
        shape: The tensor's shape.
        positions: Flat C-order positions, increasing. They are thus in the order of a CSR
            matrix for every unfolding at once.
        values: Finite float32 or float64 values there.
        times: If they are uneven, those of the entries, to broadcast against the tensor.
    """

    shape: tuple[int, ...]
    positions: Array
    values: Array
    times: Array | None = None

    @classmethod
    def from_unsorted(cls, shape: Sequence[int], positions: Array, values: Array) -> "Observations":
        """Sort distinct positions, with their values."""
        order = np.argsort(positions, kind="stable")
        return cls(tuple(shape), positions[order].astype(position_type(shape)), values[order])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def density(self) -> float:
        return len(self) / self.size

    def subset(self, chosen: Array) -> "Observations":
        return replace(self, positions=self.positions[chosen], values=self.values[chosen])

    def sums(self, axes: Sequence[int], weights: Array | None = None, power: int = 1) -> Array:
        """Total a power of one weight per entry, or count entries, per index along ``axes``."""
        total = np.zeros(prod(self.shape[axis] for axis in axes))
        for part in chunks(len(self)):
            groups = regroup(self.positions[part], self.shape, axes)
            first = groups.min()
            terms = None if weights is None else weights[part].astype(np.float64) ** power
            found = np.bincount(groups - first, terms)
            total[first : first + len(found)] += found
        return total.reshape([n if axis in axes else 1 for axis, n in enumerate(self.shape)])

    def sum_of_squares(self) -> float:
        return self.sums((), self.values, 2).item()

    def mask(self) -> Array:
        """Return the boolean array that is true where observed."""
        result = np.zeros(self.size, bool)
        result[self.positions] = True
        return result.reshape(self.shape)

    def paste(self, target: Array) -> Array:
        """Write the observed values into a C-contiguous array, and return it."""
        for part in chunks(len(self)):
            target.reshape(-1)[self.positions[part]] = self.values[part]
        return target

    def dense(self) -> Array:
        """Return the whole array, with NaN in its gaps."""
        return self.paste(np.full(self.shape, np.nan, self.values.dtype))


def check_axis(axis: Any, order: int, name: str) -> int:
    """Return an axis as a non-negative integer."""
    if not isinstance(axis, Integral) or not -order <= int(axis) < order:
        raise ValueError(f"{name} must be an axis from 0 to {order - 1}, not {axis!r}")
    return int(axis) % order


def check_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    """Return a mask of bool, 0/1 or float as a boolean array."""
    array = np.asarray(mask)
    if array.shape != shape:
        raise ValueError(f"The mask has shape {array.shape}; give one of the data's shape, {shape}")
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise ValueError("The mask must hold only true or 1 (observed) and false or 0 (missing)")
    return array.astype(bool, copy=False)


def value_type(dtype: np.dtype) -> type:
    if dtype.kind == "c":
        raise ValueError("Complex data not supported: give real numbers, one part at a time")
    if dtype.kind not in "biuf":
        raise ValueError(f"The data must be real numbers, with NaN for gaps, not {dtype}")
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def _from_sparse(data: Any) -> Observations:
    if prod(data.shape) >= 2**63:
        raise ValueError(f"A shape of {data.shape} has over 2**63 entries; use shorter axes")
    listed = data.tocoo()
    values = listed.data.astype(value_type(listed.dtype), copy=False)
    positions = np.ravel_multi_index(listed.coords, data.shape)
    result = Observations.from_unsorted(data.shape, positions, values)
    repeated = np.flatnonzero(np.diff(result.positions) == 0)
    if len(repeated):
        index = tuple(map(int, np.unravel_index(result.positions[repeated[0]], data.shape)))
        raise ValueError(f"Index {index} is given more than once; keep one value for each index")
    return result.subset(~np.isnan(result.values))


def _from_dense(data: Any, mask: Any) -> Observations:
    array = np.asarray(data)
    if array.dtype == object:  # lists with None for gaps
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError("The data must be real numbers, with NaN for gaps") from None
    dtype = value_type(array.dtype)
    seen = np.ascontiguousarray(array == array).reshape(array.shape)
    if np.ma.isMaskedArray(data):
        seen &= ~np.ma.getmaskarray(data)
    if mask is not None:
        seen &= check_mask(mask, array.shape)
    flat, count = np.ravel(array), int(np.count_nonzero(seen))
    positions: Array = np.empty(count, position_type(array.shape))
    values: Array = np.empty(count, dtype)
    done = 0
    for part in chunks(array.size):
        found = np.flatnonzero(seen.reshape(-1)[part])
        positions[done : done + len(found)] = found + part.start
        values[done : done + len(found)] = flat[part].take(found)
        done += len(found)
    return Observations(array.shape, positions, values)


def observe(data: Any, mask: Any = None, empty: bool = False) -> Observations:
    """Collect the observed entries, leaving the arguments as they are.

    Args:
        data: An array in which NaN or masked entries are missing, or a SciPy sparse array
            whose stored entries, zeros included, are the observed ones.
        mask: True where observed. Entries elsewhere are ignored, whatever they hold.
        empty: Whether to accept data with no observed entry.
    """
    if sparse.issparse(data) and mask is not None:
        raise ValueError("A sparse array lists its observed entries itself; leave out the mask")
    result = _from_sparse(data) if sparse.issparse(data) else _from_dense(data, mask)
    if not result.shape:
        raise ValueError("The data is one number; give an array with one or two axes, or more")
    if not len(result) and not (empty and result.size):
        raise ValueError(
            "The data has no observed entry. Gaps are NaN, and a mask is true where observed"
        )
    infinite = np.flatnonzero(np.isinf(result.values))
    if len(infinite):
        index = tuple(map(int, np.unravel_index(result.positions[infinite[0]], result.shape)))
        raise ValueError(
            f"The data has {len(infinite)} infinite value(s), the first at index {index}. "
            "Replace them with NaN to have them filled"
        )
    return result
