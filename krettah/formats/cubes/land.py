"""Where a cube's values are wanted: by a mask that is named, or by the file's own land mask."""

from pathlib import Path
from typing import Any

import numpy as np

from krettah.formats.cubes.grids import MASKS, File
from krettah.formats.endings import cube_format

_MOST_CLASSES = 32  # a mask with more is something else
_SEEN = 0.2  # of the best class' share of pixels with a reading; a class with less is land


def _masks(file: File, array: Any) -> dict[str, Any]:
    """Return the file's variables and coordinates that broadcast against an array.

    If that runs over the times of many files, each is taken at the first.
    """
    others = {str(name): own for name, own in array.coords.items() if own.chunks}
    found = others | {name: own for name, own in file.variables.items() if own.name != array.name}
    return {
        name: own.isel({dim: 0 for dim, n in own.sizes.items() if n != array.sizes[dim]}, drop=True)
        for name, own in found.items()
        if set(own.dims) <= set(array.dims)
    }


def named(file: File, array: Any, name: str) -> Any:
    """Return where a variable of the file, or a GeoTIFF, is neither 0 nor missing."""
    if cube_format(name) == "geotiff":
        if not Path(name).is_file():
            raise FileNotFoundError(f"There is no file {name}; check the name and the folder")
        (mask,) = (file := File.open(Path(name))).variables.values()
        pairs = zip(mask.dims, array.dims[-2:], strict=False)
        if mask.shape != array.shape[-2:] or not all(
            np.allclose(mask[a], array[b], 1e-7) for a, b in pairs
        ):
            raise ValueError(f"{name} must be one band on the data's grid. Resample it")
        mask = mask.rename(dict(zip(mask.dims, array.dims[-2:], strict=True)))
    elif (mask := _masks(file, array).get(name)) is None:
        raise ValueError(
            f"{file.path} has no variable {name!r} along {array.dims}. Correct `domain`"
        )
    wanted = (file.values(mask).fillna(0) != 0).drop_vars(list(mask.coords)).compute()
    if not (array.notnull() & wanted).any():
        raise ValueError(
            f"Nothing is observed where {name!r} is other than 0. A `domain` is 1 where values "
            "are wanted; without it, the file's land mask is read either way round"
        )
    return wanted


def own(file: File, array: Any) -> tuple[str, Any] | None:
    """Return the name of the file's land mask, and the classes of it in which there are readings.

    Masks differ in which value is land, and many have classes for lakes and ice too.
    """
    for name, mask in _masks(file, array).items():
        if not (
            MASKS.fullmatch(str(mask.name)) or MASKS.fullmatch(str(mask.attrs.get("standard_name")))
        ):
            continue
        # One that changes with time may be a mask of clouds, so only what never changes counts.
        times = [
            dim for dim in mask.dims if dim not in array.dims[-2:] and str(dim).lower() == "time"
        ]
        mask = mask.drop_vars(list(mask.coords)).fillna(np.finfo(np.float32).min)
        classes, steady = mask.min(times).compute(), (mask.min(times) == mask.max(times)).compute()
        if not 1 < len(levels := np.unique(classes)) <= _MOST_CLASSES:
            continue
        seen = array.notnull().any([dim for dim in array.dims if dim not in classes.dims]).compute()
        shares = np.array([float(seen.where(classes == level).mean()) for level in levels])
        land = classes.isin(levels[shares < _SEEN * shares.max()]) & steady
        if land.any():
            return name, ~land
    return None
