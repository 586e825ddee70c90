"""`transform` on other times, streams, and scikit-learn's conventions."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import krettah
from krettah import Imputer, KReTTaH
from krettah.core.observations import observe
from krettah.stacking.filling import Fills
from tests.definitions import (
    ENOUGH,
    interpolated,
    over_noise,
    rmse,
    sensors,
    smooth_tensor,
)

FAST = {"effort": "fast", "random_state": 0}
TIMES = pd.date_range("2024-01-01", periods=24 * 40, freq="h", name="time")
TRUTH, FRAME = (pd.DataFrame(x.T, TIMES, [*"abcdef"]) for x in sensors(days=40))
CUT = 24 * 28
pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed")


def error(filled, scale=1):
    truth, data = (x.loc[filled.index, filled.columns].to_numpy() for x in (TRUTH, FRAME))
    return rmse(filled / scale, truth, data)


@pytest.fixture(scope="module")
def model():
    return Imputer(**FAST).fit(FRAME[:CUT])


@pytest.fixture(scope="module")
def reference():
    return error(krettah.impute(FRAME, **FAST)[CUT:])


def test_later_times_are_filled_as_well_as_by_a_fit_to_everything(model, reference):
    trials = len(model.trials_)
    assert error(model.transform(FRAME[CUT:])) < 1.1 * reference
    assert error(model.transform(3 * FRAME[CUT:]), 3) < 1.3 * reference
    assert len(model.trials_) == trials


@pytest.mark.parametrize("length", [1, 2, 30])
def test_any_length_will_do(model, length):
    filled = model.transform(later := FRAME[CUT : CUT + length])
    assert filled.index.equals(later.index)
    assert np.abs(filled - TRUTH[CUT : CUT + length]).max(axis=None) < 3


def test_the_fitted_tensor_gets_what_fit_transform_gave():
    model = Imputer(**FAST)
    pd.testing.assert_frame_equal(model.fit_transform(FRAME[:200]), model.transform(FRAME[:200]))


def test_other_data_of_the_fitted_shape_is_not_given_the_old_values():
    (truth, data), model = sensors(), Imputer(**FAST)
    later, known = data[:, 250:], truth[:, 250:]
    filled = model.fit(data[:, :230]).transform(later)
    assert rmse(filled, known, later) < 0.5 * rmse(interpolated(later), known, later)


def test_the_local_kernel_stands_in_for_models_that_cannot_be_carried_over(model):
    """Their weight must not pass to the others, which were chosen only to complement them."""
    stack, short = model.model_, observe(FRAME[CUT : CUT + 48].to_numpy())
    stuck = KReTTaH(time_axis=0, row_axes=(0,), max_iter=1).fit(FRAME[:CUT]).model_
    kept = KReTTaH(time_axis=0, row_axes=(1,), ranks=1, max_iter=5).fit(FRAME[:CUT]).model_

    def low_rank(models, weights):
        part = stack.parts["KReTTaH"]
        states = [part.states[0]._replace(model=each) for each in models]
        parts = stack.parts | {"KReTTaH": replace(part, states=states, weights=weights)}
        return Fills(stack.task(short, {0}), stack.series.levels, parts).base[~short.mask()]

    local, poor = low_rank([stuck], [1.0]), low_rank([kept], [1.0])
    mixed = low_rank([stuck, kept], [0.9, 0.1])
    assert np.linalg.norm(mixed - local) < 0.15 * np.linalg.norm(poor - local)


def test_series_are_matched_by_label(model):
    for data in FRAME[:CUT], FRAME[CUT:]:
        shuffled = model.transform(data[[*"fcabed"]])
        assert list(shuffled) == [*"fcabed"]
        pd.testing.assert_frame_equal(shuffled[data.columns], model.transform(data))
    assert error(model.transform(FRAME[CUT:][["c", "a"]])) < 0.8
    with pytest.raises(ValueError, match="has not seen 'z'"):
        model.transform(FRAME.rename(columns={"b": "z"}))
    with pytest.raises(ValueError, match="only along axis 0"):
        model.transform(FRAME.to_numpy()[:, :5])


@pytest.mark.parametrize("settings", [{"split": 1}, {"row_axes": (0, 2), "merge_axes": True}])
def test_one_model_holds_u_and_k_fixed(settings):
    truth, data = smooth_tensor((12, 70, 5))
    model = KReTTaH(time_axis=1, scaling="global", **ENOUGH | settings).fit(data[:, ::2])
    before = model.reconstruct()
    for part in np.s_[:, :0:-2], np.s_[:, 11:20]:
        assert over_noise(model.transform(data[part]), truth[part], data[part]) < 4.5
    assert_array_equal(model.reconstruct(), before)


@pytest.mark.parametrize("settings", [{"split": 2, "time_axis": 1}, {"split": 1}])
def test_one_model_refuses_where_u_cannot_be_carried_over(settings):
    data = smooth_tensor()[1]
    model = KReTTaH(max_iter=20, **settings).fit(data)
    with pytest.raises(ValueError, match="not the tensor that was fitted"):
        model.transform(data[:, ::-1])


def days(frame):
    return (frame[first : first + 24] for first in range(0, len(frame), 24))


@pytest.mark.slow
def test_a_stream_of_days(model, reference, tmp_path):
    model = copy.copy(model)
    filled = pd.concat([model.partial_fit(day).transform(day) for day in days(FRAME[CUT:-24])])
    assert error(filled) < 1.15 * reference
    model.save(tmp_path / "model")
    for own in model, (loaded := krettah.load(tmp_path / "model")):
        assert own.partial_fit(FRAME[-24:]) is own
    assert_array_equal(loaded.interval(FRAME[-24:]), model.interval(FRAME[-24:]))


@pytest.mark.slow
def test_a_stream_follows_drift_in_bounded_memory():
    """After the change each series follows another partner, so what was learned misleads."""
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((2400, 2))
    truth = np.vstack([sources[:600, [0, 0, 1, 1]], sources[600:, [0, 1, 0, 1]]])
    data = np.where(
        rng.random(truth.shape) < 0.15, np.nan, truth + rng.normal(0, 0.05, truth.shape)
    )
    model = Imputer(time_axis=0, **FAST).partial_fit(data[:600])
    stale, sizes = rmse(model.transform(data[-300:]), truth[-300:], data[-300:]), []
    for stretch in np.split(data[600:], 6):
        filled = model.partial_fit(stretch).transform(stretch)
        sizes.append(model._stream.window.nbytes)
    assert rmse(filled, truth[-300:], data[-300:]) < 0.5 * stale
    assert sizes[-1] == sizes[2] and len(pickle.dumps(model._stream.recent.gap_values)) < 100


def test_a_pipeline_with_a_split_and_in_cross_validation():
    target = TRUTH.sum(axis=1)[:300]
    pipeline = make_pipeline(Imputer(**FAST), Ridge()).set_output(transform="pandas")
    train, test, y_train, y_test = train_test_split(FRAME[:300], target, random_state=0)
    assert pipeline.fit(train, y_train).score(test, y_test) > 0.97
    assert list(pipeline[:-1].get_feature_names_out()) == [*"abcdef"]
    assert cross_val_score(pipeline, FRAME[:300].to_numpy(), target, cv=2).min() > 0.95
    assert list(pipeline[0].fit_transform(FRAME[:50].to_numpy())) == [f"x{k}" for k in range(6)]


def test_a_second_argument_of_the_datas_shape_is_the_mask():
    truth, data = smooth_tensor()
    model, seen = KReTTaH(max_iter=3), ~np.isnan(data)
    expected = model.fit_transform(data)
    assert_array_equal(model.fit_transform(truth, seen), expected)
    assert_allclose(model.fit_transform(data, np.arange(12)), expected)


def without_predict(base):
    """The checks call `predict` with samples, and ours takes indices; so they do not see it."""

    def absent(self):
        raise AttributeError("predict")

    return type(
        f"{base.__name__}Transformer",
        (base,),
        {"predict": property(absent), "__module__": __name__},
    )


ImputerTransformer, KReTTaHTransformer = map(without_predict, (Imputer, KReTTaH))
EXPECTED_FAILURES = {
    "check_n_features_in_after_fitting": "refused in our words, which name the shapes",
    "check_fit2d_predict1d": "refused in our words, since a vector is a single series",
    "check_estimators_empty_data_messages": "refused in our words: there is no observed entry",
    "check_dtype_object": "an entry that is no number is a ValueError here, not a TypeError",
}


@parametrize_with_checks(
    [
        ImputerTransformer(time_budget=0, random_state=0),
        KReTTaHTransformer(time_axis=0, row_axes=(1,), max_iter=5),
    ],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES,
    xfail_strict=True,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
