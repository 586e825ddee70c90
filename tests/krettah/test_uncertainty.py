import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import krettah
from krettah import Imputer
from tests.definitions import autoregression, sensors

TRUTH, DATA = sensors(count=8, days=60)
GAPS = np.isnan(DATA)


@pytest.fixture(scope="module")
def model():
    return Imputer(effort="fast", random_state=0).fit(DATA)


@pytest.mark.parametrize(("level", "slack"), [(0.5, 0.06), (0.9, 0.04), (0.99, 0.015)])
def test_intervals_cover_as_they_say(model, level, slack):
    lower, upper = model.interval(DATA, level)
    assert_allclose(np.mean(((lower <= TRUTH) & (upper >= TRUTH))[GAPS]), level, atol=slack)
    assert_array_equal(lower[~GAPS], DATA[~GAPS])
    assert_array_equal(upper[~GAPS], DATA[~GAPS])
    filled = model.transform(DATA)
    assert ((lower <= filled) & (filled <= upper)).all()


def test_intervals_are_wider_deep_in_a_gap(model):
    widths = np.subtract(*model.interval(DATA)[::-1])
    depth = ndimage.distance_transform_edt(GAPS, sampling=(1e3, 1))
    assert widths[depth >= 4].mean() > 1.5 * widths[depth == 1].mean()


def test_intervals_follow_each_series_noise_its_skew_and_the_bounds():
    rng = np.random.default_rng(0)
    truth = 5 + autoregression(rng, (1, 1500), 0.9) + rng.exponential([[0.3], [1], [3]], (3, 1500))
    frame = pd.DataFrame(np.where(rng.random(truth.shape) < 0.3, np.nan, truth).T, columns=[*"abc"])
    model = Imputer(effort="fast", random_state=0, bounds=(None, 14))
    filled, (lower, upper) = model.fit_transform(frame), model.interval(frame)
    below, above = ((x - filled).abs()[frame.isna()].mean() for x in (lower, upper))
    assert (below + above)["c"] > 3 * (below + above)["a"] and above["c"] > 1.2 * below["c"]
    assert upper[frame.isna()].max(axis=None) == 14
    assert model.sample(frame, 1, 0)[0][frame.isna()].max(axis=None) == 14


def test_draws_have_the_variance_and_the_correlations_that_the_fill_lacks():
    def moments(x):
        between = np.corrcoef(x)[np.triu_indices(len(x), 1)].mean()
        return [x.var(), between, np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1]]

    rng = np.random.default_rng(0)
    series = autoregression(rng, (4, 3000), 0.6)
    truth = series[0] + series[1:]
    data = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    model = Imputer(effort="fast", random_state=0).fit(data)
    draws = model.sample(data, 5, random_state=0)
    assert_allclose(np.mean(list(map(moments, draws)), axis=0), moments(truth), rtol=0.06)
    assert (np.abs(np.divide(moments(model.transform(data)), moments(truth)) - 1) > 0.1).all()
    assert_array_equal(draws[0][~np.isnan(data)], data[~np.isnan(data)])
    assert_array_equal(model.sample(data, 1, random_state=0)[0], draws[0])
    assert (draws[0] != draws[1])[np.isnan(data)].all()


def test_a_saved_model_gives_the_same_intervals_and_draws(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, later = krettah.load(tmp_path / "model"), sensors(count=8, days=5, seed=0)[1]
    for data in DATA, later:
        assert_array_equal(loaded.transform(data), model.transform(data))
        assert_array_equal(loaded.interval(data), model.interval(data))
        assert_array_equal(loaded.sample(data, 1, 0), model.sample(data, 1, 0))


def test_bad_requests(model):
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.interval(DATA, 90)
    with pytest.raises(ValueError, match="1 or more"):
        model.sample(DATA, 0)


def test_draws_differ_by_what_is_unknown_about_a_series_mean():
    """With 60 values seen of 600, the posterior's variance of that mean is about 1 / 60."""
    rng = np.random.default_rng(0)
    data = np.where(rng.random((2, 600)) < 0.9, np.nan, rng.standard_normal((2, 600)))
    draws = Imputer(time_axis=1, time_budget=0, random_state=0).fit(data).sample(data, 40, 0)
    assert 0.4 < 60 * np.mean(draws, axis=2).var(axis=0).mean() < 2.5
