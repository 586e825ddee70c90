import os
import signal
import threading
import time

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import krettah
from experiments.datasets.clouds import cube
from krettah.core.axes import find_axes
from krettah.core.observations import observe
from krettah.tiles import graph
from krettah.tiles.tiling import Tiling
from tests.definitions import rmse

TILES = {"y": 24, "x": 24}
QUICK = {"effort": "fast", "random_state": 0, "ingredients": {"KReTTaH": "drop"}}


def labelled(values):
    times, (rows, columns) = pd.date_range("2024-01-01", periods=len(values)), values.shape[1:]
    coords = {"time": times, "y": np.arange(rows) / 4, "x": np.arange(columns) / 4}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


@pytest.fixture(scope="module")
def sea():
    truth, data = cube((20, 72, 64))
    array = labelled(data).chunk(time=3, y=50)
    return truth, array, krettah.Imputer(tiles=TILES, **QUICK).fit(array)


axes = st.tuples(st.integers(1, 30), st.integers(1, 12), st.integers(0, 15), st.integers(1, 9))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(axes, min_size=1, max_size=2), st.booleans())
def test_tiles_of_any_chunks_blend_back_into_the_cube(axes, in_panels):
    shape, steps, overlaps, chunks = zip(*axes, strict=True)
    tiling, values = Tiling(shape, steps, overlaps), np.random.default_rng(0).random(shape)

    def task(index):
        return lambda tile, _: np.stack([tile, np.ones(tile.shape)])

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(graph, "_PANEL_BYTES", 1500 if in_panels else 1e9)
        tiles = graph.map_tiles(task, da.from_array(values, chunks), tiling, 0, "tile")
        for smoothly in True, False:
            blend = lambda box, own, smoothly=smoothly: tiling.blend(box, own.items(), smoothly)  # noqa: E731
            found = graph.mosaic(blend, tiles, tiling, tiling.chunks, float)[0].compute()
            np.testing.assert_allclose(found, values, rtol=1e-12)


def test_tiles_that_disagree_leave_no_seam():
    tiling = Tiling((100,), (20,), (10,))
    tiles = {
        index: np.stack([np.full(30, index[0] % 2.0), np.ones(30)]) for index in tiling.indices()
    }
    blended = tiling.blend((slice(0, 100),), tiles.items(), True)[0]
    assert np.ptp(blended) == 1 and np.abs(np.diff(blended)).max() < 0.3


def test_scenes_are_not_all_held_at_once(monkeypatch):
    monkeypatch.setattr(graph, "_PANEL_BYTES", 4e5)
    values, held = da.ones((24, 200, 200), chunks=(1, 200, 200)).map_blocks(np.array), []
    tiling = Tiling(values.shape, (24, 20, 20), (0, 4, 4))
    tiles = graph.map_tiles(lambda _: lambda tile, _: tile.sum(), values, tiling, 0, "tile")

    def measure(key, result, tasks, state, worker):
        held.append(sum(getattr(each, "nbytes", 0) for each in state["cache"].values()))

    with dask.callbacks.Callback(posttask=measure):
        assert set(dask.compute(*tiles.values(), scheduler="synchronous")) == {24**3}
    assert max(held) < values.nbytes / 4


def test_the_result_is_lazy_labelled_and_as_good_as_one_piece(sea):
    truth, array, imputer = sea
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        lazy, bounds = imputer.transform(array), imputer.interval(array, 0.9)
    assert (lazy.name, lazy.attrs, lazy.dtype) == ("sst", {"units": "K"}, np.float32)
    assert lazy.coords.equals(array.coords)
    filled, lower, upper = (each.values for each in dask.compute(lazy, *bounds))
    gaps = np.isnan(array.values)
    for result in filled, lower, upper:
        np.testing.assert_array_equal(result[~gaps], truth[~gaps])
    whole = krettah.impute(array, **QUICK).values
    errors = [np.sqrt(np.mean((each - truth)[gaps] ** 2)) for each in (filled, whole)]
    assert errors[0] < 1.05 * errors[1]
    assert 0.82 < ((lower <= truth) & (truth <= upper))[gaps].mean() < 0.97
    assert imputer.estimated_error_ == pytest.approx(errors[0] / truth.mean(), rel=0.3)
    assert "Tiles: 9 of 20 x " in imputer.summary()


@pytest.mark.slow
def test_chunks_and_threads_do_not_change_the_result(sea):
    _, array, imputer = sea
    other = krettah.impute(array.chunk(time=-1, y=7, x=33), tiles=TILES, n_jobs=2, **QUICK)
    first = imputer.transform(array).compute(scheduler="synchronous")
    xr.testing.assert_identical(other.compute(scheduler="threads", num_workers=3), first)


def test_land_cloud_and_complete_tiles():
    truth, data = cube((20, 40, 200))
    data[:, :, :50], data[:, :, 150:] = np.nan, truth[:, :, 150:]
    data[:, 20, 100] = np.nan
    array = labelled(data).chunk()
    with pytest.warns(
        UserWarning, match="Nothing is observed .* within time 0 to 19, y 0 to 39, x "
    ):
        filled = krettah.impute(array, tiles={"x": 25}, **QUICK).values
    np.testing.assert_array_equal(np.isnan(filled).any(0), np.isnan(data).all(0))
    np.testing.assert_array_equal(filled[:, :, 150:], truth[:, :, 150:])
    filled = krettah.impute(array, tiles={"x": 25}, domain=array.x >= 50 / 4, **QUICK).values
    assert np.isnan(filled[:, :, :50]).all() and np.abs(filled - truth)[:, 20, 100].mean() < 0.5


