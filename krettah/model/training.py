"""The observed entries in the forms that fits need. Fits of one search share the latest forms."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from math import prod
from typing import Any, TypeVar

import numpy as np

from krettah.core.observations import Observations
from krettah.core.scaling import Scaling, ScalingRule, fit_scaling
from krettah.model.arrangement import Arrangement
from krettah.model.specification import Specification

Value = TypeVar("Value")

_ENTRIES_PER_SERIES = 8  # with fewer, a series' own mean and spread are mostly noise
_SERIES_SEEN = 0.9  # the share of series that must have an entry, for the same reason
_KEPT_ENTRIES = 8_000_000  # entries in all the forms that are kept: some 70 MB
_TAIL, _WILD = 0.05, 1.0  # a wild value lies this many times the others' range beyond that range
_KEPT_FORMS = 12
_STALE_SCALING = 2.0  # a scaling is kept while it leaves a mean square within this factor of 1


class Training:
    """Observed entries to fit.

    Args:
        data: The entries, in the data's axes and units.
        shared: Whether several fits will use this, so that recent forms are worth keeping.
    """

    def __init__(self, data: Observations, shared: bool = False) -> None:
        self.data = data
        self._capacity = min(_KEPT_ENTRIES // len(data), _KEPT_FORMS) if shared else 0
        self._forms: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Training, (self.data, self._capacity > 0)

    def remembered(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return ``make()``, which must depend on nothing but the data and the key."""
        with self._lock:
            form = self._forms.pop(key, None)
        form = make() if form is None else form
        with self._lock:
            self._forms[key] = form
            while len(self._forms) > self._capacity:
                del self._forms[next(iter(self._forms))]
        return form

    def tamed(self) -> "Training":
        """Return the entries with wild values cut off, so that those set no scale and no start."""

        def make() -> Training:
            values = self.data.values
            low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
            reach = _WILD * (high - low) or np.inf
            cut = np.clip(values, low - reach, high + reach).astype(values.dtype)
            return Training(replace(self.data, values=cut), self._capacity > 0)

        return self.remembered("tamed", make)

    def arranged(self, layout: Arrangement) -> Observations:
        return self.remembered(layout, lambda: layout.apply(self.data))

    def _series_axes(self, layout: Arrangement) -> range | list[int]:
        """Return the axes that index the series, or one side's where series are poorly seen."""
        shape, split = layout.arranged_shape, layout.split
        if layout.time_axis is None:
            return range(split)
        data, time = self.arranged(layout), layout.place(layout.time_axis)
        series = [axis for axis in range(len(shape)) if axis != time]
        enough = _ENTRIES_PER_SERIES * prod(shape[k] for k in series) <= len(data)
        if enough and np.mean(data.sums(series) > 0) > _SERIES_SEEN:
            return series
        return range(split) if time >= split else range(split, len(shape))

    def _rule(self, specification: Specification, layout: Arrangement) -> ScalingRule:
        kind, power = specification.scaling, specification.power
        if kind in (None, "global"):
            return ScalingRule(None if kind is None else (), False, (0.0, 0.0), power)
        axes: Any = range(layout.split)
        exponents = specification.scale_exponents
        if specification.has_unit_priors:
            # Unequal scales would weigh the data term unequally against the prior.
            exponents = (0.0, 0.0)
        elif kind == "series":
            axes = self._series_axes(layout)
        axes = tuple(axis for axis in axes if layout.arranged_shape[axis] > 1)
        return ScalingRule(axes, specification.center, exponents, power)

    def standardized(
        self, specification: Specification, earlier: Scaling | None = None
    ) -> tuple[Scaling, Observations]:
        """Return the scaling and the scaled entries. ``earlier`` is kept if it still suits."""
        layout, dtype = specification.arrangement(self.data.shape), specification.dtype
        rule = self._rule(specification, layout)
        if earlier is not None and earlier.rule == rule:
            scaled = self._rescaled(layout, earlier, dtype)
            size = float(
                np.mean(np.square(scaled.values[:: len(scaled) // 10_000 + 1], dtype=float))
            )
            if rule.axes is None or 1 / _STALE_SCALING < size < _STALE_SCALING:
                return earlier, scaled
        smoothing = specification.kernels[0].smoothing
        ordered = tuple(layout.place(k) for k, weight in enumerate(smoothing) if weight)
        ordered = tuple(axis for axis in ordered if axis in (rule.axes or ()))
        scaling, scaled = self.remembered(
            (layout, rule, ordered, dtype),
            lambda: fit_scaling(self.arranged(layout), rule, ordered, dtype),
        )
        self.remembered((id(scaling), dtype), lambda: (scaling, scaled))
        return scaling, scaled

    def _rescaled(self, layout: Arrangement, scaling: Scaling, dtype: str) -> Observations:
        # The entry holds the scaling, so its identity cannot pass to another object.
        return self.remembered(
            (id(scaling), dtype),
            lambda: (scaling, scaling.standardize(self.arranged(layout), dtype)),
        )[1]
