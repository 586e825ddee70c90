"""The manifold's cost as the order grows, its retractions, and completion beside teneva's."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient
from threadpoolctl import threadpool_limits

from experiments.benchmarks.measure import (
    Options,
    Rows,
    figure,
    in_new_process,
    median_seconds,
    timed,
)
from experiments.extras import optional
from pymanopt_tt import FixedRankTT, add, complete, entries, inner, scaled
from pymanopt_tt.linalg import Array

_GOAL, _SEEDS = 1e-6, 10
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


def _orders(order: int) -> Rows:
    middle, peak = in_new_process(_operation_seconds, order)
    low, high = _operation_seconds(order // 2), _operation_seconds(2 * order)
    for name, seconds in middle.items():
        exponent = f"{np.log(high[name] / low[name]) / np.log(4):.2f}"
        yield (
            "operations",
            {"Operation": name, "Cost": f"{figure(1e3 * seconds, 2)} ms", "Exponent": exponent},
        )
    yield "operations", {"Operation": "peak memory", "Cost": f"{peak / 1e6:.0f} MB", "Exponent": ""}


def _teneva(manifold: FixedRankTT, indices: Array, values: Array, seed: int) -> Iterator[Any]:
    teneva = optional("teneva")
    cores = teneva.rand(manifold.shape, max(manifold.ranks), seed=seed)
    while True:  # its default ridge alone would keep the error above the goal
        yield (cores := teneva.als(indices, values, cores, 1, lamb=1e-8))


def _time_to_goal(iterates: Iterator[Any], error: Callable[[Any], float]) -> float:
    spent = 0.0
    while spent < _PATIENCE:
        began = time.perf_counter()
        cores = next(iterates)
        spent += time.perf_counter() - began
        if error(cores) <= _GOAL:
            return spent
    return np.inf


def _recoveries(manifold: FixedRankTT, oversampling: int, seed: int) -> tuple[float, float]:
    """Return our seconds and teneva's, which are infinite after a failure."""
    rng, shape = np.random.default_rng(seed), manifold.shape
    truth = [rng.standard_normal(core.shape) for core in manifold.random_point(0)]
    chosen = rng.choice(np.prod(shape), oversampling * manifold.dim + 5000, replace=False)
    test, indices = np.split(np.column_stack(np.unravel_index(chosen, shape)), [5000])
    values, expected = entries(truth, indices), entries(truth, test)

    def error(cores: Any) -> float:
        return float(np.linalg.norm(entries(cores, test) - expected) / np.linalg.norm(expected))

    cores, seconds = timed(lambda: complete(indices, values, shape, manifold.ranks, tol=_GOAL / 5))
    peer = _time_to_goal(_teneva(manifold, indices, values, seed), error)
    return seconds if error(cores) <= _GOAL else np.inf, peer


def run(options: Options) -> Rows:
    yield from _orders(options.size(50, 4))
    manifold = FixedRankTT(*options.size(((20,) * 5, 5), ((10,) * 4, 2)))
    for oversampling in options.size((50, 20), (30,)):
        runs = [_recoveries(manifold, oversampling, k) for k in range(options.size(_SEEDS, 1))]
        row = {"Samples": f"{oversampling} × the dimension"}
        for name, times in zip(("`complete`", "teneva's ALS"), np.transpose(runs), strict=True):
            found = times[np.isfinite(times)]
            row[name] = f"{len(found)} recovered" + (
                f", {figure(np.median(found), 2)} s" if len(found) else ""
            )
        yield "completion", row


def _approximation_steps(manifold: FixedRankTT, seed: int) -> tuple[int, bool]:
    """Return the steps of conjugate gradients towards a train, and whether they got there."""
    target, function = manifold.random_point(seed), pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        function(lambda *x: inner(x, x) / 2 - inner(x, target)),
        euclidean_gradient=function(lambda *x: manifold.ambient(add(x, scaled(target, -1)))),
    )
    optimizer = ConjugateGradient(verbosity=0, max_iterations=300)
    result = optimizer.run(problem, initial_point=manifold.random_point(seed + 100))
    return result.iterations, manifold.dist(result.point, target) < 1e-4


def _retraction(kind: str, options: Options) -> dict[str, str]:
    row = {"Retraction": f'`"{kind}"`'}
    for size, rank in options.size([(10, 5), (50, 30)], [(3, 2)]):
        manifold = FixedRankTT((size,) * 10, rank, retraction=kind)
        point = manifold.random_point(0)
        vector = manifold.random_tangent_vector(point, 1)
        seconds = median_seconds(partial(manifold.retraction, point, 1e-3 * vector))
        row[f"ms at {size}¹⁰, rank {rank}"] = figure(1e3 * seconds, 2)
    for length in 0.1, 1.0:
        step = length * vector
        apart = manifold.dist(manifold.retraction(point, step), step.to_train(plus_point=True))
        row[f"Distance at {length:g}"] = figure(apart / length, 2)
    small = FixedRankTT((10,) * 5, 4, retraction=kind)
    runs = [_approximation_steps(small, seed) for seed in range(options.size(10, 1))]
    steps, reached = np.transpose(runs)
    return row | {"CG steps": f"{np.median(steps):g}", "Reached": f"{sum(reached)} of {len(runs)}"}


def retractions(options: Options) -> Rows:
    with threadpool_limits(1):
        yield from (("retractions", _retraction(kind, options)) for kind in ("svd", "orthographic"))
