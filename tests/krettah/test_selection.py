from dataclasses import replace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

import krettah
from krettah import Imputer, KReTTaH
from krettah.core.axes import find_axes
from krettah.core.baselines import simple_fills
from krettah.core.holdout import hold_out
from krettah.core.observations import observe
from krettah.model.arrangement import Arrangement
from krettah.search import moves, policy
from krettah.search.climber import Chain
from krettah.stacking import crop as cropping
from krettah.stacking.crop import choose_crop, crop
from krettah.tuning import LCurve
from tests.definitions import hidden_error, interpolated, ring_flows, smooth_tensor

TRUTH, DATA = smooth_tensor((20, 40, 6), noise=0.1, seen=0.4)

pytestmark = pytest.mark.slow


def fast(**options):
    return Imputer(**{"effort": "fast", "random_state": 0, **options})


def test_no_settings_reach_the_noise_and_estimate_their_error():
    model = Imputer(random_state=0)
    error = hidden_error(model.fit_transform(DATA), TRUTH, DATA)
    assert error < 1.25 * 0.1 / np.sqrt(np.mean(TRUTH**2))
    assert_allclose(model.estimated_error_, error, rtol=0.15)
    assert model.estimated_error_ < model.baseline_error_
    assert (model.time_axis_, model.baseline_) == (1, "interpolation")
    assert len(model.settings_) > 1
    assert_allclose(sum(settings["weight"] for settings in model.settings_), 1)
    assert_allclose(
        model.predict(np.argwhere(TRUTH > 3)), model.reconstruct()[TRUTH > 3], rtol=1e-5
    )
    assert f"{model.estimated_error_:.4g}" in model.summary()


def test_the_seed_decides_the_result_whatever_the_workers():
    expected = fast(n_jobs=1).fit_transform(DATA)
    assert_array_equal(fast(n_jobs=2).fit_transform(DATA), expected)
    assert not np.array_equal(fast(random_state=1).fit_transform(DATA), expected)


def test_a_dask_cluster_gives_the_same_result():
    from distributed import Client, LocalCluster, get_task_stream

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):  # noqa: SIM117
        with joblib.parallel_config(backend="dask"), get_task_stream() as stream:
            filled = fast(callback=lambda fraction: None).fit_transform(DATA)
    assert len(stream.data) > 4
    assert_array_equal(filled, fast().fit_transform(DATA))


def test_blas_has_one_thread_during_the_fits_and_its_own_afterwards():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2):
        before = threads()
        fast(callback=lambda done: seen or seen.append(threads())).fit(DATA)
        assert (seen, threads()) == ([{1}], before)


def test_a_time_budget_cuts_the_search_short():
    model = Imputer(time_budget=0, random_state=0)
    assert np.isfinite(model.fit_transform(DATA)).all()
    assert len(model.trials_) == 1


def test_thorough_effort_tries_more_and_loses_nothing():
    truth, data = smooth_tensor((10, 30, 5), noise=0.1)
    alone = {"seasons": "drop"}  # it is as good as KReTTaH here, which ends the search early
    quick, thorough = fast(ingredients=alone), fast(effort="thorough", ingredients=alone)
    errors = [hidden_error(model.fit_transform(data), truth, data) for model in (quick, thorough)]
    later = [sum(t["round"] != "scout" for t in model.trials_) for model in (quick, thorough)]
    assert errors[1] < 1.02 * errors[0] and later[1] > 2 * later[0]


def test_the_members_are_estimators_whose_clones_refit_alike():
    model = fast().fit(DATA)
    assert_allclose(model.weights_.sum(), 1)
    assert len(model.estimators_) == len(model.weights_) and (np.diff(model.weights_) <= 0).all()
    for member in model.estimators_:
        assert type(member) is KReTTaH
        error = hidden_error(member.transform(DATA), TRUTH, DATA)
        assert hidden_error(clone(member).fit_transform(DATA), TRUTH, DATA) < 1.1 * error


@pytest.fixture
def only(monkeypatch):
    """Make the search try these moves and no others."""

    def restrict(*chosen):
        for name in moves.PROGRAMS:
            monkeypatch.setitem(moves.PROGRAMS, name, list(chosen) * (name == "screen"))

    return restrict


def gain(model, test):
    """The least held-out error with a setting, over the least without it."""
    with_it, without = ([t["error"] for t in model.trials_ if test(t) == has] for has in (1, 0))
    return min(with_it) / min(without)


def test_a_power_helps_where_a_root_has_low_rank(only):
    only(moves.power)
    rng = np.random.default_rng(0)
    truth = (rng.random((40, 6)) ** 3 @ rng.random((6, 60)) ** 3) ** 2
    model = Imputer(random_state=0).fit(np.where(rng.random(truth.shape) < 0.7, truth, np.nan))
    assert gain(model, lambda trial: trial["power"] < 1) < 0.9


