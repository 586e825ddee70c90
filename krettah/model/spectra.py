"""First guesses of a model's singular vectors, from the data or from an earlier fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krettah.objective.fidelity import Fidelity
from krettah.objective.structure import Component, Side
from krettah.objective.terms import Pair
from pymanopt_tt import to_dense, tt_svd
from pymanopt_tt.linalg import Array, qr, svd
from pymanopt_tt.ranks import clip_ranks

_POWER_STEPS = 2
_DOMINANT = 0.4  # of the sum of squares
_MOST_DOMINANT = 2
_LEFTOVER = 0.2  # what an earlier fit left is mostly noise, so it enters this small


class ThinSVD(NamedTuple):
    """A thin singular value decomposition."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, pair: Pair) -> "ThinSVD":
        (left, upper_left), (right, upper_right) = qr(pair.left), qr(pair.right)
        u, values, vt = svd(upper_left @ upper_right.T)
        return cls(left @ u, values, right @ vt.T)

    def take(self, chosen: slice) -> "ThinSVD":
        return ThinSVD(self.left[:, chosen], self.values[chosen], self.right[:, chosen])

    @property
    def pair(self) -> Pair:
        return Pair(self.left * self.values, self.right)


def _width(component: Component) -> int:
    """Return how many singular values the start gives a kernel."""
    return min(component.u.ranks[-2], component.v.ranks[-2])


def _denoised(side: Side, matrix: Array, density: float) -> Array:
    """Impose what the model assumes of a side: its smoothness, and its ranks between axes."""
    if side.roughness:
        matrix = side.roughness.solve(matrix[None].copy(), (1 - density) / 4, np.ones(1))[0]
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
) -> ThinSVD:
    """Return a first guess of the data's leading singular triplets.

    With zeros in the gaps, a dominant component leaves an imprint of the gaps on all the
    others, which a fit is slow to unlearn. So such components are fitted properly first.
    """
    width, known = min(width, fidelity.rows, fidelity.columns), fidelity.zeros(0)
    while known.left.shape[1] < min(width, _MOST_DOMINANT):
        if (found := _dominant_component(fidelity, component, known)) is None:
            break
        known = Pair.join([known, found])
    if not known.left.shape[1]:
        return residual_spectrum(fidelity, component, width, known, rng)
    if known.left.shape[1] < width:
        rest = residual_spectrum(fidelity, component, width - known.left.shape[1], known, rng)
        known = Pair.join([known, Pair(rest.left * (0.5 * rest.values), rest.right)])
    return ThinSVD.of(known)


def residual_spectrum(
    fidelity: Fidelity, component: Component, width: int, known: Pair, rng: np.random.Generator
) -> ThinSVD:
    """Return leading singular triplets of what ``known`` leaves of the data, gaps as zeros.

    The values are rescaled to fit the observed entries.
    """
    width, density = min(width, fidelity.rows, fidelity.columns), fidelity.data.density
    blank = fidelity.zeros(0)
    right = rng.standard_normal((fidelity.columns, width), np.float32).astype(fidelity.dtype)
    right[:, 0] = 1  # from very few entries, random vectors would not even find a common level
    # What a fit has left is mostly noise, whose directions matter little.
    for _ in range(1 if known.left.shape[1] > _MOST_DOMINANT else _POWER_STEPS):
        left = fidelity.evaluate(known, Pair(blank.left, qr(right)[0]))[1].left
        left = qr(_denoised(component.u, left, density))[0]
        right = -fidelity.evaluate(known, Pair(left, blank.right))[1].right
        right = _denoised(component.v, right, density)
    spectrum = ThinSVD.of(Pair(left, right))
    # One step of least squares for the values, with the Hessian lumped on its diagonal.
    probes = Pair(blank.left, spectrum.right)
    wanted = -np.einsum("ik,ik->k", fidelity.evaluate(known, probes)[1].left, spectrum.left)
    found = fidelity.differentiate(known, spectrum.pair, probes).left
    reached = np.einsum("ik,ik->k", found, spectrum.left)
    gain = np.clip(wanted / np.where(reached > 0, reached, np.inf), 0.01, 1 / density)
    return spectrum._replace(values=spectrum.values * gain)


def starting_spectra(
    fidelity: Fidelity,
    components: Sequence[Component],
    earlier: Sequence[Pair],
    rng: np.random.Generator,
) -> list[ThinSVD]:
    """Keep what fits of each kernel's earlier product, and fill up from the residual."""
    widths = list(map(_width, components))
    kept = [
        ThinSVD.of(Pair(*(matrix.astype(fidelity.dtype) for matrix in pair))).take(slice(width))
        for pair, width in zip(earlier, widths, strict=False)
    ]
    lacking = [
        width - (len(kept[k].values) if k < len(kept) else 0) for k, width in enumerate(widths)
    ]
    growing = [k for k, count in enumerate(lacking) if count]
    if not growing:
        return kept
    total = max(lacking) * len(growing)
    if kept:
        known = Pair.join([spectrum.pair for spectrum in kept])
        fresh = residual_spectrum(fidelity, components[growing[0]], total, known, rng)
    else:
        fresh = fresh_spectrum(fidelity, components[0], total, rng)
    enough = len(fresh.values) == total  # else the kernels share the same vectors
    for turn, k in enumerate(growing):
        share = fresh.take(slice(turn, None, len(growing))) if enough else fresh
        share = share.take(slice(lacking[k]))
        scale = (_LEFTOVER if kept else 1.0) / (1 if enough else len(growing))
        share = share._replace(values=share.values * scale)
        if k < len(earlier):
            kept[k] = ThinSVD.of(Pair.join([kept[k].pair, share.pair]))
        else:
            kept.insert(k, share)
    return kept
