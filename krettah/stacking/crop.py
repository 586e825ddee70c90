"""A smaller tensor, cut from a large one, on which settings can be compared quickly."""

from collections.abc import Collection
from dataclasses import replace
from math import prod

import numpy as np

from krettah.core.observations import Observations, chunks
from krettah.stacking.survey import Survey
from pymanopt_tt.linalg import Array

_CROP_FROM = 4e6  # entries
_ENTRIES_PER_WORK = 4000
_SMALLEST_CROP = 4e5
_SPARSEST = 0.03  # sparser data has little to gain, since its steps visit the entries alone
_FEWEST_OBSERVED = 1000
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


def searched_crop(survey: Survey, work: float) -> Survey | None:
    """Return a smaller problem to search on, if the whole is too large for this work."""
    size = max(_ENTRIES_PER_WORK * work, _SMALLEST_CROP)
    return cropped(survey, size) if survey.data.size >= max(_CROP_FROM, 3 * size) else None


def cropped(survey: Survey, size: float) -> Survey | None:
    """Return a part of about so many entries, if one can stand for the whole."""
    data, graph, axes, domain, places = (
        survey.data,
        survey.graph,
        survey.axes,
        survey.domain,
        survey.places,
    )
    if data.density < _SPARSEST:
        return None
    kept = choose_crop(data, size, {axes.time, graph.axis if graph else None}, axes.time)
    small = crop(data, kept)
    if len(small) < _FEWEST_OBSERVED or (graph and len(kept[graph.axis]) != len(graph.edges)):
        return None
    if domain is not None:
        domain = np.broadcast_to(domain, data.shape)[np.ix_(*kept)]
    if places is not None:
        grid = places.reshape(*(data.shape[k] for k in axes.across), -1)
        places = grid[np.ix_(*(kept[k] for k in axes.across))].reshape(-1, places.shape[1])
    survey = replace(survey, axes=replace(axes, strays=()))
    return replace(survey, data=small, domain=domain, places=places, outliers=survey.outliers[:0])
