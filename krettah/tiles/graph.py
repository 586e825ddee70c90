"""The Dask graph: from the caller's chunks to tiles, and from filled tiles to the result."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from krettah.tiles.tiling import Box, Index, Tiling, within
from pymanopt_tt.linalg import Array

_PANEL_BYTES = 64e6
_WASTE = 3  # chunks that hold this many times what is wanted of them are read again, not kept


def _touched(edges: Sequence[Array], box: Box) -> Box:
    """Return the numbers of the chunks that a box meets, given where they begin and end."""
    return tuple(
        slice(
            int(np.searchsorted(own, part.start, "right")) - 1, int(np.searchsorted(own, part.stop))
        )
        for own, part in zip(edges, box, strict=True)
    )


def _edges(chunks: Sequence[Index]) -> list[Array]:
    return [np.cumsum([0, *sizes]) for sizes in chunks]


def _span(edges: Sequence[Array], numbers: Box) -> Box:
    return tuple(
        slice(int(own[k.start]), int(own[k.stop])) for own, k in zip(edges, numbers, strict=True)
    )


def _size(box: Box) -> int:
    return prod(part.stop - part.start for part in box)


def _covered(tiling: Tiling, panel: Box) -> Box:
    """Return the part of the cube that a box of tiles covers."""
    first, last = (
        tiling.tile(i) for i in zip(*((k.start, k.stop - 1) for k in panel), strict=True)
    )
    return tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))


def _is_held(values: Any) -> bool:
    """Say whether a cluster has the chunks in its memory already."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(values))


def _panels(values: Any, tiling: Tiling) -> Iterator[Box]:
    """Yield boxes of tiles that are read together; none, if the chunks suit the tiles.

    If every chunk is a whole scene, every tile needs a little of each, and Dask would hold them
    all until the last tile. Then one task for each panel reads the chunks anew, and keeps its part.
    """
    edges, panels = _edges(values.chunks), [tuple(slice(0, n) for n in tiling.counts)]

    def read(panel: Box) -> int:
        return _size(_span(edges, _touched(edges, _covered(tiling, panel))))

    first = read(tuple(slice(0, 1) for _ in tiling.counts)) * values.itemsize
    if values.nbytes <= _PANEL_BYTES or first * _WASTE <= _PANEL_BYTES or _is_held(values):
        return
    while panels:
        panel = panels.pop()
        if _size(panel) == 1 or _size(_covered(tiling, panel)) * values.itemsize <= _PANEL_BYTES:
            yield panel
            continue
        cuts = [
            [
                (*panel[:axis], half, *panel[axis + 1 :])
                for half in (slice(middle, k.stop), slice(k.start, middle))
            ]
            for axis, k in enumerate(panel)
            if (middle := (k.start + k.stop) // 2) > k.start
        ]
        panels += min(
            cuts,
            key=lambda halves: (
                sum(map(read, halves)),
                sum(_size(_covered(tiling, h)) for h in halves),
            ),
        )


def _read(values: Any) -> Array:
    return np.asarray(values.compute(scheduler="synchronous"))


def _on_tile(function: Callable[..., Any], box: Box, blocks: Any, *arguments: Any) -> Any:
    whole = np.block(blocks) if isinstance(blocks, list) else blocks
    return function(np.array(whole[box], order="C"), *arguments)


def map_tiles(
    function: Callable[[Index], Callable[..., Any]],
    values: Any,
    tiling: Tiling,
    shared: Any,
    name: str,
) -> dict[Index, Delayed]:
    """Return for each tile the lazy result of its function, on its values and a shared object."""
    layer: dict[Any, Any] = {f"shared-{name}": shared}

    def add(index: Index, block: Box, keys: Any) -> None:
        task = partial(_on_tile, function(index), within(tiling.tile(index), block))
        layer[name, *index] = task, keys, f"shared-{name}"

    for number, panel in enumerate(_panels(values, tiling)):
        covered, key = _covered(tiling, panel), (f"panel-{name}", number)
        layer[key] = (partial(_read, values[covered]),)
        for index in product(*(range(k.start, k.stop) for k in panel)):
            add(index, covered, key)
    cells = []
    if len(layer) == 1:
        each = zip(tiling.steps, tiling.sides, tiling.counts, strict=True)
        steps = tuple(side if count == 1 else step for step, side, count in each)
        cells.append(values.rechunk(steps, method="tasks"))
        edges = _edges(cells[0].chunks)
        for index in tiling.indices():
            numbers = _touched(edges, tiling.tile(index))
            add(index, _span(edges, numbers), _keys(cells[0].name, numbers))
    graph = HighLevelGraph.from_collections(name, layer, cells)
    return {index: Delayed((name, *index), graph, layer=name) for index in tiling.indices()}


def _keys(name: str, numbers: Box, index: Index = ()) -> Any:
    """Return the keys of a box of chunks, in nested lists."""
    if not numbers:
        return (name, *index)
    return [_keys(name, numbers[1:], (*index, k)) for k in range(numbers[0].start, numbers[0].stop)]


def _blended(
    blend: Callable[..., Array], box: Box, indices: list[Index], tiles: list[Any]
) -> Array:
    return blend(box, dict(zip(indices, tiles, strict=True)))


def mosaic(
    blend: Callable[[Box, Mapping[Index, Any]], Array],
    tiles: Mapping[Index, Any],
    tiling: Tiling,
    chunks: Sequence[Index],
    dtype: Any,
) -> Any:
    """Return the two planes of the whole as a Dask array. The tiles are all lazy, or all done."""
    first = next(iter(tiles.values()))
    lazy, edges = isinstance(first, Delayed), _edges(chunks)
    name, layer = f"blend-{tokenize(first.key if lazy else list(tiles.values()), chunks)}", {}
    for number in np.ndindex(*map(len, chunks)):
        box = _span(edges, tuple(slice(k, k + 1) for k in number))
        indices = list(tiling.meeting(box))
        task = partial(_blended, blend, box, indices)
        found = [tiles[index].key if lazy else tiles[index] for index in indices]
        layer[name, 0, *number] = (task, found) if lazy else (partial(task, found),)
    graph = HighLevelGraph.from_collections(name, layer, [first] * lazy)
    return da.Array(graph, name, ((2,), *chunks), meta=np.empty([0] * (len(chunks) + 1), dtype))
