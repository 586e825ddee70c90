"""DataFrames as cells, and filled rows as a DataFrame of the same types."""

from collections.abc import Sequence
from datetime import date, time
from typing import Any

import numpy as np
import pandas as pd

from krettah.tables.cells import Cells, Column
from krettah.tables.rows import Rows
from pymanopt_tt.linalg import Array

_EPOCH = pd.Timestamp(0)  # durations are read as times since then
_EXACT = 2**53


def _column(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if series.dtype == object:
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
            series = pd.to_numeric(series.where(series.notna(), np.nan))
        series = series.infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif series.dtype.kind == "m":
        series = _EPOCH + series
    if series.dtype.kind in "iu" and (series.abs() > _EXACT).any():  # as text, every digit stays
        return Column.of_text(name, series.astype("string").fillna(""))
    if series.dtype.kind in "iuf":
        exact = series.dtype.kind in "iu" and not series.hasnans
        series = series.to_numpy(np.int64) if exact else series.to_numpy(float, na_value=np.nan)
    elif series.dtype.kind != "M":
        return Column.of_text(name, series.astype(object).where(series.notna(), "").map(str))
    codes, levels = pd.factorize(series, use_na_sentinel=False)
    return Column(name, codes.astype(np.int32), levels)


def index_columns(frame: pd.DataFrame) -> list[pd.Series]:
    """Return the levels of the index, unless it only numbers the rows."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return []
    names = ["index" if index.nlevels == 1 else f"level_{k}" for k in range(index.nlevels)]
    return [
        pd.Series(index.get_level_values(k), name=names[k] if name is None else name)
        for k, name in enumerate(index.names)
    ]


def all_columns(frame: pd.DataFrame) -> list[pd.Series]:
    own = (frame.iloc[:, k].reset_index(drop=True) for k in range(frame.shape[1]))
    return [*index_columns(frame), *own]


def cells_of(frame: pd.DataFrame) -> Cells:
    """Return the levels of a frame's index, and then its columns."""
    if not len(frame):
        raise ValueError("The table has no rows, so there is no observed entry")
    columns = [_column(str(series.name), series) for series in all_columns(frame)]
    return Cells(columns, np.arange(len(frame)))


def _typed(texts: Array, like: pd.Series) -> pd.Series:
    """Return new times, or parts of them, in the type of a column."""
    cells, dtype, example = pd.Series(texts.astype(object)), like.dtype, like.iloc[0]
    if isinstance(dtype, pd.PeriodDtype):
        return pd.to_datetime(cells).dt.to_period(dtype.freq)
    if dtype.kind == "M":
        zone = getattr(dtype, "tz", None)
        stamps = pd.to_datetime(cells, format="ISO8601", utc=zone is not None)
        return (stamps if zone is None else stamps.dt.tz_convert(zone)).astype(dtype)
    if dtype.kind == "m":
        return (pd.to_datetime(cells, format="ISO8601") - _EPOCH).astype(dtype)
    if dtype.kind in "iuf":
        return pd.to_numeric(cells).astype(dtype)
    return cells.map(type(example).fromisoformat) if isinstance(example, date | time) else cells


def _taken(series: pd.Series, rows: Array) -> pd.Series:
    if (rows < 0).any() and series.dtype.kind in "iub":
        series = series.convert_dtypes()  # to a type that has room for a gap
    return pd.Series(series.array.take(rows, allow_fill=True), name=series.name)


def with_numbers(series: pd.Series, numbers: Array, changed: Array) -> pd.Series:
    """Return a column with some cells replaced, in its own type if that can hold them."""
    if not changed.any():
        return series
    if series.dtype.kind == "f" or (
        series.dtype.kind in "iu" and _fit_into(numbers[changed], series.dtype)
    ):
        result = series.copy()
        result[changed] = pd.Series(numbers[changed]).astype(series.dtype).array
        return result
    return pd.Series(numbers, series.index, name=series.name)


def _fit_into(numbers: Array, dtype: Any) -> bool:
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
    return bool(((numbers % 1 == 0) & (numbers >= limits.min) & (numbers <= limits.max)).all())


def _assembled(columns: Sequence[pd.Series], like: pd.DataFrame, levels: int) -> pd.DataFrame:
    frame = pd.concat(columns[levels:], axis=1)
    if levels:
        index = pd.MultiIndex.from_arrays(columns[:levels], names=like.index.names)
        frame.index = index if levels > 1 else index.get_level_values(0)
    frame.columns.names, frame.attrs = like.columns.names, dict(like.attrs)
    return frame


def filled_frame(rows: Rows, like: pd.DataFrame) -> pd.DataFrame:
    """Return the filled rows of a table that was read from this frame."""
    columns, values = all_columns(like), rows.table.roles.values
    for k, series in enumerate(columns):
        origins, texts = rows.origins(k)
        if texts is not None:
            origins[origins < 0] = len(series) + np.arange(len(texts))
            series = pd.concat([series, _typed(texts, series)], ignore_index=True).rename(
                series.name
            )
        columns[k] = _taken(series, origins)
    for j, k in enumerate(values):
        numbers, changed = rows.numbers(j)
        if (
            rows.table.cells.columns[k].is_text
            and changed.any()
            and columns[k].dtype.kind not in "iu"
        ):
            columns[k] = columns[k].astype(object).where(~changed, pd.Series(numbers).astype(str))
        else:
            columns[k] = with_numbers(columns[k], numbers, changed)
    extras = zip(rows.extra_names(), rows.extras(), strict=True)
    columns += [pd.Series(numbers, name=name) for name, (_, numbers) in extras]
    return _assembled(columns, like, len(index_columns(like)))


def frame_of_text(rows: Rows) -> pd.DataFrame:
    """Return filled rows that came from text, with numbers and ISO dates as such."""
    cells, parts = rows.table.cells, [texts for _, texts in rows.texts(True)]
    names = [*(column.name for column in cells.columns), *rows.extra_names()]
    decimal, markers, frame = cells.columns[0].decimal, cells.columns[0].markers, {}
    for k, name in enumerate(names):
        column = Column.of_text(name, (cell for part in parts for cell in part[k]))
        column.decimal, column.markers = decimal, markers
        levels = pd.Series(column.levels.astype(object)).where(column.levels != "")
        padded = levels.str.match(r"0\d").any()  # an identifier such as 007
        if (
            column.kind == "number"
            and not padded
            and (np.isfinite(column.numbers) | column.missing).all()
            and not levels[~column.missing].str.contains(r"[a-z*]$").any()  # a note on a figure
        ):
            digits = levels[~column.missing].str.fullmatch(r"-?\d{1,18}").all()
            if digits and column.is_complete:
                levels = levels.astype(np.int64)
            elif digits and np.nanmax(np.abs(column.numbers)) >= _EXACT:
                levels = pd.Series(
                    [
                        None if gap else int(x)
                        for x, gap in zip(levels, column.missing, strict=True)
                    ],
                    dtype="Int64",
                )
            elif not levels.str.fullmatch(r"-?\d{19,}").any():
                levels = pd.Series(column.numbers)
        elif (
            column.kind == "time"
            and levels.str.fullmatch(r"\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3])[\d:.]*)?").all()
        ):
            levels = pd.to_datetime(levels, format="ISO8601")
        frame[name] = levels.array.take(column.codes)
    return pd.DataFrame(frame)
