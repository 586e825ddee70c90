"""Several inputs and an output folder. Finished files are skipped, and a bad one stops no other."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from krettah.cli import routes
from krettah.cli.console import Notes, plain_warnings
from krettah.cli.flags import with_flags
from krettah.cli.outputs import output_paths
from krettah.core.resources import MEMORY_VARIABLE, require_extra
from krettah.formats.endings import split_ending

_WRITTEN = ("report", "save_model", "checkpoint")
_READ = ("mask", "censor", "brain_mask", "graph", "coordinates", "adjacency", "model")

Outcome = tuple[str, list[str], bool]  # the result or the error, the notes, and whether it worked


def is_batch(arguments: Namespace) -> bool:
    output = arguments.output
    return len(arguments.inputs) > 1 or output.endswith(("/", os.sep)) or os.path.isdir(output)


def _stem(path: Path) -> str:
    with suppress(ValueError):
        return split_ending(path)[0]
    return str(path)


def _each(arguments: Namespace) -> list[Namespace]:
    """Return the arguments for each input. The folders that tell inputs apart are kept."""
    inputs = list(dict.fromkeys(Path(os.path.abspath(path)) for path in arguments.inputs))
    root, folder = os.path.commonpath([path.parent for path in inputs]), Path(arguments.output)
    if folder.is_file() or (not folder.exists() and _stem(folder) != str(folder)):
        raise ValueError(f"With several inputs the output is a folder, and {folder} names a file")
    result = []
    for path in inputs:
        output = folder.absolute() / path.relative_to(root)
        own = Namespace(
            **vars(arguments) | {"input": str(path), "inputs": [str(path)], "output": str(output)}
        )
        for name in (name for name in _WRITTEN if getattr(arguments, name)):
            setattr(own, name, f"{_stem(output)}_{Path(getattr(arguments, name)).name}")
        for name in (name for name in _READ if getattr(arguments, name)):
            given = getattr(arguments, name).replace("{stem}", _stem(path))
            setattr(own, name, os.path.abspath(given) if os.path.exists(given) else given)
        result.append(own)
    if {os.path.realpath(own.output) for own in result} & set(map(os.path.realpath, inputs)):
        raise ValueError(f"The inputs are in {folder}. Choose another folder for the output")
    return result


def _is_finished(arguments: Namespace) -> bool:
    with suppress(ValueError):
        return not arguments.overwrite and all(map(os.path.exists, output_paths(arguments)))
    return False


def _fill(arguments: Namespace) -> Outcome:
    """Fill one file, here or on a worker."""
    if arguments.max_memory:
        os.environ[MEMORY_VARIABLE] = arguments.max_memory
    with plain_warnings(aloud=False) as notes:
        try:
            Path(arguments.output).parent.mkdir(parents=True, exist_ok=True)
            return routes.fill(arguments, notes, resumed=True)[0], list(notes), True
        except Exception as error:  # whatever it is, the other files are still filled
            return with_flags(str(error)) or type(error).__name__, list(notes), False


def _on_cluster(address: str, each: Sequence[Namespace]) -> Iterator[tuple[Namespace, Outcome]]:
    distributed = require_extra("distributed", "dask", "--dask")
    with distributed.Client(address, set_as_default=False) as client:
        futures = {client.submit(_fill, own, pure=False): own for own in each}
        for future in distributed.as_completed(futures, loop=client.loop):
            failure = future.exception()  # such as a worker that was killed
            yield futures[future], (str(failure), [], False) if failure else future.result()


def run(arguments: Namespace, notes: Notes) -> int:
    each = _each(arguments)
    waiting, failed = [own for own in each if not _is_finished(own)], 0
    outcomes = ((own, _fill(own)) for own in waiting)
    sent = arguments.dask and not arguments.tiles
    for own, (text, said, worked) in _on_cluster(arguments.dask, waiting) if sent else outcomes:
        for note in said:
            notes.say(f"{own.input}: {note}")
        if worked:
            print(f"{text}\n", flush=True)
        else:
            notes.say(f"krettah: error: {own.input}: {text}")
            failed += 1
    done, skipped = len(waiting) - failed, len(each) - len(waiting)
    print(f"Files: {done} filled, {skipped} finished before, {failed} failed.")
    return 2 if failed else 0
