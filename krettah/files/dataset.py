"""What every reader is asked, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import prod
from pathlib import Path

from krettah.data.containers import Labelled
from krettah.resources import require_memory
from pymanopt_tt.linalg import Array

_COPIES = 4  # the data, its observations, the model's tensor and the result


@dataclass(frozen=True)
class ReadOptions:
    """The caller's answers to what a file leaves open. Each is a flag of the command line."""

    variable: str | None = None
    keys: Sequence[str] = ()
    values: Sequence[str] = ()
    time: str | None = None
    join: Sequence[str] = ()
    period: str | None = None
    irregular: bool = False
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    mark: bool = False


@dataclass
class Dataset:
    """A file's numbers, with the means to write a filled copy of the file.

    Attributes:
        values: The array, with NaN in its gaps.
        write: Given the filled array and a path, writes it in this file's format. A table
            also takes a dict of further arrays, which become columns.
        labelled: The same array with its labels, if the file has any.
        time_axis: The time axis, if the file says which it is.
        domain: False where the array has only padding.
        affine: A volume's map from voxels to space.
        notes: What the reader assumed, for the user to check.
    """

    values: Array
    write: Callable[..., None]
    labelled: Labelled | None = None
    time_axis: int | None = None
    domain: Array | None = None
    affine: Array | None = None
    notes: list[str] = field(default_factory=list)


def check_declared_size(path: Path, shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse, before reading it, an array that could not be filled within the memory limit."""
    shape = tuple(map(int, shape))
    what = f"{path} holds an array of shape {shape}. Filling it"
    require_memory(_COPIES * itemsize * prod(shape), what, "Fill a part at a time")
