"""CP and tensor-ring models with priors on their factors: our approximations of three methods.

All three alternate over the modes. With the other factors fixed, each index of a mode has a
small least-squares problem, and the prior couples those problems.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import khatri_rao
from scipy.sparse.linalg import LinearOperator, cg

from experiments.baselines.problem import Problem, unfold
from krettah import Smoothness, incidence_matrices
from pymanopt_tt.linalg import Array


def _normal_equations(design: Array, values: Array, seen: Array) -> tuple[Array, Array]:
    grams, single = (
        np.empty((len(seen), design.shape[1], design.shape[1])),
        design.astype(np.float32),
    )
    for i, row in enumerate(seen):
        chosen = single[row]
        grams[i] = chosen.T @ chosen
    return grams, values @ design


def _solve(
    grams: Array, sums: Array, prior: Array, scales: Array, start: Array
) -> tuple[Array, Array]:
    """Solve ``grams[i] x[i] + (prior x)[i] * scales = sums[i]``; give its blocks' inverses too."""
    floor = 1e-6 * np.einsum("nii->n", grams)[:, None, None] / len(scales) * np.eye(len(scales))
    grams = grams + floor
    inverses = np.linalg.inv(grams + np.diagonal(prior)[:, None, None] * np.diag(scales))

    def blocks(matrices: Array, flat: Array) -> Array:
        return (matrices @ flat.reshape(*sums.shape, 1)).ravel()

    def system(flat: Array) -> Array:
        return blocks(grams, flat) + (prior @ flat.reshape(sums.shape) * scales).ravel()

    size = (sums.size, sums.size)
    operator = LinearOperator(size, system, dtype=float)
    jacobi = LinearOperator(size, lambda flat: blocks(inverses, flat), dtype=float)
    solution = cg(operator, sums.ravel(), start.ravel(), rtol=1e-7, maxiter=25, M=jacobi)[0]
    return solution.reshape(sums.shape), inverses


def _kernel_precisions(problem: Problem, length: float) -> list[Array]:
    """Return each mode's inverse kernel: Matérn in time, the slices' similarity elsewhere."""
    result = []
    for axis, size in enumerate(problem.data.shape):
        if axis == problem.time_axis:
            lags = np.sqrt(3) * np.abs(np.arange(size)[:, None] - np.arange(size)) / length
            kernel = (1 + lags) * np.exp(-lags) + 1e-2 * np.eye(size)
        else:
            slices = unfold(problem.zero_filled, axis)
            kernel = slices @ slices.T
            kernel = kernel / np.diagonal(kernel).mean() + 0.1 * np.eye(size)
        result.append(np.linalg.inv(kernel))
    return result


def ncp(
    problem: Problem, seed: int, *, rank: int, weight: float, length: float = 10, steps: int = 20
) -> Array:
    """CP whose factors are penalised by their kernel norms (Bazerque, Mateos and Giannakis)."""
    rng, values = np.random.default_rng(seed), problem.zero_filled / problem.size
    factors = [rng.standard_normal((size, rank)) * 0.5 + 0.5 for size in values.shape]
    priors = _kernel_precisions(problem, length)
    for step in range(steps):
        for k in range(values.ndim):
            design = reduce(khatri_rao, factors[:k] + factors[k + 1 :])
            system = _normal_equations(design, unfold(values, k), unfold(problem.seen, k))
            ramp = min((step + 1) / 4, 1) ** 2  # a full prior at once would kill components
            factors[k] = _solve(*system, ramp * weight * priors[k], np.ones(rank), factors[k])[0]
        norms = [
            np.sqrt(np.sum(f * (p @ f), axis=0)) + 1e-30
            for f, p in zip(factors, priors, strict=True)
        ]
        common = np.prod(norms, axis=0) ** (1 / values.ndim)
        factors = [factor * (common / norm) for factor, norm in zip(factors, norms, strict=True)]
    return (design @ factors[-1].T).reshape(values.shape) * problem.size


