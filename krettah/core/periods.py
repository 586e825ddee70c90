"""Periods, such as a day and a week, from the dips of the variogram along time."""

import numpy as np
from scipy import fft

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array

_ENTRIES = 300_000  # of the best observed series; more would not move a dip
_FEWEST_CYCLES = 3
_FEWEST_PAIRS = 8
_SHORTEST = 3
_DIP = 0.2  # a period lowers the variogram by at least this share of the peak before it
_SIGNIFICANT = 6.0  # standard errors; a search over all lags needs more than the usual three
_NEARLY_DEEPEST = 0.7  # a shorter lag this deep is the period, and the deeper one its multiple
_SWING = 1.1  # asks for a dip of 0.64 over three cycles, and of 0.2 over thirty
_LONGER_DIP = 0.85  # a multiple is a period of its own if it is this much lower than both sides
_FLAT, _MULTIPLES = 0.012, 30  # a dip's place is sure to this share; and how many dips settle it
_WEEK = 7  # the one multiple that is likely enough to be believed after a few cycles
_MOST_MULTIPLE = 400  # covers the days of a year


def _best_series(data: Observations, axes: Axes) -> Array:
    """Return some series as rows, without their trends, at unit variance, with NaN in the gaps."""
    length = axes.matrix_shape(data.shape)[1]
    rows, columns = axes.locate(data.positions, data.shape)
    counts = np.bincount(rows)
    best = np.sort(np.argsort(-counts, kind="stable")[: max(_ENTRIES // length, 1)])
    best = best[counts[best] > 2]
    kept = np.isin(rows, best)
    series = np.full((len(best), length), np.nan)
    series[np.searchsorted(best, rows[kept]), columns[kept]] = data.values[kept]
    series /= np.abs(data.values).max() or 1
    steps = np.where(np.isnan(series), np.nan, np.arange(length))
    steps, series = (x - np.nanmean(x, axis=1, keepdims=True) for x in (steps, series))
    series -= steps * (np.nansum(steps * series, 1) / np.nansum(steps**2, 1))[:, None]
    spread = np.sqrt(np.nanmean(series**2, axis=1, keepdims=True))
    return series / np.where(spread > 1e-14, spread, np.inf)


def _variogram(series: Array) -> tuple[Array, Array]:
    """Return the mean squared difference at each lag, and the number of pairs."""
    length = series.shape[1]
    size = fft.next_fast_len(2 * length, real=True)
    values = np.nan_to_num(series)
    seen, plain, squared = (fft.rfft(x, size) for x in (1.0 * ~np.isnan(series), values, values**2))
    sums = 2 * ((squared * seen.conj()).real - np.abs(plain) ** 2)
    total, pairs = (fft.irfft(x.sum(axis=0), size)[:length] for x in (sums, np.abs(seen) ** 2))
    valid = np.flatnonzero(pairs > _FEWEST_PAIRS - 0.5)
    if not len(valid):
        return np.zeros(length), pairs
    return np.interp(np.arange(length), valid, total[valid] / pairs[valid]), pairs


def _first_periods(variogram: Array, pairs: Array) -> tuple[int, ...]:
    """Return the deepest period, after the shortest that divides it if there is one."""
    from scipy.signal import find_peaks

    lags, found = find_peaks(-variogram[: len(variogram) // _FEWEST_CYCLES + 2], prominence=1e-6)
    depths = np.minimum(
        found["prominences"] * 2, np.maximum.accumulate(variogram)[lags] - variogram[lags]
    )
    heights = variogram[lags] + depths
    noise = _SIGNIFICANT * np.sqrt(2 / np.maximum(pairs[lags], 1))
    again = [
        variogram[min(2 * lag, len(variogram) - 1)] < variogram[lag : 2 * lag].max() - depth / 2
        for lag, depth in zip(lags, depths, strict=True)
    ]
    # Slow random swings also leave dips, the deeper the fewer of them the series holds.
    noise = np.maximum(noise, _SWING * np.sqrt(lags / len(variogram)))
    real = (
        (lags >= _SHORTEST) & (depths > np.maximum(_DIP, noise) * heights) & np.array(again, bool)
    )
    if not real.any():
        return ()
    shares = (depths / heights)[real]
    period = int(lags[real][np.argmax(shares >= _NEARLY_DEEPEST * shares.max())])
    # The slope of a strong week shifts the dip of a day by a step or so.
    counts = np.round(period / lags[real]).astype(int)
    parts = [
        period // count
        for lag, count in zip(lags[real], counts, strict=True)
        if count >= _SHORTEST and not period % count and abs(period // count - lag) <= 1
    ]
    return (*map(int, parts[:1]), period)


def _refined(period: int, variogram: Array) -> int:
    """A long period's dip is flat. One step's error grows with each multiple, and shows there."""
    reach = int(_FLAT * period + 0.5)
    near = np.arange(period - reach, period + reach + 1)
    multiples = np.arange(1, min(len(variogram) // 2 // near[-1], _MULTIPLES) + 1)
    return (
        int(near[np.argmin(variogram[near[:, None] * multiples].sum(axis=1))])
        if len(multiples)
        else period
    )


def find_periods(data: Observations, axes: Axes) -> tuple[int, ...]:
    """Return no period, one, or one and a multiple of it."""
    length = data.shape[axes.along]
    if not axes.timed or axes.cycle is not None or length < _FEWEST_CYCLES * _SHORTEST:
        return ()
    series = _best_series(data, axes)
    if not len(series):
        return ()
    variogram, pairs = _variogram(series)
    if len(found := _first_periods(variogram, pairs)) != 1:
        return found
    period = _refined(found[0], variogram)
    at = variogram[::period][: min(length // period // _FEWEST_CYCLES + 2, _MOST_MULTIPLE)]
    for multiple in range(_SHORTEST, len(at) - 1):
        lowest = at[multiple] <= min(at[multiple - 1], at[multiple + 1])
        chance = 0 if multiple == _WEEK else _SWING * np.sqrt(multiple * period / length)
        if lowest and at[multiple] < min(_LONGER_DIP, 1 - chance) * np.median(at[1:multiple]):
            return period, multiple * period
    return (period,)
