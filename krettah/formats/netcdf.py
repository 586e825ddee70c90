"""NetCDF files. A filled copy differs from the file only in the gaps."""

import shutil
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from krettah.core.containers import Labelled
from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size, choose_variable
from pymanopt_tt.linalg import Array


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _measured(variables: dict[str, Any]) -> list[str]:
    """Return the variables that are no coordinates, bounds or flags."""
    roles = ("coordinates", "bounds", "grid_mapping", "ancillary_variables")
    serving = {
        n for v in variables.values() for role in roles for n in str(getattr(v, role, "")).split()
    }
    return [
        name
        for name, own in variables.items()
        if own.name not in (*own.dimensions, *serving)
        and not {"flag_values", "flag_masks"} & {*own.ncattrs()}
    ]


def _chosen(path: Path, file: Any, options: ReadOptions) -> list[str]:
    """Return the variables named, or else all that have the dimensions of the largest."""
    variables = {
        n: v for n, v in _variables(file).items() if np.dtype(v.dtype).kind in "iuf" and v.ndim
    }
    shapes = {name: variable.shape for name, variable in variables.items()}
    if options.variable is not None:
        names = [
            choose_variable(path, shapes, ReadOptions(variable=n.strip()))
            for n in options.variable.split(",")
        ]
        if len({variables[name].dimensions for name in names}) > 1:
            raise ValueError(
                f"{path}: {options.variable} differ in their dimensions. Fill one at a time"
            )
        return list(dict.fromkeys(names))
    if not (names := _measured(variables)):
        return [choose_variable(path, shapes, options)]
    largest = variables[max(names, key=lambda name: prod(shapes[name]))]
    return [name for name in names if variables[name].dimensions == largest.dimensions]


def _is_time(variable: Any, name: str) -> bool:
    return name.lower() == "time" or " since " in str(getattr(variable, "units", ""))


def _labels(variable: Any, size: int) -> Any:
    if variable is None or variable.shape != (size,):
        return list(range(size))
    values = np.ma.getdata(variable[:])
    if " since " in str(getattr(variable, "units", "")):
        import pandas as pd

        try:
            calendar = getattr(variable, "calendar", "standard")
            return pd.DatetimeIndex(netCDF4.num2date(values, variable.units, calendar, False, True))
        except ValueError:  # a model's calendar
            pass
    return values.tolist()


def _storable(variable: Any, values: Array) -> Array:
    """Return values as they are stored, within the variable's type and its valid range."""
    raw = (values - getattr(variable, "add_offset", 0)) / getattr(variable, "scale_factor", 1)
    kind = np.dtype(variable.dtype)
    own = (
        np.dtype(f"u{kind.itemsize}")
        if getattr(variable, "_Unsigned", "").lower() == "true"
        else kind
    )
    low, high = (np.iinfo(own).min, np.iinfo(own).max) if own.kind in "iu" else (-np.inf, np.inf)
    valid = getattr(
        variable,
        "valid_range",
        [getattr(variable, "valid_min", None), getattr(variable, "valid_max", None)],
    )
    if own == kind:
        low, high = (
            limit if given is None else given
            for limit, given in zip((low, high), valid, strict=True)
        )
    stored = np.clip(raw if own.kind == "f" else np.round(raw), low, high).astype(own)
    if own.kind != "f":  # a value that reads as a gap goes one step towards the middle
        marks = [
            getattr(variable, n, netCDF4.default_fillvals[kind.str[1:]])
            for n in ("_FillValue", "missing_value")
        ]
        for _ in marks:
            hits = np.isin(stored.view(kind), np.hstack(marks))
            stored[hits] = stored[hits] + np.where(stored[hits] > (int(low) + int(high)) / 2, -1, 1)
    return stored.view(kind)


def read_netcdf(path: Path, options: ReadOptions) -> Dataset:
    with netCDF4.Dataset(path) as file:
        names, variables = _chosen(path, file, options), _variables(file)
        first = variables[names[0]]
        check_declared_size(path, (len(names), *first.shape))
        read = [variables[name][:] for name in names]
        dtype = np.result_type(np.float32, *(each.dtype for each in read))
        stacked = np.array([np.ma.filled(each.astype(dtype), np.nan) for each in read])
        dimensions = list(first.dimensions)
        labels = [
            _labels(variables.get(n), size) for n, size in zip(dimensions, first.shape, strict=True)
        ]
        times = [
            k + (len(names) > 1)
            for k, n in enumerate(dimensions)
            if _is_time(variables.get(n), n) and first.shape[k] > 1
        ]
        step = abs(float(getattr(first, "scale_factor", 0))) * (
            first.dtype.kind != "f" and len(names) == 1
        )
        others = [
            name for name in _measured(variables) if name not in names and variables[name].ndim
        ]
    values = stacked if len(names) > 1 else stacked[0]
    labelled = Labelled(
        values, ["variable"] * (len(names) > 1) + dimensions, [names] * (len(names) > 1) + labels
    )

    def write(filled: Array, target: Path) -> None:
        shutil.copyfile(path, target)
        with netCDF4.Dataset(target, "r+") as copy:
            for name, before, after in zip(
                names, stacked, filled.reshape(stacked.shape), strict=True
            ):
                variable = _variables(copy)[name]
                variable.set_auto_maskandscale(False)
                stored, gaps = variable[:], np.isnan(before) & ~np.isnan(after)
                stored[gaps] = _storable(variable, after[gaps])
                variable[:] = stored

    note = (
        f"Filling: {', '.join(names)}."
        + f" Copied: {', '.join(others)}; see `variable`." * bool(others)
    )
    return Dataset(
        values, write, labelled, times[0] if len(times) == 1 else None, step=step, notes=[note]
    )


def write_netcdf(filled: Array, path: Path) -> None:
    with netCDF4.Dataset(path, "w") as file:
        names = [file.createDimension(f"axis{k}", size).name for k, size in enumerate(filled.shape)]
        file.createVariable("filled", filled.dtype, names)[:] = filled
