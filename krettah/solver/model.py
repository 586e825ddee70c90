"""A fitted model: all that prediction needs, and nothing of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from krettah.data.scaling import Scaling
from krettah.objective.coefficients import Block
from krettah.objective.structure import Component, split_point
from krettah.objective.terms import Pair
from krettah.resources import require_memory
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class Model:
    """The structure, a point of its manifold, and the way back to the data's units."""

    components: Sequence[Component]
    point: Sequence[Any]
    scaling: Scaling

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components[0].u.sizes + self.components[0].v.sizes

    def blocks(self) -> list[Block]:
        return list(map(Block, self.components, split_point(self.components, self.point)))

    def unfolding(self) -> Pair:
        """Return the standardised model."""
        return Pair.join([block.model for block in self.blocks()])

    def reconstruct(self, dtype: Any) -> Array:
        """Return the whole tensor in the data's units."""
        size = prod(self.shape) * np.dtype(dtype).itemsize
        require_memory(size, f"The whole tensor of shape {self.shape}", "Use predict(indices)")
        left, right = (matrix.astype(dtype, copy=False) for matrix in self.unfolding())
        return self.scaling.restore((left @ right.T).reshape(self.shape))

    def predict(self, positions: Array) -> Array:
        """Return float64 values at flat positions, in the data's units."""
        values = self.unfolding().at(positions).astype(np.float64)
        return self.scaling.restore_at(values, positions, self.shape)
