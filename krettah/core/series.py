"""Each series' level and spread, and the unit in which its errors are counted."""

from dataclasses import dataclass

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.core.scaling import ScalingRule, fit_scaling
from pymanopt_tt.linalg import Array

_FEW_SERIES = 32  # so few are a table's columns, each with a unit of its own
_MANY_UNITS = 500  # no one kind of series has spreads this far apart
_OTHER_UNIT = 8.0  # no spreads within a factor this wide: the series above have another unit


@dataclass(frozen=True)
class Levels:
    """``data / peak = offset + scale * standardised``, with one offset and scale per series."""

    offset: Array
    scale: Array
    peak: float

    @classmethod
    def of(cls, data: Observations, axes: Axes) -> "Levels":
        rule = ScalingRule(tuple(axes.across), exponents=(1.0, 0.0))
        scaling = fit_scaling(data, rule, axes.ordered, "float32")[0]
        return cls(scaling.offset.reshape(-1), scaling.scales[0].reshape(-1), scaling.peak)

    def standardize(self, values: Array, series: Array) -> Array:
        standardized = (values / np.float64(self.peak) - self.offset[series]) / self.scale[series]
        return standardized.astype(np.float32)

    def restore(self, values: Array, series: Array) -> Array:
        return (self.offset[series] + self.scale[series] * values) * self.peak

    def units(self) -> Array:
        """Return what each series' errors are divided by before they are added up.

        Many series with a continuum of spreads, such as busy and quiet roads, share one unit.
        """
        low, high = np.quantile(self.scale, [0.1, 0.9])
        if len(self.scale) <= _FEW_SERIES or high > _MANY_UNITS * low:
            return self.scale / self.scale.max()
        order = np.argsort(self.scale, kind="stable")
        jumps = self.scale[order][1:] / self.scale[order][:-1]
        units = np.empty(len(order))
        units[order] = np.cumprod([1, *np.where(jumps > _OTHER_UNIT, jumps, 1)])
        return units / units.max()
