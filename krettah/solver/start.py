"""Starting points: from singular vectors of the data or of an earlier fit, or at random."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krettah.objective.coefficients import Block
from krettah.objective.fidelity import Fidelity
from krettah.objective.kernel import Kernel
from krettah.objective.structure import Component, Parts, Side
from krettah.objective.terms import Pair
from pymanopt_tt import add, to_dense, tt_svd
from pymanopt_tt.linalg import Array, qr
from pymanopt_tt.ranks import clip_ranks
from pymanopt_tt.vectors import Point

_POWER_STEPS = 3
_DOMINANT = 0.4  # of the sum of squares
_NEAR_CONSTANT = 0.02  # relative size of what makes a constant Hadamard factor full in rank


class Spectrum(NamedTuple):
    """A thin singular value decomposition."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, pair: Pair) -> "Spectrum":
        (left, upper_left), (right, upper_right) = qr(pair.left), qr(pair.right)
        u, values, vt = np.linalg.svd(upper_left @ upper_right.T, full_matrices=False)
        return cls(left @ u, values, right @ vt.T)

    def take(self, chosen: slice) -> "Spectrum":
        return Spectrum(self.left[:, chosen], self.values[chosen], self.right[:, chosen])

    @property
    def pair(self) -> Pair:
        return Pair(self.left * self.values, self.right)


def width_of(component: Component) -> int:
    """Return how many singular values the start gives a kernel."""
    return min(component.u.ranks[-2], component.v.ranks[-2])


def _denoised(side: Side, matrix: Array, density: float) -> Array:
    """Impose what the model assumes of a side: its smoothness, and its ranks between axes."""
    if side.roughness:
        divisor = 1 + side.roughness.eigenvalues() * (1 - density) / 4
        matrix = side.roughness.divide(matrix[None], divisor[:, None])[0]
    if side.constrained:
        tensor = side.to_train_order(matrix)
        ranks = clip_ranks(tensor.shape, [*side.ranks[1:-2], matrix.shape[1]])
        matrix = side.to_data_order(to_dense(tt_svd(tensor, ranks)))
    return matrix


def _dominant_component(fidelity: Fidelity, component: Component, known: Pair) -> Pair | None:
    """Fit one outer product to what ``known`` leaves; None unless that explains much of it."""
    sides, density = (component.u, component.v), fidelity.data.density
    ones = Pair(*(np.ones((side.size, 1), fidelity.dtype) for side in sides))
    vectors = list(ones)
    for k in (0, 1) * _POWER_STEPS:  # alternating least squares, with a light ridge
        probes = Pair(ones.left, vectors[1]) if k == 0 else Pair(vectors[0], ones.right)
        before, sums = fidelity.evaluate(known, probes)
        weights = fidelity.differentiate(known, probes, probes)[k]
        if not weights.any():
            return None
        if sides[k].constrained:
            weights = np.full_like(weights, weights.mean())
        vectors[k] = _denoised(sides[k], -sums[k] / (weights + 1e-3 * weights.mean()), density)
    found = Pair(*vectors)
    after = fidelity.evaluate(Pair.join([known, found]), fidelity.zeros(0))[0]
    return found if after < (1 - _DOMINANT) * before else None


def fresh_spectrum(
    fidelity: Fidelity, component: Component, width: int, rng: np.random.Generator
) -> Spectrum:
    """Return a first guess of the data's leading singular triplets.

    With zeros in the gaps, a dominant component leaves an imprint of the gaps on all the
    others, which a fit is slow to unlearn. So such components are fitted properly first.
    """
    width, known = min(width, fidelity.rows, fidelity.columns), fidelity.zeros(0)
    while known.left.shape[1] < min(width, 2):
        if (found := _dominant_component(fidelity, component, known)) is None:
            break
        known = Pair.join([known, found])
    if not known.left.shape[1]:
        return residual_spectrum(fidelity, component, width, known, rng)
    if known.left.shape[1] < width:
        rest = residual_spectrum(fidelity, component, width - known.left.shape[1], known, rng)
        known = Pair.join([known, Pair(rest.left * (0.5 * rest.values), rest.right)])
    return Spectrum.of(known)


