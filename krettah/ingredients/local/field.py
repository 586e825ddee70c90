"""A stationary Gaussian field on a periodic grid, and what it says about the gaps.

Fields have shape ``(blocks, series, *grid)``, and blocks are independent. The covariance at
frequency w is ``D(w) C D(w)``, with D diagonal and C constant over a band of frequencies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from pymanopt_tt.linalg import Array

# The preconditioner is the spectrum, cut off at its harmonic mean over this. Without the cut it
# overrates slow variation within small gaps; a lower cut converges slowly in large ones.
_CUT = {1: 3e-3, 2: 3e-4}
_HIGHER_ORDER_CUT = 1e-2


def transform(field: Array) -> Array:
    return fft.rfftn(field, axes=range(2, field.ndim), norm="ortho")


def mix(matrices: Array | None, bands: Sequence[slice], coefficients: Array) -> Array:
    """Multiply each band's real matrix into the series. None is the identity."""
    if matrices is None:
        return coefficients
    source = np.ascontiguousarray(coefficients).reshape(
        *coefficients.shape[:2], -1, coefficients.shape[-1]
    )
    result = np.empty_like(source)
    for k, band in enumerate(bands):
        part, out = (x[..., band].view(np.float32).swapaxes(1, 2) for x in (source, result))
        np.matmul(matrices[:, k, None], part, out=out)
    return result.reshape(coefficients.shape)


class Field:
    """The precision of a field.

    Args:
        lengths: The grid's.
        power: D squared, of shape ``(blocks, series, *frequencies)``.
        covariances: Shape ``(blocks, bands, series, series)``, or None for one series.
        bands: Ranges of frequencies along the last axis.
    """

    def __init__(
        self,
        lengths: Sequence[int],
        power: Array,
        covariances: Array | None,
        bands: Sequence[slice],
    ) -> None:
        self._lengths, self._bands = tuple(lengths), bands
        precision = 1 / power
        self._inverse_root = np.sqrt(precision)
        cut = _CUT.get(len(lengths), _HIGHER_ORDER_CUT)
        mean = precision.mean(axis=tuple(range(2, power.ndim)), keepdims=True)
        self._preconditioner = 1 / (precision + cut * mean)
        self._precisions = self._roots = None
        if covariances is not None:
            whitening = np.linalg.inv(np.linalg.cholesky(covariances.astype(np.float64)))
            self._roots = np.ascontiguousarray(whitening.swapaxes(2, 3), np.float32)
            self._precisions = (whitening.swapaxes(2, 3) @ whitening).astype(np.float32)

    def _back(self, coefficients: Array, factor: Array, gaps: Array) -> Array:
        coefficients *= factor
        axes = range(2, coefficients.ndim)
        field = fft.irfftn(coefficients, self._lengths, axes, norm="ortho", overwrite_x=True)
        field *= gaps
        return field

    def _precision(self, field: Array, gaps: Array) -> Array:
        coefficients = transform(field)
        coefficients *= self._inverse_root
        return self._back(
            mix(self._precisions, self._bands, coefficients), self._inverse_root, gaps
        )

    def condition(
        self,
        field: Array,
        gaps: Array,
        steps: int,
        tolerance: float,
        rng: np.random.Generator | None = None,
    ) -> int:
        """Move the gaps to their conditional mean or, given ``rng``, to a conditional draw.

        With Q the precision, that solves ``(Q x)[gaps] = (sqrt(Q) z)[gaps]`` by conjugate
        gradients, where z is white noise or zero.

        Args:
            field: The observed values, with a first guess in the gaps. It is overwritten.
            gaps: 1 in the gaps and 0 elsewhere, in float32.
            steps: The most steps.
            tolerance: Stop once a step moves the gaps by a root mean square of this.
            rng: The source of the noise.

        Returns:
            The number of steps taken.
        """

        def dot(a: Array, b: Array) -> Array:
            products = np.vecdot(a.reshape(len(a), -1), b.reshape(len(a), -1))
            return np.maximum(products, np.finfo(np.float32).tiny).reshape(-1, *[1] * (a.ndim - 1))

        residual = -self._precision(field, gaps)
        if rng is not None:
            noise = transform(rng.standard_normal(field.shape, np.float32))
            residual += self._back(mix(self._roots, self._bands, noise), self._inverse_root, gaps)
        direction = self._back(transform(residual), self._preconditioner, gaps)
        size, small = dot(residual, direction), tolerance**2 * float(gaps.sum())
        for step in range(1, steps + 1):
            image = self._precision(direction, gaps)
            length = size / dot(direction, image)
            residual -= np.multiply(image, length, out=image)
            field += np.multiply(direction, length, out=image)
            if float(np.vdot(image, image)) <= small:
                return step
            solved = self._back(transform(residual), self._preconditioner, gaps)
            previous, size = size, dot(residual, solved)
            direction *= size / previous
            direction += solved
        return steps
