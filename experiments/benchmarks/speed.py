"""A fit's time and memory at the paper's sizes, and its time to reach other methods' errors."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from experiments.baselines.low_rank import masked_cp
from experiments.baselines.problem import Problem
from experiments.benchmarks.measure import (
    Options,
    Rows,
    figure,
    in_new_process,
    measured,
    median_seconds,
    timed,
)
from experiments.benchmarks.suites import Case, load
from experiments.extras import optional
from krettah import KReTTaH
from krettah.core.baselines import relative_error
from pymanopt_tt import FixedRankTT, entries
from pymanopt_tt.linalg import Array

_COBRE, _BOLD5000 = (53, 64, 52, 146), (72, 92, 70, 194)
_TINY = (6, 7, 8, 9)


def _model(steps: int) -> KReTTaH:
    sizes: dict[str, Any] = {"n_landmarks": 100, "ranks": (32, 32), "hadamard": (1, 2)}
    return KReTTaH(split=2, dtype="float32", max_iter=steps, **sizes)


def _volume(shape: tuple[int, ...], seen: float) -> Array:
    """Return a noisy float32 tensor of low rank with gaps, made without large temporaries."""
    rng = np.random.default_rng(0)
    first, second, third, fourth = (rng.standard_normal((n, 40), np.float32) for n in shape)
    right = (third[:, None] * fourth).reshape(-1, 40) / np.sqrt(np.arange(1, 41, dtype=np.float32))
    data = np.empty(shape, np.float32)
    for slab, weights in zip(data.reshape(*shape[:2], -1), first, strict=True):
        slab[:] = (second * weights) @ right.T + rng.standard_normal(slab.shape, np.float32)
        slab[rng.random(slab.shape, np.float32) >= seen] = np.nan
    return data


def _step_seconds(model: KReTTaH) -> float:
    return (model.history_[-1]["seconds"] - model.history_[0]["seconds"]) / model.n_iter_


def _fill(shape: tuple[int, ...], steps: int) -> float:
    model = _model(steps)
    model.fit_transform(_volume(shape, 0.3))
    return _step_seconds(model)


def _sparse_fit(size: int, count: int) -> float:
    rng, shape = np.random.default_rng(0), (size,) * 4
    indices = np.column_stack(np.unravel_index(np.unique(rng.integers(0, size**4, count)), shape))
    values = entries(FixedRankTT(shape, 4).random_point(0), indices)
    held = np.arange(len(values)) % 1000 == 0
    data = sparse.coo_array((values[~held], tuple(indices[~held].T)), shape=shape)
    model = _model(20).set_params(hadamard=(1, 1), scaling="global")
    return relative_error(model.fit(data).predict(indices[held]), values[held])


def steps(options: Options) -> Rows:
    rng, shape = np.random.default_rng(0), options.size(_COBRE, _TINY)
    u, v = (
        rng.standard_normal(s, np.float32) for s in ((prod(shape[:2]), 100), (100, prod(shape[2:])))
    )
    e = u @ v
    for seen in 0.3, 0.1, 0.01:
        data = _volume(shape, seen)
        _model(1).fit(data)  # compiles the loops, or loads them
        unit = median_seconds(lambda: (np.dot(u, v, out=e), e @ v.T, u.T @ e), 11)
        time.sleep(0.3)  # lets BLAS's threads stop spinning
        model, seconds = timed(partial(_model(30).fit, data))
        step = _step_seconds(model)
        row = {
            "Seen": f"{seen:.0%}",
            "T, s": figure(unit, 2),
            "One step, T": figure(step / unit, 2),
        }
        row["Before the first step, T"] = figure((seconds - model.n_iter_ * step) / unit, 2)
        yield "steps", row


def _memory(options: Options) -> Rows:
    row, large = partial(measured, "fit"), options.size(_BOLD5000, _TINY)
    peak = in_new_process(_fill, large, 5)[1]
    yield row(
        "peak memory of `fit_transform` at 72×92×70×194", peak / 4 / prod(large), "× the input"
    )
    *space, length = options.size(_COBRE, _TINY)
    short, long = (in_new_process(_fill, (*space, n * length), 6) for n in (1, 10))
    yield row("a time axis ten times as long: time per step", long[0] / short[0], "×")
    yield row("the same: peak memory", long[1] / short[1], "×")
    error, peak = in_new_process(_sparse_fit, *options.size((300, 10_020_000), (8, 2000)))
    yield row("10⁷ entries of a 300⁴ tensor, `hadamard=(1, 1)`: peak memory", peak / 1e9, "GB")
    yield row("the same: NRMSE on other entries, after 20 steps", error)


Run = tuple[float, float]  # error, seconds


def _cp_runs(problem: Problem, error: Callable[[Array], float]) -> Iterator[Run]:
    for rank in (5, 10, 20, 40):
        for count in (50, 100, 200, 400):
            result, seconds = timed(partial(masked_cp, problem, 0, rank=rank, steps=count))
            yield error(result.estimate), seconds


def _als_runs(problem: Problem, error: Callable[[Array], float]) -> Iterator[Run]:
    teneva, samples = optional("teneva"), (np.argwhere(problem.seen), problem.data[problem.seen])
    for rank in (3, 5, 8, 12):
        cores, seconds = timed(partial(teneva.anova, *samples, rank, seed=0))
        for _ in range(6):
            cores, more = timed(partial(teneva.als, *samples, cores, 2))
            yield error(teneva.full(cores)), (seconds := seconds + more)


def _race(case: Case, rows_first: tuple[int, ...]) -> dict[str, str]:
    """Both sides take the ranks, and the number of steps, that suit the hidden entries best."""
    data, runs, row = np.ascontiguousarray(case.data.transpose(rows_first)), [], {}
    time_axis = rows_first.index(case.time_axis)
    for rank, count in product((8, 16, 32), (2, 3, 4, 6, 8, 12, 20)):
        model = KReTTaH(split=1, ranks=(rank, 2 * rank), time_axis=time_axis, dtype="float32")
        filled, seconds = timed(partial(model.set_params(max_iter=count).fit_transform, data))
        runs.append((case.error(filled.transpose(np.argsort(rows_first))), seconds))
    for peer, trials in ("TensorLy's masked CP", _cp_runs), ("teneva's ALS", _als_runs):
        found = list(trials(Problem(case.data, case.time_axis), case.error))
        seconds, goal = min((s, error) for error, s in found if error <= 1.005 * min(found)[0])
        own = min((taken for reached, taken in runs if reached <= goal), default=np.inf)
        row[peer] = f"{figure(own / seconds, 2)} (error {figure(goal)}, {figure(seconds, 2)} s)"
    return row


def run(options: Options) -> Rows:
    yield from _memory(options)
    races = {"ema-seen30": (0, 1, 2), "hangzhou-random-missing40": (1, 0, 2)}
    for name, rows_first in options.size(races, {"made-up": (0, 1)}).items():
        yield "races", {"Case": name, **_race(load(name, options), rows_first)}
