"""Labelled and masked arrays: out to plain arrays, and back to the caller's type."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.core.observations import Observations, check_axis, observe
from pymanopt_tt.linalg import Array

_UNEVEN = 1.2  # the longest step over the shortest; months have less


@dataclass(frozen=True)
class Columns:
    """The things that are measured: the indices of one axis, or else all the data as one.

    Attributes:
        units, kinds: By name, where the source says.
    """

    axis: int | None
    names: Sequence[str]
    units: Mapping[str, str] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_variables(cls, axis: int | None, attributes: Mapping[Any, Any]) -> "Columns":
        """Return those of some variables, given each one's attributes by name."""
        units = {str(name): str(own.get("units", "")) for name, own in attributes.items()}
        angles = [
            str(name)
            for name, own in attributes.items()
            if str(own.get("standard_name")).endswith("_direction")
            and units[str(name)].lower().startswith("deg")
        ]
        return cls(axis, list(units), units, dict.fromkeys(angles, "angle"))


@dataclass(frozen=True)
class Labelled:
    """An array with a name for each axis and a label for each index.

    ``cycle`` is the axis of the periods, if time has been folded. ``checked`` says that the
    caller has been told of likely markers of gaps. ``limits`` has the x of each cell ``<x``, and
    that of each ``>x``, with NaN elsewhere. ``rows`` is the axis of a table's rows, and ``times``
    is as in `Observations`, for series that have their own.
    """

    values: Array
    names: Sequence[str]
    labels: Sequence[Sequence[Any]]
    cycle: int | None = None
    checked: bool = False
    limits: tuple[Array, Array] | None = None
    columns: Columns | None = None
    rows: int | None = None
    times: Array | None = None


def is_instance(data: Any, module: str, name: str) -> bool:
    # A caller who holds such an object has imported its library; nobody else needs it.
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


@dataclass(frozen=True)
class Placement:
    """Where a frame's cells are in the tensor, if not simply at their row and column.

    Attributes:
        rows: The flat position of each row's first value.
        stride: From one value of a row to the next.
        columns: The names of all the frame's columns.
        roles: Those of a table's columns, as options; None for a wide frame of numbers.
    """

    rows: Array
    stride: int
    columns: list[str]
    roles: dict[str, Any] | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.roles["values"] if self.roles else self.columns)

    def positions(self) -> Array:
        return self.rows[:, None] + self.stride * np.arange(self.shape[1])

    def take(self, tensor: Array) -> Array:
        """Return a tensor's entries as the frame's rows and columns of values."""
        return np.asarray(tensor.reshape(-1)[self.positions()])


def is_numeric(column: Any) -> bool:
    """Say whether a Series holds only real numbers and gaps, whatever its type."""
    if column.dtype.kind in "biuf" or not column.notna().any():
        return True
    kind = sys.modules["pandas"].api.types.infer_dtype(column, skipna=True)
    return column.dtype == object and kind in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    )


def _frame_values(frame: Any) -> Array:
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        if wrong := [name for name, column in frame.items() if not is_numeric(column)]:
            raise ValueError(f"Column {wrong[0]!r} is not numeric. Move labels to the index")
        frame = frame.astype(object).where(frame.notna(), np.nan)
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def aligned(mask: Any, data: Any) -> Any:
    """Put a labelled mask in the order of the labelled data."""
    try:
        if is_instance(mask, "xarray", "DataArray") and is_instance(data, "xarray", "DataArray"):
            ordered = mask.transpose(*data.dims)
            return ordered.sel({dim: data[dim] for dim in ordered.indexes if dim in data.indexes})
        if is_instance(mask, "pandas", "Series") and is_instance(data, "pandas", "Series"):
            return mask if mask.index.equals(data.index) else mask.loc[data.index]
        if is_instance(mask, "pandas", "DataFrame") and is_instance(data, "pandas", "DataFrame"):
            same = mask.index.equals(data.index) and mask.columns.equals(data.columns)
            return mask if same else mask.loc[data.index, data.columns]
    except (KeyError, ValueError):
        raise ValueError("The mask's labels differ from the data's; give it the same") from None
    return mask


