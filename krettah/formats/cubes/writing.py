"""Writing a labelled cube's filled copy, in its own format or in another."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from krettah.formats.cubes.chunks import grown
from krettah.formats.cubes.grids import File, Series, module
from krettah.formats.endings import cube_ending, cube_format
from krettah.formats.packing import ATTRIBUTES, flag_attributes, history

_MEANING = ("units", "calendar", "grid_mapping", "coordinates", "bounds", "cell_measures")
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")
_CHUNK_SIDE = 256  # of the map's axes, in a file of another format


def _merged(file: File, name: str, values: Any) -> tuple[Any, Any]:
    """Return a file's variable as it is to be stored, and the flags of what is new in it."""
    array = file.variables[name]
    packing, pair = file.packing(array), (array.data, da.asarray(values).rechunk(array.chunks))
    stored = array.copy(data=da.map_blocks(packing.merged, *pair, dtype=array.dtype))
    flags = array.copy(data=da.map_blocks(packing.changed, *pair, dtype=bool).astype("u1"))
    flags.attrs = flag_attributes(str(array.name)) | {"flag_values": np.arange(2, dtype="u1")}
    flags.encoding = {key: own for key, own in array.encoding.items() if key in _MEANING}
    return stored, flags.rename(f"{array.name}_filled")


def _packed_alike(files: Sequence[File], name: str) -> bool:
    packings = [file.packing(file.variables[name]) for file in files]
    return len({repr((own.dtype, sorted(own.attributes.items()))) for own in packings}) == 1


def _whole(series: Series, name: str, values: Any, kind: str) -> tuple[Any, Any]:
    """Return the same for all the files as one. If their packings differ, it has floats."""
    parts = zip(series.files, series.parts({name: values}), strict=True)
    each = zip(*(_merged(file, name, part[name]) for file, part in parts), strict=True)
    (stored, flags), first = map(series.joined, each), series.files[0]
    if not _packed_alike(series.files, name):
        stored = stored.copy(data=da.asarray(values))
        stored.attrs = {k: v for k, v in stored.attrs.items() if k not in ATTRIBUTES}
        stored.attrs["_FillValue"], stored.encoding = np.nan, dict(flags.encoding)
    elif first.kind != kind and (default := first.packing(stored).default) is not None:
        stored.attrs.setdefault(
            "_FillValue", stored.dtype.type(np.ravel(stored.attrs.get("missing_value", default))[0])
        )
    return stored, flags


def _groups(series: Series, results: Mapping[str, Any], mark: bool, kind: str) -> dict[str, Any]:
    """Return the datasets of one file that holds all, by their groups' paths."""
    groups = {}
    for path, first in series.files[0].groups.items():
        own = {name: n for name in results if (n := name.rpartition("/"))[0] == path.strip("/")}
        rest = [file.groups[path].drop_vars([n[2] for n in own.values()]) for file in series.files]
        timed = series.time in first.variables and len(rest) > 1
        groups[path] = dataset = series.joined(rest) if timed else rest[0]
        for name, (_, _, short) in own.items():
            dataset[short], flags = _whole(series, name, results[name], kind)
            if mark:
                dataset[flags.name], earlier = (
                    flags,
                    dataset[short].attrs.get("ancillary_variables", ""),
                )
                dataset[short].attrs["ancillary_variables"] = f"{earlier} {flags.name}".strip()
    if mark:
        groups["/"].attrs = groups["/"].attrs | {
            "history": history(groups["/"].attrs.get("history", ""), results)
        }
    return groups


