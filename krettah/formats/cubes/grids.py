"""Labelled cubes in Zarr, NetCDF or GeoTIFF: one file, or many that follow each other in time."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from krettah.core.resources import require_extra
from krettah.formats.cubes.chunks import lazy, leading
from krettah.formats.dataset import ReadOptions, choose_variable, named_variables, naming_damage
from krettah.formats.endings import cube_format
from krettah.formats.packing import ATTRIBUTES, Packing

EXTRAS = {"zarr": "zarr", "netcdf": "netCDF4", "geotiff": "rioxarray"}
MASKS = re.compile(
    r"(?i)(land|sea|ocean|water|ls)?[_-]?(sea|land)?[_-]?(binary_)?mask|lsm|land|sea|ocean"
)
_DATES = {  # in names, as scenes have them; the longest first
    r"\d{8}T?\d{6}": "%Y%m%d%H%M%S",
    r"\d{4}[-_.]\d\d[-_.]\d\d|\d{8}": "%Y%m%d",
    r"\d{7}": "%Y%j",
    r"\d{4}[-_.]\d\d": "%Y%m",
}
_YEARS = range(1900, 2200)
_SHIFT = 0.01  # of a pixel; grids that differ by less are one


def module(kind: str, path: Path) -> Any:
    """Return the module of a format, after its library."""
    require_extra(EXTRAS[kind], kind, path)
    return import_module(
        {"netcdf": "krettah.formats.netcdf", "geotiff": "krettah.formats.cubes.geotiff"}.get(
            kind, kind
        )
    )


def dates(texts: Sequence[str]) -> Any:
    """Return the date that each text has, if they all have one of their own; or None."""
    for pattern, layout in _DATES.items():
        with suppress(ValueError, TypeError):
            found = [re.search(rf"(?<!\d)({pattern})(?!\d)", text) for text in texts]
            times = [datetime.strptime(re.sub(r"\D", "", each[0]), layout) for each in found]  # type: ignore[index]
            if len(set(times)) == len(times) and all(time.year in _YEARS for time in times):
                return pd.DatetimeIndex(times)
    return None


@dataclass(frozen=True)
class File:
    """One file's groups by their paths, as they are stored, and lazy."""

    path: Path
    kind: str
    groups: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "File":
        library = module(kind := str(cube_format(path)), path)
        with naming_damage(path):
            if kind == "netcdf":
                with library.netCDF4.Dataset(path) as file:
                    library.check_whole(path, file)
            groups = (
                {"/": _with_times(library.read(path))} if kind == "geotiff" else _groups(path, kind)
            )
            for group in groups.values():
                for name, variable in group.variables.items():
                    if name not in group.indexes and variable.ndim and variable.dtype.kind in "iuf":
                        variable.data = lazy(
                            variable.copy(deep=False),
                            variable.dims,
                            _chunks(variable),
                            f"{path}, {name}",
                        )
        return cls(path, kind, groups)

    @property
    def variables(self) -> dict[str, Any]:
        """The arrays of numbers, by their paths."""
        return {
            f"{group}/{name}".lstrip("/"): array
            for group, dataset in self.groups.items()
            for name, array in dataset.data_vars.items()
            if array.ndim and array.dtype.kind in "iuf"
        }

    def packing(self, array: Any) -> Packing:
        default = (
            module("netcdf", self.path).default_mark(array.dtype) if self.kind == "netcdf" else None
        )
        return Packing(
            array.dtype, {k: v for k, v in array.attrs.items() if k in ATTRIBUTES}, default
        )

    def values(self, array: Any) -> Any:
        """Return one of its arrays as floats, with NaN in the gaps."""
        packing = self.packing(array)
        result = array.copy(data=array.data.map_blocks(packing.unpacked, dtype=packing.value_type))
        result.attrs = {key: own for key, own in array.attrs.items() if key not in ATTRIBUTES}
        return result


def _groups(path: Path, kind: str) -> dict[str, Any]:
    options: dict[str, Any] = (
        {"engine": "netcdf4"} if kind == "netcdf" else {"engine": "zarr", "consolidated": False}
    )
    options |= {
        "mask_and_scale": False,
        "decode_timedelta": False,
        "decode_coords": "all",
        "cache": False,
    }
    library = module(kind, path)
    if kind == "zarr" and not isinstance(library.open(path, mode="r"), library.Group):
        raise ValueError(f"{path} is a bare array. Save it with xarray, which names its dimensions")
    try:
        return xr.open_groups(path, **options)
    except ValueError:  # such as months since a date, which no calendar defines
        return xr.open_groups(path, decode_times=False, **options)


def _chunks(variable: Any) -> Sequence[int]:
    preferred = variable.encoding.get("preferred_chunks", {})
    own = [preferred.get(dim) for dim in variable.dims]
    return variable.encoding.get("shards") or (own if all(own) else leading(variable.shape))


def _with_times(dataset: Any) -> Any:
    """Make a raster's bands its times, if they are named by dates. One band is no axis."""
    (array,) = dataset.data_vars.values()
    if len(array) == 1:
        return dataset.squeeze("band", drop=True)
    names = array.attrs.pop("long_name", None)
    if not isinstance(names, tuple) or (times := dates(names)) is None:
        return dataset
    chunks = array.encoding["preferred_chunks"]
    chunks["time"] = chunks.pop("band")
    return dataset.rename(band="time").assign_coords(time=times)


