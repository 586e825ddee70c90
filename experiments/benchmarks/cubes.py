"""The command on clouded cubes in tiles: error, seams, time and memory."""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import krettah
from experiments.benchmarks.measure import Options, Rows, figure
from experiments.benchmarks.suites import load
from experiments.datasets import clouds
from experiments.extras import optional
from pymanopt_tt.linalg import Array

SHAPES = {"small": (48, 700, 620), "large": (48, 2214, 1960)}
_TINY = (16, 30, 30)
_DIMS = ("time", "y", "x")
_POLL_SECONDS = 0.1


class _Run(NamedTuple):
    seconds: float
    cpu: float
    peak: int
    tiling: float  # the seconds from the first report of finished tiles to the last


def _save(folder: Path, shape: tuple[int, ...]) -> None:
    """Write the cube and its truth with a chunk for each scene, which suits tiles least."""
    xarray = optional("xarray", "zarr")
    for step, (truth, hidden) in enumerate(clouds.scenes(shape)):
        for name, values in ("truth", truth), ("in", np.where(hidden, np.nan, truth)):
            scene = xarray.Dataset({"sst": (_DIMS, values[None])}, {"time": [step]})
            first = {"encoding": {"sst": {"chunks": (1, *shape[1:])}}}
            scene.to_zarr(folder / f"{name}.zarr", **{"append_dim": "time"} if step else first)


def _command(folder: Path, workers: int, tiles: str) -> _Run:
    """Run it in a new process. The peak is that of all its processes together."""
    words = ["impute", "in.zarr", "-o", "out.zarr", "--overwrite", "--effort", "fast"]
    words += ["--tiles", tiles, "--jobs", str(workers)]
    before, began, peak = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter(), 0
    command, log = [sys.executable, "-m", "krettah", *words], folder / "log"
    reports: dict[int, float] = {}
    with (
        open(log, "w") as file,
        psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=file) as child,
    ):
        while child.poll() is None:
            with suppress(psutil.Error):
                family = [child, *child.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            if count := log.read_text().count(" tiles\n"):
                reports.setdefault(count, time.perf_counter())
            time.sleep(_POLL_SECONDS)
    if child.returncode:
        raise OSError(f"krettah {' '.join(words)} failed: {log.read_text()}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    tiling = max(reports.values()) - min(reports.values()) + _POLL_SECONDS
    return _Run(time.perf_counter() - began, sum(after[:2]) - sum(before[:2]), peak, tiling)


def _scores(filled: Any, data: Any, truth: Any) -> tuple[float, float]:
    """Return the RMSE, and the errors' largest jump across a row or column over the median."""
    sums: Any = [np.zeros((2, n - 1)) for n in data.shape[1:]]
    squares = count = 0.0
    for scenes in zip(filled, data, truth, strict=True):
        found, given, right = map(np.asarray, scenes)
        if not np.array_equal(found[seen := ~np.isnan(given)], given[seen]):
            raise ValueError("an observed value has changed")
        errors = np.where(seen, np.nan, found - right)
        squares, count = squares + np.sum(errors[~seen] ** 2, dtype=float), count + np.sum(~seen)
        for axis, own in enumerate(sums):
            jumps = np.diff(errors, axis=axis) ** 2
            own += np.nansum(jumps, 1 - axis), np.sum(~np.isnan(jumps), 1 - axis)
    jumps = np.sqrt(np.concatenate([total / counts.clip(1) for total, counts in sums]))
    return float(np.sqrt(squares / count)), float(jumps.max() / np.median(jumps))


def _interpolation(data: Any, truth: Any) -> tuple[float, float]:
    """Return the RMSE of `interpolate_na` where it gives a value, and its CPU time in memory."""
    cpu = squares = count = 0.0
    for rows in np.array_split(np.arange(data.shape[1]), data.size // 50_000_000 + 1):
        part, right = (each[:, rows[0] : rows[-1] + 1].compute() for each in (data, truth))
        began = time.process_time()
        line = part.interpolate_na("time")
        cpu += time.process_time() - began
        errors: Array = (line - right).values[np.isnan(part.values)]
        squares, count = (
            squares + np.nansum(errors**2, dtype=float),
            count + np.sum(~np.isnan(errors)),
        )
    return float(np.sqrt(squares / count)), cpu


def run(options: Options) -> Rows:
    xarray = optional("xarray", "zarr")
    for name in options.size(options.cases or SHAPES, ["small"]):
        shape, tiles = options.size((SHAPES[name], "auto"), (_TINY, "x=15"))
        with tempfile.TemporaryDirectory() as text:
            _save(folder := Path(text), shape)
            runs = [_command(folder, workers, tiles) for workers in options.size((1, 2), (1,))]
            filled, data, truth = (
                xarray.open_zarr(folder / f"{each}.zarr", chunks=None).sst
                for each in ("out", "in", "truth")
            )
            (error, seam), (line, cpu) = _scores(filled, data, truth), _interpolation(data, truth)
            whole = name == "small" and _scores(
                krettah.impute(data, effort="fast", random_state=0), data, truth
            )
        yield (
            "cubes",
            {
                "Cube": " × ".join(map(str, shape)),
                "Error over interpolation's": figure(error / line, 2),
                "Error over one piece's": figure(error / whole[0]) if whole else "",
                "Largest jump": figure(seam)
                + (f" (one piece: {figure(whole[1])})" if whole else ""),
                "CPU time over interpolation's": figure(runs[0].cpu / cpu, 2),
                "CPU µs per entry": figure(1e6 * runs[0].cpu / prod(shape), 2),
                "Two workers' speed": figure(runs[0].seconds / runs[-1].seconds),
                "The same, on the tiles alone": figure(runs[0].tiling / runs[-1].tiling),
                "Peak GB, with two": figure(runs[-1].peak / 1e9),
            },
        )


def real_clouds(options: Options) -> Rows:
    """The error on a real scene in tiles, over that in one piece."""
    case = load("modis-clouds", options)
    for effort in options.size(("fast", "default"), ("fast",)):
        errors = {
            side: case.error(
                krettah.impute(case.data, None, None, 0, effort=effort, tiles=side and (side, side))
            )
            for side in options.size((None, 64, 100, 150), (None, 60))
        }
        whole = errors.pop(None)
        ratios = {f"Tiles of {side}": figure(error / whole) for side, error in errors.items()}
        yield "clouds", {"Effort": effort, "RMSE in one piece": figure(whole, 4), **ratios}