def residual_spectrum(
    fidelity: Fidelity, component: Component, width: int, known: Pair, rng: np.random.Generator
) -> Spectrum:
    """Return leading singular triplets of what ``known`` leaves of the data, gaps as zeros.

    The values are rescaled to fit the observed entries.
    """
    width, density = min(width, fidelity.rows, fidelity.columns), fidelity.data.density
    blank = fidelity.zeros(width)
    right = rng.standard_normal((fidelity.columns, width), np.float32).astype(fidelity.dtype)
    right[:, 0] = 1  # from very few entries, random vectors would not even find a common level
    for _ in range(_POWER_STEPS):
        left = fidelity.evaluate(known, Pair(blank.left, qr(right)[0]))[1].left
        left = qr(_denoised(component.u, left, density))[0]
        right = -fidelity.evaluate(known, Pair(left, blank.right))[1].right
        right = _denoised(component.v, right, density)
    spectrum = Spectrum.of(Pair(left, right))
    # One step of least squares for the values, with the Hessian lumped on its diagonal.
    probes = Pair(spectrum.left, spectrum.right)
    wanted = -np.einsum("ik,ik->k", fidelity.evaluate(known, probes)[1].left, spectrum.left)
    found = fidelity.differentiate(known, spectrum.pair, probes).left
    reached = np.einsum("ik,ik->k", found, spectrum.left)
    gain = np.clip(wanted / np.where(reached > 0, reached, np.inf), 0.01, 1 / density)
    return spectrum._replace(values=spectrum.values * gain)


def _cast(cores: Sequence[Array], dtype: np.dtype) -> Point:
    return Point([core.astype(dtype, copy=False) for core in cores])


def _near_constant(component: Component, side: Side, rng: np.random.Generator) -> Point:
    """Return a point of norm about 1 whose entries are all about equal."""
    manifold = component.manifold_of(side)
    constant = [np.full((1, size, 1), size**-0.5) for size in manifold.shape]
    *noise, last = manifold.random_point(rng)
    return manifold.to_point(add(constant, [*noise, _NEAR_CONSTANT * last]))


def _train(component: Component, side: Side, thin: Array, head: Array) -> Point:
    """Return ``thin @ head`` as a point."""
    manifold = component.manifold_of(side)
    if len(side.modes) == 1:
        return manifold.to_point([thin[None], head[:, :, None]])
    return manifold.to_point(side.to_train_order(thin @ head))


def _balanced(trains: Sequence[Point], gain: float) -> list[Point]:
    """Multiply the model by ``gain``, giving every factor one norm: the least ridge."""
    norms = np.array([np.linalg.norm(train[-1].astype(np.float64)) for train in trains])
    if not (norms.all() and gain > 0):
        return [Point([*train[:-1], 0 * train[-1]]) for train in trains]
    common = np.exp((np.log(norms).sum() + np.log(gain)) / len(trains))
    return [
        Point([*train[:-1], train[-1] * float(common / norm)])
        for train, norm in zip(trains, norms, strict=True)
    ]


def _parts(component: Component, trains: Sequence[Point], covariance: Array) -> Parts:
    learned = covariance if component.fixed_covariance is None else None
    return Parts(trains[: component.u.depth], trains[component.u.depth :], learned)


def from_spectrum(
    component: Component, covariance: Array, spectrum: Spectrum, rng: np.random.Generator
) -> tuple[Parts, float]:
    """Return factors whose model is about ``spectrum``, and what their ridge is worth.

    Singular vector k is laid along eigenvector k of K, which costs the least ridge. Further
    Hadamard factors start near a constant. The second result converts a ridge for depths
    (1, 1) into the one that pulls equally hard on these factors.
    """
    dtype, count = spectrum.left.dtype, len(spectrum.values)
    eigenvalues, eigenvectors = np.linalg.eigh(Kernel(component.landmarks, covariance).matrix)
    eigenvalues, head = eigenvalues[::-1][:count], eigenvectors[:, ::-1][:, :count].T
    weights = spectrum.values / np.maximum(eigenvalues, 1e-2)
    head = (np.sqrt(weights)[:, None] * head).astype(dtype)
    trains, gain = [], 1.0
    for side, thin in ((component.u, spectrum.left), (component.v, spectrum.right)):
        trains.append(_train(component, side, thin, head))
        for _ in range(side.depth - 1):
            trains.append(_cast(_near_constant(component, side, rng), dtype))
            gain *= np.sqrt(side.size * len(component.landmarks))
    trains = _balanced(trains, gain)
    squared = float(np.sum(trains[0][-1].astype(np.float64) ** 2))
    worth = float(weights.sum()) / squared if squared and len(trains) > 2 else 1.0
    return _parts(component, trains, covariance), worth


def at_random(
    component: Component, covariance: Array, norm: float, dtype: np.dtype, rng: np.random.Generator
) -> Parts:
    """Return random factors whose model has this Frobenius norm."""
    trains = [
        _cast(component.manifold_of(side).random_point(rng), dtype)
        for side in (component.u, component.v)
        for _ in range(side.depth)
    ]
    left, right = Block(component, _parts(component, trains, covariance)).model
    size = np.sqrt(np.sum((left.T @ left).astype(np.float64) * (right.T @ right)))
    return _parts(component, _balanced(trains, norm / size), covariance)
