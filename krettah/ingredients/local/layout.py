"""Which axes the local kernel runs along, and which series share a covariance."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import fft

from krettah.core.axes import Axes
from krettah.core.observations import regroup
from pymanopt_tt.linalg import Array

_LARGEST_BLOCK = 64  # series; bounds the work per entry, however many series there are
_SMALLEST_BLOCK = 16
_SAMPLES_PER_SERIES = 4  # a block's covariance needs about this many for each of its series
# The grid is periodic, so its ends are kept apart by padding that counts as missing. An image's
# gaps often touch its edge, and are filled from the opposite one if the padding is thin.
_PADDING = {1: 0.125, 2: 0.4}
_HIGHER_ORDER_PADDING = 0.1
_PADDING_STEPS = (8, 200)
_FEWEST_CYCLES = 8  # padding to a multiple of a longer period would be mostly padding
_LARGEST_PRIME = 100  # a transform whose length has a greater prime factor is slow


@dataclass(frozen=True)
class Layout:
    """A tensor seen as series on a grid.

    Attributes:
        grid: The axes along which neighbours are alike, with time last.
        joined: The axes whose stretches of time are laid end to end.
        period: Lines are sharpest if the padded time is a multiple of this.
        centred: The axes for whose indices there is a level and a spread each.
        placed: Whether the series' coordinates are used.
    """

    grid: tuple[int, ...]
    joined: tuple[int, ...]
    period: int
    centred: tuple[int, ...]
    placed: bool = False

    @property
    def repeats(self) -> bool:
        """Whether its series are the days or runs, so that they share one profile."""
        return bool(self.joined) and self.joined == self.centred

    def series_axes(self, order: int) -> list[int]:
        return [axis for axis in range(order) if axis not in (*self.grid, *self.joined)]

    def sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the number of series, and then the grid's lengths."""
        *space, time = (shape[axis] for axis in self.grid)
        count = prod(shape[axis] for axis in self.series_axes(len(shape)))
        return count, *space, time * prod(shape[axis] for axis in self.joined)

    def locate(self, positions: Array, shape: tuple[int, ...]) -> Array:
        """Return flat positions in the array of shape `sizes`."""
        order = [*self.series_axes(len(shape)), *self.grid[:-1], *self.joined, self.grid[-1]]
        return regroup(positions, shape, order)

    def padded(self, shape: tuple[int, ...], least: int = 0) -> tuple[int, ...]:
        """Return the periodic grid's lengths, with at least ``least`` steps of padding in time."""
        share, lengths = _PADDING.get(len(self.grid), _HIGHER_ORDER_PADDING), []
        *space, time = self.sizes(shape)[1:]
        for size, period, fewest in [*((n, 1, 0) for n in space), (time, self.period, least)]:
            padding = max(int(np.clip(share * size, *_PADDING_STEPS)), fewest)
            lengths.append(period * fft.next_fast_len(-(-(size + padding) // period), real=True))
        return tuple(lengths)

    def block_size(self, shape: tuple[int, ...]) -> int:
        count, *lengths = self.sizes(shape)
        most = int(np.clip(prod(lengths) // _SAMPLES_PER_SERIES, _SMALLEST_BLOCK, _LARGEST_BLOCK))
        return min(count, most)


def _transformable(period: int) -> bool:
    factors = (n for n in range(_LARGEST_PRIME, period + 1) if period % n == 0)
    return not any(all(n % k for k in range(2, n)) for n in factors)


def candidate_layouts(shape: tuple[int, ...], axes: Axes, has_places: bool = False) -> list[Layout]:
    """Return the layouts worth trying. The first runs along time, with a covariance of series."""
    length, time, across = shape[axes.along], (axes.along,), tuple(axes.across)
    many = [period for period in axes.periods if _FEWEST_CYCLES * period <= length]
    period = length if axes.cycle is not None else max(many or axes.periods[:1], default=1)
    period, joined = period if _transformable(period) else 1, tuple(axes.within[:-1])
    layouts = [Layout(time, joined, period, across, has_places or axes.spatial == across)]
    if has_places and layouts[0].block_size(shape) < layouts[0].sizes(shape)[0]:
        # Coordinates that have no bearing on the data would group the series badly.
        layouts.append(replace(layouts[0], placed=False))
    if axes.spatial:
        centred = tuple(k for k in across if axes.own_levels or k not in axes.spatial)
        layouts.append(Layout((*axes.spatial, *time), joined, period, centred))
    if joined:  # the days covary, and the series are the samples
        layouts.append(Layout(time, across, 1, across))
    return layouts
