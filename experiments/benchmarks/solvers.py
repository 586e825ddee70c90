"""The solvers beside torchTT's AMEn, TeNPy's DMRG and TDVP, and teneva's cross, on one thread.

Each side is timed at the fastest of its settings that reaches the goal, by a measure of ours.
"""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from threadpoolctl import threadpool_limits

import pymanopt_tt as tt
from experiments.benchmarks.measure import Options, Rows, figure, timed
from experiments.extras import optional
from pymanopt_tt import Operator
from pymanopt_tt.linalg import Array

_RESIDUAL, _ENERGY, _STATE, _ENTRIES = 1e-6, 1e-9, 1e-5, 1e-6
_AMEN_OPTIONS: list[dict[str, Any]] = [
    {},
    {"kickrank": 2},
    {"kickrank": 8},
    {"preconditioner": "c"},
    {"band_diagonal": 1},
    {"max_full": 4000},
]
_X, _Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])

Ladder = Iterable[Callable[[], Any]]  # settings in rising order of cost


class Race(NamedTuple):
    problem: str
    goal: float
    error: Callable[[Any], float]
    ours: list[Ladder]
    peer: str
    theirs: list[Ladder]


def _stiffness(coefficient: Array) -> Array:
    size = len(coefficient) - 1
    difference = (size + 1) * (np.eye(size + 1, size) - np.eye(size + 1, size, k=-1))
    return difference.T @ (coefficient[:, None] * difference)


def _quantized_laplacian(bits: int) -> Operator:
    """The second difference on 2**bits points (Kazeev and Khoromskij, SIMAX 33, 2012)."""
    one, up, zero = np.eye(2), np.eye(2, k=1), np.zeros((2, 2))
    carry = np.array([[one, up, up.T], [zero, up.T, zero], [zero, zero, up]]).transpose(0, 2, 3, 1)
    last = np.array([2 * one - _X, -up.T, -up])[..., None]
    return Operator([carry[:1], *[carry] * (bits - 2), last])


def _systems(options: Options) -> Iterator[tuple[str, Operator]]:
    def line(size: int) -> Array:
        return _stiffness(np.ones(size + 1))

    order, size = options.size((20, 100), (3, 8))
    yield "Poisson, 100²⁰ points", Operator.from_neighbours([line(size)] * order)
    yield "Poisson, quantized, 2¹⁶ points", _quantized_laplacian(options.size(16, 5))
    size = options.size(32, 6)
    nodes, edges = (np.abs(np.linspace(-2, 2, n + 2)[1:-1]) < 1 for n in (size, size + 1))
    stiff, mass = 1000 * _stiffness(1.0 * edges), np.diag(1.0 * nodes)
    cube = Operator.from_kronecker(
        [[stiff if j == k else mass for j in range(3)] for k in range(3)]
    )
    yield "a contrast of 1000, 32³ points", cube + Operator.from_neighbours([line(size)] * 3)
    for name, order, size in options.size([("200²", 2, 200), ("50¹⁰", 10, 50)], [("", 2, 6)]):
        wind = 10 * (size + 1) * (np.eye(size) - np.eye(size, k=-1))
        yield f"convection, {name} points", Operator.from_neighbours([line(size) + wind] * order)


def _amen(operator: Operator, b: list[Array], tol: float, options: dict[str, Any]) -> list[Array]:
    torch, torchtt = optional("torch", "peers"), optional("torchtt", "peers")
    torch.manual_seed(0)
    matrix, right = (torchtt.TT(list(map(torch.tensor, cores))) for cores in (operator.cores, b))
    x = torchtt.solvers.amen_solve(matrix, right, eps=tol, **options)
    return [core.numpy() for core in x.cores]


