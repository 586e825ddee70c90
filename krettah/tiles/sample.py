"""Choosing the tiles' size, and the few tiles that stand for the cube."""

import os
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import dask
import numpy as np
from scipy.stats import qmc

from krettah.core.gaps import depths
from krettah.core.resources import MEMORY_VARIABLE, memory_limit
from krettah.tiles.cube import Cube
from krettah.tiles.tiling import Index, Tiling, automatic_sides, even_step, usual_overlap
from pymanopt_tt.linalg import Array

BYTES_PER_ENTRY = 120  # of a tile, at the peak of its fit
_FEWEST_ENTRIES = 1e5  # whatever the memory limit; smaller tiles have too little to learn from
_LOOKED_AT = 12  # tiles at a time, until enough of them have data
_USABLE = 0.05  # of a tile's entries, and this share of what the fullest has
_FULL = 0.5  # of what the fullest has, for the tile on which settings are searched
_DEEP, _REACH = 0.99, 2.5  # tiles overlap by this many times that quantile of the gaps' depth
_MOST_GROWTH = (
    1.5  # of a tile's entries, for deep gaps; a small tile may always grow to the least size
)


class _Look(NamedTuple):
    """A tile's observed entries, its gaps that could be filled, and how deep those are."""

    seen: int
    gaps: int
    depth: float


def _look(values: Array, cube: Cube) -> _Look:
    seen = ~np.isnan(values)
    gaps = ~seen if cube.domain is None else ~seen & cube.domain
    if (time := cube.series_axis) is not None:
        gaps &= seen.any(axis=time, keepdims=True)
    found = depths(seen, range(seen.ndim))[gaps].clip(max=max(seen.shape))
    return _Look(int(seen.sum()), len(found), float(np.quantile(found, _DEEP)) if len(found) else 0)


def _spread_out(counts: Index) -> list[Index]:
    """Return every tile, in an order of which any beginning is spread over the cube."""
    axes = [axis for axis, count in enumerate(counts) if count > 1]
    points = np.zeros((prod(counts), len(counts)))
    points[:, axes] = (qmc.Halton(len(axes) or 1, scramble=False).random(len(points)) + 0.5) % 1
    first = map(tuple, (points * counts).astype(int).tolist())
    return list(dict.fromkeys([*first, *np.ndindex(counts)]))


def _first_tiling(cube: Cube, tiles: Any, whole_time: bool) -> Tiling:
    shape = cube.shape
    if given := cube.sizes(tiles):
        steps = list(given.values())
        return Tiling(shape, tuple(steps), tuple(usual_overlap(step, shape) for step in steps))
    # Only a limit that was set counts, so that the result does not depend on the moment.
    most = memory_limit() / BYTES_PER_ENTRY if os.environ.get(MEMORY_VARIABLE) else np.inf
    sides = automatic_sides(shape, cube.time, whole_time, max(most, _FEWEST_ENTRIES))
    overlaps = [
        usual_overlap(side, shape) * (side < n) for side, n in zip(sides, shape, strict=True)
    ]
    steps = [even_step(n - o, side - o) for n, side, o in zip(shape, sides, overlaps, strict=True)]
    return Tiling(shape, tuple(steps), tuple(overlaps))


def _widened(tiling: Tiling, depth: float) -> Tiling:
    """Return the tiling with overlaps in which a deep gap finds its surroundings."""
    for reach in range(round(_REACH * depth), 0, -1):
        wider = replace(tiling, overlaps=tuple(max(each, reach) for each in tiling.overlaps))
        if prod(wider.sides) <= max(_MOST_GROWTH * prod(tiling.sides), _FEWEST_ENTRIES):
            return wider
    return tiling


def _looks(values: Any, cube: Cube, tiling: Tiling, count: int) -> dict[Index, _Look]:
    """Look at tiles until enough have both data and gaps."""
    order, looks = _spread_out(tiling.counts), dict[Index, _Look]()
    least = _USABLE * prod(tiling.sides)
    while order and sum(own.seen > least and own.gaps > 0 for own in looks.values()) < count:
        boxes, order = {i: tiling.tile(i) for i in order[:_LOOKED_AT]}, order[_LOOKED_AT:]
        # Computed together, they read a chunk that they share only once.
        arrays = dask.compute(*(values[box] for box in boxes.values()))
        for (index, box), array in zip(boxes.items(), arrays, strict=True):
            looks[index] = _look(array, cube.part(box))
    if not any(own.seen for own in looks.values()):
        raise ValueError(
            "The data has no observed entry. Gaps are NaN, and a mask is true where observed"
        )
    return looks


def choose(
    values: Any, cube: Cube, tiles: Any, whole_time: bool, count: int
) -> tuple[Tiling, list[Index], float]:
    """Return the tiling, some tiles of which the first is to search on, and their gaps' depth."""
    tiling = _first_tiling(cube, tiles, whole_time)
    looks = _looks(values, cube, tiling, count)
    depth = max(own.depth for own in looks.values() if own.seen)
    if (wider := _widened(tiling, depth)).sides != tiling.sides:
        tiling, looks = wider, _looks(values, cube, wider, count)
    fullest = max(own.seen for own in looks.values())
    usable = [index for index, own in looks.items() if own.seen > _USABLE * fullest]
    usable = [index for index in usable if looks[index].gaps] or usable
    fullest = max(looks[index].seen for index in usable)
    full = sorted(
        (i for i in usable if looks[i].seen >= _FULL * fullest), key=lambda i: looks[i].gaps
    )
    first = full[len(full) // 2]
    return tiling, [first, *(index for index in usable if index != first)][:count], depth
