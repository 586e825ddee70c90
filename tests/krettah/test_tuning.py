"""The model on its own: it finds what is there, resists outliers, and is open to Pymanopt."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient

import krettah
from krettah import KReTTaH, tensor_term
from tests.definitions import assert_second_order, dense, random_cores, rmse, smooth_tensor

TRUTH, DATA = smooth_tensor()
SMALL = {"ranks": 3, "n_landmarks": 6, "landmark_dim": 2, "time_axis": 1}


@pytest.mark.parametrize(
    ("shape", "ranks", "noise"),
    [
        ((70, 90), (1, 5, 1), 0.01),
        ((18, 20, 16), (1, 3, 4, 1), 0.1),
        ((9,) * 4, (1, 2, 3, 2, 1), 0.03),
    ],
)
def test_with_no_settings_it_reaches_the_noise_and_reports_it(shape, ranks, noise, tmp_path):
    rng = np.random.default_rng(0)
    signal = dense(random_cores(rng, shape, ranks))
    truth = 50 * rng.normal(signal / signal.std(), noise)
    data = np.where(rng.random(shape) < 0.5, truth, np.nan)
    model = KReTTaH()
    assert rmse(model.fit_transform(data), truth, data) < 1.3 * 50 * noise
    assert_allclose(model.noise_level_, 50 * noise, rtol=0.35)
    model.save(tmp_path / "model")
    assert krettah.load(tmp_path / "model").settings_.keys() == model.settings_.keys() != set()


def test_given_settings_are_obeyed_and_the_ridge_alone_can_be_learned():
    given, auto = (
        KReTTaH(ranks=3, center=False, shrinkage=each).fit(DATA) for each in (0.1, "auto")
    )
    assert (given.settings_, given.noise_level_, given.path_) == ({}, None, [])
    assert list(auto.settings_) == ["shrinkage"] and auto.ranks_ == given.ranks_
    assert rmse(auto.reconstruct(), TRUTH, DATA) < 0.5 * rmse(given.reconstruct(), TRUTH, DATA)


def spiked(share=0.05):
    rng = np.random.default_rng(1)
    return DATA + (rng.random(DATA.shape) < share) * rng.choice([-8, 8], DATA.shape)


@pytest.mark.parametrize("optimizer", ["cg", "sd", "tr"])
def test_hubers_loss_resists_outliers(optimizer):
    steps = {"optimizer": optimizer, "max_iter": 30 if optimizer == "tr" else 150}
    plain, robust = (
        rmse(KReTTaH(**SMALL, **steps, loss=loss).fit_transform(spiked()), TRUTH, DATA)
        for loss in ("squared", "huber")
    )
    assert robust < 0.5 * plain


def test_hubers_loss_has_its_definition_and_exact_derivatives():
    options = SMALL | {"scaling": None, "alpha": 0, "max_iter": 0, "loss": "huber"}
    model, data = KReTTaH(**options), spiked()
    problem, point = model.build_problem(data)
    sizes = np.abs(model.fit(data).reconstruct() - data)[~np.isnan(data)]
    limit = 2 * np.median(sizes) / 0.6745
    expected = np.where(sizes < limit, sizes**2 / 2, limit * (sizes - limit / 2)).sum()
    assert expected < 0.5 * sizes @ sizes / 2
    assert_allclose(problem.cost(point), expected, rtol=1e-3)
    manifold, step = problem.manifold, 1e-5
    vector = problem.riemannian_gradient(point)
    vector = vector * (10 / manifold.norm(point, vector))
    behind, here, ahead = (
        problem.cost(manifold.retraction(point, k * step * vector)) for k in (-1, 0, 1)
    )
    derivatives = problem.riemannian_gradient(point), problem.riemannian_hessian(point, vector)
    found = [manifold.inner_product(point, each, vector) for each in derivatives]
    differences = (ahead - behind) / 2 / step, (ahead - 2 * here + behind) / step**2
    assert_allclose(found, differences, rtol=0.01)


def test_a_point_comes_back_as_a_fill_and_as_a_start():
    model = KReTTaH(**SMALL)
    problem, start = model.build_problem(DATA)
    result = ConjugateGradient(verbosity=0, max_iterations=20).run(problem, initial_point=start)
    model.set_params(max_iter=3).fit(DATA, initial_point=result.point)
    assert_allclose(model.history_[0]["cost"], result.cost)
    model.set_params(max_iter=0)
    assert_allclose(
        model.fit(DATA, initial_point=start).reconstruct(), model.fit(DATA).reconstruct()
    )
    for wrong in start[:2], [start[0], start[0], start[2]], [*start[:2], -start[2]], 3:
        with pytest.raises(ValueError, match="initial_point") as refusal:
            model.fit(DATA, initial_point=wrong)
        assert len(str(refusal.value)) < 300


@pytest.mark.parametrize(
    "settings", [{}, {"row_axes": (0, 2), "merge_axes": True}, {"n_kernels": 2, "hadamard": (1, 2)}]
)
def test_a_term_sees_the_model_in_the_datas_shape_and_units(settings):
    model = KReTTaH(**SMALL, **settings, max_iter=0, init="random")
    problem, point = model.build_problem(DATA)
    term = tensor_term(problem, lambda x: anp.sum((x - TRUTH) ** 4))
    assert isinstance(term, pymanopt.Problem)
    assert_allclose(term.cost(point), np.sum((model.fit(DATA).reconstruct() - TRUTH) ** 4))
    assert_second_order(term, point)


def test_hadamard_factors_recover_sparse_coefficients_that_one_factor_cannot():
    rng = np.random.default_rng(0)
    codes = rng.standard_normal((12, 900)) * (rng.random((12, 900)).argsort(axis=0) < 2)
    truth = rng.standard_normal((40, 12)) @ codes + rng.normal(0, 0.02, (40, 900))
    data = np.where(rng.random(truth.shape) < 0.4, truth, np.nan)
    model = KReTTaH(split=1, ranks=12, n_landmarks=12, merge_axes=True, learn_covariance=False)
    model.set_params(scaling="global", center=False, decay=0.1, max_iter=300)

    def error(depth, shrinkage):
        model.set_params(hadamard=(1, depth), shrinkage=shrinkage)
        return rmse(model.fit_transform(data), truth, data)

    assert error(2, 0.02) < 0.6 * min(error(1, each) for each in (0.003, 0.02, 0.1))
