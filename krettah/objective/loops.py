"""Compiled loops, mostly over observed entries. Numba is imported here and nowhere else.

Entries are listed by increasing flat position, and ``starts[i]`` is the first of row ``i``.
The loops release the GIL, and their callers supply the threads. Unsigned indices spare Numba
its checks for negative ones.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pymanopt_tt.linalg import Array


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


@_compiled
def sparse_pass(
    first: int,
    last: int,
    starts: Array,
    positions: Array,
    values: Array,
    weight: Any,
    left: Array,
    right: Array,
    probe_left: Array,
    probe_right: Array,
    times_right: Array,
    times_left: Array,
) -> float:
    """Return the squared residual of some rows, and add its products with the probes."""
    total, width, probes = 0.0, left.shape[1], probe_left.shape[1]
    for i in range(first, last):
        base = i * len(right)
        row, probe, out = left[i], probe_left[i], times_right[i]
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint64(positions[entry] - base)
            residual = -weight * values[entry]
            for k in range(width):
                residual += row[k] * right[j, k]
            total += np.float64(residual) ** 2
            for k in range(probes):
                out[k] += residual * probe_right[j, k]
                times_left[j, k] += residual * probe[k]
    return total


@_compiled
def tile_residual(
    tile: Array,
    corner: int,
    columns: int,
    cursors: Array,
    ends: Array,
    positions: Array,
    values: Array,
    weight: Any,
) -> float:
    """Turn a tile of the model into one of the residual, and return its squared norm.

    ``corner`` is the tile's first flat position. ``cursors`` holds each row's next entry, and
    is advanced, so tiles must come from left to right.
    """
    total, width = 0.0, tile.shape[1]
    found = np.empty(width, tile.dtype)
    for i in range(len(tile)):
        base, row, start = corner + i * columns, tile[i], cursors[i]
        stop = min(ends[i], start + width)
        count = np.searchsorted(positions[start:stop], base + width)
        places, known = positions[start : start + count], values[start : start + count]
        for k in range(count):
            found[k] = row[np.uint64(places[k] - base)] - weight * known[k]
        for k in range(width):
            row[k] = 0
        for k in range(count):
            row[np.uint64(places[k] - base)] = found[k]
        for k in range(count):
            total += np.float64(found[k]) ** 2
        cursors[i] = start + count
    return total


@_compiled
def gather(positions: Array, left: Array, right: Array) -> Array:
    """Return the entries of ``left @ right.T`` at flat positions, in any order."""
    result = np.zeros(len(positions), left.dtype)
    for entry in range(len(positions)):
        i, j = divmod(np.uint64(positions[entry]), np.uint64(len(right)))
        value = result[entry]
        for k in range(left.shape[1]):
            value += left[i, k] * right[j, k]
        result[entry] = value
    return result


@_compiled
def add_laplacian(array: Array, weight: Any, result: Array) -> None:
    """Add a multiple of the path graph's Laplacian, along the middle of three axes."""
    last = array.shape[1] - 1
    for i in range(len(array)):
        for j in range(last + 1):
            here, before, after = array[i, j], array[i, max(j - 1, 0)], array[i, min(j + 1, last)]
            out = result[i, j]
            for k in range(len(out)):
                out[k] += weight * ((here[k] - before[k]) + (here[k] - after[k]))
