"""The algebra and every solver against dense SciPy, over orders, scales and data types."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymanopt_tt as tt
from pymanopt_tt import Operator
from tests.definitions import dense

SHAPES = st.lists(st.integers(1, 4), min_size=2, max_size=4).map(tuple)
SCALES = st.sampled_from([1e-100, 1e-6, 1, 1e6, 1e100])
TYPES = st.sampled_from([np.int64, np.float32, np.float64, np.complex64, np.complex128])
SEEDS = st.integers(0, 999).map(np.random.default_rng)
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def numbers(rng, shape, dtype):
    """Return whole numbers, none zero, which every type holds exactly."""
    real, imaginary = rng.choice([-3, -2, -1, 1, 2, 3], (2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def train(rng, shape, dtype, rank=2):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [numbers(rng, (ranks[j], n, ranks[j + 1]), dtype) for j, n in enumerate(shape)]
    return cores if flat(cores).any() else train(rng, shape, dtype, rank)


def operator_and_matrix(rng, shape, dtype):
    terms = [[numbers(rng, (n, n), dtype) for n in shape] for _ in range(3)]
    matrix = sum(reduce(np.kron, [each.astype(complex) for each in term]) for term in terms)
    return Operator.from_kronecker(terms), matrix


def flat(cores):
    return dense([core.astype(complex) for core in cores]).ravel()


def error(found, truth):
    return scipy.linalg.norm(found - truth) / scipy.linalg.norm(truth)


@given(SHAPES, TYPES, SEEDS)
def test_the_algebra(shape, dtype, rng):
    a, b = train(rng, shape, dtype), train(rng, shape, dtype)
    near = 1e-5 if dtype in (np.float32, np.complex64) else 1e-12
    x, y, size = flat(a), flat(b), scipy.linalg.norm(flat(a))
    assert_allclose(tt.inner(a, b), np.vdot(x, y), atol=near * size * scipy.linalg.norm(y))
    assert_allclose(tt.norm(a), size, rtol=near)
    assert error(flat(tt.scaled(a, 0.5j)), 0.5j * x) < near
    assert error(flat(tt.round_train(tt.add(a, a), 2)), 2 * x) < near
    assert error(flat(tt.truncate(a, 0.3)), x) <= 0.3
    assert max(len(core) for core in tt.truncate(tt.add(a, a), 10 * near)) <= 2
    operator, matrix = operator_and_matrix(rng, shape, dtype)
    within = near * size * scipy.linalg.norm(matrix)
    assert_allclose(flat(operator.H @ a), matrix.conj().T @ x, atol=within)
    assert_allclose(operator.quadratic_form(a), np.vdot(x, matrix @ x), atol=within * size)


@settings(max_examples=30)
@given(SHAPES, TYPES, TYPES, SCALES, SCALES, SEEDS)
def test_solve(shape, kind, dtype, scale, load, rng):
    (operator, matrix), b = operator_and_matrix(rng, shape, kind), train(rng, shape, dtype)
    shift = np.pi * np.eye(len(matrix))  # no eigenvalue of whole numbers is -pi
    operator = scale * (operator + np.pi * Operator.identity(shape))
    x, result = tt.solve(
        operator, [load * b[0].astype(np.result_type(dtype, float)), *b[1:]], 1e-8, full_output=True
    )
    assert result.converged
    assert error((matrix + shift) @ flat(x) * scale / load, flat(b)) < 1.1e-8


@settings(max_examples=30)
@given(SHAPES, TYPES, SCALES, st.integers(1, 4), SEEDS)
def test_lowest_eigenpairs(shape, dtype, scale, k, rng):
    operator, matrix = operator_and_matrix(rng, shape, dtype)
    matrix, k = matrix + matrix.conj().T, min(k, len(matrix))
    values, trains = tt.lowest_eigenpairs(
        scale * (operator + operator.H + np.pi * Operator.identity(shape)), k
    )
    values, vectors = values / scale - np.pi, np.column_stack(list(map(flat, trains)))
    size = scipy.linalg.norm(matrix, 2) + np.pi
    assert_allclose(values, scipy.linalg.eigvalsh(matrix)[:k], atol=1e-8 * size)
    assert_allclose(matrix @ vectors, vectors * values, atol=2e-6 * size)
    assert_allclose(vectors.conj().T @ vectors, np.eye(k), atol=2e-6)


@settings(max_examples=20)
@given(SHAPES, TYPES, SCALES, st.sampled_from([1, -1, 3j, 1 - 2j]), SEEDS)
def test_evolve(shape, dtype, scale, t, rng):
    (operator, matrix), x = operator_and_matrix(rng, shape, dtype), train(rng, shape, dtype, 1)
    t = t / (scipy.linalg.norm(matrix, 2) or 1)
    found = tt.evolve(scale * operator, x, t / scale, 1e-4)
    assert error(flat(found), scipy.linalg.expm(t * matrix) @ flat(x)) < 2e-4


@settings(max_examples=30)
@given(st.lists(st.integers(1, 7), min_size=2, max_size=5), TYPES, SCALES, SEEDS)
def test_cross(shape, dtype, scale, rng):
    truth = flat(train(rng, shape, dtype, 3)).reshape(shape)
    truth = truth if np.dtype(dtype).kind == "c" else truth.real
    found = tt.cross(lambda indices: scale * truth[tuple(indices.T)], shape)
    assert error(flat(found) / scale, truth.ravel()) < 1e-8


@pytest.mark.parametrize(
    ("order", "size", "value"), [(200, 50, 1 / 50), (300, 16, 1.0), (900, 9, 9.0)]
)
def test_a_right_side_whose_norm_is_out_of_range(order, size, value):
    x = tt.solve(2 * Operator.identity((size,) * order), [np.full((1, size, 1), value)] * order)
    logs = [np.log(abs(core[0, -1, 0]) / value) for core in tt.truncate(x, 0, 1)]
    assert_allclose(sum(logs), np.log(0.5), atol=1e-6)


@pytest.mark.parametrize("seed", range(20, 24))
def test_a_disordered_chain_in_a_weak_field_reaches_its_ground_state(seed):
    couplings = np.random.default_rng(seed).uniform(0.5, 1.5, 31)
    chain = Operator.from_neighbours([-0.1 * X] * 32, [[(-j * Z, Z)] for j in couplings])
    fermions = scipy.linalg.svdvals(0.1 * np.eye(32) + np.diag(couplings, 1))
    assert_allclose(tt.lowest_eigenpair(chain)[0], -fermions.sum(), rtol=1e-8)


def test_a_start_at_an_excited_state_is_left():
    levels = Operator.from_neighbours([np.diag([1.0, 2])] * 6)
    assert_allclose(tt.lowest_eigenpair(levels, start=[np.eye(2)[1:, :, None]] * 6)[0], 6)


def test_cross_warns_of_a_noisy_function():
    noise = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="fresh entries"):
        tt.cross(lambda indices: noise.normal(1, 0.01, len(indices)), (8,) * 5, max_rank=6)
