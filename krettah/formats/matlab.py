"""MATLAB files. A filled copy keeps the other variables, and the other fields of a struct."""

import shutil
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from krettah.core.resources import require_extra, require_memory
from krettah.formats.dataset import (
    Dataset,
    ReadOptions,
    check_declared_size,
    choose_variable,
)
from krettah.formats.matfile import MatFile
from pymanopt_tt.linalg import Array

_LARGEST = 2**31  # bytes of a variable, before version 7.3
_CLASSES = ("double", "single", "logical", "int", "uint")


def check_shape(shape: Sequence[int]) -> None:
    if 8 * prod(shape) >= _LARGEST:
        raise ValueError(f"A .mat file before v7.3 cannot hold an array of shape {shape}. Use .npy")


def write_mat(filled: Array, path: Path) -> None:
    with open(path, "wb") as stream:
        matlab.savemat(stream, {"filled": filled}, do_compression=True)


def _read_level_4(path: Path, options: ReadOptions) -> Dataset:
    shapes = {name: shape for name, shape, kind in matlab.whosmat(path, False) if kind == "double"}
    check_declared_size(path, shapes[name := choose_variable(path, shapes, options)])
    variables = matlab.loadmat(path, appendmat=False)

    def write(filled: Array, target: Path) -> None:
        with open(target, "wb") as stream:
            matlab.savemat(stream, variables | {name: filled}, format="4")

    return Dataset(variables[name], write)


def _read_level_5(path: Path, options: ReadOptions) -> Dataset:
    require_memory(path.stat().st_size, f"Reading {path}", "Save the array in a file of its own")
    file = MatFile(path.read_bytes())
    name = choose_variable(path, file.shapes, options)
    check_declared_size(path, file.shapes[name])

    def write(filled: Array, target: Path) -> None:
        with open(target, "wb") as stream:
            stream.writelines(file.with_array(name, filled))

    notes = [f"Filling {name}; all else in the file is copied."] * (options.variable is None)
    return Dataset(file.read(name), write, notes=notes)


def _read_hdf5(path: Path, options: ReadOptions) -> Dataset:
    h5py, shapes = require_extra("h5py", "hdf5", f"{path}, a MATLAB v7.3 file,"), {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and name[0] != "#":
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
            special = "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs
            if kind.startswith(_CLASSES) and not special:
                shapes[name.replace("/", ".")] = item.shape[::-1]  # MATLAB is column-major

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        check_declared_size(path, shapes[name := choose_variable(path, shapes, options)])
        values = file[place := name.replace(".", "/")][()].T

    def write(filled: Array, target: Path) -> None:
        shutil.copyfile(path, target)
        with h5py.File(target, "r+") as copy:
            attributes = {k: v for k, v in copy[place].attrs.items() if k != "MATLAB_int_decode"}
            attributes["MATLAB_class"] = np.bytes_(
                "single" if filled.dtype == np.float32 else "double"
            )
            del copy[place]
            copy.create_dataset(place, data=filled.T).attrs.update(attributes)

    return Dataset(values, write)


def read_mat(path: Path, options: ReadOptions) -> Dataset:
    with open(path, "rb") as stream:
        version = matlab.matfile_version(stream)[0]
    return (_read_level_4, _read_level_5, _read_hdf5)[version](path, options)
