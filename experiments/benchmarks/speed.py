"""A fit's time and memory at the paper's sizes, and its time to reach other methods' errors."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from experiments.baselines.low_rank import masked_cp
from experiments.baselines.problem import Problem
from experiments.benchmarks.measure import in_new_process, median_seconds, show, timed
from experiments.datasets.cases import load_case
from experiments.extras import optional
from krettah import KReTTaH
from krettah.core.baselines import relative_error
from pymanopt_tt import FixedRankTT, entries
from pymanopt_tt.linalg import Array

_COBRE, _BOLD5000 = (53, 64, 52, 146), (72, 92, 70, 194)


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


def _sparse_fit() -> float:
    rng, shape = np.random.default_rng(0), (300,) * 4
    indices = np.column_stack(
        np.unravel_index(np.unique(rng.integers(0, 300**4, 10_020_000)), shape)
    )
    values = entries(FixedRankTT(shape, 4).random_point(0), indices)
    held = np.arange(len(values)) % 1000 == 0
    data = sparse.coo_array((values[~held], tuple(indices[~held].T)), shape=shape)
    model = _model(20).set_params(hadamard=(1, 1), scaling="global")
    return relative_error(model.fit(data).predict(indices[held]), values[held])


def steps() -> None:
    rng = np.random.default_rng(0)
    u, v = (rng.standard_normal(shape, np.float32) for shape in ((3392, 100), (100, 7592)))
    e = u @ v
    for seen, target in (0.3, 1.3), (0.1, 0.9), (0.01, 0.4):
        data = _volume(_COBRE, seen)
        _model(1).fit(data)  # compiles the loops, or loads them
        unit = median_seconds(lambda: (np.dot(u, v, out=e), e @ v.T, u.T @ e), 11)
        time.sleep(0.3)  # lets BLAS's threads stop spinning
        model, seconds = timed(partial(_model(30).fit, data))
        show(f"T, before the fit with {seen:.0%} seen", unit, "s")
        show("  one CG step, line search included", _step_seconds(model) / unit, "T", target)
        before = seconds - model.n_iter_ * _step_seconds(model)
        show("  all before the first step", before / unit, "T", 30)


def memory() -> None:
    peak = in_new_process(_fill, _BOLD5000, 5)[1]
    show(
        "peak memory of fit_transform at 72x92x70x194, over the input",
        peak / 4 / prod(_BOLD5000),
        "x",
        4,
    )
    short, long = (in_new_process(_fill, (*_COBRE[:3], n * _COBRE[3]), 6) for n in (1, 10))
    show("ten times the time axis: time per step", long[0] / short[0], "x", 12)
    show("ten times the time axis: peak memory", long[1] / short[1], "x", 12)
    error, peak = in_new_process(_sparse_fit)
    show("10^7 entries of a 300^4 tensor: peak memory", peak / 1e9, "GB", 4)
    show("  its error on other entries, after 20 steps", error, "")


Run = tuple[float, float, str]  # error, seconds, settings


def _cp_runs(problem: Problem, error: Callable[[Array], float]) -> Iterator[Run]:
    for rank in (5, 10, 20, 40):
        for count in (50, 100, 200, 400):
            result, seconds = timed(partial(masked_cp, problem, 0, rank=rank, steps=count))
            yield error(result.estimate), seconds, f"rank {rank}, {count} sweeps"


def _als_runs(problem: Problem, error: Callable[[Array], float]) -> Iterator[Run]:
    teneva, samples = optional("teneva"), (np.argwhere(problem.seen), problem.data[problem.seen])
    for rank in (3, 5, 8, 12):
        cores, seconds = timed(partial(teneva.anova, *samples, rank, seed=0))
        for count in range(2, 14, 2):
            cores, more = timed(partial(teneva.als, *samples, cores, 2))
            yield (
                error(teneva.full(cores)),
                (seconds := seconds + more),
                f"rank {rank}, {count} sweeps",
            )


def _race(name: str, rows_first: tuple[int, ...]) -> None:
    problem, truth, scored = load_case(name)

    def error(estimate: Array) -> float:
        return relative_error(estimate[scored], truth[scored])

    data, runs = np.ascontiguousarray(problem.data.transpose(rows_first)), []
    for rank in (8, 16, 32):
        for count in (2, 3, 4, 6, 8, 12, 20):
            time_axis = rows_first.index(problem.time_axis)
            model = KReTTaH(split=1, ranks=(rank, 2 * rank), time_axis=time_axis, dtype="float32")
            filled, seconds = timed(partial(model.set_params(max_iter=count).fit_transform, data))
            runs.append((error(filled.transpose(np.argsort(rows_first))), seconds))
    for peer, trials in ("TensorLy's masked CP", _cp_runs), ("teneva's ALS", _als_runs):
        found = list(trials(problem, error))
        least = min(found)[0]
        goal, seconds, settings = min(
            (r for r in found if r[0] <= 1.005 * least), key=lambda r: r[1]
        )
        own = min((taken for reached, taken in runs if reached <= goal), default=np.inf)
        print(f"{name}: {peer} reaches {goal:.4f} in {seconds:.2f} s ({settings})")
        show("  our time to that error, over the peer's", own / seconds, "x", 0.5)


def races() -> None:
    """Both sides take the ranks, and the number of steps, that suit the hidden entries best."""
    try:
        _race("ema-seen30", (0, 1, 2))
        _race("hangzhou-random-missing40", (1, 0, 2))
    except OSError as error:
        print(f"No race with the peers: {error}")


def run() -> None:
    steps()
    memory()
    races()
