"""Choosing observed entries to hold out, in the pattern of the real gaps.

A model that fills scattered gaps well can fail on a missing day, so the held-out entries copy
the gaps: the pattern is shifted to a random place, and kept within randomly chosen cells that
are a few times as long, along each axis, as the gaps are.
"""

import numpy as np

from krettah.data.observations import Observations
from pymanopt_tt.linalg import Array

_CORRELATED = 0.2
_LARGEST_MASK = 1 << 28
_ROUNDS = 40


def _gap_length(gaps: Array, counted: Array | None, axis: int) -> int:
    """Return the first lag, among powers of 2, at which missing says little about missing."""
    moved = np.moveaxis(gaps, axis, 0)
    valid = np.ones((len(moved), *[1] * (gaps.ndim - 1)), bool)
    valid = valid if counted is None else np.moveaxis(counted, axis, 0)
    share = np.count_nonzero(gaps) / (gaps.size if counted is None else np.count_nonzero(counted))
    lag = 1
    while lag < len(moved):
        pairs = moved[:-lag] & valid[lag:]
        following = np.count_nonzero(pairs & moved[lag:]) / (np.count_nonzero(pairs) or 1)
        if following - share < _CORRELATED * (1 - share):
            return lag
        lag *= 2
    return len(moved)


def _gaps(data: Observations, domain: Array | None) -> Array:
    return ~data.mask() if domain is None else ~data.mask() & domain


def gap_lengths(data: Observations, domain: Array | None = None) -> list[int]:
    """Return about how far gaps extend along each axis. Very sparse data counts as scattered."""
    if not len(data) < data.size <= min(_LARGEST_MASK, 1000 * len(data)):
        return [1] * len(data.shape)
    counted = None if domain is None else np.broadcast_to(domain, data.shape)
    gaps = _gaps(data, domain)
    return [_gap_length(gaps, counted, axis) for axis in range(gaps.ndim)]


def hold_out(
    data: Observations, fraction: float, rng: np.random.Generator, domain: Array | None = None
) -> Array:
    """Return one boolean per observed entry; at least one is true, and at least one false.

    Args:
        data: At least two observed entries.
        fraction: The share to hold out.
        rng: The source of randomness.
        domain: Broadcasts against the data; entries where it is false are not gaps.
    """
    wanted = min(max(round(fraction * len(data)), 1), len(data) - 1)
    lengths = gap_lengths(data, domain)
    if max(lengths) > 1:
        cells = [1 if length == 1 else 3 * length for length in lengths]
        held = _copy_pattern(data, _gaps(data, domain), cells, wanted, rng)
        if wanted / 3 <= np.count_nonzero(held) <= len(data) / 2:
            return held
    held = np.zeros(len(data), bool)
    held[rng.choice(len(data), wanted, replace=False)] = True
    return held


def _copy_pattern(
    data: Observations, gaps: Array, cells: list[int], wanted: int, rng: np.random.Generator
) -> Array:
    held = np.zeros(len(data), bool)
    for _ in range(_ROUNDS):
        shifts = [int(rng.integers(size)) for size in data.shape]
        shifted = np.roll(gaps, shifts, tuple(range(gaps.ndim))).reshape(-1)[data.positions]
        found = np.flatnonzero(shifted & ~held)
        index = np.unravel_index(data.positions[found], data.shape)
        counts = [-(-size // cell) for size, cell in zip(data.shape, cells, strict=True)]
        cell = np.ravel_multi_index([i // n for i, n in zip(index, cells, strict=True)], counts)
        _, cell, sizes = np.unique(cell, return_inverse=True, return_counts=True)
        order, room = rng.permutation(len(sizes)), wanted - np.count_nonzero(held)
        chosen = np.zeros(len(sizes), bool)
        chosen[order[np.cumsum(sizes[order]) - sizes[order] / 2 <= room]] = True
        held[found[chosen[cell]]] = True
        if np.count_nonzero(held) >= 0.9 * wanted:
            break
    return held
