"""The files that one input leads to: their names, their checks, and writing them."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from krettah.files.atomic import check_writable, replacing
from krettah.files.formats import split_ending, takes_columns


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
    read = ("checkpoint", "mask", "brain_mask", "graph", "coordinates", "adjacency", "model")
    others = {os.path.realpath(path) for name in read if (path := getattr(arguments, name))}
    places = list(map(os.path.realpath, outputs))
    repeated = len(set(places)) < len(places) or others.intersection(places)
    if repeated or os.path.realpath(arguments.input) in places[1:]:
        raise ValueError("Two of the files are the same. Give each output a name of its own")


def write(path: str, writer: Callable[[Path], None], overwrite: bool) -> None:
    """Write a file whole or not at all. If that fails, keep the result in the temporary folder."""
    try:
        with replacing(path, overwrite) as temporary:
            writer(temporary)
    except OSError as error:
        problem = f"{path} could not be written ({error.strerror or error})"
        try:
            spare = Path(tempfile.mkdtemp(prefix="krettah-")) / Path(path).name
            with replacing(spare, False) as temporary:
                writer(temporary)
        except OSError:
            raise OSError(f"{problem}. Any file of that name is as it was. Make room") from error
        raise OSError(f"{problem}. The result is in {spare}; move it from there") from error
