"""Each baseline recovers data made from its own model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.baselines import factorized, low_rank, simple, simplicial
from experiments.baselines.problem import Problem
from experiments.datasets.cases import load_case, mape_and_rmse
from tests.definitions import dense, hidden_error, random_cores, smooth_tensor

RINGS = [(3 * ring + k, 3 * ring + (k + 1) % 3) for ring in range(4) for k in range(3)]
SQUARES = [(4 * ring + k, 4 * ring + (k + 1) % 4) for ring in range(3) for k in range(4)]
TIMES = np.linspace(0, 1, 40)


def error(method, truth, edges=None, seen=0.6, corrupt=0, **settings):
    rng = np.random.default_rng(1)
    data = np.where(rng.random(truth.shape) < seen, truth, np.nan)
    data.flat[::97] += corrupt
    data[:, [0, -1]] = truth[:, [0, -1]]
    return hidden_error(method(Problem(data, 1, edges), 0, **settings), truth, data)


def test_simple_methods():
    level, slope = np.random.default_rng(0).standard_normal((2, 12, 1, 5))
    assert error(simple.series_mean, level + 0 * TIMES[:, None]) < 1e-12
    assert error(simple.interpolation, level + slope * TIMES[:, None]) < 1e-12
    assert error(simple.time_smoother, level + slope * np.cos(3 * TIMES[:, None]), width=1.5) < 0.07


@pytest.mark.parametrize("axis", [0, 1])
def test_ppca(axis):
    assert error(simple.ppca, smooth_tensor((20, 40, 5), 0)[0], rank=3, axis=axis, steps=150) < 0.01


def test_low_rank_methods():
    rng = np.random.default_rng(0)
    assert (
        error(low_rank.rttc, dense(random_cores(rng, (12, 14, 9), (1, 3, 2, 1))), rank=(3, 2))
        < 1e-3
    )
    cp = np.einsum("ia,ja,ka", *rng.standard_normal((3, 15, 3)))
    assert error(low_rank.masked_cp, cp, rank=3, steps=300) < 1e-3
    assert error(low_rank.lrtc_tnn, cp, truncation=0.2, rho=1e-2) < 1e-2
    assert error(factorized.ncp, smooth_tensor(noise=0)[0], rank=4, weight=1e-3, steps=60) < 2e-2


def test_tensor_rings():
    rng = np.random.default_rng(0)
    in_time = np.cos(TIMES[:, None, None] * rng.uniform(2, 9, (2, 2)) + rng.uniform(0, 6, (2, 2)))
    first, last = rng.standard_normal((2, 12, 2, 2))
    ring = np.einsum("iab,jbc,kca->ijk", first, in_time, last)
    assert error(factorized.vkbtr, ring, rank=3, steps=40) < 0.01
    settings = {"rank": 3, "smoothing": 1e-3, "steps": 40, "corrupt": 40}
    assert error(factorized.sttc, ring, RINGS, outlier=6, **settings) < 0.05
    assert error(factorized.sttc, ring, RINGS, outlier=1e9, **settings) > 0.3


def test_product_space_and_hodgenet_on_harmonic_flows():
    rng = np.random.default_rng(0)
    steady = np.repeat(rng.standard_normal((3, 1, 4)), 4, axis=0) + 0 * TIMES[:, None]
    assert error(simplicial.product_space, steady, SQUARES, space=1, time=1) < 1e-2
    jumpy = np.repeat(rng.standard_normal((3, 120, 4)), 4, axis=0)
    assert error(simplicial.product_space, jumpy, SQUARES, seen=0.9, space=0.01, time=0) < 0.1
    assert error(simplicial.hodgenet, jumpy, SQUARES, seen=0.9, depth=4, steps=600) < 0.25


def test_simplicial_var():
    lower, upper = simplicial.hodge_laplacians(RINGS)
    states = list(np.random.default_rng(0).standard_normal((2, 12)))
    while len(states) < 600:  # undamped, so that it needs no noise
        states.append(0.5 * states[-1] + lower @ states[-1] - upper @ states[-1] - states[-2])
    truth = np.array(states).T[:, :, None]
    assert error(simplicial.simplicial_var, truth, RINGS, seen=0.95, order=2, memory=0.9) < 0.2


@pytest.mark.parametrize(
    ("case", "published"),
    [("hangzhou-random-missing40", (18.80, 25.90)), ("hangzhou-days-missing40", (20.43, 29.03))],
)
def test_lrtc_tnn_matches_its_published_figures(data_dir, case, published):
    problem, truth, scored = load_case(case)
    estimate = low_rank.lrtc_tnn(problem, 0, truncation=0.1, rho=1e-5)
    assert_allclose(mape_and_rmse(estimate[scored], truth[scored]), published, rtol=0.01)
