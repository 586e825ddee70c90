"""Which series share a block, and so a covariance."""

import numpy as np

from pymanopt_tt.linalg import Array

_POWER_STEPS = 8


def _principal(points: Array, chosen: Array) -> Array:
    """Return some rows' coordinates along their direction of greatest variance."""
    centred = points[chosen] - points[chosen].mean(axis=0)
    direction = centred[np.argmax(np.einsum("ij,ij->i", centred, centred))]
    for _ in range(_POWER_STEPS):
        direction = (centred @ direction) @ centred
        direction /= np.abs(direction).max() or 1
    return centred @ direction


def _halves(points: Array, chosen: Array, blocks: int) -> Array:
    """Order some series so that ``blocks`` equal runs of them are each compact."""
    if blocks == 1:
        return chosen
    chosen, first = chosen[np.argsort(_principal(points, chosen), kind="stable")], blocks // 2
    cut = round(len(chosen) * first / blocks)
    parts = zip((chosen[:cut], chosen[cut:]), (first, blocks - first), strict=True)
    return np.concatenate([_halves(points, *part) for part in parts])


def group(series: Array, places: Array | None, most: int) -> Array:
    """Return blocks of at most ``most`` rows, as indices of shape ``(blocks, size)``.

    A few rows are in two blocks, so that all have one size.

    Args:
        series: Standardised, one in each row, with NaN in the gaps.
        places: Their coordinates. Without them, series that move together share a block.
        most: The largest block.
    """
    count = len(series)
    blocks = -(-count // most)
    if blocks == 1:
        return np.arange(count)[None]
    points = np.nan_to_num(series) if places is None else places
    order, size = _halves(points, np.arange(count), blocks), -(-count // blocks)
    firsts = np.linspace(0, count - size, blocks).round().astype(int)
    return order[firsts[:, None] + np.arange(size)]
