"""`solve` and `lowest_eigenpair` beside torchTT's AMEn and TeNPy's DMRG, and the retractions."""

import logging
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient
from threadpoolctl import threadpool_limits

from experiments.benchmarks.measure import Options, Rows, figure, median_seconds, timed
from experiments.extras import optional
from pymanopt_tt import FixedRankTT, Operator, add, inner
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


def run(options: Options) -> Rows:
    raise NotImplementedError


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