def _linear(name: str, operator: Operator) -> Race:
    b = [np.full((1, size, 1), size**-0.5) for size in operator.row_shape]
    small = max(operator.row_shape) < 100  # else dense local systems take minutes
    return Race(
        f"`solve`: {name}",
        _RESIDUAL,
        lambda x: tt.norm(tt.add(operator @ x, tt.scaled(b, -1))),
        [[partial(tt.solve, operator, b, _RESIDUAL)]],
        "torchTT's AMEn",
        [
            [partial(_amen, operator, b, share * _RESIDUAL, options) for share in (1, 0.1)]
            for options in _AMEN_OPTIONS
            if small or len(b) == 2 or "max_full" not in options
        ],
    )


def _chain(sites: int) -> Operator:
    return Operator.from_neighbours([-_Z] * sites, [[(-_X, _X)]] * (sites - 1))


def _peer_chain(sites: int, symmetry: str | None, flipped: int = 0) -> tuple[Any, Any]:
    tenpy = optional("tenpy", "peers")
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    model = tenpy.TFIChain({"L": sites, "bc_MPS": "finite", "conserve": symmetry})
    spins = [["down" if site < flipped else "up"] for site in range(sites)]
    return model, tenpy.MPS.from_lat_product_state(model.lat, spins)


def _dmrg(sites: int, k: int, symmetry: str | None, rank: int, sweeps: int) -> Array:
    """Return up to three levels. With a symmetry, the peer is told the parity of each."""
    dmrg, energies = optional("tenpy.algorithms.dmrg", "peers"), []
    found: dict[int, list[Any]] = {0: [], 1: []}
    for level in range(k):
        parity = min(level, 1)  # the first two excited levels hold one fermion each
        (model, state), below = _peer_chain(sites, symmetry, parity), found[parity * bool(symmetry)]
        truncation = {"chi_max": rank, "svd_min": 1e-8}
        limits = {"trunc_params": truncation, "max_sweeps": sweeps, "min_sweeps": sweeps}
        energy, state = dmrg.TwoSiteDMRGEngine(state, model, limits, orthogonal_to=below[:]).run()
        energies.append(energy)
        below.append(state)
    return np.sort(energies)


def _levels(sites: int, k: int) -> Race:
    modes = scipy.linalg.svdvals(np.eye(sites) + np.eye(sites, k=1))  # of free fermions
    excited = (2 * sum(each) for n in range(k) for each in combinations(modes[-k:], n))
    exact = np.sort(list(excited))[:k] - modes.sum()
    ladder = (16, 2), (20, 2), (20, 3), (24, 3), (24, 4), (32, 4), (32, 6), (40, 8)

    def ours(tol: float) -> Array:
        return tt.lowest_eigenpairs(_chain(sites), k, tol=tol)[0]

    return Race(
        f"`lowest_eigenpairs`: {k} of {sites} critical spins",
        _ENERGY,
        lambda values: float(np.max(np.abs(values / exact - 1))),
        [[partial(ours, tol) for tol in (1e-5, 5e-6, 2e-6, 1e-6)]],
        "TeNPy's DMRG",
        [[partial(_dmrg, sites, k, kept, *each) for each in ladder] for kept in (None, "parity")],
    )


def _peer_evolution(sites: int, method: str, steps: int, least: float) -> list[Array]:
    algorithms = optional("tenpy.algorithms", "peers")
    model, state = _peer_chain(sites, None)
    options = {"dt": 1 / steps, "N_steps": steps, "trunc_params": {"chi_max": 64, "svd_min": least}}
    if method == "TEBD":
        algorithms.tebd.TEBDEngine(state, model, options | {"order": 4}).run()
    else:
        algorithms.tdvp.TwoSiteTDVPEngine(state, model, options).run()
    return [state.get_B(j).transpose(["vL", "p", "vR"]).to_ndarray() for j in range(sites)]


