"""Columns that follow from the time, so that a new row can have them too."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from krettah.tables.cells import Cells
from krettah.tables.names import calendar_parts, time_likeness
from krettah.tables.stamps import name_number
from krettah.tables.times import Times, read_numbers, read_stamped
from krettah.tables.writers import Moments, Writer, part_writer

_CHECKED = 60  # rows on which another column must follow the time


def _shifted(writer: Writer, shift: float, offset: float | None) -> Writer:
    def write(moments: Moments) -> list[str]:
        if offset is None:
            return writer(moments._replace(wall=moments.wall + shift))
        wall = moments.wall - moments.offsets + offset + shift
        return writer(moments._replace(wall=wall, offsets=np.full(len(wall), offset)))

    return write


def _possible_writers(
    cells: Cells, k: int, times: Times, part: str | None, order: str | None
) -> Iterator[Writer]:
    column = cells.columns[k]
    if part and column.is_complete:
        yield part_writer(column, part, times.late)
    for kind in ("month", "weekday") if column.kind == "text" else ():
        if name_number(column.levels[0], kind):
            yield part_writer(column, kind, times.late)
    own = read_stamped(cells, k, order)
    own = own or (
        read_numbers(column, k) if column.is_complete and time_likeness(column) > 1 else None
    )
    if own is not None and own.unit in ("date", "duration") and np.isfinite(own.wall).all():
        yield own.writers[k]
        shift = own.wall[0] - times.wall[0]
        yield _shifted(own.writers[k], shift, None)
        if own.offsets is not None:
            yield _shifted(own.writers[k], own.instants[0] - times.instants[0], own.offsets[0])


def with_followers(cells: Cells, times: Times, free: Sequence[int], order: str | None) -> Times:
    """Add the columns that follow from the time, such as an interval's end or the weekday."""
    if times.unit not in ("date", "duration"):
        return times
    rows = np.unique(np.linspace(0, len(cells) - 1, _CHECKED).astype(int))
    offsets = np.zeros(len(rows)) if times.offsets is None else times.offsets[rows]
    moments, writers = Moments(times.wall[rows], offsets, np.roll(rows, 1)), dict(times.writers)
    parts = {k: part for part, k in calendar_parts(cells.columns, free).items()}
    for k in (k for k in free if k not in writers):
        texts = [cells.columns[k].text(row) for row in rows]
        for writer in _possible_writers(cells, k, times, parts.get(k), order):
            if writer(moments) == texts:
                writers[k] = writer
                break
    return replace(times, writers=writers)
