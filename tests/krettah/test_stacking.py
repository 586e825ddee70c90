"""The weights, and the trees that correct their mixture."""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor

from krettah import Imputer
from krettah.core.task import Tuning
from krettah.ingredients.contest import Contest
from krettah.ingredients.registry import REGISTRY
from krettah.stacking import trees
from tests.definitions import autoregression, rmse

RNG = np.random.default_rng(0)
INPUTS = RNG.standard_normal((2000, 5)).astype(np.float32)
TARGET = np.sin(INPUTS[:, 0]) * INPUTS[:, 1]


def only(**own):
    return Imputer(time_axis=1, random_state=0, ingredients=dict.fromkeys(REGISTRY, "drop") | own)


def test_the_weights_follow_each_series_errors():
    """Each of two fills is good in one series, and both have independent errors in a third."""
    rng = np.random.default_rng(0)
    truth = 5 * rng.standard_normal((3, 1500))
    a, b = (truth + rng.normal(0, [[x], [1.1 - x], [0.5]], truth.shape) for x in (0.1, 1.0))
    data = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    errors = rmse(only(a=lambda _: a, b=lambda _: b).fit_transform(data), truth, data, axis=1)
    assert (errors < 1.3 * np.array([0.1, 0.1, 0.5 / 2**0.5])).all()


def test_the_trees_correct_what_no_weights_can():
    """The one fill lacks the size of a similar series, which its gaps' context shows."""
    rng = np.random.default_rng(0)
    driver, own = autoregression(rng, (2, 20_000), 0.0)
    truth = np.array([driver + own + np.abs(driver), driver])
    data = np.where([rng.random(20_000) < 0.3, np.zeros(20_000, bool)], np.nan, truth)
    rough = np.array([driver + own, driver]) + rng.normal(0, 0.1, truth.shape)
    model = only(rough=lambda _: rough)
    assert rmse(model.fit_transform(data), truth, data) < 0.5 * np.abs(driver).std()
    assert model.estimated_error_ < 0.5 * model.ingredient_errors_["mixture"]


def test_stored_trees_predict_what_scikit_learns_do(monkeypatch):
    fitted, fit = [], HistGradientBoostingRegressor.fit

    def recorded(model, binned, *rest):
        fitted.append(fit(model, binned, *rest).predict(binned))
        return model

    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", recorded)
    grown = trees.grow(INPUTS, TARGET, np.ones(2000), "squared_error", 30, 16, 0.2)
    assert_allclose(grown(INPUTS), fitted[0], atol=1e-5)


@pytest.mark.parametrize("loss", ["squared_error", "gamma"])
def test_trees_are_as_good_if_scikit_learns_cannot_be_read(monkeypatch, loss):
    def error():
        target = np.exp(TARGET) if loss == "gamma" else TARGET
        return np.std(trees.grow(INPUTS, target, np.ones(2000), loss, 60, 16, 0.2)(INPUTS) - TARGET)

    def unreadable(model, binned):
        del model._predictors
        return np.ones(len(binned))

    usual = error()
    monkeypatch.setattr(HistGradientBoostingRegressor, "predict", unreadable)
    assert usual != error() < 1.3 * usual < 0.5 * TARGET.std()


def test_a_fill_without_a_value_does_not_count_as_exact_in_weighing_the_gaps():
    def weights(rival):
        searches = {
            name: Mock(tunes=name == "first", residuals=Mock(return_value=[errors]))
            for name, errors in (("first", first), ("rival", rival))
        }
        task = Tuning(None, None, held=None, weights=np.ones(100), gaps=gaps)
        contest = Contest(task, (), 0, 0, 0, False, False, np.ones(1), searches)
        contest.reweigh()
        return contest.task.weights

    gaps = np.append(np.arange(50), 50 + np.arange(50) // 10)
    first = np.where(gaps < 50, 1.0, 10.0)
    found = weights(np.where(gaps == 54, np.nan, first))
    np.testing.assert_array_equal(found, weights(first))
    assert found[-1] < 0.2 * found[0]
