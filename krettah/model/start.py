"""Starting points: factors with given singular vectors, or random ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from krettah.model.rotation import sparse_rotation
from krettah.model.spectra import ThinSVD
from krettah.objective.coefficients import Block
from krettah.objective.structure import Component, Parts, Side
from krettah.objective.terms import Pair
from pymanopt_tt import add
from pymanopt_tt.linalg import Array, svd
from pymanopt_tt.vectors import Point

_LEAST_SINGULAR_VALUE = 1e-2  # of K; dividing by smaller ones would start at a huge ridge
# With nearly as many vectors as the data has rows, they span the rows, whose gaps look sparse.
_MOST_ROTATED = 0.6
_NEAR_CONSTANT = 0.02  # relative size of what makes a constant Hadamard factor full in rank


def _cast(cores: Sequence[Array], dtype: np.dtype) -> Point:
    return Point([core.astype(dtype, copy=False) for core in cores])


def _near_constant(
    component: Component, side: Side, used: Array, rng: np.random.Generator
) -> Point:
    """Return a point of norm about 1, about constant on these landmarks and small on the rest."""
    manifold = component.trains_of(side)
    constant = [np.full((1, size, 1), size**-0.5) for size in manifold.shape]
    constant[-1] = np.zeros_like(constant[-1])
    constant[-1][0, used] = len(used) ** -0.5
    *noise, last = manifold.random_point(rng)
    return manifold.to_point(add(constant, [*noise, _NEAR_CONSTANT * last]))


def _train(component: Component, side: Side, thin: Array, head: Array) -> Any:
    """Return ``thin @ head`` as a point."""
    if side.full_rank:
        return thin @ head
    manifold = component.trains_of(side)
    if len(side.modes) == 1:
        return manifold.to_point([thin[None], head[:, :, None]])
    return manifold.to_point(side.to_train_order(thin @ head))


def _norm(factor: Any) -> float:
    array = factor[-1] if isinstance(factor, Point) else factor
    return float(np.linalg.norm(array.astype(np.float64)))


def _scaled(factor: Any, gain: float) -> Any:
    return Point([*factor[:-1], gain * factor[-1]]) if isinstance(factor, Point) else gain * factor


def _balanced(factors: Sequence[Any], gain: float) -> list[Any]:
    """Multiply the model by ``gain``, giving every factor one norm: the least ridge."""
    norms = np.array(list(map(_norm, factors)))
    if not (norms.all() and gain > 0):
        return [_scaled(factor, 0.0) for factor in factors]
    common = np.exp((np.log(norms).sum() + np.log(gain)) / len(factors))
    return [_scaled(each, float(common / norm)) for each, norm in zip(factors, norms, strict=True)]


def _parts(component: Component, factors: Sequence[Any]) -> Parts:
    return Parts(factors[: component.u.depth], factors[component.u.depth :], None)


def _used_landmarks(component: Component) -> list[Array]:
    """Return, for each side, the landmarks on which it starts.

    Hadamard factors end up using about as many landmarks as the model has rank, and a fit is slow
    to empty the others. So they start on that many: those whose columns of K differ most.
    """
    matrix, sides = component.fixed_matrix.matrix, (component.u, component.v)
    if all(side.depth == 1 for side in sides):
        return [np.arange(len(matrix))] * 2
    rank = min(side.ranks[-2] ** side.depth for side in sides)
    distinct = np.sort(linalg.qr(matrix, mode="r", pivoting=True)[1][:rank])
    return [distinct if side.depth > 1 else np.arange(len(matrix)) for side in sides]


def _singular_triplets(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the left vectors as rows, the values, and the right vectors as rows."""
    if matrix.shape[0] == matrix.shape[1]:  # then it is symmetric
        values, vectors = np.linalg.eigh(matrix)
        return vectors.T[::-1], values[::-1], vectors.T[::-1]
    left, values, right = svd(matrix)
    return left.T, values, right


