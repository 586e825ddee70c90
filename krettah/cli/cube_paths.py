"""A cube's inputs and outputs. An output takes its name only when it is whole."""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from krettah.core.atomic import check_readable
from krettah.formats.endings import GRIDS, cube_format

_ZARR_FILES = ("zarr.json", ".zgroup")


def inputs(given: Sequence[str]) -> list[Path]:
    """Return the files of one cube. A folder stands for the scenes in it."""
    paths = list(dict.fromkeys(map(Path, given)))
    if len(paths) == 1 and paths[0].is_dir() and cube_format(paths[0]) is None:
        scenes = (path for path in sorted(paths[0].iterdir()) if not path.name.startswith("."))
        paths = [path for path in scenes if cube_format(path) in GRIDS]
        if not paths:
            raise IsADirectoryError(
                f"{given[0]} is a folder with no .tif, .nc or .zarr; give the name of a file"
            )
    for path in paths:
        if not (cube_format(path) == "zarr" and path.is_dir()):
            check_readable(path)
        if cube_format(path) is None:
            raise ValueError(
                f"`tiles` is for Zarr, NetCDF, GeoTIFF, NIfTI and CIFTI, and {path} is none"
            )
        if cube_format(path) != cube_format(paths[0]):
            raise ValueError(f"{paths[0]} and {path} differ in format. Give the files of one")
    return paths


def check_output(target: Path, sources: Sequence[Path], overwrite: bool) -> None:
    """Refuse an output that would harm an input or another file, or cannot hold the cube."""
    kind, real = cube_format(target), target.resolve()
    own = cube_format(sources[0])
    to_grid = kind in GRIDS if kind else not target.suffix or target.is_dir()
    if kind != own and not (own in GRIDS and to_grid):
        endings = {"nifti": ".nii or .nii.gz", "cifti": "CIFTI"}
        raise ValueError(
            f"{sources[0]} can be written in parts only as "
            f"{endings.get(str(own), '.zarr, .nc, .tif or a folder')}, not as {target}"
        )
    for source in sources:
        copy = target if kind else target / source.name
        nested = real.is_relative_to(source.resolve()) or (
            kind and source.resolve().is_relative_to(real)
        )
        if nested or (copy.exists() and copy.samefile(source)):
            raise ValueError(
                f"Writing {target} would change the input {source}. Choose another name"
            )
        if copy.exists() and not overwrite:
            raise FileExistsError(
                f"{copy} exists. Choose another name, or replace it with `overwrite=True`"
            )
        if copy.is_dir() and not any((copy / name).exists() for name in _ZARR_FILES):
            raise IsADirectoryError(f"{copy} is a folder, and no Zarr store. Choose another name")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}; create it first")
    if not kind and target.is_file():
        raise FileExistsError(f"{target} is a file. Give a folder, or a name with an ending")


@contextmanager
def workplace(target: Path, say: Callable[[str], None]) -> Iterator[Path]:
    """Yield the folder for all that is unfinished. After a failure it keeps the finished tiles."""
    real = target.resolve()
    (folder := real.with_name(f"{real.name}.unfinished")).mkdir(exist_ok=True)
    shutil.rmtree(folder / "output", ignore_errors=True)
    (folder / "output").mkdir()
    try:
        yield folder
    except BaseException:
        begun = any(folder.glob("tiles*/*.npy"))
        shutil.rmtree(folder / "output" if begun else folder, ignore_errors=True)
        if begun:
            say(f"The finished tiles are in {folder}. The same command goes on from them.")
        raise
    shutil.rmtree(folder)


def _move(path: Path, target: Path, spare: Path) -> None:
    if path.is_dir() and target.is_dir() and any(target.iterdir()):
        if not cube_format(target):  # a folder of scenes may hold other files too
            for scene in sorted(path.iterdir()):
                _move(scene, target / scene.name, spare)
            return
        os.replace(target, spare / f"replaced-{target.name}")
    os.replace(path, target)


def publish(folder: Path, target: Path) -> None:
    """Move all the outputs into place, the fill last."""
    real = target.resolve()
    for path in sorted((folder / "output").iterdir(), key=lambda path: path.name == real.name):
        _move(path, real.with_name(path.name), folder / "output")
