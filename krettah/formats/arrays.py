"""NumPy files. A filled copy keeps the file's other arrays."""

import shutil
import zipfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from krettah.formats.dataset import Dataset, ReadOptions, check_declared_size, choose_variable
from krettah.saving.archive import npy_header
from pymanopt_tt.linalg import Array


def write_npy(filled: Array, path: Path) -> None:
    with open(path, "wb") as stream:
        # Given the file itself, NumPy writes through a buffer whose last error it drops.
        writer: Any = SimpleNamespace(write=stream.write)
        np.lib.format.write_array(writer, filled, allow_pickle=False)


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
        name = choose_variable(path, shapes, options)
        check_declared_size(path, shapes[name])
        with archive.open(f"{name}.npy") as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
    return Dataset(values, partial(write_npz, name=name, source=path))
