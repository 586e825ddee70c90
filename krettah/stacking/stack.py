"""All that `Imputer` has learned, and how it fills the fitted tensor or another."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.core.series import Levels
from krettah.core.task import Graph, Task
from krettah.ingredients.contest import Candidate
from krettah.stacking.combiner import Combiner
from krettah.stacking.context import similar_series
from krettah.stacking.filling import Fills, Part, fills_of
from krettah.stacking.spread import SCORES
from krettah.stacking.unobserved import by_conservation, by_distance, mend
from pymanopt_tt.linalg import Array

_NINE_IN_TEN = 1.645  # standard deviations
_AMPLE = 0.25  # new data this large, against the fitted, supports a fit of its own


@dataclass(frozen=True)
class SeriesFacts:
    """What is known of the series, one entry or row for each.

    Attributes:
        similar: The series most like it. If empty, they are found with each fill.
        fitted: Whether anything of it was observed.
        non_negative: Whether it has shown that it is never negative.
        places: Its coordinates; or None.
        graph: The edges that one axis runs over; or None.
    """

    axes: Axes
    levels: Levels
    similar: Array
    fitted: Array
    non_negative: Array
    places: Array | None
    graph: Graph | None


class Unseen(NamedTuple):
    """The RMSE to expect in the empty series, with NaN elsewhere; and that of a mean of others."""

    errors: Array
    plain: float


@dataclass(frozen=True)
class Stack:
    """Fitted ingredients by name, and what turns their fills into one.

    Attributes:
        flat: Whether the caller's data is one series.
        non_negative: Whether fills are cut off at zero.
        series, combiner: None if a standalone ingredient is all there is.
        gap_values: The fitted tensor's fill, with NaN at its observed entries; or None. Most
            ingredients need the observed entries to give it, and those are not kept.
        screens: Whether wild values in new data are left out. Earlier formats took them as data.
        restores_links: Whether draws make up for what a fill lacks of the series' correlations.
    """

    shape: tuple[int, ...]
    parts: Mapping[str, Part]
    seed: int
    flat: bool
    non_negative: bool
    series: SeriesFacts | None = None
    combiner: Combiner | None = None
    gap_values: Array | None = None
    screens: bool = True
    restores_links: bool = True

    def calibration(self) -> tuple[SeriesFacts, Combiner]:
        if self.series is None or self.combiner is None:
            raise ValueError(
                "This model holds no calibration of its errors: it was saved by an earlier release "
                "or as a checkpoint, or its data was too sparse or too large to form. Fit it again"
            )
        return self.series, self.combiner

    def task(self, data: Observations, changed: Collection[int] = (), threads: int = 1) -> Task:
        """Return the task of filling data with other indices along the ``changed`` axes."""
        return Task(
            data,
            self.series.axes if self.series else Axes(len(self.shape), 0, False),
            threads=threads,
            places=self.series.places if self.series else None,
            flat=self.flat,
            changed=changed,
            ample=data.size >= _AMPLE * prod(self.shape) and len(data) > 1,
        )

    def _floored(self, values: Array) -> Array:
        return np.maximum(values, 0, out=values) if self.non_negative else values

    def _standalone(self, dtype: Any) -> tuple[Part | None, Task]:
        part = next((part for part in self.parts.values() if part.ingredient.standalone), None)
        return part, self.task(Observations(self.shape, np.zeros(0, int), np.zeros(0, dtype)))

    def reconstruct(self, dtype: Any) -> Array:
        """Return the fitted tensor's fill, and a standalone model's values or NaN elsewhere."""
        part, task = self._standalone(dtype)
        fills = part.ingredient.fills(task, part.states, part.weights) if part else None
        tensor = self._floored(np.asarray(fills[0].values)) if fills else task.data.dense()
        if self.gap_values is not None:
            np.copyto(tensor, self.gap_values, where=~np.isnan(self.gap_values))
        return tensor

    def predict(self, positions: Array) -> Array:
        (part, task), values = self._standalone(float), np.full(len(positions), np.nan)
        if part is not None:
            members: list[Any] = [part.ingredient.fill(task, state) for state in part.states]
            values = self._floored(np.dot(part.weights, [each(positions) for each in members]))
        if self.gap_values is None:
            return values
        stored = self.gap_values.reshape(-1)[positions]
        return np.where(np.isnan(stored), values, stored)

    def floor(self, data: Observations) -> Array:
        """Return each series' least value. New data may be negative where the old was not."""
        negative = data.values < 0
        if self.series is None or (self.non_negative and not negative.any()):
            floored = np.full([1] * len(data.shape), self.non_negative and not negative.any())
        else:
            floored = data.subset(negative).sums(self.series.axes.across) == 0
            floored &= self.series.non_negative.reshape(floored.shape)
        return np.where(floored, 0, -np.inf).astype(data.values.dtype)

    def fill(self, task: Task, sizes: Array | None = None) -> Array:
        """Return the data with its gaps filled: `mixed`, and then `mend`."""
        tensor = self.mixed(task, sizes)
        if self.combiner is not None:
            self.mend(tensor, task.data, sizes)
        return tensor

    def mixed(
        self,
        task: Task,
        sizes: Array | None = None,
        fits: Mapping[str, Sequence[Candidate]] | None = None,
    ) -> Array:
        """Return the data with the ingredients' corrected mixture in its gaps.

        Args:
            task: The data.
            sizes: An array of its shape, which receives the sizes of the gaps' errors.
            fits: The parts' fits, if they are to this very data.
        """
        data = task.data
        if self.combiner is None:
            ((only,),) = fills_of(self.parts, task).values()
            if callable(only.values):
                raise ValueError(
                    "This model cannot be carried over to so little new data; fit it anew"
                )
            return data.paste(np.maximum(only.values, self.floor(data), out=only.values))
        facts, combiner = self.calibration()
        fills, levels = Fills(task, facts.levels, self.parts, fits), facts.levels
        described = sizes is not None or combiner.corrections
        context, tensor = fills.completed() if described else fills.context, fills.base
        similar = facts.similar if len(facts.similar) else similar_series(context.values)

        def fill(positions: Array) -> None:
            series, strata = context.locate(positions)[0], context.strata.reshape(-1)[positions]
            features = context.features(positions, similar) if described else None
            value, size = combiner(fills.at(positions), series, strata, features)
            tensor.reshape(-1)[positions] = levels.restore(value, series)
            if sizes is not None:
                sizes.reshape(-1)[positions] = size * levels.scale[series] * levels.peak

        fills.for_gaps(fill)
        data.paste(np.maximum(tensor, self.floor(data), out=tensor))
        return tensor

    def mend(self, tensor: Array, data: Observations, sizes: Array | None) -> Unseen | None:
        """Fill anew the series with nothing observed, as far as a graph or places tell of them."""
        facts, combiner = self.calibration()
        across = facts.axes.across if facts.graph is None else [facts.graph.axis]
        live = data.sums(across) > 0
        if live.all() or np.count_nonzero(live) < 2:
            return None
        order = [*across, *(axis for axis in range(tensor.ndim) if axis not in across)]
        moved, rows = tensor.transpose(order), live.reshape(-1)
        matrix, mended = moved.reshape(len(rows), -1), None
        if facts.graph is not None:
            mended = mend(matrix, rows, by_conservation(facts.graph.edges))
        elif facts.places is not None:
            mended = mend(matrix, rows, by_distance(facts.places))
        if mended is not None:
            moved[...] = matrix.reshape(moved.shape)
            data.paste(np.maximum(tensor, self.floor(data), out=tensor))
        if sizes is not None:
            spreads = (view := sizes.transpose(order)).reshape(len(rows), -1)
            if mended is not None:
                unit = np.abs(np.interp([-_NINE_IN_TEN, _NINE_IN_TEN], SCORES, combiner.quantiles))
                spreads[~rows] = mended.widths[:, None] / (unit.mean() or 1)
            else:  # held-out entries cannot measure an empty series, which may be like any other
                others, unknown = matrix[rows], ~(rows | facts.fitted)
                apart = np.abs(others - others.mean(axis=0)).mean(axis=0)
                spreads[unknown] = np.maximum(spreads[unknown], apart)
            view[...] = spreads.reshape(view.shape)
        if mended is None:
            return None
        errors = np.full(live.shape, np.nan)
        errors[~live] = mended.errors
        return Unseen(errors, mended.plain)
