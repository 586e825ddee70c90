import gzip
import io
import os
import re
import shutil
import subprocess
import sys

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

import krettah
from krettah.cli.main import main
from tests.definitions import hidden_error, over_noise, ring_flows, smooth_tensor

TRUTH, DATA = smooth_tensor()
SEEN = ~np.isnan(DATA)
FROM_PYTHON = krettah.KReTTaH(ranks=(3, 3)).fit_transform(DATA)
QUICK = "--effort fast"


@pytest.fixture(autouse=True)
def source(folder):
    np.save("in.npy", DATA)


def check(filled):
    assert_array_equal(filled[SEEN], DATA[SEEN])
    assert over_noise(filled, TRUTH, DATA) < 1.01 * over_noise(FROM_PYTHON, TRUTH, DATA)


def test_npy_with_a_saved_model_and_no_progress_off_a_terminal(run):
    out, err = run(f"impute in.npy -o out.NPY --save-model model {QUICK}")
    check(np.load("out.NPY"))
    assert krettah.load("model").summary() in out and not err
    assert sorted(os.listdir()) == ["in.npy", "model", "out.NPY"]


def test_progress_on_a_terminal(run, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    out, _ = run("impute in.npy -o out.npy --ranks 3 3")
    assert "Fitting" in terminal.getvalue() and "Fitting" not in out


def test_npz_keeps_its_other_variables(run):
    np.savez("in.npz", flows=np.where(SEEN, DATA, 1e9), seen=SEEN, names=np.array(["a", "b"]))
    assert "flows (12, 30, 5), seen" in run("impute in.npz -o out.npz", 2).err
    run("impute in.npz -o out.npz --variable flows --mask in.npz --mask-variable seen --ranks 3 3")
    check(np.load("out.npz")["flows"])
    assert list(np.load("out.npz")["names"]) == ["a", "b"]


def test_mat_keeps_its_other_variables(run):
    savemat(
        "in.mat", {"x": np.nan_to_num(DATA, nan=-1), "tr": 2.0, "who": "me", "on": [True, False]}
    )
    run("impute in.mat -o out.mat --missing-value -1 --ranks 3 3")
    result = loadmat("out.mat", mat_dtype=True)
    check(result["x"])
    assert (result["tr"], result["who"], result["on"].dtype) == (2, "me", bool)


def test_mat_version_7_3(run, monkeypatch):
    with h5py.File("in.mat", "w", userblock_size=512) as file:
        file["x"], file["tr"] = DATA.T, [[2.0]]
    with open("in.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    run("impute in.mat -o out.mat --ranks 3 3")
    with h5py.File("out.mat") as file:
        check(file["x"][()].T)
        assert (file["tr"][0, 0], file.userblock_size) == (2, 512)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "[hdf5]" in run("impute in.mat -o other.mat", 2).err


def test_nifti_keeps_its_header_its_values_and_what_is_outside_the_brain(run):
    truth = smooth_tensor((8, 20, 7, 6))[0].transpose(0, 2, 3, 1)
    affine = np.array([[0, -2, 0, 9], [3, 0, 0, -4], [0, 0, 2.5, 1], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(truth, None, dtype=np.int16)
    image.set_qform(affine + np.eye(4, k=3), code=1)
    image.set_sform(affine, code=4)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 1.7
    image.to_filename("bold.nii.gz")
    os.rename("bold.nii.gz", "BOLD.NII.GZ")
    seen, brain = np.random.default_rng(0).random(truth.shape) < 0.5, np.zeros(truth.shape[:3])
    brain[1:7, 1:, :5], brain[1, 1] = 1, 0
    for name, mask in ("seen", seen), ("brain", brain):
        nibabel.Nifti1Image(mask.astype(np.uint8), affine).to_filename(f"{name}.nii")
    masks = "--mask seen.nii --brain-mask brain.nii"
    assert not run(f"impute BOLD.NII.GZ -o out.nii.gz {masks} --report r.html {QUICK}").err
    with gzip.open("BOLD.NII.GZ") as stream:
        before, after = nibabel.Nifti1Image.from_bytes(stream.read()), nibabel.load("out.nii.gz")
    assert before.dataobj.slope != 1
    for field in set(before.header) - {"datatype", "bitpix"}:
        assert_array_equal(after.header[field], before.header[field], field)
    kept = seen | (brain == 0)[..., None]
    assert_array_equal(after.get_fdata()[kept], before.get_fdata()[kept])
    assert 0 < hidden_error(after.get_fdata(), before.get_fdata(), np.where(kept, 0, np.nan)) < 0.1
    nibabel.Nifti1Image(brain, np.eye(4)).to_filename("brain.nii")
    assert "another affine" in run(f"impute BOLD.NII.GZ -o again.nii {masks}", 2).err


def test_a_missing_value_marks_no_gap_outside_the_brain(run):
    volume = np.zeros((14, 30, 5, 1))
    volume[1:13, :, :, 0] = np.nan_to_num(DATA)
    brain = np.zeros(volume.shape[:3])
    brain[1:13] = 1
    for name, array in ("in", volume), ("brain", brain):
        nibabel.Nifti1Image(array, np.eye(4)).to_filename(f"{name}.nii")
    run("impute in.nii -o out.nii --missing-value 0 --brain-mask brain.nii --ranks 3 3")
    result = nibabel.load("out.nii").get_fdata()[..., 0]
    check(result[1:13])
    assert not result[[0, 13]].any()


def test_a_missing_value_in_a_table(run):
    with open("in.csv", "w") as stream:
        stream.write("time,a,b\n" + "".join(f"{t},{-999 if t == 5 else 7},7\n" for t in range(9)))
    run(f"impute in.csv -o out.csv --missing-value -999 --mark {QUICK}")
    assert pd.read_csv("out.csv").iloc[5].tolist() == [5, 7, 7, 1, 0]


HOSTILE = "<script>$_{"


@pytest.fixture
def report(run):
    times = pd.date_range("2024-01-01", periods=150, freq="48min", name="time")
    names = [f"{k}-{k + 1}" for k in range(12)]
    frame = pd.DataFrame(DATA.transpose(2, 1, 0).reshape(150, 12), times, names)
    frame.assign(**{"11-12": np.nan}).rename(columns=lambda name: HOSTILE + name).to_csv("in.csv")
    err = run(f"impute in.csv -o out.csv --period day --min 0 --mark --report r.html {QUICK}").err
    assert f"Copied: {HOSTILE}11-12" in err
    return os.path.abspath("r.html")


def test_table_with_a_report(report):
    result = pd.read_csv("out.csv", index_col=0).to_numpy().reshape(5, 30, 23).transpose(2, 1, 0)
    assert over_noise(result[:11], TRUTH[:11], DATA[:11]) < 3.5
    assert_array_equal(result[12:23], ~SEEN[:11])
    with open(report, encoding="utf-8") as stream:
        page = stream.read()
    assert "<script" not in page and "&lt;script&gt;" in page and "Estimated error" in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 3
    assert all(text in page for text in ("--period day", krettah.__version__, "Typical error"))


def test_a_graph_is_matched_to_the_columns_and_lowers_the_error(run):
    edges, truth, data = ring_flows()
    np.savetxt("edges.txt", edges[::-1], "%d")
    pd.DataFrame(data.T, columns=[f"{a}-{b}" for a, b in edges]).to_csv("in.csv", index=False)
    run("impute in.csv -o plain.csv")
    run("impute in.csv -o graph.csv --graph edges.txt")
    plain, graph = (pd.read_csv(f"{name}.csv").to_numpy().T for name in ("plain", "graph"))
    assert hidden_error(graph, truth, data) < 0.9 * hidden_error(plain, truth, data)


def test_a_time_budget_reaches_the_search(run):
    run("impute in.npy -o out.npy --time-budget 0 --save-model model")
    assert len(krettah.load("model").trials_) == 1 and np.isfinite(np.load("out.npy")).all()


def test_report_in_a_browser(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium on PATH")
    flags = "headless disable-gpu no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update disable-quic window-size=1000,2000"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    paths = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [browser, *(f"--{flag}" for flag in flags.split()), *paths, f"file://{report}"]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    red, _, blue = imread("shot.png")[..., :3].reshape(-1, 3).T
    assert np.sum((red > 0.8) & (blue < 0.25)) > 300  # the orange of the filled values


def test_plots_draw_on_the_axes_given():
    a, b, c, d = Figure().subplots(4)
    assert krettah.plot_gaps(DATA, 1, a) is a
    assert_array_equal(a.images[0].get_array()[6], SEEN[1, :, 1])
    assert_array_equal(krettah.plot_slice(TRUTH, ax=b).images[0].get_array(), TRUTH[:, :, 2])
    krettah.plot_series(DATA[0, :, 0], TRUTH[0, :, 0], c)
    assert_array_equal(c.lines[2].get_xdata(), np.flatnonzero(~SEEN[0, :, 0]))
    krettah.plot_convergence(krettah.KReTTaH(max_iter=3).fit(DATA), d)
    assert len(d.lines[0].get_ydata()) == 4


def scores(text):
    return {name: float(error) for name, error in re.findall(r"(?m)^(\w[\w ]*?)  +([\d.]+)$", text)}


def test_evaluate(run):
    errors = scores(run(f"evaluate in.npy {QUICK}").out)
    assert 0.004 < errors["KReTTaH"] < errors["interpolation"] < errors["series mean"]


def test_demo(run):
    errors = scores(run("demo").out)
    assert errors["KReTTaH"] < 0.9 * errors["interpolation"]
    assert imread("krettah-demo.png").shape[1] > 1000


def test_nothing_missing(run):
    np.save("whole.npy", TRUTH)
    assert "--missing-value" in run("impute whole.npy -o out.npy --report r.html").err
    assert_array_equal(np.load("out.npy"), TRUTH)


def test_help_has_examples(capsys):
    for command in [], ["impute"], ["evaluate"], ["demo"]:
        with pytest.raises(SystemExit):
            main([*command, "--help"])
        assert "\n  krettah " in capsys.readouterr().out


def test_outputs_are_checked_first_and_replaced_only_on_request(run):
    assert "--overwrite" in run("impute absent.npy -o in.npy", 2).err
    assert "no folder" in run("impute absent.npy -o out.npy --report no/r.html", 2).err
    assert "the same" in run("impute in.npy -o out.npy --report in.npy --overwrite", 2).err
    assert_array_equal(np.load("in.npy"), DATA)
    run("impute in.npy -o in.npy --overwrite --ranks 3 3")
    check(np.load("in.npy"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npy", "no file absent.npy"),
        ("empty.npy", "no observed entry"),
        ("infinite.npy", "infinite"),
        ("in.npy --mask infinite.npy", "mask has shape"),
        ("in.npy --ranks 0 3", "ranks must be positive"),
        ("in.npy --time-axis 5", "from 0 to 2"),
        ("in.npy --period day", "no dates"),
        ("in.npy --min 3 --max 2", "bounds"),
        ("in.npy --max-memory 1KB", "limit is 1 KB"),
        ("in.npy --max-memory lots", "such as 500MB"),
        ("in.npy -o out.csv", "cannot hold"),
        ("in.npy -o out.xls", "Save it as one of"),
        ("huge.npy", "(100000, 100000, 100)"),
        ("huge.nii", "(30000, 30000, 30000)"),
        *((f"cut.{ending}", "damaged") for ending in ("npy", "npz", "mat", "nii.gz")),
    ],
)
def test_bad_input_gets_one_message(run, arguments, message):
    np.save("empty.npy", DATA * np.nan)
    np.save("infinite.npy", [[1, np.inf], [np.nan, 2]])
    with open("huge.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (100_000, 100_000, 100)}
        np.lib.format.write_array_header_1_0(stream, header)
    with open("huge.nii", "wb") as stream:
        header = nibabel.Nifti1Header()
        header.set_data_shape((30_000,) * 3)
        header.write_to(stream)
    np.save("cut.npy", DATA)
    np.savez("cut.npz", DATA)
    savemat("cut.mat", {"x": DATA})
    nibabel.Nifti1Image(DATA, np.eye(4)).to_filename("cut.nii.gz")
    for ending in "npy", "npz", "mat", "nii.gz":
        os.truncate(f"cut.{ending}", 3000)
    out, err = run(f"impute -o out.npy {arguments}", 2)
    assert message in err and err.count("\n") == 1 and not out
    assert not os.path.exists("out.npy")
