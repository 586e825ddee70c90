"""`krettah impute`."""

from argparse import Namespace

from krettah.cli import batch
from krettah.cli.console import Notes
from krettah.cli.filling import fill_file
from krettah.core.checks import check_count, check_level


def run(arguments: Namespace, notes: Notes) -> int:
    if arguments.interval is not None:
        check_level(arguments.interval, "--interval")
    if arguments.draws is not None:
        check_count(arguments.draws, "--draws")
    if batch.is_batch(arguments):
        return batch.run(arguments, notes)
    if arguments.dask:
        raise ValueError("--dask divides files among workers. Give a folder as the output")
    arguments.input = arguments.inputs[0]
    text, status = fill_file(arguments, notes)
    print(text)
    return status
