"""NetCDF files. A filled copy differs from the file only in the gaps."""

import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
from scipy import interpolate

from krettah.core.containers import Columns, Labelled
from krettah.core.resources import require_memory
from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size, choose_variable
from pymanopt_tt.linalg import Array

_BEYOND = 1 << 16  # bytes; the library reads a header in blocks, which may pass a short file's end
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
        names = [
            choose_variable(path, shapes, ReadOptions(variable=n.strip()))
            for n in options.variable.split(",")
        ]
        if len({tuple(_axes(variables[name])) for name in names}) > 1:
            raise ValueError(
                f"{path}: {options.variable} differ in their dimensions. Fill one at a time"
            )
        return list(dict.fromkeys(names))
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


def _own_type(variable: Any) -> Any:
    kind = np.dtype(variable.dtype)
    unsigned = kind.kind == "i" and str(getattr(variable, "_Unsigned", "")).lower() == "true"
    return np.dtype(f"u{kind.itemsize}") if unsigned else kind


def _packed(variable: Any, values: Any) -> Any:
    return (values - getattr(variable, "add_offset", 0)) / getattr(variable, "scale_factor", 1)


def _valid_range(variable: Any) -> tuple[Any, Any]:
    """Return it as stored. One of floats, on packed integers, is in unpacked units by custom."""
    own = _own_type(variable)
    low, high = (np.iinfo(own).min, np.iinfo(own).max) if own.kind in "iu" else (-np.inf, np.inf)
    ends = [getattr(variable, name, None) for name in ("valid_min", "valid_max")]
    for side, end in enumerate(getattr(variable, "valid_range", ends)):
        if end is None or (end := np.asarray(end)).dtype.kind not in "iuf":
            continue
        if own.kind in "iu" and end.dtype.kind == "f":
            side = side if getattr(variable, "scale_factor", 1) > 0 else 1 - side
            end = np.round(_packed(variable, end.astype(float)))
        elif end.dtype.itemsize == own.itemsize and own.kind == "u":
            end = end.view(own)
        low, high = (max(low, end.item()), high) if side == 0 else (low, min(high, end.item()))
    return low, high


def _marks(variable: Any) -> Array:
    """Return the stored values that mean a gap. Bytes have none by default."""
    kind, names = np.dtype(variable.dtype), variable.ncattrs()
    default = [netCDF4.default_fillvals[kind.str[1:]]] * (
        kind.itemsize > 1 and "_FillValue" not in names
    )
    given = [variable.getncattr(name) for name in ("_FillValue", "missing_value") if name in names]
    marks = np.hstack([np.zeros(0, kind), *default, *(x for x in given if not isinstance(x, str))])
    return marks.astype(kind) if kind.kind == "f" else marks


def _unpacked(variable: Any) -> Array:
    variable.set_auto_maskandscale(False)
    stored, (low, high) = variable[:], _valid_range(variable)
    raw = stored.astype(_own_type(variable))
    scale, offset = (
        getattr(variable, name, np.float32(k))
        for k, name in ((1, "scale_factor"), (0, "add_offset"))
    )
    values = raw.astype(np.result_type(np.float32, raw, scale, offset)) * scale + offset
    return np.where(np.isin(stored, _marks(variable)) | (raw < low) | (raw > high), np.nan, values)


def _storable(variable: Any, values: Array) -> Array:
    """Return values as they are stored, within the variable's type and its valid range."""
    raw, kind, own = (
        _packed(variable, values.astype(float)),
        np.dtype(variable.dtype),
        _own_type(variable),
    )
    low, high = _valid_range(variable)
    stored = np.clip(raw if own.kind == "f" else np.round(raw), low, high).astype(own)
    for _ in _marks(variable) if own.kind != "f" else ():  # a gap's mark goes towards the middle
        hits = np.isin(stored.astype(kind), _marks(variable))
        stored[hits] = stored[hits] + np.where(stored[hits] > (int(low) + int(high)) / 2, -1, 1)
    return stored.astype(kind)


def _check_whole(path: Path, file: Any) -> None:
    """The library reads zeros beyond a classic file's end, so other bytes there show a cut."""
    if not file.data_model.startswith("NETCDF3"):
        return
    require_memory(2 * path.stat().st_size, f"Reading {path}", "Fill a part at a time")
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


def _rename(path: Path, names: list[str], old: str, new: str) -> None:
    with netCDF4.Dataset(path, "r+") as file:
        for variable in (_variables(file)[name] for name in names):
            if old in variable.ncattrs():
                variable.renameAttribute(old, new)


def _mark(variable: Any, gaps: Array) -> None:
    """Add a flag variable, as the CF conventions have them."""
    name = f"{variable.name}_filled"
    flag = variable.group().createVariable(name, "i1", variable.dimensions, zlib=True)
    flag.long_name = f"whether {variable.name} was filled in"
    flag.flag_values, flag.flag_meanings, flag[:] = (
        np.arange(2, dtype="i1"),
        "not_filled filled",
        gaps,
    )
    variable.ancillary_variables = f"{getattr(variable, 'ancillary_variables', '')} {name}".strip()


def _write(
    path: Path, names: list[str], before: Array, mark: bool, filled: Array, target: Path
) -> None:
    shutil.copyfile(path, target)
    _rename(target, names, *_QUANTIZING)  # or the library would round the observed values too
    with netCDF4.Dataset(target, "r+") as copy:
        for name, old, new in zip(names, before, filled.reshape(before.shape), strict=True):
            variable = _variables(copy)[name]
            variable.set_auto_maskandscale(False)
            stored, gaps = variable[:], np.isnan(old) & ~np.isnan(new)
            stored[gaps] = _storable(variable, new[gaps])
            variable[:] = stored
            if mark:
                _mark(variable, gaps)
        if mark:
            line = (
                f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} krettah filled gaps in {', '.join(names)}"
            )
            copy.history = f"{getattr(copy, 'history', '')}\n{line}".strip()
    _rename(target, names, *_QUANTIZING[::-1])


def read_netcdf(path: Path, options: ReadOptions) -> Dataset:
    with netCDF4.Dataset(path) as file:
        names, variables = _chosen(path, file, options), _variables(file)
        first = variables[names[0]]
        check_declared_size(path, (len(names), *first.shape))
        _check_whole(path, file)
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
        step = abs(float(getattr(first, "scale_factor", 0))) * (
            first.dtype.kind != "f" and len(names) == 1
        )
        others = [
            name for name in _measured(variables) if name not in names and variables[name].ndim
        ]
    values = stacked if len(names) > 1 else stacked[0]
    several = len(names) > 1
    labelled = Labelled(values, ["variable"] * several + dimensions, [names] * several + labels)
    labelled = replace(labelled, columns=Columns.of_variables(0 if several else None, attributes))
    write = partial(_write, path, names, stacked, options.mark)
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
