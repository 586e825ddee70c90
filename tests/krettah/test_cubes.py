import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
import zarr
from distributed import LocalCluster

from experiments.datasets.clouds import cube
from krettah.cli import cluster
from krettah.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Consolidated metadata|Use `@`")]

TRUTH, DATA = cube((16, 36, 40))
TRUTH[:, :6, :8] = DATA[:, :6, :8] = np.nan
LAND, TIMES = np.isnan(TRUTH[0]), pd.date_range("2024-01-01", periods=16)
GAPS = np.isnan(DATA) & ~LAND
PACKING = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 288.0, "_FillValue": -9999}
TILES = "--tiles", "y=18,x=20"


@pytest.fixture(scope="module")
def address():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as found:
        yield found.scheduler_address


@pytest.fixture
def run(tmp_path, monkeypatch, address):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        sent = ["--dask", address] * ("--tiles" in words)
        assert main(["impute", *words, "--effort", "fast", "--drop", "krettah", *sent]) == status

    return run


def sea():
    coords = {"time": TIMES, "y": 5e6 - 30.0 * np.arange(36), "x": 4e5 + 30.0 * np.arange(40)}
    array = xr.DataArray(DATA, coords, name="sst", attrs={"units": "K"}).rio.write_crs(32633)
    array.encoding |= PACKING
    return array.to_dataset().assign_attrs(title="A sea")


def save_scenes(folder, order=range(16)):
    folder.mkdir()
    for k in order:
        options = {"compress": "lzw", "predictor": 2, "tags": {"SCENE": str(k)}}
        sea().sst[k].drop_vars("time").rio.to_raster(
            folder / f"S2_{TIMES[k]:%Y%m%d}.tif", **options
        )


def check(values):
    values = np.asarray(values)
    np.testing.assert_array_equal(np.isnan(values), np.isnan(TRUTH))
    assert np.abs(values - DATA)[~np.isnan(DATA)].max() < 0.0051
    line = xr.DataArray(DATA).interpolate_na("dim_0").values
    assert np.mean((values - TRUTH)[GAPS] ** 2) < 0.5 * np.nanmean((line - TRUTH)[GAPS] ** 2)


@pytest.mark.parametrize(("version", "flags"), [(2, ()), (3, TILES)])
def test_zarr_keeps_its_packing_chunks_and_compression(run, tmp_path, version, flags):
    dataset = sea().assign(depth=(("y", "x"), np.ones((36, 40), "u1")))
    dataset.sst.encoding["chunks"] = (5, 16, 16)
    dataset.to_zarr("in.zarr", zarr_format=version)
    xr.Dataset({"note": ("n", [1, 2])}).to_zarr("in.zarr", group="more", zarr_format=version)
    run("in.zarr", "-o", "out.zarr", "--mark", "--interval", *flags)
    before, after = (zarr.open(name, mode="r") for name in ("in.zarr", "out.zarr"))
    for name in "dtype", "chunks", "compressors", "fill_value":
        assert getattr(after["sst"], name) == getattr(before["sst"], name)
    assert after.metadata.zarr_format == version and list(after["more/note"][:]) == [1, 2]
    np.testing.assert_array_equal(after["sst"][:][~GAPS], before["sst"][:][~GAPS])
    result = xr.open_zarr("out.zarr", decode_coords="all")
    check(result.sst)
    np.testing.assert_array_equal(result.sst_filled, GAPS)
    assert result.sst.rio.crs == 32633 and result.title == "A sea" and "krettah" in result.history
    assert (result.depth == 1).all() and (result.time == TIMES).all()
    lower, upper = (xr.open_zarr(f"out_{side}.zarr").sst.values for side in ("lower", "upper"))
    assert 0.8 < ((lower <= TRUTH) & (upper >= TRUTH))[GAPS].mean() < 0.98
    assert not list(tmp_path.glob("*.unfinished"))


def test_a_folder_of_scenes_becomes_a_cube_or_scenes(run, tmp_path):
    save_scenes(tmp_path / "scenes")
    run("scenes", "-o", "filled/", "--mark", *TILES)
    stack = []
    for k, path in enumerate(sorted((tmp_path / "scenes").iterdir())):
        with rasterio.open(path) as old, rasterio.open(f"filled/{path.name}") as new:
            assert (new.profile, new.tags(), new.scales) == (old.profile, old.tags(), old.scales)
            assert new.tags(ns="IMAGE_STRUCTURE") == old.tags(ns="IMAGE_STRUCTURE")
            stack.append(new.read(1, masked=True) * new.scales[0] + new.offsets[0])
        with rasterio.open(f"filled_mark/{path.name}") as mark:
            np.testing.assert_array_equal(mark.read(1), GAPS[k])
    check(np.ma.array(stack).filled(np.nan))
    run(*map(str, (tmp_path / "scenes").iterdir()), "-o", "cube.nc")
    with xr.open_dataset("cube.nc", decode_coords="all") as result:
        check(result["values"])
        assert (result.time == TIMES).all() and result["values"].encoding["dtype"] == "int16"
        assert (result.rio.crs, result.rio.transform()) == (32633, sea().rio.transform())


def test_a_stack_of_bands(run):
    sea().sst.rio.to_raster("in.tif", compress="deflate")
    sea().to_netcdf("in.nc")
    for name in "in.tif", "in.nc":
        run(name, "-o", "out.tif", "--overwrite")
        with rioxarray.open_rasterio("out.tif", mask_and_scale=True) as result:
            check(result)
            assert (result.rio.crs, result.rio.transform()) == (32633, sea().rio.transform())


