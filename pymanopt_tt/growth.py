"""The part of a gradient that higher ranks could follow.

At the bond between modes j and j + 1 it is the gradient contracted with all the other cores, less
what the present bond spans on either side. Its leading singular vectors are found by subspace
iteration, for all bonds at once, without forming it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymanopt_tt.algebra import block_core, left_unfolding, right_unfolding
from pymanopt_tt.ambient import Ambient
from pymanopt_tt.linalg import Array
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
    parts = gradient.contract(point, [point[0], *wide])
    columns = [
        _complement(basis, left_unfolding(part)[:, basis.shape[1] :])[0]
        for basis, part in zip(lefts, parts, strict=False)
    ]
    none = left_unfolding(point[-1])[:, :0]
    parts = gradient.contract(_widened(point, [*columns, none]), point.right)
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
    normals = []
    for bases in zip(*_bases(point), strict=True):
        count = min(width, *(len(basis) - basis.shape[1] for basis in bases))
        left, right = (_complement(b, rng.standard_normal((len(b), count)))[0] for b in bases)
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
