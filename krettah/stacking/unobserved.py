"""Series with nothing observed, filled from their neighbours in space."""

import numpy as np
from scipy.spatial import KDTree

from pymanopt_tt.linalg import Array

_NEIGHBOURS = 8
_EXPONENTS = (1, 2, 4)  # of the inverse distance
_TIMES = 500  # at which the exponents are compared
_LEAST_GAIN = 0.9  # of the error of the mean of all series


def _weights(distances: Array, exponent: int) -> Array:
    weights = (distances + 1e-9) ** -float(exponent)
    return weights / weights.sum(axis=1, keepdims=True)


def fill_from_neighbours(series: Array, live: Array, places: Array) -> None:
    """Overwrite the rows that are not ``live``, if neighbours predict the live ones well.

    The weights are inverse distances, to the power that is best when each live row is left out.
    """
    known = np.flatnonzero(live)
    if not 2 < len(known) < len(live):
        return
    tree, count = KDTree(places[known]), min(_NEIGHBOURS, len(known) - 1)
    distances, nearest = tree.query(places[known], count + 1)
    others = np.argsort(nearest == np.arange(len(known))[:, None], axis=1, kind="stable")[:, :count]
    distances, nearest = (np.take_along_axis(x, others, 1) for x in (distances, nearest))
    sample = series[known, :: series.shape[1] // _TIMES + 1]
    errors = [
        np.abs(
            np.einsum("ik,ikt->it", _weights(distances, exponent), sample[nearest]) - sample
        ).mean()
        for exponent in _EXPONENTS
    ]
    if min(errors) < _LEAST_GAIN * np.abs(sample - sample.mean(axis=0)).mean():
        distances, nearest = tree.query(places[~live], count)
        weights = _weights(distances, _EXPONENTS[int(np.argmin(errors))])
        for row, own, rows in zip(np.flatnonzero(~live), weights, known[nearest], strict=True):
            series[row] = own @ series[rows]
