"""Low-rank completion with no side information."""

from collections.abc import Iterator, Sequence

import numpy as np

from experiments.baselines.problem import Problem, Result, fold, iterate, unfold
from experiments.baselines.simple import series_mean
from experiments.extras import optional
from pymanopt_tt import complete, to_dense
from pymanopt_tt.least_squares import LeastSquares
from pymanopt_tt.linalg import Array
from pymanopt_tt.ranks import clip_ranks

_BURST = 5  # RTTC's steps between two looks at its estimate


def _rttc_bursts(problem: Problem, seed: int, ranks: Sequence[int]) -> Iterator[Array]:
    indices, values = np.argwhere(problem.seen), problem.data[problem.seen]
    size, shape = np.linalg.norm(values), problem.data.shape
    point = complete(
        indices, values / size, shape, ranks, max_iter=0, held_out=0, random_state=seed
    )
    fit = LeastSquares(indices, values / size, shape, 0.0)
    while True:
        yield size * to_dense(point)
        point = fit.descend(point, _BURST, stall=0)


def rttc(
    problem: Problem, seed: int, *, rank: int, last_rank: int, tol: float = 1e-3, steps: int = 500
) -> Result:
    """Riemannian tensor-train completion by conjugate gradients (Steinlechner, 2016)."""
    ranks = clip_ranks(problem.data.shape, [*[rank] * (problem.data.ndim - 2), last_rank])
    bursts = _rttc_bursts(problem, seed, ranks)
    result = iterate(bursts, _BURST * tol, steps // _BURST + 1)
    return result._replace(steps=_BURST * (result.steps - 1))


def masked_cp(
    problem: Problem, seed: int, *, rank: int, tol: float = 1e-8, steps: int = 100
) -> Result:
    """TensorLy's CP by alternating least squares, with the gaps starting at the mean.

    TensorLy's ``tol`` is on the fall of the relative error in one sweep.
    """
    start = np.where(problem.seen, problem.data, np.nanmean(problem.data))
    options = {"n_iter_max": steps, "init": "random", "random_state": seed, "l2_reg": 1e-6}
    model, errors = optional("tensorly.decomposition").parafac(
        start, rank, mask=1.0 * problem.seen, tol=tol, return_errors=True, **options
    )
    return Result(optional("tensorly").cp_to_tensor(model), len(errors) < steps, len(errors))


def _shrink_tail(matrix: Array, threshold: float, spared: int) -> Array:
    """Lower all singular values but the largest ``spared``, and drop those under the threshold."""
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    values = np.sqrt(np.maximum(squares[::-1], 0))
    count = int(np.sum(values > threshold))
    gains = np.where(np.arange(count) < spared, 1, 1 - threshold / values[:count])
    basis = vectors[:, ::-1][:, :count]
    return (basis * gains) @ (basis.T @ matrix)


def lrtc_tnn(
    problem: Problem,
    seed: int,
    *,
    truncation: float,
    rho: float | None = None,
    centred: bool = False,
    steps: int = 200,
    dtype: str = "float64",
) -> Result:
    """ADMM on the mean of the unfoldings' truncated nuclear norms.

    Chen, Yang and Sun, Transportation Research Part C 117 (2020). ``truncation`` is the share
    of each unfolding's singular values that goes unpenalised. ``rho``, the first penalty of
    ADMM, depends on the data's units; None takes one over the data's norm. ``centred``
    takes out each series' mean first: our addition, since an image's levels are not of low rank.
    """
    shape, order = problem.data.shape, problem.data.ndim
    level = series_mean(problem, seed).estimate if centred else 0.0
    consensus = estimate = known = (problem.seen * (problem.zero_filled - level)).astype(dtype)
    duals, size = np.zeros((order, *shape), dtype), np.linalg.norm(consensus)
    rho = rho or float(1 / size)
    for step in range(1, steps + 1):
        rho = min(1.05 * rho, 1e5)
        parts = consensus - duals / rho
        for k, length in enumerate(shape):
            low = _shrink_tail(
                unfold(parts[k], k), 1 / order / rho, int(np.ceil(truncation * length))
            )
            parts[k] = fold(low, k, shape)
        previous, estimate = estimate, parts.mean(axis=0)
        consensus = np.where(problem.seen, known, estimate + duals.mean(axis=0) / rho)
        parts -= consensus
        duals += rho * parts
        if estimate.any() and np.linalg.norm(estimate - previous) < 1e-4 * size:
            return Result(level + estimate, True, step)
    return Result(level + estimate, False, steps)
