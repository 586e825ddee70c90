"""The compiled loops of the ingredients that work on series."""

import math

import numpy as np

from krettah.core.compiled import compiled
from pymanopt_tt.linalg import Array


@compiled
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@compiled
def factor_envelope(
    times: Array, series: Array, firsts: Array, starts: Array, sums: Array, length: int
) -> Array:
    """Return the Cholesky factor of an autoregression's precision, restricted to the gaps.

    Row i of it holds the columns from ``firsts[i]`` on, and begins at ``starts[i]``. ``sums[d, k]``
    adds up the first k products of coefficient matrices that are d lags apart.
    """
    order, factor = len(sums) - 1, np.empty(starts[-1])
    for i in range(len(times)):
        row, first = factor[starts[i] : starts[i + 1]], firsts[i]
        for j in range(first, i + 1):
            apart = times[i] - times[j]
            high = min(order - apart, length - 1 - times[i]) + 1
            low = min(max(order - times[i], 0), high)
            value = sums[apart, high, series[i], series[j]] - sums[apart, low, series[i], series[j]]
            if j == i and times[i] < order:
                value += 1.0  # the first steps have the series' own variance
            other = factor[starts[j] + first - firsts[j] : starts[j + 1]]
            left = value - _inner(row[: j - first], other)
            row[j - first] = left / other[-1] if j < i else np.sqrt(max(left, 1e-13 * value))
    return factor


@compiled
def solve_envelope(factor: Array, firsts: Array, starts: Array, right: Array, noise: Array) -> None:
    """Overwrite ``right`` with the solution. Standard normal ``noise`` makes it a draw."""
    for i in range(len(right)):
        row = factor[starts[i] : starts[i + 1]]
        right[i] = (right[i] - _inner(row[:-1], right[firsts[i] : i])) / row[-1]
    right += noise
    for i in range(len(right) - 1, -1, -1):
        row, part = factor[starts[i] : starts[i + 1]], right[firsts[i] : i]
        right[i] = value = right[i] / row[-1]
        for k in range(len(part)):
            part[k] -= value * row[k]


@compiled
def condition_clusters(
    rows: Array, chosen: Array, means: Array, precisions: Array, logs: Array, noise: Array
) -> tuple[Array, Array]:
    """Return each row's log density in some clusters, and the row completed in each of those.

    ``logs`` holds each cluster's log weight and half its precision's log determinant. The gaps
    get their conditional mean, plus ``noise`` in conditional standard deviations.
    """
    width = rows.shape[1]
    densities, filled = np.empty(chosen.shape), np.empty((*chosen.shape, width), np.float32)
    lower, offset, pull = np.empty((width, width)), np.empty(width), np.empty(width)
    for i in range(len(rows)):
        gaps = np.flatnonzero(np.isnan(rows[i]))
        for c in range(chosen.shape[1]):
            mean, precision, density = (
                means[chosen[i, c]],
                precisions[chosen[i, c]],
                logs[chosen[i, c]],
            )
            for a in range(width):
                offset[a], filled[i, c, a] = rows[i, a] - mean[a], rows[i, a]
            for gap in gaps:
                offset[gap] = 0.0
            for a in range(width):
                if offset[a] != 0:
                    density -= offset[a] * _inner(precision[a], offset) / 2
            for a in range(len(gaps)):
                for b in range(a + 1):
                    left = precision[gaps[a], gaps[b]] - _inner(lower[a, :b], lower[b])
                    lower[a, b] = left / lower[b, b] if b < a else np.sqrt(max(left, 1e-12))
                value = -_inner(precision[gaps[a]], offset) - _inner(lower[a, :a], pull)
                pull[a] = value / lower[a, a]
                density += pull[a] ** 2 / 2 - np.log(lower[a, a])
            for a in range(len(gaps) - 1, -1, -1):
                value = pull[a] + noise[i, a]
                for b in range(a + 1, len(gaps)):
                    value -= lower[b, a] * pull[b]
                pull[a] = value / lower[a, a]
                filled[i, c, gaps[a]] = mean[gaps[a]] + pull[a]
            densities[i, c] = density
    return densities, filled


@compiled
def _above(least: float, rng: np.random.Generator) -> float:
    """Draw a standard normal above a bound; far out, by Robert's exponential proposals (1995)."""
    rate, value = (least + math.sqrt(least**2 + 4)) / 2, -math.inf
    while value < least:
        if least < 0.3:
            value = rng.standard_normal()
        else:
            excess = rng.exponential(1 / rate)
            if rng.exponential(2.0) >= (least + excess - rate) ** 2:
                value = least + excess
    return value


@compiled
def sweep_censored(
    centred: Array,
    noise: Array,
    columns: Array,
    times: Array,
    series: Array,
    limits: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each of some entries anew, below its first limit or above its second.

    ``noise`` holds the autoregression's residuals from the time of its order on, and is kept up.
    ``columns[i, k]`` is what series i adds to them k steps later.
    """
    order = columns.shape[1] - 1
    for g in range(len(times)):
        t, own = times[g], columns[series[g]]
        old, lags = (
            centred[t, series[g]],
            range(max(order - t, 0), min(order + 1, len(centred) - t)),
        )
        precision = 1.0 * (t < order)
        slope = precision * old
        for k in lags:
            precision += _inner(own[k], own[k])
            slope += _inner(own[k], noise[t + k - order])
        spread = 1 / math.sqrt(precision + 1e-12)
        mean = old - slope * spread**2
        low, high = (mean - limits[g, 0]) / spread, (limits[g, 1] - mean) / spread
        below, above = math.erfc(low / math.sqrt(2)), math.erfc(high / math.sqrt(2))
        lower = rng.random() * (below + above) < below if below + above > 0 else low < high
        centred[t, series[g]] = new = mean + spread * (
            -_above(low, rng) if lower else _above(high, rng)
        )
        for k in lags:
            for j in range(own.shape[1]):
                noise[t + k - order, j] += (new - old) * own[k, j]
