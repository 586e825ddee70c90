"""Methods for flows on a graph, built on its Hodge Laplacian: our approximations of three.

The data has shape (edges, times, runs).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from experiments.baselines.problem import Problem
from experiments.extras import optional
from krettah import GraphFlow, Smoothness
from pymanopt_tt.linalg import Array


def hodge_laplacians(edges: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the lower and the upper Laplacian, scaled so that their sum has norm 1."""
    lower, upper = (GraphFlow(edges, *weights).matrix(len(edges)) for weights in ((1, 0), (0, 1)))
    norm = np.linalg.eigvalsh((lower + upper).toarray())[-1]
    return lower / norm, upper / norm


def _edge_means(problem: Problem) -> Array:
    counts = np.maximum(problem.seen.sum(axis=(1, 2), keepdims=True), 1)
    return problem.zero_filled.sum(axis=(1, 2), keepdims=True) / counts


def product_space(problem: Problem, seed: int, *, space: float, time: float) -> Array:
    """Least squares with the Laplacian of the graph's product with time (Roddenberry et al.)."""
    shape, seen = problem.data.shape, problem.seen.astype(float)
    lower, upper = hodge_laplacians(problem.edges)
    across, along = space * (lower + upper), Smoothness(1, time)

    def system(flat: Array) -> Array:
        flows = flat.reshape(shape)
        spatial = (across @ flows.reshape(shape[0], -1)).reshape(shape)
        return (seen * flows + spatial + along.gradient(flows)).ravel()

    operator = LinearOperator((seen.size, seen.size), system, dtype=float)
    start = np.broadcast_to(_edge_means(problem), shape).ravel()
    jacobi = sparse.diags_array(1 / (seen + across.diagonal()[:, None, None] + 2 * time).ravel())
    solution = cg(operator, problem.zero_filled.ravel(), start, rtol=1e-5, maxiter=200, M=jacobi)
    return solution[0].reshape(shape)


def simplicial_var(problem: Problem, seed: int, *, order: int, memory: float = 0.999) -> Array:
    """An autoregression whose coefficients are simplicial filters (Krishnan et al.).

    It runs forward in time, on deviations from each edge's mean. The filters are learned online
    by recursive least squares on the observed edges, and its forecasts fill the others.
    """
    lower, upper = hodge_laplacians(problem.edges)
    count, steps, runs = problem.data.shape
    shifts = sparse.vstack([sparse.eye_array(count), lower, lower @ lower, upper, upper @ upper])
    means = _edge_means(problem)
    values = (problem.data - means) / problem.size
    limit, estimate = np.nanmax(np.abs(values)), np.empty(values.shape)
    gram, sums = np.zeros((5 * order, 5 * order)), np.zeros(5 * order)
    for run in range(runs):
        features = np.zeros((count, 5 * order))
        for step in range(steps):
            known, now = problem.seen[:, step, run], values[:, step, run]
            gram = memory * gram + features[known].T @ features[known]
            sums = memory * sums + features[known].T @ now[known]
            filters = np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), sums)
            state = np.where(known, now, np.clip(features @ filters, -limit, limit))
            estimate[:, step, run] = state
            features = np.hstack([(shifts @ state).reshape(5, count).T, features[:, :-5]])
    return estimate * problem.size + means


def hodgenet(
    problem: Problem, seed: int, *, depth: int, hidden: int = 8, steps: int = 300
) -> Array:
    """A recurrent network fed powers of the Hodge Laplacian (Roddenberry and Segarra).

    It sees one instant at a time, as deviations from each edge's mean. Its activation, the soft
    threshold, is odd, so the edges' orientation does not matter. It learns to predict observed
    entries that are hidden from it.
    """
    anp, grad = optional("autograd.numpy"), optional("autograd").grad
    rng, means = np.random.default_rng(seed), _edge_means(problem)
    laplacian = sum(hodge_laplacians(problem.edges))
    seen = problem.seen.reshape(len(means), -1)
    values = np.nan_to_num(problem.data - means).reshape(seen.shape)
    scale = values[seen].std() or 1.0

    def inputs(flows: Array) -> list[Array]:
        powers = [laplacian @ flows / scale]
        while len(powers) < depth:
            powers.append(laplacian @ powers[-1])
        return powers

    def network(weights: Any, sequence: list[Array]) -> Any:
        entry, recurrence, readout, threshold = weights
        state = anp.zeros((len(sequence[0]), hidden))
        for signal in sequence[::-1]:
            mixed = signal[:, None] * entry + anp.dot(state, recurrence)
            state = anp.maximum(mixed - threshold**2, 0) - anp.maximum(-mixed - threshold**2, 0)
        return anp.dot(state, readout)

    def loss(weights: Any, step: int) -> Any:
        batch = rng.integers(seen.shape[1], size=64)
        asked = seen[:, batch] & (rng.random((len(seen), 64)) < 0.15)
        sequence = [power[asked] for power in inputs(values[:, batch] * ~asked)]
        return anp.mean((network(weights, sequence) - values[:, batch][asked] / scale) ** 2)

    shapes = [(hidden,), (hidden, hidden), (hidden,)]
    start = [
        *(rng.standard_normal(shape) / np.sqrt(hidden) for shape in shapes),
        np.full(hidden, 0.1),
    ]
    adam = optional("autograd.misc.optimizers").adam
    weights = adam(grad(loss), start, num_iters=steps, step_size=0.02)
    guessed = network(weights, [power[~seen] for power in inputs(values)])
    values[~seen] = scale * guessed
    return values.reshape(problem.data.shape) + means
