"""Each structure is filled near its noise floor, and by the ingredient that is there for it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import signal

import krettah
from krettah import Imputer
from krettah.core.axes import Axes
from krettah.core.holdout import folds
from krettah.core.observations import observe
from krettah.core.periods import find_periods
from krettah.core.task import Task
from krettah.ingredients import evolving
from krettah.ingredients.profiles import Profiles
from tests.definitions import autoregression, rmse

NOISE = 0.05


def runs(rng, shape, length, share):
    lost = rng.random((shape[0], shape[1] // length + 1)) < share
    return np.repeat(lost, length, axis=1)[:, : shape[1]]


def one_leads_another(rng):
    source = autoregression(rng, (1, 1502), 0.3)[0]
    gaps = runs(rng, (2, 1500), 10, 0.2) & [[False], [True]]
    return np.array([source[2:], 2 * source[:-2] - source[1:-1]]), gaps, 1


def curved_relation(rng):
    x = rng.uniform(-2, 2, 1500)
    return (
        np.array([x, np.abs(x), rng.normal(size=1500)]).T,
        rng.random((1500, 3)) < [0, 0.2, 0],
        None,
    )


def repeats_without_a_period(rng):
    beat = np.cumsum(np.random.default_rng(5).normal(size=40)) * np.hanning(40)
    signal = np.concatenate([np.r_[beat, np.zeros(rng.integers(3, 30))] for _ in range(60)])
    inside = np.abs(signal) > 0
    return signal[None], runs(rng, (1, len(signal)), 8, 0.08) & inside, 1


def spectral_lines(rng):
    t = np.arange(3000)
    return (np.sin(t / 1.977) + np.sin(t / 4.11 + 1))[None], runs(rng, (1, 3000), 150, 0.15), 1


def test_short_records_are_filled_as_by_their_true_covariance(tmp_path):
    """Ten visits of each patient. So few must not give a patient weights of their own."""
    rng = np.random.default_rng(0)
    mixing = np.cumsum(np.linalg.qr(rng.normal(size=(10, 10)))[0] * 0.7 ** np.arange(10), axis=0)
    truth, covariance = rng.normal(size=(600, 10)) @ mixing.T, mixing @ mixing.T

    def excess(filled, data):
        best = data.copy()
        for row, lost in zip(best, np.isnan(data), strict=True):
            weights = np.linalg.solve(covariance[~lost][:, ~lost], covariance[~lost][:, lost])
            row[lost] = row[~lost] @ weights
        return rmse(filled, truth, data) / rmse(best, truth, data)

    data = np.where(rng.random(truth.shape) < 0.25, np.nan, truth)
    model = Imputer(time_axis=1, effort="fast", random_state=0)
    assert excess(model.fit_transform(data), data) < 1.08
    assert max(model.shares_, key=model.shares_.get) == "profiles"
    model.save(tmp_path / "model")
    fewer = np.where(rng.random(truth.shape) < 0.05, np.nan, data)
    assert excess(krettah.load(tmp_path / "model").transform(fewer), fewer) < 1.1


def test_daily_totals_do_not_depend_on_units_and_serve_later_days():
    rng = np.random.default_rng(0)
    rates = rng.uniform(20, 200, (12, 1, 16)) * rng.uniform(0.7, 1.3, (12, 50, 1))
    truth = rng.poisson(rates).cumsum(axis=2) * 1.0
    data, axes = np.where(rng.random(truth.shape) < 0.3, np.nan, truth), Axes(3, 2, True, cycle=1)
    units, own = 10 ** rng.uniform(-3, 3, (12, 1, 1)), Profiles()
    state, fill = own.fit_fill(Task(observe(data[:, :40]), axes), True)
    scaled = own.fit_fill(Task(observe(units * data[:, :40]), axes), True)[1]
    np.testing.assert_allclose(scaled.values / units, fill.values, rtol=1e-4)
    later = data[:, 40:] + 1e4 * (np.arange(12) == 3)[:, None, None]
    filled = own.fill(Task(observe(later), axes, changed={1, 2}), state)
    assert np.isnan(filled[3]).all()  # it has left its profile, so another fill stands in
    # A Poisson count of 110 between two known totals varies by 7; longer gaps and ends by more.
    assert rmse(filled[4:], truth[4:, 40:], later[4:]) < 12


@pytest.mark.parametrize(
    ("make", "name", "limit"),
    [
        (one_leads_another, "regression", 2.9),  # the leader's noise is passed on
        (curved_relation, "clusters", 2.0),
        (repeats_without_a_period, "analogues", 2.0),
        (spectral_lines, "seasons", 1.15),
    ],
)
def test_a_structure(make, name, limit, tmp_path):
    def made(seed):
        signal, gaps, time_axis = make(rng := np.random.default_rng(seed))
        truth = rng.normal(signal, NOISE)
        return truth, np.where(gaps, np.nan, truth), time_axis

    (truth, data, time_axis), (later_truth, later, _) = made(0), made(1)
    model = Imputer(time_axis=time_axis, random_state=0)
    assert rmse(model.fit_transform(data), truth, data) < limit * NOISE
    assert max(model.shares_, key=model.shares_.get) == name
    assert rmse(model.transform(later), later_truth, later) < 1.2 * limit * NOISE
    model.save(tmp_path / "model")
    loaded = krettah.load(tmp_path / "model")
    assert_array_equal(loaded.sample(later, 1, 0), model.sample(later, 1, 0))


def grid_flows(conserved):
    """Flows around the cells of a grid, which are conserved at every node; or unrelated ones."""
    rng, side = np.random.default_rng(0), 6
    edges = [(k, k + 1) for k in range(side**2) if k % side < side - 1]
    edges += [(k, k + side) for k in range(side**2 - side)]
    flows = np.zeros((len(edges), 60)) if conserved else rng.normal(size=(len(edges), 60))
    for k in [k for k in range(side**2 - side) if k % side < side - 1] * conserved:
        cell = (k, k + 1), (k + 1, k + 1 + side), (k + side, k + side + 1), (k, k + side)
        flows[list(map(edges.index, cell))] += np.outer([1, 1, -1, -1], rng.normal(size=60))
    return edges, rng.normal(flows, NOISE)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("conserved", [True, False])
def test_edges_with_no_sensor_follow_conservation_only_where_it_holds(conserved):
    edges, truth = grid_flows(conserved)
    data = truth.copy()
    data[[6, 13, 22, 44]] = np.nan
    model = Imputer(edges=edges, time_axis=1, effort="fast", random_state=0)
    error = rmse(model.fit_transform(data), truth, data)
    assert error < (2 * NOISE if conserved else 1.1)  # the prior alone would give 1.5
    assert 0.5 < model.estimated_error_ * np.std(truth[np.isnan(data)]) / error < 2
    lower, upper = model.interval(data)
    assert 0.8 < ((lower <= truth) & (truth <= upper))[np.isnan(data)].mean() < 0.99


def test_a_loggers_counters_and_noise_do_not_harm_its_sensors():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(24, 3)) @ rng.normal(size=(3, 300)) + rng.normal(0, 0.03, (24, 300))
    extra = 3 * rng.normal(size=(4, 300))
    extra[:2] = np.abs(extra[:2]).cumsum(axis=1) % 20
    data = np.vstack([np.where(rng.random(truth.shape) < 0.6, truth, np.nan), extra])
    data[-1, 100:110] = np.nan
    others = dict.fromkeys(["regression", "clusters"], "drop")
    imputer = Imputer(time_axis=1, effort="fast", random_state=0, ingredients=others)
    filled, gaps = imputer.fit_transform(data), np.isnan(data[:24])
    assert (
        np.std((filled[:24] - truth)[gaps]) < 1.5 * 0.03 and np.abs(filled[-1, 100:110]).max() < 9
    )
    later = imputer.transform(data[:, :150])
    assert np.std((later[:24] - truth[:, :150])[gaps[:, :150]]) < 2 * 0.03


def test_a_field_seen_along_tracks_has_whole_tracks_held_out():
    rng, places = np.random.default_rng(0), np.arange(40)
    data = np.full((40, 400), np.nan)
    for start in rng.choice(np.arange(0, 380, 4), 60, replace=False):
        data[places, start + places // 4] = np.sin(places / 9 + start / 30)
    seen = observe(data)
    axes = Axes(2, 1, True, (0,), (0,))
    fold = next(folds(seen, axes, np.ones((1, 1), bool), 0.1, 0))
    assert set(np.bincount(fold.gaps)) == {40}


def test_an_evolving_season_is_filled_nearly_as_well_as_can_be():
    rng, steps = np.random.default_rng(0), np.arange(240)
    season = (rng.normal(0, 1, 12) + rng.normal(0, 0.15, (20, 12)).cumsum(axis=0)).ravel()
    truth = season + steps / 50 + rng.normal(0, 0.02, 240)
    data = np.where(gaps := rng.random(240) < 0.1, np.nan, truth)
    # Each month is a random walk, so the best fill errs by that step over the root of 2, or more.
    assert np.std((evolving.fill(data, 12) - truth)[gaps]) < 1.4 * 0.15 / 2**0.5


def test_monthly_totals_follow_their_months_working_days():
    days = pd.date_range("2001", "2016-12-31")
    working = pd.Series(days.day_of_week < 5, days).resample("MS").sum().to_numpy(float)
    rng = np.random.default_rng(0)
    truth = rng.normal(working, 0.1)
    data = np.where(rng.random(len(truth)) < 0.15, np.nan, truth)
    by_month = np.resize(np.nanmean(data.reshape(-1, 12), axis=0), len(data))
    assert rmse(evolving.fill(data, 12), truth, data) < 0.85 * rmse(by_month, truth, data)


def test_a_long_period_is_found_to_the_step():
    for seed in range(4):
        rng, steps = np.random.default_rng(seed), np.arange(6000)
        slow = signal.lfilter([0.1], [1, -0.99], rng.normal(size=6000))
        data = observe((np.sin(2 * np.pi * steps / 144) + slow)[:, None])
        assert find_periods(data, Axes(2, 0, True))[0] == 144


@pytest.mark.parametrize("dropout", [False, True])
@pytest.mark.slow
def test_short_series_do_not_give_their_held_out_values_away(dropout):
    """Their levels, and which of them are alike, would. Lost ends are held out as ends."""
    rng, steps = np.random.default_rng(0), np.arange(6)
    truth = rng.normal(size=(1200, 6)).cumsum(axis=1)
    gaps = steps >= rng.integers(3, 9, (1200, 1)) if dropout else rng.random(truth.shape) < 0.25
    data, model = np.where(gaps, np.nan, truth), Imputer(time_axis=1, random_state=0)
    data[:, 0] = truth[:, 0]
    error = rmse(model.fit_transform(data), truth, data) / rmse(0 * truth, truth, data)
    lower, upper = model.interval(data)
    assert 0.84 < ((lower <= truth) & (truth <= upper))[np.isnan(data)].mean() < 0.95
    assert 0.8 < model.estimated_error_ / error < 1.3
