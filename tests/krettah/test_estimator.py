import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from scipy import sparse
from scipy.linalg import expm
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import krettah
from krettah import KReTTaH
from krettah.model.landmarks import max_min
from tests.definitions import ENOUGH, hidden_error, over_noise, smooth_tensor

TRUTH, DATA = smooth_tensor()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"time_axis": 1, "dtype": "float32", "scaling": "global"},
        {"split": 2, "scaling": "global", "shrinkage": None, "alpha": 0.005},
        {"n_kernels": 3, "ranks": (3, 3), "landmark_method": "random"},
        {"hadamard": (1, 2), "landmark_method": "kmeans", "ranks": 4, "n_landmarks": 4},
        {"hadamard": (2, 2), "ranks": (4, (6, 3))},
        {"learn_covariance": False, "bandwidth": 0.2},
        {"init": "random", "ranks": 5},
        {"optimizer": "tr", "max_iter": 25, "regularizer": krettah.Smoothness(1, 0.01)},
        {"optimizer": "sd", "max_iter": 150},
        {"optimizer": ConjugateGradient(verbosity=0, beta_rule="PolakRibiere")},
        {"optimizer": SteepestDescent(verbosity=0), "max_iter": 200},
        {"optimizer": TrustRegions(verbosity=0, max_iterations=25)},
    ],
    ids="-".join,
)
def test_gaps_are_filled(settings):
    model, data = KReTTaH(**ENOUGH | settings), DATA.copy()
    filled = model.fit_transform(data)
    slow = "hadamard" in settings or "init" in settings  # these must only beat interpolation
    assert over_noise(filled, TRUTH, DATA) < (7 if slow else 2.5)
    assert_array_equal(filled[~np.isnan(DATA)], DATA[~np.isnan(DATA)])
    assert_array_equal(data, DATA)
    assert [record["iteration"] for record in model.history_] == list(range(model.n_iter_ + 1))
    assert (np.diff([record["cost"] for record in model.history_]) <= 0).all()


def test_reconstruction_is_the_papers_contraction():
    model = KReTTaH(n_kernels=2, hadamard=(2, 2), scaling=None, max_iter=3).fit(DATA)
    expected = sum(np.einsum("ia,ab,bjk->ijk", *parts) for parts in model.factors())
    assert_allclose(model.reconstruct(), expected, atol=1e-10)
    assert_allclose(model.predict(np.argwhere(TRUTH > 3)), expected[TRUTH > 3], atol=1e-10)
    landmarks, covariance = model.landmarks_[1], model.covariances_[1]
    distances = cdist(landmarks, landmarks, "mahalanobis", VI=np.linalg.inv(covariance))
    assert_allclose(model.factors()[1][1], np.exp(-(distances**2) / 2), atol=1e-10)
    assert not np.allclose(*model.landmarks_)


def test_one_step_of_the_papers_algorithm():
    model = KReTTaH(scaling=None, init="random", optimizer="sd", line_search="armijo", ranks=3)
    model.set_params(alpha=0.1, bandwidth=1.0, max_iter=1)
    problem, start = model.build_problem(DATA)
    manifold, gradient = problem.manifold, problem.riemannian_gradient(start)
    for t in range(60):
        point = manifold.retraction(start, -(0.5**t) * gradient)
        point[2] = expm(-(0.5**t) * gradient[2])  # the exponential map at the identity
        wanted = 1e-4 * 0.5**t * manifold.norm(start, gradient) ** 2
        if problem.cost(start) - problem.cost(point) >= wanted:
            break
    assert t > 0
    assert_allclose(model.fit(DATA).history_[1]["cost"], problem.cost(point), rtol=1e-10)


@pytest.mark.parametrize("optimizer", ["cg", "sd", "tr"])
def test_stopping_rule_and_callback(optimizer):
    model = KReTTaH(optimizer=optimizer, scaling=None, tol=3e-3, max_iter=900).fit(DATA)
    assert model.stop_reason_ == "tol"
    assert all(record["change"] >= 3e-3 for record in model.history_[:-1])
    seen = []
    earlier = clone(model).set_params(
        callback=lambda record: seen.append(record) or len(seen) == model.n_iter_ - 1
    )
    before, after = earlier.fit(DATA).reconstruct(), model.reconstruct()
    assert earlier.stop_reason_ == "callback" and seen == earlier.history_[1:]
    change = np.linalg.norm(after - before) / np.linalg.norm(after)
    assert_allclose(model.history_[-1]["change"], change, rtol=1e-6)