def _ring_design(cores: Sequence[Array], k: int) -> Array:
    """Return the matrix that maps core k's slices, of shape (r, r), to mode k's unfolding."""
    order = [*range(k + 1, len(cores)), *range(k)]
    chain = cores[order[0]]
    for j in order[1:]:
        chain = np.moveaxis(np.tensordot(chain, cores[j], (-1, 1)), -2, -3)
    chain = chain.transpose(*np.argsort(order), -1, -2)
    return chain.reshape(-1, cores[k][0].size)


def _random_ring(shape: Sequence[int], rank: int, seed: int) -> list[Array]:
    rng = np.random.default_rng(seed)
    return [(1 + rng.standard_normal((size, rank, rank))) / rank for size in shape]


def vkbtr(problem: Problem, seed: int, *, rank: int, length: float = 10, steps: int = 15) -> Array:
    """A Bayesian tensor ring with kernel priors on its cores (Huang et al., Neural Networks).

    The noise precision, and one precision per bond direction, are learned by variational
    updates, so that unneeded directions fade. A core's update uses the others' means alone.
    """
    values, order = problem.zero_filled / problem.size, problem.data.ndim
    cores, priors = _random_ring(values.shape, rank, seed), _kernel_precisions(problem, length)
    bonds, energies, noise = np.ones((order, rank)), np.ones((order, rank, rank)), 0.01
    for step in range(steps):
        doubt = 0.0
        for k in range(order):
            design, scales = _ring_design(cores, k), np.outer(bonds[k], bonds[(k + 1) % order])
            grams, sums = _normal_equations(design, unfold(values, k), unfold(problem.seen, k))
            mean, inverses = _solve(grams, sums, noise * priors[k], scales.ravel(), cores[k])
            cores[k] = mean.reshape(cores[k].shape)
            variances = noise * np.diagonal(priors[k]) @ np.einsum("nii->ni", inverses)
            energies[k] = (np.sum(mean * (priors[k] @ mean), axis=0) + variances).reshape(
                rank, rank
            )
            doubt += noise * np.sum(grams * inverses)
        estimate = (design @ mean.T).reshape(values.shape)
        noise = (np.sum((estimate - values)[problem.seen] ** 2) + doubt) / problem.seen.sum()
        noise = float(np.clip(noise, 1e-10, 0.01 * 4**step))
        for k in range(order):
            energy = energies[k] @ bonds[(k + 1) % order] + bonds[k - 1] @ energies[k - 1]
            bonds[k] = (rank * (values.shape[k] + values.shape[k - 1]) + 1e-6) / (energy + 1e-6)
    return estimate * problem.size


def sttc(
    problem: Problem, seed: int, *, rank: int, smoothing: float, outlier: float = 8, steps: int = 15
) -> Array:
    """A tensor ring with graph Laplacians in space and time, and sparse outliers (Yu et al.).

    The l0 penalty on outliers is a hard threshold, at ``outlier`` times the residual's spread.
    """
    values, shape = problem.zero_filled / problem.size, problem.data.shape
    cores, priors = _random_ring(shape, rank, seed), [1e-2 * smoothing * np.eye(n) for n in shape]
    priors[problem.time_axis] += Smoothness(0, 30 * smoothing).matrix(shape[problem.time_axis])
    if problem.edges is not None:
        touching = abs(incidence_matrices(problem.edges)[0])
        adjacency = (touching.T @ touching).toarray() > 0
        priors[0] += 1e-2 * smoothing * (np.diag(adjacency.sum(axis=1)) - adjacency)
    cleaned, estimate = values, np.full(shape, np.mean(values[problem.seen]))
    for _ in range(steps):
        spread = np.sqrt(np.mean((cleaned - estimate)[problem.seen] ** 2))
        outliers = (np.abs(values - estimate) > outlier * spread) & problem.seen
        cleaned = np.where(outliers, estimate, values)
        for k in range(len(shape)):
            design = _ring_design(cores, k)
            system = _normal_equations(design, unfold(cleaned, k), unfold(problem.seen, k))
            cores[k] = _solve(*system, priors[k], np.ones(rank**2), cores[k])[0].reshape(
                cores[k].shape
            )
        estimate = (design @ cores[-1].reshape(shape[-1], -1).T).reshape(shape)
    return estimate * problem.size
