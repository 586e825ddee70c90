"""Formats in and out, with all else kept; and failures that must lose nothing."""

import builtins
import gzip
import io
import os
import re
import shutil
import struct
import sys
from datetime import datetime
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from numba.core import caching
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from scipy import sparse
from scipy.io import loadmat, matlab, savemat

from krettah.cli.main import build_parser
from krettah.core import resources
from krettah.core.atomic import replacing
from krettah.core.compiled import compiled
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read, writer
from tests.definitions import smooth_tensor
from tests.tables import FILL

TIMES = pd.date_range("2024-03-11", periods=30, freq="h", name="time")
WHOLE = pd.DataFrame(
    {"a": np.arange(30) % 7 + 0.5, "n": np.arange(30) % 4 + 3, "sky": "sun"}, TIMES
)
GIVEN = WHOLE.drop(TIMES[[5, 6, 20]]).assign(a=WHOLE.a.where(TIMES.hour != 9))
FILLED = GIVEN.reindex(TIMES).fillna({"a": FILL, "n": FILL, "sky": "sun"})
DATA = smooth_tensor()[1]
QUICK = "--time-budget 0"
SAVE = {
    "csv": pd.DataFrame.to_csv,
    "csv.gz": pd.DataFrame.to_csv,
    "xlsx": pd.DataFrame.to_excel,
    "parquet": pd.DataFrame.to_parquet,
}

pytestmark = pytest.mark.usefixtures("folder")


def convert(source, target, **options):
    dataset = read(source, ReadOptions(**options))
    writer(dataset, source, target)(np.nan_to_num(dataset.values, nan=FILL), Path(target))
    return dataset


@pytest.mark.parametrize("source", SAVE)
@pytest.mark.parametrize("target", SAVE)
def test_every_format_of_tables_to_every_other(source, target):
    SAVE[source](GIVEN, f"in.{source}")
    convert(f"in.{source}", path := f"out.{target}", mark=True)
    found = {"xlsx": pd.read_excel, "parquet": pd.read_parquet}.get(target, pd.read_csv)(path)
    found = found if "time" in found else found.reset_index()
    assert list(pd.to_datetime(found.time)) == list(TIMES)
    assert_array_equal(found[["a", "n", "sky"]], FILLED)
    assert_array_equal(found.a_filled, FILLED.a == FILL)


def test_parquet_keeps_its_types_and_metadata():
    frame = (
        GIVEN.tz_localize("Asia/Tokyo").reset_index().astype({"a": "float32", "sky": "category"})
    )
    frame = frame.assign(site_id=2**62 + 1, day=frame.time.dt.date)
    table = pa.Table.from_pandas(frame).replace_schema_metadata({"origin": "mast"})
    parquet.write_table(table, "in.parquet")
    convert("in.parquet", "out.parquet")
    table = parquet.read_table("in.parquet")
    found = parquet.read_table("out.parquet")
    assert found.schema.metadata[b"origin"] == b"mast" and set(found["site_id"].to_pylist()) == {
        2**62 + 1
    }
    assert [f.name for f in found.schema if f.type != table.schema.field(f.name).type] == ["n"]
    assert found["time"].to_pylist() == list(TIMES.tz_localize("Asia/Tokyo"))
    assert found["day"].to_pylist() == list(TIMES.date)


