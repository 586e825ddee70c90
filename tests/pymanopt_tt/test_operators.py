"""Every operation of `Operator` against dense matrices."""

from functools import reduce
from itertools import pairwise
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from pymanopt_tt import FixedRankTT, Operator, to_dense
from tests.definitions import dense, project, random_cores, shapes_and_ranks

SEEDS = st.integers(0, 99)


def matrix_of(cores):
    """The sum, over all paths through the ranks, of Kronecker products."""
    blocks = [np.ones((1, 1))]
    for core in cores:
        blocks = [
            sum(np.kron(block, core[a, :, :, b]) for a, block in enumerate(blocks))
            for b in range(core.shape[3])
        ]
    return blocks[0]


def random_operator(rng, rows, columns):
    ranks = [1, *rng.integers(1, 4, len(rows) - 1), 1]
    sizes = zip(ranks, rows, columns, ranks[1:], strict=False)
    cores = list(map(rng.standard_normal, sizes))
    return Operator(cores), matrix_of(cores)


def assert_close(found, expected):
    assert_allclose(found, expected, atol=1e-10 * max(np.abs(expected).max(), 1))


@given(shapes_and_ranks(), SEEDS)
def test_algebra(case, seed):
    rng, (shape, ranks) = np.random.default_rng(seed), case
    rows = tuple(rng.integers(1, 4, len(shape)))
    (a, dense_a), (b, dense_b) = (random_operator(rng, rows, shape) for _ in range(2))
    assert_close(a.to_dense(), dense_a)
    assert_close((a - np.float64(2) * b + -a * 0.5).to_dense(), dense_a / 2 - 2 * dense_b)
    assert_close((a.T @ b).to_dense(), dense_a.T @ dense_b)
    assert_close(Operator.from_dense(dense_a, rows, shape).to_dense(), dense_a)
    rounded = (a + a).round(1e-12)
    assert_close(rounded.to_dense(), 2 * dense_a)
    assert (np.array(rounded.ranks) <= a.ranks).all()
    x, y = random_cores(rng, shape, ranks), random_cores(rng, rows, [1] * (len(rows) + 1))
    assert_close(dense(a @ x).ravel(), dense_a @ dense(x).ravel())
    assert_close(a.quadratic_form(y, x), dense(y).ravel() @ dense_a @ dense(x).ravel())


@given(shapes_and_ranks(), SEEDS)
def test_the_projection_of_a_product(case, seed):
    rng, manifold = np.random.default_rng(seed), FixedRankTT(*case)
    operator, matrix = random_operator(rng, manifold.shape, manifold.shape)
    point = manifold.random_point(seed)
    for vector in manifold.random_point(seed + 1), manifold.random_tangent_vector(point, seed):
        image = (matrix @ to_dense(vector).ravel()).reshape(manifold.shape)
        found = manifold.projection(point, operator.times(vector))
        assert_close(to_dense(found), project(point, image))
        assert_close(dense(operator @ vector), image)


def test_that_projection_does_not_form_the_product(monkeypatch):
    manifold, operator = FixedRankTT((4, 4, 4), 2), Operator.identity((4, 4, 4))
    monkeypatch.delattr(Operator, "__matmul__")
    point = manifold.random_point(0)
    assert_close(to_dense(manifold.projection(point, operator.times(point))), dense(point))


@given(st.lists(st.integers(1, 3), min_size=2, max_size=5), SEEDS)
def test_kronecker_sums_and_neighbours(shape, seed):
    def square(size):
        return rng.standard_normal((size, size))

    def placed(first, matrix):
        after = np.eye(prod(shape[first:]) // len(matrix))
        return reduce(np.kron, [np.eye(prod(shape[:first])), matrix, after])

    rng = np.random.default_rng(seed)
    terms = [list(map(square, shape)) for _ in range(3)]
    assert_close(Operator.from_kronecker(terms).to_dense(), sum(reduce(np.kron, t) for t in terms))
    bonds = [[(square(m), square(n)) for _ in range(rng.integers(3))] for m, n in pairwise(shape)]
    expected = sum(placed(k, site) for k, site in enumerate(terms[0]))
    expected += sum(placed(k, np.kron(*pair)) for k, pairs in enumerate(bonds) for pair in pairs)
    assert_close(Operator.from_neighbours(terms[0], bonds).to_dense(), expected)


def test_sparse_cores_and_the_tolerance_of_rounding():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    x = FixedRankTT((40, 40), 3).random_point(0)
    image = Operator.from_neighbours([line, line]) @ x
    assert_close(dense(image), line @ dense(x) + dense(x) @ line)
    matrix = 1 / (1 + np.abs(np.subtract.outer(np.arange(64), np.arange(64))))
    rough, fine = (Operator.from_dense(matrix, (4, 4, 4), tol=tol) for tol in (1e-2, 1e-14))
    assert 1e-5 < np.linalg.norm(rough.to_dense() - matrix) / np.linalg.norm(matrix) < 1e-2
    assert max(rough.ranks) < max(fine.ranks) and max(fine.round(max_rank=2).ranks) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Operator([np.ones((1, 2, 1))] * 2), "cores of shapes"),
        (lambda: Operator.from_dense(np.eye(6), (2, 2)), "does not map"),
        (lambda: Operator.from_neighbours([np.eye(2)] * 3, [[]]), "2 lists"),
        (lambda: Operator.identity((2, 3)) @ ([np.ones((1, 2, 1))] * 2), "takes the shape"),
        (lambda: Operator.identity((2, 3)) + Operator.identity((3, 2)), "same shapes"),
    ],
)
def test_bad_operators(call, message):
    with pytest.raises(ValueError, match=message):
        call()
