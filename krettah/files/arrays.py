"""NumPy and MATLAB files. A filled copy keeps the file's other variables."""

import shutil
import zipfile
from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from krettah.files.archive import npy_header
from krettah.files.dataset import Dataset, ReadOptions, check_declared_size
from krettah.resources import require_memory
from pymanopt_tt.linalg import Array

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def _choose(path: Path, shapes: Mapping[str, Sequence[int]], options: ReadOptions) -> str:
    """Return the variable named, or the only one that is more than a vector."""
    listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items()) or "none"
    if options.variable is not None:
        if options.variable not in shapes:
            raise ValueError(
                f"{path} has no numeric variable {options.variable!r}. Choose among: {listing}"
            )
        return options.variable
    wide = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1] or [*shapes]
    if len(wide) != 1:
        raise ValueError(
            f"Name the array to read from {path} with --variable (--mask-variable for a mask). "
            f"Its numeric arrays: {listing}"
        )
    return wide[0]


def write_npy(filled: Array, path: Path) -> None:
    with open(path, "wb") as stream:
        np.save(stream, filled, allow_pickle=False)


def read_npy(path: Path, options: ReadOptions) -> Dataset:
    with open(path, "rb") as stream:
        shape, dtype = npy_header(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {dtype} values. Save real numbers, with NaN for gaps")
    check_declared_size(path, shape, 4 if dtype == np.float32 else 8)
    return Dataset(np.load(path, allow_pickle=False), write_npy)


def write_npz(filled: Array, path: Path, name: str = "filled", source: Path | None = None) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
            np.lib.format.write_array(stream, filled, allow_pickle=False)
        if source is not None:
            with zipfile.ZipFile(source) as old:
                for member in (n for n in old.namelist() if n != f"{name}.npy"):
                    with old.open(member) as a, archive.open(member, "w", force_zip64=True) as b:
                        shutil.copyfileobj(a, b)


def read_npz(path: Path, options: ReadOptions) -> Dataset:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype = npy_header(stream)
            if dtype.kind in "biuf":
                shapes[member[:-4]] = shape
        name = _choose(path, shapes, options)
        check_declared_size(path, shapes[name])
        with archive.open(f"{name}.npy") as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
    return Dataset(values, partial(write_npz, name=name, source=path))


def write_mat(
    filled: Array, path: Path, name: str = "filled", others: Mapping[str, Any] | None = None
) -> None:
    with open(path, "wb") as stream:
        variables = {**(others or {}), name: filled}
        matlab.savemat(stream, variables, do_compression=True, long_field_names=True)


def _h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{path} is a MATLAB v7.3 file, which needs the hdf5 extra: pip install '.[hdf5]'"
        ) from None
    return h5py


def _read_mat73(path: Path, options: ReadOptions) -> Dataset:
    h5py = _h5py(path)
    with h5py.File(path, "r") as file:
        shapes = {  # MATLAB's column-major arrays appear with their axes reversed
            name: item.shape[::-1]
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.dtype.kind in "iuf"
            and item.attrs.get("MATLAB_class") != b"char"
        }
        name = _choose(path, shapes, options)
        check_declared_size(path, shapes[name])
        values = file[name][()].T

    def write(filled: Array, target: Path) -> None:
        shutil.copyfile(path, target)
        with h5py.File(target, "r+") as copy:
            del copy[name]
            kind = "single" if filled.dtype == np.float32 else "double"
            copy.create_dataset(name, data=filled.T).attrs["MATLAB_class"] = np.bytes_(kind)

    return Dataset(values, write)


def read_mat(path: Path, options: ReadOptions) -> Dataset:
    with open(path, "rb") as stream:
        if matlab.matfile_version(stream)[0] == 2:
            return _read_mat73(path, options)
        listed = matlab.whosmat(stream)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        name = _choose(path, shapes, options)
        check_declared_size(path, shapes[name])
        total = 8 * sum(prod(map(int, shape)) for shape in shapes.values())
        require_memory(total, f"Reading all of {path}", "Save the array in a file of its own")
        stream.seek(0)
        variables = {k: v for k, v in matlab.loadmat(stream).items() if not k.startswith("__")}
    for other, _, kind in listed:  # MATLAB stores whole numbers in the smallest type that fits
        if kind in ("double", "logical") and np.isrealobj(variables[other]):
            variables[other] = variables[other].astype(float if kind == "double" else bool)
    return Dataset(variables.pop(name), partial(write_mat, name=name, others=variables))