def test_lags_help_where_one_series_leads_another(only):
    only(moves.no_time_smoothing, moves.lags)
    rng = np.random.default_rng(0)
    source = rng.standard_normal((4, 404))
    truth = np.concatenate([source[:, k : k + 400] for k in range(4)])
    data = np.where(rng.random(truth.shape) < 0.8, truth, np.nan)
    assert gain(Imputer(time_axis=1, random_state=0).fit(data), lambda t: t["lags"] > 1) < 0.8


def test_hadamard_factors_help_where_coefficients_are_sparse(only):
    only(moves.ranks, moves.hadamard)
    rng = np.random.default_rng(0)
    codes = rng.standard_normal((16, 900)) * (rng.random((16, 900)).argsort(axis=0) < 2)
    truth = rng.standard_normal((50, 16)) @ codes + 0.03 * rng.standard_normal((50, 900))
    data = np.where(rng.random(truth.shape) < 0.45, truth, np.nan)
    model = Imputer(time_axis=None, random_state=0).fit(data)
    assert gain(model, lambda trial: trial["hadamard"] != (1, 1)) < 0.7
    assert 0.7 < model.estimated_error_ / hidden_error(model.transform(data), truth, data) < 2


def test_a_second_kernel_helps_where_fast_and_slow_variation_mix():
    rng = np.random.default_rng(0)
    slow = ndimage.gaussian_filter1d(rng.standard_normal((30, 400)), 12, mode="wrap")
    truth = slow / slow.std() + rng.standard_normal((30, 2)) @ rng.standard_normal((2, 400))
    data = np.where(rng.random(truth.shape) < 0.4, truth, np.nan)
    model = Imputer(time_axis=1, random_state=0)
    with pytest.MonkeyPatch.context() as patch:
        tuned = [moves.ranks, moves.time_smoothing, moves.shrinkage, moves.second_kernel]
        patch.setitem(moves.PROGRAMS, "screen", tuned)
        assert gain(model.fit(data), lambda trial: trial["n_kernels"] > 1) < 0.95


@pytest.mark.parametrize("forced", [False, True])
def test_what_is_chosen_on_a_crop_is_valid_on_the_whole(monkeypatch, only, forced):
    """Only an entry outside the crop is negative. A power is not tried, and would do no harm."""

    def force(climber):
        climber.best = climber._fit(replace(climber.current, power=0.5), None, np.inf)

    def cut(data, *arguments):
        crops.append(choose_crop(data, 4000, *arguments[1:]))
        return crops[-1]

    crops = []
    for name in "_CROP_FROM", "_SMALLEST_CROP", "_ENTRIES_PER_WORK":
        monkeypatch.setattr(cropping, name, 1)
    monkeypatch.setattr(cropping, "choose_crop", cut)
    only(*[force] * forced, moves.power)
    if forced:
        monkeypatch.setattr(Chain, "pool", property(lambda _: [], lambda *_: None), raising=False)
        monkeypatch.setattr(policy, "CHAINS", 1)
    truth, data = smooth_tensor((40, 30, 30), noise=0.1, seen=0.5)
    data[0, 0, 0] = -0.2
    model = fast(time_axis=1)
    assert hidden_error(model.fit_transform(data), truth, data) < 0.2 / np.sqrt(np.mean(truth**2))
    ((rows, *_),) = crops
    assert 0 not in rows
    whole = [trial for trial in model.trials_ if trial["round"] == "scale up"]
    assert whole and all((trial["power"] < 1) == forced for trial in whole)


def test_sparse_input_of_order_five():
    truth, data = smooth_tensor((7, 12, 7, 7, 7), seen=0.1)
    where = np.nonzero(~np.isnan(data))
    model = fast().fit(sparse.coo_array((data[where], where), shape=data.shape))
    assert hidden_error(model.reconstruct(), truth, data) < 0.06


@pytest.mark.parametrize("conserved", [True, False])
def test_the_graph_prior_is_used_only_where_it_helps(conserved):
    edges, truth, data = ring_flows(conserved)
    model = Imputer(edges=edges, random_state=0)
    limit = (
        0.9 * hidden_error(krettah.impute(data, random_state=0), truth, data) if conserved else 0.05
    )
    assert hidden_error(model.fit_transform(data), truth, data) < limit
    weight = sum(s["weight"] for s in model.settings_ if s["divergence"] >= 0.01)
    assert weight > 0.8 if conserved else weight < 0.2


