"""Which axes are ordered, in that neighbours along them are alike, and which one is time."""

from dataclasses import dataclass
from math import prod

import numpy as np

from krettah.data.observations import Observations
from pymanopt_tt.linalg import Array

_SAMPLE = 200_000
_SHORTEST_TIME = 8


@dataclass(frozen=True)
class Axes:
    """The time axis, if any, and the other ordered axes."""

    time: int | None
    ordered: tuple[int, ...]


def _differences(data: Observations, chosen: Array, axis: int, lags: Array | int) -> Array:
    """Return the absolute differences to the entries this far on, where those are observed."""
    size, stride = data.shape[axis], prod(data.shape[axis + 1 :])
    positions = data.positions[chosen]
    index = positions // stride % size
    wanted = (positions + ((index + lags) % size - index) * stride).astype(positions.dtype)
    found = np.minimum(np.searchsorted(data.positions, wanted), len(data) - 1)
    both = data.positions[found] == wanted
    if isinstance(lags, int):
        both &= index + lags < size
    return np.abs(data.values[found[both]].astype(np.float64) - data.values[chosen[both]])


def find_axes(
    data: Observations, time_axis: int | None, rng: np.random.Generator, not_time: int | None = None
) -> Axes:
    """Compare neighbours with random pairs along each axis.

    Time, unless given, is the ordered axis along which neighbours differ least. In an image
    series space is the more ordered, but time still has the smaller differences.
    """
    chosen = np.sort(rng.choice(len(data), min(len(data), _SAMPLE), replace=False))
    scores = {}
    for axis, size in enumerate(data.shape):
        if size < 4:
            continue
        near = _differences(data, chosen, axis, 1)
        far = _differences(data, chosen, axis, rng.integers(1, size, len(chosen)))
        if min(len(near), len(far)) < 10 or not far.any():
            continue
        near, unit, far = near / far.max(), far.max(), far / far.max()
        noise = np.sqrt(near.var() / len(near) + far.var() / len(far))
        if near.mean() < min(0.98 * far.mean(), far.mean() - 3 * noise):
            scores[axis] = near.mean() / far.mean() * near.mean() * unit
    if time_axis is None:
        long = [axis for axis in scores if data.shape[axis] >= _SHORTEST_TIME and axis != not_time]
        time_axis = min(long, key=scores.__getitem__, default=None)
    return Axes(time_axis, tuple(axis for axis in scores if axis != time_axis))
