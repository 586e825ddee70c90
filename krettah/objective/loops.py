"""Compiled loops, mostly over observed entries.

Entries are listed by increasing flat position, and ``starts[i]`` is the first of row ``i``.
Unsigned indices spare Numba its checks for negative ones.
"""

from typing import Any

import numpy as np

from krettah.core.compiled import compiled
from pymanopt_tt.linalg import Array

SHIFT_RIDGE = 0.3  # on a row's shift, in units of one observed entry; keeps an empty row at zero


@compiled
def _finish_row(
    residuals: Array, heights: Array, places: Array, base: int, level: Array, limit: Any
) -> tuple[float, float]:
    """Add the best multiple of ``level``, if any. Return the squared norm, and that multiple.

    ``heights`` is scratch space. Under a finite ``limit`` the residuals are cut off there, and
    twice Huber's loss takes the place of the norm.
    """
    total, shift = 0.0, 0.0
    if len(level):
        along, weight = 0.0, SHIFT_RIDGE
        for k in range(len(places)):
            heights[k] = level[np.uint64(places[k] - base)]
        for k in range(len(places)):
            along += residuals[k] * heights[k]
            weight += heights[k] * heights[k]
        shift = -along / weight
        total, step = SHIFT_RIDGE * shift**2, residuals.dtype.type(shift)
        for k in range(len(places)):
            residuals[k] += step * heights[k]
    if limit < np.inf:
        for k in range(len(places)):
            cut = min(max(residuals[k], -limit), limit)
            total += 2 * np.float64(cut) * (residuals[k] - cut)
            residuals[k] = cut
    for k in range(len(places)):
        total += np.float64(residuals[k]) ** 2
    return total, shift


@compiled
def sparse_pass(
    first: int,
    last: int,
    starts: Array,
    positions: Array,
    values: Array,
    weight: Any,
    limit: Any,
    level: Array,
    shifts: Array,
    left: Array,
    right: Array,
    probe_left: Array,
    probe_right: Array,
    times_right: Array,
    times_left: Array,
) -> float:
    """Return the squared residual of some rows, and add its products with the probes."""
    total, width = 0.0, left.shape[1]
    found, heights = np.empty(len(right), left.dtype), np.empty(len(level), left.dtype)
    for i in range(first, last):
        base, row, probe, out = i * len(right), left[i], probe_left[i], times_right[i]
        places, known = positions[starts[i] : starts[i + 1]], values[starts[i] : starts[i + 1]]
        for entry in range(len(places)):
            j, residual = np.uint64(places[entry] - base), -weight * known[entry]
            for k in range(width):
                residual += row[k] * right[j, k]
            found[entry] = residual
        squares, shifts[i] = _finish_row(found, heights, places, base, level, limit)
        total += squares
        for entry in range(len(places)):
            j, residual = np.uint64(places[entry] - base), found[entry]
            for k in range(len(out)):
                out[k] += residual * probe_right[j, k]
            for k in range(len(probe)):
                times_left[j, k] += residual * probe[k]
    return total


@compiled
def tile_residual(
    tile: Array,
    corner: int,
    columns: int,
    cursors: Array,
    ends: Array,
    positions: Array,
    values: Array,
    weight: Any,
    limit: Any,
    level: Array,
    shifts: Array,
) -> float:
    """Turn a tile of the model into one of the residual, and return its squared norm.

    ``corner`` is the tile's first flat position. ``cursors`` holds each row's next entry, and
    is advanced, so tiles must come from left to right. With a ``level``, a tile spans whole rows.
    """
    total, width = 0.0, tile.shape[1]
    found, heights = np.empty(width, tile.dtype), np.empty(len(level), tile.dtype)
    for i in range(len(tile)):
        base, row, start = corner + i * columns, tile[i], cursors[i]
        stop = min(ends[i], start + width)
        count = np.searchsorted(positions[start:stop], base + width)
        places, known = positions[start : start + count], values[start : start + count]
        for k in range(count):
            found[k] = row[np.uint64(places[k] - base)] - weight * known[k]
        squares, shifts[i] = _finish_row(found, heights, places, base, level, limit)
        total += squares
        for k in range(width):
            row[k] = 0
        for k in range(count):
            row[np.uint64(places[k] - base)] = found[k]
        cursors[i] = start + count
    return total


@compiled
def gather(rows: Array, columns: Array, left: Array, right: Array) -> Array:
    """Return some entries of ``left @ right.T``, in any order."""
    result = np.zeros(len(rows), left.dtype)
    for entry in range(len(rows)):
        i, j, value = np.uint64(rows[entry]), np.uint64(columns[entry]), result[entry]
        for k in range(left.shape[1]):
            value += left[i, k] * right[j, k]
        result[entry] = value
    return result


@compiled
def add_laplacian(array: Array, weight: Any, result: Array) -> None:
    """Add a multiple of the path graph's Laplacian, along the middle of three axes."""
    last = array.shape[1] - 1
    for i in range(len(array)):
        for j in range(last + 1):
            before, after = max(j - 1, 0), min(j + 1, last)
            for k in range(array.shape[2]):
                here = array[i, j, k]
                result[i, j, k] += weight * (
                    (here - array[i, before, k]) + (here - array[i, after, k])
                )


@compiled
def solve_laplacian(array: Array, weight: Any, shifts: Array) -> None:
    """Solve ``(weight * Laplacian + shifts) x = array`` in place, along the middle of three axes.

    This is Gaussian elimination with each pivot held as its excess over ``weight``. That takes
    no differences, so a shift far below the weight survives in float32.
    """
    last, width = array.shape[1] - 1, array.shape[2]
    ratios = np.empty((last, width), array.dtype)
    for i in range(len(array)):
        excess = shifts[i].copy()
        for j in range(last):
            for k in range(width):
                ratios[j, k] = weight / (weight + excess[k])
                excess[k] = shifts[i, k] + ratios[j, k] * excess[k]
            here, after = array[i, j], array[i, j + 1]
            for k in range(width):
                after[k] += ratios[j, k] * here[k]
        for k in range(width):
            array[i, last, k] /= excess[k]
        for j in range(last - 1, -1, -1):
            here, after = array[i, j], array[i, j + 1]
            for k in range(width):
                here[k] = ratios[j, k] * (here[k] / weight + after[k])
