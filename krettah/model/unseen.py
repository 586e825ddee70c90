"""The slices of a factor that no observed entry bears on.

The ridge draws them to zero, which for a model that is not centred would be a fill of zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from krettah.core.observations import Observations
from krettah.model.model import FittedKernel
from krettah.objective.structure import Side
from pymanopt_tt import orthogonalize
from pymanopt_tt.linalg import Array
from pymanopt_tt.vectors import Point

_ROUNDS = 2  # of fitting each axis' effect in turn


def _interpolated(lines: Array, known: Array) -> Array:
    """Return straight lines between the known places of the first axis, and level ones beyond."""
    size = len(known)
    steps = np.arange(size).reshape(-1, *[1] * (known.ndim - 1))
    before = np.maximum.accumulate(np.where(known, steps, -1))
    after = np.minimum.accumulate(np.where(known, steps, size)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after == size, before, after)
    low, high = (np.take_along_axis(lines, k.clip(0, size - 1), 0) for k in (before, after))
    return low + (high - low) * ((steps - before) / np.maximum(after - before, 1))


def _mended(core: Array, known: Array, time: int | None) -> Array:
    """Fill a core's slices along time, and then by the main effects of the axes of its mode."""
    if known.all():
        return core
    values = np.moveaxis(core, 1, 0).reshape(*known.shape, -1).astype(float)
    known, axes = known[..., None], range(known.ndim)
    if time is not None and time in axes:
        lines = _interpolated(values.swapaxes(0, time), known.swapaxes(0, time))
        values, known = lines.swapaxes(0, time), known | known.any(time, keepdims=True)
    effects = np.zeros_like(values)
    for kept in [None, *axes] * _ROUNDS * (not known.all()):
        others = tuple(axis for axis in axes if axis != kept)
        counts = np.maximum(known.sum(others, keepdims=True), 1)
        effects += (known * (values - effects)).sum(others, keepdims=True) / counts
    values = np.where(known, values, effects)
    return np.moveaxis(values.reshape(-1, len(core), core.shape[2]), 0, 1).astype(core.dtype)


def _factors(side: Side, factors: Sequence[Any], seen: Array, time: int | None) -> Sequence[Any]:
    axes = range(seen.ndim)
    modes: list[tuple[Any, int | None]] = [(seen, time)]
    if not side.merged:
        own = [seen.any(axis=tuple(k for k in axes if k != axis)) for axis in axes]
        modes = [(own[k], 0 if k == time else None) for k in axes][:: -1 if side.flipped else 1]
    if all(known.all() for known, _ in modes):
        return factors
    if side.full_rank:
        return [_mended(matrix[None], seen, time)[0] for matrix in factors]
    return [
        Point(orthogonalize([*(_mended(c, *m) for c, m in zip(x, modes, strict=False)), x[-1]]))
        for x in factors
    ]


def with_unseen_slices(
    kernels: Sequence[FittedKernel], data: Observations, split: int, time: int | None
) -> list[FittedKernel]:
    """Return kernels whose unseen slices follow their neighbours in time, or else averages.

    ``data`` and ``time`` are in the model's own arrangement.
    """
    rows = data.sums(range(split)).reshape(data.shape[:split]) > 0
    columns = data.sums(range(split, len(data.shape))).reshape(data.shape[split:]) > 0
    in_v = None if time is None else time - split
    return [
        replace(
            kernel,
            u_factors=_factors(kernel.u, kernel.u_factors, rows, time),
            v_factors=_factors(kernel.v, kernel.v_factors, columns, in_v),
        )
        for kernel in kernels
    ]
