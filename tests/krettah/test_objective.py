"""The loss and its derivatives, against the paper's formulas written for autograd."""

from dataclasses import replace

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from sklearn.linear_model import Ridge

from krettah import GraphFlow, KReTTaH, Regularizer, Smoothness, incidence_matrices
from krettah.core.observations import observe
from krettah.core.scaling import ScalingRule, fit_scaling
from krettah.objective import fidelity
from krettah.objective.state import ChangeMeter
from krettah.objective.terms import Pair
from pymanopt_tt import FixedRankTT, to_dense
from tests.definitions import assert_second_order

EDGES = [(1, 2), (2, 3), (3, 4), (2, 4), (4, 2)]


class Quartic(Regularizer):
    def cost(self, tensor):
        return 0.01 * np.sum(tensor**4)

    def gradient(self, tensor):
        return 0.04 * tensor**3

    def hessian(self, tensor, direction):
        return 0.12 * tensor**2 * direction


def gappy(shape):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.7, 1 + rng.standard_normal(shape), np.nan)


def priors(names, shape):
    made = {
        "smooth": Smoothness(len(shape) - 1, 0.7),
        "flow": GraphFlow(EDGES, 0.3, 0.2, axis=shape.index(5)),
        "own": Quartic(),
    }
    return [made[name] for name in names]


def paper_loss(model, data):
    """The loss as a function of the flat list of cores and covariances."""
    scaling, order, split = model.model_.scaling, data.ndim, model.split_
    scale = np.prod(np.array(scaling.scales), axis=0) * scaling.peak + np.zeros(data.shape)
    offset = scaling.offset * scaling.peak
    target, seen = np.nan_to_num((data - offset) / scale), ~np.isnan(data)
    b1, b2 = (matrix.toarray() for matrix in incidence_matrices(EDGES))

    def loss(*arrays):
        rest, x, total = list(arrays), 0, 0
        for landmarks in model.landmarks_:
            sides = []
            for depth, axes in zip(
                model.hadamard, (range(split), range(split, order)), strict=True
            ):
                side = 1
                for _ in range(depth):
                    cores, rest = rest[: len(axes) + 1], rest[len(axes) + 1 :]
                    factor = to_dense(cores)
                    if axes[0]:  # V is stored reversed; move its landmarks last
                        factor = anp.moveaxis(anp.transpose(factor), 0, -1)
                    total += model.alpha / 2 * anp.sum(factor**2)
                    if model.time_axis in axes:
                        steps = anp.diff(factor, axis=axes.index(model.time_axis))
                        total += model.alpha * model.smoothing / 2 * anp.sum(steps**2)
                    side = side * factor
                sides.append(side)
            covariance = model.covariances_[0] if model.learn_covariance is False else rest.pop(0)
            d = landmarks[:, None] - landmarks
            kernel = anp.exp(-anp.sum((d @ anp.linalg.inv(covariance)) * d, axis=2) / 2)
            x = x + anp.tensordot(anp.dot(sides[0], kernel), sides[1], (split, order - split))
        total += anp.sum(seen * (x - target) ** 2) / 2
        flows, unit = offset + scale * x, np.mean(scale**2)
        for prior in model.regularizer:
            if isinstance(prior, Smoothness):
                total += prior.weight / 2 * anp.sum(anp.diff(x, axis=prior.axis) ** 2)
            elif isinstance(prior, GraphFlow):
                for weight, matrix in (prior.divergence, b1), (prior.curl, b2.T):
                    image = anp.tensordot(matrix, flows, (1, prior.axis))
                    total += weight / 2 * anp.sum(image**2) / unit
            else:
                total += 0.01 * anp.sum(flows**4) / unit
        return total

    return loss


@st.composite
def settings(draw):
    shape = draw(st.sampled_from([(5, 7), (5, 4, 6), (3, 5, 6), (2, 5, 3, 4)]))
    names = draw(st.sampled_from([[], ["smooth"], ["flow"], ["smooth", "flow"], ["own"]]))
    model = KReTTaH(
        split=draw(st.integers(1, len(shape) - 1)),
        n_kernels=draw(st.integers(1, 3)),
        hadamard=draw(st.tuples(st.integers(1, 3), st.integers(1, 3))),
        time_axis=draw(st.sampled_from([None, *range(len(shape))])),
        learn_covariance=draw(st.sampled_from([True, True, False])),
        scaling=draw(st.sampled_from([None, "series"])),
        regularizer=priors(names, shape),
    )
    options = {"n_landmarks": 6, "landmark_dim": 2, "ranks": (2, 3), "alpha": 0.3, "smoothing": 2}
    return model.set_params(init="random", bandwidth=0.8, max_iter=0, **options), gappy(shape)


