"""Tables in Python, and the limits on what is filled in."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import krettah
from krettah import Imputer, KReTTaH, impute
from krettah.core.limits import long_gaps

QUICK = {"time_budget": 0.3, "effort": "fast", "random_state": 0}
SAME = {"effort": "fast", "random_state": 0}  # with no clock, so that results can be compared
RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-03-11", periods=96, freq="h", name="time")
DAILY = np.outer(1.3 - np.cos(TIMES.hour * np.pi / 12), [40, 90, 60])
TRUTH = pd.DataFrame((DAILY + RNG.normal(0, 1, DAILY.shape)).round(1), TIMES, [*"abc"])
WIDE = TRUTH.mask(RNG.random(TRUTH.shape) < 0.2)
LONG = WIDE.reset_index().melt("time", var_name="sensor")

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed", "ignore:The model does not")


def check(filled):
    assert_frame_equal(filled.where(WIDE.notna()), WIDE, check_names=False, check_freq=False)
    assert np.sqrt(np.mean((filled - TRUTH).to_numpy()[WIDE.isna()] ** 2)) < 4


def test_a_long_frame_keeps_its_rows_and_fills_later_ones(tmp_path):
    given, model = LONG.assign(sky="clear").sample(frac=1, random_state=0), Imputer(**SAME)
    filled = model.fit_transform(given)
    assert_frame_equal(filled.drop(columns="value"), given.drop(columns="value"))
    check(filled.pivot(index="time", columns="sensor", values="value"))
    gaps = np.flatnonzero(given.value.isna())
    assert_allclose(model.predict(np.column_stack([gaps, 0 * gaps])), filled.value.iloc[gaps])
    assert_allclose(model.reconstruct()[gaps, 0], filled.value.iloc[gaps])
    assert list(model.get_feature_names_out()) == list(given) and model.periods_ == (24,)
    model.save(tmp_path / "model")
    later = LONG.query("sensor == 'b'").assign(time=LONG.time + pd.Timedelta("8D"))
    lower, upper = krettah.load(tmp_path / "model").interval(later, 0.99)
    assert (lower.value <= TRUTH.b.to_numpy()).mean() > 0.9 and (
        upper.value - lower.value
    ).max() < 60


FORMS = {
    "text column": (WIDE.assign(sky="clear", note=None), lambda f: f[[*"abc"]]),
    "dates as text": (
        WIDE.reset_index().astype({"time": str}),
        lambda f: f[[*"abc"]].set_axis(TIMES),
    ),
    "objects": (WIDE.astype(object).where(WIDE.notna(), pd.NA), lambda f: f),
    "levels": (LONG.set_index(["time", "sensor"]), lambda f: f["value"].unstack()),
    "stacked series": (LONG.set_index(["sensor", "time"])["value"], lambda f: f.unstack(0)),
    "shuffled": (WIDE.sample(frac=1, random_state=0), lambda f: f.sort_index()),
}


@pytest.mark.parametrize("form", FORMS)
def test_frames_of_other_forms(form):
    given, widen = FORMS[form]
    before, model = given.copy(), Imputer(**SAME)
    filled = model.fit_transform(given)
    assert filled.index.equals(given.index) and given.equals(before)
    check(widen(filled))
    assert model.periods_ == (24,)
    assert model.transform(given).equals(filled)


def test_a_shuffled_frame_is_predicted_in_its_own_order():
    given, model = WIDE.sample(frac=1, random_state=0), Imputer(**QUICK)
    assert_allclose(
        model.fit_transform(given).to_numpy()[given.isna()], model.reconstruct()[given.isna()]
    )


def test_one_model_takes_a_table_too_and_a_mask():
    filled = KReTTaH(time_axis="time", ranks=2).fit_transform(
        TRUTH.assign(sky="clear"), mask=WIDE.assign(sky=1).notna()
    )
    assert (filled[[*"abc"]] != TRUTH).equals(WIDE.isna())


def test_repeated_rows_are_refused_in_pythons_terms():
    with pytest.raises(ValueError, match=r"Rows 0 and 288 both have sensor 'a'.*Remove them$"):
        impute(pd.concat([LONG, LONG[:1]]))


def test_a_dataset():
    given = xarray.Dataset(
        {
            "a": (("time", "site"), WIDE.to_numpy(np.float32), {"units": "veh"}),
            "b": (("site", "time"), WIDE.to_numpy().T),
            "height": ("site", [1, np.nan, 3]),
        },
        {"time": TIMES},
        {"title": "counts"},
    )
    with pytest.warns(UserWarning, match="height.* keep their gaps"):
        filled = impute(given, **SAME)
    xarray.testing.assert_identical(filled.where(given.notnull()), given)
    assert filled.a.dtype == np.float32
    check(pd.DataFrame(filled.b.values.T, TIMES, [*"abc"]))


@pytest.mark.parametrize(
    "lower", [[50, None, 70], {"c": 70, "a": 50}, pd.Series({"c": 70, "a": 50})]
)
@pytest.mark.parametrize("text", [False, True])
def test_bounds_for_each_column(tmp_path, lower, text):
    given = WIDE.assign(sky="clear") if text else WIDE
    Imputer(bounds=(lower, 80), time_budget=0).fit(given).save(tmp_path / "model")
    filled = krettah.load(tmp_path / "model").transform(given.iloc[:, ::-1])[[*"abc"]][WIDE.isna()]
    assert (filled.a.min(), filled.c.min(), filled.b.max()) == (50, 70, 80) and filled.b.min() < 50


@pytest.mark.parametrize(
    "bounds", [({"z": 0}, None), ([0, 1], None), ([0, 0, 9], 5), 3, ("low", 1)]
)
def test_wrong_bounds(bounds):
    with pytest.raises(ValueError, match="bounds"):
        impute(WIDE, bounds=bounds)


def test_a_column_that_is_never_negative_stays_so():
    wave = np.sin(np.arange(300) / 5)
    truth = np.column_stack([wave, 2 * wave, np.maximum(wave, 0)])
    data = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, np.nan, truth)
    model = Imputer(time_axis=0, **SAME).fit(data)
    for values in (
        model.transform(data),
        model.transform(data[:40]),
        *model.interval(data, 0.99)[:1],
        *model.sample(data, 1),
    ):
        assert (
            values[:, 2].min() == 0 and values[:, 0][np.isnan(data[: len(values), 0])].min() < -0.5
        )


@pytest.mark.parametrize("longest", [2, "2h"])
def test_long_gaps_stay_open_and_fills_are_rounded(longest):
    given = WIDE.assign(b=WIDE.b.round(), c=WIDE.c.mask(TIMES.hour < 3))
    filled = impute(given, max_gap=longest, rounding=True, **QUICK)
    lengths = given.apply(lambda own: own.isna().groupby(own.notna().cumsum()).transform("sum"))
    assert filled.isna().equals(given.isna() & (lengths > 2)) and filled.isna().any(axis=None)
    assert (
        filled.equals(filled.round({"a": 1, "b": 0, "c": 1}))
        and (filled.a[given.a.isna()] % 1).any()
    )


def test_gaps_run_on_from_one_period_to_the_next_and_not_to_another_series():
    gaps = np.array([[[0, 1], [1, 1]], [[1, 0], [0, 1]]], bool)
    assert_array_equal(long_gaps(gaps, [1, 2], 2), gaps & [[[True]], [[False]]])


def test_land_is_counted_and_left_on_request():
    sea = np.sin(np.arange(24) / 4)[:, None, None] + RNG.normal(20, 0.1, (24, 6, 7))
    sea[RNG.random(sea.shape) < 0.2] = sea[:, :3, :4] = np.nan
    with pytest.warns(UserWarning, match="12 series are never observed.*leave_empty"):
        impute(sea, time_axis=0, time_budget=0)
    left = np.isnan(impute(sea, time_axis=0, leave_empty=True, time_budget=0))
    assert left[:, :3, :4].all() and left.sum() == 24 * 12


def test_markers_and_a_mask_the_wrong_way_round_are_named():
    masked = np.ma.masked_invalid(WIDE.to_numpy())
    with pytest.warns(UserWarning, match="-999, so the mask may be the wrong way round"):
        impute(masked.filled(-999), masked.mask, time_budget=0)
    with pytest.warns(UserWarning, match="-9999 looks like a marker"):
        impute(WIDE.replace(WIDE.a.max(), -9999), time_budget=0)


def test_stations_that_are_alike_are_not_taken_for_repeated_days():
    """Each is then matched by its name, and has an error of its own."""
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=96, freq="h")
    index = pd.MultiIndex.from_product([["a", "b", "c"], times], names=["station", "time"])
    wave = np.tile(np.sin(np.arange(96) * np.pi / 12), 3)
    values = rng.normal(np.column_stack([100 + 50 * wave, 60 - 9 * wave]))
    frame = pd.DataFrame(np.where(rng.random(values.shape) < 0.1, np.nan, values), index)
    model = krettah.Imputer(time_budget=0, random_state=0).fit(frame)
    assert np.size(model.series_errors_) == 6
    with pytest.raises(ValueError, match="has not seen 'z'"):
        model.transform(frame.rename(index={"b": "z"}))


def test_a_weekend_does_not_lengthen_a_gap_in_working_days():
    days = pd.bdate_range("2024-01-01", periods=60)
    series = pd.Series(np.sin(np.arange(60) / 5), days)
    series.iloc[[4, 5, 20, 21, 22, 23]] = np.nan
    filled = impute(series, max_gap="2d", effort="fast", random_state=0)
    assert list(np.flatnonzero(filled.isna())) == [20, 21, 22, 23]
