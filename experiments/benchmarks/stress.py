"""The error of `impute` after changes to the data that should not matter, over that before."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from experiments.benchmarks.measure import Options, Rows
from experiments.benchmarks.suites import Case, load, passengers
from krettah import impute
from pymanopt_tt.linalg import Array

_SERIES = 40


def _changes(data: Array) -> Iterator[tuple[str, Array, Array | float]]:
    """Yield each change's name, the changed data, and the units that its first series are in."""
    rng, seen, peak = np.random.default_rng(0), np.flatnonzero(~np.isnan(data)), np.nanmax(data)
    for name, count, factors in (
        ("One spike", 1, (100, 150)),
        ("Spikes", len(seen) // 500 + 1, (3, 12)),
    ):
        struck = data.copy()
        struck.flat[rng.choice(seen, count)] = peak * rng.uniform(*factors, count)
        yield name, struck, 1.0
    units = np.expand_dims(10 ** rng.uniform(-2, 3, len(data)), tuple(range(1, data.ndim)))
    yield "Units", units * data, units
    noise = np.nanstd(data) * rng.standard_normal((2, 3, *data.shape[1:]))
    yield "Unrelated series", np.vstack([data, noise[0], np.abs(noise[1]).cumsum(-1)]), 1.0
    copies, half = data[:8] * rng.uniform(0.8, 1.2, data[:8].shape), data.shape[1] // 2
    for copy, start in zip(copies, rng.integers(half, size=len(copies)), strict=True):
        copy[start : start + half] = np.nan
    yield "Outages elsewhere", np.vstack([data, copies]), 1.0


def _cases(options: Options) -> Iterator[tuple[str, Case]]:
    speeds = load("seattle-points50", options)
    data, truth, scored = (each[:_SERIES] for each in (speeds.data, speeds.truth, speeds.scored))
    yield "speeds", replace(speeds, data=data, truth=truth, scored=scored)
    yield "passengers", passengers(options)


def run(options: Options) -> Rows:
    for name, case in _cases(options):
        errors = {}
        for change, data, units in [("", case.data, 1.0), *_changes(case.data)]:
            filled = impute(data, None, case.time_axis, 0, effort=options.effort)
            errors[change] = case.error(filled[: len(case.data)] / units)
        plain = errors.pop("")
        yield "stress", {"Data": name} | {k: f"{error / plain:.2f}" for k, error in errors.items()}
