"""Low-rank completion with no side information."""

import numpy as np

from experiments.baselines.problem import Problem, fold, unfold
from experiments.extras import optional
from pymanopt_tt import complete, to_dense
from pymanopt_tt.linalg import Array


def rttc(problem: Problem, seed: int, *, rank: int, steps: int = 20) -> Array:
    """Riemannian tensor-train completion."""
    samples = np.argwhere(problem.seen), problem.data[problem.seen]
    return to_dense(complete(*samples, problem.data.shape, rank, max_iter=steps, random_state=seed))


def masked_cp(problem: Problem, seed: int, *, rank: int, steps: int = 100) -> Array:
    """TensorLy's CP by alternating least squares, with the gaps starting at the mean."""
    start = np.where(problem.seen, problem.data, np.nanmean(problem.data))
    options = {"n_iter_max": steps, "init": "random", "random_state": seed, "l2_reg": 1e-6}
    model = optional("tensorly.decomposition").parafac(
        start, rank, mask=1.0 * problem.seen, **options
    )
    return optional("tensorly").cp_to_tensor(model)


def _shrink_tail(matrix: Array, threshold: float, spared: int) -> Array:
    """Lower all singular values but the largest ``spared``, and drop those under the threshold."""
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    values = np.sqrt(np.maximum(squares[::-1], 0))
    count = int(np.sum(values > threshold))
    gains = np.where(np.arange(count) < spared, 1, 1 - threshold / values[:count])
    basis = vectors[:, ::-1][:, :count]
    return (basis * gains) @ (basis.T @ matrix)


def lrtc_tnn(
    problem: Problem, seed: int, *, truncation: float, rho: float | None = None, steps: int = 200
) -> Array:
    """ADMM on the mean of the unfoldings' truncated nuclear norms.

    Chen, Yang and Sun, Transportation Research Part C 117 (2020). ``truncation`` is the share
    of each unfolding's singular values that goes unpenalised. ``rho``, the first penalty of
    ADMM, depends on the data's units; None takes one over the data's norm.
    """
    shape, order = problem.data.shape, problem.data.ndim
    consensus = estimate = problem.zero_filled
    duals, size = np.zeros((order, *shape)), np.linalg.norm(consensus)
    rho = rho or float(1 / size)
    for _ in range(steps):
        rho = min(1.05 * rho, 1e5)
        parts = consensus - duals / rho
        for k, length in enumerate(shape):
            low = _shrink_tail(
                unfold(parts[k], k), 1 / order / rho, int(np.ceil(truncation * length))
            )
            parts[k] = fold(low, k, shape)
        previous, estimate = estimate, parts.mean(axis=0)
        consensus = np.where(problem.seen, problem.data, estimate + duals.mean(axis=0) / rho)
        parts -= consensus
        duals += rho * parts
        if estimate.any() and np.linalg.norm(estimate - previous) < 1e-4 * size:
            break
    return estimate
