"""The first guess in a field's gaps. The better it is, the fewer rounds and steps follow."""

import numpy as np
from scipy import fft

from krettah.ingredients.local.field import transform
from pymanopt_tt.linalg import Array

_WIDTHS = (64, 16, 4, 1)  # of the Gaussian windows whose means are added up
_NEAR_WIDTHS = (4, 1)  # which are enough, once places and times have their own levels
_PRIOR = 0.05  # the density below which a window's mean fades to zero
_REPEAT_PRIOR = 0.3  # and the number of days below which their mean does
_SWEEPS = 3
_FEW = 0.02  # of the fullest scene; a time with fewer entries takes its level from the others


def _local_means(field: Array, seen: Array, widths: tuple[int, ...] = _WIDTHS) -> Array:
    """Return means over the periodic grid, from wide windows to narrow ones."""
    lengths, axes = field.shape[2:], range(2, field.ndim)
    frequencies = [*map(fft.fftfreq, lengths[:-1]), fft.rfftfreq(lengths[-1])]
    squared = np.asarray(sum(f**2 for f in np.ix_(*frequencies)), np.float32)
    guess, density = np.zeros_like(field), transform(seen)
    for width in widths:
        window = np.exp(-np.minimum(2 * (np.pi * width) ** 2 * squared, 30))
        sums, counts = (
            fft.irfftn(x * window, lengths, axes, norm="ortho")
            for x in (transform((field - guess) * seen), density)
        )
        guess += sums / (np.maximum(counts, 0) + _PRIOR)
    return guess


def _place_and_time(field: Array, seen: Array) -> Array:
    """Return the best sum of a level for each place and one for each time."""
    space, level = tuple(range(2, field.ndim - 1)), np.zeros((), np.float32)
    for axes in [space, (field.ndim - 1,)] * _SWEEPS:
        counts, other = seen.sum(axes, keepdims=True), level
        means = np.sum((field - other) * seen, axes, keepdims=True) / np.maximum(counts, 1)
        known = counts > (_FEW * counts.max() if axes is space else 0)
        level = np.where(known, means, _local_means(means, known.astype(np.float32)))
    return level + other


def first_guess(field: Array, seen: Array, repeats: bool) -> Array:
    """Return a value for every entry of a field that is zero in its gaps.

    If its series are days that repeat, a lost one starts as the mean day.
    """
    if repeats:
        usual = field.sum(axis=1, keepdims=True) / (seen.sum(axis=1, keepdims=True) + _REPEAT_PRIOR)
    elif field.ndim > 4:  # a film
        usual = _place_and_time(field, seen)
        return usual + _local_means(field - usual, seen, _NEAR_WIDTHS)
    else:
        return _local_means(field, seen)
    return usual + _local_means(field - usual, seen)
