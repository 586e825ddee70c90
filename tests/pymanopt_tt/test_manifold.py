import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from pymanopt_tt import FixedRankTT, to_dense
from tests.definitions import (
    dense,
    project,
    random_cores,
    shapes_and_ranks,
    tangent_basis,
    truncate,
)


def ambient_forms(rng, shape):
    """Pairs of a vector in some accepted form and its dense array."""
    array = rng.standard_normal(shape)
    cores = random_cores(rng, shape, (1, *[3] * len(shape[1:]), 1))
    indices, values = rng.integers(0, shape, (30, len(shape))), rng.standard_normal(30)
    indices[-1] = indices[0]
    summed = np.zeros(shape)
    np.add.at(summed, tuple(indices.T), values)
    listed = sparse.coo_array((values, tuple(indices.T)), shape=shape)
    empty = (indices[:0], values[:0])
    pairs = [(array, array), (cores, dense(cores)), ((indices, values), summed), (listed, summed)]
    return [*pairs, (empty, np.zeros(shape))]


@given(shapes_and_ranks())
def test_projection_and_dimension(case):
    manifold = FixedRankTT(*case)
    point = manifold.random_point(0)
    basis = tangent_basis(point)
    assert manifold.dim == basis.shape[1]
    for vector, array in ambient_forms(np.random.default_rng(1), case[0]):
        expected = basis @ (basis.T @ array.ravel())
        assert_allclose(to_dense(manifold.projection(point, vector)).ravel(), expected, atol=1e-9)


@given(shapes_and_ranks())
def test_metric_retraction_and_transport(case):
    manifold = FixedRankTT(*case)
    point, other = manifold.random_point(0), manifold.random_point(1)
    a, b = manifold.random_tangent_vector(point, 2), manifold.random_tangent_vector(point, 3)
    full_a, full_b = to_dense(a), to_dense(b)
    assert_allclose(np.linalg.norm(full_a), 1)
    assert_allclose(manifold.inner_product(point, a, b), np.sum(full_a * full_b), atol=1e-12)
    assert_allclose(to_dense(np.float64(2) * a - b / 4), 2 * full_a - full_b / 4, atol=1e-12)
    moved = manifold.retraction(point, 0.7 * a)
    assert_allclose(dense(moved), truncate(dense(point) + 0.7 * full_a, case[1]), atol=1e-10)
    carried = manifold.transport(point, other, a)
    assert_allclose(to_dense(carried), project(other, full_a), atol=1e-9)
    distance = np.linalg.norm(dense(point) - dense(other))
    assert_allclose(manifold.dist(point, other), distance, atol=1e-12)
    repacked = manifold.tangent_vector(list(point), [velocity.copy() for velocity in a])
    assert_allclose(to_dense(repacked), full_a, atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5), (3, 4, 1, 3, 3)])
def test_curvature_term_is_the_derivative_of_the_projector(shape):
    manifold = FixedRankTT(shape, 2)
    point = manifold.random_point(0)
    direction = manifold.random_tangent_vector(point, 1)
    ahead, behind = (manifold.retraction(point, t * direction) for t in (1e-6, -1e-6))
    for vector, array in ambient_forms(np.random.default_rng(2), shape):
        normal = array - project(point, array)
        expected = project(point, project(ahead, normal) - project(behind, normal)) / 2e-6
        found = to_dense(manifold.weingarten(point, direction, vector))
        assert_allclose(found, expected, atol=1e-6 * max(1, np.abs(expected).max()))


def test_float32_stays_float32():
    manifold = FixedRankTT((30, 40, 50), 12)
    rng = np.random.default_rng(0)
    point = manifold.to_point(rng.standard_normal(manifold.shape).astype(np.float32))
    vector = np.float64(3) * manifold.random_tangent_vector(point, 1)
    moved = manifold.retraction(point, vector)
    carried = manifold.transport(point, moved, vector)
    assert {part.dtype for part in [*moved, *carried]} == {np.dtype(np.float32)}
    expected = truncate(dense(point) + to_dense(vector), manifold.ranks)
    assert_allclose(dense(moved), expected, atol=1e-4)


def test_ranks_in_three_spellings():
    for ranks in 3, (3, 3), (1, 3, 3, 1):
        assert FixedRankTT((4, 5, 6), ranks).ranks == (1, 3, 3, 1)
    assert FixedRankTT((2, 5, 6), 3).ranks == (1, 2, 3, 1)


@pytest.mark.parametrize(
    ("shape", "ranks", "message"),
    [
        ((2, 5, 6), (3, 3), r"Use \(1, 2, 3, 1\)"),
        ((4, 5, 6), (2, 2, 2), "2 inner ranks"),
        ((4, 5), 0, "positive integers"),
        ((4, 5), 1.5, "positive integers"),
        ((4,), 1, "two modes"),
    ],
)
def test_impossible_manifolds(shape, ranks, message):
    with pytest.raises(ValueError, match=message):
        FixedRankTT(shape, ranks)


def test_other_cores_must_be_converted():
    manifold = FixedRankTT((4, 5, 6), 3)
    cores = random_cores(np.random.default_rng(0), manifold.shape, manifold.ranks)
    with pytest.raises(ValueError, match="to_point"):
        manifold.zero_vector(cores)
    low = random_cores(np.random.default_rng(0), manifold.shape, (1, 1, 2, 1))
    point = manifold.to_point(low)
    assert [core.shape for core in point] == [core.shape for core in cores]
    assert_allclose(dense(point), dense(low), atol=1e-12)
    assert manifold.norm(point, manifold.zero_vector([core.copy() for core in point])) == 0


def test_points_pickle_and_seeds_repeat():
    manifold = FixedRankTT((4, 5, 6), 3)
    point = pickle.loads(pickle.dumps(manifold.random_point(5)))
    assert manifold.dist(point, manifold.random_point(5)) < 1e-14
    assert manifold.dist(point, manifold.random_point(6)) > 0.5
    with pytest.raises(TypeError, match="in place"):
        point[0] = point[0] * 2
