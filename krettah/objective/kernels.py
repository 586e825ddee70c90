"""Kernels, as functions of the squared Mahalanobis distance between two landmarks."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_tt.linalg import Array

_LARGEST_EXPONENT = 300  # beyond it the kernel is zero anyway, and subnormals are slow


class Kernel(ABC):
    """A radial kernel. Subclass it for one of your own.

    Each method maps an array of squared distances ``s = (a - b)' C^-1 (a - b)`` entry by entry.
    The derivatives with respect to the covariance C follow from these three. `derivative` and
    `second_derivative` are never called at zero, so they may be infinite there.
    """

    @abstractmethod
    def value(self, squared: Array) -> Array:
        """Return the kernel."""

    @abstractmethod
    def derivative(self, squared: Array) -> Array:
        """Return its derivative with respect to the squared distance."""

    @abstractmethod
    def second_derivative(self, squared: Array) -> Array:
        """Return the derivative of that."""


def _decay(exponent: Array) -> Array:
    return np.exp(-np.minimum(exponent, _LARGEST_EXPONENT))


@dataclass(frozen=True)
class Gaussian(Kernel):
    """``exp(-s / 2)``: the paper's kernel."""

    def value(self, squared: Array) -> Array:
        return _decay(squared / 2)

    def derivative(self, squared: Array) -> Array:
        return -self.value(squared) / 2

    def second_derivative(self, squared: Array) -> Array:
        return self.value(squared) / 4


@dataclass(frozen=True)
class Matern32(Kernel):
    """``(1 + r) exp(-r)``, with ``r = sqrt(3 s)``."""

    def value(self, squared: Array) -> Array:
        distance = np.sqrt(3 * squared)
        return (1 + distance) * _decay(distance)

    def derivative(self, squared: Array) -> Array:
        return -3 / 2 * _decay(np.sqrt(3 * squared))

    def second_derivative(self, squared: Array) -> Array:
        distance = np.sqrt(3 * squared)
        return 9 / 4 * _decay(distance) / distance


@dataclass(frozen=True)
class Matern52(Kernel):
    """``(1 + r + r^2 / 3) exp(-r)``, with ``r = sqrt(5 s)``."""

    def value(self, squared: Array) -> Array:
        distance = np.sqrt(5 * squared)
        return (1 + distance + distance**2 / 3) * _decay(distance)

    def derivative(self, squared: Array) -> Array:
        distance = np.sqrt(5 * squared)
        return -5 / 6 * (1 + distance) * _decay(distance)

    def second_derivative(self, squared: Array) -> Array:
        return 25 / 12 * _decay(np.sqrt(5 * squared))


@dataclass(frozen=True)
class RationalQuadratic(Kernel):
    """``1 / (1 + s / 2)``: a mixture of Gaussians of all widths, with shape parameter 1."""

    def value(self, squared: Array) -> Array:
        return 1 / (1 + squared / 2)

    def derivative(self, squared: Array) -> Array:
        return -(self.value(squared) ** 2) / 2

    def second_derivative(self, squared: Array) -> Array:
        return self.value(squared) ** 3 / 2


KERNELS: dict[str, Kernel] = {
    "gaussian": Gaussian(),
    "matern32": Matern32(),
    "matern52": Matern52(),
    "rational_quadratic": RationalQuadratic(),
}

SAMPLE_DISTANCES = np.geomspace(0.013, 13, 7)


def check_kernel(kernel: Any) -> Kernel:
    """Return the kernel of this name, or a caller's own once its derivatives are confirmed."""
    if isinstance(kernel, str) and kernel in KERNELS:
        return KERNELS[kernel]
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be one of {', '.join(map(repr, KERNELS))}, or an instance of your own "
            f"subclass of krettah.Kernel, not {kernel!r}"
        )
    at, step = SAMPLE_DISTANCES, 1e-5 * SAMPLE_DISTANCES
    at_zero = kernel.value(np.zeros(2))
    if np.shape(at_zero) != (2,) or not 0 < at_zero[0] < np.inf:
        raise ValueError(
            "The kernel's value must map an array entry by entry, and be positive at 0"
        )
    pairs = {
        "derivative": (kernel.value, kernel.derivative),
        "second_derivative": (kernel.derivative, kernel.second_derivative),
    }
    for name, (function, derivative) in pairs.items():
        differences = (function(at + step) - function(at - step)) / (2 * step)
        if not np.allclose(derivative(at), differences, 1e-3, 1e-6 * at_zero[0]):
            raise ValueError(
                f"The kernel's {name} disagrees with finite differences. Take it with respect to "
                "the squared distance"
            )
    return kernel
