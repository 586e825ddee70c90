"""The task of one tile: fit it, fill it, and keep the result."""

import hashlib
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krettah.core.atomic import replacing
from krettah.core.axes import Axes
from krettah.core.cautions import far_fills
from krettah.core.containers import Input
from krettah.core.control import Control
from krettah.core.kinds import time_of_day
from krettah.core.limits import OpenGaps
from krettah.core.observations import Observations
from krettah.core.resources import serial_blas
from krettah.ingredients.protocol import Fill
from krettah.stacking.stack import SeriesFacts, Stack
from krettah.tiles.cube import Cube
from krettah.tiles.plan import Plan, surveyed
from krettah.tiles.tiling import Box, within
from pymanopt_tt.linalg import Array


class Filled(NamedTuple):
    """A filled tile.

    Attributes:
        planes: As `Tiling.blend` takes them, or the file that has them.
        filled, unknown: How many gaps of its cell were filled, and how many could not be.
        notes: What the user must be told of it.
        reused: Whether an earlier run had made it.
    """

    planes: Array | Path
    filled: int
    unknown: int
    notes: list[str]
    reused: bool

    def load(self) -> Array:
        return np.load(self.planes, "r") if isinstance(self.planes, Path) else self.planes


@dataclass(frozen=True)
class Job:
    """What all the tiles of one cube share.

    Attributes:
        folder: Where tiles are kept, under a digest of their data and of ``identity``; or None.
        sized: Whether the errors' sizes are wanted, which takes a third more time.
        aloud: Whether the notes are raised as warnings.
    """

    plan: Plan
    open_gaps: OpenGaps
    folder: Path | None
    identity: str
    sized: bool = True
    aloud: bool = True


def _predicted(source: Input, domain: Array | None, job: Job, notes: list[str]) -> Array:
    """Return a fill of every gap, and the sizes of its errors."""
    plan = job.plan
    (survey, kinds), recipe = surveyed(source, domain, plan.axes, plan.kinds), plan.recipe
    data, axes = survey.data, plan.axes
    task = survey.task(data, recipe.seed, Control())
    found, failures = recipe.fit(task)
    notes += [
        f"The ingredient {name!r} is left out: {failure}" for name, failure in failures.items()
    ]
    fits = {
        name: [fit._replace(fill=Fill.none()) for fit in own] if name in failures else found[name]
        for name, own in recipe.candidates.items()
    }
    fitted = data.sums(axes.across).reshape(-1) > 0
    floors = survey.non_negative_series()
    facts = SeriesFacts(axes, survey.levels, np.zeros(0, int), fitted, floors, None, None)
    positive = plan.non_negative and survey.non_negative
    stack = Stack(data.shape, recipe.parts(fits), 0, source.flat, positive, facts, plan.combiner)
    planes = np.zeros((2, *data.shape), data.values.dtype)
    sizes = planes[1] if job.sized else None
    stack.mend(values := stack.mixed(task, sizes, fits), data, sizes)
    clock = time_of_day(source) if kinds.columns else None
    planes[0] = kinds.respected(values, source.observations, axes.within * axes.timed, clock)
    return planes


def _where(names: Sequence[str], box: Box, chosen: Array) -> str:
    """Name the smallest box that holds the chosen entries of a box."""
    ranges = []
    for axis, (name, part) in enumerate(zip(names, box, strict=True)):
        found = part.start + np.flatnonzero(chosen.any(tuple({*range(len(box))} - {axis})))
        ranges.append(f"{name} {found[0]}" + f" to {found[-1]}" * (len(found) > 1))
    return ", ".join(ranges)


def _warn(text: str) -> None:
    """On a cluster, a warning has to be sent to the client."""
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(text, UserWarning)


def _kept(values: Array, cube: Cube, box: Box, job: Job) -> tuple[Path | None, Array | None]:
    """Return a tile's file, and its planes if an earlier run has finished them."""
    if job.folder is None:
        return None, None
    digest = hashlib.blake2b(
        f"{job.identity} {job.sized} {box} {values.dtype}".encode(), digest_size=12
    )
    digest.update(values.data)
    digest.update(b"" if cube.domain is None else cube.domain.data)
    digest.update(b"" if cube.labels is None else str(cube.labels.tolist()).encode())
    path = job.folder / f"{'-'.join(str(part.start) for part in box)}.{digest.hexdigest()}.npy"
    with suppress(OSError, ValueError, EOFError):  # it is not there, or is cut short
        return path, np.load(path)
    return path, None


def _gaps(cube: Cube, gaps: Array, data: Observations, job: Job) -> tuple[Array, Array]:
    """Return the gaps that are to be filled, and those of them of which anything is known."""
    wanted, axes = gaps if cube.domain is None else gaps & cube.domain, job.plan.axes
    if job.open_gaps:
        left = job.open_gaps.of(gaps.reshape(data.shape), [axes.along], data.times)
        wanted = wanted & ~left.reshape(gaps.shape)
    by_neighbours = cube.domain is not None and axes.spatial
    return wanted, wanted & ~gaps.all(None if by_neighbours else cube.series_axis, keepdims=True)


def _far_fills(cube: Cube, box: Box, filled: Array, data: Observations, axes: Axes) -> list[str]:
    """In a field, one pixel's few readings are no range, and an image's rows are no series."""
    along = range(len(data.shape)) if cube.time is None and axes.spatial else axes.within

    def place(index: Array) -> str:
        each = enumerate(zip(cube.names, box, index, strict=False))
        words = [f"{name} {part.start + i}" for k, (name, part, i) in each if k not in along]
        return ", ".join(words) or f"the tile from {tuple(part.start for part in box)}"

    spreads = np.array([np.std(data.values, dtype=float)] if axes.spatial else [])
    return far_fills(filled.reshape(data.shape), data, along, place, spreads)


def fill_tile(cube: Cube, box: Box, cell: Box, values: Array, job: Job) -> Filled:
    """Fill the tile in a box. ``cube`` is that part of the whole."""
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The data is infinite within {_where(cube.names, box, infinite)}. Replace such values "
            "with NaN to have them filled"
        )
    source, (path, planes) = cube.source(values), _kept(values, cube, box, job)
    wanted, known = _gaps(cube, np.isnan(values), source.observations, job)
    notes, reused, own = list[str](), planes is not None, within(cell, box)
    if planes is None:
        planes = np.stack([values, np.zeros_like(values)])
        if known.any():
            with serial_blas():
                found = _predicted(source, cube.domain_of(source), job, notes).reshape(planes.shape)
            found[1] = np.maximum(found[1], np.finfo(found.dtype).tiny)
            np.copyto(planes, found, where=known & ~np.isnan(found[0]))
        if path is not None:
            with replacing(path, True) as temporary, open(temporary, "wb") as file:
                np.save(file, planes)
    if (unknown := (wanted & ~known)[own]).any():
        notes.append(
            f"Nothing is observed that could tell of {np.count_nonzero(unknown):,} entries within "
            f"{_where(cube.names, cell, unknown)}. They stay missing"
        )
    if known.any() and job.plan.is_smooth:
        notes += _far_fills(cube, box, planes[0], source.observations, job.plan.axes)
    for note in notes if job.aloud else ():
        _warn(note)
    count = int(np.count_nonzero(planes[1][own]))
    return Filled(path or planes, count, int(unknown.sum()), notes, reused)
