"""A smaller tensor, cut from a large one, on which settings can be compared quickly."""

from collections.abc import Collection
from math import prod

import numpy as np

from krettah.core.observations import Observations, chunks
from pymanopt_tt.linalg import Array

_RUNS = 3
_SHORTEST = 16
_WHOLE_PREFERENCE = 64  # an axis to keep whole is cut only if it is this many times the others
_CUT = 0.8  # what one cut leaves of the longest axis


def choose_crop(
    data: Observations, size: float, whole: Collection[int | None], time: int | None
) -> list[Array]:
    """Return the indices to keep along each axis, for about ``size`` entries.

    They come in a few unbroken runs, so neighbours stay neighbours, spread evenly over the
    observed entries. Axes in ``whole`` are cut last. Time is one run, which keeps its periods.
    """
    lengths = list(data.shape)
    while prod(lengths) > size and max(lengths) > _SHORTEST:
        others = [n for k, n in enumerate(lengths) if k not in whole]
        weights = [n / (1 if k not in whole else _WHOLE_PREFERENCE) for k, n in enumerate(lengths)]
        if max(others, default=0) <= _SHORTEST:
            weights = list(map(float, lengths))
        axis = int(np.argmax(weights))
        lengths[axis] = int(_CUT * lengths[axis])
    kept = []
    for axis, (length, full) in enumerate(zip(lengths, data.shape, strict=True)):
        mass = np.cumsum(data.sums([axis]).ravel())
        runs = 1 if axis == time else _RUNS
        centres = np.searchsorted(mass, (np.arange(runs) + 0.5) / runs * mass[-1])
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
