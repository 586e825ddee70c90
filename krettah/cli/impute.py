"""`krettah impute`."""

from argparse import Namespace

from krettah.cli import batch, routes
from krettah.cli.console import Notes
from krettah.core.checks import check_count, check_level


def run(arguments: Namespace, notes: Notes) -> int:
    if arguments.interval is not None:
        check_level(arguments.interval, "--interval")
    if arguments.draws is not None:
        check_count(arguments.draws, "--draws")
    if batch.is_batch(arguments) and not routes.is_one_cube(arguments):
        return batch.run(arguments, notes)
    arguments.input = arguments.inputs[0]
    text, status = routes.fill(arguments, notes)
    print(text)
    return status
