"""A train from a function that can be sampled, by cross interpolation.

Each sweep samples one core's fibres at a time, between a set of indices on either side, and picks
the next set by maximal volume (Oseledets and Tyrtyshnikov, Linear Algebra Appl. 432, 2010). Further
indices, from where the last train was worst, let the ranks grow. Fresh entries judge the result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from pymanopt_tt.algebra import (
    Cores,
    entries,
    left_unfolding,
    normalized,
    rank_within,
    ranks_of,
    restored,
    reverse,
    truncate,
)
from pymanopt_tt.linalg import Array, split_scale, svd
from pymanopt_tt.manifold import Seed
from pymanopt_tt.ranks import check_shape
from pymanopt_tt.results import DEFAULT_RANK, AdaptiveResult, check_limits, report
from pymanopt_tt.vectors import Point

_CHECKS = 300  # entries drawn evenly, and as many in proportion to the train's square
_LEAST_GROWTH, _GROWTH_SHARE = 2, 0.25  # what a sweep may add to a bond
_LOYALTY = 3.0  # the volume that an index must gain to displace one whose fibres are known
_CUT = 1e-3  # of the tolerance, for the fibres, which may be far larger than a typical entry
_ROUNDED, _SAFETY = 0.2, 0.7  # of it, for the last rounding, and for an error that is a sample's
_TIGHTENING = 30.0
_PROGRESS, _PATIENCE = 0.8, 4
_ROUNDING = 2e-15


def _max_volume(basis: Array, known: Array) -> tuple[Array, Array]:
    """Return rows of large volume, and the matrix that interpolates the rest from them."""
    favour = np.where(known, _LOYALTY, 1)
    rows = scipy.linalg.qr(basis.T * favour, mode="r", pivoting=True)[1][: basis.shape[1]]
    return rows, np.linalg.solve(basis[rows].T, basis.T).T


def _places(rows: Array, among: Array) -> Array:
    """Return where each row of indices is among others, or -1."""
    places = {row.tobytes(): k for k, row in enumerate(np.ascontiguousarray(among))}
    return np.array([places.get(row.tobytes(), -1) for row in np.ascontiguousarray(rows)], int)


def _drawn(cores: Cores, count: int, rng: np.random.Generator) -> Array:
    """Draw indices in proportion to the squares of a right-orthogonal train."""
    rows, columns = np.ones((count, 1)), []
    for core in cores:
        slices = (rows @ core.reshape(len(core), -1)).reshape(count, *core.shape[1:])
        sums = np.cumsum(np.vecdot(slices, slices).real, axis=1)
        columns.append(np.argmax(sums >= (1 - rng.random((count, 1))) * sums[:, -1:], axis=1))
        rows = slices[np.arange(count), columns[-1]]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny
    return np.column_stack(columns)


class _Fibres(NamedTuple):
    """One core's samples, between two sets of indices."""

    left: Array
    values: Array
    right: Array

    def mirrored(self) -> "_Fibres":
        return _Fibres(self.right[:, ::-1], self.values.T, self.left[:, ::-1])