@pytest.mark.parametrize("output", ["out.zarr", "out"])
def test_netcdf_files_with_their_own_packing_and_epoch(run, tmp_path, output):
    for name, part, offset in ("b.nc", slice(0, 7), 280.0), ("a.nc", slice(7, 16), 290.0):
        sea().isel(time=part).to_netcdf(name, encoding={"sst": PACKING | {"add_offset": offset}})
    run("a.nc", "b.nc", "-o", output, *TILES)
    paths = ["out/b.nc", "out/a.nc"] if output == "out" else [output]
    result = xr.concat([xr.load_dataset(path).sst for path in paths], "time")
    check(result)
    assert (result.time == TIMES).all()


@pytest.mark.parametrize("mask", [LAND * 1, ~LAND * 1, np.where(LAND, 2, 1)])
def test_the_files_land_mask_is_read_either_way_round(run, mask):
    dataset = sea().assign(mask=(("y", "x"), mask.astype("i1"))).copy(deep=True)
    dataset.sst[:, 20, 20] = np.nan
    dataset["mask"] = dataset.mask.expand_dims(time=TIMES)
    for name, part in ("a.nc", slice(0, 7)), ("b.nc", slice(7, 16)):
        dataset.isel(time=part).to_netcdf(name)
    run("a.nc", "b.nc", "-o", "out.nc", *TILES)
    filled = xr.load_dataset("out.nc").sst.values
    np.testing.assert_array_equal(np.isnan(filled), np.isnan(TRUTH))
    assert np.abs(filled - TRUTH)[:, 20, 20].mean() < 0.5


@pytest.mark.parametrize("ending", [".nii.gz", ".dtseries.nii"])
def test_fmri_runs_in_tiles(run, ending):
    truth = np.nan_to_num(TRUTH, nan=288).astype("f4")
    if ending == ".nii.gz":
        image = nibabel.Nifti1Image(truth.T.reshape(40, 12, 3, 16), np.diag([2, 2, 3, 1]))
    else:
        brain = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(1440), "cortex_left")
        axes = nibabel.cifti2.SeriesAxis(0, 0.8, 16), brain
        image = nibabel.Cifti2Image(truth.reshape(16, -1), axes)
    image.to_filename(f"in{ending}")
    tiles = "x=20" if ending == ".nii.gz" else "place=500"
    run(f"in{ending}", "-o", f"out{ending}", "--censor", "5,9", "--tiles", tiles)
    before, after = (nibabel.load(name + ending) for name in ("in", "out"))
    assert after.header == before.header
    errors = after.get_fdata() - before.get_fdata()
    sizes = (errors.T if ending == ".nii.gz" else errors).reshape(16, -1).std(axis=1)
    assert list(np.flatnonzero(sizes)) == [5, 9] and sizes.max() < 0.6


def test_an_interrupted_run_leaves_no_output_and_resumes(run, tmp_path, monkeypatch, capsys):
    sea().to_zarr("in.zarr")
    finished = cluster.finished

    def interrupted(client, tiles, title):
        finished(client, dict(list(tiles.items())[:1]), title)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "finished", interrupted)
        run("in.zarr", "-o", "out.zarr", *TILES, status=130)
    assert not (tmp_path / "out.zarr").exists()
    run("in.zarr", "-o", "out.zarr", *TILES)
    assert "Resumed: 1 of the " in capsys.readouterr().err
    check(xr.open_zarr("out.zarr").sst)


def test_refusals_name_their_cause_and_leave_the_input(run, tmp_path, capsys):
    def refused(message, *words):
        run(*words, status=2)
        assert message in capsys.readouterr().err

    sea().to_zarr("in.zarr", encoding={"sst": {"chunks": (8, 18, 20)}})
    sea().to_netcdf("in.nc")
    save_scenes(tmp_path / "scenes", range(3))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for source, target in [("in.zarr",) * 2, ("in.zarr", "in.zarr/a.zarr"), ("scenes",) * 2]:
        refused("would change the input", source, "-o", target, "--overwrite")
    refused("would change the input", "in.nc", "-o", "in.nc", "--overwrite", *TILES)
    refused("in.zarr exists", "in.nc", "-o", "in.zarr")
    refused("only as .zarr", "in.zarr", "-o", "out.csv")
    refused("--report is not for", "in.zarr", "-o", "out.zarr", "--report", "a.html")
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    sea().sst[0, 1:].rio.to_raster("scenes/S2_20240301.tif")
    refused("S2_20240301.tif is on another grid", "scenes", "-o", "out.zarr")
    (tmp_path / "in.zarr/sst/c/1/0/1").write_bytes(b"not a chunk")
    refused(
        "chunk 1.0.1 (time 8 to 15, y 0 to 17, x 20 to 39)", "in.zarr", "-o", "out.zarr", *TILES
    )
    assert not list(tmp_path.glob("out*"))


def test_a_file_beyond_the_memory_limit_is_tiled_on_a_local_cluster(run, capsys):
    truth, data = cube((16, 250, 250))
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in zip(("time", "lat", "lon"), data.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("sst", "f4", ("time", "lat", "lon"), zlib=True)[:] = data
    run("in.nc", "-o", "out.nc", "--max-memory", "30MB")
    assert "filled in tiles" in capsys.readouterr().err
    assert np.sqrt(np.mean((xr.load_dataset("out.nc").sst.values - truth) ** 2)) < 0.2
