import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymanopt_tt import FixedRankTT, complete, entries
from tests.definitions import dense, random_cores


def sampled(shape, ranks, oversampling):
    rng = np.random.default_rng(0)
    truth = dense(random_cores(rng, shape, ranks))
    indices = rng.integers(0, shape, (oversampling * FixedRankTT(shape, ranks).dim, len(shape)))
    return truth, indices, truth[tuple(indices.T)]


def error(cores, truth):
    return np.linalg.norm(dense(cores) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_recovery_at_given_ranks(scale):
    truth, indices, values = sampled((12,) * 4, (1, 3, 3, 3, 1), 15)
    assert error(complete(indices, scale * values, truth.shape, 3), scale * truth) < 1e-8


def test_ranks_are_found_bond_by_bond():
    truth, indices, values = sampled((12,) * 4, (1, 2, 5, 3, 1), 20)
    cores = complete(indices, values, truth.shape)
    assert [core.shape[2] for core in cores] == [2, 5, 3, 1]
    assert error(cores, truth) < 1e-8


def test_noise_does_not_raise_the_ranks():
    truth, indices, values = sampled((12,) * 4, (1, 2, 2, 2, 1), 40)
    noise = 0.1 * values.std() * np.random.default_rng(1).standard_normal(len(values))
    cores = complete(indices, values + noise, truth.shape)
    assert [core.shape[2] for core in cores] == [2, 2, 2, 1]
    assert error(cores, truth) < 0.04


def test_a_rank_to_spare_costs_nothing():
    truth, indices, values = sampled((10,) * 4, (1, 3, 3, 3, 1), 15)
    cores, result = complete(indices, values, truth.shape, 4, full_output=True)
    assert error(cores, truth) < 1e-6 and result.error < 1e-6


def test_too_few_samples_are_reported():
    truth, indices, values = sampled((10,) * 5, (1, 3, 3, 3, 3, 1), 1)
    with pytest.warns(UserWarning, match="may be too few"):
        cores, result = complete(indices, values, truth.shape, full_output=True)
    assert not result.converged and min(result.error, error(cores, truth)) > 0.5


def test_complex_values():
    manifold = FixedRankTT((8,) * 4, 2, dtype=complex)
    truth = dense(manifold.random_point(0))
    indices = np.random.default_rng(0).integers(0, 8, (1500, 4))
    assert error(complete(indices, truth[tuple(indices.T)], truth.shape), truth) < 1e-8


def test_a_function_of_twelve_variables():
    indices = np.random.default_rng(0).integers(0, 6, (9000, 12))
    values = np.exp(indices.sum(axis=1) / 60) + indices.sum(axis=1) / 30  # ranks 3
    cores = complete(indices[:8000], values[:8000], (6,) * 12, 3, max_iter=60)
    assert np.std(entries(cores, indices[8000:]) - values[8000:]) < 1e-2 * values.std()


def test_zero_values_and_overestimated_ranks():
    truth, indices, values = sampled((6, 7, 8), (1, 1, 1, 1), 40)
    assert not dense(complete(indices, 0 * values, truth.shape, 3)).any()
    assert_allclose(entries(complete(indices, values, truth.shape, 3), indices), values, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "ranks", "message"),
    [([1, np.nan], 1, "finite"), ([1], 1, "one value per row"), ([1, 2], None, "pass ranks")],
)
def test_bad_samples(values, ranks, message):
    with pytest.raises(ValueError, match=message):
        complete([[0, 0], [1, 1]], values, (2, 2), ranks)
