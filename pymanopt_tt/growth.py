"""The part of a gradient that higher ranks could follow.

At the bond between modes j and j + 1 it is the gradient contracted with all the other cores, less
what the present bond spans on either side. Its leading singular vectors are found by subspace
iteration, for all bonds at once, without forming it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tt.algebra import (
    Cores,
    add,
    block_core,
    conjugate,
    left_unfolding,
    orthogonalize,
    right_unfolding,
    shape_of,
)
from pymanopt_tt.ambient import Ambient
from pymanopt_tt.linalg import Array
from pymanopt_tt.manifold import FixedRankTT, normal_sampler
from pymanopt_tt.vectors import Point

_ITERATIONS = 2


class Normal(NamedTuple):
    """``left @ diag(values) @ right`` at one bond; orthogonal to both of its cores."""

    left: Array
    values: Array
    right: Array

    def leading(self, count: int) -> "Normal":
        return Normal(self.left[:, :count], self.values[:count], self.right[:count])


def _complement(basis: Array, vectors: Array) -> tuple[Array, Array]:
    """Return the QR factors of the vectors' part outside a basis, even if that is zero."""
    rank = basis.shape[1]
    both, upper = np.linalg.qr(np.hstack([basis, vectors]))
    return both[:, rank:], upper[rank:, rank:]


def _bases(point: Point) -> tuple[list[Array], list[Array]]:
    return list(map(left_unfolding, point[:-1])), [right_unfolding(b).T for b in point.right[1:]]


def _widened(cores: Sequence[Array], extra: Sequence[Array]) -> list[Array]:
    """Give each core further columns, which the next core then ignores."""
    result, rows = [], 0
    for core, columns in zip(cores, extra, strict=True):
        wide = np.concatenate([core, columns.reshape(*core.shape[:2], columns.shape[1])], axis=2)
        result.append(np.pad(wide, ((0, rows), (0, 0), (0, 0))))
        rows = columns.shape[1]
    return result


def _refined(point: Point, gradient: Ambient, normals: Sequence[Normal]) -> list[Normal]:
    lefts, rights = _bases(point)
    mirrored = [core.transpose(2, 1, 0) for core in point.right[:0:-1]]
    rows = [
        n.right.reshape(len(n.right), *core.shape[1:])
        .transpose(2, 1, 0)
        .reshape(core[0].size, len(n.right))
        for n, core in zip(normals, point.right[1:], strict=True)
    ]
    wide = [core.transpose(2, 1, 0) for core in _widened(mirrored, rows[::-1])[::-1]]
    parts = gradient.seen_from(point, [point[0], *wide])
    columns = [
        _complement(basis, left_unfolding(part)[:, basis.shape[1] :])[0]
        for basis, part in zip(lefts, parts, strict=False)
    ]
    none = left_unfolding(point[-1])[:, :0]
    parts = gradient.seen_from(_widened(point, [*columns, none]), point.right)
    result = []
    for left, basis, part in zip(columns, rights, parts[1:], strict=True):
        right, upper = _complement(basis, right_unfolding(part)[basis.shape[1] :].T)
        u, values, vt = np.linalg.svd(upper.T) if upper.size else (upper, np.zeros(0), upper)
        result.append(Normal(left @ u, values, vt @ right.T))
    return result


def normal_parts(
    point: Point, gradient: Callable[[list[Normal]], Ambient], width: int, rng: np.random.Generator
) -> list[Normal]:
    """Return up to ``width`` leading singular triplets at each bond.

    ``gradient`` gives the ambient gradient, or one that is right on the directions given to it.
    """
    normals, normal = [], normal_sampler(rng, np.iscomplexobj(point[0]))
    for bases in zip(*_bases(point), strict=True):
        count = min(width, *(len(basis) - basis.shape[1] for basis in bases))
        left, right = (_complement(b, normal((len(b), count)))[0] for b in bases)
        normals.append(Normal(left, np.ones(count), right.T))
    for _ in range(_ITERATIONS):
        normals = _refined(point, gradient(normals), normals)
    return normals


def moved(point: Point, normals: Sequence[Normal], step: float) -> list[Array]:
    """Return the point plus ``step`` times the normal parts, as a train of higher ranks.

    A bond's three blocks hold the left-orthogonal cores, a part that has begun, and the
    right-orthogonal cores that follow one.
    """
    cores, last = [], len(point) - 1
    for j, (a, b) in enumerate(zip(point, point.right, strict=True)):
        begins = normals[j].left.reshape(*a.shape[:2], len(normals[j].values)) if j < last else None
        ends = None
        if j:
            own = normals[j - 1]
            ends = (step * own.values[:, None] * own.right).reshape(len(own.values), *b.shape[1:])
        if j == 0:
            cores.append(block_core([[a, begins, np.zeros_like(a)]]))
        elif j == last:
            cores.append(block_core([[a], [ends], [b]]))
        else:
            cores.append(block_core([[a, begins, None], [None, None, ends], [None, None, b]]))
    return cores


class OfCores(Ambient):
    """A cost's gradient at a point, for a problem that has only derivatives by its cores.

    The point plus a train with one core of zeros is the point. The derivative by that core is the
    gradient contracted with the train's other cores.
    """

    def __init__(self, problem: Any, point: Point) -> None:
        self._problem, self._point = problem, point

    def seen_at(self, j: int, left: Cores, right: Cores) -> Array:
        zeros = np.zeros((left[j].shape[0], left[j].shape[1], right[j].shape[2]), left[j].dtype)
        cores = add(self._point, [*left[:j], zeros, *right[j + 1 :]])
        part = self._problem.euclidean_gradient(cores)[j]
        if np.shape(part) != cores[j].shape:
            raise NotImplementedError
        return np.asarray(part)[-len(zeros) :, :, -zeros.shape[2] :]

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        return [self.seen_at(j, conjugate(left), conjugate(right)) for j in range(len(left))]


def sketch(gradient: Ambient, like: Point, rank: int, rng: np.random.Generator) -> list[Array]:
    """Return a gradient's projection on a train of low rank, by two randomised TT-SVDs.

    Each core is found given those before it, so the result does not fade with the order.
    """
    train: Cores = FixedRankTT(shape_of(like), rank, dtype=like[0].dtype).random_point(rng)
    for _ in range(_ITERATIONS):
        right = orthogonalize(train, 0)
        train = list(right)
        for j in range(len(train)):
            part = gradient.seen_at(j, train, right)
            basis = part if j == len(train) - 1 else np.linalg.qr(left_unfolding(part))[0]
            train[j] = basis.reshape(part.shape)
    return list(train)
