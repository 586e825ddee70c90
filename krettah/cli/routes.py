"""Whether an input is read whole, or as a cube in parts."""

import os
from argparse import Namespace
from importlib import import_module

from krettah.cli.console import Notes
from krettah.cli.filling import fill_file
from krettah.core.resources import require_extra
from krettah.formats.dataset import TooLarge
from krettah.formats.endings import GRIDS, cube_format


def is_one_cube(arguments: Namespace) -> bool:
    """Say whether the inputs are read as one labelled cube, which goes to a file or a folder."""
    inputs, output = arguments.inputs, cube_format(arguments.output)
    kinds = {cube_format(path) for path in inputs}
    if len(inputs) == 1 and kinds == {None}:
        return os.path.isdir(inputs[0])
    if kinds == {"netcdf"}:
        copied = output == "netcdf" and len(inputs) == 1
        return bool(arguments.tiles) or (output in GRIDS and not copied)
    return kinds <= GRIDS


def _as_cube(arguments: Namespace, notes: Notes) -> tuple[str, int]:
    for module in "xarray", "dask.array", "distributed":
        require_extra(module, "dask", f"Reading {arguments.inputs[0]} as a cube")
    return import_module("krettah.cli.cubes").fill(arguments, notes)


def fill(arguments: Namespace, notes: Notes, resumed: bool = False) -> tuple[str, int]:
    """Fill one file or one cube, and return what to print and the exit status."""
    if arguments.tiles or is_one_cube(arguments):
        return _as_cube(arguments, notes)
    kind = cube_format(arguments.input)
    if arguments.dask and not resumed and not kind:
        raise ValueError("--dask divides files or tiles among workers. Give a folder as the output")
    try:
        if not arguments.dask or resumed:
            return fill_file(arguments, notes, resumed)
    except TooLarge:
        if not kind or kind != cube_format(arguments.output) or arguments.dask:
            raise
        notes.say(f"{arguments.input} exceeds the memory limit, so it is filled in tiles.")
    return _as_cube(Namespace(**vars(arguments) | {"tiles": "auto"}), notes)
