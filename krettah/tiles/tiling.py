"""Where the tiles lie, and how their fills are blended.

The cube is cut into cells. A cell's tile starts with it and reaches into the next. All tiles have
one shape, so that one set of settings fits them; the last along an axis is moved back to fit.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from pymanopt_tt.linalg import Array

Index = tuple[int, ...]
Box = tuple[slice, ...]

ENTRIES = 1.25e6  # of a tile: larger ones overlap less, but the search on one takes longer
_PER_FURTHER_AXIS = 3  # a volume's tiles overlap on three sides, so they are larger
_WHOLE_TIME, _TILED_TIME = 256, 128  # steps that are always kept whole; and the least that is cut
_SIDE_BESIDE_TIME = 96  # what each other axis keeps before a longer time is kept whole
_OVERLAP = 0.15  # of a tile's side
_LEAST_OVERLAP = {1: 16, 2: 16}  # by the number of axes beside time; for more, the next
_LEAST_IN_VOLUMES = 4


def _sides(lengths: Sequence[int], entries: float) -> list[int]:
    """Return the most even sides within these lengths and about this product."""
    sides = list(lengths)
    for done, axis in enumerate(np.argsort(lengths, kind="stable")):
        sides[axis] = int(np.clip(entries ** (1 / (len(lengths) - done)), 1, lengths[axis]))
        entries /= sides[axis]
    return sides


def automatic_sides(shape: Index, time: int | None, whole_time: bool, most: float) -> list[int]:
    """Return a tile's shape, of at most about so many entries."""
    others = [n for axis, n in enumerate(shape) if axis != time]
    entries = min(ENTRIES * _PER_FURTHER_AXIS ** max(sum(n > 1 for n in shape) - 3, 0), most)
    if time is None:
        return _sides(shape, entries)
    length = max(int(entries / prod(min(n, _SIDE_BESIDE_TIME) for n in others)), _TILED_TIME)
    length = shape[time] if whole_time or shape[time] <= max(length, _WHOLE_TIME) else length
    sides = _sides(others, entries / length)
    return [*sides[:time], length, *sides[time:]]


def usual_overlap(side: int, shape: Index) -> int:
    least = _LEAST_OVERLAP.get(sum(n > 1 for n in shape) - 1 or 1, _LEAST_IN_VOLUMES)
    return max(round(_OVERLAP * side), min(least, -(-side // 2)))


def even_step(length: int, side: int) -> int:
    """Return the cells' length at which the fewest tiles of about this side cover an axis."""
    return -(-length // -(-length // max(side, 1)))


def within(box: Box, outer: Box) -> Box:
    """Return a box as an index of the array that holds another."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


@dataclass(frozen=True)
class Tiling:
    """Along each axis: the cube's length, that of a cell, and how far a tile reaches past it."""

    shape: Index
    steps: Index
    overlaps: Index

    @property
    def sides(self) -> Index:
        return tuple(map(min, np.add(self.steps, self.overlaps).tolist(), self.shape))

    @property
    def counts(self) -> Index:
        """The last cell takes in what would be left for one shorter than the overlap."""
        each = zip(self.shape, self.steps, self.sides, strict=True)
        return tuple(1 + -(-(n - side) // step) for n, step, side in each)

    def indices(self) -> Iterator[Index]:
        return np.ndindex(self.counts)

    def cell(self, index: Index) -> Box:
        each = zip(index, self.steps, self.counts, self.shape, strict=True)
        return tuple(slice(k * s, (k + 1) * s if k + 1 < count else n) for k, s, count, n in each)

    def tile(self, index: Index) -> Box:
        each = zip(index, self.steps, self.sides, self.shape, strict=True)
        return tuple(slice(first := min(k * s, n - side), first + side) for k, s, side, n in each)

    @property
    def chunks(self) -> tuple[Index, ...]:
        """Chunks of a cell's size. Zarr wants the last to be no larger than the others."""
        pairs = zip(self.shape, self.steps, self.counts, strict=True)
        return tuple(
            (n,) if count == 1 else (s,) * (n // s) + (n % s,) * (n % s > 0)
            for n, s, count in pairs
        )

    def meeting(self, box: Box) -> Iterator[Index]:
        """Yield the tiles that have entries in a box."""
        ranges = []
        for part, step, side, count, n in zip(
            box, self.steps, self.sides, self.counts, self.shape, strict=True
        ):
            near = range(
                max((part.start - side) // step, 0),
                min(part.stop // step + 2 + side // step, count),
            )
            ranges.append(
                [k for k in near if part.start - side < min(k * step, n - side) < part.stop]
            )
        return product(*ranges)

    def _weights(self, index: Index, box: Box) -> Array:
        """Return a tile's weights in a box. They fall smoothly to zero at its inner edges."""
        lines = []
        for own, part, overlap, n in zip(
            self.tile(index), box, self.overlaps, self.shape, strict=True
        ):
            places = np.arange(part.start, part.stop) + 0.5
            edges = [edge for edge in (own.start, own.stop) if 0 < edge < n]
            ramps = np.abs(places - np.array(edges)[:, None]) / max(overlap, 1)
            lines.append(np.prod(np.sin(np.pi / 2 * np.minimum(ramps, 1)) ** 2, axis=0))
        return reduce(np.multiply, np.ix_(*lines))

    def blend(self, box: Box, tiles: Iterable[tuple[Index, Array]], smoothly: bool) -> Array:
        """Return a box of the cube, from the tiles that meet it, which it takes one at a time.

        Each has two planes: its values, and the sizes of their errors, which are zero where nothing
        was filled. A cell's own tile says which entries are filled, and gives the others exactly.
        """
        shape = [part.stop - part.start for part in box]
        result: Any = None
        for index, tile in tiles:
            if result is None:
                result, sums = np.empty((2, *shape), tile.dtype), np.zeros((2, *shape), tile.dtype)
                totals = np.zeros(shape, tile.dtype)
            own, shared = (_shared(box, each) for each in (self.cell(index), self.tile(index)))
            if all(part.start < part.stop for part in own):
                result[:, *within(own, box)] = tile[:, *within(own, self.tile(index))]
            planes = np.asarray(tile[:, *within(shared, self.tile(index))])
            if smoothly and (filled := planes[1] > 0).any():
                weights = filled * self._weights(index, shared)
                sums[:, *within(shared, box)] += weights * np.where(filled, planes, 0)
                totals[within(shared, box)] += weights
        return np.divide(sums, totals, out=result, where=(result[1] > 0) & (totals > 0))


def _shared(a: Box, b: Box) -> Box:
    return tuple(
        slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(a, b, strict=True)
    )
