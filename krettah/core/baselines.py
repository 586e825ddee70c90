"""Simple ways to fill gaps, against which a model is judged. They never form the tensor."""

import numpy as np

from krettah.core.observations import Observations, regroup
from pymanopt_tt.linalg import Array


def relative_error(estimate: Array, truth: Array) -> float:
    """Return the NRMSE, ``|estimate - truth| / |truth|``; the plain RMSE if the truth is zero."""
    peak = float(np.abs(truth).max())
    if peak == 0:
        return float(np.sqrt(np.mean(np.square(estimate, dtype=np.float64))))
    truth = truth / np.float64(peak)
    return float(np.linalg.norm(estimate / np.float64(peak) - truth) / np.linalg.norm(truth))


def _slice_means(data: Observations, positions: Array) -> Array:
    """Return the mean of each position's slice, across the axis whose slices differ most."""
    peak = float(np.abs(data.values).max()) or 1.0
    values = data.values / peak
    overall = float(np.mean(values, dtype=np.float64))
    best, explained = np.full(len(positions), overall), 0.0
    for axis in range(len(data.shape)):
        counts = data.sums([axis]).ravel()
        means = (data.sums([axis], values).ravel() + 1e-9 * overall) / (counts + 1e-9)
        if (spread := float(counts @ (means - overall) ** 2)) > explained:
            best, explained = means[regroup(positions, data.shape, [axis])], spread
    return best * peak


def simple_fills(data: Observations, positions: Array, time_axis: int | None) -> dict[str, Array]:
    """Return each baseline's values at some flat positions.

    They are the slice mean and, given a time axis, each series' mean and its linear
    interpolation. A series with nothing observed gets the slice mean.
    """
    fills = {"slice mean": _slice_means(data, positions)}
    if time_axis is None:
        return fills
    length = data.shape[time_axis]
    axes = [*(axis for axis in range(len(data.shape)) if axis != time_axis), time_axis]
    known = Observations.from_unsorted(
        data.shape, regroup(data.positions, data.shape, axes), data.values
    )
    keys, values = known.positions, known.values.astype(np.float64)
    wanted = regroup(positions, data.shape, axes).astype(keys.dtype)
    start = wanted // length * length
    first, stop = np.searchsorted(keys, start), np.searchsorted(keys, start + length)
    seen = stop > first
    first, stop, wanted = first[seen], stop[seen], wanted[seen]
    totals = np.concatenate([[0], np.cumsum(values)])
    after = np.searchsorted(keys, wanted)
    before, after = np.maximum(after - 1, first), np.minimum(after, stop - 1)
    share = (wanted - keys[before]) / np.maximum(keys[after] - keys[before], 1)
    for name, found in (
        ("series mean", (totals[stop] - totals[first]) / (stop - first)),
        ("interpolation", values[before] + share * (values[after] - values[before])),
    ):
        fills[name] = fills["slice mean"].copy()
        fills[name][seen] = found
    return fills
