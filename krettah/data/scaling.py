"""The map between the data's units and the standardised ones in which a model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from krettah.data.observations import Observations, chunks, regroup
from pymanopt_tt.linalg import Array


def _look_up(table: Array, positions: Array, shape: Sequence[int]) -> Array:
    axes = [axis for axis, size in enumerate(table.shape) if size > 1]
    return table.reshape(-1).take(regroup(positions, shape, axes)) if axes else table.reshape(1)


@dataclass(frozen=True)
class Scaling:
    """``(data / peak) ** power = offset + product(scales) * standardised``.

    The offset and the scales broadcast against the data. ``peak`` is the largest magnitude, so
    that squares neither overflow nor underflow. A power below 1 needs non-negative data.
    """

    offset: Array
    scales: list[Array]
    peak: float = 1.0
    power: float = 1.0

    @classmethod
    def identity(cls, order: int) -> "Scaling":
        return cls(np.zeros((1,) * order), [])

    def standardize(self, data: Observations, dtype: str = "float64") -> Observations:
        values = np.empty(len(data), dtype)
        for part in chunks(len(data)):
            positions = data.positions[part]
            block = data.values[part] / np.float64(self.peak)
            if self.power != 1:
                block **= self.power
            block -= _look_up(self.offset, positions, data.shape)
            for scale in self.scales:
                block /= _look_up(scale, positions, data.shape)
            values[part] = block
        return replace(data, values=values)

    def _restore(self, values: Array, offset: Array, scales: Sequence[Array]) -> Array:
        for scale in scales:
            values *= scale.astype(values.dtype)
        values += offset.astype(values.dtype)
        if self.power != 1:
            np.maximum(values, 0, out=values)
            values **= 1 / self.power
        values *= self.peak
        return values

    def restore(self, tensor: Array) -> Array:
        """Convert a whole standardised tensor to the data's units, in place."""
        return self._restore(tensor, self.offset, self.scales)

    def restore_at(self, values: Array, positions: Array, shape: Sequence[int]) -> Array:
        """Convert standardised values at flat positions to the data's units, in place."""
        offset, *scales = (_look_up(t, positions, shape) for t in (self.offset, *self.scales))
        return self._restore(values, offset, scales)


def _fill_empty(table: Array, counts: Array, ordered: Sequence[int]) -> Array:
    """Give groups with no entry the value of their neighbours along the ordered axes."""
    if counts.all() or not any(table.shape[axis] > 1 for axis in ordered):
        return table
    spacing = [1 if axis in ordered else 1e6 for axis in range(table.ndim)]
    nearest = ndimage.distance_transform_edt(counts == 0, spacing, False, True)
    filled = table[tuple(nearest)]
    window = [3 if axis in ordered else 1 for axis in range(table.ndim)]
    for _ in range(5):
        filled = np.where(counts > 0, table, ndimage.uniform_filter(filled, window, mode="nearest"))
    return filled


def group_means(data: Observations, axes: Sequence[int], ordered: Sequence[int] = ()) -> Array:
    """Return the mean per index along ``axes``, shrunk towards the overall mean.

    The shrinkage is that of a random-effects model, so it vanishes where groups differ much
    more than the entries within them.
    """
    counts, sums = data.sums(axes), data.sums(axes, data.values)
    seen, overall = counts > 0, sums.sum() / len(data)
    means = sums[seen] / counts[seen]
    squares = data.sum_of_squares()
    spare = len(data) - len(means)
    within = max(squares - float(sums[seen] @ means), 0) / spare if spare else np.var(means)
    between = max(np.var(means) - within * np.mean(1 / counts[seen]), 1e-3 * within, 1e-300)
    prior = max(within / between, 1e-15)
    return _fill_empty((sums + prior * overall) / (counts + prior), counts, ordered)


def _spread(data: Observations, axes: Sequence[int], exponent: float) -> Array:
    squares = data.sums(axes, data.values, 2)
    overall = squares.sum() / len(data)
    if overall == 0:
        return np.ones_like(squares)
    return ((squares + overall) / (data.sums(axes) + 1)) ** (exponent / 2)


def fit_scaling(
    data: Observations,
    axes: Sequence[int],
    *,
    center: bool = True,
    exponent: float = 0.5,
    other_exponent: float = 0.0,
    power: float = 1.0,
    ordered: Sequence[int] = (),
    dtype: str = "float64",
) -> tuple[Scaling, Observations]:
    """Return a scaling that leaves the data with a mean square of 1, and the data so scaled.

    Args:
        data: The observed entries.
        axes: Each index along these axes is a group with its own offset and scale.
        center: Whether to subtract the groups' means.
        exponent: Groups are divided by their spread to this power. At 1 all count equally; at
            0 each counts as it does in the error; in between usually predicts best.
        other_exponent: The same for each remaining axis in turn.
        power: The power to which the data is raised first.
        ordered: Axes along which neighbours are alike.
        dtype: Of the scaled values.
    """
    peak = float(max(data.values.max(), -data.values.min())) or 1.0
    scaling = replace(Scaling.identity(len(data.shape)), peak=peak, power=power)
    precision = data.values.dtype.name
    if center:
        offset = group_means(scaling.standardize(data, precision), axes, ordered)
        scaling = replace(scaling, offset=offset)
    steps = [(tuple(axes), exponent)]
    if other_exponent:
        steps += [((axis,), other_exponent) for axis in range(len(data.shape)) if axis not in axes]
    for group, strength in steps:
        spread = _spread(scaling.standardize(data, precision), group, strength)
        scaling = replace(scaling, scales=[*scaling.scales, spread])
    scaled = scaling.standardize(data, dtype)
    size = float(np.sqrt(scaled.sum_of_squares() / len(data))) or 1.0
    np.divide(scaled.values, size, out=scaled.values)
    return replace(scaling, scales=[scaling.scales[0] * size, *scaling.scales[1:]]), scaled
