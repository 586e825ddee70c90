"""Masks: of the data's shape, of a brain, or of whole volumes."""

import os
import re

import numpy as np

from krettah.core.atomic import check_readable
from krettah.core.observations import check_mask
from krettah.formats.dataset import Dataset, ReadOptions
from krettah.formats.endings import is_table, read
from krettah.formats.text import read_rows
from krettah.tables.numbers import parse_number
from pymanopt_tt.linalg import Array

_OUTLIER = re.compile(r"(?i)motion.?outlier|non.?steady.?state")  # fMRIPrep's: 1 at one volume
_VOLUMES = re.compile(r"(\d+)(?:(?:-|\.\.)(\d+))?")


def _read(path: str, variable: str | None, dataset: Dataset) -> Array:
    mask = read(
        path,
        ReadOptions(
            variable=variable, period=dataset.source and dataset.source.table.options.period
        ),
    )
    placed = mask.affine is not None and dataset.affine is not None
    if placed and not np.allclose(mask.affine, dataset.affine, atol=1e-2):  # type: ignore[arg-type]
        raise ValueError(f"{path} has another affine than the data. Resample it to the data's grid")
    if mask.labelled and dataset.labelled:
        own, other = (
            [list(labels) for labels in each.labels] for each in (mask.labelled, dataset.labelled)
        )
        if own != other:
            raise ValueError(f"{path} has other labels than the data. Give it the same, in order")
    values = np.nan_to_num(mask.values)
    # Scaled integers come back a little off the 0 and 1 that were saved.
    return np.where(np.abs(values - values.round()) <= min(mask.step, 0.01), values.round(), values)


def read_brain(path: str, dataset: Dataset) -> Array:
    mask, shape = _read(path, None, dataset), dataset.values.shape
    if mask.shape[:3] != shape[:3] or mask.size != np.prod(shape[:3]):
        raise ValueError(f"{path} has shape {mask.shape}; a brain mask must have shape {shape[:3]}")
    brain = (mask != 0).reshape(*shape[:3], *[1] * len(shape[3:]))
    if not brain.any():
        raise ValueError(f"{path} is 0 everywhere; a brain mask is 1 inside the brain")
    return brain


def _along_time(flags: Array, dataset: Dataset) -> Array:
    return flags.reshape([-1 if k == dataset.time_axis else 1 for k in range(dataset.values.ndim)])


def _listed(path: str) -> tuple[list[str], list[list[str]]]:
    """Return a small text file's header, if it has one, and its other rows."""
    rows = [cells for _, cells in read_rows(check_readable(path)) if not cells[0].startswith("#")]
    words = bool(rows) and not any(
        cell[:1].isdigit() or cell.lower() in ("true", "false") for cell in rows[0]
    )
    return (rows[0], rows[1:]) if words else ([], rows)


def _numbers(rows: list[list[str]]) -> Array:
    words = {"true": "1", "false": "0"}
    return np.array(
        [parse_number(words.get(c.lower(), c), ".") for row in rows for c in row if c], float
    )


def read_mask(path: str, variable: str | None, dataset: Dataset) -> Array:
    """Return where the data is observed, to broadcast against it: perhaps one flag per time."""
    shape = dataset.values.shape
    count = None if dataset.time_axis is None or dataset.source else shape[dataset.time_axis]
    if count and len(shape) > 2 and (is_table(path) or path.lower().endswith(".1d")):
        mask = _numbers(_listed(path)[1])
        if len(mask) != count or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"{path} must have a 1 (observed) or a 0 for each of the {count} volumes. For a "
                "list of the volumes to fill, use `censor`"
            )
    else:
        mask = _read(path, variable, dataset)
    if mask.shape != shape and mask.size == count == max(mask.shape):
        return _along_time(check_mask(mask, mask.shape), dataset)
    return check_mask(mask, shape)


def read_censored(given: str, dataset: Dataset) -> Array:
    """Return the volumes to fill, to broadcast against the data.

    ``given`` lists their numbers from 0, or is a file of those, or of rows with a 1 for each.
    """
    if dataset.source and dataset.source.table.values.shape[1:] == (1, dataset.values.shape[-1]):
        dataset.time_axis = dataset.values.ndim - 1  # a table of one row for each volume
    elif dataset.source:
        raise ValueError("`censor` needs a table with one row for each volume, and no period")
    if dataset.time_axis is None:
        raise ValueError("`censor` needs a time axis. Name it with `time_axis`")
    count = dataset.values.shape[dataset.time_axis]
    inline = not os.path.exists(given) and re.fullmatch(r"\d[-\d,. ]*", given)
    header, rows = ([], [given.replace(",", " ").split()]) if inline else _listed(given)
    if len(header) > 1:
        if len(rows) != count:
            raise ValueError(f"{given} has {len(rows)} rows. Give one for each of {count} volumes")
        columns = [_numbers([[cell] for cell in own]) for own in zip(*rows, strict=False)]
        outliers = [k for k, name in enumerate(header) if _OUTLIER.match(name)]
        if all(np.isin(own, (0, 1)).all() for own in columns):
            outliers = list(range(len(header)))  # a table of flags, of which any one censors
        elif not outliers and "trans_x" in header:
            return _along_time(np.zeros(count, bool), dataset)  # fMRIPrep found no outlier
        elif not outliers:
            raise ValueError(
                f"{given} has no column named motion_outlier, and is no table of 0 and 1. Give a "
                "list of the volumes to fill"
            )
        rows = [[row[k] for k in outliers] for row in rows]
        if not all(map(all, rows)):
            raise ValueError(f"{given} has empty flags. Give a 0 or a 1 for each volume")
    numbers = _numbers(rows)
    if len(numbers) and not len(numbers) % count and np.isin(numbers, (0, 1)).all():
        return _along_time(numbers.reshape(count, -1).max(axis=1) > 0, dataset)
    censored, cells = (
        np.zeros(count, bool),
        [cell.removesuffix(".0") for row in rows for cell in row if cell],
    )
    for cell in cells:
        found = _VOLUMES.fullmatch(cell)
        repeated = cells.count(cell) > 1
        if not found or repeated or not int(found[1]) <= int(found[2] or found[1]) < count:
            raise ValueError(
                f"`censor` takes each volume once, from 0 to {count - 1}, or a flag for each of "
                f"the {count}; see {cell!r} in {given}"
            )
        censored[int(found[1]) : int(found[2] or found[1]) + 1] = True
    return _along_time(censored, dataset)
