"""What a method is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymanopt_tt.linalg import Array


@dataclass
class Problem:
    """Data with NaN in its gaps, its time axis and, for flows, the edges along axis 0."""

    data: Array
    time_axis: int
    edges: Any = None

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.data)

    @cached_property
    def zero_filled(self) -> Array:
        return np.where(self.seen, self.data, 0.0)

    @cached_property
    def size(self) -> float:
        """The root mean square of the observed entries."""
        return float(np.sqrt(np.nanmean(self.data**2))) or 1.0


def unfold(tensor: Array, axis: int) -> Array:
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def fold(matrix: Array, axis: int, shape: tuple[int, ...]) -> Array:
    return np.moveaxis(matrix.reshape(shape[axis], *shape[:axis], *shape[axis + 1 :]), 0, axis)
