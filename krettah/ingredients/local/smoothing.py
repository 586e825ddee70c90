"""Smoothing a periodogram: broadly, by a spline in its logarithm, and finely where it has lines."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from pymanopt_tt.linalg import Array

_WIDTHS = (27, 9, 3, 1)  # of the windows in which lines are sought, in frequencies
_LARGEST_WINDOW = 500  # frequencies; the spline already follows anything wider
_SIGNIFICANT = 2.3  # standard errors by which a window must stand out
_TINY = 1e-20


def _along_each(array: Array, matrices: Sequence[Array]) -> Array:
    """Multiply a matrix into each of the last axes."""
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        array = np.moveaxis(np.moveaxis(array, axis, -1) @ matrix.T, -1, axis)
    return array


class Spline:
    """Positive functions of frequency whose logarithm is linear between knots along each axis.

    Args:
        lengths: The grid's; the last axis has only the frequencies that are not negative.
        closest: The distance between knots near frequency zero, in frequencies.
        growth: The logarithm of the ratio of neighbouring knots far from zero.
    """

    def __init__(self, lengths: Sequence[int], closest: float, growth: float) -> None:
        self._hats = []
        for axis, length in enumerate(lengths):
            last = axis == len(lengths) - 1
            index = np.arange(length // 2 + 1) if last else fft.fftfreq(length, 1 / length)
            warped = np.arcsinh(index * growth / closest) / growth
            top = np.abs(warped).max() or 1.0
            count = max(round(top), 1)
            knots = np.arange(0 if last else -count, count + 1)[:, None]
            hats = np.maximum(1 - np.abs(warped * count / top - knots), 0)
            self._hats.append(hats[hats.any(axis=1)].astype(np.float32))
        self._counts = _along_each(
            np.ones([h.shape[1] for h in self._hats], np.float32), self._hats
        )

    def evaluate(self, logarithms: Array) -> Array:
        return np.exp(_along_each(logarithms, [hats.T for hats in self._hats]))

    def fit(self, power: Array, prior: float, sweeps: int) -> Array:
        """Return the logarithms at the knots that approach Whittle's estimate.

        ``prior`` frequencies' worth of a ratio of 1 is added at each knot.
        """
        logarithms: Array = np.zeros((), np.float32)
        for sweep in range(sweeps):
            ratio = power / self.evaluate(logarithms) if sweep else power
            means = (_along_each(ratio, self._hats) + prior) / (self._counts + prior)
            logarithms = logarithms + np.log(means + _TINY)
        return logarithms


def lines(ratio: Array, samples: int) -> Array:
    """Return what is significant in a periodogram's ratio to a smooth spectrum; elsewhere 1.

    Args:
        ratio: Shape ``(blocks, *frequencies)``.
        samples: The number of independent values of which each entry is the mean.
    """
    result, order = np.ones_like(ratio), ratio.ndim - 1
    for width in _WIDTHS:
        if width**order <= _LARGEST_WINDOW:
            rest = ndimage.uniform_filter(ratio / result, (1, *[width] * order), mode="mirror")
            rest = np.maximum(rest, _TINY)
            deviance = 2 * samples * width**order * (rest - 1 - np.log(rest))
            result *= 1 + (rest - 1) * (1 - _SIGNIFICANT**2 / np.maximum(deviance, _SIGNIFICANT**2))
    return result
