"""NetCDF files. A filled copy differs from the file only in the gaps."""

import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
from scipy import interpolate

from krettah.core.containers import Columns, Labelled
from krettah.core.resources import memory_limit
from krettah.formats.dataset import (
    Dataset,
    ReadOptions,
    check_declared_size,
    choose_variable,
    named_variables,
    store,
)
from krettah.formats.packing import Packing, flag_attributes, history
from pymanopt_tt.linalg import Array

_BEYOND = 1 << 16  # bytes; the library reads a header in blocks, which may pass a short file's end
_COPIES = 4  # of a classic file that must fit in memory, for its end to be checked exactly
_QUANTIZING = "least_significant_digit", "digits_while_it_is_filled"


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _axes(variable: Any) -> list[tuple[str, str]]:
    """Return its dimensions, each with its group, as groups may have their own of one name."""
    return [(own.group().path, own.name) for own in variable.get_dims()]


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
        names = named_variables(path, shapes, options.variable)
        if len({tuple(_axes(variables[name])) for name in names}) > 1:
            raise ValueError(
                f"{path}: {options.variable} differ in their dimensions. Fill one at a time"
            )
        return names
    if not (names := _measured(variables)):
        return [choose_variable(path, shapes, options)]
    largest = variables[max(names, key=lambda name: prod(shapes[name]))]
    return [
        name
        for name in names
        if _axes(variables[name]) == _axes(largest) and name != options.domain
    ]


def _is_time(variable: Any, name: str) -> bool:
    return name.lower() == "time" or " since " in str(getattr(variable, "units", ""))


def _labels(variable: Any, size: int) -> Any:
    if (
        variable is None
        or variable.shape != (size,)
        or np.ma.count(values := variable[:]) < min(size, 2)
    ):
        return list(range(size))
    if np.ma.is_masked(values) and size > 1:  # a record whose time was not yet written
        known = np.flatnonzero(~values.mask)
        values = interpolate.make_interp_spline(known, values.data[known], k=1)(np.arange(size))
    if " since " not in str(getattr(variable, "units", "")):
        return (
            pd.Index(np.ma.getdata(values))
            if _is_time(variable, variable.name)
            else np.ma.getdata(values).tolist()
        )
    given = np.ma.getdata(values), variable.units, getattr(variable, "calendar", "standard")
    with suppress(ValueError, OverflowError):
        return pd.DatetimeIndex(netCDF4.num2date(*given, False, True))
    with suppress(ValueError, OverflowError):  # a model's calendar has durations, if not our dates
        dates: Any = netCDF4.num2date(*given)
        return pd.TimedeltaIndex([date - dates[0] for date in dates])
    return pd.Index(given[0])


def default_mark(dtype: np.dtype) -> Any:
    """Return what the library stores where nothing was written. Bytes have no such value."""
    return netCDF4.default_fillvals[dtype.str[1:]] if dtype.itemsize > 1 else None


def _packing(variable: Any) -> Packing:
    variable.set_auto_maskandscale(False)
    return Packing(kind := np.dtype(variable.dtype), variable.__dict__, default_mark(kind))


def _unpacked(variable: Any) -> Array:
    return _packing(variable).unpacked(variable[:])


def check_whole(path: Path, file: Any) -> None:
    """The library reads zeros beyond a classic file's end, so other bytes there show a cut."""
    if not file.data_model.startswith("NETCDF3"):
        return
    size = path.stat().st_size
    if size < sum(own.size * own.dtype.itemsize for own in file.variables.values()):
        raise OSError("it ends before its data does")
    if _COPIES * size > memory_limit():  # only a cut shorter than the header is then missed
        return
    with netCDF4.Dataset("copy", memory=path.read_bytes() + b"\x55" * _BEYOND) as longer:
        for name, own in file.variables.items():
            for variable in own, longer[name]:
                variable.set_auto_maskandscale(False)
            last = (-1,) * own.ndim
            if (
                own.size
                and np.asarray(own[last]).tobytes() != np.asarray(longer[name][last]).tobytes()
            ):
                raise OSError("it ends before its data does")
            own.set_auto_maskandscale(True)


def _domain(path: Path, variables: dict[str, Any], name: str, first: Any) -> Array:
    """Return where a mask is neither 0 nor missing, to broadcast against a variable."""
    mask, axes = variables.get(name), _axes(first)
    if mask is None or not set(_axes(mask)) <= set(axes) or not mask.ndim:
        raise ValueError(
            f"{path} has no variable {name!r} along {first.dimensions}. Correct `domain`"
        )
    places = [axes.index(axis) for axis in _axes(mask)]
    wanted = (np.nan_to_num(_unpacked(mask)) != 0).transpose(np.argsort(places))
    if not wanted.any():
        raise ValueError(
            f"{path}: {name!r} is 0 everywhere. A `domain` is 1 where values are wanted"
        )
    return np.expand_dims(wanted, [k for k in range(len(axes)) if k not in places])