def chosen(file: File, options: ReadOptions) -> list[str]:
    """Return the variables named, or else all with the dimensions of the largest, but for masks."""
    variables = file.variables
    shapes = {name: array.shape for name, array in variables.items()}
    if options.variable is not None:
        return named_variables(file.path, shapes, options.variable)
    serving = {
        n
        for own in variables.values()
        for n in str(own.attrs.get("ancillary_variables", "")).split()
    }
    measured = {
        name: own
        for name, own in variables.items()
        if own.name not in (*serving, options.domain)
        and not ({"flag_values", "flag_masks"} & {*own.attrs} or MASKS.fullmatch(own.name))
    }
    if not measured:
        return [choose_variable(file.path, shapes, options)]
    largest = max(measured.values(), key=lambda own: own.size)
    return [name for name, own in measured.items() if own.sizes == largest.sizes]


def _time(array: Any) -> Hashable | None:
    """Return the name of an array's time: one of its dimensions, or a coordinate of one value."""
    for name in (*array.dims, *(name for name, own in array.coords.items() if not own.ndim)):
        if array[name].dtype.kind == "M" or str(name).lower() == "time":
            return name
    return None


@dataclass(frozen=True)
class Series:
    """Files in the order of their times.

    Attributes:
        time: The dimension along which they are joined.
        labels: For files that have no time of their own, the dates in their names; or None.
    """

    files: list[File]
    time: Hashable = "time"
    labels: Any = None

    @classmethod
    def of(cls, files: list[File], name: str) -> "Series":
        if len(files) == 1:
            return cls(files)
        if lacking := [file.path for file in files if name not in file.variables]:
            raise ValueError(f"{lacking[0]} has no variable {name!r}. Leave that file out")
        arrays = [file.variables[name] for file in files]
        time = _time(arrays[0])
        for file, array in zip(files, arrays, strict=True):
            if not _same_grid(array, arrays[0], time):
                raise ValueError(
                    f"{file.path} is on another grid than {files[0].path}. Put the scenes on one "
                    "grid, or fill each by a command of its own"
                )
        own = time in arrays[0].coords
        labels = None if own else dates([file.path.name for file in files])
        if own or labels is not None:
            keys: Any = [np.ravel(array[time])[0] for array in arrays] if own else labels
        else:
            keys = [
                re.sub(r"\d+", lambda found: found[0].zfill(20), str(file.path)) for file in files
            ]
        order = sorted(range(len(files)), key=keys.__getitem__)
        labels = None if labels is None or time in arrays[0].dims else labels[order]
        if own:
            times = np.concatenate([np.ravel(arrays[k][time]) for k in order])
            if not np.all(times[1:] > times[:-1]):
                raise ValueError(
                    f"The times of {files[0].path} and the other files overlap. Give each time once"
                )
        return cls([files[k] for k in order], time or "time", labels)

    def joined(self, parts: Sequence[Any]) -> Any:
        """Join an array or a dataset of each file."""
        if len(parts) == 1:
            return parts[0]
        options = {"coords": "minimal", "compat": "override", "join": "override"}
        whole = xr.concat(
            [self.timed(part) for part in parts],
            self.time,
            **options | ({"data_vars": "minimal"} if isinstance(parts[0], xr.Dataset) else {}),
        )
        return whole if self.labels is None else whole.assign_coords({self.time: self.labels})

    def timed(self, array: Any) -> Any:
        """Return a file's array with the axis along which it is joined to the others."""
        return (
            array
            if self.time in array.dims or len(self.files) == 1
            else array.expand_dims(self.time)
        )

    def values(self, name: str) -> Any:
        return self.joined([file.values(file.variables[name]) for file in self.files])

    def parts(self, results: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Cut whole arrays into those of each file."""
        if len(self.files) == 1:
            return [dict(results)]
        parts: list[dict[str, Any]] = [{} for _ in self.files]
        for name, whole in results.items():
            start = 0
            for file, part in zip(self.files, parts, strict=True):
                array = file.variables[name]
                axis, count = self.timed(array).get_axis_num(self.time), array.sizes.get(self.time)
                part[name] = whole[
                    (slice(None),) * axis
                    + (start if count is None else slice(start, start + count),)
                ]
                start += count or 1
        return parts


def _same_grid(a: Any, b: Any, time: Hashable | None) -> bool:
    def projections(array: Any) -> list[Any]:
        return [own.attrs["crs_wkt"] for own in array.coords.values() if "crs_wkt" in own.attrs]

    if a.dims != b.dims or projections(a) != projections(b) or _time(a) != time:
        return False
    pairs = [(a.get_index(dim), b.get_index(dim)) for dim in a.dims if dim != time]
    return all(
        x.equals(y)
        or (
            len(x) == len(y) > 1
            and x.dtype.kind == "f"
            and np.abs(x - y).max() < _SHIFT * abs(x[1] - x[0])
        )
        for x, y in pairs
    )