def _heads(component: Component, spectrum: ThinSVD, used: Sequence[Array]) -> tuple[Pair, float]:
    """Return what turns the singular vectors into U and V on some landmarks, and their ridge.

    Singular vector k is laid along singular vector k of K, which costs the least ridge. But if V
    alone has Hadamard factors and is sparse in some basis, each landmark gets one vector of that.
    """
    matrix, count = component.fixed_matrix.matrix[np.ix_(*used)], len(spectrum.values)
    left, values, right = _singular_triplets(matrix)
    roots = np.sqrt(spectrum.values / np.maximum(values[:count], _LEAST_SINGULAR_VALUE))[:, None]
    heads = Pair(roots * left[:count], roots * right[:count])
    only_v = component.u.depth == 1 < component.v.depth and spectrum.values.all()
    few = count <= _MOST_ROTATED * len(spectrum.left)
    if only_v and few and (rotation := sparse_rotation(spectrum.right)) is not None:
        atoms = spectrum.values[:, None] * rotation
        sizes = np.sqrt(np.linalg.norm(atoms, axis=0))
        inverse = np.linalg.pinv(matrix[:, :count], _LEAST_SINGULAR_VALUE / values[0])
        heads = Pair((atoms / sizes) @ inverse, (rotation * sizes) @ np.eye(count, len(used[1])))
    return heads, float(np.sum(roots**2))


def from_spectrum(
    component: Component, spectrum: ThinSVD, rng: np.random.Generator
) -> tuple[Parts, float]:
    """Return factors whose model is about ``spectrum``, and a gain for their ridge.

    Further Hadamard factors start near a constant. The gain converts a ridge for depths (1, 1)
    into the one that pulls equally hard on these factors. The component's covariance must be fixed.
    """
    dtype, landmarks = spectrum.left.dtype, _used_landmarks(component)
    heads, plain_ridge = _heads(component, spectrum, landmarks)
    factors, gain = [], 1.0
    sides, vectors = (component.u, component.v), (spectrum.left, spectrum.right)
    for side, thin, used, part in zip(sides, vectors, landmarks, heads, strict=True):
        head = np.zeros((len(part), len(component.landmarks)), dtype)
        head[:, used] = part
        factors.append(_train(component, side, thin, head))
        for _ in range(side.depth - 1):
            factors.append(_cast(_near_constant(component, side, used, rng), dtype))
            gain *= np.sqrt(side.size * len(used))
    factors = _balanced(factors, gain)
    squared = _norm(factors[0]) ** 2
    ridge_gain = plain_ridge / squared if squared and len(factors) > 2 else 1.0
    return _parts(component, factors), ridge_gain


def factors_near(
    component: Component, side: Side, matrix: Array, rng: np.random.Generator
) -> list[Any]:
    """Return one side's factors, whose product is about this matrix."""
    factors = [_train(component, side, matrix, np.eye(matrix.shape[1], dtype=matrix.dtype))]
    everywhere = np.arange(matrix.shape[1])
    for _ in range(side.depth - 1):
        factors.append(_cast(_near_constant(component, side, everywhere, rng), matrix.dtype))
    return _balanced(factors, np.sqrt(matrix.size) ** (side.depth - 1))


def at_random(
    component: Component, norm: float, dtype: np.dtype, rng: np.random.Generator
) -> Parts:
    """Return random factors whose model has this Frobenius norm."""
    factors = [
        rng.standard_normal((side.size, len(component.landmarks))).astype(dtype)
        if side.full_rank
        else _cast(component.trains_of(side).random_point(rng), dtype)
        for side in (component.u, component.v)
        for _ in range(side.depth)
    ]
    left, right = Block(component, _parts(component, factors)).model
    size = np.sqrt(np.sum((left.T @ left).astype(np.float64) * (right.T @ right)))
    return _parts(component, _balanced(factors, norm / size))
