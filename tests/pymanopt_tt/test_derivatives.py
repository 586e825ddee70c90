import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from pymanopt.optimizers import (
    ConjugateGradient,
    NelderMead,
    ParticleSwarm,
    SteepestDescent,
    TrustRegions,
)

from pymanopt_tt import FixedRankTT, Operator, add_problems, check_cost, entries, to_dense
from tests.definitions import assert_second_order, dense, project, shapes_and_ranks


@pytest.fixture(params=["autograd", "jax", "pytorch"])
def backend(request):
    """A decorator factory, and the conversion of constants for it."""
    if request.param == "pytorch":
        return pymanopt.function.pytorch, pytest.importorskip("torch").from_numpy
    pytest.importorskip(request.param)
    return getattr(pymanopt.function, request.param), np.asarray


def distance_problem(manifold, target):
    @pymanopt.function.autograd(manifold)
    def cost(*cores):
        return anp.sum((to_dense(cores) - target) ** 2) / 2

    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 1, 5)])
def test_autodiff_alone(backend, shape):
    decorator, constant = backend
    rng = np.random.default_rng(0)
    manifold = FixedRankTT(shape, 2)
    array, indices = rng.standard_normal(shape), rng.integers(0, shape, (25, len(shape)))

    @decorator(manifold)
    def cost(*cores):
        return ((to_dense(cores) - constant(array)) ** 4).sum() + entries(cores, indices).sum()

    problem, point = pymanopt.Problem(manifold, cost), manifold.random_point(1)
    gradient = 4 * (dense(point) - array) ** 3
    np.add.at(gradient, tuple(indices.T), 1)
    found = to_dense(problem.riemannian_gradient(point))
    assert_allclose(found, project(point, gradient), atol=1e-9)
    assert_second_order(problem, point)


def test_autodiff_in_a_product(backend):
    decorator, constant = backend
    parts = [FixedRankTT((4, 5, 3), 2), FixedRankTT((3, 6), 2), SymmetricPositiveDefinite(3)]
    manifold, target = Product(parts), np.random.default_rng(0).standard_normal((4, 5, 6))

    @decorator(manifold)
    def cost(*arrays):
        model = to_dense(arrays[:3]) @ arrays[5] @ to_dense(arrays[3:5])
        return ((model - constant(target)) ** 2).sum()

    np.random.seed(1)
    assert_second_order(pymanopt.Problem(manifold, cost), manifold.random_point())


def test_an_operators_quadratic_form(backend):
    manifold, rng = FixedRankTT((4, 3, 5), 2), np.random.default_rng(0)
    matrix = rng.standard_normal((60, 60)) + 20 * np.eye(60)
    operator, point = Operator.from_dense(matrix, manifold.shape), manifold.random_point(0)
    cost = backend[0](manifold)(lambda *cores: operator.quadratic_form(cores))
    problem, x = pymanopt.Problem(manifold, cost), dense(point).ravel()
    assert_allclose(float(problem.cost(point)), x @ matrix @ x)
    gradient = ((matrix + matrix.T) @ x).reshape(manifold.shape)
    assert_allclose(
        to_dense(problem.riemannian_gradient(point)), project(point, gradient), atol=1e-9
    )
    assert_second_order(problem, point)


def test_complex_derivatives(backend):
    decorator, constant = backend
    manifold, rng = FixedRankTT((4, 3, 5), 2, dtype=complex), np.random.default_rng(0)
    matrix = rng.standard_normal((60, 60, 2)) @ [1, 1j]
    matrix, target = matrix + matrix.conj().T, rng.standard_normal((4, 3, 5, 2)) @ [1, 1j]
    operator, point = Operator.from_dense(matrix, manifold.shape), manifold.random_point(0)
    real = anp.real if decorator is pymanopt.function.autograd else lambda z: z.real

    @decorator(manifold)
    def cost(*cores):
        distance = (abs(to_dense(cores) - constant(target)) ** 2).sum()
        return distance + real(operator.quadratic_form(cores))

    problem, x = pymanopt.Problem(manifold, cost), dense(point)
    gradient = 2 * (x - target + (matrix @ x.ravel()).reshape(x.shape))
    found = to_dense(problem.riemannian_gradient(point))
    assert_allclose(found, project(point, gradient), atol=1e-9)
    assert_second_order(problem, point)
    assert check_cost(problem)


def test_a_sum_of_problems_from_two_backends(backend):
    manifold, rng = FixedRankTT((4, 3, 5), 2), np.random.default_rng(0)
    indices, values = rng.integers(0, manifold.shape, (30, 3)), rng.standard_normal(30)
    quartic = backend[0](manifold)(lambda *cores: (to_dense(cores) ** 4).sum())
    terms = completion_problem(manifold, indices, values), pymanopt.Problem(manifold, quartic)
    problem, point = add_problems(*terms), manifold.random_point(0)
    x = dense(point)
    misfit = np.sum((x[tuple(indices.T)] - values) ** 2) / 2
    assert_allclose(float(problem.cost(point)), misfit + np.sum(x**4))
    assert_second_order(problem, point)
    with pytest.raises(ValueError, match="different manifolds"):
        add_problems(problem, distance_problem(FixedRankTT((4, 3, 5), 1), x))


