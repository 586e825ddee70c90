"""Points and tangent vectors of the fixed-rank tensor-train manifold.

A point has left-orthogonal cores ``A_j`` and right-orthogonal cores ``B_j``, tied by the bond
matrices ``R_j``: the cores ``A`` after ``j`` multiply to ``R_j`` times the cores ``B`` after
``j``. A tangent vector is the sum over ``j`` of the trains ``A_0 .. A_(j-1) D_j B_(j+1) ..``,
whose variations ``D_j`` are orthogonal to ``A_j`` for all but the last ``j`` (Holtz, Rohwedder
and Schneider, "On manifolds of tensors of fixed TT-rank", Numer. Math. 120, 2012).

Pymanopt unpacks both into bare arrays before it calls a user's function. The two registries
find the packed object again, with all that it has cached, for as long as it is alive.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from pymanopt_tt.algebra import (
    Cores,
    block_core,
    dtype_of,
    left_unfolding,
    multiply_left,
    multiply_right,
    right_unfolding,
)
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array, adjoint, pseudo_inverse, qr

_points: "WeakValueDictionary[int, Point]" = WeakValueDictionary()
_tangents: "WeakValueDictionary[int, TangentVector]" = WeakValueDictionary()


def _identical(arrays_a: Sequence[Any], arrays_b: Sequence[Any]) -> bool:
    return len(arrays_a) == len(arrays_b) and all(
        a is b for a, b in zip(arrays_a, arrays_b, strict=True)
    )


class Point(list[Array]):
    """A list of left-orthogonal cores that keeps its right-orthogonal form."""

    def __init__(self, cores: Cores) -> None:
        mixed = len({core.dtype for core in cores}) > 1
        super().__init__([core.astype(dtype_of(cores)) for core in cores] if mixed else cores)
        _points[id(self[-1])] = self

    @staticmethod
    def find(cores: Sequence[Any]) -> "Point | None":
        """Return the live point made of these very arrays, if there is one."""
        if isinstance(cores, Point):
            return cores
        point = _points.get(id(cores[-1])) if len(cores) else None
        return point if point is not None and _identical(point, cores) else None

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise TypeError("A point cannot be changed in place; change a copy made by list(point)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Point, (list(self),)

    @cached_property
    def _right_form(self) -> tuple[list[Array], list[Array]]:
        right: list[Array] = []
        bonds: list[Array] = []
        for core in self[:0:-1]:
            weighted = multiply_right(core, bonds[0]) if bonds else core
            basis, upper = qr(right_unfolding(weighted).T)
            right.insert(0, np.ascontiguousarray(basis.T).reshape(core.shape))
            bonds.insert(0, upper.T)
        return [self[0], *right], bonds

    @property
    def right(self) -> list[Array]:
        """The cores ``B_j``. No formula uses the first, so ``A_0`` holds its place."""
        return self._right_form[0]

    @property
    def bonds(self) -> list[Array]:
        """The ``N - 1`` matrices ``R_j``; their singular values are the unfoldings'."""
        return self._right_form[1]

    @cached_property
    def inverse_bonds(self) -> list[Array]:
        """Pseudo-inverses of the bond matrices, then the identity for the last core."""
        return [*map(pseudo_inverse, self.bonds), np.ones((1, 1), self[-1].dtype)]


class TangentVector:
    """Gauged variations at a point.

    Iterating gives the velocities of the point's cores, ``V_j = D_j R_j^-1``, because that is
    the direction Pymanopt must hand to a per-core Hessian, and ``Product`` does not forward
    ``embedding``.
    """

    __array_ufunc__ = None  # makes `np.float64(2) * vector` call `__rmul__`

    def __init__(self, point: Point, variations: Cores) -> None:
        self.point = point
        self.variations = list(variations)

    @classmethod
    def gauged(cls, point: Point, variations: Cores) -> "TangentVector":
        """Drop the part of each variation that violates the gauge condition."""
        result = []
        for core, variation in zip(point[:-1], variations[:-1], strict=True):
            basis, matrix = left_unfolding(core), left_unfolding(variation)
            if len(basis) == basis.shape[1]:
                result.append(np.zeros_like(core))
            else:
                along = basis @ (adjoint(basis) @ matrix)
                result.append(np.subtract(matrix, along, out=along).reshape(core.shape))
        return cls(point, [*result, variations[-1]])

    def local_parts(self) -> list[Array]:
        """Return, for each j, the vector contracted with the cores A before j and B after j."""
        point, parts = self.point, [self.variations[-1]]
        for j in range(len(point) - 2, -1, -1):
            bond = right_unfolding(parts[0]) @ adjoint(right_unfolding(point.right[j + 1]))
            parts.insert(0, self.variations[j] + multiply_right(point[j], bond))
        return parts

    @classmethod
    def from_local_parts(cls, point: Point, parts: Cores) -> "TangentVector":
        """Return the sum of the trains ``A .. parts[j] B ..``: the adjoint of `local_parts`."""
        variations, current = [], parts[0]
        for core, following, part in zip(point, point.right[1:], parts[1:], strict=False):
            bond = adjoint(left_unfolding(core)) @ left_unfolding(current)
            variations.append(current - multiply_right(core, bond))
            current = part + multiply_left(bond, following)
        return cls(point, [*variations, current])

    @staticmethod
    def find(velocities: Sequence[Any]) -> "TangentVector | None":
        """Return the live tangent vector that gave these very velocities, if there is one."""
        if isinstance(velocities, TangentVector):
            return velocities
        vector = _tangents.get(id(velocities[-1]))
        return vector if vector is not None and _identical(vector.velocities, velocities) else None

    @cached_property
    def velocities(self) -> list[Array]:
        """The rates at which the point's cores change along this vector."""
        pairs = zip(self.variations, self.point.inverse_bonds, strict=True)
        result = [multiply_right(variation, inverse) for variation, inverse in pairs]
        _tangents[id(result[-1])] = self
        return result

    def to_train(self, *, plus_point: bool = False) -> list[Array]:
        """Return this vector, or the point plus it, as a train of twice the ranks."""
        left, right, varied = self.point, self.point.right, self.variations
        inner = zip(left[1:-1], right[1:-1], varied[1:-1], strict=True)
        last = varied[-1] + left[-1] if plus_point else varied[-1]
        return [
            np.concatenate([varied[0], left[0]], axis=2),
            *(block_core([[b, None], [d, a]]) for a, b, d in inner),
            np.concatenate([right[-1], last], axis=0),
        ]

    def __len__(self) -> int:
        return len(self.variations)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.velocities)

    def __getitem__(self, index: Any) -> Any:
        return self.velocities[index]

    def __add__(self, other: "TangentVector") -> "TangentVector":
        return TangentVector(self.point, list(map(np.add, self.variations, other.variations)))

    def __sub__(self, other: "TangentVector") -> "TangentVector":
        return TangentVector(self.point, list(map(np.subtract, self.variations, other.variations)))

    def __mul__(self, scalar: Any) -> "TangentVector":
        # A Python number keeps float32 variations in float32.
        factor = complex(scalar) if isinstance(scalar, complex) else float(scalar)
        return TangentVector(self.point, [factor * part for part in self.variations])

    __rmul__ = __mul__

    def __truediv__(self, scalar: float) -> "TangentVector":
        return self * (1 / scalar)

    def __neg__(self) -> "TangentVector":
        return self * -1.0