def _rename(path: Path, names: Iterable[str], old: str, new: str) -> None:
    with netCDF4.Dataset(path, "r+") as file:
        for variable in (_variables(file)[name] for name in names):
            if old in variable.ncattrs():
                variable.renameAttribute(old, new)


class _Sink:
    """Takes a variable's values, a box at a time, and stores those that are new."""

    def __init__(self, variable: Any, mark: bool) -> None:
        self._variable, self._packing, self._flags = variable, _packing(variable), None
        if mark:
            name, chunks = f"{variable.name}_filled", variable.chunking()
            self._flags = variable.group().createVariable(
                name,
                "i1",
                variable.dimensions,
                zlib=True,
                chunksizes=chunks if isinstance(chunks, list) else None,
            )
            self._flags.setncatts(flag_attributes(variable.name))
            variable.ancillary_variables = (
                f"{getattr(variable, 'ancillary_variables', '')} {name}".strip()
            )

    def __setitem__(self, box: Any, values: Array) -> None:
        stored = self._variable[box]
        self._variable[box] = self._packing.merged(stored, values)
        if self._flags is not None:
            self._flags[box] = self._packing.changed(stored, values)


def write_copy(path: Path, results: Mapping[str, Any], mark: bool, target: Path) -> None:
    """Write a copy with some variables' new values, which are arrays of NumPy or of Dask."""
    shutil.copyfile(path, target)
    _rename(target, results, *_QUANTIZING)  # or the library would round the observed values too
    with netCDF4.Dataset(target, "r+") as copy:
        for name, values in results.items():
            store(values, _Sink(_variables(copy)[name], mark))
        if mark:
            copy.history = history(getattr(copy, "history", ""), results)
    _rename(target, results, *_QUANTIZING[::-1])


def _write(path: Path, names: list[str], mark: bool, filled: Array, target: Path) -> None:
    write_copy(
        path, dict(zip(names, filled if len(names) > 1 else [filled], strict=True)), mark, target
    )


def read_netcdf(path: Path, options: ReadOptions) -> Dataset:
    with netCDF4.Dataset(path) as file:
        names, variables = _chosen(path, file, options), _variables(file)
        first = variables[names[0]]
        check_declared_size(path, (len(names), *first.shape))
        check_whole(path, file)
        if options.mark and (taken := {f"{name}_filled" for name in names} & variables.keys()):
            raise ValueError(
                f"{path} already has a variable {min(taken)!r}. Rename it, or drop `mark`"
            )
        stacked, dimensions = (
            np.array([_unpacked(variables[name]) for name in names]),
            list(first.dimensions),
        )
        along = [variables.get(f"{group}/{name}".lstrip("/")) for group, name in _axes(first)]
        labels = list(map(_labels, along, first.shape))
        times = [
            k + (len(names) > 1)
            for k, name in enumerate(dimensions)
            if _is_time(along[k], name) and first.shape[k] > 1
        ]
        domain = _domain(path, variables, options.domain, first) if options.domain else None
        attributes = {name: variables[name].__dict__ for name in names}
        step = _packing(first).step * (len(names) == 1)
        others = [
            name for name in _measured(variables) if name not in names and variables[name].ndim
        ]
    values = stacked if len(names) > 1 else stacked[0]
    several = len(names) > 1
    labelled = Labelled(values, ["variable"] * several + dimensions, [names] * several + labels)
    labelled = replace(labelled, columns=Columns.of_variables(0 if several else None, attributes))
    write = partial(_write, path, names, options.mark)
    note = (
        f"Filling: {', '.join(names)}."
        + f" Copied: {', '.join(others)}; see `variable`." * bool(others)
    )
    domain = domain[None] if several and domain is not None else domain
    time_axis = times[0] if len(times) == 1 else None
    return Dataset(values, write, labelled, time_axis, domain, step=step, notes=[note])


def write_netcdf(filled: Array, path: Path) -> None:
    with netCDF4.Dataset(path, "w") as file:
        names = [file.createDimension(f"axis{k}", size).name for k, size in enumerate(filled.shape)]
        file.createVariable("filled", filled.dtype, names)[:] = filled
