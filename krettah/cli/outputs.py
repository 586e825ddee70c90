"""The files that one input leads to: their names, their checks, and writing them."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from krettah.core.atomic import check_room, check_writable, replacing
from krettah.formats.arrays import write_npy
from krettah.formats.dataset import Dataset
from krettah.formats.endings import split_ending, takes_columns
from pymanopt_tt.linalg import Array

_LEAST_SHARE = 0.8  # of the input's size, that a filled copy in the same format takes


def further_names(arguments: Namespace) -> list[str]:
    """Name the results beside the fill: the interval's bounds, and the draws."""
    count = arguments.draws or 0
    draws = [f"draw{k:0{len(str(count))}}" for k in range(1, count + 1)]
    return ["lower", "upper"] * (arguments.interval is not None) + draws


def further_paths(arguments: Namespace) -> dict[str, str]:
    """Return their files. There are none if they become columns of the output."""
    stem, ending = split_ending(arguments.output)
    names = [] if takes_columns(arguments.input, arguments.output) else further_names(arguments)
    return {name: f"{stem}_{name}{ending}" for name in names}


def output_paths(arguments: Namespace) -> list[str]:
    """Return every file to write, the fill first."""
    paths = [arguments.output, arguments.report, arguments.save_model]
    return [path for path in paths if path] + list(further_paths(arguments).values())


def check_outputs(arguments: Namespace) -> None:
    outputs = output_paths(arguments)
    for path in outputs:
        check_writable(path, arguments.overwrite)
    read = (
        "checkpoint",
        "mask",
        "censor",
        "brain_mask",
        "graph",
        "coordinates",
        "adjacency",
        "model",
        "description",
    )
    others = {os.path.realpath(path) for name in read if (path := getattr(arguments, name))}
    places = list(map(os.path.realpath, outputs))
    repeated = len(set(places)) < len(places) or others.intersection(places)
    if repeated or os.path.realpath(arguments.input) in places[1:]:
        raise ValueError("Two of the files are the same. Give each output a name of its own")


def check_space(arguments: Namespace, dataset: Dataset) -> None:
    """Refuse outputs that are sure not to fit on their disk. Packed ones may be far smaller."""
    ending = split_ending(arguments.output)[1].lower()
    if ending in (".npy", ".nii"):
        size = float(dataset.values.nbytes)
    else:
        same = ending == split_ending(arguments.input)[1].lower()
        size = _LEAST_SHARE * os.path.getsize(arguments.input) * same
    check_room(arguments.output, size * (1 + len(further_paths(arguments))))


def write(
    path: str, writer: Callable[[Path], Any], overwrite: bool, array: Array | None = None
) -> None:
    """Write a file whole or not at all.

    If that fails, the file goes to the temporary folder; failing that, its bare ``array`` does.
    """
    try:
        with replacing(path, overwrite) as temporary:
            return writer(temporary)
    except Exception as error:  # whatever it is, the result must not be lost
        problem = f"{path} could not be written ({getattr(error, 'strerror', None) or error})"
    spares: dict[str, Any] = {Path(path).name: writer}
    if array is not None:
        spares[f"{Path(path).name}.npy"] = partial(write_npy, array)
    for name, each in spares.items():
        with suppress(Exception):
            spare = Path(tempfile.mkdtemp(prefix="krettah-")) / name
            with replacing(spare, False) as temporary:
                each(temporary)
            break
    else:
        raise OSError(f"{problem}. Any file of that name is as it was. Make room")
    raise OSError(f"{problem}. The result is in {spare}; move it from there")
