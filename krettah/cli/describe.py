"""`krettah describe`."""

import json
from argparse import Namespace

from krettah.cli import outputs
from krettah.cli.console import Notes
from krettah.cli.job import read_options
from krettah.core.atomic import check_writable
from krettah.formats.endings import is_table, read


def run(arguments: Namespace, notes: Notes) -> int:
    if not is_table(arguments.input):
        raise ValueError(
            f"{arguments.input} is no table. Give a file of text, a workbook or Parquet"
        )
    if arguments.output:
        check_writable(arguments.output, arguments.overwrite)
    dataset = read(arguments.input, read_options(arguments))
    for note in dataset.notes:
        notes.say(note)
    fields = dataset.source.description().items()
    lines = (f'  "{name}": {json.dumps(value, ensure_ascii=False)}' for name, value in fields)
    print(text := "{\n" + ",\n".join(lines) + "\n}")
    if arguments.output:
        outputs.write(
            arguments.output,
            lambda path: path.write_text(text + "\n", "utf-8"),
            arguments.overwrite,
        )
    return 0
