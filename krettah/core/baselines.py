"""Simple ways to fill gaps, against which a model is judged. They never form the tensor."""

from collections.abc import Sequence
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from krettah.core.observations import Observations, regroup
from pymanopt_tt.linalg import Array

_MOSTLY_EVEN = 0.7  # of the steps, as on working days, whose pauses are no time


def relative_error(estimate: Array, truth: Array) -> float:
    """Return the NRMSE, ``|estimate - truth| / |truth|``; the plain RMSE if the truth is zero."""
    peak = float(np.abs(truth).max())
    if peak == 0:
        return float(np.sqrt(np.mean(np.square(estimate, dtype=np.float64))))
    truth = truth / np.float64(peak)
    return float(np.linalg.norm(estimate / np.float64(peak) - truth) / np.linalg.norm(truth))


def is_mostly_even(times: Array) -> bool:
    """Say whether times along one axis keep to one step, apart from pauses."""
    steps = np.abs(np.diff(times.reshape(-1)))
    return bool(np.mean(steps == np.median(steps)) > _MOSTLY_EVEN)


def _slice_means(data: Observations, positions: Array) -> Array:
    """Return the mean of each position's slice, across the axis whose slices differ most."""
    peak = float(np.abs(data.values).max()) or 1.0
    values = data.values / peak
    overall = float(np.mean(values, dtype=np.float64))
    best, explained = np.full(len(positions), overall), 0.0
    for axis in range(len(data.shape)):
        counts = data.sums([axis]).ravel()
        means = (data.sums([axis], values).ravel() + 1e-9 * overall) / (counts + 1e-9)
        if (spread := float(counts @ (means - overall) ** 2)) > explained:
            best, explained = means[regroup(positions, data.shape, [axis])], spread
    return best * peak


class Lines:
    """The observed entries series by series, where a series runs along some axes, slowest first."""

    def __init__(self, data: Observations, within: Sequence[int]) -> None:
        self._order = [*(axis for axis in range(len(data.shape)) if axis not in within), *within]
        self._length = prod(data.shape[axis] for axis in within)
        self._times: Any = None
        times = data.times
        if times is not None and len(within) == 1 and times.shape[within[0]] == self._length:
            with suppress(ValueError):  # those of the whole do not fit a crop
                self._times = np.broadcast_to(times, data.shape).transpose(self._order)
        if self._order != sorted(self._order):
            moved = regroup(data.positions, data.shape, self._order)
            data = Observations.from_unsorted(data.shape, moved, data.values)
        self._known = data

    def _locate(self, positions: Array) -> tuple[Array, Array]:
        """Return positions in the order of the entries, and those at which their series start."""
        wanted = regroup(positions, self._known.shape, self._order)
        wanted = wanted.astype(self._known.positions.dtype)
        return wanted, wanted // self._length * self._length

    def means(self, positions: Array) -> Array:
        """Return each position's series' mean; NaN in an empty series."""
        start = self._locate(positions)[1]
        first, stop = (np.searchsorted(self._known.positions, start + n) for n in (0, self._length))
        totals = np.concatenate([[0], np.cumsum(self._known.values, dtype=np.float64)])
        return (totals[stop] - totals[first]) / np.where(stop > first, stop - first, np.nan)

    def _neighbours(self, positions: Array) -> tuple[Array, Array, Array, Array]:
        """Return the places, the entries before and after each, and whether there is either."""
        keys, (wanted, start) = self._known.positions, self._locate(positions)
        found = np.searchsorted(keys, wanted)
        before, after = np.maximum(found - 1, 0), np.minimum(found, len(keys) - 1)
        early, late = (
            (keys[k] >= start) & (keys[k] - start < self._length) for k in (before, after)
        )
        return wanted, np.where(early, before, after), np.where(late, after, before), early | late

    def interpolate(self, positions: Array) -> Array:
        """Return straight lines between entries, level beyond the ends; NaN in an empty series."""
        if not len(keys := self._known.positions):
            return np.full(len(positions), np.nan)
        wanted, before, after, any_ = self._neighbours(positions)
        places = wanted, keys[before], keys[after]
        now, then, later = places if self._times is None else (self._times.flat[k] for k in places)
        share = (now - then) / np.where(later == then, np.inf, later - then)
        first, last = (self._known.values[k].astype(np.float64) for k in (before, after))
        return np.where(any_, first + share * (last - first), np.nan)

    def nearer_the_line(self, positions: Array, values: Array, trust: float) -> Array:
        """Correct a lone series' values, which were found as if its uneven times were even.

        A series strays less from its line where a reading is nearer than a step suggests.
        With no ``trust`` in the values, the line takes their place.
        """
        keys, lone = self._known.positions, self._known.size == self._length
        if self._times is None or not (lone and len(keys)) or is_mostly_even(self._times):
            return values
        steps = np.abs(np.diff(self._times))
        wanted, before, after, _ = self._neighbours(positions)
        places, inner = (wanted, keys[before], keys[after]), keys[before] < keys[after]
        with np.errstate(divide="ignore", invalid="ignore"):
            even, real = (
                np.abs((now - then) * 1.0 * (later - now) / (later - then))
                for now, then, later in (places, [self._times.flat[k] for k in places])
            )
            ratio = real / even / steps.mean()
        line = self.interpolate(positions)
        return np.where(inner, line + trust * np.fmin(ratio, 1) * (values - line), values)


def simple_fills(data: Observations, positions: Array, time_axis: int | None) -> dict[str, Array]:
    """Return each baseline's values at some flat positions.

    They are the slice mean and, given a time axis, each series' mean and its linear
    interpolation. A series with nothing observed gets the slice mean.
    """
    fills = {"slice mean": _slice_means(data, positions)}
    if time_axis is not None:
        lines = Lines(data, [time_axis])
        for name, fill in ("series mean", lines.means), ("interpolation", lines.interpolate):
            fills[name] = np.where(np.isnan(own := fill(positions)), fills["slice mean"], own)
    return fills
