"""What surrounds a gap: the observed entries near it, in its own series and in similar ones."""

from math import prod
from typing import NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.gaps import share_seen, strata
from krettah.core.observations import Observations, chunks
from krettah.core.series import Levels
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array

_SIMILAR = 4
_MOST_COMPARED = 2000  # series; comparing all with all is quadratic
_NEAR = 4  # steps beside a gap over which roughness is measured
_FAR = (8, 16, 24, 48)  # steps away at which it is sampled too
VALUES, TRAITS = 12 + _SIMILAR, 14


class Features(NamedTuple):
    """One row per entry, in standardised units.

    Attributes:
        values: Values nearby, which mean most as differences from the entry's fill.
        traits: Distances, roughness and the like, which mean something as they are.
    """

    values: Array
    traits: Array


def similar_series(completed: Array) -> Array:
    """Return, for each row, those most correlated with it; or the next ones, if there are many."""
    count = len(completed)
    if count > _MOST_COMPARED or count == 1:
        return (np.arange(count)[:, None] + [1, -1, 2, -2]) % count
    centred = completed - completed.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + np.finfo(np.float32).tiny
    likeness = centred @ centred.T
    np.fill_diagonal(likeness, -2)
    return np.argsort(-likeness, axis=1, kind="stable")[:, np.arange(_SIMILAR) % (count - 1)]


class Context:
    """The data as a matrix of standardised series.

    Attributes:
        values: The observed values. `complete` writes a fill between them.
        strata: Each entry's class of `krettah.core.gaps.strata`, in the data's shape.
    """

    def __init__(self, data: Observations, axes: Axes, levels: Levels) -> None:
        self.shape, self._axes, self._levels = data.shape, axes, levels
        self.mask = data.mask()
        self.strata = strata(self.mask, axes)
        self._seen = np.ascontiguousarray(axes.as_matrix(self.mask))
        self._share = axes.as_matrix(share_seen(self.mask, axes))[0]
        self._keys = np.flatnonzero(self._seen).astype(data.positions.dtype)
        self.values = np.zeros(self._seen.shape, np.float32)
        for part in chunks(len(data)):
            series, times = self.locate(data.positions[part])
            self.values[series, times] = levels.standardize(data.values[part], series)

    def locate(self, positions: Array) -> tuple[Array, Array]:
        return self._axes.locate(positions, self.shape)

    def complete(self, positions: Array, fill: Array) -> None:
        self.values[self.locate(positions)] = fill

    def _edges(self, series: Array, times: Array) -> tuple[Array, Array]:
        """Return the observed times before and after. Where there is none, the time itself."""
        length, keys = self._seen.shape[1], self._keys
        start = (series * length).astype(keys.dtype)
        found = np.searchsorted(keys, start + times.astype(keys.dtype))
        before = keys[np.maximum(found - 1, 0)] - start
        after = keys[np.minimum(found, len(keys) - 1)] - start
        before = np.where((before >= 0) & (before < times), before, times)
        return before, np.where((after > times) & (after < length), after, times)

    @cached_property
    def _across(self) -> tuple[Array, Array]:
        """The mean and the spread over the series, at each time."""
        mean = self.values.mean(axis=0)
        squares = np.einsum("ij,ij->j", self.values, self.values) / len(self.values)
        return mean, np.sqrt(np.maximum(squares - mean**2, 0))

    def _spatial(self, series: Array, times: Array) -> tuple[Array, Array]:
        """Return the mean of the neighbours in space, and the mean size of steps further off."""
        axes, count = self._axes, len(self.values)
        mean, rough = np.zeros((2, len(series)), np.float32)
        for axis in axes.spatial:
            stride = prod(self.shape[k] for k in axes.across if k > axis)
            for sign in (1, -1):
                rows = (np.clip(series + sign * n * stride, 0, count - 1) for n in (1, 2, 4, 5))
                first, second, third, fourth = (self.values[row, times] for row in rows)
                mean += first / (2 * len(axes.spatial))
                rough += np.abs(first - second) + np.abs(third - fourth)
        return mean if axes.spatial else self.values[series, times], rough

    def features(self, positions: Array, similar: Array) -> Features:
        """Describe some gaps. The values must have been completed."""
        axes, (series, times), length = self._axes, self.locate(positions), self._seen.shape[1]
        flat, start = self.values.reshape(-1), series.astype(np.int64) * length

        def own(at: Array) -> Array:
            return flat[start + np.clip(at, 0, length - 1)]

        def roughness(origin: Array, offsets: Array) -> Array:
            return np.mean([np.abs(own(origin + k) - own(origin + k + 1)) for k in offsets], axis=0)

        before, after = self._edges(series, times) if axes.timed else (times, times)
        cycle = self.shape[axes.along] if axes.cycle is not None else (*axes.periods, 0)[0]
        offsets = [1, -1, 3, -3, cycle, -cycle] if axes.timed else [0] * 6
        others, (mean, spread) = similar[series].T, self._across
        nearby, spatial_roughness = self._spatial(series, times)
        steps, far = np.arange(_NEAR) * axes.timed, np.array(_FAR) * axes.timed
        values = [
            own(before),
            own(after),
            own(before - 2 * axes.timed),
            own(after + 2 * axes.timed),
            *(own(times + offset) for offset in offsets),
            mean[times],
            nearby,
            *(self.values[other, times] for other in others),
        ]
        levels, none = self._levels, np.float32(length)
        traits = [
            np.where(before == times, none, times - before),
            np.where(after == times, none, after - times),
            self.strata.reshape(-1)[positions],
            self._share[times],
            self._seen[others[0], times],
            np.mean([self._seen[other, times] for other in others], axis=0),
            roughness(before, -1 - steps) * axes.timed,
            roughness(after, steps) * axes.timed,
            (roughness(before, -far) + roughness(after, far)) * axes.timed,
            spatial_roughness,
            spread[times],
            np.log(levels.scale[series]),
            (levels.offset / levels.scale)[series],
            times % cycle if axes.cycle is not None else 0 * times,
        ]
        return Features(*(np.array(x, np.float32).T for x in (values, traits)))
