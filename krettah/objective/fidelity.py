"""The data term: half the squared residual, or Huber's loss, on the observed entries.

Both paths make one pass that gives the value and the gradient's two products, and neither
holds anything of the tensor's full size. The dense path forms the model one cache-sized tile
at a time with BLAS. The sparse path visits the observed entries alone.

The pass can also minimise out each row's offset. A row's observed mean is off by the mean of the
signal at the entries that happened to be seen, which matters where rows have few. The best
shift has a closed form for any model, so it needs no place on the manifold; and at a minimum,
it drops out of the gradient.
"""

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from krettah.core.observations import Observations
from krettah.core.resources import map_threads
from krettah.objective.terms import Pair
from pymanopt_tt.linalg import Array

DENSE_FROM = 0.12  # the density at which the two paths take about the same time
_TILE_BYTES = 1 << 19
_TILE_COLUMNS = 1024
_TILE_ROWS = 128  # with fewer, BLAS spends its time on packing the other matrix
_ENTRIES_PER_THREAD = 50_000
_EXACT_NAVIGATOR_ROWS = 1024
_SKETCH = 64


class Fidelity:
    """The data term for one unfolding.

    Args:
        data: The observed entries, in the dtype of the fit.
        split: How many leading axes make up the rows.
        threads: The most threads to use.
        dense: Forces a path; by default the density decides.
        level: What a constant looks like along a row, once the columns have been scaled. If
            given, the term is the least over all multiples of it added to each row.
        threshold: Beyond it a residual counts linearly, as in Huber's loss. It excludes a level.
    """

    def __init__(
        self,
        data: Observations,
        split: int,
        threads: int = 1,
        dense: bool | None = None,
        level: Array | None = None,
        threshold: float = np.inf,
    ) -> None:
        self._split, self.threshold = split, threshold
        self._inliers: tuple[Pair, Fidelity] | None = None
        self.data, self.dtype = data, data.values.dtype
        self.rows, self.columns = prod(data.shape[:split]), prod(data.shape[split:])
        self.level = np.zeros(0, self.dtype) if level is None else level.astype(self.dtype)
        self._latest: tuple[Pair, Array] | None = None
        self.dense = data.density >= DENSE_FROM if dense is None else dense
        firsts = np.arange(self.rows + 1, dtype=data.positions.dtype) * self.columns
        self._starts = np.searchsorted(data.positions, firsts)
        self.threads = max(min(threads, len(data) // _ENTRIES_PER_THREAD, self.rows), 1)
        shares = np.linspace(0, 1, self.threads + 1)[1:-1]
        cuts = (
            self.rows * shares if self.dense else np.searchsorted(self._starts, len(data) * shares)
        )
        self._blocks = list(pairwise([0, *map(int, cuts), self.rows]))

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        value, products, shifts = self._pass(model, probes, 1)
        self._latest = model, shifts
        return value, products

    def shifts(self, model: Pair) -> Array | None:
        """Return the multiple of the level that suits each row, or None if there is no level."""
        if not len(self.level):
            return None
        if self._latest is not None and self._latest[0] is model:
            return self._latest[1]
        return self._pass(model, self.zeros(0), 1)[2]

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        if self.threshold == np.inf:
            return self._pass(change, probes, 0)[1]
        if self._inliers is None or self._inliers[0] is not model:
            inside = self.data.subset(np.abs(self.residuals(model)) < self.threshold)
            self._inliers = model, Fidelity(inside, self._split, self.threads, self.dense)
        return self._inliers[1].differentiate(model, change, probes)

    def residuals(self, model: Pair) -> Array:
        return model.at(*np.divmod(self.data.positions, self.columns)) - self.data.values

    def multiply(self, probes: Pair) -> Pair:
        """Multiply the data, with zeros in its gaps, and its transpose by the probes."""
        return self._pass(self.zeros(0), probes, -1)[1]

    def zeros(self, width: int) -> Pair:
        return Pair(*(np.zeros((size, width), self.dtype) for size in (self.rows, self.columns)))

    def navigators(self, rng: np.random.Generator) -> Array:
        """Return the unfolding's columns, as rows, with zeros in the gaps.

        Long columns are shortened by a random projection, which about keeps their distances.
        """
        if self.rows <= _EXACT_NAVIGATOR_ROWS and (self.rows <= _SKETCH or self.data.size < 2**24):
            unfolding = self.data.paste(np.zeros((self.rows, self.columns), self.dtype))
            return np.ascontiguousarray(unfolding.T)
        sketch = rng.standard_normal((self.rows, _SKETCH), np.float32).astype(
            self.dtype, copy=False
        )
        return self.multiply(Pair(sketch, self.zeros(0).right)).right

    def _pass(self, model: Pair, probes: Pair, sign: int) -> tuple[float, Pair, Array]:
        """Do the work for the residual ``model - sign * data``. A probe may have no columns."""
        from krettah.objective.loops import sparse_pass

        matrices = [np.ascontiguousarray(matrix, self.dtype) for matrix in (*model, *probes)]
        times_right = np.zeros((self.rows, probes.right.shape[1]), self.dtype)
        scalars = np.array([sign, self.threshold], self.dtype)
        entries = (self._starts, self.data.positions, self.data.values, *scalars)
        shifts = np.zeros(self.rows, self.dtype)
        work = _dense_pass if self.dense else sparse_pass

        def run(rows: tuple[int, int]) -> tuple[float, Array]:
            times_left = np.zeros((self.columns, probes.left.shape[1]), self.dtype)
            outputs = times_right, times_left
            return work(*rows, *entries, self.level, shifts, *matrices, *outputs), times_left

        totals, parts = zip(*map_threads(run, self._blocks, self.threads), strict=True)
        return sum(totals) / 2, Pair(times_right, sum(parts[1:], parts[0])), shifts


def _dense_pass(
    first: int, last: int, starts: Array, positions: Array, values: Array, *rest: Any
) -> float:
    """Do what `sparse_pass` does, tile by tile."""
    from krettah.objective.loops import tile_residual

    *options, shifts, left, right, probe_left, probe_right, times_right, times_left = rest
    columns = len(right)
    width = columns if len(options[-1]) else -(-columns // -(-columns // _TILE_COLUMNS))
    height = min(max(_TILE_BYTES // (width * left.itemsize), _TILE_ROWS), last - first) or 1
    buffer, total = np.empty(height * width, left.dtype), 0.0
    for top in range(first, last, height):
        rows = slice(top, min(top + height, last))
        cursors, ends = starts[rows].copy(), starts[1:][rows]
        for edge in range(0, columns, width):
            span = slice(edge, edge + width)
            tile = buffer[: len(cursors) * len(right[span])].reshape(len(cursors), -1)
            if left.shape[1]:
                np.dot(left[rows], right[span].T, out=tile)
            else:
                tile.fill(0)
            corner = top * columns + edge
            total += tile_residual(
                tile, corner, columns, cursors, ends, positions, values, *options, shifts[rows]
            )
            if probe_right.shape[1]:
                times_right[rows] += tile @ probe_right[span]
            if probe_left.shape[1]:
                times_left[span] += tile.T @ probe_left[rows]
    return total
