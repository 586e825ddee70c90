"""The container of saved models and checkpoints; docs/files.md specifies it.

An archive is a ZIP file of ``header.json`` and .npy arrays. It holds plain values alone, and
nothing is unpickled. `krettah.saving` gives them their meaning.
"""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from math import prod
from typing import IO, Any

import numpy as np

from krettah.core.atomic import PathLike, check_readable, replacing
from krettah.core.resources import require_memory
from pymanopt_tt.linalg import Array

FORMAT = "krettah"
VERSION = 3

_BYTES_PER_CHARACTER = 50  # of JSON, at the worst, when it is parsed and decoded


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and dtype that a .npy stream declares."""
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return shape, dtype


def _encode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"map": {key: _encode(item, arrays) for key, item in value.items()}}
    raise TypeError(f"{type(value).__name__} cannot be saved")


def _read_array(archive: zipfile.ZipFile, number: int) -> Array:
    name = f"{number}.npy"
    with archive.open(name) as stream:
        shape, dtype = npy_header(stream)
        if prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than its header says")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def _decode(node: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(node, list):
        return [_decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(int(node["array"]))
    if "map" in node:  # version 1 tags some maps with the name of a class
        tag = {"object": node["object"]} if "object" in node else {}
        return tag | {key: _decode(item, array) for key, item in node["map"].items()}
    ((kind, content),) = node.items()
    builders: dict[str, Any] = {"float": float, "train": list, "tuple": tuple}
    return builders[kind](_decode(content, array))


def can_store(value: Any) -> bool:
    """Say whether `write_archive` accepts a value."""
    try:
        _encode(value, [])
    except TypeError:
        return False
    return True


def write_archive(path: PathLike, content: Any, overwrite: bool) -> None:
    """Write nested lists, tuples, dicts, arrays and scalars atomically."""
    arrays: list[Array] = []
    header = json.dumps({"format": FORMAT, "version": VERSION, "content": _encode(content, arrays)})
    with replacing(path, overwrite) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("header.json", header, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


@contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Turn whatever wrong content raises into one message."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)
    try:
        yield
    except (*damage, ArithmeticError, AttributeError, RuntimeError, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(
            f"{path} is not a krettah model, or is truncated or damaged. Give a whole saved "
            "model or checkpoint"
        ) from error


def read_archive(path: PathLike) -> tuple[int, Any]:
    """Return the version and the content of a file of this release or an earlier one."""
    file = check_readable(path)
    with refusing_damage(file), zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        size += _BYTES_PER_CHARACTER * archive.getinfo("header.json").file_size
        require_memory(size, f"The model in {file}", "Load it on a larger machine")
        header = json.loads(archive.read("header.json"))
        if header["format"] != FORMAT:
            raise ValueError("foreign format")
        if header["version"] <= VERSION:
            # A member is read once, however often it is named, so its size has been counted.
            return header["version"], _decode(
                header["content"], cache(partial(_read_array, archive))
            )
    raise ValueError(
        f"{file} has format version {header['version']}, and this release reads up to {VERSION}. "
        "Upgrade krettah"
    )
