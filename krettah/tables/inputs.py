"""The caller's data in the form that a fit takes: tables and datasets are laid out as tensors."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from krettah.core.containers import (
    Columns,
    Input,
    Labelled,
    Placement,
    aligned,
    is_instance,
    is_numeric,
)
from krettah.core.observations import check_mask
from pymanopt_tt.linalg import Array


def _masked(frame: Any, mask: Any) -> Any:
    if mask is None:
        return frame
    numeric = [k for k in range(frame.shape[1]) if is_numeric(frame.iloc[:, k])]
    seen, given = np.ones(frame.shape, bool), np.asarray(aligned(mask, frame))
    given = given[:, numeric] if given.shape == frame.shape else given
    seen[:, numeric] = check_mask(given, (len(frame), len(numeric)))
    return frame.where(seen)


def _in_python_terms(error: ValueError) -> ValueError:
    """Drop the advice on `TableOptions`, which a frame's owner cannot pass."""
    sentences = re.sub("^Line", "Row", str(error)).split(". ")
    return ValueError(". ".join(s for k, s in enumerate(sentences) if not k or "`" not in s))


class _TableInput(Input):
    """A frame with keys, text or dates among its columns, or with several levels in its index.

    Absent rows are gaps in the tensor, and are not among the rows that come back.
    """

    def __init__(
        self,
        frame: Any,
        mask: Any,
        empty: bool,
        samples: bool,
        roles: Mapping[str, Any],
        description: Any = None,
    ) -> None:
        from krettah.tables.description import with_description
        from krettah.tables.frames import cells_of, index_columns
        from krettah.tables.options import TableOptions
        from krettah.tables.table import Table
        from krettah.tables.timeline import UnevenTimes

        self._given, self._single = frame, frame.ndim == 1
        self._frame = (
            _masked(
                frame.to_frame(),
                mask if mask is None else np.asarray(aligned(mask, frame))[:, None],
            )
            if self._single
            else _masked(frame, mask)
        )
        cells, self._levels = cells_of(self._frame), len(index_columns(self._frame))
        options = with_description(TableOptions(**roles), description or {})
        if options.period or options.merge_repeats:
            raise ValueError(
                "A frame keeps its rows. Merge repeats first, and give period to Imputer"
            )
        if not options.values and all(
            is_numeric(self._frame.iloc[:, k]) for k in range(self._frame.shape[1])
        ):
            options = replace(
                options, values=[column.name for column in cells.columns[self._levels :]]
            )
        try:
            try:
                table = Table(cells, options)
            except UnevenTimes as error:
                table = Table(cells, replace(options, irregular=True))
                warnings.warn(f"{error.problem}. They are taken as they are", stacklevel=5)
        except ValueError as error:
            raise _in_python_terms(error) from None
        self.table = table
        super().__init__(table.labelled(), None, empty, samples)
        self.is_table, self.row_axis = True, len(self.observations.shape) - 1
        self.domain, columns = table.domain(), [column.name for column in cells.columns]
        self.placement = Placement(
            rows=table.series * len(table.line.numbers) + table.line.slots,
            stride=table.rows.size,
            columns=list(map(str, self._frame.columns)),
            roles={
                "keys": [columns[k] for k in table.roles.keys],
                "join": [
                    columns[k] for axis in table.axes if len(axis.columns) > 1 for k in axis.columns
                ],
                "time": ",".join(columns[k] for k in table.line_columns)
                if table.roles.times
                else "none",
                "values": [columns[k] for k in table.roles.values],
            },
        )

    def dated_axis(self) -> int | None:
        return self.row_axis if self.table.roles.times else None

    def axis(self, axis: Any, what: str) -> int | None:
        if what == "time_axis" and axis is not None and axis not in (self.names or ()):
            return self.row_axis if axis in (0, "index") else super().axis(axis, what)
        return super().axis(axis, what)

    def wrap(self, filled: Array) -> Any:
        from krettah.tables.frames import with_numbers

        frame, table = self._frame.copy(), self.table
        assert self.placement is not None
        for k, values in zip(table.roles.values, self.placement.take(filled).T, strict=True):
            column, own = table.cells.columns[k], frame.iloc[:, k - self._levels]
            frame.isetitem(
                k - self._levels, with_numbers(own, values, np.isnan(column.numbers[column.codes]))
            )
        return frame.iloc[:, 0].rename(self._given.name) if self._single else frame


