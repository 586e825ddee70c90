"""Linear systems, eigenpairs and the driver, against dense linear algebra and closed forms."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from pymanopt.optimizers import SteepestDescent, TrustRegions

from pymanopt_tt import (
    FixedRankTT,
    Operator,
    adapt_ranks,
    add,
    cross,
    eigen_problem,
    entries,
    evolve,
    inner,
    linear_problem,
    lowest_eigenpair,
    lowest_eigenpairs,
    norm,
    scaled,
    solve,
    to_dense,
)
from tests.definitions import assert_second_order, dense, shapes_and_ranks


def laplacian(size, order):
    line = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    return Operator.from_neighbours([(size + 1) ** 2 * line] * order)


def positive(shape, seed=0):
    root = np.random.default_rng(seed).standard_normal((np.prod(shape),) * 2)
    matrix = root @ root.T / len(root) + np.eye(len(root))
    return Operator.from_dense(matrix, shape), matrix


@pytest.mark.parametrize("make", [eigen_problem, linear_problem])
def test_the_problems_have_exact_derivatives_and_a_positive_preconditioner(make):
    manifold, (operator, matrix) = FixedRankTT((4, 3, 5), 2), positive((4, 3, 5))
    point, b = manifold.random_point(0), manifold.random_point(1)
    problem, x = make(manifold, operator, *[b] * (make is linear_problem)), dense(point).ravel()
    form = x @ matrix @ x
    assert_allclose(
        problem.cost(point), form if make is eigen_problem else form / 2 - x @ dense(b).ravel()
    )
    assert_second_order(problem, point)
    u, v = (manifold.random_tangent_vector(point, seed) for seed in (0, 1))
    products = [
        [manifold.inner_product(point, a, problem.preconditioner(point, c)) for a in (u, v)]
        for c in (u, v)
    ]
    assert_allclose(products, np.transpose(products), atol=1e-12)
    assert np.linalg.eigvalsh(products)[0] > 0


def test_poisson_against_its_eigenvectors_and_with_steps_that_barely_grow():
    steps = []
    for size in 12, 96:
        ones = [np.ones((1, size, 1))] * 3
        x, result = solve(laplacian(size, 3), ones, tol=1e-7, full_output=True)
        waves = np.arange(1, size + 1)
        sines = np.sqrt(2 / (size + 1)) * np.sin(np.outer(waves, waves) * np.pi / (size + 1))
        values, load = (size + 1) ** 2 * (2 - 2 * np.cos(waves * np.pi / (size + 1))), sines.sum(0)
        exact = np.einsum("i,j,k", load, load, load) / sum(np.ix_(values, values, values))
        exact = np.einsum("ijk,ia,jb,kc", exact, sines, sines, sines, optimize=True)
        assert_allclose(dense(x), exact, atol=1e-6 * exact.max())
        steps.append(result.steps)
    assert steps[1] < 3 * steps[0]


def test_another_optimizer_and_a_start():
    operator, ones = laplacian(8, 3), [np.ones((1, 8, 1))] * 3
    optimizer = TrustRegions(max_iterations=4, min_gradient_norm=1e-12, verbosity=0)
    x = solve(operator, ones, optimizer=optimizer)
    assert_allclose(dense(operator @ x), 1, atol=1e-4)
    assert len(solve(operator, ones, start=x, full_output=True)[1].history) == 1
    assert not dense(solve(operator, [0 * core for core in ones])).any()


def test_a_solver_that_falls_short_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge.*max_rank"):
        solve(laplacian(8, 3), [np.ones((1, 8, 1))] * 3, max_rank=1)
    with pytest.warns(RuntimeWarning, match="did not converge.*max_rank"):
        lowest_eigenpair(positive((3, 3, 3))[0], max_rank=1)
    with pytest.warns(RuntimeWarning, match="did not converge.*max_rank"):
        evolve(positive((3, 3, 3))[0], [np.ones((1, 3, 1))] * 3, 1.0, max_rank=1)
    with pytest.warns(RuntimeWarning, match="did not converge.*max_rank"):
        cross(lambda indices: 1 / (1 + indices.sum(axis=1)), (9,) * 4, max_rank=2)
    singular = Operator.from_neighbours([np.diag([0.0, 1])] * 3)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        solve(singular, [np.ones((1, 2, 1))] * 3)


def test_bad_arguments_say_what_to_change():
    ones, lower = [np.ones((1, 3, 1))] * 2, Operator.from_neighbours([np.tri(3)] * 2)
    for call, message in (
        (lambda: lowest_eigenpair(lower), "symmetric"),
        (lambda: lowest_eigenpairs(laplacian(2, 2), 5), "only 4 eigenvalues"),
        (lambda: solve(laplacian(4, 2), ones), "b must have the shape"),
        (lambda: solve(np.eye(9), ones), "from_dense"),
        (lambda: solve(lower, ones, tol=-1), "tol must be"),
        (lambda: evolve(lower, ones, np.inf), "finite"),
        (lambda: cross(lambda indices: indices, (3, 3)), "one number for each"),
        (lambda: cross(lambda indices: np.full(len(indices), np.nan), (3, 3)), "not finite"),
        (lambda: cross(lambda indices: 0 * indices[:, 0], (3, 3)), "zero at all"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def distance(target, kind):
    def make(manifold):
        function, everywhere = pymanopt.function.numpy(manifold), np.argwhere(target == target)
        cost = function(lambda *x: np.sum((to_dense(x) - target) ** 2) / 2)
        if kind == "autograd":
            automatic = pymanopt.function.autograd(manifold)
            return pymanopt.Problem(
                manifold, automatic(lambda *x: anp.sum((to_dense(x) - target) ** 2) / 2)
            )
        if kind == "riemannian":
            slope = function(lambda *x: manifold.projection(x, to_dense(x) - target))
            return pymanopt.Problem(manifold, cost, riemannian_gradient=slope)
        slope = function(
            lambda *x: manifold.ambient((everywhere, entries(x, everywhere) - target.ravel()))
        )
        return pymanopt.Problem(manifold, cost, euclidean_gradient=slope)

    return make


@pytest.mark.parametrize("kind", ["autograd", "riemannian", "sparse"])
@pytest.mark.parametrize("start", [1, 6])
def test_the_driver_finds_the_ranks_from_below_and_from_above(kind, start):
    shape = (5, 6, 6, 5)
    target = dense(FixedRankTT(shape, (2, 4, 3)).random_point(0))
    optimizer = SteepestDescent(max_iterations=25, min_gradient_norm=1e-9, verbosity=0)
    first = FixedRankTT(shape, start).random_point(1)
    result = adapt_ranks(distance(target, kind), first, optimizer if start == 1 else None)
    assert result.converged and result.ranks == (1, 2, 4, 3, 1)
    assert_allclose(dense(result.point), target, atol=1e-5)


@settings(max_examples=15)
@given(shapes_and_ranks())
def test_the_driver_on_any_shape(case):
    target = dense(FixedRankTT(*case).random_point(0))
    result = adapt_ranks(distance(target, "sparse"), FixedRankTT(case[0], 1).random_point(1))
    assert result.converged and result.ranks == case[1]


@pytest.mark.parametrize("kind", ["autograd", "riemannian", "sparse"])
def test_the_driver_leaves_a_point_that_no_single_bond_can_improve(kind):
    target = np.zeros((3, 1, 3, 3))
    target[0, 0, 0, 0], target[1, 0, 1, 1] = 2, 1
    start = [np.eye(size)[:1, :, None] for size in target.shape]
    result = adapt_ranks(distance(target, kind), start)
    assert result.converged and result.ranks == (1, 2, 2, 2, 1)
    assert_allclose(dense(result.point), target, atol=1e-5)


@pytest.mark.parametrize("order", [10, 40])
def test_the_driver_does_not_take_a_vanishing_gradient_for_a_solution(order):
    target = FixedRankTT((4,) * order, 2).random_point(0)

    def make(manifold):
        function = pymanopt.function.numpy(manifold)
        cost = function(lambda *x: inner(x, x) / 2 - inner(x, target))
        slope = function(lambda *x: manifold.ambient(add(x, scaled(target, -1))))
        return pymanopt.Problem(manifold, cost, euclidean_gradient=slope)

    found = adapt_ranks(make, FixedRankTT((4,) * order, 1).random_point(1))
    assert found.converged and norm(add(found.point, scaled(target, -1))) < 1e-5
    assert found.error == min(each["error"] for each in found.history)