def test_a_long_time_is_tiled_too():
    rng, hours = np.random.default_rng(0), np.arange(3000)[:, None]
    signal = np.sin(hours * np.pi / 12 + rng.random(4)) * [1, 10, 100, 1000] + hours / 300
    data = signal + rng.normal(0, 0.05, signal.shape) * [1, 10, 100, 1000]
    data[rng.random(data.shape) < 0.3] = np.nan
    filled = krettah.impute(data, time_axis=0, tiles={0: 700}, **QUICK)
    errors = np.where(np.isnan(data), filled - signal, np.nan) / [1, 10, 100, 1000]
    assert np.sqrt(np.nanmean(errors**2, axis=0)).max() < 0.05


@pytest.mark.slow
def test_options_act_on_tiles(sea):
    _, array, _ = sea
    rounded = array.round(1)
    options = {"bounds": (289, None), "max_gap": "2d", "inside": True, "rounding": True}
    filled = krettah.impute(rounded, tiles=TILES, **options, **QUICK).values
    whole = krettah.impute(rounded, **options, **QUICK).values
    np.testing.assert_array_equal(np.isnan(filled), np.isnan(whole))
    new = filled[np.isnan(array.values) & ~np.isnan(filled)]
    assert new.min() == 289 and np.abs(new - new.round(1)).max() < 1e-4


@pytest.mark.slow
def test_angles_wrap_in_tiles(sea):
    truth, array, _ = sea
    degrees = ((array - 288) * 15 % 360).rename("wind_direction")
    filled = krettah.impute(degrees, tiles=TILES, **QUICK).values
    errors = (filled - (truth - 288) * 15 + 180) % 360 - 180
    assert filled.min() >= 0 and filled.max() <= 360 and np.abs(errors).max() < 45


@pytest.mark.slow
def test_finished_tiles_are_reused_only_for_the_same_data(sea, tmp_path):
    _, array, _ = sea
    options = QUICK | {"random_state": None, "tiles": TILES, "checkpoint": tmp_path}
    first = krettah.impute(array, **options).values
    files = {path: path.stat().st_mtime_ns for path in sorted(tmp_path.glob("*.npy"))}
    (cut := files.popitem()[0]).write_bytes(cut.read_bytes()[:999])
    np.testing.assert_array_equal(krettah.impute(array, **options).values, first)
    assert files == {path: path.stat().st_mtime_ns for path in files}
    assert np.abs(krettah.impute(array + 5, **options).values - first - 5).max() < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tiles": "big"}, "'auto', or sizes"),
        ({"tiles": {"y": 0}}, "'auto', or sizes"),
        ({"tiles": {"lat": 10}}, "among .*'y'"),
        ({"tiles": "auto", "detection_limits": (0, None)}, "one piece"),
        ({"tiles": {"time": 4}, "inside": True}, "whole series"),
    ],
)
def test_bad_options(sea, options, message):
    with pytest.raises(ValueError, match=message):
        krettah.impute(sea[1], **options)


def test_bad_data(sea, tmp_path):
    _, array, imputer = sea
    with pytest.raises(ValueError, match="no observed entry"):
        krettah.impute(array * np.nan, tiles=TILES)
    with pytest.raises(ValueError, match="infinite within time 3, y 5, x 7"):
        imputer.transform(
            array.where(
                (array.y != 5 / 4) | (array.x != 7 / 4) | (array.time != array.time[3]), np.inf
            )
        ).compute()
    with pytest.raises(ValueError, match="laid out for"):
        imputer.transform(array[:5])
    with pytest.raises(ValueError, match="no model of the cube"):
        imputer.save(tmp_path / "model.zip")


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_tile(sea, tmp_path):
    _, array, imputer = sea
    lazy = krettah.impute(array, tiles=TILES, checkpoint=tmp_path, **QUICK)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        victim, done = next(iter(client.run(os.getpid).values())), {}

        def kill():
            while not done:
                time.sleep(0.005)
                done.update((path, path.stat().st_mtime_ns) for path in tmp_path.glob("[0-9]*.npy"))
            os.kill(victim, signal.SIGKILL)

        (killer := threading.Thread(target=kill, daemon=True)).start()
        filled = lazy.compute()
        killer.join()
    assert done == {path: path.stat().st_mtime_ns for path in done}
    xr.testing.assert_identical(filled, imputer.transform(array).compute())


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_clouds_show_which_axis_of_a_bare_array_is_time(sea, order):
    data = observe(sea[1].values.transpose(order))
    assert find_axes(data, None, np.random.default_rng(0)).time == order.index(0)


@pytest.mark.slow
def test_settings_that_fail_on_other_tiles_are_dropped():
    truth, data = cube((16, 30, 30))
    errors = [
        rmse(krettah.impute(data, None, 0, 0, effort="fast", tiles=tiles), truth, data)
        for tiles in (None, (16, 30, 15))
    ]
    assert errors[1] < 1.5 * errors[0]
