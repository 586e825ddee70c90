"""Outages, clouds and censored volumes; and the local kernel that fills them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage

from krettah import Imputer, impute
from krettah.core.axes import find_axes
from krettah.core.holdout import hold_out
from krettah.core.observations import observe
from krettah.core.periods import find_periods
from krettah.core.weights import simplex_weights
from krettah.ingredients.local.field import Field
from tests.definitions import autoregression, interpolated, rmse, sensors

FAST = {"effort": "fast", "random_state": 0}
pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed")


def test_the_field_gives_the_gaussian_conditional_mean_and_covariance():
    rng, length, copies = np.random.default_rng(0), 16, 4000
    power = (1 / (1.2 - np.cos(np.fft.rfftfreq(length) * 2 * np.pi))).astype(np.float32)
    between = np.array([[1, 0.7], [0.7, 2]], np.float32)
    covariance = np.kron(between, linalg.circulant(np.fft.irfft(power, length)))
    values, gaps = rng.standard_normal(2 * length), rng.random(2 * length) < 0.4
    gain = covariance[gaps][:, ~gaps] @ np.linalg.inv(covariance[~gaps][:, ~gaps])

    def conditioned(count, noise):
        start, where = (np.tile(x, count).reshape(-1, 2, length) for x in (values * ~gaps, gaps))
        field = Field([length], power[None, None], between[None, None], [slice(None)])
        field.condition(start := start.astype("f4"), where.astype("f4"), 40, 1e-6, noise)
        return start.reshape(count, -1)[:, gaps]

    assert_allclose(conditioned(1, None)[0], gain @ values[~gaps], atol=1e-3)
    expected = covariance[gaps][:, gaps] - gain @ covariance[~gaps][:, gaps]
    assert_allclose(np.cov(conditioned(copies, rng).T), expected, atol=0.1 * expected.max())


def test_a_single_series_comes_near_the_best_possible_fill():
    rng = np.random.default_rng(0)
    truth = autoregression(rng, (1500,), 0.7)
    gaps = np.repeat(rng.random(300) < 0.25, 5)
    data, covariance = np.where(gaps, np.nan, truth), linalg.toeplitz(0.7 ** np.arange(1500))
    best = covariance[:, ~gaps] @ np.linalg.solve(covariance[~gaps][:, ~gaps], truth[~gaps])
    filled = impute(pd.Series(data, name="level"), **FAST)
    assert filled.name == "level" and rmse(filled, truth, data) < 1.04 * rmse(best, truth, data)
    assert rmse(interpolated(data), truth, data) > 1.06 * rmse(best, truth, data)


def test_outages_are_filled_and_their_errors_estimated_for_each_series():
    truth, data = sensors(days=40)
    truth, data = (x * np.array([[1], [1], [1], [1], [1], [1e4]]) for x in (truth, data))
    model = Imputer(**FAST)
    errors = rmse(model.fit_transform(data), truth, data, axis=1)
    assert (errors < 0.45 * rmse(interpolated(data), truth, data, axis=1)).all()
    assert_allclose(np.mean(model.series_errors_ / errors), 1, atol=0.2)
    assert_allclose(model.series_errors_, errors, rtol=0.5)
    assert model.periods_ == (24,) and model.shares_["local kernel"] > 0.5
    assert_allclose(sum(model.shares_.values()), 1)
    assert f"local kernel {model.shares_['local kernel']:.0%}" in model.summary()


def test_a_large_column_does_not_ruin_the_others():
    rng = np.random.default_rng(0)
    truth = 50 + np.cumsum(rng.standard_normal(400)) + 0.1 * rng.standard_normal((4, 400))
    truth[3] = 1e6 * rng.lognormal(size=400)
    data = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    alone, beside = impute(data[:3], **FAST), impute(data, **FAST)[:3]
    assert rmse(beside, truth[:3], data[:3]) < 1.25 * rmse(alone, truth[:3], data[:3])
    assert rmse(beside, truth[:3], data[:3]) < 0.5 * rmse(
        interpolated(data[:3]), truth[:3], data[:3]
    )


def test_no_series_is_filled_clearly_worse_than_by_interpolation():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((6, 2)) @ rng.standard_normal((2, 400))
    truth[0] = np.cumsum(np.cumsum(rng.standard_normal(400)))
    truth[1] = np.repeat(rng.standard_normal(8), 50)
    data = np.where(rng.random(truth.shape) < 0.25, np.nan, truth)
    filled = impute(data, time_axis=1, **FAST)
    assert (rmse(filled, truth, data, 1) < 1.15 * rmse(interpolated(data), truth, data, 1)).all()


@pytest.mark.parametrize("period", [None, "day", 24])
def test_a_wholly_lost_day_gets_the_daily_profile(period):
    rng, times = np.random.default_rng(0), pd.date_range("2024-03-11", periods=192, freq="h")
    truth = rng.poisson(np.outer(1.1 - np.cos(times.hour * np.pi / 12), [40, 90, 60])).astype(float)
    data = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    data[72:96] = np.nan
    filled = impute(pd.DataFrame(data, times), period=period, **FAST).to_numpy()
    assert np.linalg.norm((filled - truth)[72:96]) < 0.15 * np.linalg.norm(truth[72:96])


@pytest.mark.parametrize("expected", [(), (24,), (24, 168), (7,)])
def test_periods_are_found_or_found_absent(expected):
    rng, steps = np.random.default_rng(0), np.arange(2000)
    truth = 0.5 * autoregression(rng, (4, 2000), 0.97)
    if expected:
        truth += np.sin(2 * np.pi * steps / expected[0])
    if len(expected) > 1:
        truth += 2 * (steps % 168 >= 120)
    data = observe(truth, rng.random(truth.shape) < 0.7)
    assert find_periods(data, find_axes(data, 1, rng)) == expected


def test_a_period_can_be_given_or_denied():
    data = sensors(days=8)[1]
    assert [Imputer(period=p, **FAST).fit(data).periods_ for p in (False, 12)] == [(), (12,)]
    with pytest.raises(ValueError, match="no dates"):
        impute(data, period="day")


def test_clouds_over_an_image():
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(rng.standard_normal((60, 70)), 2.5)
    clouds = ndimage.gaussian_filter(rng.standard_normal(truth.shape), 2) > 0.1
    data = np.where(clouds, np.nan, truth)
    nearest = truth[tuple(ndimage.distance_transform_edt(clouds, return_indices=True)[1])]
    assert rmse(impute(data, **FAST), truth, data) < 0.5 * rmse(nearest, truth, data)


def test_censored_volumes_are_held_out_as_volumes_and_the_background_is_no_pattern():
    rng = np.random.default_rng(0)
    truth = 100 * rng.random((8, 8, 1)) + autoregression(rng, (8, 8, 200), 0.8)
    data = np.where(rng.random(200) < 0.15, np.nan, truth)
    data[:3] = np.nan
    entries = observe(data)
    held = entries.subset(hold_out(entries, 0.1, 0)).mask()[3:]
    assert held.any() and (held == held[0, 0]).all()
    filled, (truth, data) = impute(data, time_axis=2, **FAST)[3:], (truth[3:], data[3:])
    assert rmse(filled, truth, data) < 1.03 * rmse(interpolated(data), truth, data)


@pytest.mark.parametrize("kind", ["coordinates", "adjacency"])
def test_places_fill_a_sensor_that_never_reported(kind):
    rng, names = np.random.default_rng(0), [f"s{k}" for k in range(20)]
    truth = ndimage.gaussian_filter(rng.standard_normal((150, 20)), (2, 2.5))
    data = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    data[:, 9] = np.nan
    order = rng.permutation(20)
    frame = pd.DataFrame(data, columns=names).iloc[:, order]
    places = {
        "coordinates": {name: [k, 0] for k, name in enumerate(names)},
        "adjacency": {name: names[k + 1 : k + 2] for k, name in enumerate(names)},
    }
    filled = impute(frame, **{kind: places[kind]}, **FAST)
    assert np.linalg.norm(filled["s9"] - truth[:, 9]) < 0.3 * np.linalg.norm(truth[:, 9])
    with pytest.raises(ValueError, match="has no 's9'"):
        impute(frame, coordinates={name: [0] for name in names if name != "s9"})


def test_weights_minimise_over_the_simplex():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((20, 4, 6)) + rng.standard_normal((20, 1, 6))
    grams = errors @ errors.swapaxes(1, 2)
    weights = simplex_weights(grams)
    slopes = np.einsum("nij,nj->ni", grams, weights)
    assert_array_equal(weights >= 0, True)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(slopes.min(axis=1), np.sum(slopes * weights, axis=1), atol=1e-4)