@given(settings())
def test_cost_gradient_and_hessian_agree_with_autograd(case):
    model, data = case
    problem, point = model.build_problem(data)
    manifold, loss = problem.manifold, paper_loss(model.fit(data), data)
    reference = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(loss))
    assert_allclose(problem.cost(point), reference.cost(point), rtol=1e-12)
    np.random.seed(0)
    direction = manifold.random_tangent_vector(point)
    for found, expected in (
        [p.riemannian_gradient(point) for p in (problem, reference)],
        [p.riemannian_hessian(point, direction) for p in (problem, reference)],
    ):
        for part, base, a, b in zip(manifold.manifolds, point, found, expected, strict=True):
            assert part.norm(base, a - b) <= 1e-8 * part.norm(base, b) + 1e-12


def test_reference_differentiates_the_covariance():
    """The comparison above would pass on two zero gradients; this one is far from zero."""
    model = KReTTaH(
        n_landmarks=6, landmark_dim=2, alpha=0.3, regularizer=[], init="random", max_iter=0
    )
    data = gappy((5, 7))
    _, point = model.build_problem(data)
    arrays = [*point[0], *point[1], point[2]]
    assert np.abs(autograd.grad(paper_loss(model.fit(data), data), 4)(*arrays)).max() > 1e-2


@pytest.mark.parametrize("hadamard", [(1, 1), (1, 2), (3, 2)])
def test_taylor_slopes_symmetry_and_preconditioner(hadamard):
    data = gappy((5, 4, 6))
    model = KReTTaH(n_kernels=2, n_landmarks=8, landmark_dim=2, ranks=2, hadamard=hadamard)
    model.set_params(time_axis=1, init="random", regularizer=priors(["smooth", "flow"], data.shape))
    problem, point = model.build_problem(data)
    manifold = problem.manifold
    assert type(problem) is pymanopt.Problem and type(manifold) is Product
    assert {type(part) for part in manifold.manifolds} == {FixedRankTT, SymmetricPositiveDefinite}
    assert_second_order(problem, point)
    a, b = manifold.random_tangent_vector(point), manifold.random_tangent_vector(point)
    solved_a, solved_b = problem.preconditioner(point, a), problem.preconditioner(point, b)
    assert manifold.inner_product(point, a, solved_a) > 0
    assert_allclose(
        manifold.inner_product(point, solved_a, b), manifold.inner_product(point, a, solved_b)
    )


@pytest.mark.parametrize("hadamard", [(1, 1), (1, 2), (2, 1), (3, 2)])
@pytest.mark.parametrize("smoothing", [0, 2])
def test_merged_factors_as_two_thin_matrices(hadamard, smoothing):
    data = gappy((5, 4, 6))
    model = KReTTaH(split=1, merge_axes=True, n_landmarks=6, landmark_dim=2, ranks=(2, 3))
    model.set_params(hadamard=hadamard, time_axis=1, smoothing=smoothing, scaling=None)
    model.set_params(alpha=0.3, init="random", max_iter=0)
    problem, point = model.build_problem(data)
    manifold, (landmarks,) = problem.manifold, model.fit(data).landmarks_
    *stacked, covariance = point
    factors = [each[:-6] @ each[-6:].T for each in stacked]
    u, v = (np.prod(part, axis=0) for part in (factors[: hadamard[0]], factors[hadamard[0] :]))
    d = landmarks[:, None] - landmarks
    x = u @ np.exp(-np.sum((d @ np.linalg.inv(covariance)) * d, axis=2) / 2) @ v.T
    steps = [np.diff(each.reshape(4, 6, 6), axis=0) for each in factors[hadamard[0] :]]
    ridge = sum(np.sum(f**2) for f in factors) + smoothing * np.sum(np.square(steps))
    expected = np.nansum((x.reshape(data.shape) - data) ** 2) / 2 + 0.15 * ridge
    assert_allclose(problem.cost(point), expected)
    assert_allclose(model.reconstruct().reshape(x.shape), x, atol=1e-10)
    assert_second_order(problem, point)
    a, b = manifold.random_tangent_vector(point), manifold.random_tangent_vector(point)
    solved_a, solved_b = problem.preconditioner(point, a), problem.preconditioner(point, b)
    assert manifold.inner_product(point, a, solved_a) > 0
    assert_allclose(
        manifold.inner_product(point, solved_a, b), manifold.inner_product(point, a, solved_b)
    )


