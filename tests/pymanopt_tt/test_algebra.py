import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import pymanopt_tt as tt
from pymanopt_tt.linalg import qr
from tests.definitions import dense, random_cores, shapes_and_ranks, truncate


@given(shapes_and_ranks())
def test_operations_agree_with_dense_arrays(case):
    shape, ranks = case
    rng = np.random.default_rng(0)
    a, b = random_cores(rng, shape, ranks), random_cores(rng, shape, (1, *[2] * len(shape[1:]), 1))
    indices = rng.integers(0, shape, (20, len(shape)))
    assert_allclose(tt.to_dense(a), dense(a), atol=1e-10)
    assert_allclose(tt.entries(a, indices), dense(a)[tuple(indices.T)], atol=1e-10)
    assert_allclose(dense(tt.add(a, b)), dense(a) + dense(b), atol=1e-10)
    assert_allclose(dense(tt.hadamard(a, b)), dense(a) * dense(b), atol=1e-9)
    assert_allclose(tt.inner(a, b), np.sum(dense(a) * dense(b)), atol=1e-9)
    expected = truncate(dense(a) + dense(b), ranks)
    assert_allclose(dense(tt.round_train(tt.add(a, b), ranks)), expected, atol=1e-9)
    assert_allclose(dense(tt.tt_svd(dense(a) + dense(b), ranks)), expected, atol=1e-9)


@given(shapes_and_ranks())
def test_orthogonalisation_at_every_centre(case):
    cores = random_cores(np.random.default_rng(0), *case)
    for center in range(len(cores)):
        result = tt.orthogonalize(cores, center)
        assert_allclose(dense(result), dense(cores), atol=1e-10)
        for core in result[:center]:
            assert_allclose(np.einsum("aib,aic", core, core), np.eye(core.shape[2]), atol=1e-12)
        for core in result[center + 1 :]:
            assert_allclose(np.einsum("aic,bic", core, core), np.eye(len(core)), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("smallest", [1, 1e-1, 1e-3, 1e-6, 1e-12, 0])
def test_tall_matrices_are_factored_to_full_precision(dtype, smallest):
    rng = np.random.default_rng(0)
    u, _, vt = np.linalg.svd(rng.standard_normal((900, 12)), full_matrices=False)
    matrix = ((u * smallest ** np.linspace(0, 1, 12)) @ vt).astype(dtype)
    tolerance = 40 * np.finfo(dtype).eps
    basis, upper = qr(matrix)
    assert basis.dtype == upper.dtype == dtype
    assert_allclose(basis.T @ basis, np.eye(12), atol=tolerance)
    assert_allclose(basis @ upper, matrix, atol=tolerance)
    best = np.linalg.norm(np.linalg.svd(matrix.astype(float), compute_uv=False)[8:])
    assert np.linalg.norm(dense(tt.tt_svd(matrix, 8)) - matrix) < best + tolerance


def test_partial_products_may_overflow_where_the_tensor_does_not():
    cores = random_cores(np.random.default_rng(0), (3,) * 6, (1, 2, 2, 2, 2, 2, 1))
    skewed = [core * (1e140 if j < 3 else 1e-140) for j, core in enumerate(cores)]
    assert_allclose(dense(tt.orthogonalize(skewed)), dense(cores), atol=1e-10)
    assert_allclose(dense(tt.round_train(skewed, 2)), dense(cores), atol=1e-10)


def test_entries_in_several_chunks():
    rng = np.random.default_rng(0)
    cores = random_cores(rng, (40, 3, 40), (1, 40, 40, 1))
    indices = rng.integers(0, (40, 3, 40), (2000, 3))
    assert_allclose(tt.entries(cores, indices), dense(cores)[tuple(indices.T)], atol=1e-10)


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([[0, 3]], "between 0 and 2"),
        ([[-1, 0]], "between"),
        ([[0.0, 1]], "integers"),
        ([0], "shape"),
    ],
)
def test_bad_indices(indices, message):
    with pytest.raises(ValueError, match=message):
        tt.entries([np.ones((1, 3, 1))] * 2, indices)


def test_cores_pass_to_and_from_tensorly_and_teneva():
    import teneva
    import tensorly
    from tensorly.decomposition import tensor_train

    manifold = tt.FixedRankTT((4, 5, 6), 2)
    point = manifold.random_point(0)
    assert_allclose(tensorly.tt_to_tensor(point), dense(point), atol=1e-12)
    assert_allclose(teneva.full(teneva.truncate(point, 1e-12)), dense(point), atol=1e-12)
    for cores in tensor_train(dense(point), [1, 3, 3, 1]), teneva.svd(dense(point), 1e-12):
        assert_allclose(dense(manifold.to_point(cores)), dense(point), atol=1e-12)
