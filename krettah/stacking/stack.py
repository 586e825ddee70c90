"""All that `Imputer` has learned, and how it fills the fitted tensor or another."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from krettah.core.observations import Observations
from krettah.core.resources import map_threads
from krettah.ingredients.local.kernel import Fill, learn
from krettah.ingredients.low_rank.trial import Control, fit_steps
from krettah.model.model import Model, average
from krettah.model.specification import Specification
from krettah.model.training import Training
from krettah.model.transfer import MOST_STEPS, can_transfer, transfer
from krettah.stacking import budget
from krettah.stacking.filling import Combination, Ingredients
from krettah.stacking.unobserved import fill_from_neighbours
from pymanopt_tt.linalg import Array

_REFIT_SHARE = 0.25  # new data this large, against the fitted, supports a model of its own
_NEGLIGIBLE = 0.02  # a share of the fill for which it is not worth fitting one
# A model with a small share of the fill need not converge; the steps rise between these shares.
_TRANSFER_SHARES, _TRANSFER_STEPS = (0.02, 0.3), (7, MOST_STEPS)


@dataclass(frozen=True)
class Ensemble:
    """KReTTaH models, and what is combined with their average.

    Attributes:
        non_negative: Whether fills are cut off at zero.
        combination: None if the models' average is all there is.
        gap_values: The fitted tensor's fill, with NaN at its observed entries; or None. The
            local kernel needs the observed entries to give it, and those are not kept.
    """

    models: Sequence[Model]
    specifications: Sequence[Specification]
    weights: Sequence[float]
    non_negative: bool = False
    combination: Combination | None = None
    gap_values: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.models[0].shape

    def _floored(self, values: Array) -> Array:
        return np.maximum(values, 0, out=values) if self.non_negative else values

    def reconstruct(self, dtype: Any) -> Array:
        tensor = self._floored(average(self.models, self.weights, dtype))
        if self.gap_values is not None:
            np.copyto(tensor, self.gap_values, where=~np.isnan(self.gap_values))
        return tensor

    def predict(self, positions: Array) -> Array:
        values = self._floored(np.dot(self.weights, [m.predict(positions) for m in self.models]))
        if self.gap_values is None:
            return values
        stored = self.gap_values.reshape(-1)[positions]
        return np.where(np.isnan(stored), values, stored)

    def floor(self, data: Observations) -> Array:
        """Return each series' least value. New data may be negative where the old was not."""
        negative, combination = data.values < 0, self.combination
        if combination is None or (self.non_negative and not negative.any()):
            floored = np.full([1] * len(data.shape), self.non_negative and not negative.any())
        else:
            floored = data.subset(negative).sums(combination.axes.across) == 0
            floored &= combination.non_negative_series.reshape(floored.shape)
        return np.where(floored, 0, -np.inf).astype(data.values.dtype)

    def _low_rank(self, data: Observations, changed: Collection[int]) -> tuple[Array | None, float]:
        """Return the models' average for data with other indices along the ``changed`` axes.

        The second result is the weight of the models that could not be carried over.
        """
        share = 1.0 if self.combination is None else self.combination.low_rank_share
        models, weights, lost = [], [], 0.0
        for model, specification, weight in zip(
            self.models, self.specifications, self.weights, strict=True
        ):
            if changed and can_transfer(model, changed):
                steps = int(np.interp(share * weight, _TRANSFER_SHARES, _TRANSFER_STEPS))
                model = transfer(model, data, changed, specification.regularizers, steps)
            elif changed and self._is_large(data) and share > _NEGLIGIBLE:
                model = fit_steps(
                    specification, Training(data), budget.FOLD_STEPS[0], 0, Control()
                )[0]
            elif changed:
                lost += weight
                continue
            models.append(model)
            weights.append(weight)
        if not models:
            return None, 1.0
        return average(models, list(np.divide(weights, sum(weights))), data.values.dtype), lost

    def _is_large(self, data: Observations) -> bool:
        return data.size >= _REFIT_SHARE * prod(self.shape) and len(data) > 1

    def _local(
        self, combination: Combination, data: Observations, changed: Collection[int], threads: int
    ) -> list[Fill]:
        """Return each local kernel's fill. A covariance of old days says nothing of new ones."""
        fills: list[Fill] = []
        for kernel in combination.kernels:
            layout = kernel.layout
            if set(changed).isdisjoint(layout.series_axes(len(data.shape))):
                fills.append(kernel.fill(data, budget.MEAN_STEPS, threads))
            elif self._is_large(data) or (len(data) and not fills):
                fills.append(learn(data, layout, budget.SCHEDULES[1], 0, threads=threads)[1])
            else:
                fills.append(fills[0] if fills else Fill.empty(layout, kernel.scaling, data.shape))
        return fills

    def ingredients(
        self,
        data: Observations,
        changed: Collection[int],
        threads: int,
        fills: Sequence[Fill] | None = None,
    ) -> Ingredients:
        """Fill the data with each ingredient. ``fills`` are the local kernels', if known."""
        combination = self.combination
        assert combination is not None
        if fills is None:
            fills = self._local(combination, data, changed, threads)
        axes, levels = combination.axes, combination.levels
        low_rank, lost = self._low_rank(data, changed)
        # The first local kernel stands in; or else the other models, or the series' level.
        if low_rank is None or lost:
            everywhere = np.arange(data.size)
            if low_rank is None:
                low_rank = levels.restore(np.zeros(()), axes.locate(everywhere, data.shape)[0])
            low_rank = low_rank.reshape(data.shape)
            if fills:
                local = fills[0].at(everywhere).reshape(data.shape)
                low_rank += lost * np.nan_to_num(local - low_rank)
        return Ingredients(data, axes, levels, low_rank, fills, threads)

    def combined(
        self, data: Observations, ingredients: Ingredients, sizes: Array | None = None
    ) -> Array:
        """Return the filled tensor, in the place of the low-rank one.

        ``sizes``, an array of the data's shape, receives the sizes of the gaps' errors.
        """
        combination, tensor = self.combination, ingredients.low_rank
        assert combination is not None
        levels, axes = combination.levels, combination.axes

        def fill(part: slice) -> None:
            if not len(positions := ingredients.gaps(part)):
                return
            series, value, size = combination.estimate(ingredients, positions, sizes is not None)
            tensor.reshape(-1)[positions] = levels.restore(value, series)
            if sizes is not None:
                sizes.reshape(-1)[positions] = size * levels.scale[series] * levels.peak

        if sizes is not None or combination.combiner.corrections:
            ingredients.completed(combination.low_rank_share)
        map_threads(fill, ingredients.parts, ingredients.threads)
        np.maximum(tensor, self.floor(data), out=tensor)
        data.paste(tensor)
        live = ingredients.context.mask.any(axis=tuple(axes.within)).reshape(-1)
        if combination.places is not None and not live.all():
            matrix = axes.as_matrix(tensor)
            fill_from_neighbours(matrix, live, combination.places)
            tensor[...] = axes.from_matrix(matrix, data.shape)
        if sizes is not None and not live.all():
            # Held-out entries cannot measure an empty series, which may be like any other.
            matrix, spreads = axes.as_matrix(tensor), axes.as_matrix(sizes)
            unknown = ~(live | combination.fitted_series)
            apart = np.abs(matrix[live] - matrix[live].mean(axis=0)).mean(axis=0)
            spreads[unknown] = np.maximum(spreads[unknown], apart)
            sizes[...] = axes.from_matrix(spreads, data.shape)
        return tensor

    def fill(self, data: Observations, changed: Collection[int], threads: int) -> Array:
        """Return the data with its gaps filled."""
        if self.combination is not None:
            return self.combined(data, self.ingredients(data, changed, threads))
        tensor = self._low_rank(data, changed)[0]
        if tensor is None:
            raise ValueError("This model cannot be carried over to so little new data; fit it anew")
        return data.paste(np.maximum(tensor, self.floor(data), out=tensor))
