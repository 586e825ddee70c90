"""A file's array as a Dask array, in chunks that follow the file's own."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from krettah.formats.dataset import reason
from pymanopt_tt.linalg import Array

_ENTRIES = 2e6  # of a Dask chunk, unless one of the file's has more


def grown(chunks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """Return a multiple of some chunks that is large enough to be worth a task."""
    sizes = [max(min(size, n), 1) for size, n in zip(chunks, shape, strict=True)]
    while 2 * prod(sizes) <= _ENTRIES and (cut := [k for k, n in enumerate(shape) if sizes[k] < n]):
        axis = min(cut, key=sizes.__getitem__)
        sizes[axis] = min(2 * sizes[axis], shape[axis])
    return tuple(sizes)


def leading(shape: Sequence[int]) -> list[int]:
    """Return chunks that are unbroken stretches of an array in C order."""
    return [
        int(np.clip(_ENTRIES // max(prod(shape[k + 1 :]), 1), 1, max(n, 1)))
        for k, n in enumerate(shape)
    ]


class _Named:
    """An array on disk that says which of its chunks cannot be read."""

    def __init__(self, array: Any, dims: Sequence[str], chunks: Sequence[int], name: str) -> None:
        self._array, self._dims, self._chunks, self._name = array, dims, chunks, name
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, len(array.shape)

    def __getitem__(self, box: tuple[slice, ...]) -> Array:
        try:
            return np.asarray(self._array[box])
        except MemoryError:
            raise
        except Exception:  # whatever it is, the chunks are tried one by one
            spans = (part.indices(n)[:2] for part, n in zip(box, self.shape, strict=True))
            pairs = zip(spans, self._chunks, strict=True)
            for index in product(*(range(a // size, -(-b // size)) for (a, b), size in pairs)):
                self._check(index)
            raise

    def _check(self, index: tuple[int, ...]) -> None:
        each = zip(index, self._chunks, self.shape, strict=True)
        box = tuple(slice(k * size, min(k * size + size, n)) for k, size, n in each)
        try:
            np.asarray(self._array[box])
        except Exception as error:
            place = ", ".join(
                f"{dim} {part.start} to {part.stop - 1}"
                for dim, part in zip(self._dims, box, strict=True)
            )
            raise ValueError(
                f"{self._name}: chunk {'.'.join(map(str, index))} ({place}) is damaged "
                f"({reason(error)}). Copy the file again, or write that part anew"
            ) from None


def lazy(array: Any, dims: Sequence[str], chunks: Sequence[int], name: str) -> Any:
    """Return an array that takes boxes as a Dask array. ``chunks`` are those of its file."""
    named, meta = _Named(array, dims, chunks, name), np.empty([0] * len(dims), array.dtype)
    return da.from_array(named, grown(chunks, array.shape), name=False, fancy=False, meta=meta)
