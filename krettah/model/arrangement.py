"""How the data's axes are laid out for one model."""

from dataclasses import dataclass
from math import prod

import numpy as np

from krettah.core.observations import Observations, position_type, regroup
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class Arrangement:
    """The axes in ``rows`` come first and belong to U; the others follow and belong to V.

    With a ``period``, time is folded first: the time axis keeps the steps within one cycle, and
    the cycles become a further, last axis, which ``rows`` may name.

    With ``lags`` above 1, that many copies of the data, each delayed by one more step in time,
    are stacked along a new first axis. A column then holds a short stretch of time, so the
    model can relate one series to the recent past of another. The copies' predictions are
    averaged.
    """

    shape: tuple[int, ...]
    rows: tuple[int, ...]
    time_axis: int | None = None
    lags: int = 1
    period: int | None = None

    @property
    def folded_shape(self) -> tuple[int, ...]:
        if self.period is None or self.time_axis is None:
            return self.shape
        sizes = [self.period if k == self.time_axis else n for k, n in enumerate(self.shape)]
        return (*sizes, -(-self.shape[self.time_axis] // self.period))

    @property
    def order(self) -> list[int]:
        axes = range(len(self.folded_shape))
        return [*self.rows, *(axis for axis in axes if axis not in self.rows)]

    @property
    def arranged_shape(self) -> tuple[int, ...]:
        shape = self.folded_shape
        sizes = [shape[k] + (self.lags - 1) * (k == self.time_axis) for k in self.order]
        return (self.lags, *sizes) if self.lags > 1 else tuple(sizes)

    @property
    def split(self) -> int:
        return len(self.rows) + (self.lags > 1)

    @property
    def sides(self) -> tuple[int, int]:
        """The numbers of rows and of columns of the unfolding."""
        shape = self.arranged_shape
        return prod(shape[: self.split]), prod(shape[self.split :])

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of a table with one value per row, to broadcast against the arranged data."""
        return tuple(n if k < self.split else 1 for k, n in enumerate(self.arranged_shape))

    def rows_hold_series(self, along: int) -> bool:
        """Say whether U means the same at other indices along an axis."""
        return along not in self.rows and len(self.shape) not in self.rows

    def place(self, axis: int) -> int:
        """Return where one of the data's axes ends up."""
        return self.order.index(axis) + (self.lags > 1)

    def _reordered(self, positions: Array) -> Array:
        """Return the positions after folding, with the axes in their new order."""
        if self.period is not None and self.time_axis is not None:
            inner = prod(self.shape[self.time_axis + 1 :])
            positions = positions.astype(position_type(self.folded_shape))
            outer, rest = np.divmod(positions, inner * self.shape[self.time_axis])
            cycle, rest = np.divmod(rest, inner * self.period)
            positions = (outer * (inner * self.period) + rest) * self.folded_shape[-1] + cycle
        return regroup(positions, self.folded_shape, self.order)

    def _copies(self, positions: Array) -> Array:
        """Return, for each copy, where these reordered positions lie in it."""
        if self.time_axis is None or self.lags == 1:
            return positions
        shape, time = self.arranged_shape, self.place(self.time_axis)
        inner, positions = prod(shape[time + 1 :]), positions.astype(position_type(shape))
        length = self.folded_shape[self.time_axis]
        padded = positions + positions // (length * inner) * (self.lags - 1) * inner
        return np.concatenate([padded + k * (prod(shape[1:]) + inner) for k in range(self.lags)])

    def positions(self, positions: Array) -> Array:
        """Return the arranged positions of flat positions, one copy after another."""
        return self._copies(self._reordered(positions))

    def apply(self, data: Observations) -> Observations:
        if self.period is not None or self.order != sorted(self.order):
            moved = self._reordered(data.positions)
            data = Observations.from_unsorted(self.folded_shape, moved, data.values)
        values = np.tile(data.values, self.lags) if self.lags > 1 else data.values
        return Observations(self.arranged_shape, self._copies(data.positions), values)

    def undo(self, copy: Array, lag: int = 0) -> Array:
        """Return one copy of an arranged tensor, without the axis of lags, in the data's shape."""
        tensor, time = copy.transpose(np.argsort(self.order)), self.time_axis
        if time is None:
            return tensor
        before = (slice(None),) * time
        tensor = tensor[(*before, slice(lag, lag + self.folded_shape[time]))]
        if self.period is None:
            return tensor
        unfolded = (*self.shape[:time], -1, *self.shape[time + 1 :])
        return np.moveaxis(tensor, -1, time).reshape(unfolded)[(*before, slice(self.shape[time]))]
