"""A smaller tensor, cut from a large one, on which settings can be compared quickly."""

from collections.abc import Collection
from math import prod

import numpy as np

from krettah.data.observations import Observations, chunks
from pymanopt_tt.linalg import Array

_RUNS = 3
_SHORTEST = 16


def choose_crop(data: Observations, size: float, whole: Collection[int | None]) -> list[Array]:
    """Return the indices to keep along each axis, for about ``size`` entries.

    They come in a few unbroken runs, so neighbours stay neighbours, spread evenly over the
    observed entries. Axes in ``whole`` are cut last.
    """
    lengths = list(data.shape)
    while prod(lengths) > size and max(lengths) > _SHORTEST:
        others = [n for k, n in enumerate(lengths) if k not in whole]
        weights = [n / (1 if k not in whole else 64) for k, n in enumerate(lengths)]
        if max(others, default=0) <= _SHORTEST:
            weights = list(map(float, lengths))
        axis = int(np.argmax(weights))
        lengths[axis] = int(0.8 * lengths[axis])
    kept = []
    for axis, (length, full) in enumerate(zip(lengths, data.shape, strict=True)):
        mass = np.cumsum(data.sums([axis]).ravel())
        centres = np.searchsorted(mass, (np.arange(_RUNS) + 0.5) / _RUNS * mass[-1])
        distances = np.abs(np.arange(full)[:, None] - centres).min(axis=1)
        kept.append(np.sort(np.argsort(distances, kind="stable")[:length]))
    return kept


def crop(data: Observations, kept: list[Array]) -> Observations:
    shape = tuple(map(len, kept))
    places = [np.full(size, -1) for size in data.shape]
    for place, indices in zip(places, kept, strict=True):
        place[indices] = np.arange(len(indices))
    positions, values = [], []
    for part in chunks(len(data)):
        index = np.unravel_index(data.positions[part], data.shape)
        moved = np.array([place[i] for place, i in zip(places, index, strict=True)])
        inside = (moved >= 0).all(axis=0)
        positions.append(np.ravel_multi_index(tuple(moved[:, inside]), shape))
        values.append(data.values[part][inside])
    return Observations.from_unsorted(shape, np.concatenate(positions), np.concatenate(values))
