"""One specification and one path: kernels, warm starts, priors, and what the search can choose."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels

import krettah
from krettah import KReTTaH
from krettah.model.rotation import sparse_rotation
from krettah.objective.fidelity import Fidelity
from tests.definitions import ENOUGH, assert_second_order, hidden_error, over_noise, smooth_tensor

TRUTH, DATA = smooth_tensor()


class InverseMultiquadric(krettah.Kernel):
    def value(self, squared):
        return (1 + squared) ** -0.5

    def derivative(self, squared):
        return -0.5 * (1 + squared) ** -1.5

    def second_derivative(self, squared):
        return 0.75 * (1 + squared) ** -2.5


DEFINITIONS = {
    "gaussian": kernels.RBF(),
    "matern32": kernels.Matern(nu=1.5),
    "matern52": kernels.Matern(nu=2.5),
    "rational_quadratic": kernels.RationalQuadratic(alpha=1),
    InverseMultiquadric(): lambda points: (1 + cdist(points, points) ** 2) ** -0.5,
}


@pytest.mark.parametrize("kernel", DEFINITIONS, ids=lambda k: k if isinstance(k, str) else "own")
def test_each_kernel_has_its_definition_its_derivatives_and_a_learned_covariance(kernel):
    model = KReTTaH(kernel=kernel, n_landmarks=8, landmark_dim=2, bandwidth=1.0)
    model.set_params(**ENOUGH | {"shrinkage": 0.002})
    assert over_noise(model.fit_transform(DATA), TRUTH, DATA) < 2
    covariance = model.covariances_[0]
    assert not np.allclose(covariance, np.eye(2), atol=0.01)
    whitened = model.landmarks_[0] @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert_allclose(model.factors()[0][1], DEFINITIONS[kernel](whitened), atol=1e-7)
    problem, point = model.set_params(init="random").build_problem(DATA)
    assert_second_order(problem, point)

    # The slopes above are mostly the trains'; these are the covariance's alone.
    def cost(step):
        return problem.cost([*point[:2], point[2] + step * direction + step**2 * bend / 2])

    direction = np.array([[1.0, 0.4], [0.4, -0.7]])
    bend, vector = direction @ direction, problem.manifold.zero_vector(point)
    vector[2] = direction
    gradient, hessian = (
        problem.riemannian_gradient(point),
        problem.riemannian_hessian(point, vector),
    )
    differences = (cost(1e-3) - cost(-1e-3)) / 2e-3, (cost(1e-3) - 2 * cost(0) + cost(-1e-3)) / 1e-6
    assert_allclose([np.sum(x[2] * direction) for x in (gradient, hessian)], differences, rtol=1e-3)


def test_a_kernel_with_a_wrong_derivative_is_refused():
    wrong = type(
        "Wrong", (InverseMultiquadric,), {"derivative": lambda self, s: -((1 + s) ** -1.5)}
    )
    with pytest.raises(ValueError, match="derivative disagrees"):
        KReTTaH(kernel=wrong()).fit(DATA)
    with pytest.raises(ValueError, match="'matern32'"):
        KReTTaH(kernel="matern").fit(DATA)


def test_a_model_with_a_kernel_of_ones_own_is_saved_without_its_code(tmp_path):
    model = KReTTaH(kernel=InverseMultiquadric(), max_iter=3).fit(DATA)
    with pytest.warns(UserWarning, match="kernel"):
        model.save(tmp_path / "model")
    assert_array_equal(krettah.load(tmp_path / "model").reconstruct(), model.reconstruct())


@pytest.mark.parametrize(
    "settings",
    [
        {"row_axes": (1,), "merge_axes": True},
        {"row_axes": (0, 2), "time_axis": 1, "lags": 3, "merge_axes": True},
        {"time_axis": 1, "period": 7, "row_axes": (0, 3)},
        {"power": 0.5, "scaling": "rows", "fit_offsets": True},
        {"center": False, "scale_exponents": (1, 0.5), "shrinkage": 0.003},
        {"n_kernels": 2, "time_axis": 1, "per_kernel": [{"ranks": 2}, {"kernel": "matern52"}]},
    ],
    ids="-".join,
)
def test_what_the_search_can_choose_fills_the_gaps(settings):
    model = KReTTaH(**ENOUGH | {"ranks": 6, "max_iter": 60, "smoothing": 1} | settings)
    assert over_noise(model.fit_transform(DATA), TRUTH, DATA) < 8.5  # interpolation has 9.6


def test_a_power_keeps_the_signs():
    filled = KReTTaH(power=0.7, max_iter=30).fit_transform(DATA - 3)
    assert hidden_error(filled, TRUTH - 3, DATA) < 0.25 and filled[np.isnan(DATA)].min() < -1


def test_a_warm_start_goes_on_from_the_last_fit():
    model = KReTTaH(max_iter=8, warm_start=True, init="random", alpha=0.5)
    first, *_, last = (record["cost"] for record in model.fit(DATA).history_)
    assert_allclose(model.fit(DATA).history_[0]["cost"], last, rtol=1e-9)
    assert model.set_params(ranks=(8, 8), max_iter=0).fit(DATA).history_[0]["cost"] < first / 5
    assert model.fit(DATA[:, :20]).reconstruct().shape == (12, 20, 5)
    assert model.set_params(warm_start=False).fit(DATA).history_[0]["cost"] > 5 * last


class HalfSquare(krettah.Regularizer):
    def __init__(self, weight=1.0):
        self.weight = weight

    def cost(self, tensor):
        return self.weight * np.sum(tensor**2) / 2

    def gradient(self, tensor):
        return self.weight * tensor


def test_a_prior_acts_in_the_units_of_the_data():
    """With everything observed, |X - Y|^2 / 2 + |X|^2 / 2 is least at X = Y / 2."""
    rng = np.random.default_rng(0)
    data = np.geomspace(1, 30, 6)[:, None] * (1 + rng.standard_normal((6, 20)))
    model = KReTTaH(regularizer=HalfSquare(), alpha=1e-6, max_iter=300, tol=1e-7).fit(data)
    shrunk = np.sum(model.reconstruct() * data, axis=1) / np.sum(data**2, axis=1)
    assert_allclose(shrunk, 0.5, atol=0.01)


def test_a_checkpoint_compares_settings_by_value_and_code_by_what_it_computes(tmp_path):
    def fit(**settings):
        return KReTTaH(max_iter=2, **settings).fit(DATA, checkpoint=tmp_path / "checkpoint")

    first = fit(alpha=0.1, ranks=(3, 3), regularizer=HalfSquare(0.01))
    again = fit(alpha=np.float64(0.1), ranks=[3, np.int64(3)], regularizer=HalfSquare(0.01))
    assert again.history_[-1]["seconds"] == first.history_[-1]["seconds"]
    for other in HalfSquare(0.02), None, krettah.Smoothness(1, 0.01):
        with pytest.raises(ValueError, match="regularizer"):
            fit(alpha=0.1, ranks=(3, 3), regularizer=other)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lags": 2}, "pass time_axis"),
        ({"lags": 2, "time_axis": 0}, "time must belong to V"),
        ({"split": 1, "row_axes": (0,)}, "only one"),
        ({"row_axes": (0, 1, 2)}, "not all"),
        ({"per_kernel": [{}, {}]}, "n_kernels=2"),
        ({"per_kernel": [{"rank": 2}]}, "'ranks'"),
        ({"power": 0.5, "regularizer": HalfSquare()}, "power must be 1"),
        ({"smoothing": (1, 2)}, "each of the 3 axes"),
    ],
)
def test_settings_that_mean_nothing_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        KReTTaH(**settings).fit(DATA)


def test_a_fit_frees_its_copies_of_the_data_without_the_garbage_collector():
    def held():
        return sum(type(each) is Fidelity for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = held()
        KReTTaH(max_iter=2).fit(smooth_tensor()[1])
        assert held() == before
    finally:
        gc.enable()


def test_the_sparse_basis_of_mixed_columns_is_found():
    rng = np.random.default_rng(0)
    codes = rng.standard_normal((3000, 6)) * (rng.random((3000, 6)) < 0.1)
    mixed = np.linalg.qr(codes @ rng.standard_normal((6, 6)))[0]
    cosines = (mixed @ sparse_rotation(mixed)).T @ (codes / np.linalg.norm(codes, axis=0))
    assert (np.abs(cosines).max(axis=0) > 0.99).all()
    assert sparse_rotation(np.linalg.qr(rng.standard_normal((3000, 6)))[0]) is None
    assert sparse_rotation(np.eye(30, 6)) is None


def test_without_hadamard_factors_only_the_kernels_spectrum_matters():
    """With all entries seen, singular value k shrinks by alpha over K's eigenvalue k."""
    data = np.random.default_rng(0).standard_normal((9, 14))
    model = KReTTaH(n_landmarks=6, landmark_dim=2, ranks=6, alpha=0.4, bandwidth=1.0, scaling=None)
    model.set_params(learn_covariance=False, tol=1e-9, max_iter=2000, random_state=0).fit(data)
    left, values, right = np.linalg.svd(data, full_matrices=False)
    kept = np.maximum(values[:6] - 0.4 / np.linalg.eigvalsh(model.factors()[0][1])[::-1], 0)
    assert_allclose(model.reconstruct(), left[:, :6] * kept @ right[:6], atol=1e-3)
