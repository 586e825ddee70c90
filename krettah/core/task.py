"""Data to fit, with what is known of it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.control import Control
from krettah.core.observations import Observations
from krettah.core.weights import robust_spread
from pymanopt_tt.linalg import Array

_WILD = 4.0  # robust standard deviations


class Graph(NamedTuple):
    """The edges along one axis of the data."""

    edges: list[tuple[Any, Any]]
    axis: int


@dataclass(frozen=True)
class Task:
    """Data to fit or to fill, and what is known of it. It never includes held-out entries.

    Attributes:
        places: Coordinates, one row for each series, or None.
        non_negative: Whether the whole data, and not just this part of it, has no negative value.
        flat: Whether the caller's data is one series, which is held here as a column.
        changed: The axes along which this data lies elsewhere than the fitted tensor.
        ample: Whether such data is enough for a fit of its own.
        share: The ingredient's share of the fill, by which it may ration its work on such data.
        cache: For what the fits of this data have in common.
    """

    data: Observations
    axes: Axes
    seed: int = 0
    control: Control = field(default_factory=Control)
    threads: int = 1
    places: Array | None = None
    graph: Graph | None = None
    non_negative: bool = False
    flat: bool = False
    changed: Collection[int] = ()
    ample: bool = True
    share: float = 1.0
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def time_axis(self) -> int | None:
        return self.axes.time

    def related(self) -> Observations:
        """Return the data without its stray series."""
        data, axes = self.data, self.axes
        return data.subset(~axes.is_stray(data.positions, data.shape)) if axes.strays else data

    def array(self) -> Array:
        """Return a new array of the data, with NaN in its gaps."""
        return self.data.dense()[:, 0] if self.flat else self.data.dense()


@dataclass(frozen=True, kw_only=True)
class Tuning(Task):
    """A task, and held-out entries on which to compare its fits.

    Attributes:
        weights: Multiply their errors, so that the norm is a relative error in which series
            count alike and each kind of gap counts as much as it does among the real gaps.
        gaps: A number shared by those that were held out as one gap.
    """

    held: Observations
    weights: Array
    gaps: Array

    def residuals(self, predictions: Array) -> Array:
        return (predictions - self.held.values) * self.weights


class RobustTuning(Tuning):
    """The same, with wild errors cut off."""

    def residuals(self, predictions: Array) -> Array:
        errors = super().residuals(predictions)
        return np.clip(errors, -(most := _WILD * robust_spread(errors)), most)