@pytest.mark.parametrize("formula", [False, True])
def test_a_workbook_keeps_its_other_sheets_its_styles_and_its_formulas(formula):
    with pd.ExcelWriter("in.xlsx") as book:
        pd.DataFrame({"About": ["counts", "=data!C30" if formula else "none"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        GIVEN.to_excel(book, sheet_name="data", startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "March"
        for (cell,) in book.sheets["data"]["C4:C30"]:
            cell.number_format = "0.000"
    convert("in.xlsx", "out.xlsx")
    book = openpyxl.load_workbook("out.xlsx")
    rows = list(book["data"].iter_rows(min_row=4, min_col=2, values_only=True))
    assert (sorted(rows) if formula else rows) == list(FILLED.itertuples(name=None))
    assert isinstance(rows[-1][0], datetime) and book["data"]["A1"].value == "March"
    assert {cell.number_format for (cell,) in book["data"]["C4:C33"]} == {"0.000"}
    assert book["notes"]["A3"].value == ("=data!C30" if formula else "none")
    assert (book["data"]["C30"].value == GIVEN.a.iloc[-1]) == formula


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_changes_only_in_its_gaps(run, format):
    with netCDF4.Dataset("in.nc", "w", format=format) as file:
        file.title, names = "sea", ("lat", "time", "lon")
        for name, size in zip(names, DATA.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size)
        file["time"].units = "days since 2024-01-01"
        packed = file.createVariable("sst", "i2", names, fill_value=-32768)
        packed.setncatts({"scale_factor": 1e-3, "add_offset": 3.0, "units": "K"})
        packed[:] = np.ma.masked_invalid(DATA).filled(3) + np.ma.masked_array(
            np.zeros(DATA.shape), np.isnan(DATA)
        )
        file.createVariable("quality", "i1", names).flag_values = [0, 1]
    assert "Time axis: 1" in run(f"impute in.nc -o out.nc {QUICK} --min 99 --details").out
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc") as after:
        assert (after.title, after["sst"].units, after.data_model) == ("sea", "K", format)
        assert_array_equal(after["sst"][:][~np.isnan(DATA)], before["sst"][:].compressed())
        assert_allclose(after["sst"][:].filled(0)[np.isnan(DATA)], 3 + 32.767)  # not wrapped round
        assert_array_equal(after["quality"][:], before["quality"][:])


@pytest.mark.parametrize(
    ("ending", "module", "extra"),
    [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet"), ("nc", "netCDF4", "netcdf")],
)
def test_a_missing_extra_is_named_before_the_fit(run, monkeypatch, ending, module, extra):
    GIVEN.to_csv("in.csv")
    Path(f"in.{ending}").touch()
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("krettah.cli.job.Job.fill", None)
    assert f"[{extra}]" in run(f"impute in.csv -o out.{ending}", 2).err
    assert f"[{extra}]" in run(f"impute in.{ending} -o out.csv", 2).err


def variables(path):
    with open(path, "rb") as stream:
        return {name: part.getvalue()[128:] for name, part in matlab.varmats_from_mat(stream)}


@pytest.mark.parametrize("packed", [False, True])
def test_a_mat_keeps_the_bytes_of_all_else_and_the_place_of_its_objects(packed):
    own = {"fs": 2.0, "inner": {"flow": DATA, "unit": "veh"}, "after": [1.0, 2.0]}
    others = {
        "empty": {},
        "links": sparse.eye_array(9**5, dtype=bool).tocsc(),
        "cells": np.array([1.0, "a"], object),
    }
    savemat("in.mat", {"first": 3.0, "data": own, **others}, do_compression=packed)
    content = Path("in.mat").read_bytes()
    # An element of a class such as a function handle's, and then the objects' data.
    handle = struct.pack("<10I", 14, 32, 6, 8, 17, 0, 1, 0, 1, 0)
    objects = struct.pack("<16I", 14, 56, 6, 8, 9, 0, 5, 8, 1, 8, 1, 0, 2, 8, 7, 7)
    Path("in.mat").write_bytes(
        content[:116] + struct.pack("<Q", len(content + handle)) + content[124:] + handle + objects
    )
    assert_array_equal(convert("in.mat", "out.mat").values, DATA)
    result = Path("out.mat").read_bytes()
    assert (
        result.endswith(handle + objects)
        and result[struct.unpack("<Q", result[116:124])[0] :] == objects
    )
    Path("in.mat").write_bytes(content)
    Path("out.mat").write_bytes(result.removesuffix(handle + objects))
    before, after = variables("in.mat"), variables("out.mat")
    assert [name for name in before if before[name] != after[name]] == ["data"]
    found = loadmat("out.mat", simplify_cells=True, variable_names=["data"])["data"]
    assert_array_equal(found["inner"]["flow"], np.nan_to_num(DATA, nan=FILL))
    assert (found["fs"], found["inner"]["unit"], list(found["after"])) == (2, "veh", [1, 2])


def test_fields_in_other_versions_of_mat():
    savemat("many.mat", {"s": np.array([(DATA,), (DATA[0].astype("f4"),)], [("x", object)])})
    with pytest.raises(ValueError, match=r"s\(1\).x \(12, 30, 5\), s\(2\).x"):
        read("many.mat", ReadOptions())
    assert convert("many.mat", "out.mat", variable="s(2).x").values.dtype == np.float32
    assert_array_equal(loadmat("out.mat")["s"][0, 0][0], DATA)
    savemat("old.mat", {"x": DATA[0], "fs": 2.0}, format="4")
    convert("old.mat", "out.mat")
    assert_array_equal(loadmat("out.mat")["x"], np.nan_to_num(DATA[0], nan=FILL))
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["data/flow"], file["data/fs"] = DATA.T, [[2.0]]
    with open("new.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    convert("new.mat", "out.mat", variable="data.flow")
    with h5py.File("out.mat") as file:
        assert_array_equal(file["data/flow"][()].T, np.nan_to_num(DATA, nan=FILL))


@pytest.fixture
def bold():
    truth = smooth_tensor((5, 20, 4, 4))[0].transpose(0, 2, 3, 1)
    nibabel.Nifti1Image(truth, np.eye(4)).to_filename("bold.nii.gz")
    return truth


CENSORED = np.isin(np.arange(20), [3, 7, 8])
CENSORS = {
    "flags": ("--mask list.txt", "\n".join(map(str, 1 - CENSORED))),
    "flags in a row": ("--mask list.1D", " ".join(map(str, 1 - CENSORED))),
    "numbers": ("--censor list.txt", "3\n7\n8"),
    "inline": ("--censor 3,7-8", ""),
    "outliers": (
        "--censor list.txt",
        "\n".join("  ".join(map(str, row)) for row in np.eye(20, dtype=int)[:, CENSORED]),
    ),
    "confounds": (
        "--censor list.txt",
        pd.DataFrame({"csf": 0.3, "motion_outlier00": 1 * CENSORED}).to_csv(sep="\t", index=False),
    ),
}


@pytest.mark.parametrize("name", CENSORS)
def test_censored_volumes(run, bold, name):
    flags, content = CENSORS[name]
    Path(flags.split()[1]).write_text(content) if content else None
    run(f"impute bold.nii.gz -o out.nii {flags} {QUICK}")
    assert_array_equal(
        nibabel.load("out.nii").get_fdata() != bold, np.broadcast_to(CENSORED, bold.shape)
    )


def test_doubtful_lists_of_volumes(run, bold):
    Path("list.txt").write_text("3\n7\n20\n")
    assert "use --censor" in run("impute bold.nii.gz -o out.nii --mask list.txt", 2).err
    assert "from 0 to 19" in run("impute bold.nii.gz -o out.nii --censor list.txt", 2).err


def test_scaled_integers_as_a_mask_and_as_a_marker(run, bold):
    seen = np.random.default_rng(0).random(bold.shape) < 0.8
    nibabel.Nifti1Image(seen.astype(float), np.eye(4), dtype=np.uint8).to_filename("seen.nii")
    nibabel.Nifti1Image(
        (bold - 0.9 * bold.min()) * seen - 0.37 * (bold == bold.max()) * 99,
        np.eye(4),
        dtype=np.int16,
    ).to_filename("zeros.nii")
    assert not np.isin(nibabel.load("seen.nii").get_fdata(), (0, 1)).all()
    assert nibabel.load("zeros.nii").get_fdata().all()
    for given in "bold.nii.gz --mask seen.nii", "zeros.nii --missing-value 0":
        assert (
            f"Filled {(~seen).sum()} " in run(f"impute {given} -o out.nii --overwrite {QUICK}").out
        )


def test_a_flipped_bit_in_a_packed_image_is_refused(run, bold):
    content = bytearray(gzip.compress(gzip.decompress(Path("bold.nii.gz").read_bytes()), 0))
    content[2000] ^= 1
    Path("bold.nii.gz").write_bytes(content)
    assert "damaged" in run("impute bold.nii.gz -o out.nii", 2).err


@pytest.mark.skipif(os.name != "posix", reason="has POSIX modes")
def test_a_private_file_is_never_less_so_and_records_no_temporary_name(run, bold):
    os.chmod("bold.nii.gz", 0o600)
    with replacing("bold.nii.gz", True) as temporary:
        shutil.copyfile("bold.nii.gz", temporary)
        assert temporary.stat().st_mode & 0o777 == 0o600
    run("impute bold.nii.gz -o bold.nii.gz --overwrite")
    assert os.stat("bold.nii.gz").st_mode & 0o777 == 0o600
    assert not Path("bold.nii.gz").read_bytes()[3] & 8  # gzip's flag for a name


class FullDisk(io.FileIO):
    def write(self, data):
        if self.tell() + len(data) > DATA.nbytes:
            raise OSError(28, "No space left on device")
        return super().write(data)


def test_a_disk_that_fills_at_the_last_bytes_leaves_the_old_file_and_the_result(
    run, monkeypatch, tmp_path
):
    np.save("in.npy", DATA)
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "spare"))

    def opener(path, mode):
        full = mode == "wb" and "spare" not in str(path)
        return io.BufferedWriter(FullDisk(path, "w")) if full else builtins.open(path, mode)

    monkeypatch.setattr("krettah.formats.arrays.open", opener, raising=False)
    message = run(f"impute in.npy -o in.npy --overwrite {QUICK}", 2).err
    assert "in.npy could not be written (No space" in message
    assert_array_equal(np.load("in.npy"), DATA)
    assert np.isfinite(np.load(re.search(r"is in (\S+);", message)[1])).all()


def test_a_writer_that_fails_leaves_the_bare_array(run, monkeypatch, tmp_path):
    savemat("in.mat", {"x": DATA})
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("krettah.formats.matfile.MatFile.with_array", None)
    spare = re.search(r"is in (\S+);", run(f"impute in.mat -o out.mat {QUICK}", 2).err)[1]
    assert np.isfinite(np.load(spare)).all() and not Path("out.mat").exists()


def test_what_would_stop_the_output_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setattr("krettah.cli.job.Job.fill", None)
    GIVEN.assign(a_filled="no").to_csv("in.csv")
    assert "already has a column 'a_filled'" in run("impute in.csv -o out.csv --mark", 2).err
    np.save("wide.npy", np.full((2, 20_000), np.nan))
    assert "cannot hold" in run("impute wide.npy -o out.xlsx", 2).err
    monkeypatch.setattr(shutil, "disk_usage", lambda path: type("Usage", (), {"free": 1000}))
    assert "MB free" in run("impute wide.npy -o out.npy", 2).err


def test_a_full_disk_under_the_compilers_cache_stops_nothing(monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    def twice(x):
        return 2 * x

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    with pytest.warns(UserWarning, match="not cached"):
        assert compiled(twice)(4) == 8


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "cache"),
    [
        ("0::/jobs/7", "jobs", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/docker/7",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_a_containers_memory_limit(monkeypatch, tmp_path, line, folder, limit, usage, cache):
    (tmp_path / folder).mkdir()
    files = {
        limit: "2000000",
        usage: "900000",
        "memory.stat": f"anon 5\n{cache} 400000\n",
        "../own": line,
    }
    for name, text in files.items():
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    assert resources.memory_limit() == 1_500_000


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="has no ulimit -v")
def test_the_limit_on_the_address_space():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8, before[1]))
    try:
        assert resources.memory_limit() < 1.1e8
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


def test_bounds_rounding_and_the_note_on_rows(run):
    GIVEN.to_csv("in.csv")
    said = run(f"impute in.csv -o out.csv --min 4.26 --min n=0 --max n=3 --round {QUICK}").err
    assert "Adding 3 at regular times" in said
    new = [line.split(",") for line in Path("out.csv").read_text().splitlines()[6:8]]
    assert all(re.fullmatch(r"[4-6]\.\d", a) and float(a) > 4.26 and n == "3" for _, a, n, _ in new)
    assert "--min names sky" in run("impute in.csv -o other.csv --min sky=1", 2).err


def test_help_explains_every_flag():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    assert [action.dest for each in commands for action in each._actions if not action.help] == []