@pytest.mark.parametrize("optimizer", ["cg", "tr"])
def test_merged_and_separate_axes_reach_one_minimum(optimizer):
    """The last axis is shorter than the rank, so V's inner rank restricts nothing."""
    data = gappy((9, 12, 2))
    options = {"split": 1, "n_landmarks": 8, "ranks": (3, 3), "alpha": 2.0, "tol": 1e-8}
    options |= {"learn_covariance": False, "optimizer": optimizer, "max_iter": 2000}
    apart, merged = (KReTTaH(merge_axes=flag, **options).fit(data) for flag in (False, True))
    assert_allclose(merged.history_[-1]["cost"], apart.history_[-1]["cost"], rtol=1e-7)
    assert_allclose(merged.reconstruct(), apart.reconstruct(), atol=1e-3)


def test_a_covariance_that_is_not_positive_costs_infinity():
    problem, point = KReTTaH().build_problem(gappy((5, 7)))
    assert problem.cost([*point[:2], -point[2]]) == np.inf


def test_default_hessian_of_a_regularizer():
    tensor, direction = np.random.default_rng(0).standard_normal((2, 4, 5))
    found = Regularizer.hessian(Quartic(), tensor, direction)
    assert_allclose(found, Quartic().hessian(tensor, direction), atol=1e-8)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 2e-3)])
@pytest.mark.parametrize("shape", [(1, 3), (300, 2100), (4000, 90)])
def test_both_paths_agree_with_plain_arrays(dense, threads, dtype, tolerance, shape):
    rng = np.random.default_rng(1)
    data = gappy(shape).astype(dtype)
    data[1:40], data[:, 50:60] = np.nan, np.nan
    model, probes = (
        Pair(*(rng.standard_normal((n, width)).astype(dtype) for n in shape)) for width in (5, 3)
    )
    residual = np.nan_to_num(model.left.astype(float) @ model.right.T - data)
    entries = observe(data)
    if threads > 1:
        entries = replace(entries, positions=entries.positions.astype(np.int64))
    value, products = fidelity.Fidelity(entries, 1, threads, dense).evaluate(model, probes)
    assert products.left.dtype == products.right.dtype == dtype
    assert_allclose(value, np.sum(residual**2) / 2, rtol=tolerance / 1e2)
    assert_allclose(products.left, residual @ probes.right, atol=tolerance)
    assert_allclose(products.right, residual.T @ probes.left, atol=tolerance)


@pytest.mark.parametrize("size", [1e-1, 1e-5, 1e-11])
def test_relative_change(size):
    rng = np.random.default_rng(0)
    left, right, nudge = rng.standard_normal((3, 20, 3))
    meter, moved = ChangeMeter(), left + size * nudge
    meter.update(Pair(left, right))
    expected = size * np.linalg.norm(nudge @ right.T) / np.linalg.norm(moved @ right.T)
    assert_allclose(meter.update(Pair(moved, right)), expected, rtol=1e-3)


@pytest.mark.parametrize("dense", [True, False])
def test_free_offsets_minimise_over_each_rows_level(dense):
    rng, data = np.random.default_rng(0), gappy((6, 4, 5))
    scaling, scaled = fit_scaling(observe(data), ScalingRule((0,), exponents=(0.5, 0.5)))
    constant = 1 / (scaling.scales[1] * scaling.scales[2]).ravel()
    term = fidelity.Fidelity(scaled, 1, dense=dense, level=constant)
    model, change, probes = (Pair(rng.random((6, 2)), rng.random((20, 2))) for _ in range(3))
    target = scaled.paste(np.full((6, 20), np.nan))
    level = ~np.isnan(target) / (scaling.scales[1] * scaling.scales[2]).ravel()

    def solve(x):
        residual = np.nan_to_num(x - target)
        fits = [
            Ridge(0.3, fit_intercept=False).fit(q[:, None], -r)
            for q, r in zip(level, residual, strict=True)
        ]
        shifts = np.array([fit.coef_ for fit in fits])
        return residual + shifts * level, shifts

    x, dx = model.left @ model.right.T, change.left @ change.right.T
    residual, shifts = solve(x)
    value, products = term.evaluate(model, probes)
    assert_allclose(value, (np.sum(residual**2) + 0.3 * np.sum(shifts**2)) / 2)
    assert_allclose(products.right, residual.T @ probes.left)
    moved = solve(x + dx)[0] - residual
    assert_allclose(term.differentiate(model, change, probes).left, moved @ probes.right)
    assert_allclose(term.shifts(model), shifts[:, 0])
