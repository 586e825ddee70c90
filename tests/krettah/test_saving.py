import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import krettah
from krettah import Imputer, KReTTaH
from krettah.core.atomic import replacing
from krettah.saving.archive import VERSION, read_archive, write_archive
from krettah.search import policy
from tests.definitions import over_noise, smooth_tensor

SAVED = Path(__file__).parent / "saved"
TRUTH, DATA = smooth_tensor()


@pytest.mark.parametrize(
    "model",
    [
        KReTTaH(n_kernels=2, hadamard=(1, 2), max_iter=3, bounds=(2, None), callback=print),
        KReTTaH(max_iter=3, regularizer=[krettah.GraphFlow(np.arange(24).reshape(12, 2))]),
        Imputer(effort="fast", random_state=0),
    ],
)
def test_round_trip(tmp_path, model):
    path = tmp_path / "model"
    filled = model.fit_transform(DATA)
    model.save(path)
    loaded = krettah.load(path)
    assert type(loaded) is type(model)
    assert_array_equal(loaded.transform(DATA), filled)
    assert vars(loaded).keys() == vars(model).keys()
    assert_array_equal(loaded.fit_transform(DATA), filled)
    with pytest.raises(FileExistsError, match="overwrite"):
        model.save(path)
    model.save(path, overwrite=True)


def test_code_is_left_out_with_a_warning(tmp_path):
    from pymanopt.optimizers import SteepestDescent

    model = KReTTaH(optimizer=SteepestDescent(verbosity=0), max_iter=1).fit(DATA)
    with pytest.warns(UserWarning, match="optimizer"):
        model.save(tmp_path / "model")
    assert_array_equal(krettah.load(tmp_path / "model").reconstruct(), model.reconstruct())


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", ["model", "imputer", "checkpoint"])
def test_files_of_every_version_open(version, name):
    model = krettah.load(SAVED / f"v{version}-{name}.zip")
    assert_allclose(model.reconstruct(), np.load(SAVED / f"v{version}.npz")[name], rtol=1e-4)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_checkpoints_of_every_version_resume(tmp_path, monkeypatch, version):
    path = tmp_path / "checkpoint"
    path.write_bytes((SAVED / f"v{version}-checkpoint.zip").read_bytes())
    earlier = krettah.load(path).trials_
    monkeypatch.setattr(policy, "GAIN_OVER_RIVALS", -np.inf)  # or a newer rival ends the search
    model = Imputer(effort="fast", random_state=0)
    model.fit(np.load(SAVED / f"v{version}.npz")["data"], checkpoint=path)
    assert model.trials_[: len(earlier)] == earlier and len(model.trials_) > len(earlier)
    assert model.estimated_error_ < model.baseline_error_


@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_a_stream_of_every_version_gives_its_fills_intervals_and_draws(version):
    model = krettah.load(SAVED / f"v{version}-stream.zip")
    stored = np.load(SAVED / f"v{version}-stream.npz")
    found = (
        model.transform(data := stored["data"]),
        *model.interval(data),
        *model.sample(data, 1, 0),
    )
    assert_allclose(found, stored["results"], atol=0.01)


def test_damaged_foreign_future_and_huge_files(tmp_path, monkeypatch):
    whole, path = (SAVED / "v1-model.zip").read_bytes(), tmp_path / "model.npz"
    np.savez(path, x=DATA)
    flipped = whole[:-2000] + bytes(byte ^ 1 for byte in whole[-2000:-1900]) + whole[-1900:]
    for content in path.read_bytes(), b"", b"text", whole[: len(whole) // 2], flipped:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a krettah model, or is truncated"):
            krettah.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "krettah", "version": VERSION + 1}))
    with pytest.raises(ValueError, match="Upgrade"):
        krettah.load(path)
    monkeypatch.setenv("KRETTAH_MAX_MEMORY", "1KB")
    with pytest.raises(MemoryError, match="limit is 1 KB"):
        krettah.load(SAVED / "v1-model.zip")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), replacing(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_one_model_resumes_and_refuses_another_fits_checkpoint(tmp_path):
    path = tmp_path / "checkpoint"
    first = KReTTaH(ranks=16, max_iter=5).fit(DATA, checkpoint=path)
    second = KReTTaH(ranks=16, max_iter=9).fit(DATA, checkpoint=path)
    assert [record["iteration"] for record in second.history_] == list(range(10))
    assert second.history_[5]["seconds"] == first.history_[5]["seconds"]
    assert second.history_[6]["cost"] < first.history_[5]["cost"]
    with pytest.raises(ValueError, match="not a checkpoint of a fit to this data"):
        KReTTaH(ranks=16).fit(DATA + 1, checkpoint=path)
    with pytest.raises(ValueError, match="ranks=16"):
        KReTTaH(ranks=2).fit(DATA, checkpoint=path)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("number", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_real_kill_and_a_real_ctrl_c(tmp_path, number):
    source, output, checkpoint = (tmp_path / name for name in ("in.npy", "out.npy", "checkpoint"))
    np.save(source, DATA)
    command = [sys.executable, "-m", "krettah", "impute", source, "-o", output]
    command += ["--checkpoint", checkpoint]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not checkpoint.exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(getattr(signal, number))
        errors = process.communicate()[1]
    if number == "SIGINT":
        assert process.returncode == 130 and b"Interrupted" in errors and b"Traceback" not in errors
        assert over_noise(np.load(output), TRUTH, DATA) < 7  # of a search cut short
        return
    assert process.returncode == -signal.SIGKILL and not output.exists()
    fractions, model = [], Imputer(random_state=0)
    expected = model.fit_transform(DATA)
    assert 0 < len(krettah.load(checkpoint).trials_) < len(model.trials_)
    model.set_params(callback=fractions.append)
    assert_array_equal(model.fit_transform(DATA, checkpoint=checkpoint), expected)
    assert fractions[0] > 0.05


def test_a_checkpoint_with_another_domain_or_wrong_types_is_refused(tmp_path):
    path, model = tmp_path / "checkpoint", Imputer(time_budget=0, random_state=0)
    domain = np.arange(12)[:, None, None] > 0
    model.fit(DATA, checkpoint=path, domain=domain)
    model.fit(DATA, checkpoint=path, domain=np.broadcast_to(domain, DATA.shape))
    with pytest.raises(ValueError, match="another domain"):
        model.fit(DATA, checkpoint=path)
    content = read_archive(path)[1]
    content["checkpoint"]["progress"]["searches"]["KReTTaH"]["chains"] = 7
    write_archive(path, content, overwrite=True)
    with pytest.raises(ValueError, match="damaged"):
        model.fit(DATA, checkpoint=path, domain=domain)


def test_a_version_1_imputer_has_estimators_and_says_that_it_has_no_intervals():
    model, stored = krettah.load(SAVED / "v1-imputer.zip"), np.load(SAVED / "v1.npz")
    members = [estimator.reconstruct() for estimator in model.estimators_]
    assert_allclose(np.tensordot(model.weights_, members, 1), stored["imputer"], rtol=1e-4)
    gaps = np.isnan(stored["data"])
    assert_allclose(model.transform(stored["data"])[gaps], stored["imputer"][gaps], rtol=1e-4)
    assert f"{model.estimated_error_:.4g}" in model.summary()
    with pytest.raises(ValueError, match="earlier release"):
        model.interval(stored["data"])


def test_a_full_disk_costs_the_checkpoint_and_not_the_fit(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="checkpoint was not saved"):
        assert KReTTaH(max_iter=3).fit(DATA, checkpoint=tmp_path / "checkpoint").n_iter_ == 3
