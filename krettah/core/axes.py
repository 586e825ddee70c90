"""What each axis is: time, a further ordered axis, or repetitions of the same stretch of time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from krettah.core.observations import Observations, regroup
from krettah.core.scaling import group_means, look_up
from pymanopt_tt.linalg import Array

_SAMPLE = 100_000  # entries compared; the means of their differences are then good to 1%
_FEWEST_PAIRS = 10
_SHORTEST_ORDERED = 4
_SHORTEST_TIME = 8
_ALIKE = 0.98  # neighbours must differ less than this times random pairs do, and significantly
_CHANCE_ORDER = 3.0  # standard errors over the pairs of indices, for an axis to be taken for time
_SMOOTH = 0.6  # an axis whose neighbours differ less than this is a continuum, not repetitions
_REPEATED = 1.25  # repetitions differ at most this times as much as other times of one series
_SHARED_GAPS = 0.05  # of `_lost_beside`: all indices are seen at once, as a scanner's voxels are
_CLOUDED = 0.3  # and along an axis on which gaps are patches
_OWN_LEVEL = 0.8  # centring must shrink neighbours' differences to this for levels to be rough


def as_lines(tensor: Array, within: Sequence[int]) -> Array:
    """Return one row for each series that runs over some axes, slowest first."""
    moved = np.moveaxis(tensor, within, range(-len(within), 0))
    return moved.reshape(-1, prod(tensor.shape[k] for k in within))


def from_lines(lines: Array, shape: tuple[int, ...], within: Sequence[int]) -> Array:
    """Undo `as_lines`."""
    sizes = [n for k, n in enumerate(shape) if k not in within] + [shape[k] for k in within]
    return np.moveaxis(lines.reshape(sizes), range(-len(within), 0), within)


@dataclass(frozen=True)
class Axes:
    """The roles of the axes of a tensor of some order.

    Attributes:
        order: The number of axes.
        along: The axis along which a series runs: time, or else the longest.
        timed: Whether that axis is time, so that neighbours along it are alike.
        ordered: The other axes along which neighbours are alike.
        spatial: Those of them that are a continuum, like an image's.
        cycle: An axis of days, runs or the like, each repeating the stretch of time; or None.
        periods: In steps of time, shortest first.
        own_levels: Whether each series has a level that its neighbours do not tell.
        shared: The axes, among several that tell series apart, all along which many gaps run.
        strays: The series that a model of shared patterns must leave out.
    """

    order: int
    along: int
    timed: bool
    ordered: tuple[int, ...] = ()
    spatial: tuple[int, ...] = ()
    cycle: int | None = None
    periods: tuple[int, ...] = ()
    own_levels: bool = True
    shared: tuple[int, ...] = ()
    strays: tuple[int, ...] = ()

    @property
    def time(self) -> int | None:
        return self.along if self.timed else None

    @property
    def within(self) -> list[int]:
        """The axes over which one series runs, slowest first."""
        return [self.along] if self.cycle is None else [self.cycle, self.along]

    @property
    def across(self) -> list[int]:
        """The axes that tell series apart."""
        return [axis for axis in range(self.order) if axis not in self.within]

    def matrix_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the number of series and their length."""
        return prod(shape[k] for k in self.across), prod(shape[k] for k in self.within)

    def as_matrix(self, tensor: Array) -> Array:
        """Return a tensor with one row for each series."""
        return as_lines(tensor, self.within)

    def from_matrix(self, matrix: Array, shape: tuple[int, ...]) -> Array:
        """Undo `as_matrix`."""
        return from_lines(matrix, shape, self.within)

    def locate(self, positions: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the row and the column of flat positions in that matrix."""
        return regroup(positions, shape, self.across), regroup(positions, shape, self.within)

    def is_stray(self, positions: Array, shape: tuple[int, ...]) -> Array:
        return np.isin(regroup(positions, shape, self.across), self.strays)


class _Contrast(NamedTuple):
    """The mean absolute differences between neighbours, and random pairs, along one axis."""

    near: float
    far: float
    significant: bool
    beyond_chance: bool  # few indices in a random order often have neighbours that are alike


def _pairs(data: Observations, chosen: Array, axis: int, lags: Array | int) -> tuple[Array, Array]:
    """Return the chosen entries that have an observed one this far on, and those others."""
    size, stride = data.shape[axis], prod(data.shape[axis + 1 :])
    positions = data.positions[chosen]
    index = positions // stride % size
    wanted = (positions + ((index + lags) % size - index) * stride).astype(positions.dtype)
    found = np.minimum(np.searchsorted(data.positions, wanted), len(data) - 1)
    both = data.positions[found] == wanted
    if isinstance(lags, int):
        both &= index + lags < size
    return chosen[both], found[both]


def _contrast(
    data: Observations, chosen: Array, axis: int, rng: np.random.Generator
) -> _Contrast | None:
    if data.shape[axis] < 2:
        return None
    size, stride = data.shape[axis], prod(data.shape[axis + 1 :])
    pairs = [_pairs(data, chosen, axis, k) for k in (1, rng.integers(1, size, len(chosen)))]
    near, far = (np.abs(data.values[a].astype(np.float64) - data.values[b]) for a, b in pairs)
    if min(len(near), len(far)) < _FEWEST_PAIRS or not far.any():
        return None
    unit = far.max()
    near, far = near / unit, far / unit
    noise = np.sqrt(near.var() / len(near) + far.var() / len(far))
    alike = near.mean() < min(_ALIKE * far.mean(), far.mean() - 3 * noise)
    ends = np.sort([data.positions[each] // stride % size for each in pairs[1]], axis=0)
    _, cells, counts = np.unique(ends[0].astype(np.int64) * size + ends[1], False, True, True)
    between = np.var((np.bincount(cells, far) / counts)[cells])
    chance = _CHANCE_ORDER * np.sqrt(between / (size - 1))
    return _Contrast(
        near.mean() * unit,
        far.mean() * unit,
        alike and size >= _SHORTEST_ORDERED,
        near.mean() < max(far.mean() - chance, _SMOOTH * far.mean()),
    )


def _lost_beside(data: Observations, chosen: Array, axis: int) -> float:
    """Return the chance that an entry's neighbour is a gap, over that of any entry."""
    stride = prod(data.shape[axis + 1 :])
    inner = chosen[data.positions[chosen] // stride % data.shape[axis] < data.shape[axis] - 1]
    lost = 1 - len(_pairs(data, inner, axis, 1)[0]) / max(len(inner), 1)
    return lost / (1 - data.density or np.nan)


def _between_scenes(data: Observations, chosen: Array, ordered: list[int]) -> list[int]:
    """Return the one ordered axis of a film along which the gaps are no patches."""
    lost = {k: _lost_beside(data, chosen, k) for k in ordered if len(ordered) > 2}
    apart = [k for k, own in lost.items() if not own < _CLOUDED]
    return apart if len(apart) == 1 and lost[apart[0]] > 2 * _CLOUDED else []


def _has_own_levels(data: Observations, chosen: Array, axes: Axes) -> bool:
    """Say whether neighbouring series become more alike when each loses its mean."""
    scaled = Observations(
        data.shape, data.positions, data.values / (np.abs(data.values).max() or 1)
    )
    means, before, after = group_means(scaled, axes.across), 0.0, 0.0
    for axis in axes.spatial:
        first, second = _pairs(data, chosen, axis, 1)
        step = scaled.values[first] - scaled.values[second]
        levels = [look_up(means, data.positions[each], data.shape) for each in (first, second)]
        before += float(np.abs(step).sum())
        after += float(np.abs(step - levels[0] + levels[1]).sum())
    return after <= _OWN_LEVEL * before


def find_axes(
    data: Observations,
    time_axis: int | None,
    rng: np.random.Generator,
    not_time: int | None = None,
    cycle: int | None = None,
    samples: int | None = None,
    named: Collection[int] = (),
) -> Axes:
    """Compare neighbours with random pairs along each axis.

    Time, unless given, is the ordered axis along which neighbours differ least. In an image
    series space is the more ordered, but time has the smaller differences, or its own gaps.

    Args:
        data: The observed entries.
        time_axis, cycle: Those that are known.
        rng: For the pairs.
        not_time: An axis that is neither.
        samples: An axis along which new data will come. No other is taken for time.
        named: Axes whose indices are series with names or places, and so are not repetitions.
    """
    shape = data.shape
    chosen = np.sort(rng.choice(len(data), min(len(data), _SAMPLE), replace=False))
    found = {k: c for k in range(len(shape)) if (c := _contrast(data, chosen, k, rng))}
    ordered = [k for k, contrast in found.items() if contrast.significant]
    if time_axis is None:
        long = [k for k in ordered if shape[k] >= _SHORTEST_TIME and k != not_time]
        long = [k for k in long if samples in (None, k) and found[k].beyond_chance]
        long = [k for k in _between_scenes(data, chosen, ordered) if k in long] or long
        time_axis = min(
            long, key=lambda k: found[k].near / found[k].far * found[k].near, default=None
        )
    if cycle is None and time_axis in found and sum(size > 1 for size in shape) > 2:
        others = [
            k
            for k, c in found.items()
            if k not in (time_axis, not_time, *named) and c.near > _SMOOTH * c.far
        ]
        repeated = [k for k in others if found[k].far < _REPEATED * found[time_axis].far]
        repeated = [k for k in repeated if not _lost_beside(data, chosen, k) < _SHARED_GAPS]
        cycle = min(repeated, key=lambda k: found[k].far, default=None)
    along = next(k for k in (time_axis, samples, int(np.argmax(shape))) if k is not None)
    ordered = [k for k in ordered if k != time_axis]
    spatial = [
        k for k in ordered if k not in (along, cycle) and found[k].near < _SMOOTH * found[k].far
    ]
    axes = Axes(len(shape), along, time_axis is not None, tuple(ordered), tuple(spatial), cycle)
    return replace(axes, own_levels=_has_own_levels(data, chosen, axes)) if spatial else axes
