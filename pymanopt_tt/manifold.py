"""The manifold of tensors of fixed tensor-train ranks, for Pymanopt.

The geometry follows Steinlechner, "Riemannian optimization for high-dimensional tensor
completion", SIAM J. Sci. Comput. 38 (2016). `pymanopt_tt.vectors` states the invariants.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tt.algebra import (
    add,
    as_numbers,
    check_cores,
    decompose,
    dtype_of,
    left_unfolding,
    multiply_right,
    norm,
    orthogonalize,
    ranks_of,
    round_train,
    scaled,
    shape_of,
)
from pymanopt_tt.ambient import Ambient, Sum, Train, as_ambient
from pymanopt_tt.linalg import Array, adjoint, dot, qr
from pymanopt_tt.ranks import Ranks, check_ranks, check_shape, manifold_dimension
from pymanopt_tt.vectors import Point, TangentVector

Seed = int | np.random.Generator | None


def tt_svd(array: ArrayLike, ranks: Ranks) -> Point:
    """Approximate a dense array by a tensor train.

    Args:
        array: A real or complex array with at least two axes. Single precision stays so.
        ranks: As for `FixedRankTT`.

    Returns:
        A point of ``FixedRankTT(array.shape, ranks)``, whose error is within a factor
        ``sqrt(order - 1)`` of the least possible.
    """
    return Point(decompose(array, ranks))


def normal_sampler(random_state: Seed, is_complex: bool) -> Any:
    """Return a function from a shape to normal numbers."""
    # Without a seed, follow Pymanopt's manifolds, which `np.random.seed` controls.
    source = np.random if random_state is None else np.random.default_rng(random_state)
    normal = source.standard_normal
    return (lambda *shape: normal(*shape) + 1j * normal(*shape)) if is_complex else normal


def _orthographic(vector: TangentVector) -> list[Array] | None:
    """Return the train whose projection at a point is the point plus a vector, if there is one.

    With S_j the sum's matrix at bond j in the point's own bases, core j is ``A_j + D_j S_j^-1``.
    """
    point = vector.point
    *variations, last = vector.variations
    cores = [point[-1] + last]
    sketches = TangentVector(point, [*variations, cores[0]]).local_parts()
    for j in range(len(point) - 2, -1, -1):
        bond = adjoint(left_unfolding(point[j])) @ left_unfolding(sketches[j])
        if not np.linalg.cond(bond) * np.finfo(bond.dtype).eps < 1:
            return None
        cores.insert(0, point[j] + multiply_right(variations[j], np.linalg.inv(bond)))
    return cores


class FixedRankTT(Manifold):
    """Tensors of one shape and fixed tensor-train ranks, with the Frobenius metric.

    A point is a list of ``N`` arrays of shapes ``(r_j, n_j, r_(j+1))``, all but the last with
    orthonormal columns when unfolded to ``(r_j n_j, r_(j+1))``. Costs take the cores as ``N``
    arguments, and must depend on them only through the tensor that they represent.

    A tangent vector holds one variation per core, of the core's shape, all but the last
    orthogonal to the core's columns. It supports sums and scalar multiples, and can be passed
    to `to_dense` and `entries`. No method forms the dense tensor unless it is given one.

    Args:
        shape: The mode sizes; at least two.
        ranks: One integer, used wherever the shape allows that much; or the ``N - 1`` inner
            ranks; or all ``N + 1``. An infeasible sequence is refused.
        retraction: "svd" for the TT-SVD, or "orthographic". `retraction` compares them.
        dtype: ``float``, or ``complex`` for complex entries. The metric is then the real part of
            the inner product, as on Pymanopt's complex manifolds.

    Attributes:
        shape: The mode sizes.
        ranks: All ``N + 1`` ranks.
        is_complex: Whether the entries are.

    Example:
        >>> manifold = FixedRankTT((10, 12, 14), ranks=3)
        >>> manifold.ranks, manifold.dim
        ((1, 3, 3, 1), 162)
    """

    def __init__(
        self, shape: Sequence[int], ranks: Ranks, retraction: str = "svd", dtype: Any = float
    ) -> None:
        if np.dtype(dtype).kind not in "fc":
            raise ValueError(f"dtype must be float or complex, not {dtype!r}")
        self.is_complex = np.dtype(dtype).kind == "c"
        if retraction not in ("svd", "orthographic"):
            raise ValueError(f"retraction must be 'svd' or 'orthographic', not {retraction!r}")
        self._orthographic = retraction == "orthographic"
        self.shape = check_shape(shape)
        self.ranks = check_ranks(self.shape, ranks)
        self._core_shapes = list(zip(self.ranks[:-1], self.shape, self.ranks[1:], strict=True))
        kind = "complex " * self.is_complex
        name = f"Manifold of {kind}tensor trains of shape {self.shape} and ranks {self.ranks}"
        dimension = manifold_dimension(self.shape, self.ranks) * (1 + self.is_complex)
        super().__init__(name, dimension, point_layout=len(self.shape))

    @classmethod
    def through(cls, cores: Sequence[Array]) -> "FixedRankTT":
        """Return the manifold of these cores' shape, ranks and kind of entries."""
        return cls(shape_of(cores), ranks_of(cores), dtype=dtype_of(cores))

    def _of_its_kind(self, arrays: Sequence[Array]) -> list[Array]:
        """Return arrays in one type, which is complex if and only if the manifold is."""
        dtype = np.result_type(dtype_of(arrays), np.complex64 if self.is_complex else np.float32)
        if dtype.kind == "c" and not self.is_complex:
            raise ValueError("The entries are complex; use FixedRankTT(..., dtype=complex)")
        return [array.astype(dtype, copy=False) for array in arrays]

    @property
    def typical_dist(self) -> float:
        """The default largest trust radius. The manifold is a cone, with no scale of its own."""
        return float(self.dim)

    def to_point(self, tensor: Any) -> Point:
        """Return the TT-SVD of a dense array, any cores or a tangent vector, as a point."""
        dense = hasattr(tensor, "__array__")
        source: Any = np.asarray(tensor) if dense else check_cores(tensor)
        shape = source.shape if dense else shape_of(source)
        if shape != self.shape:
            raise ValueError(f"The tensor must have shape {self.shape}, not {shape}")
        if dense:
            return Point(
                decompose(self._of_its_kind([as_numbers(source, "The array")])[0], self.ranks)
            )
        return Point(round_train(self._of_its_kind(source), self.ranks))

    def check_point(self, cores: Sequence[Any]) -> Point:
        """Return these very cores as a point, or raise ValueError if they are not one."""
        point = Point.find(cores)
        arrays = check_cores(cores) if point is None else point
        fits = [core.shape for core in arrays] == self._core_shapes
        if fits and point is not None and (point[0].dtype.kind == "c") == self.is_complex:
            return point
        for matrix in map(left_unfolding, arrays[:-1]):
            tolerance = 1e3 * np.finfo(matrix.dtype).eps
            fits = fits and np.allclose(
                adjoint(matrix) @ matrix, np.eye(matrix.shape[1]), 0, tolerance
            )
        if not fits:
            raise ValueError(
                f"A point must be left-orthogonal cores of shapes {self._core_shapes}. "
                "Convert other cores with manifold.to_point(cores)"
            )
        return Point(self._of_its_kind(arrays))

    def tangent_vector(self, point: Sequence[Any], velocities: Sequence[Any]) -> TangentVector:
        """Return the tangent vector along which a point's cores move at these velocities.

        A hand-written Hessian receives the cores and then their velocities; this repacks them.
        """
        found = TangentVector.find(velocities)
        if found is not None:
            return found
        base = self.check_point(point)
        moves = [*map(multiply_right, velocities[:-1], base.bonds), velocities[-1]]
        return self.projection(base, TangentVector(base, moves).to_train())

    def ambient(self, vector: Any, *more: Any) -> list[Ambient]:
        """Mark a hand-written derivative as taken with respect to the tensor, not the cores.

        Return the result from a ``euclidean_gradient`` or ``euclidean_hessian`` function. It has
        one item per core, which is what Pymanopt counts; in a ``Product``, splice it into the
        list of derivatives with ``*``.

        Args:
            vector: Anything that `projection` accepts, or what this method returned before.
            *more: Others of those, which are added to it.
        """
        terms = [as_ambient(each, self.shape) for each in (vector, *more)]
        return [Sum([(1, term) for term in terms]) if more else terms[0]] * len(self.shape)

    def inner_product(
        self, point: Point, tangent_vector_a: TangentVector, tangent_vector_b: TangentVector
    ) -> np.float64:
        """Return the Frobenius inner product of two tangent vectors."""
        if not all(
            isinstance(each, TangentVector) for each in (tangent_vector_a, tangent_vector_b)
        ):
            raise ValueError(
                "This is not a tangent vector. Pymanopt takes a riemannian_gradient on a Product "
                "apart, so give a euclidean_gradient that returns [*manifold.ambient(z), ...]; "
                "z may be a tangent vector"
            )
        # A NumPy scalar, since ConjugateGradient divides by it and an exact fit makes it zero.
        return np.float64(sum(map(dot, tangent_vector_a.variations, tangent_vector_b.variations)))

    def norm(self, point: Point, tangent_vector: TangentVector) -> np.float64:
        """Return the Frobenius norm of a tangent vector."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Sequence[Any], point_b: Sequence[Any]) -> float:
        """Return the Frobenius distance, which bounds the geodesic distance from below."""
        return norm(add(point_a, scaled(point_b, -1)))

    def projection(self, point: Sequence[Any], vector: Any) -> TangentVector:
        """Project a tensor orthogonally on the tangent space.

        Args:
            point: A point of the manifold.
            vector: A dense array; a SciPy sparse array or a pair ``(indices, values)``, where
                values at a repeated index add up; cores of any ranks; a tangent vector; or
                ``operator.times(cores)``.
        """
        return as_ambient(vector, self.shape).project(self.check_point(point))

    def to_tangent_space(self, point: Sequence[Any], vector: Any) -> TangentVector:
        """Restore the gauge conditions, which rounding errors erode."""
        base = self.check_point(point)
        if isinstance(vector, TangentVector) and vector.point is base:
            return TangentVector.gauged(base, vector.variations)
        return self.projection(base, vector)

    def weingarten(
        self, point: Sequence[Any], tangent_vector: TangentVector, normal_vector: Any
    ) -> TangentVector:
        """Return the curvature term of the Hessian.

        Args:
            point: A point of the manifold.
            tangent_vector: The direction.
            normal_vector: Anything that `projection` accepts. Its tangent part is ignored, so
                the Euclidean gradient can be passed as it is.
        """
        ambient = as_ambient(normal_vector, self.shape)
        tangent_part = Train(ambient.project(self.check_point(point)).to_train())
        return ambient.bend(tangent_vector) - tangent_part.bend(tangent_vector)

    def _marked(self, derivative: Any) -> Ambient | None:
        """Return a derivative as an ambient vector, or None if it is one array per core."""
        if not isinstance(derivative, list | tuple):
            return as_ambient(derivative, self.shape)
        if isinstance(derivative[0], Ambient):
            return derivative[0]
        if [np.shape(part) for part in derivative] != self._core_shapes:
            raise ValueError(
                f"Per-core derivatives must have shapes {self._core_shapes}. Wrap a derivative "
                "with respect to the tensor in manifold.ambient(...)"
            )
        return None

    @staticmethod
    def _from_core_derivatives(point: Point, derivatives: Sequence[Array]) -> TangentVector:
        pairs = zip(derivatives, point.inverse_bonds, strict=True)
        parts = [
            multiply_right(np.asarray(part, bond.dtype), adjoint(bond)) for part, bond in pairs
        ]
        return TangentVector.gauged(point, parts)

    def euclidean_to_riemannian_gradient(
        self, point: Sequence[Any], euclidean_gradient: Any
    ) -> TangentVector:
        """Convert per-core derivatives, or an ambient gradient, to the Riemannian gradient."""
        base, ambient = self.check_point(point), self._marked(euclidean_gradient)
        if ambient is None:
            return self._from_core_derivatives(base, euclidean_gradient)
        return ambient.project(base)

    def euclidean_to_riemannian_hessian(
        self,
        point: Sequence[Any],
        euclidean_gradient: Any,
        euclidean_hessian: Any,
        tangent_vector: TangentVector,
    ) -> TangentVector:
        """Convert per-core or ambient derivatives to the exact Riemannian Hessian."""
        base = self.check_point(point)
        gradient, hessian = self._marked(euclidean_gradient), self._marked(euclidean_hessian)
        if hessian is None:
            # A per-core Hessian holds the bending of the whole gradient, of which only that of
            # the normal part belongs.
            tangent_part = self.euclidean_to_riemannian_gradient(base, euclidean_gradient)
            excess = Train(tangent_part.to_train()).bend(tangent_vector)
            return self._from_core_derivatives(base, euclidean_hessian) - excess
        if gradient is None:
            raise ValueError(
                "An ambient Hessian needs an ambient gradient: pass a euclidean_gradient that "
                "returns manifold.ambient(...)"
            )
        return hessian.project(base) + self.weingarten(base, tangent_vector, gradient)

    def retraction(self, point: Sequence[Any], tangent_vector: TangentVector) -> Point:
        """Return a point near the point plus the vector. Both retractions are of second order.

        The TT-SVD is nearly the closest point, whatever the step. The orthographic one moves from
        the sum along the normal space. It is cheaper, and `inverse_retraction` undoes it, but it
        runs far off once the step is larger than the point's smallest singular value.

        A vector that is not finite leaves the point where it is. ``TrustRegions`` proposes one
        where the gradient is exactly zero, and then rejects the step and stops.
        """
        if not all(np.isfinite(part).all() for part in tangent_vector.variations):
            return self.check_point(point)
        if self._orthographic and (cores := _orthographic(tangent_vector)) is not None:
            return Point(orthogonalize(cores))
        return Point(round_train(tangent_vector.to_train(plus_point=True), self.ranks))

    def inverse_retraction(self, point_a: Sequence[Any], point_b: Sequence[Any]) -> TangentVector:
        """Return the vector at one point whose orthographic retraction is another.

        It is the tangent part of their difference.
        """
        base = self.check_point(point_a)
        *variations, last = self.projection(base, check_cores(point_b)).variations
        return TangentVector(base, [*variations, last - base[-1]])

    def log(self, point_a: Sequence[Any], point_b: Sequence[Any]) -> TangentVector:
        """Return `inverse_retraction`, which is the logarithm to second order.

        It is also minus the gradient of half the squared `dist`, as ``NelderMead`` assumes.
        """
        return self.inverse_retraction(point_a, point_b)

    def pair_mean(self, point_a: Sequence[Any], point_b: Sequence[Any]) -> Point:
        """Return the TT-SVD of the average of two points."""
        return self.to_point(scaled(add(point_a, point_b), 0.5))

    def transport(
        self, point_a: Sequence[Any], point_b: Sequence[Any], tangent_vector_a: TangentVector
    ) -> TangentVector:
        """Project a tangent vector at one point on the tangent space at another."""
        return self.projection(point_b, tangent_vector_a)

    def zero_vector(self, point: Sequence[Any]) -> TangentVector:
        """Return the zero tangent vector."""
        base = self.check_point(point)
        return TangentVector(base, [np.zeros_like(core) for core in base])

    def random_point(self, random_state: Seed = None) -> Point:
        """Return a random point of norm 1. Without a seed, NumPy's global generator is used."""
        normal = normal_sampler(random_state, self.is_complex)
        bases = [qr(left_unfolding(normal(shape)))[0] for shape in self._core_shapes]
        bases[-1] = bases[-1] * np.sign(normal())  # QR fixes a sign or a phase
        return Point(list(map(np.reshape, bases, self._core_shapes)))

    def random_tangent_vector(
        self, point: Sequence[Any], random_state: Seed = None
    ) -> TangentVector:
        """Return a uniformly random tangent vector of norm 1."""
        base, normal = self.check_point(point), normal_sampler(random_state, self.is_complex)
        vector = TangentVector.gauged(base, [normal(c.shape).astype(c.dtype) for c in base])
        return vector / self.norm(base, vector)
