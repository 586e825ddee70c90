"""A short series as a level, a slope and a season that each wander, plus noise.

This is Harvey's basic structural model (1989), as a Gaussian process. The sizes of its parts are
those of the greatest restricted likelihood, found by multiplicative updates.
"""

import numpy as np
from scipy import linalg

from pymanopt_tt.linalg import Array

LONGEST = 400  # steps; the work grows with the cube
_ROUNDS, _HASTE = 30, 0.75  # at an exponent of a half, each round is sure to gain
_SPARE = 8  # readings, beyond one for each fixed term
# Monthly totals depend on how many of each weekday a month has, which gives two waves.
# These are their cycles per month.
_MONTHS, _WEEKDAY_WAVES = 12, (0.348125, 0.432)
_ROUND_WORK = 1.5e-4, 1.5e-10  # for the calls, and for each step cubed


def work(length: int) -> float:
    return _ROUNDS * (_ROUND_WORK[0] + _ROUND_WORK[1] * length**3)


def _covariances(length: int, period: int) -> Array:
    """Return those of the noise, the level and the slope; and of the season's parts."""
    steps = np.arange(length)
    early, late = (each.outer(steps, steps) + 1.0 for each in (np.minimum, np.maximum))
    parts = [np.eye(length), early, early**2 * (3 * late - early)]
    if period > 1:
        harmonics = np.arange(1, period // 2 + 1)
        waves = np.cos(2 * np.pi * steps[:, None] * harmonics / period)
        parts += [early * linalg.toeplitz(waves @ harmonics**power) for power in (0.0, -2.0)]
    if period == _MONTHS:
        parts += [linalg.toeplitz(np.cos(2 * np.pi * each * steps)) for each in _WEEKDAY_WAVES]
    return np.array(parts)


def fill(series: Array, period: int) -> Array:
    """Return the mean at every step; or the series as it is, if too little of it is seen."""
    steps, seen = np.arange(len(series)), ~np.isnan(series)
    fixed = np.column_stack([steps / len(steps), np.eye(period)[steps % period]])
    if not fixed[seen].any(axis=0).all() or seen.sum() < fixed.shape[1] + _SPARE:
        return series
    basis, parts = linalg.null_space(fixed[seen].T), _covariances(len(series), period)[:, :, seen]
    own, values = basis.T @ parts[:, seen] @ basis, basis.T @ series[seen]
    sizes = (values @ values + 1e-20) / np.trace(own, axis1=1, axis2=2) / len(own)
    least = 1e-9 * sizes
    for _ in range(_ROUNDS):
        precision = np.linalg.inv(np.tensordot(sizes, own, 1))
        weights = precision @ values
        ratios = np.abs(own @ weights @ weights) / np.tensordot(own, precision, 2)
        sizes = np.maximum(sizes * ratios**_HASTE, least)
    weights = basis @ np.linalg.solve(np.tensordot(sizes, own, 1), values)
    mean = np.tensordot(sizes, parts, 1) @ weights
    return mean + fixed @ np.linalg.lstsq(fixed[seen], (series - mean)[seen])[0]
