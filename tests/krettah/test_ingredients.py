"""Ingredients from outside the package, and dropping ours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krettah
from krettah import Imputer, Ingredient
from krettah.ingredients.registry import REGISTRY
from tests.definitions import interpolated, rmse, sensors

FAST = {"time_axis": 1, "effort": "fast", "random_state": 0}
NOISE = 0.05


def coded(seed):
    """The second series is a function of the first that only its owner could know."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(0, 1, 600)
    truth = np.array([first, 3 * np.sin(900 * first) + rng.normal(0, NOISE, 600)])
    return truth, np.where([np.zeros(600, bool), rng.random(600) < 0.3], np.nan, truth)


class Decoder(Ingredient):
    def candidates(self, task):
        return [500, 900]

    def fit(self, task, frequency):
        first, second = task.array()
        wave = np.sin(frequency * first)
        return {"frequency": frequency, "gain": 2 * np.nanmean(wave * second).round(1)}

    def fill(self, task, state):
        first = np.nan_to_num(task.array()[0], nan=0.5)
        return np.array([first, 3 * np.sign(state["gain"]) * np.sin(state["frequency"] * first)])


@pytest.mark.parametrize("registered", [False, True])
def test_a_new_ingredient_serves_everywhere(registered, monkeypatch, tmp_path):
    given = None if registered else {"decoder": Decoder()}
    if registered:
        monkeypatch.setitem(REGISTRY, "decoder", Decoder())
    (truth, data), (later_truth, later) = coded(0), coded(1)
    model = Imputer(ingredients=given, **FAST)
    assert rmse(model.fit_transform(data), truth, data) < 1.3 * NOISE
    assert model.shares_["decoder"] > 0.95 and "decoder" in model.summary()
    assert rmse(model.transform(later), later_truth, later) < 1.3 * NOISE
    lower, upper = model.interval(later)
    assert 0.8 < ((lower <= later_truth) & (later_truth <= upper))[np.isnan(later)].mean() < 0.99
    errors = (model.sample(later, 1, 0)[0] - later_truth)[np.isnan(later)]
    assert_allclose(np.median(np.abs(errors)) / 0.6745, 2**0.5 * NOISE, 0.4)
    model.partial_fit(later).save(tmp_path / "model")
    loaded = krettah.load(tmp_path / "model", ingredients=given)
    assert_array_equal(loaded.interval(later), model.interval(later))
    if not registered:
        with pytest.raises(ValueError, match=r"load\(path, ingredients=\{'decoder': \.\.\.\}\)"):
            krettah.load(tmp_path / "model")


TRUTH, DATA = sensors(days=8)


@pytest.fixture(scope="module")
def plain():
    return rmse(krettah.impute(DATA, **FAST), TRUTH, DATA)


@pytest.mark.parametrize("spread", [0, 1, 1e6])
def test_a_useless_one_costs_nothing(plain, spread):
    noise = 10 + spread * np.random.default_rng(0).standard_normal(DATA.shape)
    model = Imputer(ingredients={"noise": lambda _: noise}, **FAST)
    assert rmse(model.fit_transform(DATA), TRUTH, DATA) < 1.01 * plain
    assert model.shares_["noise"] < 0.01


def test_it_never_sees_the_entries_that_judge_it():
    model = Imputer(ingredients={"echo": lambda data: np.nan_to_num(data)}, **FAST).fit(DATA)
    assert model.shares_["echo"] < 0.02


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda data: 1 / 0, "ZeroDivisionError"),
        (lambda data: interpolated(data).T, "shape"),
        (lambda data: data, "NaN"),
        (lambda data: None, "not real numbers"),
        (lambda data: np.full(data.shape, np.inf), "as large"),
    ],
)
def test_a_broken_one_is_left_out_by_name(plain, function, reason):
    model = Imputer(ingredients={"mine": function}, **FAST)
    with pytest.warns(UserWarning, match=f"'mine' is left out.*{reason}"):
        assert rmse(model.fit_transform(DATA), TRUTH, DATA) < 1.01 * plain
    assert "mine" not in model.shares_


@pytest.mark.parametrize("name", REGISTRY)
def test_any_can_be_dropped(name):
    model = Imputer(ingredients={name: "drop"}, **FAST).fit(DATA)
    assert name not in model.shares_
    for data, truth in (DATA, TRUTH), (DATA[:, 50:], TRUTH[:, 50:]):
        assert rmse(model.transform(data), truth, data) < 0.7 * rmse(
            interpolated(data), truth, data
        )


def test_the_command_drops_by_name(run):
    np.save("in.npy", DATA)
    printed = run("impute in.npy -o out.npy --effort fast --drop krettah --drop local-kernel").out
    assert "interpolation" in printed and "KReTTaH" not in printed and "local kernel" not in printed
    assert "Choose among 'KReTTaH'" in run("impute in.npy -o other.npy --drop svd", 2).err


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([interpolated], "must be a dict"),
        ({"KReTTaH": interpolated}, "taken"),
        ({"mine": Decoder}, "instance"),
        (dict.fromkeys(REGISTRY, "drop"), "at least one"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        Imputer(ingredients=given).fit(DATA)
