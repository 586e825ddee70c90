"""Choosing a reader and a writer by a file's ending."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from krettah.core.atomic import PathLike, check_readable
from krettah.core.resources import require_extra
from krettah.formats.dataset import Dataset, ReadOptions, naming_damage

_TEXT = ("delimited", "read_delimited", "write_matrix")
_NIFTI = ("nifti", "read_nifti", "write_nifti")
_FORMATS = {  # module, reader, and the writer for data that came from another format
    ".npy": ("arrays", "read_npy", "write_npy"),
    ".npz": ("arrays", "read_npz", "write_npz"),
    ".mat": ("matlab", "read_mat", "write_mat"),
    **dict.fromkeys((".dtseries.nii", ".ptseries.nii"), ("surfaces", "read_cifti", "")),
    **dict.fromkeys((".func.gii", ".gii"), ("surfaces", "read_gifti", "")),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
    ".nc": ("netcdf", "read_netcdf", "write_netcdf"),
    **{
        f".{text}{packed}": _TEXT
        for text in ("csv", "tsv", "txt", "dat", "rdb")
        for packed in ("", ".gz")
    },
    ".xlsx": ("excel", "read_excel", "write_matrix"),
    ".parquet": ("parquet", "read_parquet", "write_matrix"),
}
_CUBES = {
    ".zarr": "zarr",
    ".nc": "netcdf",
    **dict.fromkeys((".tif", ".tiff"), "geotiff"),
    **dict.fromkeys((".dtseries.nii", ".ptseries.nii"), "cifti"),
    **dict.fromkeys((".nii", ".nii.gz"), "nifti"),
}
GRIDS = {"zarr", "netcdf", "geotiff"}  # labelled cubes, each of which can be written as another
_TABLES = ("delimited", "excel", "parquet")
_EXTRAS = {"excel": "openpyxl", "parquet": "pyarrow", "netcdf": "netCDF4"}
_TABLE_OPTIONS = (
    "delimiter",
    "keys",
    "values",
    "all_rows",
    "snap",
    "merge_repeats",
    "timezone",
    "keep_text",
)


def cube_ending(path: PathLike) -> str:
    """Return the ending of a format that can be read and written in parts; or nothing."""
    text = str(path).rstrip("/")
    return next((text[-len(each) :] for each in _CUBES if text.lower().endswith(each)), "")


def cube_format(path: PathLike) -> str | None:
    return _CUBES.get(cube_ending(path).lower())


def split_ending(path: PathLike) -> tuple[str, str]:
    """Return a path without its format's ending, and that ending."""
    text = str(path)
    for ending in _FORMATS:
        if text.lower().endswith(ending):
            return text[: -len(ending)], text[-len(ending) :]
    if cube_format(path) in ("zarr", "geotiff"):
        raise ValueError(
            f"{path} can only be an input or an output of krettah impute, beside Zarr, NetCDF or "
            "GeoTIFF. Convert it to NetCDF with xarray"
        )
    endings = ", ".join(ending for ending in _FORMATS if not ending.endswith(".gz"))
    raise ValueError(
        f"{path} is in no format that is known here. Save it as one of {endings}; its name must "
        "end with that, or with .gz after it for text or NIfTI"
    )


def format_of(path: PathLike) -> tuple[str, str, str]:
    return _FORMATS[split_ending(path)[1].lower()]


def is_table(path: PathLike) -> bool:
    endings = tuple(ending for ending, found in _FORMATS.items() if found[0] in _TABLES)
    return str(path).lower().endswith(endings)


def _module(path: PathLike) -> Any:
    if (name := format_of(path)[0]) in _EXTRAS:
        require_extra(_EXTRAS[name], name, str(path))
    return import_module(f"krettah.formats.{name}")


def takes_columns(source: PathLike, target: PathLike) -> bool:
    """Say whether further results go into the output as columns, rather than beside it."""
    return is_table(source) and is_table(target)


def read(path: PathLike, options: ReadOptions) -> Dataset:
    """Read a file as an array of floats of its own, with NaN in the gaps."""
    file = check_readable(path)
    reader = getattr(_module(file), format_of(file)[1])
    if not is_table(file) and (given := [n for n in _TABLE_OPTIONS if getattr(options, n)]):
        raise ValueError(f"`{given[0]}` is for tables, and {path} is none")
    netcdf = format_of(file)[0] == "netcdf"
    if options.mark and not (netcdf or is_table(file)):
        raise ValueError(f"`mark` is for tables and NetCDF, and {path} is neither")
    if options.domain and not netcdf:
        raise ValueError(f"`domain` names a variable of a NetCDF file, and {path} is none")
    with naming_damage(file):
        dataset: Dataset = reader(file, options)
    if dataset.values.dtype.kind not in "biuf":
        raise ValueError(f"{file} holds {dataset.values.dtype} values. Save real numbers")
    if dataset.values.dtype != np.float32:
        dataset.values = dataset.values.astype(np.float64, copy=False)
    return dataset


def writer(
    dataset: Dataset, source: PathLike, target: PathLike, further: Sequence[str] = ()
) -> Callable[..., None]:
    """Return what writes the filled data in the target's format, if that can hold it.

    ``further`` names the results that a table will take as columns.
    """
    module, found, shape = _module(target), format_of(target), dataset.values.shape
    if takes_columns(source, target):
        size = dataset.source.output_shape(further)
        getattr(module, "check_shape", len)(size)
        return partial(module.write_table, dataset.source)
    if found == format_of(source):
        return dataset.write
    if not found[2]:
        raise ValueError(f"{target} needs the header of an input in its own format. Use .npy")
    if is_table(target) and len(shape) > 2:
        raise ValueError(f"A table cannot hold an array of shape {shape}. Use .npy")
    if found == _NIFTI and (len(shape) > 7 or max(shape) >= 2**15):
        raise ValueError(f"NIfTI cannot hold an array of shape {shape}. Use .npy")
    getattr(module, "check_shape", len)(shape)
    return getattr(module, found[2])