def completion_problem(manifold, indices, values):
    numpy = pymanopt.function.numpy(manifold)

    def gradient(*cores):
        return manifold.ambient((indices, entries(cores, indices) - values))

    def hessian(*arrays):
        order = len(manifold.shape)
        direction = manifold.tangent_vector(arrays[:order], arrays[order:])
        return manifold.ambient((indices, entries(direction, indices)))

    return pymanopt.Problem(
        manifold,
        numpy(lambda *cores: np.sum((entries(cores, indices) - values) ** 2) / 2),
        euclidean_gradient=numpy(gradient),
        euclidean_hessian=numpy(hessian),
    )


def test_trust_regions_converge_superlinearly_on_completion():
    rng = np.random.default_rng(0)
    manifold = FixedRankTT((10, 10, 10), 3)
    truth = 30 * dense(manifold.random_point(0))
    indices = np.argwhere(rng.random(manifold.shape) < 0.6)
    problem = completion_problem(manifold, indices, truth[tuple(indices.T)])
    start = manifold.to_point(truth + rng.standard_normal(manifold.shape))
    assert_second_order(problem, start, length=3)
    norms = []
    while not norms or norms[-1] > 1e-10:
        assert len(norms) < 15
        optimizer = TrustRegions(verbosity=0, max_iterations=len(norms) + 1, min_gradient_norm=0)
        result = optimizer.run(problem, initial_point=start)
        norms.append(result.gradient_norm)
    assert norms[-2] < norms[-3] ** 1.5 < 1e-3
    assert_allclose(dense(result.point), truth, atol=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt.optimizers")  # 0 / 0 at an exact fit
@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
@pytest.mark.parametrize("start", ["zero", "random", 1e-8, 1e-14])
@pytest.mark.parametrize("hand_written", [False, True])
def test_overestimated_ranks_stay_finite(optimizer, start, hand_written):
    manifold, low = FixedRankTT((5, 6, 5), 3), FixedRankTT((5, 6, 5), 1)
    target = dense(low.random_point(0))
    if start == "zero":
        point = manifold.to_point(0 * target)
    elif start == "random":
        point = manifold.random_point(1)
    else:
        point = manifold.to_point(
            dense(low.random_point(1)) + start * dense(manifold.random_point(2))
        )
    problem = distance_problem(manifold, target)
    if hand_written:
        problem = completion_problem(manifold, np.argwhere(target != 9), target.ravel())
    result = optimizer(verbosity=0, max_iterations=12).run(problem, initial_point=point)
    assert all(np.isfinite(core).all() for core in result.point)
    assert result.cost <= problem.cost(point)
    # At zero every direction is singular, and a run may end at once. Beside a tiny singular
    # value the curvature is as large, and a trust region shrinks to that size.
    if start == "random" or (start != "zero" and optimizer is not TrustRegions):
        assert result.cost < 0.1 * problem.cost(point)


@pytest.mark.parametrize(("optimizer", "evaluations"), [(NelderMead, 60), (ParticleSwarm, 1000)])
def test_optimizers_without_derivatives(optimizer, evaluations):
    manifold = FixedRankTT((2, 2), 1)
    problem = distance_problem(manifold, 2 * dense(manifold.random_point(0)))
    np.random.seed(0)
    result = optimizer(verbosity=0, max_cost_evaluations=evaluations).run(problem)
    assert result.cost < 0.02  # a random point's is 0.5 or more


@given(shapes_and_ranks())
def test_the_orthographic_retraction_moves_along_the_normal_space_and_is_undone(case):
    manifold = FixedRankTT(*case, retraction="orthographic")
    point = manifold.random_point(0)
    vector = 0.01 * manifold.random_tangent_vector(point, 1)
    moved = manifold.check_point(list(manifold.retraction(point, vector)))
    assert_allclose(project(point, dense(moved) - dense(point)), to_dense(vector), atol=1e-10)
    assert_allclose(
        to_dense(manifold.inverse_retraction(point, moved)), to_dense(vector), atol=1e-10
    )


def test_the_orthographic_retraction_is_of_second_order():
    manifold = FixedRankTT((4, 5, 3), 2, retraction="orthographic")
    target = np.random.default_rng(0).standard_normal(manifold.shape)
    assert_second_order(distance_problem(manifold, target), manifold.random_point(0))


def test_order_50_needs_no_dense_tensor():
    manifold = FixedRankTT((10,) * 50, 5)
    indices = np.random.default_rng(0).integers(0, 10, (50, 50))
    point = manifold.random_point(0)
    direction = manifold.random_tangent_vector(point, 1)

    @pymanopt.function.autograd(manifold)
    def cost(*cores):
        return anp.sum((entries(cores, indices) - 1e-25) ** 2) / 2

    automatic = pymanopt.Problem(manifold, cost).riemannian_hessian(point, direction)
    by_hand = completion_problem(manifold, indices, np.full(50, 1e-25))
    gap = automatic - by_hand.riemannian_hessian(point, direction)
    assert manifold.norm(point, gap) < 1e-9 * manifold.norm(point, automatic)
    step = manifold.dist(point, manifold.retraction(point, 1e-4 * direction))
    assert_allclose(step, 1e-4, rtol=1e-4)
