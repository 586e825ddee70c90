"""A file's array as named series over labelled times, as the report shows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krettah.formats.dataset import Dataset
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class SeriesView:
    """The axes along which a series runs, slowest first; the others tell series apart."""

    dataset: Dataset
    within: Sequence[int]

    @classmethod
    def of(cls, dataset: Dataset, model: Any) -> "SeriesView":
        order = dataset.values.ndim
        fitted = getattr(model, "_labels", None)
        within = [axis for axis in fitted.free if axis < order] if fitted else []
        return cls(
            dataset, within or [order - 1 if dataset.time_axis is None else dataset.time_axis]
        )

    @property
    def _across(self) -> list[int]:
        return [k for k in range(self.dataset.values.ndim) if k not in self.within]

    def matrix(self, tensor: Array) -> Array:
        """Return one row for each series."""
        moved = tensor.transpose(*self._across, *self.within)
        return moved.reshape(int(np.prod(moved.shape[: len(self._across)])), -1)

    def _label(self, axes: Sequence[int], flat: int) -> list[str]:
        shape, labelled = self.dataset.values.shape, self.dataset.labelled
        index = zip(axes, np.unravel_index(flat, [shape[k] for k in axes]), strict=True)
        return [str(labelled.labels[k][int(i)] if labelled else i) for k, i in index]

    def name(self, row: int) -> str:
        if not self._across:
            return "the series"
        parts = self._label(self._across, row)
        return " ".join(parts) if self.dataset.labelled else f"[{', '.join(parts)}]"

    def unit(self, row: int) -> str:
        if not (self.dataset.labelled and (columns := self.dataset.labelled.columns)):
            return ""
        index = np.unravel_index(row, [self.dataset.values.shape[k] for k in self._across] or [1])
        own = index[self._across.index(columns.axis)] if columns.axis in self._across else 0
        return columns.units.get(columns.names[int(own)], "")

    def time(self, column: int) -> str:
        return " + ".join(self._label(self.within, column))
