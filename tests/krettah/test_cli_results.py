"""Intervals, draws, saved models and many files, through the command."""

import os
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krettah
from tests.definitions import rmse, sensors, smooth_tensor

TIMES = pd.date_range("2024-01-01", periods=24 * 12, freq="h", name="time")
TRUTH, FRAME = (pd.DataFrame(x.T.round(3), TIMES, [*"abcd"]) for x in sensors(4, 12))
QUICK = "--effort fast"


def test_a_table_gets_further_columns(run):
    FRAME.to_csv("in.csv")
    run(f"impute in.csv -o out.csv --interval --draws 2 --report r.html {QUICK}")
    result, gaps = pd.read_csv("out.csv", index_col=0), FRAME.isna().to_numpy()
    lower, upper, first, second = (
        result[[f"{name}_{kind}" for name in FRAME]].to_numpy()
        for kind in ("lower", "upper", "draw1", "draw2")
    )
    assert 0.8 < np.mean(((lower <= TRUTH) & (upper >= TRUTH)).to_numpy()[gaps]) < 0.98
    assert_array_equal(first != second, gaps)
    assert_array_equal(lower < upper, gaps)
    with open("r.html", encoding="utf-8") as page:
        assert "should hold 90%" in page.read()


def test_an_array_gets_files_beside_it_and_its_model_gives_the_same(run):
    np.save("in.npy", data := FRAME.to_numpy())
    run(f"impute in.npy -o out.npy --interval 0.5 --draws 1 --save-model m.zip {QUICK}")
    bounds = [np.load(f"out_{name}.npy") for name in ("lower", "upper")]
    assert_array_equal(bounds, krettah.load("m.zip").interval(data, 0.5))
    assert_array_equal(np.load("out_draw1.npy") != np.load("out.npy"), np.isnan(data))
    assert "drop --ranks" in run("impute in.npy -o x.npy --interval --ranks 2 2", 2).err


@pytest.mark.parametrize("flags", ["", "--period day"])
def test_a_saved_model_fills_a_later_table_in_another_order(run, flags):
    FRAME[:200].to_csv("old.csv")
    FRAME[200:][[*"dbca"]].to_csv("new.csv")
    run(f"impute old.csv -o out.csv --save-model m.zip {flags} {QUICK}")
    run("impute new.csv -o later.csv --model m.zip --interval")
    result = pd.read_csv("later.csv", index_col=0)
    assert list(result)[:4] == [*"dbca"]
    assert rmse(result[[*"abcd"]], TRUTH[200:].to_numpy(), FRAME[200:].to_numpy()) < 0.6
    FRAME.rename(columns={"a": "z"}).to_csv("other.csv")
    assert "not seen 'z'" in run("impute other.csv -o x.csv --model m.zip", 2).err


def test_evaluate_prints_the_coverage(run):
    np.save("in.npy", sensors(days=40)[1])
    found = re.search(
        r"80% intervals cover ([\d.]+)%", run(f"evaluate in.npy --interval 0.8 {QUICK}").out
    )
    assert_allclose(float(found[1]), 80, atol=10)


def test_coordinates_from_a_file(run):
    FRAME.assign(e=np.nan).to_csv("in.csv")
    with open("places.csv", "w") as stream:
        stream.write(
            "name;height;lat;lon\n" + "".join(f"{n};7;{k},5;1\n" for k, n in enumerate("edcba"))
        )
    run(f"impute in.csv -o out.csv --coordinates places.csv --save-model m.zip {QUICK}")
    assert krettah.load("m.zip").coordinates["c"] == [2.5, 1]


@pytest.fixture
def cohort(folder):
    pairs = [smooth_tensor(seed=seed) for seed in range(3)]
    for k, (_, data) in enumerate(pairs):
        os.mkdir(f"sub{k}")
        np.save(f"sub{k}/run.npy", data)
    os.truncate("sub1/run.npy", 500)
    return pairs, "impute sub0/run.npy sub1/run.npy sub2/run.npy -o out --ranks 3 3"


def from_python(data):
    return krettah.KReTTaH(ranks=(3, 3)).fit_transform(data)


def test_many_files_go_on_past_a_bad_one_and_skip_the_finished(run, cohort):
    pairs, command = cohort
    out, err = run(command, 2)
    assert "2 filled, 0 finished before, 1 failed" in out and "sub1" in err
    np.save("sub1/run.npy", pairs[1][1])
    assert "1 filled, 2 finished before, 0 failed" in run(command).out
    for k, (_, data) in enumerate(pairs):
        assert_allclose(np.load(f"out/sub{k}/run.npy"), from_python(data), rtol=1e-3)
    assert "another folder" in run("impute sub0/run.npy sub2/run.npy -o . --overwrite", 2).err


@pytest.mark.slow
def test_many_files_on_a_cluster(run, cohort):
    from distributed import LocalCluster

    pairs, command = cohort
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        assert "2 filled" in run(f"{command} --dask {cluster.scheduler_address}", 2).out
        assert cluster.scheduler.n_tasks == 3
    assert_allclose(np.load("out/sub2/run.npy"), from_python(pairs[2][1]), rtol=1e-3)