def _encoded(dataset: Any, kind: str, same_kind: bool, joined: bool) -> Any:
    """Keep each variable's chunks and compression, or give it new ones in another format."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        old = {k: v for k, v in variable.encoding.items() if k not in _ROUNDING}
        if joined and variable.dtype.kind in "MO":  # the first file's units may not suit the others
            old = {k: v for k, v in old.items() if k not in ("dtype", "units")}
        variable.encoding = old if same_kind else {k: v for k, v in old.items() if k in _MEANING}
        if "_FillValue" not in variable.attrs:
            variable.encoding.setdefault("_FillValue", None)
        if variable.chunks is None:
            continue
        key = "chunks" if kind == "zarr" else "chunksizes"
        sizes = [max(own) for own in variable.chunks]
        if key not in variable.encoding:
            variable.encoding[key] = tuple(min(n, _CHUNK_SIDE) for n in variable.shape)
            variable.encoding[key] = (
                (*sizes[:-2], *variable.encoding[key][-2:]) if variable.ndim > 1 else tuple(sizes)
            )
            variable.encoding |= {"zlib": True} if kind == "netcdf" else {}
        if kind == "zarr":
            unit = variable.encoding.get("shards") or variable.encoding[key]
            variable.data = variable.data.rechunk(grown(unit, variable.shape), method="tasks")
        variable.encoding.pop("original_shape", None)
    return dataset


def _write_one(series: Series, results: Mapping[str, Any], mark: bool, target: Path) -> None:
    first, kind = series.files[0], str(cube_format(target))
    library, joined = module(kind, target), len(series.files) > 1
    if kind == "netcdf" == first.kind and not joined:
        library.write_copy(first.path, results, mark, target)
    elif kind == "geotiff":
        ((name, values),), like = results.items(), first.path if first.kind == kind else None
        stored, flags = _whole(series, name, values, kind)
        library.write(stored, like, target)
        if mark:
            library.write(flags, like, beside(target, "mark"))
    else:
        version = (
            library.open(first.path, mode="r").metadata.zarr_format
            if kind == "zarr" == first.kind
            else None
        )
        for path, dataset in _groups(series, results, mark, kind).items():
            dataset = _encoded(dataset, kind, first.kind == kind, joined)
            place = {"mode": "w" if path == "/" else "a", "group": path.strip("/") or None}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata|The data type|endian-ness")
                if kind == "zarr":
                    dataset.to_zarr(target, zarr_format=version, consolidated=True, **place)
                    continue
                with dask.config.set(scheduler="synchronous"):
                    dataset.to_netcdf(target, engine="netcdf4", **place)


def beside(path: Path, word: str) -> Path:
    """Return the name of a further result."""
    ending = cube_ending(path)
    return path.with_name(f"{path.name.removesuffix(ending)}_{word}{ending}")


def check(series: Series, names: Sequence[str], mark: bool, target: Path) -> None:
    """Refuse now what `write` could not write."""
    first, kind = series.files[0], cube_format(target)
    if mark and (taken := {f"{name}_filled" for name in names} & first.variables.keys()):
        raise ValueError(
            f"{first.path} already has a variable {min(taken)!r}. Rename it, or drop `mark`"
        )
    if kind is None and len({file.path.name for file in series.files}) < len(series.files):
        raise ValueError(
            "Two inputs have one name, so their copies would too. Write one .zarr or .nc"
        )
    if kind is not None:
        module(kind, target)
    if kind == "geotiff":
        array = series.values(names[0])
        mapped = first.kind == kind or (
            array.ndim > 1 and array.dims[-1].lower().startswith(("x", "lon"))
        )
        if len(names) > 1 or array.ndim > 3 or not mapped:
            raise ValueError(
                f"A GeoTIFF holds one variable of (time, y, x), not {', '.join(names)} of "
                f"{array.dims}. Name one with `variable`, or write .zarr, .nc or a folder"
            )


def write(series: Series, results: Mapping[str, Any], mark: bool, target: Path) -> None:
    """Write some variables' values as one file; or into a folder, as a copy of each file."""
    if cube_format(target):
        return _write_one(series, results, mark, target)
    target.mkdir()
    for file, part in zip(series.files, series.parts(results), strict=True):
        _write_one(Series([file]), part, mark and file.kind != "geotiff", target / file.path.name)
        if mark and file.kind == "geotiff":  # among the scenes, a mark would be taken for one
            (marks := beside(target, "mark")).mkdir(exist_ok=True)
            flags = _merged(file, *next(iter(part.items())))[1]
            module(file.kind, target).write(flags, file.path, marks / file.path.name)
