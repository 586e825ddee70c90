"""The geometry of the gaps: which entries count as gaps, and how hard each is to fill."""

from collections.abc import Sequence
from math import prod

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array

CORRELATED = 0.2  # from here on, a gap at one index makes one at the next notably more likely
DEPTH_CLASSES = 8  # 1, 2, 3-4, 5-8, 9-16, 17-32, 33-64, and more
STRATA = 2 * DEPTH_CLASSES
_OUTAGE = 0.2  # a time is an outage if under this share of the usual number of series is seen
_SHARED = 0.2  # of the gaps, beyond chance
_CLASS_OF_DEPTH = np.minimum(
    np.ceil(np.log2(np.arange(1 << 16).clip(1))), DEPTH_CLASSES - 1
).astype(np.uint8)


def gap_correlation(gaps: Array, counted: Array, axis: int) -> float:
    """Return the correlation of being a gap between neighbours, where both are counted."""
    gaps, counted = (np.moveaxis(x, axis, 0) for x in (gaps, np.broadcast_to(counted, gaps.shape)))
    both = counted[:-1] & counted[1:]
    first = gaps[:-1] & both
    share = np.count_nonzero(first) / (np.count_nonzero(both) or 1)
    if not 0 < share < 1:
        return 0.0
    return (np.count_nonzero(first & gaps[1:]) / np.count_nonzero(first) - share) / (1 - share)


def live_series(data: Observations, axes: Axes) -> Array:
    """Return a mask, to broadcast against the data, that is false on land or background.

    Those are the series with nothing observed that make up a whole slice, or a region along
    two axes. Others with nothing observed, such as one station's lost days, are gaps.
    """
    others = [k for k in range(axes.order) if k != axes.along]
    seen = data.sums(others) > 0
    live, populated = np.ones(seen.shape, bool), np.ones(seen.shape, bool)
    for axis in others:
        slices = seen.any(axis=tuple(k for k in others if k != axis), keepdims=True)
        populated &= slices
        if axis != axes.cycle:
            live &= slices
    clustered = [
        gap_correlation(~seen, populated, k) > CORRELATED for k in others if k != axes.cycle
    ]
    return live & seen if sum(clustered) > 1 else live


def depths(seen: Array, along: Sequence[int]) -> Array:
    """Return each entry's distance from the nearest observed one along any of some axes."""
    from krettah.core.loops import lower_to_distance

    result = np.full(seen.shape, np.iinfo(np.uint16).max, np.uint16)
    for axis in along:
        view = prod(seen.shape[:axis]), seen.shape[axis], -1
        lower_to_distance(np.ascontiguousarray(seen).reshape(view), result.reshape(view))
    return result


def share_seen(seen: Array, axes: Axes) -> Array:
    """Return the number of series seen at each time, over the usual number; to broadcast."""
    counts = np.count_nonzero(seen, axis=tuple(axes.across), keepdims=True)
    return counts / (np.median(counts[counts > 0]) if counts.any() else 1)


def shared_axes(data: Observations, axes: Axes) -> tuple[int, ...]:
    """Return `Axes.shared`. A band that every sample lacks is an outage, though time goes on."""
    if len(axes.across) < 2:
        return ()
    seen, rate = data.mask(), 1 - data.density
    gaps = ~seen & live_series(data, axes) & (share_seen(seen, axes) >= _OUTAGE)
    return tuple(
        axis
        for axis in axes.across
        if np.count_nonzero(gaps & ~seen.any(axis, keepdims=True))
        > (_SHARED + rate ** (data.shape[axis] - 1)) * np.count_nonzero(gaps)
    )


def strata(seen: Array, axes: Axes) -> Array:
    """Return a class for each entry: its depth within its gap, and whether all series are out."""
    near = [axes.along, *(() if axes.own_levels else axes.spatial)]
    classes = _CLASS_OF_DEPTH[depths(seen, near)] if axes.timed else np.zeros(seen.shape, np.uint8)
    out = share_seen(seen, axes) < _OUTAGE
    for axis in axes.shared:
        out = out | ~seen.any(axis, keepdims=True)
    classes += out.astype(np.uint8) * np.uint8(DEPTH_CLASSES)
    return classes
