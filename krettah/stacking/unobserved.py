"""Series with nothing observed, filled from a graph's other edges or from neighbours in space.

No fold can judge these fills, so each observed series is left out in turn instead.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from krettah.objective.incidence import incidence_matrices
from pymanopt_tt.linalg import Array

_NEIGHBOURS = 8
_EXPONENTS = (1, 2, 4)  # of the inverse distance
_RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # times the share of a flow that is not conserved,
_POWERS = (0.0, 0.5, 1.0)  # to these powers
_TINY = 1e-6
_TIMES, _LEFT_OUT = 200, 500  # on which the variants are compared
_CLOSE = 1.1  # variants within this factor of the best one's squared error are averaged
_LEAST_GAIN = 0.95  # of the error of the mean of all series

# From the series, which are unknown, and one of those: each variant's fill, and its error's size.
Method = Callable[[Array, Array, int], Iterator[tuple[Array, float]]]


class Mended(NamedTuple):
    """What to expect of the fills.

    Attributes:
        errors: For each empty series, the root mean square of the error to expect.
        widths: The size that nine errors in ten stay within.
        plain: The same as ``errors``, for the mean of the other series.
    """

    errors: Array
    widths: Array
    plain: float


def _mean(series: Array, unknown: Array) -> Array:
    return (~unknown).astype(series.dtype) @ series / np.count_nonzero(~unknown)


def by_distance(places: Array) -> Method:
    """Average the nearest series, weighted by powers of the inverse distance."""

    def variants(series: Array, unknown: Array, row: int) -> Iterator[tuple[Array, float]]:
        known = np.flatnonzero(~unknown)
        distances = np.linalg.norm(places[known] - places[row], axis=1)
        nearest = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        for exponent in _EXPONENTS:
            weights = (distances[nearest] + 1e-9) ** -float(exponent)
            yield weights / weights.sum() @ series[known[nearest]], 1.0

    return variants


def by_conservation(edges: Sequence[Any]) -> Method:
    """Take the least divergence (Jia et al., KDD 2019) over a connected group of unknown edges.

    The divergence that the group cannot remove shows how well flow is conserved there, and may
    set the ridge. That pulls towards zero, the opposite edge, or its mix with other edges.
    """
    incidence = sparse.csr_array(incidence_matrices(edges)[0])
    touching = sparse.csr_array(abs(incidence).T @ abs(incidence))
    numbers = {tuple(edge): k for k, edge in enumerate(edges)}
    opposite = np.array([numbers.get((head, tail), -1) for tail, head in edges])

    def variants(series: Array, unknown: Array, row: int) -> Iterator[tuple[Array, float]]:
        empty, mean = np.flatnonzero(unknown), _mean(series, unknown)
        groups = connected_components(touching[empty][:, empty])[1]
        own = empty[groups == groups[empty == row]]
        nodes = incidence[np.unique(incidence[:, own].tocoo().row)]
        block, around = nodes[:, own].toarray(), np.setdiff1d(nodes.tocoo().col, own)
        known, twins = nodes[:, around] @ series[around], opposite[own]
        variance = np.vecdot(series, series)[~unknown].mean() / len(mean) - np.mean(mean**2)
        loose = np.mean(known.sum(axis=0) ** 2) / max(len(block), 1) / max(variance, _TINY**2)
        near = touching[own][:, around].toarray()
        local = near @ series[around] / np.maximum(near.sum(axis=1, keepdims=True), 1)
        mirrored = np.where(((twins >= 0) & ~unknown[twins])[:, None], series[twins], 0)
        guesses = [0 * local, (local + mirrored) / 2, mirrored, (mean + mirrored) / 2]
        pulls = [block.T @ (known + block @ guess) for guess in guesses]
        place = own == row
        for factor, power in product(_RIDGES, _POWERS):
            ridge = factor * max(loose, _TINY) ** power
            weights = np.linalg.solve(block.T @ block + ridge * np.eye(len(own)), place)
            size = float(np.sqrt(max(loose, _TINY) * weights[place][0]))
            yield from (
                (g[place][0] - weights @ pull, size) for g, pull in zip(guesses, pulls, strict=True)
            )

    return variants


def mend(series: Array, live: Array, method: Method) -> Mended:
    """Overwrite the rows that are not ``live``, by the variants that best predict the others."""

    def variants(values: Array, unknown: Array, row: int) -> Iterator[tuple[Array, float]]:
        yield _mean(values, unknown), 1.0
        yield from method(values, unknown, row)

    known, peak = np.flatnonzero(live), float(np.abs(series).max()) or 1.0
    scaled = series / peak
    sample = scaled[:, :: series.shape[1] // _TIMES + 1].astype(np.float64)
    left_out = [
        (~live | (np.arange(len(live)) == k), k) for k in known[:: len(known) // _LEFT_OUT + 1]
    ]
    squares = [
        [np.mean((x - sample[k]) ** 2) for x, _ in variants(sample, unknown, k)]
        for unknown, k in left_out
    ]
    losses = np.sqrt(np.mean(squares, axis=0))
    typical = losses * np.sqrt(squares).mean(axis=0)  # both the large series and the many count
    close = np.flatnonzero(typical <= _CLOSE * typical.min())
    best = close if losses.min() < _LEAST_GAIN * losses[0] else [0]

    def chosen(values: Array, unknown: Array, row: int) -> tuple[Array, float]:
        fills, sizes = zip(
            *(x for k, x in enumerate(variants(values, unknown, row)) if k in best), strict=True
        )
        return np.mean(fills, axis=0), float(np.mean(sizes))

    found, sizes = map(np.array, zip(*(chosen(sample, *each) for each in left_out), strict=True))
    errors = found - sample[[k for _, k in left_out]]
    ratios = np.abs(errors) / sizes[:, None]
    own = np.empty(len(live) - len(known))
    for j, row in enumerate(np.flatnonzero(~live).tolist()):
        values, own[j] = chosen(scaled, ~live, row)
        series[row] = peak * values
    scale = np.sqrt(np.mean(errors**2) / np.mean(sizes**2))
    return Mended(
        peak * scale * own, peak * np.quantile(ratios, 0.9) * own, peak * float(losses[0])
    )
