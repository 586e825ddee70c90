"""The manifold's cost as the order grows, and completion beside other libraries."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymanopt

from experiments.benchmarks.measure import in_new_process, median_seconds, show, timed
from experiments.extras import optional
from pymanopt_tt import FixedRankTT, complete, entries
from pymanopt_tt.linalg import Array

_SHAPE, _RANK, _GOAL, _SEEDS = (20,) * 5, 5, 1e-6, 10
_PATIENCE = 10  # seconds that a peer gets for one tensor


def _operation_seconds(order: int) -> dict[str, float]:
    manifold = FixedRankTT((10,) * order, 5)
    indices = np.random.default_rng(0).integers(0, 10, (1000, order))
    point, other = manifold.random_point(0), manifold.random_point(1)
    vector, values = manifold.random_tangent_vector(point, 2), entries(other, indices)

    @pymanopt.function.autograd(manifold)
    def cost(*cores: Any) -> Any:
        return ((entries(cores, indices) - values) ** 2).sum()

    problem = pymanopt.Problem(manifold, cost)
    operations: dict[str, Callable[[], Any]] = {
        "random point": lambda: manifold.random_point(0),
        "random tangent vector": lambda: manifold.random_tangent_vector(point, 0),
        "inner product": lambda: manifold.inner_product(point, vector, vector),
        "distance": lambda: manifold.dist(point, other),
        "projection of a train": lambda: manifold.projection(point, other),
        "projection of 1000 entries": lambda: manifold.projection(point, (indices, values)),
        "curvature term": lambda: manifold.weingarten(point, vector, other),
        "retraction": lambda: manifold.retraction(point, vector),
        "transport": lambda: manifold.transport(point, other, vector),
        "autograd Hessian-vector product": lambda: problem.riemannian_hessian(point, vector),
    }
    with np.errstate(over="raise", invalid="raise"):
        return {name: median_seconds(operation, 9) for name, operation in operations.items()}


def orders() -> None:
    middle, peak = in_new_process(_operation_seconds, 50)
    low, high = _operation_seconds(25), _operation_seconds(100)
    show("peak memory at order 50, mode size 10, rank 5", peak / 1e6, "MB", 500)
    for name, seconds in middle.items():
        exponent = np.log(high[name] / low[name]) / np.log(4)
        show(f"{name}: {1e3 * seconds:.2f} ms; exponent in the order", exponent, "")


def _teneva(indices: Array, values: Array, seed: int) -> Iterator[Any]:
    teneva = optional("teneva")
    cores = teneva.rand(_SHAPE, _RANK, seed=seed)
    while True:  # its default ridge alone would keep the error above the goal
        yield (cores := teneva.als(indices, values, cores, 1, lamb=1e-8))


def _ttml(indices: Array, values: Array, seed: int) -> Iterator[Any]:
    from scipy.optimize import _linesearch, linesearch

    for name in dir(_linesearch):  # ttml 1.0 imports names that SciPy has since made private
        if name.startswith("scalar_search"):
            setattr(linesearch, name, getattr(_linesearch, name))
    from ttml.tensor_train import TensorTrain
    from ttml.tt_rlinesearch import TTLS

    np.random.seed(seed)
    optimizer = TTLS(TensorTrain.random(_SHAPE, _RANK), values, indices)
    while True:
        optimizer.step()
        yield [np.array(core) for core in optimizer.tt.cores]


def _time_to_goal(iterates: Iterator[Any], error: Callable[[Any], float]) -> float:
    spent = 0.0
    while spent < _PATIENCE:
        began = time.perf_counter()
        cores = next(iterates)
        spent += time.perf_counter() - began
        if error(cores) <= _GOAL:
            return spent
    return np.inf


def _recoveries(oversampling: int, seed: int, peers: dict[str, Any]) -> dict[str, float]:
    rng, manifold = np.random.default_rng(seed), FixedRankTT(_SHAPE, _RANK)
    truth = [rng.standard_normal(core.shape) for core in manifold.random_point(0)]
    chosen = rng.choice(20**5, oversampling * manifold.dim + 5000, replace=False)
    test, indices = np.split(np.column_stack(np.unravel_index(chosen, _SHAPE)), [5000])
    values, expected = entries(truth, indices), entries(truth, test)

    def error(cores: Any) -> float:
        return float(np.linalg.norm(entries(cores, test) - expected) / np.linalg.norm(expected))

    cores, seconds = timed(lambda: complete(indices, values, _SHAPE, _RANK, tol=_GOAL / 5))
    times = {
        name: _time_to_goal(peer(indices, values, seed), error) for name, peer in peers.items()
    }
    return {"complete": seconds if error(cores) <= _GOAL else np.inf, **times}


def completion() -> None:
    peers: dict[str, Any] = {"teneva": _teneva, "ttml": _ttml}
    try:
        next(_ttml(np.zeros((2, 5), int), np.ones(2), 0))
    except ImportError as error:
        print(f"Without ttml ({error})")
        del peers["ttml"]
    for oversampling in (50, 20):
        runs, medians = [_recoveries(oversampling, seed, peers) for seed in range(_SEEDS)], {}
        for name in runs[0]:
            times = [run[name] for run in runs if np.isfinite(run[name])]
            medians[name] = float(np.median(times)) if times else np.inf
            what = (
                f"{oversampling} x dimension: {name} recovers {len(times)} of {_SEEDS}; median time"
            )
            show(what, medians[name], "s")
        if oversampling == 50:
            ratio = medians.pop("complete") / min(medians.values())
            show("  our time over the faster peer's", ratio, "x", 1 / 3)


def run() -> None:
    orders()
    completion()
