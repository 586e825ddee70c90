"""Reading a table from its lines, and writing it back with one value in every gap."""

import numpy as np

from krettah.cli.flags import with_flags
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read

FILL = 9.25


def table(folder, *rows, name="table.csv", **options):
    (folder / name).write_text("\n".join(rows) + "\n", "utf-8")
    try:
        found = read(folder / name, ReadOptions(**options))
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None
    found.notes[:] = map(with_flags, found.notes)
    return found


def lines(dataset):
    path = dataset.source.path.with_stem("filled")
    dataset.write(np.nan_to_num(dataset.values, nan=FILL), path)
    return path.read_text("utf-8").splitlines()
