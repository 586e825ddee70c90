"""How the data's axes are laid out for one model."""

from dataclasses import dataclass
from math import prod

import numpy as np

from krettah.data.observations import Observations, position_type, regroup
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class Arrangement:
    """The axes in ``rows`` come first and belong to U; the others follow and belong to V.

    With ``lags`` above 1, that many copies of the data, each delayed by one more step in time,
    are stacked along a new first axis. A column then holds a short stretch of time, so the
    model can relate one series to the recent past of another. The copies' predictions are
    averaged.
    """

    shape: tuple[int, ...]
    rows: tuple[int, ...]
    time_axis: int | None = None
    lags: int = 1

    @property
    def order(self) -> list[int]:
        return [*self.rows, *(axis for axis in range(len(self.shape)) if axis not in self.rows)]

    @property
    def arranged_shape(self) -> tuple[int, ...]:
        sizes = [self.shape[k] + (self.lags - 1) * (k == self.time_axis) for k in self.order]
        return (self.lags, *sizes) if self.lags > 1 else tuple(sizes)

    @property
    def split(self) -> int:
        return len(self.rows) + (self.lags > 1)

    def place(self, axis: int) -> int:
        """Return where one of the data's axes ends up."""
        return self.order.index(axis) + (self.lags > 1)

    def _copies(self, positions: Array) -> Array:
        """Return, for each copy, where these positions lie in it."""
        if self.time_axis is None or self.lags == 1:
            return positions
        shape, time = self.arranged_shape, self.place(self.time_axis)
        inner, positions = prod(shape[time + 1 :]), positions.astype(position_type(shape))
        padded = (
            positions + positions // (self.shape[self.time_axis] * inner) * (self.lags - 1) * inner
        )
        return np.concatenate([padded + k * (prod(shape[1:]) + inner) for k in range(self.lags)])

    def positions(self, positions: Array) -> Array:
        """Return the arranged positions of flat positions, one copy after another."""
        return self._copies(regroup(positions, self.shape, self.order))

    def apply(self, data: Observations) -> Observations:
        if self.order != sorted(self.order):
            moved = regroup(data.positions, self.shape, self.order)
            data = Observations.from_unsorted(self.shape, moved, data.values)
        values = np.tile(data.values, self.lags) if self.lags > 1 else data.values
        return Observations(self.arranged_shape, self._copies(data.positions), values)

    def undo(self, tensor: Array) -> Array:
        """Return an arranged tensor in the data's shape."""
        if self.time_axis is not None and self.lags > 1:
            lead, length = (
                (slice(None),) * self.order.index(self.time_axis),
                self.shape[self.time_axis],
            )
            copies = [copy[(*lead, slice(k, k + length))] for k, copy in enumerate(tensor)]
            tensor = sum(copies[1:], copies[0]) / self.lags
        return tensor.transpose(np.argsort(self.order))
