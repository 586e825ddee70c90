"""What NetCDF, workbooks, Parquet and the formats of brain surfaces promise, and damaged files."""

import os
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from nibabel import cifti2, gifti
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import krettah
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read, writer
from tests.definitions import sensors

TRUTH, DATA = (each.T for each in sensors(count=4, days=3, outages=0))
GAPS = np.isnan(DATA)
TIMES = pd.date_range("2024-03-11", periods=len(DATA), freq="h", name="time")
FRAME = pd.DataFrame(DATA.round(2), TIMES, [*"abcd"])

pytestmark = pytest.mark.usefixtures("folder")


def copied(source, target, value=10.5, **options):
    """Write a copy with one value in every gap."""
    dataset = read(source, ReadOptions(**options))
    writer(dataset, source, target)(np.nan_to_num(dataset.values, nan=value), Path(target))
    return dataset


def add_field(group, stored, kind="f4", **attributes):
    for name, size in zip(("time", "site"), stored.shape, strict=True):
        group.createDimension(name, size)
    time = group.createVariable("time", "f8", "time")
    time.units, time[:] = "hours since 2001-02-27", np.arange(len(stored))
    field = group.createVariable("air", kind, ("time", "site"), fill_value=-999)
    field[:] = np.nan_to_num(stored, nan=-999)
    field.setncatts(attributes)


@pytest.mark.parametrize(
    "valid", [np.float32([0, 12]), np.int16([-1000, 200])], ids=["unpacked", "packed"]
)
def test_a_valid_range_in_either_units(valid):
    with netCDF4.Dataset("in.nc", "w") as file:
        packing = {"scale_factor": 0.01, "add_offset": 10.0, "valid_range": valid}
        add_field(file, (100 * DATA - 1000).round(), "i2", **packing)
    assert_allclose(
        copied("in.nc", "out.nc").values, np.where(DATA < 12.005, DATA, np.nan), atol=0.006
    )
    assert_allclose(read("out.nc", ReadOptions()).values[GAPS], 10.5)


def test_observed_values_are_not_quantized_and_fills_are_marked():
    with netCDF4.Dataset("in.nc", "w") as file:
        add_field(file, DATA, least_significant_digit=1)
    copied("in.nc", "out.nc", mark=True)
    with netCDF4.Dataset("out.nc") as file:
        assert_array_equal(file["air"][:], np.nan_to_num(DATA, nan=10.5).astype("f4"))
        assert_array_equal(file[file["air"].ancillary_variables][:], GAPS)
        assert file["air"].least_significant_digit == 1 and "krettah" in file.history


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_truncated_file_is_refused(kind):
    with netCDF4.Dataset("in.nc", "w", format=kind) as file:
        add_field(file, DATA)
    read("in.nc", ReadOptions())
    os.truncate("in.nc", os.path.getsize("in.nc") - 8)
    with pytest.raises(ValueError, match="damaged"):
        read("in.nc", ReadOptions())


def test_groups_a_models_calendar_and_the_files_own_mask(run):
    data = DATA.copy()
    data[20:40, 0] = data[:, 3] = np.nan
    with netCDF4.Dataset("in.nc", "w") as file:
        add_field(north := file.createGroup("north"), data)
        add_field(file.createGroup("south"), data[:9])
        north["time"].calendar = "360_day"
        north.createVariable("sea", "i1", "site")[:] = [1, 1, 1, 0]
    run("impute in.nc -o out.nc --effort fast --max-gap 12h --domain north/sea")
    left = np.isnan(read("out.nc", ReadOptions()).values)
    assert left[20:40, 0].all() and left[:, 3].all() and not left[:, 1:3].any()


def test_a_workbooks_links_merges_and_digits_follow_their_rows():
    FRAME.drop(TIMES[5:8]).assign(note="", more="").to_excel("in.xlsx")
    sheet = (book := openpyxl.load_workbook("in.xlsx")).active
    sheet["F30"], sheet["B2"] = "serviced", repr(0.1 + 0.2)
    sheet["B2"].data_type, sheet["F30"].hyperlink = "n", "log.pdf"
    sheet.merge_cells("F30:G30")
    book.save("in.xlsx")
    copied("in.xlsx", "out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert (sheet["F33"].value, sheet["F33"].hyperlink.target) == ("serviced", "log.pdf")
    assert (str(sheet.merged_cells), sheet["B2"].value) == ("F33:G33", 0.1 + 0.2)


def test_large_integers_keep_every_digit_between_formats():
    ids = [None if k == 4 else 2**53 + 1 + 2 * k for k in range(len(FRAME))]
    given = pa.Table.from_pandas(FRAME.reset_index()).append_column("id", pa.array(ids))
    parquet.write_table(given.replace_schema_metadata(), "in.parquet")
    for source, target in ("in.parquet", "out.csv"), ("out.csv", "out.parquet"):
        copied(source, target, values=[*"abcd"])
    assert parquet.read_table("out.parquet")["id"].to_pylist() == ids


def test_text_that_would_unpack_past_the_limit(run):
    notes = pa.DictionaryArray.from_arrays(np.zeros(len(FRAME), "i4"), ["x" * 10**6])
    given = pa.Table.from_pandas(FRAME).append_column("note", notes).replace_schema_metadata()
    parquet.write_table(given, "in.parquet", store_schema=False)
    assert "the limit is" in run("impute in.parquet -o out.parquet --max-memory 100MB", 2).err


def test_ctrl_c_during_the_draws_keeps_the_fill(run, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    FRAME.to_csv("in.csv")
    monkeypatch.setattr(krettah.Imputer, "_draws", interrupt)
    run("impute in.csv -o out.csv --effort fast --draws 3 --save-model model", 130)
    assert pd.read_csv("out.csv").notna().all(axis=None) and krettah.load("model")


def test_surfaces_know_their_time_and_keep_their_endings(run):
    places = cifti2.BrainModelAxis.from_mask(np.ones(4, bool), name="CortexLeft")
    cifti2.Cifti2Image(TRUTH, (cifti2.SeriesAxis(0, 2, len(TRUTH)), places)).to_filename(
        "in.dtseries.nii"
    )
    run("impute in.dtseries.nii -o out.dtseries.nii --effort fast --censor 20,41 --interval")
    image = nibabel.load("out_lower.dtseries.nii")
    assert np.flatnonzero((image.get_fdata() != TRUTH).any(axis=1)).tolist() == [20, 41]
    assert image.header.get_axis(1) == places
    arrays = [gifti.GiftiDataArray(x, "time series") for x in DATA.astype("f4")]
    gifti.GiftiImage(darrays=arrays).to_filename("in.func.gii")
    assert copied("in.func.gii", "out.func.gii").time_axis == 1
    assert_allclose(nibabel.load("out.func.gii").agg_data().T, np.nan_to_num(DATA, nan=10.5), 1e-6)


def test_censoring_a_table_by_columns_of_flags(run):
    pd.DataFrame(TRUTH, columns=[*"abcd"]).to_csv("in.tsv", sep="\t", index=False)
    flags = pd.DataFrame(np.eye(len(TRUTH), dtype=int)[:, [20, 41]], columns=["motion", "dvars"])
    flags.to_csv("flags.tsv", sep="\t", index=False)
    run("impute in.tsv -o out.tsv --effort fast --censor flags.tsv")
    changed = ~np.isclose(pd.read_csv("out.tsv", sep="\t"), TRUTH)
    assert np.flatnonzero(changed.any(axis=1)).tolist() == [20, 41]
    assert "wrong way" in run("impute in.tsv -o most.tsv --time-budget 0 --censor 3-60").err
