"""Series that have next to nothing in common with the rest, and are loud enough to harm them.

A model that takes all its errors as alike would spend itself on a logger's counters and noise.
"""

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.core.series import Levels
from pymanopt_tt.linalg import Array

_SERIES = (12, 1000)  # fewer show no majority; among more, a few strays are lost
_TIMES = (100, 1200)  # the fewest, and the most that are used
_MOST_FACTORS, _ROUNDS = 6, 12
_UNRELATED = 3.0  # times the median share of a series' spread that the factors leave
_LOUD = 6.0  # times the upper quartile of what they leave, in the units that the series share


def _unexplained(values: Array, seen: Array) -> Array:
    """Return the share of each standardised row's spread that factor analysis leaves to noise."""
    count = min(len(values) // 4, _MOST_FACTORS)
    powers, directions = np.linalg.eigh(values @ values.T / values.shape[1])
    loadings, noise = (directions * np.abs(powers) ** 0.5)[:, -count:], np.full(len(values), 0.3)
    for _ in range(_ROUNDS):
        scaled = loadings / noise[:, None]
        outer = (scaled[:, :, None] * loadings[:, None]).reshape(len(values), -1)
        doubts = np.linalg.inv((seen.T @ outer).reshape(-1, count, count) + np.eye(count))
        factors = np.einsum("tab,tb->ta", doubts, values.T @ scaled)
        moments = (doubts + factors[:, :, None] * factors[:, None]).reshape(len(factors), -1)
        grams, products = (seen @ moments).reshape(-1, count, count), values @ factors
        loadings = np.linalg.solve(grams + 1e-6 * np.eye(count), products[..., None])[..., 0]
        left = np.vecdot(values, values) - np.vecdot(loadings, products)
        noise = np.maximum(left / np.maximum(seen.sum(axis=1), 1), 1e-6)
    return np.sqrt(noise)


def find_strays(data: Observations, axes: Axes) -> tuple[int, ...]:
    """Return the numbers of such series."""
    count, length = axes.matrix_shape(data.shape)
    if not _SERIES[0] <= count <= _SERIES[1] or length < _TIMES[0]:
        return ()
    times = np.random.default_rng(0).permutation(length)[: _TIMES[1]]
    matrix = np.ma.masked_invalid(axes.as_matrix(data.dense())[:, times].astype(float))
    matrix /= np.abs(data.values).max() or 1
    spreads = matrix.std(axis=1).filled(0)
    if np.count_nonzero(varied := spreads > 0) < _SERIES[0]:
        return ()
    values = (matrix - matrix.mean(axis=1, keepdims=True))[varied] / spreads[varied, None]
    shares = _unexplained(values.filled(0), 1.0 - np.ma.getmaskarray(values))
    sizes = shares * (spreads / Levels.of(data, axes).units())[varied]
    strays = (shares > _UNRELATED * np.median(shares)) & (sizes > _LOUD * np.quantile(sizes, 0.75))
    return tuple(np.flatnonzero(varied)[strays].tolist())
