"""Values that no fit should trust, extremes that it should, and values lost beyond a limit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import krettah
from krettah import Imputer
from tests.definitions import autoregression, rmse, sensors

FAST = {"time_axis": 1, "effort": "fast", "random_state": 0}
TRUTH, DATA = sensors()
SEEN = ~np.isnan(DATA)


@pytest.fixture(scope="module")
def plain():
    model = Imputer(**FAST)
    error = rmse(model.fit_transform(DATA), TRUTH, DATA)
    assert not model.outliers_.any()
    return error


@pytest.mark.filterwarnings("ignore:.*marker")
@pytest.mark.parametrize("kind", ["spike", "spikes", "sentinel", "stuck"])
def test_wild_values_are_named_kept_and_move_nothing(plain, kind):
    rng, data, struck = np.random.default_rng(0), DATA.copy(), np.zeros(DATA.shape, bool)
    if kind == "stuck":
        start = np.argmax(np.convolve(SEEN[2], np.ones(12), "valid"))
        data[2, start : start + 12], struck[2, start + 1 : start + 12] = TRUTH[2, start], True
    else:
        struck.flat[rng.choice(np.flatnonzero(SEEN), 1 if kind == "spike" else 12)] = True
        data[struck] = -9999 if kind == "sentinel" else rng.uniform(80, 2000, struck.sum())
    model = Imputer(**FAST)
    filled = model.fit_transform(data)
    assert_array_equal(model.outliers_, struck)
    assert_array_equal(filled[SEEN], data[SEEN])
    assert rmse(filled, TRUTH, DATA) < 1.1 * plain
    assert "look wrong" in " ".join(model.summary().split())


def test_a_spike_in_a_short_series():
    data = DATA[:, :20].copy()
    data[1, (time := np.argmax(SEEN[1]))] = 1500
    assert np.argwhere(Imputer(**FAST).fit(data).outliers_).tolist() == [[1, time]]


def test_a_flood_that_several_series_show_is_signal():
    truth = TRUTH.copy()
    truth[:, 200:206] += np.outer(np.arange(30, 36), [1, 3, 5, 3, 2, 1])
    data = np.where(SEEN, truth, np.nan)
    data[:, 200:206], data[0, 202] = truth[:, 200:206], np.nan
    model = Imputer(**FAST)
    assert_allclose(model.fit_transform(data)[0, 202], truth[0, 202], rtol=0.3)
    assert not model.outliers_.any()


@pytest.mark.parametrize("sign", [1, -1])
def test_values_beyond_a_limit_follow_the_truncated_distribution(sign, tmp_path):
    truth = autoregression(np.random.default_rng(0), (3, 1200), 0.5)
    lost = sign * truth < -0.7
    data, limits = np.where(lost, np.nan, truth), (-0.7, None) if sign > 0 else (None, 0.7)
    model = Imputer(detection_limits=limits, **FAST)
    filled, (lower, upper) = model.fit_transform(data), model.interval(data)
    assert_allclose(sign * filled[lost].mean(), stats.truncnorm.mean(-np.inf, -0.7), atol=0.1)
    assert 0.85 < ((lower <= truth) & (truth <= upper))[lost].mean() < 0.98
    assert (sign * model.sample(data, 1, 0)[0][lost] <= -0.7).all()
    model.save(tmp_path / "model")
    assert_array_equal(krettah.load(tmp_path / "model").transform(data), filled)
    with pytest.warns(UserWarning, match="detection_limits"):
        Imputer(**FAST).fit(data)


def test_ordinary_gaps_raise_no_suspicion_of_a_limit():
    with warnings.catch_warnings(action="error"):
        Imputer(**FAST).fit(DATA)


def test_cells_that_state_a_limit(run):
    values = np.exp(autoregression(np.random.default_rng(0), (2, 300), 0.8)).T.round(2)
    pd.DataFrame(np.where(values < 0.5, "<0.5", values), columns=["a", "b"]).to_csv(
        "in.csv", index=False
    )
    run("impute in.csv -o out.csv --effort fast")
    filled = pd.read_csv("out.csv").to_numpy()
    assert_array_equal(filled[values >= 0.5], values[values >= 0.5])
    assert 0 <= filled[values < 0.5].min() <= filled[values < 0.5].max() <= 0.5
    assert_allclose(filled[values < 0.5].mean(), values[values < 0.5].mean(), atol=0.06)


def test_a_series_that_switches_may_do_so_for_one_step():
    rng = np.random.default_rng(0)
    data = 10.0 * np.repeat(np.arange(20) % 2, 15) + rng.normal(0, 0.2, 300)
    data[[37, 142]], data[200:204] = 10 - data[[37, 142]], np.nan
    assert not Imputer(effort="fast", random_state=0).fit(data).outliers_.any()
