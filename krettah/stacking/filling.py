"""Every ingredient's fill of one tensor, and their combination."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.core.resources import map_threads
from krettah.core.series import Levels
from krettah.ingredients.local.kernel import Fill, LocalKernel
from krettah.stacking.combiner import Combiner, tree_inputs
from krettah.stacking.context import Context
from pymanopt_tt.linalg import Array

_PART = 1 << 15  # entries whose features stay in the cache


class Ingredients:
    """The fills of one tensor's gaps, in standardised units.

    Args:
        data: The observed entries.
        axes, levels: Their roles and their standardisation.
        low_rank: The KReTTaH models' average, in the data's units and shape.
        local: Each local kernel's fill.
        threads: The most threads.
    """

    def __init__(
        self,
        data: Observations,
        axes: Axes,
        levels: Levels,
        low_rank: Array,
        local: Sequence[Fill],
        threads: int = 1,
    ) -> None:
        self.context, self.levels, self.low_rank = Context(data, axes, levels), levels, low_rank
        self._local, self._timed, self._completed = local, axes.timed, False
        self.threads = threads
        self.parts = [slice(start, start + _PART) for start in range(0, data.size, _PART)]

    def gaps(self, part: slice) -> Array:
        """Return the flat positions of the gaps in one of the `parts`."""
        return np.flatnonzero(~self.context.mask.reshape(-1)[part]) + part.start

    def _modelled(self, positions: Array) -> list[Array]:
        series = self.context.locate(positions)[0]
        fills = [
            self.low_rank.reshape(-1)[positions],
            *(fill.at(positions) for fill in self._local),
        ]
        return [self.levels.standardize(fill, series) for fill in fills]

    def at(self, positions: Array) -> Array:
        """Return a column for each fill. Where one has no value, KReTTaH's stands in."""
        columns = self._modelled(positions)
        if self._timed:
            columns.append(self.context.interpolate(positions))
        fills = np.column_stack(columns)
        return np.where(np.isnan(fills), fills[:, :1], fills)

    def completed(self, low_rank_share: float) -> Context:
        """Return the context, with a mix of KReTTaH and the local kernels in its gaps."""

        def complete(part: slice) -> None:
            positions = self.gaps(part)
            first, *others = self._modelled(positions)
            local = np.mean(others, axis=0) if others else first
            mixed = low_rank_share * first + (1 - low_rank_share) * local
            self.context.complete(positions, np.where(np.isnan(mixed), first, mixed))

        if not self._completed:
            map_threads(complete, self.parts, self.threads)
            self._completed = True
        return self.context


@dataclass(frozen=True)
class Combination:
    """All that turns the KReTTaH models' average into the fill and its distribution.

    Attributes:
        kernels: The local kernels.
        low_rank_share: KReTTaH's share in the fill from which a gap's context is read.
        similar: For each series, the ones most like it.
        fitted_series: For each, whether anything of it was observed.
        non_negative_series: For each, whether it has shown that it is never negative.
        places: For each, its coordinates; or None.
    """

    axes: Axes
    levels: Levels
    kernels: list[LocalKernel]
    low_rank_share: float
    similar: Array
    fitted_series: Array
    non_negative_series: Array
    places: Array | None
    combiner: Combiner

    def estimate(
        self, ingredients: Ingredients, positions: Array, sized: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the series, the standardised fill and, if asked for, the size of its error."""
        context, combiner = ingredients.context, self.combiner
        series, strata = context.locate(positions)[0], context.strata.reshape(-1)[positions]
        fills = ingredients.at(positions)
        value, size = combiner.mixture(fills, series, strata), np.zeros(0)
        if sized or combiner.corrections:
            features = ingredients.completed(self.low_rank_share).features(positions, self.similar)
            inputs = tree_inputs(fills, value, features)
            size = combiner.size(series, strata, inputs)
            if combiner.corrections:
                value = value + size * combiner.correction(inputs)
        return series, value, size
