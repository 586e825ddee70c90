"""Fills respect what a column is, and when its readings were taken."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_array_equal

import krettah
from krettah import Imputer
from tests.definitions import autoregression

FAST = {"effort": "fast", "random_state": 0}
RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-03-11", periods=240, freq="h", name="time")
SWINGS = autoregression(RNG, (3, 240), 0.97)
TRUTH = pd.DataFrame(
    {
        "wind_dir": (30 * SWINGS[0]).round() % 360,
        "heading": (7.3 * np.arange(240) + SWINGS[1] + 180).round(1) % 360 - 180,
        "meter": 500 + np.cumsum(RNG.exponential(1, 240) * (RNG.random(240) < 0.5)).round(2),
        "gear": RNG.choice([1.0, 2, 5], 240),
        "sun": np.maximum(-np.cos(np.arange(240) * np.pi / 12) - 0.1, 0) * (90 + 9 * SWINGS[2]),
    },
    TIMES,
)
DATA = TRUTH.mask(RNG.random(TRUTH.shape) < 0.15)

pytestmark = pytest.mark.filterwarnings("ignore:The model does not")


def respects(filled, data):
    truth = TRUTH.loc[data.index]
    pd.testing.assert_frame_equal(filled.where(data.notna()), data)
    turns = ((filled - truth + 180) % 360 - 180)[["wind_dir", "heading"]]
    assert turns.abs().max(axis=None) < 60  # across the jump it would be 180
    assert filled.wind_dir.between(0, 360).all() and filled.heading.between(-180, 180).all()
    assert filled.meter.is_monotonic_increasing and set(filled.gear) == {1, 2, 5}
    assert not filled.sun[truth.sun == 0].any()


def test_kinds_are_inferred_saved_and_kept_on_new_data(tmp_path):
    model = Imputer(**FAST)
    respects(model.fit_transform(DATA[:200]), DATA[:200])
    assert [*model.kinds_.values()] == ["angle", "angle", "total", "code", "reading"]
    model.save(tmp_path / "model")
    model = krettah.load(tmp_path / "model")
    respects(model.transform(DATA[:200]), DATA[:200])
    draw = model.sample(DATA[:200], 1, 0)[0]
    assert draw.meter.is_monotonic_increasing and set(draw.gear) == {1, 2, 5}
    respects(model.transform(DATA[200:]), DATA[200:])


def test_kinds_can_be_given():
    filled = krettah.impute(DATA, kinds={"gear": "plain", "sun": "driver"}, **FAST)
    assert (filled.gear % 1).any()
    assert_array_equal(filled.sun, DATA.sun)
    for kinds, message in ({"gear": "gearbox"}, "one of"), ({"rain": "total"}, "no column 'rain'"):
        with pytest.raises(ValueError, match=message):
            krettah.impute(DATA, kinds=kinds)


def test_uneven_times_count_by_their_distance():
    days = np.cumsum(RNG.choice([1, 2, 20], 150))
    truth = pd.Series(np.sin(days / 60), TIMES[0] + pd.to_timedelta(days, "D"))
    data = truth.mask(np.arange(150) % 6 == 3)
    line, filled = data.interpolate("time"), krettah.impute(data, **FAST)
    assert np.linalg.norm(filled - truth) < 1.3 * np.linalg.norm(line - truth)
    left = krettah.impute(data, max_gap="10d", **FAST).isna()
    assert_array_equal(left[3::6], days[4::6] - days[2::6] > 12)


def test_only_between_the_first_and_the_last_reading():
    data = DATA[["sun", "meter"]].copy()
    data.iloc[:40, 0] = data.iloc[-9:, 1] = np.nan
    left = krettah.impute(data, inside=True, **FAST).isna()
    assert_array_equal(left, data.interpolate(limit_area="inside").isna())


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.Table.from_pandas])
def test_other_frames_come_back_as_they_went_in(convert):
    frame = DATA[["sun", "gear"]].astype({"sun": "f4", "gear": "Int8"}).reset_index()
    given = convert(frame.assign(site="north"))
    filled = krettah.impute(given, **FAST)
    assert type(filled) is type(given) and filled.schema == given.schema
    expected = krettah.impute(given.to_pandas().astype({"gear": float}), **FAST)
    assert_array_equal(filled.to_pandas().sun, expected.sun)
    assert set(filled.to_pandas().gear) == {1, 2, 5}


def test_a_frames_description_can_be_changed():
    frame = DATA[["sun", "meter"]].reset_index().assign(site="north")
    description = krettah.describe_table(frame)
    assert (description["time"], description["kinds"]["meter"]) == ("time", "total")
    filled = krettah.impute(frame, description={"values": ["sun"]}, **FAST)
    assert filled.sun.notna().all() and filled.meter.isna().any()


def test_a_fill_far_outside_its_series_is_never_silent():
    with pytest.warns(UserWarning, match="A fill of 900 in 'gear' is far outside .* 1 to 5"):
        krettah.impute(DATA, bounds=({"gear": 900}, None), **FAST)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda x: x[::3], "a step 3 times"), (lambda x: x + 300, "level"), (lambda x: 9 * x, "unit")],
)
def test_new_data_unlike_the_fitted_is_named(change, message):
    model = Imputer(**FAST).fit(DATA[["sun"]][:120])
    with pytest.warns(UserWarning, match=message):
        model.interval(change(DATA[["sun"]][120:]))
