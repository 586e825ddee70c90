"""`solve` and `lowest_eigenpair` beside torchTT's AMEn and TeNPy's DMRG, and the retractions."""

import logging
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient
from threadpoolctl import threadpool_limits

from experiments.benchmarks.measure import median_seconds, show, timed
from experiments.extras import optional
from pymanopt_tt import FixedRankTT, Operator, add, inner, linear_problem, lowest_eigenpair, solve
from pymanopt_tt.algebra import norm, scaled
from pymanopt_tt.linalg import Array

_RESIDUAL, _ENERGY = 1e-6, 1e-9
_ORDER, _SIZE, _SITES = 20, 100, 64
_CHAIN_TOL = 5e-6  # the residual at which the energy is within its target
_AMEN_OPTIONS: list[dict[str, Any]] = [
    {},
    {"kickrank": 2},
    {"kickrank": 8},
    {"preconditioner": "c"},
    {"band_diagonal": 1, "use_cpp": False},
]
_X, _Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def _poisson(order: int, size: int) -> tuple[Operator, list[Array]]:
    line = (size + 1) ** 2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    return Operator.from_neighbours([line] * order), [np.full((1, size, 1), size**-0.5)] * order


def _residual(operator: Operator, b: list[Array], x: Any) -> float:
    return norm(add(operator @ x, scaled(b, -1)))


def _chain(sites: int) -> Operator:
    return Operator.from_neighbours([-_X] * sites, [[(-_Z, _Z)]] * (sites - 1))


def _energy_error(energy: float, sites: int = _SITES) -> float:
    return abs(energy / (1 - 1 / np.sin(np.pi / (4 * sites + 2))) - 1)


def _amen(options: dict[str, Any]) -> float:
    torch, torchtt = optional("torch", "peers"), optional("torchtt", "peers")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    operator, b = _poisson(_ORDER, _SIZE)
    matrix, right = (torchtt.TT(list(map(torch.tensor, cores))) for cores in (operator.cores, b))
    x = torchtt.solvers.amen_solve(matrix, right, eps=_RESIDUAL, **options)
    return _residual(operator, b, [core.numpy() for core in x.cores])


def _dmrg(rank: int, sweeps: int, symmetry: str | None) -> float:
    tenpy = optional("tenpy", "peers")
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    model = tenpy.TFIChain(
        {"L": _SITES, "J": 1.0, "g": 1.0, "bc_MPS": "finite", "conserve": symmetry}
    )
    state = tenpy.MPS.from_lat_product_state(model.lat, [["up"]])
    options = {
        "trunc_params": {"chi_max": rank, "svd_min": 1e-8},
        "max_sweeps": sweeps,
        "min_sweeps": sweeps,
    }
    return _energy_error(tenpy.algorithms.dmrg.run(state, model, options)["E"])


def _fastest(name: str, runs: list[partial[float]], goal: float) -> float:
    """Return the time of the peer's fastest setting that reaches the goal."""
    best = np.inf
    for each in runs:
        error, seconds = timed(each)
        print(f"  {name}{each.args}: {error:.1e} in {seconds:.1f} s", flush=True)
        best = min(best, seconds) if error <= goal else best
    return best


def _ours(name: str, solver: Callable[..., Any]) -> tuple[Any, float]:
    (*_, result), seconds = timed(partial(solver, full_output=True))
    print(
        f"{name}: residual {result.error:.1e}, ranks up to {max(result.ranks)}, "
        f"{result.steps} steps, {seconds:.1f} s",
        flush=True,
    )
    return result, seconds


def _solved(order: int, size: int) -> tuple[Any, float]:
    return _ours(f"Poisson on {size}^{order}", partial(solve, *_poisson(order, size), _RESIDUAL))


def _ground_state(sites: int) -> tuple[Any, float]:
    solver = partial(lowest_eigenpair, _chain(sites), 24, tol=_CHAIN_TOL)
    return _ours(f"Ising chain of {sites} sites", solver)


def _step_seconds(order: int) -> float:
    """Time one preconditioned step, at the same ranks for every order."""
    operator, b = _poisson(order, _SIZE)
    start = FixedRankTT(operator.row_shape, 8).random_point(0)
    problem = linear_problem(FixedRankTT(operator.row_shape, 8), operator, b)

    def step() -> None:
        point = problem.manifold.to_point(start)
        direction = problem.preconditioner(point, problem.riemannian_gradient(point))
        problem.cost(problem.manifold.retraction(point, -1 * direction))

    return median_seconds(step)


def run() -> None:
    with threadpool_limits(1):
        poisson = {size: _solved(_ORDER, size) for size in (50, _SIZE, 400)}
        show("steps at 400 points over 50", poisson[400][0].steps / poisson[50][0].steps, "x", 2)
        chain, chain_seconds = _ground_state(_SITES)
        show("relative error of the energy", _energy_error(chain.cost), "", _ENERGY)
        times = [_solved(order, _SIZE)[1] for order in (10, 40)]
        show("Poisson: exponent of the time in the order", np.log2(times[1] / times[0]) / 2, "")
        times = [_step_seconds(order) for order in (20, 80)]
        show("one step at rank 8: the same", np.log2(times[1] / times[0]) / 2, "")
        runs = [partial(_dmrg, *each) for each in product((12, 16), (1, 2), (None, "parity"))]
        show("the chain over TeNPy", chain_seconds / _fastest("DMRG", runs, _ENERGY), "x", 2)
        runs = [partial(_amen, options) for options in _AMEN_OPTIONS]
        peer = _fastest("AMEn", runs, _RESIDUAL)
        show("Poisson over torchTT", poisson[_SIZE][1] / peer, "x", 1)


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


def retractions() -> None:
    with threadpool_limits(1):
        for kind in ("svd", "orthographic"):
            print(kind)
            for size, rank in (10, 5), (50, 30):
                manifold = FixedRankTT((size,) * 10, rank, retraction=kind)
                point = manifold.random_point(0)
                vector = manifold.random_tangent_vector(point, 1)
                seconds = median_seconds(partial(manifold.retraction, point, 1e-3 * vector))
                show(f"  time at {size}^10, rank {rank}", 1e3 * seconds, "ms")
            for length in 0.01, 0.1, 1.0:
                step = length * vector
                apart = manifold.dist(
                    manifold.retraction(point, step), step.to_train(plus_point=True)
                )
                show(f"  distance from x + v, over |v|, at |v| = {length} |x|", apart / length, "")
            small = FixedRankTT((10,) * 5, 4, retraction=kind)
            steps, reached = zip(*(_approximation_steps(small, k) for k in range(10)), strict=True)
            print(f"  from a random start: {sum(reached)} of 10, median {np.median(steps):g} steps")
