"""`krettah evaluate`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from krettah.cli.console import Notes
from krettah.cli.job import Job, error_table, exit_status, summary
from krettah.core.baselines import relative_error, simple_fills
from krettah.core.checks import check_level
from krettah.core.containers import Input
from krettah.core.holdout import hold_out
from krettah.core.observations import observe


def run(arguments: Namespace, notes: Notes) -> int:
    if not 0 < arguments.hide < 1:
        raise ValueError(f"--hide must be a share between 0 and 1, not {arguments.hide:g}")
    check_level(arguments.interval, "--interval")
    if arguments.max_gap or arguments.leave_empty or arguments.inside:
        raise ValueError(
            "Hidden entries must all be filled, so drop --max-gap, --leave-empty and --inside"
        )
    job = Job.from_arguments(arguments, notes)
    values = np.array(job.values(), order="C")
    data = observe(values)
    if len(data) < 2:
        raise ValueError("There must be at least two observed entries, so that one can be hidden")
    hidden = hold_out(
        data, arguments.hide, abs(arguments.seed) + 1, job.domain
    )  # not the fit's own folds
    test = data.subset(hidden)
    values.reshape(-1)[test.positions] = np.nan
    model, filled = job.fill(values)
    time_axis = getattr(model, "time_axis_", job.dataset.time_axis)
    times = Input(job.labelled(values)).observations.times
    test = test.subset(~np.isnan(filled.reshape(-1)[test.positions]))  # a driver keeps its gaps
    fills = simple_fills(replace(data.subset(~hidden), times=times), test.positions, time_axis)
    fills["KReTTaH"] = filled.reshape(-1)[test.positions]
    print(f"Hid {len(test):,} of {len(data):,} observed entries, in the pattern of the gaps.\n")
    print(error_table({name: relative_error(fill, test.values) for name, fill in fills.items()}))
    if job.is_calibrated and model.model_.combiner is not None:
        bounds = model.interval(job.labelled(values), arguments.interval)
        lower, upper = (bound.reshape(-1)[test.positions] for bound in bounds)
        covered = np.mean((lower <= test.values) & (test.values <= upper))
        level = 100 * arguments.interval
        print(f"\nThe {level:g}% intervals cover {covered:.1%} of the hidden entries.")
    print(f"\n{summary(model, arguments.details)}")
    return exit_status(model)
