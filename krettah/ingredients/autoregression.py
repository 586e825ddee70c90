"""A vector autoregression on series with gaps. At order 0 it is one Gaussian for every row.

A model is an array W of shape ``(order + 1, series, series)`` and a mean m, such that the sum over
k of ``W[k] @ (x[t - k] - m)`` is white noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pymanopt_tt.linalg import Array

_RIDGES = np.geomspace(1e-6, 1e3, 28)  # per time step; each equation takes the best
_CAUTION = 1.4  # on the degrees of freedom, as generalised cross-validation undersmooths
_OWN_LAGS = 3  # of the scalar autoregression towards which the coefficients are shrunk
_FIRST_ORDER = 2
_FLOOR = 1e-9  # of a variance
_SHRINKAGE = 0.25  # of the median eigenvalue, times series over times
_ROWS = 4096  # whose lags are formed at once


class Autoregression(NamedTuple):
    weights: Array
    level: Array


def lag_products(matrix: Array, order: int) -> Array:
    """Return the mean outer product of ``(x[t], x[t - 1], ..., x[t - order])``."""
    windows = sliding_window_view(matrix, order + 1, axis=0)[..., ::-1].swapaxes(1, 2)
    total = np.zeros((windows[0].size,) * 2)
    for first in range(0, len(windows), _ROWS):
        rows = windows[first : first + _ROWS].reshape(-1, len(total))
        total += rows.T @ rows
    return total / len(windows)


def _whitener(covariance: Array, samples: float, shrinkage: float = _SHRINKAGE) -> Array:
    """Return an inverse root. The ridge follows the typical eigenvalue, so exact relations stay."""
    scale = 1 / np.sqrt(np.maximum(np.diagonal(covariance), 0) + _FLOOR)
    values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    ridge = shrinkage * len(values) / samples * max(np.median(values), 0) + _FLOOR
    return (vectors / np.sqrt(np.maximum(values, 0) + ridge)).T * scale


def from_products(products: Array, count: int, samples: int) -> Array:
    """Return the weights for `lag_products` of ``count`` series."""
    order = len(products) // count - 1
    if not order:
        return _whitener(products, samples)[None]
    blocks, own = products.reshape(order + 1, count, order + 1, count), min(order, _OWN_LAGS)
    white = _whitener(blocks[0, :, 0], samples)
    for _ in range(2):  # one filter for all series, and the covariance of what it leaves
        traces = np.einsum("aibj,ij->ab", blocks[: own + 1, :, : own + 1], white.T @ white)
        scalar = np.zeros(order + 1)
        scalar[: own + 1] = 1, *-np.linalg.lstsq(traces[1:, 1:], traces[1:, 0])[0]
        white = _whitener(np.einsum("a,aibj,b->ij", scalar, blocks, scalar, optimize=True), samples)
    prior = np.kron(scalar, white)
    # Regress what that leaves on the past, taken as whitened levels and whitened changes.
    past = (
        np.kron(np.eye(order) - np.eye(order, k=-1), white)
        * np.repeat(np.arange(order).clip(1) ** -0.5, count)[:, None]
    )
    past[:count, :count] = _whitener(blocks[0, :, 0], samples)
    values, vectors = np.linalg.eigh(past @ products[count:, count:] @ past.T)
    basis, values = vectors.T @ past, np.maximum(values, 0)
    cross, total = prior @ products[:, count:] @ basis.T, np.sum(prior @ products * prior, axis=1)
    gains = 1 / (values + _RIDGES[:, None])
    left = np.maximum(total - (gains * (2 - values * gains)) @ cross.T**2, 0)
    freedom = np.maximum(1 - _CAUTION * (gains @ values) / samples, 1e-3)
    best = np.argmin(left / freedom[:, None] ** 2, axis=0)
    prior[:, count:] -= (cross * gains[best]) @ basis
    weights = (
        _whitener(prior @ products @ prior.T / np.outer(*[freedom[best] ** 0.5] * 2), samples)
        @ prior
    )
    return np.ascontiguousarray(weights.reshape(count, order + 1, count).swapaxes(0, 1))


def envelope(gaps: Array, order: int) -> tuple[Array, Array, Array, Array]:
    """Return the gaps' times and series, the first gap that each is tied to, and its offset."""
    times, series = np.nonzero(gaps)
    firsts = np.searchsorted(times, times - order)
    return times, series, firsts, np.append(0, np.cumsum(np.arange(len(times)) + 1 - firsts))


def _spans(order: int, length: int) -> list[slice]:
    return [slice(order - k, max(length - k, order - k)) for k in range(order + 1)]


def residuals(weights: Array, centred: Array) -> Array:
    spans = zip(_spans(len(weights) - 1, len(centred)), weights, strict=True)
    return np.asarray(sum(np.dot(centred[span], each.T) for span, each in spans))


def precision_times(weights: Array, matrix: Array) -> Array:
    """Multiply by the precision of the whole, in which the first steps are standard normal."""
    order, result = len(weights) - 1, np.zeros(matrix.shape)
    noise = residuals(weights, matrix)
    for span, each in zip(_spans(order, len(matrix)), weights, strict=True):
        result[span] += np.dot(noise, each)
    result[:order] += matrix[:order]
    return result


class Gaps:
    """The distribution of a matrix's gaps, given its other entries."""

    def __init__(self, model: Autoregression, matrix: Array) -> None:
        from krettah.ingredients.loops import factor_envelope

        weights, self._matrix, self._level = model.weights, matrix, model.level
        order, count = len(weights) - 1, matrix.shape[1]
        times, series, *self._rows = envelope(np.isnan(matrix), order)
        sums = np.zeros((order + 1, order + 2, count, count))
        for apart in range(order + 1):
            products = weights[: order + 1 - apart].swapaxes(1, 2) @ weights[apart:]
            sums[apart, 1 : order + 2 - apart] = np.cumsum(products, axis=0)
        self._factor = factor_envelope(times, series, *self._rows, sums, len(matrix))
        self._gaps = times, series
        self._right = -precision_times(weights, np.nan_to_num(matrix - model.level))[times, series]

    def completed(self, rng: np.random.Generator | None = None) -> Array:
        """Return the matrix with the gaps' mean or, given ``rng``, with a draw."""
        from krettah.ingredients.loops import solve_envelope

        values, result = self._right.copy(), self._matrix.copy()
        noise = np.zeros(len(values)) if rng is None else rng.standard_normal(len(values))
        solve_envelope(self._factor, *self._rows, values, noise)
        result[self._gaps] = values + self._level[self._gaps[1]]
        return result


def estimate(
    completed: Array, order: int, earlier: Array | None = None
) -> tuple[Autoregression, Array]:
    """Return a model of complete series, and its products: the mean of theirs and any earlier."""
    level = completed.mean(axis=0)
    products = lag_products(completed - level, order)
    products = products if earlier is None else (products + earlier) / 2
    weights = from_products(products, completed.shape[1], len(completed) - order)
    return Autoregression(weights, level), products


def learn(matrix: Array, order: int, rounds: int, seed: int, start: Array) -> Autoregression:
    """Learn by stochastic EM. A high order would fit a smooth start, so it begins lower."""
    rng, products = np.random.default_rng(seed), None
    model = estimate(start, min(order, _FIRST_ORDER))[0]
    for done in range(rounds):
        completed = Gaps(model, matrix).completed(rng)
        now = order if 3 * done >= rounds else min(order, _FIRST_ORDER)
        model, products = estimate(completed, now, products if 3 * done > 2 * rounds else None)
    return model