def test_ctrl_c_keeps_the_last_step():
    def interrupt(record):
        if record["iteration"] == 4:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="Interrupted"):
        filled = KReTTaH(callback=interrupt).fit_transform(DATA)
    assert_array_equal(filled, KReTTaH(max_iter=4).fit_transform(DATA))


def test_what_is_clipped_is_recorded():
    model = KReTTaH(split=2, ranks=(40, 40), max_iter=1).fit(DATA)
    assert (model.n_landmarks_, model.ranks_) == (5, ((1, 12, 5, 1), (1, 5, 1)))
    assert KReTTaH(ranks=(2, (7, 3)), max_iter=0).fit(DATA).ranks_[1] == (1, 7, 3, 1)


def test_max_min_picks_the_farthest_each_time():
    points = np.random.default_rng(0).standard_normal((50, 3))
    picked = max_min(points, 10, np.random.default_rng(0))
    for k in range(1, 10):
        assert picked[k] == cdist(points, points[picked[:k]]).min(axis=1).argmax()


def test_scikit_learn_conventions():
    model = KReTTaH(max_iter=3, ranks=(2, 3))
    with pytest.raises(NotFittedError):
        model.reconstruct()
    restored = pickle.loads(pickle.dumps(model.fit(DATA)))
    assert_array_equal(restored.reconstruct(), clone(model).fit(DATA).reconstruct())
    assert restored.get_params()["ranks"] == (2, 3)


def test_sparse_input_equals_dense_and_stored_zeros_are_observed():
    data = DATA.copy()
    data[0, :4] = 0
    where = tuple(index[::-1] for index in np.nonzero(~np.isnan(data)))
    listed = sparse.coo_array((data[where], where), shape=data.shape)
    assert_array_equal(*(KReTTaH(max_iter=3).fit_transform(each) for each in (listed, data)))
    with pytest.raises(ValueError, match=r"\(1, 1\) is given more than once"):
        KReTTaH().fit(sparse.coo_array(([1, 2], ([1, 1], [1, 1])), shape=(2, 2)))


def test_a_tensor_too_large_to_form(monkeypatch):
    monkeypatch.setenv("KRETTAH_MAX_MEMORY", "1GB")
    shape, rng = (250,) * 4, np.random.default_rng(0)  # more than 2**31 entries
    indices = np.column_stack(np.unravel_index(rng.choice(250**4, 200_000, replace=False), shape))
    values = np.prod(1 + np.sin(indices / 30) / 2, axis=1)
    data = sparse.coo_array((values[1000:], tuple(indices[1000:].T)), shape=shape)
    model = KReTTaH(split=2, ranks=1, n_landmarks=8, scaling="global", alpha=0, max_iter=40)
    assert_allclose(model.fit(data).predict(indices[:1000]), values[:1000], rtol=0.02)
    with pytest.raises(MemoryError, match=r"31.2 GB.*predict"):
        model.reconstruct()
    with pytest.raises(MemoryError, match=r"15,625,000 rows.*split"):
        KReTTaH(split=1).fit(data)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ranks": (0, 3)}, "ranks must be positive"),
        ({"ranks": (2.5, 3)}, "ranks must be positive"),
        ({"ranks": (1, 2, 3)}, "ranks must be a pair"),
        ({"split": 3}, "at most 2"),
        ({"hadamard": (0, 1)}, "hadamard"),
        ({"alpha": -1}, "alpha"),
        ({"optimizer": "adam"}, "'cg', 'sd', 'tr'"),
        ({"optimizer": "tr", "line_search": "armijo"}, "leave it out"),
        ({"time_axis": 3}, "from 0 to 2"),
        ({"dtype": "float16"}, "float32"),
        ({"regularizer": "smooth"}, "Smoothness"),
        ({"regularizer": krettah.GraphFlow([(0, 1)])}, "1 edges"),
        ({"bounds": (2, 1)}, "bounds"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        KReTTaH(**settings).fit(DATA)


def test_imports_are_light():
    code = (
        "import sys, krettah.cli.main as m; m.build_parser(); assert 'numpy' not in sys.modules;"
        "import pymanopt_tt; assert not {'sklearn', 'numba', 'pandas'} & set(sys.modules);"
        "from krettah import *; assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_start_does_not_copy_a_pattern_of_missing_days():
    data = np.where(np.random.default_rng(0).random((12, 1, 5)) < 0.3, np.nan, TRUTH)
    start = KReTTaH(scaling="global", max_iter=0).fit_transform(data)
    assert hidden_error(start, TRUTH, data) < 0.3  # zeros in the gaps would give 1
