"""What every reader is asked, and what it returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from krettah.core.containers import Labelled
from krettah.core.resources import require_memory
from krettah.tables.options import TableOptions
from pymanopt_tt.linalg import Array

_COPIES = 4  # the data, its observations, the model's tensor and the result


@dataclass(frozen=True)
class ReadOptions(TableOptions):
    """The caller's answers to what a file leaves open."""

    variable: str | None = None
    domain: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None


@dataclass
class Dataset:
    """A file's numbers, with the means to write a filled copy of the file.

    Attributes:
        values: The array, with NaN in its gaps.
        write: Given the filled array and a path, writes it in this file's format. A table
            also takes a dict of further arrays, which become columns.
        labelled: The same array with its labels, if the file has any.
        time_axis: The time axis, if the file says which it is.
        domain: False where no value is wanted.
        affine: A volume's map from voxels to space.
        step: Between the values that the file can hold, if they are scaled integers.
        source: A table's `tables.Source`, from which any format of tables is written.
        notes: What the reader assumed, for the user to check.
    """

    values: Array
    write: Callable[..., None]
    labelled: Labelled | None = None
    time_axis: int | None = None
    domain: Array | None = None
    affine: Array | None = None
    step: float = 0.0
    source: Any = None
    notes: list[str] = field(default_factory=list)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Libraries report damage with exceptions of every type. Turn them into one that names it."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        raise ValueError(
            f"{path} is damaged, or is not what its ending says ({reason(error)}). Save or copy "
            "it again"
        ) from error


def reason(error: Exception) -> str:
    return str(error).splitlines()[0] if str(error) else type(error).__name__


class TooLarge(MemoryError):
    """A file's array cannot be filled in one piece."""


def check_declared_size(path: Path, shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse, before reading it, an array that could not be filled within the memory limit."""
    shape = tuple(map(int, shape))
    what = f"{path} holds an array of shape {shape}. Filling it"
    try:
        require_memory(_COPIES * itemsize * prod(shape), what, "Fill a part at a time")
    except MemoryError as error:
        raise TooLarge(error) from None


def store(values: Any, sink: Any) -> None:
    """Assign an array of NumPy or of Dask to something that takes boxes, in this thread."""
    if isinstance(values, np.ndarray):
        sink[tuple(slice(0, n) for n in values.shape)] = values
    else:
        values.store(sink, lock=False, scheduler="synchronous")


def named_variables(path: Path, shapes: Mapping[str, Sequence[int]], names: str) -> list[str]:
    """Return each of some names between commas once, or refuse one that the file lacks."""
    each = (ReadOptions(variable=name.strip()) for name in names.split(","))
    return list(dict.fromkeys(choose_variable(path, shapes, name) for name in each))


def choose_variable(path: Path, shapes: Mapping[str, Sequence[int]], options: ReadOptions) -> str:
    """Return the variable named, or the only one that is more than a vector, or than a number."""
    listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items()) or "none"
    if options.variable is not None:
        if options.variable not in shapes:
            raise ValueError(
                f"{path} has no numeric variable {options.variable!r}. Choose among: {listing}"
            )
        return options.variable
    orders = {name: min(sum(n > 1 for n in shape), 2) for name, shape in shapes.items()}
    wide = [name for name, order in orders.items() if order == max(1, *orders.values())]
    if len(wide) != 1:
        raise ValueError(
            f"Name the array to read from {path} with `variable` (`mask_variable` for a mask). "
            f"Its numeric arrays: {listing}"
        )
    return wide[0]
