"""The map between the data's units and the standardised ones in which a model is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from krettah.core.observations import Observations, chunks, regroup
from pymanopt_tt.linalg import Array

_FAR = 1e6  # the distance between neighbours along an unordered axis, in steps of an ordered one
_DIFFUSION_STEPS = 5  # smooth the seams that copying the nearest neighbour leaves


def look_up(table: Array, positions: Array, shape: Sequence[int]) -> Array:
    """Return the values, at flat positions, of a table that broadcasts against ``shape``."""
    axes = [axis for axis, size in enumerate(table.shape) if size > 1]
    return table.reshape(-1).take(regroup(positions, shape, axes)) if axes else table.reshape(1)


def _signed_power(values: Array, power: float) -> None:
    """Raise magnitudes to a power in place, keeping signs, so that any real data is valid."""
    if power != 1:
        np.copysign(np.abs(values) ** power, values, out=values)


@dataclass(frozen=True)
class ScalingRule:
    """How to standardise.

    Attributes:
        axes: Each index along these axes is a group with its own offset and scale. None leaves
            the data's level and size as they are.
        center: Whether to subtract the groups' means.
        exponents: Groups are divided by their spread to the first power. At 1 all count
            equally; at 0 each counts as it does in the error; in between usually predicts best.
            The second does the same for each remaining axis in turn.
        power: The power to which magnitudes are raised first.
    """

    axes: tuple[int, ...] | None
    center: bool = True
    exponents: tuple[float, float] = (0.5, 0.0)
    power: float = 1.0


@dataclass(frozen=True)
class Scaling:
    """``(data / peak) ** power = offset + product(scales) * standardised``.

    The offset and the scales broadcast against the data. ``peak`` is the largest magnitude, so
    that squares neither overflow nor underflow. With ``non_negative``, restored values are cut
    off at zero.
    """

    rule: ScalingRule
    offset: Array
    scales: list[Array]
    peak: float = 1.0
    non_negative: bool = False

    def standardize(self, data: Observations, dtype: str = "float64") -> Observations:
        values = np.empty(len(data), dtype)
        for part in chunks(len(data)):
            positions = data.positions[part]
            block = data.values[part] / np.float64(self.peak)
            _signed_power(block, self.rule.power)
            block -= look_up(self.offset, positions, data.shape)
            for scale in self.scales:
                block /= look_up(scale, positions, data.shape)
            values[part] = block
        return replace(data, values=values)

    def restore(self, values: Array, offset: Array, scales: Sequence[Array]) -> Array:
        """Convert values to the data's units in place, given the matching parts of the tables."""
        for scale in scales:
            values *= scale.astype(values.dtype, copy=False)
        values += offset.astype(values.dtype, copy=False)
        if self.non_negative:
            np.maximum(values, 0, out=values)
            values **= 1 / self.rule.power
        else:
            _signed_power(values, 1 / self.rule.power)
        values *= self.peak
        return values


def fill_empty(table: Array, counts: Array, ordered: Sequence[int]) -> Array:
    """Give groups with no entry the value of their neighbours along the ordered axes."""
    if counts.all() or not any(table.shape[axis] > 1 for axis in ordered):
        return table
    spacing = [1 if axis in ordered else _FAR for axis in range(table.ndim)]
    nearest = ndimage.distance_transform_edt(counts == 0, spacing, False, True)
    filled = table[tuple(nearest)]
    window = [3 if axis in ordered else 1 for axis in range(table.ndim)]
    for _ in range(_DIFFUSION_STEPS):
        filled = np.where(counts > 0, table, ndimage.uniform_filter(filled, window, mode="nearest"))
    return filled


def _typical(squares: Array, counts: Array) -> float:
    """Return the mean square of a typical group, which a few huge groups do not move."""
    varied = (counts > 0) & (squares > 0)
    return float(np.median(squares[varied] / counts[varied])) if varied.any() else 0.0


def group_means(data: Observations, axes: Sequence[int], ordered: Sequence[int] = ()) -> Array:
    """Return the mean per index along ``axes``, shrunk towards the overall mean.

    The shrinkage is that of a random-effects model, so it vanishes where groups differ much
    more than the entries within them.
    """
    counts, sums = data.sums(axes), data.sums(axes, data.values)
    seen, overall = counts > 0, sums.sum() / len(data)
    means = sums[seen] / counts[seen]
    deviations = data.sums(axes, data.values, 2)[seen] - sums[seen] * means
    repeated = counts[seen].max() > 1
    within = _typical(deviations, counts[seen] - 1) if repeated else np.var(means)
    between = max(np.var(means) - within * np.mean(1 / counts[seen]), 1e-3 * within, 1e-300)
    prior = max(within / between, 1e-30)
    return fill_empty((sums + prior * overall) / (counts + prior), counts, ordered)


def spread(data: Observations, axes: Sequence[int]) -> Array:
    """Return each group's root mean square, with one typical entry added to every group."""
    squares, counts = data.sums(axes, data.values, 2), data.sums(axes)
    return np.sqrt((squares + (_typical(squares, counts) or 1.0)) / (counts + 1))


def fit_scaling(
    data: Observations, rule: ScalingRule, ordered: Sequence[int] = (), dtype: str = "float64"
) -> tuple[Scaling, Observations]:
    """Return a scaling that leaves the data with a mean square of 1, and the data so scaled.

    Args:
        data: The observed entries.
        rule: How to standardise them.
        ordered: Axes along which neighbours are alike.
        dtype: Of the scaled values.
    """
    least = float(data.values.min())
    scaling = Scaling(
        rule, np.zeros((1,) * len(data.shape)), [], 1.0, rule.power != 1 and least >= 0
    )
    if rule.axes is None:
        return scaling, scaling.standardize(data, dtype)
    scaling = replace(scaling, peak=max(float(data.values.max()), -least) or 1.0)
    scaled = scaling.standardize(data, data.values.dtype.name)

    def adjust(operation: np.ufunc, table: Array) -> None:
        for part in chunks(len(data)):
            block = scaled.values[part]
            operation(block, look_up(table, data.positions[part], data.shape), out=block)

    offset, scales = scaling.offset, []
    if rule.center:
        offset = group_means(scaled, rule.axes, ordered)
        adjust(np.subtract, offset)
    steps = [(rule.axes, rule.exponents[0])]
    if rule.exponents[1]:
        steps += [((k,), rule.exponents[1]) for k in range(len(data.shape)) if k not in rule.axes]
    for group, exponent in steps:
        scales.append(spread(scaled, group if exponent else ()) ** exponent)
        adjust(np.divide, scales[-1])
    size = float(np.sqrt(scaled.sum_of_squares() / len(data))) or 1.0
    np.divide(scaled.values, size, out=scaled.values)
    scaling = replace(scaling, offset=offset, scales=[scales[0] * size, *scales[1:]])
    return scaling, replace(scaled, values=scaled.values.astype(dtype, copy=False))
