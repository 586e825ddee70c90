"""Labelled and masked arrays: out to plain arrays, and back to the caller's type."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.data.observations import Observations, check_axis, observe
from pymanopt_tt.linalg import Array

_BEYOND_CHANCE = 2  # a few series are often all missing at once, which deserves no warning


@dataclass(frozen=True)
class Labelled:
    """An array with a name for each axis and a label for each index.

    ``cycle`` is the axis of the periods, if time has been folded.
    """

    values: Array
    names: Sequence[str]
    labels: Sequence[Sequence[Any]]
    cycle: int | None = None


def _is(data: Any, module: str, name: str) -> bool:
    # A caller who holds such an object has imported its library; nobody else needs it.
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _frame_values(frame: Any) -> Array:
    wrong = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    wrong = [name for name in wrong if frame[name].notna().to_numpy().any()]
    if wrong:
        raise ValueError(
            f"Column {wrong[0]!r} is not numeric. Move labels to the index, with set_index for "
            "a wide table or pivot for a long one"
        )
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def _aligned(mask: Any, data: Any) -> Any:
    """Put a labelled mask in the order of the labelled data."""
    try:
        if _is(mask, "xarray", "DataArray") and _is(data, "xarray", "DataArray"):
            ordered = mask.transpose(*data.dims)
            return ordered.sel({dim: data[dim] for dim in ordered.indexes if dim in data.indexes})
        if _is(mask, "pandas", "Series") and _is(data, "pandas", "Series"):
            return mask if mask.index.equals(data.index) else mask.loc[data.index]
        if _is(mask, "pandas", "DataFrame") and _is(data, "pandas", "DataFrame"):
            same = mask.index.equals(data.index) and mask.columns.equals(data.columns)
            return mask if same else mask.loc[data.index, data.columns]
    except (KeyError, ValueError):
        raise ValueError("The mask's labels differ from the data's; give it the same") from None
    return mask


class Input:
    """The caller's data, as observations, with the means to give a result its form.

    Attributes:
        flat: Whether it is a single series, which becomes a matrix of one column.
        cycle: See `Labelled`.
        samples: Whether a target came with it, so that its first axis runs over samples.
    """

    def __init__(
        self, data: Any, mask: Any = None, empty: bool = False, samples: bool = False
    ) -> None:
        self.samples, self.is_table = samples, _is(data, "pandas", "DataFrame")
        self._original, plain = data, data
        self.names: list[Any] | None = None
        self.labels: Sequence[Sequence[Any]] | None = None
        self.cycle = data.cycle if isinstance(data, Labelled) else None
        if isinstance(data, Labelled):
            plain, self.names, self.labels = data.values, list(data.names), data.labels
        elif _is(data, "pandas", "DataFrame"):
            plain, self.labels = _frame_values(data), data.axes
            self.names = [data.index.name or "index", data.columns.name or "columns"]
        elif _is(data, "pandas", "Series"):
            plain, self.labels = _frame_values(data.to_frame())[:, 0], data.axes
            self.names = [data.index.name or "index"]
        elif _is(data, "xarray", "DataArray"):
            plain, self.names = data.values, list(data.dims)
            self.labels = [data.get_index(dim) for dim in data.dims]
        self.observations: Observations = observe(plain, _aligned(mask, data), empty)
        self.flat = len(self.observations.shape) == 1
        if self.flat:
            self.observations = replace(self.observations, shape=(*self.observations.shape, 1))
            if self.names is not None and self.labels is not None:
                self.names, self.labels = [*self.names, "series"], [*self.labels, [""]]

    def times(self, axis: int) -> Array | None:
        """Return an axis' labels as integers, in nanoseconds if they are dates; else None."""
        labels: Any = None if self.labels is None else self.labels[axis]
        kind = getattr(getattr(labels, "dtype", None), "kind", "")
        if kind in ("M", "m"):
            return labels.as_unit("ns").asi8
        return np.asarray(labels) if kind == "i" else None

    def dated_axis(self) -> int | None:
        """Return the one axis that is labelled with dates in increasing order, if there is one."""
        labels: Any = self.labels or ()
        each = enumerate(labels)
        dated = [k for k, own in each if _is(own, "pandas", "DatetimeIndex") and len(own) > 1]
        ordered = len(dated) == 1 and labels[dated[0]].is_monotonic_increasing
        return dated[0] if ordered else None

    def axis(self, axis: Any, what: str) -> int | None:
        """Return the number of an axis given by number or by name; None stays None."""
        if self.names is not None and isinstance(axis, str):
            if axis not in self.names:
                raise ValueError(f"{what} must be one of {self.names}, not {axis!r}")
            return self.names.index(axis)
        order = len(self.observations.shape) - self.flat
        return None if axis is None else check_axis(axis, order, what)

    def warn_of_empty_slices(self, domain: Array | None = None) -> None:
        """Name the slices with nothing observed, apart from those outside ``domain``."""
        data = self.observations
        for axis in range(len(data.shape)):
            empty, size = data.sums([axis]) == 0, data.size // data.shape[axis]
            by_chance = data.shape[axis] * (1 - data.density) ** size
            if size == 1 or np.count_nonzero(empty) < _BEYOND_CHANCE * (by_chance - 1):
                continue
            if domain is not None:
                others = tuple(k for k in range(domain.ndim) if k != axis)
                empty = empty & domain.any(axis=others, keepdims=True)
            found = np.flatnonzero(empty)
            if len(found):
                shown = [str(k if self.labels is None else self.labels[axis][k]) for k in found[:8]]
                rest = f" and {len(found) - 8} more" if len(found) > 8 else ""
                name = f"axis {axis}" if self.names is None else repr(self.names[axis])
                warnings.warn(
                    f"Nothing is observed at {', '.join(shown)}{rest} of {name}. Values there "
                    "come from neighbours and averages alone, and may be far off",
                    stacklevel=4,
                )

    def wrap(self, filled: Array) -> Any:
        """Return a filled array as the type that came in, with its labels."""
        original, filled = self._original, filled[:, 0] if self.flat else filled
        if _is(original, "pandas", "Series"):
            return type(original)(filled, original.index, name=original.name)
        if _is(original, "pandas", "DataFrame"):
            frame = sys.modules["pandas"].DataFrame(filled, original.index, original.columns)
            frame.attrs = dict(original.attrs)
            return frame
        if _is(original, "xarray", "DataArray"):
            return original.copy(data=filled)
        return np.ma.masked_array(filled) if np.ma.isMaskedArray(original) else filled