class _SortedInput(Input):
    """A wide frame whose dates are in no order."""

    def __init__(self, frame: Any, mask: Any, empty: bool, samples: bool) -> None:
        order = np.argsort(frame.index, kind="stable")
        mask = None if mask is None else check_mask(aligned(mask, frame), frame.shape)[order]
        super().__init__(frame.iloc[order], mask, empty, samples)
        self._ranks, width = np.argsort(order), self.observations.shape[1]
        self.placement = Placement(self._ranks * width, 1, [""] * width, None)

    def wrap(self, filled: Array) -> Any:
        return super().wrap(filled).iloc[self._ranks]


class _DatasetInput(Input):
    """An xarray Dataset. The variables with the dimensions of its largest make one more axis."""

    def __init__(self, dataset: Any, mask: Any, empty: bool) -> None:
        numeric = {
            name: own
            for name, own in dataset.data_vars.items()
            if own.dtype.kind in "iuf"
            and own.ndim
            and not {"flag_values", "flag_masks"} & set(own.attrs)
        }
        if not numeric:
            raise ValueError("The Dataset has no variable of real numbers to fill")
        self._dims = max(numeric.values(), key=lambda own: own.size).dims
        self._dataset, self._variables = (
            dataset,
            [n for n, own in numeric.items() if set(own.dims) == set(self._dims)],
        )
        if left := [
            n for n, own in numeric.items() if n not in self._variables and own.isnull().any()
        ]:
            warnings.warn(
                f"{left} have other dimensions, and keep their gaps. Fill each on its own",
                stacklevel=5,
            )
        chosen = dataset[self._variables]
        chosen = chosen if mask is None else chosen.where(mask)
        values = np.array([chosen[name].transpose(*self._dims).values for name in self._variables])
        labels = [self._variables, *map(dataset.get_index, self._dims)]
        columns = Columns.of_variables(0, {name: dataset[name].attrs for name in self._variables})
        labelled = Labelled(values, ["variable", *self._dims], labels, columns=columns)
        super().__init__(labelled, None, empty)

    def wrap(self, filled: Array) -> Any:
        result = self._dataset.copy()
        for name, values in zip(self._variables, filled, strict=True):
            own = self._dataset[name]
            values = values.transpose([self._dims.index(dim) for dim in own.dims])
            exact = own.dtype.kind == "f" or np.array_equal(values, own.values)
            result[name] = own.copy(data=values.astype(own.dtype) if exact else values)
        return result


def _foreign(data: Any) -> Any:
    """Return a Polars frame or series, an Arrow table or the like in Narwhals' form; else None."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return None
    import narwhals

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.LazyFrame):
        raise ValueError("A lazy frame has no values yet. Pass the result of its collect()")
    return found if isinstance(found, narwhals.DataFrame | narwhals.Series) else None


def _as_pandas(foreign: Any) -> Any:
    try:
        return foreign.to_pandas()
    except ImportError:
        raise ImportError("Such frames need the parquet extra: pip install '.[parquet]'") from None


def _giving_back(source: Input, foreign: Any, frame: Any) -> Input:
    """Make an input wrap its results in a foreign frame's type. Whole columns stay its own."""
    import narwhals

    as_pandas = source.wrap

    def column(old: Any, new: Any) -> Any:
        values = new.to_numpy(float, na_value=np.nan)
        filled = narwhals.new_series(old.name, values, backend=old.implementation).fill_nan(None)
        whole = old.dtype.is_integer() and not np.nan_to_num(values % 1).any()
        return filled.cast(old.dtype) if whole or old.dtype.is_float() else filled

    def wrap(filled: Array) -> Any:
        result = as_pandas(filled)
        if frame.ndim == 1:
            return column(foreign, result).to_native()
        changed = [
            name
            for name in frame
            if is_numeric(frame[name]) and (frame[name] != result[name]).fillna(True).any()
        ]
        return foreign.with_columns(*(column(foreign[n], result[n]) for n in changed)).to_native()

    source.wrap = wrap  # type: ignore[method-assign]
    return source


