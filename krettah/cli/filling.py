"""Filling one file, and writing all that was asked for."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from krettah.cli import outputs
from krettah.cli.console import Notes
from krettah.cli.job import Job, exit_status, summary
from krettah.core.observations import observe
from krettah.formats.endings import split_ending, writer
from pymanopt_tt.linalg import Array

_REPORT_LEVEL = 0.9


def _further(job: Job, model: Any, values: Array) -> Iterator[Array]:
    """Yield the arrays of `outputs.further_names`, one at a time."""
    arguments, data = job.arguments, job.labelled(values)
    if model is None:
        yield from (job.dataset.values for _ in outputs.further_names(arguments))
        return
    if arguments.interval is not None:
        yield from map(job.whole, model.interval(data, arguments.interval))
    if arguments.draws:
        yield from map(job.whole, model._draws(data, arguments.draws, abs(arguments.seed)))


def _page(job: Job, model: Any, values: Array, filled: Array, notes: Notes) -> str:
    from krettah.report.page import Band, render

    arguments, band = job.arguments, None
    drawn = job.dataset.affine is None and getattr(model, "time_axis_", None) is not None
    if drawn and model.model_.combiner is not None:
        level = arguments.interval or _REPORT_LEVEL
        lower, upper = map(job.whole, model.interval(job.labelled(values), level))
        band = Band(level, lower, upper)
    title = f"Gaps filled in {Path(arguments.input).name}"
    return render(title, shlex.join(arguments.words), job.dataset, filled, band, model, notes)


def fill_file(arguments: Namespace, notes: Notes, resumed: bool = False) -> tuple[str, int]:
    """Return what to print, and the exit status.

    In a batch, which is ``resumed`` by running it again, outputs that exist are left as they
    are, and an interrupted fit writes none.
    """
    split_ending(arguments.input)
    keep = resumed and not arguments.overwrite
    outputs.check_outputs(Namespace(**vars(arguments) | {"overwrite": True}) if keep else arguments)
    job = Job.from_arguments(arguments, notes)
    names, paths = outputs.further_names(arguments), outputs.further_paths(arguments)
    if names and not job.is_calibrated:
        raise ValueError(
            "--interval and --draws need the search's calibration: drop --ranks and the like, or "
            "give a --model that this release's search has fitted"
        )
    dataset, values, domain = job.dataset, job.values(), job.domain
    write = writer(dataset, arguments.input, arguments.output, names)
    outputs.check_space(arguments, dataset)
    count = np.count_nonzero(np.isnan(values) & (True if domain is None else domain))
    model, filled = None, dataset.values
    if count or arguments.save_model or job.saved:
        model, result = job.fill(values, arguments.checkpoint)
        filled = job.whole(result)
        count = np.count_nonzero(np.isnan(dataset.values) & ~np.isnan(filled))
    else:
        observe(values)
        notes.say("Nothing is missing. If some value marks the gaps, name it with --missing-value.")
    status = 0 if job.saved else exit_status(model)
    if resumed and status:
        raise KeyboardInterrupt

    def put(path: str, make: Callable[[Path], Any], array: Array | None = None) -> None:
        if not (keep and Path(path).exists()):
            outputs.write(path, make, arguments.overwrite, array)

    further, columns = zip(names, _further(job, model, values), strict=True), {}
    try:
        columns = {} if paths or not names else {"further": dict(further)}
    except KeyboardInterrupt:
        if resumed:
            raise
        notes.say("Interrupted; writing the fill without its bounds and draws.")
        status = 130
    put(arguments.output, partial(write, filled, **columns), filled)
    if model is not None and arguments.save_model:
        put(arguments.save_model, partial(model.save, overwrite=True))
    try:
        for name, array in further if paths else ():
            put(paths[name], partial(write, array), array)
        if arguments.report and (columns or paths or not names):
            page = _page(job, model, values, filled, notes)
            put(arguments.report, lambda path: path.write_text(page, "utf-8", errors="replace"))
    except KeyboardInterrupt:
        if resumed:
            raise
        notes.say("Interrupted; the fill is written, and some of the other results are not.")
        status = 130
    shape = f" of a {' x '.join(map(str, filled.shape))} array" * arguments.details
    lines = [f"Filled {count:,} entries{shape}: {arguments.output}"]
    if job.saved:
        lines.append(f"With {arguments.model}. On the data that it was fitted to:")
    return "\n".join(lines + ([] if model is None else [summary(model, arguments.details)])), status