class Input:
    """The caller's data, as observations, with the means to give a result its form.

    Attributes:
        flat: Whether it is a single series, which becomes a matrix of one column.
        cycle, limits: See `Labelled`.
        samples: Whether a target came with it, so that its rows are samples.
        row_axis: The axis of those rows.
        domain: Where a table wants values; None if everywhere.
        placement: Of a frame that was rearranged.
        columns: What is measured, if the data says.
    """

    row_axis = 0
    domain: Array | None = None
    placement: Placement | None = None
    columns: Columns | None = None

    def __init__(
        self, data: Any, mask: Any = None, empty: bool = False, samples: bool = False
    ) -> None:
        self.samples, self.is_table = samples, is_instance(data, "pandas", "DataFrame")
        self._original, plain = data, data
        self.names: list[Any] | None = None
        self.labels: Sequence[Sequence[Any]] | None = None
        self.cycle = data.cycle if isinstance(data, Labelled) else None
        self.limits = data.limits if isinstance(data, Labelled) else None
        self.checked = isinstance(data, Labelled) and data.checked
        if isinstance(data, Labelled):
            plain, self.names, self.labels = data.values, list(data.names), data.labels
            self.columns = data.columns
            self.is_table, self.row_axis = data.rows is not None, data.rows or 0
        elif is_instance(data, "pandas", "DataFrame"):
            plain, self.labels = _frame_values(data), data.axes
            self.names = [data.index.name or "index", data.columns.name or "columns"]
            self.columns = Columns(1, list(map(str, data.columns)))
        elif is_instance(data, "pandas", "Series"):
            plain, self.labels = _frame_values(data.to_frame())[:, 0], data.axes
            self.names, self.columns = [data.index.name or "index"], Columns(None, [str(data.name)])
        elif is_instance(data, "xarray", "DataArray"):
            plain, self.names = data.values, list(data.dims)
            self.labels = [data.get_index(dim) for dim in data.dims]
            self.columns = Columns.of_variables(None, {data.name: data.attrs})
        self.observations: Observations = observe(plain, aligned(mask, data), empty)
        self.masked = mask is not None
        self.flat = len(self.observations.shape) == 1
        if self.flat:
            self.observations = replace(self.observations, shape=(*self.observations.shape, 1))
            if self.names is not None and self.labels is not None:
                self.names, self.labels = [*self.names, "series"], [*self.labels, [""]]
        own = data.times if isinstance(data, Labelled) else None
        self.observations = replace(self.observations, times=self._uneven() if own is None else own)

    def _uneven(self) -> Array | None:
        """Return the labels of the last axis with numbers or dates in order, at uneven steps."""
        axes, dated = range(len(self.labels or ())), self.dated_axis()
        for axis in reversed(axes) if dated is None else [dated]:
            if (times := self.times(axis)) is None:
                labels: Any = self.labels[axis]  # type: ignore[index]
                times = np.asarray(labels if str(getattr(labels, "dtype", "")) == "float64" else [])
            steps = np.diff(times.astype(float)) * (1 if times[:1].sum() < times[-1:].sum() else -1)
            if len(steps) and 0 < _UNEVEN * steps.min() < steps.max():
                return np.expand_dims((times - times[0]) * 1.0, [k for k in axes if k != axis])
        return None

    def times(self, axis: int) -> Array | None:
        """Return an axis' labels as integers, in nanoseconds if they are dates; else None."""
        labels: Any = None if self.labels is None else self.labels[axis]
        kind = getattr(getattr(labels, "dtype", None), "kind", "")
        if kind in ("M", "m"):
            return labels.as_unit("ns").asi8
        return np.asarray(labels) if kind == "i" else None

    def dated_axis(self) -> int | None:
        """Return the one axis that is labelled with dates in order, if there is one."""
        labels: Any = self.labels or ()
        each = enumerate(labels)
        dated = [
            k for k, own in each if is_instance(own, "pandas", "DatetimeIndex") and len(own) > 1
        ]
        ordered = len(dated) == 1 and (
            labels[dated[0]].is_monotonic_increasing or labels[dated[0]].is_monotonic_decreasing
        )
        return dated[0] if ordered else None

    def named_axes(self) -> list[int]:
        """Return the axes whose labels are names or places, by which new data must be matched."""
        each = enumerate(self.labels or ())
        return [k for k, own in each if len(own) and isinstance(own[0], str | tuple | float)]

    def axis(self, axis: Any, what: str) -> int | None:
        """Return the number of an axis given by number or by name; None stays None."""
        if self.names is not None and isinstance(axis, str):
            if axis not in self.names:
                raise ValueError(f"{what} must be one of {self.names}, not {axis!r}")
            return self.names.index(axis)
        order = len(self.observations.shape) - self.flat
        return None if axis is None else check_axis(axis, order, what)

    def wrap(self, filled: Array) -> Any:
        """Return a filled array as the type that came in, with its labels."""
        original, filled = self._original, filled[:, 0] if self.flat else filled
        if is_instance(original, "pandas", "Series"):
            return type(original)(filled, original.index, name=original.name)
        if is_instance(original, "pandas", "DataFrame"):
            frame = sys.modules["pandas"].DataFrame(filled, original.index, original.columns)
            frame.attrs = dict(original.attrs)
            return frame
        if is_instance(original, "xarray", "DataArray"):
            return original.copy(data=filled)
        return np.ma.masked_array(filled) if np.ma.isMaskedArray(original) else filled