class _Cross:
    """The latest sweep's fibres, and the entries that its train got most wrong."""

    def __init__(self, function: Callable[[Array], Any], shape: tuple[int, ...], seed: Seed):
        self._function, self._shape, self._rng = function, shape, np.random.default_rng(seed)
        self.evaluations, self._way = 0, slice(None, None, -1)
        none = np.zeros((0, 0), np.int64)
        self._fibres = [_Fibres(none, np.zeros((0, n, 0)), none) for n in shape[::-1]]
        self._worst = self._even(_CHECKS)
        self._worst = self._worst[np.argsort(-np.abs(self._values(self._worst)))]

    def _even(self, count: int) -> Array:
        return self._rng.integers(0, self._shape, (count, len(self._shape)))

    def _values(self, indices: Array) -> Array:
        values = np.asarray(self._function(indices.copy()))
        self.evaluations += len(indices)
        if values.shape != (len(indices),) or values.dtype.kind not in "biufc":
            raise ValueError(
                f"The function must return one number for each of {len(indices)} rows of indices, "
                f"not {values.dtype} of shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The function is not finite at {indices[~np.isfinite(values)][0]}")
        return values.astype(np.result_type(values, float))

    def _widened(self, own: Array, j: int) -> Array:
        """Add to the indices that follow mode j those of the worst entries."""
        count = len(own) + max(int(_GROWTH_SHARE * len(own)), _LEAST_GROWTH)
        offered = self._worst[: 4 * count, self._way][:, j + 1 :]
        return np.array([*dict.fromkeys(map(tuple, own.tolist() + offered.tolist()))][:count], int)

    def _sampled(self, left: Array, old: _Fibres, right: Array) -> _Fibres:
        """Evaluate those fibres that the last sweep has not."""
        rows, columns, size = (
            _places(left, old.left),
            _places(right, old.right),
            old.values.shape[1],
        )
        known = np.outer(rows >= 0, columns >= 0)
        (a, b), (c, d) = np.nonzero(~known), np.nonzero(known)
        indices, j = np.empty((len(a), size, len(self._shape)), np.int64), left.shape[1]
        indices[..., :j], indices[..., j + 1 :] = left[a, None], right[b, None]
        indices[..., j] = np.arange(size)
        indices = indices.reshape(-1, len(self._shape))[:, self._way]
        new = self._values(indices) if len(a) else np.zeros(0)
        values = np.empty((len(left), size, len(right)), np.result_type(new, old.values))
        values[a, :, b], values[c, :, d] = new.reshape(-1, size), old.values[rows[c], :, columns[d]]
        return _Fibres(left, values, right)

    def sweep(self, tol: float, max_rank: int) -> tuple[list[Array], bool]:
        """Return the next train, and whether some bond took all the rank that it was offered."""
        self._way = slice(None, None, -self._way.step)
        fibres = self._fibres = [each.mirrored() for each in self._fibres[::-1]]
        left, cores, full = np.zeros((1, 0), np.int64), [], False
        for j, following in enumerate(fibres[1:]):
            old, size = fibres[j], fibres[j].values.shape[1]
            fibres[j] = new = self._sampled(left, old, self._widened(old.right, j))
            basis, values, _ = svd(split_scale(left_unfolding(new.values))[0])
            rank = min(rank_within(values, tol * np.linalg.norm(values)), max_rank)
            full |= rank == len(values) > len(old.right)
            known, parents = np.zeros((len(left), size), bool), _places(following.left[:, :j], left)
            if len(parents):
                known[parents[parents >= 0], following.left[parents >= 0, j]] = True
            rows, weights = _max_volume(basis[:, :rank], known.reshape(-1))
            cores.append(weights.reshape(-1, size, rank))
            left = np.column_stack([left[rows // size], rows % size])
        fibres[-1] = self._sampled(left, fibres[-1], left[:1, :0])
        cores.append(fibres[-1].values)
        return (cores if self._way.step > 0 else reverse(cores)), full

    def error(self, cores: Cores) -> float:
        """Estimate the relative Frobenius error by importance sampling, which sees peaks too."""
        unit, power = normalized(cores, 0)
        indices = np.vstack([self._even(_CHECKS), _drawn(unit, _CHECKS, self._rng)])
        truth = self._values(indices)
        spread = [core * core.shape[1] ** 0.5 for core in unit]  # has a mean square of 1
        typical, found = power - np.log2(self._shape).sum() / 2, np.abs(truth)
        if power == -np.inf:
            self._worst = indices[np.argsort(-found)]
            return float(found.any())
        with np.errstate(over="ignore"):
            found, half = entries(spread, indices), 2.0 ** (-typical / 2)
            shares = np.abs(truth * half * half - found) / np.hypot(1, np.abs(found))
            self._worst = indices[np.argsort(-shares)]
            return float(np.sqrt(2 * np.mean(shares**2)))


def cross(
    function: Callable[[Array], Any],
    shape: Sequence[int],
    tol: float = 1e-8,
    random_state: Seed = 0,
    *,
    max_rank: int = DEFAULT_RANK,
    full_output: bool = False,
) -> Any:
    """Build a train from samples of a function, at ranks that adapt.

    It warns if the error on fresh entries stays above the tolerance. Like any method that samples,
    it can miss a feature that is confined to very few entries.

    Args:
        function: From integers of shape ``(count, order)`` to as many real or complex values.
        shape: The tensor's shape.
        tol: The relative Frobenius error to reach.
        random_state: Seeds the first indices and the fresh entries.
        max_rank: The most at any bond.
        full_output: Whether to return the `AdaptiveResult` too. Its history counts ``evaluations``.

    Returns:
        The cores. They are left-orthogonal, unless the norm is beyond the range of float64.

    Example:
        >>> train = cross(lambda indices: np.sin(indices.sum(axis=1)), (10,) * 8)
        >>> [core.shape[2] for core in train]
        [2, 2, 2, 2, 2, 2, 2, 1]
    """
    check_limits(tol, max_rank=max_rank)
    sizes = check_shape(shape)
    state, history = _Cross(function, sizes, random_state), list[dict[str, Any]]()
    cut, idle = _CUT * tol, 0
    least, best = np.inf, list[Array]()
    while least > _SAFETY * tol and idle < _PATIENCE:
        cores, full = state.sweep(max(cut, _ROUNDING), max_rank)
        cores = truncate(cores, _ROUNDED * tol)
        error = state.error(cores)
        record = {"ranks": ranks_of(cores), "cost": np.nan, "error": error}
        history.append(record | {"steps": len(history) + 1, "evaluations": state.evaluations})
        idle = 0 if error < _PROGRESS * least else idle + 1 - full
        cut /= 1 if full else _TIGHTENING
        if error < least or not best:
            least, best = error, cores
    if not best[-1].any() and not least:
        raise ValueError(
            f"The function is zero at all {state.evaluations} entries that were sampled. If it is "
            "not zero everywhere, narrow the shape to where it lives"
        )
    unit, power = normalized(best)
    x = restored(unit, power)
    result = AdaptiveResult(
        Point(x), np.nan, least, ranks_of(x), least <= tol, len(history), history
    )
    report(result, "cross", "error on fresh entries", tol, max_rank)
    return (x, result) if full_output else x
