"""The format of saved models and checkpoints; docs/files.md specifies it.

An archive is a ZIP file of ``header.json`` and .npy arrays. Nothing is unpickled: objects are
built only from the classes that the caller lists.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Mapping
from math import prod
from typing import IO, Any

import numpy as np

from krettah.files.atomic import PathLike, check_readable, replacing
from krettah.resources import require_memory
from pymanopt_tt.linalg import Array
from pymanopt_tt.vectors import Point

FORMAT = "krettah"
VERSION = 1

Classes = Mapping[str, type]


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and dtype that a .npy stream declares."""
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return shape, dtype


def _encode(value: Any, arrays: list[Array], tags: Mapping[type, str]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays, tags) for item in items]

    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Point):
        return {"train": each(value)}
    if isinstance(value, list | tuple):
        return each(value) if isinstance(value, list) else {"tuple": each(value)}
    if isinstance(value, dict):
        return {"map": dict(zip(value, each(value.values()), strict=True))}
    if type(value) not in tags:
        raise TypeError(f"{type(value).__name__} cannot be saved")
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"object": tags[type(value)], **_encode(fields, arrays, tags)}


def _decode(node: Any, archive: zipfile.ZipFile, classes: Classes) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive, classes) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        name = f"{node['array']}.npy"
        with archive.open(name) as stream:
            shape, dtype = npy_header(stream)
            if prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
                raise ValueError(f"{name} is shorter than its header says")
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)
    if "map" in node:
        fields = {key: _decode(item, archive, classes) for key, item in node["map"].items()}
        return classes[node["object"]](**fields) if "object" in node else fields
    ((kind, content),) = node.items()
    builders: dict[str, Any] = {"float": float, "train": Point, "tuple": tuple}
    return builders[kind](_decode(content, archive, classes))


def can_store(value: Any, classes: Classes) -> bool:
    """Say whether `write_archive` accepts a value."""
    arrays: list[Array] = []
    try:
        _encode(value, arrays, {cls: tag for tag, cls in classes.items()})
    except TypeError:
        return False
    return not any(array.dtype.hasobject for array in arrays)


def write_archive(path: PathLike, content: Any, classes: Classes, overwrite: bool) -> None:
    """Write nested containers, arrays and dataclasses of ``classes`` atomically."""
    arrays: list[Array] = []
    tree = _encode(content, arrays, {cls: tag for tag, cls in classes.items()})
    header = json.dumps({"format": FORMAT, "version": VERSION, "content": tree})
    with replacing(path, overwrite) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("header.json", header, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read_archive(path: PathLike, classes: Classes) -> Any:
    """Read what `write_archive` wrote, in this release or an earlier one."""
    file = check_readable(path)
    damage = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, f"The model in {file}", "Load it on a larger machine")
            header = json.loads(archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ValueError("foreign format")
            if header["version"] <= VERSION:
                return _decode(header["content"], archive, classes)
    except (*damage, AttributeError, RuntimeError, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(
            f"{file} is not a krettah model, or is truncated or damaged. Give a whole file "
            "written by save(), --save-model or --checkpoint"
        ) from error
    raise ValueError(
        f"{file} has format version {header['version']}, and this release reads up to {VERSION}. "
        "Upgrade krettah"
    )
