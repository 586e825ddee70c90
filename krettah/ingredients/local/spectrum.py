"""The spectrum of a field, estimated from completed data.

The family is that of Guinness, "Spectral density estimation for random fields via periodic
embeddings", Biometrika 106 (2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod

import numpy as np

from krettah.ingredients.local.field import Field, mix, transform
from krettah.ingredients.local.smoothing import Spline, lines
from pymanopt_tt.linalg import Array

_COMMON_KNOTS = (4.0, 0.4)  # as `Spline` takes them; fine, since all series share the estimate
_GRID_KNOTS = (1.0, 0.6)  # on several axes, where near zero a knot has few frequencies
_OWN_KNOTS = (25.0, 0.6)  # for one series' ratio to that
_OWN_PRIOR = 6.0  # frequencies' worth of belief that the ratio is 1
_FLOOR = 1e-7  # of the peak power; float32 transforms leave noise not far below it
_LEAST_POWER = 1e-12  # keeps the logarithm of a constant series finite
_BANDS = 14
_NEIGHBOUR_WEIGHT = 0.3  # per band of distance, in the covariance that a band is shrunk towards
_POOLED_PRIOR = 2.0  # samples per series of that pooled covariance
_PLAIN_PRIOR = 0.03  # and of the identity
_SUGGESTED_PRIOR = 0.2  # or of the covariance that distances suggest
_RANGES = (0.03, 0.1, 0.3, 1.0, 3.0)  # of that covariance, over the median distance
_MOST_SHARED = 0.95  # the share of the variance that distances may explain


def _splines(lengths: Sequence[int], series: int) -> tuple[Spline, Spline]:
    closest, growth = _COMMON_KNOTS
    knots = (max(closest / series**0.5, 1.0), growth) if len(lengths) == 1 else _GRID_KNOTS
    return Spline(lengths, *knots), Spline(lengths, *_OWN_KNOTS)


def _band_edges(lengths: Sequence[int], series: int) -> list[int]:
    """Return geometric bands along the last axis, each with some samples for each series."""
    count = lengths[-1] // 2 + 1
    narrowest = max(-(-max(series // 2, 4) // prod(lengths[:-1])), 1)
    edges = [0]
    for edge in np.geomspace(min(narrowest, count), count, _BANDS).round().astype(int):
        if edge - edges[-1] >= narrowest:
            edges.append(int(edge))
    return [*edges[: max(len(edges) - 1, 1)], count]


def _slices(edges: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(edges)]


def _suggested(covariances: Array, distances: Array) -> Array:
    """Return the exponential covariance in the distance that best matches each estimate."""
    identity = np.eye(distances.shape[-1])
    unit = np.median(distances, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    best, explained = np.zeros_like(covariances), np.zeros((*covariances.shape[:2], 1, 1))
    for reach in _RANGES:
        shape = (np.exp(-distances / (reach * unit)) - identity)[:, None]
        match = np.sum(covariances * shape, axis=(2, 3), keepdims=True)
        size = np.sum(shape**2, axis=(2, 3), keepdims=True) + np.finfo(float).tiny
        amplitude = np.clip(match / size, 0, _MOST_SHARED)
        gain = amplitude * (2 * match - amplitude * size)
        best, explained = (
            np.where(gain > explained, amplitude * shape, best),
            np.maximum(gain, explained),
        )
    return identity + best


def _covariances(scatter: Array, samples: Array, distances: Array | None) -> Array:
    """Shrink each band's scatter matrix towards its neighbours', and towards a plain one."""
    series, index = scatter.shape[-1], np.arange(len(samples))
    near = _NEIGHBOUR_WEIGHT ** np.abs(index[:, None] - index) - np.eye(len(index))
    samples = samples[:, None, None]
    plain, prior = np.eye(series), _PLAIN_PRIOR * series
    if distances is not None:
        plain, prior = _suggested(scatter / samples, distances), _SUGGESTED_PRIOR * series
    pooled = np.einsum("ab,xbij->xaij", near, scatter, optimize=True) + prior * plain
    pooled /= np.tensordot(near, samples, 1) + prior
    weight = _POOLED_PRIOR * series
    return (scatter + weight * pooled + prior * plain) / (samples + weight + prior)


def _rebinned(power: Array, old: int, new: int) -> Array:
    """Average a spectrum over the frequencies of a last axis of another length."""
    edges = np.clip((np.arange(new // 2 + 2) - 0.5) * old / new + 0.5, 0.5, old // 2 + 1)
    # Summed from the weak end, so that strong low frequencies do not swamp the differences.
    tails = np.cumsum(power[..., ::-1], axis=-1, dtype=np.float64)[..., ::-1]
    index = np.minimum(edges.astype(int), old // 2)
    totals = tails[..., index] - (edges - index) * power[..., index]
    widths = np.diff(edges)
    means = -np.diff(totals) / np.maximum(widths, 1e-9)
    return np.where(widths > 1e-9, means, power[..., -1:]).astype(np.float32)


@dataclass(frozen=True)
class Spectrum:
    """The learned covariance of some blocks of series. Every array's first axis is the blocks'.

    Attributes:
        lengths: The periodic grid on which it was learned.
        common: The logarithm of the smooth power that a block's series share, at its knots.
        own: The logarithm of each series' ratio to that, at coarser knots.
        fine: The factor, at every frequency, for lines such as a day's and a week's.
        covariances: Between the series, in each band; None for one series.
    """

    lengths: tuple[int, ...]
    common: Array
    own: Array
    fine: Array
    covariances: Array | None

    def blocks(self, chosen: slice) -> "Spectrum":
        covariances = None if self.covariances is None else self.covariances[chosen]
        common, own, fine = (array[chosen] for array in (self.common, self.own, self.fine))
        return Spectrum(self.lengths, common, own, fine, covariances)

    @classmethod
    def join(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        def joined(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])

        covariances = None if parts[0].covariances is None else joined("covariances")
        return cls(parts[0].lengths, joined("common"), joined("own"), joined("fine"), covariances)

    def field(self, last_length: int | None = None) -> Field:
        """Return the field on its own grid, or on one whose last axis has another length."""
        series, old = self.own.shape[1], self.lengths[-1]
        common, own = _splines(self.lengths, series)
        power = _floored(common.evaluate(self.common) * own.evaluate(self.own)) * self.fine
        edges, new = _band_edges(self.lengths, series), last_length or old
        if new != old:
            power = _floored(_rebinned(power, old, new))
            edges = [*(int(np.ceil(edge * new / old)) for edge in edges[:-1]), new // 2 + 1]
        return Field((*self.lengths[:-1], new), power, self.covariances, _slices(edges))


def _floored(power: Array) -> Array:
    peak = power.max(axis=tuple(range(2, power.ndim)), keepdims=True)
    return power + _FLOOR * np.maximum(peak, 1)


class Estimator:
    """Estimates spectra from one completed field after another, each from the last.

    Args:
        shape: The fields'.
        distances: Between the series of each block, or None.
    """

    def __init__(self, shape: tuple[int, ...], distances: Array | None) -> None:
        self._lengths, self._series, self._distances = shape[2:], shape[1], distances
        self._common, self._own = _splines(self._lengths, self._series)
        self._edges = _band_edges(self._lengths, self._series)
        self._fine: Array = np.ones((), np.float32)
        self._averages: dict[str, Array] = {}

    def _averaged(self, name: str, value: Array, memory: float) -> Array:
        if memory:
            value = memory * self._averages[name] + (1 - memory) * value
        self._averages[name] = value
        return value

    def update(self, field: Array, memory: float) -> Spectrum:
        """Return the next estimate. Earlier fields count with the weight ``memory``."""
        coefficients, bands = transform(field), _slices(self._edges)
        power = self._averaged("power", np.abs(coefficients) ** 2 + _LEAST_POWER, memory)
        power = power / self._fine
        common = self._common.fit(power.mean(axis=1, keepdims=True), prior=0, sweeps=3)
        smooth = self._common.evaluate(common)
        own = self._own.fit(power / smooth, _OWN_PRIOR, sweeps=2)
        if self._series == 1:
            own *= 0
        coefficients /= np.sqrt(_floored(smooth * self._own.evaluate(own)) * self._fine)
        covariances = None
        if self._series > 1:
            parts = (coefficients[..., band].reshape(*field.shape[:2], -1) for band in bands)
            pairs = (np.ascontiguousarray(part).view(np.float32) for part in parts)
            scatter = np.stack([pair @ pair.swapaxes(1, 2) for pair in pairs], axis=1)
            samples = np.diff(self._edges) * prod(self._lengths[:-1])
            scatter = self._averaged("scatter", scatter.astype(np.float64), memory)
            covariances = _covariances(scatter, samples, self._distances)
            whitening = np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32)
            coefficients, covariances = (
                mix(whitening, bands, coefficients),
                covariances.astype(np.float32),
            )
        ratio = np.mean(np.abs(coefficients) ** 2, axis=1, keepdims=True) * self._fine
        self._fine = lines(self._averaged("ratio", ratio, memory)[:, 0], self._series)[:, None]
        return Spectrum(tuple(self._lengths), common, own, self._fine, covariances)
