"""All that describes a model, apart from the data and the solver."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from krettah.core.resources import require_memory
from krettah.model.arrangement import Arrangement
from krettah.model.priors import acts_in_data_units
from krettah.objective.kernels import Gaussian, Kernel
from krettah.objective.regularizers import Regularizer
from krettah.objective.structure import Side
from pymanopt_tt.ranks import Ranks, clip_ranks


@dataclass(frozen=True)
class KernelSettings:
    """One kernel's settings. Landmarks and ranks are clipped to what is possible.

    Attributes:
        n_landmarks: The number of landmarks.
        ranks: For U and for V, each in the order of its own train.
        smoothing: One weight per axis of the folded data.
        alpha: The ridge; None derives it from ``shrinkage``.
        shrinkage: The ridge as a fraction of the one that would just remove pure noise of the
            data's size. It means about the same whatever the shape, density and other settings.
        bandwidth: The starting covariance is this times the identity; None derives it from
            ``decay``, as `bandwidth_for_decay` does.
    """

    n_landmarks: int
    ranks: tuple[Ranks, Ranks]
    smoothing: tuple[float, ...]
    kernel: Kernel = field(default_factory=Gaussian)
    alpha: float | None = None
    shrinkage: float = 0.1
    bandwidth: float | None = None
    decay: float = 0.5


@dataclass(frozen=True)
class Specification:
    """`KReTTaH`'s arguments of the same names, validated. It holds no sizes of the data."""

    row_axes: tuple[int, ...]
    kernels: tuple[KernelSettings, ...]
    time_axis: int | None = None
    lags: int = 1
    period: int | None = None
    merge_axes: bool = False
    hadamard: tuple[int, int] = (1, 1)
    landmark_dim: int = 5
    landmark_method: str = "maxmin"
    learn_covariance: bool = True
    regularizers: tuple[Regularizer, ...] = ()
    scaling: str | None = "series"
    center: bool = True
    scale_exponents: tuple[float, float] = (0.5, 0.0)
    power: float = 1.0
    fit_offsets: bool = False
    init: str = "spectral"
    dtype: str = "float64"
    loss: str = "squared"

    def with_kernel(self, k: int, **changes: Any) -> "Specification":
        kernels = list(self.kernels)
        kernels[k] = replace(kernels[k], **changes)
        return replace(self, kernels=tuple(kernels))

    def arrangement(self, shape: tuple[int, ...]) -> Arrangement:
        return Arrangement(shape, self.row_axes, self.time_axis, self.lags, self.period)

    @property
    def has_unit_priors(self) -> bool:
        """Whether some regularizer acts in the data's units."""
        return any(map(acts_in_data_units, self.regularizers))

    def sides(self, shape: tuple[int, ...], kernel: KernelSettings) -> tuple[Side, Side, int]:
        """Return a kernel's U, its V and its number of landmarks, clipped to a shape."""
        layout = self.arrangement(shape)
        sizes, split = layout.arranged_shape, layout.split
        smoothing = (0.0,) * (self.lags > 1) + tuple(kernel.smoothing[k] for k in layout.order)
        count, sides = min(kernel.n_landmarks, layout.sides[1]), []
        for k, axes in enumerate((slice(split), slice(split, None))):
            modes = (prod(sizes[axes]),) if self.merge_axes else sizes[axes][:: -1 if k else 1]
            ranks = clip_ranks((*modes, count), kernel.ranks[k])
            side = Side(
                sizes=sizes[axes],
                smoothing=smoothing[axes],
                merged=self.merge_axes,
                flipped=k == 1,
                ranks=ranks,
                depth=self.hadamard[k],
                full_rank=self.merge_axes and self.hadamard[k] == 1 and ranks[1] == count,
            )
            sides.append(side)
        return sides[0], sides[1], count

    def bytes_needed(self, shape: tuple[int, ...], observed: int) -> float:
        """Estimate a fit's peak memory. The multiples count the arrays that a step keeps alive."""
        numbers = 2 * observed * self.lags
        for kernel in self.kernels:
            *sides, count = self.sides(shape, kernel)
            numbers += 20 * count**2
            for side in sides:
                sizes = (*side.mode_sizes, count)
                cores = sum(map(prod, zip(side.ranks[:-1], sizes, side.ranks[1:], strict=True)))
                wide = count if side.depth == 1 else 4 * count
                dense = 0 if side.full_rank else side.size * (10 * side.ranks[-2] + wide)
                numbers += side.depth * (dense + 14 * cores)
        return numbers * np.dtype(self.dtype).itemsize

    def check_memory(self, shape: tuple[int, ...], observed: int) -> None:
        """Fail before anything large is allocated if the fit would not fit."""
        layout = self.arrangement(shape)
        require_memory(
            self.bytes_needed(shape, observed),
            f"A fit of shape {shape} at split={layout.split}, with {max(layout.sides):,} rows on "
            "one side,",
            "Choose a split that balances the two sides, or lower n_landmarks, ranks or n_kernels",
        )