def table_of(frame: Any, description: Any) -> Any:
    """Return the `Table` that a frame is taken for."""
    frame = frame if (foreign := _foreign(frame)) is None else _as_pandas(foreign)
    if not (is_instance(frame, "pandas", "DataFrame") or is_instance(frame, "pandas", "Series")):
        raise ValueError(f"Give a data frame or the path of a file, not {type(frame).__name__}")
    return _TableInput(frame, None, False, False, _index_roles(frame), description).table


def _index_roles(frame: Any) -> dict[str, Any]:
    return {"index_keys": frame.index.nlevels} if frame.index.nlevels > 1 else {}


def _roles(frame: Any, time_axis: Any, fitted: Placement | None) -> dict[str, Any]:
    """Return the roles that a fitted table had, or else that which the caller has named."""
    names = [*map(str, frame.index.names), *map(str, getattr(frame, "columns", ()))]
    if fitted is not None and fitted.roles is not None:
        new = [
            str(n)
            for n in getattr(frame, "columns", ())
            if str(n) not in fitted.columns and is_numeric(frame[n])
        ]
        return {
            **fitted.roles,
            "values": [*(n for n in fitted.roles["values"] if n in names), *new],
        }
    return {"time": time_axis} if isinstance(time_axis, str) and time_axis in names else {}


def read_input(
    data: Any,
    mask: Any = None,
    *,
    empty: bool = False,
    samples: bool = False,
    time_axis: Any = None,
    rearranges: bool = True,
    fitted: Placement | None = None,
    description: Any = None,
) -> Input:
    """Return the data as an `Input`.

    Args:
        data, mask: The caller's.
        empty: Whether there may be no observed entry.
        samples: Whether a target came with it.
        time_axis: The caller's.
        rearranges: Whether a frame of numbers may be other than a matrix in its own order.
        fitted: How the rows of the fitted data were placed, if this is further data.
        description: The caller's, of a frame.
    """
    if (foreign := _foreign(data)) is not None:
        frame, mask = (
            _as_pandas(foreign),
            mask if _foreign(mask) is None else _as_pandas(_foreign(mask)),
        )
        options = {"empty": empty, "samples": samples, "time_axis": time_axis, "fitted": fitted}
        source = read_input(frame, mask, rearranges=rearranges, description=description, **options)
        return _giving_back(source, foreign, frame)
    if is_instance(data, "xarray", "Dataset"):
        return _DatasetInput(data, mask, empty)
    if not (is_instance(data, "pandas", "DataFrame") or is_instance(data, "pandas", "Series")):
        if description is not None:
            raise ValueError("description is for data frames. Leave it out")
        return Input(data, mask, empty, samples)
    frame, index = data if data.ndim == 2 else data.to_frame(), data.index
    roles = _roles(data, time_axis, fitted)
    if description is not None:
        return _TableInput(data, mask, empty, samples, roles | _index_roles(frame), description)
    numeric = all(
        dtype.kind in "biuf" or is_numeric(frame.iloc[:, k]) for k, dtype in enumerate(frame.dtypes)
    )
    if not numeric or "values" in roles or ("time" in roles and time_axis not in index.names):
        return _TableInput(data, mask, empty, samples, roles)
    across = time_axis not in (None, 0, "index", *index.names) or frame.columns.dtype.kind == "M"
    if (
        rearranges
        and not across
        and index.nlevels > 1
        and index.is_unique
        and frame.columns.is_unique
    ):
        return _TableInput(data, mask, empty, samples, {**roles, "index_keys": index.nlevels})
    ordered = (
        index.dtype.kind != "M" or index.is_monotonic_increasing or index.is_monotonic_decreasing
    )
    if rearranges and not across and not ordered and not index.hasnans:
        return _SortedInput(data, mask, empty, samples)
    return Input(data, mask, empty, samples)
