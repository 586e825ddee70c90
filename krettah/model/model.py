"""A fitted model: all that prediction needs, and nothing of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from krettah.core.observations import chunks
from krettah.core.resources import require_memory
from krettah.core.scaling import Scaling, look_up
from krettah.model.arrangement import Arrangement
from krettah.objective.coefficients import Coefficients, thin_product
from krettah.objective.kernel_matrix import cast_kernel
from krettah.objective.structure import Side
from krettah.objective.terms import Pair
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class Origin:
    """What a kernel's ridge and width were derived from, so that a warm start can follow changes.

    Attributes:
        noise_ridge: The ridge at a shrinkage of 1 with no smoothing.
        bandwidth, decay: As they were asked for.
    """

    noise_ridge: float
    bandwidth: float | None
    decay: float


@dataclass(frozen=True)
class FittedKernel:
    """One kernel's ``U K V'``. It holds K itself, so prediction needs none of a caller's code."""

    u: Side
    v: Side
    u_factors: Sequence[Any]
    v_factors: Sequence[Any]
    landmarks: Array
    covariance: Array
    matrix: Array
    alpha: float
    origin: Origin

    def coefficients(self) -> tuple[Coefficients, Coefficients]:
        return (
            Coefficients(self.u, self.u_factors, self.alpha),
            Coefficients(self.v, self.v_factors, self.alpha),
        )

    def unfolding(self) -> Pair:
        u, v = self.coefficients()
        return thin_product(u, cast_kernel(self.matrix, u.basis.dtype), v)


def column_level(arrangement: Arrangement, scaling: Scaling) -> Array:
    """Return what a constant looks like along a standardised row, if scaling is by rows."""
    shape, split = arrangement.arranged_shape, arrangement.split
    return np.broadcast_to(1 / prod(scaling.scales[1:]), (*[1] * split, *shape[split:])).reshape(-1)


class Entries:
    """Some positions, prepared for evaluating any model of one arrangement and scaling."""

    def __init__(self, arrangement: Arrangement, scaling: Scaling, positions: Array) -> None:
        self._arrangement, self._scaling = arrangement, scaling
        arranged, shape = arrangement.positions(positions), arrangement.arranged_shape
        self._rows, self._columns = np.divmod(arranged, arrangement.sides[1])
        self._offset = look_up(scaling.offset, arranged, shape)
        self._scales = [look_up(scale, arranged, shape) for scale in scaling.scales]

    def values(self, unfolding: Pair, shifts: Array | None) -> Array:
        """Return float64 values in the data's units."""
        values, offset = unfolding.at(self._rows, self._columns).astype(np.float64), self._offset
        if shifts is not None:
            offset = offset + self._scales[0] * shifts.take(self._rows)
        values = self._scaling.restore(values, offset, self._scales)
        lags = self._arrangement.lags
        return values if lags == 1 else values.reshape(lags, -1).mean(axis=0)


@dataclass(frozen=True)
class Model:
    """The kernels, and the way back to the data's axes and units.

    Attributes:
        shifts: What the fit added to each row's offset, in units of the row's scale; or None.
    """

    arrangement: Arrangement
    scaling: Scaling
    kernels: Sequence[FittedKernel]
    shifts: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrangement.shape

    def unfolding(self) -> Pair:
        """Return the standardised model, without the shifts."""
        return Pair.join([kernel.unfolding() for kernel in self.kernels])

    def tables(self) -> list[Array]:
        """Return the scaling's offset, with the shifts added, and then its scales."""
        offset, scales = self.scaling.offset, self.scaling.scales
        if self.shifts is not None:
            offset = offset + scales[0] * self.shifts.reshape(self.arrangement.row_shape)
        return [offset, *scales]

    def _copy(self, unfolding: Pair, lag: int, dtype: Any) -> Array:
        """Return the tensor that one of the delayed copies gives."""
        layout, scaling, tables = self.arrangement, self.scaling, self.tables()
        left, shape = (
            unfolding.left.reshape(layout.lags, -1, unfolding.left.shape[1]),
            layout.arranged_shape,
        )
        if layout.lags > 1:
            tables, shape = [table[min(lag, len(table) - 1)] for table in tables], shape[1:]
        product = left[lag].astype(dtype) @ unfolding.right.astype(dtype, copy=False).T
        return layout.undo(scaling.restore(product.reshape(shape), tables[0], tables[1:]), lag)

    def reconstruct(self, dtype: Any) -> Array:
        """Return the whole tensor in the data's units."""
        return average([self], [1.0], dtype)

    def predict(self, positions: Array) -> Array:
        """Return float64 values at flat positions, in the data's units."""
        unfolding, result = self.unfolding(), np.empty(len(positions))
        for part in chunks(len(positions)):
            entries = Entries(self.arrangement, self.scaling, positions[part])
            result[part] = entries.values(unfolding, self.shifts)
        return result


def average(models: Sequence[Model], weights: Sequence[float], dtype: Any) -> Array:
    """Return a weighted sum of models' whole tensors, with two such tensors in memory at most."""
    shape, total = models[0].shape, None
    size = prod(shape) * np.dtype(dtype).itemsize
    require_memory(size, f"The whole tensor of shape {shape}", "Use predict(indices)")
    for model, weight in zip(models, weights, strict=True):
        unfolding, lags = model.unfolding(), model.arrangement.lags
        for lag in range(lags):
            part = model._copy(unfolding, lag, dtype)
            if weight != lags:
                part *= weight / lags
            total = np.ascontiguousarray(part) if total is None else np.add(total, part, out=total)
            del part
    assert total is not None
    return total