def _quench(sites: int, method: str) -> Race:
    def placed(matrix: Array, site: int) -> Any:
        after = 2 ** (sites - site) // len(matrix)
        return reduce(sparse.kron, [sparse.eye_array(2**site), matrix, sparse.eye_array(after)])

    matrix = sum(placed(-_Z, j) for j in range(sites))
    matrix += sum(placed(-np.kron(_X, _X), j) for j in range(sites - 1))
    start = [np.eye(2)[:1, :, None]] * sites
    exact = expm_multiply(-1j * sparse.csr_array(matrix), tt.to_dense(start).ravel() + 0j)
    evolve = partial(tt.evolve, -1j * _chain(sites), start, 1.0)
    counts = 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200
    return Race(
        f"`evolve`: {sites} spins to t = 1, against {method}",
        _STATE,
        lambda x: float(np.linalg.norm(tt.to_dense(x).ravel() - exact)),
        [[partial(evolve, factor * _STATE) for factor in (30, 10, 3, 1)]],
        f"TeNPy's {method}",
        [
            [partial(_peer_evolution, sites, method, count, least) for count in counts]
            for least in (1e-8, 1e-10)
        ],
    )


def _teneva(function: Any, shape: Any, cached: bool, rank: int, sweeps: int) -> list[Array]:
    teneva = optional("teneva")
    start = teneva.rand(shape, rank, seed=0)
    return teneva.cross(
        function, start, nswp=sweeps, dr_min=1, dr_max=1, cache={} if cached else None
    )


def _sampled(shape: tuple[int, ...], cached: bool, counts: list[int]) -> Race:
    """``counts`` gets the number of entries in each call of the function."""

    def function(indices: Array) -> Array:
        counts.append(len(indices))
        return 1 / (1 + indices.sum(axis=1) / (shape[0] - 1))

    fresh = np.random.default_rng(1).integers(0, shape, (10_000, len(shape)))
    exact = function(fresh)
    return Race(
        "`cross`: 1 / (1 + Σx) on 30¹² points" + cached * ", against a cache",
        _ENTRIES,
        lambda x: float(np.linalg.norm(tt.entries(x, fresh) - exact) / np.linalg.norm(exact)),
        [[partial(tt.cross, function, shape, _ENTRIES)]],
        "teneva's cross",
        [
            [partial(_teneva, function, shape, cached, rank, sweeps) for sweeps in (1, 2, 3, 4)]
            for rank in range(1, 7)
        ],
    )


def _fastest(race: Race, ladders: list[Ladder], counts: list[int]) -> tuple[float, str]:
    """Return the least time that reaches the goal, and that run in words; or else the closest."""
    runs: list[tuple[float, float, float, int]] = []
    for ladder in ladders:
        for each in ladder:
            counts.clear()
            with warnings.catch_warnings(action="ignore"):
                found, seconds = timed(each)
            error = race.error(found)
            runs.append((seconds if error <= race.goal else np.inf, error, seconds, sum(counts)))
            if seconds >= min(runs)[0]:
                break
    least, error, seconds, count = min(runs)
    words = f"{figure(seconds, 2)} s, error {error:.0e}"
    return least, words + (f", {count:,} evaluations" if count else "")


def _row(race: Race, counts: list[int]) -> dict[str, str]:
    (own, ours), (other, theirs) = (_fastest(race, x, counts) for x in (race.ours, race.theirs))
    row = {"Problem": race.problem, "Goal": f"{race.goal:.0e}", "Ours": ours, "Peer": race.peer}
    ratio = figure(own / other, 2) if other < np.inf else "the peer falls short"
    return row | {"Its best": theirs, "Time ratio": ratio}


def run(options: Options) -> Rows:
    optional("torch", "peers").set_num_threads(1)
    races = [_linear(*system) for system in _systems(options)]
    races += [_levels(*each) for each in options.size([(64, 1), (32, 3)], [(8, 3)])]
    races += [_quench(*each) for each in product(options.size([16], [4]), ("TDVP", "TEBD"))]
    counts, shape = list[int](), options.size((30,) * 12, (5,) * 4)
    races += [_sampled(shape, cached, counts) for cached in (False, True)]
    with threadpool_limits(1):
        for race in races:
            if not options.cases or any(word in race.problem for word in options.cases):
                yield "solvers", _row(race, counts)