def test_the_edge_axis_tells_two_axes_of_one_length_apart():
    edges, _, data = ring_flows()
    data = np.hstack([data, data[::-1, :35]]).T
    right, wrong = (Imputer(edges=edges, edge_axis=k, random_state=0).fit(data) for k in (1, 0))
    assert right.estimators_[0].regularizer[0].axis == 1
    assert right.settings_[0]["divergence"] >= 0.01 > wrong.settings_[0]["divergence"]
    with pytest.raises(ValueError, match="different axes"):
        fast(edges=edges, edge_axis=1, time_axis=1).fit(data)


def test_time_axis_is_found_or_found_absent():
    rng = np.random.default_rng(0)
    assert find_axes(observe(DATA.transpose(1, 2, 0)), None, rng).time == 0
    assert find_axes(observe(rng.permutation(DATA, axis=1)), None, rng).time is None
    anatomy = 100 * ndimage.gaussian_filter(rng.standard_normal((20, 20, 1)), 2)
    movie = anatomy + ndimage.gaussian_filter1d(rng.standard_normal((20, 20, 30)), 1)
    axes = find_axes(observe(movie), None, rng)
    assert (axes.time, axes.ordered) == (2, (0, 1))


@pytest.mark.parametrize("length", [1, 12, 96])
def test_held_out_entries_copy_the_gaps(length):
    def mean_run(mask):
        return mask.sum() / (np.diff(mask.astype(int), prepend=0) == 1).sum()

    rng = np.random.default_rng(0)
    gaps = np.repeat(rng.random((30, 20, 96 // length)) < 0.25, length, axis=2)
    data = observe(np.ones(gaps.shape), ~gaps)
    held = data.subset(hold_out(data, 0.1, 0))
    assert_allclose(len(held) / len(data), 0.1, atol=0.015)
    assert 0.6 * length <= mean_run(held.mask()) <= 1.4 * length


def test_scattered_gaps_are_no_outage_however_many():
    seen = np.random.default_rng(0).random((600, 30)) < 0.07
    data = observe(np.ones(seen.shape) * np.arange(30), seen)
    held = data.subset(hold_out(data, 0.1, 0)).mask()
    assert (held.sum(axis=0) < 0.5 * seen.sum(axis=0)).all()


def test_baselines_agree_with_numpy():
    gaps = np.isnan(DATA)
    fills = simple_fills(observe(DATA), np.flatnonzero(gaps), 1)

    assert_allclose(fills["interpolation"], interpolated(DATA.swapaxes(1, 2)).swapaxes(1, 2)[gaps])
    assert_allclose(fills["series mean"], (np.nanmean(DATA, 1, keepdims=True) + 0 * TRUTH)[gaps])


@pytest.mark.parametrize("rows", [(0,), (2,), (0, 2)])
@pytest.mark.parametrize("lags", [1, 3])
def test_arrangements_are_undone(rows, lags):
    layout, data = Arrangement(TRUTH.shape, rows, 1, lags), observe(TRUTH)
    arranged = layout.apply(data)
    assert (np.diff(arranged.positions) > 0).all()
    tensor = arranged.paste(np.full(arranged.shape, np.nan))
    for lag, copy in enumerate(tensor if lags > 1 else [tensor]):
        assert_array_equal(layout.undo(copy, lag), TRUTH)
    assert_array_equal(tensor.ravel()[layout.positions(data.positions)], np.tile(data.values, lags))


def test_a_crop_is_a_subtensor():
    kept = choose_crop(observe(DATA), 2000, {1}, 1)
    part = crop(observe(DATA), kept)
    assert part.size <= 2000
    assert_array_equal(part.paste(np.full(part.shape, np.nan)), DATA[np.ix_(*kept)])


@pytest.mark.parametrize("truth", [None, TRUTH])
def test_grid_search(truth):
    grid = {"alpha": [1.0, 1e4], "ranks": [1, 4]}
    search = krettah.grid_search(KReTTaH(max_iter=20), grid, DATA, truth=truth)
    assert search.best_params == {"alpha": 1.0, "ranks": 4}
    assert len(search.results) == 4
    error = np.linalg.norm(search.best_estimator.reconstruct() - TRUTH) / np.linalg.norm(TRUTH)
    if truth is None:
        error = hidden_error(search.best_estimator.reconstruct(), TRUTH, DATA)
    reported = min(result["error"] for result in search.results)
    assert_allclose(reported, error, rtol=0.3 if truth is None else 1e-9)


def test_l_curve():
    curve = krettah.l_curve(KReTTaH(max_iter=30), [10, 0.1, 1, 30], DATA)
    assert (np.diff(curve.fidelity) > 0).all() and (np.diff(curve.penalty) < 0).all()
    assert len(krettah.plot_l_curve(curve).lines) == 2
    sharp = LCurve(
        np.arange(1.0, 7), np.array([1, 1, 1, 1.1, 10, 99]), np.array([1e3, 99, 10, 1.1, 1, 1])
    )
    assert sharp.corner == 4
