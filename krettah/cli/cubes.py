"""Filling a cube that is read and written in parts, whole or in tiles."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from krettah.cli import cluster, cube_paths
from krettah.cli.console import Notes, progress_bar
from krettah.cli.job import Job, exit_status, marked_gaps, read_options, summary
from krettah.cli.outputs import further_names
from krettah.core.atomic import check_room
from krettah.formats.cubes import grids, land, writing
from krettah.formats.cubes.volumes import Volume
from krettah.formats.dataset import Dataset, TooLarge, check_declared_size
from krettah.formats.endings import cube_format
from krettah.formats.masks import read_brain
from krettah.imputer import Imputer
from krettah.tiles.cube import Cube

_UNSUPPORTED = ("report", "save_model", "model", "graph", "coordinates", "adjacency", "description")
_SHOWN_NOTES = 5

Results = dict[str, Any]  # arrays by the name of a further output, with "" for the fill


@dataclass(frozen=True)
class _Source:
    """The variables to fill, with what writes their copy, and their domains and steps if any."""

    arrays: Mapping[str, Any]
    write: Callable[[Mapping[str, Any], bool, Path], None]
    domains: Mapping[str, Any] = field(default_factory=dict)
    steps: Mapping[str, float] = field(default_factory=dict)
    affine: Any = None


def _volume(path: Path, arguments: Namespace, folder: Path) -> _Source:
    if arguments.mark or arguments.domain:
        raise ValueError(f"--mark and --domain are not for {path}. See --brain-mask")
    volume = Volume.open(path, folder)

    def write(results: Mapping[str, Any], mark: bool, target: Path) -> None:
        volume.write(results[""], target)

    return _Source(
        {"": volume.array}, write, {}, {"": volume.step}, volume.header.get_best_affine()
    )


def _grid(paths: list[Path], arguments: Namespace, notes: Notes) -> _Source:
    files = [grids.File.open(path.absolute()) for path in paths]
    names = grids.chosen(files[0], read_options(arguments))
    series = grids.Series.of(files, names[0])
    writing.check(series, names, arguments.mark, Path(arguments.output))
    first, arrays, domains = series.files[0], {name: series.values(name) for name in names}, {}
    sizes = ", ".join(f"{dim} {n:,}" for dim, n in arrays[names[0]].sizes.items())
    notes.say(
        f"Filling: {', '.join(names)} ({sizes})"
        + f", from {len(files):,} files" * (len(files) > 1)
        + "."
    )
    if len(files) > 1 and series.time not in arrays[names[0]].coords:
        notes.say("The files' names have no dates, so they are taken in order, at even steps.")
    for name, array in arrays.items():
        if arguments.domain:
            domains[name] = land.named(first, array, arguments.domain)
        elif found := land.own(first, array):
            notes.say(
                f"By {found[0]!r}, {1 - float(found[1].mean()):.0%} of {name} is land or the like, "
                "and is left."
            )
            domains[name] = found[1]
    steps = {name: first.packing(first.variables[name]).step for name in names}
    return _Source(arrays, partial(writing.write, series), domains, steps)


def _prepared(
    source: _Source, name: str, arguments: Namespace, notes: Notes
) -> tuple[Any, Any, Any]:
    """Return a variable with all its gaps as NaN, its domain, and its estimator."""
    array, domain = source.arrays[name], source.domains.get(name)
    cube = Cube.of(array, arguments.time_axis, domain)
    dataset = Dataset(array.data, print, None, cube.time, None, source.affine, source.steps[name])
    domain = read_brain(arguments.brain_mask, dataset) if arguments.brain_mask else cube.domain
    values = array.data
    for gaps in marked_gaps(arguments, dataset, notes):
        values = da.where(
            gaps if domain is None else gaps & domain, values.dtype.type(np.nan), values
        )
    if not isinstance(model := Job(arguments, dataset, None, None).estimator(), Imputer):
        raise ValueError("A cube needs the search: drop --ranks and the like")
    if not arguments.tiles and domain is None and cube.series_axis is not None:
        empty = da.isnan(values).all(cube.time, keepdims=True).compute()
        if count := np.count_nonzero(empty):
            notes.say(
                f"{count:,} series are never observed, and stay missing. To fill them, "
                "give --domain."
            )
            domain = ~empty
    return array.copy(data=values), domain, model


def _whole(array: Any, domain: Any, model: Imputer, arguments: Namespace) -> tuple[Results, str]:
    array = array.compute()
    gaps, names = (
        np.isnan(array.values) & (True if domain is None else domain),
        further_names(arguments),
    )
    if not gaps.any():
        return dict.fromkeys(["", *names], array.values), "Filled 0 entries"
    with progress_bar() as advance:
        found = [
            model.set_params(callback=advance).fit_transform(
                array, domain=domain, checkpoint=arguments.checkpoint
            )
        ]
    if exit_status(model):
        raise KeyboardInterrupt
    found += model.interval(array, arguments.interval) if arguments.interval else ()
    found += model.sample(array, arguments.draws, abs(arguments.seed)) if arguments.draws else ()
    results = {
        name: np.where(gaps, own, array) for name, own in zip(["", *names], found, strict=True)
    }
    return results, f"Filled {np.count_nonzero(gaps & ~np.isnan(results[''])):,} entries"


def _tiled(
    array: Any,
    domain: Any,
    model: Imputer,
    arguments: Namespace,
    notes: Notes,
    connect: Callable[[], Any],
    folder: Path,
) -> tuple[Results, str]:
    notes.say("Learning on a sample of tiles.")
    with cluster.releasing_memory():
        model.set_params(tiles=arguments.tiles).fit(array, domain=domain, checkpoint=folder)
    fit: Any = model._tiled
    needed = 2 * array.dtype.itemsize * prod(fit.tiling.counts) * prod(fit.tiling.sides)
    check_room(folder / "tile", needed - sum(path.stat().st_size for path in folder.iterdir()))
    cluster.check_shared(client := connect(), folder)
    tiles = cluster.finished(
        client,
        fit.tiles(array, aloud=False, sized=bool(arguments.interval)),
        f"Filling {array.name or ''}".strip(),
    )
    said = [note for _, tile in sorted(tiles.items()) for note in tile.notes]
    for note in said[:_SHOWN_NOTES]:
        notes.say(f"Warning: {note}")
    if len(said) > _SHOWN_NOTES:
        notes.say(f"Warning: there are {len(said) - _SHOWN_NOTES:,} more such places")
    filled, unknown, reused = np.sum([(t.filled, t.unknown, t.reused) for t in tiles.values()], 0)
    if reused:
        notes.say(f"Resumed: {reused:,} of the {len(tiles):,} tiles were finished before.")
    if unknown:
        notes.say(
            f"{unknown:,} entries could not be known, and stay missing. Land needs no "
            "fill; for the rest, see --domain and --tiles."
        )
    planes, results = fit.planes(tiles, array.dtype, array.chunks), {}
    level = arguments.interval or 0
    for name, probability in zip(
        ["", *further_names(arguments)], [None, (1 - level) / 2, (1 + level) / 2], strict=False
    ):
        results[name] = fit.values(planes, probability)
    return results, f"Filled {filled:,} entries"


def _exceeds_memory(source: _Source, path: Path, notes: Notes) -> bool:
    with suppress(TooLarge):
        for array in source.arrays.values():
            check_declared_size(path, (len(source.arrays), *array.shape))
        return False
    notes.say("The cube exceeds the memory limit, so it is filled in tiles.")
    return True


def fill(arguments: Namespace, notes: Notes) -> tuple[str, int]:
    """Return what to print, and the exit status."""
    if given := [name for name in _UNSUPPORTED if getattr(arguments, name)]:
        raise ValueError(f"`{given[0]}` is not for a cube in tiles, Zarr or GeoTIFF. Drop it")
    paths, target, further = (
        cube_paths.inputs(arguments.inputs),
        Path(arguments.output),
        further_names(arguments),
    )
    marks = ["mark"] * (
        arguments.mark and (cube_format(target) or cube_format(paths[0])) == "geotiff"
    )
    read = [
        Path(path)
        for name in ("mask", "brain_mask", "domain")
        if (path := getattr(arguments, name))
    ]
    for each in [target, *(writing.beside(target, name) for name in further + marks)]:
        cube_paths.check_output(
            each, paths + [path for path in read if path.exists()], arguments.overwrite
        )
    with ExitStack() as stack:
        folder = stack.enter_context(cube_paths.workplace(target, notes.say))
        is_volume = cube_format(paths[0]) in ("nifti", "cifti")
        source = (
            _volume(paths[0], arguments, folder) if is_volume else _grid(paths, arguments, notes)
        )
        if not arguments.tiles and (arguments.dask or _exceeds_memory(source, paths[0], notes)):
            arguments = Namespace(**vars(arguments) | {"tiles": "auto"})
        if arguments.tiles and (arguments.draws or arguments.checkpoint):
            raise ValueError(
                "Tiles have no --draws, and resume with no --checkpoint. Drop the flag"
            )
        # A cluster of our own starts after the learning, whose memory its workers then take over.
        connect = cache(lambda: stack.enter_context(cluster.connected(arguments)))
        if arguments.dask:
            connect()
        results, lines = {}, []
        for k, name in enumerate(source.arrays):
            array, domain, model = _prepared(source, name, arguments, notes)
            if arguments.tiles:
                results[name], line = _tiled(
                    array, domain, model, arguments, notes, connect, folder / f"tiles{k}"
                )
            else:
                results[name], line = _whole(array, domain, model, arguments)
            lines += [line + f" of {name}" * (len(source.arrays) > 1) + f": {arguments.output}"]
            lines += [summary(model, arguments.details)] if hasattr(model, "shares_") else []
        first = folder / "output" / target.resolve().name
        for word in ["", *further]:
            arrays = {name: own[word] for name, own in results.items()}
            source.write(
                arrays, arguments.mark and not word, writing.beside(first, word) if word else first
            )
        cube_paths.publish(folder, target)
    return "\n".join(lines), 0
