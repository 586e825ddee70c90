"""Labelled and masked arrays: out to plain arrays, and back to the caller's type."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krettah.data.observations import Observations, check_axis, observe
from pymanopt_tt.linalg import Array


@dataclass(frozen=True)
class Labelled:
    """An array with a name for each axis and a label for each index."""

    values: Array
    names: Sequence[str]
    labels: Sequence[Sequence[Any]]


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
        if _is(mask, "pandas", "DataFrame") and _is(data, "pandas", "DataFrame"):
            same = mask.index.equals(data.index) and mask.columns.equals(data.columns)
            return mask if same else mask.loc[data.index, data.columns]
    except (KeyError, ValueError):
        raise ValueError("The mask's labels differ from the data's; give it the same") from None
    return mask


class Input:
    """The caller's data, as observations, with the means to give a result its form."""

    def __init__(self, data: Any, mask: Any = None) -> None:
        self._original, plain = data, data
        self.names: list[Any] | None = None
        self.labels: Sequence[Sequence[Any]] | None = None
        if isinstance(data, Labelled):
            plain, self.names, self.labels = data.values, list(data.names), data.labels
        elif _is(data, "pandas", "DataFrame"):
            plain, self.labels = _frame_values(data), data.axes
            self.names = [data.index.name or "index", data.columns.name or "columns"]
        elif _is(data, "xarray", "DataArray"):
            plain, self.names = data.values, list(data.dims)
            self.labels = [data.get_index(dim) for dim in data.dims]
        self.observations: Observations = observe(plain, _aligned(mask, data))

    def axis(self, axis: Any, what: str) -> int | None:
        """Return the number of an axis given by number or by name; None stays None."""
        if self.names is not None and isinstance(axis, str):
            if axis not in self.names:
                raise ValueError(f"{what} must be one of {self.names}, not {axis!r}")
            return self.names.index(axis)
        return None if axis is None else check_axis(axis, len(self.observations.shape), what)

    def warn_of_empty_slices(self, domain: Array | None = None) -> None:
        """Name the slices with nothing observed, apart from those outside ``domain``."""
        data = self.observations
        for axis in range(len(data.shape)):
            empty = data.sums([axis]) == 0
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
        original = self._original
        if _is(original, "pandas", "DataFrame"):
            frame = sys.modules["pandas"].DataFrame(filled, original.index, original.columns)
            frame.attrs = dict(original.attrs)
            return frame
        if _is(original, "xarray", "DataArray"):
            return original.copy(data=filled)
        return np.ma.masked_array(filled) if np.ma.isMaskedArray(original) else filled
