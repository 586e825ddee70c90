"""Odd but valid data, bad data, and labelled types, through both estimators."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import krettah
from tests.definitions import hidden_error, over_noise, smooth_tensor

TRUTH, DATA = smooth_tensor((8, 20, 3))
SEEN = ~np.isnan(DATA)

pytestmark = pytest.mark.filterwarnings("ignore:The model does not beat")


@pytest.fixture(scope="module", params=["KReTTaH", pytest.param("impute", marks=pytest.mark.slow)])
def fill(request):
    def run(data, mask=None, **options):
        if request.param == "KReTTaH":
            return krettah.KReTTaH(max_iter=25, ranks=16, **options).fit_transform(data, mask)
        return krettah.impute(data, mask, random_state=0, effort="fast", **options)

    # The short, untuned fit must do as well as it does on the plain data; `impute`, near the noise.
    run.limit = 1.2 * over_noise(run(DATA), TRUTH, DATA) if request.param == "KReTTaH" else 3.5
    return run


def test_layout_mask_type_and_values_under_the_mask_change_nothing(fill):
    np.random.seed(0)
    expected = fill(DATA)
    frozen = np.asfortranarray(DATA)
    frozen.flags.writeable = False
    assert_array_equal(fill(frozen), expected)
    for garbage, dtype in (np.inf, bool), (-1e300, np.uint8), (7.0, float):
        assert_array_equal(fill(np.where(SEEN, DATA, garbage), SEEN.astype(dtype)), expected)
    masked = fill(np.ma.masked_array(np.where(SEEN, DATA, 1e9), ~SEEN))
    assert np.ma.isMaskedArray(masked) and not masked.mask.any()
    assert_array_equal(masked, expected)
    assert np.random.random() == np.random.RandomState(0).random()


@pytest.mark.parametrize(
    ("dtype", "result"), [("u1", "f8"), (">i4", "f8"), ("f4", "f4"), ("f2", "f4")]
)
def test_number_types(fill, dtype, result):
    data = (20 * TRUTH).astype(dtype)
    filled = fill(data, SEEN)
    assert filled.dtype == result
    assert_array_equal(filled[SEEN], data[SEEN])
    assert over_noise(filled / 20, TRUTH, DATA) < fill.limit


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-12, "f4"), (1e12, "f4"), (1e-200, "f8"), (1e200, "f8")]
)
def test_extreme_scales(fill, scale, dtype):
    assert over_noise(fill((DATA * scale).astype(dtype)) / scale, TRUTH, DATA) < fill.limit


def test_small_variation_on_a_large_level(fill):
    assert over_noise(fill(DATA + 1e9) - 1e9, TRUTH, DATA) < max(fill.limit, 12)  # a line has 22


@pytest.mark.parametrize("value", [0.0, -3.7, 1e12])
def test_constant_data(fill, value):
    assert_allclose(fill(np.where(SEEN, value, np.nan)), value, rtol=1e-6)


@pytest.mark.parametrize("shape", [(1, 8, 60), (8, 1, 60, 1), (8, 60, 1)])
def test_axes_of_length_one(fill, shape):
    filled = fill(DATA.reshape(shape))
    assert filled.shape == shape
    means = np.nanmean(DATA, axis=(1, 2), keepdims=True) + 0 * TRUTH
    error = hidden_error(filled.reshape(DATA.shape), TRUTH, DATA)
    assert error < 0.6 * hidden_error(means, TRUTH, DATA)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    "data",
    [
        [[1, 2, 3], [2, None, 6], [3, 6, 9]],
        [[1.0, 2, np.nan, 4, 5]],
        [[2.0], [np.nan], [4]],
        [[np.nan, 3], [np.nan, np.nan]],
    ],
)
def test_tiny_matrices(fill, data):
    filled, values = fill(data), np.array(data, float)
    assert np.nanmin(values) - 1e-6 <= filled.min() <= filled.max() <= np.nanmax(values) + 1e-6


def test_mostly_empty_background_and_true_zeros(fill):
    truth = np.zeros((40, 20, 3))
    truth[10:18] = TRUTH
    data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
    filled = fill(data)
    assert not filled[data == 0].any()
    assert over_noise(filled, truth, data) < fill.limit


def test_nothing_missing(fill):
    filled = fill(TRUTH)
    assert_array_equal(filled, TRUTH)
    assert not np.shares_memory(filled, TRUTH)


@pytest.mark.parametrize(
    ("lost", "named", "limit"),
    [
        (np.s_[:, 7], "7 of axis 1", 0.15),
        (np.s_[3], "3 of axis 0", 0.6),
        (np.s_[:, 18:], "18, 19", 0.7),
    ],
)
def test_a_missing_slice_is_named_and_filled_from_the_others(fill, lost, named, limit):
    data = DATA.copy()
    data[lost] = np.nan
    with pytest.warns(UserWarning, match=f"at {named}"):
        filled = fill(data, time_axis=1)
    assert np.linalg.norm((filled - TRUTH)[lost]) < limit * np.linalg.norm(TRUTH[lost])


def test_bounds_apply_to_filled_entries_only(fill):
    filled = fill(DATA, bounds=(2, 3))
    assert (filled[~SEEN].min(), filled[~SEEN].max()) == (2, 3)
    assert_array_equal(filled[SEEN], DATA[SEEN])


def test_data_frame(fill):
    index = pd.date_range("2024-01-01", periods=20, name="when")
    frame = pd.DataFrame(DATA[:, :, 0].T, index, list("abcdefgh")).astype({"b": "Float64"})
    frame["e"] = np.nan
    with pytest.warns(UserWarning, match="at e of 'columns'"):
        filled = fill(frame, time_axis="when")
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame.astype(float))
    assert filled.notna().all(axis=None)


def test_data_array_with_a_mask_in_another_order(fill):
    coords = {"edge": list("abcdefgh")}
    array = xarray.DataArray(TRUTH, coords, ("edge", "time", "run"), "flow", {"units": "veh"})
    mask = array.copy(data=SEEN).transpose().isel(edge=slice(None, None, -1))
    expected = array.copy(data=fill(DATA, time_axis=1))
    xarray.testing.assert_identical(fill(array, mask, time_axis="time"), expected)


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (DATA * np.nan, None, "no observed entry"),
        (np.zeros((0, 3)), None, "no observed entry"),
        ([[1, np.inf], [2, 3]], None, r"infinite.*\(0, 1\)"),
        (DATA, SEEN[0], r"shape, \(8, 20, 3\)"),
        (DATA, SEEN * 0.5, "only true or 1"),
        (3.0, None, "two axes"),
        (DATA * 1j, None, "real numbers"),
        ([["a", "b"], ["c", "d"]], None, "real numbers"),
    ],
)
def test_bad_data(fill, data, mask, message):
    with pytest.raises(ValueError, match=message):
        fill(data, mask)
