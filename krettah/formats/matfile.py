"""The elements of a MATLAB level 5 file, as far as is needed to replace one array.

Whatever else the file holds is never decoded, and so keeps its bytes. A matrix element holds its
flags, its dimensions and its name. Numbers follow; or, in a struct, the names of its fields and
then a matrix element for each.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from krettah.core.resources import require_memory
from pymanopt_tt.linalg import Array

_HEADER, _SUBSYSTEM = 128, slice(116, 124)  # the latter says where the data of objects is
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_STRUCT, _DOUBLE, _SINGLE, _NUMBERS = 2, 6, 7, range(6, 16)  # classes
_COMPLEX, _GLOBAL = 0x800, 0x400
_GLANCE = 4096  # bytes of a matrix that hold its flags, dimensions and name


@dataclass(frozen=True)
class _Element:
    kind: int
    data: memoryview
    whole: memoryview


class MatFile:
    """A file's variables.

    Attributes:
        shapes: Of the real arrays, by name. Those in a struct are named like ``data.flow``.
    """

    def __init__(self, content: bytes) -> None:
        self._header, self._order = content[:_HEADER], "<" if content[126:128] == b"IM" else ">"
        self._variables = list(self._elements(memoryview(content)[_HEADER:]))
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._places: dict[str, tuple[int, ...]] = {}
        for k, variable in enumerate(self._variables):
            parts = self._elements(self._matrix(variable, _GLANCE), partial=True)
            if (flags := next(parts, None)) and self._class(flags) in (_STRUCT, *_NUMBERS):
                _, name = next(parts), bytes(next(parts).data).decode()
                whole = self._class(flags) == _STRUCT
                if name:  # the data of objects has none
                    self._list(self._matrix(variable, None if whole else _GLANCE), name, (k,))

    def _elements(self, data: memoryview, partial: bool = False) -> Iterator[_Element]:
        while len(data) >= 8:
            kind, size = struct.unpack_from(f"{self._order}II", data)
            if kind >> 16:  # four bytes or fewer share the tag's place
                start, end, (size, kind) = 4, 8, divmod(kind, 1 << 16)
            else:
                start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data) and not partial:
                raise EOFError("it ends early")
            yield _Element(kind, data[start : start + size], data[:end])
            data = data[end:]

    def _element(self, kind: int, data: bytes) -> bytes:
        padding = 0 if kind == _COMPRESSED else -len(data) % 8
        return struct.pack(f"{self._order}II", kind, len(data)) + data + bytes(padding)

    def _numbers(self, element: _Element) -> Array:
        return np.frombuffer(element.data, self._order + _TYPES[element.kind])

    def _class(self, flags: _Element) -> int:
        return int(self._numbers(flags)[0]) & 0xFF

    def _matrix(self, variable: _Element, most: int | None = None) -> memoryview:
        """Return the content of a variable's matrix element, or its first bytes."""
        if variable.kind != _COMPRESSED:
            return variable.data
        start = zlib.decompressobj().decompress(variable.data[: 16 * _GLANCE], _GLANCE)
        if most is not None:
            return memoryview(start)[8:]
        size = 8 + struct.unpack_from(f"{self._order}II", start)[1]
        require_memory(
            3 * size, "A variable of the MATLAB file", "Save the array in a file of its own"
        )
        stream = zlib.decompressobj()
        content = stream.decompress(variable.data, size + 8)
        if not stream.eof:
            raise EOFError("a variable is not of the size that it states")
        return memoryview(content)[8:]

    def _list(self, matrix: memoryview, name: str, place: tuple[int, ...]) -> None:
        parts = self._elements(matrix, partial=True)
        if (flags := next(parts, None)) is None or self._class(flags) not in (_STRUCT, *_NUMBERS):
            return
        shape = tuple(self._numbers(next(parts)).tolist())
        if self._class(flags) in _NUMBERS and not self._numbers(flags)[0] & _COMPLEX:
            self.shapes[name], self._places[name] = shape, place
        elif self._class(flags) == _STRUCT:
            _, length, names, *fields = parts
            text, width, count = (
                bytes(names.data),
                int(self._numbers(length)[0]),
                int(np.prod(shape)),
            )
            for k, field in enumerate(fields):
                index, own = divmod(k, len(fields) // count)
                label = text[own * width : (own + 1) * width].split(b"\0")[0].decode()
                self._list(
                    field.data, f"{name}{f'({index + 1})' * (count > 1)}.{label}", (*place, 5 + k)
                )

    def read(self, name: str) -> Array:
        variable, *path = self._places[name]
        parts = list(self._elements(self._matrix(self._variables[variable])))
        for k in path:
            parts = list(self._elements(parts[k].data))
        dtype = np.float32 if self._class(parts[0]) == _SINGLE else np.float64
        return (
            self._numbers(parts[3]).reshape(self.shapes[name], order="F").astype(dtype, order="C")
        )

    def _replaced(self, matrix: memoryview, path: list[int], array: Array) -> bytes:
        elements = list(self._elements(matrix))
        parts = [bytes(element.whole) for element in elements]
        if path:
            parts[path[0]] = self._replaced(elements[path[0]].data, path[1:], array)
        else:
            own, kind = (_SINGLE, 7) if array.dtype == np.float32 else (_DOUBLE, 9)
            flags = int(self._numbers(elements[0])[0]) & _GLOBAL | own
            parts[0] = self._element(6, struct.pack(f"{self._order}II", flags, 0))
            parts[3] = self._element(kind, array.astype(self._order + _TYPES[kind]).tobytes("F"))
        return self._element(_MATRIX, b"".join(parts))

    def with_array(self, name: str, array: Array) -> list[bytes | memoryview]:
        """Return the file's bytes, in pieces, with one array replaced."""
        k, *path = self._places[name]
        old = self._variables[k]
        new = self._replaced(self._matrix(old), path, array)
        new = self._element(_COMPRESSED, zlib.compress(new, 1)) if old.kind == _COMPRESSED else new
        pieces: list[bytes | memoryview] = [variable.whole for variable in self._variables]
        header, (offset,) = (
            bytearray(self._header),
            struct.unpack(f"{self._order}Q", self._header[_SUBSYSTEM]),
        )
        if _HEADER + sum(map(len, pieces[:k])) < offset < _HEADER + sum(map(len, pieces)):
            header[_SUBSYSTEM] = struct.pack(f"{self._order}Q", offset + len(new) - len(old.whole))
        pieces[k] = new
        return [bytes(header), *pieces]
