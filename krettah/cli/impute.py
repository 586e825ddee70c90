"""`krettah impute`."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from krettah.cli.console import Notes
from krettah.cli.job import Job, exit_status, summary
from krettah.data.observations import observe
from krettah.files.atomic import check_writable, replacing
from krettah.files.formats import format_of, writer


def _check_outputs(arguments: Namespace) -> None:
    format_of(arguments.output)
    outputs = [path for path in (arguments.output, arguments.report, arguments.save_model) if path]
    for path in outputs:
        check_writable(path, arguments.overwrite)
    others = [arguments.checkpoint, arguments.mask, arguments.brain_mask, arguments.graph]
    places = [os.path.realpath(path) for path in outputs + others if path]
    if (
        len(set(places)) < len(places)
        or os.path.realpath(arguments.input) in places[1 : len(outputs)]
    ):
        raise ValueError("Two of the files are the same. Give each output a name of its own")


def run(arguments: Namespace, notes: Notes) -> int:
    _check_outputs(arguments)
    job = Job.from_arguments(arguments, notes)
    dataset, values, domain = job.dataset, job.values(), job.domain
    write = writer(dataset, arguments.input, arguments.output)
    count = np.count_nonzero(np.isnan(values) & (True if domain is None else domain))
    model, filled = None, dataset.values
    if count or arguments.save_model:
        model, result = job.fill(values, arguments.checkpoint)
        filled = result if domain is None else dataset.values.copy()
        if domain is not None:
            np.copyto(filled[job.box], result, where=domain)
    else:
        observe(values)
        notes.say("Nothing is missing. If some value marks the gaps, name it with --missing-value.")
    with replacing(arguments.output, arguments.overwrite) as temporary:
        write(filled, temporary)
    if model is not None and arguments.save_model:
        model.save(arguments.save_model, overwrite=arguments.overwrite)
    if arguments.report:
        from krettah.report.page import render

        page = render(f"Gaps filled in {Path(arguments.input).name}", dataset, filled, model, notes)
        with replacing(arguments.report, arguments.overwrite) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    shape = " x ".join(map(str, filled.shape))
    print(f"Filled {count:,} entries of a {shape} array: {arguments.output}")
    if model is not None:
        print(summary(model))
    return exit_status(model)
