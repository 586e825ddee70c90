"""`check_cost`, and the messages for common mistakes."""

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import SteepestDescent

from pymanopt_tt import FixedRankTT, add, check_cost, hadamard, inner, round_train, to_dense

TT = FixedRankTT((4, 5, 6), 2)
TARGET = to_dense(TT.random_point(0))


def quartic(gradient_factor=1.0, hessian_factor=1.0):
    function = pymanopt.function.numpy(TT)

    def hessian(*arrays):
        direction = to_dense(TT.tangent_vector(arrays[:3], arrays[3:]))
        return TT.ambient(hessian_factor * 12 * (to_dense(arrays[:3]) - TARGET) ** 2 * direction)

    return pymanopt.Problem(
        TT,
        function(lambda *x: np.sum((to_dense(x) - TARGET) ** 4)),
        euclidean_gradient=function(
            lambda *x: TT.ambient(gradient_factor * 4 * (to_dense(x) - TARGET) ** 3)
        ),
        euclidean_hessian=function(hessian),
    )


def test_right_and_wrong_derivatives_are_told_apart():
    right = check_cost(quartic())
    assert right and "All is well" in str(right)
    assert_allclose([right.gradient_slope, right.hessian_slope], [2, 3], atol=0.2)
    assert "gradient is wrong" in str(check_cost(quartic(gradient_factor=1.01)))
    assert (
        "Hessian is wrong" in str(wrong := check_cost(quartic(hessian_factor=1.05))) and not wrong
    )


@pytest.mark.parametrize("weight", [0, 0.01])
def test_a_cost_that_looks_at_one_core_is_found_out_in_a_product(weight):
    both = Product([TT, Euclidean(3)])

    @pymanopt.function.autograd(both)
    def cost(*arrays):
        misfit = ((to_dense(arrays[:3]) * arrays[3][0] - TARGET) ** 2).sum()
        return misfit + weight * (arrays[0] ** 2).sum()

    found = check_cost(pymanopt.Problem(both, cost))
    assert ("other cores" in str(found)) == bool(weight) == (not found)


def test_the_algebra_reads_a_tangent_vector_as_the_tensor_that_it_is():
    point = TT.random_point(1)
    vector = TT.random_tangent_vector(point, 2)
    values = to_dense(vector)
    assert_allclose([inner(vector, vector), np.linalg.norm(values)], 1)
    assert_allclose(to_dense(add(point, vector)), to_dense(point) + values, atol=1e-12)
    assert_allclose(to_dense(hadamard(vector, vector)), values**2, atol=1e-12)
    assert_allclose(to_dense(round_train(vector, 4)), values, atol=1e-12)
    assert_allclose(to_dense(TT.to_point(vector)), to_dense(TT.to_point(values)), atol=1e-10)


def test_a_dense_start_is_told_of_to_point():
    with pytest.raises(ValueError, match="to_point"):
        SteepestDescent(verbosity=0).run(quartic(), initial_point=TARGET + 1)


def test_a_riemannian_gradient_on_a_product_is_told_of_ambient_which_works():
    both, solver = Product([TT, Euclidean(3)]), SteepestDescent(verbosity=0)
    function = pymanopt.function.numpy(both)
    cost = function(lambda *a: np.sum((to_dense(a[:3]) - TARGET) ** 2) + np.sum(a[3] ** 2))

    def tangent(arrays):
        return TT.projection(arrays[:3], 2 * (to_dense(arrays[:3]) - TARGET))

    start, spliced = [TT.random_point(1), np.ones(3)], function(lambda *a: [*tangent(a), 2 * a[3]])
    with pytest.raises(ValueError, match="ambient"):
        solver.run(pymanopt.Problem(both, cost, riemannian_gradient=spliced), initial_point=start)
    gradient = function(lambda *a: [*TT.ambient(tangent(a)), 2 * a[3]])
    problem = pymanopt.Problem(both, cost, euclidean_gradient=gradient)
    assert solver.run(problem, initial_point=start).cost < 1e-10
